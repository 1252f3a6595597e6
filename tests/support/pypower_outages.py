"""Outages solved one by one in PYPOWER, with reactive and active limits in loops of our own around it."""

from copy import deepcopy

import numpy as np
from pypower.api import ppoption
from pypower.makeYbus import makeYbus
from pypower.newtonpf import newtonpf

from gridwatch.network.contingency import Contingency
from tests.support.networks import plants, random_case

_QUIET = ppoption(VERBOSE=0, PF_TOL=1e-11, PF_MAX_IT=15)


def random_study(seed):
    """A meshed case with spurs, a double circuit and active limits; its plants; and its contingencies."""
    rng = np.random.default_rng(seed)
    case = random_case(rng, meshed=True, regulated=True)
    case["bus"][0][2] = 0.3  # with a load of its own, the source's part is always the one that carries on
    case["branch"] += [list(case["branch"][0]), list(case["branch"][-1])]
    for row in case["bus"]:
        row[11:13] = 1.06, 0.94
    for row in case["branch"]:
        row[6] = row[5] * rng.choice([0, 1.2])
    for row in case["gen"][1:]:
        row[8] = row[1] + rng.uniform(0, 0.15)
    size, count = len(case["bus"]), len(case["branch"])
    chosen = rng.choice(np.arange(2, size + 1), 2, replace=False)
    injections = plants(*((at, 0.1, 0.1 - rng.uniform(0, 0.2), 0.1 + rng.uniform(0, 0.2)) for at in chosen))
    outages = [Contingency(f"line {k}", (str(k),)) for k in range(1, count + 1)]
    outages += [Contingency(f"unit {k}", (), (str(k),)) for k in range(2, len(case["gen"]) + 1)]
    return rng, case, injections, (*outages, Contingency("double", (str(count - 2), str(count))))


def solved_after(case, contingency, p_mw, shared):
    """By kind and element, and the load lost. None without a solution. Bus 1 is the source."""
    buses, units, lines = (np.array(deepcopy(case[name]), float) for name in ("bus", "gen", "branch"))
    lines[[int(name) - 1 for name in contingency.branches], 10] = 0
    units[[int(name) - 1 for name in contingency.generators], 7] = 0
    live = {1}
    for _ in buses:
        live |= {int(end) for row in lines if row[10] and live & set(row[:2]) for end in row[:2]}
    names, lost = sorted(live), sum(row[2] for row in buses if row[0] not in live)
    for name, value in p_mw.items():
        buses[int(name.removeprefix("plant_")) - 1, 2] -= value
    kept = np.flatnonzero((lines[:, 10] > 0) & np.isin(lines[:, 0], names))
    buses, lines = buses[np.array(names) - 1], lines[kept]
    units = units[(units[:, 7] > 0) & np.isin(units[:, 0], names)]
    buses[:, 0], lines[:, :2] = np.arange(len(names)), np.searchsorted(names, lines[:, :2])
    admittance, *by_end = makeYbus(1.0, buses, lines)
    voltage = _with_limits(admittance, buses, units, np.searchsorted(names, units[:, 0]), shared)
    if voltage is None:
        return None
    flows = [abs(voltage[lines[:, end].astype(int)] * (y @ voltage).conj()) for end, y in enumerate(by_end)]
    loading = np.max(flows, axis=0) / np.where(lines[:, 6] > 0, lines[:, 6], lines[:, 5])
    found = {("vm_pu", str(name)): abs(value) for name, value in zip(names, voltage, strict=True)}
    return found | {("loading_ratio", str(k + 1)): x for k, x in zip(kept, loading, strict=True)}, lost


def _with_limits(admittance, buses, units, at, shared):
    voltage, pinned, signal = np.ones(len(buses), complex), np.zeros(len(units)), 0.0
    for _ in range(60):
        p = np.clip(units[:, 1] * (1 + signal), units[:, 9], units[:, 8])
        power, holding = -buses[:, 2] - 1j * buses[:, 3], at[pinned == 0]
        power[at] += p + 1j * np.select([pinned > 0, pinned < 0], [units[:, 3], units[:, 4]])
        voltage[holding] *= units[pinned == 0, 5] / abs(voltage[holding])
        others = np.setdiff1d(np.arange(len(buses)), holding)
        voltage, converged, _ = newtonpf(admittance, power, voltage, at[:1], holding[1:], others, _QUIET)
        if not converged:
            return None
        extra = (voltage * (admittance @ voltage).conj() - power)[at]
        over = np.where(pinned == 0, np.maximum(extra.imag - units[:, 3], units[:, 4] - extra.imag), 0)
        wrong = over + pinned * (abs(voltage[at]) - units[:, 5])
        if wrong.max() > 1e-9:
            worst = wrong.argmax()
            pinned[worst] = 0 if pinned[worst] else np.sign(extra.imag[worst])
        elif shared and abs(extra[0].real) > 1e-9:
            signal += extra[0].real / units[(p > units[:, 9]) & (p < units[:, 8]), 1].sum()
        else:
            return voltage
    return None

"""Give each island a reference bus. PSS/E needs a swing bus in each, but other writers leave it out."""

from collections import defaultdict

import numpy as np
from scipy.sparse import csc_array, diags_array
from scipy.sparse.linalg import splu

from gridwatch.arrays import Floats
from gridwatch.errors import InputError
from gridwatch.formats.builder import Generator
from gridwatch.formats.psse.grid import SWING_BUS, RawBuilder
from gridwatch.network.circuit import connected
from gridwatch.network.controls import RemoteRegulation

_NEGLIGIBLE_MW = 1e-3


def choose_references(grid: RawBuilder) -> None:
    island = _islands(grid)
    holding: dict[int, list[Generator]] = defaultdict(list)
    for generator in grid.generators:
        if generator.running and generator.regulates and grid.buses[generator.bus].in_service:
            holding[island[generator.bus]].append(generator)
    if not holding:
        raise InputError("no generator regulates a voltage, so nothing can be the reference", grid.file)
    remote = {control.generator for control in grid.controls if isinstance(control, RemoteRegulation)}
    with_swing = {island[position] for position, bus in enumerate(grid.buses) if bus.slack}
    for number, kind in grid.bus_types.items():
        if kind == SWING_BUS and island[grid.positions[number]] not in with_swing:
            grid.approximate(f"bus {number}", "it is a swing bus, but has no generator")
    adrift: dict[int, int] = {}
    for own, generators in holding.items():
        machines = [each for each in generators if each.p_min < each.p_max]
        if machines and own not in with_swing:
            reference = max(machines, key=lambda each: (each.id not in remote, each.p_max, each.p))
            grid.buses[reference.bus].slack = True
            adrift[own] = reference.bus
            grid.approximate(
                f"bus {grid.buses[reference.bus].id}",
                f"the file names no slack generator in its island, so {reference.id} here is the reference",
            )
    if not any(bus.slack for bus in grid.buses):
        raise InputError("no generator is at a swing bus (type 3), and none can stand in", grid.file)
    if adrift:
        _share_imbalance(grid, island, adrift)


def _share_imbalance(grid: RawBuilder, island: list[int], references: dict[int, int]) -> None:
    """Without a swing, the outputs need not add up. They are balanced once, in proportion to capacity."""
    machines: dict[int, list[Generator]] = defaultdict(list)
    for each in grid.generators:
        if each.running and each.p and each.p_min <= each.p <= each.p_max and island[each.bus] in references:
            machines[island[each.bus]].append(each)
    scheduled = {each.id: each.p for generators in machines.values() for each in generators}
    for _ in range(5):  # the losses follow the outputs, and some of those reach a limit
        lacking = -np.bincount(island, _surplus(grid, island, references))
        for own, generators in machines.items():
            free = [x for x in generators if (x.p < x.p_max if lacking[own] > 0 else x.p > max(x.p_min, 0))]
            sizes = [abs(each.p_max if 0 < each.p_max < np.inf else each.p) for each in free]
            for each, size in zip(free, sizes, strict=True):
                moved = each.p + float(lacking[own]) * size / (sum(sizes) or 1)
                each.p = min(max(moved, each.p_min, min(each.p, 0)), each.p_max)
    for each in grid.generators:
        before, after = scheduled.get(each.id, each.p) * grid.base_mva, each.p * grid.base_mva
        if abs(after - before) > _NEGLIGIBLE_MW:
            how = f"its share of the file's imbalance moves it from {before:.3f} to {after:.3f} MW"
            grid.approximate(f"generator {each.id}", how)


def _surplus(grid: RawBuilder, island: list[int], references: dict[int, int]) -> Floats:
    """By bus, generation less load and losses. The losses are those of a DC power flow."""
    size, live = len(grid.buses), [bus.in_service for bus in grid.buses]
    branches = [x for x in grid.branches if x.closed and live[x.from_bus] and live[x.to_bus]]
    powers = [(x.bus, x.p) for x in grid.generators if x.running]
    powers += [(x.bus, -x.power.real) for x in grid.loads if x.in_service]
    shunts = [(x.bus, x.admittance) for x in grid.shunts if x.in_service]
    shunts += [(x.from_bus, x.from_shunt / x.ratio**2) for x in branches] + [
        (x.to_bus, x.to_shunt) for x in branches
    ]
    powers += [(bus, -admittance.real * grid.buses[bus].vm ** 2) for bus, admittance in shunts]
    surplus = np.bincount([bus for bus, _ in powers], [p for _, p in powers], size)
    links = [(x.from_bus, x.to_bus, x.impedance) for x in branches]
    links += [
        (x.from_bus, x.to_bus, 0j) for x in grid.switches if x.closed and live[x.from_bus] and live[x.to_bus]
    ]
    ends = np.array([link[:2] for link in links], np.int64).reshape(-1, 2)
    impedance = np.array([link[2] for link in links], complex)
    rows = np.repeat(np.arange(len(links)), 2)
    incidence = csc_array((np.tile([1.0, -1.0], len(links)), (rows, ends.ravel())), (len(links), size))
    flow = diags_array(1 / np.abs(impedance).clip(1e-5, 1e5)) @ incidence
    ground = np.isin(np.arange(size), list(references.values())) | ~np.isin(island, list(references))
    angles = splu(csc_array(incidence.T @ flow + diags_array(1.0 * ground))).solve(surplus)
    return np.asarray(surplus - np.bincount(ends[:, 0], impedance.real * (flow @ angles) ** 2, size))


def _islands(grid: RawBuilder) -> list[int]:
    ends = [(each.from_bus, each.to_bus) for each in grid.branches if each.closed]
    ends += [(each.from_bus, each.to_bus) for each in grid.switches if each.closed]
    first, second = np.array(ends, np.int64).reshape(-1, 2).T
    live = np.array([bus.in_service for bus in grid.buses])
    joined = live[first] & live[second]
    return list(connected(len(live), first[joined], second[joined]).tolist())

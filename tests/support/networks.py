"""Small networks of our own, and random ones."""

import numpy as np

from gridwatch.bounds.injections import Injections, Input
from gridwatch.formats.matpower.tables import network_from_tables
from gridwatch.sets.convex import Zonotope


def bus(number, kind=1, p=0.0, q=0.0, g=0.0, b=0.0, vm_min=0.95, vm_max=1.05):
    return [number, kind, p, q, g, b, 1, 1, 0, 20, 1, vm_max, vm_min]


def generator(at, p=0.0, vm=1.0, q_min=-999.0, q_max=999.0, running=1):
    return [at, p, 0, q_max, q_min, vm, 1, running, 999, 0]


def branch(first, second, r, x, b=0.0, rating=0.0, ratio=0.0, shift=0.0, closed=1):
    return [first, second, r, x, b, rating, 0, 0, ratio, shift, closed, -360, 360]


def tables(buses, generators, branches, base_mva=1.0):
    return {"baseMVA": base_mva, "bus": buses, "gen": generators, "branch": branches}


def network(case):
    return network_from_tables(case, "test.m")


def case_text(case):
    lines = ["function mpc = example", "mpc.version = '2';", f"mpc.baseMVA = {case['baseMVA']};"]
    for name in ("bus", "gen", "branch"):
        lines += [f"mpc.{name} = [", *("\t" + "\t".join(map(str, row)) + ";" for row in case[name]), "];"]
    return "\n".join(lines) + "\n"


def chain(rating=0.0):
    """Four buses in a row. About 1.1 MW at bus 4 lifts it to 1.05 pu."""
    return tables(
        [bus(1, 3), bus(2, p=0.1, q=0.03), bus(3, p=0.1, q=0.03), bus(4, p=0.1, q=0.03)],
        [generator(1)],
        [branch(first, first + 1, 0.02, 0.02, rating=rating) for first in (1, 2, 3)],
    )


def paper_four_bus():
    """The example of Chen, Jiang and Domínguez-García, with impedances fitted to their Table II."""
    return tables(
        [bus(1, 3), bus(2, p=0.8, q=0.25), bus(3, p=0.5, q=0.1), bus(4, p=0.9, q=0.5)],
        [generator(1, vm=0.995)],
        [branch(1, 2, 0.003737, 0.005301), branch(2, 3, 0.010117, 0.014273), branch(3, 4, 0.00478, 0.007168)],
    )


def plants(*rows):
    """Independent injections from (bus, forecast, lowest, highest), named plant_<bus>."""
    inputs = tuple(Input(f"plant_{row[0]}", (str(row[0]),), (1,)) for row in rows)
    forecast, lower, upper = np.array([row[1:] for row in rows], float).T
    return Injections(inputs, forecast, Zonotope.box(lower, upper))


def random_case(rng, meshed, regulated):
    """Taps, shifters, shunts, parallel and reversed branches; with `regulated`, tight reactive limits."""
    size = int(rng.integers(3, 14))
    buses, generators, branches = [bus(1, 3)], [generator(1, p=0.5, vm=rng.uniform(1, 1.04))], []
    generators[0][9] = -999  # where it shares the imbalance, it takes what the others cannot
    for number in range(2, size + 1):
        holds = regulated and rng.random() < 0.35
        shunt = rng.uniform(0, 0.03, 2) * (rng.random() < 0.3)
        buses.append(bus(number, 2 if holds else 1, rng.uniform(0, 0.2), rng.uniform(-0.02, 0.08), *shunt))
        if holds:
            room = rng.uniform(0.02, 0.3, 2)
            generators.append(
                generator(number, rng.uniform(0, 0.3), rng.uniform(0.99, 1.03), -room[0], room[1])
            )
    pairs = [(int(rng.integers(max(1, number - 3), number)), number) for number in range(2, size + 1)]
    pairs += pairs[:1] * int(rng.random() < 0.3)
    if meshed:
        pairs += [tuple(rng.choice(size, 2, replace=False) + 1) for _ in range(int(rng.integers(1, 5)))]
    for pair in pairs:
        transformer = rng.random() < 0.25
        branches.append(
            branch(
                *(pair if rng.random() < 0.7 else pair[::-1]),
                r=rng.uniform(0.002, 0.04),
                x=rng.uniform(0.01, 0.07),
                b=rng.uniform(0, 0.02),
                rating=rng.uniform(0.3, 1.5),
                ratio=rng.uniform(0.98, 1.02) * transformer,
                shift=rng.uniform(-2, 2) * transformer,
            )
        )
    return tables(buses, generators, branches)

"""The power at the ends of branches: its value, how it follows from a state, and their loading."""

import numpy as np

from gridwatch.arrays import Bools, Complexes, Floats, Ints
from gridwatch.compiled import kernel


@kernel
def end_powers(
    own: Ints, other: Ints, y_own: Complexes, y_other: Complexes, vm: Floats, va: Floats
) -> tuple[Complexes, Complexes]:
    """The power into each end, and the part of it that depends on the other end. Node -1 is at 1 pu."""
    voltage = np.ones(len(vm) + 1, np.complex128)
    for i in range(len(vm)):
        voltage[i] = complex(vm[i] * np.cos(va[i]), vm[i] * np.sin(va[i]))
    power, transfer = np.empty_like(y_own), np.empty_like(y_own)
    for k in range(len(own)):
        here = voltage[own[k]]
        transfer[k] = y_other[k] * here * voltage[other[k]].conjugate()
        power[k] = y_own[k] * (here.real**2 + here.imag**2) + transfer[k]
    return power, transfer


def flow_weights(power: Complexes, transfer: Complexes, is_far: Bools) -> Complexes:
    """For each end of a branch, the change in its power by its edge's ν_near, d, s and ρ."""
    ends = power.ravel(), transfer.ravel(), is_far.ravel()
    real, imaginary = flow_rows(*ends, np.ones(power.size, bool), np.zeros(0, bool)).reshape(
        2, *power.shape, 4
    )
    return np.asarray(real + 1j * imaginary)


@kernel
def flow_rows(
    power: Complexes, transfer: Complexes, is_far: Bools, spans_edge: Bools, as_current: Bools
) -> Floats:
    """The real parts of `flow_weights` for all ends, then the imaginary ones.

    The last ends are the rated ones, over which `as_current` runs. They are turned to lie along their power.
    """
    count, first_rated = len(power), len(power) - len(as_current)
    rows = np.empty((2 * count, 4))
    for k in range(count):
        by_nu, by_rho = power[k], -transfer[k] if spans_edge[k] else 0j
        if k >= first_rated and by_nu != 0:
            size = abs(by_nu)
            by_rho *= by_nu.conjugate() * (1 / size)
            by_nu = complex(size / 2 if as_current[k - first_rated] else size)  # |I| = |S|/|V|
        by_d, by_s = (by_nu + 0.5 * by_rho, -1j * by_rho) if is_far[k] else (-0.5 * by_rho, 1j * by_rho)
        for column, weight in enumerate((by_nu, by_d, by_s, by_rho)):
            rows[k, column], rows[count + k, column] = weight.real, weight.imag
    return rows


@kernel
def loading_ranges(
    low: Floats, high: Floats, along: int, across: int, order: Ints, own_nu: Ints,
    size: Floats, capacity: Floats, curved: Bools, divides: Bools, lower: Floats, upper: Floats,
) -> None:  # fmt: skip
    """Into `lower` and `upper`, at the places `order`, those of each branch's worse end, from a box.

    The rows of the rated ends' power start at `along` and `across`. A `curved` one is a current. With
    m = √(1 + ν) and the row's value L, it is S/m = S₀·(1 + ν/2)/m + L/m, and (1 + ν/2)/m ≥ 1.
    Where it `divides`, L is all of ΔS.
    """
    lower[:] = upper[:] = 0
    for k in range(len(size)):
        real, imaginary = (low[along + k], high[along + k]), (low[across + k], high[across + k])
        least_gain = most_gain = 1.0
        if curved[k]:
            nu_low, nu_high = low[own_nu[k]], high[own_nu[k]]
            most, least = 1 / np.sqrt(1 + nu_low), 1 / np.sqrt(1 + nu_high)
            real, imaginary = _times(real, least, most), _times(imaginary, least, most)
            least_gain, most_gain = least, most
            if not divides[k]:
                nearest = min(max(0.0, nu_low), nu_high)
                least_gain = (1 + nearest / 2) / np.sqrt(1 + nearest)
                most_gain = np.maximum((1 + nu_low / 2) * most, (1 + nu_high / 2) * least)
        near_p, far_p = _sizes(real[0] + size[k] * least_gain, real[1] + size[k] * most_gain)
        near_q, far_q = _sizes(imaginary[0], imaginary[1])
        branch = order[k if k < len(order) else k - len(order)]
        lower[branch] = np.maximum(lower[branch], np.sqrt(near_p**2 + near_q**2) / capacity[k])
        upper[branch] = np.maximum(upper[branch], np.sqrt(far_p**2 + far_q**2) / capacity[k])


@kernel
def _times(ends: tuple[float, float], least: float, most: float) -> tuple[float, float]:
    return np.minimum(ends[0] * least, ends[0] * most), np.maximum(ends[1] * least, ends[1] * most)


@kernel
def _sizes(low: float, high: float) -> tuple[float, float]:
    return np.maximum(np.maximum(low, -high), 0.0), np.maximum(abs(low), abs(high))

"""Theorem 4.1 and Corollary 5.1 of Laib, Korniienko, Morel and Scorletti: an extended S-procedure.

With X = (V ⊗ conj V, V, 1), the power ellipsoid and the current limits are forms X*·Qᵢ·X ≤ 0, and the
links between the entries of X are forms X*·Q̃·X = 0. If Q₀ + Σ τᵢ·Qᵢ + Σ τ̃·Q̃ ⪰ 0 with τ ≥ 0, then
X*·Q₀·X ≥ 0 at every solution. The corollary's program is block diagonal, so each bound is solved by itself.

The Qᵢ hold squared admittances, and would swamp the solver. It gets the same inequality after a change of
basis, and the bound is then widened by whatever its answer leaves of a negative eigenvalue.
"""

from itertools import product

import numpy as np
from scipy import linalg

from gridwatch.arrays import Complexes, Floats
from gridwatch.bounds.methods.lmi.feeder import Discs, Feeder
from gridwatch.bounds.methods.lmi.solver import cvxpy, solve
from gridwatch.sets.covers import minimum_trace
from gridwatch.sets.ellipsoid import Ellipsoid

_THICKNESS = 1e-2  # given to a flat ellipsoid, as a share of its longest axis
_SMALLEST_DISC = 1e-4
_ROUNDING = 1e-12


def voltage_bounds(feeder: Feeder, discs: Discs) -> tuple[Floats, Floats]:
    """Bounds on |V| at each bus but the sources; 0 and +inf where the solver gave nothing."""
    cp, size = cvxpy(), len(feeder)
    basis, longest = _basis(feeder, discs)
    constraints = basis.conj().T @ constraint_forms(feeder, discs) @ basis
    constraints /= np.abs(constraints).max(axis=(1, 2), keepdims=True)
    links = _orthonormal(basis.conj().T @ _orthonormal(link_forms(size)) @ basis)
    constant = np.outer(basis[-1].conj(), basis[-1])
    rounding = _ROUNDING * np.linalg.cond(basis)  # in each form, after the change of basis

    forms = _as_real(np.concatenate([[constant], constraints, links]))
    side = forms.shape[1]
    multipliers, target = cp.Variable(len(forms)), cp.Parameter((side, side))
    combined = cp.reshape(forms.reshape(len(forms), -1).T @ multipliers, (side, side), order="C")
    signed = slice(1, 1 + len(constraints))
    program = cp.Problem(cp.Minimize(multipliers[0]), [combined - target >> 0, multipliers[signed] >= 0])

    def largest(form: Complexes) -> float:
        target.value = _as_real(form)
        if not solve(program, limits_given=bool(np.isfinite(feeder.current_limits).any())):
            return np.inf
        found = multipliers.value.copy()
        found[signed] = np.maximum(found[signed], 0)
        lowest = np.linalg.eigvalsh(np.tensordot(found, forms, 1) - target.value)[0]
        return float(found[0] + longest * max(rounding * np.abs(found).sum() - lowest, 0))

    lower, upper = np.empty(size), np.empty(size)
    for bus, (voltage, reach) in enumerate(zip(np.abs(feeder.voltage), discs.voltage, strict=True)):
        row = basis[size * size + bus]
        change = (np.outer(row.conj(), row) - voltage**2 * constant) / reach
        lower[bus], upper[bus] = voltage**2 - reach * largest(-change), voltage**2 + reach * largest(change)
    return np.sqrt(np.maximum(lower, 0)), np.sqrt(np.maximum(upper, 0))


def link_forms(size: int) -> Complexes:
    """The paper's five families of Q̃: N⁴ + N³ + N² + 2N matrices."""
    one, buses = size * size + size, range(size)

    def pair(a: int, b: int) -> int:
        return a * size + b

    def single(a: int) -> int:
        return size * size + a

    def form(*terms: tuple[complex, int, int]) -> Complexes:
        matrix = np.zeros((one + 1, one + 1), complex)
        for weight, row, column in terms:
            matrix[row, column] += weight
        return matrix + matrix.conj().T

    forms = [
        form((1, pair(a, b), pair(c, d)), (-1, pair(d, b), pair(c, a)))
        for a, b, c, d in product(buses, repeat=4)
    ]
    forms += [
        form((1, single(a), pair(b, c)), (-1, single(c), pair(b, a))) for a, b, c in product(buses, repeat=3)
    ]
    forms += [form((1, one, pair(a, b)), (-1, one, pair(b, a))) for a, b in product(buses, repeat=2)]
    forms += [form((-1, one, pair(a, a)), (1, single(a), single(a))) for a in buses]
    forms += [form((1j, one, pair(a, a))) for a in buses]
    return np.array(forms)


def constraint_forms(feeder: Feeder, discs: Discs) -> Complexes:
    """The Qᵢ: the power ellipsoid, then each bus's current limit, as given or as a disc around I₀."""
    one = np.eye(len(feeder) * (len(feeder) + 1) + 1)[-1]
    power = _whitened_power(feeder)
    forms = [power.conj().T @ power - np.outer(one, one)]
    for bus, change in enumerate(_current_change(feeder)):
        row, limit = change + feeder.current[bus] * one, feeder.current_limits[bus]
        if np.isinf(limit):
            row, limit = change, _widened(discs)[bus]
        forms.append(np.outer(row.conj(), row) - limit**2 * np.outer(one, one))
    return np.array(forms)


def _widened(discs: Discs) -> Floats:
    """A bus with nothing on it has a disc of no size, which rounding would leave empty."""
    return np.maximum(discs.current, max(_THICKNESS * discs.current.max(), _SMALLEST_DISC))


def _current_change(feeder: Feeder) -> Complexes:
    """The rows that give I − I₀ from X."""
    admittance, size = feeder.admittance.toarray(), len(feeder)
    return np.column_stack([np.zeros((size, size * size)), admittance, -admittance @ feeder.voltage])


def _whitened_power(feeder: Feeder) -> Complexes:
    """Rows M such that ‖M·X‖ ≤ 1 is an ellipsoid of the paper's kind (Hermitian Ψ) that holds the set."""
    admittance, region = feeder.admittance.toarray(), feeder.region
    from_sources = feeder.current - admittance @ feeder.voltage
    cover = region if isinstance(region, Ellipsoid) else minimum_trace(region.outline())
    centre = feeder.voltage * feeder.current.conj() + feeder.mismatch
    centre += feeder.entry @ (cover.centre - region.centre)
    power = np.column_stack([linalg.block_diag(*admittance.conj()), np.diag(from_sources.conj()), -centre])

    axes = feeder.entry @ cover.factor
    shape = axes @ axes.conj().T
    if _is_flat(shape):
        shape += (_THICKNESS**2 * np.linalg.norm(shape, 2) + _SMALLEST_DISC**2) * np.eye(len(feeder))
    whitening = np.linalg.inv(np.linalg.cholesky(shape))
    # The inputs are real, so they may fill only a smaller ellipsoid of this shape than complex ones would.
    whitened = whitening @ axes
    filled = np.linalg.norm(np.vstack([whitened.real, whitened.imag]), 2) if whitened.size else 0.0
    return np.asarray(whitening @ power / (filled or 1.0))


def _is_flat(shape: Complexes) -> bool:
    values = np.linalg.eigvalsh(shape)
    return bool(values[0] <= _THICKNESS**2 * values[-1] + _ROUNDING)


def _basis(feeder: Feeder, discs: Discs) -> tuple[Complexes, float]:
    """T with X = T·Z, chosen to make each entry of Z about 1 at most, and a bound on ‖Z‖² at any solution.

    Z stands for the products Vᵢ·conj(xⱼ), the changes x in current, and 1.
    """
    size = len(feeder)
    scale = _widened(discs)
    change = np.linalg.inv(feeder.admittance.toarray()) * scale
    voltage = np.column_stack([np.zeros((size, size * size)), change, feeder.voltage])
    products = np.kron(voltage, feeder.voltage.conj()[:, None])
    products[:, : size * size] = np.kron(np.eye(size), change.conj())
    basis = np.vstack([products, voltage, np.eye(size * size + size + 1)[-1]])
    currents = np.sum((discs.current / scale) ** 2)
    voltages = np.sum((np.abs(feeder.voltage) + discs.voltage) ** 2)
    return basis, float(currents * (voltages + 1) + 1)


def _orthonormal(forms: Complexes) -> Complexes:
    """Forms with the same real span and none to spare: many of the paper's links repeat one another."""
    flat = forms.reshape(len(forms), -1)
    parts = np.hstack([flat.real, flat.imag])
    lengths = np.linalg.norm(parts, axis=1)
    parts = parts[lengths > _ROUNDING**2] / lengths[lengths > _ROUNDING**2, None]
    real, imaginary = np.split(linalg.orth(parts.T, rcond=1e-9).T, 2, axis=1)
    return np.asarray((real + 1j * imaginary).reshape(-1, *forms.shape[1:]))


def _as_real(forms: Complexes) -> Floats:
    """Real symmetric matrices with the same eigenvalues as these Hermitian ones."""
    return np.block([[forms.real, -forms.imag], [forms.imag, forms.real]])

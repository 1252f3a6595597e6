"""Ellipsoids that cover a zonotope.

Whatever covers the unit cube of α covers centre + G·α under any G, so covers are found and cached
in α coordinates. For weights d > 0 with Σ 1/d = 1, diag(d) covers the cube: that gives the closed
forms. They are optimal for orthogonal axes. For a few skewed ones, the vertex programs of
Chen, Jiang and Domínguez-García find the best shape.
"""

from collections import OrderedDict
from itertools import product
from threading import Lock

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.sets.convex import Zonotope
from gridwatch.sets.ellipsoid import Ellipsoid

MOST_AXES_FOR_PROGRAMS = 6  # they list 2^axes vertices


class CoverCache:
    """Solved covers by the set's shape, not its centre or scale. Reuse is always sound."""

    def __init__(self, size: int = 512) -> None:
        self.hits = self.misses = 0
        self._size, self._lock = size, Lock()
        self._factors: OrderedDict[bytes, Floats] = OrderedDict()

    def trace_factor(self, axes: Floats) -> Floats:
        """A factor of the α-shape whose image has the least trace; a vector stands for a diagonal."""
        shape = np.round(axes / np.abs(axes).max(), 12) + 0.0
        key = repr(shape.shape).encode() + shape.tobytes()
        with self._lock:
            if key in self._factors:
                self.hits += 1
                self._factors.move_to_end(key)
                return self._factors[key]
            self.misses += 1
        factor = _trace_factor(axes / np.abs(axes).max())
        with self._lock:
            self._factors[key] = factor
            if len(self._factors) > self._size:
                self._factors.popitem(last=False)
        return factor


def moving_axes(region: Zonotope) -> Floats:
    """G without the axes that have no length."""
    return region.matrix[:, region.matrix.any(axis=0)]


def minimum_trace(region: Zonotope, cache: CoverCache | None = None) -> Ellipsoid:
    axes = moving_axes(region)
    if not axes.size:
        return Ellipsoid(region.centre, axes)
    compact = region.axes[region.axes != 0] if region.is_box else axes
    factor = (cache or CoverCache()).trace_factor(compact)
    return Ellipsoid(region.centre, axes * factor if factor.ndim == 1 else axes @ factor)


def minimum_volume(region: Zonotope) -> Ellipsoid:
    """The ball around the cube. Volume keeps its order under G, so no program can do better."""
    axes = moving_axes(region)
    return Ellipsoid(region.centre, axes * np.sqrt(axes.shape[1]))


def face_normals(region: Zonotope) -> Floats:
    """A unit row for each pair of faces, pointing out through the face at α = +1."""
    normals = np.linalg.pinv(moving_axes(region))
    return np.asarray(normals / np.linalg.norm(normals, axis=1, keepdims=True))


def face_tight(region: Zonotope, face: int, cap: float | None = None) -> Ellipsoid:
    """The cover that is thinnest across one pair of faces, and at most `cap` across each other pair.

    Across face j the half-width is √(A_jj) times the face's distance, whatever the skew, so the
    closed form solves the paper's program. Without a cap, the others may be 3·√(axes − 1) distances.
    """
    axes = moving_axes(region)
    count = axes.shape[1]
    weights = np.full(count, 9.0 * max(count - 1, 1))
    if cap is not None:
        weights = (cap / np.einsum("ij,ji->i", face_normals(region), axes)) ** 2
    room = 1 - np.sum(1 / np.delete(weights, face))
    if room <= 0:
        raise ValueError(f"no ellipsoid within a cap of {cap} covers the set")
    weights[face] = 1 / room
    return Ellipsoid(region.centre, axes * np.sqrt(weights))


def _trace_factor(axes: Floats) -> Floats:
    lengths = np.abs(axes) if axes.ndim == 1 else np.linalg.norm(axes, axis=0)
    closed_form: Floats = np.sqrt(lengths.sum() / lengths)
    if axes.ndim == 1 or len(lengths) > MOST_AXES_FOR_PROGRAMS:
        return closed_form
    gram = axes.T @ axes
    if np.allclose(gram, np.diag(lengths**2), atol=1e-12):
        return closed_form
    # A little weight on every axis keeps the shape bounded when axes are dependent.
    shape = solve_vertex_program(gram + 1e-8 * np.eye(len(gram)))
    if shape is None or np.trace(gram @ shape) >= lengths.sum() ** 2:
        return closed_form
    return np.asarray(np.linalg.cholesky(shape))


def solve_vertex_program(cost: Floats) -> Floats | None:
    """The A that minimises trace(cost·A) with every vertex of the cube inside it, or None on failure."""
    import cvxpy as cp

    count = len(cost)
    vertices = np.array([(1.0, *signs) for signs in product((-1.0, 1.0), repeat=count - 1)])
    shape = cp.Variable((count, count), symmetric=True)
    program = cp.Problem(cp.Minimize(cp.trace(cost @ shape)), [shape >> np.outer(v, v) for v in vertices])
    try:
        program.solve(solver=cp.CLARABEL)
    except cp.SolverError:
        return None
    if shape.value is None or np.linalg.eigvalsh(shape.value).min() <= 0:
        return None
    # Rescale, so that the solver's tolerance leaves no vertex outside.
    reach = np.einsum("vi,iv->v", vertices, np.linalg.solve(shape.value, vertices.T)).max()
    return np.asarray(shape.value * reach)

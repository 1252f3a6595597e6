"""Where each site is drawn: at the file's coordinates, or else as a tree or a mesh."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, dijkstra
from scipy.sparse.linalg import spsolve

from gridwatch.arrays import Bools, Floats, Ints
from gridwatch.network.derived import derived
from gridwatch.network.model import Network
from gridwatch.report.map.sites import Sites, closed_links, sites_of

_SITES_PER_LOOP = 40  # with fewer, a grid is drawn as a mesh
_PIVOTS = 60
_ROUNDS = 80
_GOLDEN_ANGLE = 2.399963


@dataclass(frozen=True, eq=False)
class Layout:
    """In a square of side 1, with y downwards."""

    kind: Literal["coordinates", "tree", "mesh"]
    places: Floats  # a row of x and y for each site
    routes: Floats  # by link: its start, its corner and its end. A straight one has its corner at its start


def layout_of(network: Network) -> Layout:
    """As the file has its switches, so that the picture stays still when one moves."""
    return derived(network, "layout", lambda: _layout(network))


def _layout(network: Network) -> Layout:
    sites = sites_of(network)
    closed = closed_links(network)
    if (places := _from_coordinates(network, sites)) is not None:
        return _straight("coordinates", places, sites)
    graph = sites.graph(closed)
    loops = graph.nnz // 2 - len(sites) + connected_components(graph)[0]
    sources = sites.of_bus[network.buses.slack]
    if loops * _SITES_PER_LOOP > len(sites):
        return _straight("mesh", _mesh(sites.graph(np.ones_like(closed))), sites)
    parent = _forest(sites, closed, sources)
    places = _in_unit_square(_tree(parent))
    start, end = np.where(parent[sites.ends[0]] == sites.ends[1], sites.ends[::-1], sites.ends)
    corners = np.column_stack([places[start, 0], places[np.where(parent[end] == start, end, start), 1]])
    return Layout("tree", places, np.stack([places[start], corners, places[end]], axis=1))


def _straight(kind: Literal["coordinates", "mesh"], places: Floats, sites: Sites) -> Layout:
    places = _in_unit_square(places)
    return Layout(kind, places, places[sites.ends[[0, 0, 1]].T])


def _in_unit_square(places: Floats) -> Floats:
    return np.asarray((places - places.min(axis=0)) / (np.ptp(places, axis=0).max() or 1))


def _from_coordinates(network: Network, sites: Sites) -> Floats | None:
    """A site without any lies amid its neighbours. None if the file has too few to go by."""
    places = np.full((len(sites), 2), np.nan)
    for bus, point in network.geography.points.items():
        if (row := network.buses.positions.get(bus)) is not None:
            places[sites.of_bus[row]] = point
    known = np.isfinite(places[:, 0])
    if len(np.unique(places[known], axis=0)) < max(2, len(sites) / 5):
        return None
    elsewhere = known & (places != 0).any(axis=1)
    if np.abs(places[elsewhere]).min(axis=0).max() > 3 * np.ptp(places[elsewhere], axis=0).max() > 0:
        known = elsewhere  # zeros far from all the rest stand for no position
    (west, south), (east, north) = places[known].min(axis=0), places[known].max(axis=0)
    in_degrees = max(-west, east) <= 180 and max(-south, north) <= 80 and north - south < 40
    places *= (np.cos(np.radians((south + north) / 2)) if in_degrees else 1, -1)
    places -= places[known].mean(axis=0)
    if not known.all():
        graph = sites.graph(np.ones(sites.ends.shape[1], bool))
        pull = (diags_array(graph.sum(axis=1) + 1e-9) - graph).tocsr()[~known]
        places[~known] = spsolve(pull[:, ~known].tocsc(), -pull[:, known] @ places[known]).reshape(-1, 2)
    return places


def _forest(sites: Sites, closed: Bools, sources: Ints) -> Ints:
    """Each site's parent, or -1. What has no supply hangs on its open switch, or stands alone."""
    graph = sites.graph(np.ones_like(closed), np.where(closed, 1.0, len(sites)))
    island = connected_components(graph)[1]
    unfed = np.unique(island, return_index=True)[1]
    roots = np.append(sources, unfed[~np.isin(island[unfed], island[sources])])
    parent = dijkstra(graph, indices=roots, min_only=True, return_predecessors=True)[1]
    return np.maximum(parent, -1).astype(np.int64)


def _tree(parent: Ints) -> Floats:
    """The longest path runs straight to the right, and each lateral takes the first free row below it."""
    size = len(parent)
    above = np.where(parent < 0, size, parent)
    graph = csr_array((np.ones(size), (above, np.arange(size))), shape=(size + 1, size + 1))
    order = breadth_first_order(graph, size, return_predecessors=False)[1:].tolist()
    up = above.tolist()
    depth, height = [0] * (size + 1), [0] * (size + 1)
    children: list[list[int]] = [[] for _ in range(size + 1)]
    for site in order:
        depth[site] = depth[up[site]] + 1
        children[up[site]].append(site)
    for site in reversed(order):
        height[up[site]] = max(height[up[site]], height[site] + 1)
    rows, free = np.zeros(size), np.zeros(max(depth) + 1)
    waiting = children[size][::-1]
    while waiting:
        site = waiting.pop()
        span = slice(depth[site] - 1, depth[site] + height[site] + 1)
        row = free[span].max()
        free[span] = row + 1
        while True:
            rows[site] = row
            if not children[site]:
                break
            site, *laterals = sorted(children[site], key=lambda child: -height[child])
            waiting += laterals
    return np.column_stack([depth[:size], rows])


def _mesh(graph: "csr_array[np.float64]") -> Floats:
    """Distances on the page follow those in the grid: to each site's near neighbours, and to some pivots.

    The start is pivot MDS (Brandes and Pich), and the rounds are those of sparse stress majorisation.
    """
    size = graph.shape[0]
    pivots, rows, nearest = [], [], np.full(size, np.inf)
    for _ in range(min(_PIVOTS, size)):
        pivots.append(int(nearest.argmax()))
        rows.append(dijkstra(graph, indices=pivots[-1:], unweighted=True, min_only=True))
        nearest = np.minimum(nearest, rows[-1])
    hops = np.array(rows)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1  # islands lie side by side
    squares = hops**2 - (hops**2).mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    axes = np.linalg.eigh(squares @ squares.T)[1][:, [-1, -2]]
    axes *= np.where(axes[0] < 0, -1, 1)
    start = squares.T @ axes / np.linalg.norm(squares.T @ axes, axis=0).clip(1e-9) ** 0.5
    places = start @ np.array([1, 1j])
    places *= hops.mean() / np.abs(places - places[pivots, None]).mean()
    places += 0.1 * np.exp(1j * _GOLDEN_ANGLE * np.arange(size))  # or twins would never part

    close = (graph @ graph + size * graph).tocoo()
    first, second = close.row, close.col
    apart = np.where(close.data >= size, 1.0, 2.0)
    own = (first != second) / apart**2
    stands_for = np.bincount(hops.argmin(axis=0), minlength=len(pivots))[:, None]
    weights = np.where(hops > 2, np.minimum(stands_for, hops) / hops.clip(1) ** 2, 0)
    total = weights.sum(axis=0) + np.bincount(first, own, size) + 1e-9
    for _ in range(_ROUNDS):
        far, near = places - places[pivots, None], places[first] - places[second]
        move = (far * (weights * (hops / np.abs(far).clip(1e-9) - 1))).sum(axis=0)
        np.add.at(move, first, near * own * (apart / np.abs(near).clip(1e-9) - 1))
        places += 0.8 * move / total
    return np.column_stack([places.real, places.imag])

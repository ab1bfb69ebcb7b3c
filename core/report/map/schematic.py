"""Lay out a network that has no coordinates."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csgraph

from varplan.models.circuit import Floats, Sparse

_PIVOTS = 40
_MOST_BUSES_TO_RELAX = 320
_RELAXATIONS = 120
_ASPECT = 0.55


def schematic(graph: Sparse, sources: Sequence[int], meshed: bool) -> Floats:
    """NaN for buses with no path to a source."""
    root = sources[0]
    part = csgraph.connected_components(graph, directed=False)[1]
    graph = graph.tolil()
    for source in sources:
        if part[source] != part[root]:
            graph[root, source] = graph[source, root] = 1
    kept = np.flatnonzero(np.isin(part, part[list(sources)]))
    graph, root = graph.tocsr()[kept][:, kept], int(np.searchsorted(kept, root))
    # A large feeder with a few closed ties still reads best as a tree.
    nearly_radial = len(kept) > _MOST_BUSES_TO_RELAX and graph.nnz / 2 < 1.05 * len(kept)
    xy = np.full((len(part), 2), np.nan)
    xy[kept] = (_mesh if meshed and len(kept) > 2 and not nearly_radial else _tree)(graph, root)
    return xy


def _tree(graph: Sparse, root: int) -> Floats:
    """A one-line diagram: the longest route runs straight, and laterals stack beside it."""
    order, parents = (a.tolist() for a in csgraph.breadth_first_order(graph, root, directed=False))
    reach = [0] * len(order)
    children: list[list[int]] = [[] for _ in order]
    for bus in reversed(order[1:]):
        children[parents[bus]].append(bus)
        reach[parents[bus]] = max(reach[parents[bus]], reach[bus] + 1)
    xy = np.zeros((len(order), 2))
    taken = {side: np.zeros(reach[root] + 1) for side in (1, -1)}
    waiting = [(root, 0, 0)]
    while waiting:
        bus, column, side = waiting.pop()
        columns = slice(column, column + reach[bus] + 1)
        row = 0.0
        if column:
            side = side or min(taken, key=lambda s: taken[s][columns].max())
            row = max(taken[side][columns].max(), abs(xy[parents[bus], 1])) + 1
            taken[side][columns] = row
        # The lateral furthest along is placed first, so that no two cross.
        for x in range(columns.start, columns.stop):
            xy[bus] = x, side * row
            if children[bus]:
                bus, *laterals = sorted(children[bus], key=lambda child: -reach[child])
                waiting += [(lateral, x + 1, side) for lateral in laterals]
    length, rows = np.maximum(np.ptp(xy, axis=0), 1)
    xy[:, 1] *= length * min(_ASPECT / rows, 0.08)
    return xy


def _mesh(graph: Sparse, root: int) -> Floats:
    """Distances on the page follow the number of branches between buses (pivot MDS)."""
    count = graph.shape[0]
    hops = [csgraph.dijkstra(graph, indices=root, unweighted=True)]
    while len(hops) < min(count, _PIVOTS):
        furthest = int(np.min(hops, axis=0).argmax())
        hops.append(csgraph.dijkstra(graph, indices=furthest, unweighted=True))
    squares = np.square(hops).T
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    xy = _along_main_axes(squares)
    if count <= _MOST_BUSES_TO_RELAX:
        xy = _along_main_axes(_relax(xy, csgraph.dijkstra(graph, unweighted=True)))
    xy *= np.where(xy[root] > 0, -1, 1) * (1, -1)
    width, height = np.maximum(np.ptp(xy, axis=0), 1e-9)
    xy[:, 0] *= max(height / _ASPECT / width, 1)
    return xy


def _along_main_axes(points: Floats) -> Floats:
    left, sizes, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    xy: Floats = left[:, :2] * sizes[:2]
    return xy


def _relax(xy: Floats, hops: Floats) -> Floats:
    """Stress majorisation. It parts the buses that the first guess puts on one spot."""
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    inverse = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1 / len(xy))
    turn = np.arange(len(xy))
    spots: Floats = xy / np.ptp(xy) + 0.01 * np.column_stack([np.cos(turn), np.sin(turn)])
    for _ in range(_RELAXATIONS):
        apart = np.hypot(spots[:, :1] - spots[:, 0], spots[:, 1:] - spots[:, 1])
        pulls = weights * hops / np.maximum(apart, 1e-9)
        spots = inverse @ (pulls.sum(axis=1, keepdims=True) * spots - pulls @ spots)
    return spots

"""Where each bus stands on the map."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from varplan.core.report.map.schematic import schematic
from varplan.models.circuit import Flags, Floats, Sparse
from varplan.models.outcome import FeederView

_LEAST_KNOWN_SHARE = 0.1
_STRAY_SPANS = 10
_GOLDEN_ANGLE = 2.39996


class Placement(NamedTuple):
    xy: Floats
    """NaN for a bus that cannot be placed."""
    computed: bool
    """A schematic, which says nothing of geography."""
    interpolated: int


def place(feeder: FeederView) -> Placement:
    count = len(feeder.bus_names)
    ends = np.array(feeder.edges, np.int32).reshape(-1, 2).T
    links = sparse.csr_matrix((np.ones(ends.shape[1]), tuple(ends)), shape=(count, count))
    graph = (links + links.T).sign()
    known = _trusted(feeder.bus_xy)
    if known.sum() < max(2, _LEAST_KNOWN_SHARE * count) or not _span(feeder.bus_xy[known]):
        return Placement(schematic(graph, feeder.sources, feeder.meshed), True, 0)
    return _interpolate(graph, feeder.bus_xy, known)


def _span(xy: Floats) -> float:
    return float(np.ptp(xy, axis=0).max())


def _trusted(xy: Floats) -> Flags:
    """A GIS export often holds a few buses at 0,0, which would shrink the rest to a dot."""
    known: Flags = np.isfinite(xy.sum(axis=1))
    if known.sum() < 5:
        return known
    placed = xy[known]
    distinct = np.unique(placed, axis=0)
    reach = np.abs(distinct - np.median(distinct, axis=0)).max(axis=1)
    away = np.abs(placed - np.median(distinct, axis=0)).max(axis=1)
    known[known] = away <= _STRAY_SPANS * np.quantile(reach, 0.9, method="lower")
    return known


def _interpolate(graph: Sparse, given_xy: Floats, known: Flags) -> Placement:
    """Each bus with no coordinates stands at the mean of its neighbours."""
    xy = np.where(known[:, None], given_xy, np.nan)
    part = csgraph.connected_components(graph, directed=False)[1]
    free, fixed = np.flatnonzero(~known & np.isin(part, part[known])), np.flatnonzero(known)
    if len(free):
        rows = csgraph.laplacian(graph).tocsr()[free]
        xy[free] = spsolve(rows[:, free].tocsc(), -rows[:, fixed] @ xy[fixed]).reshape(-1, 2)
        # A dead end would stand exactly on its neighbour, where it could not be pointed at.
        angle = _GOLDEN_ANGLE * free
        nudge = _span(xy[fixed]) * min(0.03, 0.2 / np.sqrt(len(xy)))
        xy[free] += nudge * np.column_stack([np.cos(angle), np.sin(angle)])
    return Placement(xy, False, len(free))

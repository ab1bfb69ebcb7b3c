from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from varplan.core.report.map.placement import place
from varplan.models.cases.ieee14 import IEEE14


def feeder(count, edges, xy=None, meshed=False, sources=(0,)):
    bus_xy = np.full((count, 2), np.nan)
    for bus, spot in (xy or {}).items():
        bus_xy[bus] = spot
    names = tuple(map(str, range(count)))
    return SimpleNamespace(
        bus_names=names, edges=tuple(edges), bus_xy=bus_xy, meshed=meshed, sources=sources
    )


def chain(count):
    return [(bus, bus + 1) for bus in range(count - 1)]


def crossings(xy, edges):
    def side(a, b, c):
        (px, py), (qx, qy) = xy[b] - xy[a], xy[c] - xy[a]
        return px * qy - py * qx

    return sum(
        side(a, b, c) * side(a, b, d) < 0 and side(c, d, a) * side(c, d, b) < 0
        for (a, b), (c, d) in combinations(edges, 2)
    )


@pytest.mark.parametrize("seed", range(8))
def test_a_radial_feeder_is_laid_out_with_no_crossing(seed):
    random = np.random.default_rng(seed)
    edges = [(int(random.integers(max(bus - 3 - 3 * seed, 0), bus)), bus) for bus in range(1, 90)]
    placement = place(feeder(90, edges))
    assert placement.computed
    assert pdist(placement.xy).min() > 0.1
    assert crossings(placement.xy, edges) == 0


def test_a_meshed_case_is_spread_out():
    edges = [(branch.from_bus - 1, branch.to_bus - 1) for branch in IEEE14.branches]
    xy = place(feeder(14, edges, meshed=True)).xy
    assert pdist(xy).min() > 0.05 * pdist(xy).max()
    assert crossings(xy, edges) <= 2


def test_a_large_grid_keeps_neighbours_near():
    side = 25
    edges = [(a, a + 1) for a in range(side**2) if (a + 1) % side]
    edges += [(a, a + side) for a in range(side**2 - side)]
    xy = place(feeder(side**2, edges, meshed=True)).xy
    lengths = np.linalg.norm(np.diff(xy[np.array(edges)], axis=1), axis=2)
    assert lengths.max() < 0.1 * pdist(xy).max()


def test_missing_coordinates_are_interpolated_and_the_rest_kept():
    placement = place(feeder(6, chain(5), {0: (0, 0), 4: (400, 800)}))
    assert (placement.computed, placement.interpolated) == (False, 3)
    assert placement.xy[[0, 4]].tolist() == [[0, 0], [400, 800]]
    assert np.abs(placement.xy[1:4] - [[100, 200], [200, 400], [300, 600]]).max() < 25
    assert np.isnan(placement.xy[5]).all()


def test_a_placeholder_at_the_origin_does_not_shrink_the_map():
    xy = {bus: (1.6e6 + 100 * bus, 1.2e7) for bus in range(12)} | {5: (0, 0), 8: (0, 0)}
    placement = place(feeder(12, chain(12), xy))
    assert placement.interpolated == 2
    assert np.ptp(placement.xy, axis=0).max() == 1100


def test_coordinates_all_on_one_spot_are_none():
    placement = place(feeder(6, chain(6), dict.fromkeys(range(6), (0, 0))))
    assert placement.computed
    assert pdist(placement.xy).min() > 0


def test_each_source_brings_its_own_island():
    xy = place(feeder(5, [(0, 1), (2, 3)], sources=(0, 2))).xy
    assert pdist(xy[:4]).min() > 0
    assert np.isnan(xy[4]).all()


def test_one_bus_alone():
    assert place(feeder(1, [])).xy.tolist() == [[0, 0]]

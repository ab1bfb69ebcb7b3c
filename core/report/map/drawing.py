"""The network in pixels, which the feeder's map and the work orders' maps share."""

from dataclasses import dataclass

import numpy as np

from varplan.core.report.charts.chart import FULL_PX
from varplan.core.report.charts.voltages import primary_buses
from varplan.core.report.map.placement import Placement, place
from varplan.models.circuit import Flags, Floats, Ints
from varplan.models.outcome import FeederView

_MARGIN_PX = 44
_TALLEST_PX, _TALLEST_SMALL_PX = 660, 460


@dataclass(frozen=True)
class Drawing:
    """The map is FULL_PX wide."""

    placement: Placement
    pixels: Floats
    """x and y by bus. NaN for a bus that is not drawn."""
    height: int
    edges: Ints
    """Pairs of drawn buses, the one nearer the source first."""
    primary: Flags

    @property
    def drawn(self) -> Flags:
        return np.isfinite(self.pixels[:, 0])


def draw(feeder: FeederView) -> Drawing:
    placement = place(feeder)
    xy = placement.xy
    low, high = np.nanmin(xy, axis=0), np.nanmax(xy, axis=0)
    room = np.array([FULL_PX, _TALLEST_PX if len(xy) > 30 else _TALLEST_SMALL_PX]) - 2 * _MARGIN_PX
    per_px = ((high - low) / room).max() or 1.0
    height = max(round((high - low)[1] / per_px) + 2 * _MARGIN_PX, 200)
    pixels = (xy - (low + high) / 2) / per_px * (1, -1) + np.array([FULL_PX, height]) / 2
    edges = np.array(feeder.edges, int).reshape(-1, 2)
    edges = edges[np.isfinite(pixels[edges, 0]).all(axis=1)]
    edges = np.take_along_axis(edges, feeder.distance_km[edges].argsort(1, kind="stable"), axis=1)
    return Drawing(placement, pixels.round(2), height, edges, primary_buses(feeder))


def line_path(pixels: Floats, edges: Ints) -> str:
    return "".join("M{:g} {:g}L{:g} {:g}".format(*e) for e in pixels[edges].reshape(-1, 4).tolist())


def dot_path(points: Floats) -> str:
    """Strokes of no length, which round caps turn into dots."""
    return "".join(f"M{x:g} {y:g}h0" for x, y in points.tolist())

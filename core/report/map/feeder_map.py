"""The feeder, coloured by voltage, with its banks."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from markupsafe import Markup

from varplan.core.report.charts.chart import FULL_PX, GREY
from varplan.core.report.charts.voltages import primary_buses
from varplan.core.report.map.canvas import Canvas
from varplan.core.report.map.marks import annotate
from varplan.core.report.map.placement import Placement, place
from varplan.core.report.notation import counted
from varplan.core.report.rendering import render
from varplan.models.circuit import Floats, Ints
from varplan.models.outcome import FeederView, Outcome

_COLOURS = (
    *("#7f1212", "#d7301f"),  # below the lower limit
    *("#f08c24", "#dcc030", "#6db85a", "#27a3a0", "#2f72c4"),
    *("#8a4fc9", "#d13fb0"),  # above the upper one
)
_MARGIN_PX = 44
_TALLEST_PX, _TALLEST_SMALL_PX = 720, 460
_MOST_NAMED_BUSES = 150
_MOST_HOVER_BUSES = 40_000


@dataclass(frozen=True)
class _Ranges:
    """The lowest and highest phase of each bus. NaN where it is not energised."""

    low_pu: Floats
    high_pu: Floats

    @classmethod
    def of(cls, feeder: FeederView, voltage_pu: Floats) -> "_Ranges":
        low, high = np.full((2, len(feeder.bus_names)), np.nan)
        np.fmin.at(low, feeder.voltage_bus, voltage_pu)
        np.fmax.at(high, feeder.voltage_bus, voltage_pu)
        return cls(low, high)

    def words(self, bus: int) -> str:
        low, high = f"{self.low_pu[bus]:.3f}", f"{self.high_pu[bus]:.3f}"
        return f"{low} pu" if low == high else f"{low} to {high} pu"


def feeder_map(outcome: Outcome) -> Markup:
    feeder, study = outcome.feeder, outcome.study
    placement = place(feeder)
    pixels, height = _to_pixels(placement.xy)
    drawn = np.isfinite(pixels[:, 0])
    before, after = _Ranges.of(feeder, feeder.before_pu), _Ranges.of(feeder, feeder.after_pu)
    bounds = study.band[0] + (study.band[1] - study.band[0]) / 5 * np.arange(-1, 7)
    shades = _shades(after, bounds)
    edges = np.array(feeder.edges, int).reshape(-1, 2)
    edges = edges[drawn[edges].all(axis=1)]
    primary = primary_buses(feeder)
    # Low-voltage buses go first, under the rest.
    buses = sorted(np.flatnonzero(drawn).tolist(), key=lambda bus: bool(primary[bus]))
    radius = float(np.clip(60 / np.sqrt(len(buses)), 1.5, 6.5).round(1))
    points, named = pixels.tolist(), len(buses) <= _MOST_NAMED_BUSES

    def tip(bus: int) -> str:
        if shades[bus] < 0:
            return f"{feeder.bus_names[bus]}\nNot energised"
        return f"{feeder.bus_names[bus]}\nBefore: {before.words(bus)}\nAfter: {after.words(bus)}"

    # A line takes the colour of the bus that it feeds, which a mesh does not tell.
    plain = feeder.meshed and named
    lines: dict[tuple[bool, int], list[str]] = defaultdict(list)
    for a, b in edges.tolist():
        far = b if feeder.distance_km[b] >= feeder.distance_km[a] else a
        path = "M{:g} {:g}L{:g} {:g}".format(*points[a], *points[b])
        lines[bool(primary[a] and primary[b]), -1 if plain else int(shades[far])].append(path)
    sheet = Canvas(FULL_PX, height, pixels[drawn], pixels[edges])
    pins, labels = annotate(outcome, pixels, sheet, buses if named else [], radius)
    palette = (*_COLOURS, GREY)
    html = render(
        "feeder_map.j2",
        width=FULL_PX,
        height=height,
        lines=[
            (
                "".join(paths),
                palette[shade],
                round(radius / 4 + 1.2, 1) if main and not plain else 1,
            )
            for (main, shade), paths in sorted(lines.items())
        ],
        buses=[
            (
                *points[bus],
                radius if primary[bus] else radius * 0.75,
                palette[shades[bus]],
                tip(bus),
            )
            for bus in buses[-_MOST_HOVER_BUSES:]
        ],
        pins=[(pin, f"{pin.tip}\nBus {tip(pin.bus)}") for pin in pins],
        labels=labels,
        scale=zip(_COLOURS, _scale_words(bounds), strict=True),
        kinds={pin.kind for pin in pins},
        changes=bool(outcome.result.banks or outcome.result.removed_banks),
        over_time=outcome.series is not None,
        notes=_notes(placement, int((~drawn).sum()), len(buses)),
    )
    return Markup(html)


def _to_pixels(xy: Floats) -> tuple[Floats, int]:
    low, high = np.nanmin(xy, axis=0), np.nanmax(xy, axis=0)
    room = np.array([FULL_PX, _TALLEST_PX if len(xy) > 30 else _TALLEST_SMALL_PX]) - 2 * _MARGIN_PX
    per_px = ((high - low) / room).max() or 1.0
    height = max(round((high - low)[1] / per_px) + 2 * _MARGIN_PX, 140)
    centred = (xy - (low + high) / 2) / per_px * (1, -1)
    return (centred + np.array([FULL_PX, height]) / 2).round(1), height


def _shades(ranges: _Ranges, bounds: Floats) -> Ints:
    """By the lowest phase, unless only the highest is outside the limits. -1 if dead."""
    vmin, vmax = bounds[1], bounds[-2]
    too_high = (ranges.high_pu > vmax + 1e-6) & (ranges.low_pu >= vmin)
    shown_pu = np.where(too_high, ranges.high_pu, ranges.low_pu)
    # A voltage that sits on a limit is within it.
    nudged_pu = shown_pu + np.where(shown_pu > (vmin + vmax) / 2, -1e-6, 1e-6)
    return np.where(np.isnan(shown_pu), -1, np.digitize(nudged_pu, bounds))


def _scale_words(bounds: Floats) -> list[str]:
    decimals = 2 if np.allclose(bounds, bounds.round(2)) else 3
    words = [f"{bound:.{decimals}f}" for bound in bounds]
    return [f"below {words[0]}", *(f"{a}–{b}" for a, b in pairwise(words)), f"above {words[-1]}"]


def _notes(placement: Placement, left_out: int, drawn: int) -> list[str]:
    notes = []
    if placement.computed:
        notes.append(
            "The model gives too few coordinates, so the layout is computed: not to scale."
        )
    if placement.interpolated:
        buses = counted(placement.interpolated, "bus", "buses")
        notes.append(f"Placed by their neighbours, for want of usable coordinates: {buses}.")
    if left_out:
        notes.append(f"Cut off from the rest, and not drawn: {counted(left_out, 'bus', 'buses')}.")
    if drawn > _MOST_HOVER_BUSES:
        notes.append(f"Only {_MOST_HOVER_BUSES:,} buses show a name, primary ones first.")
    return notes

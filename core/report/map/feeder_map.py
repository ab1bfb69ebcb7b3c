"""The feeder, coloured by voltage today and with the plan, with its equipment and every action."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from varplan.core.report.charts.chart import FULL_PX, GREY
from varplan.core.report.charts.voltages import bus_ranges, usual_limits
from varplan.core.report.map.canvas import Canvas
from varplan.core.report.map.drawing import Drawing, dot_path, line_path
from varplan.core.report.map.marks import action_pins, annotate, equipment_pins
from varplan.core.report.notation import counted
from varplan.core.report.recommendation import has_changes
from varplan.core.report.rendering import render
from varplan.models.circuit import Floats, Ints
from varplan.models.outcome import FeederView, Outcome, VoltageRange

_COLOURS = (
    "#c4161c",  # below its lower limit
    *("#f0a030", "#d6c438", "#6db85a", "#27a3a0", "#2f72c4"),
    "#b02fc0",  # above its upper one
)
_LOW, _HIGH, _DEAD = 0, len(_COLOURS) - 1, -1
_MOST_NAMED_BUSES = 150
_MOST_DOTTED_BUSES = 1000
_MOST_RINGS = 300


class Stroke(NamedTuple):
    path: str
    colour: str
    width_px: float


def feeder_map(outcome: Outcome, drawing: Drawing) -> Markup:
    feeder, pixels, drawn = outcome.feeder, drawing.pixels, drawing.drawn
    buses = np.flatnonzero(drawn)
    named = len(buses) <= _MOST_NAMED_BUSES
    radius = float(np.clip(60 / np.sqrt(len(buses)), 1.5, 6.5).round(1))
    canvas = Canvas(FULL_PX, drawing.height, pixels[drawn], pixels[drawing.edges])
    names = buses.tolist() if named else []
    wanted = [*action_pins(outcome), *equipment_pins(outcome)]
    pins, labels = annotate(outcome, pixels, canvas, wanted, names, radius)
    lows, highs = usual_limits(feeder)
    bounds = np.linspace([*lows, 0.95][0], [*highs, 1.05][0], len(_COLOURS) - 1)
    sides = {"before": feeder.before}
    if has_changes(outcome.result):
        sides["after"] = feeder.after
    rings = {side: _overloaded(outcome, drawing, side) for side in sides}
    main_lines = drawing.edges[drawing.primary[drawing.edges].all(axis=1)]
    html = render(
        "feeder_map.j2",
        width=FULL_PX,
        height=drawing.height,
        layers={
            side: list(_strokes(feeder, drawing, _shades(feeder, voltages, bounds), radius))
            for side, voltages in sides.items()
        },
        rings=rings,
        outline=line_path(pixels.round(), main_lines),
        pins=pins,
        labels=labels,
        scale=list(zip(_COLOURS, _scale_words(bounds), strict=True)),
        kinds={pin.kind for pin in pins} | {"overload" for spots in rings.values() if spots},
        over_time=outcome.series is not None,
        notes=_notes(drawing),
        places=_places(outcome, drawing, named),
    )
    return Markup(html)


def _shades(feeder: FeederView, voltages: VoltageRange, bounds: Floats) -> Ints:
    """By bus, a place in _COLOURS. Within its own limits, a bus goes by its lowest voltage."""
    lowest = bus_ranges(feeder, voltages).low
    shades = np.where(np.isnan(lowest), _DEAD, 1 + np.digitize(lowest, bounds[1:-1]))
    shades[feeder.voltage_bus[voltages.high > feeder.limits.high]] = _HIGH
    shades[feeder.voltage_bus[voltages.low < feeder.limits.low]] = _LOW
    return shades


def _strokes(feeder: FeederView, drawing: Drawing, shades: Ints, radius: float) -> Iterator[Stroke]:
    """Low-voltage lines lie under the rest, and buses outside their limits on top."""
    pixels, edges, drawn, palette = drawing.pixels, drawing.edges, drawing.drawn, (*_COLOURS, GREY)
    few = drawn.sum() <= _MOST_DOTTED_BUSES
    # A line takes the colour of the bus that it feeds, which a mesh does not tell.
    plain = feeder.meshed and drawn.sum() <= _MOST_NAMED_BUSES
    line_shades = np.full(len(edges), _DEAD) if plain else shades[edges[:, 1]]
    main = drawing.primary[edges].all(axis=1) & (not plain)
    for among, width in ((~main, 1.0), (main, round(radius / 4 + 1.3, 1))):
        for shade in np.unique(line_shades[among]):
            yield Stroke(
                line_path(pixels, edges[among & (line_shades == shade)]), palette[shade], width
            )
    for shade in (_DEAD, *range(1, _HIGH), _HIGH, _LOW):
        outside = shade in (_LOW, _HIGH)
        for among, size in ((~drawing.primary, 1.5 * radius), (drawing.primary, 2 * radius)):
            if (few or outside) and len(points := pixels[drawn & among & (shades == shade)]):
                yield Stroke(dot_path(points), palette[shade], round(max(size, 5 * outside), 1))


def _overloaded(outcome: Outcome, drawing: Drawing, side: str) -> list[list[float]]:
    absent = "caused" if side == "before" else "cured"
    buses = [
        found.bus
        for found in outcome.violations
        if found.kind == "overload" and found.status != absent and found.bus is not None
    ]
    spots = drawing.pixels[buses[:_MOST_RINGS]]
    return list(spots[np.isfinite(spots[:, 0])].tolist())


def _scale_words(bounds: Floats) -> list[str]:
    decimals = 2 if np.allclose(bounds, bounds.round(2)) else 3
    words = [f"{bound:.{decimals}f}" for bound in bounds[1:-1]]
    middle = (f"{low}–{high}" for low, high in pairwise(words))
    return ["Below its limit", f"under {words[0]}", *middle, f"over {words[-1]}", "Above its limit"]


def _places(outcome: Outcome, drawing: Drawing, named: bool) -> dict[str, object]:
    """What the page's script knows of each bus. Voltages are in ten-thousandths of a unit."""

    def column(values: Floats) -> list[float | None]:
        return [None if np.isnan(v) else int(v) if v.is_integer() else v for v in values.tolist()]

    feeder, actions = outcome.feeder, outcome.result.actions
    ranges = {"before": feeder.before, "after": feeder.after}
    planned = {name: feeder.bus_number(a.bus) for a in actions for name in a.elements}
    return {
        "names": feeder.bus_names,
        "equipment": {n: bus for n, bus in feeder.equipment.items() if bus >= 0}
        | {name: bus for name, bus in planned.items() if bus is not None},
        "x": column(drawing.pixels[:, 0]),
        "y": column(drawing.pixels[:, 1]),
        "named": named,
        **{
            side: [column(np.rint(1e4 * end)) for end in bus_ranges(feeder, voltages)]
            for side, voltages in ranges.items()
        },
    }


def _notes(drawing: Drawing) -> list[str]:
    notes, placement = [], drawing.placement
    if placement.computed:
        notes.append(
            "The model gives too few coordinates, so the layout is computed: not to scale."
        )
    if placement.interpolated:
        buses = counted(placement.interpolated, "bus", "buses")
        notes.append(f"Placed by their neighbours, for want of usable coordinates: {buses}.")
    if left_out := int((~drawing.drawn).sum()):
        notes.append(f"Cut off from the rest, and not drawn: {counted(left_out, 'bus', 'buses')}.")
    return notes

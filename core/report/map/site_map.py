"""A work order's small maps: the poles round the job, and its place on the feeder."""

import string

import numpy as np
from markupsafe import Markup

from varplan.core.report.charts.chart import FULL_PX
from varplan.core.report.map.canvas import Canvas
from varplan.core.report.map.drawing import Drawing, dot_path, line_path
from varplan.core.report.map.marks import Pin, PinKind, annotate, bus_label, equipment_pins
from varplan.core.report.rendering import render
from varplan.models.outcome import Outcome

_SIZE_PX = np.array([580, 300])
_MARGIN_PX = 45
_NEIGHBOURS = 7
_MOST_NAMED = 16


def pole_letter(index: int) -> str:
    """From P on, so that none reads as a phase."""
    return string.ascii_uppercase[(index + 15) % 26]


def site_map(outcome: Outcome, drawing: Drawing, number: int) -> Markup:
    """Of the work order with this number. Empty if its bus is not on the map."""
    feeder, action = outcome.feeder, outcome.result.actions[number - 1]
    site = feeder.bus_number(action.bus)
    if site is None or not drawing.drawn[site]:
        return Markup()
    pins = [Pin("action", site, bus_label(outcome, site), action.summary, str(number))]
    for index, pole in enumerate(action.other_poles):
        if (bus := feeder.bus_number(pole.bus)) is not None and drawing.drawn[bus]:
            pins.append(Pin("pole", bus, bus_label(outcome, bus), pole.bus, pole_letter(index)))
    located = [pins[0]._replace(at=tuple(drawing.pixels[site]))]
    old = feeder.bus_number(action.from_bus)
    landmarks: dict[PinKind, int | None] = {"removed": old, "source": feeder.sources[0]}
    for kind, bus in landmarks.items():
        if bus is not None and drawing.drawn[bus]:
            located.append(pins[0]._replace(kind=kind, mark="", at=tuple(drawing.pixels[bus])))
    sites = {"The site": pins}
    if old is not None and drawing.drawn[old]:
        down = Pin("removed", old, bus_label(outcome, old), action.summary)
        sites = {"Take down here": [down], "Put up here": pins}
    html = render(
        "site_map.j2",
        size=_SIZE_PX.tolist(),
        sites=[{"caption": text, **_around(outcome, drawing, own)} for text, own in sites.items()],
        whole=(FULL_PX, drawing.height),
        located=located,
        to_scale=not drawing.placement.computed,
    )
    return Markup(html)


def _around(outcome: Outcome, drawing: Drawing, pins: list[Pin]) -> dict[str, object]:
    """The lines and poles near the first pin."""
    site = pins[0].bus
    reach = (np.abs(drawing.pixels - drawing.pixels[site]) / (_SIZE_PX / _SIZE_PX[0])).max(axis=1)
    by_reach = np.argsort(reach)
    apart = by_reach[drawing.primary[by_reach] & (reach[by_reach] > 0.05)]
    framed = drawing.pixels[[*(pin.bus for pin in pins), *apart[:_NEIGHBOURS]]]
    centre = (framed.min(axis=0) + framed.max(axis=0)) / 2
    zoom = 1 / max((np.ptp(framed, axis=0) / (_SIZE_PX - 2 * _MARGIN_PX)).max(), 1e-3)
    pixels = ((drawing.pixels - centre) * zoom + _SIZE_PX / 2).round(1)
    inside = ((pixels > 10) & (pixels < _SIZE_PX - 10)).all(axis=1)
    edges = drawing.edges[inside[drawing.edges].any(axis=1)]
    main = drawing.primary[edges].all(axis=1)
    poles = by_reach[(inside & drawing.primary)[by_reach]]

    canvas = Canvas(_SIZE_PX[0], _SIZE_PX[1], pixels[inside], pixels[edges].clip(0, _SIZE_PX))
    wanted = [*pins, *(pin for pin in equipment_pins(outcome) if inside[pin.bus])]
    pins, labels = annotate(outcome, pixels, canvas, wanted, poles[:_MOST_NAMED].tolist(), 3)
    return {
        "main_lines": line_path(pixels, edges[main]),
        "other_lines": line_path(pixels, edges[~main]),
        "poles": dot_path(pixels[poles]),
        "pins": pins,
        "labels": labels,
    }

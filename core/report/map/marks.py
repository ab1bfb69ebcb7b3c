"""What stands on a map besides the network: sources, banks, regulators, actions and names."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, NamedTuple

from varplan.core.planning.devices import action_words
from varplan.core.report.map.canvas import Box, Canvas
from varplan.core.report.notation import exact, shortened
from varplan.models.actions import SYNTAX, PlannedAction
from varplan.models.circuit import Floats
from varplan.models.outcome import Outcome

PinKind = Literal["source", "action", "existing", "removed", "regulator", "pole"]
Point = tuple[float, float]

_PIN_PX = 20
_LETTER_PX = dict.fromkeys("fijlrt ,.:()", 3.8) | dict.fromkeys("mwMW", 10.0)
_MOST_LABELLED = defaultdict(lambda: 6, action=20)
"""By kind of pin. Where there are more, none of that kind gets a label."""


class Pin(NamedTuple):
    kind: PinKind
    bus: int
    label: str
    tip: str
    mark: str = ""
    """The number or letter on it."""
    at: Point = (0, 0)
    """Its bus."""
    shift: Point = (0, 0)
    """From there, if another pin stands there already. It keeps its size as the map zooms."""


class Label(NamedTuple):
    text: str
    at: Point
    shift: Point
    anchor: str
    """The end that faces its mark, so that a wider font grows away from it."""
    strong: bool
    leader: tuple[Point, Point] | None
    """From its mark to its edge, if it stands away from the mark. Relative to `at`."""


def annotate(
    outcome: Outcome,
    pixels: Floats,
    canvas: Canvas,
    wanted: Iterable[Pin],
    named_buses: Sequence[int],
    radius: float,
) -> tuple[list[Pin], list[Label]]:
    """Earlier pins choose their places first. A name with no room is left out."""
    points: list[Point] = [(x, y) for x, y in pixels.tolist()]
    pins: list[Pin] = []
    for pin in wanted:
        if not math.isnan(points[pin.bus][0]):
            pins.append(_placed(pin._replace(at=points[pin.bus]), pins, canvas))
    for bus in named_buses:
        canvas.take(Box(*points[bus], radius, radius))
        # A label close to another bus would be read as that bus's.
        canvas.discourage(Box(*points[bus], 40, 44))

    kinds = [pin.kind for pin in pins]
    labelled = [pin for pin in pins if kinds.count(pin.kind) <= _MOST_LABELLED[pin.kind]]
    labels = [
        _label(canvas, pin.label, pin.at, (15, 34, 60), pin.shift, strong=pin.kind == "action")
        for pin in labelled
    ]
    told = {pin.bus for pin in labelled if bus_label(outcome, pin.bus) in pin.label.split()}
    covered = {pin.bus for pin in pins}
    for bus in named_buses:
        if bus not in told:
            gap_px = 15 if bus in covered else radius + 3
            labels.append(_label(canvas, bus_label(outcome, bus), points[bus], (gap_px,)))
    return pins, [label for label in labels if label]


def action_pins(outcome: Outcome) -> Iterator[Pin]:
    """Numbered as the work orders are. A moved bank also has a pin where it stands today."""
    for number, action in enumerate(outcome.result.actions, start=1):
        tip = f"{number}. {action.summary}"
        if (bus := outcome.feeder.bus_number(action.bus)) is not None:
            label = f"#{number} {_brief(action)} at {bus_label(outcome, bus)}"
            yield Pin("action", bus, label, tip, str(number))
        if (bus := outcome.feeder.bus_number(action.from_bus)) is not None:
            yield Pin("removed", bus, f"#{number} moves from {bus_label(outcome, bus)}", tip)


def _brief(action: PlannedAction) -> str:
    what = f"{exact(action.bank.kvar)} kvar" if action.bank else SYNTAX[action.kind].device
    return f"{action_words()[action.kind].label} {what}"


def equipment_pins(outcome: Outcome) -> Iterator[Pin]:
    """The sources, and the banks and regulators that no action stands for."""
    feeder = outcome.feeder
    for bus in feeder.sources:
        yield Pin("source", bus, f"{bus_label(outcome, bus)} (source)", "Source")
    changed = {
        name.lower()
        for action in outcome.result.actions
        for name in (action.element, *action.elements)
    }
    banks, regulators = defaultdict(list), defaultdict(list)
    for mark in feeder.existing_banks:
        if f"capacitor.{mark.name.lower()}" not in changed:
            banks[mark.bus].append(mark)
    for bus, marks in banks.items():
        size = f"{exact(round(sum(mark.kvar for mark in marks), 1))} kvar"
        tip = f"Existing: {', '.join(mark.name for mark in marks)}, {size}"
        yield Pin("existing", bus, f"{size} existing", tip)
    for name, bus in feeder.regulators:
        if f"regcontrol.{name.lower()}" not in changed:
            regulators[bus].append(name)
    for bus, names in regulators.items():
        yield Pin("regulator", bus, shortened(names[0], 24), f"Regulator: {', '.join(names)}", "R")


def bus_label(outcome: Outcome, bus: int) -> str:
    return shortened(outcome.feeder.bus_names[bus], 24)


def _placed(pin: Pin, others: Sequence[Pin], canvas: Canvas) -> Pin:
    box = Box(*pin.at, _PIN_PX - 2, _PIN_PX - 2)
    spots = [_sum(other.at, other.shift) for other in others]
    if any(max(abs(box.x - x), abs(box.y - y)) < _PIN_PX for x, y in spots):
        box = canvas.fit(box, (18, 30, 48))[0]
    canvas.take(box)
    return pin._replace(shift=_sum((box.x, box.y), pin.at, -1))


def _sum(one: Point, other: Point, sign: int = 1) -> Point:
    return round(one[0] + sign * other[0], 1), round(one[1] + sign * other[1], 1)


def _label(
    canvas: Canvas,
    text: str,
    at: Point,
    gaps_px: tuple[float, ...],
    shift: Point = (0, 0),
    strong: bool = False,
) -> Label | None:
    width = sum(_LETTER_PX.get(letter, 8.4 if letter.isupper() else 6.7) for letter in text)
    point = _sum(at, shift)
    box, free = canvas.fit(Box(*point, width * (1.25 if strong else 1.08), 11), gaps_px)
    if not (free or strong):
        return None
    canvas.take(box)
    edge = (
        min(max(point[0], box.x - box.width / 2), box.x + box.width / 2),
        min(max(point[1], box.y - 8), box.y + 8),
    )
    leader = (shift, _sum(edge, at, -1)) if math.dist(point, edge) > 20 else None
    side = 0 if abs(box.x - point[0]) < box.width / 2 else 1 if box.x > point[0] else -1
    start = _sum((box.x - side * box.width / 2, box.y), at, -1)
    return Label(text, at, start, ("middle", "start", "end")[side], strong, leader)

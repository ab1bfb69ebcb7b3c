"""What stands on the map besides the network: sources, banks and names."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from varplan.core.report.map.canvas import Box, Canvas
from varplan.core.report.notation import exact, shortened
from varplan.models.circuit import Floats
from varplan.models.outcome import Outcome

PinKind = Literal["source", "new", "existing", "removed"]
Point = tuple[float, float]

_PIN_PX = 20
_LETTER_PX = dict.fromkeys("fijlrt ,.:()", 3.8) | dict.fromkeys("mwMW", 10.0)
_MOST_LABELLED = {"source": 6, "new": 20, "existing": 6, "removed": 6}


class Pin(NamedTuple):
    kind: PinKind
    bus: int
    label: str
    tip: str
    number: int = 0
    at: Point = (0, 0)
    moved_from: Point | None = None
    """Its bus, if another pin stands there already."""


class Label(NamedTuple):
    text: str
    box: Box
    strong: bool
    leader: tuple[Point, Point] | None
    """From its mark to its edge, if it stands away from the mark."""


def annotate(
    outcome: Outcome, pixels: Floats, sheet: Canvas, named_buses: Sequence[int], radius: float
) -> tuple[list[Pin], list[Label]]:
    """New banks choose their places first. A name with no room is left to the hover."""
    points: list[Point] = [(x, y) for x, y in pixels.tolist()]
    pins: list[Pin] = []
    for pin in _pins(outcome):
        if not math.isnan(points[pin.bus][0]):
            pins.append(_stand(pin, points[pin.bus], pins, sheet))
    for bus in named_buses:
        sheet.take(Box(*points[bus], radius, radius))
        # A label close to another bus would be read as that bus's.
        sheet.shun(Box(*points[bus], 40, 44))

    kinds = [pin.kind for pin in pins]
    labelled = [pin for pin in pins if kinds.count(pin.kind) <= _MOST_LABELLED[pin.kind]]
    labels = [
        _label(sheet, pin.label, pin.at, (15, 34, 60), strong=pin.kind == "new") for pin in labelled
    ]
    told = {pin.bus for pin in labelled if pin.kind in ("source", "new")}
    covered = {pin.bus for pin in pins if not pin.moved_from}
    for bus in named_buses:
        if bus not in told:
            gap_px = 15 if bus in covered else radius + 3
            labels.append(_label(sheet, _name(outcome, bus), points[bus], (gap_px,)))
    return pins, [label for label in labels if label]


def _pins(outcome: Outcome) -> Iterator[Pin]:
    feeder, banks = outcome.feeder, outcome.result.banks
    for number, (bank, bus) in enumerate(((b, feeder.bus_number(b.bus) or 0) for b in banks), 1):
        size = f"{exact(bank.kvar)} kvar"
        tip = f"New bank {number}: {size}, {bank.mode}"
        label = f"#{number}: " * (len(banks) > 1) + f"{size} at {_name(outcome, bus)}"
        yield Pin("new", bus, label, tip, number)
    for bus in feeder.sources:
        yield Pin("source", bus, f"{_name(outcome, bus)} (source)", "Source")
    existing = defaultdict(list)
    for mark in feeder.existing_banks:
        existing[mark.bus, mark.removed].append(mark)
    for (bus, removed), marks in existing.items():
        kind: PinKind = "removed" if removed else "existing"
        size = f"{exact(round(sum(mark.kvar for mark in marks), 1))} kvar"
        tip = f"{kind.capitalize()}: {', '.join(mark.name for mark in marks)}, {size}"
        yield Pin(kind, bus, f"{size} {kind}", tip)


def _name(outcome: Outcome, bus: int) -> str:
    return shortened(outcome.feeder.bus_names[bus], 24)


def _stand(pin: Pin, point: Point, others: Sequence[Pin], sheet: Canvas) -> Pin:
    box = Box(*point, _PIN_PX - 2, _PIN_PX - 2)
    if any(max(abs(box.x - other.at[0]), abs(box.y - other.at[1])) < _PIN_PX for other in others):
        box, pin = sheet.fit(box, (18, 30, 48))[0], pin._replace(moved_from=point)
    sheet.take(box)
    return pin._replace(at=(box.x, box.y))


def _label(
    sheet: Canvas, text: str, point: Point, gaps_px: tuple[float, ...], strong: bool = False
) -> Label | None:
    width = sum(_LETTER_PX.get(letter, 8.4 if letter.isupper() else 6.7) for letter in text)
    box, free = sheet.fit(Box(*point, width * (1.1 if strong else 1), 11), gaps_px)
    if not (free or strong):
        return None
    sheet.take(box)
    edge = (
        round(min(max(point[0], box.x - box.width / 2), box.x + box.width / 2), 1),
        round(min(max(point[1], box.y - 8), box.y + 8), 1),
    )
    return Label(text, box, strong, (point, edge) if math.dist(point, edge) > 20 else None)

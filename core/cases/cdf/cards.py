"""Split one card of the IEEE Common Data Format into its numbers.

The format is one of fixed columns, in which fields may touch and a blank means zero. Files that
have been through an editor or a web page often keep the order of the fields but not their
columns. So a card is read by column if it fits the columns, and otherwise by counting, but only
if every field is there.
"""

import re
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)
_INTEGER = re.compile(r"\d{1,9}", re.ASCII)
_TOUCHING_SIGN = re.compile(r"(?<=[\d.])(?=-[\d.])")


class CardError(Exception):
    """Why a card cannot be read, and what to do about it."""


class Card(NamedTuple):
    numbers: dict[str, float]
    name: str = ""


# The last column of each field. A field starts where the one before it ends.
_BUS = {
    "bus": 4, "name": 18, "area": 20, "zone": 23, "type": 26, "voltage": 33, "angle": 40,
    "load MW": 49, "load Mvar": 59, "generation MW": 67, "generation Mvar": 75, "base kV": 83,
    "desired voltage": 90, "maximum": 98, "minimum": 106, "G": 114, "B": 122, "remote bus": 127,
}  # fmt: skip
_BRANCH = {
    "from bus": 4, "to bus": 9, "area": 12, "zone": 15, "circuit": 17, "type": 19, "R": 29,
    "X": 40, "B": 50, "rating": 55, "rating 2": 61, "rating 3": 67, "control bus": 72, "side": 75,
    "ratio": 82, "angle": 90,
}  # fmt: skip
_BRANCH_FIELDS = 21  # the five after the angle describe a tap changer's range
_WHOLE = {"bus", "from bus", "to bus", "area", "zone", "circuit", "type", "side"}
_WHOLE |= {"control bus", "remote bus"}
_NEVER_BLANK = {"bus", "voltage", "from bus", "to bus", "X"}


def bus_card(line: str) -> Card:
    return _by_column(line, _BUS) or _bus_by_count(line)


def branch_card(line: str) -> Card:
    return _by_column(line, _BRANCH) or _branch_by_count(line)


def _by_column(line: str, layout: Mapping[str, int]) -> Card | None:
    edges = [0, *layout.values()]
    line = line.expandtabs().ljust(edges[-1] + 1)
    texts = {}
    for field, (start, end) in zip(layout, pairwise(edges), strict=True):
        text = line[start:end]
        touches = start > 0 and not line[start - 1].isspace() and not text[0].isspace()
        # A number touches the one before only by filling its field; otherwise this cuts one up.
        if touches and text[0] != "-" and (" " in text or field == "name"):
            return None
        texts[field] = text.strip()
    if NUMBER.fullmatch(line[edges[-1] - 1 : edges[-1] + 1]) and not line[edges[-1]].isspace():
        return None
    name = texts.pop("name", "")
    if any(not texts[field] for field in _NEVER_BLANK.intersection(texts)):
        return None
    try:
        return Card(_numbers({field: text or "0" for field, text in texts.items()}), name)
    except CardError:
        return None


def _numbers(texts: Mapping[str, str]) -> dict[str, float]:
    for field, text in texts.items():
        if field in _WHOLE and not _INTEGER.fullmatch(text):
            raise CardError(f"its {field} is {text[:20]!r}. Give a whole number.")
        if not NUMBER.fullmatch(text):
            raise CardError(f"its {field} is {text[:20]!r}. Give a number, such as 1.05.")
    return {field: float(text.lower().replace("d", "e")) for field, text in texts.items()}


def _words(line: str) -> list[str]:
    return _TOUCHING_SIGN.sub(" ", line).split()


def _miscounted(wanted: str) -> CardError:
    return CardError(
        f"it fits neither the format's columns nor its {wanted}. Restore the columns, or write"
        " every field, with spaces between."
    )


def _branch_by_count(line: str) -> Card:
    words = _words(line)
    # Some files end each card with a serial number, which must not stand in for a blank field.
    serial = len(words) == _BRANCH_FIELDS + 1 and words[-1].isdigit()
    complete = len(words) == _BRANCH_FIELDS and not (words[-1].isdigit() and "." in words[-2])
    if not (serial or complete):
        raise _miscounted(f"{_BRANCH_FIELDS} fields (it has {len(words)})")
    return Card(_numbers(dict(zip(_BRANCH, words, strict=False))))


def _bus_by_count(line: str) -> Card:
    """A name may hold spaces and numbers, so the fields are counted from the end."""
    number, *words = _words(line)
    fields = list(_BUS)[2:]
    readings = []
    for serial in (0, 1):
        start = len(words) - len(fields) - serial
        if start < 0 or not words[-1].isdigit():
            continue
        texts = dict(zip(fields, words[start:], strict=False))
        anchored = all(texts[field].isdigit() for field in ("area", "zone", "type"))
        serial_as_field = texts["B"].isdigit() and "." in texts["G"]
        if anchored and not texts["voltage"].isdigit() and not serial_as_field:
            readings.append(({"bus": number, **texts}, " ".join(words[:start])))
    if len(readings) != 1:
        raise _miscounted(f"number, name and {len(fields)} further fields")
    texts, name = readings[0]
    return Card(_numbers(texts), name)

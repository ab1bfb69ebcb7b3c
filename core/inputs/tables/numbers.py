"""Read numbers as any locale writes them. A column's other cells say what 1,200 means."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Literal, NamedTuple

from varplan.core.inputs.tables.cells import StoredNumber

DecimalMark = Literal[".", ","]

_CODES = (
    "usd|eur|gbp|cad|aud|nzd|chf|jpy|cny|rmb|inr|brl|mxn|zar|sek|nok|dkk|pln|czk|huf|ron|rub|try"
    "|krw|sgd|hkd|ars|clp|cop|pen|idr|myr|thb|php|vnd|aed|sar|egp|ngn|kes|pkr|ils|uah"
)
CURRENCY_CODES = frozenset(_CODES.split("|"))
_CURRENCY = rf"(?:[a-z]{{0,3}}\$|[€£¥₹₩₽₺₪₱₦¤]|zł|kč|(?:kr|rs|fr)\.?|{_CODES})"
_NUMBER = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+]?) ?(?P<before>{_CURRENCY})? ?(?P<inner>[-+(]?)"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?[.,]?)(?P<exponent>e[-+]?\d{1,3})?(?:(?<=[.,])-)?"
    rf" ?(?:(?P<after>{_CURRENCY})|(?P<unit>%|[km]?(?:w|var)|p\.?u\.?))?"
    r"(?P<period> ?/ ?(?:yr|year|a))?(?P<close>[-)]?)",
    re.IGNORECASE | re.ASCII,
)
_LOOKALIKES = str.maketrans(
    {"\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "−": "-", "–": "-"}
    | {chr(code + 0xFEE0): chr(code) for code in range(ord("!"), ord("~"))}  # Full-width forms.
)
# The groups of two digits are the Indian 12,34,567.
_GROUPED = r"[1-9]\d{{0,2}}(?:[{0}' ]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}"
_WITH_POINT = re.compile(rf"(\d*|{_GROUPED.format(',')})(?:\.(\d*))?")
_WITH_COMMA = re.compile(r"(\d*|[1-9]\d{0,2}(?:[.' ]\d{3})+)(?:,(\d*))?")
_PLAIN = re.compile(r"-?\d{1,15}(?:([.,])\d{1,20})?", re.ASCII)
_PLAIN_LETTERS = re.compile(r"[-0-9.,\n]*")
_PROVES_DECIMALS = re.compile(r"[.,](?:\d\d?|\d{4,})$|^-?0[.,]", re.MULTILINE)


class ParsedNumbers(NamedTuple):
    """A cell's value under each decimal mark. None where that mark cannot have been meant."""

    with_point: float | None
    with_comma: float | None
    unit: str = ""
    """In lower case: '%', 'kvar', 'mw' and so on, or '$' for any currency."""

    @property
    def is_ambiguous(self) -> bool:
        return None not in self[:2] and self.with_point != self.with_comma

    def value(self, mark: DecimalMark | None) -> float | None:
        """None if the value depends on a mark that is not known."""
        if self.is_ambiguous:
            return None if mark is None else self.with_point if mark == "." else self.with_comma
        return self.with_comma if self.with_point is None else self.with_point


def read_number(cell: str) -> ParsedNumbers | None:
    """None if the cell is not a finite number."""
    if isinstance(cell, StoredNumber):
        value = float(cell.rstrip("%"))
        return (
            ParsedNumbers(value, value, "%" * cell.endswith("%")) if math.isfinite(value) else None
        )
    if plain := _PLAIN.fullmatch(cell):
        value, mark = float(cell.replace(",", ".")), plain[1]
        if mark is None:
            return ParsedNumbers(value, value)
        could_group = len(cell) - plain.end(1) == 3 and 1 <= abs(value) < 1000
        grouped = float(cell.replace(mark, "")) if could_group else None
        return ParsedNumbers(value, grouped) if mark == "." else ParsedNumbers(grouped, value)
    if len(cell) > 60:
        return None
    match = _NUMBER.fullmatch(" ".join(cell.translate(_LOOKALIKES).split()).lstrip("'"))
    if not match or (match["close"] == ")") != ("(" in (match["open"], match["inner"])):
        return None
    negative = "-" in (match["sign"], match["inner"]) or bool(match["close"])
    values: list[float | None] = []
    for pattern in (_WITH_POINT, _WITH_COMMA):
        parts = pattern.fullmatch(match["digits"])
        if parts is None:
            values.append(None)
            continue
        whole = re.sub(r"\D", "", parts[1])
        value = float(f"{'-' * negative}0{whole}.{parts[2] or 0}{match['exponent'] or ''}")
        # No program groups the thousands of a mantissa.
        usable = math.isfinite(value) and not (match["exponent"] and whole != parts[1])
        values.append(value if usable else None)
    if values == [None, None]:
        return None
    unit = "$" if match["before"] or match["after"] else (match["unit"] or "").lower()
    return ParsedNumbers(values[0], values[1], unit.replace(".", ""))


def read_plain_column(cells: Sequence[str]) -> list[float | None] | None:
    """The quick way for a long column of bare decimals or empty cells. None for any other."""
    text = "\n".join(cells)
    if not _PLAIN_LETTERS.fullmatch(text) or ("." in text and "," in text):
        return None
    if ("." in text or "," in text) and not _PROVES_DECIMALS.search(text):
        return None
    try:
        values = [float(cell.replace(",", ".")) if cell else None for cell in cells]
    except ValueError:
        return None
    return None if math.inf in values or -math.inf in values else values


def is_number(cell: str) -> bool:
    return read_number(cell) is not None


def marks_shown(readings: Iterable[ParsedNumbers | None]) -> set[DecimalMark]:
    """The decimal marks that these numbers prove, as 0,5 and 1.234.567 both prove a comma."""
    return {
        "." if reading.with_comma is None else ","
        for reading in readings
        if reading and (reading.with_point is None or reading.with_comma is None)
    }


def settle_mark(
    readings: Sequence[ParsedNumbers],
    marks_elsewhere: Callable[[], set[DecimalMark]],
    comma_separated: bool,
) -> DecimalMark | None:
    """A column's decimal mark: by its own cells, else by the rest of the file. None if unclear."""
    doubtful = [reading for reading in readings if reading.is_ambiguous]
    if not doubtful:
        return None
    marks = marks_shown(readings) or marks_elsewhere() | _marks_if_grouped(readings, doubtful)
    if not marks and comma_separated:
        return "."
    return marks.pop() if len(marks) == 1 else None


def _marks_if_grouped(
    readings: Sequence[ParsedNumbers], doubtful: list[ParsedNumbers]
) -> set[DecimalMark]:
    # A format that prints 900 would print 1.2, never 1.200.
    whole = [abs(r.value(None) or 0) for r in readings if not r.is_ambiguous]
    padded = any(max(abs(r.with_point or 0), abs(r.with_comma or 0)) % 10 == 0 for r in doubtful)
    if not (padded and 100 <= max(whole, default=0) < 1000):
        return set()
    return {"." if abs(r.with_point or 0) > abs(r.with_comma or 0) else "," for r in doubtful}


def plain_form(value: float) -> str:
    return f"{value:.15g}"

"""Read numbers as any locale writes them. A column's other cells say what 1,200 means."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from varplan.core.inputs.tables.cells import StoredNumber

_CODES = (
    "usd|eur|gbp|cad|aud|nzd|chf|jpy|cny|rmb|inr|brl|mxn|zar|sek|nok|dkk|pln|czk|huf|ron|rub|try"
    "|krw|sgd|hkd|ars|clp|cop|pen|idr|myr|thb|php|vnd|aed|sar|egp|ngn|kes|pkr|ils|uah"
)
CURRENCY_CODES = frozenset(_CODES.split("|"))
_CURRENCY = rf"(?:[a-z]{{0,3}}\$|[€£¥₹₩₽₺₪₱₦¤]|zł|kč|(?:kr|rs|fr)\.?|{_CODES})"
_NUMBER = re.compile(
    rf"(?ai)(?P<open>\()?(?P<sign>[-+]?) ?(?P<before>{_CURRENCY})? ?(?P<inner>[-+(]?)"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?[.,]?)(?P<exponent>e[-+]?\d{1,3})?(?:(?<=[.,])-)?"
    rf" ?(?:(?P<after>{_CURRENCY})|(?P<unit>%|[km]?(?:w|var)|p\.?u\.?))?"
    r"(?P<period> ?/ ?(?:yr|year|a))?(?P<close>[-)]?)"
)
_LOOKALIKES = str.maketrans(
    {"’": "'", "−": "-", "–": "-"}
    | {chr(code + 0xFEE0): chr(code) for code in range(ord("!"), ord("~"))}  # Full-width forms.
)
# The groups of two digits are the Indian 12,34,567.
_WITH_POINT = re.compile(r"(\d*|[1-9]\d{0,2}(?:[,' ]\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3})(?:\.(\d*))?")
_WITH_COMMA = re.compile(r"(\d*|[1-9]\d{0,2}(?:[.' ]\d{3})+)(?:,(\d*))?")
_PLAIN = re.compile(r"(?a)-?\d{1,15}(?:([.,])(?:\d\d?|\d{4,20}))?")


class Number(NamedTuple):
    """A cell's value under each decimal mark that it can have."""

    values: dict[str, float]
    unit: str = ""
    """In lower case: '%', 'kvar', 'mw' and so on, or '$' for any currency."""

    @property
    def is_ambiguous(self) -> bool:
        return len(self.values) == 2 and self.values["."] != self.values[","]

    def value(self, mark: str) -> float:
        return self.values.get(mark) or next(iter(self.values.values()))


def read_number(cell: str) -> Number | None:
    """None if the cell is not a finite number."""
    if isinstance(cell, StoredNumber):
        value = float(cell.rstrip("%"))
        unit = "%" * cell.endswith("%")
        return Number(dict.fromkeys(".,", value), unit) if math.isfinite(value) else None
    if plain := _PLAIN.fullmatch(cell):  # the quick way, for nearly every cell
        return Number(dict.fromkeys(plain[1] or ".,", float(cell.replace(",", "."))))
    text = " ".join(cell.translate(_LOOKALIKES).split()).lstrip("'")
    match = _NUMBER.fullmatch(text) if len(text) <= 60 else None
    if not match or (match["close"] == ")") != ("(" in (match["open"], match["inner"])):
        return None
    sign = "-" * ("-" in (match["sign"], match["inner"]) or bool(match["close"]))
    values = {}
    for mark, pattern in ((".", _WITH_POINT), (",", _WITH_COMMA)):
        if parts := pattern.fullmatch(match["digits"]):
            whole = re.sub(r"\D", "", parts[1])
            value = float(f"{sign}0{whole}.{parts[2] or 0}{match['exponent'] or ''}")
            # No program groups the thousands of a mantissa.
            if math.isfinite(value) and not (match["exponent"] and whole != parts[1]):
                values[mark] = value
    unit = "$" if match["before"] or match["after"] else (match["unit"] or "").lower()
    return Number(values, unit.replace(".", "")) if values else None


def is_number(cell: str) -> bool:
    return read_number(cell) is not None


def marks_shown(numbers: Iterable[Number | None]) -> set[str]:
    """The decimal marks that these numbers prove, as 0,5 and 1.234.567 both prove a comma."""
    return {mark for n in numbers if n and len(n.values) == 1 for mark in n.values}


def marks_if_grouped(numbers: list[Number]) -> set[str]:
    """The decimal mark, if whole hundreds show that 1.200 is grouped: beside 900, it is 1200."""
    whole = [abs(number.value(".")) for number in numbers if not number.is_ambiguous]
    large = [max((abs(v), mark) for mark, v in n.values.items()) for n in numbers if n.is_ambiguous]
    is_grouped = any(value % 10 == 0 for value, _ in large) and 100 <= max(whole, default=0) < 1000
    return {mark for _, mark in large if is_grouped}

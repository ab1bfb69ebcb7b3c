"""Understand a column's heading, and find the row of headings among a file's first rows."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from varplan.core.inputs.tables.cells import Row
from varplan.core.inputs.tables.numbers import CURRENCY_CODES, is_number

HEAD_ROWS = 100
KW_PER_UNIT = {"w": 1e-3, "kw": 1.0, "mw": 1e3, "wh": 1e-3, "kwh": 1.0, "mwh": 1e3}
KVAR_PER_UNIT = {
    f"{prefix}var{ending}": scale
    for prefix, scale in (("", 1e-3), ("k", 1.0), ("ck", 1.0), ("m", 1e3))
    for ending in ("", "s", "h")
}
_UNITS = {
    *(*KW_PER_UNIT, *KVAR_PER_UNIT, *CURRENCY_CODES, "pu", "pct", "yr", "year", "kv", "k", "h"),
    *("kva", "mva", "a", "amps", "v", "pf"),
}
_BRACKETS = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")
_SPELLED_UNIT = re.compile(r"[kKM](?:[vV][aA][rR]|W)[hs]?(?![a-z])|kV[Aa]?(?![a-z])")
_DATA = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d|\d\d?:\d\d")


def words_of(text: str) -> tuple[str, ...]:
    """The lower-case words of 'annual_cost', 'AnnualCost' or 'Annual cost', without accents."""
    text = unicodedata.normalize("NFKD", text[:200])
    text = "".join(letter for letter in text if not unicodedata.combining(letter))
    text = re.sub(r"(?i)\bp\.u\b|\bper[ _-]unit\b", " pu ", text)
    text = re.sub(r"(?i)%|percent(age)?", " pct ", text)
    text = re.sub(r"(?i)(?<![a-z])([km])[ _-](wh?|var[hs]?)(?![a-z])", r"\1\2", text)
    text = re.sub(r"(?i)(kilo|mega)?[ _-]?watts?", lambda w: f" {(w[1] or ' ')[0]}w ", text)
    text = re.sub(r"(?i)(kilo|mega)[ _-]?vars?", lambda w: f" {w[1][0]}var ", text)
    text = re.sub(r"(?i)(?<![a-z])([km]?(?:w|var))[ _.·-]*(?:hours?|hrs?|h)\b", r"\1h", text)
    text = _SPELLED_UNIT.sub(lambda unit: f" {unit[0].lower()} ", text)
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", text)
    return tuple(re.findall(r"[^\W_]+", text.lower()))


@dataclass(frozen=True)
class Heading:
    text: str
    words: tuple[str, ...]
    name: str
    """In snake_case, without whatever stood in brackets."""

    @classmethod
    def of(cls, text: str) -> "Heading":
        words = words_of(text)
        return cls(text, words, "_".join(words_of(_BRACKETS.sub(" ", text[:200])) or words))

    def has(self, *words: str) -> bool:
        return any(word in self.words for word in words)

    def unit(self, units: dict[str, float]) -> str | None:
        found = [word for word in reversed(self.words) if word in units]
        # A lone W may be the West in a feeder's name.
        return min(found, key=lambda word: word == "w", default=None)


RoleOf = Callable[[Heading], str | None]
"""What a column with this heading means to a reader, or None if the reader has no use for it."""


class Header(NamedTuple):
    headings: list[Heading]
    line: int
    rows_used: int
    """The titles, the header and its row of units."""
    roles_found: int


def is_value(cell: str) -> bool:
    return is_number(cell) or _DATA.match(cell) is not None


def find_header(rows: Sequence[Row], role_of: RoleOf) -> Header | None:
    """The row that names the most columns. Of two that tie above the data, the first is a title."""
    best: Header | None = None
    data_run = 0
    has_data = False
    for index, row in enumerate(rows[:HEAD_ROWS]):
        if best and index < best.rows_used:
            continue
        filled = row.filled
        if any(is_value(cell) for cell in filled):
            data_run = data_run + 1 if is_value(filled[0]) else 0
            has_data = has_data or (best is not None and data_run > 0)
            if data_run == 3:
                break
            continue
        texts, used = row.cells, index + 1
        if used < len(rows) and _holds_units(rows[used], row):
            units = rows[used]
            texts = [f"{a} ({units.cell(i)})" if units.cell(i) else a for i, a in enumerate(texts)]
            used += 1
        headings = [Heading.of(text) for text in texts]
        found = len({role_of(heading) for heading in headings if heading.text} - {None})
        if best is None or found != best.roles_found:
            is_better = found > (best.roles_found if best else 0)
        else:
            is_new = texts != [heading.text for heading in best.headings]
            is_better = index == best.rows_used or (found > 1 and is_new and not has_data)
        if is_better:
            best = Header(headings, row.line, used, found)
    return best


def _holds_units(row: Row, above: Row) -> bool:
    if len(above.filled) < 2:
        return False
    return all(
        above.cell(column) and set(words_of(cell)) <= _UNITS
        for column, cell in enumerate(row.cells)
        if cell
    )

"""Read a fleet's table: a row per feeder, with its case and its own settings."""

import re
from dataclasses import dataclass
from pathlib import Path

from varplan.core.files.diagnostics import quoted
from varplan.core.inputs.tables.headers import Heading
from varplan.core.inputs.tables.numbers import CURRENCY_CODES
from varplan.core.inputs.tables.table import Table, read_table

_CASE_HEADINGS = ("case", "cases", "case_file", "case_path")
# Lists and names, in which 150,300 is two sizes and 007 is a bus.
_TEXT_SETTINGS = ("sizes", "candidates", "exclude", "banks", "pin", "name", "catalog", "profile")
_NOTES = ("note", "notes", "remark", "remarks", "comment", "comments", "description")
_PLAIN_UNITS = {"kwh", "kw", "kvar", "pu", "per", "yr", "year", "years", "pct", *CURRENCY_CODES}


@dataclass(frozen=True)
class FeederRow:
    line: int
    case: str
    settings: dict[str, str]
    """By heading in snake_case. Empty cells are left out, and numbers are written like 1234.5."""


def read_feeder_table(path: Path, encoding: str | None = None) -> list[FeederRow]:
    table = read_table(path, _role, encoding)
    case_column = table.column("case")
    if case_column is None:
        table.report_missing(["case"], "case,energy_price")
        raise table.problems.error()
    table.drop_total(case_column)
    table.refuse_split_cells()
    settings: dict[str, list[str]] = {}
    for column, heading in enumerate(table.headings):
        key = _key(heading)
        if key in settings:
            table.problems.add(table.header_line, f"two columns are called '{key}'. Keep one.")
        if key and key not in _NOTES and column != case_column:
            settings[key] = _values(table, column, key)
    feeders = []
    for index, (row, case) in enumerate(zip(table.rows, table.cells(case_column), strict=True)):
        if not case:
            table.problems.add(row.line, "the case is missing. Name one, or remove the row.")
        for column, cell in enumerate(row.cells):
            if cell and _is_unheaded(table, column, case_column):
                table.problems.add(row.line, f"{quoted(cell)} has no heading. Name its column.")
        given = {key: values[index] for key, values in settings.items() if values[index]}
        feeders.append(FeederRow(row.line, case, given))
    table.problems.raise_if_any()
    return feeders


def _role(heading: Heading) -> str | None:
    if heading.name in _CASE_HEADINGS and "/" not in heading.text:
        return "case"
    return "text" if heading.name in _TEXT_SETTINGS else None


def _is_unheaded(table: Table, column: int, case_column: int) -> bool:
    # Left of the cases, such a column numbers the rows.
    if column >= len(table.headings):
        return table.separator not in (",", " ")
    return column > case_column and not table.headings[column].words


def _key(heading: Heading) -> str:
    """A unit that would change the value, such as $/MWh, stays in the key and makes it unknown."""
    units = set(heading.words) - set(heading.name.split("_"))
    return heading.name if units <= _PLAIN_UNITS else "_".join(heading.words)


def _values(table: Table, column: int, key: str) -> list[str]:
    cells = table.cells(column)
    if table.roles[column] == "text":
        return [str(cell) for cell in cells]
    values = []
    quantities = table.quantities(column, near_one=key in ("vmin", "vmax"))
    for cell, quantity in zip(cells, quantities, strict=True):
        value, unit = quantity or (0.0, "")
        is_share = (unit == "%" or table.headings[column].has("pct")) and "pct" not in key
        if quantity is None or unit not in ("", "$", "%", "pu", "kw", "kvar"):
            values.append(str(cell))
        elif is_share:
            values.append(f"{value / 100:.15g}")
        else:
            values.append(str(cell) if re.fullmatch(r"\d+", cell) else f"{value:.15g}")
    return values

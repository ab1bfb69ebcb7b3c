"""The one reader of tables: a text file or a workbook becomes headings and rows."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from varplan.core.files.diagnostics import Problems, quoted
from varplan.core.files.text import decode, read_bytes
from varplan.core.inputs.tables.cells import Row, StoredNumber, UnsavedFormula, is_comment, is_prose
from varplan.core.inputs.tables.delimited import split_text
from varplan.core.inputs.tables.headers import HEAD_ROWS, Heading, RoleOf, find_header, is_value
from varplan.core.inputs.tables.numbers import (
    DecimalMark,
    ParsedNumbers,
    marks_shown,
    plain_form,
    read_number,
    read_plain_column,
    settle_mark,
)
from varplan.core.inputs.tables.workbook import is_workbook, read_workbook
from varplan.models.bounds import MAX_STEPS
from varplan.models.errors import suggestion

NAME_ROLES = ("bus", "plan", "case", "text")
"""Columns of names, in which 671.1 says nothing about the file's decimal mark."""
_MAX_ROWS = MAX_STEPS + HEAD_ROWS
_EVIDENCE_ROWS = 2000
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|average|mean|max(imum)?|min(imum)?|count):?")

Quantity = tuple[float, str]
"""A number, and the unit that its cell gave, if any."""


@dataclass
class Table:
    """A file's rows of data as text, with what each column means to the reader that asked."""

    path: Path
    headings: list[Heading]
    """Empty if no row names a column that the reader knows. `rows` then starts with any titles."""
    roles: list[str | None]
    header_line: int | None
    rows: list[Row]
    separator: str | None
    """None for a workbook."""
    problems: Problems
    warnings: list[str]

    def columns(self, role: str) -> list[int]:
        return [column for column, found in enumerate(self.roles) if found == role]

    def column(self, role: str) -> int | None:
        """The only column with this role. One that is headed by the role's own name wins."""
        found = self.columns(role)
        found = [column for column in found if self.headings[column].name == role] or found
        if len(found) > 1:
            names = " and ".join(quoted(self.headings[column].text) for column in found)
            self.problems.add(
                self.header_line, f"{names} could each be the '{role}' column. Keep one of them."
            )
        return found[0] if found else None

    def report_missing(self, names: Sequence[str], example: str) -> None:
        """Report that none of these columns is there, and which heading may be a misspelling."""
        if self.headings:
            unknown = [h for h, role in zip(self.headings, self.roles, strict=True) if not role]
            seen = [(self.header_line, heading) for heading in unknown]
        else:
            seen = [(row.line, Heading.of(cell)) for row in self.rows[:5] for cell in row.filled]
        wanted = f"there is no {' or '.join(map(quoted, names))} column"
        for line, heading in seen:
            if len(heading.name) > 1 and (hint := suggestion(heading.name, names)):
                self.problems.add(line, f"{wanted}, but there is {quoted(heading.text)}.{hint}")
                return
        self.problems.add(self.header_line, f"{wanted}. Start with a header like '{example}'.")

    def cells(self, column: int) -> list[str]:
        cells = [row.cell(column) for row in self.rows]
        if self.separator is None:
            self.refuse_formulas(zip((row.line for row in self.rows), cells, strict=True))
        return cells

    def refuse_formulas(self, cells: Iterable[tuple[int, str]]) -> None:
        for line, cell in cells:
            if isinstance(cell, UnsavedFormula):
                raise self.problems.fatal(
                    line,
                    f"the formula {quoted(cell)} has no saved result."
                    " Open the workbook in a spreadsheet and save it again.",
                )

    def quantities(self, column: int, near_one: bool = False) -> list[Quantity | None]:
        """A column's numbers, with None for other cells. An ambiguous number is reported.

        `near_one` is for per-unit values, among which 1.050 cannot be a thousand and fifty.
        """
        cells = self.cells(column)
        if (plain := read_plain_column(cells)) is not None:
            return [None if value is None else (value, "") for value in plain]
        stored = self.separator is None
        # A workbook's number 1.234 and its text "1.234" are equal strings that read differently.
        keys = [(cell, isinstance(cell, StoredNumber)) if stored else cell for cell in cells]
        distinct = dict(zip(keys, cells, strict=True))
        readings = {key: r for key, cell in distinct.items() if (r := read_number(cell))}
        mark = settle_mark(list(readings.values()), self._marks_shown, self.separator == ",")
        found: dict[object, Quantity] = {}
        reported = False
        for key, reading in readings.items():
            value = reading.value(mark)
            if value is None and near_one:
                value = min(reading.value(".") or 0.0, reading.value(",") or 0.0, key=abs)
            if value is None and not reported:
                self._report_ambiguous(self.rows[keys.index(key)].line, distinct[key], reading)
                reported = True
            found[key] = (value or reading.value(".") or 0.0, reading.unit)
        return [found.get(key) for key in keys]

    def drop_footer(self, column: int) -> list[Row]:
        """Remove and return the totals and notes under a table whose `column` holds values."""
        end = len(self.rows)
        while end > 1 and _is_footer(self.rows[end - 1], column):
            end -= 1
        footer, self.rows = self.rows[end:], self.rows[:end]
        return footer

    def drop_total(self, column: int) -> None:
        """Remove the totals under a table whose `column` holds names."""
        last = self.rows[-1]
        is_total = re.fullmatch(r"(?i)(grand )?totals?:?", last.filled[0])
        if is_total and len(self.rows) > 1 and last.cell(column) in ("", last.filled[0]):
            self.rows.pop()

    def refuse_split_cells(self) -> None:
        """Report rows wider than the header: an unquoted comma has shifted their cells."""
        width = len(self.headings)
        if not width or self.separator not in (",", " "):
            return
        for row in self.rows:
            if len(row.cells) > width and any(row.cells[width:]):
                self.problems.add(
                    row.line,
                    f"{quoted(self.separator.join(row.cells))} has {len(row.cells)} cells, and the"
                    f" header has {width}. Put quotation marks around a cell that holds"
                    f" '{self.separator}', or add the missing heading.",
                )

    def _marks_shown(self) -> set[DecimalMark]:
        names = {column for column, role in enumerate(self.roles) if role in NAME_ROLES}
        return marks_shown(
            read_number(cell)
            for row in self.rows[:_EVIDENCE_ROWS]
            for column, cell in enumerate(row.cells)
            if column not in names
        )

    def _report_ambiguous(self, line: int, cell: str, reading: ParsedNumbers) -> None:
        small, large = sorted((reading.with_point or 0.0, reading.with_comma or 0.0), key=abs)
        self.problems.add(
            line,
            f"{quoted(cell)} could be {plain_form(large)} or {plain_form(small)}, and the rest of"
            " the file does not say which. Write the column without thousands separators, or with"
            " other than three decimals.",
        )


def _is_footer(row: Row, column: int) -> bool:
    filled = row.filled
    if _TOTAL.fullmatch(filled[0]):
        return True
    is_label = filled[0].endswith(":") or not row.cell(column)
    is_sentence = (any if is_label else all)(map(is_prose, filled))
    return is_sentence and not any(map(is_value, filled)) and not row.cell(column)[:1].isdigit()


def read_table(path: Path, role_of: RoleOf, encoding: str | None = None) -> Table:
    """Read a table, without its titles, comments, empty rows and repeats of its header."""
    problems = Problems(path)
    data = read_bytes(path)
    warnings: list[str] = []
    separator = None
    if is_workbook(data):
        rows, warnings = read_workbook(data, role_of, _MAX_ROWS + 1, problems)
    else:
        records, separator = split_text(decode(data, encoding), role_of, problems)
        rows = list(islice(records, _MAX_ROWS + 1))
    if len(rows) > _MAX_ROWS:
        raise problems.fatal(
            None, f"the table is over the limit of {MAX_STEPS:,} rows. Keep a part of it."
        )
    header = find_header(rows, role_of)
    if header:
        labels = [row.cells for row in rows[: header.rows_used] if row.line >= header.line]
        rows = [row for row in rows[header.rows_used :] if row.cells not in labels]
    rows = [row for row in rows if not is_comment(row.cells[0])]
    if not rows:
        raise problems.fatal(None, "there are no rows of data. Check that it is the right file.")
    headings = header.headings if header else []
    roles = [role_of(heading) if heading.text else None for heading in headings]
    line = header.line if header else None
    return Table(path, headings, roles, line, rows, separator, problems, warnings)

"""The one reader of tables: a text file or a workbook becomes headings and rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import islice
from pathlib import Path

from varplan.core.files.diagnostics import Problems, quoted
from varplan.core.files.text import decode, read_bytes
from varplan.core.inputs.tables.cells import Row, is_comment, is_prose
from varplan.core.inputs.tables.delimited import split_text
from varplan.core.inputs.tables.headers import HEAD_ROWS, Heading, RoleOf, find_header, is_value
from varplan.core.inputs.tables.numbers import Number, marks_if_grouped, marks_shown, read_number
from varplan.core.inputs.tables.workbook import MARKS, read_workbook
from varplan.models.bounds import MAX_STEPS
from varplan.models.errors import suggestion

_NAME_ROLES = ("bus", "plan", "case", "text")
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
    times_moved_s: int = 0
    """How far the times were moved back, because they mark the ends of steps."""

    def columns(self, *roles: str | None) -> list[int]:
        return [column for column, found in enumerate(self.roles) if found in roles]

    def column(self, role: str) -> int | None:
        """The only column with this role. One that is headed by the role's own name wins."""
        found = self.columns(role)
        found = [column for column in found if self.headings[column].name == role] or found
        if len(found) > 1:
            names = " and ".join(map(self.label, found))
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

    def report_misspelt(self, *names: str) -> None:
        """Report an unknown heading that is nearly that of an optional column which is absent."""
        absent = [name for name in names if name not in self.roles]
        for heading, role in zip(self.headings, self.roles, strict=True):
            swapped = [name for name in absent if sorted(name) == sorted(heading.name)]
            if not role and (near := swapped or get_close_matches(heading.name, absent, 1, 0.85)):
                self.problems.add(
                    self.header_line,
                    f"the column {quoted(heading.text)} is unknown. Did you mean '{near[0]}'?",
                )

    def report_cell(self, row: Row, column: int, remedy: str, name: str = "") -> None:
        """Report a cell that cannot be used. Without a `name`, it goes by its heading."""
        found = quoted(row.cell(column)) if row.cell(column) else "missing"
        self.problems.add(row.line, f"{name or self.label(column)} is {found}. {remedy}")

    def label(self, column: int) -> str:
        text = self.headings[column].text
        return quoted(text) if text else f"Column {column + 1}"

    def cells(self, column: int) -> list[str]:
        return [row.cell(column) for row in self.rows]

    def quantities(self, column: int, near_one: bool = False) -> list[Quantity | None]:
        """A column's numbers, with None for other cells. An ambiguous number is reported.

        `near_one` is for per-unit values, among which 1.050 cannot be a thousand and fifty.
        """
        numbers, mark = list(map(read_number, self.cells(column))), "."
        for row, number in zip(self.rows, numbers, strict=True):
            if not (number and number.is_ambiguous):
                continue
            small, large = sorted(number.values.values(), key=abs)
            if len(marks := self._marks(list(filter(None, numbers)))) == 1:
                mark = marks.pop()
            elif near_one:
                return [n and (min(n.values.values(), key=abs), n.unit) for n in numbers]
            else:
                self.problems.add(
                    row.line,
                    f"{quoted(row.cell(column))} could be {large:.15g} or {small:.15g}, and the"
                    " rest of the file does not say which. Write the column without thousands"
                    " separators, or with other than three decimals.",
                )
            break
        return [number and (number.value(mark), number.unit) for number in numbers]

    def drop_footer(self, column: int) -> list[Row]:
        """Remove and return the totals and notes under a table whose `column` holds values."""
        end = len(self.rows)
        while end > 1 and _is_footer(self.rows[end - 1], column):
            end -= 1
        footer, self.rows = self.rows[end:], self.rows[:end]
        return footer

    def drop_total(self, column: int) -> None:
        """Remove the totals under a table whose `column` holds names."""
        *above, last = self.rows
        # A spreadsheet also adds up the buses that are named by numbers.
        numbers = [int(n) for n in self.cells(column)[:-1] if re.fullmatch(r"[0-9]{1,9}", n)]
        not_names = "", last.filled[0], str(sum(numbers)) if len(numbers) > 1 else ""
        is_total = re.fullmatch(r"(?i)(grand )?totals?:?", last.filled[0])
        if is_total and above and last.cell(column) in not_names:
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

    def _marks(self, numbers: list[Number]) -> set[str]:
        """The decimal marks that a column's own numbers point to, or else the rest of the file."""
        names = self.columns(*_NAME_ROLES)
        rows = self.rows[:_EVIDENCE_ROWS]
        others = (cell for row in rows for n, cell in enumerate(row.cells) if n not in names)
        return (
            marks_shown(numbers)
            or marks_shown(map(read_number, others)) | marks_if_grouped(numbers)
            or ({"."} if self.separator == "," else set())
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
    if data.startswith(MARKS):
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

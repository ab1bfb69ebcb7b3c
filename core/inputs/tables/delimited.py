"""Split a text file into rows, working out which separator it uses."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice, pairwise

from varplan.core.files.diagnostics import Problems
from varplan.core.inputs.tables.cells import Row, is_comment
from varplan.core.inputs.tables.dates import UNIX_TIME
from varplan.core.inputs.tables.headers import HEAD_ROWS, RoleOf, find_header, is_value
from varplan.core.inputs.tables.numbers import is_number

ONE_COLUMN = "\x1f"
"""A separator that no table holds."""
SPACES = " "
# The comma comes last, because the files that use the others have it in their numbers.
_SEPARATORS = ("\t", ";", "|", ",")
_DECLARATION = re.compile(r'\s*?"?sep=(.)"?[,;\t ]*(?=\n|$)', re.IGNORECASE)
_NAME_AND_UNIT = re.compile(r"(?i)[^,]*(load|demand|power|multiplier), ?([km]?w|%|p\.?u\.?)")
_PADDING = " \t\n\xa0\u202f\u200b\u200e\u200f\u3000\x0c"
_SAMPLE_LETTERS = 200_000


def split_text(text: str, role_of: RoleOf, problems: Problems) -> tuple[Iterator[Row], str]:
    """The rows that hold anything, and the separator."""
    if "\0" in text:
        raise problems.fatal(
            None,
            "this is not text, or is UTF-16 with no byte-order mark. Save it as UTF-8, or give"
            " --encoding utf-16-le.",
        )
    declared = _DECLARATION.match(text)
    if declared and declared[1] != '"':
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
        separator = declared[1]
    else:
        separator = _choose_separator(text[:_SAMPLE_LETTERS], role_of)
    return _rows(text, separator, problems), separator


def _rows(text: str, separator: str, problems: Problems | None = None) -> Iterator[Row]:
    lines, line = text.split("\n"), 1
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for record in reader:
            if any(cells := [cell.strip(_PADDING) for cell in record]):
                yield Row(line, cells)
            if reader.line_num > line:  # a cell has a line break in it, or was never closed
                list(csv.reader(lines[line - 1 : reader.line_num], reader.dialect, strict=True))
            line = reader.line_num + 1
    except csv.Error:
        if problems:
            raise problems.fatal(
                line, 'a cell runs on and on. Close the quotation mark (") that opens it.'
            ) from None


def _choose_separator(sample: str, role_of: RoleOf) -> str:
    heads = {
        separator: list(islice(_rows(sample, separator), HEAD_ROWS))
        for separator in (*_SEPARATORS, SPACES, ONE_COLUMN)
    }
    usable = [s for s in _SEPARATORS if s != "," or not _is_one_column(heads[ONE_COLUMN])]
    scores = {separator: _header_score(heads[separator], role_of) for separator in usable}
    best = max(scores, key=lambda separator: scores[separator])
    if scores[best] > (0, 0):
        return best
    for separator in usable:
        rows = [row for row in heads[separator] if not is_comment(row.cells[0])]
        body = rows[len(rows) // 2 :]
        if 2 * sum(len(row.cells) > 1 for row in body) > len(body):
            return separator
    return SPACES if _is_spaced(heads[SPACES], heads[ONE_COLUMN], role_of) else ONE_COLUMN


def _header_score(rows: list[Row], role_of: RoleOf) -> tuple[int, int]:
    """The columns that a header names, and the rows that are as wide as it."""
    header = find_header(rows, role_of)
    if header is None or len(header.headings) < 2:
        return 0, 0
    widths = [len(row.cells) for row in rows[header.rows_used :]]
    if header.roles_found == 1 and max(widths, default=2) < 2:
        return 0, 0
    return header.roles_found, widths.count(len(header.headings))


def _is_one_column(lines: list[Row]) -> bool:
    """True where the commas are inside numbers: 0,85 is not a 0 and an 85."""
    texts = [row.cells[0] for row in lines if not is_comment(row.cells[0])]
    first = next((index for index, text in enumerate(texts) if is_value(text)), None)
    if first is None:
        return False
    body = [text for text in texts[first:] if re.match(r"[-+]?\d", text)]
    if len(body) < 2 or not all(is_number(text) for text in body):
        return False
    leads = [text.partition(",")[0] for text in body]
    if all(lead.isdecimal() for lead in leads):
        counting = sum(int(b) == int(a) + 1 for a, b in pairwise(leads))
        if counting > 0.8 * (len(leads) - 1) or all(map(UNIX_TIME.fullmatch, leads)):
            return False
        if set(leads) <= {"0", "1"}:
            return True
    above = texts[first - 1] if first else ""
    return "," not in above or _NAME_AND_UNIT.fullmatch(above) is not None


def _is_spaced(rows: list[Row], lines: list[Row], role_of: RoleOf) -> bool:
    """True of columns that are lined up with spaces."""
    body = rows[len(rows) // 2 :]
    if len({len(row.filled) for row in body}) != 1 or len(body[0].filled) < 2:
        return False
    header = find_header(rows, role_of)
    if header and header.roles_found > 1:
        return sum(bool(heading.text) for heading in header.headings) == len(body[0].filled)
    if all(is_number(row.cells[0]) for row in lines[len(lines) // 2 :]):
        return False
    return all(is_value(cell) for row in body for cell in row.filled)

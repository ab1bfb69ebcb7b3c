"""Take the rows out of an .xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from functools import cache
from itertools import islice
from typing import Any

from varplan.core.files.diagnostics import Problems, quoted
from varplan.core.inputs.tables.cells import Row, StoredNumber
from varplan.core.inputs.tables.headers import HEAD_ROWS, RoleOf, find_header
from varplan.models.bounds import MAX_FILE_BYTES
from varplan.models.errors import InputError

MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
"""How a workbook starts: as a zip archive, or as an old .xls."""
_MAX_COLUMNS = 1500
"""Enough for a column a minute. openpyxl pads a row as far as its last formatted cell."""


def read_workbook(
    data: bytes, role_of: RoleOf, max_rows: int, problems: Problems
) -> tuple[list[Row], list[str]]:
    """Up to `max_rows` rows of the sheet whose header fits best, and warnings about the choice."""
    from openpyxl import load_workbook

    @cache
    def book(results: bool) -> Any:
        return load_workbook(io.BytesIO(data), read_only=True, data_only=results)

    def records(title: str, results: bool) -> Iterator[tuple[Any, ...]]:
        sheet = book(results)[title]
        sheet.reset_dimensions()  # some programs record a wrong extent
        return (record[:_MAX_COLUMNS] for record in islice(sheet.iter_rows(), 2**20))

    def rows(title: str, limit: int) -> list[Row]:
        found = (_row(line, record) for line, record in enumerate(records(title, True), start=1))
        return list(islice((row for row in found if row.cells), limit))

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions that do not touch values
            if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
                limit = f"{MAX_FILE_BYTES // 2**20} MB"
                raise problems.fatal(None, f"it unpacks to over {limit}. Save one sheet as CSV.")
            scores = {}
            for sheet in sorted(book(True).worksheets, key=lambda s: s is not book(True).active):
                if sheet.sheet_state == "visible" and (head := rows(sheet.title, HEAD_ROWS)):
                    header = find_header(head, role_of)
                    scores[sheet.title] = header.roles_found if header else 0
            if not scores:
                return [], []
            best, *rivals = (title for title in scores if scores[title] == max(scores.values()))
            if any(re.search(rb"</(\w+:)?f>", archive.read(name)) for name in archive.namelist()):
                _refuse_unsaved(records(best, False), records(best, True), problems)
            note = f"Only the sheet '{best}' was read, not {', '.join(map(quoted, rivals))}."
            return rows(best, max_rows), [note] if rivals else []
    except InputError:
        raise
    # A damaged workbook fails in zipfile, zlib, the XML parser or openpyxl, each in its own way.
    except Exception as error:
        raise problems.fatal(
            None,
            f"this is not a readable .xlsx workbook ({quoted(str(error))}). It may be an old .xls,"
            " or have a password. Open it in a spreadsheet and save it as .xlsx or CSV.",
        ) from None


def _refuse_unsaved(formulas: Iterator[Any], results: Iterator[Any], problems: Problems) -> None:
    for records in zip(formulas, results, strict=True):
        for cell, result in zip(*records, strict=True):
            if cell.data_type == "f" and result.value is None and result.data_type != "str":
                raise problems.fatal(
                    cell.row,
                    f"the formula {quoted(getattr(cell.value, 'text', str(cell.value)))} has no"
                    " saved result. Open the workbook in a spreadsheet and save it again.",
                )


def _row(line: int, record: tuple[Any, ...]) -> Row:
    width = max((n for n, cell in enumerate(record, 1) if cell.value is not None), default=0)
    cells = [_text(cell) for cell in record[:width]]
    return Row(line, cells if any(cells) else [])


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        style = cell.number_format or ""
        if "%" in style and not re.search(r'"[^"]*%|\\%', style):
            return StoredNumber(f"{value * 100:.15g}%")
        # The format 000 is how a spreadsheet shows the bus 007.
        return StoredNumber(f"{value:.15g}".zfill(0 if style.strip("0") else len(style)))
    if isinstance(value, datetime):
        return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else str(value).strip()

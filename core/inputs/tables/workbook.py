"""Take the rows out of an .xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from itertools import islice
from typing import Any

from varplan.core.files.diagnostics import Problems, quoted
from varplan.core.inputs.tables.cells import Row, StoredNumber, UnsavedFormula
from varplan.core.inputs.tables.headers import HEAD_ROWS, RoleOf, find_header
from varplan.models.bounds import MAX_FILE_BYTES

_ZIP_MARK = b"PK\x03\x04"
_OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0"
_FORMULA_WITHOUT_VALUE = re.compile(rb"(?:</f>|<f\b[^<>]*/>)\s*(?:<v\s*/>|<v></v>|</c>)")
_FAR_CELL = re.compile(rb' r="[A-Z]{2,3}[0-9]')
_FILLED_CELL = re.compile(
    rb'<(?:\w+:)?c\b(?:[^<>]*? r="([A-Z]+)[0-9]+")?[^<>]*(?<!/)>'
    rb"\s*<(?:\w+:)?(?:f\b|is>|v\b[^<>/]*>[^<])"
)
_MAX_SHEET_ROWS = 2**20


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP_MARK, _OLD_EXCEL_MARK))


def read_workbook(
    data: bytes, role_of: RoleOf, max_rows: int, problems: Problems
) -> tuple[list[Row], list[str]]:
    """Up to `max_rows` rows of the sheet whose header fits best, and warnings about the choice."""
    if data.startswith(_OLD_EXCEL_MARK):
        raise problems.fatal(
            None,
            "this is an old .xls workbook, or one with a password."
            " Save it as .xlsx without a password, or as CSV.",
        )
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            if unpacked <= MAX_FILE_BYTES:
                with warnings.catch_warnings():
                    # openpyxl warns of styles and extensions that do not touch the values.
                    warnings.simplefilter("ignore")
                    return _best_sheet(data, role_of, max_rows, *_scan(archive))
    # A damaged workbook fails in zipfile, zlib, the XML parser or openpyxl, each in its own way.
    except Exception as error:
        raise problems.fatal(
            None,
            f"this is not a readable .xlsx workbook ({quoted(str(error))})."
            " Open it in a spreadsheet and save it as .xlsx or CSV.",
        ) from None
    raise problems.fatal(
        None,
        f"the workbook unpacks to {unpacked / 2**20:,.0f} MB, and the limit is"
        f" {MAX_FILE_BYTES // 2**20} MB. Save the sheet that you need as CSV.",
    )


def _scan(archive: zipfile.ZipFile) -> tuple[bool, int | None]:
    """Whether a formula has no result, and the last column worth reading if empty cells follow.

    openpyxl pads a row as far as its last formatted cell, which may be the 16,384th.
    """
    from openpyxl.utils import column_index_from_string

    sheets = [archive.read(name) for name in archive.namelist() if "worksheets/" in name]
    lacks_values = any(map(_FORMULA_WITHOUT_VALUE.search, sheets))
    if not any(map(_FAR_CELL.search, sheets)):
        return lacks_values, None
    filled = {letters for sheet in sheets for letters in _FILLED_CELL.findall(sheet)}
    if not filled or any(len(letters) not in (1, 2) for letters in filled):
        return lacks_values, None
    return lacks_values, max(column_index_from_string(letters.decode()) for letters in filled)


def _best_sheet(
    data: bytes, role_of: RoleOf, max_rows: int, lacks_values: bool, width: int | None
) -> tuple[list[Row], list[str]]:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    formulas = load_workbook(io.BytesIO(data), read_only=True) if lacks_values else None

    def rows(title: str, limit: int) -> list[Row]:
        return list(islice(_rows(book[title], formulas[title] if formulas else None, width), limit))

    scores: dict[str, int] = {}
    for sheet in sorted(book.worksheets, key=lambda sheet: sheet is not book.active):
        if sheet.sheet_state == "visible" and (head := rows(sheet.title, HEAD_ROWS)):
            header = find_header(head, role_of)
            scores[sheet.title] = header.roles_found if header else 0
    if not scores:
        return [], []
    best, *rivals = (title for title, score in scores.items() if score == max(scores.values()))
    notes = [f"Only the sheet '{best}' was read, not {', '.join(map(quoted, rivals))}."]
    return rows(best, max_rows), notes if rivals else []


def _rows(sheet: Any, formula_sheet: Any, width: int | None) -> Iterator[Row]:
    # Some programs record a wrong extent, and openpyxl would cut the table to it.
    sheet.reset_dimensions()
    if formula_sheet:
        formula_sheet.reset_dimensions()
    formula_rows = formula_sheet.iter_rows(max_col=width) if formula_sheet else iter(())
    for line, record in enumerate(islice(sheet.iter_rows(max_col=width), _MAX_SHEET_ROWS), start=1):
        cells = [_text(cell) for cell in record]
        for column, source in enumerate(next(formula_rows, ())):
            if source.data_type == "f" and not cells[column] and record[column].data_type != "str":
                cells[column] = UnsavedFormula(getattr(source.value, "text", source.value))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(line, cells)


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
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
    if isinstance(value, date | time):
        return value.isoformat()
    return str(value).strip()

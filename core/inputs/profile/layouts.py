"""Bring an export to a row for each time, from a row for each day or from calendar columns."""

import re
from itertools import pairwise

from varplan.core.files.diagnostics import quoted
from varplan.core.inputs.profile.roles import (
    EXAMPLE,
    MEASURED,
    POWER_UNITS,
    SAMPLE_ROWS,
    USED,
    profile_role,
)
from varplan.core.inputs.tables.cells import Row
from varplan.core.inputs.tables.dates import DAY_S, is_date, read_clock, split_stamp
from varplan.core.inputs.tables.headers import (
    HEAD_ROWS,
    Heading,
    is_value,
)
from varplan.core.inputs.tables.table import Table
from varplan.models.bounds import MAX_STEPS

_STEPS_IN_A_DAY = {24: 24, 25: 24, 48: 48, 96: 96, 144: 144, 288: 288, 1440: 1440}
_NOT_A_NUMBER = re.compile(r"(?i)nan|-?inf(inity)?|#?n/?a|null|#[a-z/0]+[!?]")


def drop_footer(table: Table, column: int) -> None:
    if footer := table.drop_footer(column):
        table.warnings.append(
            f"The rows from line {footer[0].line}, {quoted(footer[0].filled[0])}, are not data"
            " and were left out."
        )


def straighten(table: Table) -> str:
    """Give a table headings and a row for each time. Returns its layout in words, if unusual."""
    layout = _unfold_days(table)
    if not table.headings or len(table.headings) == 1 < len(table.rows[-1].filled):
        _adopt_unknown_header(table)
    _join_calendar_columns(table)
    return layout


def _unfold_days(table: Table) -> str:
    """Turn a row for each day into a row for each step. Returns what was done, for the user."""
    first = next((n for n, row in enumerate(table.rows[:HEAD_ROWS]) if _is_a_day(row)), None)
    if first is None:
        return ""
    above = table.rows[first - 1] if first else None
    labels = above.cells if above and len(above.filled) > 23 else [h.text for h in table.headings]
    steps = _step_columns(labels)
    if len(steps) not in _STEPS_IN_A_DAY:
        return ""
    per_day, width = _STEPS_IN_A_DAY[len(steps)], len(labels)
    if per_day * (len(table.rows) - first) > MAX_STEPS:
        raise table.problems.fatal(None, f"it has over {MAX_STEPS:,} steps. Keep a shorter period.")
    unit = Heading.of(labels[steps[0]]).unit(POWER_UNITS)
    texts = ["" if column in steps else label for column, label in enumerate(labels)]
    texts += ["Hour ending" if per_day == 24 else "Period", f"Value ({unit})" if unit else "Value"]
    table.headings = [Heading.of(text) for text in texts]
    table.roles = [profile_role(h) if h.text else USED for h in table.headings]
    # A day's total or peak is not the load.
    table.roles[:width] = [None if role in MEASURED else role for role in table.roles[:width]]
    rows = []
    for row in table.rows[first:]:
        kept = ["" if column in steps else row.cell(column) for column in range(width)]
        rows += [
            Row(row.line, [*kept, str(number), row.cell(column)])
            for number, column in enumerate(steps, start=1)
            if number <= per_day or row.cell(column) not in ("", "0")
        ]
    table.rows = rows
    return f"a row for each day, in the columns '{labels[steps[0]]}' to '{labels[steps[-1]]}'"


def _is_a_day(row: Row) -> bool:
    return len(row.filled) > 23 and any(is_date(split_stamp(cell)[0]) for cell in row.cells[:12])


def _step_columns(labels: list[str]) -> range:
    """The columns headed 1, 2, 3 or HE1, HE2 or 00:15, 00:30, if they start at midnight."""
    clocks = [read_clock(split_stamp(label)[1]) for label in labels]
    numbers = [re.fullmatch(r"\D*([0-9]{1,4})\D*", label) for label in labels]
    values = [c[0] if c else int(n[1]) if n else None for c, n in zip(clocks, numbers, strict=True)]
    for start, (value, after) in enumerate(pairwise(values[:20])):
        if value is None or after is None or after <= value or value not in (0, after - value):
            continue
        rise, end = after - value, start + 2
        while end < len(values) and values[end] in (after + rise, (after + rise) % DAY_S):
            after, end = after + rise, end + 1
        if end - start > 23:
            return range(start, end)
    return range(0)


def _adopt_unknown_header(table: Table) -> None:
    """Take the row above the first data as the header, if it is as wide as the data."""

    def is_data(cell: str) -> bool:
        return is_value(cell) or _NOT_A_NUMBER.fullmatch(cell) is not None

    rows = table.rows
    start = next((i for i, row in enumerate(rows) if any(map(is_data, row.filled))), None)
    if start is None:
        raise table.problems.fatal(
            rows[0].line,
            f"{quoted(' '.join(rows[0].filled))} is not a number, nor is any other row. Give one"
            f" multiplier on each line, or a table like '{EXAMPLE}'.",
        )
    table.rows = rows[start:]
    if len(table.rows) == 1 and len(rows[start].filled) > 3:
        table.rows = [rows[start]._replace(cells=[cell]) for cell in rows[start].filled]
    width = max(len(row.cells) for row in table.rows[:SAMPLE_ROWS])
    above = rows[start - 1] if start else None
    if above and len(above.cells) == width:
        table.headings = [Heading.of(cell) for cell in above.cells]
        table.header_line = above.line
        table.warnings.append(
            f"Line {above.line}, {quoted(' '.join(above.filled))}, was taken as the header."
        )
    else:
        table.headings = [Heading.of("")] * width
    table.roles = [None] * width


def _join_calendar_columns(table: Table) -> None:
    """Turn year, month and day columns into one of dates."""
    year, month, day = (table.column(role) for role in ("year", "month", "day"))
    if year is None or month is None or day is None:
        return
    for row in table.rows:
        if year < len(row.cells):
            row.cells[year] = f"{row.cell(year)}-{row.cell(month)}-{row.cell(day)}"
    table.roles[year], table.roles[month], table.roles[day] = "time", USED, USED

"""Give each row of a profile its time: from timestamps, numbered hours, or the count of rows."""

import re
from itertools import pairwise
from statistics import mode

import numpy as np

from varplan.core.files.diagnostics import quoted
from varplan.core.inputs.profile.columns import ProfileColumns
from varplan.core.inputs.profile.grid import TimeGrid, lay_out
from varplan.core.inputs.tables.cells import Row
from varplan.core.inputs.tables.dates import (
    DAY_S,
    UNIX_TIME,
    DateOrder,
    Stamps,
    read_stamps,
    split_stamp,
)
from varplan.core.inputs.tables.table import Table

_FINER_STEPS_MIN = (30, 15, 10, 5, 1)
# As likely to be two or four days of hours as one day of finer steps.
_DOUBTFUL_COUNTS = (48, 96)
_DECORATED_HOUR = re.compile(r"(?i)(?:he? ?)?([0-9]{1,2}) ?[*xabh]?")
_IN_UTC = re.compile(rf".*(?:\dZ|UTC)|{UNIX_TIME.pattern}")
_MAX_COUNTER = 1e9


def read_times(table: Table, columns: ProfileColumns, order: DateOrder | None) -> TimeGrid:
    step_s = None
    if columns.stamp is not None:
        columns.times.append(columns.stamp)
        stamps = _stamped(table, columns, columns.stamp, order)
    elif columns.counter is not None:
        columns.times += _with_minutes(table, columns.counter)
        stamps, step_s = _numbered(table, columns.counter)
    else:
        _restore_blank_cells(table)
        step_s = _step_by_count_s(len(table.rows), table.warnings)
        stamps = Stamps([row * step_s for row in range(len(table.rows))], has_dates=False)
    lines = [row.line for row in table.rows]
    grid = lay_out(stamps, lines, step_s, table.problems, table.warnings)
    if _marks_ends(table, columns, grid):
        table.times_moved_s = grid.step_s
        grid.local_s -= grid.step_s
    return grid


def _marks_ends(table: Table, columns: ProfileColumns, grid: TimeGrid) -> bool:
    """Whether each time is the end of its step, as in a day of 01:00 to 24:00."""
    timed = columns.stamp if columns.clock is None else columns.clock
    if timed is None or table.headings[timed].has("start", "starting", "begin", "beginning"):
        return False
    if table.headings[timed].has("ending", "end", "he"):
        return columns.counter not in columns.times
    midnights = [table.rows[row].cell(timed) for row in grid.rows[grid.local_s % DAY_S == 0]]
    if midnights and all(split_stamp(cell)[1].startswith("24") for cell in midnights):
        return True
    is_whole_days = grid.local_s[0] % DAY_S == grid.step_s and grid.local_s[-1] % DAY_S == 0
    if is_whole_days:
        table.warnings.append(
            f"The times run from {_clock_text(grid.step_s)} to midnight, so each was taken as the"
            " end of its step. Head the column 'start' if they are starts."
        )
    return bool(is_whole_days)


def _clock_text(seconds: float) -> str:
    return "{:02}:{:02}".format(*divmod(round(seconds / 60), 60))


def _with_minutes(table: Table, counter: int) -> list[int]:
    return list(dict.fromkeys([counter, *table.columns("minute")[:1]]))


def _stamped(table: Table, columns: ProfileColumns, stamp: int, order: DateOrder | None) -> Stamps:
    cells = table.cells(stamp)
    clocks = None
    # A workbook's date is a midnight, which says nothing if the time has its own column.
    if columns.clock is not None or columns.counter is not None:
        parts = {cell: split_stamp(cell) for cell in set(cells)}
        if len({clock for _, clock in parts.values()} - {""}) <= 1:
            # Reports often print a date only on its first row.
            day = ""
            cells = [day := parts[cell][0] or day for cell in cells]
            if columns.clock is not None:
                columns.times.append(columns.clock)
                clocks = _clocks(table, columns.clock)
            elif columns.counter is not None:
                columns.times += _with_minutes(table, columns.counter)
                clocks = _numbered_clocks(table, columns.counter, cells)
    if clocks:
        cells = [f"{day} {clock}" for day, clock in zip(cells, clocks, strict=True)]
    lines = [row.line for row in table.rows]
    stamps = read_stamps(cells, lines, order, table.problems, table.warnings)
    if table.headings[stamp].has("utc", "gmt") or _IN_UTC.fullmatch(cells[0]):
        table.warnings.append("The times are in UTC, and so will any clock settings be.")
    # Some meters close each day with 00:00 of the same date.
    local_s = np.array(stamps.local_s)
    is_midnight = local_s % DAY_S == 0
    if stamps.has_dates and (np.diff(local_s, prepend=0)[is_midnight] <= 3600 - DAY_S).all():
        stamps.local_s = list(local_s + DAY_S * is_midnight)
    if not stamps.has_dates:
        stamps.local_s = _unwrapped(stamps.local_s, DAY_S)
        if min(stamps.local_s) > 3600:
            table.warnings.append(
                f"The times have no dates and start at {_clock_text(min(stamps.local_s))}."
                " The first row was taken as midnight. Add dates to keep the time of day."
            )
    return stamps


def _clocks(table: Table, column: int) -> list[str]:
    cells = table.cells(column)
    clock_of = {cell: split_stamp(cell)[1] for cell in set(cells)}
    for row, cell in zip(table.rows, cells, strict=True):
        if not clock_of[cell]:
            table.problems.add(row.line, f"{quoted(cell)} is not a time. Write it like 13:00.")
    if "" in clock_of.values():
        table.problems.raise_if_any()
    return [clock_of[cell] for cell in cells]


def _unwrapped(times_s: list[int], period_s: int) -> list[int]:
    """Add a period each time that the times start again, as times of day do at midnight."""
    restarts = np.diff(times_s, prepend=times_s[0]) < -period_s / 2
    return list(times_s + period_s * np.cumsum(restarts))


def _counter_values(table: Table, column: int) -> list[float]:
    values = []
    for row, quantity in zip(table.rows, table.quantities(column), strict=True):
        if quantity and 0 <= quantity[0] < _MAX_COUNTER:
            values.append(quantity[0])
        elif hour := _DECORATED_HOUR.fullmatch(row.cell(column)):
            values.append(float(hour[1]))
        else:
            table.problems.add(
                row.line,
                f"{quoted(row.cell(column))} is not a time. Give the number of the hour,"
                " or a timestamp like 2024-01-31 13:00.",
            )
    if len(values) < len(table.rows):
        table.problems.raise_if_any()
    return values


def _numbered_clocks(table: Table, column: int, days: list[str]) -> list[str]:
    """The times of day for a column of hours, periods, 1330s or a spreadsheet's day fractions."""
    values = _counter_values(table, column)
    low, high = min(values), max(values)
    minute_column = table.column("minute")
    if minute_column is not None and minute_column != column:
        minutes = _counter_values(table, minute_column)
        first = 1 if high == 24 and low == 1 else 0
        times_s = [(h - first) * 3600 + m * 60 for h, m in zip(values, minutes, strict=True)]
    elif table.roles[column] == "minute":
        times_s = [value * 60 for value in values]
    elif high <= 1:
        times_s = [value * DAY_S for value in values]
    elif high > 100 and all(value % 100 < 60 for value in values):
        times_s = [value // 100 * 3600 + value % 100 * 60 for value in values]
    elif high > 25:
        periods = min((48, 96, 144, 288, 1440), key=lambda count: abs(count - high))
        times_s = [(value - (low > 0)) * DAY_S / periods for value in values]
    else:
        is_ending = high >= 24 or table.headings[column].has("ending", "end", "he")
        shift = low if is_ending and low <= 1 else float(is_ending)
        times_s = [(value - shift) * 3600 for value in values]
        for day in {day for day, value in zip(days, values, strict=True) if value == 25}:
            _renumber_long_day(times_s, [row for row, other in enumerate(days) if other == day])
    return [_clock_text(time_s) for time_s in times_s]


def _renumber_long_day(times_s: list[float], rows: list[int]) -> None:
    """Markets number 25 hours on the day that daylight saving ends. A clock repeats one."""
    if len(rows) == 25:
        rows = rows if times_s[rows[0]] < times_s[rows[-1]] else rows[::-1]
        for row, hour in zip(rows, (0, 1, *range(1, 24)), strict=True):
            times_s[row] = hour * 3600


def _numbered(table: Table, column: int) -> tuple[Stamps, int | None]:
    values = _counter_values(table, column)
    heading = table.headings[column]
    if table.roles[column] == "hour" and (minute_column := table.column("minute")) is not None:
        minutes = _counter_values(table, minute_column)
        values = [hour + minute / 60 for hour, minute in zip(values, minutes, strict=True)]
    rises = [abs(after - before) for before, after in pairwise(values)]
    is_unit_rise = not rises or mode(rises) == 1
    span = round(max(values) - min(values)) + 1
    if heading.has("minute", "minutes", "min"):
        unit_s = 60
    elif heading.has("s", "sec", "seconds"):
        unit_s = 1
    elif table.roles[column] == "hour" or not is_unit_rise:
        unit_s = 3600
    else:
        unit_s = _step_by_count_s(span, table.warnings)
    times_s = [round(value * unit_s) for value in values]
    if len(values) > span + 1 and is_unit_rise:
        times_s = _unwrapped(times_s, span * unit_s)
    elif max(times_s) <= DAY_S and not is_unit_rise:
        times_s = _unwrapped(times_s, DAY_S)
    return Stamps(times_s, has_dates=False), unit_s if is_unit_rise else None


def _restore_blank_cells(table: Table) -> None:
    """An empty line among bare values is a gap if it makes up whole days, and spacing if not."""
    if len(table.rows) % 24 == 1 and table.rows[0].filled == ["-"]:  # a row of units
        del table.rows[0]
    rows = table.rows
    first, span = rows[0].line, rows[-1].line - rows[0].line + 1
    if span <= len(rows) or len(rows) % 24 == 0:
        return
    if span % 24 == 0 and span < 2 * len(rows):
        by_line = {row.line: row for row in rows}
        table.rows = [by_line.get(line, Row(line, [""])) for line in range(first, first + span)]
    else:
        line = next(a.line + 1 for a, b in pairwise(rows) if b.line > a.line + 1)
        table.warnings.append(
            f"Lines without a value were skipped, the first being line {line}."
            " If they are gaps, add a column of hours or timestamps."
        )


def _step_by_count_s(count: int, warnings: list[str]) -> int:
    remedy = "Add a column of timestamps to say otherwise."
    for minutes in _FINER_STEPS_MIN:
        days = count * minutes / 1440
        if count in _DOUBTFUL_COUNTS and days == 1:
            warnings.append(
                f"The {count} values were read as {count} hours, not as one day of"
                f" {minutes}-minute steps. {remedy}"
            )
            return 3600
        if days in (1, 365, 366):
            warnings.append(
                f"The {count:,} values were read as one {'day' if days == 1 else 'year'} of"
                f" {minutes}-minute steps. {remedy}"
            )
            return minutes * 60
    if count % 24:
        warnings.append(f"The {count:,} values were read as hours, and are not whole days.")
    return 3600

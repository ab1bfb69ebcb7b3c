"""Bring the other layouts of an export to a row for each time and a column for each quantity.

New columns go after the file's own, so that a column's number stays what the user sees.
"""

import re
from collections import Counter
from collections.abc import Iterable
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from varplan.core.files.diagnostics import quoted
from varplan.core.inputs.profile.constants import is_constant
from varplan.core.inputs.profile.quality import bad_rows
from varplan.core.inputs.profile.roles import (
    TIME_KINDS,
    USED,
    column_kinds,
    is_other_quantity,
    profile_role,
    sample,
)
from varplan.core.inputs.tables.cells import Row
from varplan.core.inputs.tables.dates import DAY_S, is_date, read_clock, split_stamp
from varplan.core.inputs.tables.headers import (
    HEAD_ROWS,
    KVAR_PER_UNIT,
    KW_PER_UNIT,
    Heading,
    words_of,
)
from varplan.core.inputs.tables.table import Table
from varplan.models.bounds import MAX_STEPS

Lines = dict[int, dict[int, int]]
"""By column and by a row's line: the line that the cell came from."""

_STEPS_IN_A_DAY = {24: 24, 25: 24, 48: 48, 96: 96, 144: 144, 288: 288, 1440: 1440}
_MEASURED = ("kw", "kvar", "kva", "amps", "pf", "load", "reactive")
_POWER_ROLES: dict[str | None, str] = {"kw": "kw", "load": "kw", "kvar": "kvar", "reactive": "kvar"}
_MOST_TAGS = 200
_UNITS = KW_PER_UNIT | KVAR_PER_UNIT


class _Reading(NamedTuple):
    row: Row
    """Its cells give the time."""
    heading: str
    value: str


def drop_footer(table: Table, column: int) -> None:
    if footer := table.drop_footer(column):
        table.warnings.append(
            f"The rows from line {footer[0].line}, {quoted(footer[0].filled[0])}, are not data"
            " and were left out."
        )


def unfold_days(table: Table) -> str:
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
    unit = Heading.of(labels[steps[0]]).unit(_UNITS)
    texts = ["" if column in steps else label for column, label in enumerate(labels)]
    texts += ["Hour ending" if per_day == 24 else "Period", f"Value ({unit})" if unit else "Value"]
    table.headings = [Heading.of(text) for text in texts]
    table.roles = [profile_role(h) if h.text else USED for h in table.headings]
    # A day's total or peak is not the load.
    table.roles[:width] = [None if role in _MEASURED else role for role in table.roles[:width]]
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
        if (
            value is not None
            and after is not None
            and after > value
            and value in (0, after - value)
        ):
            rise, end = after - value, start + 2
            while end < len(values) and values[end] in (
                expected := value + (end - start) * rise,
                expected % DAY_S,
            ):
                end += 1
            if end - start > 23:
                return range(start, end)
    return range(0)


def spread_tags(table: Table, named: Iterable[int]) -> tuple[str, Lines]:
    """Give each tag a column, where tags share one column of values or each has its own times."""
    _move_units_to_headings(table)
    kinds = column_kinds(table)
    stamps = [column for column, kind in kinds.items() if kind == "stamp"]
    if len(stamps) > 1 and all(table.roles[c + 1 : c + 2] not in ([], ["time"]) for c in stamps):
        paired = [c for c in stamps if table.roles[c + 1] in _MEASURED]
        if len(paired) > 1:
            return _spread_pairs(table, paired)
    times = [c for c, role in enumerate(table.roles) if _tells_time(table, c, role, kinds.get(c))]
    for column in table.columns("tag"):
        is_phase = table.headings[column].name == "phase" and len(set(table.cells(column))) > 1
        if times and is_phase and {"kw", "kva", "amps"} & set(table.roles):
            return _spread_phases(table, column, times)
    values = table.columns("load") or [
        c
        for c, kind in kinds.items()
        if kind == "number" and not table.roles[c] and not is_other_quantity(table.headings[c])
    ]
    if len(values) != 1 or not all(
        is_constant(table, c) for c in table.columns("kw", "multiplier")
    ):
        return "", {}
    keys = [c for c, role in enumerate(table.roles) if _holds_tags(table, c, role, kinds.get(c))]
    keys += [column for column in named if table.roles[column] == "tag" and column not in keys]
    units = table.columns("unit")
    if not (keys or units):
        return "", {}
    if times:  # or a last row of totals would pass for a tag
        drop_footer(table, times[0])
    spellings: dict[tuple[str, ...], str] = {}
    words = cache(words_of)
    value, tag, unit, headings = table.headings[values[0]], "", "", []
    for row in table.rows:  # a report prints a tag only on its first row
        tag = " ".join(filter(None, map(row.cell, keys))) or tag
        unit = " ".join(filter(None, map(row.cell, units))) or unit
        unit = spellings.setdefault(words(unit), unit)
        headings.append(f"{tag or value.text} ({unit})" if unit else tag or value.text)
    counts = Counter(headings)
    is_repeated = 3 * len({tuple(map(row.cell, times)) for row in table.rows}) < 2 * len(table.rows)
    is_measured = any(
        profile_role(Heading.of(text)) in _MEASURED for text in list(counts)[:_MOST_TAGS]
    )
    if not is_measured and not (times and is_repeated):
        return "", {}
    if not times and len(counts) > 1:
        raise table.problems.fatal(
            table.header_line,
            f"{quoted(value.text)} holds several quantities, and no column gives their times. Add"
            " one, or name it with --columns time=NAME.",
        )
    if len(counts) > _MOST_TAGS:
        raise table.problems.fatal(
            None, f"it holds {len(counts):,} tags. Export the feeder's kW and kvar alone."
        )
    is_bad = bad_rows(table)
    readings = [
        _Reading(row, heading, "" if bad else cell)
        for row, heading, cell, bad in zip(
            table.rows, headings, table.cells(values[0]), is_bad, strict=True
        )
    ]
    source = " and ".join(f"'{table.headings[column].text}'" for column in (*keys, *units))
    for column in (*values, *keys, *units, *table.columns("quality")):
        table.roles[column] = USED
    return f"{source} naming what '{value.text}' holds", _spread(table, readings, times)


def _move_units_to_headings(table: Table) -> None:
    """Where a column of kW or kvar has its unit in the next column, or the only one anywhere."""
    powers = [column for column, role in enumerate(table.roles) if role in _POWER_ROLES]
    bare = [c for c in powers if len(powers) == 1 and not table.headings[c].unit(_UNITS)]
    for column in () if "tag" in table.roles else table.columns("unit"):
        units = {row.cell(column) for row in table.rows} - {""}
        power = column - 1 if column - 1 in powers else next(iter(bare), None)
        if power is not None and len(units) == 1:
            unit, heading = Heading.of(units.pop()), table.headings[power]
            if (role := profile_role(unit)) == _POWER_ROLES[table.roles[power]]:
                table.roles[power], table.roles[column] = role, USED
                if heading.unit(_UNITS) != unit.unit(_UNITS):
                    table.headings[power] = Heading.of(f"{heading.text} ({unit.text})")


def _holds_tags(table: Table, column: int, role: str | None, kind: str | None) -> bool:
    if kind != "text" or role not in (None, "tag"):
        return False
    cells = set(sample(table, column))
    return role == "tag" or any(profile_role(Heading.of(cell)) in _MEASURED for cell in cells)


def _tells_time(table: Table, column: int, role: str | None, kind: str | None) -> bool:
    is_period = role == "index" and table.headings[column].has("period", "interval")
    return kind in TIME_KINDS or role in ("time", "hour", "minute") or is_period


def _spread_phases(table: Table, phase: int, times: list[int]) -> tuple[str, Lines]:
    values = [column for column, role in enumerate(table.roles) if role in _MEASURED]
    is_bad = bad_rows(table)
    if len(set(table.cells(phase))) > _MOST_TAGS:
        return "", {}
    readings = [
        _Reading(row, f"{table.headings[column].text} {row.cell(phase)}", "" if bad else cell)
        for column in values
        for row, cell, bad in zip(table.rows, table.cells(column), is_bad, strict=True)
    ]
    for column in (*values, phase, *table.columns("quality")):
        table.roles[column] = USED
    return "a row for each phase", _spread(table, readings, times)


def _spread_pairs(table: Table, stamps: list[int]) -> tuple[str, Lines]:
    for column in stamps[1:]:
        table.roles[column] = USED
    if all(len({row.cell(column) for column in stamps}) == 1 for row in table.rows):
        return "", {}
    readings = []
    for stamp in stamps:
        for row, value in zip(table.rows, table.cells(stamp + 1), strict=True):
            cells = [""] * stamps[0] + [row.cell(stamp)]
            if row.cell(stamp):
                readings.append(
                    _Reading(Row(row.line, cells), table.headings[stamp + 1].text, value)
                )
    for stamp in stamps:
        table.roles[stamp + 1], table.headings[stamp + 1] = USED, Heading.of("")
    return "each quantity beside its own times", _spread(table, readings, stamps[:1])


def _spread(table: Table, readings: list[_Reading], times: list[int]) -> Lines:
    width = len(table.headings)
    columns = {text: width + n for n, text in enumerate(dict.fromkeys(r.heading for r in readings))}
    table.headings += [Heading.of(text) for text in columns]
    roles = [profile_role(heading) for heading in table.headings[width:]]
    table.roles += [role if role in _MEASURED else None for role in roles]
    lines: Lines = {column: {} for column in columns.values()}
    rows: dict[tuple[tuple[str, ...], int], Row] = {}
    seen: Counter[tuple[tuple[str, ...], str]] = Counter()
    for source, heading, value in readings:
        time = tuple(map(source.cell, times))
        # The hour that daylight saving repeats gets a second row.
        key = time, seen[time, heading]
        seen[time, heading] += 1
        if key not in rows:
            rows[key] = Row(source.line, [*map(source.cell, range(width)), *[""] * len(columns)])
        rows[key].cells[columns[heading]] = value
        lines[columns[heading]][rows[key].line] = source.line
    table.rows = list(rows.values())
    return lines

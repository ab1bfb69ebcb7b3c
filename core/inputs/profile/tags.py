"""Give each tag or phase a column of its own, where an export lists them one below another.

New columns go after the file's own, so that a column's number stays what the user sees.
"""

from collections import Counter
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

from varplan.core.files.diagnostics import quoted
from varplan.core.inputs.profile.constants import is_constant
from varplan.core.inputs.profile.grid import Flags
from varplan.core.inputs.profile.layouts import drop_footer
from varplan.core.inputs.profile.quality import bad_rows
from varplan.core.inputs.profile.roles import (
    MEASURED,
    POWER_UNITS,
    TIME_KINDS,
    USED,
    column_kinds,
    is_other_quantity,
    profile_role,
    sample,
)
from varplan.core.inputs.tables.cells import Row
from varplan.core.inputs.tables.headers import Heading, words_of
from varplan.core.inputs.tables.table import Table

Lines = dict[int, dict[int, int]]
"""By column and by a row's line: the line that the cell came from."""

_POWER_ROLES: dict[str | None, str] = {"kw": "kw", "load": "kw", "kvar": "kvar", "reactive": "kvar"}
_MOST_TAGS = 200


class _Reading(NamedTuple):
    row: Row
    """Its cells give the time."""
    heading: str
    value: str


def spread_tags(table: Table, named: Iterable[int]) -> tuple[str, Lines]:
    """Give each tag a column, where tags share one column of values or each has its own times."""
    _move_units_to_headings(table)
    kinds = column_kinds(table)
    stamps = [column for column, kind in kinds.items() if kind == "stamp"]
    if len(stamps) > 1 and all(table.roles[c + 1 : c + 2] not in ([], ["time"]) for c in stamps):
        paired = [c for c in stamps if table.roles[c + 1] in MEASURED]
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
    powers = table.columns("kw", "multiplier")
    if len(values) != 1 or not all(is_constant(table, column) for column in powers):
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
    is_measured = any(map(_names_a_quantity, list(counts)[:_MOST_TAGS]))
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
    readings = _readings(table, values[0], headings, bad_rows(table))
    source = " and ".join(f"'{table.headings[column].text}'" for column in (*keys, *units))
    for column in (*values, *keys, *units, *table.columns("quality")):
        table.roles[column] = USED
    return f"{source} naming what '{value.text}' holds", _spread(table, readings, times)


def _move_units_to_headings(table: Table) -> None:
    """Where a column of kW or kvar has its unit in the next column, or the only one anywhere."""
    powers = table.columns(*_POWER_ROLES)
    bare = [c for c in powers if len(powers) == 1 and not table.headings[c].unit(POWER_UNITS)]
    for column in () if "tag" in table.roles else table.columns("unit"):
        units = {row.cell(column) for row in table.rows} - {""}
        power = column - 1 if column - 1 in powers else next(iter(bare), None)
        if power is not None and len(units) == 1:
            unit, heading = Heading.of(units.pop()), table.headings[power]
            if (role := profile_role(unit)) == _POWER_ROLES[table.roles[power]]:
                table.roles[power], table.roles[column] = role, USED
                if heading.unit(POWER_UNITS) != unit.unit(POWER_UNITS):
                    table.headings[power] = Heading.of(f"{heading.text} ({unit.text})")


def _holds_tags(table: Table, column: int, role: str | None, kind: str | None) -> bool:
    if kind != "text" or role not in (None, "tag"):
        return False
    return role == "tag" or any(map(_names_a_quantity, set(sample(table, column))))


def _names_a_quantity(tag: str) -> bool:
    return profile_role(Heading.of(tag)) in MEASURED


def _tells_time(table: Table, column: int, role: str | None, kind: str | None) -> bool:
    is_period = role == "index" and table.headings[column].has("period", "interval")
    return kind in TIME_KINDS or role in ("time", "hour", "minute") or is_period


def _spread_phases(table: Table, phase: int, times: list[int]) -> tuple[str, Lines]:
    values = table.columns(*MEASURED)
    is_bad = bad_rows(table)
    if len(set(table.cells(phase))) > _MOST_TAGS:
        return "", {}
    readings = []
    for column in values:
        headings = [f"{table.headings[column].text} {name}" for name in table.cells(phase)]
        readings += _readings(table, column, headings, is_bad)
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
        heading = table.headings[stamp + 1].text
        for row in table.rows:
            if time := row.cell(stamp):
                moved = Row(row.line, [""] * stamps[0] + [time])
                readings.append(_Reading(moved, heading, row.cell(stamp + 1)))
        table.roles[stamp + 1], table.headings[stamp + 1] = USED, Heading.of("")
    return "each quantity beside its own times", _spread(table, readings, stamps[:1])


def _readings(table: Table, column: int, headings: list[str], is_bad: Flags) -> list[_Reading]:
    """A column's cells, each under its row's new heading. Those of bad quality are emptied."""
    return [
        _Reading(row, heading, "" if bad else row.cell(column))
        for row, heading, bad in zip(table.rows, headings, is_bad, strict=True)
    ]


def _spread(table: Table, readings: list[_Reading], times: list[int]) -> Lines:
    width = len(table.headings)
    columns = {text: width + n for n, text in enumerate(dict.fromkeys(r.heading for r in readings))}
    table.headings += [Heading.of(text) for text in columns]
    roles = [profile_role(heading) for heading in table.headings[width:]]
    table.roles += [role if role in MEASURED else None for role in roles]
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

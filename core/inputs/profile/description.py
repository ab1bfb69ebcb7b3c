"""Tell the user how a profile was read, and which of its columns were not."""

import re
from difflib import get_close_matches

from varplan.core.files.diagnostics import listing, quoted
from varplan.core.inputs.profile.columns import REACTIVE_ROLES, ProfileColumns
from varplan.core.inputs.profile.grid import TimeGrid, duration, moment
from varplan.core.inputs.profile.quantities import Readings
from varplan.core.inputs.profile.roles import POWER_UNITS, USED, sample
from varplan.core.inputs.tables.headers import Heading
from varplan.core.inputs.tables.table import Table

_TIME_LIKE = re.compile(
    r"\d\d?[:.]\d\d[:.]\d\d|\d\d?:\d\d|\d+[-/.]\w+[-/.]\d\d|^1\d{9}(\d{3})*$|^1[.,]\d+E\+(09|12)$"
)
_REACTIVE_LIKE = re.compile(r"(?i)[km]va?r|(?<![a-z])(vars?|[km]x|q)(?![a-z])|reactiv|reativ|blind")
_QUALITY_LIKE = re.compile(r"quali|calidad|flag|status|valid|(^|_)(qc|opc|(is)?(good|bad))(_|$)")
_DIRECTIONS = {"lead", "lag", "leading", "lagging", "ind", "cap", "inductive", "capacitive"}
_OBVIOUS_COUNTS = (24, 8760, 8784, 35040, 35136)
"""Rows of a day or a year, whose step is plain without their times."""
_MEANING_AND_KEY = {
    "time": ("a time", "time"),
    "unit": ("a unit", "unit"),
    "quality": ("a quality flag", "quality"),
    "pf": ("a power factor", "pf"),
    "angle": ("an angle or a direction, from which kvar could follow", ""),
    "kva": ("apparent power, from which kvar could follow", "kva"),
    "kvar": ("reactive power", "kvar"),
}


def describe(
    table: Table,
    columns: ProfileColumns,
    readings: Readings,
    grid: TimeGrid,
    steps: int,
    layouts: list[str],
) -> str:
    """The one line that says how the file was read."""
    timed = columns.times
    parts = [f"{' and '.join(map(table.label, timed))} as the time"] if timed else []
    by_meaning: dict[str, list[str]] = {}
    for series in readings.used:
        by_meaning.setdefault(series.meaning, []).append(series.label)
    quantities = [q for q in (columns.load, columns.reactive, columns.amps) if q]
    phased = {table.label(column) for quantity in quantities for column in quantity.phases}
    for meaning, labels in by_meaning.items():
        parts.append(f"{', '.join(labels)} as {meaning}" + " by phase" * bool(phased & {*labels}))
    parts += [f"{table.label(column)} as the quality" for column in table.columns("quality")]
    parts += [f"with {layout}" for layout in layouts if layout]
    span = f"{duration(steps * grid.step_s)} with no dates"
    if grid.has_dates:
        first, last = (moment(s) for s in grid.clocks_s()[[0, steps - 1]])
        span = f"from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}"
    step = duration(grid.step_s) + ", resampled" * grid.is_uneven
    text = f"Read {'; '.join(parts)}: {steps:,} steps of {step}, {span}."
    unread = _unread(table, {*timed, *(series.column for series in readings.used)}, columns)
    return f"{text} Columns not read: {listing(unread, 12)}." if unread else text


def _unread(table: Table, used: set[int], columns: ProfileColumns) -> list[str]:
    """The labels of the columns that were not read. One that may matter gets a warning too."""
    labels = []
    for column, (heading, role) in enumerate(zip(table.headings, table.roles, strict=True)):
        cells = [] if column in used or role in (USED, "quality") else sample(table, column)
        if not cells:
            continue
        labels.append(table.label(column))
        if not (likely := role != "ignore" and _likely_role(heading, role, cells)):
            continue
        what, key = _MEANING_AND_KEY[likely]
        if likely == "time" and not columns.times and len(table.rows) not in _OBVIOUS_COUNTS:
            raise table.problems.fatal(
                table.rows[0].line,
                f"{labels[-1]} looks like a time, and {quoted(cells[0])} was not read as one."
                " Try --columns time=NAME, or write it like 2024-01-31 13:00. --columns"
                " ignore=NAME counts rows as hours.",
            )
        remedy = f"--columns {key}=NAME reads it, and"
        if columns.load.role == "amps" and key in ("pf", "kvar"):
            remedy = "It can be used only beside kW or kVA. --columns"
        elif not key:
            remedy = "Add a column of kvar, negative where it leads. --columns"
        table.warnings.append(
            f"{labels[-1]} looks like {what}, and was left out. {remedy} ignore=NAME ends this"
            " warning."
        )
    return labels


def _likely_role(heading: Heading, role: str | None, cells: list[str]) -> str | None:
    if role in ("pf", "kva", "unit"):
        return role
    if role in REACTIVE_ROLES or _REACTIVE_LIKE.search(heading.text):
        return "kvar"
    timelike = sum(bool(_TIME_LIKE.search(cell)) for cell in cells)
    if role in ("time", "hour", "minute") or (2 * timelike > len(cells) and len(set(cells)) > 1):
        return "time"
    flags = {cell.lower() for cell in cells}
    if heading.has("angle", "tan", "phi", "quadrant") or flags <= _DIRECTIONS:
        return "angle"
    if role is not None:
        return None
    if all(cell.lower() in POWER_UNITS for cell in cells):
        return "unit"
    if flags & {"good", "bad"} or _QUALITY_LIKE.search("_".join(heading.words)):
        return "quality"
    return "kvar" if get_close_matches(heading.name, ["kvar"], cutoff=0.75) else None

"""Work out which columns of a profile hold the time, the load and its quality."""

import re
from dataclasses import dataclass
from itertools import pairwise

from varplan.core.files.diagnostics import quoted
from varplan.core.inputs.tables.dates import is_date, split_stamp
from varplan.core.inputs.tables.headers import KVAR_PER_UNIT, KW_PER_UNIT, Heading, is_value
from varplan.core.inputs.tables.numbers import is_number, read_number
from varplan.core.inputs.tables.table import Table
from varplan.models.errors import suggestion

_EXAMPLE = "timestamp,kW,kvar"
_MULTIPLIER = ("multiplier", "multipliers", "mult", "pmult", "qmult", "loadmult", "pu", "pct")
_OTHER_QUANTITY = (
    *("volt", "volts", "voltage", "amp", "amps", "pf", "kva", "mva", "hz"),
    *("temp", "temperature", "price", "humidity", "pv", "solar", "wind", "generation", "loss"),
)
_OTHER_UNITS = ("v", "kv", "a", "current", "factor")
_TIME = ("timestamp", "datetime", "date", "time", "stamp")
_NAMES = {
    "hour": r"(hours?|hr|h|he)(_(ending|end|beginning|starting|of_day|of_year|index))?|hourending",
    "minute": r"minutes?|min",
    "index": r"index|idx|step|(settlement_)?period|interval|row|no|n",
    "year": "year",
    "month": "month",
    "day": "day",
    "quality": r"(.*_)?(quality|status)(_code|_flag)?|flag",
    "load": r"((total|feeder|system)_)?(load|demand|p|(active_|real_)?power|value)(_?shape)?",
    "reactive": r"q|reactive(_power|_load)?",
}
_NOT_A_NUMBER = re.compile(r"(?i)nan|-?inf(inity)?|#?n/?a|null|#[a-z/0]+[!?]")
_SAMPLE_ROWS = 50


@dataclass
class ProfileColumns:
    load: int
    reactive: int | None
    quality: list[int]
    stamp: int | None
    """A date, a time of day, or both."""
    clock: int | None
    """The time of day, where `stamp` has only the date."""
    counter: int | None
    """The number of the hour, minute or step."""


def profile_role(heading: Heading) -> str | None:
    for role in ("quality", "hour", "minute"):
        if re.fullmatch(_NAMES[role], heading.name):
            return role
    # A sentence that mentions kW is a title.
    if len(heading.words) > 12 or heading.has(*_OTHER_QUANTITY) or "power_factor" in heading.name:
        return None
    is_reactive = heading.unit(KVAR_PER_UNIT) or heading.has("q", "qmult", "reactive")
    # A tag such as SUB_12KV_MW names the feeder's voltage, and still holds power.
    if heading.has("v", "kv") and not heading.unit(KW_PER_UNIT | KVAR_PER_UNIT):
        return None
    if heading.has(*_MULTIPLIER, "factor", "scale", "scaling"):
        return "kvar_multiplier" if is_reactive else "multiplier"
    if heading.unit(KVAR_PER_UNIT):
        return "kvar"
    if heading.unit(KW_PER_UNIT):
        return "kw"
    if heading.has(*_TIME):
        return "time"
    return next((role for role, name in _NAMES.items() if re.fullmatch(name, heading.name)), None)


def choose_columns(table: Table) -> ProfileColumns:
    """Headings decide where they can, and the cells where they cannot."""
    if not table.headings or len(table.headings) == 1 < len(table.rows[-1].filled):
        _adopt_unknown_header(table)
    _join_calendar_columns(table)
    sample = table.rows[:: max(1, len(table.rows) // _SAMPLE_ROWS)]
    kinds = {
        column: _kind([row.cell(column) for row in sample], role, table.headings[column])
        for column, role in enumerate(table.roles)
        if role in (None, "time", "hour", "index", "day")
    }

    def first(kind: str) -> int | None:
        found = [column for column in kinds if kinds[column] == kind]
        ranks = {c: (table.roles[c] is None, table.headings[c].has("utc", "gmt")) for c in found}
        return min(found, key=ranks.__getitem__, default=None)

    stamp = next((c for c in map(first, ("stamp", "date", "clock")) if c is not None), None)
    clock = first("clock") if stamp is not None and kinds[stamp] != "clock" else None
    counters = [c for role in ("hour", "time", "minute", "index") for c in table.columns(role)]
    counter = next((c for c in counters if kinds.get(c) not in ("stamp", "date", "clock")), None)
    spare = [c for c in kinds if kinds[c] == "number" and table.roles[c] is None]
    is_named = any(role in table.roles for role in ("kw", "multiplier", "load"))
    lacks_time = stamp is None or (kinds[stamp] == "date" and clock is None)
    if counter is None and lacks_time and len(spare) > (not is_named) and _counts(table, spare[0]):
        counter = spare.pop(0)
    spare = [c for c in spare if not table.headings[c].has(*_OTHER_QUANTITY, *_OTHER_UNITS)]
    load, reactive = _choose_loads(table, spare)
    return ProfileColumns(load, reactive, table.columns("quality"), stamp, clock, counter)


def _adopt_unknown_header(table: Table) -> None:
    def is_data(cell: str) -> bool:
        return is_value(cell) or _NOT_A_NUMBER.fullmatch(cell) is not None

    rows = table.rows
    start = next((i for i, row in enumerate(rows) if any(map(is_data, row.filled))), None)
    if start is None:
        raise table.problems.fatal(
            rows[0].line,
            f"{quoted(' '.join(rows[0].filled))} is not a number, nor is any other row. Give one"
            f" multiplier on each line, or a table like '{_EXAMPLE}'.",
        )
    table.rows = rows[start:]
    if len(table.rows) == 1 and len(rows[start].filled) > 3:
        table.rows = [rows[start]._replace(cells=[cell]) for cell in rows[start].filled]
    width = max(len(row.cells) for row in table.rows[:_SAMPLE_ROWS])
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
    table.roles[year] = "time"


def _kind(cells: list[str], role: str | None, heading: Heading) -> str:
    kinds = []
    may_be_serial = role == "time" or not heading.text or bool(suggestion(heading.name, _TIME))
    for cell in filter(None, cells):
        day, clock = split_stamp(cell)
        if is_number(cell) and not (may_be_serial and is_date(day)):
            kinds.append("number")
        elif is_date(day):
            kinds.append("stamp" if clock else "date")
        else:
            kinds.append("clock" if clock and not day else "text")
    kind = max(sorted(set(kinds)), key=kinds.count, default="text")
    if kind == "stamp" and role is None and all(map(is_number, filter(None, cells))):
        # Unlike a load of 45,000 kW, serial dates only ever move one way.
        return kind if cells in (sorted(cells), sorted(cells, reverse=True)) else "number"
    return "stamp" if kind == "date" and "stamp" in kinds else kind


def _counts(table: Table, column: int) -> bool:
    """True of a column that goes up in even steps from 0 or its first step."""
    readings = [read_number(row.cell(column)) for row in table.rows[:_SAMPLE_ROWS]]
    values = [reading.value(".") or 0.0 for reading in readings if reading]
    rises = [round(after - before, 2) for before, after in pairwise(values)]
    usual = max(rises, key=rises.count, default=0)
    return abs(usual) in (1, 0.5, 0.25) and rises.count(usual) >= 0.7 * len(rises)


def _choose_loads(table: Table, spare: list[int]) -> tuple[int, int | None]:
    load = _pick(table, ("kw", "multiplier", "load"))
    if load is None:
        is_bare = not any(heading.text for heading in table.headings)
        if len(spare) == 2 and is_bare:
            table.warnings.append(
                "There is no header. The two columns were read as active and reactive."
            )
            return spare[0], spare[1]
        if len(spare) != 1:
            table.report_missing(["kW", "multiplier"], _EXAMPLE)
            table.problems.raise_if_any()
        load = spare.pop()
    roles = ("kvar", "kvar_multiplier", "reactive")
    reactive = _pick(table, roles)
    for heading in (table.headings[column] for column in spare if reactive is None):
        if hint := suggestion(heading.name, ["kvar", "kvar_multiplier"]):
            table.warnings.append(f"The column {quoted(heading.text)} was ignored.{hint}")
    return load, reactive


def _pick(table: Table, roles: tuple[str, ...]) -> int | None:
    """The column of the first role that is there. Among phases, their total."""
    for role in roles:
        found = table.columns(role)
        totals = [c for c in found if table.headings[c].has("total", "tot", "sum", "3ph")]
        if found:
            return totals[0] if len(totals) == 1 else table.column(role)
    return None

"""Choose the columns of a profile that hold its time and its load, and account for the others."""

import re
from dataclasses import dataclass, field
from difflib import get_close_matches

from varplan.core.files.diagnostics import quoted
from varplan.core.inputs.profile.constants import set_constants_aside
from varplan.core.inputs.profile.named import NamedColumn
from varplan.core.inputs.profile.roles import (
    EXAMPLE,
    TIME_KINDS,
    USED,
    column_kinds,
    counts_up,
    is_other_quantity,
    phase_columns,
    sample,
)
from varplan.core.inputs.tables.headers import KVAR_PER_UNIT, KW_PER_UNIT, Heading
from varplan.core.inputs.tables.table import Table

_LOAD_ROLES = ("kw", "multiplier", "load")
_REACTIVE_ROLES = ("kvar", "kvar_multiplier", "reactive")
_TIME_LIKE = re.compile(
    r"\d\d?[:.]\d\d[:.]\d\d|\d\d?:\d\d|\d+[-/.]\w+[-/.]\d\d|^1\d{9}(\d{3})*$|^1[.,]\d+E\+(09|12)$"
)
_REACTIVE_LIKE = re.compile(r"(?i)[km]va?r|(?<![a-z])(vars?|[km]x|q)(?![a-z])|reactiv|reativ|blind")
_QUALITY_LIKE = re.compile(r"quali|calidad|flag|status|valid|(^|_)(qc|opc|(is)?(good|bad))(_|$)")
_DIRECTIONS = {"lead", "lag", "leading", "lagging", "ind", "cap", "inductive", "capacitive"}
_OBVIOUS_COUNTS = (24, 8760, 8784, 35040, 35136)
"""Rows of a day or a year, whose step is plain without their times."""
_LOOKS = {
    "time": ("a time", "time"),
    "unit": ("a unit", "unit"),
    "quality": ("a quality flag", "quality"),
    "pf": ("a power factor", "pf"),
    "angle": ("an angle or a direction, from which kvar could follow", ""),
    "kva": ("apparent power, from which kvar could follow", "kva"),
    "kvar": ("reactive power", "kvar"),
}
_LISTED = 12


@dataclass
class Quantity:
    """The columns that hold one quantity."""

    role: str
    whole: list[int]
    """For the whole feeder. The user may name several, which are added up."""
    phases: list[int]
    """None, or those of A, B and C."""

    @property
    def columns(self) -> list[int]:
        return [*self.whole, *self.phases]


@dataclass
class ProfileColumns:
    load: Quantity
    """kW, multipliers, kVA or amperes."""
    reactive: Quantity | None
    """kvar, its multipliers, or what it follows from: the power factor or kVA."""
    amps: Quantity | None
    """Those of each phase, beside kW for the whole feeder."""
    stamp: int | None
    """A date, a time of day, or both."""
    clock: int | None
    """The time of day, where `stamp` has only the date."""
    counter: int | None
    """The number of the hour, minute or step."""
    times: list[int] = field(default_factory=list)
    """Those from which the times were in fact read."""


def choose_columns(table: Table, named: dict[int, NamedColumn]) -> ProfileColumns:
    """The user's names decide first, then the headings, and then the cells."""
    kinds = column_kinds(table)
    for column in table.columns("time"):
        if column in named and kinds[column] == "text":
            kinds[column] = "stamp"  # so that the refusal shows a cell

    def rank(column: int) -> tuple[bool, ...]:
        heading = table.headings[column]
        is_unknown = table.roles[column] is None
        return column not in named, is_unknown, heading.has("utc", "gmt")

    def first(kind: str) -> int | None:
        return min((column for column in kinds if kinds[column] == kind), key=rank, default=None)

    found = [column for column in map(first, TIME_KINDS) if column is not None]
    stamp = min(found, key=lambda c: c not in named or kinds[c] == "clock", default=None)
    clock = first("clock") if stamp is not None and kinds[stamp] != "clock" else None
    counters = [c for role in ("hour", "time", "minute", "index") for c in table.columns(role)]
    counters.sort(key=lambda column: column not in named)
    counter = next((c for c in counters if kinds.get(c) not in TIME_KINDS), None)
    spare = [c for c in kinds if kinds[c] == "number" and table.roles[c] is None]
    has_load = any(role in table.roles for role in (*_LOAD_ROLES, "amps", "kva"))
    lacks_time = stamp is None or (kinds[stamp] == "date" and clock is None)
    if (
        counter is None
        and lacks_time
        and len(spare) > (not has_load)
        and counts_up(table, spare[0])
    ):
        counter = spare.pop(0)
    spare = [column for column in spare if not is_other_quantity(table.headings[column])]
    spare = set_constants_aside(table, named, spare)
    return ProfileColumns(*_choose_loads(table, named, spare), stamp, clock, counter)


def _choose_loads(
    table: Table, named: dict[int, NamedColumn], spare: list[int]
) -> tuple[Quantity, Quantity | None, Quantity | None]:
    def pick(roles: tuple[str, ...], *, needed: bool = True) -> Quantity | None:
        return _pick(table, named, roles, needed)

    load = pick(_LOAD_ROLES)
    given = {one.role for one in named.values()}
    if load is None and len(spare) == 2 and not any(heading.text for heading in table.headings):
        table.warnings.append(
            "There is no header. The two columns were read as active and reactive."
        )
        return Quantity("load", spare[:1], []), Quantity("reactive", spare[1:], []), None
    is_metered = given & {"kva", "amps"} or phase_columns(table, table.columns("amps"))
    if load is None and len(spare) == 1 and not is_metered:
        load = Quantity("load", spare, [])
    if load is None and (phases := phase_columns(table, spare)) and not is_metered:
        load = Quantity("load", [], phases)
    load = load or pick(("kva", "amps"))
    if load is None:
        table.report_missing(["kW", "multiplier"], EXAMPLE)
        headings = [quoted(heading.text) for heading in table.headings if heading.text]
        if len(headings) > 1:
            table.problems.add(
                table.header_line,
                f"if one is there under another name, say which of"
                f" {', '.join(headings[:_LISTED])} is which, as in --columns"
                " time=NAME,kw=NAME,kvar=NAME.",
            )
        table.problems.raise_if_any()
    assert load
    if load.role in ("kva", "amps"):
        return load, pick(("pf",), needed=False) if load.role == "kva" else None, None
    derived = next((role for role in ("pf", "kva") if role in given), None)
    reactive = pick((derived,) if derived and not given & {*_REACTIVE_ROLES} else _REACTIVE_ROLES)
    if reactive is None and load.role != "multiplier":
        reactive = pick(("pf",), needed=False)
    amps = None if load.phases or load.role == "multiplier" else pick(("amps",), needed=False)
    return load, reactive, Quantity("amps", [], amps.phases) if amps and amps.phases else None


def _pick(
    table: Table, named: dict[int, NamedColumn], roles: tuple[str, ...], needed: bool
) -> Quantity | None:
    """The first of the roles that is there. If its columns are in doubt and `needed`, raises."""
    for role in roles:
        if given := [column for column in table.columns(role) if column in named]:
            phases = sorted((c for c in given if named[c].phase), key=lambda c: named[c].phase)
            if [named[column].phase for column in phases] not in ([], ["a", "b", "c"]):
                key = named[phases[0]].key
                raise table.problems.fatal(
                    None, f"--columns needs each of {key}_a, {key}_b and {key}_c once, or none."
                )
            return Quantity(role, [column for column in given if column not in phases], phases)
    role = next((role for role in roles if role in table.roles), "")
    found = table.columns(role)
    for words in (("avg", "average", "mean"), ("kw", "mw", "kvar", "mvar")):
        preferred = [column for column in found if table.headings[column].has(*words)]
        found = preferred if phase_columns(table, preferred) else found
    phases = phase_columns(table, found)
    others = [
        c for c in found if c not in phases and not (phases and _is_neutral(table.headings[c]))
    ]
    totals = [c for c in others if table.headings[c].has("total", "tot", "sum", "3ph")]
    means = [c for c in others if table.headings[c].has("avg", "average", "mean")]
    plain = [c for c in others if table.headings[c].name == role]
    whole = next((some for some in (totals, plain, means, others) if len(some) == 1), [])
    if whole or (phases and not others):
        return Quantity(role, whole, phases)
    if found and needed:
        key = {"load": "kw", "reactive": "kvar"}.get(role, role)
        raise table.problems.fatal(
            table.header_line,
            f"{' and '.join(table.label(column) for column in found[:_LISTED])} could each be the"
            f" '{role}' column. Keep one of them, or choose with --columns {key}=NAME. Columns that"
            f" are named with the same key are added up, and {key}_a=NAME names a phase.",
        )
    return None


def _is_neutral(heading: Heading) -> bool:
    return heading.has("n", "in", "neutral", "g", "ground", "residual")


def label(table: Table, column: int) -> str:
    return table.label(column)


def left_out(table: Table, used: set[int], columns: ProfileColumns) -> list[str]:
    """The labels of the columns that were not read. One that may matter gets a warning too."""
    labels = []
    for column, (heading, role) in enumerate(zip(table.headings, table.roles, strict=True)):
        cells = [] if column in used or role in (USED, "quality") else sample(table, column)
        if not cells:
            continue
        labels.append(table.label(column))
        if not (looks := role != "ignore" and _looks_like(heading, role, cells)):
            continue
        what, key = _LOOKS[looks]
        if looks == "time" and not columns.times and len(table.rows) not in _OBVIOUS_COUNTS:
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


def _looks_like(heading: Heading, role: str | None, cells: list[str]) -> str | None:
    if role in ("pf", "kva", "unit"):
        return role
    if role in _REACTIVE_ROLES or _REACTIVE_LIKE.search(heading.text):
        return "kvar"
    timelike = sum(bool(_TIME_LIKE.search(cell)) for cell in cells)
    if role in ("time", "hour", "minute") or (2 * timelike > len(cells) and len(set(cells)) > 1):
        return "time"
    flags = {cell.lower() for cell in cells}
    if heading.has("angle", "tan", "phi", "quadrant") or flags <= _DIRECTIONS:
        return "angle"
    if role is not None:
        return None
    if all(cell.lower() in KW_PER_UNIT | KVAR_PER_UNIT for cell in cells):
        return "unit"
    if flags & {"good", "bad"} or _QUALITY_LIKE.search("_".join(heading.words)):
        return "quality"
    return "kvar" if get_close_matches(heading.name, ["kvar"], cutoff=0.75) else None

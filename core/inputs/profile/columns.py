"""Choose the columns of a profile that hold its time and its load."""

from dataclasses import dataclass, field
from functools import partial

from varplan.core.files.diagnostics import quoted
from varplan.core.inputs.profile.constants import set_constants_aside
from varplan.core.inputs.profile.named import NamedColumn
from varplan.core.inputs.profile.roles import (
    EXAMPLE,
    TIME_KINDS,
    column_kinds,
    counts_up,
    is_other_quantity,
    phase_columns,
)
from varplan.core.inputs.tables.table import Table

_LOAD_ROLES = ("kw", "multiplier", "load")
REACTIVE_ROLES = ("kvar", "kvar_multiplier", "reactive")
_NEUTRAL = ("n", "in", "neutral", "g", "ground", "residual")
_LISTED = 12


@dataclass
class Quantity:
    """The columns that hold one quantity."""

    role: str
    whole: list[int]
    """For the whole feeder. The user may name several, which are added up."""
    phases: list[int]
    """Those of phases A, B and C, or empty."""

    @property
    def columns(self) -> list[int]:
        return [*self.whole, *self.phases]

    @property
    def main(self) -> list[int]:
        """Those that give its size. Beside the whole, the phases only say how it is shared."""
        return self.whole or self.phases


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
    """The columns that gave the times. `read_times` fills it in."""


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
    needs_counter = counter is None and lacks_time
    if needs_counter and len(spare) > (not has_load) and counts_up(table, spare[0]):
        counter = spare.pop(0)
    spare = [column for column in spare if not is_other_quantity(table.headings[column])]
    spare = set_constants_aside(table, named, spare)
    return ProfileColumns(*_choose_loads(table, named, spare), stamp, clock, counter)


def _choose_loads(
    table: Table, named: dict[int, NamedColumn], spare: list[int]
) -> tuple[Quantity, Quantity | None, Quantity | None]:
    pick = partial(_pick, table, named)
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
        raise table.problems.error()
    if load.role in ("kva", "amps"):
        return load, pick(("pf",), needed=False) if load.role == "kva" else None, None
    derived = next((role for role in ("pf", "kva") if role in given), None)
    reactive = pick((derived,) if derived and not given & {*REACTIVE_ROLES} else REACTIVE_ROLES)
    if reactive is None and load.role != "multiplier":
        reactive = pick(("pf",), needed=False)
    amps = None if load.phases or load.role == "multiplier" else pick(("amps",), needed=False)
    return load, reactive, Quantity("amps", [], amps.phases) if amps and amps.phases else None


def _pick(
    table: Table, named: dict[int, NamedColumn], roles: tuple[str, ...], needed: bool = True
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
    neutrals = [c for c in found if phases and table.headings[c].has(*_NEUTRAL)]
    others = [c for c in found if c not in phases + neutrals]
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
            f"{' and '.join(map(table.label, found[:_LISTED]))} could each be the"
            f" '{role}' column. Keep one of them, or choose with --columns {key}=NAME. Columns that"
            f" are named with the same key are added up, and {key}_a=NAME names a phase.",
        )
    return None

"""The worst violations, overloads and failed checks, as the page lists them."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple, get_args

from varplan.core.report.charts.clock import moment
from varplan.core.report.notation import counted, exact, hours, number, phase_names
from varplan.core.review.violations import check_status
from varplan.models.outcome import Outcome, Violation, ViolationKind, ViolationStatus, Worst
from varplan.models.result import Check, Remedy
from varplan.models.study import CheckName

STATUSES: tuple[ViolationStatus, ...] = get_args(ViolationStatus)
_KINDS: dict[ViolationKind, str] = {
    "low voltage": "Nodes with low voltage",
    "high voltage": "Nodes with high voltage",
    "overload": "Overloaded lines and transformers",
    "check": "Failed checks",
}
# The title of each check, and the side of its limit on which it passes.
_CHECKS: dict[CheckName, tuple[str, str]] = {
    "voltage-step": ("Voltage step", "≤"),
    "resonance": ("Resonance margin", "≥"),
    "bank-voltage": ("Voltage on banks", "≤"),
    "leading-pf": ("Leading power factor", "≥"),
    "back-to-back": ("Back-to-back inrush", "≥"),
    "tap-dependence": ("Regulators frozen", "≥"),
    "load-sensitivity": ("Load ±10%", "≥"),
    "source-energy": ("Source energy", "≤"),
    "regulator-band": ("Regulator band", ""),
    "tap-changes": ("Tap changes", "≤"),
    "unbalance": ("Voltage unbalance", "≤"),
    "harmonics": ("Harmonics", "≤"),
}
_MOST_BUSES, _MOST_OVERLOADS = 3, 10


class ProblemRow(NamedTuple):
    status: ViolationStatus
    problem: str
    element: str
    bus: int | None
    limit: str
    sides: list[tuple[str, str]]
    """Today and with the plan: the worst value, and when and for how long."""


class CheckRow(NamedTuple):
    title: str
    check: Check
    result: str
    style: str
    value: str
    limit: str


def problem_counts(violations: Sequence[Violation]) -> list[tuple[str, list[int]]]:
    """A row for each kind that occurs, with a count for each of STATUSES."""
    counts = Counter((found.kind, found.status) for found in violations)
    rows = [
        (title, [counts[kind, status] for status in STATUSES]) for kind, title in _KINDS.items()
    ]
    return [row for row in rows if any(row[1])]


def worst_problems(outcome: Outcome) -> list[ProblemRow]:
    """Every failed check, and the worst few of each other kind and status, one to a bus."""
    places: dict[tuple[str, str], set[str | int | None]] = {}
    rows = []
    for found in outcome.violations:
        seen = places.setdefault((found.check or found.kind, found.status), set())
        overload = found.kind == "overload"
        place, most = (found.element, _MOST_OVERLOADS) if overload else (found.bus, _MOST_BUSES)
        if len(seen) < most and place not in seen:
            seen.add(place)
            rows.append(_problem_row(outcome, found))
    return rows


def _problem_row(outcome: Outcome, found: Violation) -> ProblemRow:
    def side(worst: Worst) -> tuple[str, str]:
        lasting = f"{hours(worst.duration_h)} outside" if worst.duration_h else ""
        when = ", ".join(filter(None, [moment(outcome.series, worst.hour), lasting]))
        return _value(worst.value, found.unit, found.limit), when

    titles: dict[str, str] = {name: title for name, (title, _) in _CHECKS.items()}
    problem = titles.get(found.check) or found.kind.capitalize() + ", service" * found.service
    limit, sides = (
        _with_unit(exact(found.limit), found.unit),
        [side(found.before), side(found.after)],
    )
    bus, *nodes = (place := found.element).split(".")
    if found.kind.endswith("voltage") and nodes and all(map(str.isdecimal, nodes)):
        feeder, number_of = outcome.feeder, outcome.feeder.bus_number(bus)
        own = {*feeder.voltage_phase[feeder.voltage_bus == number_of].tolist()}
        # The nodes of a small service are often numbered from 1, whichever phase feeds it.
        is_small = number_of is not None and feeder.bus_kv[number_of] < 1 and len(own) < 3
        where = f"node {' and '.join(nodes)}" if is_small else phase_names([*map(int, nodes)])
        place = f"{bus}, {where}"
    return ProblemRow(found.status, problem, place, found.bus, limit, sides)


def _with_unit(text: str, unit: str) -> str:
    return f"{text}{'' if unit == '%' else ' '}{unit}".strip()


def _value(value: float | None, unit: str, limit: float) -> str:
    decimals = {"": 3, "m": 0, "pu": 4}.get(unit, 1 if limit > 20 else 2)
    if value is None:
        return number(None)
    return _with_unit(number(value, 0 if unit != "pu" and value % 1 == 0 else decimals), unit)


def remedy_worst(remedy: Remedy) -> str:
    return f"{remedy.worst:.0f}%" if remedy.problem == "overload" else f"{remedy.worst:.3f} pu"


def remedy_sentence(remedy: Remedy) -> str:
    loads = f"{counted(len(remedy.loads), 'load')} ({number(remedy.load_kw, 0)} kW)"
    place = f"at {remedy.element}" if remedy.problem == "overload" else f"for {loads}"
    return f"{remedy.problem.capitalize()} {place}, to {remedy_worst(remedy)}. {remedy.cure}"


def check_rows(checks: Sequence[Check]) -> list[CheckRow]:
    rows = []
    for check in checks:
        title, side = _CHECKS[check.name]
        limit = f"{side} {_with_unit(exact(round(check.limit, 4)), check.unit)}".strip()
        value = _value(check.value, check.unit, check.limit)
        rows.append(CheckRow(title, check, *_check_result(check), value, limit))
    return rows


def _check_result(check: Check) -> tuple[str, str]:
    status = check_status(check)
    if check.informs and check.value is not None:
        return "For information", "note"
    if not check.passed:
        words = "Worsened" if status == "worsened" else "Fails" if check.enforced else "Warning"
        return "Not made" if check.value is None else words, "bad" if check.enforced else "warn"
    if status == "existing":
        return "Fails today", "warn"
    if status == "cured":
        return "Cured", "good"
    return ("Does not apply", "note") if check.value is None else ("Passes", "good")

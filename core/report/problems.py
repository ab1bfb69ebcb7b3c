"""The worst violations, overloads and failed checks, as the page lists them."""

from collections import Counter
from collections.abc import Sequence
from typing import get_args

from varplan.core.report.charts.clock import moment
from varplan.core.report.notation import counted, exact, hours, number, phase_names
from varplan.core.review.violations import check_status
from varplan.models.outcome import (
    FeederView,
    SeriesView,
    Violation,
    ViolationKind,
    ViolationStatus,
    Worst,
)
from varplan.models.result import Check, Remedy

STATUSES: tuple[ViolationStatus, ...] = get_args(ViolationStatus)
_KINDS: dict[ViolationKind, str] = {
    "low voltage": "Nodes with low voltage",
    "high voltage": "Nodes with high voltage",
    "overload": "Overloaded lines and transformers",
    "check": "Failed checks",
}
# The title of each check, and the side of its limit on which it passes.
CHECKS: dict[str, tuple[str, str]] = {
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


def problem_counts(violations: Sequence[Violation]) -> list[tuple[str, list[int]]]:
    """A row for each kind that occurs, with a count for each of STATUSES."""
    counts = Counter((found.kind, found.status) for found in violations)
    rows = [
        (title, [counts[kind, status] for status in STATUSES]) for kind, title in _KINDS.items()
    ]
    return [row for row in rows if any(row[1])]


def worst_problems(violations: Sequence[Violation]) -> list[Violation]:
    """Every failed check, and the worst few of each other kind and status, one to a bus."""
    places: dict[tuple[str, str], set[str | int | None]] = {}
    shown = []
    for found in violations:
        seen = places.setdefault((found.check or found.kind, found.status), set())
        overload = found.kind == "overload"
        place, most = (found.element, _MOST_OVERLOADS) if overload else (found.bus, _MOST_BUSES)
        if len(seen) < most and place not in seen:
            seen.add(place)
            shown.append(found)
    return shown


def title(found: Violation) -> str:
    if found.check:
        return CHECKS[found.check][0]
    return found.kind.capitalize() + ", service" * found.service


def place(feeder: FeederView, found: Violation) -> str:
    bus, *nodes = found.element.split(".")
    if not (found.kind.endswith("voltage") and nodes and all(map(str.isdecimal, nodes))):
        return found.element
    index = feeder.bus_number(bus)
    phases = set(feeder.voltage_phase[feeder.voltage_bus == index].tolist())
    # The nodes of a small service are often numbered from 1, whichever phase feeds it.
    if index is not None and feeder.bus_kv[index] < 1 and len(phases) < 3:
        return f"{bus}, node {' and '.join(nodes)}"
    return f"{bus}, {phase_names([*map(int, nodes)])}"


def when(series: SeriesView | None, worst: Worst) -> str:
    """The moment of the worst value, and how long the limit is broken."""
    lasting = f"{hours(worst.duration_h)} outside" if worst.duration_h else ""
    return ", ".join(filter(None, [moment(series, worst.hour), lasting]))


def with_unit(text: str, unit: str) -> str:
    return f"{text}{'' if unit == '%' else ' '}{unit}".strip()


def reading(value: float | None, unit: str, limit: float) -> str:
    """With as many decimals as its limit calls for."""
    decimals = {"": 3, "m": 0, "pu": 4}.get(unit, 1 if limit > 20 else 2)
    if value is None:
        return number(None)
    return with_unit(number(value, 0 if unit != "pu" and value % 1 == 0 else decimals), unit)


def remedy_worst(remedy: Remedy) -> str:
    return f"{remedy.worst:.0f}%" if remedy.problem == "overload" else f"{remedy.worst:.3f} pu"


def remedy_sentence(remedy: Remedy) -> str:
    loads = f"{counted(len(remedy.loads), 'load')} ({number(remedy.load_kw, 0)} kW)"
    place = f"at {remedy.element}" if remedy.problem == "overload" else f"for {loads}"
    return f"{remedy.problem.capitalize()} {place}, to {remedy_worst(remedy)}. {remedy.cure}"


def check_limit(check: Check) -> str:
    return f"{CHECKS[check.name][1]} {with_unit(exact(round(check.limit, 4)), check.unit)}".strip()


def check_result(check: Check) -> tuple[str, str]:
    """In words, and the style to show them in."""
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

"""Every broken limit and failed check, with its place and what the plan does to it."""

from collections.abc import Iterator, Sequence
from typing import get_args

import numpy as np

from varplan.core.feeder.topology import terminal_bus
from varplan.core.planning.limits import LOADING_SLACK, VOLTAGE_SLACK_PU
from varplan.core.planning.problem import Problem
from varplan.models.circuit import Flags, Floats, Ints
from varplan.models.outcome import Violation, ViolationKind, ViolationStatus, Worst
from varplan.models.result import Check
from varplan.models.solves import TimeSeriesResult


def find_violations(
    problem: Problem, series: TimeSeriesResult, checks: Sequence[Check]
) -> tuple[Violation, ...]:
    """`series` is the plan's. What it causes comes first, and what it cures last."""
    found = [*_checks(problem, checks), *_voltages(problem, series), *_overloads(problem, series)]
    return tuple(sorted(found, key=_order))


def is_service(problem: Problem) -> Flags:
    """By judged voltage: whether a load is connected there."""
    return np.isin(np.arange(len(problem.monitored.node)), problem.service.quantities)


def _order(found: Violation) -> tuple[int, int, float]:
    worst = found.before if found.status == "cured" else found.after
    beyond = 0.0 if found.check else abs((worst.value or 0.0) - found.limit)
    statuses, kinds = get_args(ViolationStatus), get_args(ViolationKind)
    return statuses.index(found.status), kinds.index(found.kind), -beyond


def _status(before: float, after: float, slack: float) -> ViolationStatus:
    """From how far a quantity is beyond its limit, today and with the plan."""
    if after <= 0:
        return "cured"
    if before <= 0:
        return "caused"
    return "worsened" if after > before + slack else "existing"


def _worst(problem: Problem, series: TimeSeriesResult, quantities: Ints, low: bool) -> Worst:
    """Of several phases: the worst value of any, and the longest that any is beyond its limit."""
    values: Floats = (series.lowest if low else series.highest)[quantities]
    at = quantities[values.argmin() if low else values.argmax()]
    value = float(values.min() if low else values.max())
    if problem.horizon.hours is None:
        return Worst(value)
    step = int((series.lowest_step if low else series.highest_step)[at])
    outside_h = series.hours_below if low else series.hours_above
    duration_h = float(outside_h[quantities].max()) if len(outside_h) else None
    return Worst(value, problem.horizon.hour(step), duration_h)


def _voltages(problem: Problem, series: TimeSeriesResult) -> Iterator[Violation]:
    feeder, sides = problem.feeder, (problem.reference, series)
    circuit, monitored, service = feeder.circuit, feeder.monitored, is_service(problem)
    limits = problem.nominal
    for low, bounds in ((True, limits.low), (False, limits.high)):
        before, after = (bounds - s.lowest if low else s.highest - bounds for s in sides)
        for quantity in np.flatnonzero(np.maximum(before, after)[monitored.voltages] > 0):
            nodes = monitored.node[quantity], monitored.other_node[quantity]
            bus, phases = int(circuit.node_bus[nodes[0]]), circuit.node_phase[list(nodes)]
            today, planned = (_worst(problem, s, np.array([quantity]), low) for s in sides)
            yield Violation(
                kind="low voltage" if low else "high voltage",
                status=_status(before[quantity], after[quantity], VOLTAGE_SLACK_PU),
                element=".".join([feeder.bus_name(bus), *(str(p) for p in phases if p)]),
                bus=bus,
                limit=round(float(bounds[quantity]), 3),
                unit="pu",
                before=today,
                after=planned,
                service=bool(service[quantity]),
            )


def _overloads(problem: Problem, series: TimeSeriesResult) -> Iterator[Violation]:
    circuit, monitored = problem.feeder.circuit, problem.feeder.monitored
    sides, high = (problem.reference, series), problem.nominal.high
    before, after = ((side.highest - high)[monitored.loadings] for side in sides)
    for index in np.unique(monitored.row_branch[np.maximum(before, after) > 0]).tolist():
        branch, rows = circuit.branches[index], np.flatnonzero(monitored.row_branch == index)
        today, planned = (_worst(problem, s, rows + monitored.loadings.start, False) for s in sides)
        yield Violation(
            kind="overload",
            status=_status(before[rows].max(), after[rows].max(), LOADING_SLACK),
            element=branch.name,
            bus=terminal_bus(circuit, branch, 2),
            limit=100.0,
            unit="%",
            before=today._replace(value=100 * (today.value or 0)),
            after=planned._replace(value=100 * (planned.value or 0)),
        )


def _checks(problem: Problem, checks: Sequence[Check]) -> Iterator[Violation]:
    for check in checks:
        if status := check_status(check):
            yield Violation(
                kind="check",
                status=status,
                element=check.element,
                bus=_bus_of(problem, check.element),
                limit=check.limit,
                unit=check.unit,
                before=Worst(check.value_today),
                after=Worst(check.value),
                check=check.name,
            )


def check_status(check: Check) -> ViolationStatus | None:
    """None for a check that passes both today and with the plan, or only informs."""
    if check.informs:
        return None
    if not check.passed:
        if not check.fails_today:
            return "caused"
        return "existing" if check.value is None else "worsened"
    if not check.fails_today:
        return None
    if check.value is None:
        return "cured"
    if check.value_today is None:
        return "existing"
    # Today's value is on the failing side of the limit.
    same_side = (check.value - check.limit) * (check.value_today - check.limit) > 0
    return "existing" if same_side else "cured"


def _bus_of(problem: Problem, element: str) -> int | None:
    feeder, circuit = problem.feeder, problem.feeder.circuit
    name = element.lower()
    transformers = {unit.name.lower(): unit.transformer.lower() for unit in circuit.regulators}
    name = transformers.get(name, name)
    for bank in circuit.banks:
        if bank.name.lower() == name:
            return bank.bus
    for branch in circuit.branches:
        if name and branch.name.lower() == name:
            return terminal_bus(circuit, branch, 2)
    return feeder.bus_numbers.get(name, feeder.bus_numbers.get(name.partition(".")[0]))

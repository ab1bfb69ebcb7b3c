"""What a report draws of a verified plan."""

from collections.abc import Iterator
from datetime import timedelta

import numpy as np
from scipy import sparse

from varplan.core.feeder.equipment import InstalledBank, installed_banks
from varplan.core.feeder.held_steps import with_held_steps
from varplan.core.feeder.topology import terminal_bus
from varplan.core.planning.actions.new_bank import BankAction
from varplan.core.planning.problem import Problem
from varplan.core.review.verification import Verified
from varplan.core.review.violations import find_violations, is_service
from varplan.models.circuit import Floats, Sparse
from varplan.models.outcome import (
    BankMark,
    DeviceTrack,
    FeederView,
    FlowView,
    Outcome,
    RegulatorMark,
    SeriesView,
    VoltageRange,
)
from varplan.models.result import Result
from varplan.models.solves import TimeSeriesResult


def outcome_of(problem: Problem, verified: Verified, result: Result) -> Outcome:
    """The result, with what its report and tables need. It solves nothing."""
    return Outcome(
        problem.study,
        result,
        with_held_steps(verified.deck, verified.series, problem.horizon),
        _feeder_view(problem, verified),
        _series_view(problem, verified),
        find_violations(problem, verified.series, result.checks),
    )


def _feeder_view(problem: Problem, verified: Verified) -> FeederView:
    feeder, existing, series = problem.feeder, problem.reference, verified.series
    circuit, topology, monitored = feeder.circuit, feeder.topology, feeder.monitored
    voltages, limits = monitored.voltages, problem.nominal
    regulators = tuple(_regulators(problem))
    return FeederView(
        bus_names=tuple(map(feeder.bus_name, range(len(circuit.bus_names)))),
        bus_kv=circuit.bus_kv * np.sqrt(3),
        bus_xy=circuit.bus_xy,
        distance_km=topology.distance_m / 1e3,
        distances_guessed=topology.lengths_guessed,
        edges=tuple(topology.joins),
        meshed=topology.meshed,
        sources=tuple(sorted({int(circuit.node_bus[node]) for node in circuit.source_nodes})),
        upstream=topology.parent,
        existing_banks=tuple(BankMark(bank.element, bank.bus, bank.kvar) for bank in circuit.banks),
        regulators=regulators,
        equipment={
            **{f"Capacitor.{bank.element}": bank.bus for bank in circuit.banks},
            **{f"RegControl.{mark.name}": mark.bus for mark in regulators},
            **{one.name: terminal_bus(circuit, one, one.terminals) for one in circuit.branches},
            **{unit.name: unit.bus for unit in circuit.inverters},
            **{load.name: load.bus for load in circuit.loads},
        },
        voltage_bus=circuit.node_bus[monitored.node],
        voltage_phase=circuit.node_phase[monitored.node],
        voltage_other_phase=circuit.node_phase[monitored.other_node],
        service=is_service(problem),
        before_pu=existing.at_peak[voltages],
        after_pu=series.at_peak[voltages],
        before=VoltageRange(existing.lowest[voltages], existing.highest[voltages]),
        after=VoltageRange(series.lowest[voltages], series.highest[voltages]),
        limits=VoltageRange(limits.low[voltages], limits.high[voltages]),
        flows=_flows(problem, series),
    )


def _flows(problem: Problem, series: TimeSeriesResult) -> tuple[FlowView, ...]:
    arriving, today, hour = _arriving(problem), problem.reference, problem.horizon.hour
    peak, light = (
        ((hour(before.step), hour(after.step)), arriving @ before.row_kva, arriving @ after.row_kva)
        for before, after in ((today.heaviest, series.heaviest), (today.lightest, series.lightest))
    )
    flows = FlowView("peak", *peak), FlowView("lightest", *light)
    return flows[: 1 if problem.horizon.hours is None else 2]


def _arriving(problem: Problem) -> Sparse:
    """What turns the power into each conductor into the power that reaches each bus."""
    circuit, topology = problem.feeder.circuit, problem.feeder.topology
    row_bus = np.where(circuit.row_node > 0, circuit.node_bus[circuit.row_node], -1).tolist()
    buses, rows = list[int](), list[int]()
    for bus, above in enumerate(topology.parent.tolist()):
        for index in topology.joins.get((min(bus, above), max(bus, above)), ()):
            branch = circuit.branches[index]
            own = range(branch.first_row, branch.rows(branch.terminals).stop)
            rows += [row for row in own if row_bus[row] == bus]
        buses += [bus] * (len(rows) - len(buses))
    shape = len(circuit.bus_names), len(row_bus)
    return sparse.csr_matrix((-np.ones(len(rows)), (buses, rows)), shape)


def _regulators(problem: Problem) -> Iterator[RegulatorMark]:
    circuit = problem.feeder.circuit
    branches = {branch.name.lower(): branch for branch in circuit.branches}
    for unit in circuit.regulators:
        if branch := branches.get(unit.transformer.lower()):
            yield RegulatorMark(_own_name(unit.name), terminal_bus(circuit, branch, unit.winding))


def _own_name(element: str) -> str:
    """Without its class."""
    return element.split(".", 1)[-1]


def _series_view(problem: Problem, verified: Verified) -> SeriesView | None:
    horizon = problem.horizon
    if horizon.hours is None:
        return None
    start = horizon.profile.start if horizon.profile else None
    return SeriesView(
        hours=horizon.hours,
        weights_h=horizon.weights_h,
        chronological=horizon.chronological,
        start=start - timedelta(days=horizon.start_h // 24) if start else None,
        base_loss_kw=problem.reference.loss_kw,
        plan_loss_kw=verified.series.loss_kw,
        base_source_pf=_signed_pf(problem.reference),
        plan_source_pf=_signed_pf(verified.series),
        bank_kvar=verified.steps_on * np.array([bank.kvar / bank.steps for bank in verified.banks]),
        existing_banks=tuple(_existing_banks(problem, verified)),
        taps=tuple(_taps(problem, verified.series)),
        meter=problem.allocation.series if problem.allocation else (),
    )


def _existing_banks(problem: Problem, verified: Verified) -> Iterator[DeviceTrack]:
    def share(bank: InstalledBank, series: TimeSeriesResult) -> Floats:
        per_step = np.array([unit.kvar / unit.steps for unit in bank.units])
        kvar: Floats = series.bank_steps[:, bank.numbers] @ per_step
        return (kvar / (bank.kvar or 1)).round(6)

    changes = {action.takes_out.installed: action for action in verified.plan if action.takes_out}
    for bank in installed_banks(problem.circuit):
        action, after = changes.get(bank), share(bank, verified.series)
        if isinstance(action, BankAction) and action.placed:
            after = verified.built.steps_on(action, verified.series).astype(float)
        yield DeviceTrack(_own_name(bank.name), share(bank, problem.reference), after)


def _taps(problem: Problem, series: TimeSeriesResult) -> Iterator[DeviceTrack]:
    for column, unit in enumerate(problem.feeder.circuit.regulators):
        before, after = (
            np.rint((side.taps[:, column] - 1) / unit.tap_step)
            for side in (problem.reference, series)
        )
        if np.isfinite(before + after).all():
            yield DeviceTrack(_own_name(unit.name), before, after)


def _signed_pf(series: TimeSeriesResult) -> Floats:
    return np.where(series.source_kva.imag < 0, -series.source_pf, series.source_pf)

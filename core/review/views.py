"""What a report draws of a verified plan."""

import numpy as np

from varplan.core.planning.problem import Problem
from varplan.core.review.verification import Verified
from varplan.models.circuit import Floats
from varplan.models.outcome import BankMark, FeederView, SeriesView
from varplan.models.solves import TimeSeriesResult


def feeder_view(problem: Problem, verified: Verified) -> FeederView:
    feeder = problem.feeder
    circuit, topology, monitored = feeder.circuit, feeder.topology, feeder.monitored
    removed = bool(problem.scripts.removed)
    return FeederView(
        bus_names=tuple(map(feeder.bus_name, range(len(circuit.bus_names)))),
        bus_kv=circuit.bus_kv * np.sqrt(3),
        bus_xy=circuit.bus_xy,
        distance_km=topology.distance_m / 1e3,
        distances_guessed=topology.lengths_guessed,
        edges=tuple(topology.joins),
        meshed=topology.meshed,
        sources=tuple(sorted({int(circuit.node_bus[node]) for node in circuit.source_nodes})),
        new_bank_buses=tuple(problem.space.sites[site].bus for site, _ in verified.plan),
        existing_banks=tuple(BankMark(b.element, b.bus, b.kvar, removed) for b in circuit.banks),
        voltage_bus=circuit.node_bus[monitored.node],
        voltage_phase=circuit.node_phase[monitored.node],
        voltage_other_phase=circuit.node_phase[monitored.other_node],
        before_pu=problem.existing.at_peak[monitored.voltages],
        after_pu=verified.series.at_peak[monitored.voltages],
    )


def series_view(problem: Problem, verified: Verified) -> SeriesView | None:
    horizon = problem.horizon
    if horizon.hours is None:
        return None
    return SeriesView(
        hours=horizon.hours,
        weights_h=horizon.weights_h,
        chronological=horizon.chronological,
        start=horizon.profile.start if horizon.profile else None,
        base_loss_kw=problem.existing.loss_kw,
        plan_loss_kw=verified.series.loss_kw,
        base_source_pf=_signed_pf(problem.existing),
        plan_source_pf=_signed_pf(verified.series),
        bank_kvar=verified.steps_on * np.array([bank.kvar / bank.steps for bank in verified.banks]),
    )


def _signed_pf(series: TimeSeriesResult) -> Floats:
    return np.where(series.source_kva.imag < 0, -series.source_pf, series.source_pf)

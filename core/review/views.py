"""What a report draws of a verified plan."""

import numpy as np

from varplan.core.planning.problem import Problem
from varplan.core.review.verification import Verified
from varplan.models.circuit import Floats
from varplan.models.outcome import BankMark, FeederView, SeriesView
from varplan.models.solves import Trace


def feeder_view(problem: Problem, plan: Verified) -> FeederView:
    feeder = problem.feeder
    circuit, topology, gauges = feeder.circuit, feeder.topology, feeder.gauges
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
        new_bank_buses=tuple(problem.offer.sites[site].bus for site, _ in plan.layout),
        existing_banks=tuple(BankMark(b.element, b.bus, b.kvar, removed) for b in circuit.banks),
        voltage_bus=circuit.node_bus[gauges.node],
        voltage_phase=circuit.node_phase[gauges.node],
        voltage_other_phase=circuit.node_phase[gauges.other_node],
        before_pu=problem.today.at_peak[gauges.voltages],
        after_pu=plan.trace.at_peak[gauges.voltages],
    )


def series_view(problem: Problem, plan: Verified) -> SeriesView | None:
    timeline = problem.timeline
    if timeline.hours is None:
        return None
    return SeriesView(
        hours=timeline.hours,
        weights_h=timeline.weights_h,
        chronological=timeline.chronological,
        start=timeline.profile.start if timeline.profile else None,
        base_loss_kw=problem.today.loss_kw,
        plan_loss_kw=plan.trace.loss_kw,
        base_source_pf=_signed_pf(problem.today),
        plan_source_pf=_signed_pf(plan.trace),
        bank_kvar=plan.steps_on * np.array([bank.kvar / bank.steps for bank in plan.banks]),
    )


def _signed_pf(trace: Trace) -> Floats:
    return np.where(trace.source_kva.imag < 0, -trace.source_pf, trace.source_pf)

"""The kvar that the lines carry, against distance: the planner's picture of where banks belong."""

import numpy as np
from markupsafe import Markup

from varplan.core.planning.devices import action_words
from varplan.core.report.charts.axes import Axis
from varplan.core.report.charts.chart import (
    BLUE,
    FULL_PX,
    GREY,
    HALF_PX,
    INK,
    GuideLine,
    Marks,
    chart,
)
from varplan.core.report.charts.clock import moment
from varplan.core.report.charts.voltages import distance_axis, primary_buses
from varplan.core.report.recommendation import has_changes
from varplan.models.circuit import Flags, Floats
from varplan.models.outcome import FeederView, Outcome

_MAIN_LINE_SHARE = 0.1


def flow_charts(outcome: Outcome) -> list[Markup]:
    """At the peak, and at the lightest load. None for a meshed network."""
    feeder, changes = outcome.feeder, has_changes(outcome.result)
    if (x := distance_axis(feeder)) is None or not feeder.flows:
        return []
    banks = [
        (number, bus)
        for number, action in enumerate(outcome.result.actions_now, start=1)
        if action_words()[action.kind].gives_vars
        and (bus := feeder.bus_number(action.bus)) is not None
    ]
    drawn = _main_lines(feeder, [bus for _, bus in banks])
    if not drawn.any():
        return []
    every = np.concatenate([kva[drawn].imag for flow in feeder.flows for kva in flow[2:]])
    y = Axis("kvar away from the source", include=(0, every.min(), every.max()))
    figures = []
    for flow in feeder.flows:
        today, planned = (
            f"{side}, {moment(outcome.series, hour)}".removesuffix(", ")
            for side, hour in zip(("Today", "With the plan"), flow.hours, strict=True)
        )
        marks = [_stairs(feeder, drawn, flow.before_kva.imag, GREY, today)]
        marks += [_stairs(feeder, drawn, flow.after_kva.imag, BLUE, planned)] * changes
        if shown := [(number, bus) for number, bus in banks if drawn[bus]]:
            at = [bus for _, bus in shown]
            km, kvar = feeder.distance_km[at], flow.after_kva.imag[at]
            words = [f"#{number}" for number, _ in shown]
            marks.append(Marks("dots", km, kvar, INK, words=words))
        title = f"kvar flow at {flow.name} load" if outcome.series else "kvar flow"
        size = (FULL_PX if len(feeder.flows) == 1 else HALF_PX, 300)
        figures.append(chart(title, x, y, marks, [GuideLine("y", 0, colour=INK)], size))
    return figures


def _main_lines(feeder: FeederView, banks: list[int]) -> Flags:
    """By bus, whether the line into it is drawn: it is heavily loaded, or it leads to a bank."""
    fed = (feeder.upstream >= 0) & np.isfinite(feeder.distance_km)
    kva = np.abs(feeder.flows[0].before_kva) * fed
    heavy = primary_buses(feeder) & (kva >= _MAIN_LINE_SHARE * kva.max())
    drawn = np.zeros(len(fed), bool)
    for end in [*np.flatnonzero(heavy), *banks, *(bank.bus for bank in feeder.existing_banks)]:
        bus = end
        while fed[bus] and not drawn[bus]:
            drawn[bus], bus = True, feeder.upstream[bus]
    return drawn


def _stairs(feeder: FeederView, drawn: Flags, kvar: Floats, colour: str, label: str) -> Marks:
    """Each line is level at its own flow, and joined to the line that feeds it."""
    buses = np.flatnonzero(drawn)
    above, km, gap = feeder.upstream[buses], feeder.distance_km, np.full(len(buses), np.nan)
    joined = np.where(drawn[above], kvar[above], kvar[buses])
    x = np.column_stack([km[above], km[above], km[buses], gap]).ravel()
    y = np.column_stack([joined, kvar[buses], kvar[buses], gap]).ravel()
    return Marks("line", x, y, colour, label, size_px=2.6 if colour == GREY else 1.4)

"""The figures of a solved circuit, and the economics of a plan."""

import numpy as np

from varplan.core.planning.limits import nominal_limits
from varplan.core.planning.offer import Layout
from varplan.core.planning.prices import capital_recovery, loss_cost
from varplan.core.planning.problem import Problem
from varplan.models.result import Economics, Figures
from varplan.models.solves import Trace


def figures_of(problem: Problem, trace: Trace, layout: Layout = ()) -> Figures:
    feeder, timeline, gauges = problem.feeder, problem.timeline, problem.feeder.gauges
    series = timeline.hours is not None
    loss_kw, annual_kwh = trace.peak_kw, timeline.annual_kwh(trace.loss_kw)
    lowest, highest = trace.lowest[gauges.voltages], trace.highest[gauges.voltages]
    broken = nominal_limits(problem.study, gauges).excess(trace.lowest, trace.highest) > 0
    return Figures(
        loss_kw=loss_kw,
        loss_kwh=float(timeline.weights_h @ trace.loss_kw) if series else None,
        vmin_pu=float(lowest.min()),
        vmax_pu=float(highest.max()),
        annual_cost=annual_cost(problem, annual_kwh, loss_kw, layout),
        annual_loss_kwh=annual_kwh,
        annual_source_kwh=timeline.annual_kwh(trace.source_kva.real) if series else None,
        source_kw=float(trace.source_kva[trace.settled].real.max()),
        source_kva=float(np.abs(trace.source_kva[trace.settled]).max()),
        min_source_pf=float(trace.source_pf[trace.settled].min()),
        vmin_bus=feeder.gauge_bus(int(lowest.argmin())),
        vmax_bus=feeder.gauge_bus(int(highest.argmax())),
        max_loading_pct=100 * float(trace.highest[gauges.loadings].max(initial=0)),
        voltage_violations=int(broken[gauges.voltages].sum()),
        overloads=len(set(gauges.row_branch[broken[gauges.loadings]].tolist())),
        hunting_hours=tuple(timeline.hour(step) or 0.0 for step in trace.hunting),
        rough_hours=tuple(timeline.hour(step) or 0.0 for step in trace.rough),
    )


def annual_cost(problem: Problem, annual_loss_kwh: float, loss_kw: float, layout: Layout) -> float:
    return loss_cost(problem.study, annual_loss_kwh, loss_kw) + problem.offer.annual_cost(layout)


def economics_of(problem: Problem, base: Figures, plan: Figures, layout: Layout) -> Economics:
    installed, bank_cost = problem.offer.installed_cost(layout), problem.offer.annual_cost(layout)
    saving = base.annual_cost - plan.annual_cost
    loss_saving = saving + bank_cost
    before, after = base.annual_source_kwh, plan.annual_source_kwh
    return Economics(
        currency=problem.study.currency,
        installed_cost=installed,
        annual_loss_saving=loss_saving,
        annual_bank_cost=bank_cost,
        annual_saving=saving,
        payback_years=installed / loss_saving if installed > 0 and loss_saving > 0 else None,
        net_present_value=saving / capital_recovery(problem.study),
        released_kva=base.source_kva - plan.source_kva,
        source_kw_change=plan.source_kw - base.source_kw,
        annual_source_kwh_change=None if before is None or after is None else after - before,
        annual_loss_kwh_change=plan.annual_loss_kwh - base.annual_loss_kwh,
        illustrative_prices=problem.offer.illustrative_prices,
    )

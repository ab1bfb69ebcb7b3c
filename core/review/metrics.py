"""The figures of a solved circuit, and the economics of a plan."""

import numpy as np

from varplan.core.planning.costs import capital_recovery, loss_cost
from varplan.core.planning.decision_space import Plan
from varplan.core.planning.limits import nominal_limits
from varplan.core.planning.problem import Problem
from varplan.models.result import Economics, Figures
from varplan.models.solves import TimeSeriesResult


def figures_of(problem: Problem, series: TimeSeriesResult, plan: Plan = ()) -> Figures:
    feeder, horizon, monitored = problem.feeder, problem.horizon, problem.feeder.monitored
    over_time = horizon.hours is not None
    loss_kw, annual_kwh = series.peak_kw, horizon.annual_kwh(series.loss_kw)
    lowest, highest = series.lowest[monitored.voltages], series.highest[monitored.voltages]
    broken = nominal_limits(problem.study, monitored).excess(series.lowest, series.highest) > 0
    return Figures(
        loss_kw=loss_kw,
        loss_kwh=float(horizon.weights_h @ series.loss_kw) if over_time else None,
        vmin_pu=float(lowest.min()),
        vmax_pu=float(highest.max()),
        annual_cost=annual_cost(problem, annual_kwh, loss_kw, plan),
        annual_loss_kwh=annual_kwh,
        annual_source_kwh=horizon.annual_kwh(series.source_kva.real) if over_time else None,
        source_kw=float(series.source_kva[series.settled].real.max()),
        source_kva=float(np.abs(series.source_kva[series.settled]).max()),
        min_source_pf=float(series.source_pf[series.settled].min()),
        vmin_bus=feeder.quantity_bus(int(lowest.argmin())),
        vmax_bus=feeder.quantity_bus(int(highest.argmax())),
        max_loading_pct=100 * float(series.highest[monitored.loadings].max(initial=0)),
        voltage_violations=int(broken[monitored.voltages].sum()),
        overloads=len(set(monitored.row_branch[broken[monitored.loadings]].tolist())),
        hunting_hours=tuple(horizon.hour(step) or 0.0 for step in series.hunting),
        rough_hours=tuple(horizon.hour(step) or 0.0 for step in series.rough),
    )


def annual_cost(problem: Problem, annual_loss_kwh: float, loss_kw: float, plan: Plan) -> float:
    return loss_cost(problem.study, annual_loss_kwh, loss_kw) + problem.space.annual_cost(plan)


def economics_of(problem: Problem, base: Figures, other_plan: Figures, plan: Plan) -> Economics:
    installed, bank_cost = problem.space.installed_cost(plan), problem.space.annual_cost(plan)
    saving = base.annual_cost - other_plan.annual_cost
    loss_saving = saving + bank_cost
    before, after = base.annual_source_kwh, other_plan.annual_source_kwh
    return Economics(
        currency=problem.study.currency,
        installed_cost=installed,
        annual_loss_saving=loss_saving,
        annual_bank_cost=bank_cost,
        annual_saving=saving,
        payback_years=installed / loss_saving if installed > 0 and loss_saving > 0 else None,
        net_present_value=saving / capital_recovery(problem.study),
        released_kva=base.source_kva - other_plan.source_kva,
        source_kw_change=other_plan.source_kw - base.source_kw,
        annual_source_kwh_change=None if before is None or after is None else after - before,
        annual_loss_kwh_change=other_plan.annual_loss_kwh - base.annual_loss_kwh,
        illustrative_prices=problem.space.illustrative_prices,
    )

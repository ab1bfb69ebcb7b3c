"""The figures of a solved circuit, and the economics of a plan."""

import numpy as np

from varplan.core.planning.actions.action import annual_cost, installed_cost
from varplan.core.planning.billing import Totals
from varplan.core.planning.costs import capital_recovery, illustrative
from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.network import Network
from varplan.core.review.verification import Verified
from varplan.models.circuit import Ints
from varplan.models.result import Economics, Figures
from varplan.models.solves import TimeSeriesResult


def figures_of(
    evaluator: Evaluator, verified: Verified | None = None, *, priced: bool = True
) -> Figures:
    """Of a plan, or else of today. The yearly ones take in the seasons that the horizon lacks,
    and if `priced` the plan's own cost.
    """
    problem = evaluator.problem
    series, plan = (verified.series, verified.plan) if verified else (problem.reference, ())
    year = (verified.judgement if verified else evaluator.today).totals
    cost = problem.money.value(year._replace(peak_source_kva=0), annual_cost(plan) * priced)
    return circuit_figures(problem, series, np.arange(problem.step_count), year, cost)


def circuit_figures(
    network: Network, series: TimeSeriesResult, steps: Ints, year: Totals, annual_cost: float
) -> Figures:
    """`series` is a run of these steps of the horizon."""
    feeder, horizon, monitored = network.feeder, network.horizon, network.monitored
    over_time, service = horizon.hours is not None, network.service
    weights_h, source_kva = horizon.weights_h[steps], series.source_kva[series.settled]
    lowest, highest = series.lowest[monitored.voltages], series.highest[monitored.voltages]
    broken = network.nominal.excess(series.lowest, series.highest) > 0
    served, unbalances = len(service.quantities) > 0, series.highest[monitored.unbalances]
    return Figures(
        loss_kw=series.peak_kw,
        loss_kwh=float(weights_h @ series.loss_kw) if over_time else None,
        vmin_pu=float(lowest.min()),
        vmax_pu=float(highest.max()),
        annual_cost=annual_cost,
        annual_loss_kwh=year.annual_loss_kwh,
        annual_source_kwh=year.annual_source_kwh if over_time else None,
        source_kw=float(source_kva.real.max()),
        source_kva=float(np.abs(source_kva).max()),
        min_source_pf=float(series.source_pf[series.settled].min()),
        vmin_bus=feeder.quantity_bus(int(lowest.argmin())),
        vmax_bus=feeder.quantity_bus(int(highest.argmax())),
        max_loading_pct=100 * float(series.highest[monitored.loadings].max(initial=0)),
        voltage_violations=int(broken[monitored.voltages].sum()),
        overloads=len(set(monitored.row_branch[broken[monitored.loadings]].tolist())),
        hunting_hours=tuple(horizon.hour(steps[step]) or 0.0 for step in series.hunting),
        rough_hours=tuple(horizon.hour(steps[step]) or 0.0 for step in series.rough),
        service_violations=int(service.outside(series.lowest, series.highest).sum()),
        violation_kw=service.violation_kw(series),
        service_vmin_pu=float(lowest[service.quantities].min()) if served else None,
        service_vmax_pu=float(highest[service.quantities].max()) if served else None,
        source_kwh=float(weights_h @ series.source_kva.real),
        max_unbalance_pct=100 * float(unbalances.max()) if len(unbalances) else None,
    )


def economics_of(evaluator: Evaluator, verified: Verified) -> Economics:
    problem, plan, today = evaluator.problem, verified.plan, evaluator.today
    base, after = figures_of(evaluator), figures_of(evaluator, verified)
    study, installed, yearly = problem.study, installed_cost(plan), annual_cost(plan)
    released_kva = today.totals.peak_source_kva - verified.judgement.totals.peak_source_kva
    capacity = study.kva_value * released_kva
    visits = 2 * study.seasonal_visit_cost * sum(b.mode == "seasonal" for b in verified.banks)
    upkeep = study.maintenance_rate * sum(a.installed_cost for a in plan if a.is_new) + visits
    saving = base.annual_cost - after.annual_cost + capacity
    income = saving + yearly - upkeep
    change = Totals(*np.subtract(verified.judgement.totals, today.totals).tolist())
    money = problem.money.weights
    reactive = -change.billed_kvarh * money.billed_kvarh
    reactive -= change.surcharged_kw * money.surcharged_kw
    revenue = -change.sold_kwh * money.sold_kwh
    curtailment = change.curtailed_kwh * money.curtailed_kwh
    source_change = drawn = None
    if base.annual_source_kwh is not None and after.annual_source_kwh is not None:
        source_change = after.annual_source_kwh - base.annual_source_kwh
        drawn = change.sold_kwh - change.curtailed_kwh
    cured_kw = today.violation_kw(problem) - verified.judgement.violation_kw(problem)
    cured_kw += today.emergency_kw - verified.judgement.emergency_kw
    names = [name for action in plan for name in action.price_names]
    if cured_kw and study.limits == "repair":
        names.append("violation_price")
    examples = [*problem.space.illustrative_prices, *illustrative(study, names)]
    return Economics(
        currency=study.currency,
        installed_cost=installed,
        annual_loss_saving=saving + yearly - capacity - reactive - revenue + curtailment,
        annual_bank_cost=yearly,
        annual_saving=saving,
        payback_years=installed / income if installed > 0 and income > 0 else None,
        net_present_value=saving / capital_recovery(study),
        released_kva=released_kva,
        source_kw_change=after.source_kw - base.source_kw,
        annual_source_kwh_change=source_change,
        annual_loss_kwh_change=after.annual_loss_kwh - base.annual_loss_kwh,
        illustrative_prices=tuple(dict.fromkeys(examples)),
        annual_maintenance=upkeep,
        annual_capacity_value=capacity,
        annual_customer_kwh_change=drawn,
        customer_kwh_is_net=not problem.feeder.case.translated
        and len(problem.circuit.generation) > len(problem.channels.generation),
        annual_customer_energy_cost=None if drawn is None else problem.energy_price * drawn,
        annual_repair_value=study.violation_price * cured_kw * (study.limits == "repair"),
        annual_reactive_saving=reactive + 0.0,
        annual_revenue_change=revenue + 0.0,
        annual_curtailment_cost=curtailment + 0.0,
        break_even_energy_price_pct=_break_even_pct(saving, -change.energy_cost),
        break_even_installed_cost=installed * (1 + saving / (yearly - visits))
        if saving > 0 < yearly - visits
        else None,
    )


def _break_even_pct(saving: float, on_energy: float) -> float | None:
    """None if the plan does not pay, or would with free energy too."""
    if saving <= 0 or 0 <= on_energy < saving:
        return None
    return -100 * saving / on_energy


def cvr_factor(evaluator: Evaluator) -> float | None:
    """The percent by which loads' energy moves for each percent of their voltage.

    It comes from each period's second solve, in which the source is a little higher.
    """
    problem = evaluator.problem
    circuit, feeder = problem.circuit, evaluator.linear_feeder
    loaded = {node for load in circuit.loads for node in load.nodes} - set(circuit.source_nodes)
    nodes = [node for node in sorted(loaded) if problem.feeder.topology.live[node]]
    generating = {node for unit in circuit.generation for node in unit.nodes}
    # A node's power is its load's only if nothing generates there.
    nodes = [node for node in nodes if node not in generating] or nodes
    moved = raised = 0.0
    for point, weight in zip(feeder.points, feeder.interpolation @ feeder.hours[0], strict=True):
        before, after = (
            -np.bincount(
                circuit.row_node, (v[circuit.row_node] * (point.admittance @ v).conj()).real, len(v)
            )[nodes]
            for v in (point.volts, point.raised_volts)
        )
        volts, higher = np.abs(point.volts[nodes]), np.abs(point.raised_volts[nodes])
        rise = (higher - volts) / np.maximum(volts, 1.0)  # protection may have cut a node off
        sign = np.sign(rise.sum())
        moved += weight * sign * float((after - before).sum())
        raised += weight * sign * float(before @ rise)
    return round(moved / raised, 3) + 0.0 if raised > 0 else None

"""What follows year 0 of a schedule: its orders, its files, and how long the limits hold."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from varplan.core.planning.actions.action import Action, Plan, annual_cost, installed_cost, minus
from varplan.core.planning.actions.new_bank import BankAction
from varplan.core.planning.baseline import Run
from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.judgement import combine
from varplan.core.review.emergencies import needed_for
from varplan.core.review.work_orders import planned_action
from varplan.core.runs.years import Specs, Year, Years
from varplan.models.actions import PlannedAction
from varplan.models.bank import Bank
from varplan.models.money import in_money
from varplan.models.scenarios import YearReport


class Staging(NamedTuple):
    actions: tuple[PlannedAction, ...]
    files: dict[str, bytes]
    years: tuple[YearReport, ...]
    holds_until_year: int
    because: str


def staging_of(judges: Sequence[Year], schedule: Sequence[Specs], years: Years) -> Staging:
    actions, files, reports = list[PlannedAction](), dict[str, bytes](), list[YearReport]()
    known, until, because = set[str](), len(judges) - 1, ""
    for year, (judge, built) in enumerate(zip(judges, schedule, strict=True)):
        plan, runs = judge.plan(built), judge.runs(built)
        new = minus(plan, *judge.plan(schedule[year - 1])) if year else plan
        if year and new:
            orders, files[f"banks-year-{year}.dss"] = _stage(judge.evaluator, plan, new, year)
            actions += orders
            files |= {name: text.encode() for a in new for name, text in a.files().items()}
        broken = _broken(runs) if runs else {"": "the power flow no longer solves"}
        known = known & broken.keys() if year else {*broken}
        if not because and (texts := [text for key, text in broken.items() if key not in known]):
            until, because = year - 1, f"In year {year}, {texts[0]}."
        if runs:
            reports.append(_report(judge, built, runs, year, years.load_scale(year), new))
    because = because or f"No further limit gives way by year {until}, the last that was studied."
    return Staging(tuple(actions), files, tuple(reports), until, because)


def _stage(
    evaluator: Evaluator, plan: Plan, new: Plan, year: int
) -> tuple[list[PlannedAction], bytes]:
    """Its elements have the year in their names, so that no stage takes another's."""
    problem, built = evaluator.problem, evaluator.designer.build(plan)
    banks: dict[Action, Bank] = {
        action: action.bank(
            f"{problem.scripts.prefix}y{year}_{n}", action.type.switching.controller
        )
        for n, action in enumerate(new, 1)
        if isinstance(action, BankAction)
    }
    lines = [line for a in new for line in ("", *a.dss_lines(problem.scripts, banks.get(a)))]
    orders = [
        planned_action(problem, a, banks.get(a)).model_copy(
            update={
                "year": year,
                "needed_for": needed_for(evaluator, built, a),
                "reason": _reason(evaluator, plan, a),
            }
        )
        for a in new
    ]
    return orders, problem.scripts.stage(year, lines, [*banks.values()])


def _reason(evaluator: Evaluator, plan: Plan, action: Action) -> str:
    """Why it is not put off, from that year's plan solved with it and without."""
    problem, rest = evaluator.problem, minus(plan, action)
    own, without = evaluator.evaluate(plan), evaluator.evaluate(rest)
    if own.score == math.inf:
        return ""
    if without.score == math.inf:
        return f"Without it, the plan fails: {without.failure}."
    runs, others = evaluator.runs([plan, rest])
    assert isinstance(runs, list) and isinstance(others, list)
    known, gain = _broken(runs), without.objective - own.objective
    if texts := [text for key, text in _broken(others).items() if key not in known]:
        return f"Without it, {texts[0]}."
    if without.violation > own.violation:
        worse = [b for a, b in zip(runs, others, strict=True) if b.violation() > a.violation()]
        if not worse:
            return "Without it, a bank operates too often or never closes."
        how = "further " * (not own.feasible)
        return f"Without it, the feeder is {how}outside its limits in {worse[0].scenario.name}."
    if gain > 0 and problem.objective.is_money:
        return f"It saves {in_money(gain, problem.study.currency)} in that year, after its cost."
    if gain > 0:
        return f"It lowers the {problem.study.objective} in that year."
    if problem.service.load_kw @ (combine(problem, others).risk - combine(problem, runs).risk) > 0:
        return "Without it, voltages that the plan cures have less room in the margin."
    return "It was chosen together with the rest of that year's work."


def _broken(runs: Sequence[Run]) -> dict[str, str]:
    """Each limit that is broken, by a name that is the same in every year. The worst come first."""
    found = []
    for run in runs:
        if not (run.scenario.share or run.scenario.emergency):
            continue
        network, lowest, highest = run.baseline.network, run.series.lowest, run.series.highest
        monitored, feeder = network.monitored, network.feeder
        where = f" in the scenario '{run.scenario.emergency}'" * bool(run.scenario.emergency)
        excess = network.nominal.excess(lowest, highest)
        for n in (excess > 0).nonzero()[0].tolist():
            if n < monitored.voltages.stop:
                is_low = lowest[n] < network.nominal.low[n]
                moves = f"falls to {lowest[n]:.3f}" if is_low else f"rises to {highest[n]:.3f}"
                key = f"{network.circuit.node_names[monitored.node[n]]} {is_low}"
                text = f"the voltage at bus {feeder.quantity_bus(n)} {moves} pu"
            else:
                key = feeder.quantity_branch(n)
                text = f"{key} carries {highest[n]:.0%} of its rating"
            found.append((excess[n], key + where, text + where))
    ranked: dict[str, str] = {}
    for _, key, text in sorted(found, reverse=True):
        ranked.setdefault(key, text)
    return ranked


def _report(
    judge: Year, built: Specs, runs: Sequence[Run], year: int, scale: float, new: Plan
) -> YearReport:
    evaluator, problem = judge.evaluator, judge.evaluator.problem
    service, loadings = problem.service, problem.monitored.loadings

    def figures(ends: Sequence[Run]) -> Iterator[float]:
        lowest, highest = zip(*(run.extremes() for run in ends if run.scenario.share), strict=True)
        least, most = np.min(lowest, axis=0), np.max(highest, axis=0)
        yield float(least[service.quantities].min(initial=2))
        yield float(service.load_kw @ service.outside(least, most))
        yield len({*problem.monitored.row_branch[(most > problem.nominal.high)[loadings]].tolist()})

    today = [Run(run.baseline, run.baseline.series) for run in runs]
    names = "service_vmin_pu", "violation_kw", "overloads"
    pairs = dict(zip(names, zip(figures(today), figures(runs), strict=True), strict=True))
    cost = problem.money.value(combine(problem, runs).totals, annual_cost(judge.plan(built)))
    return YearReport.model_validate(
        pairs
        | {
            "year": year,
            "load_pct": 100 * scale,
            "installed_cost": installed_cost(new),
            "annual_saving": problem.money.value(combine(problem, today).totals) - cost,
            "estimated": bool(problem.horizon.part_of) or not evaluator.solves_horizon,
        }
    )

"""Give each action the year in which to do it.

Two searches are made: for what the last year needs on top of today's best plan, and for the last
year's own best plans. Each set is built up year by year, and the best present value wins.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np

from varplan.core.planning.actions.action import (
    Action,
    Plan,
    annual_cost,
    installed_cost,
    minus,
    plus,
)
from varplan.core.planning.actions.new_bank import BankAction
from varplan.core.planning.decision_space import Spec
from varplan.core.planning.evaluator import Evaluation, Evaluator
from varplan.core.planning.judgement import combine
from varplan.core.planning.problem import Problem
from varplan.core.planning.solver import Run
from varplan.core.progress import Progress
from varplan.core.review.emergencies import needed_for
from varplan.core.review.verification import Verified
from varplan.core.review.work_orders import planned_action
from varplan.core.runs.no_plan import UnmetLimitsError
from varplan.core.runs.search_and_verify import Decision, first_evaluator, passes, verify_plan
from varplan.core.runs.years import Years
from varplan.models.actions import ActionSpec, PlannedAction
from varplan.models.bank import Bank, BankSpec
from varplan.models.errors import InputError
from varplan.models.scenarios import YearReport
from varplan.models.solves import SolveFailure
from varplan.models.study import Study

_MOST_ENUMERATED = 4
"""Of the actions left: with more, they are tried one at a time and all together."""
_MOST_RIVALS = 3
Specs = frozenset[Spec]


class Staging(NamedTuple):
    """What follows year 0."""

    actions: tuple[PlannedAction, ...]
    files: dict[str, bytes]
    years: tuple[YearReport, ...]
    holds_until_year: int
    because: str


def _specs(verified: Verified, actions: Iterable[Action]) -> list[Spec]:
    return [action.spec(verified.built.banks.get(action), exact=True) for action in actions]


def _deciding(study: Study, specs: Sequence[Spec]) -> Study:
    """With these decided, in place of its own."""
    banks = [spec for spec in specs if isinstance(spec, BankSpec)]
    actions = [spec for spec in specs if isinstance(spec, ActionSpec)]
    own = {"pin": banks} if study.banks is None else {"pin": (), "banks": banks}
    existing = "keep" if study.existing == "remove" else study.existing
    return study.model_copy(update=own | {"actions": actions, "budget": None, "existing": existing})


class _Year:
    """It judges sets of the actions, besides those that the user decided."""

    def __init__(self, problem: Problem, evaluator: Evaluator, specs: Sequence[Spec]) -> None:
        engines, self._verified = evaluator.engines, dict[Plan, bool]()
        known = [spec for spec in specs if _can_state(problem, spec)]
        problem = problem.restated(problem.study, [[spec] for spec in known])
        self.evaluator, self._pinned = first_evaluator(problem, engines), problem.space.pinned
        own = (minus(plan, *self._pinned) for plan in problem.space.given)
        self.actions = {spec: plan[0] for spec, plan in zip(known, own, strict=True) if plan}
        self._evaluations: dict[Plan, Evaluation] = {}

    def plan(self, specs: Specs) -> Plan:
        return plus(self._pinned, *(self.actions[spec] for spec in specs))

    def evaluation(self, specs: Specs) -> Evaluation:
        if not specs <= self.actions.keys():
            return Evaluation(math.inf, math.inf)
        if (plan := self.plan(specs)) not in self._evaluations:
            self._evaluations[plan] = self.evaluator.evaluate(plan)
        return self._evaluations[plan]

    def activate(self) -> None:
        self.evaluator.engines.set_solver(self.evaluator.problem.solver_request())

    def best(self, built: Specs, offered: Sequence[Spec]) -> Specs:
        """What to have built by this year. It has passed the checks, unless it is `built`."""
        self.activate()
        left = [spec for spec in offered if spec not in built and spec in self.actions]
        sizes = range(1, len(left) + 1) if len(left) <= _MOST_ENUMERATED else (1, len(left))
        more = chain.from_iterable(combinations(left, size) for size in sizes)
        ranked = sorted((built, *map(built.union, more)), key=lambda s: self.evaluation(s)[:2])
        chosen = next(specs for specs in ranked if specs == built or self._passes(specs))
        return chosen if chosen == built or len(sizes) != 2 else self.best(chosen, offered)

    def _passes(self, specs: Specs) -> bool:
        if (plan := self.plan(specs)) not in self._verified:
            is_sound = self.evaluation(specs).feasible
            self._verified[plan] = is_sound and passes(
                verify_plan(self.evaluator, plan, Progress(), "")
            )
        return self._verified[plan]

    def runs(self, specs: Specs) -> list[Run]:
        """Of each scenario. Empty if it does not solve."""
        self.activate()
        found = next(self.evaluator.runs([self.plan(specs)]))
        return [] if isinstance(found, SolveFailure) else found


def _can_state(problem: Problem, spec: Spec) -> bool:
    """Its bus, or what its control measures, may come only with a later change."""
    element = spec.controller.element.lower().partition(".")[2] if spec.controller else ""
    if element and element not in problem.circuit.element_names:
        return False
    if problem.study.scenario:
        try:
            problem.restated(problem.study, [[spec]])
        except InputError:
            return False
    return True


def staged(
    problem: Problem, now: Decision, search: Callable[[Problem], Decision], progress: Progress
) -> tuple[Decision, Staging]:
    """`now` is the best for today alone. What comes back is what to build now, and the rest."""
    study, evaluator, last = problem.study, now.evaluator, problem.study.last_year
    pinned, free = problem.space.pinned, minus(now.verified.plan, *problem.space.pinned)
    decided, first = _specs(now.verified, pinned), _specs(now.verified, free)
    years = Years(problem, _deciding(study, decided), evaluator.engines)

    def additions(built: Sequence[Spec]) -> list[list[Spec]]:
        """The best for the last year, and its rivals, which may be built up more cheaply."""
        final = years.problem(last)
        final = final.restated(_deciding(study, [*decided, *built]))
        with suppress(UnmetLimitsError, InputError):
            tried = filter(passes, search(final).tried.values())
            ranked = sorted(tried, key=lambda found: found.judgement.score(final, found.plan))
            return [_specs(v, minus(v.plan, *final.space.pinned)) for v in ranked[:_MOST_RIVALS]]
        return [[]]

    chains = [(frozenset(first), [*first, *additions(first)[0]] if study.banks is None else first)]
    if study.banks is None and first and evaluator.problem.space.pinned == pinned:
        chains += [(frozenset(), offered) for offered in additions(())]
    progress.stage("Timing the actions", last + 1)
    specs = list(dict.fromkeys(spec for _, offered in chains for spec in offered))
    judges, schedules = [], [[built] for built, _ in chains]
    for year in range(last + 1):
        judges.append(judge := _Year(years.problem(year), evaluator, specs))
        for number, (schedule, (_, offered)) in enumerate(zip(schedules, chains, strict=True)):
            schedule.append(judge.best(schedule[-1], offered) if year or number else schedule[-1])
        progress.update(year + 1)

    def present_cost(schedule: Sequence[Specs]) -> tuple[int, float]:
        found = []
        for judge, built in zip(judges, schedule[1:], strict=True):
            judge.activate()
            found.append(judge.evaluation(built))
        costs = (one.score / (1 + study.discount_rate) ** year for year, one in enumerate(found))
        return sum(not one.feasible for one in found), sum(costs)

    schedule = min(schedules, key=present_cost)[1:]
    staging = _staging(judges, schedule, years)
    if schedule[0] != frozenset(first):
        judges[0].activate()
        found = verify_plan(judges[0].evaluator, judges[0].plan(schedule[0]), progress, "Verifying")
        assert isinstance(found, Verified)
        return Decision(found, judges[0].evaluator, record=now.record), staging
    evaluator.engines.set_solver(evaluator.problem.solver_request())
    return now, staging


def _staging(judges: Sequence[_Year], schedule: Sequence[Specs], years: Years) -> Staging:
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
            update={"year": year, "needed_for": needed_for(evaluator, built, a)}
        )
        for a in new
    ]
    return orders, problem.scripts.stage(year, lines, [*banks.values()])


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
    judge: _Year, built: Specs, runs: Sequence[Run], year: int, scale: float, new: Plan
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

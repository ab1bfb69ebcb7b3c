"""The plans beside the chosen one: itself less an action, and the best of each size and cost."""

import math
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from varplan.core.planning.actions.action import Action, Plan, annual_cost, installed_cost, minus
from varplan.core.planning.actions.new_bank import new_banks
from varplan.core.planning.actions.specs import stated
from varplan.core.planning.evaluator import Evaluation
from varplan.core.progress import Progress
from varplan.core.review.verdict import TOO_LITTLE, UNCONFIRMED
from varplan.core.review.verification import Failure, Verified
from varplan.core.runs.search_and_verify import Decision, verify_plan
from varplan.models.result import Alternative, CurvePoint

_TRIES_PER_COUNT = 3
_WORTH_TELLING = 0.25
_MOST_LEVELS = 16


class SideFigures(NamedTuple):
    peak_loss_kw: float
    annual_loss_kwh: float
    annual_saving: float
    violation_kw: float
    service_violations: int
    violation: str
    """What rules the plan out, if anything."""
    estimated: bool


class SidePlans:
    """Where that is cheap they are verified as the chosen plan is. Else their evaluations serve."""

    def __init__(self, decision: Decision, progress: Progress) -> None:
        self._decision, self._progress = decision, progress
        self._evaluator = evaluator = decision.evaluator
        problem = self._problem = evaluator.problem
        self._verifying = problem.study.thorough and not evaluator.solves_horizon
        self.in_full = self._verifying or evaluator.solves_horizon
        """Whether they are solved at every step."""
        self._tried = {**decision.tried, decision.verified.plan: decision.verified}
        self._evaluations = decision.state.evaluations if decision.state else {}
        self._today = problem.money.value(evaluator.today.totals)
        self._start = evaluator.today.score(problem, ())

    def _solved(self, plan: Plan) -> SideFigures | None:
        if plan not in self._tried:
            stage = "Solving the plans beside it"
            self._tried[plan] = verify_plan(self._evaluator, plan, self._progress, stage)
        if isinstance(found := self._tried[plan], Failure):
            return None
        problem, judgement = self._problem, found.judgement
        saving = self._today - problem.money.value(judgement.totals, annual_cost(plan))
        return SideFigures(
            *(found.series.peak_kw, judgement.totals.annual_loss_kwh, saving),
            *(judgement.violation_kw(problem), int(judgement.outside.sum())),
            violation="".join(found.violations[:1]),
            estimated=False,
        )

    def _evaluation(self, plan: Plan) -> Evaluation:
        if plan not in self._evaluations:
            self._evaluations[plan] = self._evaluator.evaluate(plan)
        state, found = self._decision.state, self._evaluations[plan]
        return state.completed(plan) if state and found.feasible else found

    def _evaluated(self, plan: Plan) -> SideFigures | None:
        if (found := self._evaluation(plan)).objective == math.inf:
            return None
        return SideFigures(
            *(found.loss_kw, found.annual_loss_kwh, self._today - found.annual_cost),
            *(found.violation_kw, found.service_violations),
            violation="" if found.feasible else found.failure or "it breaks a limit",
            estimated=not self._evaluator.solves_horizon,
        )

    def _figures(self, plan: Plan) -> SideFigures | None:
        in_full = self._verifying or plan in self._tried or not plan
        return self._solved(plan) if in_full else self._evaluated(plan)

    def contributions(self) -> dict[Action, tuple[float, float]]:
        """The peak loss that the plan would gain, and the saving it would lose, without each."""
        plan, found = self._decision.verified.plan, {}
        figures = self._figures if self.in_full or len(plan) == 1 else self._evaluated
        for action in plan:
            whole, rest = figures(plan), figures(minus(plan, action))
            # An action that the others need, to stay within the limits, has no saving of its own.
            if whole and rest and not (rest.violation and self._problem.study.limits == "repair"):
                found[action] = (
                    rest.peak_loss_kw - whole.peak_loss_kw,
                    whole.annual_saving - rest.annual_saving,
                )
        return found

    def _ranked(self) -> list[Plan]:
        """The plans that may be feasible, by the least that each may score."""
        feasible = (plan for plan, found in self._evaluations.items() if found.feasible)
        return sorted(feasible, key=lambda plan: self._evaluations[plan].score)

    def _is_sound(self, plan: Plan) -> bool:
        state = self._decision.state
        return not state or plan in self._tried or state.passes_checks(plan)

    def _best_with(self, count: int) -> tuple[Plan, SideFigures] | None:
        """Of those with so many new banks."""
        chosen, state = self._decision.verified.plan, self._decision.state
        plans = [plan for plan in self._ranked() if len(new_banks(plan)) == count]
        rivals = state.from_best(plans) if state else plans
        best = [chosen] if count == len(new_banks(chosen)) else rivals
        for plan in islice(best, _TRIES_PER_COUNT):
            if self._is_sound(plan) and (found := self._figures(plan)) and not found.violation:
                return plan, found
        return None

    def curve(self) -> Iterator[CurvePoint]:
        plans = [self._decision.verified.plan, *self._ranked()] if self._decision.state else []
        for count in sorted({len(new_banks(plan)) for plan in plans}):
            if best := self._best_with(count):
                shown = self._alternative(*best)
                fields = {
                    name: getattr(shown, name)
                    for name in CurvePoint.model_fields
                    if name != "bank_count"
                }
                yield CurvePoint(bank_count=count, **fields)

    def _alternative(self, plan: Plan, found: SideFigures) -> Alternative:
        tried, bus_name = self._tried.get(plan), self._problem.feeder.bus_name
        banks = (
            tried.built if isinstance(tried, Verified) else self._evaluator.designer.build(plan)
        ).banks
        specs = stated(plan, banks)
        return Alternative(
            banks=specs.banks,
            actions=specs.actions,
            installed_cost=installed_cost(plan),
            annual_saving=found.annual_saving,
            loss_kw=found.peak_loss_kw,
            annual_loss_kwh=found.annual_loss_kwh,
            violation_kw=found.violation_kw,
            service_violations=found.service_violations,
            estimated=found.estimated,
            rejected_because=found.violation,
            summaries=tuple(a.summary(banks.get(a), bus_name(a.bus)) for a in plan),
        )

    def settings_only(self) -> Alternative | None:
        best = self._best_with(0) if self._problem.space.free_devices else None
        return self._alternative(*best) if best else None

    def best_rejected(self) -> Alternative | None:
        """If nothing is changed: the best plan that gains within the limits, or else of any."""
        if self._decision.verified.plan:
            return None
        today_kwh = self._evaluator.today.totals.annual_loss_kwh
        solved = [
            plan
            for plan, found in self._evaluations.items()
            if plan and found.score < math.inf
            # A job that changes nothing, such as closing a closed bank, is no rival.
            if not math.isclose(found.annual_loss_kwh, today_kwh, rel_tol=1e-6)
        ]
        merit = {plan: self._evaluations[plan].score - self._handicap(plan) for plan in solved}
        gaining = [p for p in solved if merit[p] < self._start and self._evaluation(p).feasible]
        for plan in sorted(gaining or solved, key=merit.__getitem__)[:_TRIES_PER_COUNT]:
            if found := self._figures(plan):
                why = found.violation or self._passed_over(plan, found)
                return self._alternative(plan, found._replace(violation=why))
        return None

    def _handicap(self, plan: Plan) -> float:
        """The part of its score that only asks a clear gain of an involved change."""
        problem = self._problem
        return problem.tie_break(plan) - sum(problem.tie_breaks(a.annual_cost) for a in plan)

    def _passed_over(self, plan: Plan, found: SideFigures) -> str:
        """Why a plan within the limits lost to doing nothing. Empty if it just does not pay."""
        problem, tried = self._problem, self._tried.get(plan)
        start, score = self._start, self._evaluations[plan].score
        if isinstance(tried, Verified):
            score = tried.judgement.score(problem, plan)
        if score - self._handicap(plan) < start:
            return UNCONFIRMED if score < start else TOO_LITTLE
        more_kw = found.violation_kw - self._evaluator.today.violation_kw(problem)
        if problem.violation_price and more_kw > 0:
            return f"it leaves {more_kw:,.0f} kW more load outside the voltage limits"
        return ""

    def search_lower_budgets(self) -> None:
        """Evaluate the best plan for ever less money, which the main search passes by."""
        guide, space = self._decision.guide, self._problem.space
        budget, least = installed_cost(self._decision.verified.plan), installed_cost(space.pinned)
        cheapest = least + float(space.installed_costs[space.allowed].min(initial=budget))
        if space.free_devices:
            cheapest = min(
                cheapest, *(a.installed_cost for changes in space.changes for a in changes), budget
            )
        # The steps are no finer than it takes to reach the cheapest plan within so many.
        for left in range(_MOST_LEVELS, 0, -1):
            if not guide or budget <= max(cheapest, least):
                break
            budget = max(min(budget - 1, budget * (cheapest / budget) ** (1 / left)), cheapest)
            plans = guide.plans_within(budget * (1 + 1e-9))
            for plan in plans:
                self._evaluation(plan)
            budget = max(map(installed_cost, plans), default=least)

    def spending_levels(self) -> Iterator[Alternative]:
        """As far as their evaluations show. Whoever builds one verifies it first."""
        chosen, least = self._decision.verified.plan, math.inf
        cheaper = [p for p in self._ranked() if installed_cost(p) < installed_cost(chosen)]
        for plan in [*sorted(cheaper, key=installed_cost), chosen] if self._decision.state else ():
            # What is known may rule it out already, and that spares completing it.
            if plan != chosen and self._evaluations[plan].score >= least:
                continue
            if (score := -math.inf if plan == chosen else self._evaluation(plan).score) >= least:
                continue
            found = self._solved(plan) if plan in self._tried else self._evaluated(plan)
            if found and not found.violation:
                least = score
                yield self._alternative(plan, found)

    def held_back(self) -> Iterable[str]:
        """Tell of a much better plan that a limit or a check ruled out."""
        verified, problem = self._decision.verified, self._problem
        own, start = verified.judgement.score(problem, verified.plan), self._start
        enough = own - max(_WORTH_TELLING * (start - own), 1e-5 * problem.scale)
        better = [
            p
            for p, found in self._evaluations.items()
            if not found.feasible and found.score < enough
            # No limit is to blame where a plan's controls hunt.
            if not found.failure or found.failed_check or isinstance(self._tried.get(p), Verified)
        ]
        if not better or not self._decision.state:
            return
        rival = min(better, key=lambda plan: self._evaluations[plan].score)
        why = self._evaluations[rival].failure or "it breaks a limit"
        by_a_check = bool(self._evaluations[rival].failed_check)
        if self._verifying or self._problem.effort.verified > 1:
            self._solved(rival)
        if isinstance(found := self._tried.get(rival), Failure):
            return
        if found:
            if not found.violations or found.judgement.score(problem, rival) >= enough:
                return
            why, by_a_check = found.violations[0], not found.breaches
        remedy = "Wider limits (--vmin, --vmax) or switched banks"
        if by_a_check:
            remedy = "A looser limit on that check"
        yield (
            f"The limits hold the plan back. Another would do better, but {why}. {remedy} may save"
            f" more. That plan is: {self._evaluator.stated(rival)}"
        )

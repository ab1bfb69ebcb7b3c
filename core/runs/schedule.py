"""Give each action the year in which to do it.

Two searches are made: for what the last year needs on top of today's best plan, and for the last
year's own best plans. Each set is built up year by year, and the best present value wins.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from varplan.core.planning.actions.action import Action, Plan, minus
from varplan.core.planning.actions.new_bank import bank_actions
from varplan.core.planning.built_plan import BuiltPlan
from varplan.core.planning.decision_space import Spec
from varplan.core.planning.problem import Problem
from varplan.core.progress import Progress
from varplan.core.review.verification import Verified, steady_plan
from varplan.core.runs.no_plan import UnmetLimitsError
from varplan.core.runs.search_and_verify import Decision, verify_plan
from varplan.core.runs.staging import Staging, staging_of
from varplan.core.runs.years import Specs, Year, Years
from varplan.models.actions import ActionSpec
from varplan.models.bank import BankSpec
from varplan.models.errors import InputError
from varplan.models.study import Study

_MOST_RIVALS = 4
_WORTH_A_TRY = 0.8
"""The share of the winner's gain in the last year that a rival has to reach."""


class _Goal(NamedTuple):
    """A set of actions to build up to."""

    actions: Sequence[Spec]
    now: Specs | None = None
    """What to build in year 0, if that is known."""


def _specs(built: BuiltPlan, actions: Iterable[Action]) -> list[Spec]:
    return [action.spec(built.banks.get(action), exact=True) for action in actions]


def _deciding(study: Study, specs: Sequence[Spec]) -> Study:
    """With these decided, in place of its own."""
    banks = [spec for spec in specs if isinstance(spec, BankSpec)]
    actions = [spec for spec in specs if isinstance(spec, ActionSpec)]
    own = {"pin": banks} if study.banks is None else {"pin": (), "banks": banks}
    existing = "keep" if study.existing == "remove" else study.existing
    return study.model_copy(update=own | {"actions": actions, "budget": None, "existing": existing})


def _leaders(decision: Decision) -> Iterator[list[Spec]]:
    """The winner's own actions, and then those of each rival that has other banks."""
    evaluator, state, won = decision.evaluator, decision.state, decision.verified
    problem, pinned = evaluator.problem, evaluator.problem.space.pinned
    yield _specs(won.built, minus(won.plan, *pinned))
    if not state or won.plan not in state.evaluations:
        return

    def banks(plan: Plan) -> frozenset[tuple[int, float]]:
        return frozenset((action.bus, action.type.kvar) for action in bank_actions(plan))

    today, seen = evaluator.today.score(problem, ()), [banks(won.plan)]
    enough = today - _WORTH_A_TRY * (today - state.evaluations[won.plan].score)
    for plan in state.ranked():
        is_new = not any(banks(plan) <= other for other in seen)
        if is_new and state.evaluations[plan].score < enough and state.passes_checks(plan):
            seen.append(banks(plan))
            if isinstance(built := steady_plan(evaluator, plan), BuiltPlan):
                yield _specs(built, minus(plan, *pinned))


def staged(
    problem: Problem, now: Decision, search: Callable[[Problem], Decision], progress: Progress
) -> tuple[Decision, Staging]:
    """`now` is the best for today alone. What comes back is what to build now, and the rest."""
    study, evaluator, last = problem.study, now.evaluator, problem.study.last_year
    pinned, built = problem.space.pinned, now.verified.built
    decided, first = _specs(built, pinned), _specs(built, minus(built.plan, *pinned))
    years = Years(problem, _deciding(study, decided), evaluator.engines)

    def additions(done: Sequence[Spec], count: int) -> list[list[Spec]]:
        """The best for the last year, and its rivals, which may be built up more cheaply."""
        final = years.problem(last)
        try:
            found = search(final.restated(_deciding(study, [*decided, *done])))
        except (UnmetLimitsError, InputError):
            return [[]]
        return [*islice(_leaders(found), count)]

    goals = [_Goal(first, frozenset(first))]
    if study.banks is None:
        best, *rivals = additions(first, _MOST_RIVALS)
        goals = [_Goal([*first, *more], frozenset(first)) for more in (best, *rivals)]
        if first and evaluator.problem.space.pinned == pinned:
            goals += map(_Goal, additions((), _MOST_RIVALS))
    progress.stage("Timing the actions", last + 1)
    specs, judges = list(dict.fromkeys(spec for goal in goals for spec in goal.actions)), []
    for year in range(last + 1):
        judges.append(Year(years.problem(year), evaluator.engines, specs))
        progress.update(year + 1)
    schedule = _best_schedule(goals, judges, study.discount_rate)
    staging = staging_of(judges, schedule, years)
    if schedule[0] != frozenset(first):
        judges[0].activate()
        found = verify_plan(judges[0].evaluator, judges[0].plan(schedule[0]), progress, "Verifying")
        assert isinstance(found, Verified)
        return Decision(found, judges[0].evaluator, record=now.record), staging
    evaluator.engines.set_solver(evaluator.problem.solver_request())
    return now, staging


def _best_schedule(goals: Sequence[_Goal], judges: Sequence[Year], rate: float) -> list[Specs]:
    """What stands in each year. Only a goal that would lead is timed with every check."""

    def timed(goal: _Goal, checked: bool) -> tuple[tuple[bool, int, float], list[Specs]]:
        """Today's limits come first, then the years in which they are broken, then the cost."""
        schedule, built, broken, cost = [], goal.now, [], 0.0
        for year, judge in enumerate(judges):
            judge.activate()
            if year or built is None:
                built = judge.best(built or frozenset(), goal.actions, checked)
            found = judge.evaluation(built, checked)
            broken.append(not found.feasible)
            cost += found.score / (1 + rate) ** year
            schedule.append(built)
        return (broken[0], sum(broken), cost), schedule

    hopes = sorted((timed(goal, False)[0], number) for number, goal in enumerate(goals))
    best = timed(goals[hopes[0][1]], True)
    for hope, number in hopes[1:]:
        if hope < best[0] and (other := timed(goals[number], True))[0] < best[0]:
            best = other
    return best[1]

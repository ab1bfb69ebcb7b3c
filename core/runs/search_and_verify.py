"""Search, verify the winner over the whole horizon, and search on if that finds a fault."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeGuard, TypeVar

import numpy as np

from varplan.core.engine.client import EnginePool
from varplan.core.planning.actions.action import Plan
from varplan.core.planning.actions.new_bank import bank_actions
from varplan.core.planning.day_evaluator import DayEvaluator, make_evaluator
from varplan.core.planning.evaluator import Evaluator, Objection
from varplan.core.planning.limits import Limits
from varplan.core.planning.periods import choose_periods
from varplan.core.planning.problem import Problem
from varplan.core.progress import Progress
from varplan.core.review.check_context import CheckContext
from varplan.core.review.checks import failed_check, run_checks
from varplan.core.review.verification import Failure, Verified, built_and_swept, verify
from varplan.core.runs.no_plan import UnmetLimitsError
from varplan.core.search.checkpoint import Checkpoint
from varplan.core.search.guide import LocalGuide
from varplan.core.search.run import search
from varplan.core.search.state import SearchState, SearchStats
from varplan.models.result import SearchRecord
from varplan.models.study import CheckName

Found = TypeVar("Found")
_log = logging.getLogger(__name__)
_MOST_ROUNDS = 6
_BAND_SCALES = 1.0, 1.5, 2.5, 4.0
# Effort goes by the circuit's size, not by the clock, so that a seed gives one plan everywhere.
_NODE_STEPS_PER_ROUND = 1_200_000
_NODES_OF_OVERHEAD = 100
_MOST_VERIFIED = 24
_RIVALS = 4
_SEEDS = 6


@dataclass(frozen=True)
class Decision:
    """The chosen plan, and what the search knows of the others."""

    verified: Verified
    evaluator: Evaluator
    state: SearchState | None = None
    record: SearchRecord = field(default_factory=lambda: SearchRecord(method="none"))
    tried: dict[Plan, Verified | Failure] = field(default_factory=dict)
    guide: LocalGuide | None = None


def verify_plan(
    evaluator: Evaluator, plan: Plan, progress: Progress, stage: str
) -> Verified | Failure:
    """Solve it over the whole horizon, and make the enforced checks."""
    found = _widening(evaluator, plan, lambda wider: verify(wider, plan, progress, stage))
    if isinstance(found, Failure):
        return found
    context = CheckContext(evaluator, plan, found)
    checks = tuple(run_checks(context, evaluator.problem.study.checks.enforce)) if plan else ()
    return replace(found, checks=checks)


def _widening(
    evaluator: Evaluator, plan: Plan, attempt: Callable[[Evaluator], Found | Failure]
) -> Found | Failure:
    """Try with ever wider dead bands, for as long as the plan's controllers hunt."""
    for scale in _BAND_SCALES:
        found = attempt(evaluator.with_bands(scale))
        if not (isinstance(found, Failure) and found.controllers_hunt and _has_bands(plan)):
            break
    return found


def _has_bands(plan: Plan) -> bool:
    """Whether any of its controls' settings are ours to widen."""
    given = (action.type.switching for action in bank_actions(plan) if action.switched)
    return any(not switching.controller for switching in given)


def first_evaluator(problem: Problem, engines: EnginePool) -> Evaluator:
    engines.set_solver(problem.solver_request())
    return make_evaluator(problem, engines, choose_periods(problem), problem.limits)


def passes(found: Verified | Failure) -> TypeGuard[Verified]:
    return isinstance(found, Verified) and not found.violations


def _is_unbounded(problem: Problem) -> bool:
    """Whether no bound could cut a further search short."""
    return not (problem.study.max_solves or problem.study.time_limit)


def _costly_checks(evaluator: Evaluator) -> set[CheckName]:
    """Load sensitivity takes two more simulations, and seldom fails."""
    problem = evaluator.problem
    large, long = problem.is_large, not evaluator.solves_horizon
    # A bounded search gets no second try if its winner fails, so it puts off less.
    slow = (large or long) if _is_unbounded(problem) else (large and long)
    costly = problem.space.coordinated and slow
    return {name for name in problem.study.checks.enforce if costly and name == "load-sensitivity"}


class SearchAndVerify:
    """Rounds of search. Each ends by solving its leaders over the whole horizon."""

    def __init__(self, evaluator: Evaluator, checkpoint: Checkpoint, progress: Progress) -> None:
        self._evaluator, self._problem = evaluator, evaluator.problem
        self._checkpoint, self._progress = checkpoint, progress
        self._stats = SearchStats()
        self._tried: dict[Plan, Verified | Failure] = {}
        self._put_off = _costly_checks(evaluator)
        """Enforced checks that are made of the search's winner, and not of each leader."""

    def decide(self) -> Decision:
        seeds: list[Plan] = []
        for number in range(1, _MOST_ROUNDS + 1):
            self._checkpoint.round = number
            self._progress.stage("Searching" if number == 1 else f"Searching, round {number}")
            state = SearchState(
                self._evaluator, self._stats, self._checkpoint, self._progress, self._tabu
            )
            guide = search(state, seeds)
            if number < _MOST_ROUNDS and self._put_off_in_vain(state):
                self._put_off, seeds = set(), state.ranked()[:_SEEDS]
                continue
            failed = self._verify_leaders(state)
            if not failed or self._stats.bound or number == _MOST_ROUNDS:
                break
            seeds = [
                *filter(lambda p: passes(self._tried[p]), self._tried),
                *state.ranked()[:_SEEDS],
            ]
            self._learn(failed)
        verified = self._best(state)
        return Decision(
            verified,
            self._evaluator,
            state,
            self._record(state, verified, number),
            self._tried,
            guide,
        )

    def _tabu(self, plan: Plan) -> Objection | None:
        if plan in self._tried:
            failed = not passes(self._tried[plan])
            return Objection("it failed over the whole horizon") if failed else None
        problem, evaluator = self._problem, self._evaluator
        names = set(problem.study.checks.enforce) - self._put_off
        if names and (objection := failed_check(CheckContext(evaluator, plan), names)):
            return objection
        costly = problem.is_large_and_regulated and problem.space.coordinated
        if costly and not evaluator.solves_horizon:
            # A sweep costs about what one plan's days do, and a further round far more.
            swept = _widening(evaluator, plan, lambda wider: built_and_swept(wider, plan))
            return Objection(swept.reason) if isinstance(swept, Failure) else None
        return None

    def _put_off_in_vain(self, state: SearchState) -> bool:
        """Whether the winner fails such a check, and the search should make it of each leader."""
        best, evaluator = state.best, self._evaluator
        if not (best and state.evaluations[best].feasible and _is_unbounded(self._problem)):
            return False
        return bool(self._put_off and failed_check(CheckContext(evaluator, best), self._put_off))

    def _verify(self, plan: Plan) -> Verified | Failure:
        if plan not in self._tried:
            if isinstance(self._evaluator, DayEvaluator) and self._evaluator.repeat_h:
                self._evaluator.run(plan)  # it starts where that settles, on a resumed run too
            self._tried[plan] = verify_plan(
                self._evaluator, plan, self._progress, "Verifying the plan"
            )
            found = self._tried[plan]
            if faults := (found.reason,) if isinstance(found, Failure) else found.violations:
                _log.info("The plan is set aside: %s", "; ".join(faults))
        return self._tried[plan]

    def _verify_leaders(self, state: SearchState) -> list[Plan]:
        """The plans that failed, if another round is called for.

        Where full runs are cheap several plans get one, as the periods rank close rivals poorly.
        """
        problem = self._problem
        nodes = problem.node_count + _NODES_OF_OVERHEAD
        most = min(_NODE_STEPS_PER_ROUND // (nodes * problem.step_count), _MOST_VERIFIED)
        exact = self._evaluator.solves_horizon or (
            problem.is_snapshot and not problem.space.switches
        )
        # Where a full run is this costly, the first plan to pass it is taken.
        first_passed = exact or (problem.space.coordinated and (problem.is_large or not most))
        # Another round costs more than the next few leaders, unless each takes a long run with
        # taps. They would mostly fail it as the first did.
        long_runs = problem.is_large_and_regulated and not exact and _is_unbounded(problem)
        if problem.space.coordinated and not long_runs:
            most = max(most, _RIVALS if self._evaluator.solves_horizon else 2)
        leaders = [plan for plan in state.ranked() if state.evaluations[plan].feasible]
        passed, failed = 0, []
        for plan in leaders[: max(most, 1)]:
            if passes(self._verify(plan)):
                passed += 1
            elif not passed:
                failed.append(plan)
            if passed >= (1 if first_passed else _RIVALS) or plan == problem.space.pinned:
                break
        if failed and passed:
            start = problem.score_of(problem.reference, ())
            gains = [start - state.evaluations[p].score for p in leaders[: len(failed) + 1]]
            if gains[-1] > (0.9 if problem.space.coordinated else 0.98) * gains[0] > 0:
                return []
        return failed

    def _learn(self, failed: list[Plan]) -> None:
        """Add the hours that the periods missed. Where they still miss a breach, leave a margin."""
        problem, old = self._problem, self._evaluator
        steps = [step for plan in failed[:2] for step in self._tried[plan].missed_steps]
        evaluator = make_evaluator(
            problem, old.engines, old.periods.with_steps(problem, steps), old.limits
        )
        found = self._tried[failed[0]]
        if isinstance(found, Verified) and not evaluator.solves_horizon:
            limits = _with_margin(evaluator, found)
            evaluator = make_evaluator(problem, old.engines, evaluator.periods, limits)
        if not old.solves_horizon:
            self._evaluator = evaluator

    def _best(self, state: SearchState) -> Verified:
        problem = self._problem
        if not problem.space.pinned or not any(map(passes, self._tried.values())):
            self._verify(problem.space.pinned)
        if not any(map(passes, self._tried.values())):
            assert state.best is not None
            nearest = self._verify(state.best)
            if not passes(nearest):
                raise UnmetLimitsError(self._evaluator, state.best, nearest, self._stats.bound)
        return min(
            filter(passes, self._tried.values()),
            key=lambda p: problem.score_of(p.series, p.plan),
        )

    def _record(self, state: SearchState, verified: Verified, rounds: int) -> SearchRecord:
        stats = self._stats
        generation, seconds = stats.found.get(verified.plan, (0, 0.0))
        return SearchRecord(
            method=self._problem.study.search,
            solves=stats.solves,
            seconds=stats.seconds,
            plans=stats.plans,
            workers=state.evaluator.engines.workers,
            periods=len(state.evaluator.periods.steps),
            rounds=rounds,
            stopped_by=stats.stopped_by,
            generation_found=generation,
            seconds_found=seconds,
            objective_unit=self._problem.objective.unit,
            history=tuple(stats.history),
            improvements=tuple(stats.improvements),
        )


def _with_margin(evaluator: Evaluator, verified: Verified) -> Limits:
    """Taps and controllers depend on the order of the hours, which no single period shows.

    Each breached limit moves in by what the periods understate, but never past the base case. On a
    large regulated feeder every limit does, so that no further full run is spent on the next node.
    """
    problem, limits, series = evaluator.problem, evaluator.limits, verified.series
    if (seen := evaluator.seen_extremes(verified.plan)) is None:
        return limits
    true, reference = problem.limits, problem.reference
    low, high = true.low + seen[0] - series.lowest, true.high + seen[1] - series.highest
    low = np.where(reference.lowest >= true.low, np.minimum(low, reference.lowest - 1e-5), low)
    high = np.where(
        reference.highest <= true.high, np.maximum(high, reference.highest + 1e-5), high
    )
    every = problem.is_large_and_regulated
    return limits.tightened(
        np.where(every | (series.lowest < true.low), low, -math.inf),
        np.where(every | (series.highest > true.high), high, math.inf),
    )

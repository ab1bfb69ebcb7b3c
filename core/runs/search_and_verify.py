"""Search, verify the winner over the whole horizon, and search on if that finds a fault."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TypeGuard

import numpy as np

from varplan.core.engine.client import EnginePool
from varplan.core.planning.actions.action import Plan
from varplan.core.planning.baseline import Run
from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.limits import Limits
from varplan.core.planning.problem import Problem
from varplan.core.progress import Progress
from varplan.core.review.check_context import CheckContext
from varplan.core.review.checks import at_fault, effort_of, run_checks
from varplan.core.review.verification import Failure, Verified, fails, steady_plan, verify
from varplan.core.runs.no_plan import UnmetLimitsError
from varplan.core.search.checkpoint import Checkpoint
from varplan.core.search.guide import Guide
from varplan.core.search.run import search
from varplan.core.search.state import Objection, SearchState, SearchStats
from varplan.models.result import SearchRecord

_log = logging.getLogger(__name__)
_MOST_ROUNDS = 6
_QUICK_CHECK = 2
_RIVALS = 4
_SEEDS = 6
_NEARLY_THE_GAIN = 0.98


@dataclass(frozen=True)
class Decision:
    """The chosen plan, and what the search knows of the others."""

    verified: Verified
    evaluator: Evaluator
    state: SearchState | None = None
    record: SearchRecord = field(default_factory=lambda: SearchRecord(method="none"))
    tried: dict[Plan, Verified | Failure] = field(default_factory=dict)
    guide: Guide | None = None


def verify_plan(
    evaluator: Evaluator, plan: Plan, progress: Progress, stage: str
) -> Verified | Failure:
    """Solve it over the whole horizon, and make the enforced checks."""
    if isinstance(found := verify(evaluator, plan, progress, stage), Failure) or not plan:
        return found
    context = CheckContext(evaluator, found.built, found.runs)
    return replace(found, checks=tuple(run_checks(context, evaluator.problem.study.checks.enforce)))


def first_evaluator(problem: Problem, engines: EnginePool, needed: Sequence[int] = ()) -> Evaluator:
    engines.set_solver(problem.solver_request())
    return Evaluator(problem, engines, needed)


def passes(found: Verified | Failure) -> TypeGuard[Verified]:
    return isinstance(found, Verified) and not found.violations


class SearchAndVerify:
    """Rounds of search. Each ends by solving its leaders over the whole horizon."""

    def __init__(self, evaluator: Evaluator, checkpoint: Checkpoint, progress: Progress) -> None:
        self._evaluator, self._problem = evaluator, evaluator.problem
        self._checkpoint, self._progress = checkpoint, progress
        self._stats = SearchStats()
        self._tried: dict[Plan, Verified | Failure] = {}

    def decide(self) -> Decision:
        seeds: list[Plan] = []
        for number in range(1, _MOST_ROUNDS + 1):
            self._checkpoint.round = number
            self._progress.stage("Searching" if number == 1 else f"Searching, round {number}")
            state = SearchState(
                self._evaluator, self._stats, self._checkpoint, self._progress, self._objection
            )
            guide = search(state, seeds)
            failed = self._verify_leaders(state)
            if not failed or self._stats.bound or number == _MOST_ROUNDS:
                break
            passed = (plan for plan, found in self._tried.items() if passes(found))
            seeds = [*passed, *state.ranked()[:_SEEDS]]
            self._learn(failed)
        verified = self._best(state, number)
        record = self._record(state, verified.plan, number)
        return Decision(verified, self._evaluator, state, record, self._tried, guide)

    def _objection(self, plan: Plan, quick: bool) -> Objection | None:
        """The `quick` enforced checks; or else the rest of them, and the sweep for hunting."""
        evaluator, enforced = self._evaluator, self._problem.study.checks.enforce
        names = [name for name in enforced if (effort_of([name]) <= _QUICK_CHECK) == quick]
        if plan in self._tried:
            failed = not passes(self._tried[plan])
            return Objection("it failed over the whole horizon") if failed else None
        if plan and names:
            if not (context := CheckContext.in_search(evaluator, evaluator.designer.build(plan))):
                return Objection("it does not solve in a fresh circuit")
            for check in run_checks(context, names):
                if not check.passed:
                    return Objection(fails(check), check, at_fault(check, plan))
        if not quick and isinstance(steady := steady_plan(evaluator, plan), Failure):
            return Objection(steady.reason, at_fault=steady.at_fault)
        return None

    def _verify(self, plan: Plan) -> Verified | Failure:
        if plan not in self._tried:
            found = verify_plan(self._evaluator, plan, self._progress, "Verifying the plan")
            self._tried[plan] = found
            if faults := (found.reason,) if isinstance(found, Failure) else found.violations:
                _log.info("The plan is set aside: %s", "; ".join(faults))
        return self._tried[plan]

    def _verify_leaders(self, state: SearchState) -> list[Plan]:
        """The plans that failed, if another round is called for.

        Where full runs are cheap several plans get one, since a sample ranks close rivals poorly.
        """
        problem, is_whole = self._problem, self._evaluator.solves_horizon
        most = max(problem.effort.verified, _RIVALS if is_whole else 1)
        passed, failed = list[Plan](), list[Plan]()
        within = [plan for plan, found in state.evaluations.items() if found.feasible]
        for plan in filter(state.passes_checks, state.from_best(within)):
            if passes(self._verify(plan)):
                passed.append(plan)
            elif not passed:
                failed.append(plan)
            most -= 1
            if (
                not most
                or len(passed) >= (1 if is_whole else _RIVALS)
                or plan == problem.space.pinned
            ):
                break
        if failed and passed:
            today = self._evaluator.today.score(problem, ())
            lost, kept = (today - state.evaluations[p[0]].score for p in (failed, passed))
            if kept > _NEARLY_THE_GAIN * lost > 0:
                return []
        return failed

    def _learn(self, failed: list[Plan]) -> None:
        """Add the days that the sample missed. Where it still misses a breach, allow for that."""
        if (old := self._evaluator).solves_horizon:
            return
        missed = (step for plan in failed[:2] for step in self._tried[plan].missed_steps)
        self._evaluator = Evaluator(self._problem, old.engines, [*old.needed, *missed], old.tighter)
        if isinstance(found := self._tried[failed[0]], Verified):
            seen = self._evaluator.solver.run(found.built, self._evaluator.scenarios[0])
            if isinstance(seen, Run):
                tighter = _allowing_for(seen, found)
                self._evaluator = Evaluator(
                    self._problem, old.engines, self._evaluator.needed, tighter
                )

    def _best(self, state: SearchState, rounds: int) -> Verified:
        problem = self._problem
        if not problem.space.pinned or not any(map(passes, self._tried.values())):
            self._verify(problem.space.pinned)
        if not any(map(passes, self._tried.values())):
            nearest = self._verify(state.best)
            if not passes(nearest):
                record, bound = self._record(state, state.best, rounds), self._stats.bound
                raise UnmetLimitsError(self._evaluator, state.best, nearest, bound, record)
        return min(
            filter(passes, self._tried.values()), key=lambda p: p.judgement.score(problem, p.plan)
        )

    def _record(self, state: SearchState, plan: Plan, rounds: int) -> SearchRecord:
        stats = self._stats
        generation, _, seconds = stats.found.get(plan, (0, 0, 0.0))
        return SearchRecord(
            method=self._problem.study.search,
            solves=stats.solves,
            seconds=stats.seconds,
            plans=stats.plans,
            workers=state.evaluator.engines.workers,
            periods=len(state.evaluator.sample.steps),
            rounds=rounds,
            stopped_by=stats.stopped_by,
            generation_found=generation,
            seconds_found=seconds,
            objective_unit=self._problem.objective.unit,
            history=tuple(stats.history),
            improvements=tuple(stats.improvements),
        )


def _allowing_for(sampled: Run, verified: Verified) -> Limits:
    """Taps and controls depend on the days before, which a sample does not show.

    Each limit moves in by what the sample understates, but never past today's reading.
    """
    problem, series = sampled.baseline.problem, verified.series
    true, today, old, seen = (
        problem.limits,
        problem.reference,
        sampled.baseline.limits,
        sampled.extremes(),
    )
    low, high = true.low + seen[0] - series.lowest, true.high + seen[1] - series.highest
    low = np.minimum(low, np.where(today.lowest >= true.low, today.lowest - 1e-5, math.inf))
    high = np.maximum(high, np.where(today.highest <= true.high, today.highest + 1e-5, -math.inf))
    return replace(old, low=np.fmax(old.low, low), high=np.fmin(old.high, high))

"""Search, verify the winner over the whole horizon, and search on if that finds a fault."""

import math
from dataclasses import dataclass, field, replace
from typing import TypeGuard

import numpy as np

from varplan.core.engine.pool import EnginePool
from varplan.core.planning.limits import Limits
from varplan.core.planning.offer import Layout
from varplan.core.planning.periods import choose_periods
from varplan.core.planning.problem import Problem
from varplan.core.planning.scoring import Scorer
from varplan.core.progress import Progress
from varplan.core.review.checks import failed_check
from varplan.core.review.evidence import Evidence
from varplan.core.review.verification import Failure, Verified, verify
from varplan.core.search.journal import Journal
from varplan.core.search.ledger import Ledger, Meter
from varplan.core.search.run import search
from varplan.models.errors import NoFeasiblePlanError
from varplan.models.result import SearchRecord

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
    plan: Verified
    scorer: Scorer
    ledger: Ledger | None = None
    record: SearchRecord = field(default_factory=lambda: SearchRecord(method="none"))
    tried: dict[Layout, Verified | Failure] = field(default_factory=dict)


def settle(scorer: Scorer, layout: Layout, progress: Progress, stage: str) -> Verified | Failure:
    """Verify a plan, widening its controllers' dead bands for as long as they hunt."""
    for scale in _BAND_SCALES:
        found = verify(scorer.with_bands(scale), layout, progress, stage)
        if not (isinstance(found, Failure) and found.controllers_hunt):
            break
    if isinstance(found, Verified) and (failure := failed_check(Evidence(scorer, layout, found))):
        return replace(found, breaches=(*found.breaches, failure))
    return found


def first_scorer(problem: Problem, engines: EnginePool) -> Scorer:
    engines.set_bench(*problem.bench())
    return Scorer(problem, engines, choose_periods(problem), problem.limits)


def passes(found: Verified | Failure) -> TypeGuard[Verified]:
    return isinstance(found, Verified) and not found.breaches


class Rounds:
    def __init__(self, scorer: Scorer, journal: Journal, progress: Progress) -> None:
        self._scorer, self._problem = scorer, scorer.problem
        self._journal, self._progress = journal, progress
        self._meter = Meter()
        self._tried: dict[Layout, Verified | Failure] = {}

    def decide(self) -> Decision:
        seeds: list[Layout] = []
        for number in range(1, _MOST_ROUNDS + 1):
            self._journal.round = number
            self._progress.stage("Searching" if number == 1 else f"Searching, round {number}")
            ledger = Ledger(self._scorer, self._meter, self._journal, self._progress, self._veto)
            search(ledger, seeds)
            failed = self._verify_leaders(ledger)
            if not failed or self._meter.bound or number == _MOST_ROUNDS:
                break
            seeds = [
                *filter(lambda p: passes(self._tried[p]), self._tried),
                *ledger.ranked()[:_SEEDS],
            ]
            self._learn(failed)
        plan = self._best(ledger)
        return Decision(plan, self._scorer, ledger, self._record(ledger, plan, number), self._tried)

    def _veto(self, layout: Layout) -> str:
        if layout in self._tried:
            return "" if passes(self._tried[layout]) else "it failed over the whole horizon"
        enforcing = self._problem.study.checks.enforce
        return failed_check(Evidence(self._scorer, layout)) if enforcing else ""

    def _verify(self, layout: Layout) -> Verified | Failure:
        if layout not in self._tried:
            self._tried[layout] = settle(self._scorer, layout, self._progress, "Verifying the plan")
        return self._tried[layout]

    def _verify_leaders(self, ledger: Ledger) -> list[Layout]:
        """The plans that failed, if another round is called for.

        Where full runs are cheap several plans get one, as the periods rank close rivals poorly.
        """
        problem = self._problem
        nodes = len(problem.feeder.circuit.node_bus) + _NODES_OF_OVERHEAD
        most = min(_NODE_STEPS_PER_ROUND // (nodes * len(problem.bare.loss_kw)), _MOST_VERIFIED)
        exact = problem.timeline.hours is None and not problem.offer.switches
        leaders = [layout for layout in ledger.ranked() if ledger.verdicts[layout].feasible]
        passed, failed = 0, []
        for layout in leaders[: max(most, 1)]:
            if passes(self._verify(layout)):
                passed += 1
            elif not passed:
                failed.append(layout)
            if passed >= (1 if exact else _RIVALS) or layout == problem.offer.pinned:
                break
        if failed and passed:
            gains = [
                problem.scale - ledger.verdicts[p].objective for p in leaders[: len(failed) + 1]
            ]
            if gains[-1] > 0.98 * gains[0] > 0:
                return []
        return failed

    def _learn(self, failed: list[Layout]) -> None:
        """Add the hours that the periods missed. Where they still miss a breach, leave a margin."""
        problem, old = self._problem, self._scorer
        steps = [step for layout in failed[:2] for step in self._tried[layout].missed_steps]
        scorer = Scorer(problem, old.engines, old.periods.with_steps(problem, steps), old.limits)
        found = self._tried[failed[0]]
        if isinstance(found, Verified):
            scorer = Scorer(problem, old.engines, scorer.periods, _with_margin(scorer, found))
        self._scorer = scorer

    def _best(self, ledger: Ledger) -> Verified:
        problem = self._problem
        if not problem.offer.pinned or not any(map(passes, self._tried.values())):
            self._verify(problem.offer.pinned)
        if not any(map(passes, self._tried.values())):
            assert ledger.best is not None
            nearest = self._verify(ledger.best)
            if not passes(nearest):
                raise NoFeasiblePlanError(
                    _no_plan(problem, nearest, ledger.best, self._meter.bound)
                )
        return min(
            filter(passes, self._tried.values()),
            key=lambda p: problem.objective_of(p.trace, p.layout) + problem.tie_break(p.layout),
        )

    def _record(self, ledger: Ledger, plan: Verified, rounds: int) -> SearchRecord:
        meter = self._meter
        generation, seconds = meter.found.get(plan.layout, (0, 0.0))
        return SearchRecord(
            method=self._problem.study.search,
            solves=meter.solves,
            seconds=meter.seconds,
            plans=meter.plans,
            workers=ledger.scorer.engines.workers,
            periods=len(ledger.scorer.periods.steps),
            rounds=rounds,
            stopped_by=meter.stopped_by,
            generation_found=generation,
            seconds_found=seconds,
            objective_unit=self._problem.objective_unit,
            history=tuple(meter.history),
            improvements=tuple(meter.improvements),
        )


def _with_margin(scorer: Scorer, plan: Verified) -> Limits:
    """Taps and controllers depend on the order of the hours, which no single period shows.

    Each breached limit moves in by what the periods understate, but never past the base case.
    """
    problem, limits, trace = scorer.problem, scorer.limits, plan.trace
    sample = scorer.sample(plan.layout, scorer.designer.design(plan.layout).steps_on)
    readings = next(scorer.engines.run([sample.trials[: len(scorer.periods.steps)]]))
    if isinstance(readings, str):
        return limits
    gauges, true, bare = np.array([r.gauges for r in readings]), problem.limits, problem.bare
    low, high = (
        true.low + gauges.min(axis=0) - trace.lowest,
        true.high + gauges.max(axis=0) - trace.highest,
    )
    low = np.where(bare.lowest >= true.low, np.minimum(low, bare.lowest - 1e-5), low)
    high = np.where(bare.highest <= true.high, np.maximum(high, bare.highest + 1e-5), high)
    return limits.tightened(
        np.where(trace.lowest < true.low, low, -math.inf),
        np.where(trace.highest > true.high, high, math.inf),
    )


def _no_plan(problem: Problem, nearest: Verified | Failure, layout: Layout, bound: str) -> str:
    banks = ", ".join(map(str, problem.specs(layout))) or "no new bank"
    why = nearest.reason if isinstance(nearest, Failure) else "; ".join(nearest.breaches)
    remedy = "Allow more or larger banks, or switched ones, or ease the limit"
    if problem.study.limits == "strict":
        remedy += ": --limits no-worse accepts violations that the feeder already has"
    if bound:
        remedy = f"The search was cut short by {bound}, so raise that"
    return f"No plan was found that meets the limits. With the nearest ({banks}), {why}. {remedy}."

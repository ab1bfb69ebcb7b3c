"""The account of one search: every evaluation, what it has cost, and the best plan so far."""

import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from varplan.core.planning.actions.action import Plan
from varplan.core.planning.actions.new_bank import new_banks
from varplan.core.planning.evaluator import Evaluation, Evaluator, Objection
from varplan.core.progress import Progress
from varplan.core.search.checkpoint import Checkpoint
from varplan.models.result import Generation, Improvement, StopReason

Item = TypeVar("Item")
_log = logging.getLogger(__name__)
_PLANS_PER_BATCH = 64
_SECONDS_PER_UPDATE = 0.2


class StopSearch(Exception):
    def __init__(self, reason: StopReason) -> None:
        super().__init__(reason)
        self.reason: StopReason = reason


class SearchStats:
    """Solves, time and history, over all the rounds of a run."""

    def __init__(self) -> None:
        self.solves = 0
        self.plans = 0
        self.generation = 0
        self.history: list[Generation] = []
        self.improvements: list[Improvement] = []
        self.found: dict[Plan, tuple[int, float]] = {}
        """The generation and the second at which each plan was first solved."""
        self.stopped_by: StopReason | None = None
        self._seconds = 0.0
        self._since: float | None = None

    @property
    def seconds(self) -> float:
        return self._seconds + (0 if self._since is None else time.perf_counter() - self._since)

    @property
    def running(self) -> bool:
        return self._since is not None

    @property
    def bound(self) -> str:
        """The option that cut the search short, if one did."""
        return {"time": "--time-limit", "solves": "--max-solves"}.get(self.stopped_by or "", "")

    def __enter__(self) -> None:
        self._since = time.perf_counter()

    def __exit__(self, *_: object) -> None:
        self._seconds, self._since = self.seconds, None


class SearchState:
    """No plan is solved twice, and the order of results never depends on the workers."""

    def __init__(
        self,
        evaluator: Evaluator,
        stats: SearchStats,
        checkpoint: Checkpoint,
        progress: Progress,
        tabu: Callable[[Plan], Objection | None] | None = None,
    ) -> None:
        """`tabu` names a costly check that a plan fails. It is asked only of would-be winners."""
        self.evaluator, self.stats = evaluator, stats
        self._study = evaluator.problem.study
        self._checkpoint, self._progress, self._tabu = checkpoint, progress, tabu
        self.evaluations: dict[Plan, Evaluation] = {}
        self.best_by_count: dict[int, Plan] = {}
        """By the number of new banks."""
        self.tabu_plans: list[Plan] = []
        self.best: Plan | None = None
        """Within the limits if any plan is; else the nearest to them."""
        self._expected_plans = math.inf
        self._spent_before = stats.seconds, stats.solves
        self._shown_at = stats.seconds

    def expect(self, plans_left: float) -> None:
        """Say about how many more plans the search will solve, for the time left."""
        self._expected_plans = len(self.evaluations) + plans_left
        self._show_progress()

    def _show_progress(self) -> None:
        done, total, stats = len(self.evaluations), self._expected_plans, self.stats
        bounds = self._study.time_limit, self._study.max_solves
        spent = stats.seconds, stats.solves
        self._shown_at = spent[0]
        for bound, before, now in zip(bounds, self._spent_before, spent, strict=True):
            if bound and now > before:
                total = min(total, done * (bound - before) / (now - before))
        if total < math.inf:
            self._progress.expect(max(math.ceil(total), done))
        self._progress.update(done)

    def spend(self, solves: int) -> None:
        """Count solves that are about to be made, or stop the search if a bound forbids them."""
        self._allow(solves)
        self.stats.solves += solves

    def check_time(self) -> None:
        """For long work that solves nothing. Raises StopSearch, but not after the search."""
        if not self.stats.running:
            return
        self._allow(0)
        if self._study.time_limit and self.stats.seconds > self._shown_at + _SECONDS_PER_UPDATE:
            self._show_progress()

    def in_time(self, items: Iterable[Item]) -> Iterator[Item]:
        """For a loop that may be long, such as one over a population. Raises StopSearch."""
        for item in items:
            self.check_time()
            yield item

    def _allow(self, solves: int) -> None:
        study, stats = self._study, self.stats
        if not self.evaluations:  # there has to be one plan to return
            return
        if study.max_solves and stats.solves + solves > study.max_solves:
            raise StopSearch("solves")
        if study.time_limit and stats.seconds > study.time_limit:
            raise StopSearch("time")

    def evaluate(self, plans: Iterable[Plan]) -> list[Evaluation]:
        asked = list(plans)
        new = [plan for plan in dict.fromkeys(asked) if plan not in self.evaluations]
        size = _PLANS_PER_BATCH
        if self._study.time_limit:
            size = self.evaluator.engines.workers
        for first in range(0, len(new), size):
            self._evaluate_batch(new[first : first + size])
        return [self.evaluations[plan] for plan in asked]

    def _evaluate_batch(self, plans: list[Plan]) -> None:
        known: dict[Plan, Evaluation | None] = {}
        jobs, planned, stop = [], 0, None
        for plan in plans:
            ready = self._checkpoint.recall(plan) or self.evaluator.prepare(plan)
            planned += ready.solves
            try:
                self._allow(planned)
            except StopSearch as error:
                stop = error
                break
            known[plan] = ready if isinstance(ready, Evaluation) else None
            if not isinstance(ready, Evaluation):
                jobs.append(ready)
        solved = self.evaluator.evaluations(jobs)
        for plan, recalled in known.items():
            evaluation = recalled or next(solved)
            if not recalled:
                self._checkpoint.record(plan, evaluation)
            self._enter(plan, evaluation)
        self._checkpoint.flush()
        target_kw = self._study.genetic.stop_at_kw
        if target_kw and any(
            self.evaluations[plan].feasible and self.evaluations[plan].loss_kw <= target_kw
            for plan in self.best_by_count.values()
        ):
            raise StopSearch("target")
        if stop:
            raise stop

    def _enter(self, plan: Plan, evaluation: Evaluation) -> None:
        stats = self.stats
        rival = self.best_by_count.get(count := len(new_banks(plan)))

        def leads() -> bool:
            return rival is None or evaluation[:2] < self.evaluations[rival][:2]

        if leads() and evaluation.feasible and self._tabu and (objection := self._tabu(plan)):
            self.tabu_plans.append(plan)
            evaluation = evaluation._replace(
                violation=0.01, failure=objection.reason, failed_check=objection.check
            )
        stats.solves += evaluation.solves
        stats.plans += 1
        self.evaluations[plan] = evaluation
        stats.found.setdefault(plan, (stats.generation, stats.seconds))
        if leads():
            self.best_by_count[count] = plan
        if self.best is None or evaluation[:2] < self.evaluations[self.best][:2]:
            self.best = plan
            if evaluation.feasible:
                _log.info("Plan %d is the best so far, at %.6g", stats.plans, evaluation.score)
                stats.improvements.append(
                    Improvement(
                        generation=stats.generation,
                        solves=stats.solves,
                        seconds=stats.seconds,
                        objective=evaluation.objective,
                        loss_kw=evaluation.loss_kw,
                    )
                )
        _log.debug("Plan %d: %s, %s", stats.plans, evaluation, plan)
        self._show_progress()

    def ranked(self) -> list[Plan]:
        return sorted(self.evaluations, key=lambda plan: self.evaluations[plan][:2])

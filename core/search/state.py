"""The account of one search: every evaluation, what it has cost, and the best plan so far."""

import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

from varplan.core.planning.actions.action import Plan
from varplan.core.planning.evaluator import Evaluation, Evaluator
from varplan.core.progress import Progress
from varplan.core.search.checkpoint import Checkpoint
from varplan.models.result import Generation, Improvement, StopReason
from varplan.models.study import CheckName

Item = TypeVar("Item")
_log = logging.getLogger(__name__)
_PLANS_PER_BATCH = 64
_SECONDS_PER_UPDATE = 0.2
_FAILED_CHECK_PU = 0.01


class StopSearch(Exception):
    def __init__(self, reason: StopReason) -> None:
        super().__init__(reason)
        self.reason: StopReason = reason


class Objection(NamedTuple):
    """Why a plan is ruled out, though its evaluation is within the limits."""

    reason: str
    check: CheckName | None = None
    hunter: str = ""


class Found(NamedTuple):
    """When a plan was solved."""

    generation: int
    solves: int
    seconds: float


class SearchStats:
    """Solves, time and history, over all the rounds of a run."""

    def __init__(self) -> None:
        self.solves = 0
        self.plans = 0
        self.generation = 0
        self.history: list[Generation] = []
        self.improvements: list[Improvement] = []
        self.found: dict[Plan, Found] = {}
        self.stopped_by: StopReason | None = None
        self._seconds = 0.0
        self._since: float | None = None

    @property
    def seconds(self) -> float:
        return self._seconds + (0 if self._since is None else time.perf_counter() - self._since)

    @property
    def running(self) -> bool:
        """Only then do the bounds hold, and only then are solves counted."""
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
        objection: Callable[[Plan, bool], Objection | None] = lambda plan, quick: None,
    ) -> None:
        """`objection` makes the quick checks of a would-be winner, or else the costly ones."""
        self.evaluator, self.stats = evaluator, stats
        self._study = evaluator.problem.study
        self._checkpoint, self._progress, self._objection = checkpoint, progress, objection
        self.evaluations: dict[Plan, Evaluation] = {}
        self.objections: dict[Plan, Objection] = {}
        self.best: Plan = evaluator.problem.space.pinned
        """Within the limits if any plan is; else the nearest to them. It may not be checked yet."""
        self._checked: set[tuple[Plan, bool]] = set()
        self._found: dict[Plan, Found] = {}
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
        self.stats.solves += solves * self.stats.running

    def check_time(self) -> None:
        """For long work that solves nothing. Raises StopSearch, but not after the search."""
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
        if not (self.evaluations and stats.running):  # there has to be one plan to return
            return
        if study.max_solves and stats.solves + solves > study.max_solves:
            raise StopSearch("solves")
        if study.time_limit and stats.seconds > study.time_limit:
            raise StopSearch("time")

    def evaluate(self, plans: Iterable[Plan]) -> list[Evaluation]:
        asked = list(plans)
        new = [plan for plan in dict.fromkeys(asked) if plan not in self.evaluations]
        size = self.evaluator.engines.workers if self._study.time_limit else _PLANS_PER_BATCH
        for first in range(0, len(new), size):
            self._evaluate_batch(new[first : first + size])
        return [self.evaluations[plan] for plan in asked]

    def _evaluate_batch(self, plans: list[Plan]) -> None:
        known: dict[Plan, Evaluation | None] = {}
        evaluator, planned, stop = self.evaluator, 0, None
        for plan in plans:
            ready = self._checkpoint.recall(plan) or evaluator.ruled_out(plan)
            planned += ready.solves if ready else evaluator.solves_per_plan * bool(plan)
            try:
                self._allow(planned)
            except StopSearch as error:
                stop = error
                break
            known[plan] = ready
        solved = evaluator.evaluations([plan for plan, ready in known.items() if not ready])
        for plan, ready in known.items():
            evaluation = ready or next(solved)
            if not ready:
                self._checkpoint.record(plan, evaluation)
            self._enter(plan, evaluation)
        self._checkpoint.flush()
        if self.stats.running and (target_kw := self._study.genetic.stop_at_kw):
            met = (p for p in known if self.evaluations[p].loss_kw <= target_kw)
            if any(map(self.passes_checks, met)):
                raise StopSearch("target")
        if stop:
            raise stop

    def _enter(self, plan: Plan, evaluation: Evaluation) -> None:
        stats = self.stats
        stats.solves += evaluation.solves * stats.running
        stats.plans += stats.running
        self.evaluations[plan] = evaluation
        self._found[plan] = Found(stats.generation, stats.solves, stats.seconds)
        stats.found.setdefault(plan, self._found[plan])
        if evaluation[:2] < self.evaluations.get(self.best, evaluation)[:2]:
            self.best = plan
            _log.info("Plan %d is the best so far, at %.6g", stats.plans, evaluation.score)
        _log.debug("Plan %d: %s, %s", stats.plans, evaluation, plan)
        self._show_progress()

    def passes_checks(self, plan: Plan, *, only_quick: bool = False) -> bool:
        """Whether a solved plan is within the limits, and nothing can be said against it."""
        for quick in (True,) if only_quick else (True, False):
            if not self.evaluations[plan].feasible or (plan, quick) in self._checked:
                continue
            self._checked.add((plan, quick))
            if objection := self._objection(plan, quick):
                _log.info("A plan is set aside: %s", objection.reason)
                self.objections[plan] = objection
                self.evaluations[plan] = self.evaluations[plan]._replace(
                    violation=_FAILED_CHECK_PU,
                    failure=objection.reason,
                    failed_check=objection.check,
                )
                self.best = min(self.evaluations, key=lambda other: self.evaluations[other][:2])
        return self.evaluations[plan].feasible

    def leader(self, *, only_quick: bool = False) -> Plan:
        """The best plan that passes the checks, or else the nearest to the limits."""
        while self.evaluations[self.best].feasible:
            if self.passes_checks(self.best, only_quick=only_quick):
                break
            self.check_time()
        return self.best

    def ranked(self) -> list[Plan]:
        return sorted(self.evaluations, key=lambda plan: self.evaluations[plan][:2])

    def close(self) -> None:
        """Write the history of the best plan, now that it is known which failed their checks."""
        stats, least, first = self.stats, math.inf, min(self._found.values()).generation
        best: dict[int, float] = {}
        for plan, found in self._found.items():
            if (evaluation := self.evaluations[plan]).feasible and evaluation.score < least:
                least, best[found.generation] = evaluation.score, evaluation.objective
                figures = {"objective": evaluation.objective, "loss_kw": evaluation.loss_kw}
                stats.improvements.append(Improvement.model_validate(found._asdict() | figures))
        for number, row in enumerate(stats.history):
            if row.generation >= first and row.best is None:
                so_far = [value for at, value in best.items() if at <= row.generation]
                stats.history[number] = row.model_copy(
                    update={"best": so_far[-1] if so_far else None}
                )

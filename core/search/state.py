"""The account of one search: every evaluation, what it has cost, and the best plan so far."""

import heapq
import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

from varplan.core.planning.actions.action import Plan
from varplan.core.planning.evaluator import Evaluation, Evaluator
from varplan.core.progress import Progress
from varplan.core.search.checkpoint import Checkpoint
from varplan.models.result import Check, Generation, Improvement, StopReason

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
    check: Check | None = None
    at_fault: tuple[int, ...] = ()
    """As in `Evaluation`."""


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
    """No plan is solved twice, and the order of results never depends on the workers.

    A plan is first solved where it can gain. Only for as long as it would lead does it go on to
    the quick checks, to the other scenarios, and to the costly checks.
    """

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
        self.changes = 0
        """How many times an evaluation has been entered or changed."""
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
        for start in range(0, len(new), _PLANS_PER_BATCH):
            batch = new[start : start + _PLANS_PER_BATCH]
            for first in range(0, len(batch), size):
                self._solve(batch[first : first + size])
            self._choose_best(plan for plan in (self.best, *batch) if plan in self.evaluations)
        return [self.evaluations[plan] for plan in asked]

    def _solve(self, plans: list[Plan]) -> None:
        known: dict[Plan, Evaluation | None] = {}
        evaluator, planned, stop = self.evaluator, 0, None
        # The plain algorithm breeds from every plan, so it has to know the whole of each.
        complete = self._study.search == "genetic" or not self.evaluations
        solves = evaluator.solves_per_plan if complete else evaluator.priced_solves
        for plan in plans:
            ready = self._checkpoint.recall(plan, False) or evaluator.ruled_out(plan)
            planned += ready.solves if ready else solves * bool(plan)
            try:
                self._allow(planned)
            except StopSearch as error:
                stop = error
                break
            known[plan] = ready
        unknown = [plan for plan, ready in known.items() if not ready]
        solved = evaluator.evaluations(unknown, complete=complete)
        for plan, ready in known.items():
            evaluation = ready or next(solved)
            if not ready:
                self._checkpoint.record(plan, False, evaluation)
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
        self._found[plan] = self._now()
        stats.found.setdefault(plan, self._found[plan])
        self.changes += 1
        _log.debug("Plan %d: %s, %s", stats.plans, evaluation, plan)
        self._show_progress()

    def completed(self, plan: Plan) -> Evaluation:
        """The evaluation of a solved plan in every scenario, unless a check has ruled it out."""
        if not (part := self.evaluations[plan]).complete and plan not in self.objections:
            self.spend(self.evaluator.solves_per_plan - part.solves)
            if not (whole := self._checkpoint.recall(plan, True)):
                self._checkpoint.record(plan, True, whole := self.evaluator.evaluate(plan))
                self._checkpoint.flush()
            if whole.score < math.inf or not part.feasible:
                self.evaluations[plan], self.changes = whole, self.changes + 1
            else:  # what it does where it solves still tells the search something
                self._set_aside(plan, Objection(whole.failure, at_fault=whole.at_fault))
            if self.stats.found[plan] is self._found[plan]:
                self.stats.found[plan] = self._found[plan] = self._now()
        return self.evaluations[plan]

    def _now(self) -> Found:
        return Found(self.stats.generation, self.stats.solves, self.stats.seconds)

    def from_best(self, plans: Iterable[Plan]) -> Iterator[Plan]:
        """These solved plans in their true order. Each is completed as it comes to the front."""
        heap = [(self.evaluations[plan][:2], n, plan) for n, plan in enumerate(plans)]
        heapq.heapify(heap)
        while heap:
            rank, number, plan = heapq.heappop(heap)
            found = self.evaluations[plan]
            if not found.complete and (not found.feasible or self._passes(plan, quick=True)):
                self.completed(plan)
            if (true := self.evaluations[plan][:2]) == rank:
                yield plan
            else:
                heapq.heappush(heap, (true, number, plan))

    def _choose_best(self, plans: Iterable[Plan]) -> None:
        if (best := next(self.from_best(plans))) != self.best:
            self.best, score = best, self.evaluations[best].score
            _log.info("After %d plans, the best so far is at %.6g", self.stats.plans, score)

    def _passes(self, plan: Plan, *, quick: bool) -> bool:
        if self.evaluations[plan].feasible and (plan, quick) not in self._checked:
            self._checked.add((plan, quick))
            if objection := self._objection(plan, quick):
                self._set_aside(plan, objection)
        return self.evaluations[plan].feasible

    def _set_aside(self, plan: Plan, objection: Objection) -> None:
        _log.info("A plan is set aside: %s", objection.reason)
        self.objections[plan], self.changes = objection, self.changes + 1
        self.evaluations[plan] = self.evaluations[plan]._replace(
            violation=_FAILED_CHECK_PU,
            failure=objection.reason,
            failed_check=objection.check.name if objection.check else None,
            at_fault=objection.at_fault,
        )

    def passes_checks(self, plan: Plan) -> bool:
        """Whether a solved plan is within the limits, and nothing can be said against it."""
        is_within = self._passes(plan, quick=True) and self.completed(plan).feasible
        if not (passes := is_within and self._passes(plan, quick=False)) and plan == self.best:
            self._choose_best(self.evaluations)
        return passes

    def leader(self) -> Plan:
        """The best plan that passes the checks, or else the nearest to the limits."""
        self._choose_best(self.evaluations)
        while self.evaluations[self.best].feasible and not self.passes_checks(self.best):
            self.check_time()
        return self.best

    def ranked(self) -> list[Plan]:
        """By what is known of each so far."""
        return sorted(self.evaluations, key=lambda plan: self.evaluations[plan][:2])

    def close(self) -> None:
        """Write the history of the best plan, now that it is known which failed their checks."""
        stats, least, first = self.stats, math.inf, min(self._found.values()).generation
        best: dict[int, float] = {}
        for plan, found in sorted(self._found.items(), key=lambda entry: entry[1]):
            evaluation = self.evaluations[plan]
            if evaluation.complete and evaluation.feasible and evaluation.score < least:
                least, best[found.generation] = evaluation.score, evaluation.objective
                figures = {"objective": evaluation.objective, "loss_kw": evaluation.loss_kw}
                stats.improvements.append(Improvement.model_validate(found._asdict() | figures))
        for number, row in enumerate(stats.history):
            if row.generation >= first and row.best is None:
                so_far = [value for at, value in best.items() if at <= row.generation]
                stats.history[number] = row.model_copy(
                    update={"best": so_far[-1] if so_far else None}
                )

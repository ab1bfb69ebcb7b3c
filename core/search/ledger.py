"""The account of one search: every verdict, what it has cost, and the best plan so far."""

import time
from collections.abc import Callable, Iterable

from varplan.core.planning.offer import Layout
from varplan.core.planning.scoring import Scorer, Verdict
from varplan.core.progress import Progress
from varplan.core.search.journal import Journal
from varplan.models.result import Generation, Improvement, StopReason

_PLANS_PER_BATCH = 64


class StopSearch(Exception):
    def __init__(self, reason: StopReason) -> None:
        super().__init__(reason)
        self.reason: StopReason = reason


class Meter:
    """Solves, time and history, over all the rounds of a run."""

    def __init__(self) -> None:
        self.solves = 0
        self.plans = 0
        self.generation = 0
        self.history: list[Generation] = []
        self.improvements: list[Improvement] = []
        self.found: dict[Layout, tuple[int, float]] = {}
        """The generation and the second at which each plan was first solved."""
        self.stopped_by: StopReason | None = None
        self._seconds = 0.0
        self._since: float | None = None

    @property
    def seconds(self) -> float:
        return self._seconds + (0 if self._since is None else time.perf_counter() - self._since)

    @property
    def bound(self) -> str:
        """The option that cut the search short, if one did."""
        return {"time": "--time-limit", "solves": "--max-solves"}.get(self.stopped_by or "", "")

    def __enter__(self) -> None:
        self._since = time.perf_counter()

    def __exit__(self, *_: object) -> None:
        self._seconds, self._since = self.seconds, None


class Ledger:
    """No plan is solved twice, and the order of results never depends on the workers."""

    def __init__(
        self,
        scorer: Scorer,
        meter: Meter,
        journal: Journal,
        progress: Progress,
        veto: Callable[[Layout], str] | None = None,
    ) -> None:
        """`veto` names a costly check that a plan fails. It is asked only of would-be winners."""
        self.scorer, self.meter = scorer, meter
        self._study = scorer.problem.study
        self._journal, self._progress, self._veto = journal, progress, veto
        self.verdicts: dict[Layout, Verdict] = {}
        self.best_by_count: dict[int, Layout] = {}
        self.vetoed: list[Layout] = []
        self.best: Layout | None = None
        """Within the limits if any plan is; else the nearest to them."""

    def spend(self, solves: int) -> None:
        """Count solves that are about to be made, or stop the search if a bound forbids them."""
        self._allow(solves)
        self.meter.solves += solves

    def _allow(self, solves: int) -> None:
        study, meter = self._study, self.meter
        if not self.verdicts:  # there has to be one plan to return
            return
        if study.max_solves and meter.solves + solves > study.max_solves:
            raise StopSearch("solves")
        if study.time_limit and meter.seconds > study.time_limit:
            raise StopSearch("time")

    def judge(self, layouts: Iterable[Layout]) -> list[Verdict]:
        asked = list(layouts)
        new = [layout for layout in dict.fromkeys(asked) if layout not in self.verdicts]
        size = _PLANS_PER_BATCH
        if self._study.time_limit:
            size = self.scorer.engines.workers
        for first in range(0, len(new), size):
            self._judge_batch(new[first : first + size])
        return [self.verdicts[layout] for layout in asked]

    def _judge_batch(self, layouts: list[Layout]) -> None:
        known: dict[Layout, Verdict | None] = {}
        jobs, planned, stop = [], 0, None
        for layout in layouts:
            ready = self._journal.recall(layout) or self.scorer.prepare(layout)
            planned += ready.solves if isinstance(ready, Verdict) else len(ready[1].trials)
            try:
                self._allow(planned)
            except StopSearch as error:
                stop = error
                break
            known[layout] = ready if isinstance(ready, Verdict) else None
            if not isinstance(ready, Verdict):
                jobs.append((layout, *ready))
        solved = self.scorer.verdicts(jobs)
        for layout, recalled in known.items():
            verdict = recalled or next(solved)
            if not recalled:
                self._journal.record(layout, verdict)
            self._enter(layout, verdict)
        self._journal.flush()
        target_kw = self._study.genetic.stop_at_kw
        if target_kw and any(
            self.verdicts[layout].feasible and self.verdicts[layout].loss_kw <= target_kw
            for layout in self.best_by_count.values()
        ):
            raise StopSearch("target")
        if stop:
            raise stop

    def _enter(self, layout: Layout, verdict: Verdict) -> None:
        meter = self.meter
        meter.solves += verdict.solves
        meter.plans += 1
        rival = self.best_by_count.get(len(layout))
        leads = rival is None or verdict[:2] < self.verdicts[rival][:2]
        if leads and verdict.feasible and self._veto and (failure := self._veto(layout)):
            self.vetoed.append(layout)
            verdict = verdict._replace(violation=0.01, failure=failure)
            leads = rival is None or verdict[:2] < self.verdicts[rival][:2]
        self.verdicts[layout] = verdict
        meter.found.setdefault(layout, (meter.generation, meter.seconds))
        if leads:
            self.best_by_count[len(layout)] = layout
        if self.best is None or verdict[:2] < self.verdicts[self.best][:2]:
            self.best = layout
            if verdict.feasible:
                meter.improvements.append(
                    Improvement(
                        generation=meter.generation,
                        solves=meter.solves,
                        seconds=meter.seconds,
                        objective=verdict.objective,
                        loss_kw=verdict.loss_kw,
                    )
                )
        self._progress.update(meter.plans)

    def ranked(self) -> list[Layout]:
        return sorted(self.verdicts, key=lambda layout: self.verdicts[layout][:2])

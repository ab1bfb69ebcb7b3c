"""The typed client: engine processes that share out requests."""

import os
import queue
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Self

from varplan.core.engine.process import EngineProcess
from varplan.core.engine.requests import (
    Answer,
    Linearize,
    OpenSolver,
    Request,
    Simulate,
    SolveCases,
)
from varplan.models.errors import EngineCrashError
from varplan.models.solves import (
    DivergedError,
    OperatingPoint,
    PowerFlowCase,
    PowerFlowResult,
    SolveFailure,
    TimeSeriesResult,
)


def usable_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


class EnginePool:
    """A worker that dies is replaced, and its request is tried once more."""

    def __init__(self) -> None:
        self._engines = [EngineProcess()]
        self._solver: OpenSolver | None = None
        self._opened: set[EngineProcess] = set()
        self._idle: queue.SimpleQueue[EngineProcess] = queue.SimpleQueue()
        self._idle.put(self._engines[0])
        self._threads: ThreadPoolExecutor | None = None
        self._closed = False
        self.crashes = 0

    @property
    def workers(self) -> int:
        return len(self._engines)

    def grow(self, workers: int) -> None:
        if workers > self.workers:
            while self.workers < workers:
                self._engines.append(EngineProcess())
                self._idle.put(self._engines[-1])
            self._threads = ThreadPoolExecutor(workers)

    def ask(self, request: Request[Answer], tick: Callable[[int], None] | None = None) -> Answer:
        """The answer of any idle worker. A second crash raises EngineCrashError."""
        engine = self._idle.get()
        try:
            try:
                return self._ask(engine, request, tick)
            except EngineCrashError:
                if self._closed:
                    raise
            return self._ask(engine, request, tick)
        finally:
            self._idle.put(engine)

    def set_solver(self, solver: OpenSolver) -> None:
        """Each worker loads the search's circuit when it first needs it."""
        self._solver = solver
        self._opened.clear()

    def load_solver(self) -> None:
        """Now, so that the search's clock does not count it."""
        list(self.solve([()] * self.workers))

    def solve(
        self, jobs: Sequence[Sequence[PowerFlowCase]]
    ) -> Iterator[list[PowerFlowResult] | SolveFailure]:
        """Each job's results, in order, or the reason why it has none."""
        # More kvar means more control iterations.
        kvar = [sum(size for case in cases for _, size in case.kvar) for cases in jobs]
        return self._shared(lambda job: self._or_crashed(SolveCases(jobs[job])), kvar)

    def simulate(
        self, requests: Sequence[Simulate]
    ) -> Iterator[TimeSeriesResult | DivergedError | SolveFailure]:
        """Each request's result, in order, or the reason why it has none."""

        def work(job: int) -> TimeSeriesResult | DivergedError | SolveFailure:
            try:
                return self._or_crashed(requests[job])
            except DivergedError as error:
                return error

        return self._shared(work, [0.0] * len(requests))

    def linearize(self, cases: Sequence[PowerFlowCase]) -> list[OperatingPoint] | SolveFailure:
        return self._or_crashed(Linearize(cases))

    def _shared(self, work: Callable[[int], Answer], lengths: Sequence[float]) -> Iterator[Answer]:
        """Long jobs go first, so that the workers end together."""
        jobs = range(len(lengths))
        if not self._threads or len(jobs) < 2:
            return map(work, jobs)
        order = sorted(jobs, key=lambda job: -lengths[job])
        started = {job: self._threads.submit(work, job) for job in order}
        return (started.pop(job).result() for job in jobs)

    def _or_crashed(self, request: Request[Answer]) -> Answer | SolveFailure:
        try:
            return self.ask(request)
        except EngineCrashError:
            if self._closed:
                raise
            return SolveFailure.CRASHED

    def _ask(
        self, engine: EngineProcess, request: Request[Answer], tick: Callable[[int], None] | None
    ) -> Answer:
        try:
            if isinstance(request, SolveCases | Linearize) and engine not in self._opened:
                assert self._solver, "set_solver comes first"
                engine.ask(self._solver)
                self._opened.add(engine)
            return engine.ask(request, tick)
        except EngineCrashError:
            if not self._closed:
                self.crashes += 1
                self._opened.discard(engine)
                engine.restart()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closed = True
        if self._threads:
            self._threads.shutdown(wait=False, cancel_futures=True)
        for engine in self._engines:
            engine.close()

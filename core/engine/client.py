"""The typed client: engine processes that share out requests."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Self, cast

from varplan.core.engine.process import ProcessPool, WorkerEndedError, WorkerProcess
from varplan.core.engine.requests import (
    Answer,
    Linearize,
    OpenSolver,
    Request,
    Simulate,
    SolveCases,
)
from varplan.models.circuit import Circuit, MonitoredQuantities
from varplan.models.errors import EngineCrashError
from varplan.models.solves import (
    DivergedError,
    OperatingPoint,
    PowerFlowCase,
    PowerFlowResult,
    SolveFailure,
    TimeSeriesResult,
)

_log = logging.getLogger(__name__)
_LASTING = (Circuit, MonitoredQuantities)
_SECONDS_BETWEEN_LOOKS = 0.2


def usable_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def _in_order(started: dict[int, Future[Answer]], waiting: Callable[[], None]) -> Iterator[Answer]:
    """Jobs that have not begun are dropped if the caller stops listening."""
    try:
        for job in sorted(started):
            while not wait([started[job]], _SECONDS_BETWEEN_LOOKS).done:
                waiting()
            yield started.pop(job).result()
    finally:
        for future in started.values():
            future.cancel()


class EnginePool:
    """Processes that run OpenDSS. One that dies is replaced, and its request is tried once more."""

    def __init__(self) -> None:
        self._pool = ProcessPool("varplan.core.engine.opendss.worker", attempts=2)
        self._pool.grow(1)
        self._solver: OpenSolver | None = None
        self._opened: set[WorkerProcess] = set()
        self._threads: ThreadPoolExecutor | None = None

    @property
    def workers(self) -> int:
        return self._pool.size

    @property
    def crashes(self) -> int:
        return self._pool.crashes

    def grow(self, workers: int) -> None:
        if workers > self.workers:
            _log.info("Starting engine processes, to make %d.", workers)
            self._pool.grow(workers)
            self._threads = ThreadPoolExecutor(workers)

    def ask(self, request: Request[Answer], tick: Callable[[int], None] | None = None) -> Answer:
        """The answer of any idle worker. A second crash raises EngineCrashError.

        A worker is sent each circuit and each of a deck's large files once.
        """

        def work(engine: WorkerProcess) -> Answer:
            if not isinstance(request, SolveCases | Linearize):
                return cast(Answer, engine.ask(request, tick, _LASTING))
            if engine not in self._opened:
                assert self._solver, "set_solver comes first"
                engine.ask(self._solver, lasting=_LASTING)
                self._opened.add(engine)
            return cast(Answer, engine.ask(request, tick))

        try:
            return self._pool.run(work)
        except WorkerEndedError as ended:
            raise EngineCrashError(
                f"The OpenDSS engine crashed ({ended}). If it does so again, check that the model"
                " loads and solves in OpenDSS itself. Too little memory is one known cause, and a"
                " delta capacitor given by cmatrix is another."
            ) from None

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
        return self._shared(
            lambda job: self._or_crashed(lambda: self.ask(SolveCases(jobs[job]))), kvar
        )

    def simulate(
        self,
        requests: Sequence[Simulate],
        ask: Callable[[Simulate], TimeSeriesResult] | None = None,
        waiting: Callable[[], None] = lambda: None,
    ) -> Iterator[TimeSeriesResult | DivergedError | SolveFailure]:
        """Each request's result, in order, or the reason why it has none.

        `ask` takes the place of our own, where a result may need more than one run. `waiting` is
        called now and then, in the caller's thread, while several workers are busy.
        """

        def work(job: int) -> TimeSeriesResult | DivergedError | SolveFailure:
            try:
                return self._or_crashed(lambda: (ask or self.ask)(requests[job]))
            except DivergedError as error:
                return error

        return self._shared(work, [0.0] * len(requests), waiting)

    def linearize(self, cases: Sequence[PowerFlowCase]) -> list[OperatingPoint] | SolveFailure:
        return self._or_crashed(lambda: self.ask(Linearize(cases)))

    def _shared(
        self,
        work: Callable[[int], Answer],
        lengths: Sequence[float],
        waiting: Callable[[], None] = lambda: None,
    ) -> Iterator[Answer]:
        """Long jobs go first, so that the workers end together."""
        jobs = range(len(lengths))
        if not self._threads or len(jobs) < 2:
            return map(work, jobs)
        order = sorted(jobs, key=lambda job: -lengths[job])
        return _in_order({job: self._threads.submit(work, job) for job in order}, waiting)

    def _or_crashed(self, ask: Callable[[], Answer]) -> Answer | SolveFailure:
        try:
            return ask()
        except EngineCrashError:
            if self._pool.closed:
                raise
            return SolveFailure.CRASHED

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._threads:
            self._threads.shutdown(wait=False, cancel_futures=True)
        self._pool.close()

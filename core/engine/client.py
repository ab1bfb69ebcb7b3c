"""Engine processes that each hold the search's circuit, and share out its trials."""

import os
import queue
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

from varplan.core.engine.process import EngineProcess
from varplan.models.errors import EngineCrashError
from varplan.models.solves import OperatingPoint, PowerFlowCase, PowerFlowResult

CRASHED = "crashed"


def usable_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


class EnginePool:
    """A worker that dies is replaced, and its job is tried once more and then set aside."""

    def __init__(self) -> None:
        self._engines = [EngineProcess()]
        self._solver: tuple[object, ...] = ()
        self._opened: set[EngineProcess] = set()
        self._idle: queue.SimpleQueue[EngineProcess] = queue.SimpleQueue()
        self._idle.put(self._engines[0])
        self._threads: ThreadPoolExecutor | None = None
        self._closed = False
        self.crashes = 0

    @property
    def workers(self) -> int:
        return len(self._engines)

    def call(self, method: str, *args: object, **options: Any) -> Any:
        """Work that cannot be set aside: a second crash is the caller's."""
        try:
            return self._engines[0].call(method, *args, **options)
        except EngineCrashError:
            self._replace(self._engines[0])
            return self._engines[0].call(method, *args, **options)

    def set_bench(self, *bench: object) -> None:
        """What `Engine.open_solver` takes. Each worker loads it when it is first needed."""
        self._solver = bench
        self._opened.clear()

    def grow(self, workers: int) -> None:
        if workers > self.workers:
            while self.workers < workers:
                self._engines.append(EngineProcess())
                self._idle.put(self._engines[-1])
            self._threads = ThreadPoolExecutor(workers)

    def load_bench(self) -> None:
        """Now, so that the search's clock does not count it."""
        list(self.run([()] * self.workers))

    def run(self, jobs: Sequence[Sequence[PowerFlowCase]]) -> Iterator[list[PowerFlowResult] | str]:
        """Each job's readings, in order, or the reason why it has none."""
        if not self._threads or len(jobs) < 2:
            return (self._work("run", flow_cases) for flow_cases in jobs)
        # More kvar means more control iterations. Long jobs go first, so workers end together.
        kvar = [
            sum(size for flow_case in flow_cases for _, size in flow_case.kvar)
            for flow_cases in jobs
        ]
        order = sorted(range(len(jobs)), key=lambda job: -kvar[job])
        started = {job: self._threads.submit(self._work, "run", jobs[job]) for job in order}
        return (started.pop(job).result() for job in range(len(jobs)))

    def operating_points(self, flow_cases: Sequence[PowerFlowCase]) -> list[OperatingPoint] | str:
        points: list[OperatingPoint] | str = self._work("operating_points", flow_cases)
        return points

    def _work(self, method: str, flow_cases: Sequence[PowerFlowCase]) -> Any:
        engine = self._idle.get()
        try:
            for _ in range(2):
                try:
                    if engine not in self._opened:
                        engine.call("open_solver", *self._solver)
                        self._opened.add(engine)
                    return engine.call(method, flow_cases)
                except EngineCrashError:
                    if self._closed:
                        raise
                    self._replace(engine)
            return CRASHED
        finally:
            self._idle.put(engine)

    def _replace(self, engine: EngineProcess) -> None:
        self.crashes += 1
        self._opened.discard(engine)
        engine.restart()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closed = True
        if self._threads:
            self._threads.shutdown(wait=False, cancel_futures=True)
        for engine in self._engines:
            engine.close()

"""Share tasks out among worker processes, on this machine or on a cluster."""

import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import islice
from typing import Self, TypeVar

from varplan.core.batch.executors.processes import TaskPool
from varplan.models.errors import InputError, VarplanError

Key = TypeVar("Key")
Answer = TypeVar("Answer")


class Executor(ABC):
    """A task is a picklable call. It refers to nothing on disk, and may be run more than once."""

    @property
    @abstractmethod
    def workers(self) -> int:
        """How many tasks run at once."""

    @abstractmethod
    def close(self) -> None:
        """Stop whatever is still running."""

    @abstractmethod
    def _submit(self, task: bytes) -> Future[bytes]: ...

    def _reply(self, future: Future[bytes]) -> bytes:
        return future.result()

    def _check(self) -> None:  # noqa: B027
        """Raise if no task can ever finish."""

    def run(
        self, tasks: Iterable[tuple[Key, Callable[[], Answer]]]
    ) -> Iterator[tuple[Key, Answer | Exception]]:
        """Each task's answer, or the error that it raised, as soon as there is one.

        A task is drawn only when a worker is free for it, so memory does not grow with their
        number.
        """
        waiting = iter(tasks)
        running: dict[Future[bytes], Key] = {}
        while True:
            for key, task in islice(waiting, max(0, self.workers - len(running))):
                running[self._submit(pickle.dumps(task))] = key
            if not running:
                return
            # With no timeout, Windows would not deliver Ctrl-C.
            done, _ = wait(running, timeout=0.5, return_when=FIRST_COMPLETED)
            if not done:
                self._check()
            for future in done:
                yield running.pop(future), pickle.loads(self._reply(future))

    def call(self, task: Callable[[], Answer]) -> Answer:
        [(_, answer)] = self.run([(None, task)])
        if isinstance(answer, Exception):
            raise answer
        return answer

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class LocalExecutor(Executor):
    """Processes on this machine. Each starts when there is first a task for it."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._pool = TaskPool()
        self._threads = ThreadPoolExecutor(workers)

    @property
    def workers(self) -> int:
        return self._workers

    def _submit(self, task: bytes) -> Future[bytes]:
        return self._threads.submit(self._pool.perform, task)

    def close(self) -> None:
        self._pool.close()
        self._threads.shutdown(cancel_futures=True)


def open_executor(workers: int | None, scheduler: str | None) -> Executor:
    """With a Dask scheduler's address, `workers` caps the tasks that run at once."""
    if workers is not None and workers < 1:
        raise InputError(f"workers is {workers}. Give 1 or more.")
    if scheduler is not None:
        from varplan.core.batch.executors.cluster import DaskExecutor

        return DaskExecutor(scheduler, workers)
    from varplan.core.engine.client import usable_cores

    return LocalExecutor(workers or usable_cores())


def cause_of(error: Exception) -> str:
    """A task's error, on one line for a table."""
    if isinstance(error, MemoryError):
        return "Memory ran out. Use fewer --workers."
    text = " ".join(str(error).split())
    return text if isinstance(error, VarplanError) else f"A fault in varplan ({text})."

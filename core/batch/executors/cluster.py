"""Run tasks on a Dask cluster.

A Dask worker hands each task to a process of its own. Its threads would otherwise share one
interpreter lock, and the global state of DEAP and Matplotlib.
"""

import contextlib
import logging
import pickle
import threading
import time
import uuid
import warnings
from concurrent.futures import Future
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

from varplan.core.batch.executors.executor import Executor
from varplan.core.batch.executors.processes import TaskPool, WorkerLostError
from varplan.models.errors import InputError

VERSION = version("varplan")
CONNECT_S = 10.0
FIRST_WORKER_S = 20.0
NO_WORKERS_S = 120.0
_GOODBYE_S = 5.0
_RECOUNT_S = 2.0
_ABANDONED_S = 600.0


class DaskExecutor(Executor):
    def __init__(self, address: str, most_workers: int | None) -> None:
        self._address, self._most_workers = address, most_workers
        self._job = uuid.uuid4().hex
        self._threads, self._counted_at, self._manned_at = 0, 0.0, time.monotonic()
        self._client = _connect(address)
        self._futures = self._client.get_executor(pure=False)
        try:
            self._check_workers()
        except BaseException:
            self.close()
            raise

    def _check_workers(self) -> None:
        try:
            self._client.wait_for_workers(1, timeout=FIRST_WORKER_S)
        except TimeoutError:
            raise InputError(
                f"The Dask scheduler at {self._address} has no workers."
                f" Start some with: dask worker {self._address}"
            ) from None
        found = self._client.run(version, "varplan", on_error="return")
        # A worker that has just died answers with an OSError, and will be given no task.
        found = {f"worker {name}": v for name, v in found.items() if not isinstance(v, OSError)}
        try:
            self._client.run_on_scheduler(version, "varplan")
        except ImportError as error:
            found["scheduler"] = error
        if problems := [_mismatch(name, v, VERSION) for name, v in found.items() if v != VERSION]:
            raise InputError(*problems)

    @property
    def workers(self) -> int:
        now = time.monotonic()
        if not self._threads or now - self._counted_at > _RECOUNT_S:
            try:
                self._threads = sum(self._client.nthreads().values())
            except Exception:  # a closed client fails in several ways
                raise self._lost("its scheduler") from None
            self._counted_at = now
            if self._threads:
                self._manned_at = now
        return max(1, min(self._threads, self._most_workers or self._threads))

    def _check(self) -> None:
        if not self._threads and time.monotonic() - self._manned_at > NO_WORKERS_S:
            raise self._lost("all its workers")

    def _lost(self, what: str) -> WorkerLostError:
        return WorkerLostError(
            f"The Dask cluster at {self._address} has lost {what}. Start it again, then repeat"
            " this command with the same --out: what is finished is kept."
        )

    def _submit(self, task: bytes) -> Future[bytes]:
        try:
            with warnings.catch_warnings():
                # Scattered data, which Dask advises, is lost with the worker that holds it.
                warnings.filterwarnings("ignore", "Sending large graph")
                future: Future[bytes] = self._futures.submit(_relay, self._job, VERSION, task)
        except Exception:
            raise self._lost("its scheduler") from None
        return future

    def _reply(self, future: Future[bytes]) -> bytes:
        from distributed import KilledWorker

        if future.cancelled() or isinstance(future.exception(), OSError):
            raise self._lost("its scheduler")
        if isinstance(future.exception(), KilledWorker):
            message = "Every Dask worker that took it ended. Their logs may say why."
            return pickle.dumps(WorkerLostError(message))
        if isinstance(future.exception(), ImportError):
            raise InputError(_mismatch("worker that joined last", None, VERSION))
        return future.result()

    def close(self) -> None:
        client = self._client
        with contextlib.suppress(Exception):
            self._futures.shutdown(wait=False)
            client.sync(client.run, _dismiss, self._job, callback_timeout=_GOODBYE_S)
        with contextlib.suppress(Exception):
            client.close(timeout=_GOODBYE_S)


def _connect(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--scheduler needs Dask, which is in varplan's extra 'cluster'."
            ' Install it with: pip install "varplan[cluster]"'
        ) from None
    # It logs tracebacks, even after it is closed, for faults that we report or survive.
    for name in [*logging.root.manager.loggerDict]:
        if name.partition(".")[0] == "distributed":
            logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    connect: Any = distributed.Client
    try:
        if not address.strip():
            raise ValueError("the address is empty")
        return connect(address, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError, AssertionError) as error:
        raise InputError(
            f"--scheduler: no Dask scheduler answers at '{address}' ({error}). Give the address"
            " that `dask scheduler` prints, such as tcp://HOST:8786."
        ) from None


def _mismatch(name: str, found: object, wanted: str) -> str:
    has = f"varplan {found}" if isinstance(found, str) else "no varplan"
    return f"The Dask {name} has {has}. Install varplan {wanted} there, and start it again."


# The rest runs on the Dask workers.


@dataclass
class _Job:
    pool: TaskPool = field(default_factory=TaskPool)
    running: int = 0
    expiry: threading.Timer | None = None


_jobs: dict[str, _Job] = {}
_jobs_lock = threading.Lock()


def _relay(name: str, wanted: str, task: bytes) -> bytes:
    if wanted != VERSION:  # this worker joined after the check
        raise InputError(_mismatch("worker that joined last", VERSION, wanted))
    with _jobs_lock:
        job = _jobs.setdefault(name, _Job())
        job.running += 1
        if job.expiry:
            job.expiry.cancel()
    try:
        return job.pool.perform(task)
    finally:
        with _jobs_lock:
            job.running -= 1
            if not job.running:  # a client that is killed never dismisses its processes
                job.expiry = threading.Timer(_ABANDONED_S, _dismiss, [name])
                job.expiry.daemon = True
                job.expiry.start()


def _dismiss(name: str) -> None:
    with _jobs_lock:
        job = _jobs.pop(name, None)
    if job:
        job.pool.close()

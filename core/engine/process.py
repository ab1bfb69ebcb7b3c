"""Worker processes, and the pool that replaces one when it dies.

OpenDSS runs in them, so that an abort cannot take the caller with it, and so do the tasks of a
fleet or an experiment. They are plain subprocesses: multiprocessing's pools give up when one member
dies, need a main guard in a user's script, and cannot be started from a Dask worker.
"""

import contextlib
import logging
import os
import pickle
import queue
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import traceback
import weakref
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, NoReturn, TypeVar

from varplan.core.engine.messages import Message, Receiver, Sender
from varplan.models.errors import OutputError, VarplanError

T = TypeVar("T")
Tick = Callable[[Any], None]
"""It hears of progress: as a rule, the number of steps that are done."""

# The workers already fill the cores.
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OPENBLAS", "OMP", "MKL")}
_LOG = logging.getLogger("varplan")
_open_pools: "weakref.WeakSet[ProcessPool]" = weakref.WeakSet()


class WorkerEndedError(Exception):
    """A worker ended before it answered. The text gives its exit code and its last words."""


class WorkerFaultError(RuntimeError):
    """An error that a worker did not expect, with its traceback there as the cause."""

    def __init__(self, summary: str, trace: str) -> None:
        super().__init__(summary, trace)
        self.__cause__ = Exception(f"In a worker process:\n{trace}")

    def __str__(self) -> str:
        return str(self.args[0])


class WorkerProcess:
    """A fresh interpreter that runs `module`, which calls `serve`. It has a temporary folder.

    The child ends when its input closes, however we end.
    """

    def __init__(self, module: str) -> None:
        self._sender = Sender()
        try:
            self._output = tempfile.TemporaryFile(prefix="varplan-")  # noqa: SIM115
            self._scratch = Path(tempfile.mkdtemp(prefix="varplan-"))
        except OSError as error:
            raise OutputError(f"No temporary folder can be made: {error}.") from None
        # In a group of its own it does not hear Ctrl-C, which is its parent's to handle.
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-m", module, str(self._scratch)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._output,
            env=os.environ | _ONE_THREAD,
            process_group=0,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )

    def ask(self, request: object, tick: Tick | None = None, lasting: tuple[type, ...] = ()) -> Any:
        """The answer, or the error that the worker raised. `tick` hears of the work done.

        See `Sender.pack` for `lasting`.
        """
        assert self._child.stdin and self._child.stdout
        unsent = (_LOG.getEffectiveLevel(), self._sender.pack(request, lasting))
        try:
            pickle.dump(unsent, self._child.stdin, pickle.HIGHEST_PROTOCOL)
            self._child.stdin.flush()
        except (OSError, ValueError):
            raise self._ended() from None
        while True:
            try:
                kind, value = pickle.load(self._child.stdout)
            except (EOFError, OSError, ValueError, pickle.UnpicklingError):
                raise self._ended() from None
            if kind == "answer":
                return value
            if kind == "error":
                raise value
            if kind == "log":
                logging.getLogger(value[0]).log(value[1], "%s", value[2])
            elif tick:
                tick(value)

    def _ended(self) -> WorkerEndedError:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._child.wait(timeout=5)
        said = ""
        with contextlib.suppress(OSError, ValueError):
            self._output.seek(0)
            lines = self._output.read().decode("utf-8", errors="replace").strip().splitlines()
            said = f", saying: {lines[-1].strip()}" if lines else ""
        return WorkerEndedError(f"exit code {self._child.returncode}{said}")

    def ask_to_end(self) -> None:
        with contextlib.suppress(OSError, ValueError):
            if self._child.stdin:
                self._child.stdin.close()

    def close(self, grace_s: float = 0.0) -> None:
        """Kill it, unless it ends within `grace_s`, and remove its files."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._child.wait(max(grace_s, 0.0))
        self._child.kill()
        self._child.wait()
        for file in (self._child.stdin, self._child.stdout, self._output):
            with contextlib.suppress(OSError, ValueError):
                if file:
                    file.close()
        _remove_folder(self._scratch)


def _remove_folder(folder: Path) -> None:
    # On Windows we kill a launcher. The interpreter behind it holds its folder a moment longer.
    for _ in range(40):
        shutil.rmtree(folder, ignore_errors=True)
        if not folder.exists():
            return
        time.sleep(0.05)


class ProcessPool:
    """Workers for any number of threads. One that dies is replaced, and its work tried again.

    Until `grow` fixes the size, there are as many workers as there are callers at once. Workers
    that have workers of their own need `grace_s`, the time in which to end those.
    """

    def __init__(self, module: str, *, attempts: int, grace_s: float = 0.0) -> None:
        self._module, self._attempts, self._grace_s = module, attempts, grace_s
        self._changed = threading.Condition()
        self._members: set[WorkerProcess] = set()
        self._idle: deque[WorkerProcess] = deque()
        self.size = 0
        self.closed = False
        self.crashes = 0
        _open_pools.add(self)

    def grow(self, size: int) -> None:
        """Start workers now, until there are so many."""
        with self._changed:
            self.size = max(self.size, size)
            while len(self._members) < self.size:
                self._idle.append(self._start())
            self._changed.notify_all()

    def run(self, work: Callable[[WorkerProcess], T]) -> T:
        """`work` on the worker that has been idle longest. Raises WorkerEndedError."""
        failures = 0
        while True:
            worker = self._take()
            try:
                done = work(worker)
            except WorkerEndedError:
                self._discard(worker)
                failures += 1
                self.crashes += not self.closed
                if self.closed or failures == self._attempts:
                    raise
            except Exception:
                self._release(worker)
                raise
            except BaseException:  # its answer is still to come, and would be taken for the next
                self._discard(worker)
                raise
            else:
                self._release(worker)
                return done

    def close(self) -> None:
        with self._changed:
            self.closed = True
            members = list(self._members)
            self._members.clear()
            self._changed.notify_all()
        deadline = time.monotonic() + self._grace_s
        if self._grace_s:
            for worker in members:
                worker.ask_to_end()
        for worker in members:
            worker.close(deadline - time.monotonic())

    def _start(self) -> WorkerProcess:
        worker = WorkerProcess(self._module)
        self._members.add(worker)
        return worker

    def _take(self) -> WorkerProcess:
        with self._changed:
            while not self.closed:
                if self._idle:
                    return self._idle.popleft()
                if not self.size or len(self._members) < self.size:
                    return self._start()
                self._changed.wait(0.5)  # with no timeout, Windows would not deliver Ctrl-C
        raise WorkerEndedError("the workers have been stopped")

    def _release(self, worker: WorkerProcess) -> None:
        with self._changed:
            self._idle.append(worker)
            self._changed.notify()

    def _discard(self, worker: WorkerProcess) -> None:
        worker.close()
        with self._changed:
            self._members.discard(worker)
            self._changed.notify()


# The rest runs in the worker.


def serve(
    start: Callable[[Path, Tick], Callable[[Any], object]], expected: tuple[type, ...] = ()
) -> NoReturn:
    """Answer requests until the parent goes.

    `start` is given the temporary folder and a way to tell of progress, and returns the function
    that answers. A VarplanError, or one of the `expected` errors, is raised as it is in the parent.
    """
    scratch = Path(sys.argv[1]).resolve()
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what a library prints must not land among the replies
    sending = threading.Lock()

    def send(kind: str, value: object) -> None:
        reply = pickle.dumps((kind, value), pickle.HIGHEST_PROTOCOL)
        with sending, contextlib.suppress(OSError):  # if the parent is gone, `_listen` knows
            replies.write(reply)
            replies.flush()

    class Forward(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            send("log", (record.name, record.levelno, record.getMessage()))

    _LOG.addHandler(Forward())
    answer = start(scratch, lambda done: send("tick", done))
    # On Windows, a thread blocked on a pipe can stall the loading of a DLL, so this starts late.
    inbox: queue.SimpleQueue[tuple[int, Message]] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox, scratch), daemon=True).start()
    receiver = Receiver()
    try:
        while True:
            level, message = inbox.get()
            if level != _LOG.level:
                _LOG.setLevel(level)
            try:
                send("answer", answer(receiver.unpack(message)))
            except Exception as error:
                known = isinstance(error, (VarplanError, MemoryError, *expected))
                summary = f"{type(error).__name__}: {error}"
                send("error", error if known else WorkerFaultError(summary, traceback.format_exc()))
    finally:
        os._exit(1)


def _listen(requests: BinaryIO, inbox: "queue.SimpleQueue[Any]", scratch: Path) -> None:
    """Pass requests on. When the parent goes, end at once, even in the middle of a year."""
    try:
        with contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                inbox.put(pickle.load(requests))
        for pool in list(_open_pools):
            pool.close()
        os.chdir(scratch.parent)
        _remove_folder(scratch)
    finally:
        os._exit(0)

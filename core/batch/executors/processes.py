"""The processes in which tasks run, one task at a time.

They are plain subprocesses: multiprocessing's pools give up when one member dies, and cannot be
started from a Dask worker. Run as a module, this file is such a process.
"""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
import traceback
from typing import BinaryIO

from varplan.models.errors import VarplanError

_ATTEMPTS = 3
# The workers already fill the cores.
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OPENBLAS", "OMP", "MKL")}


class WorkerLostError(VarplanError):
    """A task cannot be finished, because the workers that take it end."""


class ProcessPool:
    """As many processes as there are callers at once. One that dies is replaced."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._members: set[subprocess.Popen[bytes]] = set()
        self._idle: list[subprocess.Popen[bytes]] = []
        self._dismissed = False

    def perform(self, task: bytes) -> bytes:
        """The pickled answer to a pickled call, or its pickled error."""
        for _ in range(_ATTEMPTS):
            member = self._take()
            assert member.stdin and member.stdout
            try:
                pickle.dump(task, member.stdin)
                member.stdin.flush()
                reply: bytes = pickle.load(member.stdout)
            except (EOFError, OSError, ValueError, pickle.UnpicklingError):
                self._end(member)
            else:
                with self._lock:
                    self._idle.append(member)
                return reply
        return pickle.dumps(
            WorkerLostError(
                f"Its worker process ended {_ATTEMPTS} times (exit code {member.returncode})."
                " If memory ran out, use fewer --workers."
            )
        )

    def dismiss(self) -> None:
        with self._lock:
            self._dismissed = True
            members = list(self._members)
        for member in members:
            self._end(member)

    def _take(self) -> "subprocess.Popen[bytes]":
        with self._lock:
            if self._dismissed:
                raise WorkerLostError("The workers have been stopped.")
            if self._idle:
                return self._idle.pop()
            # In a group of its own it does not hear Ctrl-C, which is its parent's to handle.
            member = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | _ONE_THREAD,
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )
            self._members.add(member)
            return member

    def _end(self, member: "subprocess.Popen[bytes]") -> None:
        member.kill()
        member.wait()
        for pipe in (member.stdin, member.stdout):
            with contextlib.suppress(OSError):
                if pipe:
                    pipe.close()
        with self._lock:
            self._members.discard(member)


def _listen(requests: BinaryIO, inbox: "queue.SimpleQueue[bytes]") -> None:
    """Pass tasks on. When the parent goes, end at once, even in the middle of one."""
    try:
        while True:
            inbox.put(pickle.load(requests))
    finally:
        os._exit(0)


def _answer(task: bytes) -> bytes:
    try:
        return pickle.dumps(pickle.loads(task)())
    except VarplanError as error:
        return pickle.dumps(error)
    except Exception as error:
        fault = RuntimeError(f"{type(error).__name__}: {error}")
        fault.add_note(f"In a worker process:\n{traceback.format_exc()}")
        return pickle.dumps(fault)


def _serve() -> None:
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # What a library prints must not land among the replies. And on Windows, a thread blocked on
    # standard input can stall the loading of a DLL.
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, 0)
    os.dup2(nowhere, 1)
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox), daemon=True).start()
    try:
        while True:
            pickle.dump(_answer(inbox.get()), replies)
            replies.flush()
    finally:
        os._exit(1)


if __name__ == "__main__":
    _serve()

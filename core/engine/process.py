"""The engine in a child process, so that an abort in OpenDSS cannot take the caller with it."""

import contextlib
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Self, cast

from varplan.core.engine.requests import Answer, Request
from varplan.models.errors import EngineCrashError, OutputError


class EngineProcess:
    """Has `opendss.service` answer requests in a fresh interpreter.

    It is a plain subprocess, not multiprocessing, so a user's script needs no main guard and a
    daemonic Dask worker may start one. The child ends when its input closes, however we end.
    """

    def __init__(self) -> None:
        self._start()

    def _start(self) -> None:
        try:
            self._scratch = Path(tempfile.mkdtemp(prefix="varplan-"))
        except OSError as error:
            raise OutputError(f"No temporary folder can be made: {error}.") from None
        self._log = self._scratch / "engine.log"
        with self._log.open("wb") as log:
            self._child = subprocess.Popen(
                [
                    sys.executable,
                    "-P",
                    "-m",
                    "varplan.core.engine.opendss.worker",
                    str(self._scratch),
                ],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OPENDSSDIRECT_PY_USE_NUMPY": "1"},
            )

    @property
    def pid(self) -> int:
        return self._child.pid

    def ask(self, request: Request[Answer], tick: Callable[[int], None] | None = None) -> Answer:
        """`tick` hears of the steps done during a long request."""
        assert self._child.stdin and self._child.stdout
        unsent = pickle.dumps(request, pickle.HIGHEST_PROTOCOL)
        kind, value = "tick", 0
        while kind == "tick":
            try:
                if unsent:
                    self._child.stdin.write(unsent)
                    self._child.stdin.flush()
                    unsent = b""
                kind, value = pickle.load(self._child.stdout)
            except (EOFError, OSError, ValueError, pickle.UnpicklingError):
                raise self._crash() from None
            if kind == "tick" and tick:
                tick(value)
        if isinstance(value, BaseException):
            raise value
        return cast(Answer, value)

    def _crash(self) -> EngineCrashError:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._child.wait(timeout=5)
        said = ""
        with contextlib.suppress(OSError):
            lines = self._log.read_text(encoding="utf-8", errors="replace").strip().splitlines()
            said = f", saying: {lines[-1].strip()}" if lines else ""
        return EngineCrashError(
            f"The OpenDSS engine crashed (exit code {self._child.returncode}{said})."
            " If it does so again, check that the model loads and solves in OpenDSS itself:"
            " a delta capacitor given by cmatrix is one known cause."
        )

    def restart(self) -> None:
        self.close()
        self._start()

    def close(self) -> None:
        self._child.kill()
        self._child.wait()
        for pipe in (self._child.stdin, self._child.stdout):
            with contextlib.suppress(OSError):
                if pipe:
                    pipe.close()
        shutil.rmtree(self._scratch, ignore_errors=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

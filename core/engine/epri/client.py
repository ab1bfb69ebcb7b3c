"""Start EPRI's engine on a copy of an export, and wait for its answer."""

import os
import pickle
import platform
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import cast

from varplan.core.engine.epri.messages import Refusal, Replay, Replayed
from varplan.models.errors import EngineCrashError, InputError, OutputError

_WORKER = (sys.executable, "-P", "-m", "varplan.core.engine.epri.worker")


def require_epri() -> None:
    """Raise InputError, with the way to install it, if EPRI's engine is missing."""
    if find_spec("py_dss_interface"):
        return
    system = platform.system(), platform.machine()
    if system[0] == "Windows" or system == ("Linux", "x86_64"):
        raise InputError(
            "EPRI's OpenDSS is not installed. Install varplan's extra 'epri', with"
            ' `pip install ".[epri]"` in varplan\'s own folder, or give this Python its one'
            f" package: {sys.executable} -m pip install py-dss-interface"
        )
    raise InputError(
        "varplan's extra 'epri' holds EPRI's OpenDSS for Windows and for Linux on x86-64, and this"
        f" is {' on '.join(system)}. Copy the run folder to such a machine, install the extra with"
        ' `pip install ".[epri]"`, and confirm it there.'
    )


def replay(
    files: Mapping[str, bytes], request: Replay, tick: Callable[[int, int], None]
) -> Replayed | Refusal:
    """Solve in a fresh process and a temporary folder. `tick` hears of steps done, and in all."""
    try:
        with tempfile.TemporaryDirectory(prefix="varplan-", ignore_cleanup_errors=True) as scratch:
            folder = Path(scratch, "export")
            for name, content in files.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(content)
            job = Path(scratch, "request.pickle")
            job.write_bytes(pickle.dumps(request))
            return _answer(folder, job, Path(scratch, "engine.log"), tick)
    except OSError as error:
        raise OutputError(f"A temporary folder cannot be written: {error}.") from None


def _answer(
    folder: Path, job: Path, log: Path, tick: Callable[[int, int], None]
) -> Replayed | Refusal:
    with (
        log.open("wb") as said,
        subprocess.Popen(
            [*_WORKER, folder, job],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=said,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        ) as child,
    ):
        assert child.stdout
        try:
            while isinstance(message := pickle.load(child.stdout), tuple):
                tick(*message)
            return cast(Replayed | Refusal, message)
        except (EOFError, pickle.UnpicklingError):
            child.wait()
        finally:
            child.kill()
    lines = log.read_text(encoding="utf-8", errors="replace").strip().splitlines()
    saying = f", saying: {lines[-1].strip()}" if lines else ""
    raise EngineCrashError(
        f"EPRI's OpenDSS crashed (exit code {child.returncode}{saying}), so the run is not"
        " confirmed. Compile its run.dss in your own OpenDSS to see where."
    )

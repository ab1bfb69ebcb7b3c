"""Start EPRI's engine on a copy of an export, and wait for its answer."""

import platform
import sys
from collections.abc import Callable, Mapping
from importlib.util import find_spec
from typing import cast

from varplan.core.engine.epri.messages import Refusal, Replay, Replayed
from varplan.core.engine.process import WorkerEndedError, WorkerFaultError, WorkerProcess
from varplan.models.errors import EngineCrashError, InputError

_WORKER = "varplan.core.engine.epri.worker"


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
    worker = WorkerProcess(_WORKER)
    try:
        answer = worker.ask((dict(files), request), lambda steps: tick(*steps))
        return cast(Replayed | Refusal, answer)
    except (WorkerEndedError, WorkerFaultError) as crash:
        raise EngineCrashError(
            f"EPRI's OpenDSS crashed ({crash}), so the run is not confirmed. Compile its run.dss"
            " in your own OpenDSS to see where."
        ) from None
    finally:
        worker.close()

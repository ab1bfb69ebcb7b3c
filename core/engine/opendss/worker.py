"""The engine process: it answers the requests of an `EnginePool`."""

import os
import sys
from collections.abc import Callable
from pathlib import Path

from varplan.core.engine.process import Tick, serve
from varplan.models.errors import OutputError
from varplan.models.solves import DivergedError


def _start(scratch: Path, tick: Tick) -> Callable[[object], object]:
    os.chdir(scratch)
    os.environ["OPENDSSDIRECT_PY_USE_NUMPY"] = "1"
    # OpenDSSDirect.py imports pandas if it can, for functions that we never call.
    sys.modules["pandas"] = None  # type: ignore[assignment]
    from varplan.core.engine.opendss.service import Engine, respond

    engine = Engine(scratch, tick)

    def answer(request: object) -> object:
        try:
            return respond(request, engine)
        except OSError as error:
            raise OutputError(
                f"The temporary folder {scratch} cannot be written: {error}."
            ) from None

    return answer


if __name__ == "__main__":
    serve(_start, expected=(DivergedError,))

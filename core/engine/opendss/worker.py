"""The child process: it answers `EngineProcess` over its standard streams."""

import os
import pickle
import queue
import shutil
import signal
import sys
import threading
import traceback
from pathlib import Path
from typing import Any, BinaryIO

from varplan.models.errors import OutputError, VarplanError


def _listen(requests: BinaryIO, inbox: "queue.SimpleQueue[Any]", scratch: Path) -> None:
    """Pass requests on. When the parent goes, end at once, even in the middle of a year."""
    try:
        while True:
            inbox.put(pickle.load(requests))
    finally:
        os.chdir(scratch.parent)
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(0)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    scratch = Path(sys.argv[1]).resolve()
    os.chdir(scratch)
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what the engine prints must not land among the replies

    def send(kind: str, value: object) -> None:
        replies.write(pickle.dumps((kind, value), pickle.HIGHEST_PROTOCOL))
        replies.flush()

    # OpenDSSDirect.py imports pandas if it can, for functions that we never call.
    sys.modules["pandas"] = None  # type: ignore[assignment]
    from varplan.core.engine.opendss.service import Engine, respond
    from varplan.models.solves import DivergedError

    # On Windows, a thread blocked on standard input can stall the loading of a DLL, so the
    # listener starts after the imports.
    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(sys.stdin.buffer, inbox, scratch), daemon=True).start()
    engine = Engine(scratch, lambda steps: send("tick", steps))
    while True:
        request = inbox.get()
        try:
            answer = respond(request, engine)
        except (VarplanError, DivergedError) as error:
            answer = error
        except OSError as error:
            answer = OutputError(f"The temporary folder {scratch} cannot be written: {error}.")
        except Exception:
            answer = RuntimeError(f"in the engine process:\n{traceback.format_exc()}")
        send("done", answer)


if __name__ == "__main__":
    main()

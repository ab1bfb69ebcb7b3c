"""From exceptions to messages and exit codes."""

import contextlib
import errno
import functools
import os
import sys
import traceback
from collections.abc import Callable
from typing import Any

import typer

from varplan.models.errors import BaseCaseError, InputError, NoFeasiblePlanError, VarplanError

EXIT_CODES: dict[type[BaseException], int] = {
    InputError: 2,
    BaseCaseError: 3,
    NoFeasiblePlanError: 4,
    KeyboardInterrupt: 130,
    BaseException: 1,
}
TRACEBACK_VARIABLE = "VARPLAN_TRACEBACK"
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def report(error: BaseException) -> int:
    """Tell the user, and return the exit code."""
    from varplan.cli.console import discard_output, tell

    if os.environ.get(TRACEBACK_VARIABLE):
        with contextlib.suppress(OSError):
            traceback.print_exception(error)
    notes = getattr(error, "__notes__", ())
    # A compiled library that is interrupted as it loads raises ImportError in its place.
    if isinstance(error.__context__, KeyboardInterrupt):
        error = error.__context__
    if isinstance(error, KeyboardInterrupt):
        tell("Interrupted.")
    elif isinstance(error, VarplanError):
        tell(str(error), "Error: ", "bold red")
    elif isinstance(error, MemoryError):
        tell("Memory ran out. Try fewer --workers or --candidates.", "Error: ", "bold red")
    elif isinstance(error, OSError) and error.errno in _DISK_FULL:
        # A file of ours has its own message, and an error on standard output names no file.
        what = error.filename or "The redirected output"
        tell(f"{what} cannot be written: {error.strerror}. Make room.", "Error: ", "bold red")
        try:
            sys.stdout.flush()
        except OSError:
            discard_output(1)
    else:
        last_line = str(error).strip().rpartition("\n")[2]
        tell(
            f"A fault in varplan ({type(error).__name__}: {last_line}). Please report it, with"
            f" what is printed when {TRACEBACK_VARIABLE}=1 is set.",
            "Error: ",
            "bold red",
        )
    for note in notes:
        tell(note)
    return next(code for kind, code in EXIT_CODES.items() if isinstance(error, kind))


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def run(**given: Any) -> None:
        try:
            command(**given)
            sys.stdout.flush()
        except (typer.Exit, typer.Abort, typer.BadParameter, BrokenPipeError):
            raise
        except (Exception, KeyboardInterrupt) as error:
            raise typer.Exit(report(error)) from None

    return run

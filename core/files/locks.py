"""Keep two commands from writing one folder at the same time."""

import contextlib
import logging
import os
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from varplan.core.files.folders import refuse_finished
from varplan.models.errors import InputError

LOCK = ".varplan.lock"
_log = logging.getLogger(__name__)


@contextlib.contextmanager
def locked(folder: Path, unless_it_holds: str | None = None) -> Iterator[None]:
    """Make `folder` and hold it. Raises InputError if a live command holds it.

    The lock is the system's own, so it ends with its process, however that ends. A folder that is
    made here and left empty is removed. `unless_it_holds` is a file that marks finished work, which
    another command may have written since the folder was chosen.
    """
    made = [place for place in (folder, *folder.parents) if not os.path.lexists(place)]
    path = folder / LOCK
    lock = _acquire(path)
    try:
        if unless_it_holds:
            refuse_finished(folder, unless_it_holds)
        yield
    finally:
        # Windows removes no open file. Elsewhere it has to go before another command can take it.
        if os.name == "nt":
            lock.release()
        with contextlib.suppress(OSError):
            path.unlink()
        lock.release()
        for place in made:
            with contextlib.suppress(OSError):
                place.rmdir()


def _acquire(path: Path) -> FileLock:
    lock = FileLock(path, timeout=0)
    try:
        while not lock.is_locked:
            path.parent.mkdir(parents=True, exist_ok=True)
            lock.acquire()
            if not path.exists():  # its last holder removed it as we opened it
                lock.release()
    except Timeout:
        raise InputError(
            f"Another varplan command is writing {path.parent} now. Wait for it to end, or choose"
            " another --out."
        ) from None
    except (OSError, NotImplementedError) as error:
        # Some network drives have no locks. A folder that cannot be written is reported later.
        _log.warning(
            "%s cannot be locked (%s). Run one command at a time there.", path.parent, error
        )
    return lock

"""Keep two commands from writing one folder at the same time."""

import contextlib
import logging
import os
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from varplan.core.files.folders import refuse_finished
from varplan.models.errors import InputError

LOCK = ".varplan.lock"
_TOUCH_S, _ABANDONED_S = 10, 120
_log = logging.getLogger(__name__)


@contextlib.contextmanager
def locked(folder: Path, unless_it_holds: str | None = None) -> Iterator[None]:
    """Make `folder` and hold it. Raises InputError if a live command holds it.

    The lock is the system's own, so it ends with its process, however that ends. On a share that
    has no locks it is only a file, which counts for as long as its holder keeps touching it.
    A folder that is made here and left empty is removed. `unless_it_holds` is a file that marks
    finished work, which another command may have written since the folder was chosen.
    """
    made = [place for place in (folder, *folder.parents) if not os.path.lexists(place)]
    path = folder / LOCK
    lock, done = _acquire(path), threading.Event()
    try:
        threading.Thread(target=_keep_touching, args=(path, done), daemon=True).start()
        if unless_it_holds:
            refuse_finished(folder, unless_it_holds)
        yield
    finally:
        done.set()
        # Windows removes no open file. Elsewhere it has to go before another command can take it.
        if os.name == "nt":
            lock.release()
        with contextlib.suppress(OSError):
            path.unlink()
        lock.release()
        for place in made:
            with contextlib.suppress(OSError):
                place.rmdir()


def _keep_touching(path: Path, done: threading.Event) -> None:
    while not done.wait(_TOUCH_S):
        with contextlib.suppress(OSError):
            os.utime(path)


def _acquire(path: Path) -> FileLock:
    lock = FileLock(path, timeout=0)
    try:
        while not lock.is_locked:
            path.parent.mkdir(parents=True, exist_ok=True)
            lock.acquire()
            if not path.exists():  # its last holder removed it as we opened it
                lock.release()
    except Timeout:
        hint = ""
        with contextlib.suppress(OSError):
            if (found := path.stat()).st_size:  # it names its holder only where flock fails
                hint = f" If it was killed, wait {_ABANDONED_S // 60} minutes, or delete {path}."
                if time.time() - found.st_mtime > _ABANDONED_S:
                    path.unlink()
                    return _acquire(path)
        raise InputError(
            f"Another varplan command is writing {path.parent} now. Wait for it to end, or choose"
            f" another --out.{hint}"
        ) from None
    except (OSError, NotImplementedError) as error:
        # Some network drives have no locks. A folder that cannot be written is reported later.
        _log.warning(
            "%s cannot be locked (%s). Run one command at a time there.", path.parent, error
        )
    return lock

"""Choose a folder for results, and write files into it whole or not at all."""

import contextlib
import errno
import os
import re
import secrets
import shutil
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path

from varplan.models.errors import InputError, OutputError

RESULT = "result.json"
_REMOVED = ".varplan-removed"


def choose_folder(out: Path | None, label: str, overwrite: bool, marker: str = RESULT) -> Path:
    """`out`, or a new name under ./runs. Nothing is made, so a failure leaves no empty folder.

    The file `marker` is the one whose presence means that the folder holds finished work.
    """
    if out is None:
        name = re.sub(r"[^\w-]+", "_", label).strip("_-")[:40] or "run"
        # The random part keeps apart the runs that a script starts within one second.
        out = Path("runs", f"{name}-{datetime.now():%Y%m%d-%H%M%S}-{secrets.token_hex(2)}")
    try:
        if not overwrite:
            refuse_finished(out, marker)
        _check_writable(next(place for place in (out, *out.parents) if os.path.lexists(place)), out)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        if getattr(error, "errno", None) == errno.ENOSPC:
            raise OutputError(f"{out} cannot be written: {cause}. Make room.") from None
        raise InputError(
            f"The output folder {out} cannot be written: {cause}. Choose another with --out."
        ) from None
    return out


def refuse_finished(folder: Path, marker: str) -> None:
    if (folder / marker).exists():
        raise InputError(
            f"{folder} already holds a finished run ({marker}). Choose another --out, or add"
            " --overwrite to replace it."
        )


def _check_writable(nearest: Path, out: Path) -> None:
    if not nearest.is_dir():
        raise InputError(
            f"The output folder {out} cannot be written: {nearest} is a file, not a folder."
            " Choose another with --out."
        )
    # Not tempfile, which on Windows tries name after name for hours in a folder that it is denied.
    probe = nearest / f".varplan-{secrets.token_hex(4)}"
    try:
        probe.write_bytes(b"varplan")
    finally:
        with contextlib.suppress(OSError):
            probe.unlink()


def write_atomically(path: Path, content: bytes) -> None:
    """Afterwards `path` holds all of `content`, or what it held before. Its folders are made."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise unwritten(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def remove_together(folder: Path, names: Iterable[str]) -> None:
    """Remove these files, in their order, or none of them. Raises OutputError.

    Windows neither removes nor renames a file that a program has open. So each is first moved
    aside, which can be undone. Inner folders that this empties go too.
    """
    aside = folder / _REMOVED
    paths = [path for name in dict.fromkeys(names) if (path := folder / name).is_file()]
    moved: list[tuple[Path, Path]] = []
    try:
        for number, path in enumerate(paths):
            aside.mkdir(exist_ok=True)
            moved.append((path, path.replace(aside / f"{number}-{path.name}")))
    except OSError as error:
        with contextlib.suppress(OSError):
            for home, place in reversed(moved):
                place.replace(home)
            aside.rmdir()
        raise unwritten(paths[len(moved)], error) from None
    shutil.rmtree(aside, ignore_errors=True)
    for inner in {path.parent for path in paths} - {folder}:
        with contextlib.suppress(OSError):
            inner.rmdir()


def unwritten(path: Path, error: OSError) -> OutputError:
    return OutputError(
        f"{path} cannot be written: {error.strerror or error}. Make room on the disk, or close"
        " the program that has the file open."
    )


def quoted_path(path: Path) -> str:
    """For a command that the user may paste into any shell."""
    text = str(path) if not str(path).startswith("-") else f"./{path}"
    if re.fullmatch(r"[\w./\\:-]+", text):
        return text
    return f"'{text}'" if re.search(r'[$`"!]', text) and "'" not in text else f'"{text}"'

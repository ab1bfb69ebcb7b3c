"""Choose a folder for results, and write files into it whole or not at all."""

import contextlib
import errno
import os
import re
import secrets
from datetime import datetime
from pathlib import Path

from varplan.models.errors import InputError, OutputError

RESULT = "result.json"


def choose_folder(out: Path | None, label: str, overwrite: bool, marker: str = RESULT) -> Path:
    """`out`, or a new name under ./runs. Nothing is made, so a failure leaves no empty folder.

    The file `marker` is the one whose presence means that the folder holds finished work.
    """
    if out is None:
        name = re.sub(r"[^\w-]+", "_", label).strip("_-")[:40] or "run"
        # The random part keeps apart the runs that a script starts within one second.
        out = Path("runs", f"{name}-{datetime.now():%Y%m%d-%H%M%S}-{secrets.token_hex(2)}")
    out = Path(os.path.expanduser(out))  # noqa: PTH111  (no Windows shell expands it)
    try:
        if (out / marker).exists() and not overwrite:
            raise InputError(
                f"{out} already holds a finished run ({marker}). Choose another --out, or add"
                " --overwrite to replace it."
            )
        _probe(next(place for place in (out, *out.parents) if os.path.lexists(place)), out)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        if getattr(error, "errno", None) == errno.ENOSPC:
            raise OutputError(f"{out} cannot be written: {cause}. Make room.") from None
        raise InputError(
            f"The output folder {out} cannot be written: {cause}. Choose another with --out."
        ) from None
    return out


def _probe(nearest: Path, out: Path) -> None:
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

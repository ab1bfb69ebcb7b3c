"""Find a file that a study names, as Windows would have found it."""

import os
import unicodedata
from pathlib import Path


def folded(name: str) -> str:
    """The same for all spellings that differ only in letter case or in how accents are coded."""
    return unicodedata.normalize("NFC", name).lower()


def user_path(given: str | os.PathLike[str]) -> Path:
    """A path as the user gave it, with ~ expanded, which no Windows shell and no script does."""
    return Path(os.path.expanduser(given))  # noqa: PTH111  (Path.expanduser raises on ~nobody)


def locate(reference: str, folder: Path = Path()) -> Path:
    """The path from `folder`, with backslashes and letter case put right. It need not exist."""
    if os.path.lexists(folder / reference):
        return _without_dot_dots(folder / reference)
    written = user_path(reference.strip().replace("\\", "/"))
    path = folder
    for part in written.parts:
        path /= part if os.path.lexists(path / part) else _spelling(part, path)
    return _without_dot_dots(path)


def _spelling(name: str, folder: Path) -> str:
    try:
        alike = [path.name for path in folder.iterdir() if folded(path.name) == folded(name)]
    except (OSError, ValueError):
        return name
    return alike[0] if len(alike) == 1 else name


def _without_dot_dots(path: Path) -> Path:
    """'..' is cancelled by name, unless a link on the way makes that lead elsewhere."""
    if ".." not in path.parts or "\0" in str(path):
        return path
    short = Path(os.path.normpath(path))
    real = os.path.realpath(path)
    return short if os.path.realpath(short) == real else Path(real)


def relative_to_folder(path: Path, folder: Path) -> str:
    """With forward slashes, so that it can be read on any system."""
    real = path.parent.resolve() / path.name
    try:
        return Path(os.path.relpath(real, folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return real.as_posix()

"""Find and read the files that a model names, as Windows would have found them."""

import hashlib
import os
import re
from contextlib import suppress
from pathlib import Path

from varplan.core.files.paths import folded
from varplan.core.files.text import read_bytes, text_and_encoding
from varplan.models.bounds import MAX_MODEL_BYTES
from varplan.models.case import Origin
from varplan.models.errors import InputError, suggestion

_ABSOLUTE = re.compile(r"[A-Za-z]:|[\\/]")
_MOST_HINTS = 30
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
# They come with pasted text. After these letters, the byte is half of a UTF-8 à, Š or the like.
_NO_BREAK_SPACE = re.compile("\xa0(?<![ÃÅÐ]\xa0)")


class ModelTooLargeError(Exception):
    """Reading stops at once, where other problems are collected."""


def place(origin: Origin) -> str:
    return f"{origin.file}, line {origin.line}"


def _parts(reference: str) -> list[str]:
    return [part for part in re.split(r"[\\/]", reference.strip()) if part not in ("", ".")]


class ModelFiles:
    """The user's files. Nothing is looked up from the working directory."""

    def __init__(self, path: Path, code_page: str | None = None, prefix: str = "") -> None:
        """`prefix` starts the names that its data files are given."""
        self._code_page, self.prefix = code_page, prefix
        # The engine cancels ".." by name, without following links.
        self.entry = Path(os.path.normpath(path.absolute()))
        self.digests: dict[str, str] = {}
        self.relocated: dict[str, str] = {}
        """A note on each file that was found elsewhere than its reference says."""
        self._given_folder = path.parent
        self._listings: dict[Path, dict[str, list[str]]] = {}
        self._bytes_read = 0
        self._misses = 0

    def _relative(self, path: Path) -> Path:
        try:
            return Path(os.path.relpath(path, self.entry.parent))
        except ValueError:  # on another drive
            return path

    def label(self, path: Path) -> str:
        """The path for messages, starting as the user's own path to the model does."""
        return os.path.normpath(self._given_folder / self._relative(path))

    def read(self, path: Path) -> bytes:
        data = read_bytes(path)
        self._bytes_read += len(data)
        self.check_size(path, self._bytes_read)
        self.digests[self._relative(path).as_posix()] = hashlib.sha256(data).hexdigest()
        return data

    def check_size(self, path: Path, model_bytes: int) -> None:
        if model_bytes > MAX_MODEL_BYTES:
            raise ModelTooLargeError(
                f"with {self.label(path)} the model passes the limit of"
                f" {MAX_MODEL_BYTES // 2**20:,} MB. Leave out the files that this feeder does not"
                " need."
            )

    def read_text(self, path: Path) -> tuple[str, str]:
        """The file's text, and the encoding in which the engine would see its names."""
        text, encoding = text_and_encoding(self.read(path), self._code_page)
        # Real models hold a stray zero byte here and there, even EPRI's ckt5.
        text, controls = _CONTROL.subn("", text.rstrip("\0"))
        if controls > 2 + len(text) // 50:
            raise InputError(
                f"{self.label(path)} is not plain text, or is UTF-16 with no byte-order mark."
                " Check that it is the right file. Save it as UTF-8, or give --encoding utf-16-le."
            )
        text = _NO_BREAK_SPACE.sub(" ", text)
        return text, "utf-8" if encoding.startswith("utf") else encoding

    def find(self, references: list[str], folder: Path, script: Path, origin: Origin) -> Path:
        """The file meant by the first usable one of `references`, read in `folder` by `script`."""
        for reference in references:
            path = self.as_written(reference, folder)
            if path and os.path.isfile(path):  # noqa: PTH113  (Path.is_file can raise)
                return path
        for reference in references:
            for path in self._elsewhere(reference, folder, script):
                if os.path.isfile(path):  # noqa: PTH113  (Path.is_file can raise)
                    note = f"'{reference}' ({place(origin)}) as {self.label(path)}"
                    self.relocated.setdefault(reference, note)
                    return path
        *folders, name = _parts(references[0]) or [""]
        beside = folder if _ABSOLUTE.match(references[0]) else self._walk(folder, folders)
        listing = self._listing(beside) if beside else {}
        # Searching a large folder for each of thousands of missing files would take minutes.
        self._misses += 1
        others = [names[0] for names in listing.values()] if self._misses <= _MOST_HINTS else []
        hint = suggestion(name, others)
        raise InputError(
            f"the file '{references[0]}' is not found from the folder '{self.label(folder)}'."
            f"{hint} Add the file, or correct its name."
        )

    def find_folder(self, reference: str, folder: Path, script: Path) -> Path:
        """Where `cd` leads. A folder of another machine leaves us where we are."""
        paths = [self.as_written(reference, folder), *self._elsewhere(reference, folder, script)]
        return next((path for path in paths if path and self._listing(path)), folder)

    def as_written(self, reference: str, folder: Path) -> Path | None:
        if not _ABSOLUTE.match(reference):
            return self._walk(folder, _parts(reference))
        path = Path(reference.replace("\\", "/"))
        return self._walk(Path(path.anchor), list(path.parts[1:])) if path.is_absolute() else None

    def _elsewhere(self, reference: str, folder: Path, script: Path) -> list[Path]:
        """Where the file may be now that the model has moved, the closest match first."""
        parts = _parts(reference)
        homes = [folder, script.parent, self.entry.parent]
        if not _ABSOLUTE.match(reference):
            return [path for home in homes[1:] if (path := self._walk(home, parts))]
        found = []
        for start in range(1, len(parts) + 1):
            above = [up for up in self.entry.parents if folded(up.name) == folded(parts[start - 1])]
            bases = above + homes if parts[start:] else above
            found += [path for base in bases if (path := self._walk(base, parts[start:]))]
        return found

    def _walk(self, path: Path, parts: list[str]) -> Path | None:
        for part in parts:
            if part == "..":
                path = path.parent
                continue
            names = self._listing(path).get(folded(part), [])
            if part in names or (not names and os.path.lexists(path / part)):
                path /= part
            elif len(names) == 1:
                path /= names[0]
            elif names:
                raise InputError(
                    f"'{part}' could mean {' or '.join(sorted(names))} in {self.label(path)}."
                    " Spell it as one of them, or remove the other."
                )
            else:
                return None
        return path

    def _listing(self, folder: Path) -> dict[str, list[str]]:
        if folder not in self._listings:
            listing: dict[str, list[str]] = {}
            # A folder that cannot be listed may still be passed through by exact name.
            with suppress(OSError):
                for path in folder.iterdir():
                    listing.setdefault(folded(path.name), []).append(path.name)
            self._listings[folder] = listing
        return self._listings[folder]

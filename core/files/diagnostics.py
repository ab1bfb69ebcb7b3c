"""Gather everything that is wrong with one file, so that the user can fix it in one sitting."""

from collections.abc import Sequence
from pathlib import Path

from varplan.models.errors import InputError

MAX_LISTED = 20


def quoted(value: str) -> str:
    """A value for a message: on one line, printable and short."""
    text = "".join(letter if letter.isprintable() else " " for letter in value[:60])
    return f"'{text}...'" if len(value) > 60 else f"'{text}'"


def listing(texts: Sequence[str], most: int, separator: str = ", ") -> str:
    """The first `most` texts, and how many more there are."""
    more = [f"and {len(texts) - most:,} more"] if len(texts) > most else []
    return separator.join([*texts[:most], *more])


def located(path: Path, line: int | None, message: str) -> str:
    return f"{path}, line {line}: {message}" if line else f"{path}: {message}"


def refusal(problems: Sequence[str], most: int = 2 * MAX_LISTED) -> InputError:
    """One error that gives the first `most` problems, and how many more there are."""
    listed = list(problems[:most])
    if len(problems) > most:
        listed[-1] += f"\n    ... and {len(problems) - most:,} more, not listed."
    return InputError(*listed)


class Problems:
    """Those of one file. They are reported together, in the order of its lines."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._found: list[tuple[int, str]] = []

    def add(self, line: int | None, message: str) -> None:
        self._found.append((line or 0, message))

    def fatal(self, line: int | None, message: str) -> InputError:
        """The error to raise for a problem that reading cannot go past, with those before it."""
        self.add(line, message)
        return self.error()

    def raise_if_any(self) -> None:
        if self._found:
            raise self.error()

    def error(self) -> InputError:
        found = sorted(dict.fromkeys(self._found), key=lambda problem: problem[0])
        return refusal([located(self._path, line, text) for line, text in found], MAX_LISTED)

"""Gather everything that is wrong with one file, so that the user can fix it in one sitting."""

from pathlib import Path

from varplan.models.errors import InputError

MAX_LISTED = 20


def quoted(value: str) -> str:
    """A value for a message: on one line, printable and short."""
    text = "".join(letter if letter.isprintable() else " " for letter in value[:60])
    return f"'{text}...'" if len(value) > 60 else f"'{text}'"


class Problems:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._found: list[tuple[int, str]] = []

    def add(self, line: int | None, message: str) -> None:
        self._found.append((line or 0, message))

    def fatal(self, line: int | None, message: str) -> InputError:
        """The error to raise for a problem that reading cannot go past, with those before it."""
        self.add(line, message)
        return self._error()

    def raise_if_any(self) -> None:
        if self._found:
            raise self._error()

    def _error(self) -> InputError:
        found = sorted(dict.fromkeys(self._found), key=lambda problem: problem[0])
        listed = [
            f"{self._path}, line {line}: {message}" if line else f"{self._path}: {message}"
            for line, message in found[:MAX_LISTED]
        ]
        if len(found) > MAX_LISTED:
            listed[-1] += f"\n    ... and {len(found) - MAX_LISTED:,} more, not listed."
        return InputError(*listed)

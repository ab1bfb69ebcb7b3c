"""The failures that a user is told about, in place of a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class VarplanError(Exception):
    """A failure whose message is written for the user."""


class InputError(VarplanError):
    """Bad input. Each problem says what is wrong, where, the value and the remedy."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        return "\n  - ".join([f"{len(self.problems)} problems:", *self.problems])


class BaseCaseError(VarplanError):
    """The case does not solve before any bank is added."""


class NoFeasiblePlanError(VarplanError):
    """No plan meets the limits."""


class EngineCrashError(VarplanError):
    """OpenDSS ended its process."""


class OutputError(VarplanError):
    """A result could not be written, as on a full disk."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, with a leading space, or nothing."""
    spellings = {name.lower(): name for name in known}
    nearest = get_close_matches(word.lower(), spellings, n=1, cutoff=0.5)
    return f" Did you mean '{spellings[nearest[0]]}'?" if nearest else ""

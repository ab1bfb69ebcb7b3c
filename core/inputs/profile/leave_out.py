"""The setting `leave_out`: which bad readings to keep, and which other times to leave out."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from varplan.core.files.diagnostics import quoted
from varplan.core.inputs.profile.grid import Flags, TimeGrid
from varplan.core.inputs.tables.dates import DAY_S
from varplan.models.errors import InputError, suggestion

KINDS = ("spikes", "outages", "transfers", "gaps")
_WORDS = (*KINDS, "sentinels", *(f"keep-{kind}" for kind in KINDS))


@dataclass(frozen=True)
class LeaveOut:
    words: frozenset[str]
    """Such as keep-spikes."""
    spans: tuple[str, ...]
    """START/END, as the user wrote them."""

    @classmethod
    def parse(cls, items: Sequence[str]) -> "LeaveOut":
        words = {item.lower() for item in items if not item[:1].isdigit()}
        for word in sorted(words - set(_WORDS)):
            raise InputError(
                f"--leave-out has {quoted(word)}.{suggestion(word, _WORDS)} Give times such as"
                " 2024-07-20T14:00/2024-07-20T19:00, or keep-spikes, keep-outages, keep-transfers"
                " or keep-gaps."
            )
        for kind in KINDS:
            if {kind, f"keep-{kind}"} <= words:
                raise InputError(f"--leave-out has both {kind} and keep-{kind}. Give only one.")
        return cls(frozenset(words), tuple(item for item in items if item[:1].isdigit()))

    def keeps(self, kind: str) -> bool:
        return f"keep-{kind}" in self.words

    def named_steps(self, grid: TimeGrid) -> Flags:
        """Both ends of a span are in it, and a date stands for its whole day."""
        at = grid.clocks_s() if grid.has_dates else np.arange(1, grid.steps + 1)
        found = np.zeros(grid.steps, bool)
        for span in self.spans:
            ends = [_instants(end.strip(), grid.has_dates) for end in span.split("/")]
            first, last = ends[0], ends[-1]
            if len(ends) > 2 or first is None or last is None:
                like = "2024-07-20T14:00/2024-07-20T19:00" if grid.has_dates else "steps: 100/105"
                raise grid.problems.fatal(
                    None,
                    f"--leave-out has {quoted(span)}, not START/END. Write it like {like}.",
                )
            inside = (at + (grid.step_s if grid.has_dates else 1) > first[0]) & (at <= last[1])
            if not inside.any():
                raise grid.problems.fatal(
                    None,
                    f"--leave-out has {quoted(span)}, and no step lies in it. The profile runs from"
                    f" {grid.where(0)} to {grid.where(grid.steps - 1)}.",
                )
            found |= inside
        return found


def _instants(text: str, has_dates: bool) -> tuple[int, int] | None:
    """The first and last second that a date or time stands for, or a step's number twice."""
    if not has_dates:
        return (int(text), int(text)) if re.fullmatch(r"[0-9]{1,9}", text) else None
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        return None
    first = time.toordinal() * DAY_S + time.hour * 3600 + time.minute * 60 + time.second
    return first, first + (DAY_S - 1 if len(text) <= 10 else 0)

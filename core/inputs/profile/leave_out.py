"""The setting `leave_out`, and how the steps that are left out are filled in."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from varplan.core.files.diagnostics import quoted
from varplan.core.inputs.profile.grid import (
    LONGEST_SHORT_GAP_S,
    Flags,
    Floats,
    TimeGrid,
    duration,
    runs_of,
)
from varplan.core.inputs.tables.dates import DAY_S
from varplan.models.errors import InputError, suggestion

KINDS = ("spikes", "outages", "transfers", "gaps")
_WORDS = (*KINDS, "sentinels", *(f"keep-{kind}" for kind in KINDS))
_MOST_LEFT_OUT = 0.5


@dataclass(frozen=True)
class LeaveOut:
    """The setting `leave_out`."""

    words: frozenset[str]
    spans: tuple[str, ...]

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


def refilled(values: Floats, is_left_out: Flags, is_unfit: Flags, grid: TimeGrid) -> Floats:
    """With the steps left out taken from the same time on other days, or else from their
    neighbours. Nothing is taken from an unfit step.
    """
    if not is_left_out.any():
        return values
    if is_left_out.mean() > _MOST_LEFT_OUT:
        raise grid.problems.fatal(
            None,
            f"{duration(int(is_left_out.sum()) * grid.step_s)} would be left out, which is over"
            f" half of the profile: {grid.listed(np.flatnonzero(is_left_out))}. Remove those rows"
            " from the file instead.",
        )
    steps = np.arange(len(values))
    is_good = ~is_left_out & ~is_unfit
    if not is_good.any():
        is_good = ~is_left_out
    filled = np.where(is_left_out, np.interp(steps, steps[is_good], values[is_good]), values)
    is_long = np.zeros(len(values), bool)
    for run in runs_of(np.flatnonzero(is_left_out)):
        is_long[run] = len(run) * grid.step_s > LONGEST_SHORT_GAP_S
    by_days = bridged(values, is_good, max(DAY_S // grid.step_s, 1))
    return np.where(is_long & ~np.isnan(by_days), by_days, filled)


def bridged(values: Floats, is_good: Flags, per_day: int) -> Floats:
    """Each step that is not good, from the same time on the days before and after. Else NaN.

    Each side is the median of three days, so that one odd day is not copied.
    """
    found = np.where(is_good, values, np.nan)
    for time in np.unique(np.flatnonzero(~is_good) % per_day):
        same, good = found[time::per_day], np.flatnonzero(is_good[time::per_day])
        for run in runs_of(np.flatnonzero(~is_good[time::per_day])) if len(good) else ():
            after = int(np.searchsorted(good, run[0]))
            sides = [days for days in (good[:after][-3:], good[after:][:3]) if len(days)]
            middles = [np.median(days) for days in sides]
            same[run] = np.interp(run, middles, [np.median(same[days]) for days in sides])
    return found

"""Put a profile's rows on an even grid of steps, and say what had to be mended."""

from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from varplan.core.files.diagnostics import Problems
from varplan.core.inputs.tables.dates import DAY_S, Stamps
from varplan.models.bounds import MAX_STEPS

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

MAX_MISSING_SHARE = 0.25
_MAX_CONFLICT_SHARE = 0.1
_USUAL_STEPS_S = (60, 120, 180, 300, 360, 600, 900, 1200, 1800, 3600)
_CLOCK_CHANGE_MONTHS = (3, 4, 9, 10, 11)
_LISTED = 5


def moment(local_s: int) -> datetime:
    return datetime.min + timedelta(seconds=int(local_s) - DAY_S)


@dataclass
class TimeGrid:
    rows: Ints
    """The table's rows, oldest first."""
    slots: Ints
    """The step that each of those falls in."""
    local_s: Ints
    lines: Ints
    step_s: int
    has_dates: bool
    problems: Problems
    warnings: list[str]

    @property
    def steps(self) -> int:
        return int(self.slots[-1]) + 1

    def place(self, column: Floats, label: str) -> Floats:
        """A value for every step, from a value or NaN for every row."""
        values = column[self.rows]
        known = ~np.isnan(values)
        slots, values = self.slots[known], values[known]
        counts = np.bincount(slots, minlength=self.steps)
        filled, missing = np.flatnonzero(counts), np.flatnonzero(counts == 0)
        if len(missing) > MAX_MISSING_SHARE * self.steps:
            raise self.problems.fatal(
                None,
                f"{label} has no value for {len(missing):,} of {self.steps:,} steps:"
                f" {self._listed(missing)}. At most {MAX_MISSING_SHARE:.0%} can be filled in."
                " Check the times, or keep a period that is more complete.",
            )
        means = np.bincount(slots, values, self.steps) / np.maximum(counts, 1)
        self._report_repeats(np.unique(slots[~np.isclose(values, means[slots])]), label)
        if len(missing):
            gaps = len(_runs(missing))
            self.warnings.append(
                f"{label} has {gaps:,} gap{'s' * (gaps > 1)}, filled by interpolation:"
                f" {self._listed(missing)}."
            )
        return np.asarray(np.interp(np.arange(self.steps), filled, means[filled]))

    def _report_repeats(self, conflicts: Ints, label: str) -> None:
        if len(conflicts) > max(_MAX_CONFLICT_SHARE * self.steps, 3600 / self.step_s):
            raise self.problems.fatal(
                None,
                f"{len(conflicts):,} repeated times have differing values of {label}:"
                f" {self._listed(conflicts)}. Keep one meter's rows, evenly spaced, and check that"
                " the times have their minutes and any AM or PM.",
            )
        if len(conflicts):
            self.warnings.append(
                f"Repeated times have differing values of {label}, which were averaged:"
                f" {self._listed(conflicts)}."
            )

    def _listed(self, slots: Ints) -> str:
        """The longest runs among these steps: how long each is, and where."""
        runs = sorted(_runs(slots), key=len, reverse=True)
        shown = sorted(runs[:_LISTED], key=lambda run: int(run[0]))
        texts = [f"{duration(len(run) * self.step_s)} from {self.where(run[0])}" for run in shown]
        if len(runs) > _LISTED:
            texts.append(
                f"{len(runs) - _LISTED:,} more, {duration(len(slots) * self.step_s)} in all"
            )
        return "; ".join(texts)

    def where(self, slot: int) -> str:
        row = min(int(np.searchsorted(self.slots, slot)), len(self.slots) - 1)
        early = int(self.slots[row] - slot)
        line = f"{'next to ' * bool(early)}line {self.lines[row]}"
        if not self.has_dates:
            return f"step {slot + 1} ({line})"
        return f"{moment(self.local_s[row] - early * self.step_s):%Y-%m-%d %H:%M} ({line})"


def duration(seconds: float) -> str:
    if seconds < 60:
        return f"{seconds:g} s"
    return f"{seconds / 60:g} min" if seconds < 3600 else f"{round(seconds / 3600, 2):,g} h"


def _runs(slots: Ints) -> list[Ints]:
    return np.split(slots, np.flatnonzero(np.diff(slots) > 1) + 1) if len(slots) else []


def lay_out(
    stamps: Stamps, lines: list[int], step_s: int | None, problems: Problems, warnings: list[str]
) -> TimeGrid:
    """With no `step_s`, the step is the usual distance between rows."""
    local_s = np.array(stamps.local_s, dtype=np.int64)
    times_s = local_s - np.array(stamps.offsets_s or 0, dtype=np.int64)
    rows = np.arange(len(times_s), dtype=np.int64)
    if np.sign(np.diff(times_s)).sum() < 0:
        rows = rows[::-1]
    rows = rows[np.argsort(times_s[rows], kind="stable")]
    times_s = times_s[rows] - times_s[rows[0]]
    step_s = step_s or _usual_step_s(times_s, problems)
    slots = (times_s + step_s // 4) // step_s
    timeline = TimeGrid(
        rows,
        slots,
        local_s[rows],
        np.array(lines)[rows],
        step_s,
        stamps.has_dates,
        problems,
        warnings,
    )
    if timeline.steps > MAX_STEPS:
        raise problems.fatal(
            None,
            f"from {timeline.where(0)} to {timeline.where(timeline.steps - 1)} there are"
            f" {timeline.steps:,} steps of {duration(step_s)}, and the limit is {MAX_STEPS:,}."
            " Check those two times, or keep a shorter period.",
        )
    if stamps.offsets_s:
        for row in np.flatnonzero(np.diff(timeline.local_s - times_s))[:_LISTED]:
            warnings.append(
                f"The clock changes for daylight saving at {timeline.where(slots[row + 1])}."
                " Every row was kept, so no repeated or skipped hour alters the energy."
            )
    elif stamps.has_dates and 3600 % step_s == 0:
        _follow_clock_changes(timeline)
    repeated = np.flatnonzero(np.bincount(timeline.slots) > 1)
    if len(repeated):
        warnings.append(
            f"{len(timeline.slots) - len(np.unique(timeline.slots)):,} rows fall on a repeated"
            f" time, the first at {timeline.where(int(repeated[0]))}. Each time counts once."
        )
    return timeline


def _usual_step_s(times_s: Ints, problems: Problems) -> int:
    distances = np.diff(np.unique(times_s))
    if not len(distances):
        raise problems.fatal(None, "every row has the same time. Give each row its time of day.")
    # Loggers stamp a reading a few seconds early or late.
    for usual in _USUAL_STEPS_S:
        distances[np.abs(distances - usual) <= 0.08 * usual] = usual
    lengths, counts = np.unique(distances, return_counts=True)
    step_s = int(lengths[np.argmax(counts)])
    if step_s > 3600:
        raise problems.fatal(
            None,
            f"the rows are {duration(step_s)} apart, which hides the daily cycle. Export hourly or"
            " finer values, or give a few load levels with their hours in a study file.",
        )
    return step_s


def _follow_clock_changes(timeline: TimeGrid) -> None:
    """Keep both passes of the hour that autumn repeats, and close up the one that spring skips."""
    slots, per_hour = timeline.slots, 3600 // timeline.step_s
    counts = np.bincount(slots)

    def clock_changes(found: Ints) -> list[Ints]:
        hours = [run for run in _runs(found) if len(run) == per_hour]
        times = [moment(timeline.local_s[0] + run[0] * timeline.step_s) for run in hours]
        return [
            run
            for run, time in zip(hours, times, strict=True)
            if time.month in _CLOCK_CHANGE_MONTHS and time.isoweekday() == 7 and time.hour <= 3
        ]

    repeated = clock_changes(np.flatnonzero(counts == 2))
    if not repeated:
        return
    moved = slots.copy()
    is_second_pass = np.append(False, np.diff(slots) == 0)
    for run in repeated:
        moved[(slots > run[-1]) | (is_second_pass & (slots >= run[0]))] += per_hour
        timeline.warnings.append(
            f"The hour from {timeline.where(run[0])} is repeated, as when daylight saving ends."
            " Both hours were kept."
        )
    months = {moment(timeline.local_s[0] + run[0] * timeline.step_s).month for run in repeated}
    for run in clock_changes(np.flatnonzero(counts == 0)):
        month = moment(timeline.local_s[0] + run[0] * timeline.step_s).month
        if all(abs(month - other) > 2 for other in months):
            moved[slots > run[-1]] -= per_hour
            timeline.warnings.append(
                f"The hour from {timeline.where(run[0])} is skipped, as when daylight saving"
                " starts. Nothing was filled in."
            )
    order = np.argsort(moved, kind="stable")
    timeline.slots, timeline.rows = moved[order], timeline.rows[order]
    timeline.local_s, timeline.lines = timeline.local_s[order], timeline.lines[order]

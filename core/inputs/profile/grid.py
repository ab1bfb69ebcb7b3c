"""Put a profile's rows on an even grid of steps, and say what had to be mended."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import ArrayLike, NDArray

from varplan.core.files.diagnostics import Problems
from varplan.core.inputs.tables.dates import DAY_S, Stamps
from varplan.models.bounds import MAX_STEPS

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

MAX_MISSING_SHARE = 0.4
LONGEST_SHORT_GAP_S = 2 * 3600
"""Across a longer one, a straight line misses the daily cycle."""
_MAX_CONFLICT_SHARE = 0.1
_USUAL_STEPS_S = (60, 120, 180, 300, 360, 600, 900, 1200, 1800, 3600)
_CLOCK_CHANGE_MONTHS = (3, 4, 9, 10, 11)
_EVEN_SHARE = 0.55
_LONGEST_LINE_S = 4 * 3600
"""Uneven readings that are further apart have a gap between them."""
_LISTED = 5


def moment(local_s: int) -> datetime:
    return datetime.min + timedelta(seconds=int(local_s) - DAY_S)


@dataclass
class TimeGrid:
    """Even steps, and where a table's rows fall among them. Its arrays run over those rows."""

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
    utc_offset_s: int | None = None
    """Of the first row, if the file states one."""
    uneven_s: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    """Seconds from the start of the first step. Empty if each row stands for one step."""
    gaps: list[Ints] = field(default_factory=list)
    """The steps of each gap, in any series that has been placed."""
    bad: dict[str, Flags] = field(default_factory=dict)
    """By kind, such as spikes: the steps that have such a reading."""
    notes: list[tuple[str, str]] = field(default_factory=list)
    """A kind, and a sentence on where it was found."""

    @property
    def steps(self) -> int:
        return int(self.slots[-1]) + 1

    @property
    def is_uneven(self) -> bool:
        return bool(len(self.uneven_s))

    @property
    def elapsed_s(self) -> Ints:
        return self.uneven_s if self.is_uneven else self.slots * self.step_s

    def flags(self, slots: ArrayLike) -> Flags:
        """By step: whether it is one of these."""
        return np.isin(np.arange(self.steps), slots)

    def note(self, kind: str, steps: Flags, text: str) -> None:
        if steps.any():
            self.bad[kind] = self.bad.get(kind, False) | steps
            self.notes.append((kind, text))

    def in_long_gap(self) -> Flags:
        long = [gap for gap in self.gaps if len(gap) * self.step_s > LONGEST_SHORT_GAP_S]
        return self.flags([step for gap in long for step in gap])

    def gaps_beside(self, steps: Flags) -> Flags:
        """By step: whether it lies in a gap that begins or ends at one of these."""
        found = np.zeros(self.steps, bool)
        for gap in self.gaps:
            found[gap] |= steps[max(gap[0] - 1, 0)] | steps[min(gap[-1] + 1, self.steps - 1)]
        return found

    def clocks_s(self) -> Ints:
        """By step: its start on the local clock."""
        steps = np.arange(self.steps)
        rows = np.minimum(np.searchsorted(self.slots, steps), len(self.slots) - 1)
        return np.asarray(self.local_s[rows] - self.elapsed_s[rows] + steps * self.step_s)

    def place(self, values: Floats, label: str) -> Floats:
        """A value for every step, from a value or NaN for every row in order of time."""
        known = ~np.isnan(values)
        slots, values = self.slots[known], values[known]
        if self.is_uneven and len(values) > 1:
            resampled, missing = self._resampled(self.uneven_s[known], values)
            self._report_gaps(missing, label)
            return resampled
        counts = np.bincount(slots, minlength=self.steps)
        filled = np.flatnonzero(counts)
        self._report_gaps(np.flatnonzero(counts == 0), label)
        means = np.bincount(slots, values, self.steps) / np.maximum(counts, 1)
        self._report_repeats(np.unique(slots[~np.isclose(values, means[slots])]), label)
        return np.asarray(np.interp(np.arange(self.steps), filled, means[filled]))

    def _resampled(self, times_s: Ints, values: Floats) -> tuple[Floats, Ints]:
        """A historian keeps the points that straight lines can join. Also the steps of outages."""
        edges_s = np.arange(self.steps + 1) * self.step_s
        usual_s = np.median(np.diff(times_s))
        bounds_s = np.concatenate([[min(times_s[0], 0)], times_s, edges_s[-1:]])
        spans_s = np.diff(bounds_s)[np.searchsorted(bounds_s, edges_s[:-1], "right") - 1]
        missing = np.flatnonzero(spans_s > max(_LONGEST_LINE_S, 4 * usual_s))
        if usual_s > self.step_s / 2:
            return np.interp(edges_s[:-1], times_s, values), missing
        knots_s = np.union1d(times_s, edges_s)
        at_knots = np.interp(knots_s, times_s, values)
        area = np.append(0, np.cumsum(np.diff(knots_s) * (at_knots[1:] + at_knots[:-1]) / 2))
        return np.diff(np.interp(edges_s, knots_s, area)) / self.step_s, missing

    def _report_gaps(self, missing: Ints, label: str) -> None:
        if len(missing) > MAX_MISSING_SHARE * self.steps:
            raise self.problems.fatal(
                None,
                f"{label} has no value for {len(missing):,} of {self.steps:,} steps:"
                f" {self.listed(missing)}. At most {MAX_MISSING_SHARE:.0%} can be filled in."
                " Check the times, or keep a period that is more complete.",
            )
        self.gaps += runs_of(missing)
        if "spikes" in self.bad:  # the holes that they leave have been told of
            missing = missing[~self.bad["spikes"][missing]]
        count = len(runs_of(missing))
        text = f"{label} has {count:,} gap{'s' * (count > 1)}: {self.listed(missing)}."
        self.note("gaps", self.flags(missing), text)

    def _report_repeats(self, conflicts: Ints, label: str) -> None:
        if len(conflicts) > max(_MAX_CONFLICT_SHARE * self.steps, 3600 / self.step_s):
            raise self.problems.fatal(
                None,
                f"{len(conflicts):,} repeated times have differing values of {label}:"
                f" {self.listed(conflicts)}. Keep one meter's rows, evenly spaced, and check that"
                " the times have their minutes and any AM or PM.",
            )
        if len(conflicts):
            self.warnings.append(
                f"Repeated times have differing values of {label}, which were averaged:"
                f" {self.listed(conflicts)}."
            )

    def listed(self, slots: Ints) -> str:
        """The longest runs among these steps: how long each is, and where."""
        runs = sorted(runs_of(slots), key=len, reverse=True)
        shown = sorted(runs[:_LISTED], key=lambda run: int(run[0]))
        texts = [f"{duration(len(run) * self.step_s)} from {self.where(run[0])}" for run in shown]
        if len(runs) > _LISTED:
            texts += [f"{len(runs) - _LISTED:,} more, {duration(len(slots) * self.step_s)} in all"]
        return "; ".join(texts)

    def where(self, slot: int) -> str:
        row = min(int(np.searchsorted(self.slots, slot)), len(self.slots) - 1)
        early = int(self.slots[row] - slot)
        line = f"{'next to ' * bool(early)}line {self.lines[row]}"
        if not self.has_dates:
            return f"step {slot + 1} ({line})"
        clock_s = self.local_s[row] - self.elapsed_s[row] + slot * self.step_s
        return f"{moment(clock_s):%Y-%m-%d %H:%M} ({line})"

    def where_row(self, row: int) -> str:
        """`row` counts in order of time."""
        when = f"{moment(self.local_s[row]):%Y-%m-%d %H:%M}"
        step = f"step {self.slots[row] + 1}"
        return f"{when if self.has_dates else step} (line {self.lines[row]})"


def duration(seconds: float) -> str:
    if seconds < 60:
        return f"{seconds:g} s"
    return f"{seconds / 60:g} min" if seconds < 3600 else f"{round(seconds / 3600, 2):,g} h"


def runs_of(slots: Ints) -> list[Ints]:
    return np.split(slots, np.flatnonzero(np.diff(slots) > 1) + 1) if len(slots) else []


def lay_out(
    stamps: Stamps, lines: list[int], step_s: int | None, problems: Problems, warnings: list[str]
) -> TimeGrid:
    """With no `step_s`, the step is the usual distance between rows, if there is one."""
    local_s = np.array(stamps.local_s, dtype=np.int64)
    times_s = local_s - np.array(stamps.offsets_s or 0, dtype=np.int64)
    rows = np.arange(len(times_s), dtype=np.int64)
    if np.sign(np.diff(times_s)).sum() < 0:
        rows = rows[::-1]
    rows = rows[np.argsort(times_s[rows], kind="stable")]
    times_s = times_s[rows] - times_s[rows[0]]
    step_s, is_even = (step_s, True) if step_s else _usual_step_s(times_s, problems)
    if not is_even:
        times_s = times_s + local_s[rows[0]] % step_s
    slots = (times_s + is_even * step_s // 4) // step_s
    local_s, row_lines = local_s[rows], np.array(lines)[rows]
    grid = TimeGrid(rows, slots, local_s, row_lines, step_s, stamps.has_dates, problems, warnings)
    grid.utc_offset_s = stamps.utc_offsets_s[rows[0]] if stamps.utc_offsets_s else None
    if grid.steps > MAX_STEPS:
        raise problems.fatal(
            None,
            f"from {grid.where(0)} to {grid.where(grid.steps - 1)} there are"
            f" {grid.steps:,} steps of {duration(step_s)}, and the limit is {MAX_STEPS:,}."
            " Check those two times, or keep a shorter period.",
        )
    if not is_even:
        grid.uneven_s = times_s
        warnings.append(
            "The times are uneven, as in a historian's compressed archive. The readings were joined"
            f" by straight lines, and resampled to steps of {duration(step_s)}."
        )
        return grid
    if stamps.offsets_s:
        for row in np.flatnonzero(np.diff(grid.local_s - times_s))[:_LISTED]:
            warnings.append(
                f"The clock changes for daylight saving at {grid.where(slots[row + 1])}."
                " Every row was kept, so no repeated or skipped hour alters the energy."
            )
    elif stamps.has_dates and 3600 % step_s == 0:
        _follow_clock_changes(grid)
    repeated = np.flatnonzero(np.bincount(grid.slots) > 1)
    if len(repeated):
        warnings.append(
            f"{len(grid.slots) - len(np.unique(grid.slots)):,} rows fall on a repeated"
            f" time, the first at {grid.where(int(repeated[0]))}. Each time counts once."
        )
    return grid


def _usual_step_s(times_s: Ints, problems: Problems) -> tuple[int, bool]:
    """The step, and whether the rows keep to it."""
    distances = np.diff(np.unique(times_s))
    if not len(distances):
        raise problems.fatal(None, "every row has the same time. Give each row its time of day.")
    # Loggers stamp a reading a few seconds early or late.
    for usual in _USUAL_STEPS_S:
        distances[np.abs(distances - usual) <= 0.08 * usual] = usual
    lengths, counts = np.unique(distances, return_counts=True)
    step_s = int(lengths[np.argmax(counts)])
    is_even = len(distances) < 8 or counts.max() > _EVEN_SHARE * len(distances)
    # Tags that are stamped a moment apart leave a tiny distance between most rows.
    if not is_even or (step_s < 60 and distances.mean() > 2 * step_s):
        step_s = round(distances.mean())
        if step_s <= _LONGEST_LINE_S / 2:
            return 900 if step_s < 1800 else 3600, False
    if step_s > 3600:
        raise problems.fatal(
            None,
            f"the rows are {duration(step_s)} apart, which hides the daily cycle. Export hourly or"
            " finer values, or give a few load levels with their hours in a study file.",
        )
    return step_s, True


def _follow_clock_changes(grid: TimeGrid) -> None:
    """Keep both passes of the hour that autumn repeats, and close up the one that spring skips."""
    slots, per_hour = grid.slots, 3600 // grid.step_s
    counts = np.bincount(slots)

    def start(run: Ints) -> datetime:
        return moment(grid.local_s[0] + run[0] * grid.step_s)

    def is_clock_change(run: Ints) -> bool:
        is_sunday_night = start(run).isoweekday() == 7 and start(run).hour <= 3
        return len(run) == per_hour and is_sunday_night and start(run).month in _CLOCK_CHANGE_MONTHS

    repeated = list(filter(is_clock_change, runs_of(np.flatnonzero(counts == 2))))
    if not repeated:
        return
    moved = slots.copy()
    is_second_pass = np.append(False, np.diff(slots) == 0)
    for run in repeated:
        moved[(slots > run[-1]) | (is_second_pass & (slots >= run[0]))] += per_hour
        grid.warnings.append(
            f"The hour from {grid.where(run[0])} is repeated, as when daylight saving ends."
            " Both hours were kept."
        )
    for run in filter(is_clock_change, runs_of(np.flatnonzero(counts == 0))):
        if all(abs(start(run).month - start(other).month) > 2 for other in repeated):
            moved[slots > run[-1]] -= per_hour
            grid.warnings.append(
                f"The hour from {grid.where(run[0])} is skipped, as when daylight saving"
                " starts. Nothing was filled in."
            )
    order = np.argsort(moved, kind="stable")
    grid.slots, grid.rows = moved[order], grid.rows[order]
    grid.local_s, grid.lines = grid.local_s[order], grid.lines[order]

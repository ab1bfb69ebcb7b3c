"""What the hours and days around a step say that its reading should be."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from varplan.core.inputs.profile.grid import (
    LONGEST_SHORT_GAP_S,
    Flags,
    Floats,
    TimeGrid,
    duration,
    runs_of,
)
from varplan.core.inputs.tables.dates import DAY_S

NEARBY_DAYS = 7
_MOST_LEFT_OUT = 0.5


def running_median(values: Floats) -> Floats:
    return np.asarray(np.median(sliding_window_view(np.pad(values, 2, "reflect"), 5), axis=1))


def by_day(values: Floats, per_day: int) -> Floats:
    """A row for each day. The last is made up with NaN."""
    return np.append(values, np.full(-len(values) % per_day, np.nan)).reshape(-1, per_day)


def usual_noise(sizes: Floats, per_day: int) -> Floats:
    """By step, the size that one in ten exceeds: overall or at that time of day, if more."""
    noise = np.full(len(sizes), np.quantile(sizes, 0.9))
    if len(sizes) >= 2 * NEARBY_DAYS * per_day - 1:
        by_time = np.nanquantile(by_day(sizes, per_day), 0.9, axis=0)
        noise = np.maximum(noise, np.resize(by_time, len(sizes)))
    return noise


def usual_curve(values: Floats, per_day: int) -> Floats:
    """The median at the same time of day, over the days around each step."""
    table = by_day(values, per_day)
    table[-1] = np.where(np.isnan(table[-1]), table[-2], table[-1])
    medians = [
        np.median(table[max(day - NEARBY_DAYS, 0) : day + NEARBY_DAYS + 1], axis=0)
        for day in range(len(table))
    ]
    return np.concatenate(medians)[: len(values)]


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
    by_days = from_nearby_days(values, is_good, max(DAY_S // grid.step_s, 1))
    return np.where(is_long & ~np.isnan(by_days), by_days, filled)


def from_nearby_days(values: Floats, is_good: Flags, per_day: int) -> Floats:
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

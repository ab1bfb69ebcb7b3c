"""What the hours and days around a step say that its reading should be."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from varplan.core.inputs.profile.grid import Floats

NEARBY_DAYS = 7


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

"""Estimate the seasons of the year that a load profile does not cover."""

from typing import NamedTuple

import numpy as np

from varplan.models.circuit import Flags, Floats, Ints
from varplan.models.profile import Profile

_DAYS = 365
_LIGHT_SCALES = 0.6, 0.7
"""A light season's load over the peak season's: the least and the most."""
_LIGHT_LOAD = 0.25
"""Of the year's peak: what the light season falls to, if `_LIGHT_SCALES` allow."""
_MEAN_SCALE = 0.75
"""The year's mean load over the peak season's."""
_SWING_DAYS = 60
"""The fewest in which load goes from its light season to its peak."""
_COVERED = 1.05
"""A profile that comes within this ratio of an extreme holds it."""
_SHARES = 0.05, 0.85
"""The least and the most of the year that a season stands for."""


class Season(NamedTuple):
    """The horizon's own steps with every load times `load_scale`, for `share` of the year.

    The horizon as it is stands for the rest of the year.
    """

    name: str
    load_scale: float
    share: float


class _Week(NamedTuple):
    """Loads are shares of the model's."""

    high: float
    mean: float
    low: float


def seasons_beside_peak_day() -> tuple[Season, ...]:
    """For a day that is known only to be the peak's, as a model's daily shapes are."""
    return _with_shares({"light season": _LIGHT_SCALES[1]}, _MEAN_SCALE)


def missing_seasons(profile: Profile, steps: int) -> tuple[Season, ...]:
    """Of the profile's first `steps`. The model's load is the guide to the year's peak."""
    load, day, is_read = _by_step(profile, steps)
    has_day = np.bincount(day[is_read], minlength=_DAYS) > 0
    if has_day.all() or not load[is_read].max() > 0:
        return ()
    weeks = _weeks(load[is_read], profile)
    top, bottom = max(week.high for week in weeks), min(week.high for week in weeks)
    if bottom <= 0:
        return ()
    gaps = _gaps(load[is_read], day[is_read], has_day)
    # Over half a year, the readings also show by themselves where the load was heading.
    is_long = has_day.mean() > 0.5
    peak = max(
        top, *(max(min(1.0, edge * swing), is_long * edge * swing**0.5) for _, edge, swing in gaps)
    )
    trough = max(float(np.median([week.low / week.high for week in weeks])), 1e-9)
    light = peak * float(np.clip(_LIGHT_LOAD / trough, *_LIGHT_SCALES))
    if is_long:
        light = max(light, min(edge / swing**0.5 for _, edge, swing in gaps))
    top = max(top, float(load.max()))  # where only kvar was lost, the kW is there
    scales = {"peak season": peak / top} if peak > _COVERED * top else {}
    scales |= {"light season": light / bottom} if light * _COVERED < bottom else {}
    load_factor = float(np.median([week.mean / week.high for week in weeks]))
    year = float(load[is_read].mean() * has_day.sum())
    for days, edge, swing in gaps:
        high = _MEAN_SCALE * peak if days > _DAYS / 2 else (edge + min(peak, edge * swing)) / 2
        year += days * high * load_factor
    return _with_shares(scales, year / _DAYS / max(float(load.mean()), 1e-9))


def covered_days(profile: Profile, steps: int) -> int:
    """The days of the year on which the profile has readings."""
    _, day, is_read = _by_step(profile, steps)
    return len(np.unique(day[is_read]))


def _by_step(profile: Profile, steps: int) -> tuple[Floats, Ints, Flags]:
    """The load, the day of the year from 0, and whether the step was read and not filled in."""
    # The last group of an allocation follows the whole feeder.
    shape = profile.allocated[-1] if profile.allocated else profile
    load = np.array(shape.kw_multipliers[: min(steps, len(profile.kw_multipliers))])
    is_read = np.ones(len(load), bool)
    for first, end in profile.filled:
        is_read[first:end] = False
    day = (np.arange(len(load)) * profile.step_minutes // 1440).astype(int) % _DAYS
    return load, day, is_read if is_read.any() else ~is_read


def _weeks(load: Floats, profile: Profile) -> list[_Week]:
    """A few days with no dates, that are not whole weeks, are typical days: each stands for one."""
    days = int(len(load) * profile.step_minutes / 1440)
    are_typical = profile.start is None and days % 7 and days < 28
    parts = np.array_split(load, max(days if are_typical else days // 7, 1))
    return [_Week(float(part.max()), float(part.mean()), float(part.min())) for part in parts]


def _gaps(load: Floats, day: Ints, has_day: Flags) -> list[tuple[int, float, float]]:
    """For each run of missing days: its length, the high of the weeks at its two ends, and the
    ratio by which the load can have moved from that and back."""
    highs = np.full(_DAYS, -np.inf)
    np.maximum.at(highs, day, load)
    read = np.flatnonzero(has_day)
    found = []
    for n in np.flatnonzero(missing := (np.roll(read, -1) - read - 1) % _DAYS):
        ends = (highs[np.take(read, range(k, k + 7), mode="wrap")].max() for k in (n - 6, n + 1))
        edge = highs.max() if missing[n] > _DAYS / 2 else sum(ends) / 2
        swing = _LIGHT_SCALES[0] ** -min(missing[n] / 2 / _SWING_DAYS, 1.0)
        found.append((int(missing[n]), float(edge), float(swing)))
    return found


def _with_shares(scales: dict[str, float], mean_scale: float) -> tuple[Season, ...]:
    """The shares bring the year's mean load to `mean_scale` times the horizon's, if they can."""
    least, most = _SHARES
    short = mean_scale - 1 - least * sum(scale - 1 for scale in scales.values())
    return tuple(
        Season(name, round(scale, 3), round(min(least + max(short / (scale - 1), 0), most), 3))
        for name, scale in scales.items()
    )

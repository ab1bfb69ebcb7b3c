"""Line prices up with the steps of a horizon."""

from dataclasses import replace
from datetime import timedelta

import numpy as np

from varplan.core.feeder.horizon import Horizon
from varplan.models.circuit import Floats
from varplan.models.errors import InputError
from varplan.models.prices import UNDATED, Prices

_DAY_S, _WEEK_S, _YEAR_S = 86_400, 7 * 86_400, 365 * 86_400


def with_prices(horizon: Horizon, prices: Prices, name: str) -> Horizon:
    """A day or a week of prices repeats. Raises InputError unless they cover the horizon."""
    if horizon.hours is None or not horizon.chronological:
        raise InputError(
            f"The prices of {name} go by time, and the study is of {horizon.description}. Give a"
            " --profile, or --energy-price in place of --prices."
        )
    starts, notes = np.maximum.accumulate(np.array(prices.starts_s)), [*prices.warnings]
    span = len(starts) * prices.step_s
    parts = max(round(horizon.step_h * 3600 / prices.step_s), 1)
    times = horizon.starts_s()[:, None] + (np.arange(parts) + 0.5) * horizon.step_h * 3600 / parts
    is_dated = bool(horizon.profile and horizon.profile.start)
    load_s, period = len(times) * horizon.step_h * 3600, 0
    if span in (_DAY_S, _WEEK_S):
        period = span
        if span == _WEEK_S and not (is_dated and prices.has_dates):
            notes.append("A week with no dates is taken to start on a Monday.")
        if ahead := _clock_ahead_s(horizon, prices):
            starts = starts + ahead
            notes.append(
                f"The times of {name} are moved by {ahead / 3600:+g} hours, to the load's clock."
            )
    elif not (is_dated and prices.has_dates) and span >= _YEAR_S - 3600:
        period, times, starts = _YEAR_S, _in_its_year(times), _in_its_year(starts)
    elif not (is_dated and prices.has_dates) and span == load_s:
        times += starts[0] - horizon.starts_s()[0]
    elif is_dated != prices.has_dates or not is_dated:
        raise InputError(
            f"{name} covers {span / 3600:,g} hours, and cannot be lined up with a load of"
            f" {load_s / 3600:,g}. Give a day, a week or a year of prices, or dates in both files."
        )
    elif horizon.profile and None not in (own := horizon.profile.utc_offset_s, prices.utc_offset_s):
        # Both files state their offsets, so they are lined up by the instant and not by the clock.
        steps = np.arange(len(times)) * horizon.step_h * 3600
        times = times[0] + steps[:, None] - (own or 0)
        starts = starts[0] + np.arange(len(starts)) * prices.step_s - (prices.utc_offset_s or 0)
    days = range(period // _DAY_S if not is_dated and load_s < period - 3600 else 1)
    if len(days) > 1:
        notes.append(f"The load has no dates, so each hour takes its mean price in {name}.")
    found = np.mean([_at(prices, starts, times + day * _DAY_S, period) for day in days], axis=0)
    if len(missing := np.flatnonzero(np.isnan(found))):
        first, last = (UNDATED + timedelta(seconds=prices.starts_s[n]) for n in (0, -1))
        dates = f" It runs from {first:%Y-%m-%d} to {last:%Y-%m-%d}." * prices.has_dates
        raise InputError(
            f"{name} does not cover the horizon: it has no price for {len(missing):,} steps, from"
            f" {horizon.when(int(missing[0]))}.{dates} Give prices for those times, or a day or a"
            " week of them to repeat."
        )
    return replace(horizon, prices=found, warnings=(*horizon.warnings, *notes))


def _clock_ahead_s(horizon: Horizon, prices: Prices) -> float:
    """The load's clock less that of the prices, at their time of year. 0 unless both state it.

    Files of different dates whose offsets lie within daylight saving's hour are on one clock.
    """
    own = horizon.profile.utc_offset_s if horizon.profile else None
    if own is None or prices.utc_offset_s is None:
        return 0
    clock = horizon.starts_s()
    instants = clock[0] - own + np.arange(len(clock)) * horizon.step_h * 3600
    ahead = clock - instants - prices.utc_offset_s
    apart = instants - (prices.starts_s[0] - prices.utc_offset_s)
    if not (apart[-1] >= 0 and apart[0] < len(prices.starts_s) * prices.step_s):
        if np.abs(ahead).min() <= 3600:
            return 0
        apart = (apart + _YEAR_S / 2) % _YEAR_S - _YEAR_S / 2
    return float(round(ahead[np.abs(apart).argmin()]))


def _in_its_year(seconds: Floats) -> Floats:
    """Counted from the New Year before the first."""
    year = (UNDATED + timedelta(seconds=float(seconds.flat[0]))).year
    return seconds - (UNDATED.replace(year=year) - UNDATED).total_seconds()


def _at(prices: Prices, starts: Floats, times: Floats, period: int) -> Floats:
    """By step, the mean over its parts."""
    if period:
        times = starts[0] + (times - starts[0]) % period
    values = np.array(prices.per_kwh)[np.searchsorted(starts, times, "right") - 1]
    end = starts[-1] + prices.step_s + (3600 if period else 0)
    values[(times < starts[0]) | (times >= end)] = np.nan
    mean: Floats = values.mean(axis=1)
    return mean

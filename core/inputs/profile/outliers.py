"""Find the readings that are not the feeder's own load: spikes, outages and frozen ones."""

import numpy as np

from varplan.core.files.diagnostics import listing
from varplan.core.inputs.profile.grid import Flags, Floats, TimeGrid, runs_of
from varplan.core.inputs.profile.leave_out import LeaveOut
from varplan.core.inputs.profile.usual_load import (
    NEARBY_DAYS,
    by_day,
    running_median,
    usual_curve,
    usual_noise,
)
from varplan.core.inputs.tables.dates import DAY_S

_SPIKE_RATIO = 1.5
"""Over the usual high: one or two such readings in a row are a spike."""
_STUCK_RATIO = 5.0
"""Over nine readings in ten: so many in a row are a telemetry fault however long they last."""
MOST_SPIKES = 0.02
"""Of the readings. More than these are the way that the load behaves."""
_SENTINELS = (9999, 32767, 32768, 65535, 99999, 999999)
_LEAST_SPIKE = 0.12
"""Of the load: how far a spike stands out."""
_BARE_SPIKE = 0.3
"""Of the load: how far a spike stands out, with no other days to compare."""
_LEAST_RECORD = 0.015
"""Of the load: how far a spike stands out, if it is the highest or lowest reading."""
_OUTAGE_SHARE = 0.01
_PICKUP_S = 6 * 3600
_LISTED = 5


def without_spikes(
    values: Floats, label: str, least_high: float, grid: TimeGrid, leave: LeaveOut
) -> Floats:
    """`values` are rows in order of time. Bad ones become NaN unless they are to be kept.

    `least_high` is for kvar, which may be next to nothing without its steps being spikes.
    """
    rows = np.flatnonzero(~np.isnan(values))
    if len(rows) < 12:
        return values
    known = values[rows]
    sizes = np.abs(known)
    bulk = max(float(np.quantile(sizes, 0.75)), least_high)
    is_stuck = (sizes > 1.5 * bulk) & np.isin(sizes, np.outer(_SENTINELS, (1, 1e3)))
    if bulk:
        # A plant that idles for most of the time is far above its bulk too, but not stuck.
        is_far = sizes > _STUCK_RATIO * max(float(np.quantile(sizes, 0.9)), bulk)
        is_stuck |= is_far & (is_far.mean() <= MOST_SPIKES or len(set(known[is_far])) == 1)
    nearby = running_median(known)
    high = max(float(np.abs(nearby[~is_stuck]).max(initial=0)), least_high)
    is_spike = (sizes > _SPIKE_RATIO * high) & (high > 0)
    # Among kW that are otherwise all positive, a lone negative one is a lost reading.
    is_lone = (known < 0) & (nearby > 0.2 * high) & (not least_high and nearby.min() > 0)
    is_bad = is_stuck.copy()
    keep, most = leave.keeps("spikes"), max(2, MOST_SPIKES * len(known))
    is_spike &= ~is_stuck
    if is_spike.sum() <= most or "spikes" in leave.words:
        is_bad |= is_spike
    elif not keep:
        worst = int(np.argmax(sizes * is_spike))
        grid.warnings.append(
            f"{label} has {int(is_spike.sum()):,} spikes, up to {known[worst]:,.6g} at"
            f" {grid.where_row(rows[worst])}, which is {sizes[worst] / high:,.1f} times the usual"
            " high. So many were taken to be the load's own, and they set the scale. If they are"
            " bad readings, give --leave-out spikes; keep-spikes ends this warning."
        )
    is_bad |= is_lone & (is_lone.sum() <= most)
    if not is_bad.any():
        return values
    texts = []
    for first, *rest in runs_of(np.flatnonzero(is_bad)):
        text = f"{known[first]:,.6g} at {grid.where_row(rows[first])}"
        if rest:
            text += f" and the next {len(rest):,}"
        if sizes[first] > high > 0:
            text += f", {sizes[first] / high:,.1f} times the usual high"
        elif is_lone[first]:
            text += ", negative between positive readings"
        texts.append(text)
    count, found = int(is_bad.sum()), listing(texts, _LISTED, "; ")
    steps = grid.flags(grid.slots[rows[is_bad]])
    grid.note("spikes", steps, f"{label} has {count:,} bad reading{'s' * (count > 1)}: {found}.")
    cleaned = values.copy()
    cleaned[rows[is_bad]] = np.nan
    return values if keep else cleaned


def find_outages(values: Floats, step_s: int, is_named: Flags, *, signed: bool = False) -> Flags:
    """Steps that read next to nothing, at a time of day when there is usually load.

    A `signed` quantity passes through 0 in normal running, so only exactly 0 counts. So it is
    with a load that exports. The steps that the user names may hold any reading.
    """
    high = float(np.quantile(np.abs(values[~is_named]), 0.99)) if not is_named.all() else 0.0
    signed = signed or bool(np.mean(values < -_OUTAGE_SHARE * high) > MOST_SPIKES)
    is_out: Flags = np.abs(values) <= _OUTAGE_SHARE * high * (not signed)
    per_day = max(DAY_S // step_s, 1)
    if len(values) >= 3 * per_day:
        usual = np.nanmedian(by_day(np.abs(values), per_day), axis=0)
        is_out &= np.resize(usual, len(values)) > 5 * _OUTAGE_SHARE * high
    is_out &= is_out.mean() < 0.5
    return is_out


def find_frozen(values: Floats, step_s: int) -> Flags:
    """Steps at which a meter repeats its last reading for a day or more, as when its link fails."""
    found = np.zeros(len(values), bool)
    repeats = np.flatnonzero(np.diff(values) == 0) + 1
    for run in runs_of(repeats):
        found[run] = len(run) * step_s >= DAY_S - step_s
    # A load that is given in levels changes little at the other steps too.
    changes = len(values) - len(repeats)
    return found & (changes > max(2 / 3 * np.count_nonzero(~found), len(values) / 5))


def find_pickups(values: Floats, is_out: Flags, step_s: int) -> Flags:
    """Steps soon after an outage at which cold load coming back sets the profile's peak."""
    is_soon = np.convolve(is_out, np.ones(_PICKUP_S // step_s + 1))[: len(values)] > 0
    others = values[~is_soon]
    return is_soon & (values > (others.max() if len(others) > len(values) / 2 else np.inf))


def find_lone_spikes(values: Floats, least_high: float, step_s: int, most: float) -> Flags:
    """One or two readings that neither the hours nor the days around them support.

    Those that would set the profile's peak or its lightest load are judged most strictly. The
    others count only if there are no more than `most` of them.
    """
    steps, per_day = len(values), max(DAY_S // step_s, 1)
    if steps < 12:
        return np.zeros(steps, bool)
    high = max(float(np.quantile(np.abs(values), 0.95)), least_high, 1e-9)
    level = np.maximum(np.abs(nearby := running_median(values)), 0.2 * high)
    expected, days = [nearby], steps / per_day
    if days >= 3:
        # The days around give the curve, and the hours around lift it or scale it.
        usual = usual_curve(values, per_day)
        expected.append(usual + running_median(values - usual))
        if usual.min() > 0:
            expected.append(usual * running_median(values / usual))
    noise = usual_noise(np.abs(values - expected[-1]) / level, per_day) / 1.4
    above, below = np.max(expected, axis=0), np.min(expected, axis=0)
    if days >= 3 * NEARBY_DAYS:  # what also happens a week before and after is the load's own
        weeks = np.roll(values, 7 * per_day), np.roll(values, -7 * per_day)
        above, below = np.maximum(above, np.minimum(*weeks)), np.minimum(below, np.maximum(*weeks))
    apart = np.maximum(values - above, below - values) / level
    found: Flags = apart > np.maximum(_LEAST_SPIKE if days >= 3 else _BARE_SPIKE, 7 * noise)
    found &= found.sum() <= most
    if days < 3:  # nothing tells how the load goes on beyond the ends
        found[[0, -1]] = False
    if days >= NEARBY_DAYS:
        others = np.sort(values[~found])
        beyond = np.maximum(values - others[-3], others[2] - values) / level
        found |= np.minimum(apart, beyond) > np.maximum(_LEAST_RECORD, 2 * noise)
    return found

"""Find the readings that are not the feeder's own load: spikes, outages and load transfers."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from varplan.core.inputs.profile.grid import Flags, Floats, TimeGrid, runs_of
from varplan.core.inputs.profile.leave_out import LeaveOut, bridged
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
"""Likewise, with no other days to compare."""
_LEAST_RECORD = 0.015
"""Likewise, for a spike that would be the profile's highest or lowest reading."""
_LEAST_JUMP = 0.18
"""Of the load: a smaller step is not taken for a transfer."""
_LEAST_CLEAR_JUMP = 0.08
"""Likewise, where enough days show what is usual at that hour and the step is later undone."""
_NEARBY_DAYS = 7
_LONGEST_TRANSFER_DAYS = 45
_OUTAGE_SHARE = 0.01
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
    nearby = _running_median(known)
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
    runs = runs_of(np.flatnonzero(is_bad))
    texts = [
        f"{known[run[0]]:,.6g} at {grid.where_row(rows[run[0]])}"
        + f" and the next {len(run) - 1:,}" * (len(run) > 1)
        + (
            f", {sizes[run[0]] / high:,.1f} times the usual high"
            if sizes[run[0]] > high > 0
            else ", negative between positive readings" * bool(is_lone[run[0]])
        )
        for run in runs[:_LISTED]
    ]
    count, more = int(is_bad.sum()), f"; and {len(runs) - _LISTED:,} more" * (len(runs) > _LISTED)
    found = "; ".join(texts) + more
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
        usual = np.nanmedian(_by_day(np.abs(values), per_day), axis=0)
        is_out &= np.resize(usual, len(values)) > 5 * _OUTAGE_SHARE * high
    is_out &= is_out.mean() < 0.5
    return is_out


def find_frozen(values: Floats, step_s: int) -> Flags:
    """Steps at which a meter repeats its last reading for a day or more, as when its link fails."""
    found = np.zeros(len(values), bool)
    repeats = np.flatnonzero(np.diff(values) == 0) + 1
    if len(repeats) < len(values) / 3:  # else the load is given in levels
        for run in runs_of(repeats):
            found[run] = len(run) * step_s >= DAY_S - step_s and values[run[0]] != 0
    return found


def find_lone_spikes(values: Floats, least_high: float, step_s: int, most: float) -> Flags:
    """One or two readings that neither the hours nor the days around them support.

    Those that would set the profile's peak or its lightest load are judged most strictly. The
    others count only if there are no more than `most` of them.
    """
    steps, per_day = len(values), max(DAY_S // step_s, 1)
    if steps < 12:
        return np.zeros(steps, bool)
    high = max(float(np.quantile(np.abs(values), 0.95)), least_high, 1e-9)
    level = np.maximum(np.abs(nearby := _running_median(values)), 0.2 * high)
    expected, days = [nearby], steps / per_day
    if days >= 3:
        # The days around give the curve, and the hours around lift it or scale it.
        usual = _usual(values, per_day)
        expected.append(usual + _running_median(values - usual))
        if usual.min() > 0:
            expected.append(usual * _running_median(values / usual))
    noise = _noise(np.abs(values - expected[-1]) / level, per_day) / 1.4
    above, below = np.max(expected, axis=0), np.min(expected, axis=0)
    if days >= 3 * _NEARBY_DAYS:  # what also happens a week before and after is the load's own
        weeks = np.roll(values, 7 * per_day), np.roll(values, -7 * per_day)
        above, below = np.maximum(above, np.minimum(*weeks)), np.minimum(below, np.maximum(*weeks))
    apart = np.maximum(values - above, below - values) / level
    found: Flags = apart > np.maximum(_LEAST_SPIKE if days >= 3 else _BARE_SPIKE, 7 * noise)
    found &= found.sum() <= most
    if days < 3:  # nothing tells how the load goes on beyond the ends
        found[[0, -1]] = False
    if days >= _NEARBY_DAYS:
        others = np.sort(values[~found])
        beyond = np.maximum(values - others[-3], others[2] - values) / level
        found |= np.minimum(apart, beyond) > np.maximum(_LEAST_RECORD, 2 * noise)
    return found


class Transfer(NamedTuple):
    span: range
    size: float


class _Jump(NamedTuple):
    first: int
    last: int
    size: float
    is_large: bool


def find_transfers(values: Floats, least_high: float, step_s: int, first_s: int) -> list[Transfer]:
    """Spans that begin with a jump and end with a jump back, which the days around do not show.

    A span that reaches an end of the profile has only one jump. `first_s` is the clock at step 0.
    """
    per_day, steps = max(DAY_S // step_s, 1), len(values)
    jumps = _jumps(values, least_high, step_s, first_s) if steps >= 12 else []
    if sum(jump.is_large for jump in jumps) > 6 + steps / per_day / 2:  # this load's habit
        return []

    def is_shifted(span: range, size: float) -> bool:
        """Whether the load stays away from that of the days around, as the jump put it."""
        if len(span) > _LONGEST_TRANSFER_DAYS * per_day:
            return False
        around = bridged(values, np.isin(np.arange(steps), span, invert=True), per_day)
        return steps < 3 * per_day or bool(np.median((values - around)[span]) / size > 0.5)

    found = []
    while jumps:
        start, _, size, is_large = jump = jumps.pop(0)
        back = next((later for later in jumps if _undoes(later, jump, per_day)), None)
        if back and is_shifted(span := range(start, back.last), size):
            jumps = [later for later in jumps if later.first > back.last]
            found.append(Transfer(span, size))
        elif is_large and steps >= 3 * per_day and min(start, steps - start) <= steps / 4:
            span, size = (range(start, steps), size) if start > steps / 2 else (range(start), -size)
            found += [Transfer(span, size)] * is_shifted(span, size)
    return found


def _undoes(later: _Jump, jump: _Jump, per_day: int) -> bool:
    """A transferred load follows the daily cycle, so the jump back may be of another size."""
    ratio = -later.size / jump.size
    if jump.is_large:
        return 1 / 4 < ratio < 4
    return 1 / 2 < ratio < 2 and 2 < later.first - jump.first <= 2 * _NEARBY_DAYS * per_day


def _jumps(values: Floats, least_high: float, step_s: int, first_s: int) -> list[_Jump]:
    per_day, steps = max(DAY_S // step_s, 1), len(values)
    rises = np.diff(values)
    has_days, has_weeks = steps >= 3 * per_day, steps >= 2 * _NEARBY_DAYS * per_day
    unusual = rises - _usual(rises, per_day) if has_days else rises
    high = max(float(np.quantile(np.abs(values), 0.95)), least_high)
    level = np.maximum(np.minimum(np.abs(values[1:]), np.abs(values[:-1])), 0.4 * high)
    noise = 3 * _noise(np.abs(unusual), per_day)
    # A profile that was put together from typical days steps at midnight.
    at_midnight = (first_s + np.arange(1, steps) * step_s) % DAY_S == 0
    large = np.maximum(_LEAST_JUMP * level, noise)
    least = np.where(
        has_weeks & ~at_midnight, np.maximum(_LEAST_CLEAR_JUMP * level, 1.5 * noise), np.inf
    )
    least = np.minimum(least, large)
    jumps: list[_Jump] = []
    for n in np.flatnonzero((np.abs(unusual) > least) & (rises * np.sign(unusual) > least / 2)):
        first, size = int(n) + 1, float(unusual[n])
        # A reading averages its interval, so switching shows over two of them.
        if jumps and jumps[-1].last == n and jumps[-1].size * size > 0:
            first, _, earlier, _ = jumps.pop()
            size += earlier
        jumps.append(_Jump(first, int(n) + 1, size, bool(abs(size) > large[n])))
    return jumps


def _running_median(values: Floats) -> Floats:
    return np.asarray(np.median(sliding_window_view(np.pad(values, 2, "reflect"), 5), axis=1))


def _by_day(values: Floats, per_day: int) -> Floats:
    """A row for each day. The last is made up with NaN."""
    return np.append(values, np.full(-len(values) % per_day, np.nan)).reshape(-1, per_day)


def _noise(sizes: Floats, per_day: int) -> Floats:
    """By step, the size that one in ten exceeds: overall or at that time of day, if more."""
    noise = np.full(len(sizes), np.quantile(sizes, 0.9))
    if len(sizes) >= 2 * _NEARBY_DAYS * per_day - 1:
        by_time = np.nanquantile(_by_day(sizes, per_day), 0.9, axis=0)
        noise = np.maximum(noise, np.resize(by_time, len(sizes)))
    return noise


def _usual(values: Floats, per_day: int) -> Floats:
    """The median at the same time of day, over the days around each step."""
    table = _by_day(values, per_day)
    table[-1] = np.where(np.isnan(table[-1]), table[-2], table[-1])
    medians = [
        np.median(table[max(day - _NEARBY_DAYS, 0) : day + _NEARBY_DAYS + 1], axis=0)
        for day in range(len(table))
    ]
    return np.concatenate(medians)[: len(values)]

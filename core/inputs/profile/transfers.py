"""Find the spans in which load was switched to or from another feeder."""

from typing import NamedTuple

import numpy as np

from varplan.core.inputs.profile.grid import Floats
from varplan.core.inputs.profile.usual_load import (
    NEARBY_DAYS,
    from_nearby_days,
    usual_curve,
    usual_noise,
)
from varplan.core.inputs.tables.dates import DAY_S

_LEAST_JUMP = 0.18
"""Of the load: a smaller step is not taken for a transfer."""
_LEAST_CLEAR_JUMP = 0.08
"""Likewise, where enough days show what is usual at that hour and the step is later undone."""
LONGEST_TRANSFER_DAYS = 45
_STAGED_S = 3 * 3600
"""The time that a transfer may take, if it is switched in stages."""


class Transfer(NamedTuple):
    span: range
    size: float
    is_kvar: bool = False


class _Jump(NamedTuple):
    first: int
    last: int
    size: float
    is_large: bool


def find_staged_transfers(values: Floats, step_s: int, first_s: int) -> list[Transfer]:
    """Those whose jumps take some hours. They show in every few readings of two weeks or more."""
    every = max(_STAGED_S // step_s, 1)
    if len(values) * step_s < 2 * NEARBY_DAYS * DAY_S or DAY_S % (every * step_s):
        return []
    found, sparse = [], values[::every]
    for span, size, _ in find_transfers(sparse, 0.0, every * step_s, first_s):
        if len(span) > 2 and abs(size) > _LEAST_JUMP * np.abs(sparse[span]).mean():
            start, stop = max(span.start - 1, 0) * every, min((span.stop + 1) * every, len(values))
            found.append(Transfer(range(start, stop), size))
    return found


def find_transfers(
    values: Floats,
    least_high: float,
    step_s: int,
    first_s: int,
    longest_days: int = LONGEST_TRANSFER_DAYS,
) -> list[Transfer]:
    """Spans that begin with a jump and end with a jump back, which the days around do not show.

    A span that reaches an end of the profile has only one jump. `first_s` is the clock at step 0.
    """
    per_day, steps = max(DAY_S // step_s, 1), len(values)
    jumps = _jumps(values, least_high, step_s, first_s) if steps >= 12 else []
    if sum(jump.is_large for jump in jumps) > 6 + steps / per_day / 2:  # this load's habit
        return []

    def is_shifted(span: range, size: float) -> bool:
        """Whether the load stays away from that of the days around, as the jump put it."""
        if len(span) > longest_days * per_day:
            return False
        around = from_nearby_days(values, np.isin(np.arange(steps), span, invert=True), per_day)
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
            if is_shifted(span, size):
                found.append(Transfer(span, size))
    return found


def _undoes(later: _Jump, jump: _Jump, per_day: int) -> bool:
    """A transferred load follows the daily cycle, so the jump back may be of another size."""
    ratio = -later.size / jump.size
    if jump.is_large:
        return 1 / 4 < ratio < 4
    return 1 / 2 < ratio < 2 and 2 < later.first - jump.first <= 2 * NEARBY_DAYS * per_day


def _jumps(values: Floats, least_high: float, step_s: int, first_s: int) -> list[_Jump]:
    per_day, steps = max(DAY_S // step_s, 1), len(values)
    rises = np.diff(values)
    has_days, has_weeks = steps >= 3 * per_day, steps >= 2 * NEARBY_DAYS * per_day
    unusual = rises - usual_curve(rises, per_day) if has_days else rises
    high = max(float(np.quantile(np.abs(values), 0.95)), least_high)
    level = np.maximum(np.minimum(np.abs(values[1:]), np.abs(values[:-1])), 0.4 * high)
    noise = 3 * usual_noise(np.abs(unusual), per_day)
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

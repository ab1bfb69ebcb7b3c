"""How a control's settings play out over time. A bank starts closed, as it does in the engine."""

import numpy as np

from varplan.models.circuit import Flags, Floats, Ints

_SHORTEST_WINDOW_H = 3


class Latch:
    """A switch that keeps its state until it is told to move, through runs that lie end to end.

    A run that repeats starts as it ends. Steps are the last axis of every array.
    """

    def __init__(self, spans: list[slice], repeats: list[bool]) -> None:
        lengths = [span.stop - span.start for span in spans]
        self._twice = 2 * np.arange(sum(lengths), dtype=np.int32)
        self._first = np.repeat([2 * span.start for span in spans], lengths).astype(np.int32)
        self._last = np.repeat([span.stop - 1 for span in spans], lengths)
        self._repeats = np.repeat(repeats, lengths)

    def closed(self, closes: Flags, opens: Flags) -> Flags:
        # Twice the step of the last order, plus 1 if that was to close.
        told = np.maximum.accumulate(np.where(closes | opens, self._twice + closes, -1), axis=-1)
        told = np.where((told < self._first) & self._repeats, told[..., self._last], told)
        closed: Flags = (told < self._first) | (told & 1 > 0)
        return closed


def closing_point(
    least: Floats, most: Floats, level: Floats, band: Floats, drop: Floats, steps: Floats
) -> Floats:
    """The ON setting for a reading that runs from `least` to `most` with the bank off.

    Each step takes `drop` off the reading. Near level 0 the bank only just opens at the least, and
    near 1 it only just closes fully at the most. Above 1, steps are left unused.
    """
    top = most - (steps - 1) * drop
    span = np.maximum(top - (least - steps * drop + band), band / 2)
    on: Floats = top - np.maximum(1 - level, 0) * span
    return on + np.maximum(level - 1, 0) * (steps - 1) * drop


def follow_clock(times: Floats | Ints, on: float, off: float, period: int = 24) -> Flags:
    """By hours of the day, or with a `period` of 12 by months."""
    return (times - on) % period < (off - on) % period


def best_season(months: Ints, gain: Floats) -> tuple[float, float]:
    """The months in which to close and to open that gain most."""
    by_month, every = np.bincount(months - 1, gain, 12), np.arange(1, 13)
    seasons = [(on, off) for on in range(1, 13) for off in range(1, 13) if on != off]
    return max(seasons, key=lambda season: by_month @ follow_clock(every, season[0], season[1], 12))


def best_window(clock_h: Floats, step_h: float, gain: Floats) -> tuple[float, float]:
    """The ON and OFF hours that gain most. They fall between steps, so that none is on an edge."""
    hour = np.floor(clock_h - step_h / 2).astype(int) % 24
    running = np.concatenate([[0], np.cumsum(np.tile(np.bincount(hour, gain, 24), 2))])
    _, first, length = min(
        (running[first] - running[first + length], first, length)
        for first in range(24)
        for length in range(_SHORTEST_WINDOW_H, 24)
        # OpenDSS closes a clock that runs past midnight only at a step between ON and 24:00.
        if first + step_h < 24 or not first
    )
    return round(first + step_h / 2, 4), round((first + length) % 24 + step_h / 2, 4)


def operations_per_day(steps_on: Ints, days: Ints, repeats: bool = False) -> Ints:
    """If the horizon `repeats`, its first step follows its last."""
    moves = np.abs(np.diff(steps_on.astype(int), prepend=int(steps_on[-1 if repeats else 0])))
    return np.bincount(days - days[0], moves).astype(int)

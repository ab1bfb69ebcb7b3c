"""The range and the ticks of a chart's axis."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from varplan.core.report.notation import number
from varplan.models.circuit import Floats

Tick = tuple[float, str]


@dataclass(frozen=True)
class Axis:
    label: str = ""
    include: tuple[float, ...] = ()
    """Values to show even if no mark reaches them, such as zero."""
    span: tuple[float, float] | None = None
    """By default, round numbers that take in every mark."""
    ticks: Sequence[Tick] | None = None
    whole: bool = False
    """Ticks at whole numbers only."""
    wording: Callable[[float], str] | None = None


class Scale(NamedTuple):
    low: float
    high: float
    ticks: Sequence[Tick]

    def share(self, values: Floats) -> Floats:
        return (values - self.low) / (self.high - self.low)


def fit(axis: Axis, values: Floats, most_ticks: int) -> Scale:
    values = np.append(values[np.isfinite(values)], axis.include)
    low, high = axis.span or ((values.min(), values.max()) if len(values) else (0, 1))
    if high - low <= 1e-9 * max(abs(low), abs(high), 1):
        margin = 1 if axis.whole or abs(low) < 1e-6 else abs(low) / 100
        low, high = low - margin * (low != 0), high + margin
    step = round_step((high - low) / most_ticks)
    if axis.whole:
        step = max(step, 1)
    if axis.span is None:
        low, high = step * math.floor(low / step + 1e-9), step * math.ceil(high / step - 1e-9)
    if axis.ticks is not None:
        return Scale(low, high, [tick for tick in axis.ticks if low <= tick[0] <= high])
    decimals = max(0, -math.floor(math.log10(step) + 1e-9))
    wording = axis.wording or (lambda value: number(value, decimals))
    places = range(math.ceil(low / step - 1e-6), math.floor(high / step + 1e-6) + 1)
    return Scale(low, high, [(place * step, wording(place * step)) for place in places])


def round_step(least: float) -> float:
    """The next of 1, 2, 5, 10, 20 and so on."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least * (1 - 1e-9))

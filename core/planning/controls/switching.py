"""How a controller's settings play out over the horizon, and which settings serve best.

Everything here works on recorded signals and only steers. Steps start closed, as in the engine.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from varplan.core.planning.actions.action import Action
from varplan.models.bank import Controller, ControlType
from varplan.models.circuit import Complexes, Flags, Floats, Ints

PF_OFF = -0.99
_THRESHOLDS = 96
_MARGIN_STEPS = 0.15


@dataclass(frozen=True)
class ControlSettings:
    """The controls of the banks that a plan leaves in service, in the plan's order."""

    controllers: tuple[Controller | None, ...]
    steps_on: Ints
    """Expected, by time step and bank."""
    infeasible_reason: str = ""
    culprit: Action | None = None
    """The action that no control can serve."""


class Thresholds(NamedTuple):
    """One control's settings, and the steps that they leave on at each time step."""

    type: ControlType
    on: float
    off: float
    steps_on: Ints
    min_kvar_pct: float | None = None


@dataclass(frozen=True)
class StepCosts:
    """By level and time step: what having that many steps on costs over having one fewer."""

    loss: Floats
    penalty: Floats

    def total(self, steps_on: Ints) -> float:
        on = steps_on >= np.arange(1, len(self.loss) + 1)[:, None]
        return float(((self.loss + self.penalty) * on).sum())


def latch(closes: Flags, opens: Flags) -> Ints:
    """By level and time step, a switch that keeps its state until told; summed over levels."""
    told = np.where(closes | opens, np.arange(closes.shape[1]), -1)
    last = np.maximum.accumulate(told, axis=1)
    steps_on: Ints = ((last < 0) | np.take_along_axis(closes, last, axis=1)).sum(axis=0)
    return steps_on


def follow_threshold(signal: Floats, drop: float, steps: int, on: float, off: float) -> Ints:
    """Steps close above `on` and open below `off`. Each one lowers the signal by `drop`."""
    before = signal - drop * np.arange(steps)[:, None]
    return latch(before > on, before - drop < off)


def pf_triggers(
    kva: Complexes, drop_kvar: float, steps: int, target: float, least_kvar: float
) -> tuple[Flags, Flags]:
    before = kva.imag - drop_kvar * np.arange(steps)[:, None]
    kw = np.abs(kva.real)
    closes = before > np.maximum(kw * math.tan(math.acos(target)), least_kvar)
    return closes, before - drop_kvar < -kw * math.tan(math.acos(-PF_OFF))


def follow_clock(clock_h: Floats, steps: int, on: float, off: float) -> Ints:
    return np.where((clock_h - on) % 24 < (off - on) % 24, steps, 0)


def best_threshold(
    signal: Floats, drop: float, band: float, step_costs: StepCosts, usual: float
) -> float:
    """The ON setting. Of settings that do equally well, the one nearest `usual`.

    Inside the dead band a step is taken to be on half the time, and to break any limit it can.
    """
    steps = len(step_costs.loss)
    margin = _MARGIN_STEPS * drop
    settings = np.linspace(
        signal.min() - (steps + 1) * drop, signal.max() + band + drop, _THRESHOLDS
    )
    lowest, width = signal.min(), max(float(np.ptp(signal)), 1e-9) / 255
    bins = np.rint((signal - lowest) / width).astype(int)

    def above(cost: Floats, edges: Floats) -> Floats:
        totals = np.append(np.cumsum(np.bincount(bins, cost, 256)[::-1])[::-1], 0)
        found: Floats = totals[np.clip(np.ceil((edges - lowest) / width), 0, 256).astype(int)]
        return found

    cost = np.zeros(_THRESHOLDS)
    for level, (loss, penalty) in enumerate(zip(step_costs.loss, step_costs.penalty, strict=True)):
        surely_on = settings + level * drop + margin
        maybe_on = settings - band + (level + 1) * drop - margin
        cost += (above(loss, surely_on) + above(loss, maybe_on)) / 2
        if penalty.any():
            cost += above(np.maximum(penalty, 0), maybe_on)
            cost += above(np.minimum(penalty, 0), surely_on)
    best = settings[cost <= cost.min() + 1e-6 * np.abs(step_costs.loss).sum()]
    return float(best[np.abs(best - usual).argmin()])


def best_window(clock_h: Floats, step_h: float, step_costs: StepCosts) -> tuple[float, float]:
    """ON and OFF hours. They fall between time steps, so that no step sits on the edge."""
    hour = np.floor(clock_h - step_h / 2).astype(int) % 24
    cost = np.bincount(hour, (step_costs.loss + step_costs.penalty).sum(axis=0), 24)
    running = np.concatenate([[0], np.cumsum(np.tile(cost, 2))])
    _, first, length = min(
        (running[first + length] - running[first], first, length)
        for first in range(24)
        for length in range(1, 24)
        # OpenDSS closes a clock that runs past midnight only at a step between ON and 24:00.
        if first + step_h < 24
    )
    return round(first + step_h / 2, 4), round((first + length) % 24 + step_h / 2, 4)


def load_thresholds(kvar: Floats) -> tuple[float, float]:
    """ON and OFF for a bank that follows a load: between its idle and its running level."""
    low, high = float(kvar.min()), float(kvar.max())
    if high - low < 0.15 * abs(high):  # it never stops, so the bank is on whenever it runs
        return significant(0.55 * low, low / 10), significant(0.45 * low, low / 10)
    split = (low + high) / 2
    for _ in range(20):
        idle, running = float(kvar[kvar <= split].mean()), float(kvar[kvar > split].mean())
        split = (idle + running) / 2
    half_band = 0.1 * (running - idle)
    return significant(split + half_band, half_band), significant(split - half_band, half_band)


def significant(value: float, scale: float) -> float:
    """Rounded to the second digit of `scale`, so that a technician can enter it."""
    return round(value, 1 - math.floor(math.log10(max(abs(scale), 1e-9))))


def operations_per_day(steps_on: Ints, days: Ints, repeats: bool = False) -> Ints:
    """If the horizon `repeats`, its first step follows its last."""
    moves = np.abs(np.diff(steps_on.astype(int), prepend=int(steps_on[-1 if repeats else 0])))
    return np.bincount(days - days[0], moves).astype(int)

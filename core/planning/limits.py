"""The voltage, loading and power-factor limits that a plan must keep."""

from dataclasses import dataclass, replace

import numpy as np

from varplan.models.circuit import Complexes, Floats, MonitoredQuantities
from varplan.models.solves import TimeSeriesResult, power_factor
from varplan.models.study import Study

# How far an old violation may move and not count as worse. Loading gets more room, because a
# constant-impedance load draws more current whenever a bank raises its voltage.
VOLTAGE_SLACK_PU = 1e-4
LOADING_SLACK = 0.01
_ROUNDING_PU = 1e-5
_LOADING_WEIGHT = 0.1


@dataclass(frozen=True)
class Limits:
    """Bounds on every gauge, over the whole horizon."""

    low: Floats
    high: Floats
    weight: Floats
    """Puts an overload on the scale of a voltage violation."""
    min_pf: float | None

    def excess(self, lowest: Floats, highest: Floats) -> Floats:
        """By gauge. Positive where a limit is broken."""
        return np.maximum(self.low - lowest, highest - self.high) * self.weight

    def pf_shortfall(self, source_kva: Complexes) -> Floats:
        return (self.min_pf or 0.0) - power_factor(source_kva)

    def violation(self, lowest: Floats, highest: Floats, source_kva: Complexes) -> float:
        """Zero within the limits. The mean tells apart plans that share their worst gauge."""
        excess = np.maximum(self.excess(lowest, highest), 0)
        shortfall = max(float(self.pf_shortfall(source_kva).max()), 0)
        return float(excess.max() + excess.mean()) + shortfall

    def tightened(self, low: Floats, high: Floats) -> "Limits":
        return replace(self, low=np.maximum(self.low, low), high=np.minimum(self.high, high))


def nominal_limits(study: Study, monitored: MonitoredQuantities) -> Limits:
    """What `strict` enforces, and what violations are counted against."""
    counts = [len(monitored.node), len(monitored.row)]
    return Limits(
        np.repeat([study.band[0] - _ROUNDING_PU, -np.inf], counts),
        np.repeat([study.band[1] + _ROUNDING_PU, 1 + _ROUNDING_PU], counts),
        np.repeat([1.0, _LOADING_WEIGHT], counts),
        study.min_pf,
    )


def enforced_limits(
    study: Study, monitored: MonitoredQuantities, existing: TimeSeriesResult
) -> Limits:
    limits = nominal_limits(study, monitored)
    if study.limits == "strict":
        return limits
    if study.limits == "off":
        unbounded = np.full(len(limits.low), np.inf)
        return replace(limits, low=-unbounded, high=unbounded)
    slack = np.repeat([VOLTAGE_SLACK_PU, LOADING_SLACK], [len(monitored.node), len(monitored.row)])
    overloaded = existing.highest > limits.high
    overloaded[monitored.voltages] = (
        True  # a source set to exactly vmax must be free to move a hair
    )
    return replace(
        limits,
        low=np.minimum(limits.low, existing.lowest - slack),
        high=np.maximum(limits.high, existing.highest + slack * overloaded),
    )

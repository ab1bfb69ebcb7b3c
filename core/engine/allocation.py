"""The request that finds, step by step, the load multipliers that reproduce a meter's readings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from varplan.core.engine.requests import Request
from varplan.models.circuit import Circuit, Complexes, Floats
from varplan.models.solves import Deck

Unit = Literal["kW", "kvar", "A", "kVA"]


@dataclass(frozen=True)
class AllocatedLoads:
    """Arrays run over steps first. They end early if step after step is far out of reach."""

    multipliers: Complexes
    """By shape: the kW multiplier, plus j times the kvar multiplier."""
    kva: Complexes
    """By phase, at the meter."""
    volts: Floats
    """By phase, at the meter."""
    unsolved: tuple[int, ...]
    """The steps at which the load that the meter asks for did not converge."""
    solves: int
    ends_as_it_starts: bool
    """Whether the last step leaves the switched banks as the first one finds them."""


@dataclass(frozen=True)
class AllocateLoads(Request[AllocatedLoads]):
    """Walk through the hours with controls live, and match the meter at each. See `opendss`."""

    deck: Deck
    circuit: Circuit
    hours: Sequence[float]
    element: str | None
    """None for the source."""
    terminal: int
    sign: int
    shapes: Sequence[str]
    """One-point load shapes of the deck: one for all the loads, or those of phases A, B and C and
    then that of the loads on all three, which takes the mean."""
    rated_kva: Complexes
    """By shape: what its loads draw at multipliers of 1."""
    totals: Mapping[Unit, Floats]
    """By step, the readings to match. The first sizes the load; any other is kvar."""
    spreads: Mapping[Unit, Floats]
    """By step and phase, the readings whose differences between phases are to be matched."""


def phase_readings(unit: Unit, kva: Complexes, volts: Floats) -> Floats:
    """What a meter shows for each phase, which is the last axis."""
    if unit in ("kW", "kvar"):
        return kva.real if unit == "kW" else kva.imag
    readings: Floats = np.abs(kva) * (1e3 / np.maximum(volts, 1e-6) if unit == "A" else 1)
    return readings


def total_reading(unit: Unit, kva: Complexes, volts: Floats) -> Floats:
    """Amperes are the mean of the live phases, and the others are sums."""
    if unit == "kVA":
        return np.asarray(np.abs(kva.sum(axis=-1)))
    live = np.maximum((volts > 0).sum(axis=-1), 1) if unit == "A" else 1
    return np.asarray(phase_readings(unit, kva, volts).sum(axis=-1) / live)


def reading_scale(unit: Unit, totals: Mapping[Unit, Floats]) -> float:
    """The peak that a mismatch is held against. A well-corrected feeder has next to no kvar."""
    peak = float(np.abs(totals[unit]).max())
    return max(peak, 0.05 * reading_scale("kW", totals)) if unit == "kvar" else peak

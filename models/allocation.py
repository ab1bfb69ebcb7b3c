"""Load allocation: what is asked of it, and how well its loads reproduce the meter's readings."""

from dataclasses import dataclass

from varplan.models.bank import Record
from varplan.models.circuit import Floats


class Mismatch(Record):
    """How far the base case is from one measured quantity, over all steps."""

    unit: str
    """kW, kvar, A or kVA."""
    measured_peak: float
    modelled_peak: float
    p99_pct: float
    """99% of the steps are nearer than this share of `measured_peak`."""
    worst_pct: float
    worst_at: str


class KvarStep(Record):
    """A step in the measured kvar that neither the kW nor a bank of the model explains."""

    when: str
    kvar: float
    """Negative where it looks like a bank closing."""


class AllocationReport(Record):
    """The `allocation` of result.json."""

    meter: str
    """An element, or 'the source'."""
    method: str
    """A sentence or two: which loads were scaled, and to what."""
    by_phase: bool
    scaled_loads: int
    kept_loads: int
    """Those that keep their own values: fixed, named, or not behind the meter."""
    peak_multiplier: float
    """The most that the scaled loads draw, over their kW in the model."""
    mismatch: tuple[Mismatch, ...]
    worst_phase_pct: float | None = None
    """The largest mismatch of a phase, as a share of that phase's peak."""
    unexplained_steps: int = 0
    largest_steps: tuple[KvarStep, ...] = ()
    """Up to ten of the unexplained steps, in order of time."""
    solves_per_step: float
    """What the allocation cost. A simulation of the horizon costs 1."""


@dataclass(frozen=True)
class MeterSeries:
    """One quantity at the meter, for a plot. The arrays run over the horizon's steps."""

    unit: str
    measured: Floats
    modelled: Floats
    marked_steps: tuple[int, ...] = ()
    """Where the measured kvar steps as if a bank had switched, and no bank of the model did."""

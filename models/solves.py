"""What is asked of the engine, and what it answers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

import numpy as np

from varplan.models.case import Origin
from varplan.models.circuit import Complexes, Floats, Ints, Sparse

RUN_SCRIPT = "run.dss"
BANKS_SCRIPT = "banks.dss"
MODEL_FOLDER = "model"
WIDEST_LIMIT_CYCLE_PU = 0.005


@dataclass(frozen=True)
class Deck:
    """The OpenDSS files of a run folder. The last line of RUN_SCRIPT is its Solve."""

    files: Mapping[str, bytes]
    encoding: str
    origins: tuple[Origin, ...]


class SolveFailure(Enum):
    """Why a power flow has no result. Checkpoints store the values."""

    DIVERGED = "diverged"
    HUNTING = "hunting"
    CRASHED = "crashed"


class ControlState(NamedTuple):
    """Where the model's own controls have left its taps and banks."""

    taps: tuple[float, ...]
    bank_steps: tuple[tuple[int, ...], ...]


class Period(NamedTuple):
    """A moment that can be solved on its own."""

    hour: float | None
    """On the engine's clock. None for a snapshot."""
    start: ControlState


class PowerFlowCase(NamedTuple):
    """One solve: a period, and the rated kvar switched on at each site."""

    period: Period
    kvar: tuple[tuple[int, float], ...]
    load_scale: float = 1.0
    generation_scale: float = 1.0
    hold_controls: bool = False


class PowerFlowResult(NamedTuple):
    """A trial that converged and settled."""

    loss_kw: float
    source_kva: complex
    monitored: Floats
    end: ControlState
    rough: bool
    """See `TimeSeriesResult.rough`."""


class OperatingPoint(NamedTuple):
    reading: PowerFlowResult
    volts: Complexes
    raised_volts: Complexes
    """With the source a little higher and controls held: it shows how loads follow voltage."""
    admittance: Sparse


@dataclass(frozen=True)
class RecordedChannels:
    """What a simulation records at every step, besides losses and extremes."""

    terminals: tuple[slice, ...] = ()
    """Rows of the admittance, whose total kVA is recorded."""
    monitored: tuple[int, ...] = ()
    loads: tuple[str, ...] = ()
    banks: tuple[str, ...] = ()
    """Capacitor elements, whose steps in service are recorded."""


@dataclass(frozen=True)
class TimeSeriesResult:
    """A circuit solved step by step. Arrays run over steps first, or else over gauges."""

    loss_kw: Floats
    source_kva: Complexes
    vmin_pu: Floats
    vmax_pu: Floats
    lowest: Floats
    highest: Floats
    lowest_step: Ints
    highest_step: Ints
    at_peak: Floats
    """Every gauge at the step of highest loss."""
    terminal_kva: Complexes
    quantity_pu: Floats
    load_kvar: Floats
    bank_steps: Ints
    taps: Floats
    """By step and `Circuit.regulators`: the ratio that the step ends with. NaN if frozen."""
    starts: tuple[ControlState, ...]
    """A state from which each step can be solved again on its own."""
    control_iterations: int
    seconds_per_solve: float
    hunting: Mapping[int, tuple[str, ...]] = field(default_factory=dict)
    """The devices that kept moving, by step."""
    rough: tuple[int, ...] = ()
    """The steps that converge only to a loose tolerance, because a load's model jumps there."""

    @property
    def unsettled(self) -> list[int]:
        """Controls stopped part of the way at these steps, so the extremes leave them out."""
        return sorted({*self.hunting, *self.rough})

    @property
    def settled(self) -> Ints:
        return np.setdiff1d(np.arange(len(self.loss_kw)), self.unsettled)

    @property
    def peak_step(self) -> int:
        return int(self.settled[self.loss_kw[self.settled].argmax()])

    @property
    def peak_kw(self) -> float:
        return float(self.loss_kw[self.peak_step])

    @property
    def source_pf(self) -> Floats:
        return power_factor(self.source_kva)


class Scan(NamedTuple):
    """A frequency scan, with every step of every scanned bank in service."""

    orders: Floats
    impedance: Complexes
    """Ohms, by harmonic order, between the nodes of the banks."""
    bank_admittance: Mapping[str, Complexes]
    """By order, each bank's part in the admittance between those nodes."""
    bank_ports: Mapping[str, tuple[int, ...]]
    """Where each bank's phases stand among those nodes."""


class DivergedError(Exception):
    """A step of a simulation did not converge."""

    def __init__(self, step: int, cause: str) -> None:
        super().__init__(step, cause)
        self.step, self.cause = step, cause


def power_factor(kva: Complexes) -> Floats:
    size = np.abs(kva)
    return np.where(size > 1e-9, np.abs(kva.real) / np.maximum(size, 1e-9), 1.0)

"""What is asked of the engine, and what it answers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

import numpy as np

from varplan.models.case import Origin
from varplan.models.circuit import BankState, Complexes, Conductor, Flags, Floats, Ints, Sparse
from varplan.models.existing_bank import BankControl
from varplan.models.regulator import Regulator

RUN_SCRIPT = "run.dss"
BANKS_SCRIPT = "banks.dss"
STEPS_SCRIPT = "steps.dss"
MODEL_FOLDER = "model"
SCENARIO_FOLDER = "scenarios"
_LEAST_LOAD_SHARE = 0.05
WIDEST_LIMIT_CYCLE_PU = 0.005
_MOST_RESTARTS = 3
"""The further rounds in which the banks of a repeating horizon may settle into a cycle."""


class Split(NamedTuple):
    """A line's terminal that a plan moves to a bus of its own."""

    line: str
    terminal: int
    bus: str


@dataclass(frozen=True)
class Deck:
    """The OpenDSS files of a run folder. The last line of RUN_SCRIPT solves it."""

    files: Mapping[str, bytes]
    encoding: str
    origins: tuple[Origin, ...]
    splits: tuple[Split, ...] = ()
    remembers: bool = False
    """Whether it adds a control that hands more than a tap or a state on to the next step."""
    load_scale: float = 1.0
    """The growth of every load, which is applied once the files have run."""


class SolveFailure(Enum):
    """Why a power flow has no result. Checkpoints store the values."""

    DIVERGED = "diverged"
    HUNTING = "hunting"
    CRASHED = "crashed"
    TRIPPED = "tripped"
    """A fuse, recloser or relay operates that does not with no new bank."""


class ControlState(NamedTuple):
    """Where the model's own controls have left its taps and banks."""

    taps: tuple[float, ...]
    bank_steps: tuple[tuple[int, ...], ...]
    tripped: tuple[Conductor, ...] = ()
    inverters_off: tuple[str, ...] = ()
    """Of the PV systems that cut in and out at different levels of sun."""


class StartState(NamedTuple):
    """Taps and bank states by name, so that a script can set them."""

    taps: tuple[tuple[str, int, float], ...]
    """A transformer, its winding, and the ratio."""
    banks: tuple[BankState, ...]


def worth_a_restart(start: StartState, tried: Sequence[StartState]) -> bool:
    """Whether a horizon that has not repeated from any of `tried` may yet do so from `start`."""
    return start not in tried and len(tried) < _MOST_RESTARTS


class Trip(NamedTuple):
    """Protection that operates during a simulation."""

    step: int
    devices: tuple[str, ...]
    dead_kw: float
    """The load that is cut off from that step on, at its peak."""


class BankOutput(NamedTuple):
    """What a Capacitor element delivered at the first step at which it was in service."""

    kvar: float
    volts: Complexes
    """Of every node."""
    steps: int


class StepFlows(NamedTuple):
    step: int
    row_kva: Complexes
    """Into each row of `Circuit.admittance`."""
    volts: Complexes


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
    fixed_scale: float | None = None
    """That of loads with status=fixed, if it is not `load_scale`."""


class PowerFlowResult(NamedTuple):
    """A solve that converged, and whose controls settled."""

    loss_kw: float
    source_kva: complex
    monitored: Floats
    end: ControlState
    rough: bool
    """See `TimeSeriesResult.rough`."""
    bank_voltage_pu: Floats
    """See `Circuit.bank_voltage_pu`."""


class OperatingPoint(NamedTuple):
    reading: PowerFlowResult
    volts: Complexes
    raised_volts: Complexes
    """With the source a little higher and controls held: it shows how loads follow voltage."""
    admittance: Sparse


@dataclass(frozen=True)
class RecordedChannels:
    """What a simulation records at every step, besides losses and extremes."""

    terminals: tuple[slice | tuple[int, ...], ...] = ()
    """Sets of rows of the admittance, whose total kVA is recorded."""
    phasors: bool = False
    """Every voltage and current."""
    loads: tuple[str, ...] = ()
    banks: tuple[str, ...] = ()
    """Capacitor elements, whose steps in service are recorded."""
    generation: tuple[str, ...] = ()
    """Elements whose output is recorded."""


@dataclass(frozen=True)
class TimeSeriesResult:
    """A circuit solved step by step.

    The first four arrays run over steps, and the next five over monitored quantities. Those of
    the recorded channels run over steps, then channels. Powers are in kW, kvar and kVA.
    """

    loss_kw: Floats
    source_kva: Complexes
    vmin_pu: Floats
    vmax_pu: Floats
    lowest: Floats
    highest: Floats
    lowest_step: Ints
    highest_step: Ints
    at_peak: Floats
    """Every monitored quantity at the step of highest loss."""
    terminal_kva: Complexes
    volts: Complexes
    amps: Complexes
    """With `volts`: by node, and by row of `Circuit.admittance`."""
    load_kvar: Floats
    generation_kva: Complexes
    bank_steps: Ints
    taps: Floats
    """By step and `Circuit.regulators`: the ratio that the step ends with. NaN if frozen."""
    starts: tuple[ControlState, ...]
    """A state from which each step can be solved again on its own."""
    control_iterations: int
    seconds_per_solve: float
    bank_voltage_pu: Floats
    """The highest over the settled steps. See `Circuit.bank_voltage_pu`."""
    hours_below: Floats
    hours_above: Floats
    """By monitored quantity, outside the request's limits. Empty if it gave none."""
    heaviest: StepFlows
    lightest: StepFlows
    """The settled steps of the highest and of the lowest source kW."""
    run_on: tuple[tuple[ControlState, complex] | None, ...] = ()
    """The controls and the source's kVA at further hours. None where a step does not settle."""
    trips: tuple[Trip, ...] = ()
    """Beyond `Circuit.tripped`. The nodes that they cut off are left out of the extremes."""
    bank_output: Mapping[str, BankOutput] = field(default_factory=dict)
    """Of the recorded banks, under `Simulate.self_check`."""
    bank_controls: Mapping[str, tuple[BankControl, ...]] = field(default_factory=dict)
    regulators: Mapping[str, Regulator] = field(default_factory=dict)
    """With `bank_controls`, under `Simulate.self_check`: the controls as the run ends with them."""
    unscaled_kw: Mapping[str, float] | None = None
    """Under `Simulate.self_check`, the loads that did not follow a scaling. None if untested."""
    next_start: StartState | None = None
    """Under `Simulate.repeat_h`: where the run ends, if its banks then switch otherwise."""
    never_repeats: bool = False
    """Whether the rounds from `next_start` have been tried, in vain."""
    settled_from: StartState | None = None
    """Where this round starts, if it is not the first."""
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
        return np.flatnonzero(self.is_settled)

    @property
    def is_settled(self) -> Flags:
        flags = np.ones(len(self.loss_kw), bool)
        flags[self.unsettled] = False
        return flags

    @property
    def peak_step(self) -> int:
        return int(self.settled[self.loss_kw[self.settled].argmax()])

    @property
    def peak_kw(self) -> float:
        return float(self.loss_kw[self.peak_step])

    @property
    def source_pf(self) -> Floats:
        return power_factor(self.source_kva)


class ScannedBank(NamedTuple):
    """Ports are places among the nodes of a `Scan`."""

    phase_ports: tuple[int, ...]
    ports: list[int]
    """All that it is connected to."""
    admittance: Complexes
    """By order, between its ports."""


class Scan(NamedTuple):
    """A frequency scan, with every step of every scanned bank in service."""

    orders: Floats
    impedance: Complexes
    """Ohms, by harmonic order, between the nodes of the banks."""
    banks: Mapping[str, ScannedBank]


class HarmonicNetwork(NamedTuple):
    """In the engine's own order of nodes. `volts` begin with the ground, which the matrix lacks."""

    order: float
    admittance: Sparse
    volts: Complexes
    fundamental: Floats
    """Of each voltage that was asked for."""


class Distortion(NamedTuple):
    """The arrays run over voltages, and hold shares of the fundamental."""

    total: Floats
    largest: Floats
    """Of any one harmonic."""
    order: Floats
    """Of that one."""
    bank_current: Mapping[str, float]
    """By Capacitor element in service: its rms current, over the fundamental at nominal voltage."""
    places: Ints
    """By node of the circuit, its number in `networks`."""
    networks: Sequence[Sequence[HarmonicNetwork]]
    """By case and order."""


class DivergedError(Exception):
    """A step of a simulation did not converge."""

    def __init__(self, step: int, cause: str) -> None:
        super().__init__(step, cause)
        self.step, self.cause = step, cause


def carries_load(kva: Complexes) -> Flags:
    """By step: whether enough kW flow, either way, for the power factor to mean anything."""
    kw = np.abs(kva.real)
    return np.asarray(kw >= _LEAST_LOAD_SHARE * kw.max(initial=0))


def power_factor(kva: Complexes) -> Floats:
    size = np.abs(kva)
    return np.where(size > 1e-9, np.abs(kva.real) / np.maximum(size, 1e-9), 1.0)

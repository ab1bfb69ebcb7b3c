"""What can be asked of an engine process. The type parameter of a request is its answer."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Generic, NamedTuple, TypeVar

from varplan.models.circuit import Circuit, Conductor, Floats, Ints, MonitoredQuantities
from varplan.models.solves import (
    ControlState,
    Deck,
    Distortion,
    OperatingPoint,
    Period,
    PowerFlowCase,
    PowerFlowResult,
    RecordedChannels,
    Scan,
    SolveFailure,
    TimeSeriesResult,
)

Answer = TypeVar("Answer")


class Precision(Enum):
    """How closely a run follows plain OpenDSS. The value is the loosest tolerance, in per unit."""

    EXACT = None
    """To the last digit."""
    CONVERGED = 0.0
    """To the deck's own tolerance. The admittance matrix is updated in place."""
    STEERING = 1e-5
    """For a search, and the checks that reuse its runs. Never for a plan's own figures."""
    WHAT_IF = 1e-4
    """OpenDSS's own default, for a check at other loads than the study's."""


class Variation(NamedTuple):
    """A day that is a little unlike the study's."""

    kvar_scale: float
    source_pu: float
    """Added to the voltage of each source."""
    by_phase: Sequence[Sequence[float]]
    """By step, the scale of each of the three phases' loads. Three-phase loads take none."""


class Request(Generic[Answer]):
    """`opendss.service` has a function that answers each kind."""


@dataclass(frozen=True)
class ExtractCircuit(Request[Circuit]):
    """Solve the base snapshot, and describe the circuit. Raises DivergedError."""

    deck: Deck
    tolerance: float
    max_iterations: int
    load_scale: float = 1.0
    tripped: tuple[Conductor, ...] | None = None
    """Protection is held with just these open. With None it acts."""


@dataclass(frozen=True)
class FindIslandedNodes(Request[list[str]]):
    """The nodes that have no path to a source."""

    deck: Deck


@dataclass(frozen=True)
class FindOverrunningClocks(Request[dict[str, str]]):
    """The CapControls whose override would corrupt the engine's memory, with their Capacitors."""

    deck: Deck


@dataclass(frozen=True)
class Simulate(Request[TimeSeriesResult]):
    """Load the deck afresh, and solve it step by step. Raises DivergedError."""

    deck: Deck
    circuit: Circuit
    monitored: MonitoredQuantities
    hours: Sequence[float] | None
    """On the engine's clock, and not always adjacent or in order. None for a snapshot."""
    channels: RecordedChannels
    load_scale: float = 1.0
    generation_scale: float = 1.0
    limits: tuple[Floats, Floats] | None = None
    """Low and high by monitored quantity, to count the hours outside them."""
    weights_h: Sequence[float] | None = None
    """The hours that each step stands for in that count. One each by default."""
    start: ControlState | None = None
    """In place of the taps and bank states that the deck leaves."""
    run_on: Sequence[float] = ()
    """Hours that are solved after the last, for `TimeSeriesResult.run_on` alone."""
    repeat_h: float = 0.0
    """If not zero, go on this many hours later to see whether the banks switch as before.

    If they do not, the answer has a `next_start`, or is the later round and has a `settled_from`.
    """
    precision: Precision = Precision.EXACT
    fixed_scale: float | None = None
    """That of loads with status=fixed, if it is not `load_scale`."""
    variation: Variation | None = None
    """A snapshot is then solved once for each of its steps."""
    self_check: bool = False
    """Measure what the recorded banks deliver, and whether every load can be scaled."""


@dataclass(frozen=True)
class SweepLoad(Request[list[tuple[float, tuple[str, ...]]]]):
    """Walk the load through `scales` at each hour: the scales at which controls hunt, and which."""

    deck: Deck
    hours: Sequence[float | None]
    scales: Sequence[float]
    scale_generation: bool
    watched: Sequence[str] = ()
    """The Capacitors around whose switching every scale is tried. By default all that switch."""
    until: Sequence[str] = ()
    """If given, the walk ends once each of these devices has hunted."""
    precision: Precision = Precision.STEERING


@dataclass(frozen=True)
class ScanHarmonics(Request[Scan | None]):
    """A frequency scan from the Capacitor elements `banks`. None if it cannot be solved."""

    deck: Deck
    hour: float | None
    banks: Sequence[str]
    orders: Sequence[float]
    precision: Precision = Precision.EXACT
    """Of the power flow that it starts from."""


class HarmonicCase(NamedTuple):
    period: Period
    load_scale: float = 1.0
    generation_scale: float = 1.0
    fixed_scale: float | None = None


@dataclass(frozen=True)
class SolveHarmonics(Request[Distortion | None]):
    """The worst distortion of any case. None if one of them cannot be solved."""

    deck: Deck
    circuit: Circuit
    cases: Sequence[HarmonicCase]
    pairs: Ints
    """The two nodes of each voltage that is wanted."""
    load_thd: float
    """Of the current of each load that states no spectrum, as a share of its fundamental."""
    precision: Precision
    networks: bool = False
    """Whether to give the network of each case and order too."""


@dataclass(frozen=True)
class OpenSolver(Request[None]):
    """Load the circuit that `SolveCases` and `Linearize` use."""

    deck: Deck
    circuit: Circuit
    monitored: MonitoredQuantities
    capacitors: Sequence[str]
    """By site, the idle Capacitor element of the deck."""
    max_control_iterations: int


@dataclass(frozen=True)
class SolveCases(Request[list[PowerFlowResult] | SolveFailure]):
    cases: Sequence[PowerFlowCase]


@dataclass(frozen=True)
class Linearize(Request[list[OperatingPoint] | SolveFailure]):
    """Solve each case, and again with the source a little higher."""

    cases: Sequence[PowerFlowCase]

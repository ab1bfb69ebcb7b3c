"""A circuit as the engine describes it.

Nodes are numbered as in the engine: 0 is the ground. Voltages are complex volts by node.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from varplan.models.existing_bank import ExistingBank
from varplan.models.regulator import Regulator

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
Sparse = Any
"""A SciPy sparse matrix. SciPy ships no types."""
OPEN_SIEMENS = 1e-9
"""The engine leaves an open conductor an admittance below this."""
DEAD_PU = 0.3
"""A node that protection cuts off falls below this."""
PRIMARY_KV = 0.6, 23.0
"""A primary bus has a base between these, from line to neutral."""
_TURN = np.exp(2j * np.pi / 3)
POSITIVE_SEQUENCE = np.array([1, _TURN, _TURN**2])


class Branch(NamedTuple):
    """A line, transformer, reactor or series capacitor."""

    name: str
    first_row: int
    """Its conductors, terminal by terminal, are consecutive rows of `Circuit.admittance`."""
    terminals: int
    conductors: int
    phases: int
    shunt: bool
    rating_a: float
    """Zero where the model gives none."""
    length_m: float
    """NaN where the model gives no unit."""
    winding_kv: tuple[float, ...] = ()
    switch: bool = False
    """A line that the model marks as a switch, or that a switch control operates."""
    emergency_pu: float = 1.0
    """Its emergency rating over its normal one."""

    @property
    def is_transformer(self) -> bool:
        return bool(self.winding_kv)

    def rows(self, terminal: int) -> slice:
        """The rows of a terminal, counted from 1."""
        start = self.first_row + (terminal - 1) * self.conductors
        return slice(start, start + self.conductors)


class Shape(NamedTuple):
    """A Loadshape of the model."""

    name: str
    varies: bool
    span_h: float
    """After which it starts again."""
    interval_h: float
    hourly_error: float
    """The share by which its peak or its mean square is off, if it is read once an hour."""
    actual: bool
    """It holds kW and kvar, not multipliers."""
    peak_p: float
    peak_q: float | None


class LoadPeaks(NamedTuple):
    """The most kW and kvar that a load asks for, with LoadMult, growth and its shape applied."""

    snapshot: complex
    daily: complex
    yearly: complex
    unshaped: complex
    """In yearly mode, at a multiplier of 1 in place of its own shape."""
    growth: float = 1.0
    """With `load_mult`: the factors of the script that `unshaped` holds."""
    load_mult: float = 1.0


class Load(NamedTuple):
    """`kw` and `kvar` are the nameplate, until `feeder.over_horizon` puts the real peak there."""

    name: str
    bus: int
    nodes: tuple[int, ...]
    kw: float
    kvar: float
    follows_shapes: bool
    daily: bool
    """Whether it has a daily shape that varies."""
    yearly: bool
    own_yearly: bool
    """Its yearly shape varies, and is not just its daily one repeated."""
    peaks: LoadPeaks
    units: tuple[tuple[int, int], ...]
    """The two nodes that each of its phases lies between."""
    shapeless: tuple[str, ...] = ()
    """The modes, of daily and yearly, in which it has no shape, not even a flat one."""


class Conductor(NamedTuple):
    """One pole of a switch. Terminals and their conductors count from 1."""

    element: str
    terminal: int
    number: int


class HeldSwitch(NamedTuple):
    """An element that the script leaves in another state than its controls' normal one."""

    element: str
    controls: tuple[str, ...]
    terminals: int
    phases: int
    opened: tuple[Conductor, ...]


class BankState(NamedTuple):
    """Which steps of a Capacitor are in service, and the CapControls that switch it."""

    name: str
    steps: tuple[int, ...]
    controls: tuple[str, ...]


class GenerationUnit(NamedTuple):
    """A generator, PV system, store or current source."""

    name: str
    nodes: tuple[int, ...]
    daily: bool
    yearly: bool
    holds_voltage: bool
    at_limit: bool
    """It would hold its voltage, but gives all the kvar that it may in the snapshot."""
    kw: float = 0.0
    """Rated. Zero for a current source."""
    shapeless: tuple[str, ...] = ()
    """As for a load."""


class Inverter(NamedTuple):
    """A PV system or a store."""

    name: str
    bus: int
    pairs: tuple[tuple[int, int], ...]
    """The two nodes that each of its phases lies between."""
    kw: float
    kva: float
    most_kvar: float
    senses_rated: bool
    """Whether the voltage that an InvControl would read there is near its rating."""
    control: str
    """The one that sets its vars today, if any."""


@dataclass(frozen=True)
class Circuit:
    """A circuit at its base snapshot."""

    bus_names: tuple[str, ...]
    bus_kv: Floats
    """The model's own line-to-neutral bases. Zero where it has none."""
    bus_xy: Floats
    """NaN where the model has no coordinates."""
    node_names: tuple[str, ...]
    node_bus: Ints
    node_phase: Ints
    volts: Complexes
    light_volts: Complexes
    """With next to no load. The same as `volts` where that cannot be solved."""
    branches: tuple[Branch, ...]
    admittance: Sparse
    """Amperes into each conductor of each branch, from the node voltages."""
    row_node: Ints
    source_admittance: Sparse
    source_nodes: tuple[int, ...]
    source_kv: tuple[float, ...]
    loads: tuple[Load, ...]
    banks: tuple[ExistingBank, ...]
    generation: tuple[GenerationUnit, ...]
    controls: tuple[str, ...]
    """Every enabled control element, with its class, but for those of `held_switches`."""
    protection: Mapping[str, tuple[str, ...]]
    """The fuses, reclosers and relays, by the element that they open."""
    tripped: tuple[Conductor, ...]
    """The poles of those elements that are open in the state that is described here."""
    regulators: tuple[Regulator, ...]
    """In the order of `ControlState.taps`."""
    regulated: frozenset[str]
    """The transformers that have a regulator, in lower case."""
    control_mode: Literal["off", "static", "timed"]
    keeps_time: bool
    """Whether a step's result depends on the clock, on a dispatch or on earlier steps."""
    restorable: bool
    """Whether taps, bank states and switches are all that a step hands on to the next."""
    shapes: Mapping[str, tuple[Shape, ...]]
    """Those that vary and that anything follows, in "daily" and in "yearly" mode."""
    supply_shapes: Mapping[str, tuple[Shape, ...]]
    """Those of them that sources, generators and stores follow."""
    frequency_hz: float
    default_frequency_hz: float
    """What a new element is rated at unless it says otherwise."""
    phases_implied: int
    """3 in a positive-sequence model, where each element is one phase of three. Otherwise 1."""
    direct_mode: bool
    """The script ends in mode=direct, and not in a snapshot."""
    element_names: frozenset[str]
    tolerance: float
    """With `max_iterations`: ours, or the model's if stricter, or the tightest that converges."""
    max_iterations: int
    max_control_iterations: int
    auto_regulators: tuple[Regulator, ...] = ()
    """Those on an AutoTrans. Their taps are not followed."""
    operated: tuple[str, ...] = ()
    """The protective devices that opened any of `tripped`. The script opened the rest."""
    held_switches: tuple[HeldSwitch, ...] = ()
    held_banks: tuple[BankState, ...] = ()
    """With `held_switches`: what the script sets, and a change of mode would undo."""
    switched_off: Mapping[str, float] = field(default_factory=dict)
    """Loads, with their kW, and generators that the script opens. They are in no other field."""
    other_kvar: float = 0.0
    """What generators, motors and shunt reactors draw in the snapshot."""
    voltage_levels_kv: tuple[float, ...] = ()
    """Line-to-line bases that were worked out, if the model sets none at all."""
    energy_meters: tuple[tuple[str, int], ...] = ()
    """The element and the terminal of each."""
    inverters: tuple[Inverter, ...] = ()
    open_ties: tuple[str, ...] = ()
    """The lines that are open or disabled, each with its two buses, in words."""

    def bank_voltage_pu(self, volts: Complexes) -> Floats:
        """By bank, the highest voltage across any of its units, over their rating."""
        if not self.banks:
            return np.zeros((*volts.shape[:-1], 0))
        one, other, rated_v, firsts = self._bank_units
        across = np.abs(volts[..., one] - volts[..., other])
        highest: Floats = np.maximum.reduceat(across, firsts, axis=-1) / rated_v
        return highest

    @cached_property
    def _bank_units(self) -> tuple[Ints, Ints, Floats, Ints]:
        one, other = np.array([unit for bank in self.banks for unit in bank.units]).T
        firsts = np.cumsum([0, *(len(bank.units) for bank in self.banks[:-1])])
        return one, other, np.array([1e3 * bank.unit_kv for bank in self.banks]), firsts


@dataclass(frozen=True)
class MonitoredQuantities:
    """What the limits apply to: voltages in per unit, unbalances, and currents over ratings."""

    node: Ints
    other_node: Ints
    """The ground, another phase, or a load's own neutral. A node may have several voltages."""
    base_v: Floats
    row: Ints
    row_branch: Ints
    rating_a: Floats
    phases: Ints
    """The nodes of each three-phase primary bus, in the order of their rotation."""

    @property
    def voltages(self) -> slice:
        return slice(0, len(self.node))

    @property
    def unbalances(self) -> slice:
        """Negative- over positive-sequence voltage."""
        return slice(len(self.node), len(self.node) + len(self.phases))

    @property
    def loadings(self) -> slice:
        return slice(self.unbalances.stop, self.unbalances.stop + len(self.row))

    def phasors(self, volts: Complexes, amps: Complexes) -> Iterator[tuple[Complexes, Floats]]:
        """For each of the three kinds: a quantity is the size of the first over the second."""
        yield volts.take(self.node, axis=-1) - volts.take(self.other_node, axis=-1), self.base_v
        three = volts.take(self.phases, axis=-1)
        yield three @ POSITIVE_SEQUENCE.conj(), np.abs(three @ POSITIVE_SEQUENCE) + 1e-3
        yield amps.take(self.row, axis=-1), self.rating_a

    def read(self, volts: Complexes, amps: Complexes) -> Floats:
        """Nodes and rows run along the last axis."""
        kinds = [np.abs(phasor) / base for phasor, base in self.phasors(volts, amps)]
        return np.concatenate(kinds, axis=-1)

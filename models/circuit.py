"""A circuit as the engine describes it.

Nodes are numbered as in the engine: 0 is the ground. Voltages are complex volts by node.
"""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
Sparse = Any
"""A SciPy sparse matrix. SciPy ships no types."""
OPEN_SIEMENS = 1e-9
"""The engine leaves an open conductor an admittance below this."""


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
    length_m: float
    """NaN where the model gives no unit."""
    winding_kv: tuple[float, ...] = ()
    switch: bool = False
    """A line that the model marks as a switch, or that a switch control operates."""

    @property
    def is_transformer(self) -> bool:
        return bool(self.winding_kv)

    def rows(self, terminal: int) -> slice:
        """The rows of a terminal, counted from 1."""
        start = self.first_row + (terminal - 1) * self.conductors
        return slice(start, start + self.conductors)


class Load(NamedTuple):
    name: str
    bus: int
    nodes: tuple[int, ...]
    kw: float
    kvar: float
    follows_shapes: bool
    daily: bool
    """Whether it has a daily shape that varies."""
    yearly: bool
    own_yearly: bool = False
    """Its yearly shape varies, and is not just its daily one repeated."""


class BankControl(NamedTuple):
    """An enabled CapControl of the model, with its settings in OpenDSS's units."""

    name: str
    type: str
    """current, voltage, kvar, time, pf or follow."""
    element: str
    terminal: int
    on_setting: float
    off_setting: float
    pt_ratio: float
    ct_ratio: float
    delay_s: float
    override_v: tuple[float, float] | None
    """Secondary volts below which it closes, and above which it opens."""
    on_defaults: bool
    """The model gives it no ON or OFF setting."""


class Regulator(NamedTuple):
    """An enabled RegControl on a Transformer. Volts are on the secondary of its PT."""

    name: str
    transformer: str
    winding: int
    """The one that it measures."""
    tap_winding: int
    vreg: float
    band: float
    pt_ratio: float
    ct_primary_a: float
    r: float
    """With `x`: line-drop compensation, in volts at the CT's rated current."""
    x: float
    remote_bus: str
    """Where it measures, if not at its own winding."""
    pt_phase: int
    """0 if it takes the highest or the lowest phase."""
    min_tap: float
    max_tap: float
    tap_count: int
    on_defaults: bool
    """The model gives it no set point."""

    @property
    def tap_step(self) -> float:
        return (self.max_tap - self.min_tap) / max(self.tap_count, 1)


class ExistingBank(NamedTuple):
    """A shunt Capacitor element of the model. `kvar` and `kv` are its ratings."""

    name: str
    bus: int
    nodes: tuple[int, ...]
    kvar: float
    kv: float
    steps: int
    delta: bool
    controls: tuple[BankControl, ...]

    @property
    def element(self) -> str:
        """Its name without the class."""
        return self.name.partition(".")[2]

    @property
    def element_names(self) -> tuple[str, ...]:
        """All that goes when the bank is removed, with classes."""
        return (*(control.name for control in self.controls), self.name)


class GenerationUnit(NamedTuple):
    """A generator, PV system or store."""

    name: str
    nodes: tuple[int, ...]
    daily: bool
    yearly: bool
    holds_voltage: bool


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
    """Every enabled control element, with its class."""
    regulators: tuple[Regulator, ...]
    """In the order of `ControlState.taps`."""
    regulated: frozenset[str]
    """The transformers that have a regulator, in lower case."""
    control_mode: Literal["off", "static", "timed"]
    keeps_time: bool
    """Whether a step's result depends on the clock or on stored charge."""
    short_yearly_shapes: tuple[str, ...]
    fine_shapes: tuple[str, ...]
    """Those that vary within an hour."""
    element_names: frozenset[str]
    tolerance: float
    """With `max_iterations`: the model's own where that is stricter than ours."""
    max_iterations: int


@dataclass(frozen=True)
class MonitoredQuantities:
    """What the limits apply to: voltages in per unit, then currents over their ratings."""

    node: Ints
    other_node: Ints
    """The ground, or the next phase on an ungrounded system."""
    base_v: Floats
    row: Ints
    row_branch: Ints
    rating_a: Floats

    @property
    def voltages(self) -> slice:
        return slice(0, len(self.node))

    @property
    def loadings(self) -> slice:
        return slice(len(self.node), len(self.node) + len(self.row))

    def read(self, volts: Complexes, amps: Complexes) -> Floats:
        voltage_pu = np.abs(volts[self.node] - volts[self.other_node]) / self.base_v
        return np.concatenate([voltage_pu, np.abs(amps[self.row]) / self.rating_a])

"""A finished study: its result, its files, and what its report draws."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Literal, NamedTuple

from varplan.models.allocation import MeterSeries
from varplan.models.circuit import Complexes, Flags, Floats, Ints
from varplan.models.result import Result
from varplan.models.solves import Deck
from varplan.models.study import Study

ViolationKind = Literal["low voltage", "high voltage", "overload", "check"]
ViolationStatus = Literal["caused", "worsened", "existing", "cured"]


class Worst(NamedTuple):
    """The worst value of one quantity over the horizon."""

    value: float | None
    hour: float | None = None
    """On the engine's clock. None for a snapshot, and for a check."""
    duration_h: float | None = None
    """The simulated time that it spends beyond its limit."""


class Violation(NamedTuple):
    """A limit that is broken today, with the plan, or both."""

    kind: ViolationKind
    status: ViolationStatus
    element: str
    """A node as BUS.PHASE, or an element with its class."""
    bus: int | None
    limit: float
    unit: str
    before: Worst
    after: Worst
    service: bool = False
    """Whether a load is connected to the node."""
    check: str = ""


class BankMark(NamedTuple):
    name: str
    bus: int
    kvar: float


class RegulatorMark(NamedTuple):
    name: str
    bus: int


class VoltageRange(NamedTuple):
    """Per unit, with an entry for each judged voltage."""

    low: Floats
    high: Floats


class FlowView(NamedTuple):
    """By bus, the kVA of all phases that reach it from the bus upstream, at one step."""

    name: Literal["peak", "lightest"]
    hours: tuple[float | None, float | None]
    """Of that step today, and with the plan, which can move it."""
    before_kva: Complexes
    after_kva: Complexes


class DeviceTrack(NamedTuple):
    """By step: an existing bank's share in service, or a regulator's tap position."""

    name: str
    before: Floats
    after: Floats


@dataclass(frozen=True)
class FeederView:
    """The network as the report draws it. Buses are numbered by their place in `bus_names`."""

    bus_names: tuple[str, ...]
    bus_kv: Floats
    bus_xy: Floats
    """NaN where the model has no coordinates."""
    distance_km: Floats
    """From the source. Infinite if there is no path."""
    distances_guessed: bool
    edges: tuple[tuple[int, int], ...]
    meshed: bool
    sources: tuple[int, ...]
    upstream: Ints
    """The next bus towards the source, or -1."""
    existing_banks: tuple[BankMark, ...]
    regulators: tuple[RegulatorMark, ...]
    equipment: Mapping[str, int]
    """The bus of each element, by its name with its class."""
    voltage_bus: Ints
    """With the arrays that follow, one entry for each judged voltage."""
    voltage_phase: Ints
    voltage_other_phase: Ints
    """Zero if the voltage is taken to ground."""
    service: Flags
    before_pu: Floats
    """With `after_pu`: at the step of peak loss."""
    after_pu: Floats
    before: VoltageRange
    """With `after`: over the whole horizon."""
    after: VoltageRange
    limits: VoltageRange
    """Infinite where there is none."""
    flows: tuple[FlowView, ...]

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {name.lower(): bus for bus, name in enumerate(self.bus_names)}

    def bus_number(self, name: str | None) -> int | None:
        """Of BUS or BUS.PHASE."""
        name = (name or "").lower()
        return self._numbers.get(name, self._numbers.get(name.partition(".")[0]))


@dataclass(frozen=True)
class SeriesView:
    """Arrays over the steps of the horizon. Each step ends at its hour."""

    hours: Floats
    weights_h: Floats
    chronological: bool
    """False for load levels, where each step is a level that lasts `weights_h`."""
    start: datetime | None
    """A time on the day at whose midnight the engine's clock reads zero, if steps have dates."""
    base_loss_kw: Floats
    plan_loss_kw: Floats
    base_source_pf: Floats
    """Negative when leading."""
    plan_source_pf: Floats
    bank_kvar: Floats
    """Rated kvar in service, by step and then in the order of `Result.banks`."""
    existing_banks: tuple[DeviceTrack, ...] = ()
    taps: tuple[DeviceTrack, ...] = ()
    meter: tuple[MeterSeries, ...] = ()
    """Measured and modelled, if the loads were allocated."""


@dataclass(frozen=True)
class Outcome:
    """All that a run folder is written from."""

    study: Study
    """With every default filled in."""
    result: Result
    deck: Deck
    feeder: FeederView
    series: SeriesView | None
    violations: tuple[Violation, ...]
    """What the plan causes or worsens first, and within each status the worst first."""

"""A finished study: its result, its files, and what its report draws."""

from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from varplan.models.circuit import Floats, Ints
from varplan.models.result import Result
from varplan.models.solves import Deck
from varplan.models.study import Study


class BankMark(NamedTuple):
    name: str
    bus: int
    kvar: float
    removed: bool


@dataclass(frozen=True)
class FeederView:
    """Buses are numbered by their place in `bus_names`. Voltages are at the step of peak loss."""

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
    new_bank_buses: tuple[int, ...]
    """In the order of `Result.banks`."""
    existing_banks: tuple[BankMark, ...]
    voltage_bus: Ints
    """With the next four arrays, one entry for each judged voltage."""
    voltage_phase: Ints
    voltage_other_phase: Ints
    """Zero if the voltage is taken to ground."""
    before_pu: Floats
    after_pu: Floats


@dataclass(frozen=True)
class SeriesView:
    """Arrays over the steps of the horizon. Each step ends at its hour."""

    hours: Floats
    weights_h: Floats
    chronological: bool
    """False for load levels, where each step is a level that lasts `weights_h`."""
    start: datetime | None
    base_loss_kw: Floats
    plan_loss_kw: Floats
    base_source_pf: Floats
    """Negative when leading."""
    plan_source_pf: Floats
    bank_kvar: Floats
    """Rated kvar in service, by step and then in the order of `Result.banks`."""


@dataclass(frozen=True)
class Outcome:
    study: Study
    """With every default filled in."""
    result: Result
    deck: Deck
    feeder: FeederView
    series: SeriesView | None

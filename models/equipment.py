"""A feeder's own banks and regulators, and what they do over the horizon."""

from pydantic import Field

from varplan.models.bank import Record


class BankService(Record):
    """How a bank is used. A snapshot has no hours and no operations."""

    in_service_pct: float
    hours_on: float | None = None
    max_operations_per_day: int | None = None
    mean_operations_per_day: float | None = None


class ExistingBankReport(Record):
    """One-phase units on one pole are one bank."""

    name: str
    elements: tuple[str, ...]
    bus: str
    kvar: float
    control: str
    """In words, with its settings."""
    before: BankService
    after: BankService | None = None
    """With the plan. None in an inspection, and if the plan removes the bank."""
    annual_saving: float | None = None
    """What the yearly cost would rise by without it. Estimated by the sensitivity model."""
    findings: tuple[str, ...] = ()
    locks: tuple[str, ...] = ()
    """What in the model keeps any plan from changing it."""
    settings: dict[str, str] = Field(default_factory=dict)
    """Every setting of its control, as a work order words them."""


class TapService(Record):
    """Positions count from neutral. A snapshot has no tap changes."""

    lowest_tap: int
    highest_tap: int
    max_tap_changes_per_day: int | None = None
    mean_tap_changes_per_day: float | None = None


class RegulatorReport(Record):
    """One RegControl. Its settings are those that act, in volts on its PT's secondary."""

    name: str
    site: str
    """The first unit of those that share its place."""
    bus: str
    """On its regulated side."""
    vreg: float
    band: float
    r: float
    x: float
    base_v: float
    """What its PT gives at nominal voltage."""
    tap_range: tuple[int, int]
    before: TapService | None = None
    """None if taps are frozen."""
    after: TapService | None = None
    other_settings: tuple[str, ...] = ()
    """In words: those that no plan changes, where they are not OpenDSS's defaults."""
    findings: tuple[str, ...] = ()
    locks: tuple[str, ...] = ()
    """What in the model keeps any plan from changing it."""

"""Capacitor banks: as a user names them, as a price list offers them, and as planned."""

from collections.abc import Sequence
from typing import Annotated, Literal, get_args

from pydantic import BaseModel, ConfigDict, Field

from varplan.models.errors import InputError, suggestion

BankMode = Literal["fixed", "semi-automatic", "automatic"]
ControlType = Literal["pf", "kvar", "voltage", "time"]
BANK_MODES: tuple[BankMode, ...] = get_args(BankMode)

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]


class Record(BaseModel):
    """Immutable data that refuses unknown keys, NaN and infinity."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class BankSpec(Record):
    """A bank that the user has decided on. With no mode, it takes the study's."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    bus: str = Field(min_length=1)
    kvar: Positive
    mode: BankMode | None = None
    steps: int | None = Field(None, ge=1, le=12)
    """Of an automatic bank. By default varplan chooses."""

    @classmethod
    def parse(cls, text: str) -> "BankSpec":
        """Read BUS:KVAR[:MODE]."""
        parts = [part.strip() for part in text.split(":")]
        if len(parts) not in (2, 3) or not parts[0]:
            raise InputError(f"The bank '{text}' is not BUS:KVAR[:MODE]. Write it like 671:600.")
        mode = parts[2].lower() if len(parts) == 3 else None
        if mode is not None and mode not in BANK_MODES:
            raise InputError(
                f"The bank '{text}' has the unknown mode '{mode}'.{suggestion(mode, BANK_MODES)}"
                f" The modes are {', '.join(BANK_MODES)}."
            )
        try:
            return cls.model_validate({"bus": parts[0], "kvar": float(parts[1]), "mode": mode})
        except ValueError:
            raise InputError(
                f"The bank '{text}' has the size '{parts[1]}'. Give a number of kvar above 0."
            ) from None

    def __str__(self) -> str:
        return f"{self.bus}:{self.kvar:.12g}" + (f":{self.mode}" if self.mode else "")


class CatalogRow(Record):
    """One line of a price list. At least one of the two costs is given."""

    kvar: Positive
    annual_cost: NonNegative | None = None
    installed_cost: NonNegative | None = None
    mode: BankMode | None = None


class Controller(Record):
    """The settings of a switched bank's controller, as OpenDSS's CapControl takes them."""

    type: ControlType
    element: str
    """The monitored element, such as Line.l4 or Load.mill. Empty for the bank's own terminals."""
    terminal: int
    on_setting: float
    off_setting: float
    """With `on_setting`: kvar, a power factor (negative leads), secondary volts, or an hour."""
    dead_band: float
    pt_ratio: float
    delays_s: tuple[float, ...]
    """One per step. They differ, so that one step moves at a time."""
    min_kvar_pct: float | None = None
    """Under pf control, the lagging kvar needed to close a step, in percent of that step."""
    override_vmin_v: float | None = None
    override_vmax_v: float | None = None


class Bank(Record):
    """A new bank of a plan."""

    bus: str
    kvar: float
    mode: BankMode
    kv: float
    """Rated voltage: line-to-line, except for a one-phase wye bank."""
    connection: Literal["wye", "delta"]
    nodes: tuple[int, ...]
    steps: int
    installed_cost: float
    annual_cost: float
    pinned: bool = False
    controller: Controller | None = None
    elements: tuple[str, ...] = ()
    """The Capacitor elements in banks.dss, one per step."""
    hours_on: float | None = None
    max_operations_per_day: int | None = None
    """Every opening or closing of a step counts as one."""
    mean_operations_per_day: float | None = None
    hours_below_target_pf: float | None = None
    contribution_kw: float | None = None
    """The peak loss that the plan would gain without this bank."""
    contribution_annual_saving: float | None = None
    """The yearly saving that the plan would lose without this bank, net of the bank's cost."""

    @property
    def phases(self) -> int:
        return 3 if len(self.nodes) == 3 else 1

    @property
    def label(self) -> str:
        """How a user names its place: BUS, or BUS.PHASE for a one-phase bank."""
        return self.bus if self.phases == 3 else ".".join(map(str, (self.bus, *self.nodes)))


def plan_text(banks: Sequence[Bank]) -> str:
    """The banks as --bank takes them, in an order that does not depend on the search."""
    names = [
        bank.bus
        + (f".{bank.nodes[0]}" if len(bank.nodes) == 1 else "")
        + f":{bank.kvar:.12g}"
        + ("" if bank.mode == "fixed" else f":{bank.mode}")
        for bank in sorted(banks, key=lambda bank: (len(bank.bus), bank.bus))
    ]
    return " ".join(names) or "none"

"""Capacitor banks: as a user names them, as a price list offers them, and as planned."""

import re
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from varplan.models.errors import InputError, suggestion
from varplan.models.existing_bank import Connection

BankMode = Literal["fixed", "semi-automatic", "automatic", "seasonal"]
LineControl = Literal["pf", "kvar", "voltage", "time", "current"]
ControlType = Literal[LineControl, "season"]
"""Under `season` a crew closes the bank on the first of one month, and opens it on another's."""
BANK_MODES: tuple[BankMode, ...] = get_args(BankMode)

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]


class Record(BaseModel):
    """Immutable data that refuses unknown keys, NaN and infinity."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Controller(Record):
    """The settings of a switched bank's controller, as OpenDSS's CapControl takes them."""

    type: ControlType
    element: str
    """The monitored element, such as Line.l4 or Load.mill. Empty for the bank's own terminals."""
    terminal: int
    on_setting: float
    off_setting: float
    """With `on_setting`: kvar, a power factor (negative leads), an hour, a month, or V or A."""
    dead_band: float
    pt_ratio: float
    delays_s: tuple[float, ...]
    """One per step. They differ, so that one step moves at a time."""
    min_kvar_pct: float | None = None
    """Under pf control, the lagging kvar needed to close a step, in percent of that step."""
    override_vmin_v: float | None = None
    override_vmax_v: float | None = None
    ct_ratio: float = 1.0
    phase: int | None = None
    """The phase that the PT and CT are on: 1, 2 or 3 for A, B or C."""
    reclose_block_s: float | None = None
    """How long the bank stays open before it may close again."""
    nominal_v: float | None = None
    """What the PT gives at nominal voltage."""

    def as_switching(self) -> dict[str, Any]:
        """The fields of a `Switching` that a line control reads back from."""
        if not self.phase or self.type == "pf":
            return {"control": self.type} if self.phase else {}
        scale = self.ct_ratio if self.type == "current" else 1
        on, off = (round(scale * setting, 6) for setting in (self.on_setting, self.off_setting))
        return {"control": self.type, "on": on, "off": off}


class Switching(Record):
    """How a bank is to be switched. What is left out, varplan chooses."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    control: ControlType | None = None
    on: float | None = None
    """With `off`: the settings, in kvar, secondary volts, primary amperes, or hours."""
    off: float | None = None
    controller: Controller | None = None
    """Every setting, as a run's result.json has them. It takes the place of the other three."""

    @model_validator(mode="after")
    def _refuse_half(self) -> Self:
        if (self.on is None) != (self.off is None) or (self.on is not None and not self.control):
            raise ValueError("give control, on and off together, or control alone.")
        if self.control == "pf" and self.on is not None:
            raise ValueError("a pf control takes no on and off. Give target_pf.")
        if self.on is not None and self.control == "season":
            if not {self.on, self.off} <= {*range(1, 13)} or self.on == self.off:
                raise ValueError("give a season's on and off as two different months, 1 to 12.")
        elif self.on is not None and self.off is not None and self.control == "time":
            if not (0 <= self.on <= 24 and 0 <= self.off <= 24) or self.on % 24 == self.off % 24:
                raise ValueError(
                    f"on is {self.on:g} and off is {self.off:g}. Give a time control two different"
                    " hours of the day, from 0 to 24."
                )
        elif self.on is not None and self.off is not None:
            closes_above = self.control != "voltage"
            if self.on == self.off or (self.on > self.off) != closes_above:
                raise ValueError(
                    f"on is {self.on:g} and off is {self.off:g}, so a {self.control} control would"
                    f" hunt. Put on {'above' if closes_above else 'below'} off."
                )
        return self

    @property
    def is_switched(self) -> bool:
        return bool(self.control or self.controller)

    def switching(self) -> "Switching":
        """These fields alone."""
        return Switching(control=self.control, on=self.on, off=self.off, controller=self.controller)

    def switching_text(self) -> str:
        given = {"control": self.control, "on": self.on, "off": self.off}
        if self.controller:
            given = {"control": self.controller.type} | self.controller.as_switching()
        return "".join(f":{k}={_plain(value)}" for k, value in given.items() if value is not None)


def _plain(value: str | float) -> str:
    return value if isinstance(value, str) else f"{value:.12g}"


def split_fields(text: str) -> tuple[list[str], dict[str, str]]:
    """The plain parts of A:B:KEY=VALUE, and the named ones. A name may hold ':' or '='."""
    # The apostrophe is the one that keeps a spreadsheet from computing the cell.
    parts = re.sub(r"^'(?=[-=+@])", "", text.strip()).split(":")
    head, *named = re.split(r":(?=\s*[A-Za-z]\w*\s*=)", ":".join(parts[1:]))
    pairs = (field.split("=", 1) for field in named)
    plain = [parts[0], *head.split(":")] if parts[1:] else parts
    return plain, {key.strip().lower(): value.strip() for key, value in pairs}


def first_fault(error: ValidationError) -> str:
    fault = error.errors()[0]
    said = fault["msg"].removeprefix("Value error, ").rstrip(".")
    if fault["type"] == "extra_forbidden":
        said = "there is no such field"
    return ": ".join([*map(str, fault["loc"][:1]), said]) + "."


# Read from the right, since a bus's name may hold ':'.
_SIZED = re.compile(r"(.+?):([-+.\de ]*\d[. ]*)(?::(\s*[a-z][-a-z ]*)(?::([\d ]+))?)?", re.I)


class BankSpec(Switching):
    """A bank that the user has decided on. With no mode, it takes the study's."""

    bus: str = Field(min_length=1)
    kvar: Positive
    mode: BankMode | None = None
    steps: int | None = Field(None, ge=1, le=12)
    """Of an automatic bank. By default varplan chooses."""

    @classmethod
    def parse(cls, text: str) -> "BankSpec":
        """Read BUS:KVAR[:MODE[:STEPS]], and then any of control=, on= and off=."""
        parts, named = split_fields(text)
        sized = _SIZED.fullmatch(":".join(parts))
        parts = [part.strip() for part in (filter(None, sized.groups()) if sized else parts)]
        if len(parts) not in (2, 3, 4) or not parts[0]:
            raise InputError(
                f"The bank '{text}' is not BUS:KVAR[:MODE[:STEPS]]. Write it like 671:600."
            )
        placed = dict(zip(("bus", "kvar", "mode", "steps"), parts, strict=False))
        if twice := sorted(placed.keys() & named.keys()):
            raise InputError(f"The bank '{text}' gives its {twice[0]} twice. Give it once.")
        fields = placed | named
        mode = fields["mode"].lower() if "mode" in fields else None
        if mode is not None and mode not in BANK_MODES:
            raise InputError(
                f"The bank '{text}' has the unknown mode '{mode}'.{suggestion(mode, BANK_MODES)}"
                f" The modes are {', '.join(BANK_MODES)}."
            )
        try:
            size = cls(bus=parts[0], kvar=float(parts[1]))
        except ValueError:
            raise InputError(
                f"The bank '{text}' has the size '{parts[1]}'. Give a number of kvar above 0."
            ) from None
        given = {"bus": size.bus, "kvar": size.kvar, "mode": mode}
        try:
            return cls.model_validate(fields | given)
        except ValidationError as error:
            raise InputError(f"The bank '{text}': {first_fault(error)}") from None

    def __str__(self) -> str:
        """As `parse` reads it."""
        steps = f":{self.steps}" if self.steps and self.mode == "automatic" else ""
        mode = f":{self.mode}{steps}" if self.mode else f":steps={self.steps}" * bool(self.steps)
        return f"{self.bus}:{self.kvar:.12g}{mode}{self.switching_text()}"


class CatalogRow(Record):
    """One line of a price list. At least one of the two costs is given."""

    kvar: Positive
    annual_cost: NonNegative | None = None
    installed_cost: NonNegative | None = None
    mode: BankMode | None = None


class Bank(Record):
    """A bank that a plan adds, or an existing one as the plan leaves it."""

    bus: str
    kvar: float
    mode: BankMode
    kv: float
    """Rated voltage: line-to-line, except for a one-phase wye bank."""
    connection: Connection
    nodes: tuple[int, ...]
    steps: int
    installed_cost: float
    annual_cost: float
    pinned: bool = False
    pad_mounted: bool = False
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

    def switching(self, *, exact: bool = False) -> dict[str, Any]:
        """The fields of a `Switching` that give this bank's control. `exact` gives it whole."""
        control = self.controller
        if control and exact:
            return {"controller": control}
        return control.as_switching() if control else {}

    def spec(self, *, exact: bool = False) -> BankSpec:
        """What reads back as this bank."""
        place = self.bus if len(self.nodes) > 1 else self.label
        switching = self.switching(exact=exact)
        return BankSpec(bus=place, kvar=self.kvar, mode=self.mode, steps=self.steps, **switching)

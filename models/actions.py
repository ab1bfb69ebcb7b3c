"""Changes to a feeder's own equipment: as a user states them, and as reported."""

from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, ValidationError, field_validator, model_validator

from varplan.models.bank import (
    Bank,
    BankSpec,
    Positive,
    Record,
    Switching,
    first_fault,
    split_fields,
)
from varplan.models.errors import InputError


def _by_unit(value: object) -> object:
    if isinstance(value, str):
        return value.split("/")
    return [value] if isinstance(value, int | float) else value


ByUnit = Annotated[tuple[float, ...], BeforeValidator(_by_unit), Field(min_length=1)]
"""One value for every unit of a regulator site, or a value for each."""


class Syntax(NamedTuple):
    """How a user writes one kind of action."""

    device: str
    """What its element is: the `noun` of a kind of device."""
    takes: set[str]
    needs: set[str]
    """One of these at least, if there are any."""


_SWITCHING = {"state", "control", "on", "off", "controller"}
_REGULATING = {"vreg", "band", "r", "x", "delay", "reverse"}
SYNTAX = {
    "retune": Syntax("bank", {"steps", *_SWITCHING}, {"state", "control", "controller"}),
    "move": Syntax("bank", {"bus", *_SWITCHING}, {"bus"}),
    "resize": Syntax("bank", {"kvar", *_SWITCHING}, {"kvar"}),
    "remove": Syntax("bank", set(), set()),
    "regulator": Syntax("regulator", _REGULATING, _REGULATING),
    "new-regulator": Syntax("line", {"amps", *_REGULATING}, set()),
    "inverter": Syntax("inverter", {"pf", "curve", "vref"}, {"pf", "curve", "vref"}),
}
"""By kind. It is here because study files are read before there is a feeder."""


class ActionSpec(Switching):
    """Any job but a new bank that the user has decided on."""

    kind: str
    element: str = Field(min_length=1)
    """It stands for all the units of its site. For a new regulator it is the Line."""
    state: Literal["on", "off"] | None = None
    """Leave the bank so, with no control. A moved or resized bank with no control is on."""
    steps: int | None = Field(None, ge=1)
    """With state=on: how many of the bank's steps stay on, if not all."""
    bus: str | None = None
    kvar: Positive | None = None
    vreg: ByUnit | None = None
    band: ByUnit | None = None
    r: ByUnit | None = None
    x: ByUnit | None = None
    delay: float | None = Field(None, ge=0, le=600)
    reverse: Literal["none", "reversible", "cogen", "neutral"] | None = None
    """What a regulator does when power flows back."""
    amps: Positive | None = None
    pf: float | None = Field(None, ge=-1, le=1)
    """Of an inverter. As in OpenDSS, a negative one absorbs vars."""
    curve: Literal["a", "b"] | None = None
    """The volt-var curve of that category of IEEE 1547, about the voltage `vref`."""
    vref: float | None = Field(None, ge=0.95, le=1.05)

    @field_validator("reverse", "curve", mode="before")
    @classmethod
    def _in_any_case(cls, word: object) -> object:
        return word.lower() if isinstance(word, str) else word

    @field_validator("kind")
    @classmethod
    def _is_known(cls, kind: str) -> str:
        if kind not in SYNTAX:
            raise ValueError(f"'{kind}' is no kind of action. Use one of {', '.join(SYNTAX)}.")
        return kind

    @property
    def device(self) -> str:
        """What it changes, such as 'bank'."""
        return SYNTAX[self.kind].device

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        given = {name for name, value in self if value is not None} - {"kind", "element"}
        _, takes, needs = SYNTAX[self.kind]
        if extra := sorted(given - takes):
            raise ValueError(f"a {self.kind} action takes no {', '.join(extra)}. Leave that out.")
        if needs and not given & needs:
            raise ValueError(f"a {self.kind} action needs {' or '.join(sorted(needs))}.")
        if self.state and (self.is_switched or (self.state == "off" and self.kind != "retune")):
            raise ValueError(f"state={self.state} does not go with the rest. Leave it out.")
        if self.steps and self.state != "on":
            raise ValueError("steps says how many stay on. Give it with state=on.")
        if self.pf is not None and abs(self.pf) < 0.7:
            raise ValueError("give pf from 0.7 to 1, with a minus sign to absorb vars.")
        if min((*(self.vreg or ()), *(self.band or ())), default=1) <= 0:
            raise ValueError("vreg and band are volts above 0.")
        return self

    @classmethod
    def parse(cls, text: str) -> "ActionSpec":
        """Read KIND:ELEMENT, and then any fields as :KEY=VALUE."""
        (kind, *element), named = split_fields(text)
        if not element:
            raise InputError(
                f"The action '{text}' is not KIND:ELEMENT[:KEY=VALUE]. Write it like"
                " regulator:reg1:vreg=121 or retune:cap1:state=on."
            )
        try:
            given = {"kind": kind.strip().lower(), "element": ":".join(element).strip()}
            return cls.model_validate(named | given)
        except ValidationError as error:
            raise InputError(f"The action '{text}': {first_fault(error)}") from None

    def __str__(self) -> str:
        """As `parse` reads it."""
        names = [n for n in type(self).model_fields if n not in Switching.model_fields][2:]
        names.sort(key=lambda name: name not in ("bus", "kvar"))
        fields = [f":{n}={_text(value)}" for n in names if (value := getattr(self, n)) is not None]
        return f"{self.kind}:{self.element}{''.join(fields)}{self.switching_text()}"


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return "/".join(map(_text, value))
    return value if isinstance(value, str) else f"{value:.12g}"


class SettingChange(Record):
    """One line of a work order. Volts are on a 120 V base, unless `unit` says otherwise."""

    element: str
    """The unit that it belongs to, with its class. Empty for the bank or site as a whole."""
    name: str
    old: str
    """Empty if there is none today, as `new` is if the action takes it away."""
    new: str
    unit: str = ""
    is_default: bool = False
    """The model does not state `old`, which is only OpenDSS's default."""


class OtherPole(Record):
    """Another place for the same bank."""

    bus: str
    distance_m: float
    """Along the line, from the chosen place."""
    annual_saving_change: float
    needs_line_control: bool = False
    """Whether the bank would have a control on the line there, and not follow its load."""
    annual_saving: float | None = None
    """Of the plan with the bank there."""
    estimated: bool = True
    """Whether those two come from less than every step of the horizon."""
    settings: dict[str, str] = Field(default_factory=dict)
    """Of its control there, by name."""
    spec: BankSpec | ActionSpec | None = None


class PlannedAction(Record):
    """One job for a crew."""

    kind: str
    """`add` for a new bank, or else the kind of its `spec`."""
    element: str
    """With its class. Of several units on one pole, the first."""
    cost: float
    """Paid once."""
    annual_cost: float
    summary: str
    """What to do, in one sentence."""
    bus: str
    """Where the equipment stands once the work is done, or stood if it is removed."""
    from_bus: str | None = None
    """Where a moved bank stands today."""
    elements: tuple[str, ...] = ()
    """Every unit, with its class."""
    bank: Bank | None = None
    """As it will stand. None for a regulator, and for a bank that is removed or left off."""
    settings: tuple[SettingChange, ...] = ()
    other_poles: tuple[OtherPole, ...] = ()
    contribution_annual_saving: float | None = None
    """The yearly saving that the plan would lose without this action, net of its cost."""
    spec: BankSpec | ActionSpec
    """What reads back as this action."""
    visit: int | None = None
    """From 1. Actions with the same number are done together. None if no order was worked out."""
    year: int = 0
    """In which to do it. 0 is now."""
    needed_for: tuple[str, ...] = ()
    """The emergencies that are worse without it."""
    reason: str = ""
    """Of an order for a later year: what goes wrong in that year without it, or what it saves."""

"""Actions that leave a bank in service, and the first of them: adding one."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Self

from varplan.core.feeder.export import ScriptWriter
from varplan.core.planning.actions.action import Action, Plan, Units, Words
from varplan.core.planning.candidates import Site
from varplan.core.planning.costs import BankType, upkeep_and_recovery
from varplan.models.actions import ActionSpec
from varplan.models.bank import Bank, BankSpec, Controller, ControlType, Switching
from varplan.models.circuit import Ints
from varplan.models.prices import MONTHS
from varplan.models.study import Study

LEVELS = tuple((n + 0.5) / 16 for n in range(16))
"""Where a control may close: shares of the way from the least need for vars to the most."""
_SPARE_STEPS = 1.25, 1.5, 1.75, 1.95
"""Levels at which a bank that the user gives leaves some of its steps unused."""
_LESS_USUAL = {"current": 0.1, "voltage": 0.3, "time": 1.0}
CONTROLS_OF_MODE: dict[str, Sequence[ControlType]] = {
    "semi-automatic": ("kvar",),
    "seasonal": ("season",),
}
_SWITCHED_BY = {
    "kvar": "var control",
    "pf": "power-factor control",
    "voltage": "voltage control",
    "current": "current control",
    "time": "time clock",
}


class BankAction(Action):
    """It leaves a bank of `type` in service at `site`."""

    site: Site
    type: BankType
    units: Units
    placed = True
    """Whether the bank is new to its pole."""

    work_complications: float = 0

    def _leave(self, subject: int, work: tuple[float, ...], bank: BankType, units: Units) -> None:
        """Set all that follows from the bank that it leaves in service. `site` comes first."""
        self.type, self.units, given = bank, units, bank.switching
        self.bus, self.pole = self.site.bus, self.site.bus if self.placed else None
        control = given.control or bank.mode * self.switched
        if given.on is not None or given.controller:
            control = given.model_dump_json()
        Action.__init__(self, subject, *work, control=control, level=bank.level or 0.0)
        kvar = bank.kvar * (units[0][1] if len(units) == 1 else 1)
        self.fixed_kvar = () if self.switched else ((units, kvar),)
        # Of levels that switch alike, the one nearest the middle has most room on both sides.
        unusual = _LESS_USUAL.get(given.control or "", 0) + 0.002 * abs((bank.level or 0.5) - 0.5)
        self.complications = self.work_complications + unusual * (bank.level is not None)

    def under(self, control: ControlType, level: float | None) -> Self:
        """The same work, with this kind of control at this level."""
        other = copy.copy(self)
        bank = replace(self.type, level=level, switching=control_alone(control))
        other._leave(self.subject, self.key.work, bank, self.units)
        return other

    def control_kinds(self, offered: Sequence[ControlType]) -> Sequence[ControlType]:
        """Those that its price pays for."""
        return CONTROLS_OF_MODE.get(self.type.mode, offered)

    def settlings(self, offered: Sequence[ControlType]) -> list[Self]:
        """Each way to settle what it leaves open of its control. Itself, if that is nothing."""
        bank, given = self.type, self.type.switching
        if not self.switched or bank.level or given.on is not None or given.controller:
            return [self]
        levels = (*LEVELS, *_SPARE_STEPS * (bank.steps > 1))
        return [
            self.under(kind, level)
            for kind in ([given.control] if given.control else self.control_kinds(offered))
            for level in ((LEVELS[6],) if kind == "pf" else levels)
        ]

    @property
    def switched(self) -> bool:
        return self.type.mode != "fixed"

    @property
    def steps_closed(self) -> int:
        """Of each of its Capacitor elements, as the crew leaves it."""
        return 1

    @property
    def reads_no_voltage(self) -> bool:
        """Whether OpenDSS gives the control of any of its Capacitor elements 0 V."""
        return self.site.reads_no_voltage or any(s.reads_no_voltage for s, _ in self.units)

    def has_voltage_step_today(self, control: str | None, bank_steps: Ints) -> bool:
        """Whether the voltage step that it makes under that control occurs in today's run too."""
        return False

    def capacitors(self, stem: str) -> tuple[str, ...]:
        """The names of its Capacitor elements. `stem` is free for new ones."""
        steps = self.type.steps
        return tuple(f"{stem}_step{n}" if steps > 1 else stem for n in range(1, steps + 1))

    def bank(self, stem: str, controller: Controller | None) -> Bank:
        site, bank_type = self.site, self.type
        return Bank(
            bus=site.name,
            kvar=bank_type.kvar,
            mode=bank_type.mode,
            kv=site.kv,
            connection="delta" if site.delta else "wye",
            nodes=site.phases,
            steps=bank_type.steps,
            installed_cost=self.installed_cost,
            annual_cost=self.annual_cost,
            pad_mounted=site.pad_mounted,
            controller=controller,
            elements=self.capacitors(stem),
        )

    def elements(self, bank: Bank | None) -> tuple[str, ...]:
        return tuple(f"Capacitor.{name}" for name in (bank.elements if bank else ()))


@cache
def control_alone(control: ControlType | None) -> Switching:
    return Switching(control=control)


def first_of(month: float) -> str:
    return f"1 {MONTHS[round(month) - 1]}"


def switching_words(bank: Bank | None) -> str:
    """Such as 'on a var control'. Empty for a fixed bank."""
    if not bank or not bank.controller:
        return ""
    if bank.mode == "semi-automatic":
        return f"switched with {bank.controller.element}"
    if bank.mode == "seasonal":
        on, off = map(first_of, (bank.controller.on_setting, bank.controller.off_setting))
        return f"closed by hand on {on} and opened on {off}"
    steps = f"in {bank.steps} steps " * (bank.steps > 1)
    return f"{steps}on a {_SWITCHED_BY[bank.controller.type]}"


class AddBank(BankAction):
    """Buy a bank. `cell` is its site and its type, by their places in the decision space."""

    kind = "add"
    words = Words("Install a bank", "New", "install", "adds", "bank", work="cans")
    is_new = True

    def __init__(self, cell: tuple[int, int], site: Site, bank_type: BankType, study: Study):
        self.cell, self.site = cell, site
        self._leave(cell[0], cell[1:], bank_type, ((site, 1.0),))
        pad = study.pad_mount_cost * site.pad_mounted
        self.installed_cost = bank_type.installed_cost + pad
        self.annual_cost = bank_type.annual_cost + upkeep_and_recovery(study, pad)
        self.price_names = ("pad_mount_cost",) * site.pad_mounted
        self.price_names += ("seasonal_visit_cost",) * (bank_type.mode == "seasonal")

    def dss_lines(self, scripts: ScriptWriter, bank: Bank | None) -> list[str]:
        assert bank
        lines = [*scripts.capacitor_lines(bank), *scripts.control_lines(bank)]
        return [f"! {bank.kvar:g} kvar, {bank.mode}", *lines]

    def spec(self, bank: Bank | None, *, exact: bool = False) -> BankSpec | ActionSpec:
        return (bank or self.bank("", None)).spec(exact=exact)

    def summary(self, bank: Bank | None, place: str) -> str:
        kind = ("fixed " * (not self.switched)) + ("pad-mounted " * self.site.pad_mounted)
        what = f"Install a {kind}bank of {self.type.kvar:,g} kvar at bus {self.site.label}"
        return ", ".join(filter(None, [what, switching_words(bank)])) + "."


def new_banks(plan: Plan) -> tuple[AddBank, ...]:
    return tuple(action for action in plan if isinstance(action, AddBank))


def bank_actions(plan: Plan) -> tuple[BankAction, ...]:
    return tuple(action for action in plan if isinstance(action, BankAction))

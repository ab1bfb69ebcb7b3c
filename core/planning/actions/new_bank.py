"""Actions that leave a bank in service, and the first of them: adding one."""

from varplan.core.feeder.export import ScriptWriter
from varplan.core.planning.actions.action import Action, Plan
from varplan.core.planning.candidates import Site
from varplan.core.planning.costs import BankType, upkeep_and_recovery
from varplan.models.actions import ActionSpec
from varplan.models.bank import Bank, BankSpec, Controller
from varplan.models.study import Study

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
    units: tuple[tuple[Site, float], ...]
    """The sites that the bank's kvar is injected at, each with its share."""
    placed = True
    """Whether the bank is new to its pole."""

    @property
    def bus(self) -> int:
        return self.site.bus

    @property
    def switched(self) -> bool:
        return self.type.mode != "fixed"

    @property
    def reads_no_voltage(self) -> bool:
        """Whether OpenDSS gives the control of any of its Capacitor elements 0 V."""
        return self.site.reads_no_voltage or any(s.reads_no_voltage for s, _ in self.units)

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


def switching_words(bank: Bank | None) -> str:
    """Such as 'on a var control'. Empty for a fixed bank."""
    if not bank or not bank.controller:
        return ""
    if bank.mode == "semi-automatic":
        return f"switched with {bank.controller.element}"
    steps = f"in {bank.steps} steps " * (bank.steps > 1)
    return f"{steps}on a {_SWITCHED_BY[bank.controller.type]}"


class AddBank(BankAction):
    """Buy a bank. `cell` is its site and its type, by their places in the decision space."""

    kind = "add"

    def __init__(self, cell: tuple[int, int], site: Site, bank_type: BankType, study: Study):
        super().__init__(*cell)
        self.cell, self.site, self.type, self.units = cell, site, bank_type, ((site, 1.0),)
        pad = study.pad_mount_cost * site.pad_mounted
        self.installed_cost = bank_type.installed_cost + pad
        self.annual_cost = bank_type.annual_cost + upkeep_and_recovery(study, pad)
        self.price_names = ("pad_mount_cost",) * site.pad_mounted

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


def cells(plan: Plan) -> list[tuple[int, int]]:
    """The site and type of each new bank, as indexes into tables over the decision space."""
    return [action.cell for action in plan if isinstance(action, AddBank)]

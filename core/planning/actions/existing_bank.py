"""Retune, resize, move, switch off or remove a bank that the feeder already has."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from varplan.core.feeder.export import ScriptWriter, disable_lines, word
from varplan.core.planning.actions.action import Action, BankDevice, Words
from varplan.core.planning.actions.new_bank import BankAction, switching_words
from varplan.core.planning.candidates import Site
from varplan.core.planning.costs import BankType
from varplan.models.actions import ActionSpec, SettingChange
from varplan.models.bank import Bank, Controller, ControlType, Switching
from varplan.models.circuit import Ints
from varplan.models.study import Study

_RETUNE, _SWITCH_OFF, _REMOVE, _RESIZE, _MOVE = range(5)


class ChangeBank(BankAction):
    """An existing bank stays in service: always on if `switching` is None, else under a control."""

    takes_out: BankDevice
    placed = False

    def __init__(
        self,
        device: BankDevice,
        key: tuple[float, ...],
        kvar: float,
        switching: Switching | None,
        site: Site | None = None,
    ) -> None:
        """`site` is where it is moved to."""
        self.takes_out, self.site, units = device, device.site, device.units
        if site:
            self.site = replace(site, delta=device.site.delta)
            units = ((site, (site.kv / device.site.kv) ** 2),)
        bank = BankType(kvar, "fixed", 1, 0, 0)
        if switching is not None:
            bank = BankType(kvar, "automatic", device.installed.steps, 0, 0, switching=switching)
        self._leave(device.number, key, bank, units)

    def control_kinds(self, offered: Sequence[ControlType]) -> Sequence[ControlType]:
        """The kind that it has is another action, which does not pay for a new control."""
        owned = {control.type for control in self.takes_out.installed.controls}
        return [kind for kind in offered if kind not in owned]

    def _new_gear(self) -> dict[str, float]:
        """A control of the kind that the bank has needs only new settings."""
        if not self.switched:
            return {}
        given = self.type.switching
        wanted = given.controller.type if given.controller else given.control
        installed = self.takes_out.installed
        if wanted in {control.type for control in installed.controls}:
            return {}
        has_switches = installed.steps > 1 or any(unit.operators for unit in installed.units)
        return {"new_control_cost": 1, "switch_cost": not has_switches}

    @property
    def steps_closed(self) -> int:
        return self.takes_out.installed.steps

    def bank(self, stem: str, controller: Controller | None) -> Bank:
        if controller:  # one control moves every step, so they all have its delay
            delays_s = controller.delays_s[:1] * self.type.steps
            controller = controller.model_copy(update={"delays_s": delays_s})
        device = self.takes_out
        own = {"connection": device.installed.units[0].connection, "kv": device.site.kv}
        return super().bank(stem, controller).model_copy(update=own)

    def capacitors(self, stem: str) -> tuple[str, ...]:
        return tuple(unit.element for unit in self.takes_out.installed.units)

    def elements(self, bank: Bank | None) -> tuple[str, ...]:
        return tuple(unit.name for unit in self.takes_out.installed.units)

    def dss_lines(self, scripts: ScriptWriter, bank: Bank | None) -> list[str]:
        assert bank
        installed = self.takes_out.installed
        lines = disable_lines([name for unit in installed.units for name in unit.operators])
        for unit in installed.units:
            states = " ".join(str(int(step < self.steps_closed)) for step in range(unit.steps))
            # A control opens the bank's terminal too, and then `states` alone delivers nothing.
            lines += [f"Edit {word(unit.name)} states=[{states}]", f"Close {word(unit.name)} 1"]
            lines += [f"Close {word(unit.name)} 2"] * unit.far_end_open
        title = f"! {self.kind.capitalize()} an existing bank"
        return [title, *lines, *self._control_lines(scripts, bank)]

    def _control_lines(self, scripts: ScriptWriter, bank: Bank) -> list[str]:
        """OpenDSS takes a pf control's least kvar as a share of its own unit, not of a step."""
        control = bank.controller
        if not control or control.min_kvar_pct is None:
            return scripts.control_lines(bank)
        lines = []
        for name, (_, share) in zip(bank.elements, self.units, strict=True):
            pct = control.min_kvar_pct / share / bank.steps
            own = control.model_copy(update={"min_kvar_pct": pct})
            unit = bank.model_copy(update={"elements": (name,), "controller": own})
            lines += scripts.control_lines(unit)
        return lines

    def _spec(self, bank: Bank | None, exact: bool, **fields: Any) -> ActionSpec:
        if bank:
            fields |= bank.switching(exact=exact)
        if self.switched and not {"control", "controller"} & set(fields):
            control = bank.controller.type if bank and bank.controller else None
            fields["control"] = control or self.type.switching.control or "kvar"
        name = self.takes_out.installed.name
        return ActionSpec.model_validate({"kind": self.kind, "element": name, **fields})

    def _what(self) -> str:
        installed = self.takes_out.installed
        return f"{installed.name} ({installed.kvar:,g} kvar, bus {self.takes_out.site.name})"


class RetuneBank(ChangeBank):
    """New settings, another kind of control, a control for a fixed bank, or always on."""

    kind = "retune"
    words = Words("Retune a bank", "Retune", "retune", "retunes", "existing bank", work="settings")

    def __init__(
        self, study: Study, device: BankDevice, switching: Switching | None, steps_open: int = 0
    ) -> None:
        """`steps_open` are left off, in a bank of several steps that is not under a control."""
        installed, self._steps_open = device.installed, steps_open
        kvar = installed.kvar * (1 - steps_open / installed.steps)
        super().__init__(device, (_RETUNE, steps_open), kvar, switching)
        self._charge(study, **(self._new_gear() or {"retune_cost": 1}))

    def has_voltage_step_today(self, control: str | None, bank_steps: Ints) -> bool:
        """True if all its units switch together today, unless another kind of control replaces
        one by voltage: that may close it at a higher voltage.
        """
        installed = self.takes_out.installed
        if control != "voltage" and any(own.type == "voltage" for own in installed.controls):
            return False
        return bool(np.diff(bank_steps[:, list(installed.numbers)], axis=0).all(axis=1).any())

    @property
    def steps_closed(self) -> int:
        return super().steps_closed - self._steps_open

    def spec(self, bank: Bank | None, *, exact: bool = False) -> ActionSpec:
        steps = self.steps_closed if self._steps_open else None
        return self._spec(bank, exact, state=None if self.switched else "on", steps=steps)

    def summary(self, bank: Bank | None, place: str) -> str:
        if self._steps_open:
            steps = f"{self.steps_closed} of the {self.takes_out.installed.steps} steps"
            return f"Leave {steps} of {self._what()} on, and the rest open."
        if not self.switched:
            return f"Close {self._what()} and leave it on."
        if self._new_gear():
            return f"Put {self._what()} {switching_words(bank)}, newly fitted."
        return f"Enter new settings for {self._what()}, {switching_words(bank)}."


class ResizeBank(ChangeBank):
    kind = "resize"
    words = Words("Resize a bank", "Resize to", "resize", "resizes", "existing bank", work="cans")
    work_complications = 1

    def __init__(
        self, study: Study, device: BankDevice, kvar: float, switching: Switching | None
    ) -> None:
        super().__init__(device, (_RESIZE, kvar), kvar, switching)
        added = max(kvar - device.installed.kvar, 0)
        self._charge(study, resize_cost=1, kvar_cost=added, **self._new_gear())

    def dss_lines(self, scripts: ScriptWriter, bank: Bank | None) -> list[str]:
        title, *lines = super().dss_lines(scripts, bank)
        sizes = zip(self.takes_out.installed.units, self.units, strict=True)
        kvar = self.type.kvar / scripts.circuit.phases_implied
        edits = [f"Edit {word(u.name)} kvar={share * kvar:.12g}" for u, (_, share) in sizes]
        return [title, *edits, *lines]

    def spec(self, bank: Bank | None, *, exact: bool = False) -> ActionSpec:
        return self._spec(bank, exact, kvar=self.type.kvar)

    def summary(self, bank: Bank | None, place: str) -> str:
        switching = switching_words(bank) or "fixed"
        return f"Resize {self._what()} to {self.type.kvar:,g} kvar, {switching}."

    def settings(self, bank: Bank | None) -> list[SettingChange]:
        old, new = f"{self.takes_out.installed.kvar:g}", f"{self.type.kvar:g}"
        return [SettingChange(element="", name="Size", old=old, new=new, unit="kvar")]


class MoveBank(ChangeBank):
    """The bank keeps its size and its rated voltage."""

    kind = "move"
    words = Words("Move a bank", "Move", "move", "moves", "existing bank")
    work_complications = 1
    placed = True

    def __init__(
        self, study: Study, device: BankDevice, site: Site, switching: Switching | None
    ) -> None:
        super().__init__(device, (_MOVE, site.nodes[0]), device.installed.kvar, switching, site)
        pad = site.pad_mounted and not device.site.pad_mounted
        self._charge(study, move_cost=1, pad_mount_cost=pad, **self._new_gear())

    def capacitors(self, stem: str) -> tuple[str, ...]:
        return (stem,)

    def dss_lines(self, scripts: ScriptWriter, bank: Bank | None) -> list[str]:
        assert bank
        lines = [*scripts.capacitor_lines(bank), *scripts.control_lines(bank)]
        return ["! Move an existing bank", *disable_lines(self.takes_out.installed.names), *lines]

    def spec(self, bank: Bank | None, *, exact: bool = False) -> ActionSpec:
        return self._spec(bank, exact, bus=self.site.label)

    def summary(self, bank: Bank | None, place: str) -> str:
        return f"Move {self._what()} to bus {self.site.label}, {switching_words(bank) or 'fixed'}."

    def settings(self, bank: Bank | None) -> list[SettingChange]:
        old, new = self.takes_out.site.label, self.site.label
        return [SettingChange(element="", name="Bus", old=old, new=new)]


class RemoveBank(Action):
    kind = "remove"
    words = Words("Remove a bank", "Remove", "remove", "removes", "existing bank")
    takes_out: BankDevice
    takes_down = True
    _rank, _price = _REMOVE, "remove_cost"

    def __init__(self, study: Study, device: BankDevice) -> None:
        super().__init__(device.number, self._rank)
        self.takes_out, self.bus = device, device.installed.bus
        self._charge(study, **{self._price: 1})

    def elements(self, bank: Bank | None) -> tuple[str, ...]:
        return tuple(unit.name for unit in self.takes_out.installed.units)

    def dss_lines(self, scripts: ScriptWriter, bank: Bank | None) -> list[str]:
        names = self.takes_out.installed.names
        return ["! Take an existing bank out of service", *disable_lines(names)]

    def spec(self, bank: Bank | None, *, exact: bool = False) -> ActionSpec:
        return ActionSpec(kind="remove", element=self.takes_out.installed.name)

    def summary(self, bank: Bank | None, place: str) -> str:
        installed = self.takes_out.installed
        return f"Remove {installed.name} ({installed.kvar:,g} kvar, bus {place})."


class SwitchOffBank(RemoveBank):
    """The bank stays on its pole, open."""

    kind, words = RetuneBank.kind, RetuneBank.words
    takes_down = False
    _rank, _price = _SWITCH_OFF, "retune_cost"

    def spec(self, bank: Bank | None, *, exact: bool = False) -> ActionSpec:
        return ActionSpec(kind="retune", element=self.takes_out.installed.name, state="off")

    def summary(self, bank: Bank | None, place: str) -> str:
        installed = self.takes_out.installed
        return f"Open {installed.name} ({installed.kvar:,g} kvar, bus {place}) and leave it off."

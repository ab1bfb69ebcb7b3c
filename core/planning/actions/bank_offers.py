"""The changes that are open to an existing bank, and how a user's are read back."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, get_args

from varplan.core.feeder.bank_faults import bank_faults
from varplan.core.feeder.equipment import InstalledBank
from varplan.core.feeder.feeder import Feeder
from varplan.core.planning.actions.action import Action, BankDevice
from varplan.core.planning.actions.existing_bank import (
    MoveBank,
    RemoveBank,
    ResizeBank,
    RetuneBank,
    SwitchOffBank,
)
from varplan.core.planning.candidates import Site, SiteFinder
from varplan.core.planning.costs import LEVELS
from varplan.models.actions import ActionSpec
from varplan.models.bank import ControlType, Switching
from varplan.models.study import Study

Way = tuple[Switching | None, float | None]
"""A control, and the level of demand at which it closes. With no control, the bank is always on."""


def bank_device(number: int, bank: InstalledBank, feeder: Feeder, finder: SiteFinder) -> BankDevice:
    units = tuple(finder.site(u.bus, u.nodes, u.delta, u.kv) for u in bank.units)
    whole = units[0]
    if len(units) > 1 and len(bank.nodes) == 3:
        nodes = tuple(sorted(bank.nodes, key=lambda node: feeder.circuit.node_phase[node]))
        kv = whole.kv if whole.delta else float(f"{whole.kv * math.sqrt(3):.7g}")
        whole = finder.site(bank.bus, nodes, whole.delta, kv)
    fused = {pole.element for pole in feeder.circuit.tripped}
    shapes = {(len(unit.nodes), unit.delta) for unit in bank.units}
    unmodelled = {
        "It is cut off.": not feeder.topology.live[list(bank.nodes)].all(),
        "Its protection is open.": any(unit.name.lower() in fused for unit in bank.units),
        "It is a wye on two phases, or has more than three.": not shapes
        <= {(1, False), (2, True), (3, False), (3, True)},
        "It has no size, or is open and given by a matrix.": not bank.kvar > 0,
    }
    others = {
        "Its units have unlike numbers of steps.": len({u.steps for u in bank.units}) > 1,
        "Its rating in the model is at fault.": any(bank_faults(feeder, bank)),
    }
    locks = (*bank.locks, *(why for why, holds in (unmodelled | others).items() if holds))
    return BankDevice(number, bank, whole, () if any(unmodelled.values()) else units, locks)


class BankOffers(NamedTuple):
    study: Study
    device: BankDevice

    def ways(self) -> list[Way]:
        """Always on, then each level under a new control, and under the one that it has."""
        study, installed = self.study, self.device.installed
        if not study.over_time:
            return [(None, None)]
        kinds: list[ControlType | None] = [study.control_type]
        own = next((c.type for c in installed.controls), None)
        kinds += [k for k in get_args(ControlType) if k == own != "pf" and not study.control_type]
        return [(None, None), *((Switching(control=k), v) for k in kinds for v in LEVELS)]

    def in_place(self, sizes: Sequence[float]) -> Iterator[Action]:
        study, device = self
        installed = device.installed
        # A filter is there for the harmonics, and the objective puts no price on those.
        if not installed.is_filter:
            yield (SwitchOffBank if installed.controls else RemoveBank)(study, device)
        others = [k for k in sizes if 0.2 <= k / installed.kvar <= 2 and k != installed.kvar]
        for way in self.ways():
            yield RetuneBank(study, device, *way)
            for kvar in () if self._peculiarity() else others:
                yield ResizeBank(study, device, kvar, *way)
        for steps_open in range(1, installed.steps):
            yield RetuneBank(study, device, None, None, steps_open)

    def mends(self) -> list[Action]:
        """Always on, each control that is on offer with settings of our choice, and left open."""
        switchings = dict.fromkeys(switching for switching, _ in self.ways())
        opened = [] if self.device.installed.is_filter else [SwitchOffBank(*self)]
        return [*(RetuneBank(*self, switching, None) for switching in switchings), *opened]

    def moves(self, sites: Sequence[Site]) -> Iterator[Action]:
        for site in filter(self.fits, sites):
            for way in self.ways()[:: len(LEVELS) - 2]:
                yield MoveBank(self.study, self.device, site, *way)

    def fits(self, site: Site) -> bool:
        """Whether the bank can be moved there."""
        own = self.device.site
        alike = len(site.nodes) == len(own.nodes) and (own.delta or not site.delta)
        rated = 0.9 <= site.kv / own.kv <= 1.02
        return alike and rated and site.bus != own.bus and not self._peculiarity()

    def stated(self, spec: ActionSpec, finder: SiteFinder) -> Action | str | None:
        """The action that a user states, or what is wrong with it. None if the finder has that."""
        study, device = self
        if spec.kind == "remove" or spec.state == "off":
            return (RemoveBank if spec.kind == "remove" else SwitchOffBank)(study, device)
        switching, steps = spec.switching() if spec.is_switched else None, device.installed.steps
        if (spec.kvar or spec.bus) and (peculiarity := self._peculiarity()):
            return f"that bank {peculiarity}, so it is not moved or resized. Replace it instead."
        if spec.steps and spec.steps > steps:
            return f"that bank has {steps} step{'s' * (steps > 1)}. Give no more than that."
        control = spec.controller.type if spec.controller else spec.control
        if control == "voltage" and not spec.bus and device.unit_sites[0].reads_no_voltage:
            return "OpenDSS cannot sense a one-phase delta unit's voltage. Use another control."
        if spec.kvar:
            return ResizeBank(study, device, spec.kvar, switching, None)
        if not spec.bus:
            return RetuneBank(study, device, switching, None, steps - (spec.steps or steps))
        if not (sites := finder.named(spec.bus, f"action {spec}")):
            return None
        if site := next(filter(self.fits, sites), None):
            return MoveBank(study, device, site, switching, None)
        return "choose another bus, with the bank's own phases and rated voltage."

    def _peculiarity(self) -> str:
        """What a plain bank of another size, or at another place, would not keep of it."""
        installed = self.device.installed
        units, first = installed.units, installed.units[0]
        if installed.is_filter:
            return "is a filter, tuned by its reactor"
        if any(unit.series_ohms for unit in units):
            return "has a series resistance"
        if installed.steps > 1:
            return "has several steps"
        if not all(unit.delta or 0 in pair for unit in units for pair in unit.units):
            return "has a floating neutral, or one on a neutral wire"
        if len(units) == 2 or len(self.device.site.nodes) != len(installed.nodes):
            return "is on two phases"
        alike = all(
            math.isclose(unit.kvar, first.kvar, rel_tol=0.01)
            and math.isclose(unit.kv, first.kv, rel_tol=0.01)
            and not unit.by_matrix
            for unit in units
        )
        return "" if alike else "has unlike units, or is given by a matrix"

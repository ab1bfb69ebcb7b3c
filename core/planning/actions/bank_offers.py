"""The changes that are open to an existing bank, and how a user's are read back."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache

from varplan.core.feeder.bank_faults import bank_faults
from varplan.core.feeder.equipment import InstalledBank
from varplan.core.feeder.feeder import Feeder
from varplan.core.planning.actions.action import Action, BankDevice
from varplan.core.planning.actions.bank_choices import Choice, Family, choices_near, first_choices
from varplan.core.planning.actions.existing_bank import (
    MoveBank,
    RemoveBank,
    ResizeBank,
    RetuneBank,
    SwitchOffBank,
)
from varplan.core.planning.actions.new_bank import BankAction, control_alone
from varplan.core.planning.actions.offers import Hints
from varplan.core.planning.candidates import Site, SiteFinder
from varplan.models.actions import ActionSpec
from varplan.models.bank import ControlType, Switching
from varplan.models.study import Study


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


class BankOffers:
    """`sites` and `sizes` are those open to the search, and `kinds` the controls."""

    def __init__(
        self,
        study: Study,
        device: BankDevice,
        sites: Sequence[Site] = (),
        sizes: Sequence[float] = (),
        kinds: Sequence[ControlType] = (),
    ) -> None:
        self.study, self.device, self._sites, installed = study, device, sites, device.installed
        self._peculiarity, self.make = self._find_peculiarity(), cache(self._make)
        others = (k for k in sizes if 0.2 <= k / installed.kvar <= 2 and not self._peculiarity)
        self._sizes = sorted({installed.kvar, *others})
        own = [kind for kind in kinds if kind in {control.type for control in installed.controls}]
        kinds = list(dict.fromkeys([*own, *kinds])) if study.over_time else []
        self._families = [
            Family("fixed"),
            *(Family("automatic", installed.steps, k) for k in kinds),
        ]
        # A kind of control that it has costs only new settings. Of the rest, the designer chooses.
        new = [None] * (len(kinds) > len(own))
        self._switchings = [None, *map(control_alone, [*new, *own * study.over_time])]
        # A filter is there for the harmonics, and the objective puts no price on those.
        out = SwitchOffBank if installed.controls else RemoveBank
        self._others: list[Action] = [] if installed.is_filter else [out(study, device)]
        self._others += [
            RetuneBank(study, device, None, None, n) for n in range(1, installed.steps)
        ]

    def _change(
        self, site: Site | None, kvar: float, switching: Switching | None, level: float | None
    ) -> Action | None:
        study, device, resized = self.study, self.device, kvar != self.device.installed.kvar
        if site:
            fits = self.fits(site) and not resized
            return MoveBank(study, device, site, switching, level) if fits else None
        if resized:
            fits = kvar in self._sizes
            return ResizeBank(study, device, kvar, switching, level) if fits else None
        return RetuneBank(study, device, switching, level)

    def _make(self, choice: Choice) -> Action | None:
        control = choice.family.control
        return self._change(*choice[:2], control and control_alone(control), choice.level)

    def actions(self) -> Iterable[Action]:
        places = [(None, kvar) for kvar in self._sizes]
        moves = [(site, self.device.installed.kvar) for site in self._sites]
        changes = (
            self._change(*at, way, None) for at in (*places, *moves) for way in self._switchings
        )
        return *self._others, *filter(None, changes)

    def neighbours(self, now: Action | None, hints: Hints) -> Iterator[Iterable[Action]]:
        yield self._others
        own = self.device.installed.kvar
        choice = Choice.of(now) if isinstance(now, BankAction) else None
        groups = [*first_choices([(None, own)], self._families)]
        if choice:
            groups += choices_near(choice, self._sizes, self._families, hints)
        if not choice or choice.kvar == own:
            resized = first_choices(
                [(None, k) for k in self._sizes if k != own], self._families[:2]
            )
            groups.append([one for group in resized for one in group])
        if not (choice and choice.site) and not self._peculiarity:
            places = [*hints.promising([own]), *((site, own) for site in hints.spread)]
            groups += first_choices(dict.fromkeys(places), self._families[:2])
        yield from (filter(None, map(self.make, group)) for group in groups)

    def mends(self) -> list[Action]:
        """Always on, each control that is on offer with settings of our choice, and left open."""
        study, device = self.study, self.device
        opened = [] if device.installed.is_filter else [SwitchOffBank(study, device)]
        return [*(RetuneBank(study, device, way, None) for way in self._switchings), *opened]

    def fits(self, site: Site) -> bool:
        """Whether the bank can be moved there."""
        own = self.device.site
        alike = len(site.nodes) == len(own.nodes) and (own.delta or not site.delta)
        rated = 0.9 <= site.kv / own.kv <= 1.02
        return alike and rated and site.bus != own.bus and not self._peculiarity

    def stated(self, spec: ActionSpec, finder: SiteFinder) -> Action | str | None:
        """The action that a user states, or what is wrong with it. None if the finder has that."""
        study, device = self.study, self.device
        if spec.kind == "remove" or spec.state == "off":
            return (RemoveBank if spec.kind == "remove" else SwitchOffBank)(study, device)
        switching, steps = spec.switching() if spec.is_switched else None, device.installed.steps
        if (spec.kvar or spec.bus) and (peculiarity := self._peculiarity):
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

    def _find_peculiarity(self) -> str:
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

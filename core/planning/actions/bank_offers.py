"""An existing bank: the changes that are open to it, and how a user's are read back."""

import math
from collections.abc import Iterable, Iterator
from functools import cache, cached_property
from typing import Self

from varplan.core.feeder.bank_faults import bank_faults
from varplan.core.feeder.equipment import InstalledBank, installed_banks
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
from varplan.core.planning.actions.offers import Hints, Scope
from varplan.core.planning.candidates import Site
from varplan.models.actions import ActionSpec
from varplan.models.bank import Switching


class BankOffers(BankDevice):
    action_types = RetuneBank, MoveBank, ResizeBank, RemoveBank

    @classmethod
    def find(cls, scope: Scope) -> list[Self]:
        return [cls(scope, bank) for bank in installed_banks(scope.feeder.circuit)]

    def __init__(self, scope: Scope, bank: InstalledBank) -> None:
        study, self._scope, self.installed, self.names = scope.study, scope, bank, bank.names
        self._study, self.is_offered = study, study.existing == "optimize"
        self._locate(scope, bank)
        self._peculiarity, self.make = self._find_peculiarity(), cache(self._make)
        others = (k for k in scope.sizes if 0.2 * bank.kvar <= k <= 2 * bank.kvar)
        self._sizes = sorted({bank.kvar, *(() if self._peculiarity else others)})
        own = [k for k in scope.control_kinds if k in {control.type for control in bank.controls}]
        kinds = list(dict.fromkeys([*own, *scope.control_kinds])) if study.over_time else []
        self._families = [Family("fixed"), *(Family("automatic", bank.steps, k) for k in kinds)]
        # A kind of control that it has costs only new settings. Of the rest, the designer chooses.
        new = [None] * (len(kinds) > len(own))
        self._switchings = [None, *map(control_alone, [*new, *own * study.over_time])]

    def _locate(self, scope: Scope, bank: InstalledBank) -> None:
        """Find its sites, and any reason that it cannot be changed."""
        feeder, finder = scope.feeder, scope.finder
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
        self.locks = (*bank.locks, *(why for why, holds in (unmodelled | others).items() if holds))
        self.site, self.unit_sites = whole, () if any(unmodelled.values()) else units

    @cached_property
    def _cutbacks(self) -> list[Action]:
        """The actions that take it out of service, whole or some of its steps."""
        study, installed = self._study, self.installed
        out = SwitchOffBank if installed.controls else RemoveBank
        # A filter is there for the harmonics, and the objective puts no price on those.
        whole = [] if installed.is_filter else [out(study, self)]
        return [*whole, *(RetuneBank(study, self, None, n) for n in range(1, installed.steps))]

    def _change(
        self, site: Site | None, kvar: float, switching: Switching | None
    ) -> BankAction | None:
        study, resized = self._study, kvar != self.installed.kvar
        if site:
            return (
                MoveBank(study, self, site, switching) if self.fits(site) and not resized else None
            )
        if resized:
            return ResizeBank(study, self, kvar, switching) if kvar in self._sizes else None
        return RetuneBank(study, self, switching)

    def _make(self, choice: Choice) -> Action | None:
        control = choice.family.control
        change = self._change(choice.site, choice.kvar, control and control_alone(control))
        return change.under(control, choice.level) if change and control else change

    def actions(self) -> Iterable[Action]:
        places = [(None, kvar) for kvar in self._sizes]
        moves = [(site, self.installed.kvar) for site in self._scope.sites]
        changes = (self._change(*at, way) for at in (*places, *moves) for way in self._switchings)
        return *self._cutbacks, *filter(None, changes)

    def neighbours(self, now: Action | None, hints: Hints) -> Iterator[Iterable[Action]]:
        yield self._cutbacks
        own = self.installed.kvar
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
        study = self._study
        opened = [] if self.installed.is_filter else [SwitchOffBank(study, self)]
        return [*(RetuneBank(study, self, way) for way in self._switchings), *opened]

    def fits(self, site: Site) -> bool:
        """Whether the bank can be moved there."""
        own = self.site
        alike = len(site.nodes) == len(own.nodes) and (own.delta or not site.delta)
        rated = 0.9 <= site.kv / own.kv <= 1.02
        return alike and rated and site.bus != own.bus and not self._peculiarity

    def stated(self, spec: ActionSpec) -> Action | str | None:
        study = self._study
        if spec.kind == "remove" or spec.state == "off":
            return (RemoveBank if spec.kind == "remove" else SwitchOffBank)(study, self)
        switching, steps = spec.switching() if spec.is_switched else None, self.installed.steps
        if (spec.kvar or spec.bus) and (peculiarity := self._peculiarity):
            return f"that bank {peculiarity}, so it is not moved or resized. Replace it instead."
        if spec.steps and spec.steps > steps:
            return f"that bank has {steps} step{'s' * (steps > 1)}. Give no more than that."
        control = spec.controller.type if spec.controller else spec.control
        if control == "voltage" and not spec.bus and self.unit_sites[0].reads_no_voltage:
            return "OpenDSS cannot sense a one-phase delta unit's voltage. Use another control."
        if spec.kvar:
            return ResizeBank(study, self, spec.kvar, switching)
        if not spec.bus:
            return RetuneBank(study, self, switching, steps - (spec.steps or steps))
        if not (sites := self._scope.finder.named(spec.bus, f"action {spec}")):
            return None
        if site := next(filter(self.fits, sites), None):
            return MoveBank(study, self, site, switching)
        return "choose another bus, with the bank's own phases and rated voltage."

    def _find_peculiarity(self) -> str:
        """What a plain bank of another size, or at another place, would not keep of it."""
        installed = self.installed
        units, first = installed.units, installed.units[0]
        if installed.is_filter:
            return "is a filter, tuned by its reactor"
        if any(unit.series_ohms for unit in units):
            return "has a series resistance"
        if installed.steps > 1:
            return "has several steps"
        if not all(unit.delta or 0 in pair for unit in units for pair in unit.units):
            return "has a floating neutral, or one on a neutral wire"
        if len(units) == 2 or len(self.site.nodes) != len(installed.nodes):
            return "is on two phases"
        alike = all(
            math.isclose(unit.kvar, first.kvar, rel_tol=0.01)
            and math.isclose(unit.kv, first.kv, rel_tol=0.01)
            and not unit.by_matrix
            for unit in units
        )
        return "" if alike else "has unlike units, or is given by a matrix"

"""The existing banks and regulators that a plan may change, and the changes open to each."""

import math
from collections.abc import Iterator, Sequence
from typing import get_args

from varplan.core.feeder.equipment import (
    InstalledBank,
    answers_to,
    installed_banks,
)
from varplan.core.feeder.feeder import Feeder
from varplan.core.feeder.regulators import RegulatorSite, regulator_sites
from varplan.core.planning.actions.action import Action, BankDevice, RegulatorSetting
from varplan.core.planning.actions.existing_bank import (
    MoveBank,
    RemoveBank,
    ResizeBank,
    RetuneBank,
    SwitchOffBank,
)
from varplan.core.planning.actions.regulator import RegulatorDevice
from varplan.core.planning.candidates import Site, SiteFinder
from varplan.core.planning.costs import LEVELS
from varplan.models.actions import ActionSpec
from varplan.models.bank import ControlType, Switching
from varplan.models.errors import suggestion
from varplan.models.study import Study

Device = BankDevice | RegulatorDevice


class Devices:
    """Problems with the devices that a study names go to the finder's `problems`."""

    def __init__(self, feeder: Feeder, study: Study, finder: SiteFinder) -> None:
        self._feeder, self._study, self._finder = feeder, study, finder
        self._installed, sites = installed_banks(feeder.circuit), regulator_sites(feeder)
        self.regulators = tuple(RegulatorDevice(n - len(sites), s) for n, s in enumerate(sites))
        first = -len(sites) - len(self._installed)
        found = (self._bank(first + n, bank) for n, bank in enumerate(self._installed))
        self.banks = tuple(filter(None, found))
        """All but those that are cut off, or of a connection that no site can stand for."""
        everything = [name for bank in self._installed for name in bank.names]
        everything += [name for site in sites for name in site.names]
        for pattern in study.lock:
            if not answers_to(tuple(everything), pattern):
                hint = _hint(pattern, everything)
                finder.problems.append(f"lock: no bank or regulator matches '{pattern}'.{hint}")
            elif study.existing == "remove":
                finder.problems += [
                    f"lock: {bank.name} is locked, and --existing remove takes out every bank. Use"
                    " --existing keep, with --action remove:NAME for each of the others."
                    for bank in self._installed
                    if answers_to(bank.names, pattern)
                ][:1]

    def _bank(self, number: int, bank: InstalledBank) -> BankDevice | None:
        feeder, site = self._feeder, self._finder.site
        sizes = {(len(unit.nodes), unit.delta) for unit in bank.units}
        if not sizes <= {(1, False), (2, True), (3, False), (3, True)} or bank.kvar <= 0:
            return None
        if not all(feeder.topology.live[node] for node in bank.nodes):
            return None
        fused = {pole.element for pole in feeder.circuit.tripped}
        if any(unit.name.lower() in fused for unit in bank.units):
            return None
        units = tuple(site(u.bus, u.nodes, u.delta, u.kv) for u in bank.units)
        whole = units[0]
        if len(units) > 1 and len(bank.nodes) == 3:
            nodes = tuple(sorted(bank.nodes, key=lambda node: feeder.circuit.node_phase[node]))
            kv = whole.kv if whole.delta else float(f"{whole.kv * math.sqrt(3):.7g}")
            whole = site(bank.bus, nodes, whole.delta, kv)
        return BankDevice(number, bank, whole, units)

    def _locked(self, device: Device) -> bool:
        return any(answers_to(_names(device), pattern) for pattern in self._study.lock)

    def free(self) -> list[Device]:
        """Those that the search may change."""
        study = self._study
        devices: list[Device] = [*self.banks] if study.existing == "optimize" else []
        if study.regulators == "optimize":
            devices += self.regulators
        return [d for d in devices if not self._locked(d) and not _equipment(d).locks]

    def switchings(self, device: BankDevice) -> list[tuple[Switching | None, float | None]]:
        """Always on, then each level under the control that it has, and under a new one."""
        study, installed = self._study, device.installed
        if not study.over_time or any(unit.steps > 1 for unit in installed.units):
            return [(None, None)]
        kinds: list[ControlType | None] = [study.control_type]
        own = next((c.type for c in installed.controls), None)
        kinds += [k for k in get_args(ControlType) if k == own != "pf" and not study.control_type]
        return [(None, None), *((Switching(control=k), v) for k in kinds for v in LEVELS)]

    def sizes(self, device: BankDevice, offered: Sequence[float]) -> list[float]:
        now = device.installed.kvar
        return [k for k in offered if 0.2 <= k / now <= 2 and k != now and _is_plain(device)]

    def fits(self, device: BankDevice, site: Site) -> bool:
        """Whether the bank can be moved there."""
        own = device.site
        alike = len(site.nodes) == len(own.nodes) and (own.delta or not site.delta)
        return (
            alike and site.bus != own.bus and 0.9 <= site.kv / own.kv <= 1.02 and _is_plain(device)
        )

    def in_place(self, device: BankDevice, sizes: Sequence[float]) -> Iterator[Action]:
        study = self._study
        yield (
            SwitchOffBank(study, device) if device.installed.controls else RemoveBank(study, device)
        )
        for switching, level in self.switchings(device):
            yield RetuneBank(study, device, switching, level)
            for kvar in self.sizes(device, sizes):
                yield ResizeBank(study, device, kvar, switching, level)

    def allows(self, device: RegulatorDevice, new: Sequence[RegulatorSetting]) -> bool:
        return device.allows(new)

    def changes(
        self, device: Device, sites: Sequence[Site], sizes: Sequence[float]
    ) -> list[Action]:
        """What the genes and the exhaustive search choose from. Local search goes finer."""
        if isinstance(device, RegulatorDevice):
            return list(device.offers(self._study))
        moves = (
            MoveBank(self._study, device, site, *switching)
            for site in sites
            if self.fits(device, site)
            for switching in self.switchings(device)[:: len(LEVELS) - 2]
        )
        return [*self.in_place(device, sizes), *moves]

    def stated(self, spec: ActionSpec) -> Action | None:
        """The action that a user states, or None once the finder has the problem with it."""
        devices = self.regulators if spec.kind == "regulator" else self.banks
        found = [device for device in devices if answers_to(_names(device), spec.element)]
        what = "regulator" if spec.kind == "regulator" else "bank"
        if not found and what == "bank":
            bank = next((b for b in self._installed if answers_to(b.names, spec.element)), None)
            if bank:
                return self._refuse(
                    spec,
                    f"{bank.name} is cut off, or has a connection that varplan cannot change."
                    " Change it in the model.",
                )
        if len(found) != 1:
            names = [name for device in devices for name in _names(device)]
            hint = _hint(spec.element, names)
            count = "more than one" if found else "no"
            return self._refuse(spec, f"'{spec.element}' names {count} {what} to change.{hint}")
        device = found[0]
        if self._locked(device):
            return self._refuse(spec, f"that {what} is locked. Take it out of --lock.")
        if locks := _equipment(device).locks:
            return self._refuse(spec, f"varplan cannot change that {what}. {' '.join(locks)}")
        if isinstance(device, RegulatorDevice):
            stated = device.stated(self._study, spec)
            return self._refuse(spec, stated) if isinstance(stated, str) else stated
        return self._stated_bank(spec, device)

    def _stated_bank(self, spec: ActionSpec, device: BankDevice) -> Action | None:
        study = self._study
        if spec.kind == "remove" or spec.state == "off":
            return (RemoveBank if spec.kind == "remove" else SwitchOffBank)(study, device)
        switching = spec.switching() if spec.is_switched else None
        if any(u.steps > 1 for u in device.installed.units) and (
            switching or spec.kind != "retune"
        ):
            return self._refuse(
                spec, "that bank has several steps. Leave it on or off, or remove it."
            )
        if (spec.kvar or spec.bus) and not _is_plain(device):
            return self._refuse(
                spec,
                "that bank has a reactor, a floating neutral, two phases or unlike units. Replace"
                " it instead.",
            )
        control = spec.controller.type if spec.controller else spec.control
        if control == "voltage" and not spec.bus and device.unit_sites[0].reads_no_voltage:
            return self._refuse(
                spec, "OpenDSS cannot sense a one-phase delta unit's voltage. Use another control."
            )
        if spec.kvar:
            return ResizeBank(study, device, spec.kvar, switching, None)
        if not spec.bus:
            return RetuneBank(study, device, switching, None)
        sites = self._finder.named(spec.bus, f"action {spec}")
        if fitting := [site for site in sites if self.fits(device, site)]:
            return MoveBank(study, device, fitting[0], switching, None)
        if sites:
            self._refuse(spec, "choose another bus, with the bank's own phases and rated voltage.")
        return None

    def _refuse(self, spec: ActionSpec, problem: str) -> Action | None:
        self._finder.problems.append(f"action {spec}: {problem}")
        return None


def _is_plain(device: BankDevice) -> bool:
    """Whether it is one step, alike on every phase of its site, and delta or grounded wye."""
    units = device.installed.units
    alike = all(
        math.isclose(unit.kvar, units[0].kvar, rel_tol=0.01)
        and math.isclose(unit.kv, units[0].kv, rel_tol=0.01)
        for unit in units
    )
    whole = len(units) != 2 and len(device.site.nodes) == len(device.installed.nodes)
    grounded = all(unit.delta or 0 in pair for unit in units for pair in unit.units)
    return (
        whole
        and alike
        and grounded
        and all(unit.steps == 1 and not unit.reactors for unit in units)
    )


def _hint(word: str, names: Sequence[str]) -> str:
    known = names if "." in word else [name.partition(".")[2] for name in names]
    return suggestion(word, known) or " `varplan inspect` lists them."


def _equipment(device: Device) -> InstalledBank | RegulatorSite:
    return device.installed if isinstance(device, BankDevice) else device.site


def _names(device: Device) -> tuple[str, ...]:
    return _equipment(device).names

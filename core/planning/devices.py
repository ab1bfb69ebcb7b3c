"""The existing banks and regulators that a plan may change, and the changes open to each."""

from collections.abc import Collection, Sequence

from varplan.core.feeder.equipment import answers_to, installed_banks
from varplan.core.feeder.feeder import Feeder
from varplan.core.feeder.regulators import regulator_sites
from varplan.core.planning.actions.action import Action, BankDevice
from varplan.core.planning.actions.bank_offers import BankOffers, bank_device
from varplan.core.planning.actions.regulator import RegulatorDevice
from varplan.core.planning.actions.regulator_offers import RegulatorOffers
from varplan.core.planning.candidates import Site, SiteFinder
from varplan.models.actions import ActionSpec
from varplan.models.bank import ControlType
from varplan.models.errors import suggestion
from varplan.models.study import Study

Device = BankDevice | RegulatorDevice


class Devices:
    """Problems with the devices that a study names go to the finder's `problems`."""

    def __init__(self, feeder: Feeder, study: Study, finder: SiteFinder) -> None:
        self._feeder, self._study, self._finder = feeder, study, finder
        installed, sites = installed_banks(feeder.circuit), regulator_sites(feeder)
        self.regulators = tuple(RegulatorDevice(n - len(sites), s) for n, s in enumerate(sites))
        autos = regulator_sites(feeder, auto=True)
        self.all_regulators = (*self.regulators, *(RegulatorDevice(0, site) for site in autos))
        """With those on an AutoTrans, which are locked, and whose taps are not followed."""
        first = -len(sites) - len(installed)
        self.all_banks = tuple(
            bank_device(first + n, bank, feeder, finder) for n, bank in enumerate(installed)
        )
        self.banks = tuple(device for device in self.all_banks if device.unit_sites)
        """Those whose effect on the feeder can be modelled."""
        everything = [name for bank in installed for name in bank.names]
        everything += [name for site in (*sites, *autos) for name in site.names]
        for pattern in study.lock:
            if not answers_to(tuple(everything), pattern):
                hint = _hint(pattern, everything)
                finder.problems.append(f"lock: no bank or regulator matches '{pattern}'.{hint}")
            elif study.existing == "remove":
                finder.problems += [
                    f"lock: {bank.name} is locked, and --existing remove takes out every bank. Use"
                    " --existing keep, with --action remove:NAME for each of the others."
                    for bank in installed
                    if answers_to(bank.names, pattern)
                ][:1]

    def _locked(self, device: Device) -> bool:
        return any(answers_to(_names(device), pattern) for pattern in self._study.lock)

    def free(self) -> list[Device]:
        """Those that the search may change."""
        study = self._study
        devices: list[Device] = [*self.banks] if study.existing == "optimize" else []
        if study.regulators == "optimize":
            devices += self.regulators
        return [d for d in devices if not self._locked(d) and not _locks(d)]

    def offers(
        self,
        device: Device,
        sites: Sequence[Site],
        sizes: Sequence[float],
        kinds: Sequence[ControlType],
    ) -> BankOffers | RegulatorOffers:
        if isinstance(device, RegulatorDevice):
            return RegulatorOffers(self._study, device)
        return BankOffers(self._study, device, sites, sizes, kinds)

    def named(self, elements: Collection[str], among: Sequence[Device]) -> list[Device]:
        """Those that any of the elements belongs to."""
        wanted = {element.lower() for element in elements}
        return [device for device in among if wanted & {*map(str.lower, _names(device))}]

    def stated(self, spec: ActionSpec) -> Action | None:
        """The action that a user states, or None once the finder has the problem with it."""
        devices = self.all_regulators if spec.kind == "regulator" else self.all_banks
        found = [device for device in devices if answers_to(_names(device), spec.element)]
        what = "regulator" if spec.kind == "regulator" else "bank"
        if len(found) != 1:
            names = [name for device in devices for name in _names(device)]
            hint = _hint(spec.element, names)
            count = "more than one" if found else "no"
            return self._refuse(spec, f"'{spec.element}' names {count} {what} to change.{hint}")
        device = found[0]
        if self._locked(device):
            return self._refuse(spec, f"that {what} is locked. Take it out of --lock.")
        if (locks := _locks(device)) and spec.kind != "remove":
            return self._refuse(spec, f"varplan cannot change that {what}. {' '.join(locks)}")
        if isinstance(device, RegulatorDevice):
            stated: Action | str | None = device.stated(self._study, spec)
        else:
            stated = BankOffers(self._study, device).stated(spec, self._finder)
        return self._refuse(spec, stated) if isinstance(stated, str) else stated

    def _refuse(self, spec: ActionSpec, problem: str) -> Action | None:
        self._finder.problems.append(f"action {spec}: {problem}")
        return None


def _hint(word: str, names: Sequence[str]) -> str:
    known = names if "." in word else [name.partition(".")[2] for name in names]
    return suggestion(word, known) or " `varplan inspect` lists them."


def _locks(device: Device) -> tuple[str, ...]:
    return device.locks if isinstance(device, BankDevice) else device.site.locks


def _names(device: Device) -> tuple[str, ...]:
    return (device.installed if isinstance(device, BankDevice) else device.site).names

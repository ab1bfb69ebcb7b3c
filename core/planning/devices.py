"""The kinds of equipment that a plan may change, and those of each kind on a feeder."""

from collections.abc import Collection, Sequence

from varplan.core.feeder.equipment import answers_to
from varplan.core.planning.actions.action import Action, BankDevice, Device, Words
from varplan.core.planning.actions.bank_offers import BankOffers
from varplan.core.planning.actions.inverter import Plant
from varplan.core.planning.actions.new_bank import AddBank
from varplan.core.planning.actions.new_regulator_offers import RegulatorPlaces
from varplan.core.planning.actions.offers import Scope
from varplan.core.planning.actions.regulator_offers import RegulatorOffers
from varplan.models.actions import ActionSpec
from varplan.models.errors import suggestion

DEVICE_KINDS: list[type[Device]] = [BankOffers, RegulatorOffers, RegulatorPlaces, Plant]
"""In the order of their work orders."""


def action_words() -> dict[str, Words]:
    """By kind of action."""
    kinds: list[type[Action]] = [AddBank]
    kinds += [action for kind in DEVICE_KINDS for action in kind.action_types]
    return {action.kind: action.words for action in kinds}


class Devices:
    """Problems with the devices that a study names go to the finder's `problems`."""

    def __init__(self, scope: Scope) -> None:
        self._is_locked, self._problems = scope.is_locked, scope.finder.problems
        self._neighbours = scope.feeder.neighbours
        self.all = tuple(device for kind in DEVICE_KINDS for device in kind.find(scope))
        for number, device in enumerate(self.all, -len(self.all)):
            device.number = number
        self.all_regulators = tuple(d for d in self.all if isinstance(d, RegulatorOffers))
        self.all_banks = tuple(d for d in self.all if isinstance(d, BankDevice))
        self.regulators = tuple(d for d in self.all_regulators if not d.on_autotrans)
        self.banks = tuple(d for d in self.all_banks if d.unit_sites)
        """These and `regulators` are those whose effect on the feeder can be modelled."""
        for pattern in scope.study.lock:
            if not any(answers_to(device.names, pattern) for device in self.all):
                hint = _hint(pattern, self.all)
                self._problems.append(
                    f"lock: no bank, regulator or inverter matches '{pattern}'.{hint}"
                )
            elif scope.study.existing == "remove":
                self._problems += [
                    f"lock: {bank.installed.name} is locked, and --existing remove takes out every"
                    " bank. Use --existing keep, with --action remove:NAME for each of the others."
                    for bank in self.all_banks
                    if answers_to(bank.names, pattern)
                ][:1]

    def free(self) -> list[Device]:
        """Those that the search may change."""
        offered = (device for device in self.all if device.is_offered and not device.locks)
        return [d for d in offered if not (self._is_locked(d.names) or self.is_shared(d))]

    def is_shared(self, device: Device) -> bool:
        """Whether it serves other feeders, alone or with this one."""
        return not self._neighbours.isdisjoint(device.buses)

    def stated(self, spec: ActionSpec) -> Action | None:
        """The action that a user states, or None once the finder has the problem with it."""
        if not isinstance(stated := self._read(spec), str):
            return stated
        self._problems.append(f"action {spec}: {stated}")
        return None

    def _read(self, spec: ActionSpec) -> Action | str | None:
        devices = [device for device in self.all if device.noun == spec.device]
        found = [device for device in devices if answers_to(device.names, spec.element)]
        if len(found) != 1:
            count, hint = "more than one" if found else "no", _hint(spec.element, devices)
            return f"'{spec.element}' names {count} {spec.device} to change.{hint}"
        (device,) = found
        if self._is_locked(device.names):
            return f"that {device.noun} is locked. Take it out of --lock."
        if device.locks and spec.kind != "remove":
            return f"varplan cannot change that {device.noun}. {' '.join(device.locks)}"
        return device.stated(spec)


def owners(elements: Collection[str], among: Sequence[Device]) -> list[Device]:
    """The devices that any of the elements belongs to."""
    wanted = {element.lower() for element in elements}
    return [device for device in among if wanted & {*map(str.lower, device.names)}]


def _hint(word: str, devices: Sequence[Device]) -> str:
    names = [name for device in devices for name in device.names]
    known = names if "." in word else [name.partition(".")[2] for name in names]
    return suggestion(word, known) or " `varplan inspect` lists them."

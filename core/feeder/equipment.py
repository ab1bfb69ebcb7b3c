"""The banks that stand on the feeder today, as a crew would count them."""

from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from varplan.core.feeder.feeder import Feeder
from varplan.models.circuit import Circuit, Flags
from varplan.models.existing_bank import BankControl, ExistingBank


@dataclass(frozen=True)
class InstalledBank:
    """A Capacitor element, or the one-phase elements that share a pole."""

    units: tuple[ExistingBank, ...]
    numbers: tuple[int, ...]
    """Of the units, in `Circuit.banks`."""

    @property
    def name(self) -> str:
        return self.units[0].name

    @property
    def bus(self) -> int:
        return self.units[0].bus

    @property
    def kvar(self) -> float:
        return sum(unit.kvar for unit in self.units)

    @property
    def steps(self) -> int:
        return max(unit.steps for unit in self.units)

    @property
    def is_filter(self) -> bool:
        return any(unit.is_filter for unit in self.units)

    @property
    def nodes(self) -> tuple[int, ...]:
        return tuple(dict.fromkeys(node for unit in self.units for node in unit.nodes))

    @property
    def controls(self) -> tuple[BankControl, ...]:
        return tuple(control for unit in self.units for control in unit.controls)

    @property
    def names(self) -> tuple[str, ...]:
        """All that a user may call it by, with classes."""
        return tuple(name for unit in self.units for name in unit.element_names)

    @property
    def locks(self) -> tuple[str, ...]:
        """Why no plan may change it."""
        return tuple(dict.fromkeys(lock for unit in self.units for lock in unit.locks))


def installed_banks(circuit: Circuit) -> tuple[InstalledBank, ...]:
    groups: list[list[int]] = []
    for number, unit in enumerate(circuit.banks):
        for group in groups if _one_phase(unit) else ():
            others = [circuit.banks[n] for n in group]
            kin = all(
                (o.bus, o.delta, len(o.nodes)) == (unit.bus, unit.delta, len(unit.nodes))
                and set(o.nodes) != set(unit.nodes)
                for o in others
            )
            if kin:
                group.append(number)
                break
        else:
            groups.append([number])
    return tuple(InstalledBank(tuple(circuit.banks[n] for n in g), tuple(g)) for g in groups)


def _one_phase(unit: ExistingBank) -> bool:
    return len(unit.nodes) == (2 if unit.delta else 1)


def answers_to(names: tuple[str, ...], pattern: str) -> bool:
    """Whether a name or pattern of the user's, with or without a class, means one of `names`."""
    wanted = pattern.strip().lower()
    spellings = [word.lower() for name in names for word in (name, name.partition(".")[2])]
    return any(word == wanted or fnmatchcase(word, wanted) for word in spellings)


def downstream(feeder: Feeder, buses: list[int]) -> Flags:
    """By bus: these, and all that they feed."""
    topology = feeder.topology
    fed = np.zeros(len(topology.parent), bool)
    fed[buses] = True
    for bus in np.argsort(topology.depth, kind="stable").tolist():
        fed[bus] |= topology.parent[bus] >= 0 and fed[topology.parent[bus]]
    return fed

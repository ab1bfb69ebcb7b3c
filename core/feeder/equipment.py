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
    groups: list[dict[int, ExistingBank]] = []
    for number, unit in enumerate(circuit.banks):
        if kin := [g for g in groups if all(_share_a_pole(unit, other) for other in g.values())]:
            kin[0][number] = unit
        else:
            groups.append({number: unit})
    return tuple(InstalledBank(tuple(group.values()), tuple(group)) for group in groups)


def _share_a_pole(one: ExistingBank, other: ExistingBank) -> bool:
    """Whether they are one-phase units of like connection, on different phases of one bus."""
    are_one_phase = len(one.nodes) == len(other.nodes) == (2 if one.delta else 1)
    are_alike = (one.bus, one.delta) == (other.bus, other.delta)
    return are_one_phase and are_alike and set(one.nodes) != set(other.nodes)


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

"""The banks and regulators that stand on the feeder today, as a crew would count them."""

import math
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from varplan.core.feeder.feeder import Feeder
from varplan.core.feeder.topology import terminal_bus
from varplan.models.circuit import BankControl, Branch, Circuit, ExistingBank, Flags, Regulator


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
    def nodes(self) -> tuple[int, ...]:
        return tuple(dict.fromkeys(node for unit in self.units for node in unit.nodes))

    @property
    def controls(self) -> tuple[BankControl, ...]:
        return tuple(control for unit in self.units for control in unit.controls)

    @property
    def names(self) -> tuple[str, ...]:
        """All that a user may call it by, with classes."""
        return tuple(name for unit in self.units for name in unit.element_names)


@dataclass(frozen=True)
class RegulatorUnit:
    """A RegControl, and where it measures."""

    control: Regulator
    number: int
    """In `Circuit.regulators`."""
    branch: Branch
    nodes: tuple[int, int]
    """Its PT is between these."""
    row: int
    """Its CT is on this row of `Circuit.admittance`."""
    base_v: float
    """What its PT gives at nominal voltage."""


@dataclass(frozen=True)
class RegulatorSite:
    """The regulators on one pole or platform, or a transformer's tap changer."""

    units: tuple[RegulatorUnit, ...]
    bus: int
    """On the regulated side."""

    @property
    def name(self) -> str:
        return self.units[0].control.name

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(n for u in self.units for n in (u.control.name, u.control.transformer))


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


def regulator_sites(feeder: Feeder) -> tuple[RegulatorSite, ...]:
    circuit = feeder.circuit
    branches = {branch.name.lower(): branch for branch in circuit.branches}
    sites: list[tuple[set[tuple[int, int]], list[RegulatorUnit]]] = []
    for number, control in enumerate(circuit.regulators):
        if (branch := branches.get(control.transformer.lower())) is None:
            continue
        unit = _unit(feeder, control, number, branch)
        ends = {(end, terminal_bus(circuit, branch, end)) for end in (1, 2)}
        # Two three-phase regulators on one busbar feed different lines, and are two sites.
        shared = (
            (known, units)
            for known, units in sites
            if known == ends or (known & ends and branch.phases == units[0].branch.phases == 1)
        )
        if site := next(shared, None):
            site[1].append(unit)
        else:
            sites.append((ends, [unit]))
    return tuple(
        RegulatorSite(
            tuple(units), terminal_bus(circuit, units[0].branch, units[0].control.winding)
        )
        for _, units in sites
    )


def _unit(feeder: Feeder, control: Regulator, number: int, branch: Branch) -> RegulatorUnit:
    circuit, rows = feeder.circuit, branch.rows(control.winding)
    nodes, phase = circuit.row_node[rows].tolist(), min(max(control.pt_phase, 1), branch.phases) - 1
    remote = control.remote_bus.lower().split(".")
    if remote[0] in circuit.bus_names:
        there = np.flatnonzero(circuit.node_bus == circuit.bus_names.index(remote[0])).tolist()
        named = [n for text in remote[1:] for n in there if str(circuit.node_phase[n]) == text]
        nodes = [*(named or sorted(there, key=lambda n: circuit.node_phase[n]))[: branch.phases], 0]
    node = nodes[min(phase, len(nodes) - 2)]
    # A three-phase winding is wye or delta. The set point tells which voltage the PT is on.
    others = [nodes[-1], *([nodes[(phase + 1) % 3]] if len(nodes) > 3 else [])]
    other = min(
        others,
        key=lambda n: abs(
            abs(circuit.volts[node] - circuit.volts[n]) / control.pt_ratio - control.vreg
        ),
    )
    across = math.sqrt(3) if feeder.topology.live[other] else 1
    base_v = 1e3 * circuit.bus_kv[circuit.node_bus[node]] * across / control.pt_ratio
    return RegulatorUnit(
        control, number, branch, (node, other), rows.start + phase, base_v or 120.0
    )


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

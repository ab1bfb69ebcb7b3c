"""The regulators that stand on the feeder today, as a crew would count them."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from varplan.core.feeder.feeder import Feeder
from varplan.core.feeder.topology import terminal_bus
from varplan.models.circuit import OPEN_SIEMENS, Branch
from varplan.models.regulator import Regulator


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
    bypass: tuple[str, ...] = ()
    """The lines that join its two sides, and so short its taps."""

    @property
    def name(self) -> str:
        return self.units[0].control.name

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(n for u in self.units for n in (u.control.name, u.control.transformer))

    @property
    def locks(self) -> tuple[str, ...]:
        """Why no plan may change it."""
        return tuple(dict.fromkeys(lock for unit in self.units for lock in unit.control.locks))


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
            tuple(units),
            terminal_bus(circuit, units[0].branch, units[0].control.winding),
            tuple(dict.fromkeys(name for unit in units for name in _bypass(feeder, unit))),
        )
        for _, units in sites
    )


def _bypass(feeder: Feeder, unit: RegulatorUnit) -> list[str]:
    """The shortest run of closed conductors from a live node of one winding to one of the other.

    The common phase of an open delta is such a run too, but no tap lies across it.
    """
    circuit, topology = feeder.circuit, feeder.topology
    sides = [circuit.row_node[unit.branch.rows(end)] for end in (1, 2)]
    zones = topology.zone[circuit.node_bus[[side.max() for side in sides]]]
    if zones[0] != zones[1]:
        return []
    names: dict[tuple[int, int], str] = {}
    for line in circuit.branches:
        if line.terminals == 2 and not line.is_transformer and not line.shunt:
            for row in range(line.first_row, line.first_row + line.conductors):
                one, other = circuit.row_node[[row, row + line.conductors]].tolist()
                place = circuit.admittance.indptr[row] + row - line.first_row + line.conductors
                closed = abs(circuit.admittance.data[place]) > OPEN_SIEMENS
                if closed and topology.live[one] and topology.live[other]:
                    names[one, other] = names[other, one] = line.name
    ends = tuple(np.array(list(names), np.int32).reshape(-1, 2).T)
    wires = sparse.csr_matrix((np.ones(len(names)), ends), shape=(len(topology.live),) * 2)
    paths = []
    for start, node in zip(*(side.tolist() for side in sides), strict=True):
        if topology.live[start] and topology.live[node]:
            before, path = csgraph.breadth_first_order(wires, start)[1], []
            while before[node] >= 0:
                path.append(names[before[node], node])
                node = before[node]
            paths.append(path[::-1])
    shorted = [path for path in paths if path]
    common = len(paths) > unit.branch.phases and len(shorted) < len(paths)
    return [] if common or not shorted else shorted[0]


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

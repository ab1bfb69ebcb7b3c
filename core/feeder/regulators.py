"""The regulators that stand on the feeder today, as a crew would count them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.sparse import csgraph

from varplan.core.feeder.feeder import Feeder
from varplan.core.feeder.topology import terminal_bus
from varplan.core.feeder.wires import Wires
from varplan.models.circuit import Branch, Circuit
from varplan.models.regulator import Regulator, Setting

_NEIGHBOURING_POLES_M = 300
PLAUSIBLE_PU = 0.8, 1.2
"""A set point outside these is on another base than its PT's."""


@dataclass(frozen=True)
class RegulatorUnit:
    """A RegControl, and where it measures."""

    control: Regulator
    number: int
    """In `Circuit.regulators`, or in `Circuit.auto_regulators`."""
    branch: Branch
    nodes: tuple[int, int]
    """Its PT is between these. If it takes the highest or lowest phase, in the base snapshot."""
    row: int
    """Its CT is on this row of `Circuit.admittance`."""
    base_v: float
    """What its PT gives at nominal voltage."""
    bus: int
    """Of the winding that it measures."""
    sensed_bus: int
    phases: str
    """Those that it regulates, such as 'A', or 'AB' for a unit of a delta."""


@dataclass(frozen=True)
class RegulatorSite:
    """One bank of regulators, on one pole or on neighbouring ones, or a tap changer."""

    units: tuple[RegulatorUnit, ...]
    locks: tuple[str, ...]
    """Why no plan may change it."""

    @property
    def name(self) -> str:
        return self.units[0].control.name

    @property
    def bus(self) -> int:
        """On the regulated side."""
        return self.units[0].bus

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(n for u in self.units for n in (u.control.name, u.control.transformer))


def regulator_sites(feeder: Feeder, *, auto: bool = False) -> tuple[RegulatorSite, ...]:
    """With `auto`, those on an AutoTrans, which are all locked."""
    controls = feeder.circuit.auto_regulators if auto else feeder.circuit.regulators
    branches = {branch.name.lower(): branch for branch in feeder.circuit.branches}
    units = [
        _unit(feeder, control, number, branch)
        for number, control in enumerate(controls)
        if (branch := branches.get(control.transformer.lower()))
    ]
    groups = [[unit] for unit in units]
    for one, other in _pairs(feeder, units):
        first, second = (next(g for g in groups if unit in g) for unit in (one, other))
        phases = [{unit.phases for unit in group} for group in (first, second)]
        parallel = _ends(feeder.circuit, one) == _ends(feeder.circuit, other)
        if first is not second and (parallel or not phases[0] & phases[1]):
            first += second
            groups.remove(second)
    ordered = sorted((sorted(g, key=units.index) for g in groups), key=lambda g: g[0].number)
    return tuple(
        RegulatorSite(_with_places(feeder, group), tuple(dict.fromkeys(_locks(feeder, group))))
        for group in ordered
    )


def _with_places(feeder: Feeder, units: list[RegulatorUnit]) -> tuple[RegulatorUnit, ...]:
    """Where a site spans several poles, each unit's settings sheet says which is its own."""
    if len({unit.bus for unit in units}) == 1:
        return tuple(units)
    placed = []
    for unit in units:
        place = Setting("Stands at", f"bus {feeder.bus_name(unit.bus)}, phase {unit.phases}")
        control = unit.control._replace(others=(place, *unit.control.others))
        placed.append(replace(unit, control=control))
    return tuple(placed)


def _pairs(feeder: Feeder, units: list[RegulatorUnit]) -> list[tuple[RegulatorUnit, RegulatorUnit]]:
    """The units that may belong to one site, the nearest first.

    Two three-phase regulators on one busbar feed different lines, and are two sites.
    """
    circuit, found = feeder.circuit, []
    if singles := [unit for unit in units if unit.branch.phases == 1]:
        wires, buses = Wires(feeder), [unit.bus for unit in singles]
        metres = csgraph.dijkstra(feeder.topology.line_metres, False, buses)[:, buses]
        fed = [wires.buses(circuit.row_node[unit.row]) for unit in singles]
        for (m, one), (n, other) in combinations(enumerate(singles), 2):
            if _ends(circuit, one) & _ends(circuit, other):
                found.append((0, one, other))
            elif metres[m, n] <= _NEIGHBOURING_POLES_M and fed[m] & fed[n]:
                found.append((metres[m, n], one, other))
    found += [
        (-1, one, other)
        for one, other in combinations(units, 2)
        if _ends(circuit, one) == _ends(circuit, other)
    ]
    return [(one, other) for _, one, other in sorted(found, key=lambda pair: pair[0])]


def _ends(circuit: Circuit, unit: RegulatorUnit) -> set[tuple[int, int]]:
    return {(end, terminal_bus(circuit, unit.branch, end)) for end in (1, 2)}


def _unit(feeder: Feeder, control: Regulator, number: int, branch: Branch) -> RegulatorUnit:
    circuit, pairs = feeder.circuit, control.pt_nodes
    if isinstance(control.pt_phase, int):
        phase = min(max(control.pt_phase, 1), len(pairs)) - 1
    else:
        volts = [abs(circuit.volts[one] - circuit.volts[other]) for one, other in pairs]
        phase = int(np.argmax(volts) if control.pt_phase == "max" else np.argmin(volts))
    node, other = pairs[phase]
    across = math.sqrt(3) if feeder.topology.live[other] else 1
    bus, sensed_bus = terminal_bus(circuit, branch, control.winding), int(circuit.node_bus[node])
    base_v = 1e3 * circuit.bus_kv[sensed_bus] * across / (control.pt_ratio or math.inf)
    row = branch.rows(control.winding).start + phase
    phases = circuit.node_phase[circuit.row_node[branch.rows(control.winding)]].tolist()
    letters = "".join("ABC"[n - 1] for n in sorted({*phases} & {1, 2, 3}))
    return RegulatorUnit(
        control, number, branch, (node, other), row, base_v or 120.0, bus, sensed_bus, letters
    )


def _locks(feeder: Feeder, units: list[RegulatorUnit]) -> Iterator[str]:
    """Those of its properties, and those of its place in the circuit."""
    topology = feeder.topology
    taps = [(unit.control.transformer, unit.control.tap_winding) for unit in units]
    if len(set(taps)) < len(taps):
        yield "Two controls move one tap."
    for unit in units:
        control, bus = unit.control, feeder.bus_name(unit.sensed_bus)
        yield from control.locks
        if not topology.live[unit.nodes[0]]:
            yield f"It senses at bus {bus}, which has no voltage."
        elif not topology.meshed and not _feeds(feeder, unit):
            yield (
                f"It senses at bus {bus}, which its tap does not feed: see its Winding"
                f"{' and Bus' * bool(control.remote_bus)}."
            )
        elif not PLAUSIBLE_PU[0] < control.vreg / unit.base_v < PLAUSIBLE_PU[1]:
            yield (
                f"No tap can reach its set point: its PT gives {unit.base_v:.4g} V at nominal"
                f" voltage. See its {'Remote' * bool(control.remote_bus)}PTRatio."
            )


def _feeds(feeder: Feeder, unit: RegulatorUnit) -> bool:
    """Whether its winding is on the load side, and what it senses lies beyond the source side."""
    depth = feeder.topology.depth
    ends = [terminal_bus(feeder.circuit, unit.branch, end) for end in (1, 2)]
    supply, bus = min(ends, key=lambda end: depth[end]), unit.sensed_bus
    return unit.bus != supply and bool(depth[bus] > depth[supply])

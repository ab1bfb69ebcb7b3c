"""Where a crew would not put a bank, and where it would need a pad-mounted one."""

import math

import numpy as np
from scipy.sparse import csgraph

from varplan.core.feeder.equipment import installed_banks
from varplan.core.feeder.feeder import Feeder
from varplan.core.feeder.topology import branch_rows, end_buses, own_admittance
from varplan.models.circuit import Branch, Circuit
from varplan.models.study import Study

_SAME_POLE_M = 10.0
_SWITCH_OHMS = 0.003
_SPAN_OHMS = 0.02
# An overhead line's surge impedance is 300 to 450 ohms, and a cable's 20 to 70.
_CABLE_SURGE_OHMS = 130.0


def unbuildable(feeder: Feeder, study: Study) -> set[int]:
    """The buses of sources, regulators, switches and open points, and those beside a bank."""
    circuit, topology = feeder.circuit, feeder.topology
    banks = [] if study.existing == "remove" else [bank.bus for bank in installed_banks(circuit)]
    if feeder.case.translated:  # its buses are substations, and its branches have no length
        holders = (unit for unit in circuit.generation if unit.holds_voltage and not unit.at_limit)
        return {*topology.sources, *(int(circuit.node_bus[max(unit.nodes)]) for unit in holders)}

    closed = {index for members in topology.joins.values() for index in members}
    degree = np.bincount(np.array(list(topology.joins), int).ravel(), minlength=len(topology.depth))
    loaded = {load.bus for load in circuit.loads}
    barred, regulators = set[int](), set[int]()
    for index, branch in enumerate(circuit.branches):
        ends = set(end_buses(circuit, branch)) - {-1}
        if branch.name.lower() in circuit.regulated:
            regulators |= ends
        elif len(ends) == 2 and index not in closed:
            nodes = circuit.row_node[branch_rows(branch)]
            barred |= ends if topology.live[nodes].any() else set()  # or it is only a neutral
        elif len(ends) == 2 and branch.phases >= 3 and _is_switch(circuit, branch):
            # The side that feeds a switch is a pole of its own if more than the switch is there.
            near, far = sorted(ends, key=lambda bus: topology.depth[bus])
            barred |= {far} if degree[near] > 2 or near in loaded else ends
    substation = set(np.flatnonzero(topology.distance_m < _SAME_POLE_M).tolist())
    beside_bank = _within(feeder, banks, max(study.checks.back_to_back_m, _SAME_POLE_M))
    return barred | substation | beside_bank | _within(feeder, sorted(regulators), _SAME_POLE_M)


def _within(feeder: Feeder, buses: list[int], metres: float) -> set[int]:
    if not buses:
        return set()
    apart = csgraph.dijkstra(feeder.topology.line_metres, False, buses, min_only=True, limit=metres)
    return set(np.flatnonzero(apart < metres).tolist())


def _is_switch(circuit: Circuit, branch: Branch) -> bool:
    """Many models write a switch as a line of no length and next to no impedance.

    Others mark a whole span as a switch, so that it can be opened. Its poles are still sites.
    """
    if not branch.name.startswith("Line."):
        return False
    ohms = 1 / max(float(abs(own_admittance(circuit, branch)[0, 0])), 1e-30)
    if not branch.switch:
        return ohms < _SWITCH_OHMS and not branch.length_m > 1
    return ohms < _SWITCH_OHMS or (ohms < _SPAN_OHMS and not branch.length_m > _SAME_POLE_M)


def is_overhead_span(circuit: Circuit, line: Branch) -> bool:
    return not _is_switch(circuit, line) and _surge_ohms(circuit, line) >= _CABLE_SURGE_OHMS


def buses_on_cable(feeder: Feeder) -> set[int]:
    """Those that only cable reaches. A bus with no line of its own goes as the one before it."""
    circuit, topology = feeder.circuit, feeder.topology
    if feeder.case.translated:
        return set()
    cable: dict[int, bool] = {}
    for pair, members in topology.joins.items():
        for branch in (circuit.branches[index] for index in members):
            primary = circuit.bus_kv[pair[0]] > 0.5
            if primary and branch.name.startswith("Line.") and not _is_switch(circuit, branch):
                underground = _surge_ohms(circuit, branch) < _CABLE_SURGE_OHMS
                cable |= {bus: cable.get(bus, True) and underground for bus in pair}
    for bus in np.argsort(topology.depth, kind="stable").tolist():
        cable.setdefault(bus, cable.get(int(topology.parent[bus]), False))
    return {bus for bus, underground in cable.items() if underground}


def _surge_ohms(circuit: Circuit, line: Branch) -> float:
    """The root of series reactance over shunt susceptance, which needs no unit of length."""
    width = line.conductors
    own = own_admittance(circuit, line)[:width]
    series, shunt = -own[:, width:], 2 * (own[:, :width] + own[:, width:])
    phases = min(line.phases, 3)
    turn = np.zeros(width, complex)
    turn[:phases] = np.exp(-2j * np.pi * np.arange(phases) / 3) / math.sqrt(phases)
    ohms, siemens = 1 / (turn.conj() @ series @ turn or 1e-30), turn.conj() @ shunt @ turn
    return math.sqrt(ohms.imag / siemens.imag) if min(ohms.imag, siemens.imag) > 1e-13 else math.inf

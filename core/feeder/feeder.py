"""A case as varplan knows it once it has solved: its circuit, topology, bases and gauges."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from varplan.core.engine.client import EnginePool
from varplan.core.engine.requests import (
    ExtractCircuit,
    FindIslandedNodes,
)
from varplan.core.feeder.export import MAX_ITERATIONS, TOLERANCE, base_deck, word
from varplan.core.feeder.topology import Topology, trace_topology
from varplan.core.feeder.voltage_bases import worked_out_bases
from varplan.models.case import MASTER, Case
from varplan.models.circuit import Circuit, MonitoredQuantities
from varplan.models.errors import BaseCaseError, InputError
from varplan.models.solves import DivergedError


@dataclass(frozen=True)
class Feeder:
    case: Case
    circuit: Circuit
    topology: Topology
    monitored: MonitoredQuantities

    def bus_name(self, bus: int) -> str:
        """As the user's own file spells it."""
        name = self.circuit.bus_names[bus]
        return self.case.bus_names.get(name, name)

    @cached_property
    def bus_numbers(self) -> dict[str, int]:
        return {self.bus_name(bus).lower(): bus for bus in range(len(self.circuit.bus_names))}

    def line_kv(self, bus: int) -> float:
        return float(f"{self.circuit.bus_kv[bus] * math.sqrt(3):.7g}")

    def quantity_bus(self, quantity: int) -> str:
        return self.bus_name(self.circuit.node_bus[self.monitored.node[quantity]])

    def quantity_branch(self, quantity: int) -> str:
        row = quantity - self.monitored.loadings.start
        return self.circuit.branches[int(self.monitored.row_branch[row])].name

    @cached_property
    def node_quantities(self) -> dict[int, int]:
        return {node: quantity for quantity, node in enumerate(self.monitored.node.tolist())}


def solve_feeder(case: Case, engines: EnginePool) -> Feeder:
    case, circuit = _extracted(case, engines)
    topology = trace_topology(circuit)
    if not topology.live.any():
        raise InputError(f"No bus of {case.name} is energised. Check its source and switches.")
    bases = worked_out_bases(circuit, topology)
    if len(changed := np.flatnonzero(bases != circuit.bus_kv)):
        circuit = replace(circuit, bus_kv=bases)
        case = _with_bases(case, circuit, changed.tolist())
    return Feeder(case, circuit, topology, _monitored(circuit, topology))


def _extracted(case: Case, engines: EnginePool, earthed: bool = False) -> tuple[Case, Circuit]:
    try:
        return case, engines.ask(ExtractCircuit(base_deck(case), TOLERANCE, MAX_ITERATIONS))
    except DivergedError as error:
        nodes = [] if earthed else engines.ask(FindIslandedNodes(base_deck(case)))
        if not nodes:
            raise unsolved_base(case, "", error) from None
    # An island with no shunt of its own makes the whole admittance matrix singular.
    lines = ["! Isolated nodes, earthed by varplan so that the circuit solves"]
    lines += [
        f"New Reactor.isolated_node_earth_{number} phases=1 bus1={word(node)} r=1e6 x=0"
        for number, node in enumerate(nodes, start=1)
    ]
    bus = nodes[0].rpartition(".")[0].lower()
    warning = (
        f"OpenDSS cannot solve the model as it is, because {len(nodes):,} nodes, such as those of"
        f" bus {case.bus_names.get(bus, bus)}, are isolated and have no path to ground. In run.dss"
        " they are earthed, which changes no figure. Remove them to use banks.dss on your master."
    )
    return _extracted(_amended(case, lines, warning), engines, earthed=True)


def _amended(case: Case, lines: list[str], warning: str) -> Case:
    master = case.files[MASTER] + "\n".join(["", *lines, ""]).encode(case.encoding)
    return replace(case, files={**case.files, MASTER: master}, warnings=(*case.warnings, warning))


def unsolved_base(case: Case, when: str, error: DivergedError) -> BaseCaseError:
    cause = error.cause or "the power flow does not converge"
    return BaseCaseError(
        f"The base case {case.name} does not solve{when}: {cause}. Make it converge in OpenDSS"
        " first. Look for load beyond what the network can carry, and at model=3 generators."
    )


def _with_bases(case: Case, circuit: Circuit, buses: list[int]) -> Case:
    lines = ["! Voltage bases worked out by varplan", "MakeBusList"]
    lines += [
        f"SetkVBase bus={word(circuit.bus_names[bus])} kVLN={circuit.bus_kv[bus]:.10g}"
        for bus in buses
    ]
    levels = sorted({float(f"{circuit.bus_kv[bus] * math.sqrt(3):.4g}") for bus in buses})
    warning = (
        f"{len(buses):,} of the buses had no voltage base, or one that does not fit their voltage."
        f" They were given {', '.join(f'{kv:g}' for kv in levels)} kV, from the ratings of the"
        " source and the transformers."
    )
    return _amended(case, lines, warning)


def _monitored(circuit: Circuit, topology: Topology) -> MonitoredQuantities:
    node, other, base_v = [], [], []
    for bus, nodes in enumerate(topology.bus_nodes):
        if topology.grounded[bus]:
            pairs, scale = [(ref, 0) for ref in nodes], 1e3
        else:
            ring = list(zip(nodes[:3], (*nodes[1:3], *nodes[:1]), strict=True))
            pairs, scale = ring[: {1: 0, 2: 1}.get(len(nodes), 3)], 1e3 * math.sqrt(3)
        node += [pair[0] for pair in pairs]
        other += [pair[1] for pair in pairs]
        base_v += [circuit.bus_kv[bus] * scale] * len(pairs)
    # As in OpenDSS, a rating applies to the phases of the first terminal.
    rated = [
        (branch.first_row + phase, index, branch.rating_a)
        for index, branch in enumerate(circuit.branches)
        if branch.rating_a > 0 and not branch.shunt
        for phase in range(branch.phases)
    ]
    row, row_branch, rating_a = np.array(rated).reshape(-1, 3).T
    return MonitoredQuantities(
        np.array(node),
        np.array(other),
        np.array(base_v),
        row.astype(int),
        row_branch.astype(int),
        rating_a,
    )

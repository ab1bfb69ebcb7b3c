"""Which voltages and currents of a circuit are judged, and against what."""

import math
from collections.abc import Iterator

import numpy as np

from varplan.core.feeder.topology import Topology
from varplan.models.circuit import (
    DEAD_PU,
    POSITIVE_SEQUENCE,
    PRIMARY_KV,
    Circuit,
    Ints,
    MonitoredQuantities,
)

_ROOT3 = math.sqrt(3)
# To earth on a delta with an earthed corner or centre tap, in multiples of the bus's base.
_EARTHED_DELTA = _ROOT3, _ROOT3 / 2, 1.5


def bus_pairs(topology: Topology, bus: int) -> list[tuple[int, int]]:
    """A bus's own voltages: to ground, or between phases where the system is ungrounded."""
    nodes = topology.bus_nodes[bus]
    if topology.grounded[bus]:
        return [(node, 0) for node in nodes]
    ring = list(zip(nodes[:3], (*nodes[1:3], *nodes[:1]), strict=True))
    return ring[: {1: 0, 2: 1}.get(len(nodes), 3)]


def monitored_quantities(
    circuit: Circuit, topology: Topology
) -> tuple[MonitoredQuantities, tuple[tuple[int, ...], ...]]:
    """With the quantities that lie across each load's terminals.

    Every bus's own voltages come first, then those of loads that are connected otherwise.
    """
    voltages = [
        (*pair, 1e3 * circuit.bus_kv[bus] * (_ROOT3 if pair[1] else 1))
        for bus in range(len(circuit.bus_names))
        for pair in bus_pairs(topology, bus)
    ]
    number = {frozenset(voltage[:2]): quantity for quantity, voltage in enumerate(voltages)}

    def across(units: tuple[tuple[int, int], ...]) -> Iterator[int]:
        for unit in units:
            node, other = sorted(unit, key=lambda n: (not topology.live[n], circuit.node_phase[n]))
            if (pair := frozenset(unit)) not in number and topology.live[node]:
                base_v = _nominal_v(circuit, topology, node, other)
                if abs(circuit.volts[node] - circuit.volts[other]) > DEAD_PU * base_v:
                    number[pair] = len(voltages)
                    voltages.append((node, other, base_v))
            if pair in number:
                yield number[pair]

    served = tuple(tuple(across(load.units)) for load in circuit.loads)
    # As in OpenDSS, a rating applies to the phases of the first terminal.
    rated = [
        (branch.first_row + phase, index, branch.rating_a)
        for index, branch in enumerate(circuit.branches)
        if branch.rating_a > 0 and not branch.shunt
        for phase in range(branch.phases)
    ]
    node, other, base_v = np.array(voltages).reshape(-1, 3).T
    row, row_branch, rating_a = np.array(rated).reshape(-1, 3).T
    monitored = MonitoredQuantities(
        node.astype(int),
        other.astype(int),
        base_v,
        row.astype(int),
        row_branch.astype(int),
        rating_a,
        _three_phases(circuit, topology),
    )
    return monitored, served


def _three_phases(circuit: Circuit, topology: Topology) -> Ints:
    low, high = PRIMARY_KV
    buses = zip(topology.bus_nodes, circuit.bus_kv.tolist(), strict=True)
    nodes = np.array([n[:3] for n, kv in buses if len(n) >= 3 and low < kv < high], int)
    nodes = nodes.reshape(-1, 3)
    volts = circuit.volts[nodes]
    backwards = np.abs(volts @ POSITIVE_SEQUENCE) < np.abs(volts @ POSITIVE_SEQUENCE.conj())
    return np.where(backwards[:, None], nodes[:, ::-1], nodes)


def _nominal_v(circuit: Circuit, topology: Topology, node: int, other: int) -> float:
    """Between a phase and another node of its bus. A load's own `kv` is too often wrong to use."""
    bus, volts = int(circuit.node_bus[node]), circuit.light_volts
    base_v = 1e3 * float(circuit.bus_kv[bus])
    pairs = bus_pairs(topology, bus)
    if not topology.grounded[bus] and pairs:
        phase_v = np.mean([abs(volts[a] - volts[b]) for a, b in pairs]) / _ROOT3
        ratio = abs(volts[node] - volts[other]) / phase_v
        return base_v * next((r for r in _EARTHED_DELTA if math.isclose(r, ratio, rel_tol=0.03)), 1)
    if not topology.live[other]:
        return base_v
    opposed = abs(np.angle(volts[node] * volts[other].conjugate(), deg=True)) > 150
    return base_v * (2 if opposed else _ROOT3)  # the legs of a split-phase service, or two phases

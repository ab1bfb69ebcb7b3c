"""Which nodes the phase conductors join, and the regulators that they short."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csgraph

from varplan.core.feeder.feeder import Feeder
from varplan.core.feeder.topology import Pair, branch_rows, components, graph, own_admittance
from varplan.models.circuit import OPEN_SIEMENS, Branch

_LEAST_BOOST = 0.003


class Wires:
    """The closed, live conductors of every line, switch and reactor."""

    def __init__(self, feeder: Feeder) -> None:
        circuit, live = feeder.circuit, feeder.topology.live.tolist()
        self._circuit, nodes = circuit, circuit.row_node.tolist()
        self._names: dict[Pair, str] = {}
        for line in circuit.branches:
            if line.terminals != 2 or line.is_transformer or line.shunt:
                continue
            ends, siemens = nodes[branch_rows(line)], np.abs(own_admittance(circuit, line))
            for near in range(line.conductors):
                far = near + line.conductors
                one, other = ends[near], ends[far]
                if live[one] and live[other] and siemens[near, far] > OPEN_SIEMENS:
                    self._names[one, other] = self._names[other, one] = line.name
        self._graph = graph(dict.fromkeys(self._names, 1.0), len(live))
        self.part = components(self._names, len(live))
        """By node. Those that are joined share a number."""

    def buses(self, node: int) -> set[int]:
        """Those that this node's conductor reaches."""
        return set(self._circuit.node_bus[self.part == self.part[node]].tolist())

    def path(self, start: int, end: int) -> list[str]:
        """The fewest elements that join two nodes."""
        before, names = csgraph.breadth_first_order(self._graph, end)[1], []
        while before[start] >= 0:
            names.append(self._names[start, before[start]])
            start = before[start]
        return names


def bypasses(feeder: Feeder, moving: set[str]) -> Iterator[tuple[Branch, list[str]]]:
    """Each regulator whose two sides are joined, and the elements that join them.

    `moving` names the transformers whose taps move, in lower case. Any other that stands at
    neutral drives no current, as when a crew bypasses it.
    """
    circuit, live, wires = feeder.circuit, feeder.topology.live, Wires(feeder)
    for branch in circuit.branches:
        if not branch.is_transformer:
            continue
        width, phases = branch.conductors, branch.phases
        one, other = (circuit.row_node[branch.rows(end)].tolist() for end in (1, 2))
        shorted = [
            (a, b)
            for a, b in zip(one[: max(phases, 2)], other, strict=False)
            if a != b and live[a] and wires.part[a] == wires.part[b]
        ]
        siemens = np.abs(own_admittance(circuit, branch))
        if not shorted or (across := siemens[0, width]) <= OPEN_SIEMENS:
            continue
        # One wire closes a loop only with the neutral. The jumper of an open delta closes none.
        wye = not live[other[phases]] and siemens[width, width + phases] > 1e-3 * across
        boost = across / siemens[width, width] - 1
        if (wye or len(shorted) > 1) and (
            branch.name.lower() in moving or abs(boost) > _LEAST_BOOST
        ):
            yield branch, wires.path(*shorted[0])

"""Which nodes the phase conductors join, and the regulators that they short."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from varplan.core.feeder.feeder import Feeder
from varplan.models.circuit import OPEN_SIEMENS, Branch, Circuit

_LEAST_BOOST = 0.003


class Wires:
    """The closed, live conductors of every line, switch and reactor."""

    def __init__(self, feeder: Feeder) -> None:
        circuit, live = feeder.circuit, feeder.topology.live.tolist()
        self._circuit, nodes = circuit, circuit.row_node.tolist()
        self._names: dict[tuple[int, int], str] = {}
        for line in circuit.branches:
            if line.terminals != 2 or line.is_transformer or line.shunt:
                continue
            for near in range(line.conductors):
                far = near + line.conductors
                one, other = nodes[line.first_row + near], nodes[line.first_row + far]
                if live[one] and live[other] and _siemens(circuit, line, near, far) > OPEN_SIEMENS:
                    self._names[one, other] = self._names[other, one] = line.name
        ends = tuple(np.array(list(self._names), np.int32).reshape(-1, 2).T)
        self._graph = sparse.csr_matrix((np.ones(len(self._names)), ends), shape=(len(live),) * 2)
        self.part = csgraph.connected_components(self._graph, directed=False)[1]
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
        if not shorted or (across := _siemens(circuit, branch, 0, width)) <= OPEN_SIEMENS:
            continue
        # One wire closes a loop only with the neutral. The jumper of an open delta closes none.
        wye = (
            not live[other[phases]]
            and _siemens(circuit, branch, width, width + phases) > 1e-3 * across
        )
        boost = across / _siemens(circuit, branch, width, width) - 1
        if (wye or len(shorted) > 1) and (
            branch.name.lower() in moving or abs(boost) > _LEAST_BOOST
        ):
            yield branch, wires.path(*shorted[0])


def _siemens(circuit: Circuit, branch: Branch, row: int, column: int) -> float:
    """An entry of a branch's own admittance matrix."""
    matrix = circuit.admittance
    return float(abs(matrix.data[matrix.indptr[branch.first_row + row] + column]))

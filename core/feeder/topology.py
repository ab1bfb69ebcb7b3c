"""How a circuit hangs together: what is energised, what is grounded, and what feeds what."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from varplan.models.circuit import (
    OPEN_SIEMENS,
    Branch,
    Circuit,
    Complexes,
    Flags,
    Floats,
    Ints,
    Sparse,
)

Pair = tuple[int, int]
"""Two buses, or two nodes."""
_OHM_PER_M = 0.0004  # an overhead line's, to guess a length that the model gives no unit for
_NO_LENGTH_M = 1e-6  # a zero would be no edge at all
_NEUTRAL_SHARE = 0.3
_UNBALANCED_TO_GROUND = 0.15


@dataclass(frozen=True)
class Topology:
    """Arrays run over buses, except `live`."""

    live: Flags
    """By node: an energised phase, so neither a neutral nor cut off from the source."""
    bus_nodes: tuple[tuple[int, ...], ...]
    """The live nodes, in order of phase."""
    grounded: Flags
    zone: Ints
    """Buses that live phases join, with no transformer between them, share a zone."""
    sources: frozenset[int]
    """The buses of the voltage sources."""
    parent: Ints
    """The next bus towards the nearest source of vars, or -1."""
    depth: Ints
    distance_m: Floats
    joins: dict[Pair, list[int]]
    """The branches between two buses, the lower-numbered bus first."""
    line_metres: Sparse
    """Between buses that no transformer but a regulator keeps apart."""
    meshed: bool
    lengths_guessed: bool

    def between(self, one: int, other: int) -> list[int]:
        """The branches that join two buses."""
        return self.joins.get((min(one, other), max(one, other)), [])

    def path(self, bus: int) -> Iterator[int]:
        """The buses from this one back to its source."""
        while bus >= 0:
            yield bus
            bus = int(self.parent[bus])

    def sum_beyond(self, values: Floats | Flags) -> Floats:
        """By bus: its own value, plus those of all the buses that it feeds."""
        sums = values.astype(float)
        for bus in np.argsort(-self.depth, kind="stable").tolist():
            if (above := self.parent[bus]) >= 0:
                sums[above] += sums[bus]
        return sums


def terminal_bus(circuit: Circuit, branch: Branch, terminal: int) -> int:
    return int(circuit.node_bus[circuit.row_node[branch.rows(terminal)]].max())


def end_buses(circuit: Circuit, branch: Branch) -> list[int]:
    """The bus of each terminal, in order."""
    return [terminal_bus(circuit, branch, end) for end in range(1, branch.terminals + 1)]


def branch_rows(branch: Branch) -> slice:
    """Those of all its terminals, in `Circuit.admittance`."""
    return slice(branch.first_row, branch.rows(branch.terminals).stop)


def own_admittance(circuit: Circuit, branch: Branch) -> Complexes:
    """A branch's own matrix in siemens, over its conductors, terminal by terminal."""
    size, start = branch.terminals * branch.conductors, circuit.admittance.indptr[branch.first_row]
    own: Complexes = circuit.admittance.data[start : start + size * size].reshape(size, size)
    return own


def row_va(circuit: Circuit) -> Complexes:
    """The power into each conductor of each branch, in the base snapshot."""
    va: Complexes = circuit.volts[circuit.row_node] * (circuit.admittance @ circuit.volts).conj()
    return va


def keeps_voltage_level(branch: Branch) -> bool:
    """Whether it is a transformer with windings of like rating, as a line regulator is."""
    return branch.is_transformer and max(branch.winding_kv) < 1.2 * min(branch.winding_kv)


def graph(weights: Mapping[Pair, float], size: int) -> Sparse:
    ends = np.array(list(weights), np.int32).reshape(-1, 2).T
    return sparse.csr_matrix((list(weights.values()), tuple(ends)), shape=(size, size))


def components(links: Iterable[Pair], size: int) -> Ints:
    """By bus or node, a number from 0. Those that the links join share one."""
    labels: Ints = csgraph.connected_components(graph(dict.fromkeys(links, 1.0), size), False)[1]
    return labels


def trace_topology(circuit: Circuit) -> Topology:
    buses, nodes = len(circuit.bus_names), len(circuit.node_bus)
    row_node, node_bus = circuit.row_node.tolist(), circuit.node_bus.tolist()
    wires: list[Pair] = []  # metal from node to node, the ground included
    couplings: list[Pair] = []
    joins: dict[Pair, list[int]] = {}
    paths: list[tuple[int, list[int], list[Pair], float]] = []

    for index, branch in enumerate(circuit.branches):
        refs, width = row_node[branch_rows(branch)], branch.conductors
        siemens = np.abs(own_admittance(circuit, branch))
        if branch.is_transformer:
            closed = [ref for k, ref in enumerate(refs) if ref and siemens[k, k] > OPEN_SIEMENS]
            couplings += [(closed[0], ref) for ref in closed[1:]]
            ends = sorted({node_bus[ref] for ref in closed})
            paths.append((index, ends, [], siemens[0].max()))
        elif branch.terminals == 2:
            across = siemens.diagonal(width)
            pairs = [(refs[k], refs[width + k]) for k in range(width) if across[k] > OPEN_SIEMENS]
            if not branch.shunt or branch.phases == 1:
                wires += pairs
            ends = sorted({node_bus[ref] for pair in pairs for ref in pair if ref})
            paths.append((index, ends, pairs, max(across)))

    live = _live_nodes(circuit, [w for w in wires if all(w)] + couplings)
    energised = set(circuit.node_bus[live].tolist())
    ohms: dict[Pair, float] = {}
    metres: dict[Pair, float] = {}
    live_wires = Counter[Pair]()
    guessed = 0
    for index, ends, pairs, series in paths:
        branch = circuit.branches[index]
        carried = sum(bool(live[one] or live[other]) for one, other in pairs)
        if pairs and not carried and energised.issuperset(ends):
            continue  # a neutral or a bond, which may tie one voltage level to another
        for pair in combinations(ends, 2):
            joins.setdefault(pair, []).append(index)
            live_wires[pair] += carried
            volts = np.abs(circuit.volts[circuit.row_node[branch.rows(1)]]).max() or 1.0
            ohms[pair] = 1 / (max(series, OPEN_SIEMENS) * volts**2)
            if not branch.is_transformer and not branch.name.startswith("Line."):
                metres[pair] = _NO_LENGTH_M
            elif not branch.is_transformer:
                known = not math.isnan(branch.length_m)
                metres[pair] = max(
                    branch.length_m if known else 1 / series / _OHM_PER_M, _NO_LENGTH_M
                )
                guessed += not known and metres[pair] > 10

    # An open-delta regulator's common phase passes it by a jumper, which hands on no ground.
    wound = {pair for pair in metres if any(circuit.branches[i].winding_kv for i in joins[pair])}
    zone = components((pair for pair in metres if live_wires[pair] > (pair in wound)), buses)
    members: list[list[int]] = [[] for _ in range(buses)]
    for node in sorted(np.flatnonzero(live).tolist(), key=lambda n: circuit.node_phase[n]):
        members[node_bus[node]].append(node)
    sources = sorted({node_bus[node] for node in circuit.source_nodes})
    holders = {node_bus[max(unit.nodes)] for unit in circuit.generation if unit.holds_voltage}
    _, parent, _ = csgraph.dijkstra(
        graph(ohms, buses), False, sorted({*sources, *holders}), True, min_only=True
    )
    route = graph({pair: metres.get(pair, _NO_LENGTH_M) for pair in joins}, buses)
    regulators = [pair for pair in joins if keeps_voltage_level(circuit.branches[joins[pair][0]])]
    earthed = components([w for w in wires if not live[w[0]] and not live[w[1]]], nodes)
    depth = np.nan_to_num(
        csgraph.dijkstra(route, False, sources, unweighted=True, min_only=True), posinf=0
    ).astype(int)
    return Topology(
        live=live,
        bus_nodes=tuple(map(tuple, members)),
        grounded=_grounded_zones(circuit, zone, members, earthed == earthed[0], depth)[zone],
        zone=zone,
        sources=frozenset(sources),
        parent=np.maximum(parent, -1),
        depth=depth,
        distance_m=csgraph.dijkstra(route, False, sources, min_only=True),
        joins=joins,
        line_metres=graph(dict.fromkeys(regulators, _NO_LENGTH_M) | metres, buses),
        meshed=_is_meshed(circuit, joins),
        lengths_guessed=guessed > 0,
    )


def _live_nodes(circuit: Circuit, links: list[Pair]) -> Flags:
    part = components(links, len(circuit.node_bus))
    volts = np.abs(circuit.volts) * np.isin(part, part[list(circuit.source_nodes)])
    highest = np.zeros(len(circuit.bus_names))
    np.maximum.at(highest, circuit.node_bus[1:], volts[1:])
    # A bus that holds only a neutral has no phase to compare it with, hence the least voltage.
    live: Flags = volts > np.maximum(_NEUTRAL_SHARE * highest[circuit.node_bus], 30.0)
    phased = np.zeros(len(circuit.bus_names), bool)
    phased[circuit.node_bus[live & (circuit.node_phase <= 3)]] = True
    doubtful = (circuit.node_phase > 3) & phased[circuit.node_bus]
    return live & ~(doubtful & (volts < 0.8 * highest[circuit.node_bus]))


def _grounded_zones(
    circuit: Circuit, zone: Ints, members: list[list[int]], earth: Flags, depth: Ints
) -> Flags:
    """A zone is grounded if a source or a winding ties it to earth, and its phases sit evenly."""
    grounded = np.zeros(zone.max() + 1, bool)
    live = {node for nodes in members for node in nodes}
    if all(node in live or earth[node] for node in circuit.source_nodes):
        grounded[zone[circuit.node_bus[list(circuit.source_nodes)]]] = True
    for branch in circuit.branches:
        terminals = range(1, len(branch.winding_kv) + 1)
        buses = [
            terminal_bus(circuit, branch, t)
            for t in terminals
            if _earthed(circuit, branch, t, earth)
        ]
        # A wye-wye transformer hands a ground on, but gives none to the side that feeds it.
        if len(buses) == len(terminals) > 0:
            buses.remove(min(buses, key=lambda bus: depth[bus]))
        grounded[zone[buses]] = True
    # A delta with one centre tap earthed has a path to ground, and a high leg.
    seen = set()
    for bus, nodes in enumerate(members):
        if len(nodes) >= 3 and zone[bus] not in seen:
            seen.add(zone[bus])
            volts = circuit.volts[nodes[:3]]
            if abs(volts.mean()) > _UNBALANCED_TO_GROUND * np.abs(volts).mean():
                grounded[zone[bus]] = False
    return grounded


def _earthed(circuit: Circuit, transformer: Branch, terminal: int, earth: Flags) -> bool:
    # An autotransformer's high side reaches earth through the common winding, which is its second.
    in_series = terminal == 1 and transformer.name.startswith("AutoTrans.")
    winding = 2 if in_series else terminal
    own = slice((winding - 1) * transformer.conductors, winding * transformer.conductors)
    siemens = np.abs(own_admittance(circuit, transformer)[own, own])
    # A delta winding has a fourth conductor too, which nothing is joined to.
    is_joined = siemens.sum(axis=1) > siemens.diagonal()
    return bool((earth[circuit.row_node[transformer.rows(winding)]] & is_joined).any())


def _is_meshed(circuit: Circuit, joins: dict[Pair, list[int]]) -> bool:
    """Whether a loop closes on one phase. One-phase switches side by side close none."""
    first_phase = {
        pair
        for pair, members in joins.items()
        for branch in (circuit.branches[index] for index in members)
        if branch.terminals == 2 and 1 in circuit.node_phase[circuit.row_node[branch.rows(1)]]
    }
    buses = len(circuit.bus_names)
    pieces = len(np.unique(components(first_phase, buses)))
    return len(first_phase) > buses - pieces

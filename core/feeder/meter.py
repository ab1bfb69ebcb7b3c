"""Where a feeder's meter is, and what lies behind it."""

import re
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from varplan.core.feeder.feeder import Feeder
from varplan.core.feeder.topology import terminal_bus
from varplan.models.circuit import OPEN_SIEMENS, Branch, Complexes, Flags, Ints
from varplan.models.errors import InputError, suggestion
from varplan.models.solves import RecordedChannels, TimeSeriesResult

_SOURCE_NAMES = ("source", "vsource.source")


@dataclass(frozen=True)
class Meter:
    """The source, or a terminal of a branch. Power that flows to the loads is positive."""

    label: str
    behind: Flags
    """By bus: whether its power passes through the meter."""
    branch: Branch | None = None
    terminal: int = 1
    sign: int = 1
    """-1 at a terminal that faces the loads, where the power leaves the element."""

    @property
    def rows(self) -> slice | None:
        """Its rows of `Circuit.admittance`, for `RecordedChannels.terminals`."""
        return self.branch.rows(self.terminal) if self.branch else None

    def kva(self, series: TimeSeriesResult, channels: RecordedChannels) -> Complexes:
        """What it reads at every step of a simulation that recorded `rows`."""
        if self.rows is None:
            return series.source_kva
        column = channels.terminals.index(self.rows)
        return np.asarray(self.sign * series.terminal_kva[:, column], complex)


def find_meter(feeder: Feeder, name: str | None) -> Meter:
    """`name` is an element, with `:TERMINAL` unless that faces the source. None is the source."""
    circuit = feeder.circuit
    if name is None or name.strip().lower() in _SOURCE_NAMES:
        return Meter("the source", np.ones(len(circuit.bus_names), bool))
    numbered = re.fullmatch(r"(.+):([0-9]{1,3})", name.strip())
    index = _branch_index(feeder, numbered[1] if numbered else name.strip())
    branch = circuit.branches[index]
    behind = _fed_buses(feeder, None) & ~_fed_buses(feeder, index)
    if not any(behind[load.bus] for load in circuit.loads):
        raise InputError(
            f"--meter is {branch.name}, and no load is fed through it alone: it is open, in a loop"
            " or beside another element, or has no load behind it. Name the line or transformer"
            " that carries the whole feeder."
        )
    ends = range(1, branch.terminals + 1)
    faces_loads = {end: bool(behind[terminal_bus(circuit, branch, end)]) for end in ends}
    terminal = int(numbered[2]) if numbered else min(ends, key=faces_loads.__getitem__)
    if terminal not in ends:
        raise InputError(
            f"--meter is '{name}', and {branch.name} has {branch.terminals} terminals."
            f" Write {branch.name}:2, or leave the terminal out."
        )
    label = f"{branch.name}, terminal {terminal}" if numbered else branch.name
    return Meter(label, behind, branch, terminal, -1 if faces_loads[terminal] else 1)


def _branch_index(feeder: Feeder, name: str) -> int:
    names = {n: b.name for n, b in enumerate(feeder.circuit.branches) if not b.shunt}
    found = [n for n, full in names.items() if full.lower() == name.lower()] or [
        n for n, full in names.items() if full.partition(".")[2].lower() == name.lower()
    ]
    if len(found) > 1:
        raise InputError(
            f"--meter is '{name}', which could be {' or '.join(names[n] for n in found)}."
            " Give its class too."
        )
    if not found:
        raise InputError(
            f"--meter is '{name}', and {feeder.case.name} has no such line, transformer or reactor."
            f"{suggestion(name, names.values())} For a breaker, a recloser or an EnergyMeter, name"
            " the element that it is on."
        )
    return found[0]


def _fed_buses(feeder: Feeder, without_branch: int | None) -> Flags:
    circuit = feeder.circuit
    pairs = [pair for pair, members in feeder.topology.joins.items() if members != [without_branch]]
    parts = csgraph.connected_components(_graph(pairs, len(circuit.bus_names)), directed=False)[1]
    return np.isin(parts, parts[circuit.node_bus[list(circuit.source_nodes)]])


def meter_phases(feeder: Feeder, meter: Meter) -> Ints:
    """By node: the meter's phase that feeds it, from 0 for A, or -1.

    A node's own number does not tell: both legs of a split-phase service are on one phase.
    """
    circuit, live = feeder.circuit, feeder.topology.live
    links: list[tuple[int, int]] = []
    for branch in circuit.branches:
        near, *others = (
            circuit.row_node[branch.rows(end)].tolist() for end in range(1, branch.terminals + 1)
        )
        for far in others:
            if branch.is_transformer and branch.phases == 1:
                links += [(a, b) for a in near for b in far]
                continue
            starts = circuit.admittance.indptr[branch.first_row :]
            links += [
                pair
                for k, pair in enumerate(zip(near, far, strict=True))
                if abs(circuit.admittance.data[starts[k] + k]) > OPEN_SIEMENS
            ]
    at_meter = circuit.row_node[meter.rows] if meter.rows else np.array(circuit.source_nodes)
    origins = [node for node in at_meter.tolist() if live[node] and circuit.node_phase[node] <= 3]
    graph = _graph([pair for pair in links if live[pair[0]] and live[pair[1]]], len(live))
    origin = csgraph.dijkstra(graph, False, origins, True, unweighted=True, min_only=True)[2]
    return np.where(origin > 0, circuit.node_phase[np.maximum(origin, 0)] - 1, -1)


def _graph(pairs: list[tuple[int, int]], size: int) -> object:
    ends = np.array(pairs, np.int32).reshape(-1, 2).T
    return sparse.csr_matrix((np.ones(len(pairs)), tuple(ends)), shape=(size, size))

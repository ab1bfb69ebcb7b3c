"""Where a feeder's meter is, and what lies behind it."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy.sparse import csgraph

from varplan.core.feeder.feeder import Feeder
from varplan.core.feeder.topology import (
    Pair,
    branch_rows,
    components,
    end_buses,
    graph,
    own_admittance,
    terminal_bus,
)
from varplan.models.circuit import OPEN_SIEMENS, Branch, Circuit, Complexes, Flags, Floats, Ints
from varplan.models.errors import InputError, suggestion
from varplan.models.solves import TimeSeriesResult

_SOURCE_NAMES = ("source", "vsource.source")
_STATION_LOAD = 0.01
"""Load outside the meter that is less than this share of all is the substation's own."""
_SUBSTATION_M = 50.0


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
    neighbours: frozenset[int] = frozenset()
    """See `Feeder.neighbours`."""
    outside_rows: tuple[int, ...] = ()
    """If there are neighbours: the rows of the branches whose losses it does not meter."""

    @property
    def rows(self) -> slice | None:
        """Its rows of `Circuit.admittance`."""
        return self.branch.rows(self.terminal) if self.branch else None

    @property
    def terminals(self) -> tuple[slice | tuple[int, ...], ...]:
        """The first of `RecordedChannels.terminals`, in any run that is read here."""
        if not self.rows:
            return ()
        return (self.rows, self.outside_rows) if self.neighbours else (self.rows,)

    def kva(self, series: TimeSeriesResult) -> Complexes:
        """What it reads at every step."""
        if self.rows is None:
            return series.source_kva
        return np.asarray(self.sign * series.terminal_kva[:, 0], complex)

    def supply_kva(self, series: TimeSeriesResult) -> Complexes:
        """What the feeder under study draws: all that the source gives, if it has no neighbours."""
        return self.kva(series) if self.neighbours else series.source_kva

    def sold_kw(self, series: TimeSeriesResult) -> Floats:
        """What its customers draw, less what they generate."""
        outside_kw = series.terminal_kva[:, 1].real if self.neighbours else 0
        return self.supply_kva(series).real - series.loss_kw + outside_kw


def unmetered(feeder: Feeder) -> Meter:
    return Meter("the source", np.ones(len(feeder.circuit.bus_names), bool))


def find_meter(feeder: Feeder, name: str | None) -> Meter:
    """`name` is an element, with `:TERMINAL` unless that faces the source.

    With None it is the model's only EnergyMeter, unless that meters a part of a detailed model.
    """
    circuit = feeder.circuit
    if name is None and len(circuit.energy_meters) == 1:
        ((element, terminal),) = circuit.energy_meters
        with suppress(InputError):
            meter = find_meter(feeder, element)
            if terminal != meter.terminal:
                meter = find_meter(feeder, f"{element}:{terminal}")
            if not _has_others_in_detail(feeder, meter):
                return meter
    if name is None or name.strip().lower() in _SOURCE_NAMES:
        return unmetered(feeder)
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
    faces_loads = dict(zip(ends, behind[end_buses(circuit, branch)].tolist(), strict=True))
    terminal = int(numbered[2]) if numbered else min(ends, key=faces_loads.__getitem__)
    if terminal not in ends:
        raise InputError(
            f"--meter is '{name}', and {branch.name} has {branch.terminals} terminals."
            f" Write {branch.name}:2, or leave the terminal out."
        )
    label = f"{branch.name}, terminal {terminal}" if numbered else branch.name
    meter = Meter(label, behind, branch, terminal, -1 if faces_loads[terminal] else 1)
    return _with_neighbours(feeder, meter)


def _outside_kw(feeder: Feeder, meter: Meter) -> Floats:
    """By bus, the load that is energised, and not through the meter."""
    loads, count = feeder.circuit.loads, len(meter.behind)
    kw = np.bincount([load.bus for load in loads], [abs(load.kw) for load in loads], count)
    return np.asarray(kw * (_fed_buses(feeder, None) & ~meter.behind))


def _with_neighbours(feeder: Feeder, meter: Meter) -> Meter:
    circuit, topology, outside = feeder.circuit, feeder.topology, _outside_kw(feeder, meter)
    if outside.sum() <= _STATION_LOAD * sum(abs(load.kw) for load in circuit.loads):
        return meter
    # On the way to the meter, what feeds no other load is the feeder's own.
    feeds_ours = topology.sum_beyond(meter.behind) > 0
    feeds_others = topology.sum_beyond(outside) > 0
    others = np.flatnonzero(~meter.behind & (feeds_others | ~feeds_ours))
    is_behind = np.append(meter.behind, False)[circuit.node_bus[circuit.row_node]]
    rows: list[int] = []
    for branch in circuit.branches:
        own = branch_rows(branch)
        is_outside = not is_behind[own].any() or (branch is meter.branch and meter.sign < 0)
        if is_outside and not branch.shunt:
            rows += range(own.start, own.stop)
    return replace(meter, neighbours=frozenset(others.tolist()), outside_rows=tuple(rows))


def _has_others_in_detail(feeder: Feeder, meter: Meter) -> bool:
    """Whether most of the other load is spread along lines, and not lumped at the substation."""
    if not meter.neighbours:
        return False
    outside, metres = _outside_kw(feeder, meter), feeder.topology.distance_m
    assert meter.branch
    head_m = metres[terminal_bus(feeder.circuit, meter.branch, meter.terminal)]
    afield = ~meter.behind & (np.abs(metres - head_m) > _SUBSTATION_M)
    pairs = [pair for pair in feeder.topology.joins if afield[list(pair)].all()]
    parts = components(pairs, len(afield))
    is_spread = np.bincount(parts, outside > 0)[parts] > 1
    return bool(outside[is_spread].sum() > outside.sum() / 2)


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
    pairs = [pair for pair, members in feeder.topology.joins.items() if members != [without_branch]]
    return reached_buses(feeder.circuit, pairs)


def reached_buses(circuit: Circuit, pairs: list[Pair]) -> Flags:
    """By bus: whether these pairs of buses join it to a source."""
    parts = components(pairs, len(circuit.bus_names))
    return np.isin(parts, parts[circuit.node_bus[list(circuit.source_nodes)]])


def meter_phases(feeder: Feeder, meter: Meter) -> Ints:
    """By node: the meter's phase that feeds it, from 0 for A, or -1.

    A node's own number does not tell: both legs of a split-phase service are on one phase.
    """
    circuit, live = feeder.circuit, feeder.topology.live
    links: list[Pair] = []
    for branch in circuit.branches:
        near, *others = (
            circuit.row_node[branch.rows(end)].tolist() for end in range(1, branch.terminals + 1)
        )
        for far in others:
            if branch.is_transformer and branch.phases == 1:
                links += [(a, b) for a in near for b in far]
                continue
            is_closed = np.abs(own_admittance(circuit, branch).diagonal()) > OPEN_SIEMENS
            links += compress(zip(near, far, strict=True), is_closed)
    at_meter = circuit.row_node[meter.rows] if meter.rows else np.array(circuit.source_nodes)
    origins = [node for node in at_meter.tolist() if live[node] and circuit.node_phase[node] <= 3]
    wires = graph({pair: 1.0 for pair in links if live[pair[0]] and live[pair[1]]}, len(live))
    origin = csgraph.dijkstra(wires, False, origins, True, unweighted=True, min_only=True)[2]
    return np.where(origin > 0, circuit.node_phase[np.maximum(origin, 0)] - 1, -1)

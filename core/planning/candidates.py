"""Where a bank can go, how it must be connected there, and what a controller could measure."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from varplan.core.feeder.feeder import Feeder
from varplan.core.feeder.topology import branch_rows, end_buses, row_va
from varplan.core.planning.buildable import buses_on_cable, unbuildable
from varplan.models.circuit import Circuit, Complexes, Load
from varplan.models.errors import InputError, suggestion
from varplan.models.study import Study

_LOWEST_PRIMARY_KV = 1.0
_HIGHEST_FEEDER_KV = 40.0


class Terminal(NamedTuple):
    """`branch` is a place in `Circuit.branches`, and its terminals count from 1."""

    branch: int
    terminal: int


@dataclass(frozen=True)
class Site:
    """A place for a bank: a bus, the nodes there, and the rating in kV that a bank needs."""

    bus: int
    name: str
    nodes: tuple[int, ...]
    phases: tuple[int, ...]
    delta: bool
    kv: float
    feed: Terminal | None
    """The source side of the nearest element upstream that carries all of its phases."""
    load: Load | None
    """The largest reactive load on these phases, direct or through a service transformer."""
    sensor: Terminal | None = None
    """At its own bus, on the element that carries the most load away from it.

    A control there does not see its own bank's current, so its band cannot make it hunt.
    """
    pad_mounted: bool = False

    def __hash__(self) -> int:
        return hash(self.nodes)

    def feed_rows(self, circuit: Circuit) -> slice:
        assert self.feed
        return circuit.branches[self.feed.branch].rows(self.feed.terminal)

    @property
    def reads_no_voltage(self) -> bool:
        """OpenDSS gives the control of a one-phase delta bank 0 V."""
        return self.delta and len(self.nodes) == 2

    @property
    def label(self) -> str:
        """How a user names it."""
        return self.name if len(self.nodes) > 1 else f"{self.name}.{self.phases[0]}"


class SiteFinder:
    """Problems with the buses that a study names are gathered in `problems`."""

    def __init__(self, feeder: Feeder, study: Study) -> None:
        self._feeder, self._study = feeder, study
        self._buildable = study.sites == "buildable"
        self.problems: list[str] = []

    def candidates(self) -> list[Site]:
        if self._study.candidates is None:
            barred = unbuildable(self._feeder, self._study) if self._buildable else set()
            barred |= self._feeder.neighbours
            sites = [s for bus in self._primary if bus not in barred for s in self._sites_at(bus)]
        else:
            sites = [s for name in self._study.candidates for s in self.named(name, "candidates")]
        excluded = self._excluded(self._study.exclude)
        unique = {(site.bus, site.nodes): site for site in sites if site.bus not in excluded}
        return [unique[key] for key in sorted(unique)]

    def named(self, text: str, setting: str) -> list[Site]:
        """The sites at BUS, or at BUS.PHASE."""
        feeder = self._feeder
        name, *phases = text.strip().split(".")
        bus = feeder.bus_numbers.get(name.lower())
        if bus is None:
            known = map(feeder.bus_name, range(len(feeder.circuit.bus_names)))
            hint = suggestion(name, known) or " `varplan inspect` lists the candidates."
            if not name.isascii() and feeder.case.encoding == "cp1252":
                hint += " If the model is in another code page, name it, as in --encoding cp1251."
            return self._refuse(f"{setting}: {feeder.case.name} has no bus '{name}'.{hint}")
        count = len(feeder.topology.bus_nodes[bus])
        if count == 0:
            return self._refuse(f"{setting}: bus '{name}' is not energised. Choose another.")
        sites = self._sites_at(bus)
        if not sites and not self._study.single_phase:
            return self._refuse(
                f"{setting}: bus '{name}' has {count} of the three phases. Choose a three-phase"
                " bus, or add --single-phase."
            )
        if not sites:
            return self._refuse(f"{setting}: bus '{name}' has one phase and no ground for a bank.")
        chosen = [s for s in sites if not phases or {*map(str, s.phases)} == {*phases} - {"0"}]
        offered = " or ".join(".".join(map(str, (name, *site.phases))) for site in sites)
        return chosen or self._refuse(f"{setting}: no bank fits '{text}'. Write {offered}.")

    def _refuse(self, problem: str) -> list[Site]:
        self.problems.append(problem)
        return []

    def raise_problems(self) -> None:
        if self.problems:
            raise InputError(*self.problems)

    def _excluded(self, patterns: Sequence[str]) -> set[int]:
        known = self._feeder.bus_numbers
        excluded = set()
        for pattern in patterns:
            lower = pattern.lower()
            found = {
                bus for name, bus in known.items() if name == lower or fnmatchcase(name, lower)
            }
            if not found:
                hint = suggestion(pattern, known) or " Use a bus name, or a pattern with * and ?."
                self._refuse(f"exclude: no bus matches '{pattern}'.{hint}")
            excluded |= found
        return excluded

    @cached_property
    def _primary(self) -> list[int]:
        """Above low voltage; and not the transmission side of a feeder's substation."""
        feeder = self._feeder
        kv = {bus: feeder.line_kv(bus) for bus, n in enumerate(feeder.topology.bus_nodes) if n}
        load_kv = [kv[load.bus] for load in feeder.circuit.loads if load.bus in kv]
        medium = [bus for bus in kv if _LOWEST_PRIMARY_KV <= kv[bus] <= _HIGHEST_FEEDER_KV]
        primary = [bus for bus in kv if kv[bus] >= _LOWEST_PRIMARY_KV]
        if medium and not feeder.case.translated and max(load_kv, default=0) <= _HIGHEST_FEEDER_KV:
            primary = medium
        return primary if set(primary) - feeder.topology.sources else list(kv)

    def _sites_at(self, bus: int) -> list[Site]:
        feeder = self._feeder
        nodes, delta = feeder.topology.bus_nodes[bus], not feeder.topology.grounded[bus]
        kv = feeder.line_kv(bus)
        if len(nodes) >= 3:
            groups = [nodes[:3]]
        elif not self._study.single_phase and feeder.circuit.phases_implied == 1:
            groups = []
        elif delta:
            groups = [nodes] if len(nodes) == 2 else []
        else:
            groups, kv = [(node,) for node in nodes], float(f"{kv / math.sqrt(3):.7g}")
        return [self.site(bus, group, delta, kv) for group in groups]

    def site(self, bus: int, nodes: tuple[int, ...], delta: bool, kv: float) -> Site:
        feeder = self._feeder
        loads = (self._largest_loads[node] for node in nodes if node in self._largest_loads)
        return Site(
            bus=bus,
            name=feeder.bus_name(bus),
            nodes=nodes,
            phases=tuple(int(feeder.circuit.node_phase[node]) for node in nodes),
            delta=delta,
            kv=kv,
            feed=self._feed(bus, nodes),
            load=max(loads, key=lambda load: load.kvar, default=None),
            sensor=self._sensor(bus, nodes),
            pad_mounted=self._buildable and bus in self._on_cable,
        )

    @cached_property
    def _on_cable(self) -> set[int]:
        return buses_on_cable(self._feeder)

    @cached_property
    def _leaving(self) -> dict[int, list[int]]:
        """By bus, the branches to the buses that it feeds."""
        topology, leaving = self._feeder.topology, dict[int, list[int]]()
        for pair, members in topology.joins.items():
            for near, far in (pair, pair[::-1]):
                if topology.parent[far] == near:
                    leaving.setdefault(near, []).extend(members)
        return leaving

    @cached_property
    def _row_va(self) -> Complexes:
        return row_va(self._feeder.circuit)

    def _sensor(self, bus: int, nodes: tuple[int, ...]) -> Terminal | None:
        circuit, found = self._feeder.circuit, []
        for index in self._leaving.get(bus, ()):
            branch = circuit.branches[index]
            for terminal in range(1, branch.terminals + 1):
                rows = branch.rows(terminal)
                ends = circuit.row_node[rows].tolist()
                if set(nodes) <= set(ends) and ends[0] in nodes:
                    found.append((float(self._row_va[rows].sum().real), Terminal(index, terminal)))
        return max(found)[1] if found else None

    def _feed(self, bus: int, nodes: tuple[int, ...]) -> Terminal | None:
        circuit, topology = self._feeder.circuit, self._feeder.topology
        for here, parent in pairwise(topology.path(bus)):
            for index in topology.between(here, parent):
                branch = circuit.branches[index]
                if branch.phases < len(nodes):
                    continue
                ends = end_buses(circuit, branch)
                arriving = circuit.row_node[branch.rows(ends.index(here) + 1)].tolist()
                if here != bus or set(nodes) <= set(arriving):
                    return Terminal(index, ends.index(parent) + 1)
        return None

    @cached_property
    def _largest_loads(self) -> dict[int, Load]:
        """By node, from each load up to the first primary bus."""
        circuit, topology, primary = self._feeder.circuit, self._feeder.topology, set(self._primary)
        largest: dict[int, Load] = {}
        for load in sorted(circuit.loads, key=lambda load: load.kvar):
            bus, nodes = load.bus, set(load.nodes)
            while load.kvar > 0 and bus >= 0:
                largest |= dict.fromkeys(nodes, load)
                parent = -1 if bus in primary else int(topology.parent[bus])
                branches = (circuit.branches[index] for index in topology.between(bus, parent))
                ends = (set(circuit.row_node[branch_rows(branch)].tolist()) for branch in branches)
                joined = {node for end in ends if end & nodes for node in end}
                bus, nodes = parent, {node for node in joined if circuit.node_bus[node] == parent}
        return largest

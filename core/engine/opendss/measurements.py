"""Read voltages and currents from a solved circuit, fast enough to do it at every step."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from varplan.core.engine.opendss.branches import branch_matrix
from varplan.core.engine.opendss.devices import Devices
from varplan.core.engine.opendss.session import Session
from varplan.models.circuit import (
    DEAD_PU,
    Branch,
    Circuit,
    Complexes,
    Conductor,
    Flags,
    Floats,
    Ints,
    MonitoredQuantities,
    Sparse,
)


def node_places(session: Session, circuit: Circuit) -> Ints:
    """By the Circuit's node number, the engine's. A node that it no longer has is the ground."""
    number = {name: n for n, name in enumerate(session.dss.Circuit.YNodeOrder(), start=1)}
    return np.array([number.get(name, 0) for name in circuit.node_names])


class Network(NamedTuple):
    """What turns a solve's voltages into its currents."""

    tripped: tuple[Conductor, ...]
    admittance: Sparse
    """Solves share it until protection operates. Its regulated transformers may be at any tap."""
    regulated: Complexes
    """The true entries of those rows."""


class _Regulated:
    """Where the regulated transformers lie in a circuit's admittance matrix."""

    def __init__(self, matrix: Sparse, transformers: Mapping[str, Branch]) -> None:
        rows: list[int] = []
        entries: list[int] = []
        self.places: dict[str, slice] = {}
        """By transformer, its part of `entries`."""
        for name, branch in transformers.items():
            first, size = branch.first_row, branch.terminals * branch.conductors
            self.places[name] = slice(len(entries), len(entries) + size**2)
            rows += range(first, first + size)
            entries += range(matrix.indptr[first], matrix.indptr[first + size])
        self.rows, self.entries = np.array(rows, int), np.array(entries, int)
        self.nodes = matrix.indices[self.entries]
        """By entry."""
        self.row_starts = self.entries.searchsorted(matrix.indptr[self.rows])


class Measurements:
    """Currents come from the engine's voltages and its own element admittances.

    One sparse product costs a tenth of asking the engine for every element's current.
    """

    def __init__(
        self, session: Session, circuit: Circuit, monitored: MonitoredQuantities, devices: Devices
    ) -> None:
        self._session, self._circuit, self._monitored = session, circuit, monitored
        movable = {*map(str.lower, devices.tapped), *devices.protection}
        self._branches = {b.name.lower(): b for b in circuit.branches if b.name.lower() in movable}
        self._tapped = [name.lower() for name in devices.tapped]
        self._regulated = _Regulated(
            circuit.admittance, {n: b for n, b in self._branches.items() if n in self._tapped}
        )
        self._tap_places = {
            name: [n for n, other in enumerate(self._tapped) if other == name]
            for name in self._tapped
        }
        """By transformer, where its taps come in a `ControlState`."""
        self._taps: tuple[float, ...] = ()
        self._at_taps: dict[tuple[str, tuple[float, ...]], Complexes] = {}
        admittance = circuit.admittance.copy()
        self.network = Network(
            circuit.tripped, admittance, admittance.data[self._regulated.entries]
        )
        self._sums_agree = False

    def follow_controls(self, tripped: tuple[Conductor, ...]) -> None:
        """Call after a solve in which a tap or a switch may have moved."""
        before, admittance, _ = self.network
        switched = {pole.element for pole in set(tripped).symmetric_difference(before)}
        self._taps, self._sums_agree = (), False
        if switched:
            admittance = admittance.copy()
            self._at_taps.clear()
        for name in {*switched, *self._tapped} & self._branches.keys():
            start, primitive = admittance.indptr[self._branches[name].first_row], self._read(name)
            admittance.data[start : start + len(primitive)] = primitive
        self.network = Network(tripped, admittance, admittance.data[self._regulated.entries])

    def follow_taps(self, taps: tuple[float, ...]) -> None:
        """The same, where nothing else has moved. A transformer is read once at each tap."""
        tripped, admittance, regulated = self.network
        regulated, before = regulated.copy(), self._taps or (math.nan,) * len(taps)
        for name, tap, old in zip(self._tapped, taps, before, strict=True):
            if tap != old and name in self._branches:
                key = name, tuple([taps[place] for place in self._tap_places[name]])
                if key not in self._at_taps:
                    self._at_taps[key] = self._read(name)
                regulated[self._regulated.places[name]] = self._at_taps[key]
        self._taps, self.network = taps, Network(tripped, admittance, regulated)

    def _read(self, name: str) -> Complexes:
        self._session.dss.Circuit.SetActiveElement(self._branches[name].name)
        return branch_matrix(self._session)[1]

    def present_admittance(self) -> Sparse:
        """A copy, with the taps as they stand."""
        admittance = self.network.admittance.copy()
        admittance.data[self._regulated.entries] = self.network.regulated
        return admittance

    def volts(self) -> Complexes:
        """By the Circuit's node numbers, which adding or removing elements can change."""
        return self._session.volts()[self._order]

    @cached_property
    def _order(self) -> Ints:
        return node_places(self._session, self._circuit)

    def amps(self, volts: Complexes, networks: Sequence[Network]) -> Complexes:
        """By solve and row, from volts by solve and node. The solves must share one matrix."""
        admittance, regulated = networks[0].admittance, self._regulated
        assert networks[-1].admittance is admittance
        amps: Complexes = np.ascontiguousarray((admittance @ volts.T).T)
        if len(regulated.rows):
            terms = np.array([network.regulated for network in networks])
            terms *= volts.take(regulated.nodes, axis=1)
            amps[:, regulated.rows] = np.add.reduceat(terms, regulated.row_starts, axis=1)
        return amps

    def readings(self, volts: Complexes, amps: Complexes, tripped: tuple[Conductor, ...]) -> Floats:
        """By solve and monitored quantity."""
        readings = self._monitored.read(volts, amps)
        if tripped != self._circuit.tripped:
            # A node that protection has cut off is no low voltage. It reads as a middling service.
            for voltage_pu in readings[:, self._monitored.voltages]:
                live = voltage_pu > DEAD_PU
                others = live & self._served if (live & self._served).any() else live
                voltage_pu[~live] = np.median(voltage_pu[others]) if live.any() else 0
        return readings

    def summed_loss_kw(self, volts: Complexes, amps: Complexes) -> Floats:
        """By solve, the power that the series branches take in, as the engine defines losses."""
        rows, nodes = self._series_rows
        parts = amps.take(rows, axis=1).view(float), volts.take(nodes, axis=1).view(float)
        watts: Floats = np.einsum("ij,ij->i", *parts)
        return watts * (self._circuit.phases_implied / 1e3)

    def engine_loss_kw(self) -> float | None:
        """None where `summed_loss_kw` is known to give the same.

        Asking the engine costs a third of a solve. So it is asked after each `follow_controls`,
        and where our own sum is the same, that serves until the next.
        """
        if self._sums_agree:
            return None
        volts, loss_kw = self.volts()[None], self._session.loss_kw()
        (summed,) = self.summed_loss_kw(volts, self.amps(volts, [self.network]))
        self._sums_agree = math.isclose(summed, loss_kw, rel_tol=1e-8)
        return loss_kw

    @cached_property
    def _series_rows(self) -> tuple[Ints, Ints]:
        """With the node of each."""
        branches = self._circuit.branches
        sizes = [branch.terminals * branch.conductors for branch in branches]
        rows = np.flatnonzero(np.repeat([not branch.shunt for branch in branches], sizes))
        return rows, self._circuit.row_node[rows]

    @cached_property
    def _served(self) -> Flags:
        return np.isin(
            self._monitored.node, [n for load in self._circuit.loads for n in load.nodes]
        )

    def dead_kw(self) -> float:
        """The peak load on the nodes that have lost their voltage."""
        before = np.abs(self._circuit.volts)
        dead, kw = np.abs(self.volts()) < DEAD_PU * before, 0.0
        for load in self._circuit.loads:
            nodes = np.array(load.nodes, int)
            phases = nodes[before[nodes] > DEAD_PU * before[nodes].max(initial=0)]
            kw += load.kw * dead[phases].mean() if len(phases) else 0
        return float(kw)

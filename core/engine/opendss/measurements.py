"""Read voltages and currents from a solved circuit, fast enough to do it at every step."""

import math
from functools import cached_property

import numpy as np

from varplan.core.engine.opendss.devices import Devices
from varplan.core.engine.opendss.session import Session
from varplan.models.circuit import (
    DEAD_PU,
    Circuit,
    Complexes,
    Conductor,
    Flags,
    Floats,
    Ints,
    MonitoredQuantities,
)


class Measurements:
    """Currents come from the engine's voltages and its own element admittances.

    One sparse product costs a tenth of asking the engine for every element's current.
    """

    def __init__(
        self, session: Session, circuit: Circuit, monitored: MonitoredQuantities, devices: Devices
    ) -> None:
        self._session, self._circuit, self._monitored = session, circuit, monitored
        self._order = np.zeros(0, int)
        self.admittance = circuit.admittance.copy()
        movable = {*map(str.lower, devices.tapped), *devices.protection}
        self._branches = {b.name.lower(): b for b in circuit.branches if b.name.lower() in movable}
        self._tapped = [name.lower() for name in devices.tapped]
        self._taps: tuple[float, ...] = ()
        self._at_taps: dict[tuple[str, tuple[float, ...]], Complexes] = {}
        self.tripped = circuit.tripped
        self._sums_agree = False

    def follow_controls(self, tripped: tuple[Conductor, ...]) -> None:
        """Call after a solve in which a tap or a switch may have moved."""
        switched = {pole.element for pole in set(tripped).symmetric_difference(self.tripped)}
        self._taps, self.tripped, self._sums_agree = (), tripped, False
        if switched:
            self._at_taps.clear()
        for name in {*switched, *self._tapped} & self._branches.keys():
            self._enter(name, self._read(name))

    def follow_taps(self, taps: tuple[float, ...]) -> None:
        """The same, where nothing else has moved. A transformer is read once at each tap."""
        for name, places in self._tap_places.items():
            own = tuple([taps[place] for place in places])
            if not self._taps or own != tuple([self._taps[place] for place in places]):
                if (name, own) not in self._at_taps:
                    self._at_taps[name, own] = self._read(name)
                self._enter(name, self._at_taps[name, own])
        self._taps = taps

    @cached_property
    def _tap_places(self) -> dict[str, list[int]]:
        """By transformer, where its taps come in a `ControlState`."""
        places: dict[str, list[int]] = {}
        for place, name in enumerate(self._tapped):
            if name in self._branches:
                places.setdefault(name, []).append(place)
        return places

    def _read(self, name: str) -> Complexes:
        self._session.dss.Circuit.SetActiveElement(self._branches[name].name)
        return self._session.primitive()

    def _enter(self, name: str, primitive: Complexes) -> None:
        start = self.admittance.indptr[self._branches[name].first_row]
        self.admittance.data[start : start + len(primitive)] = primitive

    def volts(self) -> Complexes:
        """By the Circuit's node numbers, which adding or removing elements can change."""
        if not len(self._order):
            names = self._session.dss.Circuit.YNodeOrder()
            number = {name: ref for ref, name in enumerate(names, start=1)}
            self._order = np.array([number.get(name, 0) for name in self._circuit.node_names])
        return self._session.volts()[self._order]

    def flows(self) -> tuple[Complexes, Complexes]:
        """Volts by node, and amperes by row."""
        volts = self.volts()
        return volts, self.admittance @ volts

    def readings(self, volts: Complexes, amps: Complexes) -> Floats:
        """The monitored quantities. The flows may be those of several steps, one to a row."""
        readings = self._monitored.read(volts, amps)
        if self.tripped != self._circuit.tripped:
            # A node that protection has cut off is no low voltage. It reads as a middling service.
            for voltage_pu in np.atleast_2d(readings)[:, self._monitored.voltages]:
                live = voltage_pu > DEAD_PU
                others = live & self._served if (live & self._served).any() else live
                voltage_pu[~live] = np.median(voltage_pu[others]) if live.any() else 0
        return readings

    def loss_kw(self, volts: Complexes, amps: Complexes) -> float:
        """The power that the series branches take in, as the engine defines losses.

        Asking the engine costs a third of a solve. So it is asked after each `follow_controls`,
        and where our own sum is the same, that serves until the next.
        """
        rows, nodes = self._series_rows
        summed = np.vdot(amps[rows], volts[nodes]).real * self._circuit.phases_implied / 1e3
        if self._sums_agree:
            return float(summed)
        loss_kw = self._session.loss_kw()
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

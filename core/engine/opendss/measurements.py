"""Read voltages and currents from a solved circuit, fast enough to do it at every step."""

import math
from functools import cached_property
from itertools import zip_longest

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
        self.tripped = circuit.tripped
        self._sums_agree = False

    def follow_controls(self, tripped: tuple[Conductor, ...], taps: tuple[float, ...] = ()) -> None:
        """Call after a solve in which a tap or a switch may have moved.

        A transformer is not read again if `taps` shows that it stands where it did.
        """
        moved = {pole.element for pole in set(tripped).symmetric_difference(self.tripped)}
        places = zip_longest(self._tapped, self._taps, taps)
        moved.update(name for name, old, new in places if old is None or old != new)
        self._taps, self.tripped, self._sums_agree = taps, tripped, False
        for name in moved & self._branches.keys():
            branch = self._branches[name]
            self._session.dss.Circuit.SetActiveElement(branch.name)
            values = self._session.primitive()
            start = self.admittance.indptr[branch.first_row]
            self.admittance.data[start : start + len(values)] = values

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

        Asking the engine costs a third of a solve. So it is asked after each move of a control,
        and where our own sum is the same, that serves until the next move.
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

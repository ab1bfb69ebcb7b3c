"""Read voltages and currents from a solved circuit, fast enough to do it at every step."""

import numpy as np

from varplan.core.engine.opendss.devices import Devices
from varplan.core.engine.opendss.session import Session
from varplan.models.circuit import Circuit, Complexes, Floats, MonitoredQuantities


class Measurements:
    """Currents come from the engine's voltages and its own element admittances.

    One sparse product costs a tenth of asking the engine for every element's current.
    """

    def __init__(
        self, session: Session, circuit: Circuit, monitored: MonitoredQuantities, devices: Devices
    ) -> None:
        self._session, self._monitored = session, monitored
        self._node_names = circuit.node_names
        self._order = np.zeros(0, int)
        self.admittance = circuit.admittance.copy()
        movable = {name.lower() for name in devices.branches}
        self._movable = [branch for branch in circuit.branches if branch.name.lower() in movable]

    def follow_controls(self) -> None:
        """Call after a solve in which a tap or a switch may have moved."""
        for branch in self._movable:
            self._session.dss.Circuit.SetActiveElement(branch.name)
            values = self._session.primitive()
            start = self.admittance.indptr[branch.first_row]
            self.admittance.data[start : start + len(values)] = values

    def volts(self) -> Complexes:
        """By the survey's node numbers, which adding or removing elements can change."""
        if not len(self._order):
            names = self._session.dss.Circuit.YNodeOrder()
            number = {name: ref for ref, name in enumerate(names, start=1)}
            self._order = np.array([number.get(name, 0) for name in self._node_names])
        return self._session.volts()[self._order]

    def read(self) -> tuple[Complexes, Complexes, Floats]:
        volts = self.volts()
        amps = self.admittance @ volts
        return volts, amps, self._monitored.read(volts, amps)

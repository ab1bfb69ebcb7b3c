"""How the limits of one circuit answer the model's inputs. An emergency has a circuit of its own.

The inputs are those of the study's circuit, found again by name. One that an emergency takes out
has no effect there.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from varplan.core.feeder.regulators import RegulatorUnit
from varplan.core.planning.actions.action import Lever, Units
from varplan.core.planning.network import Network
from varplan.core.planning.sensitivity.jacobian import PowerFlowJacobian
from varplan.models.circuit import Circuit, Complexes, Floats, Ints
from varplan.models.solves import OperatingPoint, TimeSeriesResult

Response = tuple[Complexes, Complexes]
"""The change in node voltages, and in conductor currents."""


class Counterparts:
    """Where the nodes and branches of the study's circuit are in another."""

    def __init__(self, own: Circuit, other: Circuit) -> None:
        self._own, self._other = own, other
        numbers = {name: node for node, name in enumerate(other.node_names)}
        self.nodes: Ints = np.array([numbers.get(name, 0) for name in own.node_names])
        """The ground stands for one that it lacks."""
        self.branches = {branch.name: branch for branch in other.branches}

    def series(self, series: TimeSeriesResult) -> TimeSeriesResult:
        """A run of the other circuit, as the study's own instruments would see it."""
        rows = np.full(len(self._own.row_node), -1)
        for branch in self._own.branches:
            twin, size = self.branches.get(branch.name), branch.terminals * branch.conductors
            if twin and twin.conductors == branch.conductors:
                rows[branch.first_row : branch.first_row + size] = twin.first_row + np.arange(size)
        columns = {unit.name: column for column, unit in enumerate(self._other.regulators)}
        places = np.array([columns.get(unit.name, -1) for unit in self._own.regulators], int)
        taps = np.column_stack([series.taps, np.ones(len(series.taps))])[:, places]
        amps = series.amps[:, rows] * (rows >= 0)
        return replace(series, volts=series.volts[:, self.nodes], amps=amps, taps=taps)

    def bank(self, units: Units) -> Units:
        nodes = (tuple(self.nodes[list(site.nodes)].tolist()) for site, _ in units)
        return tuple(
            (replace(s, nodes=n), share) for (s, share), n in zip(units, nodes, strict=True)
        )


def responses(
    jacobian: PowerFlowJacobian,
    places: Counterparts,
    units: Sequence[RegulatorUnit],
    levers: Sequence[Lever],
) -> list[Response]:
    """To each tap, and then to each lever."""
    nothing, found = (0 * jacobian.point.volts, 0 * jacobian.amps), []
    for unit in units:
        branch = places.branches.get(unit.branch.name)
        found.append(jacobian.tap_response(branch, unit.control.tap_winding) if branch else nothing)
    for lever in levers:
        if lever.units:
            pairs = [
                (int(places.nodes[a]), int(places.nodes[b]), share) for a, b, share in lever.units
            ]
            found.append(jacobian.kvar_response(pairs))
        elif line := places.branches.get(lever.line):
            # A winding's ratio divides the voltage that its branch sees, and a boost multiplies it.
            volts, amps = jacobian.tap_response(line, lever.terminal, lever.conductors)
            found.append((-volts, -amps))
        else:
            found.append(nothing)
    return found


class LinearCircuit:
    """`numbers` are those of the linear feeder's baselines that are solved on `network`."""

    def __init__(
        self,
        network: Network,
        numbers: Sequence[int],
        jacobian: PowerFlowJacobian,
        responses: Sequence[Response],
    ) -> None:
        self.network, self.numbers = network, numbers
        self._jacobian, self._responses = jacobian, responses

    def quantity_effects(self, quantities: Ints) -> Floats:
        """By input, and by each of these monitored quantities."""
        rows = self._jacobian.quantity_rows(quantities), self.tap_effects[:, quantities]
        return np.vstack(rows).astype(np.float32)

    @cached_property
    def tap_effects(self) -> Floats:
        """By tap and then by lever, and by every monitored quantity."""
        changes = [self._jacobian.quantity_change(*response) for response in self._responses]
        return np.array(changes, np.float32).reshape(-1, self.network.monitored.loadings.stop)


def snapshot_point(circuit: Circuit, like: OperatingPoint) -> OperatingPoint:
    """Its loads are taken to draw constant power."""
    return OperatingPoint(like.reading, circuit.volts, circuit.volts, circuit.admittance)

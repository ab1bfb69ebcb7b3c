"""What steers the search and the controller settings: the circuit's response at every period."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from varplan.core.feeder.topology import terminal_bus
from varplan.core.planning.problem import Problem
from varplan.core.planning.sensitivity.jacobian import PowerFlowJacobian
from varplan.models.circuit import Complexes, Floats, Ints
from varplan.models.solves import ControlState, OperatingPoint


@dataclass(frozen=True)
class Linearization:
    """A solved plan that predictions start from. Arrays end in, or start with, its periods."""

    kvar: dict[int, Floats]
    """In service at each of its sites."""
    loss_kw: Floats
    gradient: Floats
    """kW per kvar, by site and period."""
    monitored: Floats
    """By period and quantity."""
    source_kva: Complexes
    controls: tuple[ControlState, ...]


def linearize(
    problem: Problem,
    kvar: dict[int, Floats],
    points: Sequence[OperatingPoint],
    *known: PowerFlowJacobian,
) -> Linearization:
    """`known` are responses that have already been made at some of the points."""
    made = {id(response.point): response for response in known}
    responses = (
        made.get(id(point)) or PowerFlowJacobian(problem.feeder, problem.space.sites, point)
        for point in points
    )
    readings = [point.reading for point in points]
    return Linearization(
        kvar,
        np.array([reading.loss_kw for reading in readings]),
        np.column_stack([response.loss_gradient() for response in responses]),
        np.array([reading.monitored for reading in readings]),
        np.array([reading.source_kva for reading in readings]),
        tuple(reading.end for reading in readings),
    )


class Sensitivities:
    """Gradients differ from period to period. The rest hardly does, and is taken at the peak."""

    def __init__(self, problem: Problem, points: Sequence[OperatingPoint]) -> None:
        self._problem = problem
        self.peak = int(np.argmax([point.reading.loss_kw for point in points]))
        response = PowerFlowJacobian(problem.feeder, problem.space.sites, points[self.peak])
        self.reference = linearize(problem, {}, points, response)
        self.curvature = cache(response.curvature)
        self.quantity_column = cache(lambda site: response.quantity_column(site).astype(np.float32))
        self.quantity_row = cache(response.quantity_row)
        self.flow_change_kva = response.flow_change_kva

    @cached_property
    def regulator_quantity(self) -> Ints:
        """By quantity: the voltage at the nearest live regulator upstream, or -1."""
        feeder = self._problem.feeder
        circuit, topology, monitored = feeder.circuit, feeder.topology, feeder.monitored
        found = np.full(monitored.loadings.stop, -1)
        if not self._problem.taps_live:
            return found
        output = np.full(len(circuit.bus_names), -1)
        for branch in circuit.branches:
            if branch.name.lower() in circuit.regulated:
                ends = [terminal_bus(circuit, branch, end) for end in (1, 2)]
                bus = max(ends, key=lambda end: topology.depth[end])
                output[bus] = bus
        for bus in np.argsort(topology.depth, kind="stable"):
            if output[bus] < 0 <= topology.parent[bus]:
                output[bus] = output[topology.parent[bus]]
        places = list(
            zip(circuit.node_bus[monitored.node], circuit.node_phase[monitored.node], strict=True)
        )
        number = {place: quantity for quantity, place in enumerate(places)}
        first = {bus: quantity for quantity, (bus, _) in reversed(list(enumerate(places)))}
        found[monitored.voltages] = [
            number.get((output[bus], phase), first.get(output[bus], -1)) for bus, phase in places
        ]
        return found

"""Work out the voltage bases that a model leaves out or gets plainly wrong."""

import math

import numpy as np

from varplan.core.feeder.topology import Topology, terminal_bus
from varplan.models.circuit import Circuit, Complexes, Floats

_ROOT3 = math.sqrt(3)
_PLAUSIBLE_PU = 0.7, 1.35
_LIGHT_LOAD_SHARE = 0.93  # a regulator that is set for the peak lifts a light load too high


def worked_out_bases(circuit: Circuit, topology: Topology) -> Floats:
    """Line-to-neutral kV for every bus: the model's own, where that fits the solved voltage.

    Otherwise it is the rating of the source or winding that feeds the bus's zone.
    """
    # Judged at light load and where the zone is highest, so that a deep sag is no wrong base.
    solved_kv = np.maximum(
        _phase_kv(circuit.volts, topology),
        _LIGHT_LOAD_SHARE * _phase_kv(circuit.light_volts, topology),
    )
    zone_kv = np.zeros(topology.zone.max() + 1)
    np.maximum.at(zone_kv, topology.zone, solved_kv)
    low, high = _PLAUSIBLE_PU
    level = zone_kv[topology.zone]
    wrong = (solved_kv > 0) & ~((low * circuit.bus_kv < level) & (level < high * circuit.bus_kv))
    # A base of 0.24 kV for a 120/240 V service makes 120 V read as 0.866 pu.
    doubtful = (solved_kv > 0) & (level < 0.92 * circuit.bus_kv)
    if not (wrong | doubtful).any():
        return circuit.bus_kv

    # The rating nearest the source counts: service transformers are rated a little off nominal.
    feeding: dict[int, tuple[int, tuple[float, ...]]] = {}
    ratings: tuple[float, ...]
    for branch in circuit.branches:
        for terminal, kv in enumerate(branch.winding_kv, start=1):
            bus = terminal_bus(circuit, branch, terminal)
            ratings = (kv / _ROOT3,) if branch.phases > 1 else (kv, kv / _ROOT3, kv / 2)
            candidate = int(topology.depth[bus]), ratings
            feeding[topology.zone[bus]] = min(feeding.get(topology.zone[bus], candidate), candidate)
    for bus in topology.sources:
        feeding[topology.zone[bus]] = 0, circuit.source_kv

    bases = circuit.bus_kv.copy()
    for bus in np.flatnonzero(wrong | doubtful).tolist():
        zone = topology.zone[bus]
        ratings = feeding.get(zone, (0, (zone_kv[zone],)))[1]
        rated = min(ratings, key=lambda kv: abs(math.log(kv / zone_kv[zone])))
        if wrong[bus] or (
            zone in feeding and math.isclose(2 * rated, _ROOT3 * bases[bus], rel_tol=0.005)
        ):
            bases[bus] = rated
    return bases


def _phase_kv(volts: Complexes, topology: Topology) -> Floats:
    """By bus, line to neutral. Zero where it is dead."""
    values, found = volts.tolist(), []
    for nodes, grounded in zip(topology.bus_nodes, topology.grounded.tolist(), strict=True):
        if len(nodes) > 1 and not grounded:
            found.append(abs(values[nodes[0]] - values[nodes[1]]) / _ROOT3)
        else:
            found.append(max((abs(values[node]) for node in nodes), default=0.0))
    return np.array([volt / 1e3 for volt in found])

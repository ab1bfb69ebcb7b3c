"""What the feeder's lines have to carry, and where its voltage wants more than banks can give."""

from collections.abc import Sequence

import numpy as np

from varplan.core.feeder.topology import branch_rows, row_va
from varplan.core.planning.actions.offers import Duty
from varplan.core.planning.network import Network
from varplan.models.circuit import Circuit
from varplan.models.solves import TimeSeriesResult

_NEAR_PU = 0.02


def duty_of(
    network: Network,
    today: TimeSeriesResult,
    emergencies: Sequence[Network],
    later: Sequence[Network],
) -> Duty:
    """`later` holds the network after each lasting change that is still to come."""
    study, circuit, service = network.study, network.circuit, network.service
    peak = max([1.0, *(season.load_scale for season in network.horizon.seasons)])
    lowest = today.lowest - _NEAR_PU * (peak > 1)
    # An emergency may take any node outside its limits.
    outside = service.outside(lowest, today.highest) | bool(emergencies)
    buses = circuit.node_bus[network.monitored.node[service.quantities]]
    outside_kw = np.bincount(buses, service.load_kw * outside, len(circuit.bus_names))
    amps = np.zeros(len(circuit.row_node))
    for flows in (today.heaviest, today.lightest):
        kv = np.abs(flows.volts[circuit.row_node]) / 1e3
        amps = np.maximum(amps, np.abs(flows.row_kva) / np.maximum(kv, 1e-3) * peak)
    own, own_kva, back_fed = _rows(circuit), row_va(circuit) / 1e3, set()
    in_emergency, lasting = np.zeros((2, len(amps)))
    for number, other in enumerate([*emergencies, *later]):
        more = in_emergency if number < len(emergencies) else lasting
        kva, kv = row_va(other.circuit) / 1e3, np.abs(circuit.volts[circuit.row_node]) / 1e3
        for name, rows in _rows(other.circuit).items():
            if (mine := own.get(name)) and len(kva[rows]) == len(kva_today := own_kva[mine]):
                added = (np.abs(kva[rows]) - np.abs(kva_today)) / np.maximum(kv[mine], 1e-3)
                more[mine] = np.maximum(more[mine], added)
                half = len(kva_today) // 2
                if kva[rows][:half].sum().real * kva_today[:half].sum().real < -1:
                    back_fed.add(name)
    grown = (1 + (study.growth or 0)) ** study.last_year / network.scripts.load_scale
    peaks = max(grown, 1) * (amps + in_emergency + lasting)
    return Duty(outside_kw * 1.0, peaks, frozenset(back_fed))


def _rows(circuit: Circuit) -> dict[str, slice]:
    return {line.name: branch_rows(line) for line in circuit.branches if line.terminals == 2}

"""What would cure the voltages and overloads that a plan leaves: it goes by where they arise."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from varplan.core.feeder.equipment import downstream
from varplan.core.feeder.topology import terminal_bus
from varplan.core.planning.problem import Problem
from varplan.models.circuit import PRIMARY_KV, Branch, Flags, Floats, Load
from varplan.models.money import in_money
from varplan.models.result import Remedy
from varplan.models.solves import TimeSeriesResult

_SUBSTATION_M = 50.0
_TRUNK = "substation", "primary"
_USUAL_PU = {"substation": -0.005, "primary": 0.04, "service transformer": 0.02, "secondary": 0.015}
"""What a feeder's design allows each part to lose. The substation's is against 1 pu."""
_CURES = {
    "low voltage": {
        "substation": "The substation leaves too little room: raise its tap or its set point.",
        "primary": "It is lost on the primary: add a regulator, balance the phases or reconductor.",
        "service transformer": "It is lost in {}: fit a larger one, or raise its tap.",
        "secondary": "It is lost in the secondary of {}: use a larger conductor, or split it.",
    },
    "high voltage": {
        "substation": "The substation's bus is high: lower its tap or its set point.",
        "primary": "It rises on the primary: lower a regulator, or let inverters absorb vars.",
        "service transformer": "It rises in {}: lower its tap, or fit a larger one.",
        "secondary": "It rises in the secondary of {}: use a larger conductor, or volt-var.",
    },
    "overload": {
        "substation": "Move load to another substation, or fit a larger transformer.",
        "primary": "Reconductor or replace it, or move load to another feeder.",
        "service transformer": "Fit a larger transformer, or split its load.",
        "secondary": "Use a larger conductor, or split the secondary.",
    },
}


def _by_bus(problem: Problem, values: Floats, sign: int) -> Floats:
    """The worst of each bus's voltages: the lowest with a `sign` of 1. NaN where it has none."""
    worst = np.full(len(problem.circuit.bus_names), np.nan)
    buses = problem.circuit.node_bus[problem.monitored.node]
    np.fmin.at(worst, buses, sign * values[problem.monitored.voltages])
    return np.asarray(sign * worst)


def _upstream(problem: Problem, bus: int) -> tuple[int, int, int]:
    """The feeder's head, the last primary bus, and the next one: a transformer's secondary."""
    topology, kv = problem.feeder.topology, problem.circuit.bus_kv
    path = [*problem.feeder.topology.path(bus)]
    last = next((n for n, at in enumerate(path) if kv[at] > PRIMARY_KV[0]), len(path) - 1)
    start_m = min(topology.distance_m[at] for at in path[last:] if kv[at] < 1.2 * kv[path[last]])
    head = next(at for at in path[last:] if topology.distance_m[at] <= start_m + _SUBSTATION_M)
    return head, path[last], path[max(last - 1, 0)]


def _between(problem: Problem, one: int, other: int, serving: int) -> str:
    """Of several transformers on one pole, any will do to name the place."""
    members = problem.feeder.topology.joins.get((min(one, other), max(one, other)))
    if not members:
        return f"bus {problem.feeder.bus_name(serving)}"
    return problem.circuit.branches[members[0]].name


def remedies(problem: Problem, series: TimeSeriesResult) -> list[Remedy]:
    """There are none for a transmission case, which has no primary and no services."""
    if problem.feeder.case.translated:
        return []
    found = [*_voltages(problem, series, 1), *_voltages(problem, series, -1)]
    return sorted([*found, *_overloads(problem, series)], key=lambda remedy: -remedy.load_kw)


def _voltages(problem: Problem, series: TimeSeriesResult, sign: int) -> Iterator[Remedy]:
    feeder, values = problem.feeder, series.lowest if sign > 0 else series.highest
    outside = sign * (values - (problem.nominal.low if sign > 0 else problem.nominal.high)) < 0
    pu, places = _by_bus(problem, values, sign), defaultdict[tuple[Any, str], list[Any]](list)
    for load, quantities in zip(feeder.circuit.loads, feeder.load_quantities, strict=True):
        if not (outside[list(quantities)].any() and feeder.is_own[load.bus]):
            continue
        head, primary, secondary = _upstream(problem, load.bus)
        ends = np.array([1, pu[head], pu[primary], pu[secondary], pu[load.bus]])
        usual = np.array([*_USUAL_PU.values()]) if sign > 0 else np.array([0.04, 0, 0, 0])
        excess = np.nan_to_num(-sign * np.diff(ends) - usual, nan=-1)
        excess[2:] -= primary == load.bus
        cause = [*_USUAL_PU][int(excess.argmax())]
        element = f"bus {feeder.bus_name(head)}" if cause == "substation" else "the primary"
        if cause in ("service transformer", "secondary"):
            element = _between(problem, primary, secondary, load.bus)
        places[cause, element].append((load, sign * min(sign * values[list(quantities)])))
    kind: Any = "low voltage" if sign > 0 else "high voltage"
    for (cause, element), loads in places.items():
        yield Remedy(
            problem=kind,
            cause=cause,
            element=element,
            loads=tuple(load.name for load, _ in loads),
            load_kw=sum(abs(load.kw) for load, _ in loads),
            worst=float(sign * min(sign * worst for _, worst in loads)),
            cure=_CURES[kind][cause].format(element),
        )


def _part(problem: Problem, branch: Branch) -> Any:
    kv = [problem.circuit.bus_kv[terminal_bus(problem.circuit, branch, end)] for end in (1, 2)]
    if max(kv) <= PRIMARY_KV[0]:
        return "secondary"
    if min(kv) <= PRIMARY_KV[0]:
        return "service transformer"
    return "substation" if max(kv) > PRIMARY_KV[1] else "primary"


def _overloads(problem: Problem, series: TimeSeriesResult) -> Iterator[Remedy]:
    circuit, monitored, topology = problem.circuit, problem.monitored, problem.feeder.topology
    loading = series.highest[monitored.loadings]
    over = loading > problem.nominal.high[monitored.loadings]
    far_bus = {}
    for index in np.unique(monitored.row_branch[over]).tolist():
        ends = (terminal_bus(circuit, circuit.branches[index], end) for end in (1, 2))
        far_bus[index] = max(ends, key=lambda bus: topology.depth[bus])
    fed: dict[int, list[Load]] = {bus: [] for bus in far_bus.values()}
    for load in circuit.loads if fed else ():
        for bus in fed.keys() & problem.feeder.topology.path(load.bus):
            fed[bus].append(load)
    for index, bus in far_bus.items():
        part = _part(problem, circuit.branches[index])
        yield Remedy(
            problem="overload",
            cause=part,
            element=circuit.branches[index].name,
            loads=tuple(load.name for load in fed[bus]) if part not in _TRUNK else (),
            load_kw=sum(abs(load.kw) for load in fed[bus]),
            worst=100 * float(loading[monitored.row_branch == index].max()),
            cure=_CURES["overload"][part],
        )


def substation_remedy(problem: Problem) -> Iterator[str]:
    """What a higher or lower bus would cure, where neighbours share it. It is an estimate."""
    service, study, series = problem.service, problem.study, problem.reference
    if not problem.meter.neighbours:
        return
    under = service.low - series.lowest[service.quantities]
    over = series.highest[service.quantities] - service.high
    for outside, room, way in ((under, -over.max(), "higher"), (over, -under.max(), "lower")):
        cured: Flags = (outside > 0) & (outside <= room) & (service.load_kw > 0)
        if not cured.any():
            continue
        kw, shift = float(service.load_kw @ cured), float(outside[cured].max())
        devices, ours = problem.space.devices, problem.meter.behind
        taps = [
            device.names[0]
            for device in devices.regulators
            if devices.is_shared(device) and downstream(problem.feeder, device.buses)[ours].any()
        ]
        worth = in_money(study.violation_price * kw, study.currency)
        allow = "Ask for its tap to be changed"
        if taps:
            allow = f"--meter source lets the plan set {taps[0]}"
        yield (
            f"The substation's bus is {'low' if way == 'higher' else 'high'}. With it {shift:.3f}"
            f" pu {way} and no other work, an estimated {kw:,.0f} kW more of this feeder's load"
            f" would be within the limits, worth {worth} a year at the violation price. Other"
            f" feeders share that bus, so the plan leaves it alone. {allow}."
        )

"""The voltage, loading and power-factor limits that a plan must keep."""

from dataclasses import dataclass, replace

import numpy as np

from varplan.core.feeder.feeder import Feeder
from varplan.core.planning.voltage_standards import bus_limits
from varplan.models.circuit import Complexes, Flags, Floats, Ints
from varplan.models.solves import TimeSeriesResult, carries_load, power_factor
from varplan.models.study import Study

# How far an old violation may move and not count as worse. Loading gets more room, because a
# constant-impedance load draws more current whenever a bank raises its voltage.
VOLTAGE_SLACK_PU = 1e-4
LOADING_SLACK = 0.01
TRIFLE_PU = 1e-3
"""The same on a day that is not the study's own."""
_OUTSIDE_SLACK_PU = 5e-4
"""Under the rule of repair, how much further a voltage that is outside its limits may go."""
UNBALANCE_RISE, UNBALANCE_SLACK = 0.003, 1e-4
"""How far a plan may raise the worst unbalance: below its limit, and beyond that."""
_ROUNDING_PU = 1e-5
_LOADING_WEIGHT = 0.1
_UNSERVED_PU = 1.06
_UNSERVED_SLACK_PU = 0.005
"""How much further a node with no customer may go, on a day that is not the study's own."""


@dataclass(frozen=True)
class Limits:
    """Bounds by monitored quantity, over the whole horizon: per unit, or a share of a rating."""

    low: Floats
    high: Floats
    weight: Floats
    """Puts an overload on the scale of a voltage violation."""
    min_pf: float | None

    def excess(self, lowest: Floats, highest: Floats) -> Floats:
        """By quantity. Positive where a limit is broken."""
        return np.maximum(self.low - lowest, highest - self.high) * self.weight

    def pf_shortfall(self, meter_kva: Complexes) -> Floats:
        return (self.min_pf or 0.0) - np.where(carries_load(meter_kva), power_factor(meter_kva), 1)

    def violation(self, lowest: Floats, highest: Floats, meter_kva: Complexes) -> float:
        """Zero within the limits. The mean tells apart plans that share their worst node."""
        excess = np.maximum(self.excess(lowest, highest), 0)
        shortfall = max(float(self.pf_shortfall(meter_kva).max()), 0)
        return float(excess.max() + excess.mean()) + shortfall


@dataclass(frozen=True)
class ServiceNodes:
    """The monitored voltages across the terminals of loads. Each array runs over them."""

    quantities: Ints
    load_kw: Floats
    """A load's kW is shared evenly among its nodes. That of a neighbour does not count."""
    low: Floats
    high: Floats

    def outside(self, lowest: Floats, highest: Floats) -> Flags:
        """`lowest` and `highest` run over all monitored quantities."""
        return (lowest[self.quantities] < self.low) | (highest[self.quantities] > self.high)

    def excesses(self, lowest: Floats, highest: Floats) -> Floats:
        """How far each is below its low limit, and how far above its high one."""
        return np.array([self.low - lowest[self.quantities], highest[self.quantities] - self.high])

    def violation_kw(self, series: TimeSeriesResult) -> float:
        return float(self.load_kw @ self.outside(series.lowest, series.highest))


def _load_by_quantity(feeder: Feeder) -> dict[int, float]:
    found = dict[int, float]()
    for load, across in zip(feeder.circuit.loads, feeder.load_quantities, strict=True):
        for quantity in across:
            kw = abs(load.kw) * (load.bus not in feeder.neighbours)
            found[quantity] = found.get(quantity, 0.0) + kw / len(across)
    return dict(sorted(found.items()))


def service_nodes(feeder: Feeder, nominal: Limits) -> ServiceNodes:
    load_kw = _load_by_quantity(feeder)
    quantities = np.array(list(load_kw), int)
    low, high = nominal.low[quantities], nominal.high[quantities]
    return ServiceNodes(quantities, np.array(list(load_kw.values())), low, high)


def _judged(study: Study, feeder: Feeder) -> Flags:
    """By monitored voltage: whether the voltage limits apply to it."""
    judged = np.full(len(feeder.monitored.node), study.voltage_at == "all")
    judged[list(_load_by_quantity(feeder))] = True
    return judged


def judged_buses(study: Study, feeder: Feeder) -> list[int]:
    nodes = feeder.monitored.node[_judged(study, feeder)]
    return sorted(set(feeder.circuit.node_bus[nodes].tolist()))


def nominal_limits(study: Study, feeder: Feeder) -> Limits:
    """What violations are counted against."""
    counts_service = study.voltage_at == "service" or study.limits == "repair"
    return _standard_limits(study, feeder, VOLTAGE_SLACK_PU if counts_service else _ROUNDING_PU)


def _standard_limits(study: Study, feeder: Feeder, rounding_pu: float) -> Limits:
    monitored, judged = feeder.monitored, _judged(study, feeder)
    low, high = (pu[feeder.circuit.node_bus[monitored.node]] for pu in bus_limits(study, feeder))
    low, high = np.where(judged, low, -np.inf), np.where(judged, high, np.fmax(high, _UNSERVED_PU))
    loadings, unbalances = np.ones(len(monitored.row)), np.ones(len(monitored.phases))
    ratings = np.array([b.emergency_pu for b in feeder.circuit.branches])[monitored.row_branch]
    ratings = ratings if feeder.has_emergency_limits else loadings
    return Limits(
        np.concatenate([low - rounding_pu, -np.inf * unbalances, -np.inf * loadings]),
        np.concatenate([high + rounding_pu, np.inf * unbalances, ratings + _ROUNDING_PU]),
        np.concatenate([np.ones(len(low)), unbalances, _LOADING_WEIGHT * loadings]),
        study.min_pf,
    )


def limits_beside_today(study: Study, feeder: Feeder, today: TimeSeriesResult, off: bool) -> Limits:
    """Each node and branch stays within its limits, or else about as it is today."""
    rules = study.limits, study.overload_rule
    voltage, loading = ("off" if off or rule == "off" else "no-worse" for rule in rules)
    rule = study.model_copy(update={"limits": voltage, "overloads": loading, "min_pf": None})
    limits = _voltage_and_loading(rule, feeder, today, TRIFLE_PU)
    limits.high[feeder.monitored.voltages] += _UNSERVED_SLACK_PU * ~_judged(study, feeder)
    return limits


def most_unbalance(study: Study, today: float) -> float:
    """What a plan may leave at any bus, where the worst is so much today."""
    limit = study.checks.max_unbalance_pct / 100
    return max(min(today + UNBALANCE_RISE, limit), today + UNBALANCE_SLACK)


def enforced_limits(study: Study, feeder: Feeder, existing: TimeSeriesResult) -> Limits:
    """What a plan must keep. `existing` is the feeder as it is today."""
    limits = _voltage_and_loading(study, feeder, existing, VOLTAGE_SLACK_PU)
    if "unbalance" in study.checks.enforce:
        buses = feeder.monitored.unbalances
        limits.high[buses] = most_unbalance(study, existing.highest[buses].max(initial=0))
    return limits


def _voltage_and_loading(
    study: Study, feeder: Feeder, existing: TimeSeriesResult, slack_pu: float
) -> Limits:
    """Whatever the rule, a neighbour's node stays within its limits or else as it is."""
    limits, monitored = _standard_limits(study, feeder, _ROUNDING_PU), feeder.monitored
    judged = _judged(study, feeder) & feeder.is_own[feeder.circuit.node_bus[monitored.node]]
    voltages, loadings = monitored.voltages, monitored.loadings
    low, high = limits.low.copy(), limits.high.copy()
    # The slack goes to every node: a source set to exactly vmax must be free to move a hair.
    lowest = existing.lowest[voltages] - slack_pu
    highest = existing.highest[voltages] + slack_pu
    if study.limits == "repair":
        # Limits differ by voltage level, so a node is held to the worst excess today as well.
        least, most = low[voltages][judged], high[voltages][judged]
        trifle = _OUTSIDE_SLACK_PU - slack_pu
        lowest[judged] -= trifle * (lowest[judged] + slack_pu < least)
        highest[judged] += trifle * (highest[judged] - slack_pu > most)
        under = (least - lowest[judged]).max(initial=0)
        over = (highest[judged] - most).max(initial=0)
        lowest[judged] = np.maximum(lowest[judged].min(initial=2), least - under)
        highest[judged] = np.minimum(highest[judged].max(initial=0), most + over)
    elif study.limits == "strict":
        lowest[judged], highest[judged] = np.inf, 0
    elif study.limits == "off":
        lowest[:], highest[:] = -np.inf, np.inf
    low[voltages], high[voltages] = np.fmin(low[voltages], lowest), np.fmax(high[voltages], highest)
    if study.overload_rule == "off":
        high[loadings] = np.inf
    elif study.overload_rule == "no-worse":
        loading, rating = existing.highest[loadings], high[loadings]
        high[loadings] = np.where(loading > rating, loading + LOADING_SLACK, rating)
    return replace(limits, low=low, high=high)

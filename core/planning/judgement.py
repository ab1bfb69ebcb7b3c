"""Combine what a plan does in each scenario into one judgement."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from varplan.core.feeder.horizon import HOURS_PER_YEAR
from varplan.core.planning.actions.action import Plan, annual_cost
from varplan.core.planning.baseline import Run
from varplan.core.planning.billing import Totals
from varplan.core.planning.network import Network
from varplan.core.planning.problem import Problem
from varplan.models.circuit import Flags, Floats

_ARE_PEAKS = np.array([name.startswith("peak") for name in Totals._fields])
_ARE_BILLED_PEAKS = np.isin(Totals._fields, ["billed_kw", "surcharged_kw"])
PER_OPERATION_PU = 0.01
"""The violation that a bank's operation too many in a day counts as, or its never closing."""


def relapse_risk(in_year: Floats, in_margin: Floats) -> Floats:
    """The chance that a cured node is outside its limit after all, from how far it is outside.

    It is even for a node right at its limit. It falls steeply with the room, since the end of the
    margin takes all four of its spreads to go wrong at once.
    """
    beyond = np.maximum(in_margin, 0)
    return np.asarray(0.5 * (beyond / (beyond + np.maximum(-in_year, 1e-9))) ** 4)


class Judgement(NamedTuple):
    totals: Totals
    """Of the year: energy by each scenario's share of it, and the highest of their peaks."""
    violation: float
    """How far the worst scenario is outside its limits, in per unit."""
    outside: Flags
    """By service node: outside its limits at some time of the year."""
    risk: Floats
    """By service node: the `relapse_risk` of one that the plan cures."""
    emergency_kw: float
    """The load that is outside an emergency's limits, added up over the emergencies."""

    def violation_kw(self, problem: Problem) -> float:
        return float(problem.service.load_kw @ self.outside)

    def objective(self, problem: Problem, plan: Plan) -> float:
        return problem.objective.value(self.totals, annual_cost(plan))

    def score(self, problem: Problem, plan: Plan) -> float:
        """What plans are ranked by: the objective, the price of violations, and the tie-break."""
        kw = problem.service.load_kw @ (self.outside + self.risk)
        repair = problem.violation_price * (float(kw) + self.emergency_kw)
        return self.objective(problem, plan) + repair + problem.tie_break(plan)


def combine(problem: Problem, runs: Sequence[Run]) -> Judgement:
    weighted = [run for run in runs if run.scenario.share]
    totals = np.array([run.totals() for run in weighted])
    year = [run.scenario.share for run in weighted] @ totals
    for run in (run for run in runs if run.scenario.hours):
        change = (run.totals() - year) * run.scenario.hours / HOURS_PER_YEAR
        year = year + change * ~_ARE_BILLED_PEAKS
    are_peaks = _ARE_PEAKS | (_ARE_BILLED_PEAKS & (problem.study.demand_billing == "yearly"))
    in_year, today, in_margin = np.full((3, 2, len(problem.service.quantities)), -1.0)
    emergencies: dict[Network, Flags] = {}
    for run in runs:
        network, service = run.baseline.network, run.baseline.network.service
        if run.scenario.emergency:
            nodes = service.outside(*run.extremes())
            emergencies[network] = nodes | emergencies.get(network, False)
        elif run.scenario.share:
            in_year = np.fmax(in_year, service.excesses(*run.extremes()))
            own = Run(run.baseline, run.baseline.series)
            today = np.fmax(today, service.excesses(*own.extremes()))
        elif not run.scenario.taps_under:
            in_margin = np.fmax(in_margin, service.excesses(*run.extremes()))
    outside = (in_year > 0).any(axis=0)
    return Judgement(
        Totals(*np.where(are_peaks, totals.max(axis=0), year).tolist()),
        max(run.violation() for run in runs),
        outside,
        relapse_risk(in_year.max(0), np.where(today > 0, in_margin, -1).max(0)) * ~outside,
        sum(float(network.service.load_kw @ nodes) for network, nodes in emergencies.items()),
    )

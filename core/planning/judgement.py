"""Combine what a plan does in each scenario into one judgement."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from varplan.core.feeder.horizon import HOURS_PER_YEAR
from varplan.core.planning.actions.action import Plan, annual_cost
from varplan.core.planning.billing import Totals
from varplan.core.planning.network import Network
from varplan.core.planning.problem import Problem
from varplan.core.planning.solver import Run
from varplan.models.circuit import Flags

_ARE_PEAKS = np.array([name.startswith("peak") for name in Totals._fields])
_ARE_BILLED_PEAKS = np.isin(Totals._fields, ["billed_kw", "surcharged_kw"])
PER_OPERATION_PU = 0.01
"""The violation that a bank's operation too many in a day counts as, or its never closing."""
NO_MARGIN_SHARE = 0.5
"""A cure that does not hold in the margin is worth this much less than one that does."""


class Judgement(NamedTuple):
    totals: Totals
    """Of the year: energy by each scenario's share of it, and the highest of their peaks."""
    violation: float
    """How far the worst scenario is outside its limits, in per unit."""
    outside: Flags
    """By service node: outside its limits at some time of the year."""
    cured_without_margin: Flags
    """By service node: outside its limits today, and with the plan only in the margin."""
    emergency_kw: float
    """The load that is outside an emergency's limits, added up over the emergencies."""

    def violation_kw(self, problem: Problem) -> float:
        return float(problem.service.load_kw @ self.outside)

    def objective(self, problem: Problem, plan: Plan) -> float:
        return problem.objective.value(self.totals, annual_cost(plan))

    def score(self, problem: Problem, plan: Plan) -> float:
        """What plans are ranked by: the objective, the price of violations, and the tie-break."""
        kw = problem.service.load_kw @ (self.outside + NO_MARGIN_SHARE * self.cured_without_margin)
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
    outside, today, in_margin = np.zeros((3, len(problem.service.quantities)), bool)
    emergencies: dict[Network, Flags] = {}
    for run in runs:
        network = run.baseline.network
        nodes = network.service.outside(*run.extremes())
        if run.scenario.emergency:
            emergencies[network] = nodes | emergencies.get(network, False)
        elif run.scenario.share:
            outside |= nodes
            today |= problem.service.outside(*Run(run.baseline, run.baseline.series).extremes())
        else:
            in_margin |= nodes
    return Judgement(
        Totals(*np.where(are_peaks, totals.max(axis=0), year).tolist()),
        max(run.violation() for run in runs),
        outside,
        today & in_margin & ~outside,
        sum(float(network.service.load_kw @ nodes) for network, nodes in emergencies.items()),
    )

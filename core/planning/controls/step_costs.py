"""What each step of an automatic bank would gain or cost at each hour, by the linear model."""

import numpy as np

from varplan.core.planning.actions.action import Plan
from varplan.core.planning.actions.new_bank import cells
from varplan.core.planning.controls.switching import StepCosts
from varplan.core.planning.limits import Limits
from varplan.core.planning.periods import Periods
from varplan.core.planning.problem import Problem
from varplan.core.planning.sensitivity.linearization import Sensitivities
from varplan.models.circuit import Floats, Ints

# H leaves out the curvature of the voltages themselves, and comes out about this much too low.
CURVATURE_SCALE = 1.15
PENALTY_PER_PU = 1e4
"""In multiples of the whole objective: any violation outweighs any saving."""


class StepCostModel:
    """Costs are in the objective's unit, by a bank's step and by time step."""

    def __init__(
        self, problem: Problem, periods: Periods, limits: Limits, model: Sensitivities
    ) -> None:
        self._problem, self._periods, self._limits, self._model = problem, periods, limits, model
        value = problem.step_value
        self._value = value + 1e-3 * max(value.mean(), 1e-9)  # even free energy is not wasted
        self._share = 1 / np.bincount(periods.labels)[periods.labels]

    def step_costs(self, plan: Plan, index: int, steps_on: Ints) -> StepCosts:
        """For one bank of a plan, while the others switch as `steps_on` says."""
        problem, model, labels = self._problem, self._model, self._periods.labels
        sites = [site for site, _ in cells(plan)]
        option = problem.space.options[cells(plan)[index][1]]
        others = steps_on * [problem.space.options[o].step_kvar for _, o in cells(plan)]
        others[:, index] = 0
        curvature = CURVATURE_SCALE * model.curvature().column(sites[index])[sites]
        slope = model.reference.gradient[sites[index]][labels] + 2 * others @ curvature
        odd = 2 * np.arange(option.steps)[:, None] + 1
        loss_kw = slope * option.step_kvar + curvature[index] * option.step_kvar**2 * odd

        kvar = np.repeat(others[None, self._periods.steps], option.steps + 1, axis=0)
        kvar[:, :, index] = option.step_kvar * np.arange(option.steps + 1)[:, None]
        violation = np.diff([self._violation(sites, level) for level in kvar], axis=0)
        penalty = PENALTY_PER_PU * problem.scale * violation[:, labels] * self._share
        return StepCosts(loss_kw * self._value, penalty)

    def _violation(self, sites: list[int], kvar: Floats) -> Floats:
        """By period, with `kvar` by period and bank."""
        problem, model, limits = self._problem, self._model, self._limits
        source_kva = model.reference.source_kva - 1j * kvar.sum(axis=1)
        violation = np.maximum(limits.pf_shortfall(source_kva), 0)
        if problem.study.limits == "off":
            return violation
        voltages = problem.feeder.monitored.voltages
        columns = np.array([model.quantity_column(site)[voltages] for site in sites])
        # A live regulator takes out the rise at its own terminals. Real solves judge the rest.
        regulator = model.regulator_quantity[voltages]
        columns -= columns[:, regulator] * (regulator >= 0)
        voltage_pu = model.reference.monitored[:, voltages] + kvar @ columns
        excess = np.maximum(limits.low[voltages] - voltage_pu, voltage_pu - limits.high[voltages])
        total: Floats = violation + np.maximum(excess.max(axis=1), 0)
        return total

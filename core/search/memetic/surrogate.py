"""A quadratic model of the objective around a solved plan. It proposes; it never decides."""

import math
from typing import NamedTuple

import numpy as np

from varplan.core.planning.actions.action import Plan, installed_cost
from varplan.core.planning.actions.new_bank import cells
from varplan.core.planning.controls import switching
from varplan.core.planning.controls.step_costs import CURVATURE_SCALE, PENALTY_PER_PU
from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.sensitivity.linearization import Linearization
from varplan.core.search.memetic.active_set import ActiveSet
from varplan.core.search.memetic.secant import SecantHessian
from varplan.models.circuit import Floats

_MEMO_CELLS = 20_000_000
_MEMO_BANKS = 400_000
_SHUNNED_PU = 1e-4


class ModelScaling(NamedTuple):
    """Scale factors on the surrogate, used to diversify proposals."""

    curvature: float
    """Scales H. Large plans overshoot where loads change model."""
    rise: float = 1.0
    """Scales the predicted change in every monitored quantity."""
    regulated: bool = False
    """Whether regulators are taken to cancel the rise at their own terminals."""


class Surrogate:
    """Scores are in the objective's unit. Tables run over sites, types of bank and periods."""

    def __init__(self, evaluator: Evaluator) -> None:
        problem, space = evaluator.problem, evaluator.problem.space
        self.space, self._model = space, evaluator.sensitivities()
        self._value = evaluator.periods.totals(problem.step_value)
        self._penalty = PENALTY_PER_PU * problem.scale
        costs = space.annual_costs
        self._price = problem.tie_breaks(costs) + costs * problem.objective.is_money
        self.budget = space.budget
        self._step_kvar = np.array([option.step_kvar for option in space.options])
        self._steps = np.array([option.steps for option in space.options])
        self._given, self._adapts = _given_schedules(evaluator)
        self.allowed = space.allowed & _within_voltage_step(evaluator)
        self._reference_score = problem.objective_of(problem.reference, ())
        self._active = ActiveSet(evaluator)
        self._kvar_of = np.array([option.kvar for option in space.options])
        self._shunned: list[float] = []
        self._moves: dict[tuple[Plan, ModelScaling], Floats] = {}
        self._parts: dict[tuple[Plan, ModelScaling], tuple[float, float, float]] = {}
        self._schedules: dict[tuple[Plan, ModelScaling], dict[int, Floats]] = {}
        self.move_to(self._model.reference)

    def move_to(self, linearization: Linearization) -> None:
        if linearization is self._model.reference:
            self._curvature = SecantHessian(self._model.curvature())
        elif (
            linearization.controls == self.linearization.controls
        ):  # a tap that moves is no curvature
            sites, change = self._change(linearization.kvar)
            weights = self._value / (self._value.sum() or 1)
            seen = (
                (linearization.gradient - self.linearization.gradient)
                @ weights
                / (2 * CURVATURE_SCALE)
            )
            self._curvature.update(sites, change @ weights, seen)
        self.linearization: Linearization = linearization
        self._offset = self._reference_score + self._value @ (
            linearization.loss_kw - self._model.reference.loss_kw
        )
        self._active.move_to(linearization)
        self._forget()

    def shun(self, totals_kvar: list[float]) -> None:
        """Take plans of these total sizes to be no better than one that breaks a limit."""
        if totals_kvar != self._shunned:
            self._shunned = totals_kvar
            self._forget()

    def spend_at_most(self, budget: float) -> None:
        self.budget = budget
        self._forget()

    def _forget(self) -> None:
        self._moves.clear()
        self._schedules.clear()
        self._parts.clear()

    def _change(self, kvar: dict[int, Floats]) -> tuple[list[int], Floats]:
        """The sites at which a plan differs from the linearised one, and by how much by period."""
        sites = sorted({*kvar, *self.linearization.kvar})
        change = [kvar.get(site, 0.0) - self.linearization.kvar.get(site, 0.0) for site in sites]
        return sites, np.array(change).reshape(len(sites), len(self._value))

    def _kvar(self, plan: Plan, scaling: ModelScaling) -> dict[int, Floats]:
        """By site and period. An automatic bank is taken to switch as well as it could."""
        if (plan, scaling) not in self._schedules:
            if len(self._schedules) * len(plan) > _MEMO_BANKS:
                self._forget()
            kvar = {site: self._given[site, option] for site, option in cells(plan)}
            adapting = [cell for cell in cells(plan) if self._adapts[cell[1]]]
            for site, option in adapting * min(len(adapting), 2):
                rest = {other: sizes for other, sizes in kvar.items() if other != site}
                _, wish, floor, cap = self._pull(
                    *self._change(rest), scaling, slice(site, site + 1)
                )
                kvar[site] = self._levels(wish, floor, cap, [option])[0, 0]
            self._schedules[plan, scaling] = kvar
        return self._schedules[plan, scaling]

    def _pull(
        self, sites: list[int], change: Floats, scaling: ModelScaling, at: slice
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """By site and period: the loss gradient, and the best, least and most kvar to add."""
        slope = self.linearization.gradient[at]
        if sites:
            columns = self._curvature.columns(sites)[:, at]
            slope = slope + 2 * scaling.curvature * columns.T @ change
        wish = -slope / (2 * scaling.curvature * self._curvature.diagonal[at, None])
        if not self._adapts.any():
            return slope, wish, wish, wish
        return (
            slope,
            wish,
            *self._active.kvar_range(sites, change, scaling.rise, scaling.regulated, at),
        )

    def _levels(self, wish: Floats, floor: Floats, cap: Floats, options: list[int]) -> Floats:
        step = self._step_kvar[options, None]
        steps = np.maximum(np.rint(wish[:, None] / step), np.ceil(floor[:, None] / step))
        steps = np.minimum(steps, np.floor(cap[:, None] / step))
        levels: Floats = np.clip(steps, 0, self._steps[options, None]) * step
        return levels

    def parts(self, plan: Plan, scaling: ModelScaling) -> tuple[float, float, float]:
        """The predicted score is the first, plus the scaling's curvature times the second.

        The third is the predicted violation.
        """
        if (plan, scaling) in self._parts:
            return self._parts[plan, scaling]
        sites, change = self._change(self._kvar(plan, scaling))
        linear = self._offset + sum(self._price[cell] for cell in cells(plan))
        curved = 0.0
        if sites:
            linear += (self.linearization.gradient[sites] * change).sum(axis=0) @ self._value
            curvature = self._curvature.columns(sites)[:, sites]
            curved = (change * (curvature @ change)).sum(axis=0) @ self._value
        excess = self._active.excess(sites, change, scaling.rise, scaling.regulated)
        self._parts[plan, scaling] = (
            float(linear),
            float(curved),
            float(np.maximum(excess, 0).sum()),
        )
        return self._parts[plan, scaling]

    def predict(self, plan: Plan, scaling: ModelScaling) -> float:
        if installed_cost(plan) > self.budget:
            return math.inf
        linear, curved, violation = self.parts(plan, scaling)
        if self._shunned and self.space.total_kvar(plan) in self._shunned:
            violation += _SHUNNED_PU
        return linear + scaling.curvature * curved + self._penalty * violation

    def additions(self, rest: Plan, scaling: ModelScaling) -> Floats:
        """By site and option, the prediction for `rest` with that bank added."""
        if (rest, scaling) in self._moves:
            return self._moves[rest, scaling]
        sites, change = self._change(self._kvar(rest, scaling))
        slope, wish, floor, cap = self._pull(sites, change, scaling, slice(None))
        kvar = self._given
        if self._adapts.any():
            kvar = kvar.copy()
            kvar[:, self._adapts] = self._levels(wish, floor, cap, [*np.flatnonzero(self._adapts)])
        linear, curved, _ = self.parts(rest, scaling)
        total: Floats = np.einsum("sop,sp->so", kvar, slope * self._value)
        total += linear + scaling.curvature * curved + self._price
        total += scaling.curvature * self._curvature.diagonal[:, None] * (kvar**2 @ self._value)
        total += self._penalty * self._active.with_each(
            sites, change, scaling.rise, scaling.regulated, kvar
        )
        if self._shunned:
            totals = (self.space.total_kvar(rest) + self._kvar_of).round(6)
            total += self._penalty * _SHUNNED_PU * np.isin(totals, self._shunned)
        taken = np.zeros(len(total), bool)
        for action in rest:
            taken |= self.space.site_bus == action.bus
        affordable = self.space.installed_costs <= self.budget - installed_cost(rest)
        total[~self.allowed | taken[:, None] | ~affordable] = np.inf
        if len(self._moves) * total.size > _MEMO_CELLS:
            self._forget()
        self._moves[rest, scaling] = total
        return total

    def learn(self, plan: Plan, scaling: ModelScaling) -> bool:
        """Hold the plan against every limit. True if it breaks one that was not watched."""
        sites, change = self._change(self._kvar(plan, scaling))
        learnt = self._active.learn(sites, change, scaling.rise, scaling.regulated)
        if learnt:
            self._forget()
        return learnt


def _given_schedules(evaluator: Evaluator) -> tuple[Floats, np.ndarray]:
    """The kvar in service by site, option and period, and the options that choose their own."""
    problem, steps = evaluator.problem, evaluator.periods.steps
    space, by_pf = problem.space, problem.study.control_type == "pf"
    kvar = np.zeros((len(space.sites), len(space.options), len(steps)))
    kvar[:] = np.array([option.kvar for option in space.options])[:, None]
    for site, number in np.argwhere(space.usable).tolist() if space.switches else ():
        option = space.options[number]
        if option.mode == "semi-automatic":
            kvar[site, number] *= evaluator.tuner.load_setting(site).steps_on[steps]
        elif option.mode == "automatic" and by_pf:
            size, kva = option.step_kvar, problem.signals.feed_kva(space.sites[site])[steps]
            closes, opens = switching.pf_triggers(
                kva, size, option.steps, problem.study.pf_target, size
            )
            # A step that ever closes stays so until the line leads.
            kvar[site, number] = size * (closes.any(axis=1, keepdims=True) & ~opens).sum(axis=0)
    return kvar, np.array([option.mode == "automatic" and not by_pf for option in space.options])


def _within_voltage_step(evaluator: Evaluator) -> np.ndarray:
    """By site and option. Generous, since real solves have the last word."""
    problem, checks = evaluator.problem, evaluator.problem.study.checks
    space, voltages = problem.space, problem.feeder.monitored.voltages
    if "voltage-step" not in checks.enforce or not space.switches:
        return np.ones_like(space.allowed)
    column = evaluator.sensitivities().quantity_column
    rise = [column.__wrapped__(site)[voltages].max() for site in range(len(space.sites))]
    step_kvar = [option.step_kvar * (option.mode != "fixed") for option in space.options]
    within: np.ndarray = 100 * np.outer(rise, step_kvar) <= 1.03 * checks.max_voltage_step_pct
    return within

"""The plan model, and what solved plans have taught the search about it."""

import math
from collections import Counter

import numpy as np

from varplan.core.planning.actions.action import Action, Plan, installed_cost
from varplan.core.planning.actions.new_bank import BankAction
from varplan.core.planning.band_bottom import lowered
from varplan.core.planning.day_evaluator import DayEvaluator
from varplan.core.planning.evaluator import Evaluation
from varplan.core.planning.sensitivity.plan_model import HARD_PENALTY, Change
from varplan.core.planning.spacing import Spacing
from varplan.models.circuit import Floats

_BAND_MARGIN_PU = 2e-4
_STEP_SWELL = 1.05
_BLAME_SHARE = 0.03


class CoordinatedSurrogate:
    """Scores are in the objective's unit, and include a penalty for each limit broken.

    Where a plan that seemed within a limit broke it, a margin is kept from then on: a tap can land
    anywhere in its band. `caution` says how much of those margins counts.
    """

    def __init__(self, evaluator: DayEvaluator) -> None:
        problem = self._problem = evaluator.problem
        self._evaluator, self.model = evaluator, evaluator.new_plan_model()
        self.spacing, self.budget = Spacing(problem), problem.space.budget
        enforced = problem.study.checks.enforce
        self._bottom = evaluator.band_bottom if "regulator-band" in enforced else None
        self._bottom_error: Floats | None = None
        step_pct = problem.study.checks.max_voltage_step_pct
        self._most_step_pu = step_pct / 100 if "voltage-step" in enforced else math.inf
        self._margins = np.zeros((2, len(problem.limits.low)))
        self._usable: dict[Action, bool] = dict.fromkeys(problem.space.pinned, True)
        self._blame: Counter[Action] = Counter()
        self._known: dict[Plan, tuple[float, float]] = {}
        self.set_caution(1.0)

    def set_caution(self, caution: float) -> None:
        self._caution = caution
        self._below, self._above = caution * self._margins[:, self.model.watched]
        self._known.clear()

    @property
    def has_margins(self) -> bool:
        return bool(self._margins.any())

    def ban(self, action: Action) -> None:
        self._usable[action] = action in self._problem.space.pinned
        self._known.clear()

    def _is_usable(self, action: Action) -> bool:
        if action not in self._usable:
            usable = True
            if isinstance(action, BankAction) and action.switched and self._most_step_pu < math.inf:
                feeder, voltages = self.model.feeder, self._problem.monitored.voltages
                rise = sum(
                    feeder.quantity_column(feeder.column[s])[voltages] * n for s, n in action.units
                )
                usable = _STEP_SWELL * np.max(rise) * action.type.step_kvar <= self._most_step_pu
            self._usable[action] = bool(usable)
        return self._usable[action]

    def predict(self, plan: Plan, penalty: float = HARD_PENALTY, bound: float = math.inf) -> float:
        """A score at or above `bound` may be too low, since the limits are then not looked at."""
        if plan not in self._known:
            if installed_cost(plan) > self.budget or not all(map(self._is_usable, plan)):
                return math.inf
            model = self.model
            change = model.change(plan)
            power = model.power(change)
            blame = _BLAME_SHARE * model.stake * sum(self._blame[action] for action in plan)
            value = model.objective(plan, power) + self._problem.tie_break(plan) + blame
            if value >= bound:
                return value
            if not self.spacing.is_spaced(plan):
                return math.inf
            lowest, highest = model.extremes(change)
            violation = model.violation(lowest - self._below, highest + self._above, power)
            violation += self._band_violation(plan, change)
            self._known[plan] = value + model.violation_cost(lowest, highest), violation
        value, violation = self._known[plan]
        return value + penalty * self.model.stake * violation

    def _at_bottom(self, change: Change) -> Floats:
        taps = self.model.feeder.taps(change.columns, change.kvar, change.settings, bottom=True)
        lowest: Floats = self.model.quantities(change._replace(taps=taps)).min(axis=0)
        return lowest[: len(self._problem.service.quantities)]

    def _band_violation(self, plan: Plan, change: Change) -> float:
        if not self._bottom or not (actions := lowered(plan)):
            return 0.0
        if self._bottom_error is None:
            today, predicted = self._bottom.today, self._at_bottom(self.model.change(()))
            self._bottom_error = np.zeros(len(predicted)) if today is None else today - predicted
        short = self._bottom.floor + _BAND_MARGIN_PU - self._at_bottom(change) - self._bottom_error
        return float(short[self._bottom.judged(actions)].max(initial=0))

    def correct_at(self, plan: Plan, evaluation: Evaluation) -> None:
        """Make the model exact at a solved plan."""
        if not (run := self._evaluator.run(plan)):
            return
        lowest, highest = self._evaluator.extremes(run.series)
        self.model.watch_broken(lowest, highest)
        self.model.calibrate(plan, lowest, highest, evaluation.objective)
        if self._bottom and self._bottom.known(plan) and self._bottom_error is not None:
            found, judged = self._bottom.lowest(run.built), self._bottom.judged(lowered(plan))
            if found is not None:
                error = found - self._at_bottom(self.model.change(plan))
                self._bottom_error = np.where(judged, error, self._bottom_error)
        self.set_caution(self._caution)

    def learn_from(self, plan: Plan, evaluation: Evaluation, trusted: Plan) -> None:
        """Take note of a plan that failed. The actions of `trusted` are not to blame."""
        run, limits = (
            self._evaluator.run(plan) if evaluation.score < math.inf else None,
            self._evaluator.limits,
        )
        explained = "regulator-band" in evaluation.failure
        if run:
            lowest, highest = self._evaluator.extremes(run.series)
            watched, (least, most) = (
                self.model.watched,
                self.model.extremes(self.model.change(plan)),
            )
            errors = least - lowest[watched], highest[watched] - most
            broken = lowest < limits.low, highest > limits.high
            for margins, error, breaks in zip(self._margins, errors, broken, strict=True):
                margins[watched] = np.maximum(margins[watched], error * breaks[watched])
            explained |= bool(np.any(broken))
        if not explained:
            suspects = [action for action in plan if action not in trusted]
            self._blame.update(suspects)
        self.set_caution(self._caution)

"""The plan model, and what solved plans have taught the search about it."""

import math
from collections import Counter
from collections.abc import Iterable
from itertools import islice

import numpy as np

from varplan.core.planning.actions.action import Action, Plan, installed_cost
from varplan.core.planning.actions.new_bank import BankAction
from varplan.core.planning.band_bottom import lowered
from varplan.core.planning.built_plan import BuiltPlan
from varplan.core.planning.day_evaluator import DayEvaluator
from varplan.core.planning.evaluator import Evaluation
from varplan.core.planning.sensitivity.plan_model import HARD_PENALTY, Change
from varplan.core.planning.spacing import Spacing
from varplan.models.circuit import Floats
from varplan.models.solves import TimeSeriesResult

_BAND_MARGIN_PU = 2e-4
_STEP_SWELL = 1.05
_BLAME_SHARE = 0.03
_LOW_SHARE = 0.7
_MARGIN_OVER_EXCESS = 0.5
_MOST_MARGIN_PU = 0.001
_PLANS_AT_ONCE = 128
_KEPT_VALUES = 100_000


class CoordinatedSurrogate:
    """Scores are in the objective's unit, and include a penalty for each limit broken.

    It has two views. The near one takes the taps to rest as they do in the plan that it was last
    corrected at, which holds for a small change. The wide one takes them to rest anywhere within
    a share of their bands. It also keeps a margin wherever a plan has broken a limit.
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
        self._before_limits: dict[float | None, dict[Plan, tuple[float, float]]] = {
            None: {},
            0.0: {},
        }
        """By where the taps rest: `PlanModel.raw_scores`, with each plan's tie-break."""
        self._peak_error: Floats = np.zeros(len(problem.limits.low))
        self._unforeseen = np.zeros((2, len(problem.limits.low)))
        """How far the last plan that it was corrected at broke a limit beyond the wide view."""
        self._band_share: float | None = None
        self.look(None)

    def look(self, band_share: float | None) -> None:
        """Take the wide view with this share of each band, or with None the near view."""
        self._band_share = band_share if self._problem.taps_live else None
        self._place = None if self._band_share is None else 0.0
        watched = self.model.watched
        margins = np.maximum(self._margins[:, watched], self._unforeseen[:, watched])
        self._below, self._above = margins * (band_share is not None)
        self._low_error = self._peak_error[watched]
        self._known.clear()

    def _extremes(self, change: Change) -> tuple[Floats, Floats]:
        if self._band_share is None:
            return self.model.extremes(change)
        values, spread = (
            self.model.quantities(change),
            self._band_share * self.model.band_spread(change),
        )
        # The lowest voltage comes at one step, and the highest has many chances at the band's top.
        return values.min(axis=0) + self._low_error - _LOW_SHARE * spread, values.max(
            axis=0
        ) + spread

    def ban(self, action: Action) -> None:
        self._usable[action] = action in self._problem.space.pinned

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

    def _is_open(self, plan: Plan) -> bool:
        affordable = self.budget == math.inf or installed_cost(plan) <= self.budget
        return affordable and all(map(self._is_usable, plan))

    def prepare(self, plans: Iterable[Plan]) -> None:
        """Make `predict` quick for these plans, by working out their objectives together."""
        values = self._before_limits[self._place]
        if len(values) > _KEPT_VALUES:
            values.clear()
        new = (plan for plan in plans if plan not in values and self._is_open(plan))
        while batch := [*islice(new, _PLANS_AT_ONCE)]:
            found = zip(batch, self.model.raw_scores(batch, self._place), strict=True)
            values |= {p: (value + self._problem.tie_break(p), pf) for p, (value, pf) in found}

    def predict(self, plan: Plan, penalty: float = HARD_PENALTY, bound: float = math.inf) -> float:
        """A score at or above `bound` may be too low, since not every limit is then looked at."""
        if not self._is_open(plan):
            return math.inf
        if plan not in self._known:
            model, values = self.model, self._before_limits[self._place]
            if plan not in values:
                self.prepare([plan])
            value, violation = values[plan]
            value += model.objective_error
            if self._blame:
                value += _BLAME_SHARE * model.stake * sum(self._blame[action] for action in plan)
            if (least := value + penalty * model.stake * violation) >= bound:
                return least
            if not self.spacing.is_spaced(plan):
                return math.inf
            change = model.change(plan, place=self._place)
            lowest, highest = self._extremes(change)
            violation += model.watched_violation(lowest - self._below, highest + self._above)
            value += model.violation_cost(lowest, highest)
            if (least := value + penalty * model.stake * violation) >= bound:
                return least
            self._known[plan] = value, violation + self._band_violation(plan, change)
        value, violation = self._known[plan]
        return value + penalty * self.model.stake * violation

    def _at_bottom(self, change: Change) -> Floats:
        taps = self.model.feeder.taps(change.columns, change.kvar, change.settings, -1.0)
        lowest: Floats = self.model.quantities(change._replace(taps=taps)).min(axis=0)
        return lowest[: len(self.model.served)]

    def _band_violation(self, plan: Plan, change: Change) -> float:
        if not self._bottom or not (actions := lowered(plan)):
            return 0.0
        served = self.model.served
        if self._bottom_error is None:
            today, predicted = self._bottom.today, self._at_bottom(self.model.change(()))
            self._bottom_error = (
                np.zeros(len(predicted)) if today is None else today[served] - predicted
            )
        short = (
            self._bottom.floor[served]
            + _BAND_MARGIN_PU
            - self._at_bottom(change)
            - self._bottom_error
        )
        return float(short[self._bottom.judged(actions)[served]].max(initial=0))

    def correct_at(self, plan: Plan, evaluation: Evaluation) -> None:
        """Make the model exact at a solved plan."""
        if not (run := self._evaluator.run(plan)):
            return
        lowest, highest = self._evaluator.extremes(run.series)
        self.model.watch_broken(lowest, highest)
        self.model.calibrate(plan, lowest, highest, evaluation.objective)
        self._correct_peak(*run)
        self._correct_wide_view(plan, lowest, highest)
        if self._bottom and self._bottom.known(plan) and self._bottom_error is not None:
            found, judged = self._bottom.lowest(run.built), self._bottom.judged(lowered(plan))
            if found is not None:
                served = self.model.served
                error = found[served] - self._at_bottom(self.model.change(plan))
                # A node that is not followed may be lower than any that is.
                room = (found - self._bottom.floor)[judged].min(initial=np.inf)
                seen = (found - self._bottom.floor)[served][judged[served]].min(initial=np.inf)
                error = error - (seen - room if room < 0 and room < seen < np.inf else 0)
                self._bottom_error = np.where(judged[served], error, self._bottom_error)
        self.look(self._band_share)

    def _correct_wide_view(self, plan: Plan, lowest: Floats, highest: Floats) -> None:
        """Or it would go on proposing a plan that has been seen to break a limit."""
        model, share = self.model, self._band_share
        self.look(1.0)
        low, high = self._extremes(model.change(plan, place=self._place))
        lowest, highest = lowest[model.watched], highest[model.watched]
        broken = np.array([lowest < model.low, highest > model.high])
        self._unforeseen[:] = 0
        self._unforeseen[:, model.watched] = np.array([low - lowest, highest - high]) * broken
        self._band_share = share

    def _correct_peak(self, built: BuiltPlan, series: TimeSeriesResult) -> None:
        """The model's error at the peak, with the taps and banks as they really were."""
        model, evaluator = self.model, self._evaluator
        periods = np.flatnonzero(evaluator.periods.steps == evaluator.steps[series.peak_step])
        for period in periods.tolist() if self._problem.taps_live else ():
            change = model.as_solved(built, series, series.peak_step, period)
            predicted = model.quantities(change)[period]
            self._peak_error[model.watched] = series.at_peak[model.watched] - predicted

    def learn_from(self, plan: Plan, evaluation: Evaluation, trusted: Plan) -> None:
        """Take note of a plan that failed. The actions of `trusted` are not to blame."""
        run, limits = (
            self._evaluator.run(plan) if evaluation.score < math.inf else None,
            self._evaluator.limits,
        )
        explained = evaluation.failed_check == "regulator-band"
        if run:
            lowest, highest = self._evaluator.extremes(run.series)
            excess = np.maximum([limits.low - lowest, highest - limits.high], 0)
            self._margins = np.maximum(
                self._margins, np.minimum(_MARGIN_OVER_EXCESS * excess, _MOST_MARGIN_PU)
            )
            explained |= bool(excess.any())
        if not explained:
            suspects = [action for action in plan if action not in trusted]
            if evaluation.failed_check == "voltage-step":
                suspects = [a for a in suspects if isinstance(a, BankAction) and a.switched]
            self._blame.update(suspects)
        self.look(self._band_share)

"""Predict what a whole plan does, from the linear feeder. It proposes; it never decides."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from varplan.core.planning.actions.action import Action, Plan, RegulatorSetting, annual_cost
from varplan.core.planning.actions.new_bank import BankAction, bank_actions
from varplan.core.planning.built_plan import BuiltPlan
from varplan.core.planning.controls.schedules import Schedules
from varplan.core.planning.controls.step_costs import CURVATURE_SCALE
from varplan.core.planning.limits import Limits
from varplan.core.planning.objective import Totals, load_hours
from varplan.core.planning.periods import Periods
from varplan.core.planning.problem import Problem
from varplan.core.planning.sensitivity.linear_feeder import LinearFeeder
from varplan.models.circuit import Complexes, Floats, Ints
from varplan.models.solves import TimeSeriesResult, power_factor

HARD_PENALTY = 1e4
"""Per unit of violation, in multiples of all there is to gain: any violation outweighs it."""
_WATCHED_LOADINGS = 80
_WATCHED_IN_A_ZONE = 40
_SAMPLED_SERVICE_NODES = 120
_EDGE_PU = 0.002
"""A node's load counts as outside the limits gradually, over this much voltage."""
_SAME_PF = 0.004


class Change(NamedTuple):
    """Against the reference: `kvar` by column of the linear feeder and period, `taps` by unit."""

    columns: list[int]
    kvar: Floats
    settings: dict[int, RegulatorSetting]
    taps: Floats


class PlanModel:
    """Predictions are corrected by their error at one solved plan: at first, the reference.

    Of the monitored quantities it follows the `watched`: a sample of the service nodes, and
    those of the others that are near a limit or have been seen to break it.
    """

    def __init__(
        self,
        problem: Problem,
        periods: Periods,
        limits: Limits,
        feeder: LinearFeeder,
        schedules: Schedules,
    ) -> None:
        self.problem, self.feeder, self.schedules = problem, feeder, schedules
        self._steps, self._limits = periods.steps, limits
        horizon, reference = problem.horizon, problem.reference
        self.loss_hours = periods.totals(horizon.weights_h * horizon.year_scale)
        self.load_hours = periods.totals(load_hours(horizon))
        self._totals = Totals.of(reference, horizon)
        self._power = np.array(
            [
                s[self._steps]
                for s in (reference.loss_kw, reference.source_kva, problem.meter_kva(reference))
            ]
        )
        self._least_leading = 0.0
        if "leading-pf" in problem.study.checks.enforce:
            today = float(_leading_pf(self._power[2]))
            limit = problem.study.checks.min_leading_pf
            self._least_leading = limit if today >= limit else today - _SAME_PF
        self.stake = problem.stake
        self._parts: dict[Action, tuple[list[int], Floats]] = {}
        self.served, self._served_kw = _sample_service(problem, feeder)
        """Which of `Problem.service` come first in `watched`."""
        self._service_low, self._service_high = (
            problem.service.low[self.served],
            problem.service.high[self.served],
        )
        room = -limits.excess(reference.lowest, reference.highest) / limits.weight
        room[problem.service.quantities] = np.inf
        voltages = problem.monitored.voltages.stop
        nearest = [
            _extremes_by_zone(feeder, np.flatnonzero(room[:voltages] < 0.1), room),
            voltages + np.argsort(room[voltages:], kind="stable")[:_WATCHED_LOADINGS],
        ]
        near = np.concatenate(nearest)
        self._watch(
            np.concatenate([problem.service.quantities[self.served], near[room[near] < 0.3]])
        )
        self.calibrate((), reference.lowest, reference.highest, problem.objective_of(reference, ()))

    def _watch(self, quantities: Ints) -> None:
        self.watched = quantities
        self._reference = self.feeder.monitored[:, quantities]
        self._tap_columns = self.feeder.tap_columns[:, quantities]
        self._band_columns = self.feeder.band_columns[:, quantities]
        self._columns: dict[int, Floats] = {}
        limits = self._limits
        self.low, self.high, self._weight = (
            values[quantities] for values in (limits.low, limits.high, limits.weight)
        )

    def watch_broken(self, lowest: Floats, highest: Floats) -> None:
        """Follow what a solved plan breaks from now on. Call `calibrate` next."""
        excess = self._limits.excess(lowest, highest)
        excess[self.watched] = 0
        if len(broken := np.argsort(-excess, kind="stable")[: min((excess > 0).sum(), 30)]):
            self._watch(np.concatenate([self.watched, broken]))

    def calibrate(self, plan: Plan, lowest: Floats, highest: Floats, objective: float) -> None:
        """Make the predictions exact at a plan, given what its solve found."""
        change = self.change(plan)
        voltages = self.quantities(change)
        self.low_error = lowest[self.watched] - voltages.min(axis=0)
        self.high_error = highest[self.watched] - voltages.max(axis=0)
        self.objective_error = 0.0
        self.objective_error = objective - self.objective(plan, self.power(change))

    def change(
        self, plan: Plan, steps_on: Mapping[Action, Ints] | None = None, place: float | None = None
    ) -> Change:
        """A bank is on as it is meant to be, unless `steps_on` says otherwise.

        `place` is where regulators rest in their bands: see `LinearFeeder.taps`.
        """
        columns, kvar, settings = self._actions(plan, steps_on)
        return Change(columns, kvar, settings, self.feeder.taps(columns, kvar, settings, place))

    def as_solved(
        self, built: BuiltPlan, series: TimeSeriesResult, step: int, period: int
    ) -> Change:
        """At that period, every bank and tap stands as at that step of the plan's own run."""
        problem, plan = self.problem, built.plan
        steps_on: dict[Action, Ints] = {
            action: np.full(problem.step_count, built.steps_on(action, series)[step])
            for action in bank_actions(plan)
        }
        columns, kvar, settings = self._actions(plan, steps_on)
        changed = [action.takes_out for action in plan]
        for device in problem.space.devices.banks if problem.scripts.kept else ():
            if device not in changed:
                now, today = map(device.kvar_in_service, (series, problem.reference))
                for (site, on), (_, was) in zip(now, today, strict=True):
                    columns.append(self.feeder.column[site])
                    kvar = np.vstack([kvar, on[step] - was[self._steps]])
        taps = self.feeder.taps(columns, kvar, settings, None)
        taps[:, period] = self.feeder.tap_change(series.taps[step], period)
        return Change(columns, kvar, settings, taps)

    def _actions(
        self, plan: Plan, steps_on: Mapping[Action, Ints] | None = None
    ) -> tuple[list[int], Floats, dict[int, RegulatorSetting]]:
        columns: list[int] = []
        rows: list[Floats] = [np.zeros((0, len(self._steps)))]
        settings: dict[int, RegulatorSetting] = {}
        for action in plan:
            if steps_on and action in steps_on:
                part = self._part(action, steps_on[action])
            elif (known := self._parts.get(action)) is None:
                on = self.schedules.wanted(action) if isinstance(action, BankAction) else None
                part = self._parts[action] = self._part(action, on)
            else:
                part = known
            columns += part[0]
            rows.append(part[1])
            settings |= action.regulator_settings
        return columns, np.concatenate(rows), settings

    def _part(self, action: Action, on: Ints | None) -> tuple[list[int], Floats]:
        by_column: dict[int, Floats] = {}
        for site, kvar in self.schedules.kvar_changes(
            (action,), {} if on is None else {action: on}
        ):
            column = self.feeder.column[site]
            by_column[column] = by_column.get(column, 0) + kvar[self._steps]
        return list(by_column), np.array([*by_column.values()]).reshape(-1, len(self._steps))

    def power(self, change: Change) -> Complexes:
        """By period: the loss, the kVA at the source, and the kVA at the meter."""
        power: Complexes = self._powers(
            np.array([change.columns], int), change.kvar[None], change.taps[None]
        )[:, 0]
        return power

    def _powers(self, columns: Ints, kvar: Floats, taps: Floats) -> Complexes:
        """The first axis of each argument runs over plans, as does the second of the result."""
        power: Complexes = self._power[:, None] + self.feeder.power_change(columns, kvar, taps)
        if columns.size:
            used = np.array(sorted(set(columns.ravel().tolist())))
            among = np.array([self.feeder.curvature_column(c)[used] for c in used.tolist()])
            places = used.searchsorted(columns)
            curvature = among[places[:, :, None], places[:, None, :]]
            power[:2] += CURVATURE_SCALE * (kvar * (curvature @ kvar)).sum(axis=1)
        return power

    def totals(self, power: Complexes) -> Totals:
        return Totals(*self._totals_by_plan(power[:, None])[:, 0].tolist())

    def _totals_by_plan(self, power: Complexes) -> Floats:
        loss, drawn = power[:2].real - self._power[:2, None].real
        loss_kwh = loss @ self.loss_hours
        return np.array(
            [
                self._totals.annual_loss_kwh + loss_kwh,
                power[0].real.max(axis=1),
                self._totals.annual_source_kwh + loss_kwh + (drawn - loss) @ self.load_hours,
                power[1].real.max(axis=1),
                np.abs(power[1]).max(axis=1),
            ]
        )

    def objective(self, plan: Plan, power: Complexes) -> float:
        value = self.problem.objective.value(self.totals(power), annual_cost(plan))
        return value + self.objective_error

    def raw_scores(self, plans: Sequence[Plan], place: float | None) -> list[tuple[float, float]]:
        """Each plan's objective, before `objective_error` is added, and its `pf_violation`.

        Many plans take little longer than one.
        """
        parts = [self._actions(plan) for plan in plans]
        width = max(len(own) for own, _, _ in parts)
        # A plan with fewer columns than another is filled up with no kvar.
        columns = np.zeros((len(plans), width), int)
        kvar = np.zeros((len(plans), width, len(self._steps)))
        for row, (own, sizes, _) in enumerate(parts):
            columns[row, : len(own)], kvar[row, : len(own)] = own, sizes
        wanted = np.array([self.feeder.wanted(settings, place) for _, _, settings in parts])
        power = self._powers(columns, kvar, self.feeder.taps_to_meet(wanted, columns, kvar))
        value, totals = self.problem.objective.value, self._totals_by_plan(power).T.tolist()
        found = zip(plans, totals, self.pf_violation(power).tolist(), strict=True)
        return [(value(Totals(*total), annual_cost(plan)), pf) for plan, total, pf in found]

    def quantities(self, change: Change) -> Floats:
        """By period and watched quantity, uncorrected."""
        for column in change.columns:
            if column not in self._columns:
                self._columns[column] = self.feeder.quantity_column(column)[self.watched]
        effects = np.vstack([*(self._columns[c] for c in change.columns), self._tap_columns])
        moved: Floats = np.vstack([change.kvar, change.taps]).T.astype(np.float32) @ effects
        return np.add(moved, self._reference, out=moved)

    def extremes(self, change: Change) -> tuple[Floats, Floats]:
        """The lowest and the highest of each watched quantity."""
        values = self.quantities(change)
        return values.min(axis=0) + self.low_error, values.max(axis=0) + self.high_error

    def band_spread(self, change: Change) -> Floats:
        """By watched quantity, how far it moves between the middle of a band and its edge."""
        spread: Floats = self.feeder.half_bands(change.settings) @ self._band_columns
        return spread

    def violation(self, lowest: Floats, highest: Floats, power: Complexes) -> float:
        return self.watched_violation(lowest, highest) + float(self.pf_violation(power))

    def watched_violation(self, lowest: Floats, highest: Floats) -> float:
        excess = np.maximum(self.low - lowest, highest - self.high) * self._weight
        worst = float(excess.max(initial=0))
        return worst + float(np.maximum(excess, 0).mean()) if worst else 0.0

    def pf_violation(self, power: Complexes) -> Floats:
        """Of one plan's power, or by plan."""
        violation: Floats = np.zeros(power.shape[1:-1])
        if self._limits.min_pf:
            violation += self._limits.pf_shortfall(power[2]).max(axis=-1, initial=0)
        if self._least_leading:
            violation += np.maximum(self._least_leading - _leading_pf(power[2]), 0)
        return violation

    def violation_cost(self, lowest: Floats, highest: Floats) -> float:
        """Smoothed, and a little higher for a node that is far outside, so that it has a slope."""
        if not (price := self.problem.violation_price):
            return 0.0
        count = len(self.served)
        excess = np.maximum(
            self._service_low - lowest[:count], highest[:count] - self._service_high
        )
        excess /= _EDGE_PU
        share = np.minimum(np.maximum(0.5 + excess, 0), 1) + 0.004 * np.maximum(excess, 0)
        return price * float(self._served_kw @ share)

    def score(self, plan: Plan, steps_on: Mapping[Action, Ints] | None = None) -> float:
        change = self.change(plan, steps_on)
        power, (lowest, highest) = self.power(change), self.extremes(change)
        penalty = HARD_PENALTY * self.stake * self.violation(lowest, highest, power)
        score = self.objective(plan, power) + self.violation_cost(lowest, highest) + penalty
        return score if math.isfinite(score) else math.inf


def _extremes_by_zone(feeder: LinearFeeder, quantities: Ints, room: Floats) -> Ints:
    """Those with the least room, of each group that the same taps move."""
    moved = np.abs(feeder.tap_columns[:, quantities]) > 0.5
    zones = 2.0 ** np.arange(len(moved)) @ moved
    groups = [quantities[zones == zone] for zone in np.unique(zones)]
    count = (
        max(_WATCHED_IN_A_ZONE // max(len(groups) // 2, 1), 6)
        if len(groups) > 1
        else 3 * _WATCHED_IN_A_ZONE
    )
    return np.concatenate(
        [quantities[:0], *(g[np.argsort(room[g], kind="stable")[:count]] for g in groups)]
    )


def _sample_service(problem: Problem, feeder: LinearFeeder) -> tuple[Ints, Floats]:
    """Service nodes that stand for all, by their places in `Problem.service`, and the kW of each.

    The extremes stand for themselves. Of the others, those near a limit are sampled more closely.
    """
    service, series = problem.service, problem.reference
    every = np.arange(len(service.quantities))
    if len(every) <= 3 * _SAMPLED_SERVICE_NODES:
        return every, service.load_kw
    below, above = (series.lowest - problem.nominal.low), (problem.nominal.high - series.highest)
    edges = [_extremes_by_zone(feeder, service.quantities, room) for room in (below, above)]
    own = np.isin(service.quantities, np.concatenate(edges))
    kw, room = service.load_kw * own, np.minimum(below, above)[service.quantities]
    chosen = own.copy()
    rest = every[~own][np.argsort(room[~own], kind="stable")]
    for part in np.split(rest, [len(rest) // 5]):
        for group in np.array_split(part, min(_SAMPLED_SERVICE_NODES, max(len(part), 1))):
            middle = group[len(group) // 2 :][:1]
            chosen[middle], kw[middle] = True, service.load_kw[group].sum()
    return every[chosen], kw[chosen]


def _leading_pf(kva: Complexes) -> Floats:
    """The lowest along the last axis, or 1 if it never leads."""
    lowest: Floats = power_factor(kva).min(axis=-1, where=kva.imag < 0, initial=1.0)
    return lowest

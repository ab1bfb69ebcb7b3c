"""Predict what whole plans do, many at once. The model proposes, and OpenDSS decides.

Plans that have been solved correct it.
"""

import math
from collections.abc import Iterator, Sequence
from enum import IntEnum
from functools import cache
from typing import NamedTuple

import numpy as np

from varplan.core.planning.actions.action import Action, Plan
from varplan.core.planning.actions.new_bank import BankAction
from varplan.core.planning.baseline import Run
from varplan.core.planning.billing import Flows, Totals
from varplan.core.planning.controls.replay import Play, Replay
from varplan.core.planning.judgement import PER_OPERATION_PU, combine
from varplan.core.planning.sensitivity.harmonic_model import HarmonicModel
from varplan.core.planning.sensitivity.model_errors import Doubt, ModelErrors, Prediction
from varplan.core.planning.sensitivity.watched import Watched
from varplan.models.circuit import Complexes, Floats
from varplan.models.result import Check
from varplan.models.solves import carries_load

# H leaves out the curvature of the voltages themselves, and comes out about this much too low.
_CURVATURE_SCALE = 1.15
_CELLS_AT_ONCE = 400_000
_PROBES = 12
_SAME_PF, _NEAR_PF = 0.004, 0.01
_PF_WEIGHT, _FAILURE_WEIGHT = 0.2, 0.01
_LIKE_A_FAILURE = 0.6
_SURELY_SMALL_STEP = 0.7
_SHARP_PU, _SOFT_PU = 1e-4, 0.006
"""A node's load comes to count as outside the limits over so much voltage."""
_SOFT_SLOPE = 0.03
"""A soft edge also rises a little beyond the limit, so that a far node has a slope."""


class View(IntEnum):
    """A way to score a plan. The value is its column in `PlanModel.predict`."""

    SOFT = 0
    """The limits give way easily, so that a descent can pass through them."""
    FIRM = 1
    PLAIN = 2
    """Any violation outweighs any gain, here and in the next two."""
    CAUTIOUS = 3
    """It keeps clear of each limit by as much as the model tends to miss it by."""
    HOPEFUL = 4
    """It gives a plan the benefit of that doubt."""
    UNLIMITED = 5


_PENALTIES = np.array([5, 100, 1e4, 1e4, 1e4, 0])
"""By view: per unit of violation, in multiples of all that there is to gain."""


class Solved(NamedTuple):
    plan: Plan
    runs: Sequence[Run]
    """One for each of the linear feeder's baselines, or for the priced ones alone."""
    fails_a_check: bool


class PlanModel:
    def __init__(self, replay: Replay, harmonics: HarmonicModel | None = None) -> None:
        self._harmonics = harmonics
        feeder = self.feeder = replay.feeder
        problem = self.problem = feeder.problem
        self.replay, self._year = replay, feeder.year
        self._watched = [Watched(feeder, circuit) for circuit in feeder.circuits]
        year = (
            Flows.of(b.series, problem.meter, b.series)
            for b in feeder.baselines
            if b.scenario.share
        )
        flows = self._flows = Flows(*map(np.concatenate, zip(*year, strict=True)))
        source = self._source_kva = flows.supply_kw + 1j * flows.supply_kvar
        self._meter_kva = flows.meter_kw + 1j * flows.meter_kvar
        self._settled = feeder.settled[self._year]
        self._loaded = self._settled & carries_load(self._meter_kva)
        today = combine(problem, [Run(b, b.series) for b in feeder.baselines]).totals
        self._missed = np.subtract(today, feeder.billing.totals(flows, self._settled))
        """What the steps of the sample do not show of today's totals."""
        self._step_values = feeder.billing.slopes(problem.objective.weights, feeder.periods[0])
        self._limit_sines = self._power_factor_limits()
        voltages = np.linspace(0, problem.monitored.voltages.stop - 1, _PROBES).astype(int)
        self._probes = self._probe_effects(feeder.circuits[0].quantity_effects(voltages))
        hours, kw = feeder.hours[0] / (feeder.hours[0].sum() or 1), source.real
        self._moments = np.column_stack([hours, kw == kw.max(), kw == kw.min()]).astype(np.float32)
        self._moments /= self._moments.sum(axis=0).clip(1e-9)
        self._by_band = np.array([0.5 / unit.base_v for unit in feeder.units])
        self._scale = _CURVATURE_SCALE
        self._most_step_pu = problem.study.checks.max_voltage_step_pct / 100
        self._step_errors: dict[int, float] = {}
        """By bus: how much larger a voltage step was found to be than predicted."""
        # A limit that has to be met must outweigh a bank, however little there is to save.
        self._most_to_gain = max(problem.most_to_gain, problem.dearest * problem.objective.is_money)
        self._anchor: tuple[Floats, Floats] | None = None
        """The features of the plan at which it was last linearised, and the change in slopes."""
        self._errors: ModelErrors | None = None
        self.caution = 1.0
        """How many times its usual error the cautious view keeps clear by."""
        self._doubt: Doubt | None = None
        self._own, self._pull = cache(self._own_terms), cache(self._pull_of)

    def _power_factor_limits(self) -> Floats:
        """As sines of their angles. The leading one is today's, if that is worse than the limit."""
        study = self.problem.study
        least = [study.min_pf or 0.0, 0.0]
        if "leading-pf" in study.checks.enforce:
            today = math.sqrt(1 - max(float(self._sines(self._meter_kva[self._loaded])[1]), 0) ** 2)
            limit = study.checks.min_leading_pf
            least[1] = limit if today >= limit else today - _SAME_PF
        return np.array([math.sqrt(1 - pf**2) if pf > 0 else 9.0 for pf in least])

    @staticmethod
    def _sines(kva: Complexes) -> Floats:
        """Along the last axis: the most that the angle lags or leads, and the most it leads."""
        sines = kva.imag / np.maximum(np.abs(kva), 1e-9)
        return np.stack([np.abs(sines).max(-1, initial=0), (-sines).max(-1, initial=-1)], axis=-1)

    def _probe_effects(self, voltages: Floats) -> Floats:
        """By input: some voltages, every tap, and the kvar at the source as a voltage."""
        feeder, units = self.feeder, len(self.feeder.units)
        taps = np.eye(len(voltages), units, -len(feeder.banks)) / math.sqrt(units or 1)
        kvar = 0.05 * feeder.gradients[:, 2].mean(axis=1) / (np.abs(self._source_kva).max() or 1)
        return np.column_stack([voltages / math.sqrt(_PROBES), taps, kvar]).astype(np.float32)

    def _changes(self, play: Play) -> Floats:
        """By plan, figure of `LinearFeeder.gradients`, and step of the year."""
        feeder, count = self.feeder, play.slots.shape[1]
        columns, amounts = play.inputs[:, :count], play.amounts[..., self._year]
        kvar, taps, levers = np.split(amounts, [count, count + len(feeder.units)], axis=1)
        changes: Floats = np.einsum("bkft,bkt->bft", feeder.gradients[columns], kvar)
        if taps.size:
            by_tap = feeder.gradients[len(feeder.banks) :][: len(feeder.units)]
            changes += np.einsum("rft,brt->bft", by_tap, taps)
        if levers.size:
            by_lever = feeder.gradients[play.inputs[:, -levers.shape[1] :]]
            changes += np.einsum("bkft,bkt->bft", by_lever, levers)
        among = feeder.curvature(columns[:, :, None], columns[:, None])
        changes[:, :2] += self._scale * (kvar * (among @ kvar)).sum(axis=1, keepdims=True)
        return changes

    def _totals(self, changes: Floats) -> Totals:
        """Each field is an array over plans."""
        today, (loss, drawn, kvar, metered) = self._flows, changes.swapaxes(0, 1).astype(float)
        flows = today._replace(
            loss_kw=today.loss_kw + loss,
            supply_kw=today.supply_kw + drawn,
            supply_kvar=today.supply_kvar + kvar,
        )
        if self.problem.study.billed_pf or self.problem.study.retail_price:
            flows = flows._replace(
                meter_kvar=today.meter_kvar + metered, sold_kw=today.sold_kw + drawn - loss
            )
        totals = self.feeder.billing.totals(flows, self._settled)
        return Totals(*(total + missed for total, missed in zip(totals, self._missed, strict=True)))

    def totals(self, plan: Plan) -> Totals:
        """Uncorrected."""
        totals = self._totals(self._changes(self.replay.play([plan])))
        return Totals(*(float(np.ravel(total)[0]) for total in totals))

    def _features(self, play: Play) -> Floats:
        moments = play.amounts[..., self._year] @ self._moments
        features: Floats = moments.swapaxes(1, 2) @ self._probes[play.inputs]
        # A band moves a tap little on average, but decides where the real one lands.
        bands = (play.settings - self.feeder.regulation.settings)[..., 1] * self._by_band
        return np.hstack([features.reshape(len(features), -1), bands], dtype=np.float32)

    def _raw(self, plans: Sequence[Plan]) -> Prediction:
        play = self.replay.play(plans)
        changes, features = self._changes(play), self._features(play)
        objective = np.asarray(self.problem.objective.value(self._totals(changes)))
        if self._anchor:
            at, slopes = self._anchor
            far, near = ((features**2).sum(1) + 1e-20) ** 2, ((features - at) ** 2).sum(1) ** 2
            moved = np.einsum("bkt,bkt->b", slopes[play.inputs], play.amounts[..., self._year])
            objective += far / (far + near) * (moved - self._anchor_value)
        meter = self._meter_kva[self._loaded] + 1j * changes[:, 3, self._loaded]
        excesses = [watched.predicted(play.inputs, play.amounts) for watched in self._watched]
        faults = PER_OPERATION_PU * play.faults
        if self._harmonics:
            faults += np.maximum(self._harmonics.excess(play), 0)
        return Prediction(objective, self._joined(excesses, meter, 0), features, faults)

    def _joined(self, excesses: list[Floats], meter_kva: Complexes, fails: float) -> Floats:
        by_pf = _PF_WEIGHT * (self._sines(meter_kva) - self._limit_sines)
        failure = np.full((*by_pf.shape[:-1], 1), _FAILURE_WEIGHT * (fails - _LIKE_A_FAILURE))
        return np.concatenate([*excesses, by_pf, failure], axis=-1, dtype=np.float32)

    def _own_terms(self, action: Action) -> tuple[float, float]:
        """What an action adds to any plan's score, and how far its voltage step is too large."""
        problem = self.problem
        price = action.annual_cost * problem.objective.is_money + problem.tie_break((action,))
        return price, max(self._step_pu(action) - self._most_step_pu, 0)

    def _step_pu(self, action: Action) -> float:
        """Zero where the voltage-step check does not bind it."""
        problem = self.problem
        if not (isinstance(action, BankAction) and action.switched):
            return 0.0
        own = (given := action.type.switching).controller
        if "voltage-step" not in problem.study.checks.enforce or action.has_voltage_step_today(
            own.type if own else given.control, problem.reference.bank_steps
        ):
            return 0.0
        column, voltages = self.feeder.column(action.units), problem.monitored.voltages.stop
        rises = self._watched[0].effects[column, self._watched[0].quantities < voltages]
        step = float(np.abs(rises).max(initial=0)) * action.type.step_kvar
        return step + self._step_errors.get(action.bus, 0)

    def learn_failure(self, plan: Plan, check: Check) -> bool:
        """Take in that a plan has failed this check. Returns whether it now predicts so itself."""
        if check.name == "harmonics" and self._harmonics:
            self._harmonics.refuse(play := self.replay.play([plan]))
            return bool(self._harmonics.excess(play)[0] > 0)
        if check.name == "leading-pf":  # a wide miss is a bank that switched unforeseen
            return -(check.margin or -1) < _NEAR_PF and not self.problem.is_snapshot
        if check.name != "voltage-step" or not check.value:
            return False
        steps = {action.bus: self._step_pu(action) for action in plan}
        if not steps[bus := max(steps, key=steps.__getitem__)]:
            return False
        # A small error is taken to hold everywhere, and a large one to be that place's own.
        if steps[bus] > _SURELY_SMALL_STEP * self._most_step_pu:
            self._most_step_pu = min(self._most_step_pu, 0.99 * steps[bus])
        else:
            self._step_errors[bus] = self._step_errors.get(bus, 0) + check.value / 100 - steps[bus]
        self._own.cache_clear()
        return True

    def predict(self, plans: Sequence[Plan]) -> Floats:
        """By plan and `View`, in the objective's unit. Each control needs something to read."""
        cells = self.feeder.step_count * (len(self.feeder.units) + 8)
        cells += max(watched.cells for watched in self._watched) // 4
        size = max(_CELLS_AT_ONCE // cells, 16)
        parts = [self._predict(plans[n : n + size]) for n in range(0, len(plans), size)]
        return np.concatenate([np.zeros((0, len(View))), *parts])

    def scores(self, plans: Sequence[Plan]) -> Floats:
        return self.predict(plans)[:, View.PLAIN]

    def _predict(self, plans: Sequence[Plan]) -> Floats:
        objective, excesses, features, faults = self._raw(plans)
        hope: Floats = np.zeros(len(plans))
        if self._errors:
            objective_error, excess_errors, hope = self._errors.at(features)
            objective += objective_error
            excesses += excess_errors
        terms = np.array([self._own(action) for plan in plans for action in plan]).reshape(-1, 2)
        owners = np.repeat(np.arange(len(plans)), [*map(len, plans)])
        prices, steps = (np.bincount(owners, term, len(plans)).astype(float) for term in terms.T)
        steps += faults
        violation, repair = np.zeros((2, len(plans), len(View)))
        violation[:], repair[:] = (part[:, None] for part in self._outside(excesses, _SHARP_PU))
        repair[:, View.SOFT] = self._repair(excesses + _SOFT_PU / 2, _SOFT_PU, _SOFT_SLOPE)
        if self._doubt:
            shift = self._doubt.excesses * np.sqrt(hope, dtype=np.float32)[:, None]
            for view, moved in (
                (View.CAUTIOUS, excesses + self.caution * shift),
                (View.HOPEFUL, excesses - shift),
            ):
                violation[:, view], repair[:, view] = self._outside(moved, _SHARP_PU)
        scores: Floats = repair + (violation + steps[:, None]) * _PENALTIES * self._most_to_gain
        scores += (objective + prices)[:, None]
        scores[:, View.HOPEFUL] -= hope * (self._doubt.objective if self._doubt else 0)
        return np.where(np.isfinite(scores), scores, np.inf)

    def _outside(self, excesses: Floats, edge_pu: float) -> tuple[Floats, Floats]:
        """The violation of what is enforced, and the price of the load outside the limits."""
        violation: Floats = np.maximum(excesses[:, -3:], 0).sum(axis=1)
        for watched, own in self._by_circuit(excesses):
            violation += watched.violation(own)
        return violation, self._repair(excesses, edge_pu)

    def _by_circuit(self, excesses: Floats) -> Iterator[tuple[Watched, Floats]]:
        first = 0
        for watched in self._watched:
            yield watched, excesses[:, first : (first := first + watched.width)]

    def _repair(self, excesses: Floats, edge_pu: float, slope: float = 0) -> Floats:
        kw = np.zeros(len(excesses))
        for watched, own in self._by_circuit(excesses) if self.problem.violation_price else ():
            kw += watched.outside_kw(own, edge_pu, slope)
        return self.problem.violation_price * kw

    def correct(self, solved: Sequence[Solved]) -> None:
        """Take on the errors at these plans, in place of any before. The best come first."""
        if [w for one in solved for w in self._watched if w.watch_broken(*w.extremes(one.runs))]:
            self._own.cache_clear()
        value = self.problem.objective.value
        self._errors = ModelErrors(
            self._raw([one.plan for one in solved]),
            np.array([value(combine(self.problem, one.runs).totals) for one in solved]),
            np.array([[self._excesses(one, worst) for one in solved] for worst in (False, True)]),
            np.array([len(one.runs) == len(self.feeder.baselines) for one in solved]),
        )
        room = np.abs(self._raw([()]).excesses[0])
        self._doubt = self._errors.doubt(room, self.caution)

    def _excesses(self, one: Solved, worst: bool) -> Floats:
        kva = np.concatenate([run.meter_kva() for run in one.runs if run.scenario.share])
        excesses = [w.of_extremes(*w.extremes(one.runs, worst)) for w in self._watched]
        return self._joined(excesses, kva[carries_load(kva)], one.fails_a_check)

    def is_linearised_near(self, plan: Plan) -> bool:
        features = self._features(self.replay.play([plan]))[0]
        at = self._anchor[0] if self._anchor else 0
        return bool(np.linalg.norm(features - at) <= 0.1 * np.linalg.norm(features))

    def linearise_at(self, plan: Plan) -> None:
        """Make the objective's slopes right around a plan. Call `correct` next."""
        feeder, play = self.feeder, self.replay.play([plan])
        inputs, amounts, count = play.inputs[0], play.amounts[0], play.slots.shape[1]
        if (there := feeder.gradients_with(inputs, amounts)) is None:
            return
        kvar, banks = amounts[:count, feeder.periods], len(feeder.banks)
        changes, curved = (
            (there - feeder.period_gradients)[:, :2],
            2 * feeder.curvature(inputs[:count]).T @ kvar,
        )
        if (expected := (curved[inputs[:count]] * kvar).sum()) > 0:
            self._scale = float(
                np.clip((changes[inputs[:count], 0] * kvar).sum() / expected, 0.9, 3)
            )
        changes[:banks] -= self._scale * curved[:, None]
        # Each step takes the change at the period whose load and switching are most like its own.
        load = 0.01 * self._source_kva.real / (np.abs(self._source_kva).max() or 1)
        steps = np.column_stack([amounts[:, self._year].T @ self._probes[inputs], load])
        like = ((steps[:, None] - steps[feeder.periods]) ** 2).sum(axis=2).argmin(axis=1)
        slopes = (changes[..., like] * self._step_values).sum(axis=1).astype(np.float32)
        self._anchor = self._features(play)[0], slopes
        self._anchor_value = float((slopes[inputs] * amounts[:, self._year]).sum())

    def _pull_of(self, action: Action | None) -> Floats:
        """By bank, the objective's slope for a kvar that is always on; or an action's part."""
        feeder, banks = self.feeder, len(self.feeder.banks)
        if action is None:
            slopes = (feeder.gradients[:, :2] * self._step_values).sum(axis=(1, 2))
            return np.asarray(slopes[:banks] + feeder.regulation.answers @ slopes[banks:])
        play = self.replay.play([(action,)])
        count, values = play.slots.shape[1], self._step_values.sum(axis=0)
        kvar = play.amounts[0, :count, self._year] @ values
        pull: Floats = 2 * kvar @ feeder.curvature(play.inputs[0, :count])
        return pull

    def gains_by_site(self, rest: Plan, sizes: Sequence[float]) -> Floats:
        """By size and bank, about what a fixed bank adds to the objective of `rest`."""
        slope = self._pull(None) + self._scale * sum(map(self._pull, rest))
        if self._anchor and rest:
            slope = slope + self._anchor[1][: len(slope)].sum(axis=1)
        curvature = self._scale * self.feeder.hessian.diagonal * self._step_values.sum()
        kvar = np.array(sizes)[:, None]
        gains: Floats = slope * kvar + curvature * kvar**2
        return gains

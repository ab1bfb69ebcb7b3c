"""Evaluate plans by simulating their exported files over whole days.

Taps, controls with a dead band, and storage all depend on the hours before. So a plan that changes
them is solved as its user would solve it. A short horizon is solved whole. Of a long one, the days
that hold its extremes and a few typical days stand for the rest.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from varplan.core.engine.client import EnginePool
from varplan.core.engine.requests import Precision, Simulate
from varplan.core.feeder.export import starting_from
from varplan.core.feeder.simulation import simulate_settled
from varplan.core.planning.actions.action import Plan
from varplan.core.planning.built_plan import BuiltPlan, build_plan
from varplan.core.planning.controls.switching import ControlSettings
from varplan.core.planning.evaluator import Evaluation, Evaluator, Job
from varplan.core.planning.limits import Limits
from varplan.core.planning.objective import Totals, load_hours
from varplan.core.planning.periods import Periods, nearest, typical
from varplan.core.planning.problem import Problem
from varplan.models.circuit import Floats, Ints
from varplan.models.errors import BaseCaseError
from varplan.models.solves import (
    Deck,
    DivergedError,
    RecordedChannels,
    SolveFailure,
    TimeSeriesResult,
)

_WHOLE_HORIZON_STEPS = 200
_TYPICAL_DAYS = 4
_KEPT_RUNS = 200
_ROUNDS_TO_SETTLE = 1.3


class DayRun(NamedTuple):
    """A plan, simulated at the evaluator's steps."""

    built: BuiltPlan
    series: TimeSeriesResult


class DayEvaluator(Evaluator):
    """`steps` are those of the horizon that it solves, and `weights` how many each stands for."""

    def __init__(self, problem: Problem, engines: EnginePool, periods: Periods, limits: Limits):
        super().__init__(problem, engines, periods, limits)
        self.steps, self.weights = _choose_days(problem, periods)
        self.solves_horizon = len(self.steps) == problem.step_count
        self.solves_per_plan = len(self.steps)
        self.days = problem.horizon.days()[self.steps]
        self._runs: dict[tuple[Plan, float], DayRun] = {}
        self._tripping_today = {name for trip in problem.reference.trips for name in trip.devices}
        self._scaled: dict[float, TimeSeriesResult | SolveFailure] = {}
        self._gains: dict[tuple[Hashable, float], float | SolveFailure] = {}
        """By a plan's lines with their start, and by the scale of the load."""
        # On balanced phases, the last digit decides which fuse blows first.
        exact = self.solves_horizon or self._tripping_today
        self._precision = Precision.EXACT if exact else Precision.CONVERGED
        if problem.is_large_and_regulated or (problem.taps_live and not exact):
            self._precision = Precision.STEERING
        self.repeat_h = problem.settles_over_h if self.solves_horizon else 0.0
        self.rounds = _ROUNDS_TO_SETTLE if self.repeat_h else 1.0
        """About how many times an evaluation goes through its steps."""

    def request(self, deck: Deck, channels: RecordedChannels, load_scale: float = 1.0) -> Simulate:
        problem = self.problem
        hours = (
            None if problem.horizon.hours is None else problem.horizon.hours[self.steps].tolist()
        )
        generation = load_scale if problem.feeder.case.translated else 1.0
        return Simulate(
            deck,
            problem.circuit,
            problem.monitored,
            hours,
            channels,
            load_scale,
            generation,
            precision=self._precision,
        )

    def _simulated(self, requests: Sequence[Simulate]) -> Iterator[TimeSeriesResult | SolveFailure]:
        for found in self.engines.simulate(
            requests, partial(simulate_settled, engines=self.engines)
        ):
            if isinstance(found, TimeSeriesResult) and not len(found.settled):
                found = SolveFailure.HUNTING
            elif isinstance(found, TimeSeriesResult) and not self._tripping_today.issuperset(
                d for trip in found.trips for d in trip.devices
            ):
                found = SolveFailure.TRIPPED
            yield SolveFailure.DIVERGED if isinstance(found, DivergedError) else found

    @cached_property
    def reference(self) -> TimeSeriesResult:
        """With no plan, on the same days."""
        if self.solves_horizon:
            return self.problem.reference
        built = self.build(())
        found = next(self._simulated([self.request(built.deck, built.channels)]))
        if isinstance(found, SolveFailure):
            raise BaseCaseError(
                f"The base case {self.problem.feeder.case.name} solves from start to end, but not"
                f" on single days ({found.value}). Check its controls, or use --horizon daily."
            )
        return found

    def _job(self, plan: Plan, settings: ControlSettings) -> Job:
        return Job(plan, settings, len(self.steps) * bool(plan))

    def known_run(self, plan: Plan) -> DayRun | None:
        return self._runs.get((plan, self._band_scale))

    def run(self, plan: Plan) -> DayRun | None:
        """Of a plan that has been evaluated. It is solved again if it is no longer at hand."""
        if not self.known_run(plan):
            self.evaluate(plan)
        return self.known_run(plan)

    def evaluations(self, jobs: Sequence[Job]) -> Iterator[Evaluation]:
        plans = [build_plan(self.problem, job.plan, job.settings) for job in jobs]
        known = {job.plan: run.series for job in jobs if (run := self.known_run(job.plan))}
        solved = self._simulated(
            [self._settling(b) for b in plans if b.plan and b.plan not in known]
        )
        for job, built in zip(jobs, plans, strict=True):
            series = known.get(job.plan) or (next(solved) if job.plan else self.reference)
            yield self._judged(job, built, series)

    def _settling(self, built: BuiltPlan) -> Simulate:
        return replace(self.request(built.deck, built.channels), repeat_h=self.repeat_h)

    def _judged(
        self, job: Job, built: BuiltPlan, series: TimeSeriesResult | SolveFailure
    ) -> Evaluation:
        if isinstance(series, SolveFailure):
            return Evaluation(math.inf, math.inf, solves=job.solves, failure=series.value)
        if len(series.hunting) > len(self.reference.hunting) or self._new_hunter(built, series):
            return Evaluation(math.inf, math.inf, solves=job.solves, failure="its controls hunt")
        if len(self._runs) >= _KEPT_RUNS:
            del self._runs[next(iter(self._runs))]
        self._runs[job.plan, self._band_scale] = DayRun(built, series)
        return self._over_days(job, built, series)

    def _new_hunter(self, built: BuiltPlan, series: TimeSeriesResult) -> bool:
        known = self.reference.hunting
        return any(
            built.sets_any(names) for step, names in series.hunting.items() if step not in known
        )

    def _over_days(self, job: Job, built: BuiltPlan, series: TimeSeriesResult) -> Evaluation:
        problem, (lowest, highest) = self.problem, self.extremes(series)
        violation = self.limits.violation(
            lowest, highest, problem.meter_kva(series)[series.settled]
        )
        if problem.horizon.chronological:
            repeats = self.solves_horizon and bool(problem.horizon.repeat_h)
            violation += self._too_many(built.most_operations(series, self.days, repeats).values())
        totals = self.totals(series, self.reference)
        return self._evaluation(job, violation, totals, problem.service.outside(lowest, highest))

    def extremes(self, series: TimeSeriesResult) -> tuple[Floats, Floats]:
        """By quantity, over the whole horizon: the days' own, moved by what they miss today."""
        whole, days = self.problem.reference, self.reference
        return series.lowest + (whole.lowest - days.lowest), series.highest + (
            whole.highest - days.highest
        )

    def seen_extremes(self, plan: Plan) -> tuple[Floats, Floats] | None:
        run = self.run(plan)
        return self.extremes(run.series) if run else None

    def totals(self, series: TimeSeriesResult, reference: TimeSeriesResult) -> Totals:
        """Only the change from `reference` is estimated. The rest is the whole horizon's."""
        horizon = self.problem.horizon
        if self.solves_horizon and reference is self.reference:
            return Totals.of(series, horizon)
        loss_kw = series.loss_kw - reference.loss_kw
        load_kw = (series.source_kva - reference.source_kva).real - loss_kw
        loss_kwh = float((self.step_hours[self.steps] * self.weights) @ loss_kw)
        load_kwh = float((load_hours(horizon)[self.steps] * self.weights) @ load_kw)
        loss, source, kva = _peaks(series) - _peaks(reference)
        return Totals(
            *(np.add(self._whole, (loss_kwh, loss, loss_kwh + load_kwh, source, kva)).tolist())
        )

    @cached_property
    def _whole(self) -> Totals:
        return Totals.of(self.problem.reference, self.problem.horizon)

    def gains(
        self, built: BuiltPlan, series: TimeSeriesResult, load_scales: Sequence[float]
    ) -> list[float | SolveFailure]:
        """The fall in the objective, before the plan's own cost, with every load so scaled.

        `series` is a run of the plan. Each other run starts as it does, from the exported files.
        """
        key, run = (built.lines, series.settled_from), self.known_run(built.plan)
        if len(series.loss_kw) == len(self.steps):
            self._gains[key, 1] = self._gain(series, self.reference)
        elif run and run.built.lines == built.lines:  # verification may have widened its bands
            self._gains.setdefault((key, 1), self._gain(run.series, self.reference))
        self._scaled[1] = self.reference
        new = [scale for scale in load_scales if (key, scale) not in self._gains]
        unknown = [scale for scale in new if scale not in self._scaled]
        requests = [self._what_if(self.build(()), self.reference, scale) for scale in unknown]
        requests += [self._what_if(built, series, scale) for scale in new]
        # One batch, for the workers to share: the reference's runs, and then the plan's.
        solved = self._simulated(requests)
        self._scaled |= {scale: next(solved) for scale in unknown}
        self._gains |= {(key, s): self._gain(next(solved), self._scaled[s]) for s in new}
        return [self._gains[key, scale] for scale in load_scales]

    def _what_if(self, built: BuiltPlan, series: TimeSeriesResult, load_scale: float) -> Simulate:
        deck = starting_from(built.deck, series.settled_from if self.solves_horizon else None)
        request = self.request(deck, built.channels, load_scale)
        loose = (self.problem.is_large or not self.solves_horizon) and load_scale != 1
        return replace(request, precision=Precision.WHAT_IF) if loose else request

    def _gain(
        self, series: TimeSeriesResult | SolveFailure, reference: TimeSeriesResult | SolveFailure
    ) -> float | SolveFailure:
        if isinstance(series, SolveFailure):
            return series
        if isinstance(reference, SolveFailure):
            return reference
        value = self.problem.objective.value
        return value(self._whole) - value(self.totals(series, reference))


def _peaks(series: TimeSeriesResult) -> Floats:
    kva = series.source_kva[series.settled]
    return np.array([series.peak_kw, kva.real.max(), np.abs(kva).max()])


def _choose_days(problem: Problem, periods: Periods) -> tuple[Ints, Floats]:
    count, horizon = problem.step_count, problem.horizon
    if count <= _WHOLE_HORIZON_STEPS:
        return np.arange(count), np.ones(count)
    day = horizon.days() if horizon.chronological else np.arange(count) // 24
    day = day - day[0]
    steps, kva = np.bincount(day), problem.reference.source_kva
    # A day is known by its mean, least and most kW and kvar.
    starts = np.flatnonzero(np.diff(day, prepend=-1))
    flows = np.column_stack([kva.real, 3 * kva.imag])
    means = np.add.reduceat(flows, starts) / steps[:, None]
    features = np.hstack(
        [2 * means, *(f.reduceat(flows, starts) for f in (np.minimum, np.maximum))]
    )
    chosen = np.unique([*typical(features, _TYPICAL_DAYS), *day[list(periods.critical)]])
    labels = nearest(features, features[chosen])
    labels[chosen] = np.arange(len(chosen))
    weights = np.zeros(len(steps))
    weights[chosen] = np.bincount(labels, steps) / steps[chosen]
    solved = np.flatnonzero(weights[day])
    return solved, weights[day[solved]]


def make_evaluator(
    problem: Problem, engines: EnginePool, periods: Periods, limits: Limits
) -> Evaluator:
    """By whole days where a step on its own would mislead, and else by periods."""
    short = problem.horizon.chronological and problem.step_count <= _WHOLE_HORIZON_STEPS
    remembers = problem.circuit.keeps_time or (problem.taps_live and short)
    by_days = problem.space.coordinated or (remembers and not problem.is_snapshot)
    return (DayEvaluator if by_days else Evaluator)(problem, engines, periods, limits)

"""Evaluate plans by real solves at the representative periods."""

import copy
import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from varplan.core.engine.client import EnginePool
from varplan.core.planning.actions.action import Plan, annual_cost, installed_cost
from varplan.core.planning.actions.new_bank import bank_actions, cells
from varplan.core.planning.actions.specs import StatedPlan, stated
from varplan.core.planning.band_bottom import BandBottom
from varplan.core.planning.built_plan import BuiltPlan, build_plan
from varplan.core.planning.controls.line_control import LineControlTuner
from varplan.core.planning.controls.schedules import Schedules
from varplan.core.planning.controls.switching import ControlSettings
from varplan.core.planning.controls.tuner import CapControlTuner
from varplan.core.planning.limits import Limits
from varplan.core.planning.objective import Totals
from varplan.core.planning.periods import Periods
from varplan.core.planning.problem import Problem
from varplan.core.planning.sensitivity.linear_feeder import LinearFeeder
from varplan.core.planning.sensitivity.linearization import Linearization, Sensitivities, linearize
from varplan.core.planning.sensitivity.plan_model import PlanModel
from varplan.models.circuit import Flags, Floats, Ints
from varplan.models.errors import BaseCaseError
from varplan.models.solves import OperatingPoint, PowerFlowCase, PowerFlowResult, SolveFailure
from varplan.models.study import CheckName

Fact = TypeVar("Fact")
_log = logging.getLogger(__name__)
_SECOND_STATE_SHARE = 0.15
_KEPT_DESIGNS = 40


class Evaluation(NamedTuple):
    """What the search knows of a plan. Evaluations sort from best to worst."""

    violation: float
    """How far it is outside the limits that are enforced, in per unit."""
    score: float
    """See `Problem.score`."""
    objective: float = math.inf
    loss_kw: float = math.inf
    annual_loss_kwh: float = math.inf
    solves: int = 0
    failure: str = ""
    annual_cost: float = math.inf
    """In money, whatever the objective, and with the source's kVA at its value."""
    violation_kw: float = 0.0
    service_violations: int = 0
    failed_check: CheckName | None = None
    """The enforced check that `failure` tells of."""

    @property
    def feasible(self) -> bool:
        return self.violation == 0


class Objection(NamedTuple):
    """Why a plan is ruled out, though its evaluation is within the limits."""

    reason: str
    check: CheckName | None = None


@dataclass(frozen=True)
class Sample:
    """The cases that stand for a plan's horizon. Each period's own step comes first."""

    flow_cases: list[PowerFlowCase]
    periods: Ints
    annual_hours: Floats


class Job(NamedTuple):
    """What has to be solved to evaluate a plan."""

    plan: Plan
    settings: ControlSettings
    solves: int
    sample: Sample | None = None


class Evaluator:
    """It solves plans of new banks at the periods, each from the base case's own taps.

    It also holds the sensitivities at those periods, and sets each plan's controls.
    """

    solves_horizon = False
    """Whether an evaluation is a solve of the exported plan at every step."""

    def __init__(self, problem: Problem, engines: EnginePool, periods: Periods, limits: Limits):
        self.problem, self.engines, self.periods, self.limits = problem, engines, periods, limits
        self.operating_points = cache(self._operating_points)
        self.sensitivities = cache(lambda: Sensitivities(problem, self.operating_points()))
        self.tuner = CapControlTuner(problem, periods, limits, self.sensitivities, 1.0)
        self.step_hours = problem.horizon.weights_h * problem.horizon.year_scale
        self._period_hours = periods.totals(self.step_hours)
        self.reference_cases = [PowerFlowCase(moment, ()) for moment in periods.moments]
        self.solves_per_plan = len(periods.steps)
        self.band_bottom = BandBottom(problem, engines, periods)
        self._band_scale = 1.0
        self._designs: dict[tuple[Plan, float], ControlSettings] = {}
        self._facts: dict[str, Any] = {}

    def with_bands(self, scale: float) -> Self:
        """The same, with every controller's dead band so many times as wide."""
        if scale == self._band_scale:
            return self
        wider = copy.copy(self)
        wider._band_scale = scale
        wider.tuner = CapControlTuner(
            self.problem, self.periods, self.limits, self.sensitivities, scale
        )
        return wider

    def once(self, name: str, find: Callable[[], Fact]) -> Fact:
        """A fact about the reference, which is found only the first time."""
        if name not in self._facts:
            self._facts[name] = find()
        fact: Fact = self._facts[name]
        return fact

    def _operating_points(self) -> list[OperatingPoint]:
        _log.info("Linearising the base case at %d periods", len(self.reference_cases))
        points = self.engines.linearize(self.reference_cases)
        if isinstance(points, SolveFailure):
            raise BaseCaseError(
                f"The base case {self.problem.feeder.case.name} is on the edge of not solving: it"
                f" fails ({points.value}) when solved again with the source 0.2% higher. Check the"
                " model, or use --search genetic with fixed banks."
            )
        return points

    @cached_property
    def linear_feeder(self) -> LinearFeeder:
        space = self.problem.space
        existing = [site for device in space.devices.banks for site in device.unit_sites]
        sites = space.sites if space.coordinated else existing
        return LinearFeeder(self.problem, sites, self.operating_points())

    @cached_property
    def plan_model(self) -> PlanModel:
        """It is never corrected, so that what rests on it does not depend on the search."""
        return self.new_plan_model()

    def new_plan_model(self) -> PlanModel:
        schedules = Schedules(self.problem, self.linear_feeder)
        return PlanModel(self.problem, self.periods, self.limits, self.linear_feeder, schedules)

    def design(self, plan: Plan) -> ControlSettings:
        if not self.problem.space.coordinated:
            return self.tuner.design(plan)
        actions = bank_actions(plan)
        if not any(action.switched for action in actions):
            always = np.ones((self.problem.step_count, len(actions)), int)
            return ControlSettings((None,) * len(actions), always)
        if (key := (plan, self._band_scale)) not in self._designs:
            if len(self._designs) >= _KEPT_DESIGNS:
                del self._designs[next(iter(self._designs))]
            tuner = LineControlTuner(self.problem, self.periods, self.plan_model, self._band_scale)
            self._designs[key] = tuner.design(plan)
        return self._designs[key]

    def build(self, plan: Plan) -> BuiltPlan:
        return build_plan(self.problem, plan, self.design(plan))

    def stated(self, plan: Plan) -> StatedPlan:
        """With the settings of its line controls, so that it reads back as itself."""
        settings = self.design(plan) if self.problem.space.coordinated else None
        if settings is None or settings.infeasible_reason:
            return stated(plan, {})
        return stated(plan, build_plan(self.problem, plan, settings).banks)

    @cached_property
    def reference_loss_kw(self) -> Floats:
        return self.problem.reference.loss_kw[self.periods.steps]

    def linearization(self, plan: Plan) -> Linearization | None:
        """Linearise at a plan. It takes two solves a period."""
        flow_cases = self.sample(plan, self.tuner.design(plan).steps_on).flow_cases
        flow_cases = flow_cases[: len(self.periods.steps)]
        points = self.engines.linearize(flow_cases)
        if isinstance(points, SolveFailure):
            return None
        on = [dict(flow_case.kvar) for flow_case in flow_cases]
        kvar = {site: np.array([sizes.get(site, 0.0) for sizes in on]) for site, _ in cells(plan)}
        return linearize(self.problem, kvar, points)

    def sample(self, plan: Plan, steps_on: Ints) -> Sample:
        """Where a period's hours are split between two switching states, both are solved."""
        count = len(self.periods.steps)
        steps, periods, hours = list(self.periods.steps), list(range(count)), self._period_hours
        if steps_on.size and np.ptp(steps_on, axis=0).any():
            state = np.zeros(len(steps_on), int)
            for column in steps_on.T:
                state = np.unique(state * (column.max() + 1) + column, return_inverse=True)[1]
            states = state.max() + 1
            bins = self.periods.labels * states + state
            held = np.bincount(bins, self.step_hours, count * states).reshape(count, states)
            own = held[periods, state[steps]]
            held[periods, state[steps]] = 0
            split = np.flatnonzero(held.max(axis=1) > _SECOND_STATE_SHARE * hours)
            share = held.max(axis=1)[split] / (held.max(axis=1) + own)[split]
            hours = np.concatenate([hours, hours[split] * share])
            hours[split] *= 1 - share
            steps += [np.argmax(state == other) for other in held.argmax(axis=1)[split]]
            periods += split.tolist()
        sizes = [
            (site, self.problem.space.options[option].step_kvar) for site, option in cells(plan)
        ]
        flow_cases = [
            PowerFlowCase(
                self.periods.moments[period],
                tuple((s, n * kvar) for (s, kvar), n in zip(sizes, on, strict=True) if n),
            )
            for period, on in zip(periods, steps_on[steps].tolist(), strict=True)
        ]
        return Sample(flow_cases, np.array(periods), hours)

    def prepare(self, plan: Plan) -> Job | Evaluation:
        """What to solve for a plan, or its evaluation if that needs no solve."""
        space = self.problem.space
        if (over := installed_cost(plan) - space.budget) > 0:
            return Evaluation(1 + over / max(space.budget, 1), math.inf, failure="over the budget")
        settings = self.design(plan)
        if settings.infeasible_reason:
            return Evaluation(math.inf, math.inf, failure=settings.infeasible_reason)
        used = zip(bank_actions(plan), settings.steps_on.sum(axis=0), strict=True)
        if any(not ever and action not in space.pinned for action, ever in used):
            return Evaluation(math.inf, math.inf, failure="one of its banks would never switch on")
        return self._job(plan, settings)

    def _job(self, plan: Plan, settings: ControlSettings) -> Job:
        sample = self.sample(plan, settings.steps_on)
        return Job(plan, settings, len(sample.flow_cases), sample)

    def evaluations(self, jobs: Sequence[Job]) -> Iterator[Evaluation]:
        samples = [job.sample for job in jobs if job.sample]
        answers = self.engines.solve([sample.flow_cases for sample in samples])
        for job, sample, readings in zip(jobs, samples, answers, strict=True):
            if isinstance(readings, SolveFailure):
                yield Evaluation(math.inf, math.inf, solves=job.solves, failure=readings.value)
            else:
                yield self._at_periods(job, sample, readings)

    def evaluate(self, plan: Plan) -> Evaluation:
        job = self.prepare(plan)
        return job if isinstance(job, Evaluation) else next(self.evaluations([job]))

    def seen_extremes(self, plan: Plan) -> tuple[Floats, Floats] | None:
        """The lowest and highest of each quantity, as an evaluation sees them."""
        cases = self.sample(plan, self.design(plan).steps_on).flow_cases[: len(self.periods.steps)]
        if isinstance(readings := next(self.engines.solve([cases])), SolveFailure):
            return None
        monitored = np.array([reading.monitored for reading in readings])
        return monitored.min(axis=0), monitored.max(axis=0)

    def losses(self, sample: Sample, readings: Sequence[PowerFlowResult]) -> tuple[float, float]:
        """Yearly kWh and peak kW. Only the change is estimated; the base is the full run's."""
        loss_kw = np.array([reading.loss_kw for reading in readings])
        change_kwh = float(sample.annual_hours @ (loss_kw - self.reference_loss_kw[sample.periods]))
        return self._reference_kwh + change_kwh, float(loss_kw[: len(self.periods.steps)].max())

    @cached_property
    def _reference_kwh(self) -> float:
        return self.problem.horizon.annual_kwh(self.problem.reference.loss_kw)

    def _at_periods(
        self, job: Job, sample: Sample, readings: Sequence[PowerFlowResult]
    ) -> Evaluation:
        own = readings[: len(self.periods.steps)]
        monitored = np.array([r.monitored for r in own if not r.rough] or [own[0].monitored])
        lowest, highest = monitored.min(axis=0), monitored.max(axis=0)
        source_kva = np.array([reading.source_kva for reading in own])
        violation = self.limits.violation(lowest, highest, source_kva)
        if self.problem.study.max_operations:
            violation += self._too_many(map(self.tuner.operations, job.settings.steps_on.T))
        outside = self.problem.service.outside(lowest, highest)
        return self._evaluation(job, violation, Totals(*self.losses(sample, readings)), outside)

    def _too_many(self, operations: Iterable[int]) -> float:
        """The violation of banks that operate so often in a day."""
        most = self.problem.study.max_operations or math.inf
        return 0.01 * sum(max(count - most, 0) for count in operations)

    def _evaluation(self, job: Job, violation: float, totals: Totals, outside: Flags) -> Evaluation:
        problem, cost = self.problem, annual_cost(job.plan)
        objective = problem.objective.value(totals, cost)
        violation_kw = float(problem.service.load_kw @ outside)
        return Evaluation(
            violation=violation,
            score=problem.score(objective, violation_kw, job.plan),
            objective=objective,
            loss_kw=totals.peak_loss_kw,
            annual_loss_kwh=totals.annual_loss_kwh,
            solves=job.solves,
            annual_cost=problem.money.value(totals, cost),
            violation_kw=violation_kw,
            service_violations=int(outside.sum()),
        )

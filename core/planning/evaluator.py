"""Judge plans by real solves at the representative periods."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from varplan.core.engine.client import EnginePool
from varplan.core.planning.controls.tuner import CapControlTuner, ControlSettings
from varplan.core.planning.decision_space import Plan
from varplan.core.planning.limits import Limits
from varplan.core.planning.periods import Periods
from varplan.core.planning.problem import Problem
from varplan.core.planning.sensitivity.linearization import Linearization, Sensitivities, linearize
from varplan.models.bank import Bank
from varplan.models.circuit import Floats, Ints
from varplan.models.errors import BaseCaseError
from varplan.models.solves import PowerFlowCase, PowerFlowResult, SolveFailure

_SECOND_STATE_SHARE = 0.15


class Evaluation(NamedTuple):
    """Verdicts sort from best to worst."""

    violation: float
    score: float
    """The objective, and a hair more for each bank."""
    objective: float = math.inf
    loss_kw: float = math.inf
    annual_loss_kwh: float = math.inf
    solves: int = 0
    failure: str = ""

    @property
    def feasible(self) -> bool:
        return self.violation == 0


@dataclass(frozen=True)
class Sample:
    """The trials that stand for a plan's horizon. Each period's own step comes first."""

    flow_cases: list[PowerFlowCase]
    periods: Ints
    annual_hours: Floats


class Evaluator:
    def __init__(
        self,
        problem: Problem,
        engines: EnginePool,
        periods: Periods,
        limits: Limits,
    ) -> None:
        self.problem, self.engines, self.periods, self.limits = problem, engines, periods, limits
        self.sensitivities = cache(self._linearise)
        self.tuner = CapControlTuner(problem, periods, limits, self.sensitivities, 1.0)
        self._step_hours = problem.horizon.weights_h * problem.horizon.year_scale
        self._period_hours = periods.totals(self._step_hours)
        self._reference_cases = [PowerFlowCase(moment, ()) for moment in periods.moments]

    def with_bands(self, scale: float) -> "Evaluator":
        """The same, with every controller's dead band so many times as wide."""
        wider = copy.copy(self)
        wider.tuner = CapControlTuner(
            self.problem, self.periods, self.limits, self.sensitivities, scale
        )
        return wider

    def _linearise(self) -> Sensitivities:
        points = self.engines.linearize(self._reference_cases)
        if isinstance(points, SolveFailure):
            raise BaseCaseError(
                f"The base case {self.problem.feeder.case.name} is on the edge of not solving: it"
                f" fails ({points.value}) when solved again with the source 0.2% higher. Check the"
                " model, or use --search genetic with fixed banks."
            )
        return Sensitivities(self.problem, points)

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
        kvar = {site: np.array([sizes.get(site, 0.0) for sizes in on]) for site, _ in plan}
        return linearize(self.problem, kvar, points)

    def banks(self, plan: Plan) -> tuple[Bank, ...]:
        controllers = self.tuner.design(plan).controllers
        return tuple(
            self.problem.bank(action, number, controller)
            for number, (action, controller) in enumerate(zip(plan, controllers, strict=True), 1)
        )

    def sample(self, plan: Plan, steps_on: Ints) -> Sample:
        """Where a period's hours are split between two switching states, both are solved."""
        count = len(self.periods.steps)
        steps, periods, hours = list(self.periods.steps), list(range(count)), self._period_hours
        if steps_on.size and np.ptp(steps_on, axis=0).any():
            state = np.zeros(len(steps_on), int)
            for column in steps_on.T:
                state = np.unique(state * (column.max() + 1) + column, return_inverse=True)[1]
            states = state.max() + 1
            cells = self.periods.labels * states + state
            held = np.bincount(cells, self._step_hours, count * states).reshape(count, states)
            own = held[periods, state[steps]]
            held[periods, state[steps]] = 0
            split = np.flatnonzero(held.max(axis=1) > _SECOND_STATE_SHARE * hours)
            share = held.max(axis=1)[split] / (held.max(axis=1) + own)[split]
            hours = np.concatenate([hours, hours[split] * share])
            hours[split] *= 1 - share
            steps += [np.argmax(state == other) for other in held.argmax(axis=1)[split]]
            periods += split.tolist()
        sizes = [(site, self.problem.space.options[option].step_kvar) for site, option in plan]
        flow_cases = [
            PowerFlowCase(
                self.periods.moments[period],
                tuple((s, n * kvar) for (s, kvar), n in zip(sizes, on, strict=True) if n),
            )
            for period, on in zip(periods, steps_on[steps].tolist(), strict=True)
        ]
        return Sample(flow_cases, np.array(periods), hours)

    def prepare(self, plan: Plan) -> tuple[ControlSettings, Sample] | Evaluation:
        """What to solve for a plan, or its verdict if that needs no solve."""
        space = self.problem.space
        if (over := space.installed_cost(plan) - space.budget) > 0:
            return Evaluation(1 + over / max(space.budget, 1), math.inf, failure="over the budget")
        design = self.tuner.design(plan)
        if design.infeasible_reason:
            return Evaluation(math.inf, math.inf, failure=design.infeasible_reason)
        if any(plan[i] not in space.pinned for i in np.flatnonzero(~design.steps_on.any(axis=0))):
            return Evaluation(math.inf, math.inf, failure="one of its banks would never switch on")
        return design, self.sample(plan, design.steps_on)

    def evaluations(
        self, jobs: Sequence[tuple[Plan, ControlSettings, Sample]]
    ) -> Iterator[Evaluation]:
        answers = self.engines.solve([sample.flow_cases for _, _, sample in jobs])
        for (plan, design, sample), readings in zip(jobs, answers, strict=True):
            if isinstance(readings, SolveFailure):
                yield Evaluation(
                    math.inf, math.inf, solves=len(sample.flow_cases), failure=readings.value
                )
            else:
                yield self._evaluation(plan, design, sample, readings)

    def losses(self, sample: Sample, readings: Sequence[PowerFlowResult]) -> tuple[float, float]:
        """Yearly kWh and peak kW. Only the change is estimated; the base is the full run's."""
        loss_kw = np.array([reading.loss_kw for reading in readings])
        change_kwh = float(sample.annual_hours @ (loss_kw - self.reference_loss_kw[sample.periods]))
        return self._reference_kwh + change_kwh, float(loss_kw[: len(self.periods.steps)].max())

    @cached_property
    def _reference_kwh(self) -> float:
        return self.problem.horizon.annual_kwh(self.problem.reference.loss_kw)

    def _evaluation(
        self,
        plan: Plan,
        design: ControlSettings,
        sample: Sample,
        readings: Sequence[PowerFlowResult],
    ) -> Evaluation:
        problem = self.problem
        own = readings[: len(self.periods.steps)]
        monitored = np.array([r.monitored for r in own if not r.rough] or [own[0].monitored])
        source_kva = np.array([reading.source_kva for reading in own])
        violation = self.limits.violation(monitored.min(axis=0), monitored.max(axis=0), source_kva)
        if most := problem.study.max_operations:
            operations = map(self.tuner.operations, design.steps_on.T)
            violation += 0.01 * sum(max(count - most, 0) for count in operations)
        annual_kwh, peak_kw = self.losses(sample, readings)
        objective = problem.objective(annual_kwh, peak_kw, plan)
        score = objective + problem.tie_break(plan)
        return Evaluation(violation, score, objective, peak_kw, annual_kwh, len(readings))

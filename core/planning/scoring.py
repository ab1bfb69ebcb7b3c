"""Judge plans by real solves at the representative periods."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from varplan.core.engine.pool import EnginePool
from varplan.core.planning.controllers import Design, Designer
from varplan.core.planning.limits import Limits
from varplan.core.planning.offer import Layout
from varplan.core.planning.periods import Periods
from varplan.core.planning.problem import Problem
from varplan.core.planning.sensitivities import Anchor, Sensitivities, make_anchor
from varplan.models.bank import Bank
from varplan.models.circuit import Floats, Ints
from varplan.models.errors import BaseCaseError
from varplan.models.solves import Reading, Trial

_SECOND_STATE_SHARE = 0.15


class Verdict(NamedTuple):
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

    trials: list[Trial]
    periods: Ints
    annual_hours: Floats


class Scorer:
    def __init__(
        self,
        problem: Problem,
        engines: EnginePool,
        periods: Periods,
        limits: Limits,
    ) -> None:
        self.problem, self.engines, self.periods, self.limits = problem, engines, periods, limits
        self.sensitivities = cache(self._linearise)
        self.designer = Designer(problem, periods, limits, self.sensitivities, 1.0)
        self._step_hours = problem.timeline.weights_h * problem.timeline.year_scale
        self._period_hours = periods.totals(self._step_hours)
        self._bare_trials = [Trial(moment, ()) for moment in periods.moments]

    def with_bands(self, scale: float) -> "Scorer":
        """The same, with every controller's dead band so many times as wide."""
        wider = copy.copy(self)
        wider.designer = Designer(
            self.problem, self.periods, self.limits, self.sensitivities, scale
        )
        return wider

    def _linearise(self) -> Sensitivities:
        points = self.engines.operating_points(self._bare_trials)
        if isinstance(points, str):
            raise BaseCaseError(
                f"The base case {self.problem.feeder.case.name} is on the edge of not solving: it"
                f" fails ({points}) when solved again with the source 0.2% higher. Check the"
                " model, or use --search genetic with fixed banks."
            )
        return Sensitivities(self.problem, points)

    @cached_property
    def bare_loss_kw(self) -> Floats:
        return self.problem.bare.loss_kw[self.periods.steps]

    def anchor(self, layout: Layout) -> Anchor | None:
        """Linearise at a plan. It takes two solves a period."""
        trials = self.sample(layout, self.designer.design(layout).steps_on).trials
        trials = trials[: len(self.periods.steps)]
        points = self.engines.operating_points(trials)
        if isinstance(points, str):
            return None
        on = [dict(trial.kvar) for trial in trials]
        kvar = {site: np.array([sizes.get(site, 0.0) for sizes in on]) for site, _ in layout}
        return make_anchor(self.problem, kvar, points)

    def banks(self, layout: Layout) -> tuple[Bank, ...]:
        controllers = self.designer.design(layout).controllers
        return tuple(
            self.problem.bank(choice, number, controller)
            for number, (choice, controller) in enumerate(zip(layout, controllers, strict=True), 1)
        )

    def sample(self, layout: Layout, steps_on: Ints) -> Sample:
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
        sizes = [(site, self.problem.offer.options[option].step_kvar) for site, option in layout]
        trials = [
            Trial(
                self.periods.moments[period],
                tuple((s, n * kvar) for (s, kvar), n in zip(sizes, on, strict=True) if n),
            )
            for period, on in zip(periods, steps_on[steps].tolist(), strict=True)
        ]
        return Sample(trials, np.array(periods), hours)

    def prepare(self, layout: Layout) -> tuple[Design, Sample] | Verdict:
        """What to solve for a plan, or its verdict if that needs no solve."""
        offer = self.problem.offer
        if (over := offer.installed_cost(layout) - offer.budget) > 0:
            return Verdict(1 + over / max(offer.budget, 1), math.inf, failure="over the budget")
        design = self.designer.design(layout)
        if design.flaw:
            return Verdict(math.inf, math.inf, failure=design.flaw)
        if any(layout[i] not in offer.pinned for i in np.flatnonzero(~design.steps_on.any(axis=0))):
            return Verdict(math.inf, math.inf, failure="one of its banks would never switch on")
        return design, self.sample(layout, design.steps_on)

    def verdicts(self, jobs: Sequence[tuple[Layout, Design, Sample]]) -> Iterator[Verdict]:
        answers = self.engines.run([sample.trials for _, _, sample in jobs])
        for (layout, design, sample), readings in zip(jobs, answers, strict=True):
            if isinstance(readings, str):
                yield Verdict(math.inf, math.inf, solves=len(sample.trials), failure=readings)
            else:
                yield self._verdict(layout, design, sample, readings)

    def losses(self, sample: Sample, readings: Sequence[Reading]) -> tuple[float, float]:
        """Yearly kWh and peak kW. Only the change is estimated; the base is the full run's."""
        loss_kw = np.array([reading.loss_kw for reading in readings])
        change_kwh = float(sample.annual_hours @ (loss_kw - self.bare_loss_kw[sample.periods]))
        return self._bare_kwh + change_kwh, float(loss_kw[: len(self.periods.steps)].max())

    @cached_property
    def _bare_kwh(self) -> float:
        return self.problem.timeline.annual_kwh(self.problem.bare.loss_kw)

    def _verdict(
        self, layout: Layout, design: Design, sample: Sample, readings: Sequence[Reading]
    ) -> Verdict:
        problem = self.problem
        own = readings[: len(self.periods.steps)]
        gauges = np.array([r.gauges for r in own if not r.rough] or [own[0].gauges])
        source_kva = np.array([reading.source_kva for reading in own])
        violation = self.limits.violation(gauges.min(axis=0), gauges.max(axis=0), source_kva)
        if most := problem.study.max_operations:
            operations = map(self.designer.operations, design.steps_on.T)
            violation += 0.01 * sum(max(count - most, 0) for count in operations)
        annual_kwh, peak_kw = self.losses(sample, readings)
        objective = problem.objective(annual_kwh, peak_kw, layout)
        score = objective + problem.tie_break(layout)
        return Verdict(violation, score, objective, peak_kw, annual_kwh, len(readings))

"""Put a plan's actions in an order that leaves the feeder safe after each visit of a crew."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from varplan.core.planning.actions.action import Action, Plan, minus, plus
from varplan.core.planning.actions.new_bank import bank_actions
from varplan.core.planning.baseline import Baseline, Run
from varplan.core.planning.built_plan import BuiltPlan, build_plan
from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.limits import TRIFLE_PU, Limits
from varplan.core.planning.problem import Problem
from varplan.core.planning.sensitivity.plan_model import View
from varplan.models.solves import SolveFailure


def as_printed(problem: Problem, built: BuiltPlan, plan: Plan) -> BuiltPlan:
    """A part of a built plan, with the controls set as they are for the whole of it."""
    return build_plan(problem, plan, {a: built.banks[a].controller for a in bank_actions(plan)})


def order_of_work(evaluator: Evaluator, built: BuiltPlan) -> dict[Action, int]:
    """The actions in order, each with the number of its visit."""
    if len(built.plan) < 2:
        return dict.fromkeys(built.plan, 1)
    work, visits = _Work(evaluator, built), dict[Action, int]()
    while len(visits) < len(built.plan):
        number = max(visits.values(), default=0) + 1
        visits |= dict.fromkeys(work.next_visit(plus((), *visits)), number)
    return visits


def _safe_limits(base: Baseline, finished: Run | SolveFailure) -> Limits:
    """Node by node: within its limits, or no worse than today or than with the finished plan."""
    scenario = replace(base.scenario, limits="no-worse")
    limits = replace(base, scenario=scenario, whole=None).limits
    if isinstance(finished, SolveFailure):
        return limits
    low, high = finished.series.lowest - TRIFLE_PU, finished.series.highest + TRIFLE_PU
    return replace(limits, low=np.fmin(limits.low, low), high=np.fmax(limits.high, high))


class _Work:
    """The plan's own order is kept while it is safe. From then on the model proposes the next."""

    def __init__(self, evaluator: Evaluator, built: BuiltPlan) -> None:
        self._evaluator, self._built = evaluator, built
        finished = next(evaluator.solver.runs([built], evaluator.scenarios))
        self._limits = list(map(_safe_limits, evaluator.baselines, finished))
        self._tries = evaluator.problem.effort.visits_tried
        self._unsafe: set[Plan] = set()

    def next_visit(self, done: Plan) -> Plan:
        left = minus(self._built.plan, *done)
        safe = (visit for visit in self._visits(done, left) if self._is_safe(plus(done, *visit)))
        return next(safe, left)

    def _visits(self, done: Plan, left: Plan) -> Iterator[Plan]:
        """The smallest first. Each size grows from the most promising of the size before."""
        if len(left) > 1 and not self._unsafe:
            yield left[:1]
        visits: list[Plan] = [()]
        for _ in left[1:]:
            grown = (plus(visit, action) for visit in visits for action in minus(left, *visit))
            visits = self._ranked(done, list(dict.fromkeys(grown)))[: self._tries]
            yield from visits

    def _ranked(self, done: Plan, visits: list[Plan]) -> list[Plan]:
        designer = self._evaluator.designer
        tuned, model = designer.tuned(self._built.plan), designer.model
        switched = (a for a in bank_actions(tuple(tuned.values())) if a.switched)
        if not all(map(model.replay.can_play, switched)):
            return visits
        plans = [plus((), *(tuned[action] for action in (*done, *visit))) for visit in visits]
        return [visits[n] for n in model.predict(plans)[:, View.FIRM].argsort(kind="stable")]

    def _is_safe(self, plan: Plan) -> bool:
        """Solved in each scenario in turn, as far as the first that it fails."""
        if plan in self._unsafe:
            return False
        evaluator = self._evaluator
        part = as_printed(evaluator.problem, self._built, plan)
        for scenario, limits in zip(evaluator.scenarios, self._limits, strict=True):
            run = evaluator.solver.run(part, scenario)
            if (
                isinstance(run, SolveFailure)
                or run.new_hunting(part)
                or (limits.excess(run.series.lowest, run.series.highest) > 0).any()
            ):
                self._unsafe.add(plan)
                return False
        return True

"""Judge plans by solving their exported files in each of the study's scenarios."""

import math
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from varplan.core.engine.client import EnginePool
from varplan.core.planning.actions.action import Plan, annual_cost, installed_cost
from varplan.core.planning.actions.new_bank import bank_actions
from varplan.core.planning.actions.specs import StatedPlan, stated
from varplan.core.planning.baseline import Baseline, Run, leading_hunters
from varplan.core.planning.built_plan import BuiltPlan
from varplan.core.planning.controls.design import Designer, NoControlError
from varplan.core.planning.controls.replay import Replay
from varplan.core.planning.devices import owners
from varplan.core.planning.judgement import PER_OPERATION_PU, Judgement, combine
from varplan.core.planning.limits import Limits
from varplan.core.planning.problem import Problem
from varplan.core.planning.sampling import Sample
from varplan.core.planning.scenarios import study_scenarios
from varplan.core.planning.sensitivity.linear_feeder import LinearFeeder
from varplan.core.planning.solver import Solver
from varplan.models.errors import BaseCaseError
from varplan.models.solves import SolveFailure
from varplan.models.study import CheckName


class Evaluation(NamedTuple):
    """What the search knows of a plan. Evaluations sort from best to worst."""

    violation: float
    """How far it is outside the limits that are enforced, in per unit."""
    score: float
    """See `Judgement.score`."""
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
    complete: bool = True
    """If not, it is of the priced scenarios alone. The others can only make it worse."""
    at_fault: tuple[int, ...] = ()
    """The subjects of what hunts, operates too often or never closes, changed or not."""

    @property
    def feasible(self) -> bool:
        return self.violation == 0


class Evaluator:
    """`baselines` are the study's scenarios, of which the first is its own load."""

    def __init__(
        self,
        problem: Problem,
        engines: EnginePool,
        needed: Sequence[int] = (),
        tighter: Limits | None = None,
    ) -> None:
        """The sample of a long horizon holds the `needed` steps, and keeps the `tighter` limits."""
        self.problem, self.engines, self.needed, self.tighter = problem, engines, needed, tighter
        self.solver = Solver(problem, engines)
        self.designer = Designer(problem, lambda: self.replay)
        self.baselines: list[Baseline] = []
        self.unsolved: dict[str, SolveFailure] = {}
        """The scenarios that do not solve even with no plan, which no plan is then judged in."""
        own, *others = study_scenarios(problem, needed)
        for scenario in (replace(own, tighter=tighter), *others):
            if isinstance(found := self.solver.baseline(scenario, phasors=True), Baseline):
                self.baselines.append(found)
            elif scenario.share:
                raise BaseCaseError(
                    f"The base case {problem.feeder.case.name} solves from start to end, but not"
                    f" on the days that stand for {scenario.name} ({found.value}). Check its"
                    " controls, or use --horizon daily or --seasons ignore."
                )
            elif scenario.emergency:
                raise BaseCaseError(
                    f"With no plan, the feeder does not solve in {scenario.name} ({found.value})."
                    " Check that script in OpenDSS, or give the scenario a lower load."
                )
            else:
                self.unsolved[scenario.name] = found
        self.scenarios = [base.scenario for base in self.baselines]
        self.sample = self.scenarios[0].sample
        self.solves_horizon = len(self.sample.steps) == problem.step_count
        self.priced = [base.scenario for base in self.baselines if base.is_priced]
        """Those in which a plan can gain. They are all that the checks need, too."""
        self.solves_per_plan = sum(len(scenario.sample.steps) for scenario in self.scenarios)
        self.priced_solves = sum(len(scenario.sample.steps) for scenario in self.priced)
        self.today: Judgement = combine(problem, [Run(b, b.series) for b in self.baselines])

    @cached_property
    def whole(self) -> Baseline:
        """The study's own load at every step."""
        steps = Sample.of(range(self.problem.step_count))
        scenario = replace(self.scenarios[0], sample=steps, tighter=None)
        return replace(self.baselines[0], scenario=scenario, series=self.problem.reference)

    @cached_property
    def linear_feeder(self) -> LinearFeeder:
        return LinearFeeder(self.solver, self.baselines)

    @cached_property
    def replay(self) -> Replay:
        return Replay(self.linear_feeder)

    def stated(self, plan: Plan) -> StatedPlan:
        """With the settings of its controls, so that it reads back as itself."""
        try:
            return stated(plan, self.designer.build(plan).banks)
        except NoControlError:
            return stated(plan, {})

    def ruled_out(self, plan: Plan) -> Evaluation | None:
        """The evaluation of a plan that needs no solve to fail."""
        budget = self.problem.space.budget
        if (over := installed_cost(plan) - budget) > 0:
            return Evaluation(1 + over / max(budget, 1), math.inf, failure="over the budget")
        poles = [action.pole for action in self.problem.space.free(plan) if action.pole is not None]
        conflicts = [action.conflict(plan) for action in plan]
        if len(set(poles)) < len(poles) or any(conflicts):
            why = next(filter(None, conflicts), "two of its actions share a pole")
            return Evaluation(math.inf, math.inf, failure=why)
        try:
            if not self._is_quick(plan):
                self.designer.build(plan)
        except NoControlError as error:
            return Evaluation(math.inf, math.inf, failure=str(error))
        return None

    def _is_quick(self, plan: Plan) -> bool:
        return len(self.scenarios) == 1 and self.solver.is_quick(plan, self.scenarios[0])

    def runs(
        self, plans: Sequence[Plan], *, complete: bool = True
    ) -> Iterator[list[Run] | SolveFailure]:
        """Of plans that are not `ruled_out`: a run in each scenario, or why one has none."""
        quick = self.solver.quick_runs([*filter(self._is_quick, plans)], self.baselines[0])
        others = [self.designer.build(plan) for plan in plans if not self._is_quick(plan)]
        solved = self.solver.runs(others, self.scenarios if complete else self.priced)
        for plan in plans:
            found = [next(quick)] if self._is_quick(plan) else next(solved)
            failures = (run for run in found if isinstance(run, SolveFailure))
            yield next(failures, None) or [run for run in found if isinstance(run, Run)]

    def evaluations(self, plans: Sequence[Plan], *, complete: bool = True) -> Iterator[Evaluation]:
        """Of plans that are not `ruled_out`. Unless `complete`, in the priced scenarios alone."""
        complete = complete or self.priced == self.scenarios
        for plan, runs in zip(plans, self.runs(plans, complete=complete), strict=True):
            solves = (self.solves_per_plan if complete else self.priced_solves) * bool(plan)
            if isinstance(runs, SolveFailure):
                yield Evaluation(math.inf, math.inf, solves=solves, failure=runs.value)
                continue
            built = None if self._is_quick(plan) else self.designer.build(plan)
            if built and (steps := [ns for run in runs for ns in run.new_hunting(built).values()]):
                hunters = self.subjects(
                    built, [n for names in steps for n in leading_hunters(names)]
                )
                failure = "its controls hunt"
                yield Evaluation(
                    math.inf, math.inf, solves=solves, failure=failure, at_fault=hunters
                )
                continue
            judgement, problem = combine(self.problem, runs), self.problem
            faults = self._switching_faults(built, runs) if built else Counter[int]()
            yield Evaluation(
                violation=judgement.violation + PER_OPERATION_PU * faults.total(),
                score=judgement.score(problem, plan),
                objective=judgement.objective(problem, plan),
                loss_kw=runs[0].totals().peak_loss_kw,
                annual_loss_kwh=judgement.totals.annual_loss_kwh,
                solves=solves,
                annual_cost=problem.money.value(judgement.totals, annual_cost(plan)),
                violation_kw=judgement.violation_kw(problem),
                service_violations=int(judgement.outside.sum()),
                complete=complete,
                at_fault=tuple(faults),
            )

    def evaluate(self, plan: Plan, *, complete: bool = True) -> Evaluation:
        return self.ruled_out(plan) or next(self.evaluations([plan], complete=complete))

    def subjects(self, built: BuiltPlan, names: Sequence[str]) -> tuple[int, ...]:
        """Of the plan's banks, and of the devices open to the search, that have these names."""
        found = [action.subject for action in built.banks_named(names)]
        found += [device.number for device in owners(names, self.problem.space.free_devices)]
        return tuple(sorted(set(found)))

    def _switching_faults(self, built: BuiltPlan, runs: Sequence[Run]) -> Counter[int]:
        """By a bank's subject: its operations too many, or 1 if it never closes.

        To close only in an estimated light season is to serve next to nothing.
        """
        most, faults = self.problem.study.max_operations or sys.maxsize, Counter[int]()
        for run in runs:
            counts = run.most_operations(built).items()
            faults.update({action.subject: n - most for action, n in counts if n > most})
        if len(runs) < len(self.scenarios) and self.problem.emergencies:
            return faults  # it may yet close in an emergency
        counted = (run for run in runs if run.scenario.share or run.scenario.emergency)
        year = [r.series for r in counted if r.scenario.load_scale >= 1 or r.scenario.emergency]
        for action in bank_actions(self.problem.space.free(built.plan)):
            if not any(built.steps_on(action, series).any() for series in year):
                faults[action.subject] += 1
        return faults

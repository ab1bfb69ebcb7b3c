"""The study as it stands in a later year: its load grown, and its lasting changes made."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, combinations

from varplan.core.engine.client import EnginePool
from varplan.core.planning.actions.action import Plan, minus, plus
from varplan.core.planning.baseline import Run
from varplan.core.planning.decision_space import Spec, make_decision_space
from varplan.core.planning.evaluator import Evaluation
from varplan.core.planning.network import Network
from varplan.core.planning.problem import Problem, pose
from varplan.core.planning.sampling import extreme_steps, sample_days
from varplan.core.progress import Progress
from varplan.core.review.verification import Verified
from varplan.core.runs.search_and_verify import first_evaluator, verify_plan
from varplan.models.errors import BaseCaseError, InputError
from varplan.models.solves import SolveFailure
from varplan.models.study import Study

_TYPICAL_DAYS = 4
_MOST_ENUMERATED = 4
"""Of the actions left: with more, they are tried one at a time and all together."""
Specs = frozenset[Spec]


class Years:
    """A long horizon is solved on its representative days alone."""

    def __init__(self, today: Problem, study: Study, engines: EnginePool) -> None:
        """`study` is that of every later year."""
        self._today, self._study, self._engines = today, study, engines
        horizon = today.horizon.condensed(*sample_days(today, _TYPICAL_DAYS, extreme_steps(today)))
        scripts = replace(today.scripts, horizon=horizon)
        self._networks = {0: Network(study, today.feeder, horizon, scripts, today.meter)}
        self._problems = {0: today}

    def load_scale(self, year: int) -> float:
        return (1 + (self._study.growth or 0)) ** year

    def _network(self, year: int) -> Network:
        if year not in self._networks:
            network, inputs = self._network(year - 1), self._today.inputs
            for spec, script in zip(inputs.study.scenario, inputs.scripts, strict=True):
                if spec.from_year == year:
                    network = network.after(spec, script, self._engines)
            self._networks[year] = network
        return self._networks[year]

    def problem(self, year: int) -> Problem:
        """Raises BaseCaseError, which names the year."""
        if year not in self._problems:
            network, scale, inputs = self._network(year), self.load_scale(year), self._today.inputs
            feeder = network.feeder.grown(scale)
            network = replace(
                network, feeder=feeder, scripts=replace(network.scripts, load_scale=scale)
            )
            space = make_decision_space(self._study, feeder, network.horizon, inputs.catalog, ())
            try:
                self._problems[year] = pose(
                    network, inputs, space, self._engines, Progress(), year=year
                )
            except BaseCaseError as error:
                raise BaseCaseError(
                    f"In year {year}, with {scale:.0%} of today's load: {error} Or plan for fewer"
                    " --years."
                ) from None
        return self._problems[year]


class Year:
    """It judges sets of the actions, besides those that the user decided."""

    def __init__(self, problem: Problem, engines: EnginePool, specs: Sequence[Spec]) -> None:
        known = [spec for spec in specs if _can_state(problem, spec)]
        problem = problem.restated(problem.study, [[spec] for spec in known])
        self.evaluator, self._pinned = first_evaluator(problem, engines), problem.space.pinned
        own = (minus(plan, *self._pinned) for plan in problem.space.given)
        self.actions = {spec: plan[0] for spec, plan in zip(known, own, strict=True) if plan}
        self._evaluations: dict[tuple[Plan, bool], Evaluation] = {}
        self._verified: dict[Plan, bool] = {}
        self._solver = problem.solver_request()

    def activate(self) -> None:
        """Call it before anything is solved, if another year may have been since."""
        self.evaluator.engines.set_solver(self._solver)

    def plan(self, specs: Specs) -> Plan:
        return plus(self._pinned, *(self.actions[spec] for spec in specs))

    def evaluation(self, specs: Specs, complete: bool) -> Evaluation:
        if not specs <= self.actions.keys():
            return Evaluation(math.inf, math.inf)
        if (key := (self.plan(specs), complete)) not in self._evaluations:
            self._evaluations[key] = self.evaluator.evaluate(key[0], complete=complete)
        return self._evaluations[key]

    def best(self, built: Specs, offered: Sequence[Spec], checked: bool) -> Specs:
        """What to have built by this year. If `checked`, whatever it adds has passed the checks."""
        left = [spec for spec in offered if spec not in built and spec in self.actions]
        is_many = len(left) > _MOST_ENUMERATED
        sizes = (1, len(left)) if is_many else range(1, len(left) + 1)
        more = chain.from_iterable(combinations(left, size) for size in sizes)
        chosen, least = built, self.evaluation(built, checked)[:2]
        for specs in sorted(map(built.union, more), key=lambda s: self.evaluation(s, False)[:2]):
            if self.evaluation(specs, False)[:2] >= least:
                break
            found = self.evaluation(specs, checked)
            is_better = found.score < math.inf and found[:2] < least
            if is_better and (not checked or self._passes(specs, found.feasible)):
                chosen, least = specs, found[:2]
        return self.best(chosen, offered, checked) if is_many and chosen != built else chosen

    def _passes(self, specs: Specs, is_within: bool) -> bool:
        """Work that only brings the feeder nearer to its limits still has to pass the checks."""
        if (plan := self.plan(specs)) not in self._verified:
            found = verify_plan(self.evaluator, plan, Progress(), "")
            self._verified[plan] = (
                isinstance(found, Verified)
                and all(check.passed for check in found.checks)
                and not (is_within and found.breaches)
            )
        return self._verified[plan]

    def runs(self, specs: Specs) -> list[Run]:
        """Of each scenario. Empty if it does not solve."""
        self.activate()
        found = next(self.evaluator.runs([self.plan(specs)]))
        return [] if isinstance(found, SolveFailure) else found


def _can_state(problem: Problem, spec: Spec) -> bool:
    """Its bus, or what its control measures, may come only with a later change."""
    element = spec.controller.element.lower().partition(".")[2] if spec.controller else ""
    if element and element not in problem.circuit.element_names:
        return False
    if problem.study.scenario:
        try:
            problem.restated(problem.study, [[spec]])
        except InputError:
            return False
    return True

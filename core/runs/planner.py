"""One study, from its inputs to its outcome."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cached_property
from typing import Self

from varplan.core.engine.client import EnginePool, usable_cores
from varplan.core.planning.actions.specs import stated
from varplan.core.planning.decision_space import Spec
from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.problem import Problem, prepare
from varplan.core.progress import Progress
from varplan.core.review.inspection import inspection_of
from varplan.core.review.metrics import economics_of, figures_of
from varplan.core.review.verification import Failure, Verified
from varplan.core.runs.mends import with_mends
from varplan.core.runs.no_plan import UnmetLimitsError
from varplan.core.runs.result import build_result
from varplan.core.runs.schedule import staged
from varplan.core.runs.search_and_verify import (
    Decision,
    SearchAndVerify,
    first_evaluator,
    verify_plan,
)
from varplan.core.search.checkpoint import Checkpoint
from varplan.core.search.exhaustive import count_plans, refuse_if_large
from varplan.models.errors import InputError, NoFeasiblePlanError
from varplan.models.inputs import Inputs
from varplan.models.outcome import Outcome
from varplan.models.result import Inspection, JudgedPlan, SeededRun
from varplan.models.study import Study

_SECONDS_WORTH_A_WORKER = 5.0
_LEAST_SHARED_JOB_S = 0.002
_LARGE_CIRCUIT_NODES = 20_000
_ANY_PRICE = 1e5


class Planner:
    """A context manager. It ends its engine processes, unless it was lent them."""

    def __init__(
        self,
        inputs: Inputs,
        progress: Progress | None = None,
        plans: Mapping[str, Sequence[Spec]] | None = None,
        engines: EnginePool | None = None,
    ) -> None:
        self._inputs, self._progress, self._plans = inputs, progress or Progress(), plans or {}
        self._owned = ExitStack()
        self._engines = engines or self._owned.enter_context(EnginePool())
        self._earlier_crashes = self._engines.crashes

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._owned.close()

    @cached_property
    def _problem(self) -> Problem:
        return prepare(self._inputs, self._engines, self._progress, [*self._plans.values()])

    @property
    def study(self) -> Study:
        """With every default settled. The first use solves the base case."""
        return self._problem.study

    def inspect(self) -> Inspection:
        return inspection_of(first_evaluator(self._problem, self._engines))

    def run(self, checkpoint: Checkpoint | None = None, *, lower_budgets: bool = False) -> Outcome:
        """Find the best plan, or judge the study's own `banks` if it has them.

        `lower_budgets` also finds the best plan at each level of spending below its own.
        """
        problem = self._problem
        if problem.study.banks is None:
            decision = self._search(problem, Checkpoint() if checkpoint is None else checkpoint)
        else:
            evaluator = first_evaluator(problem, self._engines)
            verified = verify_plan(
                evaluator, problem.space.pinned, self._progress, "Solving the plan"
            )
            if isinstance(verified, Failure):
                raise NoFeasiblePlanError(
                    f"This plan could not be solved, because {verified.reason}. Try"
                    " smaller banks, other"
                    " buses or another --control."
                )
            decision = Decision(verified, evaluator)
        staging = None
        if problem.study.last_year:
            decision, staging = staged(problem, decision, self._search_ahead, self._progress)
        return build_result(decision, staging, self._progress, self._earlier_crashes, lower_budgets)

    def _search_ahead(self, problem: Problem) -> Decision:
        self._progress.stage(f"Searching for year {problem.study.last_year}")
        return self._decide(problem, Checkpoint())

    def seeded_run(self, seed: int) -> SeededRun:
        """A search that shares nothing with the one before but the base case."""
        problem = replace(self._problem, study=self.study.model_copy(update={"seed": seed}))
        decision = self._search(problem, Checkpoint())
        if decision.verified.violations:
            raise NoFeasiblePlanError(f"No plan was found that meets min_pf {self.study.min_pf:g}.")
        verified, evaluator = decision.verified, decision.evaluator
        return SeededRun(
            seed=seed,
            banks=verified.banks,
            figures=figures_of(evaluator, verified),
            economics=economics_of(evaluator, verified),
            objective=verified.judgement.objective(problem, verified.plan),
            search=decision.record,
            actions=stated(verified.plan, verified.built.banks).actions,
        )

    def evaluate(self) -> tuple[JudgedPlan, ...]:
        problem = self._problem
        evaluator = first_evaluator(problem, self._engines)
        self._progress.stage("Solving the plans", len(self._plans))
        judged: list[JudgedPlan] = []
        for name, plan in zip(self._plans, problem.space.given, strict=True):
            verified = verify_plan(evaluator, plan, Progress(), "")
            specs = stated(plan, {} if isinstance(verified, Failure) else verified.built.banks)
            row = JudgedPlan(name=name, banks=specs.banks, actions=specs.actions)
            if isinstance(verified, Failure):
                judged.append(row.model_copy(update={"failure": verified.reason}))
            else:
                figures, economics = (
                    figures_of(evaluator, verified),
                    economics_of(evaluator, verified),
                )
                objective = verified.judgement.objective(problem, plan)
                objective += problem.violation_price * verified.judgement.violation_kw(problem)
                found = {"figures": figures, "economics": economics, "objective": objective}
                judged.append(
                    row.model_copy(update=found | {"within_limits": not verified.violations})
                )
            self._progress.update(len(judged))
        return tuple(judged)

    def _search(self, problem: Problem, checkpoint: Checkpoint) -> Decision:
        if (mended := with_mends(problem, self._engines, self._progress)) is not problem:
            with suppress(UnmetLimitsError):
                return self._decide(mended, checkpoint)
            checkpoint = Checkpoint()
        try:
            return self._decide(problem, checkpoint)
        except UnmetLimitsError as unmet:
            if isinstance(unmet.found, Verified) and unmet.misses_power_factor:
                return Decision(unmet.found, unmet.evaluator, record=unmet.record)
            strict = problem.study.limits == "strict" and not unmet.bound
            raise unmet.for_user(self._best_repair() if strict else None) from None

    def _best_repair(self) -> Verified | None:
        """The plan that leaves the least load outside the voltage limits, at almost any cost."""
        changes = {"limits": "repair", "violation_price": _ANY_PRICE, "search": "memetic"}
        study = self._inputs.study.model_copy(
            update=changes
            | {"overloads": "no-worse" if self.study.overload_rule != "off" else "off"}
        )
        try:
            problem = prepare(replace(self._inputs, study=study), self._engines, self._progress)
            return self._decide(problem, Checkpoint()).verified
        except (UnmetLimitsError, InputError):  # `repair` offers fewer banks, and perhaps none
            return None

    def _decide(self, problem: Problem, checkpoint: Checkpoint) -> Decision:
        evaluator = first_evaluator(problem, self._engines)
        if problem.study.search == "exhaustive":
            refuse_if_large(problem.space, problem.node_count, evaluator.solves_per_plan)
        self._engines.grow(problem.study.workers or _paying_workers(evaluator))
        self._engines.load_solver()
        return SearchAndVerify(evaluator, checkpoint, self._progress).decide()


def _paying_workers(evaluator: Evaluator) -> int:
    """A worker costs its start, its memory and a load of the circuit."""
    problem = evaluator.problem
    job_s = problem.reference.seconds_per_solve * evaluator.solves_per_plan
    plans = {"memetic": min(problem.effort.most_plans, 100), "genetic": 400}.get(
        problem.study.search
    )
    seconds = job_s * (plans or count_plans(problem.space))
    pays = seconds > _SECONDS_WORTH_A_WORKER and job_s > _LEAST_SHARED_JOB_S
    most = 3 if problem.node_count < _LARGE_CIRCUIT_NODES else 2
    return min(usable_cores(), most) if pays else 1

"""Gather all that is said about the chosen plan into an outcome."""

from collections.abc import Iterable
from typing import NamedTuple, get_args

from varplan.core.planning.decision_space import Plan
from varplan.core.planning.evaluator import Evaluation
from varplan.core.progress import Progress
from varplan.core.review.check_context import CheckContext
from varplan.core.review.checks import run_checks
from varplan.core.review.metrics import annual_cost, economics_of, figures_of
from varplan.core.review.verification import Failure, Verified
from varplan.core.review.views import feeder_view, series_view
from varplan.core.review.warnings import assumptions, base_warnings, plan_warnings
from varplan.core.runs.search_and_verify import Decision, verify_plan
from varplan.models.bank import Bank
from varplan.models.outcome import Outcome
from varplan.models.result import CurvePoint, Figures, Result
from varplan.models.study import CheckName
from varplan.models.version import varplan_version

# Up to so many steps, a side figure costs little more by a full run than at the periods.
_SHORT_HORIZON_STEPS = 100
_TRIES_PER_COUNT = 3
_WORTH_TELLING = 0.25


class _Losses(NamedTuple):
    peak_kw: float
    annual_kwh: float
    annual_cost: float
    within_limits: bool
    estimated: bool


def build_result(decision: Decision, progress: Progress, earlier_crashes: int) -> Outcome:
    verified, evaluator = decision.verified, decision.evaluator
    problem, study = evaluator.problem, evaluator.problem.study
    base, after = (
        figures_of(problem, problem.existing),
        figures_of(problem, verified.series, verified.plan),
    )
    progress.stage("Checking the plan")
    found = run_checks(CheckContext(evaluator, verified.plan, verified))
    checks = sorted(found, key=lambda check: get_args(CheckName).index(check.name))
    sides = _SideFigures(decision, progress)
    banks, curve = tuple(sides.with_contributions()), tuple(sides.curve(base))
    warnings = [
        *base_warnings(problem, base),
        *plan_warnings(problem, verified, base, after),
        *_search_warnings(decision, evaluator.engines.crashes - earlier_crashes),
        *sides.held_back(),
        *(check.message for check in checks if not check.passed),
    ]
    result = Result(
        varplan_version=varplan_version(),
        case=problem.feeder.case.name,
        horizon=problem.horizon.description,
        base=base,
        plan=after,
        without_existing=figures_of(problem, problem.reference)
        if problem.scripts.removed
        else None,
        banks=banks,
        removed_banks=tuple(bank.name for bank in problem.scripts.removed),
        within_limits=not verified.violations,
        economics=economics_of(problem, base, after, verified.plan),
        saving_curve=curve,
        estimated_side_figures=not sides.in_full and len(banks) > 1,
        checks=tuple(checks),
        search=decision.record,
        assumptions=tuple(
            assumptions(problem, verified, len(evaluator.periods.steps), sides.in_full)
        ),
        warnings=tuple(dict.fromkeys(warnings)),
    )
    return Outcome(
        study, result, verified.deck, feeder_view(problem, verified), series_view(problem, verified)
    )


class _SideFigures:
    """The plans beside the chosen one: itself less a bank, and the best of each size."""

    def __init__(self, decision: Decision, progress: Progress) -> None:
        self._decision, self._progress = decision, progress
        self._evaluator, self._problem = decision.evaluator, decision.evaluator.problem
        steps = len(self._problem.reference.loss_kw)
        self.in_full = self._problem.study.thorough or steps <= _SHORT_HORIZON_STEPS
        self._tried = {**decision.tried, decision.verified.plan: decision.verified}

    def _solved(self, plan: Plan) -> _Losses | None:
        if plan not in self._tried:
            stage = "Solving the plans beside it"
            self._tried[plan] = verify_plan(self._evaluator, plan, self._progress, stage)
        if isinstance(verified := self._tried[plan], Failure):
            return None
        found = figures_of(self._problem, verified.series, plan)
        losses = found.loss_kw, found.annual_loss_kwh, found.annual_cost
        return _Losses(*losses, within_limits=not verified.violations, estimated=False)

    def _estimated(self, plan: Plan) -> _Losses | None:
        state = self._decision.state
        evaluation = (state and state.evaluations.get(plan)) or self._evaluator.prepare(plan)
        if not isinstance(evaluation, Evaluation):
            evaluation = next(self._evaluator.evaluations([(plan, *evaluation)]))
        if evaluation.objective == float("inf"):
            return None
        kw, kwh = evaluation.loss_kw, evaluation.annual_loss_kwh
        return _Losses(
            kw, kwh, annual_cost(self._problem, kwh, kw, plan), evaluation.feasible, True
        )

    def with_contributions(self) -> Iterable[Bank]:
        verified = self._decision.verified
        losses = self._solved if self.in_full or len(verified.banks) == 1 else self._estimated
        for action, bank in zip(verified.plan, verified.banks, strict=True):
            whole, rest = (
                losses(verified.plan),
                losses(tuple(c for c in verified.plan if c != action)),
            )
            shares = {}
            if whole and rest:
                shares["contribution_kw"] = rest.peak_kw - whole.peak_kw
                shares["contribution_annual_saving"] = rest.annual_cost - whole.annual_cost
            yield bank.model_copy(update=shares)

    def curve(self, base: Figures) -> Iterable[CurvePoint]:
        state, chosen = self._decision.state, self._decision.verified.plan
        if state is None:
            return
        ranked = [plan for plan in state.ranked() if state.evaluations[plan].feasible]
        for count in sorted({len(chosen), *map(len, ranked)}):
            rivals = [chosen] if count == len(chosen) else [p for p in ranked if len(p) == count]
            for plan in rivals[:_TRIES_PER_COUNT]:
                in_full = self.in_full or plan in self._tried or not plan
                found = self._solved(plan) if in_full else self._estimated(plan)
                if found and found.within_limits:
                    yield CurvePoint(
                        bank_count=count,
                        banks=self._problem.specs(plan),
                        loss_kw=found.peak_kw,
                        annual_loss_kwh=found.annual_kwh,
                        annual_saving=base.annual_cost - found.annual_cost,
                        installed_cost=self._problem.space.installed_cost(plan),
                        estimated=found.estimated,
                    )
                    break

    def held_back(self) -> Iterable[str]:
        """Tell of a much better plan that a limit or a check ruled out."""
        state, verified, problem = self._decision.state, self._decision.verified, self._problem
        if state is None:
            return
        own = problem.objective_of(verified.series, verified.plan)
        enough = own - max(_WORTH_TELLING * (problem.scale - own), 1e-5 * problem.scale)
        better = [
            p for p, v in state.evaluations.items() if not v.feasible and v.objective < enough
        ]
        if not better:
            return
        rival = min(better, key=lambda plan: state.evaluations[plan].objective)
        why = state.evaluations[rival].failure or "it breaks a limit"
        if self.in_full:
            self._solved(rival)
        if isinstance(found := self._tried.get(rival), Verified):
            if not found.violations or problem.objective_of(found.series, rival) >= enough:
                return
            why = found.violations[0]
        yield (
            f"The limits hold the plan back. {', '.join(map(str, problem.specs(rival)))} would do"
            f" better, but {why}. Wider limits (--vmin, --vmax) or switched banks may save more."
        )


def _search_warnings(decision: Decision, crashes: int) -> Iterable[str]:
    if crashes:
        yield (
            f"An engine process crashed and was replaced ({crashes} in all). A plan that crashed"
            " it twice was set aside."
        )
    if decision.state and (bound := decision.state.stats.bound):
        yield f"The search was stopped by {bound}. This is the best plan that it had found."

"""Gather all that is said about the chosen plan into an outcome."""

from collections.abc import Iterable
from typing import NamedTuple, get_args

from varplan.core.planning.offer import Layout
from varplan.core.planning.scoring import Verdict
from varplan.core.progress import Progress
from varplan.core.review.checks import run_checks
from varplan.core.review.evidence import Evidence
from varplan.core.review.figures import annual_cost, economics_of, figures_of
from varplan.core.review.notes import assumptions, base_warnings, plan_warnings
from varplan.core.review.verification import Failure, Verified
from varplan.core.review.views import feeder_view, series_view
from varplan.core.runs.manifest import varplan_version
from varplan.core.runs.rounds import Decision, settle
from varplan.models.bank import Bank
from varplan.models.outcome import Outcome
from varplan.models.result import CurvePoint, Figures, Result
from varplan.models.study import CheckName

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


def conclude(decision: Decision, progress: Progress, earlier_crashes: int) -> Outcome:
    plan, scorer = decision.plan, decision.scorer
    problem, study = scorer.problem, scorer.problem.study
    base, after = figures_of(problem, problem.today), figures_of(problem, plan.trace, plan.layout)
    progress.stage("Checking the plan")
    found = run_checks(Evidence(scorer, plan.layout, plan))
    checks = sorted(found, key=lambda check: get_args(CheckName).index(check.name))
    sides = _SideFigures(decision, progress)
    banks, curve = tuple(sides.with_contributions()), tuple(sides.curve(base))
    warnings = [
        *base_warnings(problem, base),
        *plan_warnings(problem, plan, base, after),
        *_search_warnings(decision, scorer.engines.crashes - earlier_crashes),
        *sides.held_back(),
        *(check.message for check in checks if not check.passed),
    ]
    result = Result(
        varplan_version=varplan_version(),
        case=problem.feeder.case.name,
        horizon=problem.timeline.description,
        base=base,
        plan=after,
        without_existing=figures_of(problem, problem.bare) if problem.scripts.removed else None,
        banks=banks,
        removed_banks=tuple(bank.name for bank in problem.scripts.removed),
        within_limits=not plan.breaches,
        economics=economics_of(problem, base, after, plan.layout),
        saving_curve=curve,
        estimated_side_figures=not sides.in_full and len(banks) > 1,
        checks=tuple(checks),
        search=decision.record,
        assumptions=tuple(assumptions(problem, plan, len(scorer.periods.steps), sides.in_full)),
        warnings=tuple(dict.fromkeys(warnings)),
    )
    return Outcome(study, result, plan.deck, feeder_view(problem, plan), series_view(problem, plan))


class _SideFigures:
    """The plans beside the chosen one: itself less a bank, and the best of each size."""

    def __init__(self, decision: Decision, progress: Progress) -> None:
        self._decision, self._progress = decision, progress
        self._scorer, self._problem = decision.scorer, decision.scorer.problem
        steps = len(self._problem.bare.loss_kw)
        self.in_full = self._problem.study.thorough or steps <= _SHORT_HORIZON_STEPS
        self._tried = {**decision.tried, decision.plan.layout: decision.plan}

    def _solved(self, layout: Layout) -> _Losses | None:
        if layout not in self._tried:
            stage = "Solving the plans beside it"
            self._tried[layout] = settle(self._scorer, layout, self._progress, stage)
        if isinstance(plan := self._tried[layout], Failure):
            return None
        found = figures_of(self._problem, plan.trace, layout)
        losses = found.loss_kw, found.annual_loss_kwh, found.annual_cost
        return _Losses(*losses, within_limits=not plan.breaches, estimated=False)

    def _estimated(self, layout: Layout) -> _Losses | None:
        ledger = self._decision.ledger
        verdict = (ledger and ledger.verdicts.get(layout)) or self._scorer.prepare(layout)
        if not isinstance(verdict, Verdict):
            verdict = next(self._scorer.verdicts([(layout, *verdict)]))
        if verdict.objective == float("inf"):
            return None
        kw, kwh = verdict.loss_kw, verdict.annual_loss_kwh
        return _Losses(kw, kwh, annual_cost(self._problem, kwh, kw, layout), verdict.feasible, True)

    def with_contributions(self) -> Iterable[Bank]:
        plan = self._decision.plan
        losses = self._solved if self.in_full or len(plan.banks) == 1 else self._estimated
        for choice, bank in zip(plan.layout, plan.banks, strict=True):
            whole, rest = losses(plan.layout), losses(tuple(c for c in plan.layout if c != choice))
            shares = {}
            if whole and rest:
                shares["contribution_kw"] = rest.peak_kw - whole.peak_kw
                shares["contribution_annual_saving"] = rest.annual_cost - whole.annual_cost
            yield bank.model_copy(update=shares)

    def curve(self, base: Figures) -> Iterable[CurvePoint]:
        ledger, chosen = self._decision.ledger, self._decision.plan.layout
        if ledger is None:
            return
        ranked = [layout for layout in ledger.ranked() if ledger.verdicts[layout].feasible]
        for count in sorted({len(chosen), *map(len, ranked)}):
            rivals = [chosen] if count == len(chosen) else [p for p in ranked if len(p) == count]
            for layout in rivals[:_TRIES_PER_COUNT]:
                in_full = self.in_full or layout in self._tried or not layout
                found = self._solved(layout) if in_full else self._estimated(layout)
                if found and found.within_limits:
                    yield CurvePoint(
                        bank_count=count,
                        banks=self._problem.specs(layout),
                        loss_kw=found.peak_kw,
                        annual_loss_kwh=found.annual_kwh,
                        annual_saving=base.annual_cost - found.annual_cost,
                        installed_cost=self._problem.offer.installed_cost(layout),
                        estimated=found.estimated,
                    )
                    break

    def held_back(self) -> Iterable[str]:
        """Tell of a much better plan that a limit or a check ruled out."""
        ledger, plan, problem = self._decision.ledger, self._decision.plan, self._problem
        if ledger is None:
            return
        own = problem.objective_of(plan.trace, plan.layout)
        enough = own - max(_WORTH_TELLING * (problem.scale - own), 1e-5 * problem.scale)
        better = [p for p, v in ledger.verdicts.items() if not v.feasible and v.objective < enough]
        if not better:
            return
        rival = min(better, key=lambda layout: ledger.verdicts[layout].objective)
        why = ledger.verdicts[rival].failure or "it breaks a limit"
        if self.in_full:
            self._solved(rival)
        if isinstance(found := self._tried.get(rival), Verified):
            if not found.breaches or problem.objective_of(found.trace, rival) >= enough:
                return
            why = found.breaches[0]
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
    if decision.ledger and (bound := decision.ledger.meter.bound):
        yield f"The search was stopped by {bound}. This is the best plan that it had found."

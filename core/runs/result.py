"""Build the result of the chosen plan."""

from collections.abc import Iterable
from dataclasses import replace
from typing import get_args

from varplan.core.planning.actions.action import Plan
from varplan.core.planning.actions.new_bank import bank_actions, new_banks
from varplan.core.planning.evaluator import Evaluator
from varplan.core.progress import Progress
from varplan.core.review.action_checks import failed_actions, unseen_actions
from varplan.core.review.assumptions import assumptions
from varplan.core.review.bill import bill_lines
from varplan.core.review.check_context import CheckContext
from varplan.core.review.checks import effort_of, run_checks
from varplan.core.review.emergencies import scenario_doubts, scenario_reports
from varplan.core.review.equipment import bank_reports, regulator_reports
from varplan.core.review.harmonics import with_distortion
from varplan.core.review.headroom import headroom
from varplan.core.review.inverters import curtailed_kwh, inverter_advice
from varplan.core.review.margin import cures_without_margin, saving_range, unjudged
from varplan.core.review.metrics import cvr_factor, economics_of, figures_of
from varplan.core.review.model_faults import model_faults
from varplan.core.review.outages import bank_outages
from varplan.core.review.over_time import try_over_time
from varplan.core.review.potential import estimate_potential
from varplan.core.review.remedies import remedies, substation_remedy
from varplan.core.review.seasons import season_doubts
from varplan.core.review.self_checks import base_case_doubts, failed_self_checks
from varplan.core.review.verdict import verdict_of
from varplan.core.review.verification import Verified, verify
from varplan.core.review.views import outcome_of
from varplan.core.review.violations import check_status
from varplan.core.review.warnings import base_warnings, load_doubts, plan_warnings, voltage_limits
from varplan.core.review.work_orders import planned_actions
from varplan.core.runs.search_and_verify import Decision
from varplan.core.runs.side_plans import SidePlans
from varplan.core.runs.staging import Staging
from varplan.models.outcome import Outcome
from varplan.models.result import Check, Economics, Figures, Result
from varplan.models.study import CheckName, Study
from varplan.models.version import varplan_version

_NO_CVR = 0.1
_KEEPS_CRASHING = (
    "The OpenDSS engine crashed {} times, and was replaced each time. Plans and checks that crashed"
    " it twice were set aside, and what made it crash may have spoilt these figures too. Check that"
    " the model runs in OpenDSS itself, and that there is memory enough."
)


def build_result(
    decision: Decision,
    staging: Staging | None,
    progress: Progress,
    earlier_crashes: int,
    lower_budgets: bool,
) -> Outcome:
    """With `lower_budgets`, `spending_levels` is searched for, and not just what was met."""
    verified, evaluator = decision.verified, decision.evaluator
    problem, plan = evaluator.problem, verified.plan
    base, after = figures_of(evaluator), figures_of(evaluator, verified)
    context = CheckContext(evaluator, verified.built, verified.runs)
    checks, economics = _all_checks(context, verified, progress), economics_of(evaluator, verified)
    base = with_distortion(base, CheckContext.without_plan(evaluator))
    after = with_distortion(after, context)
    progress.stage("Ordering the work")
    extent = saving_range(evaluator, verified, economics.annual_saving)
    economics = economics.model_copy(update={"annual_saving_range": extent})
    if problem.study.bills_supply or (decision.guide and not problem.is_snapshot):
        economics = economics.model_copy(update={"cvr_factor": cvr_factor(evaluator)})
    over_time = None
    if problem.is_snapshot and plan and decision.state:
        over_time = try_over_time(evaluator, verified, economics.annual_saving)

    sides = SidePlans(decision, progress)
    shares = sides.contributions()
    names = "contribution_kw", "contribution_annual_saving"
    banks = tuple(
        verified.banks_by_action[action].model_copy(
            update=dict(zip(names, shares.get(action, ()), strict=False))
        )
        for action in new_banks(plan)
    )
    curve = tuple(sides.curve())
    if lower_budgets:
        sides.search_lower_budgets()
    created = [verified.banks_by_action[a] for a in bank_actions(plan) if a.placed]
    crashes = evaluator.engines.crashes - earlier_crashes
    faults = [
        *failed_self_checks(
            problem.feeder, problem.horizon, problem.reference, verified.series, created
        ),
        *failed_actions(problem, verified),
        *([_KEEPS_CRASHING.format(crashes)] if crashes > 1 else []),
    ]
    unseen = list(unseen_actions(problem, verified))
    warnings = [
        *faults,
        *unseen,
        *([over_time.message] if over_time and not over_time.survives else []),
        *plan_warnings(problem, verified, base, after),
        *(check.message for check in checks if check.warns),
        *_cvr_warnings(decision, economics),
        *base_warnings(problem),
        *(at_substation := [*substation_remedy(problem)]),
        *(check.message for check in checks if check_status(check) == "existing"),
        *sides.held_back(),
        *_search_warnings(decision, crashes),
    ]
    scenarios, files = scenario_reports(evaluator, verified.built)
    files |= {name: text.encode() for action in plan for name, text in action.files().items()}
    before = headroom(evaluator, evaluator.designer.build(()))
    removals = tuple(a for a in plan if a.takes_down and problem.study.existing == "remove")
    savings = {action: saving for action, (_, saving) in shares.items()}
    result = Result(
        varplan_version=varplan_version(),
        case=problem.feeder.case.name,
        horizon=problem.horizon.description,
        base=base,
        plan=after,
        without_existing=_without_existing(evaluator, removals),
        banks=banks,
        removed_banks=tuple(name for action in removals for name in action.elements(None)),
        within_limits=not verified.violations,
        economics=economics,
        saving_curve=curve,
        estimated_side_figures=not sides.in_full and len(plan) > 1,
        checks=checks,
        search=decision.record,
        assumptions=tuple(assumptions(evaluator, verified, economics, sides.in_full)),
        warnings=tuple(dict.fromkeys(warnings)),
        model_faults=model_faults(problem, verified),
        actions=tuple(planned_actions(evaluator, verified, savings)),
        voltage_limits=voltage_limits(problem),
        existing_banks=tuple(bank_reports(evaluator, verified)),
        regulators=tuple(regulator_reports(problem, verified)),
        settings_only=sides.settings_only(),
        best_rejected=sides.best_rejected(),
        spending_levels=tuple(sides.spending_levels()),
        over_time=over_time,
        potential=estimate_potential(evaluator, base, after),
        allocation=problem.allocation.report if problem.allocation else None,
        profile=problem.horizon.profile.reading if problem.horizon.profile else "",
        cures_without_margin=cures_without_margin(evaluator, verified),
        bank_outages=tuple(bank_outages(evaluator, verified.built)),
        remedies=tuple(remedies(problem, verified.series)),
        bill=tuple(bill_lines(evaluator, verified, economics)),
        scenarios=tuple(scenarios),
        headroom=(before, headroom(evaluator, verified.built) if plan else before),
        curtailed_kwh=curtailed_kwh(verified),
    )
    if staging:
        result, files = _with_stages(result, staging, problem.study), files | staging.files
    doubts = [*base_case_doubts(problem.horizon, problem.reference), *load_doubts(problem)]
    doubts += [*season_doubts(problem.study, problem.horizon), *unjudged(evaluator)]
    doubts = [
        *scenario_doubts(scenarios),
        *inverter_advice(evaluator, verified),
        *at_substation,
        *doubts,
    ]
    verdict, reasons = verdict_of(problem, verified, result, faults, [*unseen, *doubts])
    result = result.model_copy(update={"verdict": verdict, "verdict_reasons": reasons})
    outcome = outcome_of(problem, verified, result)
    return replace(outcome, deck=replace(outcome.deck, files={**outcome.deck.files, **files}))


def _with_stages(result: Result, staging: Staging, study: Study) -> Result:
    """The present value then follows the years studied, and the last repeats to the end of life."""
    savings = [year.annual_saving for year in staging.years]
    savings[0] = result.economics.annual_saving
    savings += savings[-1:] * (study.life_years - len(savings))
    value = sum(s / (1 + study.discount_rate) ** year for year, s in enumerate(savings, 1))
    given = (
        "A given plan is judged as all built now, and gets no later stage, even if the run that it"
        " came from had one. To have those found, give it to `varplan plan` as --pin and --action."
    )
    first = staging.years[0].model_copy(update={"annual_saving": savings[0]})
    return result.model_copy(
        update={
            "actions": (*result.actions, *staging.actions),
            "economics": result.economics.model_copy(update={"net_present_value": value}),
            "years": (first, *staging.years[1:]),
            "warnings": (*[given] * (study.banks is not None), *result.warnings),
            "holds_until_year": staging.holds_until_year,
            "holds_until_because": staging.because,
        }
    )


def _without_existing(evaluator: Evaluator, removals: Plan) -> Figures | None:
    bare = verify(evaluator, removals, Progress(), "") if removals else None
    return figures_of(evaluator, bare, priced=False) if isinstance(bare, Verified) else None


def _all_checks(context: CheckContext, verified: Verified, progress: Progress) -> tuple[Check, ...]:
    made, order = {check.name: check for check in verified.checks}, get_args(CheckName)
    left = set(order) - set(made)
    progress.stage("Checking the plan", effort_of(left))
    for check in run_checks(context, left):
        made[check.name] = check
        progress.update(effort_of(left & made.keys()))
    return tuple(made[name] for name in order)


def _cvr_warnings(decision: Decision, economics: Economics) -> Iterable[str]:
    factor = economics.cvr_factor
    if decision.evaluator.problem.study.bills_supply and factor is not None and factor < _NO_CVR:
        yield (
            f"The model's loads draw constant power (a CVR factor of {factor:z.2f}), so it can show"
            " no energy saved by a lower voltage. Real loads do save: give them model=4 or ZIPV."
        )


def _search_warnings(decision: Decision, crashes: int) -> Iterable[str]:
    if crashes == 1:
        yield "An engine process crashed and was replaced, and its work was done again."
    if decision.state and (bound := decision.state.stats.bound):
        yield f"The search was stopped by {bound}. This is the best plan that it had found."

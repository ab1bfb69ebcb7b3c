"""Other poles for a bank, in case a crew cannot use the one that the plan names."""

from varplan.core.planning.actions.action import (
    Action,
    Plan,
    annual_cost,
    installed_cost,
    minus,
    plus,
)
from varplan.core.planning.actions.bank_choices import Choice, Family
from varplan.core.planning.actions.bank_offers import BankOffers
from varplan.core.planning.actions.new_bank import BankAction, bank_actions
from varplan.core.planning.baseline import Run
from varplan.core.planning.built_plan import BuiltPlan, build_plan
from varplan.core.planning.controls.design import NoControlError
from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.judgement import Judgement, combine
from varplan.core.planning.new_banks import NewBanks
from varplan.core.planning.sensitivity.plan_model import View
from varplan.core.planning.spacing import Spacing
from varplan.core.review.check_context import CheckContext
from varplan.core.review.checks import run_checks
from varplan.core.review.control_settings import planned_settings
from varplan.core.review.hunting import hunts_in_sweep
from varplan.core.review.verification import Verified
from varplan.models.actions import OtherPole

_POLES_PREDICTED = 24
_ANOTHER_POLE_M = 20.0
_NEARLY_AS_GOOD = 0.1
_STILL_WORTH_NAMING = 0.5
"""Both are shares of what the bank gains where it is."""


def other_poles(evaluator: Evaluator, verified: Verified, action: Action) -> list[OtherPole]:
    """The model proposes them. Each is solved with the rest of the plan as printed, and checked."""
    problem, plan = evaluator.problem, verified.plan
    if not (isinstance(action, BankAction) and action.placed) or action in problem.space.pinned:
        return []
    if problem.study.sites != "buildable" or problem.study.banks is not None:
        return []
    spacing, poles = Spacing(problem), dict[int, OtherPole]()
    proposed, worth = _proposed(evaluator, spacing, plan, action)
    if not proposed or not (runs := _runs(evaluator, verified.built)):
        return []

    def cost(judgement: Judgement, actions: Plan) -> float:
        return problem.money.value(judgement.totals, annual_cost(actions))

    chosen, today = combine(problem, runs), evaluator.today
    saving = cost(today, ()) - cost(verified.judgement, plan)
    worst = min(chosen.score(problem, plan) + _STILL_WORTH_NAMING * worth, today.score(problem, ()))
    if chosen.score(problem, plan) >= worst:  # the plan is there to keep a limit, and not to gain
        worst = chosen.score(problem, plan) + _STILL_WORTH_NAMING * worth
    listed, solves = problem.effort.other_poles
    for other in proposed:
        if len(poles) == listed or not solves:
            break
        if any(spacing.metres_from(bus)[other.bus] < _ANOTHER_POLE_M for bus in poles):
            continue
        solves -= 1
        built = _moved(evaluator, verified.built, action, other)
        if not built or not (runs := _runs(evaluator, built)):
            continue
        found = combine(problem, runs)
        if found.violation or found.score(problem, built.plan) > worst:
            continue
        if _passes(evaluator, verified, built, runs):
            change, bank = cost(chosen, plan) - cost(found, built.plan), built.banks[other]
            poles[other.bus] = OtherPole(
                bus=other.site.label,
                distance_m=float(spacing.metres_from(action.bus)[other.bus]),
                annual_saving_change=change,
                needs_line_control=other.type.mode != action.type.mode,
                annual_saving=saving + change,
                estimated=not evaluator.solves_horizon,
                settings=planned_settings(bank, problem.feeder, other.bus),
                spec=other.spec(bank, exact=True),
            )
    return list(poles.values())


def _proposed(
    evaluator: Evaluator, spacing: Spacing, plan: Plan, action: BankAction
) -> tuple[list[BankAction], float]:
    """The bank at other poles, the most promising first; and what it gains where it is."""
    problem, space, model = evaluator.problem, evaluator.problem.space, evaluator.designer.model
    tuned = evaluator.designer.tuned(plan)
    own, metres = tuned[action], spacing.metres_from(action.bus)
    plan, offers = plus((), *tuned.values()), space.offers.get(action.subject) or NewBanks(space)
    assert isinstance(own, BankAction) and isinstance(offers, BankOffers | NewBanks)
    rest, now, moved = minus(plan, own), Choice.of(own), list[BankAction]()
    # Away from its load, a bank that switches with it goes on a line control.
    families = dict.fromkeys([now.family, Family("automatic", 1, "kvar")][: 1 + own.switched])
    sites = (space.sites[number] for number in spacing.nearest(action.bus))
    for site in [s for s in sites if _ANOTHER_POLE_M <= metres[s.bus] < 1e30][:_POLES_PREDICTED]:
        others = (offers.make(now._replace(site=site, family=family)) for family in families)
        moved += [
            other
            for other in others
            if isinstance(other, BankAction) and model.replay.can_play(other)
            if spacing.is_spaced(plus(rest, other))
        ][:1]
    scores, without, *elsewhere = model.predict([plan, rest, *(plus(rest, a) for a in moved)])
    worth = abs(without[View.UNLIMITED] - scores[View.UNLIMITED])
    worth = max(worth, action.annual_cost * problem.objective.is_money)
    shortfalls = [float(other[View.FIRM] - scores[View.FIRM]) for other in elsewhere]
    # The nearest of those that do nearly as well, and then the best of the rest.
    ranked = sorted(
        zip(shortfalls, moved, strict=True), key=lambda p: max(p[0], _NEARLY_AS_GOOD * worth)
    )
    return [other for short, other in ranked if short <= _STILL_WORTH_NAMING * worth], float(worth)


def _moved(
    evaluator: Evaluator, built: BuiltPlan, action: BankAction, other: BankAction
) -> BuiltPlan | None:
    """Only the moved bank gets new settings. It keeps its delays, which no other bank has."""
    rest, tuned = minus(built.plan, action), evaluator.designer.tuned(built.plan)
    if installed_cost(plus(rest, other)) > evaluator.problem.space.budget:
        return None
    try:
        designed = evaluator.designer.build(plus((other,), *(tuned[a] for a in rest)))
    except NoControlError:
        return None
    new, old = designed.banks[other].controller, built.banks[action].controller
    if new and old and len(new.delays_s) == len(old.delays_s):
        new = new.model_copy(update={"delays_s": old.delays_s})
    controllers = {a: built.banks[a].controller for a in bank_actions(rest)}
    return build_plan(evaluator.problem, plus(rest, other), {**controllers, other: new})


def _runs(evaluator: Evaluator, built: BuiltPlan) -> list[Run]:
    """In each scenario. Empty if it does not solve in one."""
    found = next(evaluator.solver.runs([built], evaluator.scenarios))
    runs = [run for run in found if isinstance(run, Run)]
    return runs if len(runs) == len(found) else []


def _passes(evaluator: Evaluator, verified: Verified, built: BuiltPlan, runs: list[Run]) -> bool:
    """All that is asked of a plan besides its limits."""
    most = evaluator.problem.study.max_operations
    counts = (count for run in runs for count in run.most_operations(built).values())
    if any(run.new_hunting(built) for run in runs) or (most and max(counts, default=0) > most):
        return False
    enforced = [check.name for check in verified.checks]
    checks = run_checks(CheckContext(evaluator, built, runs), enforced)
    return all(check.passed for check in checks) and not hunts_in_sweep(evaluator, built)

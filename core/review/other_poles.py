"""Other poles for a bank, in case a crew cannot use the one that the plan names."""

from varplan.core.planning.actions.action import Action, Plan, annual_cost, minus, plus
from varplan.core.planning.actions.bank_choices import Choice, Family
from varplan.core.planning.actions.bank_offers import BankOffers
from varplan.core.planning.actions.new_bank import BankAction
from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.new_banks import NewBanks
from varplan.core.planning.sensitivity.plan_model import View
from varplan.core.planning.spacing import Spacing
from varplan.models.actions import OtherPole

_OTHER_POLES = 3
_POLES_TRIED = 24
_ANOTHER_POLE_M = 20.0
_NEARLY_AS_GOOD = 0.1
_STILL_WORTH_NAMING = 0.5
"""Both are shares of what the bank gains where it is."""


def other_poles(evaluator: Evaluator, plan: Plan, action: Action) -> list[OtherPole]:
    """Near places that the model finds about as good, and as far within the limits."""
    problem, space = evaluator.problem, evaluator.problem.space
    if not (isinstance(action, BankAction) and action.placed) or action in space.pinned:
        return []
    if problem.study.sites != "buildable" or problem.study.banks is not None:
        return []
    model, spacing, tuned = (
        evaluator.designer.model,
        Spacing(problem),
        evaluator.designer.tuned(plan),
    )
    own, metres = tuned[action], spacing.metres_from(action.bus)
    plan, offers = plus((), *tuned.values()), space.offers.get(action.subject) or NewBanks(space)
    assert isinstance(own, BankAction) and isinstance(offers, BankOffers | NewBanks)
    rest, now, moved = minus(plan, own), Choice.of(own), list[BankAction]()
    # Away from its load, a bank that switches with it goes on a line control.
    families = dict.fromkeys([now.family, Family("automatic", 1, "kvar")][: 1 + own.switched])
    sites = (space.sites[number] for number in spacing.nearest(action.bus))
    for site in [s for s in sites if _ANOTHER_POLE_M <= metres[s.bus] < 1e30][:_POLES_TRIED]:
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

    def money(actions: Plan) -> float:
        return problem.money.value(model.totals(actions), annual_cost(actions))

    poles: dict[int, OtherPole] = {}
    # The nearest of those that do nearly as well, and then the best of the rest.
    ranked = sorted(
        zip(shortfalls, moved, strict=True), key=lambda p: max(p[0], _NEARLY_AS_GOOD * worth)
    )
    for shortfall, other in ranked:
        apart = all(spacing.metres_from(bus)[other.bus] >= _ANOTHER_POLE_M for bus in poles)
        if apart and shortfall <= _STILL_WORTH_NAMING * worth and len(poles) < _OTHER_POLES:
            poles[other.bus] = OtherPole(
                bus=other.site.label,
                distance_m=float(metres[other.bus]),
                annual_saving_change=money(plan) - money(plus(rest, other)),
                needs_line_control=other.type.mode != action.type.mode,
            )
    return list(poles.values())

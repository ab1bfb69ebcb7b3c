"""Each action of a verified plan as a crew needs it: what to do, where, and with which settings."""

from collections.abc import Iterator, Mapping

from varplan.core.feeder.equipment import InstalledBank
from varplan.core.planning.actions.action import Action
from varplan.core.planning.actions.existing_bank import ChangeBank
from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.problem import Problem
from varplan.core.review.control_settings import planned_settings, settings_to_key_in
from varplan.core.review.emergencies import needed_for
from varplan.core.review.order_of_work import order_of_work
from varplan.core.review.other_poles import other_poles
from varplan.core.review.verification import Verified
from varplan.models.actions import PlannedAction, SettingChange
from varplan.models.bank import Bank


def planned_actions(
    evaluator: Evaluator, verified: Verified, contributions: Mapping[Action, float]
) -> Iterator[PlannedAction]:
    """In the order of work."""
    for action, visit in order_of_work(evaluator, verified.built).items():
        found = {
            "visit": visit,
            "other_poles": tuple(other_poles(evaluator, verified, action)),
            "contribution_annual_saving": contributions.get(action),
            "needed_for": needed_for(evaluator, verified.built, action),
        }
        bank = verified.banks_by_action.get(action)
        yield planned_action(evaluator.problem, action, bank).model_copy(update=found)


def planned_action(problem: Problem, action: Action, bank: Bank | None) -> PlannedAction:
    feeder, old = problem.feeder, action.takes_out.installed if action.takes_out else None
    bus, settings = feeder.bus_name(action.bus), action.settings(bank)
    if old or (bank and bank.controller):
        before = _control_today(problem, old) if old else {}
        after = {"Control": "none" if action.takes_down else "left open"}
        if bank:
            after = planned_settings(bank, feeder, action.bus) or _left_on(action)
        settings += [
            SettingChange(element="", name=n, old=before.get(n, ""), new=after.get(n, ""))
            for n in {**after, **before}
        ]
    return PlannedAction(
        kind=action.kind,
        element=action.elements(bank)[0],
        cost=action.installed_cost,
        annual_cost=action.annual_cost,
        summary=action.summary(bank, bus),
        bus=bus,
        from_bus=feeder.bus_name(old.bus) if old and old.bus != action.bus else None,
        elements=action.elements(bank),
        bank=bank,
        settings=tuple(settings),
        spec=action.spec(bank, exact=True),
    )


def _control_today(problem: Problem, bank: InstalledBank) -> dict[str, str]:
    on = int(problem.reference.bank_steps[0, list(bank.numbers)].sum())
    fixed = _steps_in_words(on, sum(unit.steps for unit in bank.units))
    switches = ", ".join(name for unit in bank.units for name in unit.switches)
    lines = settings_to_key_in(bank.controls, problem.feeder, bank.bus) or {"Control": fixed}
    return lines | ({"Switch control": switches} if switches else {})


def _left_on(action: Action) -> dict[str, str]:
    assert isinstance(action, ChangeBank)
    units, steps = len(action.takes_out.installed.units), action.takes_out.installed.steps
    return {"Control": _steps_in_words(units * action.steps_closed, units * steps)}


def _steps_in_words(on: int, steps: int) -> str:
    return {0: "left open", steps: "always on"}.get(on, f"{on} of {steps} steps always on")

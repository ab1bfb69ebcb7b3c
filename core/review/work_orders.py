"""Each action of a verified plan as a crew needs it: what to do, where, and with which settings."""

from collections.abc import Iterator, Mapping

from varplan.core.feeder.equipment import InstalledBank
from varplan.core.planning.actions.action import Action
from varplan.core.planning.actions.existing_bank import ChangeBank
from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.problem import Problem
from varplan.core.review.control_settings import planned_control, settings_in_words
from varplan.core.review.other_poles import other_poles
from varplan.core.review.verification import Verified
from varplan.models.actions import PlannedAction, SettingChange
from varplan.models.bank import Bank


def planned_actions(
    evaluator: Evaluator, verified: Verified, contributions: Mapping[Action, float]
) -> Iterator[PlannedAction]:
    feeder = evaluator.problem.feeder
    for action in verified.plan:
        bank, bus = verified.banks_by_action.get(action), feeder.bus_name(action.bus)
        old = action.takes_out.installed if action.takes_out else None
        settings = action.settings(bank)
        if old or (bank and bank.controller):
            before = _control_today(evaluator.problem, old) if old else {}
            idle = "none" if action.kind == "remove" else "left open"
            after = _new_control(action, bank) if bank else {"Control": idle}
            settings += [
                SettingChange(element="", name=n, old=before.get(n, ""), new=after.get(n, ""))
                for n in {**after, **before}
            ]
        yield PlannedAction(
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
            other_poles=tuple(other_poles(evaluator, verified.plan, action)),
            contribution_annual_saving=contributions.get(action),
            spec=action.spec(bank, exact=True),
        )


def _control_today(problem: Problem, bank: InstalledBank) -> dict[str, str]:
    on = int(problem.reference.bank_steps[0, list(bank.numbers)].sum())
    fixed = _steps_in_words(on, sum(unit.steps for unit in bank.units))
    switches = ", ".join(name for unit in bank.units for name in unit.switches)
    lines = settings_in_words(bank.controls) or {"Control": fixed}
    return lines | ({"Switch control": switches} if switches else {})


def _new_control(action: Action, bank: Bank) -> dict[str, str]:
    if control := planned_control(bank):
        lines = settings_in_words([control])
        nominal_v = bank.controller.nominal_v if bank.controller else None
        return lines | ({"PT gives at nominal voltage": f"{nominal_v:g} V"} if nominal_v else {})
    assert isinstance(action, ChangeBank)
    units, steps = len(action.takes_out.installed.units), action.takes_out.installed.steps
    return {"Control": _steps_in_words(units * action.steps_closed, units * steps)}


def _steps_in_words(on: int, steps: int) -> str:
    return {0: "left open", steps: "always on"}.get(on, f"{on} of {steps} steps always on")

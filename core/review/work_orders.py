"""Each action of a verified plan as a crew needs it: what to do, where, and with which settings."""

from collections.abc import Iterator, Mapping

from varplan.core.feeder.equipment import InstalledBank
from varplan.core.planning.actions.action import Action, Plan, minus, plus
from varplan.core.planning.actions.existing_bank import ChangeBank, MoveBank
from varplan.core.planning.actions.new_bank import AddBank, BankAction
from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.problem import Problem
from varplan.core.planning.spacing import Spacing
from varplan.core.review.control_settings import planned_control, settings_in_words
from varplan.core.review.verification import Verified
from varplan.models.actions import OtherPole, PlannedAction, SettingChange
from varplan.models.bank import Bank

_OTHER_POLES = 3
_POLES_TRIED = 24
_ANOTHER_POLE_M = 20.0
_NEARLY_AS_GOOD = 0.1
_STILL_WORTH_NAMING = 0.5
"""Both are shares of what the bank gains where it is."""
_AS_FEASIBLE_PU = 3e-4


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
            other_poles=tuple(_other_poles(evaluator, verified.plan, action)),
            contribution_annual_saving=contributions.get(action),
            spec=action.spec(bank, exact=True),
        )


def _control_today(problem: Problem, bank: InstalledBank) -> dict[str, str]:
    on = int(problem.existing.bank_steps[0, list(bank.numbers)].sum())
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


def _other_poles(evaluator: Evaluator, plan: Plan, action: Action) -> list[OtherPole]:
    """Near places that the plan model finds about as good, and as far within the limits."""
    problem, space = evaluator.problem, evaluator.problem.space
    if not isinstance(action, BankAction) or not action.placed:
        return []
    if action in space.pinned or not space.coordinated:
        return []
    model, spacing = evaluator.plan_model, Spacing(problem)

    def predicted(actions: Plan) -> tuple[float, float, float]:
        """The violation, the score, and the money."""
        change = model.change(actions)
        power, extremes = model.power(change), model.extremes(change)
        score = model.objective(actions, power) + model.violation_cost(*extremes)
        money = problem.money.value(model.totals(power), sum(a.annual_cost for a in actions))
        return model.violation(*extremes, power), score, money

    (violation, score, money), rest = predicted(plan), minus(plan, action)
    worth = max(abs(predicted(rest)[1] - score), action.annual_cost * problem.objective.is_money)
    metres, found = spacing.metres_from(action.bus), list[tuple[float, int, float, bool]]()
    sites = [
        n for n in spacing.nearest(action.bus) if metres[space.sites[n].bus] >= _ANOTHER_POLE_M
    ]
    for number in sites[:_POLES_TRIED]:
        if (other := _placed_at(evaluator, action, number)) and spacing.is_spaced(
            moved := plus(rest, other)
        ):
            outside, value, cost = predicted(moved)
            if (
                outside <= violation + _AS_FEASIBLE_PU
                and value - score <= _STILL_WORTH_NAMING * worth
                and not evaluator.design(moved).infeasible_reason
            ):
                shortfall = max(value - score, _NEARLY_AS_GOOD * worth)
                on_line = isinstance(other, AddBank) and other.type.mode != action.type.mode
                found.append((shortfall, number, money - cost, on_line))
    poles: list[OtherPole] = []
    buses: list[int] = []
    # The nearest of those that do nearly as well, and then the best of the rest.
    for _, number, change, on_line in sorted(found, key=lambda pole: pole[0]):
        site = space.sites[number]
        apart = all(spacing.metres_from(bus)[site.bus] >= _ANOTHER_POLE_M for bus in buses)
        if apart and len(poles) < _OTHER_POLES and metres[site.bus] < float("inf"):
            buses.append(site.bus)
            poles.append(
                OtherPole(
                    bus=site.label,
                    distance_m=float(metres[site.bus]),
                    annual_saving_change=change,
                    needs_line_control=on_line,
                )
            )
    return poles


def _placed_at(evaluator: Evaluator, action: Action, site: int) -> Action | None:
    space = evaluator.problem.space
    if isinstance(action, AddBank):
        # Away from its load, a bank that switches with it goes on a line control.
        own, types = action.type, [action.cell[1]]
        if own.mode == "semi-automatic":
            alike = own.kvar, "automatic", 1, own.level
            types += [
                n
                for n, t in enumerate(space.options)
                if (t.kvar, t.mode, t.steps, t.level) == alike
            ]
        return next((space.add(site, n) for n in types if space.allowed[site, n]), None)
    if isinstance(action, MoveBank) and space.devices.fits(action.takes_out, space.sites[site]):
        return MoveBank(
            space.study, action.takes_out, space.sites[site], action.switching, action.type.level
        )
    return None

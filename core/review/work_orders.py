"""Each action of a verified plan as a crew needs it: what to do, where, and with which settings."""

from collections.abc import Iterator, Mapping

from varplan.core.feeder.equipment import InstalledBank
from varplan.core.planning.actions.action import Action, Plan, minus, plus
from varplan.core.planning.actions.existing_bank import MoveBank
from varplan.core.planning.actions.new_bank import AddBank, BankAction
from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.problem import Problem
from varplan.core.planning.spacing import Spacing
from varplan.core.review.verification import Verified
from varplan.models.actions import OtherPole, PlannedAction, SettingChange
from varplan.models.bank import Bank
from varplan.models.circuit import BankControl

_OTHER_POLES = 3
_POLES_TRIED = 24
_ANOTHER_POLE_M = 20.0
_NEARLY_AS_GOOD = 0.1
_STILL_WORTH_NAMING = 0.5
"""Both are shares of what the bank gains where it is."""
_AS_FEASIBLE_PU = 3e-4
_UNITS = {"kvar": "kvar", "voltage": "V", "current": "A, secondary", "time": "h"}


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
            after = _new_control(bank) if bank else {"Control": idle}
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
    """Where its units' controls differ, a line gives the value of each."""
    if not bank.controls:
        on = int(problem.existing.bank_steps[0, list(bank.numbers)].sum())
        steps = sum(unit.steps for unit in bank.units)
        words = {0: "left open", steps: "always on"}
        return {"Control": words.get(on, f"{on} of {steps} steps always on")}
    each, lines = [_old_control(control) for control in bank.controls], {}
    for name in (name for one in each for name in one):
        values = [one.get(name, "none") for one in each]
        lines[name] = " / ".join(values if len(set(values)) > 1 else values[:1])
    return lines


def _old_control(old: BankControl) -> dict[str, str]:
    low, high = old.override_v or (None, None)
    place = f"{old.element.capitalize()}, terminal {old.terminal}"
    lines = _lines(
        old.type, place, old.on_setting, old.off_setting, old.pt_ratio, old.ct_ratio, low, high
    )
    return lines | {"Delay": f"{old.delay_s:g} s"}


def _new_control(bank: Bank) -> dict[str, str]:
    if not (new := bank.controller):
        return {"Control": "always on"}
    place = f"{new.element}, terminal {new.terminal}" if new.element else "the bank itself"
    low, high = new.override_vmin_v, new.override_vmax_v
    lines = _lines(
        new.type, place, new.on_setting, new.off_setting, new.pt_ratio, new.ct_ratio, low, high
    )
    if new.min_kvar_pct is not None:
        least = round(new.min_kvar_pct / 100 * bank.kvar / bank.steps, 1)
        lines["Close only above"] = f"{least:g} kvar, lagging"
    lines["Delay"] = f"{', '.join(f'{s:g}' for s in new.delays_s)} s"
    if len(new.delays_s) > 1:
        lines["Delay to open"] = f"{', '.join(f'{s:g}' for s in reversed(new.delays_s))} s"
    if new.nominal_v:
        lines["PT gives at nominal voltage"] = f"{new.nominal_v:g} V"
    if new.phase:
        lines["Sensing phase"] = "ABC"[new.phase - 1] if new.phase <= 3 else str(new.phase)
    if new.reclose_block_s:
        lines["Reclose block"] = f"{new.reclose_block_s:g} s"
    return lines


def _lines(
    kind: str,
    place: str,
    on: float,
    off: float,
    pt_ratio: float,
    ct_ratio: float,
    low: float | None,
    high: float | None,
) -> dict[str, str]:
    def setting(value: float) -> str:
        if kind == "time":
            return "{:02}:{:02}".format(*divmod(round(value * 60) % 1440, 60))
        if kind == "pf":
            side = " leading" if value < 0 else " lagging"
            return f"{abs(value):g}{side * (abs(value) < 1)}"
        return f"{value:g} {_UNITS.get(kind, '')}".strip()

    lines = {
        "Control": kind,
        "Measured at": place,
        "Close at": setting(on),
        "Open at": setting(off),
    }
    lines["PT ratio"] = f"{pt_ratio:g} : 1"
    if ct_ratio != 1:
        lines["CT ratio"] = f"{5 * ct_ratio:g} : 5"
    if low is not None and high is not None:
        lines |= {"Override: close below": f"{low:g} V", "Override: open above": f"{high:g} V"}
    return lines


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

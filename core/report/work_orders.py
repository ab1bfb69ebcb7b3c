"""What a crew needs for each action: the place, the equipment and every setting."""

import math
from collections.abc import Iterator, Sequence

from varplan.core.planning.devices import action_words
from varplan.core.report.bank_units import bank_units
from varplan.core.report.notation import MISSING, exact, hours, listed, number, phase_names
from varplan.models.actions import ActionSpec, OtherPole, PlannedAction
from varplan.models.bank import Bank
from varplan.models.outcome import FeederView

_CONNECTIONS = {"delta": "Delta", "wye": "Grounded wye", "ungrounded-wye": "Ungrounded wye"}


def title(action: PlannedAction) -> str:
    return action_words()[action.kind].title


def same_visit(actions: Sequence[PlannedAction], order: int) -> list[str]:
    """The numbers of the other orders that must be done together with this one."""
    visit = actions[order - 1].visit
    return [str(n) for n, a in enumerate(actions, 1) if visit and a.visit == visit and n != order]


def timing(actions: Sequence[PlannedAction], order: int) -> str:
    """When an order may be done. Empty if there is no other, or if no order was worked out."""
    visit, visits = actions[order - 1].visit, [action.visit for action in actions if action.visit]
    if year := actions[order - 1].year:
        return f"Not before year {year}. Do all of that year's orders together."
    if len(visits) < 2 or not visit:
        return ""
    before = sum(other < visit for other in visits)
    text = f"Visit {visit} of {visits[-1]}."
    if before:
        text += f" Finish {f'orders 1 to {before}' if before > 1 else 'order 1'} first."
    if others := same_visit(actions, order):
        text += f" Do it together with order{'s' * (len(others) > 1)} {listed(others)}."
    return text


def purpose(action: PlannedAction) -> str:
    """Its year and reason, and the emergencies that it is for. Empty if it is just for today."""
    why = f"Needed for: {', '.join(action.needed_for)}." * bool(action.needed_for)
    when = f"In year {action.year}." * bool(action.year)
    return " ".join(filter(None, [when, action.reason, why]))


def pole_settings(action: PlannedAction, pole: OtherPole) -> str:
    """Those that differ from the order's own."""
    if not pole.settings:
        return ""
    own = {setting.name: setting.new for setting in action.settings}
    changes = [f"{name}: {text}" for name, text in pole.settings.items() if own.get(name) != text]
    return f"Settings as below, but for these. {'; '.join(changes)}." if changes else ""


def coordinates(feeder: FeederView, name: str | None) -> str:
    bus = feeder.bus_number(name)
    if bus is None or math.isnan(feeder.bus_xy[bus].sum()):
        return ""
    return "{:.12g}, {:.12g}".format(*feeder.bus_xy[bus])


def place(feeder: FeederView, action: PlannedAction) -> Iterator[tuple[str, str]]:
    """Labels and texts. A text is empty where the label does not apply."""
    yield "Take down at bus", action.from_bus or ""
    yield "Its coordinates", coordinates(feeder, action.from_bus)
    yield "Put up at bus" if action.from_bus else "Bus", action.bus
    yield "Coordinates (x, y)", coordinates(feeder, action.bus)
    if (bus := feeder.bus_number(action.bus)) is None:
        return
    yield "Line voltage", f"{feeder.bus_kv[bus]:.4g} kV"
    if not feeder.meshed and 0 < (km := feeder.distance_km[bus]) < math.inf:
        about = "about " if feeder.distances_guessed else ""
        yield "From the source", f"{about}{number(km, 2)} km of line"
        if feeder.upstream[bus] >= 0:
            yield "Fed from bus", feeder.bus_names[feeder.upstream[bus]]


def equipment(action: PlannedAction) -> Iterator[tuple[str, str]]:
    if (words := action_words()[action.kind]).goes_into:
        yield "Goes into", action.element
    elif isinstance(action.spec, ActionSpec):
        yield "In the model", ", ".join(action.elements or [action.element])
    if bank := action.bank:
        yield from _bank(bank, new=words.work == "cans")
    if bank and bank.controller:
        yield from service_rows(bank).items()


def service_rows(bank: Bank) -> dict[str, str]:
    """What the simulation saw of a switched bank."""
    most, mean = bank.max_operations_per_day, number(bank.mean_operations_per_day, 1)
    rows = {
        "Hours in service, as simulated": hours(bank.hours_on),
        "Operations a day": MISSING if most is None else f"{most} at most, {mean} on average",
        "Hours below the target": hours(bank.hours_below_target_pf),
    }
    return {name: text for name, text in rows.items() if text != MISSING}


def _bank(bank: Bank, new: bool) -> Iterator[tuple[str, str]]:
    steps = f", in {bank.steps} steps" * (bank.steps > 1)
    yield "Bank", f"{exact(round(bank.kvar, 1))} kvar at {bank.kv:.4g} kV{steps}"
    if new:
        units = bank_units(bank)
        yield "Units", f"{units.quantity} × {exact(round(units.kvar, 1))} kvar, {units.kv:g} kV"
    yield "Connection", f"{_CONNECTIONS[bank.connection]}, {phase_names(bank.nodes)}"
    yield "Switching", bank.mode.capitalize()
    if bank.pad_mounted:
        yield "Mounting", "On a pad: the line is a cable"

"""Every action of a plan is seen to act, in the run of its exported files."""

import math
from collections.abc import Iterator

import numpy as np

from varplan.core.feeder.bank_faults import rating_pu
from varplan.core.planning.actions.action import Action
from varplan.core.planning.actions.existing_bank import ChangeBank
from varplan.core.planning.actions.new_bank import BankAction, bank_actions
from varplan.core.planning.controls.switching import follow_clock
from varplan.core.planning.problem import Problem
from varplan.core.review.control_settings import planned_control, settings_in_words
from varplan.core.review.verification import Verified
from varplan.models.bank import Bank
from varplan.models.existing_bank import ExistingBank
from varplan.models.regulator import Regulator
from varplan.models.solves import StepFlows, TimeSeriesResult

_KVAR_TOLERANCE = 0.01
# A series reactance raises a filter's output, by a third if it is tuned to the second harmonic.
_FILTER_TOLERANCE = 0.35
# The engine counts conductors, and gives each step or unit its own share of these.
_NOT_COMPARED = "Sensing phase", "Close only above", "Delay", "Delay to open"


def failed_actions(problem: Problem, verified: Verified) -> Iterator[str]:
    """A sentence for each action that does not do what its work order says."""
    for action in verified.plan:
        bank = verified.banks_by_action.get(action)
        if failure := next(_failures(problem, verified, action, bank), None):
            order = action.summary(bank, problem.feeder.bus_name(action.bus))
            yield f"A self-check failed: in the exported run, {failure}. The order was: {order}"


def unseen_actions(problem: Problem, verified: Verified) -> Iterator[str]:
    """A sentence for each bank that the plan switches, and whose output the run never shows."""
    for action in bank_actions(verified.plan):
        runs = (run for run in verified.runs if run.scenario.share or run.scenario.emergency)
        is_seen = (verified.built.steps_on(action, run.series).any() for run in runs)
        if action.switched and not any(is_seen):
            yield f"The bank at bus {action.site.name} is never switched on in this study."


def _failures(
    problem: Problem, verified: Verified, action: Action, bank: Bank | None
) -> Iterator[str]:
    series = verified.series
    if action.takes_out:
        installed = action.takes_out.installed
        for unit, number in zip(installed.units, installed.numbers, strict=True):
            if isinstance(action, ChangeBank) and not action.placed:
                size = action.type.kvar / installed.kvar / action.steps_closed
                yield from _wrong_output(unit, unit.kvar * size, series)
            elif (on := np.flatnonzero(series.bank_steps[:, number])).size:
                yield f"{unit.name} is still in service at {problem.horizon.when(int(on[0]))}"
    if bank and isinstance(action, BankAction):
        closed = action.steps_closed
        for name in bank.elements:
            steps = series.bank_steps[:, verified.channels.banks.index(name)]
            if not bank.controller and (others := np.flatnonzero(steps != closed)).size:
                count = steps[others[0]]
                state = f"has {count} of its steps on" if count else "is open"
                yield f"Capacitor.{name} {state} at {problem.horizon.when(int(others[0]))}"
            if (control := bank.controller) and control.type == "season":
                months = problem.horizon.months()
                due = follow_clock(months, control.on_setting, control.off_setting, 12)
                if (others := np.flatnonzero(steps != due)).size:
                    yield f"Capacitor.{name} is out of season at {problem.horizon.when(others[0])}"
            else:
                yield from _wrong_control(bank, name, series)
    yield from _wrong_regulators(problem, action, series)
    yield from action.failures(series)


def _wrong_output(unit: ExistingBank, step_kvar: float, series: TimeSeriesResult) -> Iterator[str]:
    if output := series.bank_output.get(unit.element):
        rated = step_kvar * output.steps * float(np.mean(rating_pu(unit, output.volts) ** 2))
        tolerance = _FILTER_TOLERANCE if unit.series_ohms else _KVAR_TOLERANCE
        if abs(output.kvar - rated) > tolerance * rated or rated < 0.1 * step_kvar:
            yield (
                f"{unit.name} delivers {output.kvar:z,.0f} kvar, where the plan counts on"
                f" {step_kvar * output.steps:,.0f} at its rated voltage"
            )


def _wrong_control(bank: Bank, name: str, series: TimeSeriesResult) -> Iterator[str]:
    found, planned = series.bank_controls.get(name, ()), planned_control(bank)
    if len(found) != bool(planned):
        controls = " and ".join(control.name for control in found) or "no control"
        yield f"Capacitor.{name} is under {controls}"
    elif planned:
        own = planned.element.lower() == f"capacitor.{name}".lower()
        ordered = settings_in_words([planned._replace(element="") if own else planned])
        in_force = settings_in_words(found)
        for setting in {**ordered, **in_force}:
            wanted, value = (side.get(setting, "none") for side in (ordered, in_force))
            # A clock with no override measures nothing, and the engine forgets its terminal.
            idle = planned.type == "time" and setting == "Measured at"
            if wanted.lower() != value.lower() and setting not in _NOT_COMPARED and not idle:
                yield f"'{setting}' of {found[0].name} is {value}, and not {wanted}"


def _wrong_regulators(problem: Problem, action: Action, series: TimeSeriesResult) -> Iterator[str]:
    for number, setting in action.regulator_settings.items():
        name = problem.circuit.regulators[number].name
        if not (found := series.regulators.get(name)):
            yield f"{name} is switched off, so no setting of it acts"
            continue
        for field, wanted in setting._asdict().items():
            if not math.isclose(value := getattr(found, field), wanted, abs_tol=1e-6):
                yield f"{field} of {name} is {value:g}, and not {wanted:g}"
        for flows in (series.heaviest, series.lightest):
            if (volts := _held_volts(problem, found, number, series, flows)) is not None:
                unit_v = found.tap_step * found.vreg
                if abs(volts - found.vreg) > found.band / 2 + unit_v:
                    when = problem.horizon.when(flows.step)
                    yield f"{name} holds {volts:.1f} V at {when}, with taps to spare"


def _held_volts(
    problem: Problem, control: Regulator, number: int, series: TimeSeriesResult, flows: StepFlows
) -> float | None:
    """What a regulator measures at that step. None if anything may keep it out of its band."""
    units = (u for device in problem.space.devices.regulators for u in device.site.units)
    unit, tap = next(u for u in units if u.number == number), series.taps[flows.step, number]
    circuit, margin = problem.circuit, control.tap_step / 2
    free = control.min_tap + margin < tap < control.max_tap - margin
    settles = circuit.control_mode == "static" and flows.step not in series.unsettled
    if not (free and settles and isinstance(control.pt_phase, int)):
        return None
    if control.limit_v or control.reverse or series.trips:
        return None
    (one, other), row_volts = unit.nodes, flows.volts[circuit.row_node[unit.row]]
    if not row_volts:
        return None
    volts = (flows.volts[one] - flows.volts[other]) / control.pt_ratio
    kva = flows.row_kva[unit.row] / circuit.phases_implied
    share = np.conj(1e3 * kva / row_volts) / control.ct_primary_a
    return float(abs(volts + complex(control.r, control.x) * share) - control.z * abs(share))

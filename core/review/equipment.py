"""What the feeder's own banks and regulators do today, and with a plan."""

from collections.abc import Iterator

import numpy as np

from varplan.core.feeder.equipment import InstalledBank
from varplan.core.feeder.regulators import RegulatorUnit
from varplan.core.planning.actions.action import BankDevice
from varplan.core.planning.actions.existing_bank import RemoveBank
from varplan.core.planning.actions.new_bank import BankAction
from varplan.core.planning.controls.switching import operations_per_day
from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.problem import Problem
from varplan.core.review.control_settings import control_in_brief, settings_in_words
from varplan.core.review.verification import Verified, bank_service
from varplan.models.circuit import Ints
from varplan.models.equipment import BankService, ExistingBankReport, RegulatorReport, TapService
from varplan.models.errors import BaseCaseError
from varplan.models.regulator import USUAL_TAP_STEP
from varplan.models.solves import TimeSeriesResult


def bank_reports(evaluator: Evaluator, verified: Verified | None) -> Iterator[ExistingBankReport]:
    problem = evaluator.problem
    for device in problem.space.devices.all_banks:
        bank = device.installed
        before = _service(problem, bank, problem.reference)
        saving = _saving(evaluator, device) if before.in_service_pct else 0.0
        findings = []
        if not before.in_service_pct:
            findings.append("It is open." if problem.is_snapshot else "It never closes.")
        if saving and saving < 0:
            findings.append(f"It raises the cost of {problem.money.priced}.")
        yield ExistingBankReport(
            name=bank.name,
            elements=tuple(unit.name for unit in bank.units),
            bus=problem.feeder.bus_name(bank.bus),
            kvar=bank.kvar,
            control="; ".join(dict.fromkeys(map(control_in_brief, bank.controls))) or "fixed",
            before=before,
            after=_with_plan(problem, bank, verified) if verified else None,
            annual_saving=saving,
            findings=(*findings, *_peculiarities(bank)),
            locks=device.locks,
            settings=settings_in_words(bank.controls),
        )


def _peculiarities(bank: InstalledBank) -> Iterator[str]:
    if any(control.ignores_settings for control in bank.controls):
        yield (
            "The model sets ON or OFF before type=pf, so OpenDSS uses its default of 0.95 instead."
            " Write the type first."
        )
    elif any(control.on_defaults for control in bank.controls):
        yield "Its control is left on OpenDSS's default settings."
    if bank.is_filter:
        yield "It has a reactor, so it is taken as a filter: the search keeps its size and place."
    if bank.steps > 1:
        yield f"It has {bank.steps} steps."
    if switches := [name for unit in bank.units for name in unit.switches]:
        yield f"It is switched by {', '.join(switches)}."


def _service(problem: Problem, bank: InstalledBank, series: TimeSeriesResult) -> BankService:
    """Of the unit that is on the longest."""
    units = (bank_service(problem, series.bank_steps[:, number]) for number in bank.numbers)
    return max(units, key=lambda service: service.in_service_pct)


def _with_plan(problem: Problem, bank: InstalledBank, verified: Verified) -> BankService | None:
    action = next((a for a in verified.plan if a.takes_out and a.takes_out.installed == bank), None)
    if isinstance(action, BankAction):
        return bank_service(problem, verified.built.steps_on(action, verified.series))
    if action and action.takes_down:
        return None
    if action:
        return bank_service(problem, np.zeros(problem.step_count, int))
    return _service(problem, bank, verified.series)


def _saving(evaluator: Evaluator, device: BankDevice) -> float | None:
    """In a year, by the sensitivity model."""
    problem = evaluator.problem
    if not device.unit_sites:
        return None
    try:
        model = evaluator.designer.model
    except BaseCaseError:
        return None
    plans = (), (RemoveBank(problem.study, device),)
    today, without = (problem.money.value(model.totals(p)) for p in plans)
    return without - today


def _positions(series: TimeSeriesResult, number: int, step: float) -> Ints | None:
    """By time step, from neutral. None if that regulator's taps were not recorded."""
    ratios = series.taps[:, number]
    return np.rint((ratios - 1) / step).astype(int) if np.isfinite(ratios).all() else None


def tap_changes_per_day(problem: Problem, series: TimeSeriesResult, steps: Ints) -> dict[str, Ints]:
    """By regulator, on each day of `steps`. A jump between days that are not adjacent is none."""
    days, counts = problem.horizon.days()[steps], {}
    adjacent = np.diff(steps, prepend=steps[0]) == 1
    known = problem.circuit.regulators
    for number in range(series.taps.shape[1]):
        name = known[number].name if number < len(known) else "The new regulator"
        step = known[number].tap_step if number < len(known) else USUAL_TAP_STEP
        if (positions := _positions(series, number, step)) is not None:
            moves = np.abs(np.diff(positions, prepend=positions[0])) * adjacent
            counts[name] = operations_per_day(np.cumsum(moves), days)
    return counts


def _tap_service(problem: Problem, number: int, series: TimeSeriesResult) -> TapService | None:
    control, horizon = problem.circuit.regulators[number], problem.horizon
    if (positions := _positions(series, number, control.tap_step)) is None:
        return None
    seen: dict[str, float] = {"lowest_tap": positions.min(), "highest_tap": positions.max()}
    if horizon.chronological:
        changes = operations_per_day(positions, horizon.days())
        seen["max_tap_changes_per_day"] = changes.max()
        seen["mean_tap_changes_per_day"] = changes.sum() / max(horizon.weights_h.sum() / 24, 1)
    return TapService.model_validate({name: float(value) for name, value in seen.items()})


def _is_reversed(problem: Problem, unit: RegulatorUnit) -> bool:
    rows = unit.branch.rows(unit.control.winding)
    return bool(problem.reference.lightest.row_kva[rows].real.sum() > 0)


def regulator_reports(problem: Problem, verified: Verified | None) -> Iterator[RegulatorReport]:
    followed = [device.site for device in problem.space.devices.regulators]
    for site in (device.site for device in problem.space.devices.all_regulators):
        for unit in site.units:
            control = unit.control
            least = round((control.min_tap - 1) / control.tap_step)
            most = round((control.max_tap - 1) / control.tap_step)
            before, after = (
                _tap_service(problem, unit.number, series) if series and site in followed else None
                for series in (problem.reference, verified.series if verified else None)
            )
            findings = []
            at_end = before and (before.lowest_tap <= least or before.highest_tap >= most)
            if at_end and control.moves:
                findings.append("It reaches the end of its tap range.")
            if unit.control.reverse in ("reversible", "neutral") and _is_reversed(problem, unit):
                findings.append(
                    "Generation drives power back through it, and it then stops regulating the"
                    " load side. It needs the mode for cogeneration: reverse=cogen."
                )
            if control.on_defaults:
                findings.append("Its set point is left on OpenDSS's default.")
            yield RegulatorReport(
                name=control.name,
                site=site.name,
                bus=problem.feeder.bus_name(unit.bus),
                vreg=control.vreg,
                band=control.band,
                r=control.r,
                x=control.x,
                base_v=unit.base_v,
                tap_range=(least, most),
                before=before,
                after=after,
                other_settings=tuple(map(str, control.others)),
                findings=tuple(findings),
                locks=site.locks,
            )

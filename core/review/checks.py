"""The engineering checks on a plan."""

import math
from collections.abc import Callable, Iterable
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from varplan.core.planning.candidates import Site
from varplan.core.review.check_context import CheckContext, UnsolvedError
from varplan.core.review.resonance import resonances
from varplan.models.circuit import Complexes, ExistingBank
from varplan.models.result import Check
from varplan.models.solves import SolveFailure, power_factor
from varplan.models.study import CheckName

_OFF_LOAD = 0.9, 1.1
_SAME_PF = 0.005


class Finding(NamedTuple):
    message: str
    value: float | None = None
    passed: bool = True
    details: dict[str, float | list[float]] | None = None


def _voltage_step(context: CheckContext, limit: float) -> Finding:
    banks = enumerate(context.banks)
    steps = {f"bus {b.bus}": context.voltage_step_pct(i) for i, b in banks if b.controller}
    if not steps:
        return Finding("No new bank is switched, so there is no voltage step.")
    worst = max(steps, key=lambda name: steps[name])
    passed = steps[worst] <= limit
    text = f"The voltage step is {steps[worst]:.2f}% when the bank at {worst} switches"
    remedy = "." if passed else f", above the limit of {limit:g}%. Use smaller steps."
    return Finding(text + remedy, steps[worst], passed, dict(steps))


def _resonance(context: CheckContext, limit: float) -> Finding:
    if not (peaks := resonances(context)):
        return Finding("No bank has a parallel resonance between harmonic orders 2 and 25.")
    worst = min(peaks, key=lambda peak: peak.margin)
    passed = worst.margin >= limit
    text = (
        f"There is a parallel resonance at order {worst.order:.2f}, seen at {worst.bank}:"
        f" {worst.margin:.2f} from the {worst.harmonic}th harmonic."
    )
    remedy = " No other is nearer." if passed else " Resize or detune a bank, or study harmonics."
    orders = {bank: [peak.order for peak in peaks if peak.bank == bank] for bank, _ in peaks}
    return Finding(text + remedy, worst.margin, passed, dict(orders))


def _bank_voltage(context: CheckContext, limit: float) -> Finding:
    problem, feeder = context.problem, context.problem.feeder
    sites = [problem.space.sites[site] for site, _ in context.plan]
    places: dict[str, Site | ExistingBank] = {f"the bank at bus {s.name}": s for s in sites}
    places |= {bank.name: bank for bank in problem.scripts.kept}
    highest, percents = context.highest() if places else np.zeros(0), {}
    for name, place in places.items():
        monitored = [
            feeder.node_quantities[node] for node in place.nodes if node in feeder.node_quantities
        ]
        across = math.sqrt(3) if len(monitored) > 1 or place.delta else 1
        if monitored:
            volts_kv = (
                max(highest[quantity] for quantity in monitored) * feeder.circuit.bus_kv[place.bus]
            )
            percents[name] = float(100 * volts_kv * across / place.kv)
    if not percents:
        return Finding("There is no bank to check.")
    worst = max(percents, key=lambda name: percents[name])
    passed = percents[worst] <= limit
    text = f"The voltage on {worst} reaches {percents[worst]:.1f}% of its rating"
    remedy = "." if passed else f", above {limit:g}%. Use a higher rating, or switch it."
    return Finding(text + remedy, percents[worst], passed, dict(percents))


def _lowest_leading(source_kva: Complexes) -> tuple[float, float]:
    """The power factor, and the most kvar sent back."""
    leading = source_kva[source_kva.imag < 0]
    return float(power_factor(leading).min(initial=1)), -float(leading.imag.min(initial=0))


def _leading_pf(context: CheckContext, limit: float) -> Finding:
    (before, _), (after, kvar) = map(_lowest_leading, context.source_kva())
    when = "at light load"
    if context.problem.horizon.hours is None:
        when = f"down to {context.problem.study.checks.light_load_pct:g}% load"
    if kvar == 0:
        return Finding(f"The source's power factor stays lagging {when}.", 1.0)
    passed = after >= limit or (before < limit and after >= before - _SAME_PF)
    text = f"The source's power factor reaches {after:.3f} leading {when} (up to {kvar:,.0f} kvar)."
    if before < limit:
        text += f" With no new bank it is {before:.3f}."
    remedy = "" if passed else f" The limit is {limit:g}. Use smaller or switched banks."
    return Finding(text + remedy, after, passed, {"before": before, "leading_kvar": kvar})


def _back_to_back(context: CheckContext, limit: float) -> Finding:
    """A bank that closes draws inrush from any bank nearby, whether that one switches or not."""
    problem, count = context.problem, len(context.banks)
    banks = [
        (f"the bank at bus {bank.bus}", problem.space.sites[site].bus, bool(bank.controller))
        for (site, _), bank in zip(context.plan, context.banks, strict=True)
    ]
    banks += [(bank.name, bank.bus, bool(bank.controls)) for bank in problem.scripts.kept]
    starts = [bus for _, bus, _ in banks[:count]]
    metres = csgraph.dijkstra(problem.feeder.topology.line_metres, False, starts)
    pairs = [
        (float(metres[index, other[1]]), one[0], other[0])
        for (index, one), (_, other) in combinations(enumerate(banks), 2)
        if index < count and (one[2] or other[2]) and metres[index, other[1]] < math.inf
    ]
    if not pairs:
        return Finding("No switched bank shares its lines with another bank, one of them new.")
    apart, one, other = min(pairs)
    text = f"There are {apart:,.0f} m of line between {one} and {other}"
    if problem.feeder.topology.lengths_guessed:
        text += ", judged by impedance where the model gives no length unit"
    passed = apart >= limit
    remedy = "." if passed else f". Under {limit:g} m, they need a back-to-back inrush study."
    return Finding(text + remedy, apart, passed)


def _saving_kwh(context: CheckContext) -> float:
    """Zero if there is none worth taking a share of."""
    saving = context.loss_saving_kwh() if context.plan else 0.0
    losses = context.problem.horizon.annual_kwh(context.problem.reference.loss_kw)
    return saving if saving > 1e-6 * losses else 0.0


def _saving(context: CheckContext) -> str:
    removed = context.problem.scripts.removed
    return "the loss saving" + (" over having no bank at all" if removed else "")


def _tap_dependence(context: CheckContext, limit: float) -> Finding:
    if context.problem.scripts.frozen or not context.problem.feeder.circuit.controls:
        return Finding("No regulator or other control of the model acts in this study.")
    if not (saving := _saving_kwh(context)):
        return Finding("There is no loss saving to test with regulators frozen.")
    kept = 100 * context.loss_saving_kwh(held=True) / saving
    text = f"With regulators and existing banks frozen, {kept:.0f}% of {_saving(context)} remains."
    if kept < limit:
        text += " The rest depends on where a tap happens to land, or on an existing bank"
        text += " switching, and may not hold in service."
    return Finding(text, kept, kept >= limit)


def _load_sensitivity(context: CheckContext, limit: float) -> Finding:
    if not (saving := _saving_kwh(context)):
        return Finding("There is no loss saving to test at other loads.")
    lower, higher = (100 * context.loss_saving_kwh(scale) / saving for scale in _OFF_LOAD)
    text = f"With load 10% lower, {lower:.0f}% of {_saving(context)} remains;"
    text += f" 10% higher, {higher:.0f}%."
    passed = min(lower, higher) >= limit
    remedy = "" if passed else " The saving rests on this exact load: check the load data."
    details = {"load_90_pct": lower, "load_110_pct": higher}
    return Finding(text + remedy, min(lower, higher), passed, dict(details))


def _source_energy(context: CheckContext, limit: float) -> Finding:
    problem, horizon = context.problem, context.problem.horizon
    source_kw, loss_kw = context.changes_kw()
    drawn_kw = np.average(np.abs(problem.existing.source_kva.real), weights=horizon.weights_h)
    rise = float(100 * source_kw / max(drawn_kw, 1e-9))
    hours = horizon.annual_kwh(np.ones(len(horizon.weights_h)))
    scale, unit = (1, ".2f} kW") if horizon.hours is None else (hours, ".0f} kWh a year")
    source, loss = (("{:+," + unit).format(scale * kw) for kw in (source_kw, loss_kw))
    text = f"Energy drawn from the source changes by {source} ({rise:+.2f}%), and losses by {loss}."
    passed = rise <= limit + 1e-5
    if not passed and source_kw > max(loss_kw, 0):
        text += " Loads draw more as their voltage rises; the saving counts losses only."
    return Finding(text, rise, passed)


# The rule, the setting that is its limit, and its unit. The quickest come first.
_RULES: dict[CheckName, tuple[Callable[[CheckContext, float], Finding], str, str]] = {
    "back-to-back": (_back_to_back, "back_to_back_m", "m"),
    "bank-voltage": (_bank_voltage, "max_bank_voltage_pct", "%"),
    "leading-pf": (_leading_pf, "min_leading_pf", ""),
    "source-energy": (_source_energy, "max_source_energy_rise_pct", "%"),
    "voltage-step": (_voltage_step, "max_voltage_step_pct", "%"),
    "tap-dependence": (_tap_dependence, "min_kept_frozen_pct", "%"),
    "load-sensitivity": (_load_sensitivity, "min_kept_off_load_pct", "%"),
    "resonance": (_resonance, "resonance_margin", "orders"),
}


def run_checks(context: CheckContext, *, enforced_only: bool = False) -> Iterable[Check]:
    settings = context.problem.study.checks
    for name, (rule, setting, unit) in _RULES.items():
        if enforced_only and name not in settings.enforce:
            continue
        limit = getattr(settings, setting)
        try:
            found = rule(context, limit)
        except UnsolvedError as error:
            hunts = error.args[0] is SolveFailure.HUNTING
            trouble = "makes controls hunt" if hunts else "does not converge"
            found = Finding(
                f"The {name} check cannot be made: a solve for it {trouble}.", None, False
            )
        yield Check(
            name=name,
            passed=found.passed,
            enforced=name in settings.enforce,
            value=found.value,
            limit=limit,
            unit=unit,
            message=found.message,
            details=found.details or {},
        )


def failed_check(context: CheckContext) -> str:
    """The first enforced check that a plan fails. Adding nothing fails none."""
    checks = run_checks(context, enforced_only=True) if context.plan else ()
    return next((f"it fails the {check.name} check" for check in checks if not check.passed), "")

"""The engineering checks on a plan.

A check that the feeder fails today counts against a plan only if the plan makes it worse.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from itertools import combinations
from types import MappingProxyType
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csgraph

from varplan.core.feeder.equipment import downstream
from varplan.core.planning.actions.action import Plan
from varplan.core.planning.actions.new_bank import BankAction, bank_actions, new_banks
from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.harmonic_limits import SLACK_PCT
from varplan.core.planning.limits import TRIFLE_PU, UNBALANCE_SLACK, most_unbalance
from varplan.core.planning.scenarios import band_bottom
from varplan.core.review.check_context import CheckContext, StandingBank, UnsolvedError
from varplan.core.review.equipment import tap_changes_per_day
from varplan.core.review.harmonics import nearest_limits
from varplan.core.review.resonance import resonances
from varplan.core.review.verification import TROUBLES
from varplan.models.circuit import Complexes, Floats
from varplan.models.errors import EngineCrashError
from varplan.models.result import Check
from varplan.models.solves import SolveFailure, carries_load, power_factor
from varplan.models.study import CheckName

_OFF_LOAD = 0.9, 1.1
_TODAY = WeakKeyDictionary[Evaluator, dict[CheckName, Mapping[str, "Finding"]]]()


class Finding(NamedTuple):
    """What a rule found. With no `value`, it does not apply."""

    message: str
    value: float | None = None
    remedy: str = ""
    """Follows the message if the check fails."""
    element: str = ""
    details: Mapping[str, float | list[float]] = MappingProxyType({})
    today: float | None = None
    """The value with no plan, where the rule itself knows it."""
    limit: float | None = None
    """In place of the rule's."""


Findings = Finding | Mapping[str, Finding]
"""Several, by part, are each held against today's for the same part."""


class Rule(NamedTuple):
    find: Callable[[CheckContext], Findings]
    setting: str | None
    """The one of [checks] that is its limit. With none, the limit is zero."""
    unit: str
    sign: int
    """1 if the limit is the most that is allowed, and -1 if it is the least."""
    slack: float | None = None
    """How much worse than today a value may be. None if the feeder has no such value today."""
    effort: int = 0
    """Roughly how long it takes beside the others, for the time left."""
    blames_banks: bool = False
    """Whether a failure is the fault of the plan's banks, wherever it shows."""


def _voltage_step(context: CheckContext) -> Findings:
    switched = [(bank, bank.action) for bank in context.banks if bank.action and bank.switched]
    steps = [(context.voltage_step_pct(action), bank) for bank, action in switched]
    if not steps:
        return Finding("The plan switches no bank, so there is no voltage step.")
    limit = context.problem.study.checks.max_voltage_step_pct
    remedy = f"The limit is {limit:g}%. Use smaller steps."
    today = context.problem.reference.bank_steps
    details = {bank.place: pct for pct, bank in steps}

    def is_old(action: BankAction) -> bool:
        control = context.built.banks[action].controller
        return action.has_voltage_step_today(control.type if control else None, today)

    return {
        f"{bank.name} {bank.nodes}": Finding(
            f"The voltage step is {pct:.2f}% when {bank.name} switches.",
            *(
                pct,
                remedy,
                bank.element,
                details,
                pct if bank.action and is_old(bank.action) else None,
            ),
        )
        for pct, bank in steps
    }


def _resonance(context: CheckContext) -> Findings:
    if not (peaks := resonances(context)):
        return Finding("No bank has a parallel resonance between harmonic orders 2 and 25.")
    orders = {at: [peak.order for peak in peaks if peak.place == at] for at, _, _ in peaks}
    nearest = {peak.harmonic: peak for peak in sorted(peaks, key=lambda p: p.margin)[::-1]}
    return {
        str(harmonic): Finding(
            f"There is a parallel resonance at order {peak.order:.2f}, seen at {peak.place}:"
            f" {peak.margin:.2f} from the {harmonic}th harmonic.",
            peak.margin,
            "Resize or detune a bank, or study harmonics.",
            peak.element,
            orders,
        )
        for harmonic, peak in nearest.items()
    }


def _rating_pct(context: CheckContext, bank: StandingBank) -> float | None:
    if bank.number is not None:
        return 100 * float(context.existing_bank_pu()[bank.number])
    feeder, nodes = context.problem.feeder, bank.nodes
    quantities = [feeder.node_quantities[node] for node in nodes if node in feeder.node_quantities]
    if not quantities:
        return None
    across = math.sqrt(3) if len(quantities) > 1 or bank.delta else 1
    volts_kv = context.highest()[quantities].max() * feeder.circuit.bus_kv[bank.bus]
    return float(100 * volts_kv * across / bank.kv)


def _bank_voltage(context: CheckContext) -> Findings:
    found = [(pct, bank) for bank in context.banks if (pct := _rating_pct(context, bank))]
    if not found:
        return Finding("There is no bank to check.")
    percents = {bank.name: value for value, bank in found}
    limit = context.problem.study.checks.max_bank_voltage_pct
    remedy = f"That is above {limit:g}%. Use a higher rating, or switch it."
    return {
        bank.name: Finding(
            f"The voltage on {bank.name} reaches {pct:.1f}% of its rating.",
            *(pct, remedy, bank.element, percents),
        )
        for pct, bank in found
    }


def _lowest_leading(kva: Complexes) -> tuple[float, float, float]:
    """The power factor, the kW that flow then, and the most kvar sent back."""
    if not len(leading := kva[(kva.imag < 0) & carries_load(kva)]):
        return 1.0, 0.0, 0.0
    factors = power_factor(leading)
    return float(factors.min()), float(leading[factors.argmin()].real), -float(leading.imag.min())


def _leading_pf(context: CheckContext) -> Finding:
    problem, checks = context.problem, context.problem.study.checks
    (before, _, _), (after, kw, kvar) = map(_lowest_leading, context.meter_kva())
    when = f"down to {checks.light_load_pct:g}% load" if problem.is_snapshot else "at light load"
    what = f"The power factor at {problem.meter.label}"
    if kvar == 0:
        return Finding(f"{what} stays lagging {when}.", 1.0)
    when = when if problem.is_snapshot else f"when {kw:z,.0f} kW flow there"
    text = f"{what} reaches {after:.3f} leading {when} (up to {kvar:,.0f} kvar)."
    remedy = (
        f"The limit is {checks.min_leading_pf:g}. Use smaller banks, or switch them off sooner."
    )
    element = problem.meter.branch.name if problem.meter.branch else ""
    return Finding(text, after, remedy, element, {"before": before, "leading_kvar": kvar})


def _brings_inrush(bank: StandingBank) -> bool:
    """Whether it is new to its pole, or switches for the first time."""
    action = bank.action
    if action is None or action.placed:
        return action is not None
    return action.switched and not (action.takes_out and action.takes_out.installed.controls)


def _back_to_back(context: CheckContext) -> Finding:
    """A bank that closes draws inrush from any bank nearby, whether that one switches or not."""
    topology, limit = context.problem.feeder.topology, context.problem.study.checks.back_to_back_m
    banks = sorted(context.banks, key=lambda bank: not _brings_inrush(bank))
    starts = [bank.bus for bank in banks if _brings_inrush(bank)]
    metres = csgraph.dijkstra(topology.line_metres, False, starts)
    pairs = [
        (float(metres[index, other.bus]), one.name, other.name, one.element)
        for (index, one), (_, other) in combinations(enumerate(banks), 2)
        if index < len(starts) and (one.switched or other.switched)
        if metres[index, other.bus] < math.inf
    ]
    if not pairs:
        return Finding("No switched bank shares its lines with another bank, one of them new.")
    apart, first, second, element = min(pairs)
    text = f"There are {apart:,.0f} m of line between {first} and {second}"
    if topology.lengths_guessed:
        text += ", judged by impedance where the model gives no length unit"
    remedy = f"Under {limit:g} m, they need a back-to-back inrush study."
    return Finding(f"{text}.", apart, remedy, element)


def _tap_dependence(context: CheckContext) -> Finding:
    problem, circuit = context.problem, context.problem.circuit
    if problem.scripts.frozen or not circuit.controls:
        return Finding("No regulator or other control of the model acts in this study.")
    if context.plan != new_banks(context.plan):
        return Finding("The plan sets the feeder's own equipment, so that is not tested frozen.")
    saving, held = context.loss_saving_kwh() if context.plan else (0.0, 0.0)
    if saving <= 1e-6 * problem.horizon.annual_kwh(problem.reference.loss_kw):
        return Finding("There is no loss saving to test with the model's controls frozen.")
    kept = 100 * held / saving
    causes = ["where a tap happens to land"] * bool(circuit.regulated)
    causes += ["an existing bank switching"] * any(bank.controls for bank in circuit.banks)
    text = f"With the model's own controls frozen, {kept:.0f}% of the saving remains."
    cause = ", or on ".join(causes) or "those controls acting"
    return Finding(text, kept, f"The rest depends on {cause}, and may not hold in service.")


def _load_sensitivity(context: CheckContext) -> Finding:
    if not context.plan or (gain := context.gain(1.0)) <= 1e-6 * context.problem.scale:
        return Finding("There is no saving to test at other loads.")
    lower, higher = (100 * context.gain(scale) / gain for scale in _OFF_LOAD)
    text = f"With load 10% lower, {lower:.0f}% of the saving remains;"
    text += f" 10% higher, {higher:.0f}%."
    remedy = "The saving rests on this exact load: check the load data."
    return Finding(
        text, min(lower, higher), remedy, "", {"load_90_pct": lower, "load_110_pct": higher}
    )


def _source_energy(context: CheckContext) -> Finding:
    problem, horizon = context.problem, context.problem.horizon
    source_kw, loss_kw = context.changes_kw()
    drawn_kw = np.average(np.abs(problem.reference.source_kva.real), weights=horizon.weights_h)
    if horizon.seasons:
        drawn_kw = sum(
            run.scenario.share
            * np.average(np.abs(run.baseline.series.source_kva.real), weights=run.baseline.hours[0])
            for run in context.year
        )
    rise = round(float(100 * source_kw / max(drawn_kw, 1e-9)), 4) + 0.0
    hours = horizon.annual_kwh(np.ones(problem.step_count))
    scale, unit = (1, ".2f} kW") if problem.is_snapshot else (hours, ".0f} kWh a year")
    source, loss = (("{:+," + unit).format(scale * kw) for kw in (source_kw, loss_kw))
    text = f"Energy drawn from the source changes by {source} ({rise:+.2f}%), and losses by {loss}."
    remedy = "Loads draw more as their voltage rises" * (source_kw > max(loss_kw, 0))
    if remedy:
        remedy += "." if problem.study.bills_supply else "; the saving counts losses only."
    return Finding(text, rise, remedy)


def _regulator_band(context: CheckContext) -> Finding:
    """The nodes beyond a later regulator count too, since that may have no tap left for them."""
    problem, service = context.problem, context.problem.service
    beyond = downstream(problem.feeder, [bus for a in context.plan for bus in a.lowered_buses()])
    buses = problem.circuit.node_bus[problem.monitored.node[service.quantities]]
    if not (judged := np.flatnonzero(beyond[buses])).size:
        return Finding("The plan lowers no regulator that sets a service voltage.")
    run = context.run(band_bottom(problem, context.evaluator.sample))
    # The extremes leave out a step that hunts, which may be the very peak.
    by_taps = (
        all(not n.startswith("Capacitor.") for n in ns) for ns in run.series.hunting.values()
    )
    if any(by_taps) and not problem.reference.hunting:
        raise UnsolvedError(SolveFailure.HUNTING)
    lowest, today = (
        series.lowest[service.quantities] for series in (run.series, run.baseline.series)
    )
    margins: Floats = lowest - service.low
    if margins[judged].min() < 0 and problem.study.limits != "strict":
        margins = lowest - np.where(today < service.low, today - TRIFLE_PU, service.low)
    worst = judged[margins[judged].argmin()]
    bus = problem.feeder.quantity_bus(int(problem.service.quantities[worst]))
    text = (
        f"With the regulator at the bottom of its band, bus {bus} is at {lowest[worst]:.4f} pu,"
        f" against a floor of {lowest[worst] - margins[worst]:.4f}."
    )
    details = {"lowest_pu": float(lowest[judged].min())}
    return Finding(
        text, float(margins[worst]), "Raise the set point, or narrow the band.", bus, details
    )


def _tap_changes(context: CheckContext) -> Findings:
    problem = context.problem
    if problem.scripts.frozen or not problem.horizon.chronological:
        return Finding("No regulator's tap changes were counted.")
    most: dict[str, float] = {}
    for run in context.year:
        counts = tap_changes_per_day(problem, run.series, run.scenario.sample.steps)
        most |= {name: max(float(n.max()), most.get(name, 0)) for name, n in counts.items()}
    if not most:
        return Finding("No regulator's tap changes were counted.")
    remedy = f"The limit is {problem.study.checks.max_tap_changes}. Widen its band."
    return {
        name: Finding(f"{name} changes tap up to {n:.0f} times in a day.", n, remedy, name, most)
        for name, n in most.items()
    }


def _unbalance(context: CheckContext) -> Finding:
    """Of the season in which the plan is nearest to its limit."""
    problem, buses, found = context.problem, context.problem.monitored.unbalances, []
    if buses.start == buses.stop:
        return Finding("There is no three-phase primary bus.")
    for run in (run for run in context.runs if run.scenario.share):
        planned = run.series.highest[buses]
        today = max(float(s.highest[buses].max()) for s in (problem.reference, run.baseline.series))
        found.append((planned.max() - most_unbalance(problem.study, today), today, planned))
    _, today, planned = max(found, key=lambda season: season[0])
    bus, pct = problem.feeder.quantity_bus(buses.start + int(planned.argmax())), planned.max() * 100
    limit = problem.study.checks.max_unbalance_pct
    limit = min(100 * most_unbalance(problem.study, today), limit) if context.plan else limit
    text = f"The voltage unbalance reaches {pct:.2f}%, at bus {bus}."
    remedy = f"The limit is {limit:.2f}%. Set the phases alike, or balance the load."
    return Finding(text, float(pct), remedy, bus, today=100 * today, limit=limit)


def _harmonics(context: CheckContext) -> Findings:
    found = {
        reading.what: Finding(
            reading.text, reading.pct, reading.remedy, reading.element, {}, *reading[-2:]
        )
        for reading in nearest_limits(context)
    }
    beyond = {what: f for what, f in found.items() if (f.value or 0) > (f.limit or 0)}
    return beyond or next(iter(found.values()), Finding("There is no bus to judge."))


# The quickest come first.
_RULES: dict[CheckName, Rule] = {
    "back-to-back": Rule(_back_to_back, "back_to_back_m", "m", -1),
    "bank-voltage": Rule(_bank_voltage, "max_bank_voltage_pct", "%", 1, 0.05),
    "leading-pf": Rule(_leading_pf, "min_leading_pf", "", -1, 0.005),
    "unbalance": Rule(_unbalance, "max_unbalance_pct", "%", 1, 100 * UNBALANCE_SLACK),
    "tap-changes": Rule(_tap_changes, "max_tap_changes", "a day", 1, 0.0),
    "source-energy": Rule(_source_energy, "max_source_energy_rise_pct", "%", 1),
    "voltage-step": Rule(_voltage_step, "max_voltage_step_pct", "%", 1, effort=1),
    "regulator-band": Rule(_regulator_band, None, "pu", -1, effort=4),
    "tap-dependence": Rule(_tap_dependence, "min_kept_frozen_pct", "%", -1, effort=2),
    "harmonics": Rule(_harmonics, None, "%", 1, SLACK_PCT, effort=6, blames_banks=True),
    "load-sensitivity": Rule(_load_sensitivity, "min_kept_off_load_pct", "%", -1, effort=24),
    "resonance": Rule(_resonance, "resonance_margin", "orders", -1, 0.02, effort=8),
}


def _by_part(context: CheckContext, name: CheckName) -> Mapping[str, Finding]:
    found = _RULES[name].find(context)
    return {"": found} if isinstance(found, Finding) else found


def _today(context: CheckContext, name: CheckName) -> Mapping[str, Finding]:
    if name not in (known := _TODAY.setdefault(context.evaluator, {})):
        try:
            known[name] = _by_part(CheckContext.without_plan(context.evaluator), name)
        except (UnsolvedError, EngineCrashError):
            known[name] = {}
    return known[name]


def _check(context: CheckContext, name: CheckName) -> Check:
    rule, settings = _RULES[name], context.problem.study.checks
    limit = getattr(settings, rule.setting) if rule.setting else 0.0
    known = {"name": name, "enforced": name in settings.enforce, "limit": limit, "unit": rule.unit}
    engines = context.evaluator.engines
    crashes = engines.crashes
    try:
        parts = _by_part(context, name)
    except (UnsolvedError, EngineCrashError) as error:
        crashed = isinstance(error, EngineCrashError) or engines.crashes > crashes + 1
        trouble = TROUBLES[SolveFailure.CRASHED if crashed else error.args[0]]
        message = f"The {name} check cannot be made: a solve for it {trouble}."
        unchanged = not context.plan
        unmade = {"passed": False, "value": None, "message": message, "fails_today": unchanged}
        return Check.model_validate(known | unmade)

    def beyond(finding: Finding | None) -> float:
        """How far beyond the limit it is. Not above zero if it is within."""
        if not finding or finding.value is None:
            return -math.inf
        return rule.sign * (finding.value - (limit if finding.limit is None else finding.limit))

    failing = [part for part, finding in parts.items() if beyond(finding) > 0]
    todays: Mapping[str, Finding] = {
        part: f._replace(value=f.today) for part, f in parts.items() if f.today is not None
    }
    is_costly = rule.effort > context.problem.effort.most_effort_for_todays_check
    if rule.slack is not None and not todays and (failing or not is_costly):
        todays = _today(context, name) if context.plan else parts

    def margin(part: str) -> float:
        """What fails today may go as far as it does today."""
        excess = beyond(todays.get(part))
        return (excess + (rule.slack or 0) if excess > 0 else 0.0) - beyond(parts[part])

    blamed, least = [part for part in failing if margin(part) < 0], min(map(margin, parts))
    part = max(blamed or parts, key=lambda part: beyond(parts[part]))
    found, passed = parts[part], not blamed
    today = todays.get(part) if failing else max(todays.values(), key=beyond, default=None)
    fails_today = beyond(today) > 0
    sentences = [found.message]
    if today and (fails_today or failing) and context.plan and today.value is not None:
        unit = f"{' ' * (len(rule.unit) > 1)}{rule.unit}"
        sentences.append(f"With no plan, that figure is {round(today.value, 6):.4g}{unit}.")
    if failing:
        excused = passed and context.plan
        sentences.append("The plan does not make it worse." if excused else found.remedy)
    return Check.model_validate(
        known
        | {
            "limit": limit if found.limit is None else found.limit,
            "passed": passed,
            "value": found.value,
            "margin": least if math.isfinite(least) else None,
            "message": " ".join(filter(None, sentences)),
            "details": dict(found.details),
            "fails_today": fails_today,
            "value_today": today.value if today else None,
            "element": found.element,
        }
    )


def run_checks(
    context: CheckContext, names: Collection[CheckName] = tuple(_RULES)
) -> Iterable[Check]:
    return (_check(context, name) for name in _RULES if name in names)


def at_fault(check: Check, plan: Plan) -> tuple[int, ...]:
    """The subjects of the actions that make it fail, where its rule knows them."""
    return tuple(bank.subject for bank in bank_actions(plan) if _RULES[check.name].blames_banks)


def effort_of(names: Iterable[CheckName]) -> int:
    return sum(_RULES[name].effort for name in names)

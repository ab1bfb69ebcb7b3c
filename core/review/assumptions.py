"""What a result rests on, in plain sentences."""

from collections.abc import Iterable

from varplan.core.planning.costs import capital_recovery
from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.limits import LOADING_SLACK, VOLTAGE_SLACK_PU
from varplan.core.planning.problem import Problem
from varplan.core.review.hunting import SWEEP_PCT
from varplan.core.review.margin import margin_assumptions
from varplan.core.review.prices import price_sentences
from varplan.core.review.verification import Verified
from varplan.core.review.warnings import voltage_limits
from varplan.models.result import Economics


def assumptions(
    evaluator: Evaluator, verified: Verified, economics: Economics, in_full: bool
) -> Iterable[str]:
    """`in_full` says that the plans beside the chosen one were solved at every step too."""
    problem, study = evaluator.problem, evaluator.problem.study
    yield from _load(evaluator, verified, in_full)
    yield f"The objective is {problem.objective.goal}."
    yield f"The prices of energy and demand fall on {problem.money.priced}."
    yield from price_sentences(study, economics.illustrative_prices)
    yield f"Each year bears {capital_recovery(study):.2%} of an installed cost."
    yield from _limits(evaluator, economics)
    yield from _equipment(problem, verified)


def _load(evaluator: Evaluator, verified: Verified, in_full: bool) -> Iterable[str]:
    problem = evaluator.problem
    study, horizon, space = problem.study, problem.horizon, problem.space
    yield (
        "Losses are total circuit losses, from OpenDSS solving the exported files in a fresh"
        f" circuit for {horizon.description}."
    )
    if horizon.hours is None:
        yield (
            "The model's load is taken as the year's peak. Yearly loss energy is that loss × 8,760"
            f" hours × a loss factor of {study.loss_factor:g}."
        )
    elif horizon.year_scale != 1:
        yield f"Energy over the horizon is multiplied by {horizon.year_scale:.4g} to make a year."
    for season in horizon.seasons:
        yield (
            f"The {season.name} is estimated as the load studied times {season.load_scale:.2f}, for"
            f" {season.share:.0%} of the year. The plan must keep its limits and checks there too,"
            " and the yearly figures count it."
        )
    if problem.meter.neighbours:
        shared = [d.names[0] for d in space.devices.all if space.devices.is_shared(d) and d.names]
        yield (
            f"The feeder under study lies behind {problem.meter.label}: its power factor, energy"
            " and repair are counted there. Other load's voltage may not get worse"
            + f", and the search leaves {', '.join(shared[:6])} alone" * bool(shared)
            + ". --meter source plans the whole model."
        )
    series = verified.series
    if horizon.repeat_h and (series.settled_from or problem.reference.settled_from):
        yield (
            "The horizon repeats, and banks switch otherwise the first time round. The figures are"
            " those of its second round, or of the first later one that repeats. banks.dss starts"
            " the taps and banks there."
        )
    elif horizon.repeat_h and not series.next_start and series.starts[0].bank_steps:
        yield "The horizon repeats, and its banks switch in the second round as in the first."
    if horizon.profile and problem.feeder.case.translated:
        yield "Generators' kW follow the load, and the slack bus takes up the rest."
    if horizon.profile and horizon.profile.reading:
        yield horizon.profile.reading
        yield from horizon.profile.bad_readings
    side = "" if in_full else ", the actions' contributions and the other plans shown"
    if not evaluator.solves_horizon:
        days = len(set(horizon.days()[evaluator.sample.steps].tolist()))
        yield (
            f"{days} representative days served the search, the checks that need more solves{side}."
        )
        if study.search == "exhaustive" and study.banks is None and not problem.is_snapshot:
            yield (
                "Every plan was tried, but only on those days. That does not prove this one the"
                " best over the whole horizon."
            )


def _limits(evaluator: Evaluator, economics: Economics) -> Iterable[str]:
    problem = evaluator.problem
    study, band = problem.study, voltage_limits(problem)
    yield {
        "no-worse": (
            f"Voltage: no new violation of {band}, and no old one worse by more than"
            f" {VOLTAGE_SLACK_PU:g} pu."
        ),
        "strict": f"Voltage: within {band} at every step.",
        "repair": (
            f"Voltage: load served outside {band} at any step is priced at"
            f" {study.violation_price:g} per kW-year, which is not part of the saving. No voltage"
            " may go further outside its limits than the worst does today. Within them, voltages"
            " may move either way."
        ),
        "off": f"Voltage limits, {band}, are reported and not enforced.",
    }[study.limits]
    yield {
        "no-worse": (
            "Loading: no new overload, and no old one worse by more than"
            f" {LOADING_SLACK:.0%} of the rating."
        ),
        "strict": "Loading: no overload.",
        "off": "Overloads are reported and not enforced.",
    }[study.overload_rule]
    yield from margin_assumptions(evaluator, economics.annual_saving_range is not None)
    if study.min_pf:
        yield (
            f"The power factor at {problem.meter.label} must be at least"
            f" {study.min_pf:g} at every step."
        )
    if problem.emergencies:
        yield (
            "An emergency is solved on the days of the peak and of the lightest load. Its limits"
            " are ANSI C84.1 Range B and emergency ratings, unless it asks for the normal ones."
        )
    if study.last_year:
        yield (
            f"Every load grows by {100 * (study.growth or 0):g}% a year until year"
            f" {study.last_year}, on top of the load studied, and so does that of a lasting change."
            " Prices stay as they are. All other figures are those of today's load, with what is"
            " to be built now."
        )
    if study.budget is not None:
        yield f"The installed cost may be at most {study.budget:,.0f} ({study.currency})."
    if study.max_operations:
        yield (
            f"A bank that the plan switches may operate at most {study.max_operations} times"
            " in a day."
        )


def _equipment(problem: Problem, verified: Verified) -> Iterable[str]:
    study, space = problem.study, problem.space
    if problem.feeder.circuit.controls:
        acting = "stay as the base snapshot leaves them" if problem.scripts.frozen else "act"
        yield f"The model's regulators and other controls {acting}."
    if banks := problem.feeder.circuit.banks:
        fate = "kept"
        if study.existing == "remove":
            fate = "removed, and the plan is compared with today"
        elif any(device in space.devices.banks for device in space.free_devices):
            fate = "open to new settings, a new size or a new place"
            fate += ", unless locked" * bool(study.lock)
        elif any(action.takes_out for action in verified.plan):
            fate = "kept, but for what the plan does to them"
        yield f"The existing banks ({sum(bank.kvar for bank in banks):,.0f} kvar) are {fate}."
    if study.banks is None and study.max_banks:
        yield (
            f"Up to {study.max_banks} new banks ({study.mode}) were sought among"
            f" {len({site.bus for site in space.candidates}):,} buses, in sizes of"
            f" {', '.join(f'{kvar:g}' for kvar in space.sizes)} kvar, by the {study.search} search"
            f" with seed {study.seed}."
        )
    yield (
        "Harmonics: a load that states no spectrum draws a typical one, of"
        f" {study.checks.load_thd_pct:g}% current distortion. Scale it to a measurement with"
        " --load-thd-pct."
    )
    yield "A new bank is a constant impedance, rated at its bus's base voltage, and loses nothing."
    if verified.built.devices:
        low, high = SWEEP_PCT
        yield (
            f"No control that the plan sets hunted while load was swept between {low}% and {high}%."
        )
    if any(bank.steps > 1 for bank in verified.banks):
        yield "The steps of one bank switch back to back, so its maker must limit their inrush."

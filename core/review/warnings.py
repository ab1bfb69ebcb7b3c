"""The assumptions and warnings that go with a result."""

from collections.abc import Iterable, Sequence

from varplan.core.planning.costs import capital_recovery
from varplan.core.planning.limits import LOADING_SLACK, VOLTAGE_SLACK_PU
from varplan.core.planning.problem import Problem
from varplan.core.review.verification import Verified
from varplan.models.result import Figures
from varplan.models.solves import WIDEST_LIMIT_CYCLE_PU, TimeSeriesResult

_MOMENTS_LISTED = 8
_LEFT_OUT = (
    " Those steps count towards energy, as the controls left them, but not towards extremes."
)


def base_warnings(problem: Problem, base: Figures) -> Iterable[str]:
    yield from (*problem.feeder.case.warnings, *problem.horizon.warnings, *problem.space.warnings)
    if text := _violations(problem, base):
        yield f"Before any new bank, {text}."
    if problem.existing.hunting:
        when = _hunting(problem, problem.existing)
        yield f"The model's own controls hunt in the base case {when}"
    yield from _rough(problem, problem.existing, "The base case")


def plan_warnings(
    problem: Problem, verified: Verified, base: Figures, after: Figures
) -> Iterable[str]:
    study = problem.study
    if verified.violations:
        yield f"This plan breaks the limits: {'; '.join(verified.violations)}."
    if verified.series is not problem.existing and (text := _violations(problem, after)):
        yield f"With the plan, {text}."
    if verified.series is not problem.existing and verified.series.hunting:
        yield f"With the plan, the model's own controls hunt {_hunting(problem, verified.series)}"
    if verified.series is not problem.existing:
        yield from _rough(problem, verified.series, "The plan")
    if verified.banks and after.annual_cost > base.annual_cost:
        yield "At these prices the plan costs more each year than it saves."
    if problem.horizon.hours is None and any(bank.controller for bank in verified.banks):
        yield (
            "One load level cannot show what switching is worth. Add --horizon or --profile before"
            " you rely on these controller settings."
        )
    for index, bank in enumerate(verified.banks):
        if hours := bank.hours_below_target_pf:
            yield (
                f"The power factor target of {study.pf_target:g} is not met for {hours:,g} of"
                f" {problem.horizon.weights_h.sum():,g} hours at the bank on bus {bank.bus}."
            )
        if bank.controller and not verified.steps_on[:, index].any():
            yield f"The bank at bus {bank.bus} is never switched on in this study."
    if problem.scripts.makes_static(verified.banks):
        yield "banks.dss sets controlmode=static, which switched banks need. " + (
            "The model's own controls are off, and it keeps them so."
            if problem.feeder.circuit.control_mode == "off"
            else "The base case was solved so too, in place of the model's timed controls."
        )
    if study.existing == "remove" and not problem.scripts.removed:
        yield "The model has no existing bank to remove."


def _violations(problem: Problem, figures: Figures) -> str:
    study, parts = problem.study, []
    if figures.voltage_violations:
        parts.append(
            f"voltages are outside {study.band[0]:g} to {study.band[1]:g} pu at"
            f" {figures.voltage_violations:,} of the nodes (from {figures.vmin_pu:.4f} at bus"
            f" {figures.vmin_bus} to {figures.vmax_pu:.4f} at bus {figures.vmax_bus})"
        )
    if figures.overloads:
        parts.append(
            f"the normal rating is exceeded on {figures.overloads:,} of the lines and transformers"
            f" (up to {figures.max_loading_pct:.0f}%)"
        )
    return ", and ".join(parts)


def _hunting(problem: Problem, series: TimeSeriesResult) -> str:
    devices = sorted({device for names in series.hunting.values() for device in names})
    return (
        _steps(problem, list(series.hunting))
        + (f" What keeps moving: {', '.join(devices)}." if devices else "")
        + _LEFT_OUT
    )


def _rough(problem: Problem, series: TimeSeriesResult, circuit: str) -> Iterable[str]:
    if series.rough:
        yield (
            f"{circuit} converges only to within {WIDEST_LIMIT_CYCLE_PU:g} pu"
            f" {_steps(problem, series.rough)} A load sits where its model jumps, at its vminpu or"
            " vmaxpu, and plain OpenDSS calls such a step unconverged. Widen those on large loads."
            + _LEFT_OUT
        )


def _steps(problem: Problem, steps: Sequence[int]) -> str:
    moments = [problem.horizon.when(step) for step in steps[:_MOMENTS_LISTED]]
    more = ", and others that result.json lists" if len(steps) > len(moments) else ""
    return f"at {len(steps):,} of the steps: {', '.join(moments)}{more}."


def assumptions(problem: Problem, verified: Verified, periods: int, in_full: bool) -> Iterable[str]:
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
    if horizon.profile and problem.feeder.case.translated:
        yield "Generators' kW follow the load, and the slack bus takes up the rest."
    if periods < len(horizon.weights_h):
        side = "" if in_full else ", the banks' contributions and the saving curve's other points"
        yield (
            f"{periods} representative periods served the search, the voltage-step, tap and load"
            f" checks{side}."
        )
    yield from _prices(problem)
    band = f"{study.band[0]:g} to {study.band[1]:g} pu"
    yield {
        "no-worse": (
            f"Limits: no new violation of {band} or of a normal rating,"
            f" and no old one worse by more than {VOLTAGE_SLACK_PU:g} pu or {LOADING_SLACK:.0%} of"
            " the rating."
        ),
        "strict": f"Limits: every node within {band}, and no overload.",
        "off": "Voltage limits and overloads are reported, and not enforced.",
    }[study.limits]
    if study.min_pf:
        yield f"The power factor at the source must be at least {study.min_pf:g} at every step."
    if study.budget is not None:
        yield f"The installed cost may be at most {study.budget:,.0f} ({study.currency})."
    if study.max_operations:
        yield f"A bank may operate at most {study.max_operations} times in a day."
    if problem.feeder.circuit.controls:
        acting = "stay as the base snapshot leaves them" if problem.scripts.frozen else "act"
        yield f"The model's regulators and other controls {acting}."
    if banks := problem.feeder.circuit.banks:
        fate = "removed, and the plan is compared with today" if problem.scripts.removed else "kept"
        yield f"The existing banks ({sum(bank.kvar for bank in banks):,.0f} kvar) are {fate}."
    if study.banks is None:
        yield (
            f"Up to {study.max_banks} new banks ({study.mode}) were sought among"
            f" {len(set(space.site_bus.tolist())):,} buses, in sizes of"
            f" {', '.join(f'{kvar:g}' for kvar in space.sizes)} kvar, by the {study.search} search"
            f" with seed {study.seed}."
        )
    yield "A bank is a constant impedance, rated at its bus's base voltage, and loses nothing."
    if any(bank.controller for bank in verified.banks):
        yield "No new controller hunted while load was swept between 5% and 120%, down and up."
    if any(bank.steps > 1 for bank in verified.banks):
        yield "The steps of one bank switch back to back, so its maker must limit their inrush."


def _prices(problem: Problem) -> Iterable[str]:
    study, examples = problem.study, problem.space.illustrative_prices
    goal = "the yearly cost of losses and banks" if study.objective == "cost" else "losses"
    yield f"The objective is {goal}."
    yield (
        f"Losses cost {study.energy_price:g} per kWh, and {study.demand_price:g} per kW-year at"
        f" their peak ({study.currency})."
    )
    if study.catalog:
        yield f"Banks are priced from {study.catalog.name}."
    else:
        yield f"A bank costs {study.bank_cost:,g}, and {study.kvar_cost:g} per kvar, installed."
    if problem.space.switches:
        yield (
            f"Unless a catalogue prices the mode, each switched step adds {study.switch_cost:,g},"
            f" and each automatic bank's controller {study.controller_cost:,g}."
        )
    yield (
        f"At a discount rate of {study.discount_rate * 100:g}% over {study.life_years} years, each"
        f" year bears {capital_recovery(study):.2%} of an installed cost."
    )
    if examples:
        yield f"These prices are illustrative, so give your own: {', '.join(examples)}."

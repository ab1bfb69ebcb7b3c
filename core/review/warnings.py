"""The warnings that go with a result."""

from collections.abc import Iterable, Sequence

from varplan.core.feeder.meter_size import unlike_the_model
from varplan.core.planning.limits import judged_buses
from varplan.core.planning.problem import Problem
from varplan.core.planning.voltage_standards import limits_in_words
from varplan.core.review.self_checks import base_case_doubts
from varplan.core.review.verification import Verified
from varplan.models.result import Figures
from varplan.models.solves import WIDEST_LIMIT_CYCLE_PU, TimeSeriesResult

_MOMENTS_LISTED = 8
_LEFT_OUT = (
    " Those steps count towards energy, as the controls left them, but not towards extremes."
)


def voltage_limits(problem: Problem) -> str:
    study, feeder = problem.study, problem.feeder
    return limits_in_words(study, feeder, judged_buses(study, feeder))


def load_doubts(problem: Problem) -> list[str]:
    """Reasons to think that the load studied is not the feeder's."""
    horizon = problem.horizon
    return [
        *(problem.allocation.warnings if problem.allocation else ()),
        *unlike_the_model(horizon.profile, problem.feeder, problem.meter),
        *(horizon.profile.doubts if horizon.profile else ()),
        *horizon.assumed_shapes.doubts,
    ]


def limit_warnings(problem: Problem, base: Figures, after: Figures | None) -> Iterable[str]:
    """One for what is outside the limits. `after` is None if there is no plan to speak of."""
    today = _violations(problem, base)
    if after is None or not (planned := _violations(problem, after)):
        if today:
            yield f"Today, {today}." + " The plan cures that." * (after is not None)
        return
    by_service = problem.study.voltage_at == "service"
    nodes = (base.service_violations or 0) if by_service else base.voltage_violations
    found = ((nodes, "node", " outside the limits"), (base.overloads, "overload", ""))
    counts = " and ".join(f"{n:,} {what}{'s' * (n != 1)}{how}" for n, what, how in found if n)
    yield f"With the plan, {planned}. Today the feeder has {counts or 'no such problem'}."


def base_warnings(problem: Problem) -> Iterable[str]:
    yield from base_case_doubts(problem.horizon, problem.reference)
    yield from load_doubts(problem)
    yield from (warning for script in problem.inputs.scripts for warning in script.warnings)
    yield from (*problem.feeder.case.warnings, *problem.horizon.warnings, *problem.space.warnings)
    if problem.reference.hunting:
        when = _hunting(problem, problem.reference)
        yield f"The model's own controls hunt in the base case {when}"
    yield from _rough(problem, problem.reference, "The base case")


def plan_warnings(
    problem: Problem, verified: Verified, base: Figures, after: Figures
) -> Iterable[str]:
    study = problem.study
    if verified.violations:
        yield f"This plan breaks the limits: {'; '.join(verified.violations)}."
    series, is_today = verified.series, verified.series is problem.reference
    yield from limit_warnings(problem, base, None if is_today else after)
    if not is_today:
        if series.hunting:
            yield f"With the plan, the model's own controls hunt {_hunting(problem, series)}"
        yield from _rough(problem, series, "The plan")
    capacity = study.kva_value * (base.source_kva - after.source_kva)
    if verified.plan and after.annual_cost - capacity > base.annual_cost:
        yield "At these prices the plan costs more each year than it saves."
    if problem.horizon.hours is None and any(bank.controller for bank in verified.banks):
        yield (
            "One load level cannot show what switching is worth. Study the plan over time before"
            " you rely on these controller settings."
        )
    for bank in verified.banks:
        if hours := bank.hours_below_target_pf:
            yield (
                f"The power factor target of {study.pf_target:g} is not met for {hours:,g} of"
                f" {problem.horizon.weights_h.sum():,g} hours at the bank on bus {bank.bus}."
            )
    if problem.scripts.makes_static(list(verified.built.banks.values())):
        yield "banks.dss sets controlmode=static, which switched banks need. " + (
            "The model's own controls are off, and it keeps them so."
            if problem.feeder.circuit.control_mode == "off"
            else "The base case was solved so too, in place of the model's timed controls."
        )
    if study.existing == "remove" and not problem.circuit.banks:
        yield "The model has no existing bank to remove."


def _violations(problem: Problem, figures: Figures) -> str:
    parts = []
    if problem.study.voltage_at == "service" and figures.service_violations:
        parts.append(
            f"voltages are outside {voltage_limits(problem)}, at {figures.service_violations:,} of"
            f" them (the lowest of all is {figures.service_vmin_pu:.4f}, and the highest"
            f" {figures.service_vmax_pu:.4f})"
        )
    elif figures.voltage_violations and problem.study.voltage_at == "service":
        parts.append(
            f"bus {figures.vmax_bus}, which serves no load, reaches {figures.vmax_pu:.4f} pu"
        )
    elif figures.voltage_violations:
        parts.append(
            f"voltages are outside {voltage_limits(problem)} at"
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
    moving = f" What keeps moving: {', '.join(devices)}." if devices else ""
    return _steps(problem, list(series.hunting)) + moving + _LEFT_OUT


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

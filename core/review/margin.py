"""What a user is told of the margin: the range of the saving, and the cures that have none."""

from collections.abc import Iterator
from dataclasses import replace

from varplan.core.planning.baseline import Run
from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.judgement import combine
from varplan.core.planning.scenarios import Scenario
from varplan.core.review.verification import Verified
from varplan.models.solves import SolveFailure
from varplan.models.study import Spreads


def load_spread(spreads: Spreads) -> float:
    """Of the whole load and of each phase's, together."""
    return round(spreads.load + spreads.phase, 9)


def saving_range(
    evaluator: Evaluator, verified: Verified, saving: float
) -> tuple[float, float] | None:
    """The least and the most of `saving` and the savings at either end of the load's spread.

    None if there is no such spread, or if the plan does not solve there.
    """
    spreads = evaluator.problem.study.spreads
    if not (verified.plan and spreads and (spread := load_spread(spreads))):
        return None
    own, low, high = (_saving(evaluator, verified, s) for s in (1, 1 - spread, 1 + spread))
    if own is None or low is None or high is None:
        return None
    return saving + min(low - own, 0, high - own), saving + max(low - own, 0, high - own)


def _saving(evaluator: Evaluator, verified: Verified, scale: float) -> float | None:
    """Before the plan's own cost, with the load of every season so scaled."""
    problem, runs = evaluator.problem, []
    for season in (scenario for scenario in evaluator.scenarios if scenario.share):
        run = evaluator.solver.run(verified.built, _scaled(season, scale))
        if isinstance(run, SolveFailure):
            return None
        counted = replace(run.scenario, share=season.share)
        runs.append(Run(replace(run.baseline, scenario=counted), run.series))
    today = combine(problem, [Run(run.baseline, run.baseline.series) for run in runs])
    return problem.money.value(today.totals) - problem.money.value(combine(problem, runs).totals)


def _scaled(season: Scenario, scale: float) -> Scenario:
    """The study's own load is named as the load-sensitivity check names it, to share its runs."""
    if scale == 1:
        return season
    name = f"{100 * scale:g}% of the load" + f" in {season.name}" * (season.load_scale != 1)
    fixed = season.fixed_scale and scale * season.fixed_scale
    return Scenario(name, season.sample, load_scale=scale * season.load_scale, fixed_scale=fixed)


def cures_without_margin(evaluator: Evaluator, verified: Verified) -> int:
    """Service nodes that are cured over the horizon, and not in the margin or in another season."""
    problem, judgement = evaluator.problem, verified.judgement
    before, after = (
        problem.service.outside(series.lowest, series.highest)
        for series in (problem.reference, verified.series)
    )
    return int((before & ~after & ((judgement.risk > 0) | judgement.outside)).sum())


def margin_assumptions(evaluator: Evaluator, has_range: bool) -> Iterator[str]:
    study = evaluator.problem.study
    if not (spreads := study.spreads):
        yield "No margin was kept: the plan is judged at exactly this load and source voltage."
        return
    if (study.limits, study.overload_rule) != ("off", "off"):
        bands = ", and each regulator at either end of its band" * evaluator.problem.taps_live
        yield (
            "Margin: each limit must hold, or be no worse than today, with the load"
            f" {100 * spreads.load:g}% higher or lower, each phase's a further"
            f" {100 * spreads.phase:g}%, the loads' kvar {100 * spreads.kvar:g}% and the source"
            f" voltage {spreads.source_pu:g} pu{bands}."
        )
    if has_range:
        where = "" if evaluator.solves_horizon else ", on the representative days"
        yield (
            f"The saving's range comes from solves with all load {100 * load_spread(spreads):g}%"
            f" lower and higher{where}. It takes the prices as certain."
        )


def unjudged(evaluator: Evaluator) -> Iterator[str]:
    for name, failure in evaluator.unsolved.items():
        yield f"No plan was judged in {name}, where today's feeder fails ({failure.value})."

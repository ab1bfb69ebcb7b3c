"""A scenario is one way in which the feeder may be run. A study is judged over a list of them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from varplan.core.engine.requests import Variation
from varplan.core.planning.limits import Limits
from varplan.core.planning.network import Network
from varplan.core.planning.problem import Problem
from varplan.core.planning.sampling import Sample, extreme_steps, sample_days

_LOAD_LEVELS = 0.0, 0.2, 0.35, 0.5, 0.65, 0.8, 1.0
"""The margin is tried at these shares of the way from the lightest load to the heaviest."""
_SEASON_DAYS = 2


@dataclass(frozen=True, eq=False)
class Scenario:
    """It has a base case of its own, which its limits and its savings are taken against."""

    name: str
    """It completes 'In ...', and no other scenario has it."""
    sample: Sample
    share: float = 0.0
    """Of the year. A scenario with none counts for its limits alone."""
    limits: Literal["study", "no-worse", "off"] = "off"
    """The study's own rule; or within the limits or else no worse than today, node by node."""
    load_scale: float = 1.0
    fixed_scale: float | None = None
    """That of loads with status=fixed, if it differs."""
    variation: Variation | None = None
    band_place: float | None = None
    """Where every regulator rests, from -1 at the bottom of its band to 1 at the top."""
    taps_under: int = 0
    """A regulator that the plan lowers rests so many taps lower still.

    That tests the customers who are low today, and no others.
    """
    held: "Scenario | None" = None
    """Taps and existing banks stay where today has them, and new banks switch as in that one."""
    tighter: Limits | None = None
    """In place of the limits that its rule gives."""
    network: Network | None = None
    """In place of the study's: another topology, or another horizon."""
    emergency: str = ""
    """The name of the one that it is a day of."""
    hours: float = 0.0
    """Of a year, for which an emergency's losses take the place of the usual ones."""
    exact: bool = False
    """Whether its figures are reported, so that it has to be solved to the last digit."""


def study_scenarios(problem: Problem, needed: Iterable[int] = ()) -> list[Scenario]:
    """The study's own load, the seasons that it lacks, the ends of the margin, and emergencies.

    `needed` are further steps that the sample of a long horizon has to hold. Those with a share of
    the year come first, and the study's own load takes what the others leave of it.
    """
    extremes = extreme_steps(problem)
    sample = sample_days(problem, problem.effort.typical_days, [*extremes, *needed])
    others = [
        *_seasons(problem, extremes),
        *_margins(problem, sample),
        *_lowered_regulators(problem, sample),
        *_emergencies(problem),
    ]
    own = Scenario("the study's own load", sample, 1 - sum(o.share for o in others), "study")
    return [own, *sorted(others, key=lambda other: not other.share)]


def _seasons(problem: Problem, extremes: Sequence[int]) -> Iterator[Scenario]:
    for season in problem.horizon.seasons:
        days = sample_days(problem, _SEASON_DAYS, [extremes[1 if season.load_scale > 1 else 2]])
        name = f"the estimated {season.name}"
        yield Scenario(name, days, season.share, "study", season.load_scale, 1.0)


def _emergencies(problem: Problem) -> Iterator[Scenario]:
    """Each on the day of the year's peak, and on that of its lightest load."""
    horizon, today = problem.horizon, problem.reference
    scales = [1.0, *(season.load_scale for season in horizon.seasons)]
    light = problem.study.checks.light_load_pct / 100 if problem.is_snapshot else min(scales)
    days = horizon.days() if horizon.chronological else np.arange(problem.step_count)
    for spec, network in problem.emergencies:
        ends = {
            (days[today.lightest.step], light): ("at light load", 0.0),
            (days[today.heaviest.step], spec.load * max(scales)): ("at the peak", spec.hours),
        }
        for (day, scale), (when, hours) in reversed(ends.items()):
            steps = np.flatnonzero(days == day)
            weight = horizon.weights_h.sum() / horizon.weights_h[steps].sum()
            yield Scenario(
                f"the scenario '{spec.name}' {when}",
                Sample(steps, np.full(len(steps), weight)),
                limits="study",
                load_scale=scale,
                fixed_scale=1.0,
                network=network,
                emergency=spec.name,
                hours=hours,
            )


def band_bottom(problem: Problem, sample: Sample) -> Scenario:
    steps, _ = _towards(problem, sample, 1)
    name = "the case of regulators at the bottom of their bands"
    return Scenario(name, Sample.of(steps), limits="no-worse", band_place=-1)


def _lowered_regulators(problem: Problem, sample: Sample) -> list[Scenario]:
    """The search steers by the check of a regulator's band, where a plan may set one.

    A tap lands by chance. A customer who is low already, and is held to exactly today's worst
    under new settings, would be lower than today on every other day. On a milder day, the bank
    that makes up for the lower set point may close too late.
    """
    space = problem.space
    changed = {action.subject for plan in (space.pinned, *space.given) for action in plan}
    changed |= {device.number for device in space.free_devices}
    sets_taps = any(device.number in changed for device in space.devices.regulators)
    if not (sets_taps and "regulator-band" in problem.study.checks.enforce):
        return []
    service, today, margin = problem.service, problem.reference, problem.study.spreads
    bottom = band_bottom(problem, sample)
    if not (margin and (today.lowest[service.quantities] < service.low).any()):
        return [bottom]
    down = replace(bottom, name="the margin of lowered regulators two taps down", taps_under=2)
    scale, alike = 1 - margin.load, [[1.0] * 3] * len(bottom.sample.steps)
    milder = replace(down, name=f"{down.name} on a milder day", load_scale=scale, fixed_scale=scale)
    return [bottom, down, replace(milder, variation=Variation(1 - margin.kvar, 0, alike))]


def _towards(problem: Problem, sample: Sample, sign: int) -> tuple[list[int], list[int]]:
    """Steps that lead from light load to heavy, or with a `sign` of -1 the other way; and of those,
    the last and the one with the worst voltage today.
    """
    today = problem.reference
    steps = np.intersect1d(sample.steps, today.settled)
    kw, worst = today.source_kva.real[steps], -today.vmin_pu if sign > 0 else today.vmax_pu
    levels = kw.min() + np.ptp(kw) * np.array(_LOAD_LEVELS)[::sign]
    walk = steps[np.abs(kw - levels[:, None]).argmin(axis=1)].tolist()
    ends = list(dict.fromkeys([int(steps[worst[steps].argmax()]), walk[-1]]))
    return [*(step for step in dict.fromkeys(walk) if step not in ends), *ends], ends


def _margins(problem: Problem, sample: Sample) -> Iterator[Scenario]:
    """Everything that lowers the voltage at once, and then everything that raises it.

    The load moves towards the extreme, so that switched banks are caught as late as they can be.
    At the extreme, each phase in turn takes its worst share, and then all three do. Line-drop
    compensation lifts the first customers most at the peak, or just before the taps run out, so
    the heavy loads are tried from above too.
    """
    study, margin = problem.study, problem.study.spreads
    if not margin or (study.limits, study.overload_rule) == ("off", "off"):
        return
    scales = [1.0, *(season.load_scale for season in problem.horizon.seasons)]
    for sign, lift, name in (
        (1, -1, "heavier load and a lower source"),
        (-1, 1, "lighter load and a higher source"),
        *[(1, 1, "heavier load and higher taps")] * problem.taps_live,
    ):
        steps, ends = _towards(problem, sample, sign)
        if sign == lift:
            steps, ends = steps[-4:], ends[-1:]
        turns = [(step, number % 4) for number, step in enumerate(steps[: -len(ends)], 3)]
        turns += [(step, turn) for step in ends for turn in range(4)]
        own, other = 1 + sign * margin.phase, 1 - sign * margin.phase
        by_phase = [
            [1.0 if turn in (phase, 3) else other / own for phase in range(3)] for _, turn in turns
        ]
        scale = (1 + sign * margin.load) * own
        yield Scenario(
            f"the margin of {name}",
            Sample.of(step for step, _ in turns),
            limits="no-worse",
            load_scale=scale * (max(scales) if sign > 0 else min(scales)),
            fixed_scale=scale,
            variation=Variation(1 + sign * margin.kvar, lift * margin.source_pu, by_phase),
            band_place=lift,
        )

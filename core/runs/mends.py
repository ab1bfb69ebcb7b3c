"""What the search's model cannot see is mended first, and the search goes on from there: a control
that hunts today, and a regulator that is in the wrong mode for reverse flow.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from varplan.core.engine.client import EnginePool
from varplan.core.planning.actions.action import Device, installed_cost, plus
from varplan.core.planning.devices import owners
from varplan.core.planning.limits import Limits, enforced_limits
from varplan.core.planning.problem import Problem
from varplan.core.progress import Progress
from varplan.core.review.verification import Verified
from varplan.core.runs.search_and_verify import first_evaluator, verify_plan
from varplan.models.solves import TimeSeriesResult


def with_mends(problem: Problem, engines: EnginePool, progress: Progress) -> Problem:
    return _with_reverse_modes(_without_hunting(problem, engines, progress), engines)


def _with_reverse_modes(problem: Problem, engines: EnginePool) -> Problem:
    """The problem, with another mode pinned for each regulator that does clearly better in it."""
    today, back_fed = problem.reference.lightest.row_kva.real, problem.duty.back_fed
    for device in problem.space.devices.regulators:
        unit, space = device.site.units[0], problem.space
        exports = unit.control.reverse and today[unit.branch.rows(unit.control.winding)].sum() > 0
        if device not in space.free_devices or not (exports or unit.branch.name in back_fed):
            continue
        evaluator = first_evaluator(problem, engines)
        plans = [space.pinned, *(plus(space.pinned, action) for action in device.reversals())]
        if (best := min(plans, key=lambda plan: evaluator.evaluate(plan)[:2])) != space.pinned:
            free = tuple(other for other in space.free_devices if other != device)
            problem = replace(problem, space=replace(space, pinned=best, free_devices=free))
    return problem


def _without_hunting(problem: Problem, engines: EnginePool, progress: Progress) -> Problem:
    """The problem, with a change pinned for each hunting device that the study leaves free.

    One hunting bank can set other devices going, so the change that stops the most comes first.
    """
    series = problem.reference
    while suspects := owners(_hunters(series), problem.space.free_devices):
        progress.stage("Mending controls that hunt")
        trials = [trial for device in suspects for trial in _trials(problem, engines, device)]
        better = [trial for trial in trials if _hunting(trial[1].series) < _hunting(series)]
        if not better:
            break
        device, best = min(
            better,
            key=lambda trial: (
                _hunting(trial[1].series),
                sum(not check.passed for check in trial[1].checks),
                trial[1].judgement.score(problem, trial[1].plan),
            ),
        )
        free = tuple(other for other in problem.space.free_devices if other != device)
        space = replace(problem.space, pinned=best.plan, free_devices=free)
        limits = _limits_once_settled(problem, best.series)
        problem, series = replace(problem, space=space, limits=limits), best.series
    return problem


def _trials(
    problem: Problem, engines: EnginePool, device: Device
) -> Iterator[tuple[Device, Verified]]:
    space, evaluator = problem.space, first_evaluator(problem, engines)
    for action in device.mends():
        if installed_cost(plan := plus(space.pinned, action)) <= space.budget:
            verified = verify_plan(evaluator, plan, Progress(), "")
            if isinstance(verified, Verified):
                yield device, verified


def _limits_once_settled(problem: Problem, mended: TimeSeriesResult) -> Limits:
    """Today's extremes leave out the steps that hunt, so the mended feeder's stand in for those."""
    today, steps = problem.reference, [*problem.reference.hunting]
    lowest = np.where(np.isin(mended.lowest_step, steps), mended.lowest, np.inf)
    highest = np.where(np.isin(mended.highest_step, steps), mended.highest, -np.inf)
    settled = replace(
        today, lowest=np.minimum(today.lowest, lowest), highest=np.maximum(today.highest, highest)
    )
    return enforced_limits(problem.study, problem.feeder, settled)


def _hunters(series: TimeSeriesResult) -> set[str]:
    return {name for names in series.hunting.values() for name in names}


def _hunting(series: TimeSeriesResult) -> tuple[int, int]:
    return len(series.hunting), len(_hunters(series))

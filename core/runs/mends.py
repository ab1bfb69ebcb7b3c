"""What the search's model cannot see is mended first, and the search goes on from there: a control
that hunts today, and a regulator that is in the wrong mode for reverse flow.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from varplan.core.engine.client import EnginePool
from varplan.core.planning.actions.action import Device, Plan, installed_cost, plus
from varplan.core.planning.devices import owners
from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.judgement import combine
from varplan.core.planning.limits import Limits, enforced_limits
from varplan.core.planning.problem import Problem
from varplan.core.progress import Progress
from varplan.core.review.check_context import CheckContext
from varplan.core.review.checks import run_checks
from varplan.core.review.verification import Failure, Verified, steady_plan
from varplan.core.runs.search_and_verify import first_evaluator, verify_plan
from varplan.models.solves import TimeSeriesResult

_STAGE = "Mending controls that hunt"
_MOST_DAYS = 4
"""The most days with hunting that are added to a long horizon's sample."""
_MOST_RIVALS = 3
"""The most mends that are compared over the whole horizon, while each leaves its device hunting."""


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
        progress.stage(_STAGE)
        steps = {names: step for step, names in series.hunting.items() if owners(names, suspects)}
        evaluator = first_evaluator(problem, engines, [*steps.values()][:_MOST_DAYS])
        better: list[tuple[Device, Verified]] = []
        for device, plan in _ranked_mends(evaluator, suspects):
            found = verify_plan(evaluator, plan, progress, _STAGE)
            if isinstance(found, Verified) and _hunting(found.series) < _hunting(series):
                better.append((device, found))
                if len(better) == _MOST_RIVALS or not owners(_hunters(found.series), [device]):
                    break
        if not better:
            break
        device, best = min(better, key=lambda mend: _faults(problem, mend[1]))
        free = tuple(other for other in problem.space.free_devices if other != device)
        space = replace(problem.space, pinned=best.plan, free_devices=free)
        limits = _limits_once_settled(problem, best.series)
        problem, series = replace(problem, space=space, limits=limits), best.series
    return problem


def _ranked_mends(
    evaluator: Evaluator, suspects: Sequence[Device]
) -> Iterator[tuple[Device, Plan]]:
    """Those that hunt less in the search's sample: by hunting, checks, limits and then score.

    Further actions may bring a mend within the limits, but seldom past a check that it fails.
    """
    problem, pinned = evaluator.problem, evaluator.problem.space.pinned
    by_hunting = defaultdict[tuple[int, int], list[tuple[Device, CheckContext]]](list)
    for device in suspects:
        for plan in (plus(pinned, action) for action in device.mends()):
            if installed_cost(plan) <= problem.space.budget and (tried := _tried(evaluator, plan)):
                by_hunting[_hunting(tried.series)].append((device, tried))

    def rank(trial: tuple[Device, CheckContext]) -> tuple[int, bool, float]:
        checks = run_checks(tried := trial[1], problem.study.checks.enforce)
        failed, found = sum(not check.passed for check in checks), combine(problem, tried.runs)
        return failed, found.violation > 0, found.score(problem, tried.plan)

    unmended = _tried(evaluator, pinned)
    for hunting, trials in sorted(by_hunting.items()):
        if not (unmended and any(hunting)) or hunting < _hunting(unmended.series):
            yield from ((device, tried.plan) for device, tried in sorted(trials, key=rank))


def _tried(evaluator: Evaluator, plan: Plan) -> CheckContext | None:
    """Its runs in the priced scenarios. None if it does not solve, or makes a control hunt."""
    built = steady_plan(evaluator, plan)
    return None if isinstance(built, Failure) else CheckContext.in_search(evaluator, built)


def _faults(problem: Problem, mend: Verified) -> tuple[int, bool, bool, tuple[int, int]]:
    """The checks that it fails, whether it breaks the horizon's limits, or others, and hunting."""
    (run, *others), limits = mend.runs, _limits_once_settled(problem, mend.series)
    operations = (n for one in mend.runs for n in one.most_operations(mend.built).values())
    is_busy = max(operations, default=0) > (problem.study.max_operations or math.inf)
    return (
        sum(not check.passed for check in mend.checks),
        limits.violation(*run.extremes(), run.meter_kva()) > 0,
        is_busy or any(other.violation() > 0 for other in others),
        _hunting(mend.series),
    )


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

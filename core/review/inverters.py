"""What inverters give up for a plan, and what they could do where they were left alone."""

from collections.abc import Iterator

import numpy as np

from varplan.core.planning.actions.action import installed_cost, plus
from varplan.core.planning.actions.inverter import Plant
from varplan.core.planning.baseline import Run
from varplan.core.planning.evaluator import Evaluator
from varplan.core.review.order_of_work import as_printed
from varplan.core.review.verification import Verified


def curtailed_kwh(verified: Verified) -> dict[str, float]:
    """In a year, by the first inverter of each plant that the plan sets."""
    found = dict[str, float]()
    for action in (action for action in verified.plan if action.curtails):
        kwh, columns = 0.0, list(action.curtails)
        for run in (run for run in verified.runs if run.scenario.share):
            lost_kw = (run.baseline.series.generation_kva - run.series.generation_kva).real
            lost_kwh = float(run.baseline.hours[1] @ lost_kw[:, columns].sum(axis=1))
            kwh += run.scenario.share * lost_kwh
        found[action.elements(None)[0]] = round(kwh) + 0.0
    return found


def inverter_advice(evaluator: Evaluator, verified: Verified) -> Iterator[str]:
    """Where the study left the inverters alone, and overvoltage remains or is dearly cured."""
    problem, service = evaluator.problem, evaluator.problem.service
    if problem.study.inverters == "optimize":
        return
    set_already = {action.subject for action in verified.plan}
    plants = [d for d in problem.space.devices.all if isinstance(d, Plant) and d.takes_curves]
    curves = [p.set_to(curve="b") for p in plants if not (p.locks or p.number in set_already)]
    year = [run for run in verified.runs if run.scenario.share]
    beside, how = verified.plan, "On"
    before = np.max([run.series.highest[service.quantities] for run in year], axis=0)
    is_dearer = installed_cost(beside) > installed_cost(plus((), *curves))
    if is_dearer and not (before > service.high).any():
        beside, how = (), "In place of this plan, on"
        before = np.max([run.baseline.series.highest[service.quantities] for run in year], axis=0)
    if not (curves and (before > service.high).any()):
        return
    built = as_printed(problem, verified.built, plus(beside, *curves))
    found = next(evaluator.solver.runs([built], evaluator.scenarios[: len(year)]))
    if len(runs := [run for run in found if isinstance(run, Run)]) == len(year):
        after = np.max([run.extremes()[1][service.quantities] for run in runs], axis=0)
        high = (int((volts > service.high).sum()) for volts in (before, after))
        when = " with the estimated seasons" * bool(problem.horizon.seasons)
        yield (
            f"The inverters were left as they are. {how} IEEE 1547's category B volt-var curve,"
            f" they would take the highest service voltage{when} from {before.max():.3f}"
            f" to {after.max():.3f} pu, and the nodes that are high from {next(high):,} to"
            f" {next(high):,}. --inverters optimize lets the plan set them."
        )

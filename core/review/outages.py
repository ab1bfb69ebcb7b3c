"""The voltages of the finished plan with each bank out of service, as after a blown fuse."""

from collections.abc import Iterator

import numpy as np

from varplan.core.planning.actions.action import Plan, minus, plus
from varplan.core.planning.actions.existing_bank import RemoveBank
from varplan.core.planning.actions.new_bank import bank_actions
from varplan.core.planning.baseline import Run
from varplan.core.planning.built_plan import BuiltPlan
from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.problem import Problem
from varplan.core.review.order_of_work import as_printed
from varplan.models.outages import BankOutage


def bank_outages(evaluator: Evaluator, built: BuiltPlan) -> Iterator[BankOutage]:
    """The first has every bank in service. There are none if the plan changes nothing."""
    problem, service = evaluator.problem, evaluator.problem.service
    cases = list(_cases(problem, built)) if built.plan and len(service.quantities) else []
    if not cases:
        return
    cases.insert(0, ("", "", built.plan))
    year = [scenario for scenario in evaluator.scenarios if scenario.share]
    solved = evaluator.solver.runs([as_printed(problem, built, case[2]) for case in cases], year)
    for (element, bus, _), runs in zip(cases, solved, strict=True):
        outage = BankOutage(element=element, bus=bus, estimated=not evaluator.solves_horizon)
        ends = np.array([run.extremes() for run in runs if isinstance(run, Run)])
        if len(ends) == len(runs):
            lowest, highest = ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)
            figures = {
                "service_vmin_pu": float(lowest[service.quantities].min()),
                "service_vmax_pu": float(highest[service.quantities].max()),
                "service_violations": int(service.outside(lowest, highest).sum()),
            }
            outage = outage.model_copy(update=figures)
        yield outage


def _cases(problem: Problem, built: BuiltPlan) -> Iterator[tuple[str, str, Plan]]:
    """Each bank that stands once the plan is built, its bus, and the plan without it."""
    plan, bus_name = built.plan, problem.feeder.bus_name
    for action in bank_actions(plan):
        gone = [RemoveBank(problem.study, action.takes_out)] if action.takes_out else []
        name = action.elements(built.banks[action])[0]
        yield name, bus_name(action.bus), plus(minus(plan, action), *gone)
    changed = {action.subject for action in plan}
    for device in problem.space.devices.banks:
        if device.number not in changed:
            bank = device.installed
            yield bank.name, bus_name(bank.bus), plus(plan, RemoveBank(problem.study, device))

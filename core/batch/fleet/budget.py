"""Share one budget out among the feeders."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter

from varplan.core.batch.executors.executor import Executor
from varplan.core.batch.fleet.knapsack import Item, choose
from varplan.core.batch.fleet.results import Alternative
from varplan.models.errors import InputError, NoFeasiblePlanError
from varplan.models.study import Study

Measure = Callable[[Alternative], float]


def in_money(study: Study) -> bool:
    return study.objective != "losses"


def common_measure(studies: Sequence[Study]) -> Measure:
    """What the budget makes the most of."""
    units = set(map(in_money, studies))
    if len(units) > 1:
        raise InputError(
            "One --budget cannot weigh feeders whose objective is in money against others whose"
            " objective is losses. Give them all the same --objective."
        )
    if units != {False}:
        return lambda plan: plan.annual_saving + plan.annual_repair_value
    timed = any(study.over_time for study in studies)
    return attrgetter("annual_loss_saved_kwh" if timed else "loss_saved_kw")


def best(alternatives: Sequence[Alternative], measure: Measure) -> Alternative:
    return max(alternatives, key=lambda plan: (measure(plan), -plan.installed_cost))


def share_budget(
    feeders: Sequence[Sequence[Alternative]], budget: float, measure: Measure, executor: Executor
) -> list[Alternative]:
    groups = [[Item(p.installed_cost, measure(p)) for p in plans] for plans in feeders]
    # In a worker, because the solver is deaf to Ctrl-C and prints to standard output.
    chosen = executor.call(partial(choose, groups, budget))
    if chosen is None:
        least = sum(min(item.cost for item in group) for group in groups)
        raise NoFeasiblePlanError(
            f"The plans that are pinned, or needed to meet the limits, cost at least {least:,.2f},"
            f" above the budget of {budget:,.2f}. Raise --budget and keep the same --out, which"
            " holds the plans found."
        )
    return [plans[index] for plans, index in zip(feeders, chosen, strict=True)]

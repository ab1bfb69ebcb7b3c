"""Share one budget out among the feeders."""

from collections.abc import Sequence
from functools import partial

from varplan.core.batch.executors.executor import Executor
from varplan.core.batch.fleet.knapsack import Item, choose
from varplan.core.batch.fleet.results import Alternative
from varplan.models.errors import InputError, NoFeasiblePlanError
from varplan.models.study import Study


def common_measure(studies: Sequence[Study]) -> str:
    """The figure of an `Alternative` that the budget makes the most of."""
    objectives = {study.objective for study in studies}
    if len(objectives) > 1:
        raise InputError(
            "One --budget cannot weigh feeders whose objective is cost against others whose"
            " objective is losses. Give them all the same --objective."
        )
    if objectives != {"losses"}:
        return "annual_saving"
    timed = any(s.horizon != "snapshot" or s.profile or s.load_levels for s in studies)
    return "annual_loss_saved_kwh" if timed else "loss_saved_kw"


def best(alternatives: Sequence[Alternative], measure: str) -> Alternative:
    return max(alternatives, key=lambda plan: (getattr(plan, measure), -plan.installed_cost))


def share_budget(
    feeders: Sequence[Sequence[Alternative]], budget: float, measure: str, executor: Executor
) -> list[Alternative]:
    groups = [[Item(p.installed_cost, getattr(p, measure)) for p in plans] for plans in feeders]
    # In a worker, because the solver is deaf to Ctrl-C and prints to standard output.
    chosen = executor.call(partial(choose, groups, budget))
    if chosen is None:
        least = sum(min(item.cost for item in group) for group in groups)
        raise NoFeasiblePlanError(
            f"The banks that are pinned, or needed to meet the limits, cost at least {least:,.2f},"
            f" above the budget of {budget:,.2f}. Raise --budget and keep the same --out: no"
            " search is then repeated."
        )
    return [plans[index] for plans, index in zip(feeders, chosen, strict=True)]

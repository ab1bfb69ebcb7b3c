"""Share one budget out among the feeders."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from varplan.core.batch.executors.executor import Executor
from varplan.core.batch.fleet.knapsack import Item, choose
from varplan.core.batch.fleet.results import Alternative
from varplan.core.feeder.horizon import HOURS_PER_YEAR
from varplan.core.planning.objective import Objective
from varplan.models.errors import InputError, NoFeasiblePlanError
from varplan.models.study import Study


class Choices(NamedTuple):
    """The plans of one feeder, of which the budget buys one."""

    study: Study
    plans: Sequence[Alternative]
    over_time: bool
    """Whether any feeder of the fleet is studied over time. Losses then count in kWh, not kW."""

    def worth(self, plan: Alternative) -> float:
        """What the plan gains in the objective, with the price of the violations that it cures."""
        objective = Objective.of(self.study, self.study.energy_price)
        repair = plan.annual_repair_value * objective.per_money
        if objective.is_money:
            return plan.annual_saving + repair
        if not self.over_time:
            return plan.loss_saved_kw + repair
        hours = 1 if self.study.over_time else HOURS_PER_YEAR * self.study.loss_factor
        return plan.annual_loss_saved_kwh + repair * hours

    @property
    def best(self) -> Alternative:
        return max(self.plans, key=lambda plan: (self.worth(plan), -plan.installed_cost))


def refuse_mixed_units(studies: Sequence[Study]) -> None:
    if len({study.objective == "losses" for study in studies}) > 1:
        raise InputError(
            "One --budget cannot weigh feeders whose objective is in money against others whose"
            " objective is losses. Give them all the same --objective."
        )


def share_budget(
    feeders: Sequence[Choices], budget: float, executor: Executor
) -> list[Alternative]:
    """A plan for each feeder, for the most worth in all."""
    groups = [[Item(p.installed_cost, each.worth(p)) for p in each.plans] for each in feeders]
    # In a worker, because the solver is deaf to Ctrl-C and prints to standard output.
    chosen = executor.call(partial(choose, groups, budget))
    if chosen is None:
        least = sum(min(item.cost for item in group) for group in groups)
        raise NoFeasiblePlanError(
            f"The plans that are pinned, or needed to meet the limits, cost at least {least:,.2f},"
            f" above the budget of {budget:,.2f}. Raise --budget and keep the same --out, which"
            " holds the plans found."
        )
    return [each.plans[index] for each, index in zip(feeders, chosen, strict=True)]

"""A plan as a user would state it."""

from collections.abc import Mapping
from typing import NamedTuple

from varplan.core.planning.actions.action import Action, Plan
from varplan.models.actions import ActionSpec
from varplan.models.bank import Bank, BankSpec


class StatedPlan(NamedTuple):
    banks: tuple[BankSpec, ...]
    actions: tuple[ActionSpec, ...]

    def __str__(self) -> str:
        return ", ".join(map(str, (*self.actions, *self.banks))) or "no change"


def stated(plan: Plan, banks: Mapping[Action, Bank]) -> StatedPlan:
    """`banks` are those that the actions leave in service, where their controls have been set."""
    specs = [action.spec(banks.get(action)) for action in plan]
    return StatedPlan(
        tuple(spec for spec in specs if isinstance(spec, BankSpec)),
        tuple(spec for spec in specs if isinstance(spec, ActionSpec)),
    )

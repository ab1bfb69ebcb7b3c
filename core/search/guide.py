"""What the genetic algorithm asks of a local search."""

from collections.abc import Sequence
from typing import Protocol

from varplan.core.planning.actions.action import Plan


class LocalGuide(Protocol):
    """It proposes plans from a model. Only their evaluations decide."""

    def first_plans(self, size: int) -> list[Plan]:
        """At most `size` good plans, for a memetic search to start from."""

    def greedy_plans(self, size: int) -> list[Plan]:
        """`size` varied plans, for a plain genetic search to start from."""

    def screen(self, offspring: Sequence[Plan]) -> list[Plan]:
        """The plans to solve next, in place of these."""

    def plans_left(self) -> int:
        """How many more are worth solving, unless one of them gains. Asked once a generation."""

    def finish(self) -> None:
        """Solve the plans that the result is held against."""

    def plans_within(self, budget: float) -> list[Plan]:
        """The most promising plans that cost at most so much."""

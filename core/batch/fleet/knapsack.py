"""The multiple-choice knapsack: one item from each group, for the most value within a budget."""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from itertools import count
from typing import NamedTuple

import numpy as np

_MOST_CUTS = 20


class Item(NamedTuple):
    cost: float
    value: float


def fits(costs: Iterable[float], budget: float) -> bool:
    """In decimal arithmetic, in which 0.1 and 0.2 fit in 0.3."""
    return sum(Fraction(str(cost)) for cost in costs) <= Fraction(str(budget))


def choose(groups: Sequence[Sequence[Item]], budget: float) -> list[int] | None:
    """The index of each group's item, or None if even the cheapest of each cost too much."""
    fronts = [_undominated(group) for group in groups]

    def affordable(indices: Sequence[int]) -> bool:
        return fits((group[i].cost for group, i in zip(groups, indices, strict=True)), budget)

    cheapest, best = [front[0] for front in fronts], [front[-1] for front in fronts]
    if not affordable(cheapest):
        return None
    if affordable(best):
        return best

    # Slow to import, and a fleet with no budget has no use for it.
    from scipy.optimize import Bounds, LinearConstraint, milp
    from scipy.sparse import csr_matrix

    columns = [(g, i) for g, front in enumerate(fronts) for i in front]
    costs, values = np.array([groups[g][i] for g, i in columns], dtype=float).T
    membership = csr_matrix(
        (np.ones(len(columns)), ([g for g, _ in columns], np.arange(len(columns))))
    )
    rules = [LinearConstraint(membership, 1, 1)]
    margin = 0.0
    for attempt in count():
        solution = milp(
            -values,
            integrality=np.ones(len(columns)),
            bounds=Bounds(0, 1),
            constraints=[*rules, LinearConstraint(costs, ub=budget - margin)],
            options={"mip_rel_gap": 0, "presolve": False},
        )
        if solution.status == 2 and margin:
            break
        if not solution.success:
            raise RuntimeError(f"The budget's integer program failed: {solution.message}")
        taken = solution.x > 0.5
        indices = [columns[column][1] for column in np.flatnonzero(taken)]
        if affordable(indices):
            return indices
        # The solver lets a set overspend by its tolerance. Rule that set out; and if equal
        # feeders give it too many twins, step back from the budget by that tolerance.
        rules.append(LinearConstraint(taken.astype(float), ub=len(groups) - 1))
        if attempt >= _MOST_CUTS:
            margin = max(2 * margin, 1e-6)
    return cheapest


def _undominated(group: Sequence[Item]) -> list[int]:
    """From the cheapest up, the items that are worth more than every cheaper one."""
    front: list[int] = []
    for index in sorted(range(len(group)), key=lambda i: (group[i].cost, -group[i].value)):
        if not front or group[index].value > group[front[-1]].value:
            front.append(index)
    return front

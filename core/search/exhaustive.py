"""Try every plan."""

import math
from collections.abc import Iterator
from itertools import combinations, islice, product

import numpy as np

from varplan.core.planning.actions.action import Action, Plan, as_plan, minus, plus
from varplan.core.planning.actions.new_bank import bank_actions
from varplan.core.planning.decision_space import DecisionSpace
from varplan.core.planning.spacing import Spacing
from varplan.core.search.state import SearchState
from varplan.models.bounds import MAX_EXHAUSTIVE_NODE_SOLVES, MAX_EXHAUSTIVE_PLANS
from varplan.models.errors import InputError

_TUNED_PLANS = 2


def _choices_by_bus(space: DecisionSpace) -> list[list[Action]]:
    by_bus: dict[int, list[Action]] = {}
    for site, option in np.argwhere(space.allowed).tolist():
        by_bus.setdefault(space.sites[site].bus, []).append(space.add(site, option))
    return list(by_bus.values())


def count_plans(space: DecisionSpace) -> int:
    ways = [1] + [0] * space.room
    for actions in _choices_by_bus(space):
        for banks in range(space.room, 0, -1):
            ways[banks] += ways[banks - 1] * len(actions)
    return sum(ways) * math.prod(len(changes) + 1 for changes in space.changes)


def refuse_if_large(space: DecisionSpace, nodes: int, periods: int) -> None:
    most = min(MAX_EXHAUSTIVE_PLANS, MAX_EXHAUSTIVE_NODE_SOLVES // (nodes * periods))
    if (count := count_plans(space)) > most:
        raise InputError(
            f"--search exhaustive would have to solve {count:,} plans, and the limit for this"
            f" study is {most:,}. Use fewer --candidates, --sizes or --max-banks, --lock more"
            " devices, or use the default search."
        )


def _plans(space: DecisionSpace) -> Iterator[Plan]:
    by_bus = _choices_by_bus(space)
    for changed in product(*([None, *changes] for changes in space.changes)):
        fixed = (*space.pinned, *filter(None, changed))
        for banks in range(space.room + 1):
            for buses in combinations(by_bus, banks):
                for actions in product(*buses):
                    yield as_plan((*fixed, *actions))


def enumerate_plans(state: SearchState) -> None:
    problem = state.evaluator.problem
    plans = _plans(problem.space)
    state.expect(count_plans(problem.space) - len(state.evaluations))
    plans = filter(Spacing(problem).is_spaced, plans)
    while batch := list(islice(plans, 256)):
        state.evaluate(batch)
    for plan in [*islice(state.from_best(state.evaluations), _TUNED_PLANS)]:
        if state.evaluations[plan].score < math.inf:
            _try_every_setting(state, plan)


def _try_every_setting(state: SearchState, plan: Plan) -> None:
    """The model chose the controls. Here OpenDSS tries each kind and level, bank after bank."""
    space, designer = state.evaluator.problem.space, state.evaluator.designer
    switched = [action for action in bank_actions(space.free(plan)) if action.switched]
    now = {action: designer.tuned(plan)[action] for action in switched}
    for action in switched * min(len(switched), 2):
        rest = plus(minus(plan, *switched), *(now[a] for a in switched if a != action))
        ways = [*filter(state.evaluator.replay.can_play, action.settlings(space.control_kinds))]
        state.evaluate(plans := [plus(rest, way) for way in ways])
        now[action] = ways[plans.index(next(state.from_best(plans)))]

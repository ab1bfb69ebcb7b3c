"""Run the search that a study asks for."""

from random import Random

from varplan.core.planning.actions.action import Plan, minus
from varplan.core.search.exhaustive import count_plans, enumerate_plans
from varplan.core.search.genetic import Evolution
from varplan.core.search.guide import Guide
from varplan.core.search.state import SearchState, StopSearch
from varplan.models.result import StopReason

_GUESSES = 4
_FEW_PLANS = 120
"""A study with no more plans than this has all of them solved."""


def search(state: SearchState, seeds: list[Plan]) -> Guide | None:
    """Fill the state, and return what guided it. `seeds` are good plans from an earlier round."""
    problem, guide, met = state.evaluator.problem, None, None
    study, space, stats = problem.study, problem.space, state.stats
    is_memetic = study.search == "memetic"
    with stats:
        try:
            state.evaluate([space.pinned])
            has_choice = space.room or space.free_devices
            if study.search == "exhaustive" or not has_choice:
                enumerate_plans(state)
                stats.stopped_by = "exhausted"
            elif not state.evaluator.ruled_out(space.pinned):
                if is_memetic or study.genetic.first_population == "greedy":
                    guide = Guide(state)
                stats.stopped_by = Evolution(state, Random(study.seed), guide).run(seeds)
                if guide and is_memetic:
                    met = _finish(state, guide)
        except StopSearch as stop:
            stats.stopped_by = stop.reason
    # Like verification, what follows comes on top of the bounds.
    if met and state.leader() == space.pinned:
        stats.stopped_by = met
    for _ in range(_GUESSES if guide and is_memetic and stats.bound else 0):
        if guide and state.leader() == space.pinned:
            state.evaluate(guide.best_guess())
    if is_memetic or stats.bound:
        _drop_idle_actions(state)
    state.leader()
    state.close()
    return guide


def _finish(state: SearchState, guide: Guide) -> StopReason | None:
    """Returns any bound that it meets. That has cut the search short only if no plan passes."""
    problem = state.evaluator.problem
    try:
        if count_plans(problem.space) <= min(problem.effort.most_plans, _FEW_PLANS):
            enumerate_plans(state)
        guide.finish()
        _drop_idle_actions(state)
    except StopSearch as stop:
        return stop.reason
    return None


def _drop_idle_actions(state: SearchState) -> None:
    """Leave out each action of the winner in turn. It goes if it does not earn its price."""
    free, plan = state.evaluator.problem.space.free, None
    while plan != (plan := state.leader()):
        state.evaluate(minus(plan, action) for action in free(plan))

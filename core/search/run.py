"""Run the search that a study asks for."""

import contextlib
from random import Random

from varplan.core.planning.decision_space import Plan
from varplan.core.search.exhaustive import enumerate_plans
from varplan.core.search.genetic import Evolution
from varplan.core.search.memetic.search import MemeticSearch
from varplan.core.search.state import SearchState, StopSearch
from varplan.models.result import StopReason


def search(state: SearchState, seeds: list[Plan]) -> None:
    """Fill the ledger. `seeds` are good plans from an earlier round."""
    with state.stats:
        try:
            state.stats.stopped_by = _search(state, seeds)
        except StopSearch as stop:
            state.stats.stopped_by = stop.reason


def _search(state: SearchState, seeds: list[Plan]) -> StopReason:
    problem = state.evaluator.problem
    study = problem.study
    state.evaluate([problem.space.pinned])
    if study.search == "exhaustive" or problem.space.room == 0:
        enumerate_plans(state)
        return "exhausted"
    random = Random(study.seed)
    guided = study.search == "memetic" or study.genetic.first_population == "greedy"
    local_search = MemeticSearch(state, random) if guided else None
    reason = Evolution(state, random, local_search).run(seeds)
    if local_search and study.search == "memetic":
        with contextlib.suppress(StopSearch):
            local_search.fill_curve()
    return reason

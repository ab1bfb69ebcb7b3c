"""Run the search that a study asks for."""

import contextlib
from random import Random

from varplan.core.planning.actions.action import Plan
from varplan.core.search.coordinated.search import CoordinatedSearch
from varplan.core.search.exhaustive import enumerate_plans
from varplan.core.search.genetic import Evolution
from varplan.core.search.guide import LocalGuide
from varplan.core.search.memetic.search import MemeticSearch
from varplan.core.search.state import SearchState, StopSearch


def search(state: SearchState, seeds: list[Plan]) -> LocalGuide | None:
    """Fill the state, and return what guided it. `seeds` are good plans from an earlier round."""
    problem, guide = state.evaluator.problem, None
    study, space, stats = problem.study, problem.space, state.stats
    with stats:
        try:
            state.evaluate([space.pinned])
            if study.search == "exhaustive" or not (space.room or any(space.changes)):
                enumerate_plans(state)
                stats.stopped_by = "exhausted"
                return None
            random = Random(study.seed)
            if study.search == "memetic" or study.genetic.first_population == "greedy":
                guide = (CoordinatedSearch if space.coordinated else MemeticSearch)(state, random)
            stats.stopped_by = Evolution(state, random, guide).run(seeds)
            if guide and study.search == "memetic":
                with contextlib.suppress(StopSearch):
                    guide.finish()
        except StopSearch as stop:
            stats.stopped_by = stop.reason
    return guide

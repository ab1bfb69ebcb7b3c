"""A time limit holds in every part of a generation, on a clock that counts work."""

from random import Random
from types import SimpleNamespace

import pytest

from feeders import SHAPED, chain, planner, saved
from varplan.core.engine.client import EnginePool
from varplan.core.planning.sensitivity.plan_model import PlanModel
from varplan.core.search import state
from varplan.core.search.genome import Genome

POPULATION = 3000
DAY = {"horizon": "daily", "objective": "energy"}


@pytest.fixture
def clock(monkeypatch):
    """A second passes for each plan decoded, each batch modelled, and for each random number."""
    now = SimpleNamespace(seconds=0)
    monkeypatch.setattr(state, "time", SimpleNamespace(perf_counter=lambda: now.seconds))

    def timed(work):
        def wrapper(*given, **named):
            now.seconds += 1
            return work(*given, **named)

        return wrapper

    for owner, name in (
        (Genome, "plan"),
        (Random, "random"),
        (Random, "randint"),
        (PlanModel, "_predict"),
    ):
        monkeypatch.setattr(owner, name, timed(getattr(owner, name)))


@pytest.mark.parametrize(
    "study", [{}, DAY, {"search": "genetic"}], ids=["snapshot", "day", "genetic"]
)
def test_the_limit_holds_whatever_the_population(clock, tmp_path, study):
    master = saved(tmp_path, chain(more=SHAPED))
    genetic = {"population": POPULATION, "stagnation": 1000}
    with EnginePool() as engines:
        for limit in range(POPULATION, 7 * POPULATION, POPULATION):
            with planner(master, engines, time_limit=limit, genetic=genetic, **study) as opened:
                search = opened.run().result.search
            assert search.stopped_by == "time" and search.seconds < limit + POPULATION / 10


@pytest.mark.parametrize("study", [{}, DAY], ids=["snapshot", "day"])
def test_lower_budgets_are_planned_after_a_search_that_ran_out_of_time(clock, tmp_path, study):
    master = saved(tmp_path, chain(more=SHAPED))
    with planner(master, time_limit=3000, genetic={"stagnation": 1000}, **study) as opened:
        result = opened.run(lower_budgets=True).result
    assert result.search.stopped_by == "time" and len(result.banks) > 0

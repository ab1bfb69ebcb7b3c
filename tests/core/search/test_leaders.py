"""Only a plan that would lead is solved in every scenario, and that never changes the winner."""

from random import Random

import pytest

from feeders import chain, saved
from varplan.core import api
from varplan.core.inputs.loading import load_inputs
from varplan.core.planning.evaluator import Evaluator
from varplan.core.runs.planner import Planner

HIGH_SOURCE = chain(buses=8, pu=1.045, km=1.4, kw=400, kvar=300)


@pytest.mark.parametrize("seed", [1, 2])
def test_the_winner_is_that_of_solving_every_plan_everywhere(seed, tmp_path, monkeypatch):
    draw = Random(seed)
    model = chain(buses=4, pu=draw.uniform(1.03, 1.04), km=draw.uniform(2, 3), kw=400, kvar=300)
    sag = str(saved(tmp_path, "Edit Vsource.source pu=1.0\n", "sag.dss"))
    study = api.build_study(
        saved(tmp_path, model),
        search="exhaustive",
        mode="fixed",
        sizes=[300, 600, 900],
        max_banks=2,
        candidates=["b2", "b3", "b4"],
        max_regulators=0,
        scenario=[sag],
    )
    evaluations, pairs = Evaluator.evaluations, []

    def everywhere(evaluator, plans, complete=True):
        wholes = [*evaluations(evaluator, plans)]
        pairs.extend(zip(evaluations(evaluator, plans, complete=False), wholes, strict=True))
        return iter(wholes)

    with Planner(load_inputs(study)) as planner:
        sparing = planner.seeded_run(1)
        monkeypatch.setattr(Evaluator, "evaluations", everywhere)
        thorough = planner.seeded_run(1)
    assert sparing.banks == thorough.banks != ()
    assert sparing.search.solves < 0.9 * thorough.search.solves
    assert all(part.violation <= whole.violation for part, whole in pairs)
    assert all(part.score <= whole.score for part, whole in pairs)
    assert any(part.feasible and not whole.feasible for part, whole in pairs)


@pytest.mark.parametrize("bound", [{}, {"max_solves": 200}])
def test_the_search_leaves_banks_that_fail_a_check(bound, tmp_path):
    """The model's first plans resonate. One that saves 12,000 a year passes every check."""
    result = api.plan(saved(tmp_path, HIGH_SOURCE), **bound).result
    assert result.economics.annual_saving > 11_000


@pytest.mark.slow
def test_a_time_limit_that_is_not_reached_changes_nothing(tmp_path):
    master = saved(tmp_path, HIGH_SOURCE)
    free, timed = (api.plan(master, **bound).result for bound in ({}, {"time_limit": 900}))
    assert (timed.search.solves, timed.saving_curve) == (free.search.solves, free.saving_curve)


@pytest.mark.slow
def test_a_regulator_that_has_lost_does_not_stand_in_for_banks_in_the_saving_curve(tmp_path):
    result = api.plan(saved(tmp_path, HIGH_SOURCE)).result
    with_banks = [point for point in result.saving_curve if point.bank_count]
    assert len(with_banks) > 1 and {action.kind for action in result.actions} == {"add"}
    assert not any(point.actions for point in with_banks)

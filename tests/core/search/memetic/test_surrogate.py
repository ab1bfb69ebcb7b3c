"""The surrogate and its active set, against plain OpenDSS."""

import numpy as np
import pytest

from feeders import chain, evaluator_of, loaded, saved, solved, wye_banks
from varplan.core.planning.actions.action import as_plan, plus
from varplan.core.search.memetic.surrogate import ModelScaling, Surrogate

SCALING = ModelScaling(1.15)
STUDY = {"objective": "losses", "sizes": "300,900,2400"}


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    return saved(tmp_path_factory.mktemp("chain"), chain(pu=1.04))


def plan_of(space, banks):
    sizes = [option.kvar for option in space.options]
    return as_plan(space.add(int(bus[1]), sizes.index(kvar)) for bus, kvar in banks.items())


def test_predictions_are_near_the_truth_and_exact_where_it_is_linearised(master):
    with evaluator_of(master, limits="off", **STUDY) as evaluator:
        model, space = Surrogate(evaluator), evaluator.problem.space
        base_kw = solved(loaded(master)).loss_kw
        for banks in ({"b2": 300}, {"b5": 900}, {"b3": 900, "b6": 300}):
            plan, true_kw = plan_of(space, banks), solved(loaded(master, *wye_banks(banks))).loss_kw
            assert base_kw - model.predict(plan, SCALING) == pytest.approx(
                base_kw - true_kw, rel=0.06
            )
        model.move_to(evaluator.linearization(plan))
        assert model.predict(plan, SCALING) == pytest.approx(true_kw, rel=1e-5)
        table = model.additions(plan, SCALING)
        assert table[1, 1] == pytest.approx(model.predict(plus(plan, space.add(1, 1)), SCALING))
        assert np.isinf(table[3]).all()


def test_the_active_set_takes_up_a_limit_only_when_a_plan_breaks_it(master):
    with evaluator_of(master, **STUDY) as evaluator:
        model, space = Surrogate(evaluator), evaluator.problem.space
    mild, wild = {"b3": 900}, {"b5": 900, "b6": 2400}
    assert solved(loaded(master, *wye_banks(mild))).volts.max() < 1.05
    excess_pu = solved(loaded(master, *wye_banks(wild))).volts.max() - 1.05
    assert not model.learn(plan_of(space, mild), SCALING)
    assert model.parts(plan_of(space, wild), SCALING)[2] == 0
    assert model.learn(plan_of(space, wild), SCALING)
    assert model.parts(plan_of(space, wild), SCALING)[2] == pytest.approx(excess_pu, abs=0.015)
    assert excess_pu > 0.02 and model.parts(plan_of(space, mild), SCALING)[2] == 0

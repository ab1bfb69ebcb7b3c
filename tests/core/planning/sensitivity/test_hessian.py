"""H by parts against H by dense algebra."""

import numpy as np
import pytest
from scipy import sparse

from feeders import IEEE
from generated_feeder import write_feeder
from support import DATA, needs_data, peak_study
from varplan.core.engine.client import EnginePool
from varplan.core.inputs.loading import load_inputs
from varplan.core.planning.problem import prepare
from varplan.core.planning.sensitivity import hessian, jacobian
from varplan.core.planning.sensitivity.hessian import AT_A_CUT, LossHessian
from varplan.core.progress import Progress
from varplan.core.runs.search_and_verify import first_evaluator


def assert_as_dense(jacobian, conductance, injections, parts):
    found = LossHessian(jacobian, conductance, injections, parts)
    volts = np.linalg.solve(jacobian.toarray(), injections.toarray())
    dense = volts.T @ conductance.toarray() @ volts
    close = {"rtol": 0, "atol": 1e-5 * dense.max()}
    np.testing.assert_allclose([found.column(s) for s in range(len(dense))], dense, **close)
    np.testing.assert_allclose(found.diagonal, dense.diagonal(), **close)


@pytest.mark.parametrize("seed", range(20))
def test_any_division_of_any_network_gives_the_same(seed):
    random, size = np.random.default_rng(seed), 40

    def scattered(columns):
        return sparse.random(size, columns, 0.04, "csc", random_state=random)

    jacobian = scattered(size) + 5 * sparse.identity(size)
    root, injections = scattered(size), scattered(7) + sparse.eye(size, 7)
    parts = random.integers(AT_A_CUT if seed % 2 else 0, 1 + seed // 4, size)
    assert_as_dense(jacobian, root @ root.T + sparse.identity(size), injections, parts)


@pytest.mark.parametrize(
    "case",
    [
        "generated",
        "ieee14",
        pytest.param(IEEE / "123Bus/IEEE123Master.dss", marks=needs_data),
        pytest.param(DATA / "cdf/ieee118cdf.txt", marks=needs_data),
    ],
)
def test_real_circuits_give_the_same(case, tmp_path, monkeypatch):
    given = []
    monkeypatch.setattr(jacobian, "LossHessian", lambda *matrices: given.extend(matrices))
    monkeypatch.setattr(hessian, "_LEAST_PART", 4)
    monkeypatch.setattr(hessian, "_PART_OVER_ROOT", 1)
    case = write_feeder(tmp_path, 300) if case == "generated" else case
    inputs = load_inputs(peak_study(case, {"controls": "frozen"}))
    with EnginePool() as engines:
        evaluator = first_evaluator(prepare(inputs, engines, Progress()), engines)
        assert evaluator.linear_feeder.hessian is None
    assert len(set(given[-1]) - {AT_A_CUT}) > 1
    assert_as_dense(*given)

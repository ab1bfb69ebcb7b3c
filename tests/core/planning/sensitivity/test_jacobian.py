"""The sensitivity model against finite differences of real solves."""

import numpy as np
import pytest

from feeders import IEEE
from support import DATA, needs_data, peak_study
from varplan.core.engine.client import EnginePool
from varplan.core.inputs.loading import load_inputs
from varplan.core.planning.problem import prepare
from varplan.core.progress import Progress
from varplan.core.runs.search_and_verify import first_evaluator
from varplan.models.solves import PowerFlowCase


@pytest.mark.parametrize(
    ("case", "kvar"),
    [
        ("demo", 20.0),
        ("ieee14", 200.0),
        pytest.param(IEEE / "37Bus/ieee37.dss", 10.0, marks=needs_data),
        pytest.param(DATA / "cdf/ieee118cdf.txt", 1000.0, marks=needs_data),
    ],
)
def test_losses_and_voltages_move_as_predicted(case, kvar):
    inputs = load_inputs(peak_study(case, {"controls": "frozen"}))
    with EnginePool() as engines:
        evaluator = first_evaluator(prepare(inputs, engines, Progress()), engines)
        model = evaluator.linear_feeder
        period, today = model.cases[0].period, model.points[0].reading
        sites = list(range(len(evaluator.problem.space.sites)))[::3][:12]
        jobs = [
            [PowerFlowCase(period, ((site, size),)) for size in (kvar, 2 * kvar)] for site in sites
        ]
        readings = list(engines.solve(jobs))
    once, twice = (np.array([[r.loss_kw for r in pair] for pair in readings]) - today.loss_kw).T
    slope, curvature = (4 * once - twice) / (2 * kvar), (twice - 2 * once) / (2 * kvar**2)
    assert model.gradients[sites, 0, 0] == pytest.approx(slope, abs=0.02 * np.abs(slope).max())
    assert model.hessian.diagonal[sites] == pytest.approx(curvature, abs=0.3 * curvature.max())
    voltages = evaluator.problem.feeder.monitored.voltages
    rise = np.array([(pair[0].monitored - today.monitored)[voltages] for pair in readings])
    predicted = kvar * model.circuits[0].quantity_effects(np.arange(voltages.stop))[sites]
    assert np.abs(predicted - rise).max() < 0.03 * rise.max()

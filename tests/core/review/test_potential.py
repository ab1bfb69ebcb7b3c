"""The estimate of what there was to gain, against general optimisers."""

import numpy as np
import pytest
from scipy.optimize import minimize

from circuits import CIRCUITS
from feeders import chain, day_of, loaded, plan, saved, solved, wye_banks
from varplan.core.review.potential import best_vars


def test_it_is_what_an_optimiser_finds_in_plain_opendss(tmp_path):
    master, buses = saved(tmp_path, chain(buses=3)), ["b1", "b2", "b3"]
    result = plan(master, candidates=buses, max_banks=1, sizes=[600], objective="losses").result
    dss = loaded(master, *(f"New Capacitor.{bus} bus1={bus} kv=12.47 kvar=1" for bus in buses))

    def loss_kw(mvar):
        for bus, size in zip(buses, mvar, strict=True):
            dss(f"Edit Capacitor.{bus} kvar={1e3 * size}")
        return solved(dss).loss_kw

    least_kw = minimize(loss_kw, [0.3] * 3, method="Nelder-Mead", options={"xatol": 1e-3}).fun
    gain_kw, planned_kw = (result.base.loss_kw - kw for kw in (least_kw, result.plan.loss_kw))
    hours = 0.3 * 8760
    assert result.potential.annual_loss_saving_kwh == pytest.approx(gain_kw * hours, rel=2e-3)
    assert result.potential.annual_loss_saving == pytest.approx(
        gain_kw * (0.075 * hours + 95), rel=2e-3
    )
    assert result.potential.plan_share_pct == pytest.approx(100 * planned_kw / gain_kw, rel=2e-3)


def test_with_a_battery_that_runs_down_there_is_no_estimate():
    """It is still charged at a period solved alone, which would understate the gain by a third."""
    study = {"candidates": ["mill"], "max_banks": 1, "sizes": [600], "workers": 1}
    assert plan(CIRCUITS / "storage/Master.dss", horizon="daily", **study).result.potential is None


def test_with_a_large_battery_it_is_near_the_best_bank_of_each_hour(tmp_path):
    text = (CIRCUITS / "storage/Master.dss").read_text(encoding="utf-8")
    master = saved(tmp_path, text.replace("kwhrated=2000", "kwhrated=50000"))
    study = {"candidates": ["mill"], "max_banks": 1, "sizes": [600], "workers": 1}
    potential = plan(master, horizon="daily", **study).result.potential
    banks = (wye_banks({"mill": kvar}) for kvar in range(100, 2000, 100))
    loss_kw = np.array([day_of(master, *bank).loss_kw for bank in ([], *banks)])
    best_kwh = 365 * (loss_kw[0] - loss_kw.min(axis=0)).sum()
    assert 0.98 < potential.annual_loss_saving_kwh / best_kwh < 1.02


@pytest.mark.parametrize("seed", range(6))
def test_the_best_vars_solve_their_quadratic_programme(seed):
    random = np.random.default_rng(seed)
    ohms = np.cumsum(random.uniform(0.01, 1, 12))
    hessian = np.minimum.outer(ohms, ohms)  # that of one line with a site at every bus
    gradient = -2 * hessian @ random.uniform(-0.5, 1, 12)
    floor, most = -random.choice([0, 0, 0.3], 12), random.uniform(0.5, 4)

    def change(kvar):
        return gradient @ kvar + kvar @ hessian @ kvar

    kvar, gain = best_vars(gradient, hessian.diagonal(), hessian.__getitem__, floor, most)
    capped = {"type": "ineq", "fun": lambda kvar: most - kvar.sum()}
    best = minimize(change, np.zeros(12), bounds=[(low, None) for low in floor], constraints=capped)
    assert (kvar >= floor).all()
    assert kvar.sum() <= most + 1e-9
    assert -gain == pytest.approx(change(kvar))
    assert -gain == pytest.approx(best.fun, rel=3e-3)

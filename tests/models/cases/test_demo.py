"""The demo feeder: in plain OpenDSS, and as the planner finds it."""

from typing import NamedTuple

import numpy as np
import pytest

from outcomes import outcome_of
from support import plain_opendss, write_files
from varplan.models.cases.demo import demo_case

STEPS = {"snap": 1, "daily": 24, "yearly": 8760}
FIXED = "New Capacitor.c bus1=mill kv=12.47 kvar={}\n"
SWITCHED = "New CapControl.c capacitor=c element=Load.mill type=kvar ONsetting=600 OFFsetting=400"


class Run(NamedTuple):
    loss_kw: np.ndarray
    voltage_pu: np.ndarray
    loading_pct: float
    taps: set


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    return write_files(demo_case().files, tmp_path_factory.mktemp("demo"))


def simulate(master, mode, banks=""):
    dss = plain_opendss(master)
    dss(f"{banks}\nSet mode={mode} number=1 stepsize=1h tolerance=1e-6")
    dss.Transformers.Name("regulator")
    dss.Transformers.Wdg(2)
    loss_kw, voltage_pu, loading_pct, taps = [], [], 0, set()
    for _ in range(STEPS[mode]):
        dss.Solution.Solve()  # raises if a control hunts
        assert dss.Solution.Converged()
        loss_kw.append(dss.Circuit.Losses()[0] / 1e3)
        voltage_pu.append(dss.Circuit.AllBusMagPu())
        loading_pct = max(loading_pct, *dss.PDElements.AllPctNorm())
        taps.add(round(dss.Transformers.Tap(), 5))
    return Run(np.array(loss_kw), np.array(voltage_pu), loading_pct, taps)


@pytest.mark.parametrize("mode", STEPS)
def test_it_stays_within_limits(master, mode):
    run = simulate(master, mode)
    assert 0.95 < run.voltage_pu.min() < run.voltage_pu.max() < 1.05
    assert 20 < run.loading_pct < 100
    assert mode == "snap" or len(run.taps) > 2


def test_it_is_unbalanced_and_has_coordinates(master):
    dss = plain_opendss(master)
    dss("Solve")
    places, phase_counts = set(), set()
    for name in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(name)
        assert dss.Bus.Coorddefined()
        places.add((dss.Bus.X(), dss.Bus.Y()))
        phase_counts.add(dss.Bus.NumNodes())
    assert len(places) == dss.Circuit.NumBuses()
    assert phase_counts == {1, 3}


def test_the_mill_works_one_shift_and_the_sun_sets(master):
    dss = plain_opendss(master)
    dss.LoadShape.Name("one_shift_year")
    working = np.reshape(dss.LoadShape.PMult(), (365, 24)) > 0.5
    weekday = np.arange(365) % 7 < 5
    assert set(working[weekday].sum(axis=1)) == {10}
    assert not working[~weekday].any()
    dss.LoadShape.Name("sun_year")
    sun = np.reshape(dss.LoadShape.PMult(), (365, 24))
    assert not sun[:, :5].any()
    assert sun[:, 12].min() > 0.1


def test_a_fixed_bank_sized_for_the_shift_does_harm_at_night(master):
    base, fixed = simulate(master, "daily"), simulate(master, "daily", FIXED.format(1200))
    night, noon = 2, 11
    assert fixed.loss_kw[noon] < 0.7 * base.loss_kw[noon]
    assert fixed.loss_kw[night] > 2 * base.loss_kw[night]
    assert fixed.voltage_pu[night].max() > 1.05


def test_a_bank_switched_with_the_mill_beats_any_fixed_one_there(master):
    base_kwh = simulate(master, "daily").loss_kw.sum()
    fixed_kwh = min(
        simulate(master, "daily", FIXED.format(kvar)).loss_kw.sum()
        for kvar in range(150, 1201, 150)
    )
    switched = simulate(master, "daily", FIXED.format(1200) + SWITCHED)
    assert base_kwh - switched.loss_kw.sum() > 1.5 * (base_kwh - fixed_kwh) > 0
    assert switched.voltage_pu.max() < 1.05


def test_at_default_prices_a_fixed_plan_pays_and_switched_plans_save_more():
    fixed, *switched = (
        outcome_of("demo", horizon="daily", mode=mode).result.economics
        for mode in ("fixed", "semi-automatic", "automatic")
    )
    assert fixed.annual_saving > 0
    for economics in switched:
        assert -economics.annual_loss_kwh_change > 1.3 * -fixed.annual_loss_kwh_change > 0

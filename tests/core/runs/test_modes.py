"""Each mode does in plain OpenDSS what it promises, and gives the energy that was reported."""

import numpy as np
import pytest

from feeders import (
    DAY,
    IEEE,
    SHAPED,
    chain,
    exported,
    loaded,
    metered_loss_kwh,
    plain_day,
    plan,
    profile,
    saved,
    solved,
)
from outcomes import outcome_of
from support import ROOT, needs_data
from varplan.core.planning.controls import replay
from varplan.models.errors import InputError

MODES = ["fixed", "semi-automatic", "automatic", "mixed"]


def demo_day(tmp_path, **settings):
    outcome = outcome_of("demo", horizon="daily", **settings)
    folder = exported(outcome, tmp_path)
    return outcome.result, plain_day(folder / "model/master.dss", folder, outcome.result.banks)


def sweep(master, folder, hour):
    dss = loaded(
        master, f'Redirect "{folder / "banks.dss"}"', "Set mode=daily number=1 stepsize=1h"
    )
    for scale in [*np.arange(1.2, 0.05, -0.007), *np.arange(0.05, 1.2, 0.007)]:
        dss.Solution.DblHour(hour - 1)
        dss.Solution.LoadMult(scale)
        solved(dss)


@pytest.mark.parametrize("mode", MODES)
def test_demo_banks_switch_as_their_mode_promises(mode, tmp_path):
    result, day = demo_day(tmp_path, mode=mode)
    assert result.plan.loss_kwh == pytest.approx(day.loss_kwh, rel=1e-5)
    assert metered_loss_kwh(tmp_path) == pytest.approx(day.loss_kwh, rel=1e-4)
    assert result.banks
    for index, bank in enumerate(result.banks):
        on, control = day.steps_on[:, index], bank.controller
        assert mode in (bank.mode, "mixed")
        assert bank.hours_on == np.count_nonzero(on)
        assert bank.max_operations_per_day == np.abs(np.diff(on)).sum()
        if bank.mode == "fixed":
            assert control is None and on.all()
        elif bank.mode == "semi-automatic":
            load_kvar = np.array([hour[index].imag for hour in day.monitored])
            assert bank.steps == 1 and control.element.startswith("Load.")
            assert on[load_kvar > control.on_setting].all()
            assert not on[load_kvar < control.off_setting].any()
            assert 0 < on.sum() < 24
        else:
            assert bank.steps > 1 and control.element.startswith("Line.") and np.ptp(on) > 0
    if mode == "mixed":
        assert len({bank.mode for bank in result.banks}) > 1
    sweep(tmp_path / "model/master.dss", tmp_path, hour=11)


@pytest.mark.parametrize("control", ["kvar", "pf", "voltage", "time"])
def test_each_control_holds_its_set_points_and_never_hunts(control, tmp_path):
    result, day = demo_day(tmp_path, banks=["mill:1200:automatic"], control=control)
    (bank,) = result.banks
    setting, on = bank.controller, day.steps_on[:, 0]
    assert setting.type == control and np.ptp(on) > 0
    assert result.plan.loss_kwh == pytest.approx(day.loss_kwh, rel=1e-5)
    assert result.plan.loss_kwh < result.base.loss_kwh
    kva = np.array([hour[0] for hour in day.monitored])
    if control == "kvar":
        assert (kva.imag[on < bank.steps] <= setting.on_setting).all()
        assert (kva.imag[on > 0] >= setting.off_setting).all()
    if control == "pf":
        short = (kva.imag > 0) & (abs(kva.real / abs(kva)) < 0.92)
        assert setting.on_setting == 0.92 and bank.hours_below_target_pf == short.sum()
    if control == "time":
        hours = np.arange(1, 25)
        assert ((on > 0) == ((setting.on_setting < hours) & (hours < setting.off_setting))).all()
    sweep(tmp_path / "model/master.dss", tmp_path, hour=11)


def test_a_target_that_cannot_be_met_is_told_in_hours(tmp_path):
    master = saved(tmp_path, chain(more=SHAPED))
    result = plan(master, horizon="daily", banks=["b1:300:automatic"], target_pf=0.99).result
    assert result.banks[0].hours_below_target_pf == 24
    assert any("0.99 is not met for 24 of 24 hours" in text for text in result.warnings)


def test_a_dead_band_that_hunts_is_widened_before_it_is_exported(tmp_path, monkeypatch):
    monkeypatch.setitem(replay._BAND_OVER_OWN_STEP, "kvar", 0.5)
    master = saved(tmp_path, chain(more=SHAPED))
    outcome = plan(master, horizon="daily", banks=["b3:900:automatic"], control="kvar")
    (bank,) = outcome.result.banks
    assert bank.controller.dead_band > bank.kvar / bank.steps
    sweep(master, exported(outcome, tmp_path / "run"), hour=18)


def test_operations_a_day_can_be_limited(tmp_path):
    twin_peaks = SHAPED + f"Edit Loadshape.given mult={DAY[::2] * 2}"
    master = saved(tmp_path, chain(more=twin_peaks))
    study = {"horizon": "daily", "mode": "automatic", "objective": "losses", "max_banks": 1}
    study |= {"sizes": "1800", "limits": "off"}
    counts = []
    for limit in ({}, {"max_operations": 2}):
        outcome = plan(master, **study, **limit)
        day = plain_day(master, exported(outcome, tmp_path / "run"), outcome.result.banks)
        counts.append(np.abs(np.diff(day.steps_on[:, 0])).sum())
        assert day.loss_kwh < outcome.result.base.loss_kwh
    assert counts[0] > 2 >= counts[1]


@needs_data
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("feeder", "buses", "connection"),
    [("37Bus/ieee37.dss", "701,720,737", "delta"), ("123Bus/IEEE123Master.dss", "28,47,65", "wye")],
)
def test_public_feeders_given_shapes(feeder, buses, connection, mode, tmp_path):
    master = saved(tmp_path, f'Redirect "{IEEE / feeder}"\n{SHAPED}')
    study = {"objective": "losses", "sizes": "150,300", "max_banks": 2, "candidates": buses}
    outcome = plan(master, horizon="daily", mode=mode, **study)
    result, folder = outcome.result, exported(outcome, tmp_path / "run")
    day = plain_day(master, folder, result.banks)
    assert {bank.connection for bank in result.banks} == {connection}
    assert result.plan.loss_kwh == pytest.approx(day.loss_kwh, rel=1e-4)
    assert metered_loss_kwh(folder) == pytest.approx(day.loss_kwh, rel=1e-3)
    assert day.loss_kwh < result.base.loss_kwh
    assert (np.ptp(day.steps_on, axis=0).any()) == (mode != "fixed")


@pytest.mark.parametrize("mode", MODES)
def test_a_meshed_case_over_a_profile(mode, tmp_path):
    study = {"limits": "off", "objective": "losses", "max_banks": 1, "sizes": "4800,9600"}
    outcome = plan("ieee14", profile=profile(tmp_path, DAY[::3]), mode=mode, **study)
    result = outcome.result
    assert result.banks and result.plan.loss_kwh < result.base.loss_kwh
    assert metered_loss_kwh(exported(outcome, tmp_path / "run")) == pytest.approx(
        result.plan.loss_kwh, rel=1e-5
    )


@pytest.mark.parametrize("controlmode", ["off", "time"])
def test_banks_switch_after_a_master_whose_controls_are_not_static(controlmode, tmp_path):
    old = "New Capacitor.old bus1=b1 kv=12.47 kvar=600\nNew CapControl.old capacitor=old"
    old += " element=Line.l1 type=kvar ONsetting=900 OFFsetting=100\n"
    master = saved(tmp_path, chain(more=SHAPED + old) + f"Set controlmode={controlmode}")
    outcome = plan(master, horizon="daily", banks=["b5:900:semi-automatic"])
    day = plain_day(master, exported(outcome, tmp_path / "run"), outcome.result.banks)
    assert outcome.result.plan.loss_kwh == pytest.approx(day.loss_kwh, rel=1e-5)
    assert np.ptp(day.steps_on) == 1
    assert any("controlmode=static" in text for text in outcome.result.warnings)


def test_a_one_phase_bank_follows_a_load_on_its_own_phase(tmp_path):
    lateral = """\
New Line.spur phases=2 bus1=b6.1.3 bus2=fork.1.3 r1=1 x1=1 r0=1 x0=1
New Load.large phases=1 bus1=fork.1 kv=7.2 kw=100 kvar=90
New Transformer.pole phases=1 buses=[fork.3 barn.1] kvs=[7.2 0.24] kvas=[100 100]
New Load.small phases=1 bus1=barn.1 kv=0.24 kw=50 kvar=40
"""
    master = saved(tmp_path, chain(more=lateral + SHAPED))
    for bus, load in (("fork.1", "Load.large"), ("fork.3", "Load.small")):
        study = {"horizon": "daily", "single_phase": True, "banks": [f"{bus}:50:semi-automatic"]}
        (bank,) = plan(master, **study).result.banks
        assert bank.controller.element == load and 0 < bank.hours_on < 24


def test_shapes_finer_than_the_steps_are_told_of(tmp_path):
    master = saved(tmp_path, chain(more=SHAPED.replace("interval=1", "minterval=15")))
    warnings = plan(master, horizon="daily", banks=[]).result.warnings
    assert any("read once an hour: given" in text for text in warnings)


CIRCUITS = ROOT / "tests/data/circuits"


def test_a_clock_that_runs_past_midnight_closes_every_night(tmp_path):
    master = CIRCUITS / "clock-past-midnight/Master.dss"
    outcome = plan(master, horizon="daily", banks=["mill:1200:automatic"], control="time")
    dss = loaded(master, f'Redirect "{exported(outcome, tmp_path) / "banks.dss"}"')
    dss("Set mode=daily number=1 stepsize=1h")
    days = [sum(solved(dss).loss_kw for _ in range(24)) for _ in range(3)]
    assert days == pytest.approx([outcome.result.plan.loss_kwh] * 3, rel=1e-5)
    assert days[2] < 0.7 * outcome.result.base.loss_kwh


@pytest.mark.parametrize("max_steps", [1, 4])
def test_a_one_phase_delta_bank_gets_no_control_that_senses_voltage(max_steps, tmp_path):
    master = CIRCUITS / "one-phase-delta/Master.dss"
    study = {"horizon": "daily", "single_phase": True, "max_steps": max_steps}
    outcome = plan(master, banks=["farm:300:automatic"], **study)
    day = plain_day(master, exported(outcome, tmp_path), outcome.result.banks)
    assert np.ptp(day.steps_on) > 0 and day.loss_kwh < 108
    assert outcome.result.plan.loss_kwh == pytest.approx(day.loss_kwh, rel=1e-4)
    with pytest.raises(InputError, match="cannot sense"):
        plan(master, banks=["farm:300:automatic"], control="voltage", **study)


def test_a_battery_is_searched_with_the_charge_that_it_really_has():
    study = {"objective": "losses", "max_banks": 1, "sizes": "150,300,450,600,900,1200"}
    outcome = plan(CIRCUITS / "storage/Master.dss", horizon="daily", search="exhaustive", **study)
    assert [(bank.bus, bank.kvar) for bank in outcome.result.banks] == [("mill", 1200)]
    assert outcome.result.plan.loss_kwh == pytest.approx(594.3, abs=0.1)


def test_sizes_suit_the_load_that_the_shapes_hold():
    result = plan(CIRCUITS / "nameplate-1-kw/Master.dss", horizon="daily", mode="mixed").result
    assert result.economics.annual_saving == pytest.approx(9462, abs=1)


def test_a_load_of_nothing_does_not_fail_the_resonance_check():
    result = plan(CIRCUITS / "zero-load/Master.dss", checks={"enforce": ["resonance"]}).result
    assert {bank.bus: bank.kvar for bank in result.banks} == {"town": 600, "mill": 1200}


def test_a_feeder_whose_fuse_blows_can_be_planned():
    result = plan(CIRCUITS / "fuse-blows/snapshot.dss", preset="utility", max_solves=400).result
    assert any("Fuse.f" in text and "kW" in text for text in result.warnings)

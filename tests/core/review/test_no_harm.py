"""Unbalance, harmonics, neighbours and the order of work, against plain OpenDSS and by hand."""

import re
import subprocess
import sys

import numpy as np
import pytest

from feeders import (
    SHAPED,
    chain,
    check,
    day_of,
    evaluator_of,
    exported,
    loaded,
    plan,
    regulated,
    saved,
    solved,
)
from varplan.models.errors import NoFeasiblePlanError

DEFAULTS = {"preset": "utility", "horizon": "daily", "seasons": "ignore"}
ONE_LOAD = """\
New Circuit.h basekv=12.47 pu=1 bus1=sub r1=0.05 x1=2 r0=0.05 x0=2
New Line.a bus1=sub bus2=works r1=0.2 x1=1 r0=0.2 x0=1 c1=0 c0=0 length=1
New Spectrum.drive numharm=2 harmonic=[1 5] %mag=[100 20] angle=[0 0]
New Load.works bus1=works kv=12.47 kw=1000 kvar=0 spectrum=drive %seriesRL=0 model=2
Set voltagebases=[12.47]
CalcVoltageBases
"""
LATERAL = """New Line.tap phases=1 bus1=b6.2 bus2=tap.2 r1=0.3 x1=0.3 r0=0.3 x0=0.3 length=0.1
New Load.one bus1=tap.2 phases=1 kv=7.2 kw=30 pf=0.9"""


def unbalance_pct(dss, bus):
    dss.Circuit.SetActiveBus(bus)
    _, positive, negative = dss.Bus.SeqVoltages()
    return 100 * negative / positive


def test_unbalance_is_the_engine_s_and_a_bank_on_one_phase_fails_the_check(tmp_path):
    master = saved(tmp_path, chain(more=LATERAL))
    outcome = plan(master, banks=["tap.2:300"], single_phase=True, checks={"enforce": "unbalance"})
    bank = "New Capacitor.c bus1=tap.2 phases=1 kv=7.1996 kvar=300"
    for figures, more in ((outcome.result.base, ()), (outcome.result.plan, (bank,))):
        solved(dss := loaded(master, *more))
        assert figures.max_unbalance_pct == pytest.approx(unbalance_pct(dss, "b6"), rel=1e-3)
    assert not check(outcome, "unbalance").passed and outcome.result.verdict == "hold"


@pytest.mark.parametrize(("kvar", "passes"), [(300, True), (2100, False)])
def test_distortion_is_that_of_a_hand_calculation(tmp_path, kvar, passes):
    outcome = plan(
        saved(tmp_path, ONE_LOAD), banks=[f"works:{kvar}"], checks={"enforce": "harmonics"}
    )
    ohms = 12470**2 / 1e3
    for figures, bank_kvar in ((outcome.result.base, 0), (outcome.result.plan, kvar)):
        admittance = 1 / (0.25 + 15j) + 1000 / ohms + 5j * bank_kvar / ohms
        assert figures.max_thd_pct == pytest.approx(20 * 1000 / ohms / abs(admittance), rel=0.02)
    assert check(outcome, "harmonics").passed == passes


@pytest.mark.parametrize(
    "setting",
    [
        "",
        "Set loadmult=0.8",
        "Set %growth=5 year=3",
        "Edit Load.works model=2\nEdit Vsource.source pu=1.05",
    ],
)
def test_a_load_damps_a_resonance_by_what_it_draws_at_that_hour(tmp_path, setting):
    def distortion(name, script, **settings):
        master = saved(tmp_path, f"{script}\nEdit Load.works model=1\n{setting}\n", name)
        return plan(master, banks=["works:2100"], **settings).result.plan.max_thd_pct

    shape = f"New Loadshape.half npts=24 interval=1 mult=[{'0.3 0.5 ' * 12}]"
    shaped = f"{ONE_LOAD}{shape}\nEdit Load.works daily=half"
    by_shape = distortion("shaped.dss", shaped, horizon="daily", seasons="ignore")
    halved = distortion("halved.dss", ONE_LOAD.replace("kw=1000", "kw=500"), horizon="snapshot")
    assert by_shape == pytest.approx(halved, rel=0.01)


def test_a_positive_sequence_model_is_damped_alike_over_a_day_and_at_its_peak(tmp_path):
    script = re.sub(r"(New (Circuit|Line|Load)\.\w+)", r"\1 phases=1", ONE_LOAD)
    script = script.replace("kv=12.47", "kv=7.2").replace("kw=1000", "kw=333")
    shape = f"New Loadshape.full npts=24 interval=1 mult=[{'1 0.99 ' * 12}]"
    master = saved(tmp_path, f"{script}Set cktmodel=positive\n{shape}\nEdit Load.works daily=full")
    day, peak = (
        plan(master, banks=["works:2100"], **settings).result.plan.max_thd_pct
        for settings in ({"horizon": "daily", "seasons": "ignore"}, {"horizon": "snapshot"})
    )
    assert day == pytest.approx(peak, rel=0.01)


def test_growth_counts_in_every_state_of_the_banks(tmp_path):
    bank = "New Capacitor.c bus1=b4 kv=12.47 kvar=1200\n"
    bank += "New CapControl.c capacitor=c element=Line.l3 type=time on=22 off=6\n"
    by_year, by_factor = (
        plan(
            saved(tmp_path, chain(4, more=f"{bank}{SHAPED}{growth}")),
            banks=["b2:300"],
            horizon="daily",
            seasons="ignore",
        ).result.plan.max_thd_pct
        for growth in ("Set %growth=10 year=3", "Set loadmult=1.21")
    )
    assert by_year == pytest.approx(by_factor, rel=0.01)


@pytest.mark.skipif(sys.platform != "win32", reason="EPRI's engine for Linux solves no harmonics")
def test_distortion_is_that_of_epri_s_engine(tmp_path):
    master = saved(tmp_path, ONE_LOAD)
    script = f"""
import py_dss_interface
dss = py_dss_interface.DSS()
dss.text('Redirect "{master.as_posix()}"')
dss.text("New Capacitor.c bus1=works kv=12.47 kvar=1200")
for command in ("Solve", "Solve harmonics=[5] mode=harmonics"):
    dss.text(command)
    dss.circuit.set_active_bus("works")
    print("volts", dss.bus.vmag_angle[0], flush=True)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    fundamental, fifth = map(float, re.findall(r"volts (\S+)", done.stdout))
    found = plan(master, banks=["works:1200"]).result.plan.max_thd_pct
    assert found == pytest.approx(100 * fifth / fundamental, rel=0.005)


def test_loads_that_state_no_spectrum_draw_the_typical_one_to_the_user_s_scale(tmp_path):
    master = saved(tmp_path, chain())
    usual, double = (
        plan(master, banks=[], checks={"load_thd_pct": p}).result.base for p in (5, 10)
    )
    assert 0.3 < usual.max_thd_pct < 3
    assert double.max_thd_pct == pytest.approx(2 * usual.max_thd_pct, rel=1e-3)


NEIGHBOUR = """New Load.others bus1=b0 kv=12.47 kw=3000 kvar=2400
New EnergyMeter.head element=Line.l1
"""


@pytest.mark.slow
def test_the_feeder_is_what_lies_behind_its_meter_and_a_shared_tap_changer_stays(tmp_path):
    master = saved(tmp_path, regulated(more=NEIGHBOUR))
    own, whole = (
        plan(master, objective="energy", meter=meter, **DEFAULTS).result
        for meter in (None, "source")
    )
    assert "regulator" in [action.kind for action in whole.actions]
    assert "regulator" not in [action.kind for action in own.actions]
    assert sum(bank.kvar for bank in own.banks) <= 4 * 330
    assert own.bill[0].base < 0.45 * whole.bill[0].base


def test_a_low_substation_is_named_as_the_remedy(tmp_path):
    master = saved(tmp_path, chain(buses=3, pu=0.985, kvar=60, more=NEIGHBOUR + SHAPED))
    result = plan(master, max_regulators=0, **DEFAULTS).result
    assert "substation's bus is low" in " ".join(result.verdict_reasons)
    assert result.remedies[0].cause == "substation"


def test_the_feeder_is_safe_after_each_visit(tmp_path):
    """The lower set point is listed first, and would take the far end low without the bank."""
    master = saved(tmp_path, regulated(vreg=125, buses=5))
    actions = {"actions": ["regulator:reg:vreg=122"], "banks": ["b5:900:fixed"]}
    outcome = plan(master, vmin=0.975, margin="none", **actions, **DEFAULTS)
    bank, lower = "New Capacitor.c bus1=b5 kv=12.47 kvar=900", "Edit RegControl.reg vreg=122"
    today, half, whole = (
        day_of(master, *work).lowest.min() for work in ((), (lower,), (lower, bank))
    )
    assert half < 0.975 < min(today, whole)
    assert [(a.kind, a.visit) for a in outcome.result.actions] == [("add", 1), ("regulator", 2)]
    (outage,) = (found for found in outcome.result.bank_outages if found.bus == "b5")
    assert outage.service_vmin_pu == pytest.approx(half, abs=2e-3)


def test_other_poles_save_what_is_said_of_them(tmp_path):
    master = saved(tmp_path, chain(buses=12, km=0.2, kw=300, kvar=220, more=SHAPED))
    study = DEFAULTS | {"mode": "fixed", "max_banks": 1}
    result = plan(master, **study).result
    (action,) = result.actions
    assert action.other_poles
    for pole in action.other_poles:
        there = plan(master, banks=[f"{pole.bus}:{action.bank.kvar}:fixed"], **study).result
        change = there.economics.annual_saving - result.economics.annual_saving
        assert pole.annual_saving_change == pytest.approx(change, abs=1)
        assert there.verdict != "hold"


def test_the_saving_s_range_is_that_of_a_lighter_and_a_heavier_year(tmp_path):
    master = saved(tmp_path, chain(more=SHAPED))
    outcome = plan(master, banks=["b5:600:fixed"], **DEFAULTS)
    banks, economics = exported(outcome, tmp_path / "run") / "banks.dss", outcome.result.economics

    def saving(scale):
        days = (day_of(master, f"Set loadmult={scale}", *m) for m in ((), (f'Redirect "{banks}"',)))
        costs = [0.075 * 365 * day.loss_kw.sum() + 95 * day.loss_kw.max() for day in days]
        return -np.diff(costs)[0] - economics.annual_bank_cost

    assert economics.annual_saving_range == pytest.approx((saving(0.9), saving(1.1)), rel=1e-3)


def test_a_retuned_control_keeps_its_instruments(tmp_path):
    old = """New Capacitor.old bus1=b4 kv=12.47 kvar=600
New CapControl.old capacitor=old element=Line.l5 type=current ctratio=120 ptratio=63.5
~ onsetting=3 offsetting=2
"""
    master = saved(tmp_path, chain(more=old + SHAPED))
    result = plan(master, banks=[], actions=["retune:old:control=current"], **DEFAULTS).result
    rows = {row.name: (row.old, row.new) for row in result.actions[0].settings}
    assert rows["CT ratio"] == ("600 : 5", "600 : 5") and rows["PT ratio"][1] == "63.5 : 1"
    assert rows["Measured at"][0] == rows["Measured at"][1]
    assert rows["Close at"][1] != rows["Close at"][0] and "A in the line" in rows["Close at"][1]
    assert result.actions[0].bank.hours_on > 0


def test_compensation_may_not_lift_the_first_customer_too_far_on_a_heavier_day(tmp_path):
    first = "New Load.first bus1=b0 kv=12.47 kw=50 pf=0.9 daily=given\n"
    master = saved(tmp_path, regulated(vreg=122) + first)
    study = DEFAULTS | {"banks": [], "actions": ["regulator:reg:vreg=120:r=11.5"]}
    edit = "Edit RegControl.reg r=11.5 vreg="
    assert day_of(master, f"{edit}120").highest.max() < 1.05
    assert day_of(master, f"{edit}121 band=0.8", "Set loadmult=1.1").highest.max() > 1.051
    assert plan(master, margin="none", **study).result.within_limits
    result = plan(master, **study).result
    assert result.verdict == "hold" and "heavier load and higher taps" in result.verdict_reasons[0]


def test_no_clock_is_offered_where_a_season_is_estimated(tmp_path):
    master = saved(tmp_path, chain(more=SHAPED))
    for seasons, has_clock in (("ignore", True), ("estimate", False)):
        with evaluator_of(master, preset="utility", seasons=seasons) as evaluator:
            assert ("time" in evaluator.problem.space.control_kinds) == has_clock


def test_a_bank_is_not_switched_by_the_current_of_a_few_customers(tmp_path):
    master = saved(tmp_path, chain(more=f"{SHAPED}Edit Load.d6 kw=40 kvar=20\n"))
    study = DEFAULTS | {"control": "current", "max_steps": 1}
    assert plan(master, banks=["b4:600:automatic"], **study).result.banks
    with pytest.raises(NoFeasiblePlanError, match="half the bank's kVA"):
        plan(master, banks=["b5:600:automatic"], **study)

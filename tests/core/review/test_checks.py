import math

import numpy as np
import pytest

from feeders import (
    IEEE,
    SHAPED,
    chain,
    check,
    day_of,
    evaluator_of,
    loaded,
    placed,
    plan,
    regulated,
    saved,
    solved,
    wye_banks,
)
from support import needs_data
from varplan.core.review import resonance
from varplan.core.review.check_context import CheckContext

SIMPLE = """\
Clear
New Circuit.simple basekv=12.47 bus1=source r1=0.01 x1=1.0 r0=0.01 x0=1.0
New Line.l bus1=source bus2=bank r1=0.1 x1=2 r0=0.1 x0=2 c1=0 c0=0 length=1 rg=0 xg=0
New Load.small bus1=bank kv=12.47 kw=20 kvar=5
{}
Set voltagebases=[12.47]
CalcVoltageBases
"""
SHORT_CIRCUIT_MVA = 12.47**2 / 3


@pytest.fixture
def master(tmp_path):
    return saved(tmp_path, chain())


def orders(outcome, bank):
    return check(outcome, "resonance").details[bank]


@pytest.mark.parametrize(
    ("kvar", "passed"), [(2100, False), (1050, False), (640, True), (150, True)]
)
def test_resonance_is_at_the_root_of_short_circuit_mva_over_mvar(kvar, passed, tmp_path):
    outcome = plan(saved(tmp_path, SIMPLE.format("")), banks=[f"bank:{kvar}"])
    expected = math.sqrt(SHORT_CIRCUIT_MVA / (kvar / 1e3))
    assert orders(outcome, "bus bank") == pytest.approx([expected], rel=0.003)
    assert check(outcome, "resonance").passed == passed
    assert not any("resonance" in text for text in outcome.result.warnings)


def test_resonance_covers_existing_banks_and_each_switching_state(tmp_path):
    master = saved(tmp_path, SIMPLE.format("New Capacitor.old bus1=bank kv=12.47 kvar=450"))
    outcome = plan(master, banks=["bank:600:automatic"], control="voltage")
    expected = [math.sqrt(SHORT_CIRCUIT_MVA / mvar) for mvar in (1.05, 0.85, 0.65, 0.45)]
    assert orders(outcome, "Capacitor.old") == pytest.approx(expected, rel=0.003)
    assert orders(outcome, "bus bank") == pytest.approx(expected[:3], rel=0.003)


@pytest.mark.parametrize("large", [False, True])
def test_resonance_is_the_same_however_many_orders_are_scanned_at_once(
    large, tmp_path, monkeypatch
):
    old = "New Capacitor.old bus1=b2.2 phases=1 kv=7.2 kvar=200"
    study = {"banks": ["b1:600:automatic", "b3:900"], "control": "voltage", "workers": 1}
    monkeypatch.setattr("varplan.core.planning.effort._LARGE_NODES", 0 if large else 1500)
    with evaluator_of(saved(tmp_path, chain(buses=3, more=old)), **study) as evaluator:
        built = evaluator.designer.build(evaluator.problem.space.pinned)
        context = CheckContext(evaluator, built, next(evaluator.runs([built.plan])))
        whole = resonance.resonances(context)
        assert {peak.place for peak in whole} == {"Capacitor.old", "bus b1", "bus b3"}
        for cells in (1_000, 12_000, 37_000):
            monkeypatch.setattr(resonance, "_MOST_CELLS", cells)
            assert resonance.resonances(context) == whole


def scanned_peaks(master, bus, commands, grid):
    """OpenDSS's own harmonic solution, with a current source at the bus as the only source."""
    spectrum = f"numharm={len(grid)} harmonic={grid} %mag={[100] * len(grid)}"
    dss = loaded(master, *commands, "Solve", "Set controlmode=off")
    dss(f"New Spectrum.scan {spectrum} angle={[0] * len(grid)}")
    dss("New Spectrum.quiet numharm=1 harmonic=[1] %mag=[100] angle=[0]")
    dss("BatchEdit Load..* spectrum=quiet")
    dss(f"New Isource.probe bus1={bus} amps=0.01 spectrum=scan scantype=pos sequence=pos\nSolve")
    dss("Set mode=harmonic")
    volts = []
    for order in grid:
        dss(f"Set harmonics=[{order}]\nSolve")
        dss.Circuit.SetActiveBus(bus)
        volts.append(dss.Bus.SeqVoltages()[1])
    return [grid[i] for i in range(1, len(grid) - 1) if volts[i - 1] < volts[i] > volts[i + 1]]


@needs_data
@pytest.mark.parametrize(
    ("feeder", "bus", "kv"),
    [("13Bus/IEEE13Nodeckt.dss", "633", 4.16), ("8500-Node/Master.dss", "m1069438", 12.47)],
)
def test_resonance_agrees_with_a_harmonic_solution(feeder, bus, kv, tmp_path, monkeypatch):
    outcome = plan(IEEE / feeder, banks=[f"{bus}:900"])
    monkeypatch.chdir(tmp_path)
    commands = [f'Set datapath="{tmp_path}"', f"New Capacitor.c bus1={bus} kv={kv} kvar=900"]
    peaks = scanned_peaks(IEEE / feeder, bus, commands, [n / 10 for n in range(20, 150)])
    found = [
        order for order in orders(outcome, f"bus {outcome.result.banks[0].bus}") if order < 14.8
    ]
    assert found and all(min(abs(order - peak) for peak in peaks) < 0.1 for order in found)


def test_a_case_with_condensers_can_be_scanned():
    assert "cannot be made" not in check(plan("ieee14", banks=["14:4800"]), "resonance").message


@pytest.mark.parametrize("others", [[], ["b3:900"]])
def test_the_voltage_step_of_an_existing_bank_is_its_own(others, tmp_path):
    """With more vars than today, the loads would pass vmaxpu, where their model jumps."""
    old = "New Capacitor.old bus1=b2 kv=12.47 kvar=900\nBatchEdit Load..* vmaxpu=1.05 cvrvars=-9"
    master = saved(tmp_path, regulated(vreg=125, more=old))
    dss = loaded(master)
    on = solved(dss).volts
    dss("Set controlmode=off\nOpen Capacitor.old 1")
    expected = 100 * np.abs(on - solved(dss).volts).max()
    action = "retune:old:control=kvar:on=300:off=-900"
    outcome = plan(master, banks=others, actions=action, limits="off")
    assert check(outcome, "voltage-step").value == pytest.approx(expected, rel=1e-3)


def test_the_voltage_step_is_what_closing_the_bank_does(master):
    off, on = (solved(loaded(master, *wye_banks(banks))).volts for banks in ({}, {"b6": 1200}))
    found = check(plan(master, banks=["b6:1200:semi-automatic"]), "voltage-step")
    assert found.value == pytest.approx(100 * np.abs(on - off).max(), rel=1e-4)
    assert found.value > 3 and not found.passed
    stepped = plan(master, banks=["b6:1200:automatic"])
    steps = stepped.result.banks[0].steps
    assert check(stepped, "voltage-step").value == pytest.approx(found.value / steps, rel=0.05)
    assert check(plan(master, banks=["b6:1200"]), "voltage-step").value is None


def test_light_load_shows_a_leading_source_and_a_banks_voltage(tmp_path):
    master = saved(tmp_path, chain(pu=1.05))
    outcome = plan(master, banks=["b6:2400"])
    light = solved(loaded(master, *wye_banks({"b6": 2400}), "Set loadmult=0.3"))
    leading, voltage = check(outcome, "leading-pf"), check(outcome, "bank-voltage")
    assert leading.value == pytest.approx(light.source_kva.real / abs(light.source_kva), rel=1e-5)
    assert voltage.value == pytest.approx(100 * light.volts[-1], rel=1e-5)
    assert not leading.passed and not voltage.passed
    small = plan(master, banks=["b6:300"])
    assert check(small, "leading-pf").passed and check(small, "bank-voltage").passed


def test_an_existing_bank_is_judged_by_its_own_rating(tmp_path):
    master = saved(tmp_path, chain(more="New Capacitor.low phases=1 bus1=b1.2 kv=6.35 kvar=50"))
    found = check(outcome := plan(master, banks=[]), "bank-voltage")
    volts = solved(loaded(master, "Set loadmult=0.3")).volts[4] * 12.47 / math.sqrt(3)
    assert found.value == pytest.approx(100 * volts / 6.35, rel=1e-5) and found.fails_today
    assert found.message in outcome.result.warnings


def test_back_to_back_goes_by_line_length(tmp_path):
    master = saved(tmp_path, chain(km=0.1))
    for other, metres in (("b3", 100), ("b5", 300)):
        outcome = plan(master, banks=["b2:300", f"{other}:300"], mode="semi-automatic")
        found = check(outcome, "back-to-back")
        assert (found.value, found.passed) == (pytest.approx(metres), metres >= 150)
    assert check(plan(master, banks=["b2:300", "b3:300"]), "back-to-back").value is None


def test_the_saving_is_tried_at_other_loads(master):
    def saving_kw(scale):
        runs = (loaded(master, *wye_banks(b), f"Set loadmult={scale}") for b in ({}, {"b6": 1800}))
        before, after = (solved(dss).loss_kw for dss in runs)
        return before - after

    found = check(plan(master, banks=["b6:1800"]), "load-sensitivity")
    assert found.details["load_90_pct"] == pytest.approx(100 * saving_kw(0.9) / saving_kw(1), 1e-4)
    assert found.details["load_110_pct"] == pytest.approx(100 * saving_kw(1.1) / saving_kw(1), 1e-4)


@pytest.mark.parametrize("large", [False, True], ids=["small", "large"])
def test_a_regulated_day_is_tried_at_other_loads_and_with_taps_held(large, tmp_path, monkeypatch):
    if large:
        monkeypatch.setattr("varplan.core.planning.effort._LARGE_NODES", 0)
    master, bank = saved(tmp_path, regulated(vreg=122)), wye_banks({"b3": 600})

    def saving_kwh(scale):
        before, after = (day_of(master, *b, f"Set loadmult={scale}") for b in ((), bank))
        return (before.loss_kw - after.loss_kw).sum()

    outcome = plan(master, banks=["b3:600"], horizon="daily", objective="losses")
    details = check(outcome, "load-sensitivity").details
    for name, scale in (("load_90_pct", 0.9), ("load_110_pct", 1.1)):
        assert details[name] == pytest.approx(100 * saving_kwh(scale) / saving_kwh(1), abs=0.1)

    today = loaded(master, "Set mode=daily number=1 stepsize=1h")
    taps = [(solved(today).loss_kw, today.RegControls.TapNumber()) for _ in range(24)]
    held, held_kwh = loaded(master, *bank, "Set mode=daily number=1 stepsize=1h controlmode=off"), 0
    for loss_kw, tap in taps:
        held.RegControls.TapNumber(tap)
        held_kwh += loss_kw - solved(held).loss_kw
    kept = check(outcome, "tap-dependence").value
    assert kept == pytest.approx(100 * held_kwh / saving_kwh(1), abs=1 if large else 0.1)


@needs_data
def test_a_saving_that_rests_on_a_tap_is_said_to():
    master, banks = IEEE / "34Bus/ieee34Mod1.dss", ["800:150", "802:150", "808:150", "890:150"]
    live, frozen = (plan(master, banks=banks, controls=c) for c in ("live", "frozen"))
    savings = [run.result.base.loss_kw - run.result.plan.loss_kw for run in (live, frozen)]
    found = check(live, "tap-dependence")
    assert found.value == pytest.approx(100 * savings[1] / savings[0], rel=1e-3)
    assert not found.passed and "where a tap happens to land" in found.message


def test_lower_losses_can_come_with_more_energy_drawn(tmp_path):
    master = saved(tmp_path, chain(more="BatchEdit Load..* model=2"))
    outcome = plan(master, banks=["b5:900"])
    before, after = (solved(loaded(master, *wye_banks(banks))) for banks in ({}, {"b5": 900}))
    rise_kw = (after.source_kva - before.source_kva).real
    assert after.loss_kw < before.loss_kw and rise_kw > 0
    assert outcome.result.economics.source_kw_change == pytest.approx(rise_kw, rel=1e-4)
    found = check(outcome, "source-energy")
    assert found.value == pytest.approx(100 * rise_kw / before.source_kva.real, rel=1e-4)
    assert not found.passed


@pytest.mark.parametrize(
    ("name", "limit", "study"),
    [
        ("voltage-step", {"max_voltage_step_pct": 1.0}, {"mode": "semi-automatic"}),
        ("resonance", {"resonance_margin": 0.9}, {}),
        ("bank-voltage", {"max_bank_voltage_pct": 102.0}, {}),
        ("leading-pf", {"min_leading_pf": 0.99}, {"horizon": "daily"}),
        ("back-to-back", {"back_to_back_m": 5000}, {"mode": "semi-automatic"}),
        ("load-sensitivity", {"min_kept_off_load_pct": 79.5}, {}),
    ],
)
def test_an_enforced_check_changes_the_plan(name, limit, study, tmp_path):
    master = saved(tmp_path, chain(more=SHAPED))
    study = study | {"objective": "losses", "max_banks": 2}
    warned = plan(master, checks=limit, **study)
    held = plan(master, checks=limit | {"enforce": name}, **study)
    assert not check(warned, name).passed and warned.result.within_limits
    assert check(held, name).passed and check(held, name).enforced and placed(held)


@pytest.mark.parametrize("status", ["fixed", "exempt"])
def test_loads_that_ignore_loadmult_are_scaled_for_the_checks(status, master, tmp_path):
    stubborn = saved(tmp_path, chain(more=f"BatchEdit Load..* status={status}"), "stubborn.dss")
    usual, found = (plan(case, banks=["b5:1200"]) for case in (master, stubborn))
    for name in ("leading-pf", "load-sensitivity", "bank-voltage"):
        assert check(found, name).value == pytest.approx(check(usual, name).value, rel=1e-5)

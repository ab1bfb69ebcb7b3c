"""New regulator settings on models whose regulators are out of the ordinary."""

import json

import pytest
from opendssdirect import DSSException
from pytest import approx

from command_line import result_of, varplan
from feeders import (
    DAY,
    check,
    day_of,
    evaluator_of,
    exported_day,
    loaded,
    plan,
    profile,
    regulated,
    saved,
    solved,
)
from support import ROOT
from varplan.models.errors import InputError

MODELS = ROOT / "tests" / "data" / "regulators"


def judged(model, action, **settings):
    return plan(MODELS / model, banks=[], actions=[action], **settings)


def sheet(outcome):
    return {line.name: line.new for line in outcome.result.actions[0].settings}


def at_bottom(transformer, volts):
    return (
        f"Edit Transformer.{transformer} wdg=2 numtaps=8000",
        f"Edit RegControl.{transformer} vreg={volts} band=0.02 maxtapchange=8000",
    )


def test_the_bottom_of_the_band_is_reached_under_timed_controls():
    outcome = judged(
        "band-time.dss",
        "regulator:reg:vreg=119.5",
        horizon="daily",
        checks={"enforce": ["regulator-band"]},
    )
    plain = day_of(MODELS / "band-time.dss", "Set controlmode=static", *at_bottom("reg", 117.5))
    found = check(outcome, "regulator-band")
    assert found.details["lowest_pu"] == approx(plain.lowest.min(), abs=4e-4)
    assert plain.lowest.min() == approx(0.9469, abs=4e-4)
    assert not found.passed
    assert outcome.result.verdict == "hold"


def test_the_bottom_of_the_band_is_judged_past_the_next_regulator():
    outcome = judged("band-cascade.dss", "regulator:up:vreg=123", voltage_at="service")
    dss = loaded(MODELS / "band-cascade.dss", *at_bottom("up", 121))
    solved(dss)
    dss.Circuit.SetActiveBus("c")
    found = check(outcome, "regulator-band")
    assert found.details["lowest_pu"] == approx(dss.Bus.puVmagAngle()[0], abs=4e-4)
    assert dss.Bus.puVmagAngle()[0] == approx(0.9404, abs=4e-4)
    assert (found.passed, found.element) == (False, "c")


def test_an_order_names_the_bus_that_the_regulator_senses():
    outcome = plan(MODELS / "remote-bus.dss", preset="utility", max_banks=0, objective="energy")
    result = outcome.result
    assert "senses at bus c" in result.actions[0].summary
    assert sheet(outcome)["Senses at bus"] == "c"
    assert "Line-drop compensation R" not in sheet(outcome)
    assert result.verdict == "review"
    assert any("senses at bus c" in reason for reason in result.verdict_reasons)


def test_a_remote_pt_has_its_own_ratio():
    outcome = judged("remote-pt.dss", "regulator:reg:vreg=121")
    assert outcome.result.regulators[0].base_v == approx(120, abs=0.1)
    assert (sheet(outcome)["PT ratio"], sheet(outcome)["Senses at bus"]) == ("1", "lv")
    plain = solved(loaded(MODELS / "remote-pt.dss", "Edit RegControl.reg vreg=121"))
    assert outcome.result.plan.loss_kw == approx(plain.loss_kw, rel=1e-5)


def test_an_order_gives_the_compensation_that_acts():
    outcome = judged("ldc-z.dss", "regulator:reg:vreg=119")
    assert sheet(outcome) == {
        "Set point": "119",
        "Band": "2",
        "PT ratio": "60",
        "CT rating": "200",
        "Line-drop compensation Z": "5",
        "Phase": "ABC",
        "Time delay": "15",
        "In reverse flow": "goes on regulating the load side",
    }


@pytest.mark.parametrize(
    ("model", "action", "words"),
    [
        ("ldc-z.dss", "r=6:x=3", "LDC_Z=5, which replaces them"),
        ("remote-bus.dss", "r=6", "R and X would do nothing: RegControl.reg senses at bus c"),
        ("locked-tap.dss", "vreg=118", "Its tap is fixed, by MaxTapChange=0"),
    ],
)
def test_a_setting_that_would_not_act_is_refused(model, action, words):
    with pytest.raises(InputError, match=words):
        judged(model, f"regulator:reg:{action}", horizon="daily")


def test_a_locked_regulator_is_shown_with_its_reason_and_left_alone():
    master = MODELS / "locked-tap.dss"
    screen = " ".join(varplan("inspect", master).stdout.split())
    assert "No plan changes it. Its tap is fixed" in screen
    with evaluator_of(master, preset="utility") as opened:
        assert not opened.problem.space.free_devices


def test_a_regulator_on_an_autotransformer_is_shown_as_locked(tmp_path):
    more = """\
New AutoTrans.at windings=2 buses=[b4 far] conns=[s w] kvs=[12.47 12] kvas=[900 900]
New RegControl.at transformer=at winding=2 vreg=117"""
    master = saved(tmp_path, regulated(more=more))
    found = json.loads(varplan("inspect", master, "--json").stdout)["regulator_reports"]
    assert [(unit["vreg"], len(unit["locks"])) for unit in found] == [(125, 0), (117, 1)]
    with pytest.raises(InputError, match="on an AutoTrans"):
        plan(master, banks=[], actions=["regulator:at:vreg=116"])


def test_a_bypassed_regulator_is_said_first_and_gets_no_build(tmp_path):
    master, out = MODELS / "bypassed-regulator.dss", tmp_path / "run"
    assert varplan("inspect", master).stdout.startswith("The model has a fault.")
    done = varplan(
        *("evaluate", master, "--preset", "utility", "--profile", profile(tmp_path, DAY)),
        *("--bank", "d:900:fixed", "--out", out),
    )
    assert done.stdout.startswith("The model has a fault.")
    result = result_of(out)
    assert result["economics"]["annual_saving"] > 0
    assert result["verdict"] == "hold"
    assert [fault["elements"] for fault in result["model_faults"]] == [
        ["Transformer.reg", "Line.short"]
    ]
    page = (out / "report.html").read_text(encoding="utf-8")
    assert page.index("bypassed by Line.short") < page.index('<div class="verdict')


@pytest.mark.parametrize(
    ("edit", "setting"),
    [
        ("Edit RegControl.reg vreg=122 r=6 x=3 vlimit=123.5", "Set point"),
        ("Edit RegControl.reg vreg=122.3 band=0.4 tapwinding=1", "Band"),
    ],
    ids=["limit", "band"],
)
def test_a_regulator_that_hunts_is_mended(edit, setting, tmp_path):
    master = saved(tmp_path, regulated(more=edit))
    with pytest.raises(DSSException, match="485"):
        day_of(master)
    outcome = plan(master, preset="utility", max_banks=0)
    (fault,), (action,) = outcome.result.model_faults, outcome.result.actions
    assert (fault.kind, fault.elements, fault.mended) == ("hunting", ("Transformer.reg",), True)
    assert setting in [line.name for line in action.settings if line.old != line.new]
    assert outcome.result.verdict != "build"
    plain = exported_day(master, outcome, tmp_path)
    assert plain.loss_kw.sum() == approx(outcome.result.plan.loss_kwh, rel=1e-4)

"""What a result says of its plan: the verdict, the assumptions and the work orders."""

import pytest

from feeders import SHAPED, chain, check, plan, regulated, saved
from varplan.core.planning.actions.existing_bank import ResizeBank
from varplan.core.review.verdict import TOO_LITTLE
from varplan.core.review.violations import check_status

CALM = {"resonance_margin": 0, "min_leading_pf": 0.5}
BANK = "New Capacitor.old bus1=b5 kv=12.47 kvar=900"
CLOCK = f"{BANK}\nNew CapControl.old capacitor=old element=Line.l5 type=time on=7.5 off=21.5\n"


def judged(folder, more="", banks=(), **settings):
    master = saved(folder, chain(more=f"{more}\n{SHAPED}"))
    return plan(master, banks=list(banks), **{"horizon": "daily", "checks": CALM} | settings)


def said(outcome):
    return " ".join(outcome.result.verdict_reasons)


def sheet(outcome):
    return {line.name: (line.old, line.new) for line in outcome.result.actions[0].settings}


def test_a_plan_that_fails_a_check_is_not_simply_to_be_built(tmp_path):
    assert judged(tmp_path, banks=["b5:600"]).result.verdict == "build"
    outcome = judged(tmp_path, banks=["b5:600"], checks={"min_kept_off_load_pct": 99})
    assert not (failed := check(outcome, "load-sensitivity")).passed
    assert outcome.result.verdict == "review"
    assert said(outcome) == f"{failed.message} The plan causes this."


def test_a_small_rise_in_customers_energy_does_not_ask_for_a_review(tmp_path):
    outcome = judged(tmp_path, "BatchEdit Load..* model=4 cvrwatts=0.45", ["b5:600"])
    economics = outcome.result.economics
    assert 0 < economics.annual_customer_energy_cost < economics.annual_loss_saving
    assert outcome.result.verdict == "build"


def test_a_violation_that_the_plan_worsens_is_a_point_to_check(tmp_path):
    outcome = judged(tmp_path, banks=["b5:600"], limits="off", vmax=0.96, vmin=0.9)
    assert outcome.result.verdict == "review" and "further outside" in said(outcome)


def test_an_overload_that_is_cured_does_not_hide_one_that_is_caused(tmp_path):
    ratings = "Edit Line.l1 normamps=150\nEdit Line.l6 normamps=28"
    outcome = judged(tmp_path, ratings, ["b6:750"], overloads="off")
    assert outcome.result.plan.overloads == outcome.result.base.overloads == 1
    assert "1 of the lines and transformers above" in said(outcome)


def test_a_plan_is_not_said_to_meet_limits_that_it_breaks(tmp_path):
    outcome = judged(tmp_path, banks=["b5:5"], limits="strict", vmin=1.03)
    assert outcome.result.verdict == "hold" and "that it meets" not in said(outcome)


def test_frozen_controls_and_load_that_is_cut_off_are_points_to_check(tmp_path):
    frozen = judged(tmp_path, CLOCK, ["b3:300"], controls="frozen")
    assert "--controls live" in said(frozen)
    fuse = "New Fuse.f monitoredobj=Line.l6 ratedcurrent=9"
    assert "is cut off" in said(judged(tmp_path, fuse, ["b4:600"]))


def test_a_change_that_pays_too_little_is_not_said_not_to_pay(tmp_path):
    master = saved(tmp_path, regulated(vreg=119, km=3, more="BatchEdit Load..* model=1"))
    study = {"horizon": "daily", "regulators": "optimize", "max_banks": 0, "search": "exhaustive"}
    free = plan(master, regulator_cost=0, **study).result
    price = 0.8 * free.economics.annual_saving / (0.08 / (1 - 1.08**-20))
    result = plan(master, regulator_cost=price, **study).result
    assert result.verdict == "none" and result.best_rejected.annual_saving > 0
    assert result.best_rejected.rejected_because == TOO_LITTLE
    assert "pays for itself" not in result.verdict_reasons[0]


def test_a_voltage_step_that_the_feeder_has_today_is_not_the_plans_fault(tmp_path):
    study = {"checks": CALM | {"max_voltage_step_pct": 1}}
    study["actions"] = "retune:old:control=time:on=6.5:off=22.5"
    steps = [check(judged(tmp_path, more, **study), "voltage-step") for more in (CLOCK, BANK)]
    assert [(c.passed, check_status(c)) for c in steps] == [(True, "existing"), (False, "caused")]


def test_a_large_step_is_not_excused_once_it_no_longer_starts_from_a_low_voltage(tmp_path):
    own = "New CapControl.old capacitor=old element=Line.l5 type=voltage on=116 off=121\n"
    study = {"checks": CALM | {"max_voltage_step_pct": 1}}
    outcomes = [
        judged(tmp_path, f"{BANK}\n{own}", actions=f"retune:old:control={control}", **study)
        for control in ("voltage:on=116.5:off=121.5", "time:on=6.5:off=22.5")
    ]
    assert outcomes[0].result.existing_banks[0].before.max_operations_per_day
    assert [check(outcome, "voltage-step").passed for outcome in outcomes] == [True, False]


def test_a_removed_bank_is_not_said_to_be_kept_and_its_resonance_is_cured(tmp_path):
    outcome = judged(
        tmp_path, BANK, actions="remove:old", checks={"resonance_margin": 2, "enforce": "resonance"}
    )
    assert not any(text.endswith("are kept.") for text in outcome.result.assumptions)
    assert check_status(check(outcome, "resonance")) == "cured"


def test_a_resized_bank_that_does_not_deliver_its_new_rating_fails_a_self_check(
    tmp_path, monkeypatch
):
    assert "self-check" not in said(judged(tmp_path, BANK, actions="resize:old:kvar=600"))
    monkeypatch.setattr(ResizeBank, "dss_lines", lambda *_: ["! nothing"])
    outcome = judged(tmp_path, BANK, actions="resize:old:kvar=600")
    assert outcome.result.verdict == "hold" and "Capacitor.old delivers" in said(outcome)


@pytest.mark.parametrize(
    ("states", "state", "line"),
    [(0, "on", ("left open", "always on")), (1, "off", ("always on", "left open"))],
)
def test_a_work_order_gives_a_fixed_banks_true_state(states, state, line, tmp_path):
    outcome = judged(tmp_path, f"{BANK} states=[{states}]", actions=f"retune:old:state={state}")
    assert sheet(outcome) == {"Control": line}


def test_a_work_order_holds_every_setting_of_a_stepped_pf_control(tmp_path):
    outcome = judged(tmp_path, banks=["b4:900:automatic:3"], control="pf")
    control, lines = outcome.result.banks[0].controller, sheet(outcome)
    assert lines["Close at"][1] == f"{control.on_setting:g} lagging"
    assert lines["Close only above"][1].startswith(f"{3 * control.min_kvar_pct:g} kvar, lagging")
    assert lines["Delay to open"][1].startswith(f"{control.delays_s[-1]:g},")

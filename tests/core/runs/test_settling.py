"""A regulated feeder whose banks switch otherwise on a day's second round."""

import numpy as np
import pytest
from opendssdirect import DSSException

from feeders import (
    chain,
    check,
    evaluator_of,
    exported,
    loaded,
    placed,
    plan,
    planner,
    regulated,
    saved,
    solved,
)

# It is off at first, closes by day, and never opens again.
LATCHING = """\
New Capacitor.old bus1=b4 kv=12.47 kvar=600 states=[0]
New CapControl.old capacitor=old element=Line.l4 type=kvar ONsetting=250 OFFsetting=-900
"""
# The battery runs down from day to day, so the bank on a current control never repeats itself.
RESTLESS = """\
New Storage.s bus1=b3 kv=12.47 kwrated=1400 kva=2000 kwhrated=30000 dispmode=follow daily=given
New Capacitor.cur bus1=b3 kv=12.47 kvar=150
New CapControl.cur capacitor=cur element=Line.l1 type=current ctratio=1 ONsetting=75 OFFsetting=45
~ delay=99
"""
STUDY = {"horizon": "daily", "objective": "losses", "workers": 1}


@pytest.fixture(autouse=True, params=["small", "large"])
def size(request, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr("varplan.core.planning.effort._LARGE_NODES", 0)


def stated(master, banks, **study):
    return plan(master, banks=[f"{bank.bus}:{bank.kvar:g}" for bank in banks], **STUDY, **study)


def plain_rounds(master, *commands):
    """Three days on end in plain OpenDSS: by round, the kWh lost and the nodes' extremes."""
    dss = loaded(master, *commands, "Set mode=daily number=1 stepsize=1h")
    for _ in range(3):
        steps = [solved(dss) for _ in range(24)]
        volts = np.array([step.volts for step in steps])
        yield sum(step.loss_kw for step in steps), volts.min(), volts.max()


def test_an_evaluation_is_of_the_round_that_plain_opendss_settles_into(tmp_path):
    master = saved(tmp_path, regulated(vreg=120, more=LATCHING))
    with evaluator_of(master, sizes=[150, 450], **STUDY) as evaluator:
        space, latched = evaluator.problem.space, []
        for site in range(len(space.candidates)):
            found = evaluator.evaluate(one := (space.add(site, 0),))
            built = evaluator.designer.build(one)
            series = evaluator.solver.run(built, evaluator.scenarios[0]).series
            first, second, third = plain_rounds(master, *built.lines)
            assert second == pytest.approx(third) and first != pytest.approx(second, rel=1e-4)
            # With enough vars beyond it the old bank never closes, and only the tap differs.
            latched.append(bool(series.bank_steps[:, 0].any()))
            loss_kwh, *extremes = second if latched[-1] else first
            assert found.annual_loss_kwh == pytest.approx(365 * loss_kwh, rel=2e-5)
            assert [series.vmin_pu.min(), series.vmax_pu.max()] == pytest.approx(extremes, abs=2e-5)
    assert any(latched) and not all(latched)


def test_other_loads_are_tried_as_they_settle(tmp_path):
    master = saved(tmp_path, regulated(vreg=120, more=LATCHING.replace("=600", "=150")))
    outcomes = [plan(master, banks=banks, **STUDY) for banks in ([], ["b3:450"])]
    scripts = [exported(o, tmp_path / str(n)) / "banks.dss" for n, o in enumerate(outcomes)]

    def saved_kwh(load):
        runs = (plain_rounds(master, f'Redirect "{s}"', f"Set loadmult={load}") for s in scripts)
        return np.subtract(*([*rounds][1][0] for rounds in runs))

    shares = {f"load_{pct}_pct": 100 * saved_kwh(pct / 100) / saved_kwh(1) for pct in (90, 110)}
    assert check(outcomes[1], "load-sensitivity").details == pytest.approx(shares, abs=0.1)


def test_a_day_that_the_search_saw_settle_otherwise_is_verified_once(tmp_path, caplog):
    master = saved(tmp_path, regulated(vreg=120, more=LATCHING.replace("=600", "=150")))
    with caplog.at_level("INFO", "varplan"):
        found = plan(master, max_banks=1, **STUDY)
        assert caplog.text.count("the second time round") == 1
        given = stated(master, found.result.banks)
        assert caplog.text.count("the second time round") == 3
    assert placed(found) and found.deck.files == given.deck.files
    assert found.result.plan == given.result.plan
    searched = found.result.search.improvements[-1].objective
    assert searched == pytest.approx(found.result.plan.annual_loss_kwh, rel=1e-4)
    sensitivity = check(given, "load-sensitivity").value
    assert check(found, "load-sensitivity").value == pytest.approx(sensitivity, rel=1e-3)


@pytest.mark.slow
def test_the_plans_beside_the_winner_are_reported_as_they_settle(tmp_path):
    master = saved(tmp_path, regulated(vreg=120, more=LATCHING))
    with planner(master, max_banks=2, sizes=[150, 300, 450], **STUDY) as opened:
        result = opened.run(lower_budgets=True).result
    others = {p.banks: p.annual_loss_kwh for p in (*result.spending_levels, *result.saving_curve)}
    assert len(others) > 2
    for banks, loss_kwh in others.items():
        assert loss_kwh == pytest.approx(
            stated(master, banks).result.plan.annual_loss_kwh, rel=1e-4
        )


def test_hunting_that_begins_in_the_second_round_is_found(tmp_path):
    """The first bank latches at the second hour. The other hunts at the first, once that is on."""
    more = f"""\
New Loadshape.g npts=24 interval=1 mult={[0.35] + [1] * 23}
BatchEdit Load..* daily=g
{LATCHING.replace("=600", "=150")}
New Capacitor.h bus1=b1 kv=12.47 kvar=300
New CapControl.h capacitor=h element=Line.l1 type=kvar ONsetting=280 OFFsetting=60
"""
    master = saved(tmp_path, chain(buses=4, more=more))
    dss = loaded(master, "Set mode=daily number=24 stepsize=1h", "Solve", "Set number=1")
    with pytest.raises(DSSException, match="Max Control Iterations"):
        dss.Solution.Solve()
    assert plan(master, banks=[], **STUDY).result.base.hunting_hours == (1,)


def test_a_plan_that_would_settle_is_not_compared_with_a_base_case_that_never_does(tmp_path):
    text = regulated(vreg=120).replace("Set voltagebases", f"{LATCHING}{RESTLESS}Set voltagebases")
    master = saved(tmp_path, text)
    for bus in ("b2", "b3"):
        found = plan(master, banks=[f"{bus}:1500"], limits="off", **STUDY)
        bank = f"New Capacitor.new bus1={bus} kv=12.47 kvar=1500"
        first, second, _ = (kwh for kwh, *_ in plain_rounds(master, bank))
        assert first != pytest.approx(second, rel=0.01)
        assert found.result.plan.loss_kwh == pytest.approx(first, rel=1e-4)


def test_where_the_base_case_never_repeats_a_plan_is_given_by_its_first_round_too(tmp_path):
    text = regulated(vreg=120).replace("Set voltagebases", f"{LATCHING}{RESTLESS}Set voltagebases")
    master, study = saved(tmp_path, text), {"limits": "off"}
    found = plan(master, max_banks=1, sizes=[300], candidates=["b1", "b2"], **STUDY, **study)
    assert placed(found) and b"cycle repeats" not in found.deck.files["banks.dss"]
    assert found.result.plan == stated(master, found.result.banks, **study).result.plan

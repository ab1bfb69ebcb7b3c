"""The search gets past plans that fail, and those that only many changes at once can better."""

import pytest

from benchmarks.small_feeders import small_feeder
from feeders import SHAPED, chain, day_of, evaluator_of, plan, profile, saved
from support import DATA, needs_data, reference
from varplan.core import api
from varplan.core.planning.solver import Solver

THREE_LOADS = """\
New Circuit.f basekv=12.47 pu=1.03 bus1=p0 mvasc3=200 mvasc1=180
New Linecode.a nphases=3 r1=0.37 x1=0.42 r0=0.62 x0=1.3 c1=9 c0=4 units=km normamps=340
{spans}
New Load.town bus1=p2 kv=12.47 kw=1500 pf=0.88 vminpu=0.85
New Load.farms bus1=p3 kv=12.47 kw=800 pf=0.88 vminpu=0.85
New Load.quarry bus1=p4 kv=12.47 kw=1200 pf=0.85 vminpu=0.85
Set voltagebases=[12.47]
Calcvoltagebases
"""
SPAN = "New Line.l{1} bus1=p{0} bus2=p{1} linecode=a length=1.5 units=km"
TOUCHY = """\
New Capacitor.old bus1=b4 kv=12.47 kvar=600
New CapControl.old capacitor=old element=Line.l1 terminal=1 type=kvar onsetting=200 offsetting=-250
"""
PICK_UP = """\
New Line.tie bus1=p4 bus2=east linecode=a length=1.5 units=km
New Load.east bus1=east kv=12.47 kw=1100 pf=0.88 vminpu=0.85
Calcvoltagebases
"""


def test_the_bank_that_hunts_is_named(tmp_path):
    master = saved(tmp_path, chain(buses=4, pu=1.03, more=SHAPED))
    banks = ["b1:150", "b4:900:automatic:1:control=voltage:on=121:off=121.2", "b2:150"]
    with evaluator_of(master, horizon="daily", banks=banks) as evaluator:
        found = evaluator.evaluate(stated := evaluator.problem.space.pinned)
    assert found.failure == "its controls hunt"
    assert found.at_fault == tuple(action.subject for action in stated if action.switched)


@pytest.mark.parametrize(("kw", "hours"), [(0, 1), (900, 2)])
def test_a_large_feeder_is_swept_at_more_than_its_peak_under_a_sun(
    kw, hours, tmp_path, monkeypatch
):
    monkeypatch.setattr("varplan.core.planning.effort._LARGE_NODES", 0)
    sweep, swept = Solver.sweep, []
    monkeypatch.setattr(Solver, "sweep", lambda s, r: swept.append(r.hours) or sweep(s, r))
    pv = f"New PVSystem.farm bus1=b3 kv=12.47 pmpp={kw} kva={kw}\n" * bool(kw)
    master, day = saved(tmp_path, chain(more=pv)), reference()["day"]["multipliers"]
    plan(master, profile=profile(tmp_path, day), banks=["b4:600:automatic:1:control=kvar"])
    assert min(len(swept[0]), 2) == hours


def test_a_failed_check_does_not_hide_the_plans_with_fewer_banks(tmp_path):
    master = saved(tmp_path, chain(buses=6, pu=1.04, more=SHAPED))
    study = {"horizon": "daily", "checks": {"enforce": ["load-sensitivity"]}}
    study["checks"]["min_kept_off_load_pct"] = 80
    whole, alone = (plan(master, max_banks=most, **study).result for most in (4, 1))
    assert len(whole.banks) > 1
    (one,) = (point for point in whole.saving_curve if point.bank_count == 1)
    assert one.annual_saving > 0.95 * alone.economics.annual_saving > 0


def test_a_bank_of_the_feeder_that_a_plan_makes_hunt_is_changed(tmp_path):
    """Its band is narrower than its kvar, and new banks bring the flow to where it then hunts."""
    master = saved(tmp_path, chain(buses=5, pu=1.04, kvar=560, km=1.2, more=TOUCHY + SHAPED))
    free, kept = (plan(master, horizon="daily", existing=w).result for w in ("optimize", "keep"))
    assert "Capacitor.old" in {action.element for action in free.actions}
    assert free.economics.annual_saving > 2 * kept.economics.annual_saving


def test_a_bank_that_is_too_dear_to_change_does_not_bar_a_small_plan_beside_it(tmp_path):
    master = saved(tmp_path, chain(buses=5, pu=1.04, kvar=560, km=1.2, more=TOUCHY + SHAPED))
    work = "retune", "remove", "move", "resize", "new_control"
    study = {"horizon": "daily", "max_banks": 3} | {f"{name}_cost": 1e5 for name in work}
    free, kept = (plan(master, existing=w, **study).result for w in ("optimize", "keep"))
    assert free.economics.annual_saving >= 0.98 * kept.economics.annual_saving > 0


def test_a_regulator_is_offered_under_a_rule_of_stagnation_too(tmp_path):
    master = saved(tmp_path, chain(buses=5, pu=1.0, km=4, kw=600, kvar=100))
    study = {"limits": "repair", "max_regulators": 1, "max_banks": 2}
    result = plan(master, genetic={"stagnation": 3}, **study).result
    assert "new-regulator" in {action.kind for action in result.actions}


@pytest.mark.slow
def test_a_new_regulator_is_not_kept_from_its_best_place_by_a_near_miss(tmp_path):
    """The first plans with one there just break a limit. One span nearer, 162,000 is the most."""
    money = plan(saved(tmp_path, small_feeder(28)), preset="utility").result.economics
    assert money.annual_saving + money.annual_repair_value > 195_000


def test_a_back_feed_is_cured_for_no_more_than_a_plan_made_by_hand(tmp_path):
    """Three banks do it for 35,000. Any one change from a plan of four is for the worse."""
    spans = "\n".join(SPAN.format(n, n + 1) for n in range(4))
    master = saved(tmp_path, THREE_LOADS.format(spans=spans))
    script, day = saved(tmp_path, PICK_UP, "pick-up.dss"), reference()["day"]["multipliers"]
    study = {"profile": profile(tmp_path, day), "scenario": [str(script)]}
    run = api.plan(master, out=tmp_path / "run", **study)
    assert run.result.economics.installed_cost <= 35_000
    banks = f'Redirect "{tmp_path / "run" / "banks.dss"}"'
    shape = f"New Loadshape.day npts=24 interval=1 mult={day}", "BatchEdit Load..* daily=day"
    for edits in ((), (f'Redirect "{script}"',)):
        volts = day_of(master, *edits, banks, *shape)
        assert volts.lowest.min() >= 0.95 and volts.highest.max() <= 1.05
    assert day_of(master, f'Redirect "{script}"', *shape).lowest.min() < 0.93


@pytest.mark.slow
@needs_data
def test_a_cure_is_found_though_the_first_plans_that_give_it_hunt():
    """Plans that leave some customers low are worth about 44,600 a year."""
    master = DATA / "opendss/IEEETestCases/37Bus/ieee37.dss"
    money = api.plan(master, profile=DATA / "day.csv").result.economics
    assert money.annual_saving + money.annual_repair_value > 52_000

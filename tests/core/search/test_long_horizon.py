"""The search of a regulated feeder over a long horizon."""

import numpy as np
import pytest

from feeders import DAY, SHAPED, chain, check, placed, plan, regulated, saved
from support import ROOT
from varplan.core.review import verification
from varplan.core.review.check_context import CheckContext
from varplan.core.runs import mends
from varplan.core.runs import search_and_verify as rounds
from varplan.models.errors import NoFeasiblePlanError


def thirteen_days(folder):
    hours = np.arange(24 * 13)
    load = 0.6 + 0.25 * np.sin(hours * np.pi / 12) + 0.1 * np.sin(hours / 50)
    np.savetxt(folder / "p.csv", load, "%.3f")
    return str(folder / "p.csv")


def test_only_the_best_mend_of_a_control_that_hunts_is_solved_at_every_step(tmp_path, monkeypatch):
    verify, verified = mends.verify_plan, []
    monkeypatch.setattr(mends, "verify_plan", lambda *a: verified.append(a[1]) or verify(*a))
    master = ROOT / "tests" / "data" / "banks" / "hunting" / "Master.dss"
    result = plan(master, profile=thirteen_days(tmp_path), existing="optimize", max_banks=0).result
    assert result.base.hunting_hours and not result.plan.hunting_hours
    assert [fault.mended for fault in result.model_faults] == [True]
    assert len(verified) == 1


def test_a_locked_bank_that_hunts_does_not_hide_the_day_of_a_free_one(tmp_path, monkeypatch):
    monkeypatch.setattr(mends, "_MOST_DAYS", 1)
    load = np.outer(np.random.default_rng(3).uniform(0.5, 1, 30), DAY).ravel().round(3)
    lines = [f"New Loadshape.all npts=720 interval=1 mult={load.tolist()}"]
    lines += ["BatchEdit Load..* daily=all"]
    for n, day in enumerate((2, 17)):  # each bank is larger than its band, and closes on one day
        spike = [1 if hour == 24 * day + 10 else 0.3 for hour in range(720)]
        lines += [
            f"New Loadshape.s{n} npts=720 interval=1 mult={spike}",
            f"New Line.tap{n} like=l1 bus1=b1 bus2=p{n}",
            f"New Load.tap{n} bus1=p{n} kv=12.47 kw=200 kvar=150 daily=s{n}",
            f"New Capacitor.c{n} bus1=p{n} kv=12.47 kvar=100 states=[0]",
            f"New CapControl.c{n} capacitor=c{n} element=Line.tap{n} type=kvar on=130 off=90",
        ]
    master = saved(tmp_path, chain(kw=1000, more="\n".join(lines)))
    study = {"horizon": "auto", "existing": "optimize", "lock": "c0", "max_banks": 0}
    work = "retune", "remove", "move", "resize", "new_control"  # too dear to do for a saving
    result = plan(master, **study, **{f"{name}_cost": 1e5 for name in work}).result
    assert (len(result.base.hunting_hours), len(result.plan.hunting_hours)) == (2, 1)


def test_a_leader_that_hunts_costs_no_further_round(tmp_path, monkeypatch):
    monkeypatch.setattr("varplan.core.planning.effort._LARGE_NODES", 0)
    master = saved(tmp_path, regulated(vreg=120))
    study = {"profile": thirteen_days(tmp_path), "objective": "losses", "max_banks": 1}
    (best_bus,) = placed(plan(master, **study))

    def hunts_at_that_bus(evaluator, built):
        return (1, "it") if any(bank.bus == best_bus for bank in built.banks.values()) else None

    monkeypatch.setattr(verification, "hunts_in_sweep", hunts_at_that_bus)
    outcome = plan(master, **study)
    assert len(placed(outcome)) == 1 and best_bus not in placed(outcome)
    assert outcome.result.search.rounds == 1
    assert not any("limits hold the plan back" in text for text in outcome.result.warnings)


@pytest.mark.parametrize("long", [True, False])
def test_a_winner_that_fails_load_sensitivity_costs_no_further_round_and_no_full_run(
    long, tmp_path, monkeypatch
):
    monkeypatch.setattr("varplan.core.planning.effort._LARGE_NODES", 0)
    study = {"profile": thirteen_days(tmp_path)} if long else {"horizon": "daily"}
    study |= {"objective": "losses", "max_banks": 1}
    study["checks"] = {"enforce": ["load-sensitivity"]}
    master, gain, verify = saved(tmp_path, regulated(vreg=120)), CheckContext.gain, rounds.verify
    asked, verified = set(), []

    def fragile(context, scale):
        buses = {bank.bus for bank in context.built.banks.values()}
        asked.add(context.plan)
        return 0.0 if scale != 1 and buses == fails_at else gain(context, scale)

    def counted(evaluator, plan, *rest):
        verified.append({action.site.name for action in plan})
        return verify(evaluator, plan, *rest)

    monkeypatch.setattr(CheckContext, "gain", fragile)
    monkeypatch.setattr(rounds, "verify", counted)
    fails_at = set()
    first = plan(master, **study)
    assert first.result.search.rounds == 1 and asked

    fails_at, verified[:] = set(placed(first)), []
    second = plan(master, **study)
    assert len(placed(second)) == 1 and fails_at not in verified
    assert second.result.search.rounds == 1 and check(second, "load-sensitivity").passed


@pytest.mark.slow
def test_a_bounded_search_holds_each_leader_to_load_sensitivity(tmp_path, monkeypatch):
    """A second search might have no solves left, and so end with no plan."""
    study = {"profile": thirteen_days(tmp_path), "objective": "losses", "max_banks": 1}
    study |= {"checks": {"enforce": ["load-sensitivity"]}, "regulators": "optimize"}
    master, gain = saved(tmp_path, regulated(vreg=120)), CheckContext.gain
    first = plan(master, **study)

    def fragile(context, scale):
        fails = {bank.bus for bank in context.built.banks.values()} == set(placed(first))
        return 0.0 if scale != 1 and fails else gain(context, scale)

    monkeypatch.setattr(CheckContext, "gain", fragile)
    second = plan(master, max_solves=first.result.search.solves + 100, **study)
    assert len(placed(second)) == 1 and set(placed(second)) != set(placed(first))


def test_a_pinned_control_that_cannot_be_set_is_a_clear_error(tmp_path):
    old = "New Capacitor.old bus1=b2.2 phases=1 kv=7.2 kvar=300"
    with pytest.raises(NoFeasiblePlanError, match="control"):
        plan(
            saved(tmp_path, regulated(vreg=122, more=old)),
            profile=thirteen_days(tmp_path),
            actions="retune:old:control=voltage:on=121:off=121.1",
            candidates=["b3"],
            checks={"enforce": ["load-sensitivity"]},
        )


def test_a_device_that_hunts_under_every_plan_that_leaves_it_is_changed(tmp_path, monkeypatch):
    old = """New Capacitor.old bus1=b2 kv=12.47 kvar=150
New CapControl.old capacitor=old element=Line.l3 type=kvar onsetting=100 offsetting=-100
"""
    master = saved(tmp_path, chain(more=old + SHAPED))
    study = {"preset": "utility", "horizon": "daily", "seasons": "ignore", "max_banks": 1}
    study |= {"limits": "no-worse", "max_regulators": 0}
    study |= dict.fromkeys(("resize_cost", "move_cost", "remove_cost", "retune_cost"), 9000)

    def hunts_if_left(evaluator, built):
        is_left = all(action.kind == "add" for action in built.plan)
        return (1, "Capacitor.old") if built.plan and is_left else None

    assert [action.kind for action in plan(master, **study).result.actions] == ["add"]
    monkeypatch.setattr(verification, "hunts_in_sweep", hunts_if_left)
    changed = {action.element.lower() for action in plan(master, **study).result.actions}
    assert "capacitor.varplan_1" in changed and any("old" in name for name in changed)

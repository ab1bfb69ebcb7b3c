"""`varplan plan`: line controls, repair, whole economics and the verdict, against plain OpenDSS."""

import numpy as np
import pytest

from feeders import (
    SHAPED,
    chain,
    check,
    day_of,
    exported,
    exported_day,
    loaded,
    plain_day,
    plan,
    saved,
    solved,
    wye_banks,
)
from varplan.models.bank import BankSpec
from varplan.models.errors import InputError, NoFeasiblePlanError
from varplan.models.study import Study

SHIFT = [0.1] * 7 + [1.0] * 10 + [0.1] * 7
WORKS = f"New Loadshape.shift npts=24 interval=1 mult={SHIFT}\nBatchEdit Load..* daily=shift\n"


@pytest.fixture(scope="module")
def works(tmp_path_factory):
    """No one load is near a bank's size, and a fixed bank would lead all night."""
    folder = tmp_path_factory.mktemp("works")
    master = saved(folder, chain(buses=8, km=1.4, pu=1.04, kw=330, kvar=280, more=WORKS))
    outcome = plan(master, preset="utility", sizes="600,900,1200", max_regulators=0)
    return master, outcome, exported(outcome, folder / "run")


def test_a_switched_bank_is_an_ordinary_one(works):
    master, outcome, folder = works
    result, day = outcome.result, plain_day(master, folder, outcome.result.banks)
    assert result.verdict in ("build", "review") and result.economics.annual_saving > 0
    assert result.plan.loss_kwh == pytest.approx(day.loss_kwh, rel=1e-5)
    assert result.banks and all(c.passed for c in result.checks if c.enforced)
    for bank, on in zip(result.banks, day.steps_on.T, strict=True):
        control, number = bank.controller, int(bank.bus[1])
        assert (bank.mode, bank.steps, on.tolist()) == ("automatic", 1, [s == 1 for s in SHIFT])
        assert (control.element, control.terminal, control.phase) == (f"Line.l{number + 1}", 1, 1)
        assert (control.pt_ratio, control.reclose_block_s) == (60, 300)
        assert 110 <= control.override_vmin_v <= 114 and 125.5 <= control.override_vmax_v <= 127
        band = control.dead_band * (control.ct_ratio if control.type == "current" else 1)
        assert (
            band >= {"kvar": bank.kvar / 4, "current": 5}[control.type]
            and bank.max_operations_per_day == 2
        )


def test_each_bank_has_other_poles_whose_loss_is_told(works):
    master, outcome, _ = works
    action, *others = outcome.result.actions
    assert action.other_poles
    pole = action.other_poles[0]
    moved = [f"{pole.bus}:{action.bank.kvar:g}:automatic", *(str(other.spec) for other in others)]
    there = plan(master, preset="utility", banks=moved).result.economics.annual_saving
    change = there - outcome.result.economics.annual_saving
    assert pole.annual_saving_change == pytest.approx(change, abs=0.3 * abs(change) + 30)


def test_a_printed_plan_reads_back_as_itself(works):
    master, outcome, _ = works
    texts = [str(action.spec) for action in outcome.result.actions]
    again = plan(master, horizon="daily", banks=texts)
    assert again.result.plan.loss_kwh == pytest.approx(outcome.result.plan.loss_kwh, rel=1e-9)
    assert [b.controller for b in again.result.banks] == [
        b.controller for b in outcome.result.banks
    ]
    assert BankSpec.parse(str(BankSpec(bus="m", kvar=900, mode="automatic", steps=3))).steps == 3


@pytest.mark.parametrize("control", ["kvar", "current", "voltage", "time"])
def test_each_line_control_follows_the_load(control, works, tmp_path):
    master = works[0]
    outcome = plan(
        master, horizon="daily", max_steps=1, banks=["b5:900:automatic"], control=control
    )
    day = plain_day(master, exported(outcome, tmp_path), outcome.result.banks)
    assert outcome.result.banks[0].controller.type == control
    assert day.steps_on[:, 0].tolist() == [share == 1 for share in SHIFT]


def test_the_economics_are_whole(tmp_path):
    master = saved(tmp_path, chain(more=f"BatchEdit Load..* model=2\n{SHAPED}"))
    outcome = plan(master, horizon="daily", banks=["b4:600"], maintenance_rate=0.03, kva_value=40)
    economics, before = outcome.result.economics, day_of(master)
    after = exported_day(master, outcome, tmp_path / "run")
    saved_kw = before.loss_kw - after.loss_kw
    losses, recovery = 0.075 * 365 * saved_kw.sum() + 95 * saved_kw[17], 0.08 / (1 - 1.08**-20)
    assert economics.annual_maintenance == pytest.approx(0.03 * 8400)
    assert economics.annual_saving == pytest.approx(
        losses + 40 * economics.released_kva - 8400 * (recovery + 0.03), rel=1e-3
    )
    drawn_kwh = 365 * (after.source_kw - before.source_kw + saved_kw).sum()
    assert economics.annual_customer_energy_cost == pytest.approx(0.075 * drawn_kwh, rel=1e-3)
    assert any("Customers draw" in reason for reason in outcome.result.verdict_reasons)


@pytest.fixture(scope="module")
def sagging(tmp_path_factory):
    """Losses cost next to nothing, so that only repair can pay for a bank."""
    master = saved(tmp_path_factory.mktemp("sag"), chain(pu=1.0, km=2.6, more=SHAPED))
    return master, {
        "horizon": "daily",
        "energy_price": 0.001,
        "demand_price": 1,
        "voltage_at": "service",
    }


def test_repair_buys_what_is_worth_its_price_and_never_counts_that_as_saved(sagging, tmp_path):
    master, study = sagging
    cheap, dear = (
        plan(master, limits="repair", violation_price=price, **study) for price in (0.01, 500)
    )
    assert cheap.result.verdict == "none" and cheap.result.best_rejected.annual_saving < 0
    assert cheap.result.base.service_violations == (day_of(master).lowest < 0.9499).sum() > 0
    assert exported_day(master, dear, tmp_path).lowest.min() >= 0.9499
    result = dear.result
    assert (result.verdict, result.plan.service_violations) == ("review", 0)
    assert result.economics.annual_saving == pytest.approx(
        result.base.annual_cost - result.plan.annual_cost
    )
    assert result.economics.annual_saving < 0
    assert result.economics.annual_repair_value == pytest.approx(500 * result.base.violation_kw)
    wanted = {"max_banks": 3, "sizes": "600,900", "candidates": "b3,b4,b5,b6"}
    least = plan(master, limits="strict", search="exhaustive", **wanted, **study).result
    assert result.economics.installed_cost <= least.economics.installed_cost


def test_repair_returns_a_partial_fix_where_strict_names_it(sagging):
    master, study = sagging
    study = study | {"sizes": "600", "max_banks": 1}
    result = plan(master, limits="repair", **study).result
    assert 0 < result.plan.service_violations < result.base.service_violations
    with pytest.raises(
        NoFeasiblePlanError, match=r"nearest \(b[56]:600.*bus b6 is at.*--limits repair"
    ):
        plan(master, limits="strict", **study)


def test_overloads_are_parted_from_voltage(tmp_path):
    master = saved(tmp_path, chain(more="Edit Line.l1 normamps=50"))
    with pytest.raises(NoFeasiblePlanError, match="rating"):
        plan(master, limits="strict", max_banks=1)
    assert plan(master, limits="strict", overloads="no-worse", max_banks=1).result.banks


def test_a_check_that_fails_today_counts_only_if_the_plan_makes_it_worse(tmp_path):
    master = saved(tmp_path, chain(more="New Capacitor.hot bus1=b6 kv=10.5 kvar=100"))
    far, near = (check(plan(master, banks=[bank]), "bank-voltage") for bank in ("b0:5", "b6:900"))
    assert far.value > 110 and far.passed and far.fails_today
    assert near.value > near.value_today and not near.passed


def test_a_snapshot_plan_that_fails_over_time_says_so_first(works):
    master = works[0]
    outcome = plan(master)
    result, trial = outcome.result, outcome.result.over_time
    banks = [f"New Capacitor.c{b.bus} bus1={b.bus} kv=12.47 kvar={b.kvar}" for b in result.banks]
    before, after = day_of(master), day_of(master, *banks)
    saving = 0.075 * 365 * (before.loss_kw - after.loss_kw).sum() + 95 * (
        result.base.loss_kw - result.plan.loss_kw
    )
    assert trial.annual_saving == pytest.approx(
        saving - result.economics.annual_bank_cost, rel=1e-3
    )
    assert trial.new_voltage_violations >= (after.highest > 1.0501).sum() > 0
    assert (result.verdict, result.verdict_reasons[0], result.warnings[0]) == (
        "hold",
        trial.message,
        trial.message,
    )


def test_no_bank_is_said_not_to_pay_unless_the_search_has_shown_it(tmp_path):
    master = saved(tmp_path, chain())
    stopped, dear = (plan(master, bank_cost=1e6, max_solves=most).result for most in (1, None))
    assert stopped.verdict == dear.verdict == "none"
    assert "pays" not in " ".join(stopped.verdict_reasons)
    assert "--max-solves" in stopped.verdict_reasons[0]
    assert plan(master, max_solves=1).result.economics.annual_saving > 0
    assert (
        "pays for itself" in dear.verdict_reasons[0] and "would lose $" in dear.verdict_reasons[1]
    )


def test_a_model_with_no_shapes_is_planned_on_an_assumed_cycle_and_helps_on_another(tmp_path):
    outcome = plan(saved(tmp_path, chain(pu=1.03)), preset="utility")
    assert outcome.result.verdict == "review" and "assumed" in outcome.result.verdict_reasons[-1]
    other = saved(tmp_path, chain(pu=1.03, more=SHAPED), "other.dss")
    after = exported_day(other, outcome, tmp_path / "run")
    assert after.loss_kw.sum() < 0.9 * day_of(other).loss_kw.sum() and np.max(after.highest) <= 1.05


def test_a_copied_study_is_validated():
    study = Study(case="demo", banks=[], pin=["mill:300", "dairy:150"], max_banks=1)
    with pytest.raises(InputError, match="2 banks are pinned"):
        study.model_copy(update={"banks": None})


@pytest.mark.parametrize("objective", ["cost", "losses"])
def test_other_poles_keep_at_least_half_of_the_gain(objective, tmp_path):
    master = saved(tmp_path, chain(kw=100, kvar=20, more="Edit Load.d6 kw=900 kvar=900"))
    study = {"sites": "buildable", "max_banks": 1, "sizes": [900], "limits": "off", "workers": 1}
    buses = ["b1", "b2", "b4", "b5", "b6"]
    (action,) = plan(master, objective=objective, candidates=buses, **study).result.actions
    today = solved(loaded(master)).loss_kw
    gain = {bus: today - solved(loaded(master, *wye_banks({bus: 900}))).loss_kw for bus in buses}
    assert action.bus == "b6" and gain["b2"] < gain["b6"] / 2 < gain["b4"]
    assert [pole.bus for pole in action.other_poles] == ["b5", "b4"]

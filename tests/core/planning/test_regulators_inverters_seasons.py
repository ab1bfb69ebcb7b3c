"""New line regulators, inverter settings and seasonal banks, against plain OpenDSS."""

import numpy as np
import pandas
import pytest

from feeders import (
    DAY,
    SHAPED,
    chain,
    day_of,
    evaluator_of,
    exported,
    exported_day,
    loaded,
    plan,
    saved,
    solved,
)
from support import needs_epri, peak_study
from varplan.core import api
from varplan.core.inputs.loading import load_inputs
from varplan.core.runs.planner import Planner
from varplan.models.actions import ActionSpec

RURAL = chain(buses=5, pu=1.04, km=6, kw=480, kvar=60, more=SHAPED)
SUN = [0] * 6 + [0.1, 0.3, 0.55, 0.75, 0.9, 1, 1, 0.9, 0.75, 0.55, 0.3, 0.1] + [0] * 6
PLANT = f"""{SHAPED}New Loadshape.sun npts=24 interval=1 mult={SUN}
New PVSystem.farm bus1=b4 kv=12.47 kva=3300 pmpp=3000 daily=sun %cutin=0 %cutout=0
"""
SOLAR = chain(buses=4, pu=1.025, km=2.5, kw=200, kvar=40, more=PLANT)
STUDY = {"preset": "utility", "horizon": "daily", "seasons": "ignore"}
STUDY |= {"vmin": 0.95, "violation_price": 1000}


def kinds(outcome):
    return [action.kind for action in outcome.result.actions]


def agrees(master, outcome, folder):
    day, figures = exported_day(master, outcome, folder), outcome.result.plan
    assert figures.service_vmin_pu == pytest.approx(day.lowest.min(), abs=1e-4)
    assert figures.service_vmax_pu == pytest.approx(day.highest.max(), abs=1e-4)
    assert figures.loss_kwh == pytest.approx(day.loss_kw.sum(), rel=1e-3)
    return day


def test_a_regulator_cures_what_banks_cannot_and_is_bought_only_if_it_earns_its_price(tmp_path):
    master = saved(tmp_path, RURAL)
    outcome = plan(master, **STUDY)
    day = agrees(master, outcome, tmp_path / "run")
    assert day_of(master).lowest.min() < 0.93
    assert 0.95 <= day.lowest.min() <= day.highest.max() <= 1.05
    (order,) = (action for action in outcome.result.actions if action.kind == "new-regulator")
    names = {setting.name for setting in order.settings}
    assert {"Set point", "Band", "First-house limit", "Time delay", "In reverse flow"} <= names
    assert "new-regulator" not in kinds(plan(master, **STUDY | {"violation_price": 2}))


@pytest.mark.slow
def test_the_offer_of_a_regulator_does_not_spoil_a_plan_of_banks(tmp_path):
    master = saved(tmp_path, chain(buses=4, pu=1.03, km=2, kw=800, kvar=480, more=SHAPED))
    study = {"preset": "utility", "horizon": "daily"}
    with_offer, without = (plan(master, max_regulators=n, **study).result for n in (1, 0))
    assert with_offer.base.service_violations > 0 == without.plan.service_violations
    assert with_offer.economics.annual_saving >= 0.98 * without.economics.annual_saving


def test_an_ungrounded_line_gets_a_delta_regulator(tmp_path):
    source = """Edit Vsource.source bus1=hv basekv=12.47
New Transformer.sub buses=[hv b0] conns=[delta delta] kvs=[12.47 12.47] kvas=[9000 9000] xhl=1
BatchEdit Load..* conn=delta
"""
    master = saved(tmp_path, RURAL.replace("Set voltagebases", source + "Set voltagebases"))
    outcome = plan(master, banks=[], actions=["new-regulator:l3:vreg=124"], **STUDY)
    assert "delta" in outcome.result.actions[0].summary
    dss = loaded(master, f'Redirect "{exported(outcome, tmp_path / "run") / "banks.dss"}"')
    solved(dss)
    dss.Circuit.SetActiveElement("Line.l3")
    volts = np.array(dss.CktElement.Voltages()).view(complex)[:3]
    assert np.abs(volts - np.roll(volts, 1)) / 12470 == pytest.approx([124 / 120] * 3, abs=0.012)


def test_inverters_cure_an_overvoltage_only_where_they_may_be_set(tmp_path):
    master, study = saved(tmp_path, SOLAR), STUDY | {"max_regulators": 0}
    outcome = plan(master, inverters="optimize", **study)
    assert kinds(outcome) == ["inverter"]
    assert agrees(master, outcome, tmp_path / "run").highest.max() <= 1.05
    assert b"PARAMETER,VALUE" in outcome.deck.files["settings_pvsystem_farm.csv"]
    kept = plan(master, **study)
    assert kinds(kept) == [] and kept.result.plan.service_vmax_pu > 1.055
    assert "volt-var curve" in " ".join(kept.result.verdict_reasons)
    assert kinds(plan(master, inverters="optimize", lock="farm", **study)) == []


def test_a_curve_is_the_standard_s_and_curtailed_energy_is_counted(tmp_path):
    master = saved(tmp_path, SOLAR.replace("kva=3300", "kva=3000"))
    outcome = plan(master, banks=[], actions=["inverter:farm:curve=b"], **STUDY)
    dss = loaded(master, f'Redirect "{exported(outcome, tmp_path / "run") / "banks.dss"}"')
    dss("Set mode=daily number=1 stepsize=1h")
    curtailed_kwh = 0
    for sun in SUN:
        solved(dss)
        dss.Circuit.SetActiveElement("PVSystem.farm")
        kw, kvar = -np.array(dss.CktElement.TotalPowers()[:2])
        pu = dss.CktElement.VoltagesMagAng()[0] / (12470 / 3**0.5)
        wanted = 3000 * np.interp(pu, [0.92, 0.98, 1.02, 1.08], [0.44, 0, 0, -0.44])
        assert kvar == pytest.approx(wanted * (sun > 0), abs=15)
        curtailed_kwh += 365 * (3000 * sun - kw)
    assert curtailed_kwh > 1000
    assert outcome.result.curtailed_kwh == {"PVSystem.farm": pytest.approx(curtailed_kwh, rel=0.02)}


def test_a_power_factor_holds_where_the_inverter_clips_and_curtailment_is_no_sale(tmp_path):
    master = saved(tmp_path, SOLAR.replace("kva=3300", "kva=2700"))
    study = STUDY | {"banks": [], "actions": ["inverter:farm:pf=-0.9"], "retail_price": 0.2}
    result = plan(master, **study).result
    assert result.curtailed_kwh["PVSystem.farm"] > 100_000
    assert result.economics.annual_saving < -0.075 * 100_000
    assert not [warning for warning in result.warnings if "self-check" in warning]


def test_with_every_kind_on_offer_the_search_equals_enumeration(tmp_path):
    master = saved(tmp_path, chain(buses=4, pu=1.025, km=4, kw=520, kvar=260, more=PLANT))
    study = STUDY | {"inverters": "optimize", "candidates": ["b3"], "sizes": [600], "mode": "fixed"}
    found, best = (
        plan(master, search=name, margin="none", **study).result
        for name in ("memetic", "exhaustive")
    )
    assert found.base.violation_kw > 0
    assert {action.spec for action in found.actions} == {action.spec for action in best.actions}


def summer_peak(folder):
    hours = pandas.date_range("2023-01-01", periods=8760, freq="h")
    load = np.where(hours.month.isin([5, 6, 7, 8, 9]), 0.9, 0.2) + 0.1 * np.tile(DAY, 365)
    rows = (f"{time},{value:.3f}" for time, value in zip(hours, load, strict=True))
    return hours, load.round(3), saved(folder, "\n".join(["time,multiplier", *rows]), "year.csv")


def test_a_seasonal_bank_is_on_for_its_months_and_its_visits_are_priced(tmp_path):
    master, (hours, load, profile) = saved(tmp_path, chain(buses=3)), summer_peak(tmp_path)
    outcome = plan(master, profile=str(profile), mode="seasonal", sizes=[600], max_banks=1)
    (action,) = outcome.result.actions
    dates = {setting.name: setting.new for setting in action.settings}
    assert (dates["Close on"], dates["Open on"]) == ("1 May", "1 October")
    assert action.annual_cost == pytest.approx(action.cost * 0.08 / (1 - 1.08**-20) + 2 * 150)
    assert outcome.result.economics.annual_maintenance == 2 * 150
    bank, kwh = f"New Capacitor.c bus1={action.bus} kv=12.47 kvar=600", 0
    for level, count in zip(*np.unique(load, return_counts=True), strict=True):
        dss = loaded(master, *[bank] * int(level > 0.5), f"Set loadmult={level}")
        kwh += count * solved(dss).loss_kw
    assert outcome.result.plan.loss_kwh == pytest.approx(kwh, rel=1e-4)
    assert action.bank.hours_on == hours.month.isin([5, 6, 7, 8, 9]).sum()


@needs_epri
@pytest.mark.parametrize("kind", ["new-regulator", "inverter", "seasonal"])
def test_epri_s_engine_confirms_each_kind(kind, tmp_path):
    model, study = {
        "new-regulator": (RURAL, {"actions": "new-regulator:l3:vreg=124"}),
        "inverter": (SOLAR, {"actions": "inverter:farm:curve=b"}),
        "seasonal": (chain(buses=3), {"banks": "b3:600:seasonal"}),
    }[kind]
    load = {"profile": summer_peak(tmp_path)[2]} if kind == "seasonal" else {"horizon": "daily"}
    run = api.evaluate(saved(tmp_path, model), out=tmp_path / "run", **study, **load)
    found = api.confirm(run.folder)
    assert found.agrees, found
    again = api.evaluate(plan=run.folder).result
    assert again.plan.loss_kwh == pytest.approx(run.result.plan.loss_kwh)


@pytest.mark.slow
def test_one_regulator_serves_a_feeder_that_is_also_fed_from_its_far_end(tmp_path):
    first = "New Load.first bus1=b0 kv=12.47 kw=200 pf=1 daily=given vminpu=0.7"
    other_end = """Edit Vsource.source enabled=no
New Vsource.other bus1=b8 basekv=12.47 pu=1.04 mvasc3=150 mvasc1=150
"""
    text = chain(buses=8, pu=1.04, km=2.5, kw=260, kvar=37, more=SHAPED + first)
    master = saved(tmp_path, text.replace("r1=0.3 x1=0.5", "r1=0.7 x1=0.3"))
    script = saved(tmp_path, other_end, "back.dss")
    outcome = plan(master, scenario=[str(script)], **STUDY)
    banks = f'Redirect "{exported(outcome, tmp_path / "run") / "banks.dss"}"'
    assert day_of(master, f'Redirect "{script}"').lowest.min() < 0.95
    for lines in ((banks,), (f'Redirect "{script}"', banks)):
        assert day_of(master, *lines).lowest.min() >= 0.95
    assert outcome.result.economics.installed_cost < 90_000
    (order,) = (action for action in outcome.result.actions if action.kind == "new-regulator")
    assert {"Reverse set point", "Reverse band"} <= {setting.name for setting in order.settings}


def test_new_regulators_in_series_wait_in_turn_and_none_is_too_small(tmp_path):
    master, study = saved(tmp_path, RURAL), STUDY | {"banks": []}
    result = plan(master, actions=["new-regulator:l4", "new-regulator:l2"], **study).result
    assert {a.element: a.spec.delay for a in result.actions} == {"Line.l2": 30, "Line.l4": 45}
    small = plan(master, actions=["new-regulator:l2:amps=50"], **study).result
    assert any("50 A regulator in Line.l2 is overloaded" in why for why in small.verdict_reasons)
    assert "overloaded" not in " ".join(result.verdict_reasons)


@pytest.mark.parametrize("shared", [[], ["new-regulator:l4"]])
def test_new_regulators_wait_only_for_those_of_their_own_plan(shared, tmp_path):
    near, far = map(ActionSpec.parse, ("new-regulator:l2", "new-regulator:l4"))
    plans = {"near": [near], "far": [far], "both": [near, far]}
    study = peak_study(saved(tmp_path, RURAL), {"banks": [], "actions": shared})
    with Planner(load_inputs(study), plans=plans) as planner:
        delays = {p.name: {a.element: a.delay for a in p.actions} for p in planner.evaluate()}
    assert delays["far"] == {"Line.l4": 30}
    assert delays["both"] == {"Line.l2": 30, "Line.l4": 45}
    assert delays["near"] == (delays["both"] if shared else {"Line.l2": 30})


def test_a_pinned_regulator_keeps_its_delay_beside_one_of_a_later_year(tmp_path):
    study = STUDY | {"max_regulators": 2, "actions": ["new-regulator:l5"]}
    with evaluator_of(saved(tmp_path, RURAL), **study) as evaluator:
        today = evaluator.problem
    later = today.restated(today.study, [[ActionSpec.parse("new-regulator:l2:delay=30")]]).space
    assert [action.spec(None).delay for action in later.pinned] == [45]
    assert set(later.pinned) < set(later.given[0])


def test_an_action_on_a_bank_leaves_a_line_of_the_same_name_open_to_a_regulator(tmp_path):
    master = saved(tmp_path, RURAL + "New Capacitor.l2 bus1=b2 kv=12.47 kvar=50\n")
    with evaluator_of(master, actions=["remove:l2"], **STUDY) as evaluator:
        assert "Line.l2" in {lever.line for lever in evaluator.problem.space.levers}


def test_a_regulator_may_join_a_pinned_one_further_out(tmp_path):
    study = STUDY | {"max_regulators": 2, "max_banks": 0, "actions": ["new-regulator:l5:vreg=125"]}
    outcome = plan(saved(tmp_path, RURAL), **study)
    assert kinds(outcome) == ["new-regulator"] * 2 and not outcome.result.plan.service_violations
    delays = [a.spec.delay for a in sorted(outcome.result.actions, key=lambda a: a.element)]
    assert delays == [30, 45]


def test_a_regulator_is_sized_for_a_load_that_comes_later(tmp_path):
    depot = saved(tmp_path, "New Load.depot bus1=b3 kv=12.47 kw=1500 pf=1 vminpu=0.7\n", "new.dss")
    study = STUDY | {"banks": [], "actions": ["new-regulator:l2"], "years": 2}
    gone = saved(tmp_path, "Edit Load.depot kw=10\n", "gone.dss")
    steps = enumerate(map(str, (depot, gone)), 1)
    changes = [], [{"name": f"year {n}", "script": script, "from_year": n} for n, script in steps]
    master = saved(tmp_path, RURAL)
    sizes = [plan(master, scenario=own, **study).result.actions[0].spec.amps for own in changes]
    assert sizes == [150, 219]  # for about 95 A, and then 70 A more


def test_a_change_in_what_customers_draw_is_called_net_where_they_generate(tmp_path):
    for text, is_net in ((SOLAR, True), (RURAL, False)):
        result = plan(saved(tmp_path, text), banks=["b3:300:fixed"], **STUDY).result
        assert result.economics.customer_kwh_is_net == is_net

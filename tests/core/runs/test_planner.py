"""The options of a study, and its economics."""

import pytest

from feeders import IEEE, chain, exported, loaded, placed, plan, saved, solved, wye_banks
from support import needs_data
from varplan.models.errors import InputError, NoFeasiblePlanError

LATERAL = """\
New Line.spur phases=1 bus1=b6.2 bus2=farm.2 r1=1 x1=1 r0=1 x0=1 c1=0 c0=0 length=6 units=km
New Load.farm phases=1 bus1=farm.2 kv=7.2 kw=150 kvar=140 vminpu=0.7
"""


@pytest.fixture
def master(tmp_path):
    return saved(tmp_path, chain())


def loss_kw(master, banks):
    return solved(loaded(master, *wye_banks(banks))).loss_kw


def test_the_economics_follow_from_plain_solves(master):
    prices = {"energy_price": 0.1, "demand_price": 50, "bank_cost": 1000, "kvar_cost": 5}
    outcome = plan(master, **prices, loss_factor=0.4, discount_rate=0.1, life_years=15)
    money, banks = outcome.result.economics, placed(outcome)
    per_kw, annuity = 0.1 * 8760 * 0.4 + 50, sum(1.1**-year for year in range(1, 16))

    def net_saving(banks):
        installed = sum(1000 + 5 * kvar for kvar in banks.values())
        return per_kw * (loss_kw(master, {}) - loss_kw(master, banks)) - installed / annuity

    installed = sum(1000 + 5 * kvar for kvar in banks.values())
    gross = net_saving(banks) + installed / annuity
    assert len(banks) > 1 and money.installed_cost == installed
    assert money.annual_saving == pytest.approx(net_saving(banks), rel=1e-6)
    assert money.payback_years == pytest.approx(installed / gross, rel=1e-6)
    assert money.net_present_value == pytest.approx(gross * annuity - installed, rel=1e-6)
    kva = [abs(solved(loaded(master, *wye_banks(b))).source_kva) for b in ({}, banks)]
    assert money.released_kva == pytest.approx(kva[0] - kva[1], rel=1e-6)
    assert money.illustrative_prices == ()
    for bank in outcome.result.banks:
        rest = {bus: kvar for bus, kvar in banks.items() if bus != bank.bus}
        share = net_saving(banks) - net_saving(rest)
        assert bank.contribution_annual_saving == pytest.approx(share, rel=1e-5)
    curve = outcome.result.saving_curve
    assert [point.bank_count for point in curve] == [0, 1, 2, 3, 4]
    for point in curve:
        named = {spec.bus: spec.kvar for spec in point.banks}
        assert point.annual_saving == pytest.approx(net_saving(named), rel=1e-5, abs=1e-3)
        assert point.annual_saving <= money.annual_saving + 1e-6


def test_a_budget_caps_the_installed_cost(master):
    free, capped = plan(master).result, plan(master, budget=9000).result
    assert free.economics.installed_cost > 9000 >= capped.economics.installed_cost > 0
    assert capped.banks == plan(master, budget=9000, search="exhaustive", max_banks=2).result.banks


def test_buses_can_be_excluded_and_banks_pinned(master):
    outcome = plan(master, exclude="B[45],b6", pin=["b1:450"], max_banks=2)
    assert placed(outcome).keys() == {"b1", "b3"}
    assert [(b.bus, b.kvar) for b in outcome.result.banks if b.pinned] == [("b1", 450)]
    with pytest.raises(InputError, match="no bus matches 'x\\*'"):
        plan(master, exclude="x*")


def test_one_phase_banks_come_only_when_asked_for(tmp_path):
    master = saved(tmp_path, chain(more=LATERAL))
    with pytest.raises(InputError, match="--single-phase"):
        plan(master, candidates="farm")
    study = {"objective": "losses", "sizes": "100", "limits": "off"}
    outcome = plan(master, candidates="farm", single_phase=True, **study)
    by_hand = solved(loaded(master, "New Capacitor.c phases=1 bus1=farm.2 kv=7.19956 kvar=100"))
    assert [bank.nodes for bank in outcome.result.banks] == [(2,)]
    assert outcome.result.plan.loss_kw == pytest.approx(by_hand.loss_kw, rel=1e-6)


def test_existing_banks_can_be_planned_away(master, tmp_path):
    today = saved(tmp_path, chain(more=wye_banks({"b1": 1200})[0]), "today.dss")
    outcome = plan(today, existing="remove", limits="off")
    result = outcome.result
    assert result.base.loss_kw == pytest.approx(loss_kw(master, {"b1": 1200}), rel=1e-6)
    assert result.without_existing.loss_kw == pytest.approx(loss_kw(master, {}), rel=1e-6)
    assert placed(outcome) == placed(plan(master, limits="off"))
    banks = exported(outcome, tmp_path / "run") / "banks.dss"
    assert solved(loaded(today, f'Redirect "{banks}"')).loss_kw == pytest.approx(
        result.plan.loss_kw
    )
    assert result.plan.loss_kw == pytest.approx(loss_kw(master, placed(outcome)), rel=1e-6)


def test_a_least_power_factor_is_bought_even_where_it_does_not_pay(master):
    outcome = plan(master, min_pf=0.97, energy_price=0, demand_price=0)
    kva = solved(loaded(master, *wye_banks(placed(outcome)))).source_kva
    assert 0.97 <= kva.real / abs(kva) < 0.99
    nearest = plan(master, min_pf=0.97, sizes="150").result
    assert nearest.verdict == "hold" and "below min_pf 0.97" in nearest.verdict_reasons[0]


def test_the_three_kinds_of_limit(tmp_path):
    master = saved(tmp_path, chain(pu=1.0))
    free = {"energy_price": 0, "demand_price": 0}
    assert solved(loaded(master)).volts.min() < 0.95
    assert placed(plan(master, limits="no-worse", **free)) == {}
    cured = placed(plan(master, limits="strict", **free))
    assert solved(loaded(master, *wye_banks(cured))).volts.min() >= 0.95
    with pytest.raises(NoFeasiblePlanError, match=r"bus b6 is at 0\.9\d+ pu.*no-worse"):
        plan(master, limits="strict", sizes="50", max_banks=1)

    over = plan(master, banks=["b6:6000"])
    assert not over.result.within_limits and over.result.plan.voltage_violations
    assert any("breaks the limits" in text for text in over.result.warnings)
    assert plan(master, banks=["b6:6000"], limits="off").result.within_limits


def test_the_limit_that_holds_a_plan_back_is_named(tmp_path):
    master = saved(tmp_path, chain(pu=1.07))
    result = plan(master, search="exhaustive", max_banks=1).result
    assert not result.banks
    assert any("limits hold the plan back" in text and "bus b" in text for text in result.warnings)


def test_an_island_that_floats_does_not_stop_the_study(master, tmp_path):
    island = saved(tmp_path, chain(more="New Line.x bus1=x bus2=y linecode=wire"), "island.dss")
    result = plan(island, banks=["b4:600"]).result
    assert result.plan.loss_kw == pytest.approx(loss_kw(master, {"b4": 600}), rel=1e-6)
    assert any("isolated" in text for text in result.warnings)


@needs_data
def test_frozen_controls_hold_the_base_snapshots_taps():
    master = IEEE / "123Bus/IEEE123Master.dss"
    bank = "New Capacitor.c bus1=47 kv=4.16 kvar=1200"
    frozen = solved(loaded(master, "Solve", "Set controlmode=off", bank)).loss_kw
    live = solved(loaded(master, bank)).loss_kw
    assert abs(frozen - live) > 0.1
    for controls, expected in (("frozen", frozen), ("live", live)):
        result = plan(master, banks=["47:1200"], controls=controls).result
        assert result.plan.loss_kw == pytest.approx(expected, rel=1e-6)

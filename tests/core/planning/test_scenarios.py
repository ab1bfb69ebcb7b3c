"""Scenarios, against plain OpenDSS."""

import numpy as np
import pytest

from feeders import (
    SHAPED,
    chain,
    day_of,
    evaluator_of,
    exported,
    exported_day,
    plan,
    regulated,
    saved,
)
from varplan.core.planning.sampling import Sample
from varplan.core.planning.scenarios import Scenario
from varplan.models.study import CheckSettings

DEFAULTS = {"preset": "utility", "horizon": "daily", "seasons": "ignore"}


def test_the_years_energy_takes_in_the_season_that_a_day_lacks(tmp_path):
    master = saved(tmp_path, chain(more=SHAPED))
    study = DEFAULTS | {"horizon": "auto", "seasons": "estimate", "banks": ["b5:600:fixed"]}
    with evaluator_of(master, **study) as evaluator:
        (season,) = evaluator.problem.horizon.seasons
    bank, figures = "New Capacitor.c bus1=b5 kv=12.47 kvar=600", plan(master, **study).result.plan
    peak, light = (
        day_of(master, bank, f"Set loadmult={s}").loss_kw for s in (1, season.load_scale)
    )
    assert figures.loss_kwh == pytest.approx(peak.sum(), rel=1e-5)
    expected = 365 * np.dot([1 - season.share, season.share], [peak.sum(), light.sum()])
    assert figures.annual_loss_kwh == pytest.approx(expected, rel=1e-4)


def test_a_scenario_added_by_the_recipe_takes_its_share_of_the_year(tmp_path, monkeypatch):
    def cold_spell(problem):
        yield Scenario("a cold spell", Sample.of(range(24)), 0.25, "study", load_scale=1.2)

    monkeypatch.setattr("varplan.core.planning.scenarios._emergencies", cold_spell)
    master = saved(tmp_path, chain(more=SHAPED))
    outcome = plan(master, **DEFAULTS, max_banks=1, mode="fixed", margin="none")
    banks = f'Redirect "{exported(outcome, tmp_path) / "banks.dss"}"'
    usual, cold = (day_of(master, banks, f"Set loadmult={s}").loss_kw.sum() for s in (1, 1.2))
    assert outcome.result.banks
    expected = 365 * (0.75 * usual + 0.25 * cold)
    assert outcome.result.plan.annual_loss_kwh == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("margin", "harmed"), [("none", True), ("normal", False)])
def test_the_margin_keeps_a_plan_within_limits_on_a_lighter_day(margin, harmed, tmp_path):
    master = saved(tmp_path, chain(pu=1.043, more=SHAPED))
    study = DEFAULTS | {"mode": "fixed", "objective": "losses"}
    study["checks"] = {"waive": CheckSettings().enforce}
    outcome = plan(master, margin=margin, **study)
    lighter = saved(tmp_path, chain(pu=1.048, more=SHAPED) + "Set loadmult=0.9\n", "lighter.dss")
    highest = exported_day(lighter, outcome, tmp_path / "run").highest.max()
    assert outcome.result.banks and (highest > 1.052) == harmed


def test_a_tap_is_tried_at_both_ends_of_its_band(tmp_path):
    master = saved(tmp_path, regulated(vreg=122))
    with evaluator_of(master, **DEFAULTS) as evaluator:
        (unit,) = evaluator.linear_feeder.units
    for base, side in zip(evaluator.baselines[1:], (-1, 1, 1, -1), strict=True):
        volts = np.abs(base.series.volts[:, unit.nodes[0]]) / unit.control.pt_ratio
        assert volts == pytest.approx(122 + side * unit.control.band / 2, abs=0.07)


@pytest.mark.parametrize(("margin", "is_held"), [("none", False), ("normal", True)])
def test_a_low_customer_gets_room_for_where_a_lowered_tap_lands(margin, is_held, tmp_path):
    spur = """New Line.spur bus1=b4 bus2=far linecode=wire length=18 units=km
New Load.far bus1=far kv=12.47 kw=700 kvar=400 vminpu=0.7"""
    master = saved(tmp_path, regulated(vreg=124, km=0.5, more=spur))
    bank, lower = "New Capacitor.c bus1=far kv=12.47 kvar=200", "Edit RegControl.reg vreg=123"
    today, planned = (day_of(master, *lines).lowest.min() for lines in ((), (bank, lower)))
    assert today < planned < today + 0.0125 < 0.975
    study = DEFAULTS | {"banks": ["far:200:fixed"], "actions": ["regulator:reg:vreg=123"]}
    result = plan(master, margin=margin, **study).result
    assert result.within_limits != is_held
    assert ("two taps down" in " ".join(result.verdict_reasons)) == is_held


def test_a_year_of_one_repeated_day_asks_for_review(tmp_path):
    master = saved(tmp_path, chain(more=f"{SHAPED}BatchEdit Load..* yearly=given\n"))
    result = plan(master, preset="utility", horizon="yearly", banks=["b5:600:fixed"]).result
    assert any("repeat one day" in reason for reason in result.verdict_reasons)


def test_more_compensation_alone_is_no_lowering(tmp_path):
    master = saved(tmp_path, regulated(vreg=122, km=5))
    result = plan(master, banks=[], actions=["regulator:reg:r=1"], **DEFAULTS).result
    today, raised = (day_of(master, *more).lowest.min() for more in ((), ("RegControl.reg.r=1",)))
    assert today < raised < today + 0.0125 < 0.975
    assert "two taps down" not in " ".join(result.verdict_reasons)

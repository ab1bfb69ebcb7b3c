"""Plans from readings that are corrupted or cover little, held against the clean year."""

import numpy as np
import pytest

import varplan
from feeders import saved
from measured_years import FEEDER, KVAR, KW, PEAK_DAY, corrupted, export, weathered

FEW = {"candidates": "p3,p4", "sizes": "300,600", "max_banks": 2, "workers": 1}
FEW |= {"max_regulators": 0}


@pytest.fixture
def study(tmp_path):
    def built(kw, kvar, name="load.csv", steps=slice(None), **settings):
        profile = export(tmp_path, kw, kvar, steps, name)
        return varplan.build_study(saved(tmp_path, FEEDER), profile=profile, **FEW | settings)

    return built


def specs(result):
    return [action.spec for action in result.actions]


def leading(result):
    return next(check for check in result.checks if check.name == "leading-pf")


@pytest.mark.parametrize("seed", [1, 2])
def test_a_corrupted_year_gives_a_plan_worth_the_clean_ones(study, seed):
    random = np.random.default_rng(seed)
    kw, kvar = weathered(random)
    clean = study(kw, kvar, "clean.csv")
    best = varplan.plan(clean).result
    found = varplan.plan(study(*corrupted(kw, kvar, random))).result
    assert best.economics.annual_saving > 1000
    claimed, cost = found.economics.annual_saving, found.economics.installed_cost
    assert claimed == pytest.approx(best.economics.annual_saving, rel=0.05)
    assert cost == pytest.approx(best.economics.installed_cost, rel=0.15)
    if specs(found) != specs(best):
        worth = varplan.evaluate(clean, actions=specs(found)).result.economics.annual_saving
        assert worth >= 0.95 * best.economics.annual_saving


def test_part_of_a_year_is_at_best_for_review(study):
    result = varplan.evaluate(study(KW, KVAR, steps=PEAK_DAY), ["p4:450"]).result
    assert result.verdict == "review"
    assert "covers 1 day of the year, so the light season" in " ".join(result.verdict_reasons)
    assert "The light season is estimated" in " ".join(result.assumptions)


def test_a_peak_day_claims_the_saving_of_a_year(study):
    day, year = (
        varplan.evaluate(study(KW, KVAR, steps=steps), ["p4:600"]).result.economics.annual_saving
        for steps in (PEAK_DAY, slice(None))
    )
    assert day == pytest.approx(year, rel=0.15)


def test_a_bank_that_leads_only_in_the_light_season_is_held(study):
    def judged(**settings):
        return varplan.evaluate(study(KW, KVAR, steps=PEAK_DAY, **settings), ["p3:900"]).result

    assert leading(judged(seasons="ignore")).passed
    assert not leading(result := judged()).passed and result.verdict == "hold"


def test_a_winter_shows_the_low_voltage_of_the_summer(study):
    result = varplan.evaluate(
        study(KW, KVAR, steps=slice(0, 14 * 24), limits="strict"), ["p4:150"]
    ).result
    assert result.verdict == "hold" and not result.within_limits

"""Time series: what is simulated, and what happens when the sample misses something."""

import math

import numpy as np
import pytest

from bus_branch import at_level, newton
from circuits import town
from feeders import (
    DAY,
    chain,
    exported,
    loaded,
    metered_loss_kwh,
    placed,
    plan,
    profile,
    saved,
    solved,
    wye_banks,
)
from support import DATA, needs_data
from varplan.core.planning import scenarios
from varplan.core.planning.baseline import Run
from varplan.core.runs import search_and_verify as rounds
from varplan.models.cases.ieee14 import IEEE14
from varplan.models.errors import BaseCaseError, InputError, NoFeasiblePlanError

HUNTER = """\
New Capacitor.old bus1=b6 kv=12.47 kvar=300
New CapControl.old capacitor=old element=Line.l6 type=kvar ONsetting=150 OFFsetting=-140
"""


def at_multipliers(master, banks, multipliers):
    dss = loaded(master, *wye_banks(banks))
    return [(dss.Solution.LoadMult(scale), solved(dss))[1] for scale in multipliers]


@pytest.mark.parametrize("horizon", ["daily", "yearly"])
def test_a_model_with_no_shapes_is_not_run_as_a_flat_year(horizon, tmp_path):
    with pytest.raises(InputError, match=f"no {horizon} load shapes.*--profile"):
        plan(saved(tmp_path, chain()), horizon=horizon)


def test_a_long_profile_is_searched_on_some_days_and_reported_in_full(tmp_path):
    master = saved(tmp_path, chain())
    load = [round(DAY[h % 24] * (0.85 + 0.15 * math.cos(h / 50)), 4) for h in range(480)]
    outcome = plan(master, profile=profile(tmp_path, load))
    result = outcome.result
    assert result.banks and result.search.periods < 400
    for figures, banks in ((result.base, {}), (result.plan, placed(outcome))):
        steps = at_multipliers(master, banks, load)
        assert figures.loss_kwh == pytest.approx(sum(s.loss_kw for s in steps), rel=1e-5)
        assert figures.loss_kw == pytest.approx(max(s.loss_kw for s in steps), rel=1e-5)
        assert figures.vmax_pu == pytest.approx(max(s.volts.max() for s in steps), abs=1e-5)
        assert figures.annual_loss_kwh == pytest.approx(figures.loss_kwh * 8760 / 480)

    thorough = plan(master, profile=profile(tmp_path, load), thorough=True).result
    assert any(point.estimated for point in result.saving_curve)
    assert not any(point.estimated for point in thorough.saving_curve)
    for rough, full in zip(result.saving_curve, thorough.saving_curve, strict=True):
        assert rough.annual_loss_kwh == pytest.approx(full.annual_loss_kwh, rel=0.005)


def test_quarter_hours_that_start_in_the_afternoon(tmp_path):
    master = saved(tmp_path, chain())
    load = [1.0, 0.5, 0.8, 0.3, 0.9, 0.6]
    rows = [f"2024-02-29 {14 + n // 4}:{n % 4 * 15:02},{2700 * x}" for n, x in enumerate(load)]
    outcome = plan(
        master, profile=profile(tmp_path, ["time,kW", *rows]), banks=["b4:600"], allocate=False
    )
    expected = [step.loss_kw for step in at_multipliers(master, {"b4": 600}, load)]
    assert outcome.series.plan_loss_kw == pytest.approx(expected, rel=1e-5)
    assert outcome.result.plan.loss_kwh == pytest.approx(sum(expected) / 4, rel=1e-5)
    folder = exported(outcome, tmp_path / "run")
    assert metered_loss_kwh(folder) == pytest.approx(sum(expected) / 4, rel=1e-4)


def test_load_levels_count_by_their_hours(tmp_path):
    master = saved(tmp_path, chain())
    hours = {1.0: 1000, 0.7: 6760, 0.4: 1000}
    levels = [{"multiplier": scale, "hours": count} for scale, count in hours.items()]
    outcome = plan(master, load_levels=levels)
    steps = at_multipliers(master, placed(outcome), hours)
    expected = np.dot([step.loss_kw for step in steps], list(hours.values()))
    assert outcome.result.banks
    assert outcome.result.plan.loss_kwh == pytest.approx(expected, rel=1e-5)
    assert metered_loss_kwh(exported(outcome, tmp_path / "run")) == pytest.approx(
        expected, rel=1e-4
    )


def test_generation_follows_load_in_a_translated_case(tmp_path):

    outcome = plan(
        "ieee14", profile=profile(tmp_path, [1.0, 0.5, 0.75]), banks=[], generator_limits="hold"
    )
    expected = [newton(at_level(IEEE14, level))[0] for level in (1.0, 0.5, 0.75)]
    assert outcome.series.base_loss_kw == pytest.approx(expected, rel=1e-5)


def test_a_day_that_the_sample_misses_is_added_and_the_search_goes_on(tmp_path, monkeypatch):
    load = [0.9 + 0.1 * x for x in DAY] * 9 + list(DAY)

    def first_day(problem, typical_days, needed):
        days = sorted({0, *(step // 24 for step in list(needed)[6:])})
        steps = np.concatenate([24 * day + np.arange(24) for day in days])
        return scenarios.Sample(steps, np.full(len(steps), len(load) / len(steps)))

    monkeypatch.setattr(scenarios, "sample_days", first_day)
    monkeypatch.setattr("varplan.core.planning.effort._VERIFYING_WORK", 1)
    monkeypatch.setattr(Run, "extremes", lambda run: (run.series.lowest, run.series.highest))
    master = saved(tmp_path, chain(pu=1.045))
    outcome = plan(
        master, profile=profile(tmp_path, load), objective="losses", leave_out="keep-spikes"
    )
    assert outcome.result.search.rounds > 1 and outcome.result.banks
    assert max(s.volts.max() for s in at_multipliers(master, placed(outcome), DAY)) < 1.05002


def test_the_models_own_hunting_is_reported_by_the_hour(tmp_path):
    master = saved(tmp_path, chain(more=HUNTER))
    # Between about 150 and 165 kvar of load, the old bank overshoots its own dead band.
    outcome = plan(master, profile=profile(tmp_path, [1.0, 0.2, 0.47, 0.9]), candidates="b2,b3")
    assert outcome.result.base.hunting_hours == (3.0,)
    assert any("hour 3" in text and "Capacitor.old" in text for text in outcome.result.warnings)
    assert outcome.result.banks


def test_a_plan_that_makes_a_control_hunt_is_set_aside(tmp_path):
    master = saved(tmp_path, chain(more=HUNTER.replace("=150", "=30").replace("-140", "-20")))
    study = {"objective": "losses", "sizes": "150", "max_banks": 1, "candidates": "b5,b6"}
    with pytest.raises(NoFeasiblePlanError, match="hunt"):
        plan(master, banks=["b6:150"])
    assert placed(plan(master, search="exhaustive", **study)) == {"b5": 150}


@needs_data
def test_j1_finishes_a_study_over_a_profile(tmp_path):
    master = DATA / "opendss/EPRITestCircuits/epri_dpv/J1/Master_withPV.dss"
    result = plan(master, profile=profile(tmp_path, DAY), max_solves=150).result
    assert result.plan.annual_cost <= result.base.annual_cost
    assert len(result.plan.hunting_hours) <= len(result.base.hunting_hours)
    assert result.search.plans > 1


def test_a_load_on_the_jump_in_its_model_is_told_and_a_collapse_is_not_let_through(tmp_path):
    jumping = "New Load.cvr bus1=b6 kv=12 kw=900 kvar=400 model=4 cvrvars=-4 vmaxpu=1.03"
    master = saved(tmp_path, chain(more=jumping))
    load = np.linspace(0.2, 0.5, 120).round(4)
    dss, stuck = loaded(master, "Set tolerance=1e-6"), []
    for hour, scale in enumerate(load, start=1):
        dss.Solution.LoadMult(scale)
        dss.Solution.Solve()
        stuck += [hour] * (not dss.Solution.Converged())
    result = plan(master, profile=profile(tmp_path, load), limits="off").result
    assert stuck and list(result.base.rough_hours) == stuck
    assert any(f"hour {stuck[0]}" in text and "vmaxpu" in text for text in result.warnings)

    brittle = saved(tmp_path, chain(km=4, more="BatchEdit Load..* vminpu=0.01 vlowpu=0"))
    with pytest.raises(BaseCaseError, match="at hour 2"):
        plan(brittle, profile=profile(tmp_path, [1, 3, 1]))


def test_a_profile_far_from_the_models_own_load_is_told_of(tmp_path):
    master = saved(tmp_path, chain())
    for kvar, told in ((300, True), (2000, False)):
        rows = ["kW,kvar", f"2700,{kvar}", "1500,100", "2000,200"]
        warnings = plan(
            master, profile=profile(tmp_path, rows), banks=[], allocate=False
        ).result.warnings
        assert any("Only the profile's shape" in text for text in warnings) == told


def test_a_plan_whose_banks_never_settle_is_set_aside(tmp_path, caplog):
    """The battery runs down on the second day, and a current control then switches otherwise."""
    battery = "New Storage.s bus1=mill kv=12.47 kwrated=1400 kva=2000 kwhrated=30000"
    master = town(tmp_path, battery + " dispmode=follow daily=day")
    study = {"horizon": "daily", "control": "current", "max_steps": 1, "workers": 1}
    with caplog.at_level("INFO", rounds.__name__):
        found = plan(master, mode="automatic", candidates=["town"], sizes=[900], **study).result
    assert "set aside: its banks do not settle" in caplog.text
    assert found.verdict == "none" and not found.banks

    stated = plan(master, banks=["town:900:automatic"], **study).result
    assert stated.economics.annual_saving > 0 and stated.within_limits
    assert stated.verdict == "hold" and "do not switch the same" in stated.verdict_reasons[0]

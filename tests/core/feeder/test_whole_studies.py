"""Whole studies of models whose nameplates, shapes or defaults would mislead."""

from pytest import approx

from circuits import CIRCUITS
from feeders import check, placed, plan


def test_a_bus_behind_a_fuse_that_holds_all_day_can_take_a_bank():
    outcome = plan(CIRCUITS / "fuse-blows/Master.dss", horizon="daily", workers=1)
    assert "mill" in placed(outcome) and outcome.result.base.vmin_pu == approx(0.9819, abs=1e-4)


def test_an_unrated_switch_is_never_overloaded():
    outcome = plan(CIRCUITS / "unrated-switch/Master.dss", limits="strict", workers=1)
    assert placed(outcome) and outcome.result.base.overloads == 0


def test_sizes_suit_loads_whose_shapes_hold_the_kw():
    outcome = plan(CIRCUITS / "nameplate-1-kw/Master.dss", horizon="daily", workers=1)
    assert max(placed(outcome).values()) >= 600


def test_the_search_sees_a_battery_run_down():
    study = {"objective": "losses", "max_banks": 1, "search": "exhaustive", "sizes": "900,1200"}
    outcome = plan(CIRCUITS / "storage/Master.dss", horizon="daily", workers=1, **study)
    assert placed(outcome) == {"mill": 1200}
    assert outcome.result.plan.loss_kwh == approx(594.3, abs=0.1)


def test_load_sensitivity_scales_actual_kw_and_exempt_loads():
    actual = plan(CIRCUITS / "actual-kw-shapes/Master.dss", horizon="daily", banks=["mill:1500"])
    folder = CIRCUITS / "exempt-load"
    exempt = plan(folder / "Master.dss", profile=str(folder / "p.csv"), banks=["mill:900"])
    for outcome, percents in ((actual, (44, 157)), (exempt, (83, 117))):
        details = check(outcome, "load-sensitivity").details
        assert (details["load_90_pct"], details["load_110_pct"]) == approx(percents, abs=1)


def test_a_load_of_no_kw_does_not_stop_the_resonance_check():
    outcome = plan(CIRCUITS / "zero-load/Master.dss", checks={"enforce": ["resonance"]}, workers=1)
    assert placed(outcome) == {"town": 600, "mill": 1200}

"""One plan for today, for a back-feed and for later years, against plain OpenDSS."""

from itertools import product

import numpy as np
import pytest

from command_line import result_of, varplan
from feeders import SHAPED, chain, day_of, exported, placed, plan, saved
from support import needs_epri, plain_opendss
from varplan.core import api
from varplan.core.report.work_orders import purpose
from varplan.models.errors import BaseCaseError, InputError

TIE = "New Line.tie bus1=b4 bus2=east linecode=wire length=2 units=km enabled=no\n"
MODEL = chain(buses=4, pu=1.01, km=1.8, more=SHAPED + TIE)
PICK_UP = """\
Enable Line.tie
New Load.east bus1=east kv=12.47 kw=700 kvar=450 daily=given vminpu=0.7
Calcvoltagebases
"""
STUDY = {"horizon": "daily", "limits": "repair", "voltage_at": "service", "overloads": "no-worse"}
STUDY |= {"sizes": [300, 600, 1200], "max_banks": 2}


@pytest.fixture
def files(tmp_path):
    return saved(tmp_path, MODEL), str(saved(tmp_path, PICK_UP, "pick-up.dss"))


def test_a_plan_serves_a_back_feed_and_says_which_bank_is_for_it(files, tmp_path):
    master, script = files
    alone, outcome = plan(master, **STUDY), plan(master, scenario=[script], **STUDY)
    (report,) = outcome.result.scenarios
    banks = f'Redirect "{exported(outcome, tmp_path / "run") / "banks.dss"}"'
    before, after = (day_of(master, f'Redirect "{script}"', *more) for more in ((), (banks,)))
    assert before.lowest.min() < 0.93 < 0.95 <= after.lowest.min()
    for figures, day in ((report.base, before), (report.plan, after)):
        assert figures.service_vmin_pu == pytest.approx(day.lowest.min(), abs=1e-5)
        assert figures.loss_kwh == pytest.approx(day.loss_kw.sum(), rel=1e-4)
    assert sum(placed(outcome).values()) > sum(placed(alone).values())
    assert ("pick-up",) in [action.needed_for for action in outcome.result.actions]
    dss = plain_opendss(tmp_path / "run" / report.run_scripts[0])
    assert dss.Solution.Converged() and "east" in dss.Circuit.AllBusNames()


def test_dead_buses_are_named_and_are_not_low(files, tmp_path):
    script = saved(tmp_path, "Open Line.l4 1\n", "fault.dss")
    (report,) = plan(files[0], scenario=[str(script)], banks=["b3:300"], **STUDY).result.scenarios
    assert report.dead_buses == ("b4",)
    assert report.plan.service_violations == 0 and report.plan.vmin_pu > 0.95


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("Edit Line.l44 length=2", "no Line.l44"),
        ("Frobnicate Line.l4", "Frobnicate"),
        ("New Load.x bus1=b4 kv=12.47 kw=90000 vminpu=0.01 vlowpu=0.001", "diverged"),
    ],
)
def test_a_script_that_fails_is_named(files, tmp_path, text, error):
    script = saved(tmp_path, text, "storm.dss")
    with pytest.raises((InputError, BaseCaseError), match=f"(?is)storm.*{error}"):
        plan(files[0], scenario=[str(script)], **STUDY)


def test_a_run_keeps_its_scripts_and_inspect_lists_the_open_ties(files, tmp_path):
    master, script = files
    assert "Line.tie, disabled between b4 and east" in varplan("inspect", master).stdout
    words = "--horizon", "daily", "--scenario", script, "--bank", "b4:600"
    shown = varplan("evaluate", master, *words, "--out", tmp_path / "one").stdout
    (tmp_path / "pick-up.dss").unlink()
    varplan("rerun", tmp_path / "one", "--out", tmp_path / "two")
    one, two = (result_of(tmp_path / name)["scenarios"] for name in ("one", "two"))
    assert one == two != [] and "pick-up" in shown


def test_a_switch_to_a_bus_with_nothing_else_is_an_open_tie(tmp_path):
    switches = (
        "New Line.sw1 bus1=b2 bus2=east_open switch=yes\n"
        "New SwtControl.c switchedobj=Line.sw1 switchedterm=2\n"
        "New Line.sw2 bus1=b3 bus2=mill switch=yes\n"
        "New Load.mill bus1=mill kv=12.47 kw=10\nNew Line.spur bus1=b1 bus2=field linecode=wire\n"
    )
    ties = api.inspect(api.build_study(saved(tmp_path, chain(more=switches)))).open_ties
    assert ties == ("Line.sw1, a switch between b2 and east_open, with nothing else at east_open",)


@needs_epri
def test_epri_s_engine_confirms_the_scenarios(files, tmp_path):
    other = "Edit Vsource.source enabled=no\nNew Vsource.other bus1=b2 basekv=12.47 pu=1.02\n"
    scripts = [files[1], str(saved(tmp_path, other, "other.dss"))]
    api.evaluate(files[0], "b4:600", tmp_path / "run", preset="peak", scenario=scripts, **STUDY)
    found = api.confirm(tmp_path / "run")
    assert found.agrees and any("pick-up" in figure.name for figure in found.figures)


def test_what_is_not_needed_yet_waits_and_has_its_own_file(tmp_path):
    master = saved(tmp_path, chain(buses=4, kw=480, kvar=300, more=SHAPED))
    outcome = plan(master, growth=0.08, years=8, **STUDY)
    result, folder = outcome.result, exported(outcome, tmp_path / "run")
    years = sorted({action.year for action in result.actions})
    assert years[-1] > 0
    assert result.economics.installed_cost == sum(a.cost for a in result.actions if not a.year)
    names = ["banks.dss", *(f"banks-year-{year}.dss" for year in years if year)]
    last = day_of(master, *(f'Redirect "{folder / n}"' for n in names), f"Set loadmult={1.08**8}")
    assert result.years[-1].service_vmin_pu[1] == pytest.approx(last.lowest.min(), abs=1e-5)
    assert result.years[-1].service_vmin_pu[0] < 0.95 <= last.lowest.min()
    assert result.holds_until_year == 8


def test_the_year_in_which_the_limits_give_way_and_the_load_that_the_feeder_can_take(tmp_path):
    master, bank = saved(tmp_path, chain(buses=4, more=SHAPED)), "b4:300"
    result = plan(master, growth=0.1, years=10, banks=[bank], **STUDY).result

    def lowest(scale):
        capacitor = "New Capacitor.c bus1=b4 kv=12.47 kvar=300"
        return day_of(master, capacitor, f"Set loadmult={scale}").lowest.min()

    until, room = result.holds_until_year, 1 + result.headroom[1].load_pct / 100
    assert lowest(1.1**until) >= 0.95 > lowest(1.1 ** (until + 1))
    assert "bus b4" in result.holds_until_because
    assert lowest(room - 0.02) > 0.95 > lowest(room + 0.02)


STRICT = {"horizon": "auto", "limits": "strict", "vmin": 0.95, "max_banks": 1, "budget": 9000}


def test_today_s_limits_are_never_given_up_for_those_of_later_years(tmp_path):
    master, study = saved(tmp_path, chain()), STRICT | {"max_regulators": 0}
    result = api.plan(master, growth=0.015, years=10, **study).result
    assert result.base.service_vmin_pu < 0.95 <= result.plan.service_vmin_pu


def test_work_that_brings_the_feeder_nearer_to_its_limits_does_not_wait(tmp_path):
    result = api.plan(saved(tmp_path, chain()), growth=0.05, years=5, **STRICT).result
    (regulator,) = (action for action in result.actions if action.kind == "new-regulator")
    assert not any(year.violation_kw[1] for year in result.years[: regulator.year])


def test_a_lasting_change_comes_in_its_year(files, tmp_path):
    depot = {"name": "depot", "script": files[1], "from_year": 2}
    result = plan(files[0], scenario=[depot], years=3, **STUDY).result
    lows = [year.service_vmin_pu[0] for year in result.years]
    assert lows[0] == lows[1] > 0.95 > lows[2] == lows[3]
    assert {action.year for action in result.actions} <= {0, 2}
    assert result.years[3].violation_kw[1] == 0


def test_with_two_scenarios_and_three_years_the_search_equals_enumeration(files, tmp_path):
    """Each site has no bank, or one of a size from some year on. Plain OpenDSS scores them all."""
    master, script = files
    sag = str(saved(tmp_path, "Edit Vsource.source pu=1.0\n", "sag.dss"))
    study = STUDY | {"candidates": ["b2", "b4"], "sizes": [600, 1200], "scenario": [script, sag]}
    result = plan(master, growth=0.05, years=3, **study).result
    recovery = 0.08 / (1 - 1.08**-20)

    def yearly_cost(sizes, year):
        banks = [f"New Capacitor.{b} bus1={b} kv=12.47 kvar={k}" for b, k in sizes.items() if k]
        cost = sum((3000 + 9 * kvar) * recovery for kvar in sizes.values() if kvar)
        for more in ((), (f'Redirect "{script}"',), (f'Redirect "{sag}"',)):
            day = day_of(master, *more, *banks, f"Set loadmult={1.05**year}")
            if day.highest.max() > 1.05:
                return np.inf
            kw = np.repeat([450, 450, 450, 450, 700], 3)[: len(day.lowest)] / 3 * 1.05**year
            cost += 50 * kw @ (day.lowest < 0.95)
            cost += 0 if more else 0.075 * 365 * day.loss_kw.sum() + 95 * day.loss_kw.max()
        return cost

    costs = {
        (two, four, year): yearly_cost({"b2": two, "b4": four}, year) / 1.08**year
        for two, four, year in product((0, 600, 1200), (0, 600, 1200), range(4))
    }

    def present_cost(*sites):
        return sum(costs[*(kvar * (y >= at) for kvar, at in sites), y] for y in range(4))

    choices = [(0, 0), *product((600, 1200), range(4))]
    own = {action.bus: (action.bank.kvar, action.year) for action in result.actions}
    best = min(present_cost(*pair) for pair in product(choices, choices))
    assert present_cost(own.get("b2", (0, 0)), own.get("b4", (0, 0))) == best


def test_a_bank_that_a_scenario_takes_out_stays_out_once_it_is_moved(tmp_path):
    master = saved(tmp_path, chain(more=SHAPED + "New Capacitor.c bus1=b2 kv=12.47 kvar=600"))
    script = str(saved(tmp_path, "Disable Capacitor.c\n", "out.dss"))
    for action in ("move:c:bus=b5", "move:c:bus=b5:control=voltage", "retune:c:control=voltage"):
        result = plan(master, scenario=[script], banks=[], actions=[action], **STUDY).result
        (report,) = result.scenarios
        assert report.plan.loss_kwh == pytest.approx(report.base.loss_kwh, rel=1e-5)


def test_a_new_regulator_that_is_fed_backwards_at_light_load_does_not_run_away(tmp_path):
    master = saved(tmp_path, chain(buses=4, km=5, kw=120, kvar=30, more=SHAPED))
    back = "Open Line.l1 1\nNew Vsource.east bus1=b4 basekv=12.47 pu=0.98 mvasc3=60 mvasc1=60\n"
    study = STUDY | {"scenario": [str(saved(tmp_path, back, "back.dss"))], "banks": []}
    (report,) = plan(master, actions=["new-regulator:l3"], **study).result.scenarios
    assert report.plan.service_vmin_pu >= report.base.service_vmin_pu - 0.001


def test_the_limits_give_way_when_they_do_in_an_emergency(files):
    master, script = files
    study = STUDY | {"scenario": [script], "growth": 0.03, "years": 8}
    result = plan(master, banks=["b4:1200"], **study).result

    def lowest(year, *more):
        bank = "New Capacitor.c bus1=b4 kv=12.47 kvar=1200"
        return day_of(master, *more, bank, f"Set loadmult={1.03**year}").lowest.min()

    until, back_feed = result.holds_until_year, f'Redirect "{script}"'
    assert lowest(until, back_feed) >= 0.95 > lowest(until + 1, back_feed)
    assert lowest(until + 1) > 0.95 and "'pick-up'" in result.holds_until_because


def test_a_later_order_names_the_emergency_that_it_is_for(files):
    study = STUDY | {"scenario": [files[1]], "growth": 0.03, "years": 8, "violation_price": 1000}
    later = [a for a in plan(files[0], pin=["b4:1200"], **study).result.actions if a.year]
    assert later and all(action.needed_for == ("pick-up",) for action in later)
    year, said = later[0].year, purpose(later[0])
    edits = f'Redirect "{files[1]}"', "New Capacitor.c bus1=b4 kv=12.47 kvar=1200"
    lowest = day_of(files[0], *edits, f"Set loadmult={1.03**year}").lowest.min()
    assert said.startswith(f"In year {year}. Without it, the voltage at bus east falls to ")
    assert said.endswith(f" {lowest:.3f} pu in the scenario 'pick-up'. Needed for: pick-up.")


def test_a_new_load_on_a_mistyped_bus_is_refused(files, tmp_path):
    script = saved(tmp_path, "New Load.depot bus1=b44 kv=12.47 kw=900\n", "typo.dss")
    with pytest.raises(InputError, match=r"'typo'.*depot, at bus b44.*b4"):
        plan(files[0], scenario=[str(script)], banks=["b3:300"], **STUDY)
    script.write_text(
        TIE.replace("b4 ", "b44 ").replace("tie", "spur") + PICK_UP.replace("tie", "spur"), "utf-8"
    )
    with pytest.raises(InputError, match="nothing feeds its new load"):
        plan(files[0], scenario=[str(script)], banks=["b3:300"], **STUDY)
    script.write_text(PICK_UP + "Open Line.tie 1\n", encoding="utf-8")
    assert plan(files[0], scenario=[str(script)], banks=["b3:300"], **STUDY).result.scenarios


def test_every_year_counts_the_hours_of_an_emergency(files):
    scenario = [{"name": "east", "script": files[1], "hours": 900}]
    result = plan(
        files[0], scenario=scenario, banks=["b4:600"], growth=1e-6, years=2, **STUDY
    ).result
    savings = [year.annual_saving for year in result.years]
    assert savings == pytest.approx([result.economics.annual_saving] * 3, rel=1e-3)

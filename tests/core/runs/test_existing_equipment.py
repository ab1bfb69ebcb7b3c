"""Changes to a feeder's own banks and regulators, against plain OpenDSS."""

from itertools import product

import pytest

from feeders import (
    IEEE,
    SHAPED,
    chain,
    check,
    day_of,
    exported_day,
    plan,
    planner,
    regulated,
    saved,
)
from support import DATA, needs_data
from varplan.models.errors import InputError

CAPITAL_RECOVERY = 0.08 / (1 - 1.08**-20)
IDLE = """\
New Capacitor.old bus1=b3 kv=12.47 kvar=600
New CapControl.old capacitor=old element=Line.l3 type=kvar ONsetting=9000 OFFsetting=8000
"""
UNITS = "\n".join(f"New Capacitor.u{n} bus1=b1.{n} phases=1 kv=7.2 kvar=100" for n in (1, 2, 3))
SETTINGS_ONLY = {
    "existing": "optimize",
    "regulators": "optimize",
    "voltage_at": "service",
    "max_banks": 0,
}
ON = "Edit CapControl.old enabled=no\nEdit Capacitor.old states=[1]\nClose Capacitor.old 1"
UNITS_GONE = "BatchEdit Capacitor.u. enabled=no"
BY_HAND = {
    "retune:old:state=on": (2000, ON),
    "resize:old:kvar=900": (2000 + 9 * 300, f"{ON}\nEdit Capacitor.old kvar=900"),
    "move:u2:bus=b4": (4000, f"{UNITS_GONE}\nNew Capacitor.there bus1=b4 kv=12.4708 kvar=300"),
    "remove:Capacitor.u1": (2000, UNITS_GONE),
    "retune:u3:state=off": (2000, UNITS_GONE),
    "regulator:reg:vreg=121:band=3:r=2": (500, "Edit RegControl.reg vreg=121 band=3 r=2"),
    "retune:old:control=kvar:on=220:off=160": (
        2000,
        "Edit CapControl.old element=Line.l4 ONsetting=220 OFFsetting=160",
    ),
    "retune:u1:control=time:on=7.5:off=21.5": (
        3500 + 1200,
        "\n".join(
            f"New CapControl.u{n} capacitor=u{n} element=Line.l1 type=time on=7.5 off=21.5"
            for n in (1, 2, 3)
        ),
    ),
}


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    return saved(
        tmp_path_factory.mktemp("feeder"), regulated(vreg=123, more=IDLE + UNITS) + "Solve"
    )


@pytest.mark.parametrize("action", BY_HAND)
def test_each_action_does_what_an_engineer_would_type(action, master, tmp_path):
    cost, commands = BY_HAND[action]
    outcome = plan(master, horizon="daily", banks=[], actions=[action])
    (done,), typed = outcome.result.actions, day_of(master, commands)
    assert (done.kind, done.cost) == (action.partition(":")[0], cost)
    assert outcome.result.plan.loss_kwh == pytest.approx(typed.loss_kw.sum(), rel=1e-4)
    assert outcome.result.plan.source_kwh == pytest.approx(typed.source_kw.sum(), rel=1e-5)
    assert outcome.result.plan.source_kwh != pytest.approx(outcome.result.base.source_kwh, rel=1e-4)
    assert exported_day(master, outcome, tmp_path).loss_kw == pytest.approx(typed.loss_kw, rel=1e-4)


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"actions": "remove:olde"}, "names no bank.*Did you mean"),
        ({"actions": "regulator:reg:vreg=7200"}, "gives 120 V at nominal"),
        ({"actions": "regulator:reg:vreg=120/121"}, "give one vreg"),
        ({"actions": "remove:u1,move:u2:bus=b4"}, "more than one action"),
        ({"actions": "remove:old", "lock": "ol*"}, "locked"),
        ({"actions": "remove:old:kvar=3"}, "takes no kvar"),
        ({"actions": "retune:old:control=kvar:on=1:off=5"}, "would hunt"),
        ({"lock": "nothing"}, "no bank, regulator or inverter matches"),
    ],
)
def test_a_bad_action_is_refused_with_its_remedy(settings, said, master):
    with pytest.raises(InputError, match=said):
        plan(master, banks=[], **settings)


def test_the_search_equals_enumeration_in_plain_opendss(tmp_path):
    master = saved(tmp_path, regulated(more="New Capacitor.old bus1=b1 kv=12.47 kvar=3000"))
    costs = []
    for vreg, removed in product(range(114, 128), (False, True)):
        day = day_of(
            master, f"Edit RegControl.reg vreg={vreg}", f"Edit Capacitor.old enabled={not removed}"
        )
        spent = CAPITAL_RECOVERY * (500 * (vreg != 125) + 2000 * removed)
        if day.lowest.min() >= 0.95 and day.highest.max() <= 1.05:
            costs.append(0.075 * 365 * day.source_kw.sum() + 95 * day.source_kw.max() + spent)
    study = {"horizon": "daily", "objective": "energy", "limits": "strict", **SETTINGS_ONLY}
    study |= {"overloads": "off", "budget": 2500, "retune_cost": 9000, "resize_cost": 9000}
    every, searched = (
        plan(master, search=way, **study).result for way in ("exhaustive", "memetic")
    )
    assert every.plan.annual_cost == pytest.approx(min(costs), rel=1e-6)
    assert searched.plan.annual_cost <= min(costs) * (1 + 1e-6) < searched.base.annual_cost - 5000
    assert searched.economics.cvr_factor == pytest.approx(0.8, abs=0.03)


def test_a_bank_at_a_bad_place_is_moved_unless_it_is_locked(tmp_path):
    spur = "New Line.spur bus1=b0 bus2=idle linecode=wire length=9 units=km\n"
    master = saved(
        tmp_path,
        regulated(vreg=122, km=3, more=f"{spur}New Capacitor.old bus1=idle kv=12.47 kvar=600"),
    )
    study = {"horizon": "daily", "existing": "optimize", "max_banks": 0}
    outcome = plan(master, **study)
    (action,), (bank,) = outcome.result.actions, outcome.result.existing_banks
    assert (action.kind, action.from_bus) == ("move", "idle") and action.bus in ("b3", "b4")
    assert exported_day(master, outcome, tmp_path / "run").loss_kw.sum() == pytest.approx(
        outcome.result.plan.loss_kwh, rel=1e-4
    )
    today, without = day_of(master), day_of(master, "Edit Capacitor.old enabled=no")
    saved_kw = without.loss_kw - today.loss_kw
    assert bank.annual_saving == pytest.approx(
        0.075 * 365 * saved_kw.sum() + 95 * saved_kw[17], rel=0.2
    )
    assert bank.findings == ("It raises the cost of losses.",)
    assert plan(master, lock="old", **study).result.verdict == "none"
    assert (
        plan(
            master,
            move_cost=1e6,
            resize_cost=1e6,
            remove_cost=1e6,
            new_control_cost=1e6,
            retune_cost=1e6,
            **study,
        ).result.actions
        == ()
    )


def test_an_inspection_points_out_idle_banks_defaults_and_taps_at_their_end(tmp_path):
    lazy = IDLE.partition(" type=")[0] + "\n"
    master = saved(
        tmp_path,
        regulated(
            vreg=124,
            more=f"{lazy}{UNITS}\nEdit Transformer.reg wdg=2 maxtap=1.025 mintap=0.975 numtaps=8",
        ),
    )
    with planner(master, horizon="daily") as opened:
        found = opened.inspect()
    (idle, units), (regulator,) = found.bank_reports, found.regulator_reports
    assert idle.findings == (
        "It never closes.",
        "Its control is left on OpenDSS's default settings.",
    )
    assert (units.kvar, len(units.elements), units.before.hours_on, units.findings) == (
        300,
        3,
        24,
        (),
    )
    assert regulator.findings == ("It reaches the end of its tap range.",)
    assert regulator.before.highest_tap == regulator.tap_range[1] == 4


def test_a_lower_set_point_is_tried_at_the_bottom_of_its_band(master):
    outcome = plan(master, horizon="daily", banks=[], actions="regulator:reg:vreg=118.5:band=4")
    fine = (
        "Edit Transformer.reg wdg=2 numtaps=8000",
        "Edit RegControl.reg vreg=116.5 band=0.01 maxtapchange=8000",
    )
    found, lowest = check(outcome, "regulator-band"), day_of(master, *fine).lowest.min()
    assert outcome.result.plan.service_vmin_pu > 0.95 > lowest
    # varplan holds a resting tap to within 0.0005 pu, and the plain run to within 0.0001.
    assert not found.passed and found.details["lowest_pu"] == pytest.approx(lowest, abs=6e-4)


def test_tap_changes_count_against_a_plan_only_if_it_adds_to_them(master):
    study = {"horizon": "daily", "banks": [], "checks": {"max_tap_changes": 1}}
    busy = check(plan(master, actions="regulator:reg:r=12:vreg=117", **study), "tap-changes")
    assert not busy.passed and busy.value > max(busy.value_today, 1)


def test_constant_power_loads_can_show_no_energy_saving(tmp_path):
    master = saved(tmp_path, regulated(more="BatchEdit Load..* model=1"))
    result = plan(master, horizon="daily", objective="energy", banks=[]).result
    assert result.economics.cvr_factor == pytest.approx(0, abs=0.01)
    assert any("constant power" in text for text in result.warnings)


@needs_data
@pytest.mark.parametrize(
    ("case", "objective", "figure", "most"),
    [
        (DATA / "opendss/EPRITestCircuits/ckt5/Master_ckt5.dss", "cost", "loss_kwh", 3620),
        (IEEE / "123Bus/IEEE123Master.dss", "energy", "source_kwh", 56353),
        (IEEE / "13Bus/IEEE13Nodeckt.dss", "energy", "source_kwh", 56845),
    ],
    ids=["ckt5", "ieee123", "ieee13"],
)
def test_settings_alone_reach_the_known_plans(case, objective, figure, most):
    study = {"profile": str(DATA / "day.csv"), "overloads": "off", **SETTINGS_ONLY}
    result = plan(case, objective=objective, workers=1, **study).result
    assert getattr(result.plan, figure) <= most and result.plan.service_violations == 0
    assert not result.banks and result.settings_only.annual_saving == pytest.approx(
        result.economics.annual_saving
    )


def test_a_bank_whose_own_fuse_has_blown_is_not_put_to_work(tmp_path):
    bank = "New Capacitor.c bus1=b5 kv=12.47 kvar=1200\n"
    bank += "New Fuse.c monitoredobj=Capacitor.c ratedcurrent=15\n"
    master = saved(tmp_path, chain(more=bank + SHAPED))
    result = plan(master, preset="utility", max_banks=0, max_regulators=0).result
    assert not result.actions and "Fuse.c" in " ".join(result.warnings)

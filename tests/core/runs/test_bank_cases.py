"""Existing banks of every kind are read as the engine runs them, and every action on them acts."""

import re

import pytest
from pytest import approx

from command_line import varplan
from feeders import (
    SHAPED,
    chain,
    check,
    day_of,
    exported,
    exported_day,
    loaded,
    metered_loss_kwh,
    plan,
    planner,
    power_kva,
    regulated,
    saved,
    solved,
)
from support import ROOT, needs_epri, plain_opendss
from varplan.core.engine.client import EnginePool
from varplan.core.engine.opendss.bank_controls import CAP_CONTROL
from varplan.core.engine.opendss.banks import CAPACITOR
from varplan.core.engine.requests import ScanHarmonics
from varplan.core.planning.actions.existing_bank import ChangeBank, RemoveBank
from varplan.core.planning.actions.regulator import SetRegulator
from varplan.core.report.page import render_report
from varplan.models.errors import EngineCrashError, InputError

CASES = ROOT / "tests" / "data" / "banks"
BANK = "New Capacitor.c bus1=b4 kv=12.47 kvar=900"
CONTROL = "New CapControl.k capacitor=c element=Line.l5"


def case(name, file="Master.dss"):
    return CASES / name / file


def feeder(folder, more, last=""):
    return saved(folder, chain(more=f"{more}\n{SHAPED}") + last)


def planned(master, **settings):
    return plan(master, preset="utility", max_regulators=0, **settings)


def judged(master, *actions, **settings):
    return planned(master, banks=[], actions=list(actions), **settings)


def inspected(master):
    with planner(master, preset="utility") as opened:
        return opened.inspect()


def sheet(outcome):
    return {line.name: (line.old, line.new) for line in outcome.result.actions[0].settings}


def said(outcome):
    return " ".join(outcome.result.verdict_reasons)


def assert_reproduced(master, outcome, folder):
    assert "self-check" not in said(outcome)
    loss_kwh = outcome.result.plan.loss_kwh
    assert exported_day(master, outcome, folder / "run").loss_kw.sum() == approx(loss_kwh, rel=2e-4)
    assert metered_loss_kwh(folder / "run") == approx(loss_kwh, rel=2e-4)


@pytest.mark.parametrize(
    ("account", "element"), [(CAPACITOR, "Capacitor.c"), (CAP_CONTROL, "CapControl.k")]
)
def test_every_property_that_the_engine_lists_is_accounted_for(account, element, tmp_path):
    dss = plain_opendss(feeder(tmp_path, f"{BANK}\n{CONTROL}"))
    dss.Circuit.SetActiveElement(element)
    assert sorted(account.names) == sorted(map(str.lower, dss.Element.AllPropertyNames()))


class TestSwitches:
    def test_a_bank_that_its_switch_holds_open_delivers_once_it_is_ordered_closed(self, tmp_path):
        outcome = planned(case("swt-bank"), max_banks=0)
        assert [action.element for action in outcome.result.actions] == ["Capacitor.c2"]
        assert sheet(outcome)["Switch control"] == ("SwtControl.s", "")
        assert_reproduced(case("swt-bank"), outcome, tmp_path)
        assert outcome.result.plan.loss_kwh < 0.95 * outcome.result.base.loss_kwh

    @pytest.mark.parametrize(
        "opening",
        [
            "Open Capacitor.c 2",
            "New SwtControl.s switchedobj=Capacitor.c switchedterm=2 normal=open state=open",
        ],
    )
    def test_a_bank_that_is_open_at_its_far_end_is_closed_there(self, opening, tmp_path):
        closed = day_of(feeder(tmp_path, BANK)).loss_kw.sum()
        outcome = judged(feeder(tmp_path, BANK, opening), "retune:c:state=on")
        assert sheet(outcome)["Control"] == ("left open", "always on")
        assert outcome.result.plan.loss_kwh == approx(closed, rel=1e-4)

    def test_a_locked_switch_locks_its_bank(self, tmp_path):
        master = feeder(tmp_path, f"{BANK}\nNew SwtControl.s switchedobj=Capacitor.c lock=yes")
        assert "SwtControl.s, is locked" in inspected(master).bank_reports[0].locks[0]
        with pytest.raises(InputError, match="is locked in the model"):
            judged(master, "retune:c:state=on")

    def test_so_does_an_open_reactor(self, tmp_path):
        parts = f"{BANK.replace('b4', 'f')}\nNew Reactor.r bus1=b4 bus2=f x=5"
        with pytest.raises(InputError, match="r is open in the model"):
            judged(feeder(tmp_path, parts, "Open Reactor.r 1"), "retune:c:state=on")


class TestEveryActionIsSeenToAct:
    OLD = f"{BANK.replace('b4', 'b2')}\nNew CapControl.k capacitor=c element=Line.l3 type=kvar"

    @pytest.mark.parametrize(
        ("kind", "lines", "action", "seen"),
        [
            (ChangeBank, [], "retune:c:state=on", "Capacitor.c is open at hour 1"),
            (RemoveBank, [], "remove:c", "Capacitor.c is still in service"),
            (ChangeBank, [], "retune:c:control=kvar:on=300:off=200", "'Close at' of CapControl.k"),
            (SetRegulator, [], "regulator:reg:vreg=122", "vreg of RegControl.reg is 125"),
            (SetRegulator, ["Disable RegControl.reg"], "regulator:reg:vreg=122", "switched off"),
        ],
    )
    def test_an_action_that_does_not_act_is_held(
        self, kind, lines, action, seen, tmp_path, monkeypatch
    ):
        master = saved(tmp_path, regulated(more=f"{self.OLD} on=500 off=400"))
        monkeypatch.setattr(kind, "dss_lines", lambda *_: lines)
        outcome = judged(master, action)
        assert outcome.result.verdict == "hold" and seen in said(outcome)

    @pytest.mark.parametrize("control", ["kvar", "voltage", "current", "time", "pf"])
    def test_every_kind_of_control_that_is_set_as_ordered_passes(self, control, tmp_path):
        master = feeder(tmp_path, self.OLD)
        assert_reproduced(master, judged(master, f"retune:c:control={control}"), tmp_path)

    def test_a_regulator_that_takes_its_setting_and_does_not_hold_it_is_held(
        self, tmp_path, monkeypatch
    ):
        master, action = saved(tmp_path, regulated()), "regulator:reg:vreg=120:r=3:x=2"
        assert "self-check" not in said(judged(master, action))
        lines = ["Edit RegControl.reg vreg=120 r=3 x=2 maxtapchange=0"]
        monkeypatch.setattr(SetRegulator, "dss_lines", lambda *_: lines)
        assert "with taps to spare" in said(judged(master, action))

    def test_a_bank_that_never_closes_is_not_to_be_built(self, tmp_path):
        outcome = judged(feeder(tmp_path, BANK), "retune:c:control=kvar:on=9000:off=8000")
        assert "never switched on" in said(outcome)

    def test_a_check_that_crashes_the_engine_says_so(self, tmp_path, monkeypatch):
        ask = EnginePool.ask

        def crashing(pool, request, tick=None):
            if isinstance(request, ScanHarmonics):
                pool._pool.crashes += 2
                raise EngineCrashError("The OpenDSS engine crashed.")
            return ask(pool, request, tick)

        monkeypatch.setattr(EnginePool, "ask", crashing)
        outcome = planned(feeder(tmp_path, ""), banks=["b5:600:fixed"])
        assert "crashes the OpenDSS engine" in check(outcome, "resonance").message
        assert outcome.result.verdict == "hold" and "crashed 2 times" in said(outcome)


class TestFilters:
    @pytest.mark.parametrize("action", ["move:f:bus=c", "resize:f:kvar=600"])
    def test_a_filter_is_neither_moved_nor_resized(self, action):
        with pytest.raises(InputError, match="is a filter"):
            judged(case("filter-move"), action)

    @pytest.mark.parametrize(("part", "why"), [("xl=9", "filter"), ("r=2", "series resistance")])
    def test_nor_is_any_bank_with_an_impedance_in_series(self, part, why, tmp_path):
        with pytest.raises(InputError, match=why):
            judged(feeder(tmp_path, f"{BANK} {part}"), "move:c:bus=b5")

    def test_the_search_leaves_a_filter_where_it_is(self):
        result = planned(case("filter-move", "at-source.dss"), max_banks=0).result
        assert not result.actions and "filter" in " ".join(result.existing_banks[0].findings)

    def test_a_filter_can_be_closed(self, tmp_path):
        master = feeder(tmp_path, f"{BANK} harm=2.7 states=[0]")
        assert_reproduced(master, judged(master, "retune:c:state=on"), tmp_path)


class TestReading:
    def test_a_control_that_follows_a_shape_is_read_as_one(self):
        (bank,) = inspected(case("follow")).bank_reports
        assert bank.control == "follow, by Loadshape.sig" and bank.before.hours_on == 13

    @needs_epri
    def test_it_does_so_over_load_levels_too(self, tmp_path):
        run = tmp_path / "run"
        varplan("evaluate", case("follow", "levels.toml"), "--action", "remove:c3", "--out", run)
        assert '"hours_on": 52.0' in (run / "result.json").read_text("utf-8")
        varplan("confirm", run)

    def test_a_pf_control_has_the_settings_that_the_engine_uses(self, tmp_path):
        late, bare, _ = inspected(case("pf-order")).bank_reports
        assert late.control == bare.control == "pf, on at 0.95 lagging, off at 0.95 leading"
        assert "before type=pf" in " ".join(late.findings)
        days = [
            day_of(feeder(tmp_path, f"{BANK}\n{CONTROL.replace('l5', 'l1')} {given}")).loss_kw
            for given in ("on=.5 off=.6 type=pf", "type=pf on=.95 off=-.95", "type=pf on=.5 off=.6")
        ]
        assert days[0] == approx(days[1]) and days[0] != approx(days[2])
        assert "on at 0.5 lagging" in inspected(tmp_path / "master.dss").bank_reports[0].control

    def test_a_size_that_the_engine_does_not_deliver_is_a_fault(self):
        found = inspected(case("delta-steps"))
        assert [bank.kvar for bank in found.bank_reports] == [1800, 300]
        dss = plain_opendss(case("delta-steps"))
        dss("Solve")
        for fault, kvar in zip(found.model_faults, ("1,748", "286"), strict=True):
            assert f"{-power_kva(dss, fault.elements[0]).imag:,.0f}" == kvar
            assert f"{kvar} at the model's load" in fault.message

    @pytest.mark.parametrize(
        ("given", "kind"),
        [
            ("bus1=b4 kv=7.2 kvar=600", "bank-rating"),
            ("bus1=b4.2 phases=1 kv=12.47 kvar=200", "bank-rating"),
            ("bus1=b4.1 phases=1 conn=delta kv=12.47 kvar=300", "bank-rating"),
            ("bus1=b4 kv=12.47 kvar=0.6", "bank-size"),
            ("bus1=b4 kv=12.47 kvar=0", "bank-size"),
            ("bus1=b4 kv=12.47 numsteps=3 kvar=300", "bank-size"),
            ("bus1=b4 kv=12.47 kvar=600 basefreq=50", "bank-size"),
            ("bus1=b4 kv=13.8 kvar=600", None),
            ("bus1=b4.1 bus2=b4.2 phases=1 kv=12.47 kvar=100", None),
            ("bus1=b4 kv=12.47 kvar=600 numsteps=2 states=[0 0]", None),
        ],
    )
    def test_a_plainly_wrong_bank_is_said_first_and_holds_the_plan(self, given, kind, tmp_path):
        result = planned(
            feeder(tmp_path, f"New Capacitor.c {given}"), banks=["b6:300:fixed"]
        ).result
        assert [fault.kind for fault in result.model_faults] == [kind] * bool(kind)
        if kind:
            assert result.verdict == "hold" and "Capacitor.c" in result.verdict_reasons[0]

    @pytest.mark.parametrize("line", [{"pu": 1.3}, {"pu": 0.7, "kw": 100}], ids=["swell", "sag"])
    def test_a_bus_far_from_nominal_is_no_fault_of_its_bank(self, line, tmp_path):
        master = saved(tmp_path, chain(more=BANK.replace("b4", "b6"), **line))
        with planner(master, preset="peak") as opened:
            found = opened.inspect()
        assert not 0.72 < found.base.vmin_pu < 1.25 or found.base.vmax_pu > 1.25
        assert not found.model_faults


class TestOrders:
    def test_a_floating_wye_is_ordered_as_one(self, tmp_path):
        outcome = judged(case("floating-wye"), "retune:c1:control=kvar")
        page = render_report(outcome, "")
        assert "Ungrounded wye" in page and "Grounded wye" not in page
        assert_reproduced(case("floating-wye"), outcome, tmp_path)

    def test_a_wye_on_a_grounded_neutral_is_not(self, tmp_path):
        earthed = "bus2=b4.4.4.4\nNew Reactor.n phases=1 bus1=b4.4 r=1 x=0"
        outcome = judged(feeder(tmp_path, f"{BANK} {earthed}"), "retune:c:control=kvar")
        assert outcome.result.actions[0].bank.connection == "wye"

    def test_an_order_has_every_setting_old_and_new(self):
        lines = sheet(judged(case("old-settings"), "retune:c1:control=kvar:on=600:off=400"))
        assert lines["Sensing phase"] == ("B", "A")
        assert lines["Reclose block"] == ("600 s", "300 s")
        assert (lines["Delay"], lines["Delay to open"]) == (("30 s", "60 s"), ("90 s", "60 s"))
        assert lines["Override senses at bus"] == ("c", "")
        assert lines["Override: close below"][0] == "114 V"

    def test_removing_the_existing_banks_is_ordered_and_paid_for(self, tmp_path):
        result = planned(case("existing-remove"), existing="remove", max_banks=1).result
        new, removal = sorted(result.actions, key=lambda action: action.kind)
        assert (removal.kind, removal.element, removal.cost) == ("remove", "Capacitor.old", 2000)
        assert result.economics.installed_cost == 2000 + new.cost
        assert result.plan.loss_kwh < result.base.loss_kwh < result.without_existing.loss_kwh

    def test_so_it_is_for_banks_that_no_other_action_could_change(self, tmp_path):
        bare = day_of(feeder(tmp_path, "")).loss_kw.sum()
        odd = f"{BANK.replace('b4', 'b3.1.2 phases=2')}\nNew Capacitor.dead bus1=nowhere"
        result = judged(feeder(tmp_path, odd), existing="remove").result
        assert [action.kind for action in result.actions] == ["remove"] * 2
        assert result.plan.loss_kwh == approx(bare, rel=1e-4)


class TestSteps:
    IDLE = "New Capacitor.c bus1=b4 kv=12.47 kvar=1800 numsteps=3 states=[0 0 0]"

    def test_an_idle_bank_of_several_steps_is_put_to_use(self, tmp_path):
        master = feeder(tmp_path, f"{self.IDLE}\n{CONTROL} type=kvar on=9000 off=8000")
        outcome = planned(master, max_banks=0)
        assert [action.kind for action in outcome.result.actions] == ["retune"]
        assert outcome.result.plan.loss_kwh < 0.8 * outcome.result.base.loss_kwh
        assert_reproduced(master, outcome, tmp_path)

    @pytest.mark.parametrize("units", [1, 3])
    def test_its_steps_switch_as_the_order_says(self, units, tmp_path):
        names, text = ["c"], self.IDLE
        if units == 3:
            names = ["c", "c2", "c3"]
            text = "\n".join(
                f"New Capacitor.{name} phases=1 bus1=b4.{n} kv=7.2 kvar=600 numsteps=3"
                for n, name in enumerate(names, 1)
            )
        master = feeder(tmp_path, text)
        outcome = judged(master, "retune:c:control=kvar:on=450:off=-350")
        element, terminal = re.fullmatch(
            r"(.*), terminal (\d)", sheet(outcome)["Measured at"][1]
        ).groups()
        typed = [
            f"New CapControl.{name} capacitor={name} element={element} terminal={terminal}"
            " type=kvar on=450 off=-350"
            for name in names
        ]
        dss = loaded(master, *typed, "Set mode=daily number=1 stepsize=1h")
        second_round = [solved(dss).loss_kw for _ in range(48)][24:]
        assert outcome.result.plan.loss_kwh == approx(sum(second_round), rel=1e-4)
        assert outcome.result.actions[0].bank.steps == 3
        assert outcome.result.actions[0].bank.max_operations_per_day == 2
        assert_reproduced(master, outcome, tmp_path)

    def test_some_of_its_steps_can_be_left_on(self, tmp_path):
        master = feeder(tmp_path, self.IDLE)
        outcome = judged(master, "retune:c:state=on:steps=2")
        typed = day_of(master, "Edit Capacitor.c states=[1 1 0]")
        assert outcome.result.plan.loss_kwh == approx(typed.loss_kw.sum(), rel=1e-4)
        assert str(outcome.result.actions[0].spec) == "retune:Capacitor.c:state=on:steps=2"
        assert sheet(outcome)["Control"] == ("left open", "2 of 3 steps always on")
        assert "self-check" not in said(outcome)


class TestClocks:
    @pytest.mark.parametrize("last", ["", "Solve\nSolve mode=snap\n"])
    def test_an_override_that_would_corrupt_the_engine_watches_its_own_bank(self, last, tmp_path):
        master = saved(tmp_path, f"{case('clock-crash').read_text('utf-8')}\n{last}")
        with EnginePool() as engines:
            outcome = planned(master, engines=engines, banks=["p4:600:fixed"], horizon="daily")
            assert not engines.crashes
        files, edit = outcome.deck.files, b"Edit CapControl.cb element=Capacitor.cb"
        assert edit in files["model/master.dss"].partition(b"\nSolve")[0]
        assert edit in files["banks.dss"]
        assert "watches its own bank" in " ".join(outcome.result.warnings)
        metered = metered_loss_kwh(exported(outcome, tmp_path / "run"))
        assert metered == approx(outcome.result.plan.loss_kwh, rel=2e-4)

    def test_one_that_is_safe_is_left_as_it_is(self, tmp_path):
        master = feeder(tmp_path, f"{BANK}\n{CONTROL} type=time on=7 off=22 voltoverride=yes")
        assert "own bank" not in " ".join(inspected(master).warnings)


class TestHunting:
    @pytest.mark.parametrize("file", ["Master.dss", "mismatch.dss"])
    def test_a_control_that_hunts_is_mended_first(self, file, tmp_path):
        outcome = planned(case("hunting", file), max_banks=0, regulators="keep")
        (fault,) = outcome.result.model_faults
        assert fault.mended and not outcome.result.plan.hunting_hours
        assert outcome.result.verdict != "build"
        assert_reproduced(case("hunting", file), outcome, tmp_path)

    @pytest.mark.parametrize(
        ("file", "bank", "tolerance"),
        # The second has an inverter control, which settles once the banks are held.
        [("Master.dss", "p3", 2e-4), ("mismatch.dss", "b6", 5e-3)],
    )
    def test_if_it_is_left_to_hunt_the_export_still_gives_the_figures(
        self, file, bank, tolerance, tmp_path
    ):
        outcome = planned(case("hunting", file), lock="c*", banks=[f"{bank}:50:fixed"])
        assert outcome.result.plan.hunting_hours and outcome.result.verdict == "hold"
        metered = metered_loss_kwh(exported(outcome, tmp_path))
        assert metered == approx(outcome.result.plan.loss_kwh, rel=tolerance)

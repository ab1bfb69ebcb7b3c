"""Changes to banks of less usual kinds, and those that cannot be made."""

import re

import pytest

from feeders import SHAPED, chain, evaluator_of, exported_day, plan, regulated, saved
from varplan.core.planning.actions.existing_bank import RetuneBank
from varplan.models.errors import InputError

STATED = {"horizon": "daily", "banks": []}
BANK = "New Capacitor.u1 bus1=b3 kv=12.47 kvar=600\n"


def units(*kvars, delta=False):
    def joined(n):
        return f"b3.{n}.{n % 3 + 1} conn=delta kv=12.47" if delta else f"b3.{n} kv=7.2"

    lines = (
        f"New Capacitor.u{n} phases=1 bus1={joined(n)} kvar={k}" for n, k in enumerate(kvars, 1)
    )
    return "\n".join([*lines, ""])


def test_delta_units_switch_as_the_same_bank_in_one_element_does(tmp_path):
    study = {"actions": "retune:u1:control=kvar:on=650:off=420", **STATED}
    whole = BANK.replace("kvar=600", "conn=delta kvar=900")
    one, three = (
        plan(saved(tmp_path, chain(more=text + SHAPED)), **study).result
        for text in (whole, units(300, 300, 300, delta=True))
    )
    assert three.actions[0].bank.hours_on == one.actions[0].bank.hours_on < 24
    assert three.plan.loss_kwh == pytest.approx(one.plan.loss_kwh, rel=1e-4)


def test_the_units_of_a_bank_close_at_the_kvar_on_its_work_order(tmp_path):
    master = saved(tmp_path, chain(more=units(300, 300, 300) + SHAPED))
    outcome = plan(master, actions="retune:u1:control=pf", **STATED)
    bank = outcome.result.actions[0].bank
    typed = re.findall(r"pctMinkvar=(\S+)", outcome.deck.files["banks.dss"].decode())
    ordered = bank.controller.min_kvar_pct * bank.kvar
    assert [300 * float(pct) for pct in typed] == pytest.approx([ordered] * 3, rel=1e-4)
    day = exported_day(master, outcome, tmp_path / "run")
    assert day.loss_kw.sum() == pytest.approx(outcome.result.plan.loss_kwh, rel=1e-4)


def test_a_new_control_is_paid_for_only_if_it_is_of_another_kind(tmp_path):
    control = "New CapControl.k capacitor=u1 element=Line.l4 type=kvar on=9000 off=8000\n"
    master = saved(tmp_path, chain(more=BANK + control + SHAPED))
    with evaluator_of(master, horizon="daily", existing="optimize", max_banks=0) as evaluator:
        (changes,) = evaluator.problem.space.changes
        priced = {
            (controller.type == "kvar", action.installed_cost)
            for action in changes
            if isinstance(action, RetuneBank)
            for bank in evaluator.designer.build((action,)).banks.values()
            if (controller := bank.controller)
        }
    assert priced == {(True, 2000), (False, 3500)}


@pytest.mark.parametrize(
    ("more", "settings", "said"),
    [
        (units(300, 300, delta=True), {"actions": "move:u1:bus=b5"}, "two phases"),
        (units(100, 300, 200), {"actions": "move:u1:bus=b5"}, "unlike units"),
        (units(100, 300, 200), {"actions": "resize:u1:kvar=450"}, "unlike units"),
        (units(99, 99, 99, delta=True), {"actions": "retune:u1:control=voltage"}, "cannot sense"),
        (BANK.replace("b3", "b3.1.2 phases=2"), {"actions": "retune:u1:state=on"}, "cannot change"),
        (BANK.replace("b3", "b3 bus2=b3.4.4.4"), {"actions": "move:u1:bus=b5"}, "floating"),
        (BANK, {"existing": "remove", "lock": "u*"}, "u1 is locked"),
        ("Set controlmode=off", {"actions": "regulator:reg:vreg=120"}, "controls off"),
    ],
    ids=[
        "open-delta",
        "unlike-moved",
        "unlike-resized",
        "no-pt",
        "two-phase",
        "floating",
        "locked",
        "off",
    ],
)
def test_a_change_that_would_not_be_what_it_says_is_refused(more, settings, said, tmp_path):
    with pytest.raises(InputError, match=said):
        plan(saved(tmp_path, regulated(more=more)), **settings, **STATED)

"""What varplan makes of a circuit: grounding, ratings, bases and distances."""

import pytest

from feeders import SHAPED, chain, check, exported, metered_loss_kwh, plan, planner, saved
from varplan.models.errors import InputError, NoFeasiblePlanError

STEP_DOWN = """\
New Transformer.step buses=[b6 low] conns=[delta {}] kvs=[12.47 4.16] kvas=[900 900]
New Line.on bus1=low bus2=far linecode=wire length=0.5 units=km
New Transformer.service buses=[far shop] conns=[{}] kvs=[4.16 0.48] kvas=[300 300]
New Load.shop bus1=shop conn=delta kv=0.48 kw=100 kvar=60
"""


def inspected(tmp_path, text):
    with planner(saved(tmp_path, text)) as opened:
        return opened.inspect()


@pytest.mark.parametrize(
    ("winding", "service", "connection"),
    [
        ("wye", "wye wye", "wye"),
        ("delta", "delta wye", "delta"),
        ("delta", "wye wye", "delta"),
        ("delta", "wye delta", "wye"),
    ],
)
def test_a_bank_is_wye_only_where_something_holds_the_neutral(
    winding, service, connection, tmp_path
):
    found = inspected(tmp_path, chain(more=STEP_DOWN.format(winding, service))).candidates
    by_bus = {site["bus"]: (site["kv"], site["connection"]) for site in found}
    assert by_bus["b3"] == (12.47, "wye") and by_bus["far"] == (4.16, connection)


def test_a_source_with_a_floating_neutral_takes_delta_banks(tmp_path):
    floating = (
        "Edit Vsource.source bus2=b0.4.4.4\nBatchEdit Load..* conn=delta\nEdit Line.l1 c1=9 c0=5"
    )
    found = inspected(tmp_path, chain(more=floating)).candidates
    assert {site["connection"] for site in found} == {"delta"}


@pytest.mark.parametrize(("rating", "overloads"), [("", 0), ("normamps=100", 1)])
def test_a_reactor_has_no_length_and_only_the_rating_that_it_is_given(rating, overloads, tmp_path):
    text = chain(more=f"Edit Line.l1 bus1=head\nNew Reactor.x bus1=b0 bus2=head r=0 x=0.5 {rating}")
    outcome = plan(saved(tmp_path, text), banks=[])
    assert outcome.result.base.overloads == overloads
    assert outcome.feeder.distance_km.max() == pytest.approx(9)


def test_a_regulator_does_not_keep_two_banks_apart():
    outcome = plan("demo", banks=["bridge:300", "regulator:300"], mode="automatic")
    assert check(outcome, "back-to-back").value < 1


def test_a_centre_tap_is_judged_on_120_volts(tmp_path):
    service = """\
New Transformer.pole phases=1 windings=3 buses=[b1.1 home.1.0 home.0.2] kvs=[7.2 0.12 0.12]
New Load.home phases=1 bus1=home.1.2 kv=0.24 kw=5
"""
    text = chain(buses=1, more=service).replace("[12.47]", "[12.47 0.24]")
    assert inspected(tmp_path, text).base.vmin_pu > 1


def test_loads_that_ignore_their_shapes_are_refused(tmp_path):
    master = saved(tmp_path, chain(more=SHAPED) + "Set loadmodel=admittance")
    with pytest.raises(InputError, match="same power at every step"):
        plan(master, horizon="daily")


def test_load_levels_give_timed_controls_their_time(tmp_path):
    old = "New Capacitor.old bus1=b6 kv=12.47 kvar=600\nNew CapControl.old capacitor=old"
    old += " element=Line.l1 type=kvar ONsetting=900 OFFsetting=100\n"
    master = saved(tmp_path, chain(more=old) + "Set controlmode=time")
    levels = [{"multiplier": 1, "hours": 50}, {"multiplier": 0.2, "hours": 150}]
    outcome = plan(master, load_levels=levels, banks=["b3:150"])
    metered = metered_loss_kwh(exported(outcome, tmp_path / "run"))
    assert outcome.result.plan.loss_kwh == pytest.approx(metered, rel=1e-4)


def test_a_search_cut_short_is_not_taken_for_a_hopeless_study(tmp_path):
    with pytest.raises(NoFeasiblePlanError, match="cut short by --max-solves"):
        plan(saved(tmp_path, chain()), limits="strict", vmin=1.0, sizes="150", max_solves=1)

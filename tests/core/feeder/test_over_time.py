"""Horizons, the load's real peaks, scaling, and repeating cycles."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from circuits import (
    CIRCUITS,
    bank,
    engines,  # noqa: F401
    on_own_master,
    run_script_loss,
    simulated,
    stepped,
    town,
)
from support import plain_opendss
from varplan.core.engine.requests import Precision, Simulate, SweepLoad
from varplan.core.feeder.simulation import simulate_horizon
from varplan.core.review.self_checks import failed_self_checks
from varplan.models.solves import RecordedChannels

# ruff: noqa: F811

YEAR = "New Loadshape.year npts=365 interval=24 mult=({})\n".format(
    " ".join(f"{0.6 + 0.4 * np.sin(day / 9):.3f}" for day in range(365))
)
FLAT = "New Loadshape.flat npts=1 mult=(1)\nBatchEdit Load..* daily=flat yearly=flat\n"
REGULATOR = """\
New Transformer.reg buses=[town out] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
Edit Line.b bus1=out
New RegControl.reg transformer=reg winding=2 vreg=122 band={} ptratio=60
"""
LEVELS = [{"multiplier": 1.0, "hours": 1008}, {"multiplier": 0.6, "hours": 7752}]


def shape(values, minutes=60, more=""):
    points = " ".join(map(str, values))
    text = f"New Loadshape.s npts={len(values)} minterval={minutes} mult=({points}) {more}\n"
    return text + "BatchEdit Load..* daily=s yearly=s\n"


@pytest.mark.parametrize(
    ("more", "steps", "assumed"),
    [
        ("", 24, False),
        (FLAT, 48, True),
        (YEAR + "BatchEdit Load..* yearly=year", 8760, False),
        ("BatchEdit Load..* status=fixed", 1, False),
    ],
    ids=["daily", "no-shapes", "yearly", "fixed"],
)
def test_auto_takes_the_best_horizon_at_hand(more, steps, assumed, engines, tmp_path):
    horizon = simulated(engines, town(tmp_path, more), horizon="auto").horizon
    assert (len(horizon.weights_h), horizon.assumed) == (steps, assumed)


def test_the_typical_cycle_is_reproduced_by_its_export(engines, tmp_path):
    run = simulated(engines, town(tmp_path, FLAT), horizon="auto")
    assert run.series.peak_kw == approx(70.168, abs=1e-3) and "is assumed" in run.warnings
    assert run.loss / 48 / run.series.peak_kw == approx(0.3, abs=0.02)
    assert run_script_loss(run.deck, tmp_path / "run") == approx(run.loss, rel=1e-5)


def test_a_daily_shape_of_a_week_is_used_whole(engines, tmp_path):
    run = simulated(engines, CIRCUITS / "weekly-shape/Master.dss", horizon="daily")
    assert run.horizon.annual_kwh(run.series.loss_kw) == approx(235_503, rel=3e-3)
    assert run_script_loss(run.deck, tmp_path) == approx(run.loss, rel=1e-5)


@pytest.mark.parametrize(
    ("more", "hours"),
    [
        (
            "New Loadshape.two npts=2 interval=24 mult=(.2 1)\nEdit Load.mill daily=two\n"
            "New Loadshape.three npts=3 interval=24 mult=(.2 .3 1)\nEdit Load.town daily=three",
            144,
        ),
        (
            "New Tshape.t npts=2 interval=24 temp=(10 60)\n"
            "New PVSystem.p bus1=mill kv=12.47 daily=day tdaily=t",
            48,
        ),
        ("New Priceshape.p npts=2 interval=0 hour=(1 72) price=(10 60)\nSet pricecurve=p", 72),
    ],
    ids=["two-and-three-days", "temperature", "price"],
)
def test_a_daily_horizon_lasts_until_every_shape_comes_round(more, hours, engines, tmp_path):
    assert simulated(engines, town(tmp_path, more), horizon="daily").horizon.repeat_h == hours


def test_a_daily_shape_that_is_too_long_is_named(engines, tmp_path):
    run = simulated(engines, town(tmp_path, shape([0.5, 1] * 500)), horizon="daily")
    assert len(run.series.loss_kw) == 24 and "first 24 hours are used" in run.warnings


def test_a_fine_shape_is_used_whole_if_hours_would_miss_its_peak(engines, tmp_path):
    run = simulated(engines, town(tmp_path, shape([1, 0.4, 0.4, 0.4] * 24, 15)), horizon="daily")
    assert run.series.peak_kw == approx(70.168, abs=1e-3) and not run.warnings
    assert run_script_loss(run.deck, tmp_path / "run") == approx(run.loss, rel=1e-5)
    smooth = shape(np.linspace(0.5, 1, 96).round(3), 15)
    assert "once an hour: s" in simulated(engines, town(tmp_path, smooth), horizon="daily").warnings


def test_load_levels_meet_every_hour_of_a_shape_on_the_source(engines):
    run = simulated(engines, CIRCUITS / "source-shape/Master.dss", [bank()], load_levels=LEVELS)
    assert (run.loss, run.series.vmin_pu.min()) == approx((176_706, 0.9228), rel=1e-4)


@pytest.mark.parametrize(
    ("more", "last", "horizon", "kva"),
    [
        ("", "", "daily", 1500 + 1400j),
        ("", "Set loadmult=0.5", "snapshot", 750 + 700j),
        ("", "Set %growth=10 year=3", "daily", 1.21 * (1500 + 1400j)),
        (shape([300, 1500]) + "BatchEdit Load..* kw=1 kvar=0.5", "", "daily", 1500 + 750j),
        (shape([300, 900], more="useactual=yes qmult=(50 400)"), "", "daily", 900 + 400j),
    ],
    ids=["ordinary", "loadmult", "growth", "nameplate-1-kw", "useactual"],
)
def test_a_load_is_known_by_its_real_peak(more, last, horizon, kva, engines, tmp_path):
    run = simulated(engines, town(tmp_path, more, last), loads=("Load.mill",), horizon=horizon)
    mill = run.circuit.loads[1]
    assert complex(mill.kw, mill.kvar) == approx(kva)
    assert run.series.load_kvar.max() == approx(kva.imag, rel=1e-3)


ACTUAL = "BatchEdit Load..* kw=1500 pf=0.75\n" + shape([500, 1500], more="useactual=yes")


@pytest.mark.parametrize("horizon", ["snapshot", "daily", "yearly"])
@pytest.mark.parametrize(
    "more",
    [
        "Edit Load.mill status=exempt",
        "Edit Load.mill status=fixed",
        ACTUAL,
        ACTUAL + "Edit Load.mill status=exempt",
        shape([500, 1500], more="useactual=yes qmult=(300 900)"),
        shape([500, 1500], 0, "useactual=yes hour=(1 24) qmult=(300 900)"),
    ],
    ids=["exempt", "fixed", "actual", "actual-exempt", "actual-kvar", "actual-own-hours"],
)
def test_scaling_moves_every_load_once(more, horizon, engines, tmp_path):
    run = simulated(
        engines, town(tmp_path, more), horizon="snapshot" if horizon == "snapshot" else "daily"
    )
    deck, hours = run.deck, None if horizon == "snapshot" else [2.0]
    if horizon == "yearly":
        script = deck.files["run.dss"].replace(b"mode=daily", b"mode=yearly")
        deck = replace(deck, files={**deck.files, "run.dss": script})
    channels = RecordedChannels(loads=("Load.town", "Load.mill"))
    request = Simulate(deck, run.circuit, run.feeder.monitored, hours, channels, self_check=True)
    whole, part = (engines.ask(replace(request, load_scale=scale)) for scale in (1, 0.6))
    assert part.load_kvar == approx(0.6 * whole.load_kvar, rel=1e-4) and whole.load_kvar.min() > 100
    drawn = [(series.source_kva.real - series.loss_kw)[0] for series in (whole, part)]
    assert drawn[1] == approx(0.6 * drawn[0], rel=1e-4) and whole.unscaled_kw == {}


@pytest.mark.parametrize(
    ("more", "keeps_time"),
    [
        (REGULATOR.format(2), False),
        ("New Storage.s bus1=mill kv=12.47 kwrated=100 dispmode=follow daily=day", True),
        ("New Generator.g bus1=mill kv=12.47 kw=500 dispmode=price dispvalue=50", True),
        (REGULATOR.format(2) + "Set controlmode=time", True),
    ],
    ids=["regulator", "storage", "price", "timed"],
)
def test_a_circuit_knows_whether_its_steps_stand_alone(more, keeps_time, engines, tmp_path):
    assert simulated(engines, town(tmp_path, more)).circuit.keeps_time is keeps_time


@pytest.mark.parametrize(("on", "closes"), [(23.5, False), (22.5, True)])
def test_a_clock_is_reported_as_it_runs_every_night(on, closes, engines, tmp_path):
    master = CIRCUITS / "clock-past-midnight/Master.dss"
    clocked = bank(kvar=1200, type="time", on_setting=on, off_setting=7.5)
    run = simulated(engines, master, [clocked], horizon="daily")
    days = on_own_master(master, run.deck, tmp_path, 72)[0].reshape(3, 24).sum(axis=1)
    assert days == approx([run.loss] * 3, rel=1e-3)
    assert run_script_loss(run.deck, tmp_path) == approx(run.loss, rel=1e-5)
    assert run.series.bank_steps.any() == closes


def test_an_existing_bank_is_reported_on_its_settled_day(engines, tmp_path):
    old = "New Capacitor.c bus1=mill kv=12.47 kvar=600\n"
    old += "New CapControl.c capacitor=c element=Line.b type=kvar on=700 off=-280"
    master = town(tmp_path, old)
    dss = plain_opendss(master)
    dss("Set mode=daily number=1 tolerance=1e-7")
    first, second = stepped(dss, 48)[0].reshape(2, 24)
    run = simulated(engines, master, horizon="daily")
    assert first != approx(second, rel=1e-2) and run.series.loss_kw == approx(second, rel=1e-4)


class TestSelfChecks:
    def failures(self, engines, master, banks, told=None, **settings):
        base = simulated(engines, master, **settings)
        run = simulated(engines, master, banks, **settings)
        found = failed_self_checks(run.feeder, run.horizon, base.series, run.series, told or banks)
        return " ".join(found)

    def test_sound_banks_pass(self, engines, tmp_path):
        banks = [
            bank("mill", steps=3, connection="delta"),
            bank("town", 100, kv=7.2, nodes=(2,)),
            bank("sub", 100, nodes=(1, 3), connection="delta"),
        ]
        assert not self.failures(engines, town(tmp_path), banks, horizon="daily")

    def test_a_bank_that_delivers_other_kvar_fails(self, engines, tmp_path):
        assert "where its rating" in self.failures(
            engines, town(tmp_path), [bank()], [bank(kvar=800)]
        )

    def test_load_that_does_not_follow_a_scaling_fails(self, engines, tmp_path):
        """This load takes its kW back as the voltage rises."""
        master = town(tmp_path, "Edit Load.mill model=4 cvrwatts=100 kw=100")
        assert "scaling the load did not move" in self.failures(engines, master, [])

    def test_load_that_keeps_its_kw_as_a_deep_sag_recovers_passes(self, engines, tmp_path):
        master = town(tmp_path, "Edit Load.mill kw=50000 kvar=0 model=2")  # at its line's limit
        assert not self.failures(engines, master, [])

    def test_a_bank_that_blows_a_fuse_fails(self, engines, tmp_path):
        master = town(tmp_path, "New Fuse.f monitoredobj=Line.b ratedcurrent=60")
        assert "Fuse.f operates" in self.failures(engines, master, [bank(kvar=6000)])

    def test_a_day_that_does_not_come_round_again_fails(self, engines, tmp_path):
        battery = "New Storage.s bus1=mill kv=12.47 kwrated=1400 kva=2000 kwhrated=30000"
        master = town(tmp_path, battery + " dispmode=follow daily=day")
        banks = [bank(kvar=50, type="current", element="Line.b", on_setting=80, off_setting=70)]
        assert "do not switch the same" in self.failures(engines, master, banks, horizon="daily")


def test_hours_outside_limits_and_the_extreme_flows_are_recorded(engines, tmp_path):
    run = simulated(engines, town(tmp_path), horizon="daily")
    limits = tuple(np.full(run.feeder.monitored.loadings.stop, value) for value in (0.98, 1.1))
    series = simulate_horizon(
        run.feeder, run.horizon, run.deck, RecordedChannels(), engines, limits=limits
    )[1]
    assert (
        series.hours_below[run.feeder.monitored.voltages].max()
        == (series.vmin_pu < 0.98).sum()
        == 3
    )
    assert not series.hours_above.any() and series.lightest.step == 23
    assert series.heaviest.row_kva[:3].sum() == approx(series.source_kva[16], rel=1e-4)


def test_a_steering_run_is_close_to_the_reported_one(engines, tmp_path):
    run = simulated(engines, town(tmp_path, REGULATOR.format(1)), horizon="daily")
    given = run.deck, run.circuit, run.feeder.monitored, run.horizon.hours, RecordedChannels()
    quick = engines.ask(Simulate(*given, precision=Precision.STEERING))
    assert quick.loss_kw == approx(run.series.loss_kw, rel=1e-4)
    assert quick.starts == run.series.starts and len(set(quick.starts)) > 1


def test_the_sweep_finds_hunting_that_lies_within_one_stride(engines, tmp_path):
    narrow = bank(kvar=300, type="kvar", element="Line.b", on_setting=760, off_setting=470)
    deck = simulated(engines, town(tmp_path), [narrow]).deck
    scales = [n / 100 for n in (*range(100, 5, -1), *range(5, 101))]
    found = {scale for scale, _ in engines.ask(SweepLoad(deck, [None], scales, False))}
    alone = {s for s in scales[38:52] if engines.ask(SweepLoad(deck, [None], [s], False))}
    assert found == alone and 0 < len(found) < 4


def test_a_sweep_for_known_suspects_ends_once_they_have_hunted(engines, tmp_path):
    narrow = bank(kvar=300, type="kvar", element="Line.b", on_setting=760, off_setting=470)
    deck = simulated(engines, town(tmp_path), [narrow]).deck
    scales = [n / 100 for n in (*range(100, 5, -1), *range(5, 101))]
    whole = engines.ask(SweepLoad(deck, [None], scales, False))
    assert len(whole) > 1
    assert engines.ask(SweepLoad(deck, [None], scales, False, until=whole[0][1])) == whole[:1]
    innocent = (*whole[0][1], "Capacitor.other")
    assert engines.ask(SweepLoad(deck, [None], scales, False, until=innocent)) == whole

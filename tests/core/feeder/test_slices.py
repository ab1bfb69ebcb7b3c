"""A long horizon, solved in slices, against one long run in plain OpenDSS."""

import logging
import threading
from dataclasses import fields
from datetime import datetime, timedelta

import numpy as np
import pytest
from pytest import approx

from circuits import bank, engines, plain_steps, simulated, town  # noqa: F401
from varplan.core.engine.client import EnginePool
from varplan.core.feeder.simulation import simulate_horizon
from varplan.models.solves import RecordedChannels

# ruff: noqa: F811

STEPS = 1500
# The second and third slices start at a middling load, with controls left as a past one put them.
LOAD = np.repeat([1, 0.2, 0.6, 0.6, 1.15, 0.6], [300, 150, 250, 400, 50, 350])
LOAD = (LOAD * np.tile([0.9, 1, 0.95], STEPS // 3)).round(3)
REGULATOR = """\
New Transformer.reg buses=[town out] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
Edit Line.b bus1=out
Edit Line.a length=6
New RegControl.reg transformer=reg winding=2 vreg=122 band={} ptratio=60
"""
FUSE = """\
New Line.c bus1=town bus2=farm r1=0.3 x1=0.6 length=1 units=km
New Load.farm bus1=farm kv=12.47 kw=500 kvar=100 daily=day
New TCC_Curve.quick npts=2 c_array=[1 10] t_array=[1 0.1]
New Fuse.f monitoredobj=Line.c ratedcurrent={} fusecurve=quick
"""
FILTER = """\
New Reactor.tune bus1=mill bus2=can phases=3 r=0.5 x=12
New Capacitor.can bus1=can kv=12.47 kvar=600
New CapControl.can capacitor=can element=Line.a type=kvar onsetting=1500 offsetting=100
"""
RELAY = (
    FUSE.partition("New TCC")[0]
    + """\
New TCC_Curve.high npts=2 c_array=[1.022 2] t_array=[2 0.1]
New Relay.r monitoredobj=Line.c type=voltage kvbase=12.47 overvoltcurve=high shots=2
~ recloseintervals=(5)
"""
)
# It stays off from the dark until the sun passes 30%, and would start on in between.
INVERTER = """\
New Loadshape.sun npts=5 interval=300 mult=(0 0.2 0.2 0.5 0.5)
New PVSystem.p bus1=mill kv=12.47 pmpp=1500 kva=1600 yearly=sun %cutin=30 %cutout=10
"""
HUNTER = """\
New Capacitor.c bus1=mill kv=12.47 kvar=900
New CapControl.c capacitor=c element=Line.b type=kvar onsetting=700 offsetting=100
"""
KVAR = {"type": "kvar", "element": "Line.a", "on_setting": 900, "off_setting": -100}
MODELS = {
    "taps that follow the load": (REGULATOR.format(1), [bank()]),
    "taps that remember": (REGULATOR.format(6), [bank()]),
    "steps that remember": ("", [bank(steps=3, **KVAR)]),
    "a clock": ("", [bank(type="time", on_setting=7, off_setting=22)]),
    "a fuse that blows at once": (FUSE.format(22), []),
    "a fuse that blows late": (FUSE.format(25), []),
    "a relay that locks out": (RELAY, []),
    "an inverter that stays off": (INVERTER, [bank(**KVAR)]),
    "loads held as admittances": (
        "Set loadmodel=admittance",
        [bank(type="time", on_setting=7, off_setting=22)],
    ),
    "a filter with losses of its own": (FILTER, []),
}


def profiled(engines, folder, more, banks):
    (folder / "p.csv").write_text("\n".join(map(str, LOAD)), "utf-8")
    return simulated(engines, town(folder, more), banks, profile=str(folder / "p.csv"))


def plain_run(deck, folder, steps=STEPS):
    """By step: the loss, the kW from the source, and the mill's lowest voltage."""
    found = []
    for dss, _ in plain_steps(deck, folder, steps):
        dss.Circuit.SetActiveBus("mill")
        mill_pu = min(dss.Bus.puVmagAngle()[::2])
        found.append((dss.Circuit.Losses()[0] / 1e3, -dss.Circuit.TotalPower()[0], mill_pu))
    return np.array(found).T


@pytest.fixture(scope="module")
def two_engines():
    with EnginePool() as pool:
        pool.grow(2)
        yield pool


@pytest.mark.parametrize("name", MODELS)
def test_slices_give_the_plain_run_and_the_same_on_two_workers(
    name, engines, two_engines, tmp_path, caplog
):
    run = profiled(engines, tmp_path, *MODELS[name])
    one = run.series
    loss_kw, source_kw, _ = plain_run(run.deck, tmp_path / "plain")
    assert one.loss_kw == approx(loss_kw, rel=1e-5, abs=1e-4)
    assert one.source_kva.real == approx(source_kw, rel=1e-5)
    assert len(set(one.starts)) > 1
    if "fuse" in name:
        assert [trip.step >= 1100 for trip in one.trips] == ["late" in name]

    with caplog.at_level(logging.INFO, "varplan"):
        two = profiled(two_engines, tmp_path, *MODELS[name]).series
    in_one_run = any(word in name for word in ("fuse", "relay", "inverter", "admittances"))
    assert ("one run follows" in caplog.text) == in_one_run
    if "remember" in name or "follow" in name:
        assert ("is solved again" in caplog.text) == ("remember" in name)
    for field in fields(one):
        if field.name != "seconds_per_solve":
            np.testing.assert_equal(getattr(two, field.name), getattr(one, field.name), field.name)


def test_hunting_at_a_join_hides_no_memory(engines, tmp_path):
    run = profiled(engines, tmp_path, HUNTER + INVERTER, [])
    assert {500, 1000} <= set(run.series.hunting)
    settled, loss_kw = run.series.settled, plain_run(run.deck, tmp_path / "plain")[0]
    assert run.series.loss_kw[settled] == approx(loss_kw[settled], rel=1e-5, abs=1e-4)


def test_a_clock_switches_on_time_where_steps_are_no_round_share_of_an_hour(engines, tmp_path):
    first, steps = datetime(2025, 1, 1), 4400
    rows = (
        f"{first + timedelta(minutes=20 * n):%Y-%m-%d %H:%M},{LOAD[n % STEPS]}"
        for n in range(steps)
    )
    (tmp_path / "p.csv").write_text("time,multiplier\n" + "\n".join(rows), "utf-8")
    clock = bank(type="time", on_setting=8, off_setting=20)
    run = simulated(engines, town(tmp_path), [clock], profile=str(tmp_path / "p.csv"))
    loss_kw = plain_run(run.deck, tmp_path / "plain", steps)[0]
    assert run.series.loss_kw == approx(loss_kw, rel=1e-5, abs=1e-4)


def test_extremes_and_hours_outside_are_those_of_the_plain_run(engines, tmp_path):
    run = profiled(engines, tmp_path, "", [bank(steps=3, **KVAR)])
    loss_kw, source_kw, mill_pu = plain_run(run.deck, tmp_path / "plain")
    count = run.feeder.monitored.loadings.stop
    limits = np.full(count, 1.0), np.full(count, 1.02)
    _, series = simulate_horizon(
        run.feeder, run.horizon, run.deck, RecordedChannels(), engines, limits=limits
    )
    mill = next(q for q in range(count) if run.feeder.quantity_bus(q) == "mill")
    assert 0 < series.hours_below[mill] == (mill_pu < 1.0).sum()
    assert 0 < series.hours_above[mill] == (mill_pu > 1.02).sum()
    assert (series.lowest[mill], series.highest[mill]) == approx((mill_pu.min(), mill_pu.max()))
    assert mill_pu[series.lowest_step[mill]] == approx(mill_pu.min())
    assert mill_pu[series.highest_step[mill]] == approx(mill_pu.max())
    assert series.at_peak[mill] == approx(mill_pu[loss_kw.argmax()])
    for flows, kw in ((series.heaviest, source_kw.max()), (series.lightest, source_kw.min())):
        assert source_kw[flows.step] == approx(kw)
        assert flows.row_kva[:3].sum().real == approx(kw, rel=1e-4)


def test_progress_counts_on_through_the_slices(engines, tmp_path):
    run, ticks = profiled(engines, tmp_path, "", []), []
    simulate_horizon(run.feeder, run.horizon, run.deck, RecordedChannels(), engines, ticks.append)
    assert ticks == sorted(ticks) and {500, 1000, STEPS} <= set(ticks)


def test_steps_solved_by_every_worker_are_told_in_the_caller_s_thread(
    engines, two_engines, tmp_path, monkeypatch
):
    run, told, ask = profiled(engines, tmp_path, "", []), [], two_engines.ask
    heard = threading.Event()

    def slow(request, tick=None):
        if tick:
            tick(7)
            heard.wait(60)
        return ask(request)

    def tell(done):
        told.append((done, threading.current_thread()))
        if done == 14:
            heard.set()

    monkeypatch.setattr(two_engines, "ask", slow)
    simulate_horizon(run.feeder, run.horizon, run.deck, RecordedChannels(), two_engines, tell)
    counts, threads = zip(*told, strict=True)
    assert 14 in counts and counts[-1] == STEPS and set(threads) == {threading.current_thread()}

"""Controls that hunt, told apart from those that are only slow to settle."""

import numpy as np
import pytest
from opendssdirect import DSSException
from pytest import approx

from circuits import engines, plain_steps, simulated, town  # noqa: F401
from feeders import chain, loaded, placed, plan, profile, saved, solved
from varplan.core.engine.requests import Precision, Simulate, SweepLoad
from varplan.models.solves import RecordedChannels

# ruff: noqa: F811

HUNTER = """\
New Capacitor.c bus1=mill kv=12.47 kvar=900
New CapControl.c capacitor=c element=Line.b type=kvar onsetting=700 offsetting=100 delay=5
"""
# It takes one fine tap at a time, so a large change of load takes about a hundred iterations.
SLOW = """\
New Transformer.reg buses=[town out] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1 numtaps=600
Edit Line.b bus1=out
New RegControl.reg transformer=reg winding=2 vreg=122 band=0.1 ptratio=60 maxtapchange=1
Set maxcontroliter=200
"""
# Its voltage is a running average, which the engine brings up to date as each step ends.
INVERTER = """\
New PVSystem.pv bus1=mill kv=12.47 kva=300 pmpp=50 irradiance=1
New XYCurve.vv npts=4 xarray=[.5 .95 1.05 1.5] yarray=[1 1 -1 -1]
New InvControl.i mode=voltvar vvc_curve1=vv deltaq_factor=0.05 varchangetolerance=0.0005
~ voltagechangetolerance=0.00001 voltage_curvex_ref=avg avgwindowlen=1s
Set maxcontroliter=200
"""
LOAD = [1.0, 0.6, 0.15, 1.3, 0.62, 0.2, 1.25, 0.58, 1.0]


def plain_run(deck, folder, steps):
    """By step: the losses, the control iterations, and whether OpenDSS says that controls hunt."""
    found = [
        (dss.Circuit.Losses()[0] / 1e3, dss.Solution.ControlIterations(), hunts)
        for dss, hunts in plain_steps(deck, folder, steps)
    ]
    return np.array(found).T


@pytest.mark.parametrize("precision", [Precision.EXACT, Precision.CONVERGED])
@pytest.mark.parametrize("allowed", [200, 201])
def test_only_the_steps_that_hunt_in_plain_opendss_are_said_to(
    precision, allowed, engines, tmp_path
):
    master = town(tmp_path, HUNTER + SLOW, f"Set maxcontroliter={allowed}")
    run = simulated(engines, master, profile=profile(tmp_path, LOAD))
    loss_kw, iterations, hunts = plain_run(run.deck, tmp_path / "plain", len(LOAD))
    assert hunts[1] and (iterations[2:][hunts[2:] == 0] > 60).any()

    given = run.deck, run.circuit, run.feeder.monitored, run.horizon.hours, RecordedChannels()
    series = engines.ask(Simulate(*given, precision=precision))
    assert [*series.hunting] == np.flatnonzero(hunts).tolist()
    assert all("Capacitor.c" in names for names in series.hunting.values())
    assert series.loss_kw == approx(loss_kw, rel=1e-5)
    assert series.control_iterations == iterations[hunts == 0].max()


@pytest.mark.parametrize(
    ("more", "load"),
    [
        (HUNTER + INVERTER, [1, 0.6, 0.9, 1.3, 1]),
        (SLOW.replace("=600", "=1200").replace("band=0.1", "band=0.06"), [1, 0.15, 1.3, 1]),
    ],
    ids=["a model that remembers", "a step that settles just too late"],
)
def test_the_steps_after_one_that_hunts_are_those_of_plain_opendss(more, load, engines, tmp_path):
    run = simulated(engines, town(tmp_path, more), profile=profile(tmp_path, load))
    loss_kw, _, hunts = plain_run(run.deck, tmp_path / "plain", len(load))
    assert [*run.series.hunting] == np.flatnonzero(hunts).tolist() and hunts.sum() == 1
    assert run.series.loss_kw[hunts == 0] == approx(loss_kw[hunts == 0], rel=1e-3)


def test_a_sweep_takes_no_slow_regulator_to_hunt(engines, tmp_path):
    deck = simulated(engines, town(tmp_path, HUNTER + SLOW)).deck
    found = engines.ask(SweepLoad(deck, [None], [1.0, 0.15, 1.3, 0.6, 0.15], False))
    assert [scale for scale, _ in found] == [0.6]


def test_a_bank_that_hunts_today_within_a_few_percent_is_no_fault_of_the_plan(tmp_path):
    """Its band is under its own size, and the day's two loads step over where that shows."""
    old = """New Capacitor.old bus1=b3 kv=12.47 kvar=600
New CapControl.old capacitor=old element=Line.l3 type=kvar onsetting=900 offsetting=400
New Loadshape.two npts=2 interval=12 mult=[1 0.3]
BatchEdit Load..* daily=two
"""
    master = saved(tmp_path, chain(more=old))
    outcome = plan(master, horizon="daily", candidates="b2", sizes="300", objective="losses")
    assert not outcome.result.base.hunting_hours and placed(outcome) == {"b2": 300}
    with pytest.raises(DSSException, match="Max Control Iterations"):
        solved(loaded(master, "Set loadmult=0.7"))

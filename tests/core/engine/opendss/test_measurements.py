"""Currents and losses worked out for many steps at once, against the engine's own at each."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from circuits import engines, plain_steps, simulated, town  # noqa: F401
from varplan.core.engine.requests import Precision, Simulate
from varplan.core.feeder.simulation import simulate_settled
from varplan.models.solves import RecordedChannels

# ruff: noqa: F811

# Two controls move the taps of one transformer, and a third those of another.
REGULATORS = """\
New Transformer.two windings=3 buses=[town out side] kvs=[12.47 12.47 12.47] kvas=[6000 3000 3000]
New RegControl.out transformer=two winding=2 vreg=122 band=1 ptratio=60
New RegControl.side transformer=two winding=3 vreg=119 band=1 ptratio=60
Edit Line.b bus1=out
New Transformer.one buses=[mill end] kvs=[12.47 12.47] kvas=[2000 2000] xhl=0.5
New RegControl.end transformer=one winding=2 vreg=121 band=1 ptratio=60
New Load.side bus1=side kv=12.47 kw=900 kvar=700 daily=day
New Load.end bus1=end kv=12.47 kw=400 kvar=300 daily=day
"""
AUTOTRANSFORMER = """\
New AutoTrans.auto buses=[side low] conns=[s w] kvs=[13 12.47] kvas=[2000 2000] xhx=2 %loadloss=0.2
New RegControl.low transformer=auto winding=2 vreg=120 band=0.8 ptratio=60
New Load.low bus1=low kv=12.47 kw=900 kvar=700 daily=day
"""
SPUR = """\
New Line.c bus1=town bus2=farm r1=0.3 x1=0.6 length=1 units=km
New TCC_Curve.quick npts=2 c_array=[1 10] t_array=[1 0.1]
New Fuse.f monitoredobj=Line.c ratedcurrent=30 fusecurve=quick
"""
BLOWS_BY_DAY = SPUR + "New Load.farm bus1=farm kv=12.47 kw=700 kvar=100 daily=day\n"
# The bank closes by day and stays closed. With no load to cancel its current, the fuse blows.
BLOWS_ON_THE_SECOND_NIGHT = f"""{SPUR}\
New Loadshape.shift npts=24 interval=1 mult=({"0.1 " * 6}{"1 " * 18})
New Load.farm bus1=farm kv=12.47 kw=50 kvar=420 daily=shift yearly=shift
New Capacitor.farm bus1=farm kv=12.47 kvar=850 states=[0]
New CapControl.farm capacitor=farm element=Line.c type=kvar onsetting=300 offsetting=-2000
"""


def day(engines, folder, more):
    master = town(folder, REGULATORS + more, "Set maxcontroliter=100")
    run = simulated(engines, master, horizon="daily")
    channels = RecordedChannels(phasors=True)
    hours = run.horizon.hours.tolist()
    return run, Simulate(
        run.scripts.deck([], []), run.circuit, run.feeder.monitored, hours, channels
    )


@pytest.mark.parametrize("precision", [Precision.EXACT, Precision.CONVERGED])
@pytest.mark.parametrize("more", ["", BLOWS_BY_DAY, AUTOTRANSFORMER], ids=["taps", "fuse", "auto"])
def test_every_current_and_loss_is_the_engine_s_own(engines, tmp_path, more, precision):
    run, request = day(engines, tmp_path, more)
    series = engines.ask(replace(request, precision=precision))
    assert (np.ptp(series.taps[:, :3], axis=0) > 0).all()
    assert [0 < trip.step < 23 for trip in series.trips] == [True] * ("Fuse" in more)
    monitored = request.monitored
    for step, (dss, _) in enumerate(plain_steps(request.deck, tmp_path / "plain", 24)):
        amps = []
        for branch in run.circuit.branches:
            dss.Circuit.SetActiveElement(branch.name)
            amps += dss.CktElement.CurrentsMagAng()[::2]
        found = np.abs(series.amps[step, monitored.row])
        assert found == approx(np.array(amps)[monitored.row], rel=1e-4, abs=1e-3)
        assert series.loss_kw[step] == approx(dss.Circuit.Losses()[0] / 1e3, rel=1e-5)


@pytest.mark.parametrize("precision", [Precision.EXACT, Precision.STEERING])
def test_a_fuse_that_blows_in_the_second_round_leaves_the_first_as_it_was(
    engines, tmp_path, precision
):
    _, request = day(engines, tmp_path, BLOWS_ON_THE_SECOND_NIGHT)
    blown, loss_kw = [], []
    for dss, _ in plain_steps(request.deck, tmp_path / "plain", 25):
        dss.Circuit.SetActiveElement("Line.c")
        blown.append(dss.CktElement.IsOpen(1, 0))
        loss_kw.append(dss.Circuit.Losses()[0] / 1e3)
    assert blown.index(True) == 24

    request = replace(request, precision=precision, repeat_h=24)
    first = engines.ask(request)
    assert first.next_start and not first.trips
    assert first.loss_kw == approx(loss_kw[:24], rel=1e-4)
    assert [trip.step for trip in simulate_settled(request, engines).trips] == [0]

"""Solve a model and given banks as a run does, with no search, and again in plain OpenDSS."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from opendssdirect import DSSException

from support import peak_study, plain_opendss
from varplan.core.engine.client import EnginePool
from varplan.core.feeder.export import ScriptWriter
from varplan.core.feeder.feeder import over_horizon, solve_feeder
from varplan.core.feeder.horizon import make_horizon
from varplan.core.feeder.simulation import simulate_horizon
from varplan.core.inputs.loading import load_inputs
from varplan.models.bank import Bank, Controller
from varplan.models.solves import RecordedChannels

CIRCUITS = Path(__file__).parent / "data" / "circuits"
TOWN = """\
Clear
New Circuit.t basekv=12.47 pu=1.03 bus1=sub
New Line.a bus1=sub bus2=town r1=0.3 x1=0.6 length=2 units=km
New Line.b bus1=town bus2=mill r1=0.3 x1=0.6 length=3 units=km
New Loadshape.day npts=24 interval=1
~ mult=(.4 .3 .3 .3 .3 .4 .6 .8 .9 .9 .9 .9 .9 .9 .9 .9 1 1 1 .9 .8 .6 .3 .2)
New Load.town bus1=town kv=12.47 kw=1200 kvar=600 daily=day
New Load.mill bus1=mill kv=12.47 kw=1500 kvar=1400 daily=day
"""
BASES = "Set voltagebases=[12.47]\nCalcVoltageBases\n"


@pytest.fixture(scope="module")
def engines():
    with EnginePool() as pool:
        yield pool


def town(folder, more="", last=""):
    (folder / "master.dss").write_text(f"{TOWN}{more}\n{BASES}{last}\n", encoding="utf-8")
    return folder / "master.dss"


def bank(bus="mill", kvar=900, kv=12.47, nodes=(1, 2, 3), steps=1, connection="wye", **control):
    settings = {"element": "", "terminal": 1, "dead_band": 0, "pt_ratio": 60} | control
    delays = tuple(15.0 * (n + 1) + len(bus) + ord(bus[0]) / 100 for n in range(steps))
    return Bank(
        bus=bus,
        kvar=kvar,
        mode="automatic" if control else "fixed",
        kv=kv,
        connection=connection,
        nodes=nodes,
        steps=steps,
        installed_cost=0,
        annual_cost=0,
        controller=Controller(**settings, delays_s=delays) if control else None,
        elements=tuple(f"varplan_{bus}_{n}" for n in range(steps)),
    )


def simulated(engines, master, banks=(), loads=(), **settings):
    inputs = load_inputs(peak_study(master, settings))
    study = inputs.study
    feeder = solve_feeder(inputs.case, engines, over_time=study.over_time)
    horizon = make_horizon(study, feeder.circuit, feeder.case, inputs.profile)
    feeder = over_horizon(feeder, horizon, study, engines)
    scripts = ScriptWriter(feeder.case, feeder.circuit, feeder.topology, study, horizon, False)
    lines = [x for b in banks for x in (*scripts.capacitor_lines(b), *scripts.control_lines(b))]
    channels = RecordedChannels(loads=loads, banks=tuple(n for b in banks for n in b.elements))
    deck, series = simulate_horizon(
        feeder, horizon, scripts.deck(lines, banks), channels, engines, self_check=True
    )
    return SimpleNamespace(
        feeder=feeder,
        circuit=feeder.circuit,
        horizon=horizon,
        scripts=scripts,
        deck=deck,
        series=series,
        loss=float(series.loss_kw @ horizon.weights_h),
        warnings=" ".join([*feeder.case.warnings, *horizon.warnings]),
    )


def written(deck, folder):
    for name, content in deck.files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder


def plain_steps(deck, folder, steps):
    """The engine after each step of run.dss, and whether it said that controls hunt."""
    script = written(deck, folder) / "run.dss"
    script.write_bytes(script.read_bytes().rstrip().removesuffix(b"Solve") + b"Set number=1\n")
    dss = plain_opendss(script)
    for _ in range(steps):
        try:
            dss.Solution.Solve()
            yield dss, False
        except DSSException:  # controls that hunt leave a solution
            dss("Get mode")
            yield dss, True


def stepped(dss, steps):
    """The loss in kW at each step, and the banks' kvar."""
    loss_kw, kvar = [], []
    for _ in range(steps):
        dss.Solution.Solve()
        assert dss.Solution.Converged()
        loss_kw.append(dss.Circuit.Losses()[0] / 1e3)
        kvar.append([-sum(dss.CktElement.Powers()[1::2]) for _ in dss.Capacitors])
    return np.array(loss_kw), np.array(kvar)


def run_script_loss(deck, folder):
    """What a user reads after compiling run.dss: kWh from its meters, or a snapshot's kW."""
    dss = plain_opendss(written(deck, folder) / "run.dss")
    if dss.Solution.Mode() == 0:
        return dss.Circuit.Losses()[0] / 1e3
    dss.Meters.First()
    return dss.Meters.Totals()[dss.Meters.RegisterNames().index("Zone Losses kWh")]


def on_own_master(master, deck, folder, steps=1):
    """The user's master and banks.dss, on the model's own settings."""
    dss = plain_opendss(master, written(deck, folder) / "banks.dss")
    if steps > 1:
        dss("Set mode=daily number=1 stepsize=1h")
    return stepped(dss, steps)

"""Small feeders, and a step-by-step run of them in plain OpenDSS to hold results against."""

from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np

from support import DATA, peak_study, plain_opendss
from varplan.core.engine.client import EnginePool
from varplan.core.inputs.loading import load_inputs
from varplan.core.planning.problem import prepare
from varplan.core.progress import Progress
from varplan.core.runs.planner import Planner
from varplan.core.runs.search_and_verify import first_evaluator

IEEE = DATA / "opendss" / "IEEETestCases"
DAY = [
    *(0.42, 0.38, 0.36, 0.35, 0.36, 0.42, 0.55, 0.68, 0.75, 0.78, 0.8, 0.82),
    *(0.82, 0.83, 0.85, 0.88, 0.94, 1.0, 0.98, 0.92, 0.84, 0.72, 0.58, 0.48),
]
SHAPED = f"New Loadshape.given npts=24 interval=1 mult={DAY}\nBatchEdit Load..* daily=given\n"


def chain(buses=6, pu=1.02, km=1.5, kw=450, kvar=330, more=""):
    """A balanced 12.47 kV line of equal sections, with a load at the end of each."""
    lines = [
        "Clear",
        f"New Circuit.chain basekv=12.47 pu={pu} bus1=b0 mvasc3=150 mvasc1=150",
        "New Linecode.wire nphases=3 r1=0.3 x1=0.5 r0=0.6 x0=1.5 c1=0 c0=0 units=km normamps=400",
    ]
    for n in range(1, buses + 1):
        lines.append(f"New Line.l{n} bus1=b{n - 1} bus2=b{n} linecode=wire length={km} units=km")
        lines.append(f"New Load.d{n} bus1=b{n} kv=12.47 kw={kw} kvar={kvar} vminpu=0.7 vmaxpu=1.3")
    return "\n".join([*lines, more, "Set voltagebases=[12.47]", "CalcVoltageBases", ""])


def saved(folder, text, name="master.dss"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def profile(folder, values):
    return str(saved(folder, "\n".join(map(str, values)), "profile.csv"))


@contextmanager
def planner(case, engines=None, **settings):
    with Planner(load_inputs(peak_study(case, settings)), engines=engines) as opened:
        yield opened


def plan(case, **settings):
    with planner(case, **settings) as opened:
        return opened.run()


def placed(outcome):
    return {bank.bus: bank.kvar for bank in outcome.result.banks}


def check(outcome, name):
    return next(found for found in outcome.result.checks if found.name == name)


def exported(outcome, folder):
    for name, content in outcome.deck.files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder


def loaded(master, *commands):
    dss = plain_opendss(master)
    dss("Set mode=snap maxiterations=2000 maxcontroliter=200 tolerance=1e-9")
    for command in commands:
        dss(command)
    return dss


def solved(dss):
    """Raises if controls hunt."""
    dss.Solution.Solve()
    assert dss.Solution.Converged()
    volts = np.array(dss.Circuit.AllBusMagPu())
    return SimpleNamespace(
        loss_kw=dss.Circuit.Losses()[0] / 1e3,
        volts=volts,
        source_kva=-complex(*dss.Circuit.TotalPower()),
    )


def wye_banks(banks):
    return [
        f"New Capacitor.at_{bus} bus1={bus} kv=12.47 kvar={kvar}" for bus, kvar in banks.items()
    ]


def power_kva(dss, element, terminal=1):
    dss.Circuit.SetActiveElement(element)
    return complex(*dss.CktElement.TotalPowers()[2 * terminal - 2 : 2 * terminal])


def plain_day(master, folder, banks=()):
    """The master and banks.dss over a day: losses, each bank's steps on, what it monitors."""
    dss = loaded(master, f'Redirect "{folder / "banks.dss"}"')
    dss("Set mode=daily number=1 stepsize=1h")
    steps, steps_on, monitored = [], [], []
    for _ in range(24):
        steps.append(solved(dss))
        on = [[power_kva(dss, f"Capacitor.{n}").imag < -1 for n in b.elements] for b in banks]
        steps_on.append(list(map(sum, on)))
        controls = [bank.controller for bank in banks]
        monitored.append(
            [c and c.element and power_kva(dss, c.element, c.terminal) for c in controls]
        )
    return SimpleNamespace(
        steps=steps,
        loss_kwh=sum(step.loss_kw for step in steps),
        steps_on=np.array(steps_on),
        monitored=monitored,
    )


def metered_loss_kwh(folder):
    """What a user reads from the meters after compiling run.dss."""
    dss = plain_opendss(folder / "run.dss")
    register = dss.Meters.RegisterNames().index("Zone Losses kWh") if dss.Meters.First() else None
    return dss.Meters.Totals()[register]


def regulated(vreg=125, buses=4, more="", **line):
    """A chain behind a regulator, whose loads follow their voltage, over a day."""
    regulator = f"""\
Edit Vsource.source bus1=sub pu=1.0
New Transformer.reg phases=3 buses=[sub b0] kvs=[12.47 12.47] kvas=[9000 9000]
~ xhl=0.1 %loadloss=0.01
New RegControl.reg transformer=reg winding=2 vreg={vreg} band=2 ptratio=60 ctprim=200
BatchEdit Load..* model=4 cvrwatts=0.8 cvrvars=2
"""
    return chain(buses=buses, more=regulator + more + "\n" + SHAPED, **line)


def day_of(master, *commands):
    """A day in plain OpenDSS: energy, peaks, and the extremes of the loads' voltages."""
    dss = loaded(master, *commands, "Set mode=daily number=1 stepsize=1h")
    served = {dss.CktElement.BusNames()[0].partition(".")[0] for _ in dss.Loads}
    service = [name.partition(".")[0] in served for name in dss.Circuit.AllNodeNames()]
    steps = [solved(dss) for _ in range(24)]
    loss_kw = np.array([step.loss_kw for step in steps])
    source_kw = np.array([step.source_kva.real for step in steps])
    volts = np.array([step.volts[service] for step in steps])
    return SimpleNamespace(
        loss_kw=loss_kw, source_kw=source_kw, lowest=volts.min(axis=0), highest=volts.max(axis=0)
    )


def exported_day(master, outcome, folder):
    return day_of(master, f'Redirect "{exported(outcome, folder) / "banks.dss"}"')


@contextmanager
def evaluator_of(case, **settings):
    with EnginePool() as engines:
        problem = prepare(load_inputs(peak_study(case, settings)), engines, Progress())
        yield first_evaluator(problem, engines)

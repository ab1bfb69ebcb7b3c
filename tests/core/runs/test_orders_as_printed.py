"""Seeded circuits with unusual regulators and banks. A plan's work orders, keyed into plain
OpenDSS from their printed lines alone, give the voltages that the plan reports.
"""

import random
import re

import numpy as np
import pytest
from pytest import approx

from feeders import SHAPED, chain, loaded, plan, saved, solved
from varplan.core.report.work_orders import equipment

SEEDS = 8


def transformer(name, buses, phases=3, kv=12.47):
    return (
        f"New Transformer.{name} phases={phases} buses=[{buses}] kvs=[{kv} {kv}] kvas=[9000 9000]"
        f" xhl=0.1 %loadloss=0.01\nNew RegControl.{name} transformer={name} winding=2 vreg=125"
        " band=2 ptratio=60 ctprim=200"
    )


def pole(phase):
    """A one-phase unit, with the other phases carried past it, and the span to the next pole."""
    start, end = f"pole{phase}", f"past{phase}"
    jumpers = [
        f"New Line.j{phase}{n} phases=1 bus1={start}.{n} bus2={end}.{n} switch=yes"
        for n in {1, 2, 3} - {phase}
    ]
    span = f"New Line.s{phase} bus1={end} bus2=pole{phase + 1} linecode=wire length=50 units=m"
    unit = transformer(f"reg{phase}", f"{start}.{phase} {end}.{phase}", 1, 7.2)
    return "\n".join([f"{unit} delay={44 + phase}", *jumpers, span])


GANGED = "Edit Line.l2 bus1=out\n" + transformer("reg", "b1 out")
REGULATORS = [
    GANGED + " bus=b3.2 r=4 x=4",
    "New Transformer.pt buses=[b4 lv] kvs=[12.47 0.208] kvas=[75 75] xhl=2\n"
    + GANGED
    + " vreg=123 bus=lv remoteptratio=1",
    GANGED + " vreg=122 r=9 ldc_z=4 ptphase=2",
    GANGED + " vreg=122 r=3 x=3 vlimit=127 ptphase=min tapwinding=1",
    GANGED + " maxtapchange=0\nEdit Transformer.reg wdg=2 tap=1.025",
    GANGED + " cogen=yes revvreg=121 revband=2 revthreshold=50 ptphase=max\n"
    "New Loadshape.sun npts=4 interval=6 mult=[0 1 0 0]\n"
    "New Generator.farm bus1=b3 kv=12.47 kw=2000 pf=1 daily=sun",
    "\n".join([*map(pole, (1, 2, 3)), "Edit Line.l1 bus2=pole1", "Edit Line.l2 bus1=pole4"])
    + "\nEdit Load.d1 bus1=pole1",
    GANGED + " delay=30\nEdit Line.l4 bus1=far\n" + transformer("far", "b3 far") + " delay=60",
]
OLD = "New Capacitor.old bus1=b3 kv=12.47 kvar=600"
CONTROL = "\nNew CapControl.old capacitor=old element=Line.l3"
IDLE = CONTROL + " type=kvar on=9000 off=8000"
BANKS = [
    OLD + IDLE + " ptphase=2 ctphase=2 deadtime=600 delayoff=90",
    OLD + "\nNew SwtControl.old switchedobj=Capacitor.old normal=open state=open",
    OLD + " xl=12" + IDLE,
    OLD + " bus2=star.1.1.1" + IDLE,
    OLD + " kvar=900 numsteps=3 states=[0 0 0]",
    OLD + CONTROL + " on=0.85 off=-0.99 type=pf",
    OLD + " kvar=300" + CONTROL + " type=kvar on=500 off=400",
    "\n".join(
        f"New Capacitor.u{n} phases=1 bus1=b3.{n} kv=7.2 kvar=200\nNew CapControl.u{n}"
        f" capacitor=u{n} element=Line.l3 type=voltage ptratio=60 ptphase={n} on=105 off=110"
        for n in (1, 2, 3)
    ),
]
REGULATOR_KEYS = {
    "Set point": "vreg",
    "Band": "band",
    "Line-drop compensation R": "r",
    "Line-drop compensation X": "x",
    "Line-drop compensation Z": "ldc_z",
    "PT ratio": "ptratio",
    "CT rating": "ctprim",
    "Senses at bus": "bus",
    "Sensing phase": "ptphase",
    "Voltage limit": "vlimit",
    "Time delay": "delay",
    "Reverse threshold": "revthreshold",
    "Reverse delay": "revdelay",
    "Reverse set point": "revvreg",
    "Reverse band": "revband",
}


def number(text):
    if clock := re.fullmatch(r"(\d\d):(\d\d)(?::(\d\d))?", text):
        return sum(int(part or 0) / 60**n for n, part in enumerate(clock.groups()))
    return float(text.split()[0].replace(",", "")) * (-1 if "leading" in text else 1)


def key_in_regulator(dss, action):
    """A new control takes the place of each unit's, so that it holds nothing but the order."""
    for name in action.elements:
        sheet = {line.name: line.new for line in action.settings if line.element == name}
        dss.Circuit.SetActiveElement(name)
        words = [f"{k}={dss.Properties.Value(k)}" for k in ("transformer", "winding", "tapwinding")]
        if place := sheet.pop("Stands at", ""):
            bus, phase = dss.CktElement.BusNames()[0].split(".")
            assert place == f"bus {bus}, phase {'ABC'[int(phase) - 1]}"
        assert sheet.pop("Phase") in ("A", "B", "C", "ABC")
        if "cogeneration" in sheet.pop("In reverse flow", ""):
            words.append("cogen=yes")
        if "Senses at bus" in sheet:  # the engine's gain goes by the local PT, which is hardware
            words += ["ptratio=60", f"remoteptratio={sheet.pop('PT ratio')}"]
        phases = {"the highest": "max", "the lowest": "min"}
        words += [f"{REGULATOR_KEYS[key]}={phases.get(v, v)}" for key, v in sheet.items()]
        dss(f"Disable {name}\nNew {name}_keyed {' '.join(words)}")


def key_in_bank(dss, action):
    sheet = {line.name: line.new for line in action.settings if line.new}
    rows, units = dict(equipment(action)), list(action.elements)
    control = sheet.get("Control", "always on")
    for kind, key in ((dss.CapControls, "capacitor"), (dss.SwtControls, "switchedobj")):
        ours = {name.lower().rpartition(".")[2] for name in units}
        old = [
            dss.CktElement.Name()
            for _ in kind
            if dss.Properties.Value(key).lower().rpartition(".")[2] in ours
        ]
        for name in old:
            dss(f"Disable {name}")
    if action.kind == "move" or control in ("none", "left open"):
        dss("\n".join(f"Disable {name}" for name in units))
    if control in ("none", "left open"):
        return
    if action.kind in ("add", "move"):
        kvar, kv = re.fullmatch(r"(\S+) kvar at (\S+) kV", rows["Bank"]).groups()
        assert rows["Connection"].startswith("Grounded wye")
        units = [f"Capacitor.at_{action.bus}"]
        dss(f"New {units[0]} bus1={action.bus} kv={kv} kvar={number(kvar)}")
    for name in units:
        if "Size" in sheet:
            dss(f"Edit {name} kvar={number(sheet['Size']) / len(units)}")
        dss.Capacitors.Name(name.partition(".")[2])
        steps, kvar = dss.Capacitors.NumSteps(), dss.Capacitors.kvar()
        closed = int(control.split()[0]) if control[0].isdigit() else steps
        dss(f"Edit {name} states={[int(n < closed) for n in range(steps)]}")
        dss("\n".join(f"Close {name} {end}" for end in (1, 2)))
        if not control.endswith("always on"):
            dss(control_line(name, kvar, sheet))


def control_line(capacitor, kvar, sheet):
    name, place = capacitor.partition(".")[2], sheet["Measured at"]
    element, _, terminal = place.replace("the bank itself", capacitor).partition(", terminal ")
    words = {
        "type": sheet["Control"],
        "onsetting": number(sheet["Close at"]),
        "offsetting": number(sheet["Open at"]),
        "ptratio": number(sheet["PT ratio"]),
        "ctratio": number(sheet.get("CT ratio", "5 : 5")) / 5,
        "delay": number(sheet["Delay"]),
        "delayoff": number(sheet["Delay to open"]),
        "deadtime": number(sheet["Reclose block"]),
    }
    if "Sensing phase" in sheet:
        words["ptphase"] = words["ctphase"] = "ABC".index(sheet["Sensing phase"]) + 1
    if "Close only above" in sheet:
        words["pctminkvar"] = 100 * number(sheet["Close only above"]) / kvar
    if "Override: close below" in sheet:
        words["voltoverride"] = "yes"
        words["vmin"] = number(sheet["Override: close below"])
        words["vmax"] = number(sheet["Override: open above"])
    return (
        f"New CapControl.{name}_keyed capacitor={name} element={element} terminal={terminal or 1} "
        + " ".join(f"{key}={value}" for key, value in words.items())
    )


def drawn(seed):
    """Every trait is drawn once in each run of SEEDS circuits."""
    deal, draw = random.Random(seed // SEEDS), random.Random(seed)
    traits = [deal.sample(group, SEEDS)[seed % SEEDS] for group in (REGULATORS, BANKS)]
    more = [
        f"New Load.one phases=1 bus1=b4.{draw.randint(1, 3)} kv=7.2 kw=120 kvar=60",
        "BatchEdit Load..* model=4 cvrwatts=0.8 cvrvars=2",
        SHAPED,
        *traits,
    ]
    text = chain(4, 1.01, draw.uniform(1, 2), 550, draw.randint(300, 450), "\n".join(more))
    return text.replace("voltagebases=[12.47]", "voltagebases=[12.47 0.208]")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(SEEDS))
def test_the_orders_give_the_reported_voltages(seed, tmp_path):
    master = saved(tmp_path, drawn(seed))
    outcome = plan(
        master,
        preset="utility",
        objective="energy",
        max_banks=seed % 2,
        max_regulators=0,
        retune_cost=100,
        new_control_cost=200,
    )
    result, view = outcome.result, outcome.feeder
    assert result.actions
    assert not [warning for warning in result.warnings if "self-check" in warning]

    dss = loaded(master)
    for action in result.actions:
        (key_in_regulator if action.kind == "regulator" else key_in_bank)(dss, action)
    dss("Set mode=daily number=1 stepsize=1h")
    days = [[solved(dss) for _ in range(24)] for _ in range(2)]
    # The figures are those of the second day if that differs from the first by its banks.
    losses = [sum(step.loss_kw for step in day) for day in days]
    day = days[np.argmin(np.abs(np.array(losses) - result.plan.loss_kwh))]
    names = dss.Circuit.AllNodeNames()
    nodes = [
        names.index(f"{view.bus_names[bus]}.{phase}")
        for bus, phase in zip(view.voltage_bus, view.voltage_phase, strict=True)
    ]
    volts = np.array([step.volts[nodes] for step in day])
    assert volts.min(axis=0) == approx(view.after.low, abs=1e-4)
    assert volts.max(axis=0) == approx(view.after.high, abs=1e-4)
    assert sum(step.loss_kw for step in day) == approx(result.plan.loss_kwh, rel=5e-4)
    assert view.after.low != approx(view.before.low, abs=1e-3)

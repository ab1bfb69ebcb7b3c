"""Regulators are read as the engine applies them, and grouped as a crew sees them."""

import pytest
from pytest import approx

from circuits import engines  # noqa: F401
from feeders import chain, saved
from support import DATA, needs_data, plain_opendss
from varplan.core.engine.opendss.regulators import REGCONTROL, TRANSFORMER
from varplan.core.feeder.feeder import solve_feeder
from varplan.core.feeder.regulators import regulator_sites
from varplan.core.feeder.wires import bypasses
from varplan.core.inputs.loading import load_inputs
from varplan.core.inputs.study.reader import make_study

# ruff: noqa: F811

REGULATOR = """\
New Transformer.reg phases=3 buses=[b1 out] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
Edit Line.l2 bus1=out
New RegControl.reg transformer=reg winding=2 vreg=122 band=2 ptratio=60 ctprim=200
New Load.one phases=1 bus1=b3.2 kv=7.2 kw=400 kvar=300 vminpu=0.7
New Transformer.lv buses=[b4 lv] kvs=[12.47 0.208] kvas=[75 75] xhl=2
"""


def feeder_of(engines, master):
    return solve_feeder(load_inputs(make_study(str(master), {"preset": "utility"})).case, engines)


def built(engines, folder, more):
    return feeder_of(engines, saved(folder, chain(buses=4, more=more)))


@pytest.mark.parametrize("element", ["RegControl.reg", "Transformer.reg"])
def test_every_property_of_the_engine_is_in_just_one_class(element, tmp_path):
    dss = plain_opendss(saved(tmp_path, chain(buses=4, more=REGULATOR)))
    dss.Circuit.SetActiveElement(element)
    account = REGCONTROL if element.startswith("Reg") else TRANSFORMER
    assert sorted(account.names) == sorted(name.lower() for name in dss.Element.AllPropertyNames())
    assert account.locks(dss) == ()
    given = "band" if account is REGCONTROL else "phases"
    older = account._replace(
        modelled=account.modelled.replace(f"{given} ", "", 1),
    )
    assert older.locks(dss) == (f"It sets {given}, a property that varplan does not know.",)


@pytest.mark.parametrize(
    ("control", "transformer"),
    [
        ("r=4 x=6 ptphase=2", ""),
        ("ptphase=max", ""),
        ("ptphase=min r=3", ""),
        ("r=9 x=9 ldc_z=4", ""),
        ("bus=b3.2 r=9 ldc_z=4", ""),
        ("bus=lv remoteptratio=1", ""),
        ("remoteptratio=1", ""),
        ("ptratio=103.9 ptphase=2", "conns=[delta delta]"),
        ("ptratio=103.9 ptphase=2", "conns=[wye delta] kvs=[12.48 12.47]"),
        ("ptratio=103.9 ptphase=2", "conns=[wye delta] kvs=[12.46 12.47]"),
        ("ptratio=103.9 ptphase=2", "conns=[wye delta] leadlag=lead"),
        ("ptratio=103.9 bus=b3.2.3", "conns=[delta delta]"),
        ("tapwinding=1", ""),
    ],
)
def test_what_is_read_is_what_the_engine_holds(control, transformer, engines, tmp_path):
    """With very fine taps, the engine brings what it really senses to the set point."""
    more = REGULATOR + (
        f"Edit Transformer.reg {transformer} wdg=1 numtaps=8000 wdg=2 numtaps=8000\n"
        f"Edit RegControl.reg band=0.02 maxtapchange=8000 {control}\n"
    )
    if "delta" in transformer:
        more += "Edit Load.one bus1=b3.2.3 conn=delta kv=12.47\n"
        more += "".join(f"Edit Load.d{n} conn=delta\n" for n in (2, 3, 4))
    feeder = built(engines, tmp_path, more)
    (site,) = regulator_sites(feeder)
    (unit,), volts = site.units, feeder.circuit.volts
    read = unit.control
    amps = (feeder.circuit.admittance @ volts)[unit.row] / read.ct_primary_a
    pt = (volts[unit.nodes[0]] - volts[unit.nodes[1]]) / read.pt_ratio
    assert abs(pt + complex(read.r, read.x) * amps) - read.z * abs(amps) == approx(122, abs=0.02)
    assert unit.base_v == approx(120, abs=0.2)
    assert site.locks == ()


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        ("Edit RegControl.reg maxtapchange=0", "tap is fixed"),
        ("Edit Transformer.reg wdg=2 numtaps=0", "no tap range"),
        ("Edit Transformer.reg wdg=2 mintap=1 maxtap=1", "no tap range"),
        ("Edit RegControl.reg winding=1", "does not feed"),
        ("Edit RegControl.reg bus=b0", "does not feed"),
        ("Edit RegControl.reg ptratio=20", "gives 360 V"),
        ("Edit RegControl.reg bus=lv", "RemotePTRatio"),
        ("Edit RegControl.reg bus=b4\nOpen Line.l4 1", "has no voltage"),
        ("New RegControl.twin like=reg", "Two controls"),
        ("Set controlmode=off", "controls off"),
    ],
)
def test_a_regulator_whose_settings_cannot_act_is_locked(edit, reason, engines, tmp_path):
    (site,) = regulator_sites(built(engines, tmp_path, REGULATOR + edit))
    assert reason in " ".join(site.locks)


def unit(name, phase, start, end, jumpers=True):
    lines = [
        f"New Transformer.{name} phases=1 buses=[{start}.{phase} {end}.{phase}] kvs=[7.2 7.2]"
        " kvas=[3000 3000] xhl=0.1",
        f"New RegControl.{name} transformer={name} winding=2 vreg=122 band=2",
    ]
    lines += [
        f"New Line.{name}{n} phases=1 bus1={start}.{n} bus2={end}.{n} switch=yes"
        for n in (1, 2, 3)
        if jumpers and n != phase
    ]
    return "\n".join([*lines, ""])


def span(start, end, metres, phase=""):
    return (
        f"New Line.{start}_{end} phases={1 if phase else 3} bus1={start}{phase} bus2={end}{phase}"
        f" r1=3e-4 x1=5e-4 r0=6e-4 x0=1e-3 c1=0 c0=0 length={metres} units=m\n"
    )


def staggered(phases=(1, 2, 3), metres=(60, 60)):
    return (
        unit("a", phases[0], "b1", "p1")
        + span("p1", "p2", metres[0])
        + unit("b", phases[1], "p2", "p3")
        + span("p3", "p4", metres[1])
        + unit("c", phases[2], "p4", "p5")
        + "Edit Line.l2 bus1=p5\n"
    )


def lateral(name, phase):
    return span("b1", f"{name}_in", 30, f".{phase}") + unit(
        name, phase, f"{name}_in", f"{name}_out", False
    )


@pytest.mark.parametrize(
    ("more", "sites"),
    [
        (staggered(), ["abc"]),
        (staggered(metres=(60, 2000)), ["ab", "c"]),
        (staggered(phases=(1, 2, 1), metres=(40, 80)), ["ab", "c"]),
        (lateral("a", 1) + lateral("b", 2), ["a", "b"]),
        (unit("a", 1, "b1", "x", False) + unit("b", 1, "b1", "y", False), ["a", "b"]),
        (
            "".join(
                lateral(name, n) + span(f"{name}_out", "out", 5, f".{n}")
                for n, name in enumerate("abc", start=1)
            )
            + "Edit Line.l2 bus1=out",
            ["abc"],
        ),
    ],
    ids=["poles", "far", "one-phase-twice", "laterals", "one-pole", "own-leads"],
)
def test_units_on_one_line_are_one_site(more, sites, engines, tmp_path):
    feeder = built(engines, tmp_path, more)
    found = regulator_sites(feeder)
    assert ["".join(unit.control.name[-1] for unit in site.units) for site in found] == sites
    assert not any(site.locks for site in found)
    assert not list(bypasses(feeder, feeder.circuit.regulated))


@needs_data
def test_the_banks_of_j1_stand_on_neighbouring_poles(engines):
    master = next((DATA / "opendss/EPRITestCircuits/epri_dpv/J1").glob("Master*.dss"))
    sites = regulator_sites(feeder_of(engines, master))
    names = [sorted(unit.branch.name.rpartition("_")[2] for unit in site.units) for site in sites]
    assert ["b18863", "b18864", "b18865"] in names
    assert sorted(map(len, names)) == [1, 2, 3, 3]


OPEN_DELTA = """\
New Transformer.a phases=1 buses=[b1.1.2 out.1.2] conns=[delta delta] kvs=[12.47 12.47]
~ kvas=[3000 3000] xhl=0.1
New Transformer.c like=a buses=[b1.3.2 out.3.2]
New Line.jumper phases=1 bus1=b1.2 bus2=out.2 switch=yes
New RegControl.a transformer=a winding=2 vreg=122 band=2 ptratio=103.9
New RegControl.c like=a transformer=c
Edit Line.l2 bus1=out
"""
SWITCH = "New Line.s bus1=b1 bus2=out r1=0.3 x1=0.5\n"
FIXED = "Disable RegControl.reg\nEdit Transformer.reg wdg=2 tap="


@pytest.mark.parametrize(
    ("more", "path"),
    [
        (REGULATOR + SWITCH, ["Line.s"]),
        (REGULATOR + "New Reactor.s phases=1 bus1=b1.3 bus2=out.3 x=1", ["Reactor.s"]),
        (REGULATOR + span("b1", "b2", 900), ["Line.b1_b2", "Line.l2"]),
        (REGULATOR + SWITCH + FIXED + "1.05", ["Line.s"]),
        (REGULATOR + SWITCH + FIXED + "1", None),
        (REGULATOR + SWITCH + "Open Line.s 2", None),
        (REGULATOR + SWITCH + "Disable Line.s", None),
        (OPEN_DELTA, None),
        (OPEN_DELTA + "New Line.s phases=1 bus1=b1.1 bus2=out.1 r1=1 x1=1", ["Line.s"]),
    ],
    ids=lambda value: "" if isinstance(value, str) else None,
)
def test_a_bypass_is_a_closed_loop_with_a_tap_in_it(more, path, engines, tmp_path):
    feeder = built(engines, tmp_path, more)
    found = [names for _, names in bypasses(feeder, feeder.circuit.regulated)]
    assert found == ([path] if path else [])

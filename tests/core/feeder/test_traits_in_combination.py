"""Seeded circuits that mix the traits of utilities' models, against plain OpenDSS."""

import random
from typing import NamedTuple

import pytest
from pytest import approx

from circuits import (
    BASES,
    TOWN,
    bank,
    engines,  # noqa: F401
    on_own_master,
    run_script_loss,
    simulated,
    stepped,
)
from support import plain_opendss
from varplan.core.review.self_checks import failed_self_checks

# ruff: noqa: F811


class Trait(NamedTuple):
    elements: str = ""
    settings: str = ""
    again: str = ""
    """What a user of plain OpenDSS has to repeat after `Set mode`."""


TIE = "New Line.tie bus1=sub bus2=mill r1=0.3 x1=0.6 length=1 units=km\n"
OPEN = "Open Line.tie 1"
OLD = "New Capacitor.old bus1=town kv=12.47 kvar=300"
# A circuit has at most one trait of each group.
GROUPS = [
    [
        Trait(TIE + "New Recloser.t monitoredobj=Line.tie phasetrip=800", OPEN, OPEN),
        Trait(TIE + "New Fuse.t monitoredobj=Line.tie ratedcurrent=400", OPEN, OPEN),
        Trait(TIE + "New SwtControl.t switchedobj=Line.tie normal=close state=open", "", OPEN),
    ],
    [
        Trait(OLD + " bus2=star.1.1.1"),
        Trait(OLD + " bus2=tuned\nNew Reactor.tuned bus1=tuned r=0.5 x=24"),
        Trait("New Capacitor.old phases=1 bus1=town.1 bus2=town.2 kv=12.47 kvar=100"),
        Trait(
            OLD + "\nNew CapControl.old capacitor=old element=Line.a type=kvar on=9e3 off=-9e3",
            "Open Capacitor.old 1",
            "Open Capacitor.old 1",
        ),
    ],
    [
        Trait("New Isource.pv bus1=mill amps=20 angle=0"),
        Trait(
            "New Storage.s bus1=mill kv=12.47 kwrated=200 kwhrated=900 dispmode=follow daily=day"
        ),
        Trait("New Loadshape.v npts=2 interval=12 mult=(1 .98)\nEdit Vsource.source daily=v"),
    ],
    [
        Trait("Edit Load.town status=exempt", "Set loadmult=0.8"),
        Trait("New Load.vacant bus1=town kv=12.47 kw=0 kvar=0", "Set %growth=5 year=3"),
        Trait(
            "New Loadshape.kw npts=2 interval=12 useactual=yes mult=(400 900)\n"
            "Edit Load.town pf=0.9 daily=kw"
        ),
    ],
    [
        Trait(
            "New Transformer.reg buses=[town out] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1\n"
            "Edit Line.b bus1=out\nNew RegControl.reg transformer=reg winding=2 vreg=123 band=1.5"
        ),
        Trait("New Fuse.b monitoredobj=Line.b ratedcurrent=200"),
    ],
]


@pytest.mark.parametrize("seed", range(24))
def test_the_base_case_and_the_export_are_those_of_plain_opendss(seed, engines, tmp_path):
    draw = random.Random(seed)
    traits = [draw.choice(group) for group in GROUPS if draw.random() < 0.75]
    text = TOWN.replace("Clear", f"Clear\nSet DefaultBaseFrequency={draw.choice([50, 60])}")
    lines = [
        text,
        *(trait.elements for trait in traits),
        draw.choice([BASES, BASES, "MakeBusList"]),
    ]
    lines += [*(trait.settings for trait in traits), draw.choice(["", "Solve"])]
    master = tmp_path / "master.dss"
    master.write_text("\n".join(lines), encoding="utf-8")
    horizon, steps = draw.choice([("snapshot", 1), ("daily", 24)])

    dss = plain_opendss(master)
    if steps > 1:
        dss("\n".join(["Set mode=daily number=1", *(trait.again for trait in traits)]))
    dss("Set tolerance=1e-6 maxiterations=100 maxcontroliter=100")
    base = simulated(engines, master, horizon=horizon)
    assert base.series.loss_kw == approx(stepped(dss, steps)[0], rel=1e-4)
    assert not base.feeder.topology.meshed

    new = [bank(kvar=draw.choice([300, 600]), connection=draw.choice(["wye", "delta"]))]
    run = simulated(engines, master, new, horizon=horizon)
    assert run.loss != approx(base.loss, rel=1e-2)
    assert not failed_self_checks(run.feeder, run.horizon, base.series, run.series, new)
    assert on_own_master(master, run.deck, tmp_path, steps)[0].sum() == approx(run.loss, rel=2e-3)
    assert run_script_loss(run.deck, tmp_path) == approx(run.loss, rel=1e-4)

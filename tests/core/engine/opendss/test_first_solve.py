"""A script's first Solve is repeated from memory, and leaves what it leaves in plain OpenDSS."""

import pytest

from feeders import regulated
from support import plain_opendss
from varplan.core.engine.opendss.first_solve import FirstSolve
from varplan.core.engine.opendss.session import Session
from varplan.models.solves import RUN_SCRIPT, Deck

# One tap to an iteration, so that the Solve takes many. One bank opens in it and one closes.
BANKS = """\
Edit RegControl.reg maxtapchange=1
New Capacitor.opens bus1=b2 kv=12.47 kvar=300
New CapControl.opens capacitor=opens element=Line.l2 type=voltage ptratio=60 ON=110 OFF=122
New Capacitor.closes bus1=b3 kv=12.47 kvar=300 numsteps=2 states=[0 0]
New CapControl.closes capacitor=closes element=Line.l3 type=kvar ON=100 OFF=-300
New Capacitor.idle bus1=b4 kv=12.47 kvar=150 states=[0]
Set maxcontroliter=50
"""
MODEL = regulated(vreg=126, more=BANKS)
DAY = "Set tolerance=1e-8\nSet mode=daily number=1 stepsize=1h\nSolve\n"
BATTERY = """\
New Storage.s bus1=b3 kv=12.47 kwrated=200 kwhrated=900
New StorageController.s element=Line.l1 kwtarget=1500
"""


def deck(master):
    files = {RUN_SCRIPT: f"Redirect model/master.dss\n{DAY}", "model/master.dss": master}
    return Deck({name: text.encode() for name, text in files.items()}, "utf-8", ())


def day(dss):
    """The tap and each bank's kvar at the first step, and the loss at every step."""
    found = []
    for step in range(24):
        dss.Solution.Solve()
        if not step:
            dss.Transformers.Name("reg")
            dss.Transformers.Wdg(2)
            found += [dss.Transformers.Tap(), dss.Solution.ControlIterations()]
            found += [sum(dss.CktElement.Powers()[1::2]) for _ in dss.Capacitors]
        found.append(dss.Circuit.Losses()[0])
    return found


@pytest.mark.parametrize(
    ("ending", "remembered"),
    [
        ("Solve\n", True),
        ("solve\nEdit RegControl.reg enabled=no\nEdit CapControl.opens enabled=yes\n", True),
        ("Solve\nSet controlmode=off\n", True),
        ("Solve\nEdit Capacitor.idle states=[1]\nSet loadmult=0.8\nSolve\n", True),
        ("Edit Transformer.reg wdg=1\nSolve\nEdit Transformer.reg tap=1.025\n", True),
        ("", False),
        ("Edit RegControl.reg cogen=yes\nSolve\n", False),
        ("Solve loadmult=0.5\n", False),
        ("Set controlmode=off\nSolve\n", False),
        (f"{BATTERY}Solve\n", False),
    ],
)
def test_a_day_runs_as_in_plain_opendss_however_often_it_is_loaded(ending, remembered, tmp_path):
    (tmp_path / "master.dss").write_text(MODEL + ending, encoding="utf-8")
    plain = plain_opendss(tmp_path / "master.dss")
    settled_in = plain.Solution.ControlIterations()
    plain(DAY.removesuffix("Solve\n"))
    session = Session(tmp_path / "ours")
    loader, days = FirstSolve(session), []
    for _ in range(2):
        loader.load(deck(MODEL + ending))
        if ending.lower().count("solve") == 1:
            assert session.dss.Solution.ControlIterations() == (1 if remembered else settled_in)
        days.append(day(session.dss))
    assert days[0] == days[1]
    assert days[0] == pytest.approx(day(plain), rel=1e-6, abs=1e-6)


def test_another_model_is_learnt_afresh(tmp_path):
    session = Session(tmp_path / "ours")
    loader = FirstSolve(session)
    for vreg in (126, 115, 126):
        master = regulated(vreg=vreg, more=BANKS) + "Solve\nSet controlmode=off\n"
        (tmp_path / "master.dss").write_text(master, encoding="utf-8")
        plain = plain_opendss(tmp_path / "master.dss")
        plain(DAY.removesuffix("Solve\n"))
        loader.load(deck(master))
        assert day(session.dss) == pytest.approx(day(plain), rel=1e-6, abs=1e-6)

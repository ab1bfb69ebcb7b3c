"""Models of other OpenDSS versions, protective devices, and the state that a script leaves.

A figure with three decimals is the loss in kW that EPRI's OpenDSS 11.0 gives for the same script.
"""

import pytest

from support import plain_opendss, write_files
from varplan.core.cases.opendss.reader import read_dss_case
from varplan.models.case import MASTER
from varplan.models.errors import InputError

FEEDER = """\
Clear
New Circuit.t basekv=12.47 pu=1.03 bus1=sub
New Line.a bus1=sub bus2=town r1=0.3 x1=0.6 length=2 units=km
New Line.b bus1=town bus2=mill r1=0.3 x1=0.6 length=3 units=km
New Load.town bus1=town kv=12.47 kw=1200 kvar=600
New Load.mill bus1=mill kv=12.47 kw=1500 kvar=1400
Set voltagebases=[12.47 0.48]
Calcv
"""
WHOLE, TRIPPED, TIE_OPEN, TIE_CLOSED = 70.168, 6.666, 70.146, 14.200
TIE = "New Line.tie bus1=sub bus2=mill r1=0.3 x1=0.6 length=1 units=km\n"
REGULATOR = """\
New Transformer.r buses=[mill r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
New RegControl.r transformer=r winding=2 vreg=122 ptratio=60 """
FAR_LOAD = "\nNew Load.far bus1=far kv=12.47 kw=2000"
WIRES = """\
New WireData.w gmrac=0.0244 diam=0.721 rac=0.306 runits=mi radunits=in gmrunits=ft
New CNData.cn k=13 DiaStrand=0.064 Rstrand=2.8 epsR=2.3 InsLayer=0.22 DiaIns=1.06 DiaCable=1.29
~ Rac=0.0767 GMRac=0.2 diam=0.573 Runits=kft Radunits=in GMRunits=in
New LineSpacing.s nconds=3 nphases=3 units=ft x=[-4 -1 3] h=[28 28 28]
"""
CABLES = WIRES + "New LineGeometry.g nconds=1 nphases=1 units=ft cond=1 {}=cn x=0 h=-4\n"
CABLES += "New Line.c mill.1 far.1 geometry=g length=1 units=km"
PV = "New PVSystem.p bus1=mill kv=12.47 pmpp=500 kva=600 "
VOLT_VAR = PV + "\nNew XYCurve.vv npts=3 xarray=[.5 1 1.5] yarray=[1 0 -1]\n"
VOLT_VAR += "New InvControl.i mode=voltvar vvc_curve1=vv "


def loss_kw(script):
    dss = plain_opendss(script)
    dss("Set tolerance=1e-9 maxiterations=100 maxcontroliter=100\nSolve")
    return dss.Circuit.Losses()[0] / 1e3


@pytest.fixture
def read(tmp_path):
    """The case of the feeder with some lines added, and its loss."""

    def read(lines):
        (tmp_path / "m.dss").write_text(FEEDER + lines, encoding="utf-8")
        case = read_dss_case(tmp_path / "m.dss")
        return case, loss_kw(write_files(case.files, tmp_path / "flat"))

    return read


@pytest.fixture
def plain(tmp_path):
    def plain(lines):
        (tmp_path / "plain.dss").write_text(FEEDER + lines, encoding="utf-8")
        return loss_kw(tmp_path / "plain.dss")

    return plain


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("Set AllowForms=no\nSet GISColor=FF0000 GISThickness=3\nCheck4Updates", WHOLE),
        ("New Transformer.t buses=[mill lv] kvs=[12.47 0.48] kvas=[500 500] xhl=5 BHpoints=0"
         " BHcurrent=[] BHflux=[]", WHOLE),
        (REGULATOR + "idle=no", WHOLE),
        (REGULATOR + "idle=yes fwdThreshold=7", WHOLE),
        (REGULATOR + "reversible=yes revThreshold=50 fwdThreshold=50", WHOLE),
        ("New Loadshape.s npts=2 interval=1 mult=[1 0.5] mode=default", WHOLE),
        ("New Generator.g bus1=mill kv=12.47 kw=500 daily=none yearly=none", 43.857),
        ("New LineCode.c r1=.3 x1=.6 units=km\n"
         "New Line.c bus1=mill bus2=far linecode=c length=1 units=meters" + FAR_LOAD, 241.866),
        (WIRES + "New Line.c mill far spacing=s conductors=[wiredata.w wiredata.w wiredata.w]"
         " length=1 units=km EpsRmedium=1 HeightOffset=0" + FAR_LOAD, 247.129),
        ("New Fuse.f Line.b FuseCurve=tlink CurveMultiplier=100 RatedCurrent=9", WHOLE),
        ("New Fuse.f Line.b FuseCurve=klink CurveMultiplier=20 RatedCurrent=900", TRIPPED),
        ("New Fuse.f Line.b CurveMultiplier=10", WHOLE),
        ("New Fuse.f Line.b FuseCurve=none RatedCurrent=10", WHOLE),
        ("New Recloser.r Line.b phasefast=none phasetrip=20", WHOLE),
        ("New Recloser.r Line.b PhFastCurve=a PhSlowCurve=d PhFastPickup=20", TRIPPED),
        ("New Recloser.r Line.b PhFastCurve=a PhSlowPickup=800 PhFastPickup=700", WHOLE),
        ("New Relay.r Line.b PhCurve=very_inv PhPickup=800 OC_GndCurve=none Lock=no", WHOLE),
        ("New Relay.r Line.b action=closed", WHOLE),
        (TIE + "New Relay.r Line.tie State=[open, open, open, ]", TIE_OPEN),
        (TIE + "New Recloser.r Line.tie phasetrip=800 action=opened", TIE_OPEN),
        (TIE + "New Fuse.f Line.tie ratedcurrent=800 action=open", TIE_OPEN),
        (TIE + "New SwtControl.s Line.tie 1 Normal=[open, open, ] State=[open, open, ]", TIE_OPEN),
        (TIE + "New SwtControl.s Line.tie 1 action=o lock=yes", TIE_OPEN),
        (TIE + "New SwtControl.s Line.tie 1 state=open normal=closed", TIE_OPEN),
        (TIE + "New SwtControl.s Line.tie 1 state=closed\n~ normal=open", TIE_CLOSED),
        ("New Capacitor.c bus1=mill conn=delta phases=3 kvar=300", 60.836),
        ("New Reactor.c bus1=mill kv=12.47 kvar=300 conn=delta\n~ phases=3", 81.161),
        ("Set %growth=10 year=1\nNext year\nNext year", 104.975),
    ],
)  # fmt: skip
def test_gives_what_epri_11_gives(read, lines, expected):
    assert read(lines)[1] == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(
    ("other", "ours"),
    [
        (PV + "kvar=300 kvarlimit=100", PV + "kvar=300 kvarmax=100"),
        (VOLT_VAR + "VV_RefReactivePower=VARMAX_VARS", VOLT_VAR + "RefReactivePower=VARMAX"),
        (PV + "pctPmpp=50", PV + "%Pmpp=50"),
        (CABLES.format("wire"), CABLES.format("cncable")),
        ("New Load.x bus1=mill.1 phases=1 kv=7.2 kw=500 conn=wye-grounded",
         "New Load.x bus1=mill.1 phases=1 kv=7.2 kw=500"),
        ("New Transformer.t buses=[mill far] conns=[d, star] wdg=0 %sR=1 wdg=1 %sR=3" + FAR_LOAD,
         "New Transformer.t buses=[mill far] conns=[delta wye] %rs=[1 3]" + FAR_LOAD),
        ((REGULATOR + "\nLoad.mill.bus1=r").replace("r transformer", "rtransformer"),
         REGULATOR + "\nLoad.mill.bus1=r"),
        ("New AutoTrans.t buses=[mill far] conns=[Series, wye, ] kvs=[13 12.47]" + FAR_LOAD,
         "New AutoTrans.t buses=[mill far] conns=[s w] kvs=[13 12.47]" + FAR_LOAD),
    ],
)  # fmt: skip
def test_other_spellings_mean_the_same(read, plain, other, ours):
    assert read(other)[1] == pytest.approx(plain(ours), rel=1e-9)
    assert plain(ours) != pytest.approx(WHOLE, abs=1e-3)


@pytest.mark.parametrize(
    ("lines", "named"),
    [
        ("New WindGen.w bus1=mill phases=3 kv=12.47 kw=500 kva=600 pf=1", "as a Generator"),
        (REGULATOR + "idle=yes\n~ reversible=yes", "idle=yes"),
        ("Edit Line.b HeightOffset=3", "HeightOffset=3"),
        ("New Relay.r Line.b state=[open closed closed]", "Open Line"),
        ("Set StateVar=Load.mill kw 3", "Set StateVar"),
        ("BatchEdit Load..* kw=100 where kw>1300", "where"),
        ("BatchEdit Load..* daily=none", "daily=none"),
    ],
)
def test_what_would_change_the_solution_is_refused(read, lines, named):
    with pytest.raises(InputError, match=r"m.dss, line \d+: varplan's engine is older") as caught:
        read(lines)
    assert named in str(caught.value)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("Set algorithm=NCIM", "older than EPRI's OpenDSS 11, and lacks the NCIM solver"),
        ("New Fuse.f MonitoredObj=Line.b", "fuse.f has no trip curve"),
        ("New Recloser.r Line.b groundtrip=400\nNew Recloser.s like=r", "with 1 more"),
        ("New Fuse.f Line.b fusecurve=tlink ratedcurrent=100", "needs CurveMultiplier"),
        ("New LineCode.c units=feet", "does not know the unit 'feet'"),
        ("Update Load.mill kW=350", "write Edit instead"),
    ],
)
def test_what_may_surprise_is_said(read, lines, words):
    case, loss = read(lines)
    assert loss == pytest.approx(WHOLE, abs=1e-3)
    (warning,) = case.warnings
    assert "m.dss, line 9: " in warning
    assert words in warning


@pytest.mark.parametrize(
    "lines",
    [
        "New Fuse.f Line.b ratedcurrent=40",
        "New Fuse.f Line.b\nBatchEdit Fuse..* rated=40",
        "New Fuse.f Line.a ratedcurrent=400\nNew Fuse.g like=f monitoredobj=Line.b rated=40",
        "New TCC_Curve.own npts=2 c_array=[1 9] t_array=[9 1]\nNew Fuse.f Line.b 1 Line.b 1 own 90",
        "New Recloser.r Line.b\nRecloser.r.phasetrip=20",
    ],
)
def test_a_device_with_settings_still_trips(read, plain, lines):
    assert read(lines)[1] == pytest.approx(plain(lines), rel=1e-9)
    assert plain(lines) == pytest.approx(TRIPPED, abs=1e-3)


def test_a_fuse_needs_no_multiplier_once_translated(read):
    """So the export solves alike in EPRI's version 11, which scales by another property."""
    case, _ = read("New Fuse.f Line.b FuseCurve=tlink CurveMultiplier=100")
    assert b"c_array=[200 210 " in case.files[MASTER]
    assert case.files[MASTER].endswith(b" ratedcurrent=1\n")


TAPS = (
    REGULATOR
    + """band=14
New Loadshape.s npts=2 interval=1 mult=[1.9 1.9]
BatchEdit Load..* daily=s yearly=s
Load.mill.bus1=r model=2
"""
)
CLOCK = """\
New Capacitor.c bus1=mill kv=12.47 kvar=900 states=[0]
New CapControl.c capacitor=c element=Line.b type=time on=8 off=20
"""


@pytest.mark.parametrize(
    ("lines", "state"),
    [
        ("Set %growth=10 year=1\n", "Set mode=daily\nNext y\nSet mode=snap"),
        (CLOCK + "Set hour=7\n", "Next hour\nNext hour"),
        (TAPS, "Set mode=daily\nSet number=2\nSolve\nSet mode=snap"),
        (TAPS, "Solve mode=yearly number=3 stepsize=15m\nSolve mode=snap"),
        ("", "Set mode=daily\nSet frequency=50"),
        (
            "New EnergyMeter.m Line.a\nLine.a.normamps=90 emergamps=100\n",
            "Capacity start=0.5 increment=0.1",
        ),
    ],
)
def test_the_state_that_the_script_leaves_survives(read, plain, lines, state):
    expected = plain(lines + state)
    assert read(lines + state)[1] == pytest.approx(expected, rel=1e-7)
    assert expected != pytest.approx(plain(lines), rel=1e-5)


def test_a_long_simulation_is_not_run_again(read):
    case, _ = read(TAPS + "Solve mode=yearly\nSet mode=snap")
    assert b"\nSolve" not in case.files[MASTER]
    assert "line 14: This simulation is not run again" in case.warnings[0]

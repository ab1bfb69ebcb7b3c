"""The `demo` feeder: an invented 12.47 kV line that shows why the bank modes differ.

A sawmill draws half of the feeder's kvar, and only during one shift. A fixed bank large enough
for that shift sends its kvar back up the line all night, which adds losses and raises the voltage.
"""

from varplan.models.case import MASTER, Case
from varplan.models.cases.demo_shapes import SHAPES

_MASTER = """\
! varplan's demo: an invented 12.47 kV feeder with a town, a sawmill, farms and a solar field.
Clear
Set DefaultBaseFrequency=60
New Circuit.demo bus1=substation basekv=12.47 pu=1.04 r1=0.06 x1=0.62 r0=0.06 x0=0.6

Redirect shapes.dss
Redirect network.dss
Redirect loads.dss

Set VoltageBases=[12.47 0.48]
CalcVoltageBases
Buscoords coordinates.csv
"""

_NETWORK = """\
! Overhead conductors, in ohms and nanofarads per km
New Linecode.heavy  nphases=3 units=km r1=0.19 x1=0.39 r0=0.48 x0=1.20 c1=11 c0=5 normamps=530
New Linecode.medium nphases=3 units=km r1=0.37 x1=0.47 r0=0.66 x0=1.30 c1=10 c0=5 normamps=340
New Linecode.light  nphases=3 units=km r1=0.70 x1=0.52 r0=1.05 x0=1.45 c1=9 c0=4 normamps=230
New Linecode.single nphases=1 units=km rmatrix=[0.83] xmatrix=[0.84] cmatrix=[7] normamps=180

! The trunk, through the town
New Line.depot     bus1=substation  bus2=depot       linecode=heavy  length=1.0 units=km
New Line.market    bus1=depot       bus2=market      linecode=heavy  length=1.0 units=km
New Line.junction  bus1=market      bus2=junction    linecode=heavy  length=1.1 units=km
New Line.school    bus1=market      bus2=school      linecode=light  length=0.9 units=km
New Line.orchard   bus1=depot.1     bus2=orchard.1   linecode=single length=1.0 units=km
New Line.pond      bus1=orchard.1   bus2=pond.1      linecode=single length=0.9 units=km
New Line.heights   bus1=school.2    bus2=heights.2   linecode=single length=1.1 units=km

! The branch to the sawmill
New Line.siding    bus1=junction    bus2=siding      linecode=medium length=1.1 units=km
New Line.wharf     bus1=siding      bus2=wharf       linecode=medium length=1.1 units=km
New Line.mill      bus1=wharf       bus2=mill        linecode=medium length=1.1 units=km
New Line.ferry     bus1=siding.3    bus2=ferry.3     linecode=single length=0.9 units=km
New Transformer.mill phases=3 windings=2 buses=[mill mill_480] conns=[delta wye]
~ kvs=[12.47 0.48] kvas=[2500 2500] xhl=5 %loadloss=0.8

! The rural line, behind a regulator
New Line.bridge    bus1=junction    bus2=bridge      linecode=medium length=1.1 units=km
New Transformer.regulator phases=3 windings=2 buses=[bridge regulator] conns=[wye wye]
~ kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1 %loadloss=0.02
New RegControl.regulator transformer=regulator winding=2 vreg=123 band=2 ptratio=60
New Line.village   bus1=regulator   bus2=village     linecode=light  length=1.2 units=km
New Line.dairy     bus1=village     bus2=dairy       linecode=light  length=1.2 units=km
New Line.crossing  bus1=dairy       bus2=crossing    linecode=light  length=1.1 units=km
New Line.solar     bus1=crossing    bus2=solar       linecode=light  length=0.9 units=km
New Line.chapel    bus1=village.3   bus2=chapel.3    linecode=single length=1.0 units=km
New Line.ridge     bus1=chapel.3    bus2=ridge.3     linecode=single length=1.1 units=km
New Line.meadow    bus1=dairy.2     bus2=meadow.2    linecode=single length=0.9 units=km
New Line.lake      bus1=crossing.1  bus2=lake.1      linecode=single length=1.1 units=km
"""

_LOADS = (
    # name, bus, kV, kW, power factor, shape
    ("mill", "mill_480", 0.48, 1150, 0.72, "one_shift"),
    ("depot", "depot", 12.47, 180, 0.88, "shops"),
    ("market", "market", 12.47, 420, 0.88, "shops"),
    ("school", "school", 12.47, 160, 0.9, "shops"),
    ("wharf", "wharf", 12.47, 120, 0.86, "shops"),
    ("dairy", "dairy", 12.47, 210, 0.85, "shops"),
    ("village", "village", 12.47, 300, 0.93, "homes"),
    ("orchard", "orchard.1", 7.2, 110, 0.94, "homes"),
    ("pond", "pond.1", 7.2, 80, 0.94, "homes"),
    ("heights", "heights.2", 7.2, 170, 0.94, "homes"),
    ("ferry", "ferry.3", 7.2, 70, 0.94, "homes"),
    ("chapel", "chapel.3", 7.2, 85, 0.93, "homes"),
    ("ridge", "ridge.3", 7.2, 75, 0.93, "homes"),
    ("meadow", "meadow.2", 7.2, 90, 0.93, "homes"),
    ("lake", "lake.1", 7.2, 130, 0.93, "homes"),
)

_SOLAR = """
New PVSystem.solar phases=3 bus1=solar kv=12.47 kva=500 pmpp=450 irradiance=1 pf=1
~ %cutin=0.1 %cutout=0.1 daily=sun_day yearly=sun_year
"""

_COORDINATES_M = """\
substation,0,0
depot,1000,0
market,1950,300
junction,3050,300
school,1950,1200
orchard,1000,-1000
pond,1800,-1400
heights,950,1650
siding,3650,-600
wharf,4650,-1050
mill,5750,-1050
mill_480,6050,-1050
ferry,3200,-1400
bridge,4000,850
regulator,4250,850
village,5450,850
dairy,6650,700
crossing,7700,1000
solar,8300,1650
chapel,5450,1850
ridge,4400,2100
meadow,6900,-150
lake,8500,250
"""


def demo_case() -> Case:
    texts = {
        MASTER: _MASTER,
        "shapes.dss": _shapes_script(),
        "network.dss": _NETWORK,
        "loads.dss": _loads_script(),
        "coordinates.csv": _COORDINATES_M,
        **{f"{name}_year.csv": "\n".join([*shape.yearly(), ""]) for name, shape in SHAPES.items()},
    }
    return Case("demo", {name: text.encode("ascii") for name, text in texts.items()})


def _shapes_script() -> str:
    lines = ["! The day is a working day in summer. The year starts on a Monday."]
    for name, shape in SHAPES.items():
        lines += [
            f"New Loadshape.{name}_day npts=24 interval=1 mult=[{' '.join(shape.daily())}]",
            f"New Loadshape.{name}_year npts=8760 interval=1 mult=(file={name}_year.csv)",
        ]
    return "\n".join([*lines, ""])


def _loads_script() -> str:
    lines = [
        f"New Load.{name} phases={1 if '.' in bus else 3} bus1={bus} kv={kv} kw={kw} pf={pf}"
        f" vminpu=0.85 vmaxpu=1.15 daily={shape}_day yearly={shape}_year"
        for name, bus, kv, kw, pf, shape in _LOADS
    ]
    return "\n".join(["! Each load is at its own peak in a snapshot.", *lines, _SOLAR])

"""Sites that a crew can build at, and the limits that a standard sets."""

from types import SimpleNamespace

import numpy as np
import pytest

from feeders import chain, evaluator_of, placed, plan, regulated, saved
from varplan.core.planning.voltage_standards import bus_limits
from varplan.models.study import Study

STREET = """\
New Line.switch bus1=b4 bus2=inner switch=yes
New Line.on bus1=inner bus2=far linecode=wire length=1 units=km
New Line.link bus1=far bus2=linked r1=0.0001 x1=0 r0=0.0001 x0=0 c1=0 c0=0
New Line.spur bus1=b2 bus2=tie_a linecode=wire length=1 units=km
New Line.tie bus1=tie_a bus2=tie_b linecode=wire length=0.01 units=km
New Line.back bus1=b3 bus2=tie_b linecode=wire length=1 units=km
New Line.near bus1=b1 bus2=beside linecode=wire length=0.1 units=km
New Capacitor.old bus1=beside kv=12.47 kvar=300
New Line.dip bus1=b3 bus2=vault r1=0.2 x1=0.13 c1=280 c0=280 length=0.5 units=km
New Line.open_air bus1=b2 bus2=pole r1=0.3 x1=0.4 c1=11 c0=5 length=0.5 units=km
New Transformer.pad buses=[vault shop] kvs=[12.47 0.48] kvas=[500 500]
New Load.shop bus1=shop kv=0.48 kw=100 kvar=50
Open Line.tie 1
"""


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    text = regulated(more=STREET).replace("voltagebases=[12.47]", "voltagebases=[12.47 0.48]")
    return saved(tmp_path_factory.mktemp("street"), text)


def test_switches_regulators_open_points_and_other_banks_are_kept_clear_of(master):
    with evaluator_of(master, sites="buildable", sizes="300") as evaluator:
        space = evaluator.problem.space
    costs = {site.name: space.add(n, 0).installed_cost for n, site in enumerate(space.candidates)}
    assert costs == {"b2": 5700, "b3": 5700, "b4": 5700, "pole": 5700, "vault": 17700}


@pytest.mark.parametrize(
    ("settings", "low_at_primary", "low_at_shop", "high"),
    [
        ({"voltage_standard": "ansi"}, 0.975, 0.95, 1.05),
        ({"voltage_standard": "prodist"}, 0.93, 0.92, 1.05),
        ({"voltage_standard": "en50160", "vmax": 1.07}, 0.9, 0.9, 1.07),
        ({"voltage_standard": "ansi", "vmin": 0.96}, 0.96, 0.96, 1.05),
    ],
)
def test_a_standard_goes_by_voltage_level(settings, low_at_primary, low_at_shop, high, master):
    with evaluator_of(master, voltage_at="service", **settings) as evaluator:
        problem = evaluator.problem
    limits = {
        problem.feeder.quantity_bus(n): (problem.nominal.low[n], problem.nominal.high[n])
        for n in range(problem.monitored.voltages.stop)
    }
    assert limits["b2"] == pytest.approx((low_at_primary, high), abs=2e-4)
    assert limits["shop"] == pytest.approx((low_at_shop, high), abs=2e-4)
    assert limits["pole"] == pytest.approx((-float("inf"), max(high, 1.06)), abs=2e-4)


@pytest.mark.parametrize(("kv", "low"), [(2.3, 0.92), (2.4, 0.93)])
def test_the_lower_class_of_prodist_ends_at_2300_volts(kv, low):
    circuit = SimpleNamespace(bus_kv=np.array([kv / 3**0.5]))
    study = Study(case="demo", voltage_standard="prodist")
    assert bus_limits(study, SimpleNamespace(circuit=circuit, has_emergency_limits=False))[0] == [
        low
    ]


@pytest.mark.parametrize("search", ["memetic", "genetic", "exhaustive"])
def test_every_search_keeps_new_banks_apart(search, tmp_path):
    master = saved(tmp_path, chain(4, km=0.03, kw=1200, kvar=900, more="Edit Line.l1 length=6"))
    study = {"sizes": "600", "search": search, "overloads": "off"}
    assert len(placed(plan(master, **study))) > 1
    assert len(placed(plan(master, sites="buildable", **study))) == 1


def test_repair_gives_no_room_at_one_voltage_level_for_what_another_may_do(tmp_path):
    shop = """\
New Transformer.pad buses=[b1 shop] kvs=[12.47 0.48] kvas=[500 500] xhl=4 %loadloss=2
New Load.shop bus1=shop kv=0.48 kw=400 kvar=300"""
    master = saved(tmp_path, chain(2, more=shop).replace("=[12.47]", "=[12.47 0.48]"))
    study = {"limits": "repair", "voltage_at": "service", "voltage_standard": "ansi"}
    with evaluator_of(master, **study) as evaluator:
        problem = evaluator.problem
    service = problem.service
    assert 0.95 < problem.reference.lowest[service.quantities].min() < 0.97
    assert problem.limits.low[service.quantities] == pytest.approx(service.low, abs=2e-4)

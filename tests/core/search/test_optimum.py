"""The searches against enumeration: in plain OpenDSS, and by another solver."""

import shlex
from itertools import combinations, product

import pytest

from bus_branch import grid, matpower_text, newton, with_bus
from feeders import chain, loaded, placed, plan, planner, saved, solved
from support import DATA, needs_data, reference
from varplan.core.engine.client import EnginePool
from varplan.core.engine.requests import SolveCases
from varplan.models.errors import InputError

SIZES = 300, 600, 1200
PRICES = {"bank_cost": 2000, "kvar_cost": 10, "discount_rate": 0, "life_years": 10}


def enumerated(master, per_kw, vmin, vmax):
    buses = [f"b{n}" for n in range(7)]
    dss = loaded(master, *(f"New Capacitor.{bus} bus1={bus} kv=12.47 kvar=1" for bus in buses))
    found = []
    for count in range(4):
        for at, sizes in product(combinations(buses, count), product(SIZES, repeat=count)):
            banks = dict(zip(at, sizes, strict=True))
            for bus in buses:
                dss(f"Edit Capacitor.{bus} kvar={banks.get(bus, 1)} states=[{int(bus in banks)}]")
            step = solved(dss)
            cost = per_kw * step.loss_kw + sum(200 + kvar for kvar in sizes)
            found.append((not vmin <= step.volts.min() <= step.volts.max() <= vmax, cost, banks))
    by_cost = min(found, key=lambda row: row[1])
    return min(found, key=lambda row: row[:2])[2], by_cost[2]


@pytest.mark.parametrize(
    ("pu", "per_kw", "vmin", "vmax", "binds"),
    [
        (1.02, 300, 0.9, 1.05, False),
        (1.02, 300, 0.9, 1.012, True),
        (1.02, 300, 0.995, 1.05, True),
        (1.02, 30, 0.97, 1.025, True),
        (1.02, 10, 0.9, 1.05, False),
    ],
    ids=["free", "vmax-binds", "vmin-binds", "both-bind", "nothing-pays"],
)
def test_the_optimum_of_a_small_feeder(pu, per_kw, vmin, vmax, binds, tmp_path):
    master = saved(tmp_path, chain(pu=pu))
    best, unlimited = enumerated(master, per_kw, vmin, vmax)
    assert (best != unlimited) == binds and bool(best) == (per_kw > 10)
    study = {"limits": "strict", "vmin": vmin, "vmax": vmax, "max_banks": 3, "sizes": SIZES}
    study |= PRICES | {"energy_price": 0, "demand_price": per_kw}
    assert placed(plan(master, search="exhaustive", **study)) == best
    with planner(master, **study) as opened:
        for seed in range(5):
            assert {bank.bus: bank.kvar for bank in opened.seeded_run(seed).banks} == best


def test_three_banks_on_ieee_14():
    sizes = "2400,4800,9600,19200"
    outcome = plan("ieee14", objective="losses", sizes=sizes, max_banks=3, limits="off")
    assert placed(outcome) == {"5": 19200, "13": 4800, "14": 4800}
    assert outcome.result.plan.loss_kw == pytest.approx(13256.4287, abs=0.001)


def test_the_search_of_a_smooth_mesh_ends_early(tmp_path):
    network = grid(8)
    case = saved(tmp_path, matpower_text(network), "grid.m")
    result = plan(case, objective="losses", limits="off").result
    for bank in result.banks:
        network = with_bus(network, int(bank.bus), shunt_mvar=bank.kvar / 1e3)
    assert result.plan.loss_kw == pytest.approx(newton(network)[0], abs=0.01)
    assert len(result.banks) == 4 and result.search.solves < 70


def settings_of(options):
    words = shlex.split(options)
    settings = {k[2:].replace("-", "_"): v for k, v in zip(words[::2], words[1::2], strict=True)}
    return settings | (
        {"catalog": str(DATA / settings["catalog"])} if "catalog" in settings else {}
    )


@needs_data
@pytest.mark.parametrize("number", range(4))
def test_the_reference_optima(number):
    case = reference()["optimum"]["cases"][number]
    outcome = plan(DATA / case["case"], **settings_of(case["options"]))
    assert placed(outcome) == case["banks"]
    assert outcome.result.plan.loss_kw == pytest.approx(case["loss_kw"], abs=0.001)
    if "annual_cost" in case:
        assert outcome.result.plan.annual_cost == pytest.approx(case["annual_cost"], abs=0.1)


@needs_data
@pytest.mark.parametrize("number", range(8))
def test_the_best_known_plans(number):
    known = reference()["best_known"]
    case = known["cases"][number]
    result = plan(
        DATA / case["case"], controls=case["controls"], **settings_of(known["options"])
    ).result
    smooth = case["controls"] == "frozen" or "ckt5" in case["case"]
    share = 0.995 if smooth else 0.99
    goal_kw = result.base.loss_kw - share * (case["base_loss_kw"] - case["loss_kw"])
    assert result.plan.loss_kw <= goal_kw
    if smooth:
        assert result.search.solves <= 300


def test_a_large_enumeration_is_refused_with_its_count():
    count = sum(len(list(combinations(range(14), n))) * 6**n for n in range(6))
    with pytest.raises(InputError, match=f"{count:,} plans"):
        plan("ieee14", search="exhaustive", max_banks=5, sizes="1,2,3,4,5,6")


@pytest.mark.parametrize("search", ["memetic", "genetic"])
def test_no_plan_is_solved_twice_and_every_solve_is_counted(search, tmp_path, monkeypatch):
    asked, work = [], EnginePool.ask

    def recording(pool, request, tick=None):
        asked.extend((type(request), case.kvar) for case in getattr(request, "cases", ()))
        return work(pool, request, tick)

    monkeypatch.setattr(EnginePool, "ask", recording)
    with planner(saved(tmp_path, chain()), search=search) as opened:
        solves = opened.seeded_run(3).search.solves
    plans = [kvar for method, kvar in asked if method is SolveCases]
    assert len(plans) == len(set(plans)) > 10
    assert solves == len(plans) - plans.count(()) + 2 * (len(asked) - len(plans))

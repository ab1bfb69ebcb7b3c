"""A plan's score depends on nothing that came before it, in any process."""

import random

import psutil
import pytest

from feeders import (
    IEEE,
    SHAPED,
    chain,
    day_of,
    evaluator_of,
    loaded,
    placed,
    plan,
    planner,
    regulated,
    saved,
    solved,
    wye_banks,
)
from support import needs_data, peak_study
from varplan.core.engine.client import EnginePool
from varplan.core.engine.process import WorkerProcess
from varplan.core.engine.requests import SolveCases
from varplan.core.inputs.loading import load_inputs
from varplan.core.planning.problem import prepare
from varplan.core.progress import Progress
from varplan.core.runs.search_and_verify import first_evaluator
from varplan.models.solves import Period, PowerFlowCase, SolveFailure

INVERTER = """\
New PVSystem.sun bus1=b5 kv=12.47 kva=1200 pmpp=900
New XYCurve.droop npts=4 xarray=[0.5 0.95 1.05 1.5] yarray=[1 1 -1 -1]
New InvControl.sun mode=voltvar vvc_curve1=droop
"""
SWITCHED = """\
New Capacitor.old bus1=b6 kv=12.47 kvar=300
New CapControl.old capacitor=old element=Line.l4 type=kvar ONsetting=300 OFFsetting=-100
"""
LATCHING_INVERTER = """\
New Loadshape.sun npts=24 interval=1
~ mult=(0 0 0 0 0 0 .1 .2 .4 .6 .8 1 1 .9 .8 .6 .4 .2 .1 0 0 0 0 0)
New PVSystem.sun bus1=b4 kv=12.47 kva=900 pmpp=900 daily=sun %cutin=25 %cutout=15
"""


@pytest.fixture
def engines():
    with EnginePool() as pool:
        yield pool


def evaluator_for(case, engines):
    inputs = load_inputs(peak_study(case, {}))
    return first_evaluator(prepare(inputs, engines, Progress()), engines)


def every_step(evaluator):
    problem = evaluator.problem
    hours, starts = map(problem.horizon.hour, range(problem.step_count)), problem.reference.starts
    return [PowerFlowCase(Period(*moment), ()) for moment in zip(hours, starts, strict=True)]


def first_period(evaluator):
    return every_step(evaluator)[0].period


def losses(evaluator, plans):
    jobs = [[PowerFlowCase(first_period(evaluator), banks)] for banks in plans]
    return [
        found if isinstance(found, SolveFailure) else found[0].loss_kw
        for found in evaluator.engines.solve(jobs)
    ]


@pytest.mark.parametrize(
    "case",
    [
        "demo",
        "ieee14",
        chain(more=INVERTER),
        chain(more=SWITCHED),
        pytest.param(IEEE / "123Bus/IEEE123Master.dss", marks=needs_data),
    ],
    ids=["regulator", "pv-buses", "inverter", "existing-bank", "ieee123"],
)
def test_the_order_of_plans_changes_no_digit(case, engines, tmp_path):
    evaluator = evaluator_for(saved(tmp_path, case) if "\n" in str(case) else case, engines)
    draw, space = random.Random(1), evaluator.problem.space
    plans = [
        tuple((site, draw.choice(space.sizes)) for site in draw.sample(range(len(space.sites)), 3))
        for _ in range(12)
    ]
    forwards = losses(evaluator, plans)
    assert forwards == losses(evaluator, plans[::-1])[::-1]
    assert len(set(forwards)) > 8


@needs_data
def test_a_plan_that_hunts_leaves_nothing_behind(engines):
    evaluator = evaluator_for(IEEE / "8500-Node/Master.dss", engines)
    site = {site.name: number for number, site in enumerate(evaluator.problem.space.sites)}
    settles = {"M1186072": 900, "M1149233": 600, "E203026": 600, "L2691952": 450}
    hunts = {"M1047303": 450, "M1027002": 900, "M1026950": 900, "N1136367": 1200}
    plans = [tuple((site[bus], kvar) for bus, kvar in p.items()) for p in (settles, hunts, settles)]
    before, hunting, after = losses(evaluator, plans)
    assert hunting is SolveFailure.HUNTING and after == before


def test_the_solver_agrees_with_a_fresh_circuit_after_a_plan_that_diverges(engines, tmp_path):
    master = saved(
        tmp_path, chain(more=SWITCHED + "BatchEdit Load..* vminpu=0.01 vmaxpu=99 vlowpu=0")
    )
    evaluator = evaluator_for(master, engines)
    wild = PowerFlowCase(first_period(evaluator), (), load_scale=8.0)
    assert list(engines.solve([[wild]])) == [SolveFailure.DIVERGED]
    for banks in ({"b5": 1200}, {"b2": 300}):
        (found,) = losses(evaluator, [tuple((int(bus[1]), kvar) for bus, kvar in banks.items())])
        assert found == pytest.approx(solved(loaded(master, *wye_banks(banks))).loss_kw, rel=1e-7)


@pytest.mark.parametrize(
    "settings", [{}, {"search": "genetic"}, {"horizon": "daily", "mode": "mixed"}]
)
def test_the_number_of_workers_changes_nothing(settings):
    one, two = (plan("demo", workers=n, max_solves=600, seed=4, **settings).result for n in (1, 2))
    assert (one.banks, one.plan, one.search.solves) == (two.banks, two.plan, two.search.solves)
    assert two.search.workers == 2


def killing(monkeypatch, doomed):
    """The engine's process is killed just before each run of cases that `doomed` picks."""
    ask = WorkerProcess.ask

    def ask_after_kill(engine, request, *rest, **more):
        if isinstance(request, SolveCases) and doomed(request.cases):
            psutil.Process(engine._child.pid).kill()
        return ask(engine, request, *rest, **more)

    monkeypatch.setattr(WorkerProcess, "ask", ask_after_kill)


def test_a_worker_that_dies_is_replaced_and_its_plan_retried(tmp_path, monkeypatch):
    master = saved(tmp_path, chain())
    unbroken, calls = plan(master), iter(range(10**6))
    killing(monkeypatch, lambda flow_cases: next(calls) == 3)
    broken = plan(master)
    assert broken.result.plan == unbroken.result.plan
    assert any("crashed" in text for text in broken.result.warnings)


def test_a_plan_that_crashes_twice_is_set_aside(tmp_path, monkeypatch):
    master, tries = saved(tmp_path, chain()), []
    study = {"search": "exhaustive", "max_banks": 1, "sizes": "900"}
    ((bus, kvar),) = placed(plan(master, **study)).items()

    def is_the_winner(flow_cases):
        tries.extend(
            flow_case for flow_case in flow_cases if flow_case.kvar == ((int(bus[1]), kvar),)
        )
        return any(flow_case in tries for flow_case in flow_cases)

    killing(monkeypatch, is_the_winner)
    with planner(master, **study) as opened:
        outcome = opened.run()
    assert len(tries) == 2 and placed(outcome).keys() - {bus}


@pytest.mark.parametrize("held", [False, True])
@pytest.mark.parametrize("kvar", [(), ((0, 600.0),)])
def test_a_case_does_not_depend_on_the_hour_that_its_worker_solved_before(tmp_path, kvar, held):
    with evaluator_of(saved(tmp_path, chain(more=SHAPED)), horizon="daily") as evaluator:
        light, *_, heavy = cases = every_step(evaluator)
        case, found = cases[len(cases) // 2]._replace(kvar=kvar, hold_controls=held), []
        for before in (light, heavy):
            evaluator.engines.set_solver(evaluator.problem.solver_request())
            jobs = [[before._replace(kvar=((0, 300.0),)), before], [case]]
            *_, (reading,) = evaluator.engines.solve(jobs)
            found.append((reading.loss_kw, reading.monitored.tolist()))
    assert found[0] == found[1]


@pytest.mark.parametrize(
    "model",
    [
        chain(more=SHAPED + LATCHING_INVERTER),
        regulated(vreg=122) + "Set controlmode=time\n",
    ],
    ids=["inverter-between-cut-out-and-cut-in", "control-that-waits"],
)
def test_what_an_hour_leaves_on_or_waiting_does_not_reach_the_next_job(tmp_path, model):
    with evaluator_of(saved(tmp_path, model), horizon="daily") as evaluator:
        jobs = [[case._replace(kvar=((2, 2400.0),))] for case in every_step(evaluator)]
        first, forwards, backwards = (
            [(found.loss_kw, found.end) for (found,) in evaluator.engines.solve(order)]
            for order in (jobs, jobs, jobs[::-1])
        )
    assert first == forwards == backwards[::-1]


@pytest.mark.parametrize("more", ["", "~ %cutout=0 kvar=300 varfollowinverter=yes", "~ %cutout=45"])
def test_an_inverter_is_on_or_off_at_each_hour_as_in_a_plain_day(tmp_path, more):
    master = saved(tmp_path, chain(more=SHAPED + LATCHING_INVERTER + more))
    with evaluator_of(master, horizon="daily") as evaluator:
        jobs = [[case._replace(kvar=((2, 900.0),))] for case in every_step(evaluator)[::-1]]
        found = [reading.loss_kw for (reading,) in evaluator.engines.solve(jobs)]
        bus = evaluator.problem.space.sites[2].name
    assert found[::-1] == pytest.approx(day_of(master, *wye_banks({bus: 900})).loss_kw, rel=1e-5)

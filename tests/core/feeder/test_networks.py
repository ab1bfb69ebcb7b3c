"""Customers' voltages, and networks that are modelled in less usual ways."""

import json
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from bus_branch import at_level, newton, with_bus
from circuits import plain_steps
from feeders import chain, loaded, plan, profile, saved, solved
from support import REFEREE
from varplan.core import api
from varplan.core.engine.client import EnginePool
from varplan.core.inputs.loading import load_inputs
from varplan.core.inputs.study.reader import make_study
from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.problem import prepare
from varplan.core.progress import Progress
from varplan.core.review.metrics import figures_of
from varplan.models.cases.ieee14 import IEEE14
from varplan.models.errors import BaseCaseError, InputError
from varplan.models.network import NO_LIMITS

NETWORKS = Path(__file__).parents[2] / "data" / "networks"
PRIMARY_V = 12470 / 3**0.5
POLE = """\
New Transformer.pole phases=1 windings=3 buses=[b1.1 home.1.0 home.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[25 25 25] xhl=2 xht=2 xlt=1.4
"""
HIGH_LEG = """\
New Transformer.light phases=1 windings=3 buses=[b1.1 home.1.0 home.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[50 50 50] xhl=2 xht=2 xlt=1.4
New Transformer.power phases=1 buses=[b1.2 home.2.3] kvs=[7.2 0.24] kvas=[25 25] xhl=2
"""
SAG = "New Generator.sag phases=1 bus1=b1.1 kv=7.2 kw=-900 kvar=-500\n"


@pytest.fixture(scope="module")
def engines():
    with EnginePool() as pool:
        yield pool


@pytest.fixture
def prepared(engines):
    def problem(master, **settings):
        study = make_study(str(master), {"preset": "utility", "horizon": "snapshot", **settings})
        return prepare(load_inputs(study), engines, Progress())

    return problem


def today(problem):
    study = problem.study.model_copy(update={"margin": "none", "regulators": "keep"})
    space = replace(problem.space, free_devices=())
    return figures_of(Evaluator(replace(problem, study=study, space=space), None))


def across_v(dss, bus, *pairs):
    dss.Circuit.SetActiveBus(bus)
    volts = dict(zip(dss.Bus.Nodes(), np.array(dss.Bus.Voltages()).view(complex), strict=True))
    return [abs(volts.get(one, 0) - volts.get(other, 0)) for one, other in pairs]


@pytest.mark.parametrize(
    ("more", "load", "pairs", "nominal_v"),
    [
        (SAG, "bus1=b1 conn=delta kv=12.47", [(1, 2), (2, 3), (3, 1)], 12470),
        (SAG, "bus1=b1.1.2 phases=1 conn=delta kv=12.47", [(1, 2)], 12470),
        (SAG, "bus1=b1.3.1 phases=1 kv=12.47", [(1, 3)], 12470),
        (SAG, "bus1=b1.1 phases=1 conn=delta kv=7.2", [(1, 0)], PRIMARY_V),
        (SAG, "bus1=b1.1.2.3.4 kv=12.47 model=2", [(1, 4), (2, 4), (3, 4)], PRIMARY_V),
        (
            "New Reactor.earth phases=1 bus1=b1.4 r=200 x=0\n",
            "bus1=b1.2.4 phases=1 kv=7.2",
            [(2, 4)],
            PRIMARY_V,
        ),
        (
            POLE + "New Generator.leg phases=1 bus1=home.1 kv=0.12 kw=-12 pf=1\n",
            "bus1=home.1.2 phases=1 kv=0.24",
            [(1, 2)],
            2 * 208 / 3**0.5,
        ),
        (HIGH_LEG, "bus1=home.1 phases=1 kv=0.12", [(1, 0)], 120),
        (HIGH_LEG, "bus1=home.3 phases=1 kv=0.208", [(3, 0)], 120 * 3**0.5),
    ],
)
def test_a_load_is_judged_across_its_own_terminals(
    more, load, pairs, nominal_v, tmp_path, prepared
):
    text = chain(1, km=6, more=f"{more}Load.d1.enabled=no\nNew Load.it {load} kw=15 pf=0.9")
    level = 0.24 if more == HIGH_LEG else 0.208
    master = saved(tmp_path, text.replace("=[12.47]", f"=[12.47 {level}]"))
    solved(dss := loaded(master))
    expected = np.array(across_v(dss, load[5:].split()[0].split(".")[0], *pairs)) / nominal_v
    base = today(prepared(master))
    assert (base.service_vmin_pu, base.service_vmax_pu) == pytest.approx(
        (expected.min(), expected.max()), abs=1e-5
    )


@pytest.mark.parametrize("voltage_at", ["service", "all"])
def test_delta_customers_behind_an_open_delta_regulator_are_not_low(voltage_at, prepared):
    master = NETWORKS / "open-delta" / "Master.dss"
    found = prepared(master, voltage_at=voltage_at, horizon="daily")
    command = [sys.executable, REFEREE, master, "--horizon", "daily"]
    plain = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert today(found).service_violations == plain["service_violations"] == 0
    assert today(found).service_vmin_pu == pytest.approx(plain["service_vmin_pu"], abs=1e-4)
    assert today(found).service_vmin_pu == pytest.approx(0.993, abs=1e-3)
    assert {site.name: site.delta for site in found.space.candidates}["c"]


@pytest.mark.parametrize(
    "bond",
    [
        "Reactor.bond phases=1 bus1=pole.4 bus2=lv.4 r=0.01 x=0",
        "Line.bond phases=1 bus1=pole.4 bus2=lv.4 r1=0.01 x1=0 r0=0.01 x0=0",
        "Reactor.bond phases=1 bus1=pole.4 bus2=rod.4 r=0.005 x=0\n"
        "New Reactor.on phases=1 bus1=rod.4 bus2=lv.4 r=0.005 x=0",
    ],
)
def test_a_neutral_bond_does_not_join_two_voltage_levels(bond, tmp_path, prepared):
    text = (NETWORKS / "neutral-bond" / "Master.dss").read_text()
    text = text.replace("Reactor.bond phases=1 bus1=pole.4 bus2=lv.4 r=0.01 x=0", bond)
    master = saved(tmp_path, text)
    solved(dss := loaded(master))
    lowest = min(across_v(dss, "lv", (1, 4), (2, 4))) / (208 / 3**0.5)
    found = prepared(master)
    assert today(found).vmin_pu == pytest.approx(0.9702, abs=2e-3)
    assert today(found).service_vmin_pu == pytest.approx(lowest, abs=1e-5)
    assert [site.name for site in found.space.candidates] == ["pole"]


@pytest.mark.parametrize(
    "consumer",
    [
        "Generator.wind bus1=d kv=12.47 kw=3000 kvar=-1700 model=1",
        "PVSystem.farm bus1=d kv=12.47 pmpp=3000 kva=4000 kvar=-1700",
        "Reactor.shunt bus1=d kv=12.47 kvar=1800",
        "IndMach012.motor bus1=d kv=12.47 kw=3500 kva=4000",
    ],
)
def test_sizes_allow_for_vars_that_no_load_draws(consumer, tmp_path, prepared):
    text = (NETWORKS / "vars-not-in-loads" / "Master.dss").read_text()
    text = text.replace("Generator.wind bus1=d kv=12.47 kw=3000 kvar=-1700 model=1", consumer)
    assert max(prepared(saved(tmp_path, text)).space.sizes) >= 600


@pytest.mark.parametrize("length", ["", "BatchEdit Line..* units=none"])
def test_a_span_with_a_switch_control_keeps_its_poles_as_sites(length, tmp_path, prepared):
    text = (NETWORKS / "switch-on-every-line" / "Master.dss").read_text() + length
    found = prepared(saved(tmp_path, text)).space.candidates
    assert {site.name for site in found} == {"a", "ar", "b", "c", "d"}


@pytest.mark.parametrize("name", ["Master.dss", "up.dss"])
def test_a_circuits_name_does_not_become_a_path(name, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    outcome = plan(NETWORKS / "slash-name" / name, preset="utility", banks=["p3:600:fixed"])
    scans = [check for check in outcome.result.checks if check.name.startswith("resonance")]
    assert scans and all(check.value for check in scans)
    assert not list(tmp_path.iterdir())


def test_a_line_that_crashes_the_engine_is_named(tmp_path, prepared):
    text = (NETWORKS / "extra-wire" / "Master.dss").read_text()
    # On Windows the engine catches its own fault, and refuses the line.
    said = "refuses it" if sys.platform == "win32" else "crashes .*LineGeometry"
    with pytest.raises(InputError, match=rf"master\.dss, line 7: OpenDSS {said}"):
        prepared(saved(tmp_path, text))


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("limits", ["hold", "ignore"])
def test_generators_keep_their_limits_at_every_step_of_the_export(limits, tmp_path, engines):
    levels = [0.2, 1.2, 0.6, 1.0]
    settings = {"preset": "utility", "profile": profile(tmp_path, levels * 6)}
    settings |= {"generator_limits": "ignore"} if limits == "ignore" else {}
    outcome = plan("ieee14", engines=engines, banks=["14:9000:fixed"], **settings)
    free = tuple(replace(unit, limits_mvar=NO_LIMITS) for unit in IEEE14.generators)
    today = IEEE14 if limits == "hold" else replace(IEEE14, generators=free)
    planned = with_bus(today, 14, shunt_mvar=9.0)
    base_kwh, plan_kwh = (
        6 * sum(newton(at_level(network, level))[0] for level in levels)
        for network in (today, planned)
    )
    assert outcome.result.base.loss_kwh == pytest.approx(base_kwh, rel=1e-6)
    assert outcome.result.plan.loss_kwh == pytest.approx(plan_kwh, rel=1e-6)
    steps = plain_steps(outcome.deck, tmp_path / "run", 24)
    plain_kwh = sum(dss.Circuit.Losses()[0] / 1e3 for dss, _ in steps)
    assert plain_kwh == pytest.approx(plan_kwh, rel=1e-6)


def test_a_generator_at_its_limit_leaves_its_bus_a_site(prepared):
    case = NETWORKS / "q-limits" / "case.m"
    for settings, sites in (({}, ["2", "3"]), ({"generator_limits": "ignore"}, ["3"])):
        assert [site.name for site in prepared(case, **settings).space.candidates] == sites


def test_a_translation_that_does_not_converge_is_not_laid_at_the_users_door(tmp_path, prepared):
    text = (NETWORKS / "q-limits" / "case.m").read_text().replace("3 1 10 6", "3 1 900 600")
    with pytest.raises(BaseCaseError, match="the cause is varplan's translation"):
        prepared(saved(tmp_path, text, "case.m"))


def test_odd_bus_names_stay_text_in_the_apis_tables_and_read_back(tmp_path):
    text = chain(2, km=6, kw=900, kvar=700).replace("=b1", '="a:1"').replace("=b2", '="=sum"')
    study = api.build_study(saved(tmp_path, text), preset="peak")
    run = api.evaluate(study, ["a:1:150", "=sum:150"])
    actions = run.actions()
    assert set(actions.bus) == set(run.violations().bus.dropna()) | {"a:1"} == {"a:1", "=sum"}
    assert {(s.bus, s.kvar) for s in map(api.BankSpec.parse, actions.spec)} == {
        ("a:1", 150),
        ("=sum", 150),
    }

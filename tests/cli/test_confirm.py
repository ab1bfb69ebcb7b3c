"""EPRI's own engine agrees with every kind of run, and `confirm` notices when it does not."""

import json
import os
import shutil
import sys
from dataclasses import replace

import pytest

from bus_branch import matpower_text, published
from circuits import town
from command_line import FEEDER, result_of, snapshot, varplan, write_master
from feeders import DAY
from support import DATA, ROOT, needs_data, needs_epri
from varplan.core.engine.epri import client
from varplan.core.runs.confirmation import confirm_run
from varplan.models.cases.ieee14 import IEEE14
from varplan.models.errors import EngineCrashError
from varplan.models.network import Generator

pytestmark = needs_epri

# Midway between a shape's points EPRI's C++ engine takes the other one, so these are hourly.
HOURLY = FEEDER.replace("npts=4 interval=6 mult=(0.3 1 0.9 0.4)", f"npts=24 interval=1 mult={DAY}")


def confirmed(folder, case, *words):
    """The figures of a run that EPRI's engine repeats far more closely than it has to."""
    varplan("evaluate", case, *words, "--workers", 1, "--out", folder / "run")
    found = confirm_run(folder / "run", tolerance_pct=0.001)
    assert found.problems == found.warnings == ()
    assert [figure for figure in found.figures if not figure.agrees] == []
    figures = {figure.name: figure.epri for figure in found.figures}
    assert abs(figures["Losses saved"]) > 0.01
    return figures


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("confirm")
    varplan("evaluate", write_master(folder / "in"), "--bank", "mill:900", "--out", folder / "run")
    return folder / "run"


@pytest.fixture
def run(stored, tmp_path):
    return shutil.copytree(stored, tmp_path / "plan é")


def edit(path, old, new):
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new))


def test_each_figure_is_printed_beside_ours_and_nothing_is_written(run):
    before = snapshot(run)
    said = varplan("confirm", run).stdout
    assert said.startswith("Confirmed: EPRI's engine (OpenDSS 1")
    loss_kw = json.loads(before["result.json"])["plan"]["loss_kw"]
    (line,) = (line for line in said.splitlines() if line.startswith("Plan: losses"))
    assert line.count(f"{loss_kw:,.3f}") == 2
    assert snapshot(run) == before


def test_a_fuse_that_blows_only_at_the_days_peak_is_confirmed(tmp_path):
    master = town(tmp_path, "New Fuse.f monitoredobj=Line.b ratedcurrent=40 fusecurve=tlink")
    figures = confirmed(tmp_path, master, "--horizon", "daily", "--bank", "town:300")
    assert figures["Base: lowest voltage"] == pytest.approx(0.988, abs=1e-3)


def test_another_plan_in_the_export_exits_1_unless_the_tolerance_allows_it(run):
    edit(run / "banks.dss", b"kvar=900", b"kvar=880")
    said = varplan("confirm", run, exit_code=1).stdout
    differing = [line.split("  ")[0] for line in said.splitlines() if "DIFFERS" in line]
    assert said.startswith("Not confirmed")
    assert "Plan: losses" in differing
    assert not any(name.startswith("Base") for name in differing)
    assert confirm_run(run, tolerance_pct=2).agrees


@pytest.mark.parametrize(
    ("line", "said"),
    [(b"Redirect gone.dss", "refuses the export"), (b"Set maxiterations=1", "does not solve")],
)
def test_what_the_engine_cannot_solve_is_not_confirmed(run, line, said):
    edit(run / "banks.dss", b"New Capacitor", line + b"\nNew Capacitor")
    assert f"For the plan, EPRI's engine {said}" in varplan("confirm", run, exit_code=1).stdout


@pytest.mark.skipif(sys.platform != "win32", reason="the C++ engine keeps no such message")
def test_a_fault_that_the_engine_passes_over_is_shown(run):
    edit(run / "banks.dss", b"New Capacitor", b"New Nonsense.x\nNew Capacitor")
    assert '"Nonsense" not found' in varplan("confirm", run).stderr


def test_a_crash_is_told_with_its_last_words(run, monkeypatch, tmp_path):
    (tmp_path / "ending.py").write_text("raise SystemExit('gone')", encoding="utf-8")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr(client, "_WORKER", "ending")
    with pytest.raises(EngineCrashError, match="exit code 1, saying: gone"):
        confirm_run(run)


def test_bad_input_exits_2(run, monkeypatch):
    assert "above 0" in varplan("confirm", run, "--tolerance", "nan", exit_code=2).stderr
    assert "does not exist" in varplan("confirm", run / "none", exit_code=2).stderr
    with (run / "run.dss").open("ab") as script:
        script.write(b"Show Meters\n")
    assert "does not end in Solve" in varplan("confirm", run, exit_code=2).stderr
    (run / "banks.dss").unlink()
    assert "lacks banks.dss" in varplan("confirm", run, exit_code=2).stderr
    monkeypatch.setattr(client, "find_spec", lambda _: None)
    assert '".[epri]"' in varplan("confirm", run, exit_code=2).stderr


def test_every_mode_over_a_day(tmp_path):
    banks = "dairy:150:fixed", "mill:300:semi-automatic", "junction:1200:automatic"
    words = (word for bank in banks for word in ("--bank", bank))
    figures = confirmed(tmp_path, "demo", "--horizon", "daily", *words)
    assert 0 < figures["Bank at mill: time in service"] < 24
    assert figures["Bank at junction: time in service"] > 0


@pytest.mark.parametrize("control", ["kvar", "pf", "voltage", "time"])
def test_every_control(control, tmp_path):
    words = "--horizon", "daily", "--bank", "mill:1200:automatic", "--control", control
    figures = confirmed(tmp_path, write_master(tmp_path / "in", HOURLY), *words)
    assert figures["Bank at mill: time in service"] > 0


def test_a_model_whose_controls_are_timed_or_whose_names_are_in_a_code_page(tmp_path):
    text = HOURLY.replace("town", "école").replace("mill", "àcole") + "Set controlmode=time\n"
    master = write_master(tmp_path / "in", text, encoding="cp1252")
    confirmed(tmp_path, master, "--horizon", "daily", "--bank", "àcole:1200:automatic")


def test_a_bank_that_stays_on_past_midnight_is_compared_as_it_settles(tmp_path):
    own = (
        "New Capacitor.own bus1=mill kv=12.47 kvar=600 states=[0]\n"
        "New CapControl.own capacitor=own element=Line.b type=kvar on=1250 off=-300\n"
    )
    master = write_master(tmp_path / "in", HOURLY + own)
    confirmed(tmp_path, master, "--horizon", "daily", "--bank", "town:300")


def test_every_kind_of_action(tmp_path):
    own = """\
New Transformer.reg phases=3 buses=[mill out] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.01
New RegControl.reg transformer=reg winding=2 vreg=124 band=2 ptratio=60
New Line.c bus1=out bus2=farm linecode=overhead length=2 units=km
New Line.d bus1=farm bus2=end linecode=overhead length=2 units=km
New Line.e bus1=town bus2=spur linecode=overhead length=2 units=km
New Line.f bus1=spur bus2=tip linecode=overhead length=2 units=km
New Load.end bus1=end kv=12.47 kw=900 kvar=700 daily=day
New Load.tip bus1=tip kv=12.47 kw=900 kvar=900 daily=day
New Capacitor.tuned bus1=mill kv=12.47 kvar=600
New Capacitor.moved bus1=town kv=12.47 kvar=300
New Capacitor.grown bus1=end kv=12.47 kvar=150
New Capacitor.gone bus1=sub kv=12.47 kvar=1200
Set voltagebases"""
    actions = (
        "retune:tuned:control=time:on=8:off=20",
        "move:moved:bus=farm",
        "resize:grown:kvar=300",
        "remove:gone",
        "regulator:reg:vreg=121",
    )
    words = [word for action in actions for word in ("--action", action)]
    words += ["--bank", "spur:600:automatic:control=current"]
    words += ["--vmin", 0.8, "--vmax", 1.2, "--max-steps", 1, "--horizon", "daily"]
    master = write_master(tmp_path / "in", HOURLY.replace("Set voltagebases", own))
    figures = confirmed(tmp_path, master, *words)
    kinds = {action["kind"] for action in result_of(tmp_path / "run")["actions"]}
    assert kinds == {"add", "retune", "move", "resize", "remove", "regulator"}
    assert figures["Bank at mill: time in service"] == 12
    assert figures["Bank at spur: time in service"] > 0
    assert figures["Plan: highest service voltage"] < figures["Base: highest service voltage"]


def test_a_run_of_the_first_release():
    assert confirm_run(next((ROOT / "tests/data/format1").rglob("run.dss")).parent).agrees


def test_load_levels_are_solved_hour_by_hour(tmp_path):
    """They alternate, so that a step that is read before the engine has solved it shows."""
    levels = f"[{'{multiplier = 1, hours = 1}, {multiplier = 0.4, hours = 2}, ' * 50}]"
    text = f"case = '{write_master(tmp_path / 'in')}'\npreset = 'peak'\nload_levels = {levels}\n"
    confirmed(tmp_path, write_master(tmp_path, text, "levels.toml"), "--bank", "mill:600")


@pytest.mark.parametrize(
    ("network", "bank"),
    [
        (replace(IEEE14, generators=(*IEEE14.generators, Generator(13, 5, 1))), "14:2400"),
        (published("case118"), "118:4800"),
    ],
    ids=["a fixed generator last", "dampers"],
)
def test_translated_generators_hold_their_voltages(network, bank, tmp_path):
    confirmed(tmp_path, write_master(tmp_path, matpower_text(network), "case.m"), "--bank", bank)


@needs_data
@pytest.mark.parametrize(
    ("case", "bank"),
    [
        ("cdf/ieee30cdf.txt", "30:2400"),
        ("matpower/case69.m", "61:1200"),
        ("opendss/IEEETestCases/37Bus/ieee37.dss", "702:450"),
    ],
)
def test_public_cases_over_a_day(case, bank, tmp_path):
    confirmed(tmp_path, DATA / case, "--bank", bank, "--profile", DATA / "day.csv")

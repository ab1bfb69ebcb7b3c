import json
import os
import re
import subprocess
import sys
from importlib.metadata import version
from types import SimpleNamespace

import pytest

from command_line import COMMAND, FEEDER, snapshot, varplan, varplan_process, write_master
from support import plain_opendss
from varplan.core.inputs.study.settings import SETTINGS

HEAVY = ("opendssdirect", "dss", "pandas", "numpy", "scipy", "matplotlib", "deap", "distributed")


@pytest.mark.parametrize("words", [["--help"], ["plan", "--help"], ["--version"]])
def test_help_imports_nothing_heavy(words):
    script = (
        "import atexit, sys; from varplan.cli.main import run\n"
        f"atexit.register(lambda: print('loaded:', [m for m in {HEAVY} if m in sys.modules]))\n"
        "run()"
    )
    done = subprocess.run([sys.executable, "-c", script, *words], capture_output=True, check=True)
    assert done.stdout.splitlines()[-1] == b"loaded: []"


def test_the_package_is_the_api_and_the_command_and_is_light_until_used():
    script = (
        "import sys, varplan; assert varplan.__version__\n"
        f"assert not [m for m in {HEAVY} if m in sys.modules]\n"
        "from varplan import *\n"
        "from varplan.core import api\n"
        "assert varplan.plan is plan is api.plan and 'fleet' in dir(varplan)\n"
        "assert not hasattr(varplan, 'Planner')"
    )
    subprocess.run([sys.executable, "-P", "-c", script], check=True)
    said = subprocess.check_output([sys.executable, "-P", "-m", "varplan", "--version"], text=True)
    assert said.split() == ["varplan", version("varplan")]


def test_plan_leads_the_help_and_shows_a_dozen_options():
    said = varplan("--help").stdout
    assert said.index(" plan ", said.index("Commands")) < said.index(" inspect ")
    said = varplan("plan", "--help").stdout
    assert 10 <= len(re.findall(r"(?m)^\W+--\w", said)) <= 14
    assert "varplan optimize --help" in said


def test_plan_is_optimize_under_the_preset_with_every_option(tmp_path, monkeypatch):
    studies = []
    monkeypatch.setattr("varplan.cli.optimize.carry_out", lambda study, *_: studies.append(study))
    for case in ("demo", write_master(tmp_path, 'case = "demo"\nmax_banks = 2', "study.toml")):
        varplan("plan", case, "--population", 8)
        varplan("optimize", case, "--preset", "utility", "--population", 8)
        assert studies[-2] == studies[-1]
    last = studies[-1]
    assert (last.horizon, last.max_banks, last.genetic.population) == ("auto", 2, 8)


def test_a_tournament_above_the_population_is_refused_before_any_work(tmp_path):
    study = write_master(tmp_path, 'case = "demo"\n[genetic]\ntournament_size = 9999999', "s.toml")
    said = varplan("optimize", study, exit_code=2).stderr
    assert "tournament_size is 9,999,999" in said
    assert "Loading" not in said


def test_verbose_adds_the_log_before_or_after_the_command(tmp_path):
    words = "evaluate", write_master(tmp_path / "model"), "--bank", "mill:300", "--overwrite"
    words += "--out", tmp_path / "run"
    for command, lines in ((("-v", *words), 1), ((*words, "-v"), 1), (words, 0)):
        assert len(re.findall(r" s\] Planning ", varplan(*command).stderr)) == lines


def test_a_long_stage_tells_the_time_left(monkeypatch, capsys):
    from varplan.cli import console

    clock = SimpleNamespace(monotonic=lambda: now)
    now = 0.0
    monkeypatch.setattr(console, "time", clock)
    with console.shown_progress() as progress:
        progress.stage("Solving", 400)
        for now, done in ((1.0, 2), (60.0, 100), (61.0, 101)):  # noqa: B007
            progress.update(done)
        progress.stage("Searching")
        progress.expect(30)
        now += 120
        progress.update(10)
    assert capsys.readouterr().err.splitlines() == [
        *("Solving...", "Solving: 25%, about 3 min left"),
        *("Searching...", "Searching: 33%, about 4 min left"),
    ]


def test_redirected_output_is_utf_8_whatever_the_code_page(tmp_path):
    legacy = "sys.stderr.reconfigure(encoding='cp1252')"
    script = f"import sys; {legacy}; from varplan.cli.main import run; run()"
    words = [sys.executable, "-P", "-c", script, "translate", "São.dss", "--out", "out"]
    env = {name: value for name, value in os.environ.items() if name != "PYTHONIOENCODING"}
    done = subprocess.run(words, cwd=tmp_path, env=env, capture_output=True)
    assert "São.dss".encode() in done.stderr


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")  # noqa: PTH110
def test_a_full_disk_under_redirected_output_is_named(tmp_path):
    words = [*COMMAND, "translate", "demo", "--out", tmp_path]
    with open("/dev/full", "wb") as full:  # noqa: PTH123
        done = subprocess.run(words, stdout=full, stderr=subprocess.PIPE, text=True)
        assert subprocess.run(words, stdout=full, stderr=full).returncode == 1
    assert done.returncode == 1
    assert done.stderr.startswith("Error: The redirected output cannot be written: No space")
    assert len(done.stderr.splitlines()) == 1


def test_version():
    assert varplan("--version").stdout == f"varplan {version('varplan')}\n"


@pytest.mark.parametrize(
    "command", ["plan", "inspect", "optimize", "evaluate", "translate", "rerun"]
)
def test_help_has_examples(command):
    assert varplan(command, "--help").stdout.count(f"varplan {command} ") >= 3


def test_help_shows_every_flag_whole():
    said = varplan("optimize", "--help").stdout
    flags = [setting.flag for setting in SETTINGS.values() if setting.field.description]
    assert [flag for flag in flags if f"{flag} " not in said] == []


@pytest.mark.parametrize(
    ("typed", "offered"),
    [("opt", ["optimize"]), ("optimize demo --mode semi", ["semi-automatic"])],
)
def test_shell_completion(typed, offered):
    asked = {"COMP_WORDS": f"varplan {typed}", "COMP_CWORD": str(len(typed.split()))}
    done = varplan_process(env={"_VARPLAN_COMPLETE": "complete_bash", **asked})
    assert done.stdout.split() == offered


def test_a_fault_of_ours_exits_1_with_a_traceback_only_on_request(monkeypatch, capsys):
    from varplan.cli.failures import report

    monkeypatch.setattr("varplan.core.inputs.loading.load_inputs", lambda study: 1 / 0)
    assert "fault in varplan (ZeroDivisionError" in varplan("inspect", "demo", exit_code=1).stderr
    monkeypatch.setenv("VARPLAN_TRACEBACK", "1")
    with pytest.raises(ZeroDivisionError) as fault:
        divmod(1, 0)
    assert report(fault.value) == 1
    assert "Traceback" in capsys.readouterr().err


def test_a_legacy_console_takes_any_name(tmp_path):
    master = write_master(tmp_path / "model", FEEDER.replace("=mill", "=młyn"))
    words = ["optimize", master, "--currency", "€", "--out", tmp_path / "run"]
    said = varplan_process(*words, env={"PYTHONIOENCODING": "ascii"}).stdout
    assert said.isascii()
    assert r"m\u0142yn" in said


def test_inspect_prints_the_base_case_and_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    master = write_master(tmp_path, FEEDER + "New Capacitor.old bus1=town kv=12.47 kvar=300")
    dss = plain_opendss(master)
    dss("Set tolerance=1e-9\nSolve")
    expected_kw = dss.Circuit.Losses()[0] / 1e3
    found = json.loads(varplan("inspect", master, "--json").stdout)
    assert found["base"]["loss_kw"] == pytest.approx(expected_kw, rel=1e-6)
    said = varplan("inspect", master).stdout
    assert f"{expected_kw:,.2f} kW" in said
    assert "town, mill" in said
    assert "old" in said
    assert list(tmp_path.iterdir()) == [master]


def test_translate_writes_scripts_that_plain_opendss_solves(tmp_path):
    varplan("translate", "ieee14", "--out", tmp_path)
    loss_kw = plain_opendss(tmp_path / "master.dss").Circuit.Losses()[0] / 1e3
    assert loss_kw == pytest.approx(13393.27, abs=0.01)
    varplan("translate", "ieee14", "--out", tmp_path)


def test_translate_replaces_other_files_only_if_asked_and_the_cases_own_never(tmp_path):
    master = write_master(tmp_path, name="master.dss")
    before = snapshot(tmp_path)
    assert "--overwrite" in varplan("translate", "ieee14", "--out", tmp_path, exit_code=2).stderr
    done = varplan("translate", master, "--out", tmp_path, "--overwrite", exit_code=2)
    assert "the case's own files" in done.stderr
    assert snapshot(tmp_path) == before

import json
import subprocess
import sys
from importlib.metadata import version

import pytest

from command_line import FEEDER, snapshot, varplan, varplan_process, write_master
from support import plain_opendss
from varplan.core.inputs.study.settings import SETTINGS

HEAVY = ("opendssdirect", "dss", "pandas", "numpy", "scipy", "matplotlib", "deap", "distributed")


@pytest.mark.parametrize("words", [["--help"], ["optimize", "--help"], ["--version"]])
def test_help_imports_nothing_heavy(words):
    script = (
        "import atexit, sys; from varplan.cli.main import run\n"
        f"atexit.register(lambda: print('loaded:', [m for m in {HEAVY} if m in sys.modules]))\n"
        "run()"
    )
    done = subprocess.run([sys.executable, "-c", script, *words], capture_output=True, check=True)
    assert done.stdout.splitlines()[-1] == b"loaded: []"


def test_version():
    assert varplan("--version").stdout == f"varplan {version('varplan')}\n"


@pytest.mark.parametrize("command", ["inspect", "optimize", "evaluate", "translate", "rerun"])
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

import json
import shutil
import signal
import subprocess
import sys
import time

import psutil
import pytest

from command_line import (
    COMMAND,
    FEEDER,
    hearing_ctrl_c,
    plan_of,
    result_of,
    snapshot,
    varplan,
    write_master,
)
from generated_feeder import write_feeder
from support import ROOT
from varplan.core import api


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    home = tmp_path_factory.mktemp("made")
    (home / "load.csv").write_text("0.4\n1\n0.7\n", encoding="utf-8")
    (home / "prices.csv").write_text("kvar,annual_cost\n300,400\n900,800\n", encoding="utf-8")
    tables = ["--profile", home / "load.csv", "--catalog", home / "prices.csv"]
    varplan("optimize", write_master(home / "model"), *tables, "--out", home / "run")
    return home


@pytest.fixture
def home(made, tmp_path, monkeypatch):
    """The run and its model, moved, with nothing left where they were."""
    moved = shutil.copytree(made, tmp_path / "moved")
    manifest = moved / "run/manifest.json"
    old, new = (json.dumps(str(place))[1:-1] for place in (made, tmp_path / "first"))
    manifest.write_text(manifest.read_text("ascii").replace(old, new), "ascii")
    monkeypatch.chdir(tmp_path)
    return moved


def rerun(home):
    """The warnings that the run did not have."""
    done = varplan("rerun", home / "run", "--out", "again")
    warnings = result_of(home.parent / "again")["warnings"]
    assert all(warning in done.stderr for warning in warnings)
    return [warning for warning in warnings if warning not in result_of(home / "run")["warnings"]]


def test_a_moved_run_repeats_into_a_new_folder(home, tmp_path):
    for table in home.glob("*.csv"):
        table.unlink()
    before = snapshot(home)
    done = varplan("rerun", home / "run")
    (again,) = (tmp_path / "runs").iterdir()
    assert plan_of(again) == plan_of(home / "run")
    assert "changed" not in done.stderr
    assert "gone" not in done.stderr
    assert snapshot(home) == before


def test_a_run_moved_alone_finds_its_model_and_tells_of_a_newer_profile(home, tmp_path):
    (tmp_path / "first").mkdir()
    (home / "model").rename(tmp_path / "first/model")
    (tmp_path / "first/load.csv").write_text("1\n1\n", encoding="utf-8")
    (warning,) = rerun(home)
    assert "load.csv has changed" in warning
    assert plan_of(tmp_path / "again") == plan_of(home / "run")


def test_a_changed_model_is_named_and_used(home):
    write_master(home / "model", FEEDER.replace("kw=1500", "kw=1700"))
    changed, differs = rerun(home)[:2]
    assert "have changed since this run was made: Master.dss" in changed
    assert "The result differs" in differs


def test_another_version_is_named(home, monkeypatch):
    monkeypatch.setattr("varplan.models.version.version", lambda name: "9.9")
    (warning,) = rerun(home)
    assert "version has changed" in warning
    assert "9.9" in warning


def test_the_runs_copy_stands_in_for_a_lost_model_unless_it_was_edited(home, tmp_path):
    shutil.rmtree(home / "model")
    (warning,) = rerun(home)
    assert "is gone" in warning
    assert plan_of(tmp_path / "again") == plan_of(home / "run")
    write_master(home / "run/model", name="master.dss")
    assert "no intact copy" in varplan("rerun", home / "run", exit_code=2).stderr


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("manifest.json", "{", "is damaged"),
        ("manifest.json", '{"format_version": 1}', "is damaged"),
        ("manifest.json", '{"format_version": 3}', "newer varplan"),
        ("manifest.json", None, "has no manifest.json"),
        ("study.toml", None, "has no study.toml"),
    ],
)
def test_a_folder_that_cannot_be_rerun_says_why(home, name, content, message):
    (home / "run" / name).unlink()
    if content:
        (home / "run" / name).write_text(content, encoding="utf-8")
    assert message in varplan("rerun", home / "run", exit_code=2).stderr


def test_a_format_1_run_still_opens_and_reruns(tmp_path):
    stored = ROOT / "tests/data/format1/run"
    old, new = api.open_run(stored), api.rerun(stored, tmp_path)
    assert old.banks()[["bus", "kvar", "mode"]].equals(new.banks()[["bus", "kvar", "mode"]])
    assert new.result.base.loss_kwh == pytest.approx(old.series()["base_loss_kw"].sum(), rel=1e-4)
    # The search chooses the controls' settings again.
    assert new.result.economics.annual_saving >= 0.98 * old.result.economics.annual_saving
    assert not [warning for warning in new.result.warnings if "The files of" in warning]


@pytest.fixture(scope="module")
def long_search(tmp_path_factory):
    home = tmp_path_factory.mktemp("long")
    master = write_feeder(home / "model", buses=60, seed=3)
    words = ["optimize", master, "--search", "genetic", "--generations", "80", "--seed", "7"]
    varplan(*words, "--workers", "1", "--out", home / "unbroken")
    return words, home / "unbroken"


@pytest.mark.parametrize("stop", ["ctrl-c", "kill"])
def test_a_stopped_run_leaves_no_worker_and_finishes_as_if_unbroken(long_search, tmp_path, stop):
    if stop == "ctrl-c" and sys.platform == "win32":
        pytest.skip("Windows sends Ctrl-C to the whole console, pytest included")
    words, unbroken = long_search
    run, command = tmp_path / "my run", [*COMMAND, *words, "--preset", "peak", "--workers", "2"]
    checkpoint = run / "checkpoint.jsonl"
    with hearing_ctrl_c():
        process = subprocess.Popen([*command, "--out", run], stderr=subprocess.PIPE, text=True)
    with process:
        while not checkpoint.is_file() or checkpoint.read_bytes().count(b"\n") < 50:
            assert process.poll() is None
            time.sleep(0.01)
        workers = psutil.Process(process.pid).children(recursive=True)
        process.kill() if stop == "kill" else process.send_signal(signal.SIGINT)
        said = process.stderr.read()
    if stop == "ctrl-c":
        assert process.returncode == 130
        assert f'varplan rerun "{run}"' in said
        assert "Traceback" not in said
    assert len(workers) >= 2
    _, alive = psutil.wait_procs(workers, timeout=30)
    assert [worker for worker in alive if worker.status() != psutil.STATUS_ZOMBIE] == []
    assert not (run / "result.json").exists()

    varplan("rerun", run, "--workers", "1")
    assert plan_of(run) == plan_of(unbroken)
    assert set(snapshot(run)) == set(snapshot(unbroken))
    histories = [[g["mean"] for g in result_of(f)["search"]["history"]] for f in (run, unbroken)]
    assert histories[0] == histories[1]


def test_a_checkpoint_spares_the_solves_that_it_holds(long_search, tmp_path, monkeypatch):
    from varplan.core.search.checkpoint import Checkpoint

    def stop(*_):
        raise KeyboardInterrupt

    words, unbroken = long_search
    with monkeypatch.context() as patch:
        patch.setattr("varplan.core.runs.execution.finish_run", stop)
        varplan(*words, "--out", tmp_path / "run", exit_code=130)
    recorded = []
    monkeypatch.setattr(Checkpoint, "record", lambda *entry: recorded.append(entry))
    varplan("rerun", tmp_path / "run", "--out", tmp_path / "elsewhere")
    assert recorded == []
    assert plan_of(tmp_path / "elsewhere") == plan_of(unbroken)

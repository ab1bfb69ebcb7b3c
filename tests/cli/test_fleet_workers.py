"""Fleets and experiments give the same results whatever befalls their workers."""

import contextlib
import csv
import os
import signal
import subprocess

import psutil
import pytest

from command_line import COMMAND, hearing_ctrl_c, plan_of, varplan
from dask_cluster import Cluster, is_gone, wait_until
from generated_feeder import write_feeder
from varplan.core.batch.executors import processes

pytestmark = pytest.mark.slow

FEEDERS = 8


@pytest.fixture(scope="module")
def commands(tmp_path_factory):
    """Paths are relative, so a worker in another folder could not read the models itself."""
    home = tmp_path_factory.mktemp("home")
    for seed in range(FEEDERS):
        write_feeder(home / f"f{seed}", buses=40, seed=seed)
    return home, {
        "fleet": ("fleet", "*/master.dss"),
        "budget": ("fleet", "f[0-2]/master.dss", "--budget", "20000"),
        "experiment": ("experiment", "f1/master.dss", "--runs", "8", "--target-kw", "150"),
    }


@pytest.fixture(scope="module")
def unbroken(commands, tmp_path_factory):
    home, lines = commands
    found = {}
    with contextlib.chdir(home):
        for kind, words in lines.items():
            out = tmp_path_factory.mktemp(kind)
            varplan(*words, "--workers", 1, "--out", out)
            found[kind] = results(out)
    return found


def results(out):
    [table] = out.glob("*.csv")
    with table.open(encoding="utf-8-sig", newline="") as file:
        rows = [{k: v for k, v in r.items() if "seconds" not in k} for r in csv.DictReader(file)]
    return rows, {file.parent.name: plan_of(file.parent) for file in out.glob("*/result.json")}


@contextlib.contextmanager
def midway(commands, kind, out, *options):
    """The command's process, once it has finished some of its work and not all."""
    home, lines = commands
    words = [*COMMAND, *lines[kind], "--preset", "peak", "--out", str(out), *options]
    mark = "*/result.json" if kind == "fleet" else ".unfinished/runs.jsonl"
    with (out.parent / "said.txt").open("wb") as said, hearing_ctrl_c():
        process = psutil.Popen(
            words, cwd=home, stdout=said, stderr=subprocess.STDOUT, start_new_session=True
        )
    try:
        wait_until(lambda: any(out.glob(mark)) or process.poll() is not None)
        assert not any(out.glob("*.csv"))
        yield process
    finally:
        if process.poll() is None:
            process.kill()
        process.wait()
    assert "Traceback" not in (out.parent / "said.txt").read_text(encoding="utf-8")


def workers_of(process):
    return [child for child in process.children(True) if processes.__name__ in child.cmdline()]


@pytest.mark.parametrize("kind", ["fleet", "experiment"])
def test_a_local_worker_is_killed(commands, unbroken, kind, tmp_path):
    with midway(commands, kind, tmp_path / "out", "--workers", "2") as process:
        workers_of(process)[0].kill()
        assert process.wait(600) == 0
    assert results(tmp_path / "out") == unbroken[kind]


@pytest.mark.skipif(os.name == "nt", reason="Windows has no process groups to signal")
@pytest.mark.parametrize(
    ("kind", "how"), [("fleet", "ctrl-c"), ("fleet", "kill"), ("experiment", "ctrl-c")]
)
def test_an_interrupted_command_leaves_no_process_and_is_finished(
    commands, unbroken, kind, how, tmp_path
):
    out = tmp_path / "out"
    with midway(commands, kind, out, "--workers", "2") as process:
        family = process.children(recursive=True)
        os.killpg(process.pid, signal.SIGINT) if how == "ctrl-c" else process.kill()
        assert process.wait(60) == (130 if how == "ctrl-c" else -signal.SIGKILL)
    wait_until(lambda: all(map(is_gone, family)))
    done = varplan("rerun", out)
    assert results(out) == unbroken[kind]
    if how == "ctrl-c" and kind == "experiment":
        assert "kept from the interrupted experiment" in done.stderr


@pytest.mark.parametrize("kind", ["fleet", "experiment"])
def test_a_dask_worker_is_killed(commands, unbroken, kind, tmp_path):
    with Cluster(tmp_path / "dask") as cluster:
        with midway(commands, kind, tmp_path / "out", "--scheduler", cluster.address) as process:
            assert not process.children()
            assert all(map(workers_of, cluster.workers))
            family = [child for worker in cluster.workers for child in worker.children(True)]
            cluster.workers[0].kill()
            assert process.wait(600) == 0
        wait_until(lambda: all(map(is_gone, family)))
    assert results(tmp_path / "out") == unbroken[kind]


def test_a_budget_on_two_dask_workers(commands, unbroken, tmp_path):
    home, lines = commands
    with Cluster(tmp_path / "dask", threads=2) as cluster, contextlib.chdir(home):
        varplan(*lines["budget"], "--scheduler", cluster.address, "--out", tmp_path / "out")
    assert results(tmp_path / "out") == unbroken["budget"]


def test_a_lost_scheduler_is_told_plainly(commands, tmp_path):
    with (
        Cluster(tmp_path / "dask", workers=1) as cluster,
        midway(commands, "fleet", tmp_path / "out", "--scheduler", cluster.address) as process,
    ):
        cluster.scheduler.kill()
        assert process.wait(600) == 1
    assert "lost its scheduler" in (tmp_path / "said.txt").read_text(encoding="utf-8")

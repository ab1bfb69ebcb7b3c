import logging
import os
import subprocess
import sys
from functools import partial

import psutil
import pytest

from varplan.core.batch.executors.executor import LocalExecutor
from varplan.core.batch.executors.processes import WorkerLostError
from varplan.models.bank import BankSpec
from varplan.models.errors import InputError


def test_answers_and_errors_come_back_under_their_keys():
    tasks = {
        "power": partial(pow, 2, 10),
        "noisy": partial(print, "not a reply", flush=True),
        "input": partial(BankSpec.parse, "14"),
        "fault": partial(divmod, 1, 0),
    }
    with LocalExecutor(2) as executor:
        answers = dict(executor.run(tasks.items()))
    assert (answers["power"], answers["noisy"]) == (1024, None)
    assert isinstance(answers["input"], InputError)
    assert "ZeroDivisionError" in str(answers["fault"])


def test_workers_are_reused_and_then_ended():
    with LocalExecutor(2) as executor:
        pids = {pid for _, pid in executor.run((n, os.getpid) for n in range(20))}
    assert 1 <= len(pids) <= 2
    assert not any(map(psutil.pid_exists, pids))


def test_tasks_are_drawn_only_as_workers_come_free():
    drawn = []

    def tasks():
        for number in range(50):
            drawn.append(number)
            yield number, partial(abs, number)

    with LocalExecutor(2) as executor:
        ahead = [len(drawn) - done for done, _ in enumerate(executor.run(tasks()))]
    assert len(ahead) == 50
    assert max(ahead) == 2


def test_a_task_whose_worker_dies_is_run_again(tmp_path):
    mark = tmp_path / "died"
    code = "7 if mark.exists() else (mark.touch(), __import__('os')._exit(9))"
    with LocalExecutor(1) as executor:
        assert executor.call(partial(eval, code, {"mark": mark})) == 7


def test_a_task_that_kills_every_worker_fails_alone():
    tasks = [("fatal", partial(os._exit, 9)), *((n, partial(abs, -n)) for n in range(4))]
    with LocalExecutor(2) as executor:
        answers = dict(executor.run(tasks))
    lost = answers.pop("fatal")
    assert isinstance(lost, WorkerLostError)
    assert "exit code 9" in str(lost)
    assert answers == {n: n for n in range(4)}


def test_a_killed_parent_leaves_no_busy_worker():
    script = """
import functools, os, time
from varplan.core.batch.executors.executor import LocalExecutor
executor = LocalExecutor(1)
print(os.getpid(), executor.call(os.getpid), flush=True)
executor.call(functools.partial(time.sleep, 600))
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as parent:
        # On Windows a launcher stands before each interpreter, so each tells its own pid.
        interpreter, worker = (psutil.Process(int(n)) for n in parent.stdout.readline().split())
        interpreter.kill()
    try:
        worker.wait(10)
    except psutil.TimeoutExpired:
        if worker.status() != psutil.STATUS_ZOMBIE:
            worker.kill()
            pytest.fail("the worker outlived its parent")


def test_no_temporary_folder_outlasts_the_workers_or_their_engines(tmp_path, monkeypatch):
    for name in ("TMPDIR", "TEMP", "TMP"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    code = "import sys, varplan.core.engine.client as c; sys.kept = c.EnginePool()"
    with LocalExecutor(1) as executor:
        executor.call(partial(exec, code, {}))
        assert len([path for path in tmp_path.iterdir() if path.is_dir()]) == 2
    assert list(tmp_path.iterdir()) == []


def test_a_workers_log_reaches_the_parent_at_the_parents_level(caplog):
    log = logging.getLogger("varplan.task")
    with LocalExecutor(1) as executor:
        executor.call(partial(log.info, "unheard"))
        with caplog.at_level(logging.INFO, "varplan"):
            executor.call(partial(log.info, "solved %d%%", 100))
    assert caplog.messages == ["solved 100%"]

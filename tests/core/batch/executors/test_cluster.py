import gc
import os
import socket
import sys
import time
from functools import partial

import psutil
import pytest

from dask_cluster import Cluster, is_gone, wait_until
from support import UNDER_WINE
from varplan.core.batch.executors import cluster as executor_dask
from varplan.core.batch.executors.executor import open_executor
from varplan.core.batch.executors.processes import WorkerLostError
from varplan.models.errors import InputError

pytestmark = pytest.mark.skipif(UNDER_WINE, reason="Dask's connections hang under Wine")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("dask"), workers=1, threads=2) as started:
        yield started


def test_each_thread_of_a_worker_has_a_process_that_ends_with_the_job(cluster):
    slow_pid = partial(eval, "__import__('time').sleep(0.3) or __import__('os').getpid()", {})
    with open_executor(None, cluster.address) as executor:
        assert executor.workers == 2
        pids = {pid for _, pid in executor.run((n, slow_pid) for n in range(4))}
        processes = [psutil.Process(pid) for pid in pids]
    assert len(pids) == 2
    assert not pids & {os.getpid(), cluster.workers[0].pid}
    wait_until(lambda: all(map(is_gone, processes)))


def test_workers_caps_the_tasks_at_once(cluster):
    with open_executor(1, cluster.address) as executor:
        assert len({pid for _, pid in executor.run((n, os.getpid) for n in range(6))}) == 1


def test_another_version_of_varplan_is_refused(cluster, monkeypatch):
    monkeypatch.setattr(executor_dask, "VERSION", "0.0.0")
    with pytest.raises(InputError, match=r"worker .* Install varplan 0\.0\.0 there"):
        open_executor(None, cluster.address)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"varplan\[cluster\]"):
        open_executor(None, "tcp://127.0.0.1:1")


def test_an_address_where_nothing_answers(monkeypatch):
    monkeypatch.setattr(executor_dask, "CONNECT_S", 0.5)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        port = ours.getsockname()[1]
        for address in (f"tcp://127.0.0.1:{port}", f"x://127.0.0.1:{port}", "127.0.0.1:port", ""):
            with pytest.raises(InputError, match="no Dask scheduler answers"):
                open_executor(None, address)
    gc.collect()  # an older Dask deadlocks if a failed client is collected as another starts


def test_losing_every_worker_and_then_the_scheduler(tmp_path, monkeypatch):
    monkeypatch.setattr(executor_dask, "NO_WORKERS_S", 0.5)
    monkeypatch.setattr(executor_dask, "FIRST_WORKER_S", 0.5)
    with Cluster(tmp_path, workers=1) as cluster, open_executor(None, cluster.address) as executor:
        cluster.workers[0].kill()
        with pytest.raises(WorkerLostError, match="all its workers"):
            executor.call(partial(time.sleep, 60))
        with pytest.raises(InputError, match="has no workers"):
            open_executor(None, cluster.address)
        monkeypatch.setattr(executor_dask, "NO_WORKERS_S", 600)
        cluster.scheduler.kill()
        with pytest.raises(WorkerLostError, match="its scheduler"):
            executor.call(partial(time.sleep, 60))

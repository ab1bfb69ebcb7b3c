"""A real Dask scheduler and workers on loopback, each in a folder of its own."""

import contextlib
import json
import subprocess
import sys
import time

import psutil
import pytest

from support import UNDER_WINE


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return value


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE or not process.is_running()
    except psutil.NoSuchProcess:
        return True


class Cluster:
    def __init__(self, folder, workers=2, threads=1):
        self._folder, self._started = folder, []
        self._wanted, self._threads = workers, threads

    def __enter__(self):
        if UNDER_WINE:
            pytest.skip("Dask's scheduler does not answer under Wine")
        try:
            file = self._folder / "scheduler.json"
            self.scheduler = self._dask("scheduler", "--port", "0", "--scheduler-file", str(file))
            wait_until(lambda: file.exists() and file.read_bytes().strip().endswith(b"}"))
            self.address = json.loads(file.read_bytes())["address"]
            options = "--no-nanny", "--nthreads", str(self._threads)
            self.workers = [
                self._dask("worker", self.address, *options) for _ in range(self._wanted)
            ]
            from distributed import Client

            with Client(self.address, set_as_default=False) as client:
                if self._wanted:
                    client.wait_for_workers(self._wanted, timeout=120)
        except BaseException:
            self.__exit__()
            raise
        return self

    def _dask(self, role, *options):
        home = self._folder / f"{role}{len(self._started)}"
        home.mkdir(parents=True)
        loopback = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        with (home / "log.txt").open("wb") as log:
            process = psutil.Popen(
                [sys.executable, "-m", "dask", role, *options, *loopback],
                cwd=home,
                stdout=log,
                stderr=subprocess.STDOUT,
            )
        self._started.append(process)
        return process

    def __exit__(self, *_):
        for process in reversed(self._started):
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
            process.wait()

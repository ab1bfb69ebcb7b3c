import errno
import os
import subprocess
import sys

import psutil
import pytest

from command_line import snapshot, varplan, write_master
from dask_cluster import wait_until
from varplan.core.files import locks
from varplan.core.files.locks import LOCK, locked
from varplan.models.errors import InputError

HOLDER = """
import os, pathlib, sys
from varplan.core.files.locks import locked
with locked(pathlib.Path(sys.argv[1])):
    print(os.getpid(), flush=True)
    sys.stdin.read()
"""


def test_no_command_writes_a_folder_while_its_holder_lives_and_a_killed_one_blocks_none(tmp_path):
    master, out = write_master(tmp_path / "model"), tmp_path / "out"
    plans = write_master(tmp_path, "mill:300\n", "plans.txt")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-P", "-c", HOLDER, out], **pipes) as launcher:
        holder = psutil.Process(int(launcher.stdout.readline()))
        for words in (["optimize"], ["evaluate", "--plans", plans], ["fleet"], ["experiment"]):
            said = varplan(*words, master, "--out", out, "--overwrite", exit_code=2).stderr
            assert "Another varplan command is writing" in said
        assert [path.name for path in out.iterdir()] == [".varplan.lock"]
        holder.kill()
    varplan("evaluate", master, "--bank", "mill:300", "--out", out)
    assert ".varplan.lock" not in snapshot(out)


@pytest.fixture
def share(tmp_path, monkeypatch):
    """A folder on a file system that has no flock."""

    def flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    with locked(tmp_path):
        if not (tmp_path / LOCK).read_bytes():
            pytest.skip("this filelock does not fall back on a plain file")
    return tmp_path


@pytest.mark.filterwarnings("ignore:.*flock")
def test_without_flock_a_lock_that_another_host_left_lapses(share):
    (share / LOCK).write_text("4242\nanother-host\n")
    with pytest.raises(InputError, match=r"If it was killed.*\.varplan\.lock"), locked(share):
        pytest.fail("the folder was entered")
    os.utime(share / LOCK, (1e9, 1e9))
    with locked(share):
        assert "another-host" not in (share / LOCK).read_text()
    assert not list(share.iterdir())


@pytest.mark.filterwarnings("ignore:.*flock")
def test_without_flock_a_long_run_keeps_its_lock(share, monkeypatch):
    monkeypatch.setattr(locks, "_TOUCH_S", 0.01)
    with locked(share):
        os.utime(share / LOCK, (1e9, 1e9))
        wait_until(lambda: (share / LOCK).stat().st_mtime > 1e9, seconds=20)
        with pytest.raises(InputError, match="is writing"), locked(share):
            pytest.fail("the folder was entered")


def test_a_run_that_finished_since_the_folder_was_chosen_is_not_replaced(tmp_path):
    (tmp_path / "result.json").touch()
    with pytest.raises(InputError, match="--overwrite"), locked(tmp_path, "result.json"):
        pytest.fail("the folder was entered")


def test_only_the_folders_that_it_made_and_that_stay_empty_are_removed(tmp_path):
    with locked(tmp_path / "a/b/c"):
        (tmp_path / "a/mine").touch()
    assert set(snapshot(tmp_path)) == {"a", "a/mine"}

import subprocess
import sys

import psutil
import pytest

from command_line import snapshot, varplan, write_master
from varplan.core.files.locks import locked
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


def test_a_run_that_finished_since_the_folder_was_chosen_is_not_replaced(tmp_path):
    (tmp_path / "result.json").touch()
    with pytest.raises(InputError, match="--overwrite"), locked(tmp_path, "result.json"):
        pytest.fail("the folder was entered")


def test_only_the_folders_that_it_made_and_that_stay_empty_are_removed(tmp_path):
    with locked(tmp_path / "a/b/c"):
        (tmp_path / "a/mine").touch()
    assert set(snapshot(tmp_path)) == {"a", "a/mine"}

import errno
import os
import sys
from pathlib import Path

import pytest

from command_line import FEEDER, plan_of, result_of, snapshot, varplan, write_master
from support import plain_opendss
from varplan.core.files.folders import choose_folder, write_atomically
from varplan.core.runs.manifest import StoredCase, read_manifest
from varplan.models.case import Case
from varplan.models.errors import InputError, OutputError


@pytest.fixture
def master(tmp_path):
    return write_master(tmp_path / "model")


@pytest.fixture
def finished(tmp_path, master):
    (tmp_path / "load.csv").write_text("0.4\n1\n0.7\n", encoding="utf-8")
    words = ["--bank", "mill:300", "--profile", tmp_path / "load.csv"]
    varplan("evaluate", master, *words, "--out", tmp_path / "run")
    return tmp_path / "run"


def fill_disk_at(monkeypatch, name):
    """The disk fills halfway through the file of this name."""
    real_open = Path.open

    def open_on_full_disk(path, mode="r", *others, **options):
        if name in path.name and "w" in mode:
            with real_open(path, "wb") as file:
                file.write(b'{"half')
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real_open(path, mode, *others, **options)

    monkeypatch.setattr(Path, "open", open_on_full_disk)


def test_new_folders_differ_and_are_not_made_until_needed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folders = {choose_folder(None, "../North: 1", overwrite=False) for _ in range(2)}
    assert len(folders) == 2
    assert all(f.parent == Path("runs") and f.name.startswith("North_1-") for f in folders)
    assert not list(tmp_path.iterdir())


def test_a_folder_that_cannot_be_made_is_noticed_before_any_solve(master):
    done = varplan("optimize", master, "--out", master / "run", exit_code=2)
    assert "cannot be written" in done.stderr
    assert "Solving" not in done.stderr


@pytest.mark.skipif(sys.platform == "win32" or os.geteuid() == 0, reason="needs POSIX rights")
def test_a_read_only_folder_is_refused(tmp_path):
    tmp_path.chmod(0o500)
    with pytest.raises(InputError, match="Permission denied"):
        choose_folder(tmp_path / "run", "case", overwrite=False)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_write_that_the_system_cuts_short_leaves_the_old_content(tmp_path):
    import resource

    write_atomically(tmp_path / "result.json", b"old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, limits[1]))
    try:
        with pytest.raises(OutputError, match="cannot be written"):
            write_atomically(tmp_path / "result.json", bytes(2**21))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert snapshot(tmp_path) == {"result.json": b"old"}


def test_a_full_disk_leaves_no_result_and_rerun_finishes(tmp_path, master, monkeypatch):
    with monkeypatch.context() as patch:
        fill_disk_at(patch, "result.json")
        said = varplan("optimize", master, "--out", tmp_path / "run", exit_code=1).stderr
    assert os.strerror(errno.ENOSPC) in said
    assert "varplan rerun" in said
    assert not list((tmp_path / "run").glob("*result*"))
    varplan("rerun", tmp_path / "run")
    assert result_of(tmp_path / "run")["banks"]


def test_an_older_run_outlives_every_study_that_fails(tmp_path, master, finished):
    before = snapshot(finished)
    assert "--overwrite" in varplan("optimize", master, "--out", finished, exit_code=2).stderr
    heavy = FEEDER.replace("kw=1500", "vminpu=0 vlowpu=0 kw=90000")
    for exit_code, words in (
        (2, [master, "--candidates", "nowhere"]),
        (3, [write_master(tmp_path / "heavy", heavy)]),
        (4, [master, "--limits", "strict", "--vmax", "1.01"]),
    ):
        varplan("optimize", *words, "--out", finished, "--overwrite", exit_code=exit_code)
        assert snapshot(finished) == before


def test_an_older_run_stays_whole_until_its_replacement_is(master, finished, monkeypatch):
    before = snapshot(finished)
    with monkeypatch.context() as patch:
        fill_disk_at(patch, "report.html")
        words = ["--bank", "town:600", "--out", finished, "--overwrite"]
        varplan("evaluate", master, *words, exit_code=1)
    assert before.items() <= snapshot(finished).items()
    varplan("rerun", finished)
    assert [bank["bus"] for bank in result_of(finished)["banks"]] == ["town"]


def test_overwriting_removes_the_older_runs_files_and_keeps_the_users(tmp_path, master, finished):
    (finished / "model/notes.txt").write_text("mine", encoding="utf-8")
    varplan("optimize", master, "--out", finished, "--overwrite")
    varplan("optimize", master, "--out", tmp_path / "fresh")
    assert set(snapshot(finished)) == {*snapshot(tmp_path / "fresh"), "model/notes.txt"}
    assert plan_of(finished) == plan_of(tmp_path / "fresh")
    loss_kw = plain_opendss(finished / "run.dss").Circuit.Losses()[0] / 1e3
    assert loss_kw == pytest.approx(result_of(finished)["plan"]["loss_kw"])


def test_a_run_can_be_replaced_from_its_own_study(finished):
    before = plan_of(finished)
    varplan("evaluate", finished / "study.toml", "--out", finished, "--overwrite")
    assert plan_of(finished) == before
    assert (finished / "inputs/load.csv").is_file()


@pytest.mark.parametrize("name", ["study.toml", "banks.dss", "result.json", "manifest.json"])
def test_the_users_own_file_is_never_replaced(tmp_path, master, name):
    write_master(tmp_path / "out", "mine", name)
    done = varplan("optimize", master, "--out", tmp_path / "out", "--overwrite", exit_code=2)
    assert name in done.stderr
    assert snapshot(tmp_path / "out") == {name: b"mine"}


def test_the_models_folder_is_never_written(tmp_path, master, finished):
    before = snapshot(tmp_path)
    # The second --out would put the run's model/ where the user's is.
    for case, out in (
        (master, master.parent),
        (master, tmp_path),
        (finished / "run.dss", finished),
    ):
        done = varplan("optimize", case, "--out", out, "--overwrite", exit_code=2)
        assert "the model's own file" in done.stderr
    assert snapshot(tmp_path) == before


def test_an_open_file_on_windows_costs_the_older_run_nothing(master, finished, monkeypatch):
    """There a file that a program has open may be written, and neither removed nor renamed."""
    before, held = snapshot(finished), finished / "banks.csv"

    def refusing(real):
        def call(*paths, **options):
            if held in map(Path, paths):
                raise PermissionError(errno.EACCES, "It is in use", str(held))
            return real(*paths, **options)

        return call

    with monkeypatch.context() as patch:
        for name in ("unlink", "replace", "rename"):
            patch.setattr(os, name, refusing(getattr(os, name)))
        words = ["--bank", "town:600", "--out", finished, "--overwrite"]
        said = varplan("evaluate", master, *words, exit_code=1).stderr
    assert "banks.csv cannot be written" in said
    assert before.items() <= snapshot(finished).items()
    varplan("rerun", finished)
    assert [bank["bus"] for bank in result_of(finished)["banks"]] == ["town"]


def test_the_manifest_lists_what_was_written_and_keeps_the_whole_case(finished):
    manifest = read_manifest(finished / "manifest.json")
    written = {name for name, content in snapshot(finished).items() if content is not False}
    assert set(manifest.files) == {*written, "checkpoint.jsonl"}
    assert {"actions.csv", "violations.csv"} <= written
    case = Case("c", {"master.dss": b"\xe9"}, "cp1252", voltage_limits={"1": (0.9, 1.1)})
    stored = StoredCase.model_validate_json(StoredCase.of(case, "c.m").model_dump_json())
    assert stored.restored(case.files, Path("manifest.json")) == case

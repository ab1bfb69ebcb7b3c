"""What varplan 0.1.0 left on disk still opens, and is finished."""

import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from command_line import result_of, varplan
from support import ROOT
from varplan.core import api
from varplan.core.batch.fleet.feeder_folder import FeederFolder
from varplan.core.inputs.loading import load_inputs
from varplan.core.runs.fingerprints import fingerprint
from varplan.core.runs.manifest import read_manifest

STORED = ROOT / "tests/data/release-0.1"


@pytest.fixture(autouse=True)
def studies(tmp_path, monkeypatch):
    home = shutil.copytree(STORED, tmp_path / "studies")
    for record in home.glob("*/fleet.json"):
        text = record.read_text(encoding="utf-8").replace("C:/Studies", home.as_posix())
        record.write_text(text, encoding="utf-8")
    monkeypatch.chdir(home)


def column(table, name):
    with Path(table).open(encoding="utf-8-sig", newline="") as file:
        return [row[name] for row in csv.DictReader(file)]


def as_released(study, run, monkeypatch):
    """The inputs, with the version and the loaded model of that time."""
    monkeypatch.setattr("varplan.core.runs.fingerprints.varplan_version", lambda: "0.1.0")
    files = {"master.dss": Path(run, "model/master.dss").read_bytes()}
    case = read_manifest(Path(run, "manifest.json")).case.restored(files)
    return replace(load_inputs(study), case=case)


def test_new_settings_do_not_make_stored_work_look_changed(monkeypatch):
    east = as_released(api.build_study("experiment/study.toml"), "fleet/east", monkeypatch)
    (variant,) = json.loads(Path("experiment/experiment.json").read_bytes())["variants"]
    assert fingerprint(east) == variant["fingerprint"]
    for change in ({"kva_value": 1}, {"checks": {"max_tap_changes": 9}}):
        other = replace(east, study=east.study.model_copy(update=change))
        assert fingerprint(other) != variant["fingerprint"]

    settings = {"sizes": "600,1200", "profile": "load.csv"}
    case, folder = "feeders/west/Master.dss", FeederFolder(Path("fleet/west"))
    west = as_released(api.build_study(case, pin="town:150", **settings), folder.path, monkeypatch)
    (bought,) = (plan for plan in folder.search(west).alternatives if plan.installed_cost == 18150)
    chosen = west.study.model_copy(update={"pin": (), "banks": bought.banks})
    assert folder.finished(replace(west, study=chosen)).banks == "mill:1200 town:150"


def test_an_interrupted_run_is_finished():
    varplan("rerun", "unfinished-run")
    assert [bank["kvar"] for bank in result_of(Path("unfinished-run"))["banks"]] == [1200, 1200]


def test_a_finished_fleet_opens_and_comes_to_the_same_plans():
    assert list(api.open_run("fleet/west").banks()["kvar"]) in ([150, 1200], [1200, 150])
    varplan("rerun", "fleet", "--workers", 1)
    for name in ("folder", "banks", "installed_cost"):
        assert column("fleet/fleet.csv", name) == column(STORED / "fleet/fleet.csv", name)
    headings = [
        path.read_text(encoding="utf-8").splitlines()[0]
        for path in (Path("fleet/fleet.csv"), STORED / "fleet/fleet.csv")
    ]
    assert headings[0].startswith(headings[1])


@pytest.mark.parametrize(
    ("folder", "table"), [("unfinished-fleet", "fleet.csv"), ("unfinished-experiment", "runs.csv")]
)
def test_an_interrupted_batch_is_finished(folder, table):
    varplan("rerun", folder, "--workers", 1)
    assert set(column(Path(folder, table), "banks")) == {"mill:1200 town:600"}

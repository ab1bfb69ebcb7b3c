"""What varplan 0.1.0 left on disk still opens, and is finished."""

import csv
import shutil
from pathlib import Path

import pytest

from command_line import result_of, varplan
from support import ROOT
from varplan.core import api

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

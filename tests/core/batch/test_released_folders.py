"""What released versions left on disk still opens, means what it meant, and is finished."""

import csv
import shutil
from pathlib import Path

import pytest

from command_line import result_of, varplan
from support import ROOT
from varplan.core import api

BOTH = pytest.mark.parametrize("studies", ["0.1", "0.2"], indirect=True)


@pytest.fixture(autouse=True)
def studies(request, tmp_path, monkeypatch):
    """Works in a copy of a release's folders, and gives the originals."""
    stored = ROOT / f"tests/data/release-{getattr(request, 'param', '0.2')}"
    home = shutil.copytree(stored, tmp_path / "studies")
    for record in home.glob("*/fleet.json"):
        text = record.read_text(encoding="utf-8").replace("C:/Studies", home.as_posix())
        record.write_text(text, encoding="utf-8")
    monkeypatch.chdir(home)
    return stored


def column(table, name):
    with Path(table).open(encoding="utf-8-sig", newline="") as file:
        return [row[name] for row in csv.DictReader(file)]


@BOTH
def test_every_finished_run_opens_with_what_it_stored():
    folders = [path.parent for path in Path().rglob("result.json")]
    assert len(folders) >= 3
    for folder in folders:
        run, stored = api.open_run(folder), result_of(folder)
        assert run.result.plan.loss_kw == stored["plan"]["loss_kw"]
        added = [action.bank.kvar for action in run.result.actions if action.kind == "add"]
        assert added == [bank["kvar"] for bank in stored["banks"]]
        assert run.result.verdict == stored.get("verdict", "review" if added else "none")


@pytest.mark.parametrize("folder", ["plan-run", "allocated-run", "scaled-run", "peak-run"])
def test_a_stored_plan_has_its_stored_figures_under_its_stored_study(folder):
    old, new = api.open_run(folder).result, api.evaluate(plan=folder).result
    assert new.horizon == old.horizon
    for name in ("loss_kw", "annual_loss_kwh", "annual_cost", "vmin_pu"):
        assert getattr(new.base, name) == pytest.approx(getattr(old.base, name), rel=1e-3)
        assert getattr(new.plan, name) == pytest.approx(getattr(old.plan, name), rel=1e-3)
    assert new.economics.installed_cost == old.economics.installed_cost


def test_a_finished_run_repeats():
    old, new = api.open_run("peak-run").result, api.rerun("peak-run", "again").result
    assert new.economics.annual_saving == pytest.approx(old.economics.annual_saving, rel=1e-4)
    assert not [warning for warning in new.warnings if "differs" in warning]


def test_a_finished_plan_is_searched_again_on_the_same_base_case_and_is_no_worse():
    old, new = api.open_run("plan-run").result, api.rerun("plan-run", "again").result
    assert new.base.annual_cost == pytest.approx(old.base.annual_cost, rel=1e-4)
    assert new.economics.annual_saving > 0.999 * old.economics.annual_saving


def test_a_rerun_says_so_if_it_comes_to_other_figures():
    stored = Path("peak-run/result.json")
    text = stored.read_text(encoding="utf-8").replace('"kvar": 1200.0', '"kvar": 600.0')
    stored.write_text(text, encoding="utf-8")
    (said,) = (w for w in api.rerun("peak-run", "again").result.warnings if "differs" in w)
    assert "had mill:600" in said and "searches otherwise than 0.2.0" in said


@pytest.mark.parametrize(("studies", "kvar"), [("0.1", 2400), ("0.2", 1800)], indirect=["studies"])
def test_an_interrupted_run_is_finished(kvar):
    varplan("rerun", "unfinished-run")
    assert sum(bank["kvar"] for bank in result_of(Path("unfinished-run"))["banks"]) == kvar


@BOTH
def test_a_finished_fleet_comes_to_the_same_plans_every_time(studies):
    varplan("rerun", "fleet", "--workers", 1)
    assert "up to date: 2 of 2" in varplan("rerun", "fleet", "--workers", 1).stdout
    for name in ("folder", "banks", "installed_cost"):
        assert column("fleet/fleet.csv", name) == column(studies / "fleet/fleet.csv", name)
    assert api.open_run("fleet/west").study.preset == "peak"


@pytest.mark.parametrize(
    ("studies", "folder", "table", "banks"),
    [
        ("0.1", "unfinished-fleet", "fleet.csv", ["mill:1200 town:600"]),
        ("0.2", "unfinished-fleet", "fleet.csv", ["mill:600:fixed"] * 2),
        ("0.1", "unfinished-experiment", "runs.csv", ["mill:1200 town:600"] * 2),
        ("0.2", "unfinished-experiment", "runs.csv", ["mill:1200 town:600"] * 3),
    ],
    indirect=["studies"],
)
def test_an_interrupted_batch_is_finished(folder, table, banks):
    varplan("rerun", folder, "--workers", 1)
    assert column(Path(folder, table), "banks") == banks


def test_a_finished_experiment_repeats(studies):
    varplan("rerun", "experiment", "--workers", 1, "--out", "again")
    for name in ("seed", "banks"):
        assert column("again/runs.csv", name) == column(studies / "experiment/runs.csv", name)


def test_a_users_study_file_takes_todays_defaults_unless_it_names_its_format():
    today = api.build_study("north.toml")
    assert (today.horizon, today.existing, today.vmin) == ("auto", "remove", 0.94)
    path = Path("north.toml")
    path.write_text("format_version = 1\n" + path.read_text(encoding="utf-8"), encoding="utf-8")
    then, stored = api.build_study(path), api.open_run("peak-run").study
    assert Path(then.case).samefile(stored.case)
    assert then.settled(then.sizes).model_copy(update={"case": stored.case}) == stored


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("", {"keep-transfers", "keep-outages", "keep-gaps"}),
        ('leave_out = "Outages, gaps"', {"Outages", "gaps", "keep-transfers"}),
    ],
)
def test_a_study_of_format_1_keeps_its_bad_readings_and_allocates_nothing(given, meant):
    text = f'format_version = 1\ncase = "demo"\npreset = "utility"\nprofile = "scada.csv"\n{given}'
    Path("old.toml").write_text(text, encoding="utf-8")
    study = api.build_study("old.toml")
    assert (set(study.leave_out), study.allocate, study.seasons) == (meant, False, "ignore")

import csv
import statistics

import pytest

from browser import browser, open_page  # noqa: F401
from command_line import FEEDER, result_of, snapshot, varplan, write_master
from generated_feeder import write_feeder
from support import DATA, needs_data

WEAK = "--search", "genetic", "--population", 4, "--generations", 2


def rows_of(folder):
    with (folder / "runs.csv").open(encoding="utf-8-sig", newline="") as table:
        return list(csv.DictReader(table))


def untimed(folder):
    return [{k: v for k, v in row.items() if "seconds" not in k} for row in rows_of(folder)]


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    return write_feeder(tmp_path_factory.mktemp("model"), buses=60, seed=4)


@pytest.fixture(scope="module")
def weak(master, tmp_path_factory):
    out = tmp_path_factory.mktemp("weak")
    return out, varplan("experiment", master, *WEAK, "--runs", 6, "--workers", 2, "--out", out)


@pytest.mark.slow
def test_the_classic_experiment_ends_at_150_kvar_on_bus_14(tmp_path):
    varplan("experiment", "ieee14", "--preset", "classic", "--runs", 100, "--out", tmp_path)
    rows = rows_of(tmp_path)
    assert len({row["seed"] for row in rows}) == 100
    assert sum(row["banks"] == "14:150" for row in rows) >= 95
    assert len({row["generation_found"] for row in rows}) > 5
    assert min(int(row["solves"]) for row in rows) > 20  # no run lives off another's solves


def test_optimize_reproduces_a_row_from_its_seed(master, weak, tmp_path):
    rows = rows_of(weak[0])
    assert len({row["loss_kw"] for row in rows}) > 1
    row = rows[-1]
    varplan("optimize", master, *WEAK, "--seed", row["seed"], "--out", tmp_path)
    result = result_of(tmp_path)
    assert result["plan"]["loss_kw"] == float(row["loss_kw"])
    assert result["search"]["solves"] == int(row["solves"])
    assert result["search"]["generation_found"] == int(row["generation_found"])


def test_the_summary_is_that_of_the_rows(weak):
    out, done = weak
    losses = [float(row["loss_kw"]) for row in rows_of(out)]
    line = next(line for line in done.stdout.splitlines() if line.startswith("Loss, kW"))
    figures = min(losses), statistics.mean(losses), statistics.stdev(losses), max(losses)
    assert line.split()[2:] == [f"{figure:.3f}" for figure in figures]


def test_derived_targets_are_timed_and_drawn(weak):
    out, rows = weak[0], rows_of(weak[0])
    columns = [name for name in rows[0] if name.startswith("seconds_to_")]
    assert len(columns) == 3
    for row in rows:
        for column in columns:
            assert bool(row[column]) == (float(row["loss_kw"]) <= float(column.split("_")[2]))
            assert float(row[column] or 0) <= float(row["seconds"])
    for stem in ("convergence", "time-to-target-easy", "time-to-target-hard"):
        assert (out / f"{stem}.png").read_bytes().startswith(b"\x89PNG")
        assert (out / f"{stem}.pdf").read_bytes().startswith(b"%PDF")


def test_rerun_on_one_worker_gives_the_same_rows(weak, tmp_path):
    done = varplan("rerun", weak[0], "--workers", 1, "--out", tmp_path)
    assert untimed(tmp_path) == untimed(weak[0])
    assert "changed" not in done.stderr


def test_a_finished_experiment_is_replaced_only_when_asked(tmp_path):
    command = "experiment", write_master(tmp_path / "model"), "--out", tmp_path / "out"
    varplan(*command, "--runs", 1, "--target-kw", 50)
    before = snapshot(tmp_path)
    assert "--overwrite" in varplan(*command, "--runs", 2, exit_code=2).stderr
    refused = varplan(*command, "--overwrite", "--candidates", "nowhere", exit_code=2)
    assert "nowhere" in refused.stderr
    assert snapshot(tmp_path) == before
    varplan(*command, "--runs", 2, "--target-kw", 60, "--overwrite")
    assert len(rows_of(tmp_path / "out")) == 2
    assert [file.name for file in tmp_path.glob("out/time*.png")] == ["time-to-target-60.png"]


def test_a_comparison_shows_users_text_as_text(tmp_path, open_page):  # noqa: F811
    master, study = write_master(tmp_path / "model"), tmp_path / "_$a^{$ & [b].toml"
    study.write_text('search = "genetic"\nseed = 9\nmax_banks = 0\n', encoding="utf-8")
    options = "--currency", r"<i>$\x$", "--target-kw", 80, "--target-kw", 1, "--runs", 3
    out = tmp_path / "out"
    done = varplan("experiment", master, "--compare", study, *options, "--out", out)
    rows = rows_of(out)
    assert [row["variant"] for row in rows] == ["memetic"] * 3 + [study.stem] * 3
    assert [row["seed"] for row in rows[:3]] == [row["seed"] for row in rows[3:]]
    assert [row["banks"] == "none" for row in rows] == [False] * 3 + [True] * 3
    assert study.stem in done.stdout
    page = open_page(out / "report.html")
    assert page.locator("i").count() == 0
    unreached = page.locator("figure", has_text="Time to 1 kW")
    assert f"{study.stem}: 3 of 3 runs missed" in unreached.inner_text()
    assert unreached.locator(".marks path").count() == 0
    assert page.locator("figure", has_text="Convergence").locator(".marks path").count() >= 2


def test_runs_with_no_feasible_plan_are_rows(tmp_path):
    master = write_master(tmp_path / "model", FEEDER.replace("pu=1.03", "pu=0.9"))
    options = "--limits", "strict", "--sizes", 150, "--runs", 2
    varplan("experiment", master, *options, "--out", tmp_path / "out", exit_code=4)
    rows = rows_of(tmp_path / "out")
    assert [(row["status"], row["loss_kw"]) for row in rows] == [("infeasible", "")] * 2
    assert "meets the limits" in rows[0]["cause"]


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--runs", 0], "--runs is 0"),
        (["--target-kw", "nan"], "--target-kw is nan"),
        (["--compare", "genetic,memtic"], "Did you mean 'memetic'?"),
        (["--compare", "gone.toml"], "gone.toml"),
        (["--compare", "other.toml"], "compared on one case"),
        (["--compare", "genetic,exhaustive", "--max-banks", 9], "exhaustive"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(master, options, said, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "other.toml").write_text('case = "demo"', encoding="utf-8")
    assert said in varplan("experiment", master, *options, "--out", "out", exit_code=2).stderr
    assert not (tmp_path / "out").exists()


def test_files_of_the_users_are_not_replaced(master, tmp_path):
    (tmp_path / "study.toml").write_text("# mine", encoding="utf-8")
    for out in (tmp_path, master.parent):
        before = snapshot(out)
        done = varplan("experiment", master, "--out", out, "--overwrite", exit_code=2)
        assert "another --out" in done.stderr
        assert snapshot(out) == before


@needs_data
def test_memetic_beats_genetic_on_the_69_bus_case(tmp_path):
    case = DATA / "matpower" / "case69.m"
    varplan("experiment", case, "--compare", "genetic,memetic", "--runs", 3, "--out", tmp_path)
    rows = rows_of(tmp_path)
    assert [row["variant"] for row in rows] == ["genetic"] * 3 + ["memetic"] * 3
    for genetic, memetic in zip(rows[:3], rows[3:], strict=True):
        assert float(memetic["annual_cost"]) <= float(genetic["annual_cost"])
        assert int(memetic["solves"]) < int(genetic["solves"])

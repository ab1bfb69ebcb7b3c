import csv
import json
import shutil
from itertools import product
from pathlib import Path

import pytest

from browser import browser, open_page  # noqa: F401
from command_line import FEEDER, plan_of, result_of, snapshot, varplan, write_master
from support import plain_opendss

ALL = "feeders/*/Master.dss"
KVAR = {"east": 1400, "north": 2600, "west": 2000}


def feeder(name, kvar):
    return write_master(Path("feeders", name), FEEDER.replace("kvar=1400", f"kvar={kvar}"))


def fleet(*words, exit_code=0):
    done = varplan("fleet", *words, "--workers", 1, "--out", "out", exit_code=exit_code)
    if exit_code > 1:
        return done.stderr
    with Path("out/fleet.csv").open(encoding="utf-8-sig", newline="") as table:
        rows = list(csv.DictReader(table))
    for row in rows:
        if row["status"] == "ok":
            economics = result_of(Path("out", row["folder"]))["economics"]
            assert float(row["annual_saving"]) == economics["annual_saving"]
            assert float(row["installed_cost"]) == economics["installed_cost"]
    return {row["folder"] or row["case"]: row for row in rows}


def total(rows, column):
    return sum(float(row[column]) for row in rows.values())


def stamps(pattern="*/result.json"):
    return {file.parent.name: file.stat().st_mtime_ns for file in Path("out").glob(pattern)}


def redone(*words, **options):
    before = stamps()
    fleet(*words, **options)
    return {name for name, stamp in stamps().items() if stamp != before.get(name)}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, kvar in KVAR.items():
        feeder(name, kvar)


def test_a_feeder_gets_the_plan_that_it_would_get_alone():
    at_50_hz = FEEDER.replace("Clear", "Clear\nSet DefaultBaseFrequency=50")
    write_master(Path("feeders", "abroad"), at_50_hz + "Set loadmult=0.5\n")
    models = snapshot(Path("feeders"))
    rows = fleet(ALL, "--horizon", "daily")
    assert list(rows) == ["abroad", *KVAR]
    varplan("optimize", "feeders/west/Master.dss", "--horizon", "daily", "--out", "alone")
    assert plan_of(Path("out/west")) == plan_of(Path("alone"))
    assert snapshot(Path("feeders")) == models


def test_broken_feeders_do_not_stop_the_rest(open_page):  # noqa: F811
    write_master(Path("feeders", "bad"), FEEDER + "New Lyne.<b>x bus1=mill\n")
    write_master(Path("feeders", "heavy"), FEEDER + "Edit Load.mill kw=9e6 vminpu=0 vlowpu=0\n")
    rows = fleet(ALL, "=gone.dss", exit_code=1)
    assert [row["status"] == "ok" for row in rows.values()] == [0, 1, 0, 1, 1, 0]
    causes = [row["cause"] for row in rows.values() if row["status"] == "failed"]
    assert ["Lyne" in causes[0], "solve" in causes[1], "exist" in causes[2]] == [True] * 3
    assert "'=gone.dss" in rows

    page = open_page("out/report.html")
    links = page.locator("#ranking a")
    assert links.all_inner_texts() == ["north", "west", "east"]
    assert [rows[name]["rank"] for name in ("north", "west", "east")] == ["1", "2", "3"]
    assert all(Path("out", link.get_attribute("href")).is_file() for link in links.all())
    assert "<b>x" in page.inner_text("body")


@pytest.mark.slow
def test_only_what_is_unfinished_or_changed_is_redone():
    catalog = Path("prices.csv")
    catalog.write_text("kvar,installed_cost\n600,7000\n1200,12000\n", encoding="utf-8")
    command = ALL, "--catalog", catalog
    assert redone(*command) == set(KVAR)
    assert redone(*command) == set()
    feeder("east", 1500), feeder("new", 900), Path("out/west/banks.dss").unlink()
    assert redone(*command) == {"east", "new", "west"}
    catalog.write_text("kvar,installed_cost\n600,7001\n1200,12000\n", encoding="utf-8")
    assert redone(*command) == {*KVAR, "new"}
    assert redone(*command, "--max-banks", 1) == {*KVAR, "new"}
    shutil.rmtree("out/north")
    before = stamps()
    assert "up to date: 3 of 4" in varplan("rerun", "out").stdout
    assert stamps() == before | {"north": stamps()["north"]}


def test_a_feeder_that_breaks_has_its_result_set_aside_until_it_is_mended():
    fleet(ALL)
    before = stamps()
    write_master(Path("feeders", "east"), "Redirect gone.dss\n")
    fleet(ALL, exit_code=1)
    assert set(stamps()) == {"north", "west"}
    feeder("east", 1400)
    fleet(ALL)
    assert stamps() == before


@pytest.mark.slow
def test_the_budget_buys_the_best_set_that_enumeration_finds():
    study = "--sizes", 900, "--energy-price", 0.3
    Path("plans.csv").write_text(
        "plan,bus,kvar\na,mill,900\nb,town,900\nc,mill,900\nc,town,900\n", encoding="utf-8"
    )
    choices = []
    for name in KVAR:
        master = f"feeders/{name}/Master.dss"
        varplan("evaluate", master, "--plans", "plans.csv", *study, "--out", name)
        with Path(name, "plans.csv").open(encoding="utf-8") as table:
            plans = [row for row in csv.DictReader(table) if row["within_limits"] == "true"]
        choices.append(
            [(0, 0), *((float(p["installed_cost"]), float(p["annual_saving"])) for p in plans)]
        )
    sets = [tuple(map(sum, zip(*plans, strict=True))) for plans in product(*choices)]
    savings = []
    for budget in (0, 22199.99, 22200, 45000, 1e6):
        rows = fleet(ALL, *study, "--budget", budget)
        savings.append(max(saving for cost, saving in sets if cost <= budget))
        assert total(rows, "installed_cost") <= budget
        assert total(rows, "annual_saving") == pytest.approx(savings[-1])
    assert len(set(savings)) == 5


@pytest.mark.slow
def test_the_run_folder_holds_the_chosen_plan():
    study = "--horizon", "daily", "--mode", "automatic", "--energy-price", 0.5, "--sizes", 900
    rows = fleet(ALL, *study, "--budget", 20000)
    assert [row["bank_count"] for row in rows.values()] == ["0", "1", "0"]
    varplan("rerun", "out/north", "--out", "again")
    assert plan_of(Path("again")) == plan_of(Path("out/north"))
    record = json.loads(Path("out/north/feeder.json").read_bytes())["search"]["alternatives"]
    assert float(rows["north"]["annual_saving"]) in [plan["annual_saving"] for plan in record]
    assert plain_opendss(Path("out/north/run.dss").absolute()).Capacitors.Count() > 0
    assert plain_opendss(Path("out/east/run.dss").absolute()).Capacitors.Count() == 0


@pytest.mark.slow
def test_another_budget_needs_no_new_search():
    free = fleet(ALL)
    ample = fleet(ALL, "--budget", 1e6)
    assert [row["banks"] for row in ample.values()] == [row["banks"] for row in free.values()]
    assert redone(ALL, "--budget", 2e6) == set()
    # What a search would find again is taken from the record, so its loss there shows.
    record = Path("out/north/feeder.json")
    stored = json.loads(record.read_bytes())
    del stored["search"]["alternatives"][1:]
    record.write_text(json.dumps(stored), encoding="utf-8")
    assert fleet(ALL, "--budget", 2e6)["north"]["banks"] == "none"
    assert fleet(ALL, "--budget", 2e6, "--overwrite")["north"]["banks"] == free["north"]["banks"]


def test_pinned_banks_and_limits_come_before_savings():
    Path("all.csv").write_text(
        "case,pin,limits,vmin\nfeeders/east/Master.dss,,strict,0.98\n"
        "feeders/north/Master.dss,,,\nfeeders/west/Master.dss,town:150,,\n",
        encoding="utf-8",
    )
    assert "cost at least 18,150" in fleet("all.csv", "--sizes", 1200, "--budget", 1e4, exit_code=4)
    rows = fleet("all.csv", "--sizes", 1200, "--budget", 19000)
    assert [row["banks"] for row in rows.values()] == ["mill:1200", "none", "town:150"]


def test_under_the_losses_objective_the_budget_buys_kw():
    rows = fleet(ALL, "--objective", "losses", "--kvar-cost", 900, "--budget", 2e6)
    assert total(rows, "annual_saving") < 0
    assert total(rows, "loss_kw") < total(rows, "base_loss_kw")


@pytest.mark.parametrize(
    ("table", "budget", "said"),
    [
        ("case\ndemo\n", "-1", "--budget"),
        ("case\ndemo\n", "nan", "--budget"),
        ("case,currency\ndemo,EUR\nieee14,\n", "1", "same --currency"),
        ("case,objective\ndemo,losses\nieee14,\n", "1", "same --objective"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(table, budget, said):
    Path("all.csv").write_text(table, encoding="utf-8")
    assert said in fleet("all.csv", f"--budget={budget}", exit_code=2)
    assert not Path("out").exists()


def test_files_of_the_users_are_not_replaced():
    Path("fleet.csv").write_text("case\nfeeders/east/Master.dss\n", encoding="utf-8")
    before = snapshot(Path())
    for out in (".", "feeders/east"):
        done = varplan("fleet", "fleet.csv", "--out", out, "--overwrite", exit_code=2)
        assert "another --out" in done.stderr
    assert snapshot(Path()) == before

"""Plans that change existing equipment, through evaluate, a fleet and an experiment."""

import csv

import pytest

from command_line import FEEDER, result_of, varplan, write_master
from support import plain_opendss
from varplan.core import api

# Its regulator is set too low for the mill, and its bank is open.
REGULATED = FEEDER.replace("bus1=sub bus2=town", "bus1=head bus2=town").replace(
    "Set voltagebases",
    """\
New Transformer.reg phases=3 buses=[sub head] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=118 band=2 ptratio=60
New Capacitor.idle bus1=town kv=12.47 kvar=150 states=[0]
Set voltagebases""",
)
UTILITY = "--preset", "utility", "--sizes", 600, "--max-banks", 1, "--energy-price", 0.3
UTILITY += "--max-solves", 2000, "--vmin", 0.95


def row_of(table):
    with table.open(encoding="utf-8-sig", newline="") as file:
        return next(csv.DictReader(file))


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    return write_master(tmp_path_factory.mktemp("model"), REGULATED)


@pytest.fixture(scope="module")
def fleet(master, tmp_path_factory):
    out = tmp_path_factory.mktemp("fleet")
    varplan("fleet", master, *UTILITY, "--workers", 1, "--out", out)
    row = row_of(out / "fleet.csv")
    assert "none" not in (row["banks"], row["actions"])
    return row, out / row["folder"]


def test_an_action_alone_is_judged_as_plain_opendss_judges_it(master, tmp_path):
    varplan("evaluate", master, "--action", "regulator:reg:vreg=124", "--out", tmp_path)
    dss = plain_opendss(master)
    dss("Edit RegControl.reg vreg=124\nSet tolerance=1e-9\nSolve")
    expected_kw = pytest.approx(dss.Circuit.Losses()[0] / 1e3, rel=1e-6)
    assert result_of(tmp_path)["plan"]["loss_kw"] == expected_kw
    run = api.evaluate(api.build_study(master, preset="peak"), actions=["regulator:reg:vreg=124"])
    assert run.result.plan.loss_kw == expected_kw
    assert list(run.actions()["kind"]) == ["regulator"]


def test_a_runs_whole_plan_reads_back(master, fleet, tmp_path):
    _, run = fleet
    varplan("evaluate", master, "--plan", run, *UTILITY, "--out", tmp_path)
    assert (tmp_path / "banks.dss").read_bytes() == (run / "banks.dss").read_bytes()
    assert result_of(tmp_path)["plan"] == result_of(run)["plan"]
    stored = api.open_run(run)
    assert api.evaluate(stored.study, plan=stored).result.plan == stored.result.plan


def test_a_fleets_row_has_the_verdict_and_reads_back(master, fleet, tmp_path):
    row, run = fleet
    result, page = result_of(run), (run.parent / "report.html").read_text(encoding="utf-8")
    assert row["verdict"] == result["verdict"]
    assert all(action["summary"] in page for action in result["actions"])
    plan = "--bank", row["banks"], "--action", row["actions"]
    varplan("evaluate", master, *plan, *UTILITY, "--out", tmp_path)
    assert result_of(tmp_path)["plan"] == result["plan"]


def test_an_experiments_row_holds_the_whole_plan(master, fleet, tmp_path):
    varplan("experiment", master, *UTILITY, "--runs", 1, "--workers", 1, "--out", tmp_path / "runs")
    row = row_of(tmp_path / "runs/runs.csv")
    varplan("evaluate", master, "--bank", row["banks"], *UTILITY, "--out", tmp_path / "again")
    result = result_of(tmp_path / "again")
    assert {action["kind"] for action in result["actions"]} > {"add"}
    assert result["plan"]["loss_kwh"] == float(row["loss_kwh"])


def test_a_budget_buys_a_cure_at_its_price_and_reports_no_saving_for_it(tmp_path):
    """Either feeder's bank fits the budget. The healthy one's saves more."""
    healthy = write_master(tmp_path / "healthy", FEEDER.replace("kvar=1400", "kvar=1600"))
    sagging = write_master(tmp_path / "sagging", FEEDER.replace("pu=1.03", "pu=1.0"))
    study = {
        "preset": "peak",
        "limits": "repair",
        "sizes": [900],
        "max_banks": 1,
        "budget": 12000,
        "workers": 1,
    }
    for price, served in ((0, "healthy"), (50, "sagging")):
        done = api.fleet([healthy, sagging], tmp_path / "out", violation_price=price, **study)
        table = done.table().set_index("folder")
        assert list(table.index[table["bank_count"] > 0]) == [served]
    assert table["service_violations"]["sagging"] < table["base_service_violations"]["sagging"]
    economics = api.open_run(done.runs["sagging"]).result.economics
    assert done.annual_saving == economics.annual_loss_saving - economics.annual_bank_cost


def test_a_small_budget_buys_what_optimize_finds_for_it(tmp_path):
    study = {
        "preset": "peak",
        "candidates": ["mill", "dairy", "market"],
        "budget": 6000,
        "workers": 1,
    }
    alone = api.optimize(api.build_study("demo", **study)).result.economics
    done = api.fleet("demo", tmp_path, **study)
    assert done.annual_saving == pytest.approx(alone.annual_saving)
    assert done.annual_saving > 2000

import csv
import re

import pytest

from command_line import FEEDER, plan_of, result_of, varplan, write_master
from support import plain_opendss


def plain_loss_kw(master, **kvar_by_bus):
    dss = plain_opendss(master)
    for bus, kvar in kvar_by_bus.items():
        dss(f"New Capacitor.{bus} bus1={bus} kv=12.47 kvar={kvar}")
    dss("Set tolerance=1e-9\nSolve")
    return dss.Circuit.Losses()[0] / 1e3


def table(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_a_plan_is_judged_as_plain_opendss_judges_it_and_its_table_reads_back(tmp_path):
    master, run = write_master(tmp_path / "model"), tmp_path / "run"
    varplan("evaluate", master, "--bank", "MILL:900", "--bank", "town:300", "--out", run)
    expected_kw = plain_loss_kw(master, mill=900, town=300)
    assert result_of(run)["plan"]["loss_kw"] == pytest.approx(expected_kw, rel=1e-6)
    varplan("evaluate", master, "--plans", run / "banks.csv", "--out", tmp_path / "again")
    (row,) = table(tmp_path / "again/plans.csv")
    assert float(row["loss_kw"]) == pytest.approx(expected_kw, rel=1e-6)
    varplan("evaluate", run / "study.toml", "--out", tmp_path / "third")
    assert plan_of(tmp_path / "third") == plan_of(run)


def test_many_plans_give_a_table(tmp_path):
    master, plans = write_master(tmp_path / "model"), tmp_path / "plans.csv"
    plans.write_text("plan,bus,kvar\n=A,mill,600\nB,mill,9000\nB,town,300\n", encoding="utf-8")
    done = varplan("evaluate", master, "--plans", plans, "--out", tmp_path / "out")
    rows = table(tmp_path / "out/plans.csv")
    assert [(row["plan"], row["within_limits"]) for row in rows] == [
        ("'=A", "true"),
        ("B", "false"),
    ]
    expected_kw = [plain_loss_kw(master, mill=600), plain_loss_kw(master, mill=9000, town=300)]
    assert [float(row["loss_kw"]) for row in rows] == pytest.approx(expected_kw, rel=1e-6)
    assert re.search(rf"\nB +{expected_kw[1]:,.2f} .* broken", done.stdout)

    again = ["evaluate", master, "--plans", plans, "--out"]
    assert "--overwrite" in varplan(*again, tmp_path / "out", exit_code=2).stderr
    assert "not a table that varplan wrote" in (
        varplan(*again, tmp_path, "--overwrite", exit_code=2).stderr
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "Add --bank"),
        (["--bank", "mill"], "--bank: The bank 'mill' is not BUS:KVAR[:MODE[:STEPS]]"),
        (["--bank", "mill:-5"], "size '-5'"),
        (["--bank", "mil:300"], "Did you mean 'mill'?"),
        (["--bank", "mill:300", "--plans", "x.csv"], "both given"),
    ],
)
def test_a_bad_plan_exits_2(tmp_path, words, message):
    master = write_master(tmp_path / "model")
    done = varplan("evaluate", master, *words, "--out", tmp_path / "run", exit_code=2)
    assert message in done.stderr
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("control", "on", "off"),
    [
        ("kvar", "{on:g} kvar", "{off:g} kvar"),
        ("voltage", "{on:g} V", "{off:g} V"),
        ("pf", "0.92 lagging", "Hours below the target"),
        ("time", "{on:02}:", "{off:02}:"),
    ],
)
def test_the_controller_table_says_what_banks_dss_does(tmp_path, control, on, off):
    master, run = write_master(tmp_path / "model"), tmp_path / "run"
    words = ["--bank", "mill:900:automatic", "--horizon", "daily", "--control", control]
    said = varplan("evaluate", master, *words, "--out", run).stdout
    dss = plain_opendss(master, run / "banks.dss")
    dss.CapControls.First()
    settings = {"on": dss.CapControls.ONSetting(), "off": dss.CapControls.OFFSetting()}
    if control == "time":
        settings = {name: int(hour) % 24 for name, hour in settings.items()}
    assert re.search(rf"\nClose at +{on.format(**settings)}", said)
    assert off.format(**settings) in said
    assert control == "time" or re.search(rf"\nPT ratio +{dss.CapControls.PTRatio():g} ", said)
    assert control in ("time", "voltage") or re.search(
        rf"(?i)\nMeasured at +{dss.CapControls.MonitoredObj()}, ", said
    )
    assert "Operations a day" in said
    assert len(table(run / "series.csv")) == 24


def test_nothing_is_cropped_at_80_columns(tmp_path):
    bus = "mill_" + "north_" * 12
    master = write_master(tmp_path / "model", FEEDER.replace("=mill", f"={bus}"))
    banks = ["--bank", f"{bus}:900:automatic", "--bank", "town:300:semi-automatic"]
    said = varplan("evaluate", master, *banks, "--horizon", "daily", "--out", tmp_path / "r").stdout
    assert re.search(rf"\n{bus} +900 +automatic", said)
    assert re.search(rf"Controller at bus +{bus}", said)
    assert "…" not in said


def test_the_file_of_plans_is_never_replaced_however_its_folder_is_spelled(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    master, mine = write_master(tmp_path / "model"), "plan,bus,kvar\nA,mill,600\n"
    plans = write_master(tmp_path / "x", mine, "plans.csv")
    varplan("evaluate", master, "--plans", plans, "--out", "~/x", "--overwrite", exit_code=2)
    assert plans.read_text(encoding="utf-8") == mine
    varplan("evaluate", master, "--plans", plans, "--out", "~/y")
    words = "--plans", "~/y/plans.csv", "--out", "~/y", "--overwrite"
    assert "is the file of plans" in varplan("evaluate", master, *words, exit_code=2).stderr


def test_a_runs_plan_keeps_its_settings_under_another_load(tmp_path):
    master, run, again = write_master(tmp_path / "model"), tmp_path / "run", tmp_path / "again"
    banks = "--bank", "mill:900:automatic", "--pin", "town:150"
    varplan("evaluate", master, *banks, "--horizon", "daily", "--out", run)
    (tmp_path / "load.csv").write_text("0.2\n0.9\n0.6\n", encoding="utf-8")
    load = "--profile", tmp_path / "load.csv"
    varplan("evaluate", run / "study.toml", "--plan", run / "banks.dss", *load, "--out", again)
    assert result_of(again)["plan"] != result_of(run)["plan"]
    assert (again / "banks.dss").read_bytes() == (run / "banks.dss").read_bytes()

    with (run / "banks.dss").open("a", encoding="utf-8") as script:
        script.write("New Capacitor.mine bus1=town kvar=50\n")
    for plan, said in ((run, "has been edited"), (master, "not a run folder")):
        assert said in varplan("evaluate", master, "--plan", plan, exit_code=2).stderr


def test_a_runs_plan_includes_the_banks_that_it_removed(tmp_path):
    bare = write_master(tmp_path / "bare")
    master = write_master(tmp_path / "model", FEEDER + "New Capacitor.old bus1=town kv=12.47\n")
    run, again = tmp_path / "run", tmp_path / "again"
    varplan("evaluate", master, "--existing", "remove", "--bank", "mill:900", "--out", run)
    varplan("evaluate", master, "--plan", run, "--out", again)
    expected_kw = plain_loss_kw(bare, mill=900)
    assert result_of(again)["plan"]["loss_kw"] == pytest.approx(expected_kw, rel=1e-6)
    done = varplan("evaluate", master, "--plan", run, "--existing", "keep", exit_code=2)
    assert "removes the existing banks" in done.stderr

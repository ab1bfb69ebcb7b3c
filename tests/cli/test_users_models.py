"""Models as utilities keep them, from the command line through to banks.dss."""

import json
import stat

import pytest
from typer.testing import CliRunner

from command_line import FEEDER, result_of, snapshot, varplan, write_master
from support import DATA, UNDER_WINE, needs_data, plain_opendss, reference
from varplan.cli.main import app

BASES = "Set voltagebases=[12.47]\nCalcVoltageBases\n"


def planned(tmp_path, master, *words, out="run"):
    """The result, once plain OpenDSS has confirmed it from the user's master and banks.dss."""
    varplan("optimize", master, *words, "--out", tmp_path / out)
    result = result_of(tmp_path / out)
    dss = plain_opendss(master, tmp_path / out / "banks.dss")
    dss("Set tolerance=1e-9\nSolve")
    assert dss.Circuit.Losses()[0] / 1e3 == pytest.approx(result["plan"]["loss_kw"], rel=1e-6)
    assert result["plan"]["loss_kw"] < 0.95 * result["base"]["loss_kw"]
    return result


def inspected(master):
    return json.loads(varplan("inspect", master, "--json").stdout)


def test_a_run_script_in_a_read_only_folder_launches_and_writes_nothing(tmp_path):
    model = tmp_path / "Été 2019"
    master = write_master(model / "Feeder Files")
    script = write_master(
        model,
        f'Compile "feeder files\\MASTER.DSS"\nBuscoords lost.csv\nSolve\nSho V\nExport Losses\n'
        f'Save circuit\nDOScmd mkdir "{tmp_path / "launched"}"\nSet mode=yearly\nSolve\n',
        "Run.dss",
    )
    before = snapshot(model)
    for folder in (master.parent, model):
        folder.chmod(stat.S_IRUSR | stat.S_IXUSR)
    try:
        done = varplan("optimize", script, "--out", tmp_path / "run")
    finally:
        for folder in (model, master.parent):
            folder.chmod(stat.S_IRWXU)
    assert snapshot(model) == before
    assert not (tmp_path / "launched").exists()
    assert done.stderr.count("Skipped") == done.stderr.count("lost.csv") == 1
    assert result_of(tmp_path / "run")["base"] == inspected(master)["base"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_an_accented_bus_reaches_banks_dss(tmp_path, encoding):
    text = FEEDER.replace("=mill", "=Mühle")
    master = write_master(tmp_path / "model", text, encoding=encoding)
    result = planned(tmp_path, master, "--candidates", "MÜHLE")
    assert [bank["bus"] for bank in result["banks"]] == ["Mühle"]
    assert "Mühle" in (tmp_path / "run/banks.csv").read_text(encoding="utf-8-sig")


def test_a_50_hz_model(tmp_path):
    text = FEEDER.replace("Clear\n", "Clear\nSet DefaultBaseFrequency=50\n")
    at_50_hz = planned(tmp_path, write_master(tmp_path / "model", text))
    at_60_hz = planned(tmp_path, write_master(tmp_path / "other"), out="60")
    assert at_50_hz["plan"]["loss_kw"] == pytest.approx(at_60_hz["plan"]["loss_kw"], rel=1e-6)


def test_missing_voltage_bases_are_worked_out(tmp_path):
    service = (
        "New Transformer.t buses=[town shop] kvs=[12.47 0.48] kvas=[500 500] xhl=4\n"
        "New Load.shop bus1=shop kv=0.48 kw=200 kvar=90\n"
    )
    bare = FEEDER.replace(BASES, service)
    result = planned(tmp_path, write_master(tmp_path / "model", bare))
    whole = write_master(tmp_path / "whole", bare + BASES.replace("12.47", "12.47 0.48"))
    assert result["base"]["vmin_pu"] == pytest.approx(inspected(whole)["base"]["vmin_pu"])
    assert {bank["kv"] for bank in result["banks"]} == {12.47}


def test_dead_buses_and_neutrals_are_neither_candidates_nor_violations(tmp_path):
    extras = (
        "New Line.island bus1=lone1 bus2=lone2\n"
        "New Line.tie bus1=mill bus2=beyond switch=yes\nOpen Line.tie 1\n"
        "New Load.starred bus1=town.1.2.3.4 kv=12.47 kw=90\n"
        "New Reactor.earth phases=1 bus1=town.4 r=5 x=0\n"
    )
    master = write_master(tmp_path / "model", FEEDER.replace(BASES, extras + BASES))
    found = inspected(master)
    assert {site["bus"] for site in found["candidates"]} <= {"sub", "town", "mill"}
    assert found["base"]["vmin_pu"] > 0.9
    assert planned(tmp_path, master, "--limits", "strict")["plan"]["voltage_violations"] == 0


def test_a_model_that_holds_an_earlier_plan_gets_new_names(tmp_path):
    first = write_master(tmp_path / "model")
    planned(tmp_path, first, "--sizes", "300", "--max-banks", "1", out="first")
    second = write_master(tmp_path / "model", FEEDER + "Redirect ../first/banks.dss\n", "New.dss")
    result = planned(tmp_path, second)
    earlier = result_of(tmp_path / "first")
    assert result["base"]["loss_kw"] == pytest.approx(earlier["plan"]["loss_kw"])
    assert not {*result["banks"][0]["elements"]} & {*earlier["banks"][0]["elements"]}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("New Line.c bus1=mill bus2=far linecode=overhaed", "overhaed"),
        ("Redirect Lost.dss", "Lost.dss"),
        ("Redirect ../master.dss", "includes itself"),
        ("New Generator.g bus1=mill kv=12.47 kw=9 model=6 usermodel=IndMach012a", "IndMach012a"),
    ],
)
def test_a_fault_in_an_include_names_the_users_file_and_line(tmp_path, line, cause):
    write_master(tmp_path / "model/parts", f"! extras\n\n{line}\n", "Extras.dss")
    master = write_master(tmp_path / "model", FEEDER + "Redirect parts/Extras.dss\n")
    said = varplan("optimize", master, "--out", tmp_path / "run", exit_code=2).stderr
    assert "Extras.dss, line 3" in said
    assert cause in said
    assert not (tmp_path / "run").exists()


@pytest.mark.skipif(UNDER_WINE, reason="Wine ends the crashed thread, and leaves its process")
def test_a_model_that_aborts_the_engine_gets_a_message(tmp_path):
    bank = "New Capacitor.c bus1=mill phases=3 conn=delta cmatrix=[2 | -1 2 | -1 -1 2]\n"
    master = write_master(tmp_path / "model", FEEDER.replace(BASES, bank + BASES))
    assert "crashed" in varplan("optimize", master, "--out", tmp_path / "run", exit_code=1).stderr
    assert not (tmp_path / "run").exists()


@needs_data
@pytest.mark.parametrize(
    ("script", "master"),
    [
        ("EPRITestCircuits/ckt5/Run_ckt5.dss", "EPRITestCircuits/ckt5/Master_ckt5.dss"),
        ("IEEETestCases/8500-Node/Run_8500Node.dss", "IEEETestCases/8500-Node/Master.dss"),
    ],
)
def test_a_run_script_gives_its_masters_losses(script, master):
    expected_kw = reference()["base_loss_kw"]["cases"][f"opendss/{master}"]
    found = inspected(DATA / "opendss" / script)
    assert found["base"]["loss_kw"] == pytest.approx(expected_kw, rel=1e-4)


def public_scripts():
    for path in sorted((DATA / "opendss").rglob("*.[dD][sS][sS]")):
        lines = [line.strip() for line in path.read_bytes().lower().splitlines()]
        starts = (b"compile", b"new circuit", b"new object=circuit", b'new "circuit')
        if any(line.startswith(starts) for line in lines) or "run" in path.name.lower():
            yield pytest.param(path, id=f"{path.parent.name}/{path.name}")


@needs_data
@pytest.mark.parametrize("script", list(public_scripts()))
def test_every_public_script_solves_or_names_the_cause(script):
    done = CliRunner().invoke(app, ["inspect", str(script), "--preset", "peak", "--json"])
    if script.relative_to(DATA).as_posix() in reference()["base_loss_kw"]["cases"]:
        assert done.exit_code == 0, done.stderr
    if done.exit_code == 0:
        assert json.loads(done.stdout)["base"]["vmin_pu"] > 0.3
    elif done.exit_code == 3:
        assert "converge" in done.stderr or "settle" in done.stderr
    else:
        assert done.exit_code == 2, done.stderr
        assert ", line " in done.stderr or "defines no circuit" in done.stderr

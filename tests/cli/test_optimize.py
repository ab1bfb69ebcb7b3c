import json
import subprocess
import sys
import tomllib

import pytest

from command_line import result_of, varplan, write_master
from support import DATA, REFEREE, needs_data, plain_opendss, reference

CASES = reference().get("base_loss_kw", {}).get("cases", {})
FEEDERS = [case for case in CASES if case.startswith("opendss/")]


def test_the_classic_experiment(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = varplan("optimize", "ieee14", "--preset", "classic")
    assert "13,393.27 kW  13,391.02 kW" in done.stdout
    assert ["14", "150", "fixed"] in [line.split()[:3] for line in done.stdout.splitlines()]
    assert "illustrative" in done.stdout
    assert "Warning" in done.stderr
    assert "Warning" not in done.stdout

    (folder,) = (tmp_path / "runs").iterdir()
    assert {path.name for path in folder.iterdir()} == {
        *(
            "result.json",
            "banks.dss",
            "run.dss",
            "banks.csv",
            "actions.csv",
            "violations.csv",
            "study.toml",
            "report.html",
        ),
        *("manifest.json", "model"),
    }
    result = result_of(folder)
    assert [(bank["bus"], bank["kvar"]) for bank in result["banks"]] == [("14", 150)]
    assert result["base"]["loss_kwh"] is None
    solved_kw = plain_opendss(folder / "run.dss").Circuit.Losses()[0] / 1e3
    assert solved_kw == pytest.approx(result["plan"]["loss_kw"], abs=1e-3)
    study = tomllib.loads((folder / "study.toml").read_text(encoding="utf-8"))
    assert (study["seed"], study["genetic"]["population"]) == (1, 12)


@needs_data
@pytest.mark.parametrize("case", FEEDERS)
def test_with_no_options_the_referee_confirms_the_plan(case, tmp_path):
    varplan("optimize", DATA / case, "--out", tmp_path)
    command = [sys.executable, REFEREE, DATA / case, tmp_path / "banks.dss"]
    verdict = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    result = result_of(tmp_path)
    assert result["base"]["loss_kw"] == pytest.approx(CASES[case], rel=1e-4)
    assert result["plan"]["loss_kw"] == pytest.approx(verdict["loss_kw"], rel=1e-4)


@needs_data
def test_a_base_case_that_does_not_converge_exits_3(tmp_path):
    (master,) = (DATA / "opendss/IEEETestCases/IEEE118Bus").glob("*[Mm]aster*")
    done = varplan("optimize", master, "--out", tmp_path / "run", exit_code=3)
    assert "converge" in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("words", "exit_code", "message"),
    [
        (["--max-bank", "2"], 2, "--max-banks"),
        (["--mode", "automatc"], 2, "--mode is 'automatc'. Did you mean 'automatic'?"),
        (["--sizes", "150,-300"], 2, "--sizes holds '-300'"),
        (["--energy-price", "nan"], 2, "--energy-price is 'nan'"),
        (["--vmin", "1.1"], 2, "Put vmin below vmax"),
        (["--candidates", "town,mil"], 2, "no bus 'mil'. Did you mean 'mill'?"),
        (["--catalog", "gone.csv", "--profile", "lost.csv"], 2, "2 problems"),
        (["--horizon", "daily", "--pin", "[red]x:150"], 2, "no bus '[red]x'"),
        (["--limits", "strict", "--vmax", "1.01"], 4, "limits"),
    ],
)
def test_a_failure_names_its_cause_and_leaves_no_folder(
    tmp_path, monkeypatch, words, exit_code, message
):
    master = write_master(tmp_path / "model")
    monkeypatch.chdir(tmp_path)
    done = varplan("optimize", master, *words, exit_code=exit_code)
    assert message in done.stderr
    assert done.stdout == ""
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


def test_no_bank_paying_is_a_result(tmp_path):
    master = write_master(tmp_path / "model")
    done = varplan("optimize", master, "--bank-cost", "1e6", "--out", tmp_path / "run")
    assert "No bank was found that pays for itself" in done.stdout
    assert result_of(tmp_path / "run")["banks"] == []


def test_only_prices_left_alone_are_called_illustrative(tmp_path):
    prices = ["--energy-price", "0.11", "--bank-cost", "2500", "--kvar-cost", "7"]
    master = write_master(tmp_path / "model")
    said = varplan("optimize", master, *prices, "--currency", "EUR", "--out", tmp_path / "a").stdout
    assert "Prices (EUR): 0.11 per kWh, 95 per kW-year*, 2,500 per bank, 7 per kvar." in said
    assert "Set your own: --demand-price.\n" in said
    done = varplan("optimize", master, *prices, "--demand-price", "80", "--out", tmp_path / "b")
    assert "illustrative" not in done.stdout


def test_a_runs_study_is_a_case_and_a_flag_overrides_it(tmp_path):
    master = write_master(tmp_path / "model")
    varplan("evaluate", master, "--bank", "town:150", "--sizes", "450", "--out", tmp_path / "a")
    done = varplan("optimize", tmp_path / "a/study.toml", "--max-banks", 1, "--out", tmp_path / "b")
    assert "use --pin" in done.stderr
    assert [(b["bus"], b["kvar"]) for b in result_of(tmp_path / "b")["banks"]] == [("mill", 450)]

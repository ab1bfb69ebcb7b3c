import subprocess
import sys

import pytest

from command_line import write_master
from support import plain_opendss
from varplan.core import api

UNGUARDED = """\
import os, random, signal, sys
import numpy

def state():
    drawn = numpy.random.get_state()[1].tolist()
    return os.getcwd(), dict(os.environ), random.getstate(), drawn, signal.getsignal(2)

before = state()
from varplan.core import api

run = api.optimize(api.build_study("model/Master.dss", preset="peak", workers=2))
assert state() == before
assert os.listdir() == ["model"]
assert "pandas" not in sys.modules and "opendssdirect" not in sys.modules
print(len(run.banks()))
"""


def test_a_script_needs_no_guard_and_nothing_global_changes(tmp_path):
    write_master(tmp_path / "work/model")
    script = write_master(tmp_path, UNGUARDED, "script.py")
    done = subprocess.run([sys.executable, script], cwd=tmp_path / "work", capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert int(done.stdout) >= 1


def test_the_tables_agree_with_the_result_and_with_the_stored_run(tmp_path):
    study = api.build_study(
        write_master(tmp_path / "model"), preset="peak", horizon="daily", sizes=[300, 600]
    )
    run = api.optimize(study, tmp_path / "run")
    result, stored = run.result, api.open_run(tmp_path / "run")
    assert api.inspect(study).base == result.base
    assert run.banks()["kvar"].tolist() == [bank.kvar for bank in result.banks]
    assert run.figures().loc["plan", "loss_kwh"] == result.plan.loss_kwh
    assert run.series()["plan_loss_kw"].sum() == pytest.approx(result.plan.loss_kwh)
    assert run.curve()["annual_saving"].max() == pytest.approx(result.economics.annual_saving)
    assert run.history()["generation"].is_monotonic_increasing
    assert (stored.result, stored.study) == (result, run.study)
    assert stored.series().equals(run.series())


def test_evaluate_takes_text_or_specs(tmp_path):
    master = write_master(tmp_path / "model")
    run = api.evaluate(
        api.build_study(master, preset="peak"), ["mill:600", api.BankSpec(bus="town", kvar=150)]
    )
    dss = plain_opendss(master)
    dss("New Capacitor.a bus1=mill kv=12.47 kvar=600\nNew Capacitor.b bus1=town kv=12.47 kvar=150")
    dss("Set tolerance=1e-9\nSolve")
    assert run.result.plan.loss_kw == pytest.approx(dss.Circuit.Losses()[0] / 1e3)
    assert run.folder is None
    assert run.series().empty


def test_bad_settings_are_named_as_settings():
    with pytest.raises(api.InputError) as refusal:
        api.build_study("demo", max_banks=-1, populaton=3)
    assert refusal.value.problems == (
        "max_banks is -1. Give 0 or more.",
        "populaton is not a setting. Did you mean 'population'? It belongs in the [genetic] table.",
    )


def test_a_folder_with_no_run_does_not_open(tmp_path):
    with pytest.raises(api.InputError, match=r"has no study\.toml"):
        api.open_run(tmp_path)


def test_a_fleet_and_an_experiment(tmp_path):
    master = write_master(tmp_path / "model")
    fleet = api.fleet(
        [master, "gone.dss"], tmp_path / "fleet", preset="peak", sizes=[900], workers=1
    )
    assert list(fleet.table()["status"]) == ["ok", "failed"]
    assert "gone.dss" in fleet.failures["gone"]
    (run,) = map(api.open_run, fleet.runs.values())
    assert fleet.annual_saving == run.result.economics.annual_saving > 0

    done = api.experiment(
        master, tmp_path / "runs", runs=2, preset="peak", sizes=[900], target_kw=[80], workers=1
    )
    assert list(done.table()["banks"]) == [fleet.table()["banks"][0]] * 2
    assert (done.folder / "runs.csv").is_file()
    with pytest.raises(api.InputError, match=r"^max_banks is -1"):
        api.fleet(master, tmp_path / "never", max_banks=-1)


def test_every_function_has_the_defaults_of_plan(monkeypatch):
    monkeypatch.setattr(api, "_run", lambda inputs, *_: inputs.study)
    chosen = {"mode": "fixed", "checks": {"min_leading_pf": 0.9}}
    expected = api.build_study("demo", preset="utility", **chosen)
    assert api.plan("demo", **chosen) == api.plan(api.build_study("demo", **chosen)) == expected
    assert api.optimize(api.Study(case="demo", **chosen)) == expected
    peak = api.build_study("demo", preset="peak", energy_price=0.2)
    assert api.plan(peak).horizon == api.plan(peak, max_banks=1).horizon == "snapshot"
    assert api.plan(peak, preset="utility") == api.build_study("demo", energy_price=0.2)
    assert (expected.mode, expected.horizon) == ("fixed", "auto")

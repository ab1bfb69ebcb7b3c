"""`evaluate --plan` on a run with every kind of action, against plain OpenDSS."""

import shutil
from pathlib import Path

import pytest

from command_line import result_of, varplan
from outcomes import rows
from support import ROOT, plain_opendss
from varplan.core import api
from varplan.core.report.notation import MISSING
from varplan.core.runs.given_plan import stored_origin, what_if

MASTER = "feeders/north/Master.dss"


@pytest.fixture(autouse=True)
def studies(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests/data/release-0.2", tmp_path / "studies"))


def judged(case=None, more=(), **settings):
    return what_if(stored_origin("plan-run"), case, settings, more).study


def test_the_runs_own_case_and_settings_hold_even_if_its_model_is_gone():
    shutil.rmtree("feeders")
    done = varplan("evaluate", "--plan", "plan-run", "--out", "again")
    old, new = result_of(Path("plan-run")), result_of(Path("again"))
    assert new["economics"]["annual_saving"] == pytest.approx(
        old["economics"]["annual_saving"], rel=1e-4
    )
    assert "own copy" in done.stderr


def test_a_flag_a_model_or_a_study_takes_the_place_of_the_runs_own():
    shutil.copy(MASTER, "Newer.dss")
    study = judged("Newer.dss", energy_price="0.2")
    assert (study.case, study.energy_price, study.sizes) == ("Newer.dss", 0.2, (600,))
    assert (study.horizon, judged(preset="peak").horizon) == ("auto", "snapshot")
    assert judged(api.build_study(MASTER)).sizes is None
    assert judged(max_operations="unset").max_operations is None


def test_actions_are_dropped_and_altered():
    changes = "--action", "move:STRAY:bus=school", "--bank", "mill:300:fixed"
    words = "--without", "1,5", "--without", "4", "--horizon", "snapshot", "--controls", "live"
    varplan("evaluate", "--plan", "plan-run", *changes, *words, "--out", "other")
    dss = plain_opendss(Path(MASTER).absolute())
    dss("Edit Capacitor.stray bus1=school\nEdit Capacitor.small kvar=300")
    dss("New Capacitor.new bus1=mill kv=12.47 kvar=300\nSet tolerance=1e-8\nSolve")
    result = result_of(Path("other"))
    assert sorted(action["kind"] for action in result["actions"]) == ["add", "move", "resize"]
    assert result["plan"]["loss_kw"] == pytest.approx(dss.Circuit.Losses()[0] / 1e3, rel=1e-4)


def test_an_altered_action_keeps_what_is_not_stated():
    study = judged(actions="regulator:reg:band=3,remove:Capacitor.idle")
    assert {str(action).lower() for action in study.actions} >= {
        "regulator:reg:vreg=124:band=3",
        "remove:capacitor.idle",
    }
    assert len(study.actions) == 5


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["--plan", "plan-run", "--without", "7"], "6. Install"),
        (["--plan", "plan-run", "--without", "idle"], "Give the numbers"),
        ([MASTER, "--without", "1"], "needs --plan"),
        (["--bank", "mill:300"], "Name a CASE"),
    ],
)
def test_a_bad_what_if_is_refused(words, said):
    assert said in " ".join(varplan("evaluate", *words, exit_code=2).stderr.split())


def test_the_api_takes_settings_and_specs_as_they_come(monkeypatch):
    monkeypatch.setattr(api, "_run", lambda inputs, *_: inputs.study)
    run = api.open_run("plan-run")
    specs = [action.spec for action in run.result.actions]
    stored = [action["spec"] for action in result_of(Path("plan-run"))["actions"]]
    for given in (specs, stored):
        study = api.evaluate(MASTER, given, energy_price=0.2)
        assert ([*study.actions, *study.banks], study.energy_price) == (specs, 0.2)
    assert api.evaluate(MASTER, actions=specs[0]).actions == (specs[0],)
    assert api.evaluate(plan=run, without=1).actions == tuple(specs[1:5])
    with pytest.raises(api.InputError, match="is not a bank or an action"):
        api.evaluate(MASTER, [{"bus": "mill"}])


def test_a_notebook_shows_the_summary_as_text():
    run = api.open_run("plan-run")
    named = api.Run(run.study, run.result.model_copy(update={"case": "<b>"}), None)
    shown = named._repr_html_()
    assert "&lt;b&gt;" in shown and "Verdict: build" in shown and "$18,172 a year" in shown
    assert "6. Install a fixed bank of 600 kvar" in str(run)


def test_runs_stand_side_by_side_on_the_screen_and_on_a_page():
    varplan("evaluate", "--plan", "plan-run", "--without", 1, "--out", "less&b")
    shown = varplan("compare", "plan-run", "less&b", "peak-run", "--out", "both").stdout
    page, results = Path("both/compare.html").read_text(encoding="utf-8"), []
    for name in ("plan-run", "less&b", "peak-run"):
        results.append(api.open_run(name).result)
        assert all(f"{results[-1].economics.annual_saving:,.0f}" in text for text in (shown, page))
    table = rows(page)
    assert table[results[0].actions[0].summary][:2] == ["1", MISSING]
    assert table[results[0].actions[1].summary][0] == "2"
    assert table["preset"][2] == "peak" and "less&amp;b" in page
    assert "peak-run (" in shown and "not like for like" in shown
    assert "two or more" in varplan("compare", "plan-run", exit_code=2).stderr
    assert "nowhere" in varplan("compare", "plan-run", "nowhere", exit_code=2).stderr

"""A plan that changes existing equipment, on allocated loads: its page, table and screen."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pytest

from feeders import DAY
from outcomes import outcome_of, rows, section, text_of
from support import ROOT, write_files
from varplan.cli.summary import print_run
from varplan.core.report.page import render_report
from varplan.core.report.tables import run_tables
from varplan.core.runs.stored import stored_result, stored_study
from varplan.models.cases.demo import demo_case

BANKS = b"""\
New Capacitor.old bus1=depot kv=12.47 kvar=600
New Capacitor.idle bus1=siding kv=12.47 kvar=300
New CapControl.idle capacitor=idle element=Capacitor.idle
New Capacitor.spare bus1=dairy kv=12.47 kvar=150
"""
ACTIONS = [
    *("move:old:bus=mill", "retune:idle:state=on"),
    *("remove:spare", "regulator:regulator:vreg=121"),
]


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    folder, files = tmp_path_factory.mktemp("equipment"), dict(demo_case().files)
    files["loads.dss"] += BANKS
    lines = [
        f"2024-03-{14 + hour // 24} {hour % 24:02}:00,{2600 * share:.0f},{1300 * share - 300:.0f}"
        for hour, share in enumerate(DAY * 2)
    ]
    (folder / "meter.csv").write_text("\n".join(["time,kW,kvar", *lines]), encoding="utf-8")
    settings = {"profile": str(folder / "meter.csv"), "allocate": True, "actions": ACTIONS}
    return outcome_of(write_files(files, folder / "model"), banks=[], **settings)


def test_work_orders_have_the_old_and_the_new_and_the_map_has_both_ends_of_a_move(outcome):
    page = render_report(outcome, "")
    orders = {
        re.search(r": ([^<]+)</h2>", order)[1]: text_of(order)
        for order in page.split("<article")[1:]
    }
    assert re.search("Take down at bus depot .* Put up at bus mill", orders["Move a bank"])
    assert "Set point 123 V 121 V Band 2 V no change" in orders["Set a regulator"]
    assert "Control current always on" in orders["Retune a bank"]
    assert "Capacitor.spare" in orders["Remove a bank"]
    pins = re.findall(r'class="pin (\w+)"', section(page, "map"))
    assert sorted(pins) == [*["action"] * 4, "removed", "source"]
    table = csv.DictReader(io.StringIO(run_tables(outcome)["actions.csv"].decode()))
    [move] = [row for row in table if row["kind"] == "move"]
    assert (move["from_bus"], move["bus"], move["x"]) == ("depot", "mill", "5750")
    assert move["from_x"] not in ("", "5750")


def test_existing_banks_are_shown_as_they_run_today_and_with_the_plan(outcome):
    on = {name: (b.sum(), a.sum()) for name, b, a in outcome.series.existing_banks}
    assert on == {"old": (48, 48), "idle": (0, 48), "spare": (48, 0)}
    shown = section(render_report(outcome, ""), "equipment")
    assert "0 h → 48 h" in rows(shown)["idle"]
    assert "never closes" in shown
    [(_, before, after)] = outcome.series.taps
    assert np.ptp(before) > 0 > (after - before).mean()


def test_the_meter_is_plotted_on_its_own_dates(outcome):
    shown = text_of(section(render_report(outcome, ""), "allocation"))
    assert "In kW, the meter peaks at 2,600" in shown
    assert "Modelled against measured kvar" in shown
    assert set(re.findall(r"\d+ [A-Z][a-z]{2}\b(?! [a-z])", shown)) == {"14 Mar", "15 Mar"}


def test_the_screen_opens_with_the_pages_own_words(outcome, capsys):
    print_run(outcome.study, outcome.result, Path("run"))
    said = capsys.readouterr().out
    verdict = said[: said.index("\n\n")].removeprefix(f"Verdict: {outcome.result.verdict}. ")
    words = " ".join(re.sub(r"(?m)^- |^(\w+):", r"\1", verdict).split())
    assert text_of(section(render_report(outcome, ""), "recommendation")).startswith(words)
    assert re.search(r"\n +regulator Set point +123 V -> 121 V\n", said)
    assert "Change in customers' energy, a year" in said


def test_a_result_stored_without_a_verdict_still_prints(capsys):
    folder = ROOT / "tests" / "data" / "format1" / "run"
    result = stored_result(folder)
    print_run(stored_study(folder), result, folder)
    said = capsys.readouterr().out
    assert said.startswith("Verdict: review") and "gave no verdict" in said
    assert f"bank at bus {result.banks[0].bus}." in said
    assert "None" not in said

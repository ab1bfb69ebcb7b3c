"""What report.html says, against the result and the exported OpenDSS files."""

import re
from dataclasses import replace

import pytest

from outcomes import judged_day, outcome_of, rows, sagging_day, searched_snapshot, section, text_of
from support import write_files
from varplan.core.report.page import render_report
from varplan.core.report.title import case_title
from varplan.models.cases.demo import demo_case
from varplan.models.result import OverTime


def page_of(outcome, **changes):
    result = outcome.result.model_copy(update=changes)
    return render_report(replace(outcome, result=result), "varplan rerun runs/one")


NOTES = "warnings", "options"


def numbers(text):
    digits = re.findall(r"[−-]?\$?\d[\d,]*(?:\.\d+)?", text)
    return [float(re.sub("[$,]", "", word).replace("−", "-")) for word in digits]


def test_the_verdict_comes_first_the_search_last_and_all_matches_the_result():
    outcome = outcome_of("demo", horizon="daily", mode="mixed", max_banks=2)
    result, page = outcome.result, page_of(outcome)
    assert [name for name in re.findall(r'<section id="(\w+)"', page) if name not in NOTES] == [
        *("recommendation", "alternatives", "actions", "potential", "problems", "map", "figures"),
        *("economics", "checks", "outages", "equipment", "voltages", "time", "orders"),
        *("assumptions", "curve", "search", "repeat", "approval"),
    ]
    top = text_of(section(page, "recommendation"))
    assert top.startswith("Build this plan")
    assert f"Saving ${result.economics.annual_saving:,.0f} a year" in top
    assert "an estimated" in top
    assert "illustrative prices" in top
    for number, action in enumerate(result.actions, start=1):
        shown = rows(section(page, "actions"))[str(number)]
        assert shown[:3] == [action.summary, action.bus, f"${action.cost:,.0f}"]
    before, after, change, _ = rows(section(page, "figures"))["Peak losses (kW)"]
    expected = result.base.loss_kw, result.plan.loss_kw, result.plan.loss_kw - result.base.loss_kw
    assert numbers(f"{before} {after} {change}") == pytest.approx(expected, abs=0.051)
    for words in (*result.warnings, *result.assumptions, *(c.message for c in result.checks)):
        assert " ".join(words.split()) in text_of(page)
    assert "varplan rerun runs/one" in section(page, "repeat")
    assert re.search("Prepared by.*Approved by", text_of(section(page, "approval")))


@pytest.mark.parametrize(
    "settings", [{}, {"objective": "energy", "kva_value": 5, "maintenance_rate": 0.02}]
)
def test_the_money_adds_up(settings):
    outcome = outcome_of("demo", horizon="daily", banks=["mill:600"], **settings)
    table = {k: numbers(v[-1]) for k, v in rows(section(page_of(outcome), "economics")).items()}
    terms = list(table)[1 : list(table).index("Total")]
    [net] = table["Total"]
    assert sum(table[term][0] for term in terms) == pytest.approx(net, abs=2.01)
    assert net == round(outcome.result.economics.annual_saving)
    income = net - table["Capital of the plan"][0]
    assert table["Installed cost"][0] / income == pytest.approx(table["Payback"][0], abs=0.06)
    present_value = sum(net / 1.08**year for year in range(1, 21))
    assert table["Net present value"][0] == pytest.approx(present_value, abs=6)


@pytest.mark.parametrize("control", ["kvar", "voltage", "time"])
def test_a_work_order_has_the_bank_and_the_settings_of_banks_dss(control):
    outcome = outcome_of("demo", horizon="daily", control=control, banks=["mill:900:automatic:1"])
    table = {k: v[0] for k, v in rows(section(page_of(outcome), "orders")).items()}
    [line] = re.findall(r"New CapControl.*", outcome.deck.files["banks.dss"].decode())
    exported = dict(re.findall(r"(\w+)=(\S+)", line))

    def set_point(text):
        found = numbers(text)
        return found[0] + found[1] / 60 if control == "time" else found[0]

    assert table["Units"] == "3 × 300 kvar, 7.2 kV"
    assert table["Connection"] == "Grounded wye, phases A, B and C"
    assert table["Coordinates (x, y)"] == "5750, -1050"
    assert set_point(table["Close at"]) == pytest.approx(float(exported["ONsetting"]))
    assert set_point(table["Open at"]) == pytest.approx(float(exported["OFFsetting"]))
    if control != "time":
        place = f"{exported['element']}, terminal {exported['terminal']}"
        assert table["Measured at"] == ("the bank itself" if "Capacitor." in place else place)
        assert numbers(table["PT ratio"])[0] == float(exported["ptratio"])


def test_a_judged_plan_is_not_called_a_recommendation():
    page = page_of(judged_day())
    assert "Your plan adds 3 banks (1,350 kvar in all)." in text_of(section(page, "recommendation"))
    assert section(page, "time")
    assert not section(page, "search")
    assert not section(page, "curve")


def test_a_plan_on_hold_gives_no_order():
    outcome = outcome_of("demo", banks=["solar:4800"])
    page = page_of(replace(outcome, study=outcome.study.model_copy(update={"banks": None})))
    top = text_of(section(page, "recommendation"))
    assert top.startswith("Do not build this plan as it stands.")
    assert "Install" not in top
    assert f"costs ${-outcome.result.economics.annual_saving:,.0f} a year more" in top
    assert "Not for construction" in section(page, "orders")
    assert rows(section(page, "economics"))["Payback"] == ["never"]


def test_a_snapshot_plan_that_fails_over_time_says_that_first_and_once():
    message = "Over a day it loses money."
    failed = OverTime(
        horizon="a day", annual_saving=-1, new_voltage_violations=0, survives=False, message=message
    )
    page = page_of(
        searched_snapshot(), over_time=failed, verdict_reasons=(message,), warnings=(message,)
    )
    assert text_of(section(page, "recommendation")).startswith(message)
    assert page.count(message) == 1


def test_changing_nothing_comes_with_its_reasons_in_figures():
    outcome = outcome_of("demo", max_banks=1, bank_cost=1e6)
    page, result = page_of(outcome), outcome.result
    top = text_of(section(page, "recommendation"))
    assert top.startswith(" ".join(["Change nothing.", *result.verdict_reasons]))
    rejected = rows(section(page, "alternatives"))["Best rejected plan"]
    assert numbers(rejected[2]) == [round(result.best_rejected.annual_saving)]
    assert f"${result.potential.annual_loss_saving:,.0f}" in section(page, "potential")
    assert "With the plan" not in page
    assert not section(page, "economics")
    assert not section(page, "orders")


def test_what_a_plan_cures_and_causes_is_in_its_first_lines_and_has_places():
    outcome = sagging_day()
    page, base, plan = page_of(outcome), outcome.result.base, outcome.result.plan
    top = text_of(section(page, "recommendation"))
    assert re.search(
        rf"{plan.voltage_violations} nodes are outside .* {base.voltage_violations} today", top
    )
    counts = rows(section(page, "problems"))
    assert int(counts["Nodes with low voltage"][3]) > 0 < int(counts["Nodes with high voltage"][0])
    assert re.search(
        rf"mill_480, phase [ABC] 1 pu {base.vmin_pu:.4f} pu hour \d+, \d+ h outside", text_of(page)
    )


def test_removed_banks_are_named_and_compared_with_today(tmp_path):
    files = dict(demo_case().files)
    files["loads.dss"] += b"New Capacitor.old bus1=depot kv=12.47 kvar=600\n"
    outcome = outcome_of(write_files(files, tmp_path), existing="remove", banks=["mill:600"])
    result, page = outcome.result, page_of(outcome)
    assert "removes 1 existing bank" in page
    assert "Capacitor.old" in section(page, "actions")
    assert section(page, "map").count('class="pin action"') == 2
    shown = numbers(" ".join(rows(section(page, "figures"))["Peak losses (kW)"][:3]))
    sides = result.base, result.without_existing, result.plan
    assert shown == pytest.approx([side.loss_kw for side in sides], abs=0.051)


def test_an_exhaustive_search_over_time_claims_no_proof():
    outcome = outcome_of(
        "demo", horizon="daily", search="exhaustive", candidates=["mill"], sizes=[300]
    )
    assert outcome.result.search.stopped_by == "exhausted"
    assert "does not prove" in text_of(section(page_of(outcome), "search"))


@pytest.mark.parametrize(
    ("file", "circuit", "title"),
    [
        ("Master.dss", "Oak12", "Oak12"),
        ("Master.dss", "feeder", "elm"),
        ("ash.dss", "Oak12", "ash"),
    ],
)
def test_a_case_called_master_goes_by_its_circuit_or_its_folder(file, circuit, title):
    outcome, script = judged_day(), f"Clear\nNew Circuit.{circuit} basekv=12.47\n".encode()
    outcome = replace(
        outcome,
        study=outcome.study.model_copy(update={"case": f"elm/OpenDSS/{file}"}),
        result=outcome.result.model_copy(update={"case": file.removesuffix(".dss")}),
        deck=replace(outcome.deck, files={"model/master.dss": script}),
    )
    assert case_title(outcome) == title


def test_estimated_savings_are_marked():
    outcome = searched_snapshot()
    assert "≈" not in section(page_of(outcome), "curve")
    curve = [
        p.model_copy(update={"estimated": p.bank_count == 1}) for p in outcome.result.saving_curve
    ]
    shown = section(page_of(outcome, saving_curve=tuple(curve)), "curve")
    assert [count for count, cells in rows(shown).items() if "≈" in cells[3]] == ["1"]
    assert "Estimated: solved for a sample" in shown


def without_optional_fields(record):
    fields = type(record).model_fields
    optional = [name for name, field in fields.items() if "None" in str(field.annotation)]
    return record.model_copy(update={name: None for name in optional if name != "controller"})


@pytest.mark.parametrize("make", [judged_day, searched_snapshot])
def test_a_missing_figure_leaves_no_trace(make):
    outcome = make()
    result, bare = outcome.result, without_optional_fields
    search = bare(result.search).model_copy(
        update={"history": tuple(map(bare, result.search.history))}
    )
    page = page_of(
        outcome,
        **{name: bare(getattr(result, name)) for name in ("base", "plan", "economics")},
        **{name: tuple(map(bare, getattr(result, name))) for name in ("banks", "checks")},
        search=search,
    )
    assert not re.search(r"\bNone\b(?!:)|\bnan\b|\binf\b", page)

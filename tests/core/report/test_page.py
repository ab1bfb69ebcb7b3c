"""What report.html says, against the result and the exported OpenDSS files."""

import html
import re
from dataclasses import replace

import pytest

from outcomes import judged_day, outcome_of, searched_snapshot
from support import write_files
from varplan.core.report.page import render_report
from varplan.models.cases.demo import demo_case


def page_of(outcome, **changes):
    result = outcome.result.model_copy(update=changes)
    return render_report(replace(outcome, result=result), "varplan rerun runs/one")


def text_of(markup):
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", markup)).split())


def section(page, name):
    found = re.search(rf'<section id="{name}".*?</section>', page, re.DOTALL)
    return found and found[0]


def rows(markup):
    cells = [re.findall(r"<t[hd].*?</t[hd]>", row, re.DOTALL) for row in markup.split("<tr")[1:]]
    return {text_of(row[0]): [text_of(cell) for cell in row[1:]] for row in cells}


def numbers(text):
    digits = re.findall(r"[−-]?\$?\d[\d,]*(?:\.\d+)?", text)
    return [float(re.sub("[$,]", "", word).replace("−", "-")) for word in digits]


def test_the_recommendation_comes_first_and_matches_the_result():
    outcome = searched_snapshot()
    result, page = outcome.result, page_of(outcome)
    assert re.findall(r'<section id="(\w+)"', page) == [
        *("recommendation", "figures", "economics", "checks", "map", "voltages"),
        *("curve", "search", "assumptions", "repeat"),
    ]
    top = section(page, "recommendation")
    assert text_of(top).startswith("Install ")
    assert f"saves ${result.economics.annual_saving:,.0f} a year" in text_of(top)
    assert "an estimated" in top
    assert "illustrative prices" in top
    assert "doubtful" not in top
    for number, bank in enumerate(result.banks, start=1):
        assert rows(top)[str(number)][:3] == [bank.bus, f"{bank.kvar:,.0f}", "fixed"]
    before, after, change, _ = rows(section(page, "figures"))["Peak losses (kW)"]
    expected = result.base.loss_kw, result.plan.loss_kw, result.plan.loss_kw - result.base.loss_kw
    assert numbers(f"{before} {after} {change}") == pytest.approx(expected, abs=0.051)
    for words in (*result.warnings, *result.assumptions, *(c.message for c in result.checks)):
        assert " ".join(words.split()) in text_of(page)
    assert "varplan rerun runs/one" in section(page, "repeat")


def test_the_money_adds_up():
    table = {k: numbers(v[0]) for k, v in rows(section(page_of(judged_day()), "economics")).items()}
    [gross], [net] = table["Yearly fall in the cost of losses"], table["Net yearly saving"]
    assert gross - table["Less the banks’ yearly cost"][0] == pytest.approx(net, abs=1.01)
    assert table["Installed cost"][0] / gross == pytest.approx(table["Simple payback"][0], abs=0.06)
    present_value = sum(net / 1.08**year for year in range(1, 21))
    assert table["Net present value"][0] == pytest.approx(present_value, abs=6)


@pytest.mark.parametrize("control", ["kvar", "pf", "voltage", "time"])
def test_controller_settings_are_those_of_banks_dss(control):
    outcome = outcome_of("demo", horizon="daily", control=control, banks=["mill:900:automatic"])
    table = {k: v[0] for k, v in rows(section(page_of(outcome), "recommendation")).items()}
    lines = re.findall(r"New CapControl.*", outcome.deck.files["banks.dss"].decode())
    steps = [dict(re.findall(r"(\w+)=(\S+)", line)) for line in lines]

    def set_point(text):
        found = numbers(text)
        if control == "time":
            return found[0] + found[1] / 60
        return -found[0] if control == "pf" and re.search(r"\d lead", text) else found[0]

    assert set_point(table["Close (ON)"]) == pytest.approx(float(steps[0]["ONsetting"]))
    assert set_point(table["Open (OFF)"]) == pytest.approx(float(steps[0]["OFFsetting"]))
    assert numbers(table["Steps"]) == [len(steps), 900 / len(steps)]
    assert numbers(table["Delay to close, by step"]) == [float(s["delay"]) for s in steps]
    assert numbers(table["Delay to open, by step"]) == [float(s["delayoff"]) for s in steps]
    if control != "time":
        assert table["Measured at"] == f"{steps[0]['element']}, terminal {steps[0]['terminal']}"
        assert numbers(table["PT ratio"])[0] == float(steps[0]["ptratio"])
    if "vmin" in steps[0]:
        assert numbers(table["Voltage override"]) == [float(steps[0][k]) for k in ("vmin", "vmax")]


def test_a_judged_plan_is_not_called_a_recommendation():
    page = page_of(judged_day())
    assert text_of(section(page, "recommendation")).startswith("Your plan adds 3 banks, 1,350 kvar")
    assert section(page, "time")
    assert not section(page, "search")
    assert not section(page, "curve")


def test_a_plan_that_loses_money_and_breaks_limits_says_so():
    outcome = outcome_of("demo", banks=["solar:4800"])
    top = section(page_of(outcome), "recommendation")
    assert "doubtful" in top
    loss = -outcome.result.economics.annual_saving
    assert f"does not pay for itself: it costs ${loss:,.0f} a year more" in text_of(top)
    assert "breaks the study’s limits" in top
    assert "Payback Never" in text_of(top)


def test_no_bank_is_a_result():
    page = page_of(
        outcome_of(
            "demo", max_banks=1, energy_price=0.0001, demand_price=0, bank_cost=1, kvar_cost=8
        )
    )
    top = text_of(section(page, "recommendation"))
    assert top.startswith(
        "Install no new bank. The search found no plan within the limits that pays"
    )
    assert "illustrative" not in top
    assert "With the plan" not in section(page, "figures")
    assert not section(page, "economics")


def test_removed_banks_are_named_and_compared_with_today(tmp_path):
    files = dict(demo_case().files)
    files["loads.dss"] += b"New Capacitor.old bus1=depot kv=12.47 kvar=600\n"
    outcome = outcome_of(write_files(files, tmp_path), existing="remove", banks=["mill:600"])
    result, page = outcome.result, page_of(outcome)
    assert "in place of 1 existing bank" in page
    assert "Capacitor.old" in section(page, "recommendation")
    assert page.count('class="pin removed"') == 1
    shown = numbers(" ".join(rows(section(page, "figures"))["Peak losses (kW)"][:3]))
    sides = result.base, result.without_existing, result.plan
    assert shown == pytest.approx([side.loss_kw for side in sides], abs=0.051)


def test_estimated_savings_are_marked():
    outcome = searched_snapshot()
    assert "≈" not in page_of(outcome)
    curve = [
        p.model_copy(update={"estimated": p.bank_count == 1}) for p in outcome.result.saving_curve
    ]
    shown = section(page_of(outcome, saving_curve=tuple(curve)), "curve")
    assert [count for count, cells in rows(shown).items() if "≈" in cells[3]] == ["1"]
    assert "Estimated: solved at the representative periods" in shown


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
    assert rows(section(page, "recommendation"))["1"][-1] == "–"
    assert not re.search(r"None|\bnan\b|\binf\b", page)

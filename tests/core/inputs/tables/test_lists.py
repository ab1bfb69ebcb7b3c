"""Bus lists, files of plans and fleet tables."""

import pytest

from varplan.core.inputs.tables.buses import read_bus_list
from varplan.core.inputs.tables.feeders import FeederRow, read_feeder_table
from varplan.core.inputs.tables.plans import read_plans
from varplan.models.bank import BankSpec


@pytest.mark.parametrize(
    "content",
    [
        "007\n671\n675\n",
        "007,671,675",
        "007; 671\n675\n671\n",
        "007 671 675\n",
        "Sites for next year\n\n# north\n007\n671  # by the mill\n675\n",
        "Candidate buses\n007\n671\n675\n",
        'kV;Bus name\n4,16;="007"\n4,16;671\n4,16;675\n',
        [["Bus", "Note"], ["007", "a"], [671.0, "b"], [675]],
    ],
)
def test_bus_names_stay_text(saved, content):
    assert read_bus_list(saved(content)) == ("007", "671", "675")


def test_a_misspelt_bus_heading(refusal):
    assert "Did you mean 'bus'?" in refusal(read_bus_list, "buss,kv\na,4.16\nb,4.16\n")


@pytest.mark.parametrize(
    "content",
    [
        "plan,bus,kvar,mode\nA,671,600,\nB,007,1200,automatic\nA,675,300,\n",
        "Plan;Bus;Size (Mvar);Mode\nA;671;0,6\n;675;0,3\nB;007;1,2;Automatic\nTotal;;2,1\n",
        'plan,banks,note\nA,"671:600, 675:300",cheap\nB,007:1200:automatic,\n',
        "name,banks\nA,671:600;675:300\nB,007:1200:automatic\n",
        "Saved 2024-01-31 10:30\nA: 671:600 675:300\nB 007:1200:automatic\n",
        "A,671:600,675:300\nB,007:1200:automatic\n",
        [["Plan", "Bank 1", "Bank 2"], ["A", "671:600", "675:300"], ["B", "007:1200:automatic"]],
    ],
)
def test_plans_in_either_layout(saved, content):
    plans = {name: list(map(str, banks)) for name, banks in read_plans(saved(content)).items()}
    assert plans == {"A": ["671:600", "675:300"], "B": ["007:1200:automatic"]}


def test_unnamed_plans_are_numbered(saved):
    assert list(read_plans(saved("671:600,675:300\n671:300\n"))) == ["plan 1", "plan 2"]


def test_a_runs_table_of_banks_is_one_plan(saved):
    text = "bus,kvar,mode,steps,step_kvar\n'=a,600,fixed,1,600\n'-b,900,automatic,3,300\n"
    assert read_plans(saved(text)) == {
        "table": (
            BankSpec(bus="=a", kvar=600, mode="fixed"),
            BankSpec(bus="-b", kvar=900, mode="automatic", steps=3),
        )
    }


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("671:600 671:300\n", "second bank at bus '671'"),
        ("A 671:600\nA 675:300\n", "line 2: two plans are called 'A'"),
        ("671 600\n675:300\n", "line 1: '671 600' names no bank"),
        ("671:1,200\n", "The bank '200' is not BUS:KVAR"),
        ("671:1.200\n", "is ambiguous"),
        ("paln,bus,kvar\nA,671,600\nB,675,300\n", "Did you mean 'plan'?"),
        ("plan,bus,kvar\nA,,600\n", "line 2: the bus is missing"),
        ("bus,kvar,steps\n671,600,99\n", "cannot have 99 steps"),
    ],
)
def test_bad_plans(refusal, content, expected):
    assert expected in refusal(read_plans, content)


def test_feeder_settings_are_plain_text(saved):
    text = (
        "Fleet\nCase;Energy price (€/kWh);Budget;Discount rate;Sizes;Max-Banks;Notes\n"
        "north/master.dss;0,065;12.000 €;8 %;150,300;3;rural\nieee14;;;;;;\nTotal;;12.000 €\n"
    )
    settings = {
        "energy_price": "0.065",
        "budget": "12000",
        "discount_rate": "0.08",
        "sizes": "150,300",
        "max_banks": "3",
    }
    assert read_feeder_table(saved(text)) == [
        FeederRow(3, "north/master.dss", settings),
        FeederRow(4, "ieee14", {}),
    ]


def test_a_unit_that_changes_the_value_is_not_dropped(saved):
    (feeder,) = read_feeder_table(saved("case,Energy price ($/MWh)\ndemo,65\n"))
    assert feeder.settings == {"energy_price_mwh": "65"}


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("cse,budget\ndemo,1\n", "Did you mean 'case'?"),
        ("case,budget\n,1\n", "line 2: the case is missing"),
        ("case,budget,Budget\ndemo,1,2\n", "two columns are called 'budget'"),
        ("case,sizes\ndemo,150,300\n", "Put quotation marks"),
    ],
)
def test_bad_feeder_tables(refusal, content, expected):
    assert expected in refusal(read_feeder_table, content)


def test_a_plan_may_hold_actions(saved):
    text = "plan,banks,actions\nA,remove:300,regulator:reg1:vreg=121 remove:c1\nB,none,\n"
    plans = read_plans(saved(text))
    assert list(map(str, plans["A"])) == ["remove:300", "regulator:reg1:vreg=121", "remove:c1"]
    assert (plans["A"][0].kvar, plans["B"]) == (300, ())


def test_a_total_that_adds_up_the_buses_is_not_a_plan(saved):
    rows = "plan,bus,kvar\nA,671,600\nA,675,300\n"
    assert list(read_plans(saved(rows + "Total,1346,900\n"))) == ["A"]
    assert list(read_plans(saved(rows + "Total,680,900\n"))) == ["A", "Total"]


def test_an_accent_saved_in_two_ways_names_one_plan(saved):
    plans = read_plans(saved("plan,bus,kvar\nPr\u00e9,671,600\nPre\u0301,675,300\n"))
    assert [bank.bus for bank in plans["Pr\u00e9"]] == ["671", "675"]

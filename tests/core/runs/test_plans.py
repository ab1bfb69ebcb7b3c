"""A plan's text reads back as the plan."""

import pytest

from varplan.core.planning.actions.specs import StatedPlan
from varplan.core.runs.confirmation import _without_plan
from varplan.core.runs.plans import parse_plan
from varplan.models.actions import ActionSpec
from varplan.models.bank import BankSpec
from varplan.models.errors import InputError


def test_a_plan_that_a_message_names_reads_back():
    banks = BankSpec(bus="b2", kvar=450), BankSpec(bus="b5", kvar=900, steps=3)
    actions = (ActionSpec(kind="remove", element="Capacitor.old"),)
    assert parse_plan(str(StatedPlan(banks, actions))) == [*actions, *banks]
    assert parse_plan(str(StatedPlan((), ()))) == []


def test_no_named_field_of_a_bank_is_passed_over():
    assert BankSpec.parse("b2:600:mode=automatic").mode == "automatic"
    with pytest.raises(InputError, match="kvar twice"):
        BankSpec.parse("b2:600:kvar=900")


def test_confirm_solves_the_base_case_with_the_voltage_bases_that_the_plan_gets():
    bases = b"! The plan\nSet voltagebases=[12.47]\nCalcVoltageBases\n"
    assert _without_plan(bases + b"\nNew Capacitor.varplan_1 bus1=b2\n") == bases

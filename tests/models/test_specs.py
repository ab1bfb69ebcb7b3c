"""Every bank and action that is printed reads back, whatever the names in it."""

import pytest

from varplan.core.report.tables import csv_bytes
from varplan.core.runs.plans import parse_plan
from varplan.models.actions import ActionSpec
from varplan.models.bank import BankSpec

NAMES = ["a:b", "12:47", "a:1:2", "=sum", "a=b", "-7", "@x", "a:fixed", ":a", "regulator", "a:b.2"]


@pytest.mark.parametrize("name", NAMES)
def test_a_spec_reads_back_as_printed_and_as_a_csv_file_holds_it(name):
    specs = [
        BankSpec(bus=name, kvar=600),
        BankSpec(bus=name, kvar=600, steps=2),
        BankSpec(bus=name, kvar=37.5, mode="semi-automatic"),
        BankSpec(bus=name, kvar=600, mode="automatic", steps=2, control="kvar", on=300, off=-200),
        ActionSpec(kind="move", element=f"c{name}", bus=name, state="on"),
        ActionSpec(kind="regulator", element=f"reg{name}", vreg=(121, 122)),
        ActionSpec(kind="remove", element=f"c{name}"),
    ]
    cells = csv_bytes([{"spec": spec} for spec in specs], ["spec"]).decode().split()[1:]
    assert parse_plan(map(str, specs)) == parse_plan(cells) == specs
    assert parse_plan(", ".join(map(str, specs))) == specs

import csv
import io

import pytest

from outcomes import judged_day
from support import ROOT
from varplan.core.inputs.tables.plans import read_plans
from varplan.core.report.tables import BANK_COLUMNS, bank_rows, csv_bytes, run_tables
from varplan.models.bank import Bank, BankSpec, Controller


def cells(data):
    return list(csv.reader(io.StringIO(data.decode("utf-8-sig"), newline="")))


def bank(bus, kvar=600.0, **others):
    plain = {"mode": "fixed", "kv": 4.16, "connection": "wye", "nodes": (1, 2, 3), "steps": 1}
    return Bank(bus=bus, kvar=kvar, installed_cost=8400, annual_cost=855.5, **plain | others)


@pytest.mark.parametrize("text", ["=1+1", "+1", "-a", "@SUM(1)", " =1", "\t1"])
def test_text_that_a_spreadsheet_would_compute_is_guarded(text):
    assert cells(csv_bytes([{text: text}], [text])) == [[f"'{text}"], [f"'{text}"]]


def test_numbers_keep_their_sign_and_every_digit():
    row = {"a": -1 / 3, "b": 150.0, "c": None, "d": True, "e": (30.0, 40.0)}
    assert cells(csv_bytes([row], list(row)))[1] == [repr(-1 / 3), "150", "", "true", "30 40"]


def test_banks_csv_holds_the_controller_and_reads_back_as_a_plan(tmp_path):
    controller = Controller(
        type="kvar",
        element="Line.a",
        terminal=1,
        on_setting=250,
        off_setting=-150,
        dead_band=400,
        pt_ratio=20,
        delays_s=(30, 40),
    )
    banks = [
        bank("=cmd"),
        bank("007", 1.125),
        bank("Été", mode="automatic", steps=2, controller=controller),
        bank("611", 50, nodes=(3,)),
    ]
    (tmp_path / "banks.csv").write_bytes(csv_bytes(bank_rows(banks), BANK_COLUMNS))
    header, *rows = cells((tmp_path / "banks.csv").read_bytes())
    switched = dict(zip(header, rows[2], strict=True))
    assert (switched["monitored_element"], switched["off_setting"]) == ("Line.a", "-150")
    assert read_plans(tmp_path / "banks.csv")["banks"] == (
        BankSpec(bus="=cmd", kvar=600, mode="fixed"),
        BankSpec(bus="007", kvar=1.125, mode="fixed"),
        BankSpec(bus="Été", kvar=600, mode="automatic", steps=2),
        BankSpec(bus="611.3", kvar=50, mode="fixed"),
    )


def test_actions_csv_has_each_job_with_its_coordinates_units_and_settings():
    header, *rows = cells(run_tables(judged_day())["actions.csv"])
    jobs = {job["bus"]: job for job in (dict(zip(header, row, strict=True)) for row in rows)}
    mill = jobs["mill"]
    assert [mill[name] for name in ("kind", "x", "y", "kvar")] == ["add", "5750", "-1050", "900"]
    assert [mill[name] for name in ("units", "unit_kvar", "unit_kv")] == ["3", "300", "7.2"]
    [control] = [bank.controller for bank in judged_day().result.banks if bank.bus == "mill"]
    assert f"Close at = {control.on_setting:g} kvar" in mill["new_settings"]
    assert mill["old_settings"] == jobs["market"]["new_settings"] == ""
    assert BankSpec.parse(jobs["market"]["spec"]).kvar == 150


@pytest.mark.parametrize("name", ["actions.csv", "violations.csv"])
def test_the_manual_names_every_column(name):
    page = (ROOT / "docs" / "report.md").read_text(encoding="utf-8")
    header = cells(run_tables(judged_day())[name])[0]
    assert [column for column in header if f"`{column}`" not in page] == []

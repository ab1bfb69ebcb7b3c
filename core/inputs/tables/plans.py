"""Read many plans from one file: a row per bank, or a row per plan."""

import re
import unicodedata
from pathlib import Path

from pydantic import ValidationError

from varplan.core.files.diagnostics import quoted
from varplan.core.inputs.tables.bank_columns import bank_role, read_modes, read_sizes_kvar
from varplan.core.inputs.tables.buses import bus_role, plain_name
from varplan.core.inputs.tables.cells import is_prose
from varplan.core.inputs.tables.headers import Heading
from varplan.core.inputs.tables.numbers import is_number
from varplan.core.inputs.tables.table import Table, read_table
from varplan.models.actions import SYNTAX, ActionSpec
from varplan.models.bank import BankSpec
from varplan.models.errors import InputError

_PLAN_HEADINGS = ("plan", "plans", "plan_name", "plan_id", "scenario", "alternative", "option")
_EXAMPLE = "plan,bus,kvar,mode"
_ITEM = re.compile(r"[^\s,;]+:[^\s,;]+")
_DATED = re.compile(r"\d+[-/.]\d+[-/.]\d+[ T]\d\d?:\d\d\b")

_Plans = dict[str, list[tuple[int, BankSpec | ActionSpec]]]
"""Each plan's banks and other actions, with their lines."""


def read_plans(
    path: Path, encoding: str | None = None
) -> dict[str, tuple[BankSpec | ActionSpec, ...]]:
    """The plans in the file's order. A table of banks with no plan column is named for the file."""
    table = read_table(path, _role, encoding)
    is_long = "bus" in table.roles or "kvar" in table.roles
    if is_long or not any(":" in cell for row in table.rows for cell in row.cells):
        plans = _read_row_per_bank(table, path.stem)
    else:
        plans = _read_row_per_plan(table)
    for name, banks in plans.items():
        buses: set[str] = set()
        for line, bank in banks:
            if isinstance(bank, ActionSpec):
                continue
            if bank.bus.lower() in buses:
                table.problems.add(
                    line,
                    f"the plan {quoted(name)} has a second bank at bus {quoted(bank.bus)}."
                    " Give one bank per bus, or name the plans in a 'plan' column.",
                )
            buses.add(bank.bus.lower())
    if not plans:
        table.problems.add(None, "there is no plan. Write one on each line, like 671:600 675:300.")
    table.problems.raise_if_any()
    return {name: tuple(bank for _, bank in banks) for name, banks in plans.items()}


def _role(heading: Heading) -> str | None:
    if ":" in heading.text.rstrip(":"):
        return None
    if heading.name in _PLAN_HEADINGS:
        return "plan"
    if heading.name in ("banks", "actions", "steps", "nodes"):
        return heading.name
    return bus_role(heading) or bank_role(heading)


def _read_row_per_bank(table: Table, default_name: str) -> _Plans:
    plan_column, bus_column, size_column = map(table.column, ("plan", "bus", "kvar"))
    for name, column in (("bus", bus_column), ("kvar", size_column)):
        if column is None:
            table.report_missing([name], _EXAMPLE)
    table.report_misspelt("plan")
    if bus_column is None or size_column is None:
        raise table.problems.error()
    table.drop_total(bus_column)
    table.refuse_split_cells()

    names = [default_name] * len(table.rows) if plan_column is None else table.cells(plan_column)
    plans: _Plans = {}
    name = ""
    plan_of_line: dict[int, str] = {}
    for row, cell in zip(table.rows, names, strict=True):
        # A merged cell, or a name typed once, leaves the rows below it blank.
        name = unicodedata.normalize("NFC", plain_name(cell)) or name  # é may be saved in two ways
        if not name:
            table.problems.add(row.line, "the plan has no name. Give it one.")
        plans.setdefault(name, [])
        plan_of_line[row.line] = name
    table.rows = [row for row in table.rows if row.cell(bus_column) or row.cell(size_column)]
    buses, sizes = _read_buses(table, bus_column), read_sizes_kvar(table, size_column)
    banks = zip(table.rows, buses, sizes, read_modes(table), _read_steps(table), strict=True)
    for row, bus, kvar, mode, steps in banks:
        if not plain_name(bus):
            table.problems.add(row.line, "the bus is missing. Name one, or remove the row.")
        elif kvar is not None:
            # A run's banks.csv lists one step for the modes that have no choice.
            chosen_steps = None if steps == 1 and mode != "automatic" else steps
            try:
                bank = BankSpec(bus=plain_name(bus), kvar=kvar, mode=mode, steps=chosen_steps)
            except ValidationError as error:
                reason = error.errors()[0]["msg"]
                table.problems.add(row.line, f"the bank cannot have {steps} steps. {reason}.")
            else:
                plans[plan_of_line[row.line]].append((row.line, bank))
    return plans


def _read_buses(table: Table, bus_column: int) -> list[str]:
    """A run's banks.csv gives the phase of a one-phase bank in its `nodes` column."""
    nodes_column = table.column("nodes")
    buses = []
    for row, bus in zip(table.rows, table.cells(bus_column), strict=True):
        nodes = [] if nodes_column is None else row.cell(nodes_column).split()
        is_one_phase = bus and len(nodes) < 3 and all(node.isdigit() for node in nodes)
        buses.append(".".join([plain_name(bus), *nodes]) if is_one_phase else bus)
    return buses


def _read_steps(table: Table) -> list[int | None]:
    column = table.column("steps")
    if column is None:
        return [None] * len(table.rows)
    steps = [int(q[0]) if q and q[0].is_integer() else None for q in table.quantities(column)]
    for row, count in zip(table.rows, steps, strict=True):
        if count is None and row.cell(column):
            table.report_cell(row, column, "Give a whole number.")
    return steps


def _read_row_per_plan(table: Table) -> _Plans:
    plan_column = table.column("plan")
    if plan_column is None:
        plan_column = next((c for c, h in enumerate(table.headings) if h.name == "name"), None)
    rows = table.rows
    while not table.headings and rows and _is_title(" ".join(rows[0].cells)):
        rows = rows[1:]
    plans: _Plans = {}
    for number, row in enumerate(rows, start=1):
        cells = [cell for column, cell in enumerate(row.cells) if _holds_banks(table, column, cell)]
        text = (table.separator if table.separator == "," else ";").join(cells)
        if plan_column is not None and not _ITEM.search(row.cell(plan_column)):
            name = row.cell(plan_column)
        else:
            first = _ITEM.search(text)
            start = first.start() if first else len(text)
            name, text = text[:start].strip(" \t,;:="), text[start:]
        name = plain_name(name) or f"plan {number}"
        if name in plans:
            table.problems.add(row.line, f"two plans are called {quoted(name)}. Rename one.")
        plans[name] = [(row.line, bank) for bank in _banks(table, row.line, text)]
        if not plans[name] and plan_column is None and not _ITEM.search(text):
            table.problems.add(row.line, f"{quoted(name)} names no bank. Write it like 671:600.")
    return plans


def _is_title(text: str) -> bool:
    if _DATED.search(text):
        return True
    return not _ITEM.search(text) and (is_prose(text) or not re.search(r"\d", text))


def _holds_banks(table: Table, column: int, cell: str) -> bool:
    """False of the plan's name, and of a column of notes."""
    if column >= len(table.headings) or not table.headings[column].text:
        return True
    is_banks = table.headings[column].name.startswith(("bank", "action"))
    return is_banks or _ITEM.search(cell) is not None


def _banks(table: Table, line: int, text: str) -> list[BankSpec | ActionSpec]:
    banks: list[BankSpec | ActionSpec] = []
    for item in re.findall(r"[^\s,;]+", text):
        if item.lower() in ("none", "-"):
            continue
        if re.search(r":[1-9]\d?\.\d\d0(:|$)", item):
            table.problems.add(
                line, f"the size in {quoted(item)} is ambiguous. Write it like 1200, or like 1.2."
            )
        kind, second = [*item.split(":"), ""][:2]
        # A bus may be called 'regulator', and then a size follows it.
        is_action = kind.lower() in SYNTAX and ("=" in item or not is_number(second))
        try:
            banks.append((ActionSpec if is_action else BankSpec).parse(plain_name(item)))
        except InputError as error:
            table.problems.add(line, str(error))
    return banks

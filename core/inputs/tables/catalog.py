"""Read a price list of capacitor banks."""

import re
from pathlib import Path

from varplan.core.inputs.tables.bank_columns import bank_role, read_modes, read_sizes_kvar
from varplan.core.inputs.tables.headers import KVAR_PER_UNIT, Heading
from varplan.core.inputs.tables.numbers import CURRENCY_CODES
from varplan.core.inputs.tables.table import Table, read_table
from varplan.models.bank import BankMode, CatalogRow

_COSTS = ("annual_cost", "installed_cost")
_EXAMPLE = "kvar,annual_cost"
_YEARLY = ("annual", "annualised", "annualized", "yearly", "year", "yr")
_ONCE = ("installed", "capital", "capex", "investment")
_MONEY = {"cost", "costs", "price", "total", "bank", "per", "in", "of", "k", *CURRENCY_CODES}
_PER_YEAR = re.compile(r"(?i)annual|yearly|(?:/|per|var)[ _/-]?(?:yr|year|a)\b")
_THOUSANDS = re.compile(r"(?i)(?<![a-z])k ?(?:[$€£]|usd|eur|gbp)|[$€£] ?k\b|thousand|(?<!\d)000")
_MILLIONS = re.compile(r"(?i)(?<![a-z])m ?(?:[$€£]|usd|eur|gbp)|[$€£] ?m\b|million")


def read_catalog(path: Path, encoding: str | None = None) -> tuple[CatalogRow, ...]:
    """The rows in the file's order, with exact repeats left out."""
    table = read_table(path, _role, encoding)
    size_column = table.column("kvar")
    cost_columns = [table.column(name) for name in _COSTS]
    if size_column is None:
        table.report_missing(["kvar"], _EXAMPLE)
    else:
        table.drop_footer(size_column)
    if cost_columns == [None, None]:
        table.report_missing(_COSTS, _EXAMPLE)
    else:
        table.report_misspelt(*_COSTS)
    table.refuse_split_cells()
    sizes = [None] * len(table.rows) if size_column is None else read_sizes_kvar(table, size_column)
    annual, installed = (_read_costs(table, column, sizes) for column in cost_columns)
    priced = [column for column in cost_columns if column is not None]

    offers: dict[tuple[float, BankMode | None], tuple[int, CatalogRow]] = {}
    for row, kvar, annual_cost, installed_cost, mode in zip(
        table.rows, sizes, annual, installed, read_modes(table), strict=True
    ):
        if priced and not any(row.cell(column) for column in priced):
            table.problems.add(row.line, "the cost is missing. Give one, or remove the row.")
        if kvar is None or (annual_cost is None and installed_cost is None):
            continue
        offer = CatalogRow(
            kvar=kvar, annual_cost=annual_cost, installed_cost=installed_cost, mode=mode
        )
        first_line, first = offers.setdefault((kvar, mode), (row.line, offer))
        if first != offer:
            table.problems.add(
                row.line, f"{kvar:g} kvar has another price on line {first_line}. Keep one of them."
            )
    table.problems.raise_if_any()
    return tuple(offer for _, offer in offers.values())


def _role(heading: Heading) -> str | None:
    # 'Annual maintenance cost' is a part of the cost, and must not pass for the whole.
    if set(heading.name.split("_")) <= {*_MONEY, *_YEARLY, *_ONCE, *KVAR_PER_UNIT}:
        if _PER_YEAR.search(heading.text):
            return "annual_cost"
        is_a_size = heading.name.removeprefix("installed_") in KVAR_PER_UNIT
        if heading.has(*_ONCE) and not is_a_size and not heading.name.endswith("year"):
            return "installed_cost"
    return bank_role(heading)


def _read_costs(
    table: Table, column: int | None, sizes_kvar: list[float | None] | list[None]
) -> list[float | None]:
    if column is None:
        return [None] * len(table.rows)
    heading = table.headings[column]
    scale = 1e6 if _MILLIONS.search(heading.text) else 1e3 if _THOUSANDS.search(heading.text) else 1
    per_unit = heading.unit(KVAR_PER_UNIT)
    costs: list[float | None] = []
    for row, quantity, kvar in zip(table.rows, table.quantities(column), sizes_kvar, strict=True):
        value, unit = quantity or (-1.0, "")
        cost = value * scale * ((kvar or 1) / KVAR_PER_UNIT[per_unit] if per_unit else 1)
        usable = 0 <= cost < float("inf") and unit in ("", "$")
        if not usable and row.cell(column):
            table.report_cell(row, column, "Give an amount of money, 0 or more.")
        costs.append(round(cost, 9) if usable else None)
    return costs

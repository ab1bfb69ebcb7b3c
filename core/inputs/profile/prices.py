"""Read the price of energy by time, from a table that is laid out as a load profile may be."""

from pathlib import Path

import numpy as np

from varplan.core.inputs.profile.columns import choose_columns
from varplan.core.inputs.profile.grid import Floats, moment
from varplan.core.inputs.profile.layouts import drop_footer, straighten
from varplan.core.inputs.profile.roles import column_kinds, profile_role
from varplan.core.inputs.profile.times import read_times
from varplan.core.inputs.tables.dates import DateOrder
from varplan.core.inputs.tables.headers import Heading
from varplan.core.inputs.tables.table import Table, read_table
from varplan.models.prices import UNDATED, Prices

_NAMES = "price", "prices", "lmp", "tariff", "rate", "cost", "spot", "preis", "precio", "preco"
_TIME_ROLES = "time", "hour", "minute", "index", "year", "month", "day"
_HUNDREDTHS = "cents", "cent", "ct", "c", "p", "pence", "ore", "øre", "öre", "paise", "rp"
_LIKE_THE_DOLLAR = "$", "€", "£", "US$", "C$", "A$", "USD", "CAD", "AUD", "NZD", "EUR", "GBP", "CHF"
_NO_PRICE = "there is no price. Give a table like 'time,price_kwh'."
_MOST_PER_KWH = 1.5
"""Of the middle price, in a currency like the dollar. Above it, prices may be per MWh."""


def _role(heading: Heading) -> str | None:
    if heading.has(*_NAMES, "kwh", "mwh") and len(heading.words) <= 12:
        return "load"  # the column that a profile's reader takes its values from
    return role if (role := profile_role(heading)) in _TIME_ROLES else None


def read_prices(
    path: Path, date_order: DateOrder | None, encoding: str | None, currency: str = "$"
) -> Prices:
    table = read_table(path, _role, encoding)
    straighten(table)
    if len(found := table.columns("load")) > 1:
        names = " and ".join(map(table.label, found))
        raise table.problems.fatal(
            table.header_line, f"{names} could each be the price. Keep one of them."
        )
    kinds = column_kinds(table)
    if not found and all(kinds[column] != "number" for column in table.columns(None)):
        raise table.problems.fatal(table.header_line, _NO_PRICE)
    chosen = choose_columns(table, {})
    column = chosen.load.columns[0]
    drop_footer(table, column if chosen.stamp is None else chosen.stamp)
    table.refuse_split_cells()
    grid, numbers = read_times(table, chosen, date_order), table.quantities(column)
    for row, number in zip(table.rows, numbers, strict=True):
        if number is None and row.cell(column) not in ("", "-"):
            table.report_cell(row, column, "Give a number.", "the price")
    table.problems.raise_if_any()
    values = np.array([number[0] if number else np.nan for number in numbers])
    if np.isnan(values).all():
        raise table.problems.fatal(None, _NO_PRICE)
    values *= _per_kwh(table, column, values, currency)
    placed = grid.place(values[grid.rows], table.label(column))
    placed[grid.in_long_gap()] = np.nan
    clocks = grid.clocks_s()
    if grid.has_dates:
        clocks = clocks - clocks[0] + round((moment(clocks[0]) - UNDATED).total_seconds())
    elif clocks[0] == grid.step_s:  # steps that are counted from 1
        clocks = clocks - grid.step_s
    filled = [f"{text} Each is filled in from the prices beside it." for _, text in grid.notes]
    warnings = tuple(f"{path.name}: {text}" for text in dict.fromkeys([*grid.warnings, *filled]))
    steps = (*placed.tolist(),), (*clocks.tolist(),), grid.step_s
    return Prices(*steps, grid.has_dates, warnings, grid.utc_offset_s)


def _per_kwh(table: Table, column: int, values: Floats, currency: str) -> float:
    """What turns the column into money per kWh. Raises InputError where that is in doubt."""
    heading, usual = table.headings[column], float(np.nanmedian(np.abs(values)))
    label, remedy = table.label(column), "Head the column 'price per kWh' or 'price per MWh'."
    if heading.has("mwh"):
        scale, is_odd = 1e-3, 0 < np.nanmax(np.abs(values)) < _MOST_PER_KWH
    elif heading.has("kwh") and (heading.has(*_HUNDREDTHS) or "¢" in heading.text):
        scale, is_odd = 1e-2, False
    else:
        is_stated = heading.has("kwh") and currency.strip().upper() not in _LIKE_THE_DOLLAR
        scale, is_odd = 1.0, usual > _MOST_PER_KWH and not is_stated
    if is_odd and heading.has("kwh", "mwh"):
        remedy = "Correct the heading or the prices. For another currency, give --currency."
    if is_odd:
        raise table.problems.fatal(
            table.header_line,
            f"{label} is about {usual:g}, so it is in doubt whether that is per kWh or per MWh."
            f" {remedy}",
        )
    return scale

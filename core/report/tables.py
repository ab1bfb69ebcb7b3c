"""A result's tables, as rows and as CSV files that a spreadsheet opens safely."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from varplan.models.bank import Bank, Controller
from varplan.models.result import Economics, Figures, JudgedPlan

if TYPE_CHECKING:
    from varplan.models.outcome import SeriesView

CsvRow = dict[str, object]

_CONTROL_COLUMNS = {
    name: {"type": "control", "element": "monitored_element"}.get(name, name)
    for name in Controller.model_fields
}
BANK_COLUMNS = (
    *(name for name in Bank.model_fields if name != "controller"),
    *_CONTROL_COLUMNS.values(),
)
_PLAN_FIGURES = ("loss_kw", "loss_kwh", "vmin_pu", "vmax_pu", "annual_cost")
_PLAN_ECONOMICS = ("installed_cost", "annual_saving", "payback_years", "net_present_value")
PLAN_COLUMNS = ("plan", "banks", *_PLAN_FIGURES, *_PLAN_ECONOMICS, "within_limits", "failure")

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def bank_rows(banks: Sequence[Bank]) -> list[CsvRow]:
    """A row per bank, with its controller's settings."""
    return [
        bank.model_dump(exclude={"controller"})
        | {
            column: getattr(bank.controller, name, None)
            for name, column in _CONTROL_COLUMNS.items()
        }
        for bank in banks
    ]


def plan_rows(plans: Sequence[JudgedPlan]) -> list[CsvRow]:
    return [
        {"plan": plan.name, "banks": " ".join(map(str, plan.banks))}
        | _fields(plan.figures, _PLAN_FIGURES)
        | _fields(plan.economics, _PLAN_ECONOMICS)
        | {"within_limits": plan.within_limits, "failure": plan.failure}
        for plan in plans
    ]


def series_csv(series: "SeriesView", banks: Sequence[Bank]) -> bytes:
    """A row per step, with the rated kvar that each new bank has in service."""
    figures = ("base_loss_kw", "plan_loss_kw", "base_source_pf", "plan_source_pf")
    arrays = {"hour": series.hours, "duration_h": series.weights_h}
    arrays |= {name: getattr(series, name) for name in figures}
    for index, bank in enumerate(banks):
        place = bank.label
        arrays[f"kvar_at_{place}"] = series.bank_kvar[:, index]

    def rows() -> Iterator[CsvRow]:
        for values in zip(*(array.tolist() for array in arrays.values()), strict=True):
            yield {name: round(value, 6) for name, value in zip(arrays, values, strict=True)}

    return csv_bytes(rows(), list(arrays))


def _fields(record: Figures | Economics | None, names: Sequence[str]) -> CsvRow:
    return {name: getattr(record, name, None) for name in names}


def csv_bytes(rows: Iterable[Mapping[str, object]], columns: Sequence[str]) -> bytes:
    """UTF-8. Text that a spreadsheet would compute gets a leading apostrophe."""
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    text = buffer.getvalue()
    # Excel needs the mark to read accents, but it trips simple scripts, so plain text has none.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig", errors="replace")


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return str(value).removesuffix(".0")
    text = " ".join(map(_cell, value)) if isinstance(value, list | tuple) else str(value)
    return f"'{text}" if _FORMULA.match(text) else text

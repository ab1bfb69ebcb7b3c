"""A result's tables, as rows and as CSV files that a spreadsheet opens safely."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence

from varplan.core.report.bank_units import bank_units
from varplan.models.actions import PlannedAction
from varplan.models.bank import Bank, Controller
from varplan.models.outcome import Outcome, SeriesView
from varplan.models.result import JudgedPlan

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
PLAN_COLUMNS = (
    "plan",
    "banks",
    *_PLAN_FIGURES,
    *_PLAN_ECONOMICS,
    "within_limits",
    "failure",
    "actions",
)
_ACTION_BANK = ("kvar", "mode", "steps", "kv", "connection", "nodes", "pad_mounted")
ACTION_COLUMNS = (
    *("number", "kind", "element", "summary", "bus", "x", "y", "from_bus", "from_x", "from_y"),
    *_ACTION_BANK,
    *("units", "unit_kvar", "unit_kv", "cost", "annual_cost", "contribution_annual_saving"),
    *("old_settings", "new_settings", "other_poles", "elements", "spec"),
    *("visit", "year", "needed_for", "reason"),
)
VIOLATION_COLUMNS = (
    *("kind", "status", "check", "element", "bus", "x", "y", "service", "limit", "unit"),
    *("base_worst", "base_hour", "base_duration_h", "plan_worst", "plan_hour", "plan_duration_h"),
)

BANKS_TABLE, SERIES_TABLE = "banks.csv", "series.csv"
ACTIONS_TABLE, VIOLATIONS_TABLE = "actions.csv", "violations.csv"

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def run_tables(outcome: Outcome) -> dict[str, bytes]:
    """The CSV files of a run folder, by name. A snapshot has no series.csv."""
    banks = outcome.result.banks
    files = {
        BANKS_TABLE: csv_bytes(bank_rows(banks), BANK_COLUMNS),
        ACTIONS_TABLE: csv_bytes(_action_rows(outcome), ACTION_COLUMNS),
        VIOLATIONS_TABLE: csv_bytes(_violation_rows(outcome), VIOLATION_COLUMNS),
    }
    if outcome.series:
        files[SERIES_TABLE] = _series_csv(outcome.series, banks)
    return files


def _action_rows(outcome: Outcome) -> list[CsvRow]:
    """A row per work order."""
    feeder, rows = outcome.feeder, []
    for number, action in enumerate(outcome.result.actions, start=1):
        row: CsvRow = {name: getattr(action, name, None) for name in ACTION_COLUMNS}
        row |= _coordinates(outcome, feeder.bus_number(action.bus))
        row |= _coordinates(outcome, feeder.bus_number(action.from_bus), "from_")
        if bank := action.bank:
            units = bank_units(bank)
            row |= {name: getattr(bank, name) for name in _ACTION_BANK}
            row |= {"units": units.quantity, "unit_kvar": units.kvar, "unit_kv": units.kv}
        row |= {f"{side}_settings": _settings_text(action, side) for side in ("old", "new")}
        poles = [pole.bus for pole in action.other_poles]
        rows.append(row | {"number": number, "other_poles": poles, "spec": str(action.spec)})
    return rows


def _settings_text(action: PlannedAction, side: str) -> str:
    return "; ".join(
        f"{setting.element} {setting.name} = {value} {setting.unit}".strip()
        for setting in action.settings
        if (value := getattr(setting, side))
    )


def _violation_rows(outcome: Outcome) -> list[CsvRow]:
    rows = []
    for found in outcome.violations:
        row: CsvRow = found._asdict() | _coordinates(outcome, found.bus)
        row["bus"] = None if found.bus is None else outcome.feeder.bus_names[found.bus]
        for side, worst in (("base", found.before), ("plan", found.after)):
            for name, value in zip(("worst", "hour", "duration_h"), worst, strict=True):
                row[f"{side}_{name}"] = None if value is None else round(value, 6)
        rows.append(row)
    return rows


def _coordinates(outcome: Outcome, bus: int | None, prefix: str = "") -> CsvRow:
    """The model's own, and never a place that the map has worked out."""
    x, y = (math.nan, math.nan) if bus is None else outcome.feeder.bus_xy[bus].tolist()
    return {} if math.isnan(x + y) else {f"{prefix}x": x, f"{prefix}y": y}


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
        {"plan": plan.name, "within_limits": plan.within_limits, "failure": plan.failure}
        | {"banks": " ".join(map(str, plan.banks)), "actions": " ".join(map(str, plan.actions))}
        | {name: getattr(plan.figures, name, None) for name in _PLAN_FIGURES}
        | {name: getattr(plan.economics, name, None) for name in _PLAN_ECONOMICS}
        for plan in plans
    ]


def _series_csv(series: SeriesView, banks: Sequence[Bank]) -> bytes:
    """A row per step, with the rated kvar that each new bank has in service."""
    figures = ("base_loss_kw", "plan_loss_kw", "base_source_pf", "plan_source_pf")
    arrays = {"hour": series.hours, "duration_h": series.weights_h}
    arrays |= {name: getattr(series, name) for name in figures}
    arrays |= {f"kvar_at_{bank.label}": series.bank_kvar[:, n] for n, bank in enumerate(banks)}
    rows = (
        {name: round(value, 6) for name, value in zip(arrays, step, strict=True)}
        for step in zip(*(array.tolist() for array in arrays.values()), strict=True)
    )
    return csv_bytes(rows, list(arrays))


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

"""A feeder's own banks and regulators, as tables that the screen and the page share."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from varplan.core.report.notation import MISSING, exact, hours, money, number
from varplan.models.equipment import BankService, ExistingBankReport, RegulatorReport, TapService

Service = TypeVar("Service", BankService, TapService)


class EquipmentRow(NamedTuple):
    bus: str
    cells: list[str]
    findings: tuple[str, ...]


class EquipmentTable(NamedTuple):
    title: str
    headings: list[str]
    words: list[int]
    """The columns that hold words. The others hold figures."""
    rows: list[EquipmentRow]


def equipment_tables(
    banks: Sequence[ExistingBankReport], regulators: Sequence[RegulatorReport], currency: str
) -> list[EquipmentTable]:
    """A figure that the plan changes reads 'today → with the plan'."""
    names = list(dict.fromkeys(unit.site for unit in regulators))
    # Sites are numbered only where that says which units go together.
    shared = 1 < len(names) < len(regulators)
    sites = {name: str(n) if shared else MISSING for n, name in enumerate(names, start=1)}
    tables = [
        _table(
            "Existing banks",
            [
                "Bank",
                "Bus",
                "kvar",
                "Control",
                "In service",
                "Most operations a day",
                "Saves a year",
            ],
            ("Bank", "Bus", "Control"),
            [_bank_row(bank, currency) for bank in banks],
        ),
        _table(
            "Regulators",
            [
                *("Regulator", "Site", "Bus", "Set point (V)", "Band (V)", "R, X (V)", "Base (V)"),
                *("Taps used", "Tap range", "Most changes a day"),
            ],
            ("Regulator", "Bus"),
            [_regulator_row(unit, sites[unit.site]) for unit in regulators],
        ),
    ]
    return [table for table in tables if table.rows]


def _table(
    title: str, headings: list[str], words: Sequence[str], rows: list[EquipmentRow]
) -> EquipmentTable:
    """Less its empty columns, such as a snapshot's operations."""
    kept = [i for i in range(len(headings)) if any(row.cells[i] != MISSING for row in rows)]
    return EquipmentTable(
        title,
        [headings[i] for i in kept],
        [column for column, i in enumerate(kept) if headings[i] in words],
        [row._replace(cells=[row.cells[i] for i in kept]) for row in rows],
    )


def _short(element: str) -> str:
    """The table's title gives the class."""
    return element.split(".", 1)[-1]


def _notes(device: ExistingBankReport | RegulatorReport) -> tuple[str, ...]:
    locked = ("No plan changes it.", *device.locks) if device.locks else ()
    return (*device.findings, *locked)


def _change(words: Callable[[Service], str], before: Service | None, after: Service | None) -> str:
    return " → ".join(dict.fromkeys(words(side) for side in (before, after) if side)) or MISSING


def _in_service(service: BankService) -> str:
    if service.hours_on is not None:
        return hours(service.hours_on)
    return {0.0: "off", 100.0: "on"}.get(service.in_service_pct, f"{service.in_service_pct:.0f}%")


def _bank_row(bank: ExistingBankReport, currency: str) -> EquipmentRow:
    cells = [
        *(_short(bank.name), bank.bus, exact(round(bank.kvar, 1)), bank.control),
        _change(_in_service, bank.before, bank.after),
        _change(lambda side: number(side.max_operations_per_day, 0), bank.before, bank.after),
        money(bank.annual_saving, currency),
    ]
    in_brief = "Control", "Follows", "Close at", "Open at"
    others = "; ".join(f"{n}: {text}" for n, text in bank.settings.items() if n not in in_brief)
    return EquipmentRow(bank.bus, cells, (*_notes(bank), *([f"{others}."] if others else [])))


def _taps(low: int, high: int) -> str:
    return " to ".join(number(tap, 0, signed=True) for tap in dict.fromkeys((low, high)))


def _regulator_row(unit: RegulatorReport, site: str) -> EquipmentRow:
    cells = [
        *(_short(unit.name), site, unit.bus, exact(unit.vreg), exact(unit.band)),
        f"{exact(unit.r)}, {exact(unit.x)}" if unit.r or unit.x else MISSING,
        number(unit.base_v, 1),
        _change(lambda side: _taps(side.lowest_tap, side.highest_tap), unit.before, unit.after),
        _taps(*unit.tap_range),
        _change(lambda side: number(side.max_tap_changes_per_day, 0), unit.before, unit.after),
    ]
    others = [f"{setting}." for setting in unit.other_settings]
    return EquipmentRow(unit.bus, cells, (*_notes(unit), *others))

"""A feeder's own banks and regulators, as tables that the screen and the page share."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from varplan.core.report.notation import MISSING, exact, hours, money, number
from varplan.models.equipment import BankService, ExistingBankReport, RegulatorReport, TapService

Service = TypeVar("Service", BankService, TapService)


class EquipmentRow(NamedTuple):
    cells: dict[str, str]
    """By heading."""
    findings: tuple[str, ...]


class EquipmentTable(NamedTuple):
    title: str
    rows: list[EquipmentRow]
    words: tuple[str, ...] = ("Bank", "Regulator", "Bus", "Control")
    """The headings of the columns that hold words. The others hold figures."""

    @property
    def headings(self) -> list[str]:
        """Of the columns that hold anything. A snapshot has no operations, for one."""
        cells = [row.cells for row in self.rows]
        return [name for name in cells[0] if any(own[name] != MISSING for own in cells)]


def equipment_tables(
    banks: Sequence[ExistingBankReport], regulators: Sequence[RegulatorReport], currency: str
) -> list[EquipmentTable]:
    """A figure that the plan changes reads 'today → with the plan'."""
    names = list(dict.fromkeys(unit.site for unit in regulators))
    # Sites are numbered only where that says which units go together.
    shared = 1 < len(names) < len(regulators)
    sites = {name: str(n) if shared else MISSING for n, name in enumerate(names, start=1)}
    tables = [
        EquipmentTable("Existing banks", [_bank_row(bank, currency) for bank in banks]),
        EquipmentTable("Regulators", [_regulator_row(u, sites[u.site]) for u in regulators]),
    ]
    return [table for table in tables if table.rows]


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
    sides = bank.before, bank.after
    cells = {
        "Bank": bank.name.partition(".")[2],
        "Bus": bank.bus,
        "kvar": exact(round(bank.kvar, 1)),
        "Control": bank.control,
        "In service": _change(_in_service, *sides),
        "Most operations a day": _change(lambda s: number(s.max_operations_per_day, 0), *sides),
        "Saves a year": money(bank.annual_saving, currency),
    }
    in_brief = "Control", "Follows", "Close at", "Open at"
    others = "; ".join(f"{n}: {text}" for n, text in bank.settings.items() if n not in in_brief)
    return EquipmentRow(cells, (*_notes(bank), *([f"{others}."] if others else [])))


def _taps(low: int, high: int) -> str:
    return " to ".join(number(tap, 0, signed=True) for tap in dict.fromkeys((low, high)))


def _regulator_row(unit: RegulatorReport, site: str) -> EquipmentRow:
    sides = unit.before, unit.after
    cells = {
        "Regulator": unit.name.partition(".")[2],
        "Site": site,
        "Bus": unit.bus,
        "Set point (V)": exact(unit.vreg),
        "Band (V)": exact(unit.band),
        "R, X (V)": f"{exact(unit.r)}, {exact(unit.x)}" if unit.r or unit.x else MISSING,
        "Base (V)": number(unit.base_v, 1),
        "Taps used": _change(lambda s: _taps(s.lowest_tap, s.highest_tap), *sides),
        "Tap range": _taps(*unit.tap_range),
        "Most changes a day": _change(lambda s: number(s.max_tap_changes_per_day, 0), *sides),
    }
    others = [f"{setting}." for setting in unit.other_settings]
    return EquipmentRow(cells, (*_notes(unit), *others))

"""Banks and regulators on the terminal: an action's settings, and the equipment that is there."""

from collections.abc import Sequence

from varplan.cli.console import print_table, say
from varplan.core.report.controller_sheet import controller_settings, service_rows
from varplan.core.report.equipment import equipment_tables
from varplan.core.report.notation import MISSING
from varplan.models.actions import PlannedAction
from varplan.models.bank import Bank, Controller
from varplan.models.equipment import ExistingBankReport, RegulatorReport

_COLUMNS = 80
# A page's typography would trouble a legacy console, and a script.
_ASCII = str.maketrans({MISSING: "-", "−": "-", "×": "x", "’": "'", "\xa0": " ", "→": "->"})


def plain(text: str) -> str:
    return text.translate(_ASCII)


def print_controllers(banks: Sequence[Bank]) -> None:
    """A column per bank, in as many tables as it takes to fit the screen."""
    columns = [_column(bank, bank.controller) for bank in banks if bank.controller]
    if not columns:
        return
    names = [name for name in columns[0] if any(column[name] != "-" for column in columns)]
    groups: list[list[dict[str, str]]] = []
    room = 0
    for column in columns:
        width = max(map(len, column.values())) + 2
        if width > room:
            groups.append([])
            room = _COLUMNS - max(map(len, names)) - 1
        groups[-1].append(column)
        room -= width
    for group in groups:
        heading, *rows = [[name, *(column[name] for column in group)] for name in names]
        say()
        print_table(heading, rows, left=range(len(heading)))


def _column(bank: Bank, control: Controller) -> dict[str, str]:
    settings = controller_settings(bank, control) | service_rows(bank)
    nominal_v = control.nominal_v if control.nominal_v != 120 else None
    settings["PT gives at nominal voltage"] = f"{nominal_v:g} V" if nominal_v else MISSING
    return {"Controller at bus": bank.label} | {
        name: plain(text) for name, text in settings.items()
    }


def print_settings(action: PlannedAction) -> None:
    """Those that change. The work order has them all."""
    rows = []
    for setting in action.settings:
        if setting.old != setting.new:
            old, new = (
                f"{v} {setting.unit}".strip() if v else "" for v in (setting.old, setting.new)
            )
            name = f"{setting.element.partition('.')[2]} {setting.name}".strip()
            rows.append((name, f"{old} → {new or 'none'}" if old else new))
    width = max((len(name) for name, _ in rows), default=0)
    for name, text in rows:
        say(plain(f"   {name:{width}}  {text}"))


def print_equipment(
    banks: Sequence[ExistingBankReport], regulators: Sequence[RegulatorReport], currency: str
) -> None:
    for table in equipment_tables(banks, regulators, currency):
        say()
        say(table.title, bold=True)
        rows = [list(map(plain, row.cells)) for row in table.rows]
        print_table(table.headings, rows, left=table.words)
        for row in table.rows:
            if row.findings:
                say(plain(f"- {row.cells[0]}: {' '.join(row.findings)}"))

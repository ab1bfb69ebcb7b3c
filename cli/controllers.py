"""Banks and regulators on the terminal: an action's settings, and the equipment that is there."""

from collections.abc import Sequence

from varplan.cli.console import print_table, say
from varplan.core.report.equipment import equipment_tables
from varplan.core.report.notation import MISSING
from varplan.core.report.work_orders import service_rows
from varplan.models.actions import PlannedAction
from varplan.models.equipment import ExistingBankReport, RegulatorReport

_COLUMNS = 80
# A page's typography would trouble a legacy console, and a script.
_ASCII = str.maketrans({MISSING: "-", "−": "-", "×": "x", "’": "'", "\xa0": " ", "→": "->"})


def plain(text: str) -> str:
    return text.translate(_ASCII)


def print_controllers(actions: Sequence[PlannedAction]) -> None:
    """A column per new switched bank, in as many tables as it takes to fit the screen."""
    columns = [
        {"Controller at bus": action.bank.label}
        | {setting.name: setting.new for setting in action.settings}
        | service_rows(action.bank)
        for action in actions
        if action.kind == "add" and action.bank and action.bank.controller
    ]
    names = list(dict.fromkeys(name for column in columns for name in column))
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
        heading, *rows = [[name, *(column.get(name, "-") for column in group)] for name in names]
        say()
        print_table(heading, rows, left=range(len(heading)))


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
        headings = table.headings
        rows = [[plain(row.cells[name]) for name in headings] for row in table.rows]
        words = [n for n, name in enumerate(headings) if name in table.words]
        print_table(headings, rows, left=words)
        for cells, row in zip(rows, table.rows, strict=True):
            if row.findings:
                say(plain(f"- {cells[0]}: {' '.join(row.findings)}"))

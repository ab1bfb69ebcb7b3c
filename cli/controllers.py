"""The settings of switched banks, as a table that a technician can enter."""

from collections.abc import Sequence

from varplan.cli.console import print_table, say
from varplan.core.report.controller_sheet import controller_settings
from varplan.core.report.notation import MISSING
from varplan.models.bank import Bank, Controller

_COLUMNS = 80
_ASCII = str.maketrans({MISSING: "-", "−": "-", "×": "x", "’": "'"})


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
    settings = controller_settings(bank, control).items()
    return {"Controller at bus": bank.label} | {
        name: text.translate(_ASCII) for name, text in settings
    }

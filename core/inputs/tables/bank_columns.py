"""The size and mode columns, which price lists and plans have in common."""

from varplan.core.files.diagnostics import quoted
from varplan.core.inputs.tables.headers import KVAR_PER_UNIT, Heading, words_of
from varplan.core.inputs.tables.table import Table
from varplan.models.bank import BANK_MODES, BankMode
from varplan.models.errors import suggestion

_MODES: dict[str, BankMode] = {
    "fixed": "fixed",
    "semiautomatic": "semi-automatic",
    "semiauto": "semi-automatic",
    "automatic": "automatic",
    "auto": "automatic",
    "seasonal": "seasonal",
}
_MODE_HEADINGS = ("mode", "bank_mode", "switching_mode", "switching")
_SIZE_HEADINGS = ("size", "bank_size", "rating", "q")


def bank_role(heading: Heading) -> str | None:
    if heading.name in _MODE_HEADINGS:
        return "mode"
    if heading.has("per", "cost", "price", "step", "phase", "pct") or "/" in heading.text:
        return None
    if heading.unit(KVAR_PER_UNIT) or heading.name in _SIZE_HEADINGS:
        return "kvar"
    return None


def read_sizes_kvar(table: Table, column: int) -> list[float | None]:
    """None where a problem was reported."""
    heading_unit = table.headings[column].unit(KVAR_PER_UNIT) or "kvar"
    sizes: list[float | None] = []
    for row, quantity in zip(table.rows, table.quantities(column), strict=True):
        value, unit = quantity or (0.0, "")
        size_kvar = round(value * KVAR_PER_UNIT.get(unit or heading_unit, 0.0), 9)
        usable = 0 < size_kvar < float("inf")
        if not usable:
            table.report_cell(row, column, "Give a number of kvar above 0.", "the size")
        sizes.append(size_kvar if usable else None)
    return sizes


def read_modes(table: Table) -> list[BankMode | None]:
    column = table.column("mode")
    if column is None:
        _report_unlabelled_modes(table)
        return [None] * len(table.rows)
    modes = []
    for row, cell in zip(table.rows, table.cells(column), strict=True):
        modes.append(_mode(cell))
        if modes[-1] is None and cell.lower() not in ("", "-", "any", "all"):
            table.problems.add(
                row.line,
                f"the mode {quoted(cell)} is unknown.{suggestion(cell, BANK_MODES)}"
                f" The modes are {', '.join(BANK_MODES)}.",
            )
    return modes


def _mode(cell: str) -> BankMode | None:
    return _MODES.get("".join(words_of(cell)))


def _report_unlabelled_modes(table: Table) -> None:
    # The cells are the test, because 'model' and 'code' are as near to 'mode' as any slip.
    for column, heading in enumerate(table.headings):
        cells = {row.cell(column) for row in table.rows} - {""}
        if table.roles[column] is None and cells and all(map(_mode, cells)):
            table.problems.add(
                table.header_line,
                f"the column {quoted(heading.text)} holds bank modes. Did you mean 'mode'?",
            )

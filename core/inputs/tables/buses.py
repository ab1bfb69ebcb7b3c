"""Read a list of bus names."""

import re
from pathlib import Path

from varplan.core.inputs.tables.cells import Row, is_prose
from varplan.core.inputs.tables.headers import Heading
from varplan.core.inputs.tables.table import Table, read_table

_BUS_HEADING = re.compile(
    r"(candidate_?)?(bus|buses|busbar)(_?(name|names|id|no|nr|number))?|candidates?|node_(name|id)"
)


def bus_role(heading: Heading) -> str | None:
    return "bus" if _BUS_HEADING.fullmatch(heading.name) else None


def plain_name(cell: str) -> str:
    """A name without the guards that keep a spreadsheet from computing it: '=a or ="007"."""
    if guarded := re.fullmatch(r'="(.*)"', cell):
        return guarded[1]
    return cell[1:] if re.match(r"'[-=+@\d]", cell) and not cell.endswith("'") else cell


def read_bus_list(path: Path, encoding: str | None = None) -> tuple[str, ...]:
    """The names in the file's order, each once. OpenDSS ignores letter case, so this does too."""
    table = read_table(path, bus_role, encoding)
    column = table.column("bus")
    if column is None:
        names = _bare_names(table)
    elif sum(bool(heading.text) for heading in table.headings) > 1:
        table.drop_total(column)
        names = table.cells(column)
    else:
        names = _listed_names(table.rows)
    distinct: dict[str, str] = {}
    for name in map(plain_name, filter(None, names)):
        distinct.setdefault(name.lower(), name)
    if not distinct:
        table.problems.add(None, "no bus is named. Give one name on each line.")
    table.problems.raise_if_any()
    return tuple(distinct.values())


def _bare_names(table: Table) -> list[str]:
    rows = table.rows
    while len(rows) > 1 and is_prose(rows[0].filled[0]) and not is_prose(rows[-1].filled[0]):
        rows = rows[1:]
    widths = {len(row.filled) for row in rows}
    if len(rows) > 2 and len(widths) == 1 and widths != {1}:
        table.report_missing(["bus"], "bus,note")
    return _listed_names(rows)


def _listed_names(rows: list[Row]) -> list[str]:
    names: list[str] = []
    for row in rows:
        text = re.split(r"\s(?:#\s|!|//)", "\t".join(row.filled))[0]
        for item in re.split(r"[,;\t\n]", text):
            # '671 675' is two buses, but 'Bus 1' and 'Glen Lyn' are one each.
            words = item.split()
            is_list = all(re.search(r"\d", w) for w in words) or (len(words) > 2 and item.islower())
            names += words if is_list else [item.strip()]
    return [name.strip('"') if name.startswith('"') else name for name in names]

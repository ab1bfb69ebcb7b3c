"""Keep a rating, a limit or a meter's constant from passing for the load."""

import re
from itertools import pairwise

from varplan.core.files.diagnostics import quoted
from varplan.core.inputs.profile.named import NamedColumn
from varplan.core.inputs.profile.roles import phase_columns, sample
from varplan.core.inputs.tables.numbers import read_number
from varplan.core.inputs.tables.table import Table

_RATING = re.compile(r"(?i)limit|rating|(?<![a-z])rated|capacity|nameplate|set.?point|contract")
_SIZES = ("kw", "multiplier", "load", "kva", "amps")
_SEASONAL_SHARE = 0.002
"""A rating that changes each month does so in fewer of a year's hours than this."""
_DAILY_SHARE = 0.05
"""Likewise for a value that changes each day, such as the day's peak."""


def _share_changing(table: Table, column: int) -> float:
    """Of the rows, those that differ from the one before. The last rows may be totals."""
    cells = list(filter(None, table.cells(column)))
    cells = cells[: max(len(cells) - 3, 4)]
    return sum(a != b and _differ(a, b) for a, b in pairwise(cells)) / max(len(cells), 1)


def _differ(one: str, other: str) -> bool:
    """3600 and 3600.0 do not."""
    a, b = read_number(one), read_number(other)
    return not (a and b and {*a.values.items()} & {*b.values.items()})


def is_constant(table: Table, column: int) -> bool:
    return _share_changing(table, column) <= _SEASONAL_SHARE


def set_constants_aside(table: Table, named: dict[int, NamedColumn], spare: list[int]) -> list[int]:
    """Returns those of `spare`, the numbers under unknown headings, that could be the load."""
    headed, reactive = table.columns(*_SIZES), table.columns("kvar", "reactive")
    shares = {column: _share_changing(table, column) for column in (*headed, *reactive, *spare)}
    powers = table.columns("kw", "load")
    constants = {c for c in shares if shares[c] <= _SEASONAL_SHARE}
    constants |= {c for c in powers if shares[c] <= _DAILY_SHARE * max(shares[p] for p in powers)}
    ratings = {c for c in (*headed, *reactive) if _RATING.search(table.headings[c].text)}
    varying = [c for c in (*headed, *spare) if c not in constants | ratings]
    if not varying:
        return spare
    kept = {*named, *spare}
    for role in (*_SIZES, "kvar", "reactive", None):
        phases = {*phase_columns(table, table.columns(role))}
        kept |= phases if phases - constants else set()
    is_known = varying[0] in headed or named.keys() & headed
    for column in sorted((constants | ratings if is_known else constants) - kept):
        role, table.roles[column] = table.roles[column], "ignore"
        value = "".join(sample(table, column)[:1])
        said = f"{table.label(column)} hardly changes from {quoted(value)}"
        if role == "multiplier":
            is_applied = any(abs(one.factor) != 1 for one in named.values())
            if not is_applied and not re.fullmatch(r"(1([.,]0*)?)?", value):
                table.warnings.append(
                    f"{said}, like a meter's constant, and was not applied. If the readings lack"
                    f" it, give --columns kw=NAME*{value}."
                )
        elif column in ratings or named.keys() & (headed if column in headed else reactive):
            continue
        elif is_known or column in reactive:
            table.warnings.append(
                f"{said}, like a rating, and was left out. --columns can name it."
            )
        else:
            raise table.problems.fatal(
                table.header_line,
                f"{said}, like a rating, while {table.label(varying[0])} varies. Name the load, as"
                " in --columns kw=NAME.",
            )
    return [column for column in varying if column in spare] or spare

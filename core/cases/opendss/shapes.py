"""Point out the shapes whose data do not match their number of points.

OpenDSS says nothing of them: it repeats a short file, and reads a blank line or cell as 0.
"""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache

from varplan.core.cases.opendss.data import DataFile
from varplan.core.cases.opendss.model_files import place
from varplan.core.cases.opendss.parsed_script import Statement
from varplan.core.cases.opendss.syntax import Parameter, is_yes, number, parameters
from varplan.models.bounds import MAX_EMPTY_POINTS
from varplan.models.errors import InputError

SHAPE_CLASSES = ("loadshape", "tshape", "priceshape")
_ARRAYS = ("mult", "pmult", "qmult", "hour", "temp", "price")
_FILES = ("csvfile", "pqcsvfile", "sngfile", "dblfile")
_BYTES = {"sngfile": 4, "dblfile": 8}


def shape_faults(statements: Sequence[Statement]) -> Iterator[tuple[int, str]]:
    """The index of each statement that has one, and the warning.

    Data that the engine cannot read at all are noted as problems of the statement.
    """
    points: dict[str, int] = {}
    timed: set[str] = set()
    empty = 0
    for index, statement in enumerate(statements):
        edit = statement.edit
        if not edit or edit.element_class not in SHAPE_CLASSES:
            continue
        shape = edit.element
        if statement.command == "new":
            points[shape] = 0
        for name, parameter in edit.pairs:
            if name == "npts" and (stated := number(parameter.value)) is not None:
                points[shape] = round(stated)
            elif name in ("npts", "like"):
                points.pop(shape, None)
            elif name in ("interval", "minterval", "sinterval") and number(parameter.value) == 0:
                timed.add(shape)
            elif name in _ARRAYS + _FILES and shape in points:
                found, fault = _fault(statement, name, parameter, points[shape], shape in timed)
                empty += max(points[shape] - found, 0)
                if empty > MAX_EMPTY_POINTS:
                    raise InputError(
                        f"{place(statement.origin)}: {shape} has npts={points[shape]}, and only"
                        f" {found:,} values. Set npts to the number of values."
                    )
                if fault:
                    yield index, f"{place(statement.origin)}: {shape} {fault}"
    _non_numbers.cache_clear()


def _fault(
    statement: Statement, name: str, parameter: Parameter, points: int, timed: bool
) -> tuple[int, str]:
    """The number of values that a property gives, and what is wrong with them."""
    form, reference, options = name, parameter.written, {}
    if name in _ARRAYS and "=" in parameter.value:
        first, *rest = parameters(parameter.written[1:-1], {}) or [parameter]
        form, reference = first.name.lower(), first.value
        options = {option.name.lower()[:1]: option.value for option in rest}
    file = next((file for file in statement.data if file.name == reference), None)
    blank: Sequence[int] = ()
    if file is None:
        if form not in _ARRAYS:
            return points, ""
        found = len(parameter.value.replace(",", " ").split())
    elif isinstance(file.content, bytes):
        found = len(file.content) // (_BYTES[form] * (2 if timed and name in _FILES else 1))
    else:
        heading = is_yes(options.get("h", ""))
        column = int(col) if (col := options.get("c", "")).isdecimal() else 1
        found = file.content.rstrip(" \t,\n").count("\n") + bool(file.content.strip()) - heading
        odd = [row for row in _non_numbers(file, column) if heading < row[0] <= points + heading]
        blank = [line for line, cell in odd if not cell]
        if not found:
            statement.problems += (f"{file.label} holds no values. Export it again.",)
        elif worded := next((row for row in odd if row[1]), None):
            statement.problems += (
                f"{file.label}, line {worded[0]}, has '{worded[1][:30]}' where a number is needed."
                " Correct it or remove the line. For one heading, write (file=... header=yes).",
            )
    source = f"{file.label} holds" if file else f"{name} lists"
    if not points:
        return found, f"is empty, as no npts comes before its values. Put npts={found} first."
    if found < points:
        rest_of_it = "repeats them" if file else "takes the rest as 0"
        return found, (
            f"has npts={points}, but {source} only {found:,} values, and OpenDSS {rest_of_it}."
            " Complete the data, or correct npts."
        )
    if file and blank:
        return found, (
            f"has no value at {file.label}, line {blank[0]} ({len(blank):,} in all), and OpenDSS"
            " reads 0 there. Fill in the value, or remove the line."
        )
    if found > points:
        return found, (
            f"has npts={points}, but {source} {found:,} values, and only the first {points:,} are"
            " used. To use them all, correct npts."
        )
    return found, ""


@lru_cache(maxsize=64)
def _non_numbers(file: DataFile, column: int) -> list[tuple[int, str]]:
    """The lines, counted from 1, whose cell in this column is empty or text, with that text."""
    assert isinstance(file.content, str)
    text = "\n" + file.content
    before = rf"(?:(?:[^,\n]*+,){{{min(max(column - 1, 0), 10**6)}}}|(?=[ \t]*+\n))"
    rows, row, counted = [], 0, 0
    for match in re.finditer(rf'\n(?={before}[ \t"]*+(?:[,\n!]|([^-+.\d(\[][^,\n]*+)))', text):
        row += text.count("\n", counted, match.end())
        counted = match.end()
        rows.append((row, match[1] or ""))
    return rows

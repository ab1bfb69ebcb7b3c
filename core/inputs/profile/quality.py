"""Find the rows that an export's quality columns mark as bad."""

import re
from collections import Counter

import numpy as np

from varplan.core.files.diagnostics import listing, quoted
from varplan.core.inputs.profile.grid import MAX_MISSING_SHARE, Flags
from varplan.core.inputs.profile.roles import is_other_quantity, sample
from varplan.core.inputs.tables.table import Table

_BAD = re.compile(
    r"(?i)(?<!no )\b(bad|invalid|fail|error|suspect|questionable|uncertain|missing|stale|offline"
    r"|not (good|ok|valid)|time ?out)"
)
_GOOD = re.compile(r"(?i)|good.*|ok|valid|normal|actual|no error")
_CODE = re.compile(r"(?i)-?[0-9]{1,10}(\.0+)?|0x[0-9a-f]{1,8}|true|false")
_OPC_CODES = {str(code) for code in range(256)}
_OPC_GOOD = range(192, 256)


def adopt_quality_codes(table: Table) -> None:
    """OPC's 192 in most rows marks a column of quality, even one that is headed Q."""
    for column, role in enumerate(table.roles):
        if role in (None, "reactive") and not is_other_quantity(table.headings[column]):
            cells = sample(table, column)
            if cells.count("192") > 0.75 * len(cells) and set(cells) <= _OPC_CODES:
                table.roles[column] = "quality"


def bad_rows(table: Table) -> Flags:
    """By row. What a code was taken to mean is added to the table's warnings."""
    found = np.zeros(len(table.rows), bool)
    for column in table.columns("quality"):
        cells = table.cells(column)
        bad = _bad_flags(Counter(cells), table.label(column), table.warnings)
        found |= np.array([cell in bad for cell in cells], bool)
    return found


def _bad_flags(counts: Counter[str], label: str, warnings: list[str]) -> set[str]:
    bad = {flag for flag in counts if _BAD.search(flag.replace("_", " "))}
    others = [flag for flag, _ in counts.most_common() if flag not in bad]
    codes = [flag for flag in others if _CODE.fullmatch(flag)]
    if codes:
        opc_good = [code for code in codes if code.isdecimal() and int(code) in _OPC_GOOD]
        # Systems disagree on whether 0 or 1 is good, but most of an export is.
        good = opc_good or ([] if others[0] == "" else codes[:1])
        rare = [code for code in codes if code not in good]
        if rare and (
            opc_good or sum(counts[c] for c in rare) <= MAX_MISSING_SHARE * counts.total()
        ):
            warnings.append(
                f"In {label}, {_listed(good) or 'an empty cell'} was taken to mean good. The rows"
                f" with {_listed(rare)} are gaps. --columns ignore=NAME keeps them."
            )
            bad |= set(rare)
            others = [flag for flag in others if flag not in codes]
    if unknown := [flag for flag in others[1:] if not _GOOD.fullmatch(flag)]:
        warnings.append(
            f"{label} also holds {_listed(unknown)}, which varplan does not know as good or bad."
            " Those rows were kept. Empty their readings if they are bad."
        )
    return bad


def _listed(flags: list[str]) -> str:
    return listing([quoted(flag) for flag in flags], 5)

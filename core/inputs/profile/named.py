"""The columns that the user names with --columns."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from varplan.core.files.diagnostics import quoted
from varplan.core.inputs.profile.roles import profile_role
from varplan.core.inputs.tables.headers import Heading, RoleOf, words_of
from varplan.core.inputs.tables.table import Table
from varplan.models.errors import InputError, suggestion

_QUANTITIES = {
    **dict.fromkeys(("kw", "mw", "w", "kwh", "mwh", "wh"), "kw"),
    **dict.fromkeys(("kvar", "mvar", "var", "kvarh", "mvarh", "varh"), "kvar"),
    **dict.fromkeys(("kva", "mva"), "kva"),
    **{key: key for key in ("amps", "pf", "multiplier", "kvar_multiplier")},
}
_ROLES = {
    **_QUANTITIES,
    **{key: key for key in ("time", "hour", "quality", "tag", "unit", "ignore")},
    "date": "time",
    "value": "load",
}
_SCALED = re.compile(r"(-?)(.+?)(?:\*([0-9]{1,9}(?:\.[0-9]+)?))?")
_LISTED = 20


class NamedColumn(NamedTuple):
    """One KEY=NAME of --columns."""

    key: str
    """Without its phase. That of a quantity is also its unit."""
    phase: str
    name: str
    factor: float = 1.0

    @property
    def role(self) -> str:
        return _ROLES[self.key]


def parse_named(items: Sequence[str]) -> list[NamedColumn]:
    named: list[NamedColumn] = []
    for item in items:
        key, equals, name = (part.strip() for part in item.partition("="))
        if not equals and named:  # a heading with a comma in it
            named[-1] = named[-1]._replace(name=f"{named[-1].name}, {item}")
            continue
        key, phase = key.lower().replace("-", "_"), ""
        if key[-2:] in ("_a", "_b", "_c") and key[:-2] in _QUANTITIES:
            key, phase = key[:-2], key[-1]
        if key not in _ROLES or not name:
            raise InputError(
                f"--columns has {quoted(item)}.{suggestion(key, _ROLES) * (key not in _ROLES)}"
                " Write it like time=NAME,kw=NAME,kvar=NAME. The keys are"
                f" {', '.join(_ROLES)}; add _a, _b or _c for a phase."
            )
        named.append(NamedColumn(key, phase, name))
    return named


def with_named(named: Sequence[NamedColumn]) -> RoleOf:
    """Roles by heading, so that a header is found even if only the user's names are in it."""
    names = {words_of(one.name.partition("*")[0]) for one in named if len(one.name) > 2}

    def role_of(heading: Heading) -> str | None:
        return profile_role(heading) or ("named" if heading.words in names else None)

    return role_of


def assign(
    table: Table, named: Sequence[NamedColumn], assigned: dict[int, NamedColumn]
) -> list[NamedColumn]:
    """Give columns their roles, and note them in `assigned`. Returns those that are not there."""
    absent = []
    for one in named:
        column, scaled = _find(table, one.name), _SCALED.fullmatch(one.name)
        if column is None and scaled and one.key in _QUANTITIES:
            column = _find(table, scaled[2].strip())
            factor = float(scaled[1] + (scaled[3] or "1"))
            one = one if column is None else one._replace(factor=factor)
        if column is None:
            absent.append(one)
        elif column in assigned:
            raise table.problems.fatal(
                table.header_line,
                f"--columns gives {quoted(one.name)} two meanings, {assigned[column].key} and"
                f" {one.key}. Keep one.",
            )
        else:
            assigned[column], table.roles[column] = one, one.role
    return absent


def refuse_absent(table: Table, absent: Sequence[NamedColumn]) -> None:
    headings = [heading.text for heading in table.headings if heading.text]
    there = f"Its columns are {', '.join(map(quoted, headings[:_LISTED]))}." if headings else ""
    for one in absent:
        table.problems.add(
            table.header_line,
            f"--columns has {one.key}={quoted(one.name)}, and there is no such column."
            f"{suggestion(one.name, headings)} {there} Give a heading, a letter or a number.",
        )
    table.problems.raise_if_any()


def _find(table: Table, name: str) -> int | None:
    """By its heading, with or without the unit; else by a spreadsheet's letter, or its number."""
    words = () if re.match(r"-|.*\*", name) else words_of(name)
    for found in (
        [column for column, h in enumerate(table.headings) if h.text.lower() == name.lower()],
        [column for column, h in enumerate(table.headings) if words and h.words == words],
        [column for column, h in enumerate(table.headings) if words and h.name == "_".join(words)],
    ):
        if len(found) > 1:
            raise table.problems.fatal(
                table.header_line,
                f"--columns names {quoted(name)}, and {len(found)} columns are headed so. Give the"
                f" number of one: {' or '.join(str(column + 1) for column in found)}.",
            )
        if found:
            return found[0]
    number = int(name) if re.fullmatch(r"[0-9]{1,4}", name) else 0
    number = ord(name.lower()) - ord("a") + 1 if re.fullmatch(r"[A-Za-z]", name) else number
    return number - 1 if 0 < number <= len(table.headings) else None

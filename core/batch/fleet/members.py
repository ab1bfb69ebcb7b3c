"""Which feeders a fleet holds, and the study of each."""

import glob
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from varplan.core.cases.load import is_built_in
from varplan.core.files.diagnostics import quoted
from varplan.core.files.paths import locate
from varplan.core.inputs.loading import load_inputs
from varplan.core.inputs.study.reader import make_study
from varplan.core.inputs.study.settings import SETTINGS
from varplan.core.inputs.tables.feeders import read_feeder_table
from varplan.core.runs.manifest import MANIFEST
from varplan.core.runs.run_folder import STUDY
from varplan.models.errors import InputError, suggestion
from varplan.models.study import Study, merged

_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls")
_TABLE_HEADER = re.compile(rb"(?i)\W*(case|name)s?\s*([,;\t|]|$)")
_READING = ("date_order", "columns", "leave_out", "allocate")
_COLUMNS = {
    column: setting
    for setting in SETTINGS.values()
    if setting.name not in ("case", "format_version", "workers", "load_levels")
    for column in (setting.name, "_".join(setting.key))
}


@dataclass(frozen=True)
class Member:
    case: str
    """As the user wrote it, or as a pattern matched it."""
    source: str
    """A built-in name, or the path of its case or study file."""
    name: str
    """The user's own name for it, if any."""
    study: Study | InputError


@dataclass(frozen=True)
class _Entry:
    case: str
    source: str
    name: str = ""
    settings: Mapping[str, Any] = field(default_factory=dict)
    place: str = ""


def list_members(
    cases: Sequence[str],
    settings: Mapping[str, Any],
    shared: str | None = None,
    *,
    flags: bool = True,
) -> list[Member]:
    """Raises InputError for what is wrong with the whole fleet. A feeder keeps its own faults.

    `shared` is a study file for every feeder that is not itself one.
    """
    if shared is not None and not _is_study_file(shared):
        raise InputError(f"--study is {quoted(shared)}. Name a .toml study file.")
    entries: dict[tuple[str, str, str], _Entry] = {}
    problems: list[str] = []
    for given in cases:
        try:
            for entry in _entries(given, settings.get("encoding")):
                place = entry.source if is_built_in(entry.source) else _real(entry.source)
                entries.setdefault((place, entry.name, repr(entry.settings)), entry)
        except InputError as error:
            problems += error.problems
    if not entries and not problems:
        problems.append("The fleet has no feeder. Name cases, patterns or a table of them.")
    if problems:
        raise InputError(*problems)
    members = [_member(entry, settings, shared, flags) for entry in entries.values()]
    studies = [member.study for member in members if isinstance(member.study, Study)]
    if not studies:
        _study("demo", settings, shared, flags)  # if what they share is at fault, say so once
    elif tables := {name: settings[name] for name in ("catalog", "profile") if name in settings}:
        reading = {name: getattr(studies[0], name) for name in _READING if "profile" in tables}
        load_inputs(make_study("demo", tables | reading | {"encoding": studies[0].encoding}))
    return members


def _real(path: str) -> str:
    return path if "\0" in path else os.path.normcase(os.path.realpath(path))


def _is_study_file(path: str) -> bool:
    return path.lower().endswith(".toml")


def _study(source: str, settings: Mapping[str, Any], shared: str | None, flags: bool) -> Study:
    if shared is None or _is_study_file(source):
        return make_study(source, settings, flags=flags)
    return make_study(shared, {**settings, "case": source}, flags=flags)


def _member(entry: _Entry, settings: Mapping[str, Any], shared: str | None, flags: bool) -> Member:
    study: Study | InputError
    try:
        study = _study(
            entry.source, merged(settings, entry.settings), shared, flags and not entry.settings
        )
    except InputError as error:
        study = InputError(*(entry.place + problem for problem in error.problems))
    return Member(entry.case, entry.source, entry.name, study)


def _entries(given: str, encoding: str | None) -> Iterator[_Entry]:
    for case in _matches(given, Path()):
        if _is_table(case):
            yield from _table_entries(locate(case), encoding)
        else:
            yield _Entry(case, _source(case, Path()))


def _source(case: str, folder: Path) -> str:
    if is_built_in(case):
        return case.lower()
    path = str(locate(case, folder))
    return f"./{path}" if is_built_in(path) else path


def _matches(given: str, folder: Path) -> list[str]:
    """Windows shells leave patterns to the program. After the first * or ?, case is ignored."""
    if not re.search(r"[*?\[]", given) or os.path.lexists(locate(given, folder)):
        return [given]
    pattern = os.path.expanduser(given.replace("\\", "/"))  # noqa: PTH111  (it is not a path yet)
    if os.name != "nt" and "[" not in pattern:
        fixed, wild = re.split(r"(?=[*?])", pattern, maxsplit=1)
        pattern = fixed + re.sub(r"[A-Za-z]", lambda m: f"[{m[0].lower()}{m[0].upper()}]", wild)
    found = glob.glob(pattern, root_dir=folder, recursive=True)  # noqa: PTH207
    files = [name for name in found if (folder / name).is_file() and not _is_output(folder / name)]
    if not files:
        raise InputError(
            f"The pattern {quoted(given)} matches no file in {folder.absolute()}. Name the cases'"
            ' own files, like "feeders/*/Master.dss".'
        )
    return sorted(files, key=lambda name: (name.casefold(), name))


def _is_output(path: Path) -> bool:
    """A run folder's copy of a model is not another feeder."""
    return any(
        (folder / MANIFEST).is_file() and (folder / STUDY).is_file()
        for folder in path.absolute().parents[:2]
    )


def _is_table(case: str) -> bool:
    if not case.lower().endswith(".txt"):
        return case.lower().endswith(_TABLE_SUFFIXES)
    try:  # IEEE Common Data Format cases are .txt files too
        with locate(case).open("rb") as file:
            return bool(_TABLE_HEADER.match(file.readline(1000).replace(b"\0", b"")))
    except (OSError, ValueError):
        return False


def _table_entries(path: Path, encoding: str | None) -> Iterator[_Entry]:
    rows = read_feeder_table(path, encoding)
    columns = dict.fromkeys(column for row in rows for column in row.settings if column != "name")
    if unknown := [column for column in columns if column not in _COLUMNS]:
        raise InputError(
            *(
                f"{path}: the column {quoted(column)} is not a setting of a feeder."
                f"{suggestion(column, [*_COLUMNS, 'name'])} Rename it, or call it 'notes'."
                for column in unknown
            )
        )
    for row in rows:
        settings: dict[str, Any] = {}
        for column, text in row.settings.items():
            if setting := _COLUMNS.get(column):
                holder = settings.setdefault(setting.table, {}) if setting.table else settings
                beside = locate(text, path.parent)
                is_file = setting.takes(Path) or (
                    setting.name in ("candidates", "exclude") and os.path.isfile(beside)  # noqa: PTH113
                )
                holder[setting.name] = str(beside) if is_file else text
                if setting.name == "scenario":
                    names = filter(None, map(str.strip, re.split("[,;]", text)))
                    holder["scenario"] = [str(locate(name, path.parent)) for name in names]
        name, place = row.settings.get("name", ""), f"{path}, line {row.line}: "
        for case in _matches(row.case, path.parent):
            yield _Entry(case, _source(case, path.parent), name, settings, place)

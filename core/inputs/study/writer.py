"""Write a study as the TOML file that reads back as the same study."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from varplan.core.cases.load import is_built_in
from varplan.core.files.paths import relative_to_folder
from varplan.core.inputs.study.settings import TABLES
from varplan.core.inputs.study.toml_text import RECORD_HEADER, UNSET
from varplan.models.study import Study

_SHORT_ESCAPE = re.compile(r"\\(.)")
_CONTROLS = {"b": "\b", "t": "\t", "n": "\n", "f": "\f", "r": "\r", "e": "\x1b"}


def study_toml(study: Study, folder: Path) -> bytes:
    """For a file in `folder`. TOML has no null, so a setting that is not set is a comment."""
    values = study.model_dump()
    _mark_unset(values, Study.model_validate(_filled(values)).model_dump())
    if not is_built_in(study.case):
        case = relative_to_folder(Path(study.case), folder)
        values["case"] = f"./{case}" if is_built_in(case) else case
    for name in ("catalog", "profile", "prices"):
        values[name] = values[name] and relative_to_folder(values[name], folder)
    for entry in values["scenario"]:
        entry["script"] = relative_to_folder(entry["script"], folder)
    for name in ("pin", "banks", "actions", "scenario"):
        values[name] = values[name] and [_filled(bank) for bank in values[name]]
    # A list of tables may be written as [[sections]], which have to follow the plain settings.
    listed = "pin", "banks", "actions", "load_levels", "scenario"
    lists = {name: values.pop(name) for name in listed if values[name]}
    sections = [name for name, value in values.items() if isinstance(value, Mapping)]
    tables = [f"\n[{name}]\n{_lines(values.pop(name))}" for name in sections]
    text = RECORD_HEADER + _lines(values) + tomli_w.dumps(lists) + "".join(tables)
    return text.encode("utf-8", errors="replace")


def _mark_unset(values: dict[str, Any], read_back: Mapping[str, Any]) -> None:
    """A setting that is not set has to say so, if its default or its preset would set it."""
    for name, value in values.items():
        if name in TABLES:
            _mark_unset(value, read_back[name])
        elif value is None and read_back[name] is not None:
            values[name] = UNSET


def _filled(values: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: _filled(value) if isinstance(value, Mapping) else value
        for name, value in values.items()
        if value is not None
    }


def _lines(values: Mapping[str, Any]) -> str:
    return "".join(
        f"# {name} is not set\n" if value is None else _line(name, value)
        for name, value in values.items()
    )


def _line(name: str, value: object) -> str:
    r"""A line break is written \u000a, since the reader takes \n in a path for Windows's."""
    return _SHORT_ESCAPE.sub(
        lambda found: f"\\u{ord(_CONTROLS[found[1]]):04x}" if found[1] in _CONTROLS else found[0],
        tomli_w.dumps({name: value}),
    )

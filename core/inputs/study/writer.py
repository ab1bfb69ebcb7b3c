"""Write a study as the TOML file that reads back as the same study."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from varplan.core.cases.load import is_built_in
from varplan.core.files.paths import relative_to_folder
from varplan.core.inputs.study.settings import TABLES
from varplan.models.study import Study

HEADER = "# Every setting of a varplan run. Paths start at this file's folder.\n"


def study_toml(study: Study, folder: Path) -> bytes:
    """For a file in `folder`. TOML has no null, so a setting that is not set is a comment."""
    values = study.model_dump()
    if not is_built_in(study.case):
        case = relative_to_folder(Path(study.case), folder)
        values["case"] = f"./{case}" if is_built_in(case) else case
    for name in ("catalog", "profile"):
        values[name] = values[name] and relative_to_folder(values[name], folder)
    for name in ("pin", "banks", "actions"):
        values[name] = values[name] and [_filled(bank) for bank in values[name]]
    # A list of tables may be written as [[sections]], which have to follow the plain settings.
    listed = "pin", "banks", "actions", "load_levels"
    lists = {name: values.pop(name) for name in listed if values[name]}
    tables = [f"\n[{name}]\n{_lines(values.pop(name))}" for name in TABLES]
    text = HEADER + _lines(values) + tomli_w.dumps(lists) + "".join(tables)
    return text.encode("utf-8", errors="replace")


def _filled(values: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: _filled(value) if isinstance(value, Mapping) else value
        for name, value in values.items()
        if value is not None
    }


def _lines(values: Mapping[str, Any]) -> str:
    return "".join(
        f"# {name} is not set\n" if value is None else tomli_w.dumps({name: value})
        for name, value in values.items()
    )

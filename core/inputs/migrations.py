"""Bring what earlier releases stored to today's format. No other file knows an older one.

Format 1 is that of varplan 0.1 and 0.2. Each function takes the values as they were parsed, which
may be wrong in any way, and leaves the judging of them to its caller.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from varplan.models.errors import InputError
from varplan.models.study import FORMAT_VERSION, merged

# What format 1 did where a study was silent, and today's preset of that name does otherwise.
_SILENT_IN_FORMAT_1: dict[str, Any] = {"allocate": False, "seasons": "ignore"}


def current_study(values: Mapping[str, Any]) -> dict[str, Any]:
    """A study's settings, meaning what they meant. With no format_version, they are today's."""
    if values.get("format_version") != 1:
        return dict(values)
    study = merged(_SILENT_IN_FORMAT_1, {k: v for k, v in values.items() if v is not None})
    study = {"preset": "peak", **study, "format_version": 2}
    if study.get("existing") == "remove":
        study["remove_cost"] = 0.0  # those removals were not priced
    has_standard = study["preset"] == "utility" or study.get("voltage_standard")
    if not has_standard and (study.get("vmin"), study.get("vmax")) == (0.95, 1.05):
        # These were the defaults. Stated, they would override a standard that a flag adds.
        del study["vmin"], study["vmax"]
    return study


def current_json(path: Path, values: Mapping[str, Any]) -> dict[str, Any]:
    """The content of a folder's JSON file, which is told by its name."""
    refuse_newer(path, values)
    values = dict(values)
    if values["format_version"] == 1 and path.name == "fleet.json":
        # The feeders' studies are built anew from the command, so it carries its format with it.
        values = merged({"request": {"settings": {"format_version": 1}}}, values)
    return values | {"format_version": FORMAT_VERSION}


def refuse_newer(path: Path, values: Mapping[str, Any]) -> None:
    version = values.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version}, from a newer varplan. This one reads format"
            f" {FORMAT_VERSION}. Upgrade varplan."
        )

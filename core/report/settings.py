"""A study's settings in words."""

from collections.abc import Iterator

from pydantic import BaseModel

from varplan.models.scenarios import ScenarioSpec
from varplan.models.study import LoadLevel


def settings_in_words(table: BaseModel, prefix: str = "") -> Iterator[tuple[str, str]]:
    """Those that are set, by their names in study.toml."""
    for name, value in table:
        if isinstance(value, BaseModel):
            yield from settings_in_words(value, f"{name}.")
        elif value not in (None, ()) and name != "format_version":
            yield prefix + name, setting_text(value)


def setting_text(value: object) -> str:
    match value:
        case tuple():
            return ", ".join(map(setting_text, value))
        case ScenarioSpec():
            return value.name
        case LoadLevel():
            return f"{value.multiplier:g} for {value.hours} h"
        case bool():
            return str(value).lower()
        case float():
            return f"{value:.12g}"
    return str(value)

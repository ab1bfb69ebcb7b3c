"""The settings of `Study` as one flat list, for the flags, the messages and the stored file."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import NoneType
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from varplan.models.study import CheckSettings, GeneticSettings, Study

TABLES: dict[str, type[BaseModel]] = {"genetic": GeneticSettings, "checks": CheckSettings}
_MODELS: dict[str, type[BaseModel]] = {"": Study, **TABLES}


@dataclass(frozen=True)
class Setting:
    table: str
    """Empty for a setting at the top of the study file."""
    name: str
    field: FieldInfo

    @property
    def key(self) -> tuple[str, ...]:
        return (self.table, self.name) if self.table else (self.name,)

    @property
    def flag(self) -> str:
        singular = {"banks": "--bank", "actions": "--action"}
        return singular.get(self.name, f"--{self.name.replace('_', '-')}")

    @property
    def choices(self) -> tuple[str, ...]:
        literals = (part for part in _parts(self.field.annotation) if get_origin(part) is Literal)
        return tuple(word for part in literals for word in get_args(part) if isinstance(word, str))

    @property
    def is_list(self) -> bool:
        return any(get_origin(part) is tuple for part in _parts(self.field.annotation))

    @property
    def can_be_unset(self) -> bool:
        """It may be None, and takes no free text that could be mistaken for the word for that."""
        return self.takes(NoneType) and not (self.takes(str) or self.takes(Path))

    def takes(self, kind: type) -> bool:
        return any(part is kind for part in _parts(self.field.annotation))


def _parts(annotation: Any) -> Iterator[Any]:
    yield annotation
    if get_origin(annotation) is not Literal:
        for argument in get_args(annotation):
            yield from _parts(argument)


SETTINGS: dict[str, Setting] = {
    name: Setting(table, name, field)
    for table, model in _MODELS.items()
    for name, field in model.model_fields.items()
    if name not in TABLES
}
"""By name, which is unique across the tables."""

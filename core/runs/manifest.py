"""manifest.json: what a run was made from, and which files in its folder are varplan's."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path, PureWindowsPath
from typing import Annotated, TypeVar

from pydantic import AfterValidator, BaseModel, TypeAdapter, ValidationError

from varplan.core.files.text import read_text
from varplan.core.inputs.migrations import current_json
from varplan.models.case import Case
from varplan.models.errors import InputError
from varplan.models.study import FORMAT_VERSION

MANIFEST = "manifest.json"
_CASE = TypeAdapter(Case)
Model = TypeVar("Model", bound=BaseModel)


def _inside(name: str) -> str:
    path = PureWindowsPath(name)
    if path.anchor or ".." in path.parts or not path.parts:
        raise ValueError("it leads out of the run folder")
    return name


Inside = Annotated[str, AfterValidator(_inside)]


class StoredTable(BaseModel):
    """A table or a script, of which the run folder keeps a copy."""

    path: str
    sha256: str
    kept_as: Inside


class StoredCase(BaseModel):
    """With the files of model/, enough to stand in for a model that is gone."""

    path: str
    """Absolute, or a built-in name. study.toml has the path from the run folder."""
    name: str
    encoding: str
    translated: bool
    digests: dict[str, str]
    model_files: dict[Inside, str]

    # The extras are the other fields of `Case`.
    model_config = {"protected_namespaces": (), "extra": "allow"}

    @classmethod
    def of(cls, case: Case, path: str) -> "StoredCase":
        described = _CASE.dump_python(case, mode="json", exclude={"files", "origins"})
        model_files = {name: sha256(content) for name, content in case.files.items()}
        return cls.model_validate({"path": path, "model_files": model_files, **described})

    def restored(self, files: Mapping[str, bytes], manifest: Path) -> Case:
        """`manifest` is where this was read, to name in an InputError."""
        with _parsing(manifest):
            return _CASE.validate_python(self.model_dump() | {"files": files})


class Manifest(BaseModel):
    format_version: int = FORMAT_VERSION
    varplan_version: str
    case: StoredCase
    tables: dict[str, StoredTable]
    files: tuple[Inside, ...]
    plan_sha256: str = ""
    """Of banks.dss, once the run has finished."""

    @property
    def fingerprints(self) -> dict[str, str]:
        """The SHA-256 of each input file, by its name."""
        tables = {table.kept_as: table.sha256 for table in self.tables.values()}
        return (self.case.digests or self.case.model_files) | tables


def sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def json_bytes(record: BaseModel) -> bytes:
    return json.dumps(record.model_dump(), indent=1).encode("ascii") + b"\n"


def read_record(model: type[Model], path: Path) -> Model:
    """A JSON file that varplan stored, in today's format. Raises InputError."""
    text = read_text(path)
    with _parsing(path):
        values = json.loads(text)
        if not (isinstance(values, dict) and isinstance(values.get("format_version"), int)):
            raise ValueError("it has no format_version")
        return model.model_validate(current_json(path, values))


def read_manifest(path: Path) -> Manifest:
    return read_record(Manifest, path)


@contextmanager
def _parsing(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, RecursionError) as error:
        cause = str(error)
        if isinstance(error, ValidationError):
            first = error.errors()[0]
            cause = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
        raise InputError(
            f"{path} is damaged, or is not varplan's ({cause}). Restore it, or run the study again"
            " into another folder."
        ) from None

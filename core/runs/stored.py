"""Read a run folder back: its result, and the inputs that repeat it."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from varplan.core.cases.load import is_built_in, load_case
from varplan.core.files.folders import RESULT
from varplan.core.files.text import read_bytes
from varplan.core.inputs.loading import load_inputs
from varplan.core.inputs.study.reader import read_study
from varplan.core.runs.manifest import (
    MANIFEST,
    Manifest,
    StoredCase,
    read_manifest,
    read_record,
    sha256,
)
from varplan.core.runs.run_folder import STUDY, study_home
from varplan.models.case import Case
from varplan.models.errors import InputError
from varplan.models.inputs import Inputs
from varplan.models.result import Result
from varplan.models.solves import MODEL_FOLDER
from varplan.models.study import Study
from varplan.models.version import varplan_version

_MOST_NAMED = 8


@dataclass(frozen=True)
class StoredInputs:
    inputs: Inputs
    changes: tuple[str, ...]
    """What is no longer as it was when the run was made."""


def stored_result(folder: Path) -> Result:
    path = folder / RESULT
    if not path.is_file():
        _refuse_non_run(folder)
        raise InputError(f"The run in {folder} is not finished. Finish it with `varplan rerun`.")
    return read_record(Result, path)


def stored_study(folder: Path) -> Study:
    """The study that the folder's result came from."""
    return read_study(folder / STUDY, folder)


def stored_inputs(folder: Path) -> StoredInputs:
    """Those of the folder's latest run, finished or not, with the case as it is today."""
    _refuse_non_run(folder)
    home = study_home(folder)
    study, manifest = read_study(home / STUDY, folder), read_manifest(home / MANIFEST)
    changes = []
    if manifest.varplan_version != varplan_version():
        changes.append(
            f"varplan's version has changed from {manifest.varplan_version} to"
            f" {varplan_version()} since this run was made, so the result may differ."
        )
    study, case, changed = stored_case(folder, home, study)
    waiting = {
        name: home / table.kept_as
        for name, table in manifest.tables.items()
        if study.files.get(name) == folder / table.kept_as
    }
    study = study.with_files(waiting)
    inputs = load_inputs(study, case)
    return StoredInputs(inputs, (*changes, *changed, *_table_changes(manifest, waiting)))


def stored_case(folder: Path, home: Path, study: Study) -> tuple[Study, Case, list[str]]:
    """The study, with the case where it is found; that case; and how it has changed.

    `home` holds the run's manifest.
    """
    stored = read_manifest(home / MANIFEST).case
    for place in (study.case, stored.path):
        if is_built_in(place) or os.path.lexists(place):
            case = load_case(place, study.encoding, study.generator_limits)
            changes = _case_changes(place, stored.digests, case.digests)
            return study.model_copy(update={"case": place}), case, changes
    gone = (
        f"The case {study.case} is gone, so the run's own copy of it, in"
        f" {folder / MODEL_FOLDER}, is used."
    )
    return study, _kept_case(folder, stored, study.case), [gone]


def _refuse_non_run(folder: Path) -> None:
    home = study_home(folder)
    if (home / STUDY).is_file() and (home / MANIFEST).is_file():
        return
    if not folder.is_dir():
        state = "is a file" if folder.exists() else "does not exist"
        raise InputError(f"{folder} {state}. Name a run folder, which holds {STUDY}.")
    if (home / STUDY).is_file():
        raise InputError(
            f"{folder} has no {MANIFEST}, so it is not a run of one study. Give"
            f" {home / STUDY} as the CASE of the command that you want."
        )
    inner = next(iter(sorted(folder.glob(f"*/{MANIFEST}"))), None)
    example = f", such as {inner.parent}" if inner else ""
    raise InputError(f"{folder} has no {STUDY}. Name the folder of one run{example}.")


def _case_changes(case: str, before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    changed = [name for name in {**before, **now} if before.get(name) != now.get(name)]
    if not changed:
        return []
    more = f" and {len(changed) - _MOST_NAMED} more" if len(changed) > _MOST_NAMED else ""
    return [
        f"The files of {case} have changed since this run was made:"
        f" {', '.join(changed[:_MOST_NAMED])}{more}. They are used as they are now."
    ]


def _table_changes(manifest: Manifest, used: Mapping[str, Path]) -> list[str]:
    changes = []
    for name, copy in used.items():
        table = manifest.tables[name]
        if _digest(copy) != table.sha256:
            changes.append(f"{copy} has changed since this run was made. It is used as it is now.")
        elif table.path and _digest(Path(table.path)) not in (None, table.sha256):
            changes.append(
                f"The {name} {table.path} has changed since this run was made. The run's own copy"
                f" is used; for the new one, give the run's {STUDY} as the CASE, with"
                f" --{name.partition('-')[0]}."
            )
    return changes


def _digest(path: Path) -> str | None:
    try:
        return sha256(read_bytes(path))
    except InputError:
        return None


def _kept_case(folder: Path, stored: StoredCase, reference: str) -> Case:
    model = folder / MODEL_FOLDER
    if any(_digest(model / name) != digest for name, digest in stored.model_files.items()):
        raise InputError(
            f"The case {reference} does not exist, and {model} holds no intact copy of it. Put"
            f" the model back, or correct `case` in {study_home(folder) / STUDY}."
        )
    files = {name: read_bytes(model / name) for name in stored.model_files}
    return stored.restored(files, study_home(folder) / MANIFEST)

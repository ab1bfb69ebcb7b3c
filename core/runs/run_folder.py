"""Write a run folder: the study first, result.json last.

Where the folder already holds a run, the new one waits in PENDING until it is whole. So a study
that fails costs the older run nothing, and result.json never stands beside another run's files.
"""

import contextlib
import os
import shutil
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from varplan.core.cases.load import case_files, is_built_in
from varplan.core.files.folders import (
    RESULT,
    quoted_path,
    remove_together,
    unwritten,
    write_atomically,
)
from varplan.core.files.text import read_bytes
from varplan.core.inputs.study.writer import study_toml
from varplan.core.report.page import render_report
from varplan.core.report.tables import (
    ACTIONS_TABLE,
    BANKS_TABLE,
    SERIES_TABLE,
    VIOLATIONS_TABLE,
    run_tables,
)
from varplan.core.runs.manifest import (
    MANIFEST,
    Manifest,
    StoredCase,
    StoredTable,
    json_bytes,
    read_manifest,
    sha256,
)
from varplan.models.case import MASTER
from varplan.models.errors import InputError, OutputError, VarplanError
from varplan.models.inputs import Inputs
from varplan.models.outcome import Outcome
from varplan.models.solves import BANKS_SCRIPT, MODEL_FOLDER, RUN_SCRIPT
from varplan.models.study import Study
from varplan.models.version import varplan_version

STUDY = "study.toml"
CHECKPOINT = "checkpoint.jsonl"
REPORT = "report.html"
PENDING = ".pending"
# The names that can be foreseen, so that a file in their way is found before the search.
_ALWAYS = (
    *(STUDY, CHECKPOINT, MANIFEST, RESULT, REPORT, BANKS_SCRIPT, RUN_SCRIPT),
    *(BANKS_TABLE, ACTIONS_TABLE, VIOLATIONS_TABLE),
)
_OVER_TIME = (SERIES_TABLE, "profile_kw.csv", "profile_kvar.csv")


def study_home(folder: Path) -> Path:
    """Where the study and the manifest of the folder's latest run are."""
    return folder / PENDING if (folder / PENDING / STUDY).is_file() else folder


def is_finished(folder: Path) -> bool:
    return (folder / RESULT).is_file() and study_home(folder) == folder


def rerun_command(folder: Path) -> str:
    return f"varplan rerun {quoted_path(folder)}"


def describe_inputs(inputs: Inputs) -> tuple[Manifest, dict[str, bytes]]:
    """The manifest of a run that is about to start, and the copies of its tables."""
    study, case = inputs.study, inputs.case
    scripts = {f"scenario-{n}": script for n, script in enumerate(inputs.scripts, 1)}
    tables: dict[str, StoredTable] = {}
    copies: dict[str, bytes] = {}

    def keep(name: str, kept_as: str, content: bytes, path: str = "") -> None:
        copies[kept_as] = content
        tables[name] = StoredTable(path=path, sha256=sha256(content), kept_as=kept_as)

    for name, path in study.files.items():
        is_taken = f"inputs/{path.name}".lower() in map(str.lower, copies)
        kept_as = f"inputs/{name}-{path.name}" if is_taken else f"inputs/{path.name}"
        if name in scripts and len(scripts[name].digests) > 1:
            # It reads other files, so it is kept as it was read: in one piece, beside its data.
            for file, content in scripts[name].files.items():
                key, place = (name, kept_as) if file == MASTER else (file, f"inputs/{file}")
                keep(key, place, content)
        else:
            keep(name, kept_as, read_bytes(path), str(path.resolve()))
    place = study.case if is_built_in(study.case) else os.path.abspath(study.case)  # noqa: PTH100
    model = (f"{MODEL_FOLDER}/{name}" for name in case.files)
    manifest = Manifest(
        varplan_version=varplan_version(),
        case=StoredCase.of(case, place),
        tables=tables,
        files=(*_ALWAYS, *(_OVER_TIME if study.over_time else ()), *copies, *model),
    )
    return manifest, copies


def start_run(folder: Path, inputs: Inputs) -> None:
    """Store all that `rerun` needs. Raises InputError if a file of the user's is in the way."""
    manifest, copies = describe_inputs(inputs)
    refuse_foreign_files(folder, manifest.files, _own_files(folder))
    home = folder / PENDING if (folder / MANIFEST).is_file() else study_home(folder)
    stored = _stored(inputs.study, folder, manifest)
    write_files(home, {MANIFEST: json_bytes(manifest), **copies, STUDY: stored})


def abandon_run(folder: Path) -> None:
    """Take back what `start_run` wrote, and leave any older run as it was."""
    with contextlib.suppress(OSError, VarplanError):
        if (folder / PENDING).is_dir():
            shutil.rmtree(folder / PENDING)
            if (folder / RESULT).is_file():
                (folder / CHECKPOINT).unlink(missing_ok=True)
        elif not (folder / RESULT).exists():
            remove_together(folder, [*_own_files(folder) - {MANIFEST}, MANIFEST])


def finish_run(folder: Path, inputs: Inputs, outcome: Outcome, report: str | None = None) -> None:
    """`report` is the page, if a worker has already rendered it."""
    if is_finished(folder) or not (study_home(folder) / MANIFEST).is_file():
        start_run(folder, inputs)
    home = study_home(folder)
    manifest = read_manifest(home / MANIFEST)
    record = {
        **{table.kept_as: read_bytes(home / table.kept_as) for table in manifest.tables.values()},
        STUDY: _stored(outcome.study, folder, manifest),
    }
    page = report or render_report(outcome, rerun_command(folder), manifest.fingerprints)
    products = {**outcome.deck.files, **run_tables(outcome), REPORT: page.encode()}
    result = outcome.result.model_dump_json(indent=2).encode("utf-8") + b"\n"
    names = tuple(dict.fromkeys([*record, *products, RESULT, MANIFEST, CHECKPOINT]))
    try:
        refuse_foreign_files(folder, names, _own_files(folder))
    except InputError as error:  # the search is done, and `rerun` must be able to use it
        raise OutputError(str(error)) from None
    finished = {"files": names, "plan_sha256": sha256(products[BANKS_SCRIPT])}
    record = {MANIFEST: json_bytes(manifest.model_copy(update=finished)), **record}
    if home == folder:
        write_files(folder, {**record, **products, RESULT: result})
    else:
        write_files(home, {MANIFEST: record[MANIFEST], **products, RESULT: result})
        _replace_older_run(folder, record, [*products, RESULT])
    with contextlib.suppress(OSError):
        (folder / CHECKPOINT).unlink()


def _replace_older_run(folder: Path, record: dict[str, bytes], staged: list[str]) -> None:
    """The study stays in PENDING to the end, so that `rerun` can finish from any point."""
    older = _listed(folder / MANIFEST) - {MANIFEST, CHECKPOINT}
    remove_together(folder, [RESULT, *sorted(older), MANIFEST])
    try:
        write_files(folder, record)
        for name in staged:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / PENDING / name).replace(folder / name)
        (folder / PENDING / STUDY).unlink()
    except OSError as error:
        raise unwritten(Path(error.filename or folder), error) from None
    shutil.rmtree(folder / PENDING, ignore_errors=True)


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """In their order, each whole or not at all."""
    for name, content in files.items():
        write_atomically(folder / name, content)


def _stored(study: Study, folder: Path, manifest: Manifest) -> bytes:
    copies = {name: folder / table.kept_as for name, table in manifest.tables.items()}
    return study_toml(study.with_files(copies), folder)


def _listed(manifest: Path) -> set[str]:
    return set(read_manifest(manifest).files) if manifest.is_file() else set()


def _own_files(folder: Path) -> set[str]:
    return _listed(folder / MANIFEST) | _listed(folder / PENDING / MANIFEST)


def refuse_model_folder(folder: Path, inputs: Inputs) -> None:
    ours = {folder.resolve(), (folder / MODEL_FOLDER).resolve()}
    for path in case_files(inputs.study.case, inputs.case):
        if path.parent.resolve() in ours:
            raise InputError(
                f"{folder} holds the model's own file {path.name}, and varplan never writes among"
                f" those. Choose another --out, such as {folder / 'plan'}."
            )


def refuse_foreign_files(
    folder: Path, names: Iterable[str], own: Collection[str] = (), writer: str = "varplan run"
) -> None:
    """Raises InputError if a file of one of `names` is there, and is not among the `own` ones."""
    if found := [name for name in names if name not in own and os.path.lexists(folder / name)]:
        raise InputError(
            f"{folder} holds {', '.join(found[:5])}, which no {writer} there wrote, and which is"
            " in this one's way. Choose another --out, or move that away."
        )

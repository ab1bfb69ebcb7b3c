"""An experiment's folder. runs.csv is written last: its presence means that it finished.

Until then the studies and the finished runs wait in UNFINISHED, beside any older experiment.
"""

import contextlib
import re
import shutil
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from pydantic import BaseModel, Field, ValidationError

from varplan.core.batch.experiment.design import MAX_RUNS, ExperimentDesign
from varplan.core.batch.experiment.page import render_experiment
from varplan.core.batch.experiment.plots import image_files, plots
from varplan.core.batch.experiment.statistics import Experiment, ExperimentRun
from varplan.core.batch.experiment.tables import run_rows
from varplan.core.files.folders import remove_together, unwritten, write_atomically
from varplan.core.inputs.loading import load_inputs
from varplan.core.inputs.study.reader import read_study
from varplan.core.inputs.study.writer import study_toml
from varplan.core.report.tables import csv_bytes
from varplan.core.runs.fingerprints import fingerprint
from varplan.core.runs.manifest import Inside, damaged, first_fault, read_stored_json
from varplan.core.runs.run_folder import REPORT, STUDY, rerun_command
from varplan.models.errors import InputError
from varplan.models.study import FORMAT_VERSION, Study

RUNS_TABLE = "runs.csv"
RECORD = "experiment.json"
UNFINISHED = ".unfinished"
_CHECKPOINT = "runs.jsonl"
_IMAGES = re.compile(r"(convergence|time-to-target)[-\w.]*\.(png|pdf)")


class _StoredVariant(BaseModel):
    name: str
    study: Inside
    fingerprint: str


class _Record(BaseModel):
    format_version: int = FORMAT_VERSION
    runs: int = Field(ge=1, le=MAX_RUNS)
    targets_kw: tuple[float, ...]
    variants: tuple[_StoredVariant, ...] = Field(min_length=1)
    files: tuple[Inside, ...] = ()


class ExperimentFolder:
    def __init__(self, path: Path, design: ExperimentDesign) -> None:
        """Raises InputError if anything but an experiment is in the way. It writes nothing yet."""
        self._path, self._design = path, design
        self._checkpoint = path / UNFINISHED / _CHECKPOINT
        variants = [
            _StoredVariant(
                name=name,
                study=STUDY if number == 1 else f"study-{number}.toml",
                fingerprint=fingerprint(inputs),
            )
            for number, (name, inputs) in enumerate(design.variants.items(), 1)
        ]
        self._record = _Record(runs=design.runs, targets_kw=design.targets_kw, variants=variants)
        self._fingerprints = {variant.name: variant.fingerprint for variant in variants}
        self._older = _read_record(path).files if (path / RECORD).is_file() else ()
        wanted = {REPORT, RUNS_TABLE, *(variant.study for variant in variants)}
        present = sorted(file.name for file in path.glob("*"))
        ours = [name for name in present if name in wanted or _IMAGES.fullmatch(name)]
        if foreign_files := [name for name in ours if name not in self._older]:
            raise InputError(
                f"{path} holds {', '.join(foreign_files[:5])}, which no experiment there wrote, and"
                " which this one would replace. Choose another --out, or move that away."
            )

    def start(self) -> dict[tuple[str, int], ExperimentRun]:
        """Store the studies. Returns the runs that an interrupted experiment made of the same."""
        studies = {name: inputs.study for name, inputs in self._design.variants.items()}
        files = {**self._study_files(studies), RECORD: _as_bytes(self._record)}
        for name, content in files.items():
            write_atomically(self._path / UNFINISHED / name, content)
        runs, seeds = {}, set(self._design.seeds)
        lines = self._checkpoint.read_bytes().splitlines() if self._checkpoint.is_file() else []
        for line in lines:
            made_from, _, content = line.partition(b" ")
            with contextlib.suppress(ValidationError):  # a kill may have cut the line short
                run = ExperimentRun.model_validate_json(content)
                same = self._fingerprints.get(run.variant, "").encode() == made_from
                if same and run.seed in seeds and run.status != "failed":
                    runs[run.variant, run.seed] = run
        return runs

    def abandon(self) -> None:
        shutil.rmtree(self._path / UNFINISHED, ignore_errors=True)

    def keep(self, run: ExperimentRun) -> None:
        line = f"\n{self._fingerprints[run.variant]} {run.model_dump_json()}"
        try:
            with self._checkpoint.open("ab") as file:
                file.write(line.encode("utf-8"))
        except OSError as error:
            raise unwritten(self._checkpoint, error) from None

    def finish(self, experiment: Experiment) -> None:
        rows, drawn = run_rows(experiment), plots(experiment)
        settled = {variant.name: variant.study for variant in experiment.variants}
        files = {
            **self._study_files(settled),
            **image_files(drawn),
            REPORT: render_experiment(experiment, drawn, rerun_command(self._path)).encode(),
            RUNS_TABLE: csv_bytes(rows, list(rows[0])),
        }
        inputs = self._design.variants
        variants = tuple(
            v.model_copy(
                update={"fingerprint": fingerprint(replace(inputs[v.name], study=settled[v.name]))}
            )
            for v in self._record.variants
        )
        record = self._record.model_copy(update={"variants": variants, "files": tuple(files)})
        remove_together(self._path, reversed(self._older))
        for name, content in {RECORD: _as_bytes(record), **files}.items():
            write_atomically(self._path / name, content)
        shutil.rmtree(self._path / UNFINISHED, ignore_errors=True)

    def _study_files(self, studies: Mapping[str, Study]) -> dict[str, bytes]:
        return {v.study: study_toml(studies[v.name], self._path) for v in self._record.variants}


def holds_experiment(path: Path) -> bool:
    return (path / RECORD).is_file() or is_unfinished(path)


def is_unfinished(path: Path) -> bool:
    return (path / UNFINISHED / RECORD).is_file()


def stored_design(path: Path) -> tuple[ExperimentDesign, list[str]]:
    """The folder's latest experiment, and a warning for each study that is no longer the same."""
    home = path / UNFINISHED if is_unfinished(path) else path
    record = _read_record(home)
    variants = {v.name: load_inputs(read_study(home / v.study, path)) for v in record.variants}
    warnings = [
        f"The study '{variant.name}', its files or varplan have changed since {path} was made."
        for variant in record.variants
        if variant.fingerprint != fingerprint(variants[variant.name])
    ]
    return ExperimentDesign(variants, record.runs, record.targets_kw), warnings


def _read_record(home: Path) -> _Record:
    try:
        return _Record.model_validate(read_stored_json(home / RECORD))
    except ValidationError as error:
        raise damaged(home / RECORD, first_fault(error)) from None


def _as_bytes(record: _Record) -> bytes:
    return record.model_dump_json(indent=1).encode("utf-8") + b"\n"

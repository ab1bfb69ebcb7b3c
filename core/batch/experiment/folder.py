"""An experiment's folder. runs.csv is written last: its presence means that it finished.

Until then the studies and the finished runs wait in UNFINISHED, beside any older experiment.
"""

import contextlib
import re
import shutil
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from pydantic import BaseModel, Field, ValidationError

from varplan.core.batch.experiment.design import MAX_RUNS, ExperimentDesign
from varplan.core.batch.experiment.page import render_experiment
from varplan.core.batch.experiment.plots import image_files, plots
from varplan.core.batch.experiment.statistics import Experiment, ExperimentRun
from varplan.core.batch.experiment.tables import run_rows
from varplan.core.files.folders import remove_together, unwritten
from varplan.core.inputs.loading import load_inputs
from varplan.core.inputs.study.reader import read_study
from varplan.core.inputs.study.writer import study_toml
from varplan.core.report.tables import csv_bytes
from varplan.core.runs.fingerprints import fingerprint
from varplan.core.runs.manifest import Inside, json_bytes, read_record
from varplan.core.runs.run_folder import (
    REPORT,
    STUDY,
    refuse_foreign_files,
    rerun_command,
    write_files,
)
from varplan.models.inputs import Inputs
from varplan.models.study import FORMAT_VERSION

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
        self.fingerprints = {name: fingerprint(inputs) for name, inputs in design.variants.items()}
        self._older = read_record(_Record, path / RECORD).files if (path / RECORD).is_file() else ()
        studies = map(_study_file, range(len(design.variants)))
        images = (file.name for file in path.glob("*") if _IMAGES.fullmatch(file.name))
        names = sorted([REPORT, RUNS_TABLE, *studies, *images])
        refuse_foreign_files(path, names, self._older, "experiment")

    def start(self) -> dict[tuple[str, int], ExperimentRun]:
        """Store the studies. Returns the runs that an interrupted experiment made of the same."""
        studies = self._study_files(self._design.variants)
        record = self._record(self.fingerprints)
        write_files(self._path / UNFINISHED, {**studies, RECORD: record})
        runs, seeds = {}, set(self._design.seeds)
        lines = self._checkpoint.read_bytes().splitlines() if self._checkpoint.is_file() else []
        for line in lines:
            made_from, _, content = line.partition(b" ")
            with contextlib.suppress(ValidationError):  # a kill may have cut the line short
                run = ExperimentRun.model_validate_json(content)
                same = self.fingerprints.get(run.variant, "").encode() == made_from
                if same and run.seed in seeds and run.status != "failed":
                    runs[run.variant, run.seed] = run
        return runs

    def remove_unfinished(self) -> None:
        shutil.rmtree(self._path / UNFINISHED, ignore_errors=True)

    def keep(self, run: ExperimentRun) -> None:
        line = f"\n{self.fingerprints[run.variant]} {run.model_dump_json()}"
        try:
            with self._checkpoint.open("ab") as file:
                file.write(line.encode("utf-8"))
        except OSError as error:
            raise unwritten(self._checkpoint, error) from None

    def finish(self, experiment: Experiment) -> None:
        rows, drawn = run_rows(experiment), plots(experiment)
        given = self._design.variants
        settled = {v.name: replace(given[v.name], study=v.study) for v in experiment.variants}
        files = {
            **self._study_files(settled),
            **image_files(drawn),
            REPORT: render_experiment(experiment, drawn, rerun_command(self._path)).encode(),
            RUNS_TABLE: csv_bytes(rows, list(rows[0])),
        }
        record = self._record({name: fingerprint(own) for name, own in settled.items()}, files)
        remove_together(self._path, reversed(self._older))
        write_files(self._path, {RECORD: record, **files})
        self.remove_unfinished()

    def _study_files(self, variants: Mapping[str, Inputs]) -> dict[str, bytes]:
        studies = (inputs.study for inputs in variants.values())
        return {_study_file(n): study_toml(study, self._path) for n, study in enumerate(studies)}

    def _record(self, fingerprints: Mapping[str, str], files: Iterable[str] = ()) -> bytes:
        variants = [
            _StoredVariant(name=name, study=_study_file(n), fingerprint=made_from)
            for n, (name, made_from) in enumerate(fingerprints.items())
        ]
        runs, targets = self._design.runs, self._design.targets_kw
        return json_bytes(_Record(runs=runs, targets_kw=targets, variants=variants, files=[*files]))


def _study_file(index: int) -> str:
    return f"study-{index + 1}.toml" if index else STUDY


def holds_experiment(path: Path) -> bool:
    return (path / RECORD).is_file() or is_unfinished(path)


def is_unfinished(path: Path) -> bool:
    return (path / UNFINISHED / RECORD).is_file()


def stored_design(path: Path) -> tuple[ExperimentDesign, list[str]]:
    """The folder's latest experiment, and a warning for each study that is no longer the same."""
    home = path / UNFINISHED if is_unfinished(path) else path
    record = read_record(_Record, home / RECORD)
    variants = {v.name: load_inputs(read_study(home / v.study, path)) for v in record.variants}
    warnings = [
        f"The study '{variant.name}', its files or varplan have changed since {path} was made."
        for variant in record.variants
        if variant.fingerprint != fingerprint(variants[variant.name])
    ]
    return ExperimentDesign(variants, record.runs, record.targets_kw), warnings

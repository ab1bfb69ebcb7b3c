"""Repeat or finish whatever a folder holds: a run, an experiment or a fleet."""

from pathlib import Path

from varplan.core.batch.experiment.folder import holds_experiment
from varplan.core.batch.experiment.run import rerun_experiment
from varplan.core.batch.experiment.statistics import Experiment
from varplan.core.batch.fleet.folder import holds_fleet
from varplan.core.batch.fleet.results import Fleet
from varplan.core.batch.fleet.run import rerun_fleet
from varplan.core.progress import Progress
from varplan.core.runs.rerun import rerun
from varplan.models.outcome import Outcome


def rerun_folder(
    folder: Path, out: Path | None, overwrite: bool, workers: int | None, progress: Progress
) -> Experiment | Fleet | tuple[Path, Outcome]:
    """On this machine. Of a single run: the folder written, and its outcome."""
    if holds_experiment(folder):
        return rerun_experiment(folder, out, overwrite, workers, progress)
    if holds_fleet(folder):
        return rerun_fleet(folder, out, overwrite, workers, progress)
    return rerun(folder, out, overwrite, workers, progress)

"""Run many independent searches, and record how they did."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from varplan.core.batch.executors.executor import Executor, cause_of, open_executor
from varplan.core.batch.experiment import tasks as experiment_tasks
from varplan.core.batch.experiment.design import ExperimentDesign
from varplan.core.batch.experiment.folder import (
    RUNS_TABLE,
    ExperimentFolder,
    is_unfinished,
    stored_design,
)
from varplan.core.batch.experiment.statistics import (
    Experiment,
    ExperimentRun,
    Target,
    derive_targets,
)
from varplan.core.files.folders import choose_folder
from varplan.core.files.locks import locked
from varplan.core.progress import Progress
from varplan.core.runs.run_folder import refuse_model_folder, rerun_command
from varplan.models.errors import InputError, NoFeasiblePlanError
from varplan.models.result import SeededRun

_log = logging.getLogger(__name__)


def run_experiment(
    design: ExperimentDesign,
    out: Path | None,
    overwrite: bool,
    workers: int | None,
    scheduler: str | None,
    progress: Progress,
) -> Experiment:
    """The runs that an interrupted experiment left in `out` are not made again."""
    first = design.first
    folder = choose_folder(out, f"{first.case.name}-experiment", overwrite, RUNS_TABLE)
    refuse_model_folder(folder, first)
    with (
        locked(folder, None if overwrite else RUNS_TABLE),
        open_executor(workers or first.study.workers, scheduler) as executor,
    ):
        return _run_searches(design, folder, executor, progress)


def rerun_experiment(
    folder: Path, out: Path | None, overwrite: bool, workers: int | None, progress: Progress
) -> Experiment:
    """Finish the folder's experiment in place, or repeat it into `out`."""
    design, changes = stored_design(folder)
    for change in changes:
        progress.note(f"Warning: {change}")
    if is_unfinished(folder) and (out is None or out.resolve() == folder.resolve()):
        out, overwrite = folder, True
    return run_experiment(design, out, overwrite, workers, None, progress)


def _run_searches(
    design: ExperimentDesign, out: Path, executor: Executor, progress: Progress
) -> Experiment:
    folder = ExperimentFolder(out, design)
    keys = folder.fingerprints
    progress.stage("Solving the base case")
    unsearched = [
        executor.call(partial(experiment_tasks.base_case, name, keys[name], inputs))
        for name, inputs in design.variants.items()
    ]
    seeds = design.seeds
    runs = folder.start()

    def tasks() -> Iterator[tuple[tuple[str, int], Callable[[], SeededRun]]]:
        # Only an enumeration can still be refused, so it goes first.
        order = sorted(design.variants.items(), key=lambda v: v[1].study.search != "exhaustive")
        for name, inputs in order:
            for seed in seeds:
                if (name, seed) not in runs:
                    yield (name, seed), partial(experiment_tasks.search, keys[name], inputs, seed)

    try:
        if runs:
            progress.note(f"{len(runs):,} runs are kept from the interrupted experiment.")
        progress.stage("Running the searches", len(seeds) * len(keys))
        for key, answer in executor.run(tasks()):
            runs[key] = _run(*key, answer)
            _log.info("%s, seed %d: %s.", *key, runs[key].status)
            folder.keep(runs[key])
            progress.update(len(runs))
        variants = tuple(
            replace(v, runs=tuple(runs[v.name, seed] for seed in seeds)) for v in unsearched
        )
        experiment = Experiment(
            folder=out,
            case=design.first.case.name,
            seed=design.first.study.seed,
            workers=min(executor.workers, len(runs)),
            variants=variants,
            targets=tuple(map(Target, design.targets_kw)) or derive_targets(variants),
        )
        progress.stage("Drawing the plots")
        folder.finish(experiment)
    except BaseException as error:
        if isinstance(error, InputError) and not runs:
            folder.remove_unfinished()
        else:
            error.add_note(f"To finish the experiment: {rerun_command(out)}")
        raise
    return experiment


def _run(variant: str, seed: int, answer: SeededRun | Exception) -> ExperimentRun:
    if isinstance(answer, SeededRun):
        return ExperimentRun(variant=variant, seed=seed, status="ok", found=answer)
    if isinstance(answer, NoFeasiblePlanError):
        return ExperimentRun(variant=variant, seed=seed, status="infeasible", cause=str(answer))
    if isinstance(answer, InputError):  # as when there are too many plans to enumerate
        raise answer
    return ExperimentRun(variant=variant, seed=seed, status="failed", cause=cause_of(answer))

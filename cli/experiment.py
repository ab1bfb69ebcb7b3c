"""varplan experiment"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from varplan.cli.options import CaseArgument, OutOption, OverwriteOption, Settings, study_options

if TYPE_CHECKING:
    from varplan.core.batch.experiment.design import ExperimentDesign

SchedulerOption = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS",
        help="Run on this Dask scheduler, such as tcp://HOST:8786. Default: on this machine.",
        show_default=False,
    ),
]
WorkersOption = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        min=1,
        max=4096,
        help="Searches at a time. Default: one for each core, or each thread of the cluster.",
        show_default=False,
    ),
]
_MOST_PLANS = 8


@study_options()
def experiment(
    case: CaseArgument,
    runs: Annotated[int, typer.Option(metavar="N", help="Independent searches to make.")] = 30,
    target_kw: Annotated[
        list[float] | None,
        typer.Option(
            metavar="KW",
            help="A loss to time the search to. Repeatable. Default: an easy, a medium and a hard.",
            show_default=False,
        ),
    ] = None,
    compare: Annotated[
        list[str] | None,
        typer.Option(
            metavar="STUDIES",
            help="Searches or .toml studies to run on the same seeds, such as genetic,memetic.",
            show_default=False,
        ),
    ] = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    out: OutOption = None,
    overwrite: OverwriteOption = False,
    *,
    settings: Settings,
) -> None:
    """Measure how often, and how soon, the search reaches its best plan.

    Examples:

    \b
    varplan experiment ieee14 --preset classic --runs 100
    varplan experiment demo --runs 20 --compare genetic,memetic
    """
    from varplan.core.batch.experiment.design import design_experiment

    design = design_experiment(case, settings, runs, target_kw or (), compare or ())
    _conduct(design, out, overwrite, workers, scheduler)


def rerun_experiment(
    folder: Path, out: Path | None, overwrite: bool, workers: int | None = None
) -> bool:
    """Finish or repeat the folder's experiment, on this machine. False if it holds none."""
    from varplan.cli.console import warn
    from varplan.core.batch.experiment.folder import holds_experiment, is_unfinished, stored_design

    if not holds_experiment(folder):
        return False
    design, warnings = stored_design(folder)
    warn(warnings)
    if is_unfinished(folder) and (out is None or out.resolve() == folder.resolve()):
        out, overwrite = folder, True
    _conduct(design, out, overwrite, workers, None)
    return True


def _conduct(
    design: "ExperimentDesign",
    out: Path | None,
    overwrite: bool,
    workers: int | None,
    scheduler: str | None,
) -> None:
    from varplan.cli.console import print_table, say, shown_progress, warn
    from varplan.core.batch.executors.executor import open_executor
    from varplan.core.batch.experiment.folder import RUNS_TABLE
    from varplan.core.batch.experiment.page import verdict
    from varplan.core.batch.experiment.run import run_experiment
    from varplan.core.batch.experiment.tables import summary_tables
    from varplan.core.files.folders import choose_folder
    from varplan.core.runs.run_folder import REPORT
    from varplan.models.errors import NoFeasiblePlanError, VarplanError

    folder = choose_folder(out, f"{design.first.case.name}-experiment", overwrite, RUNS_TABLE)
    workers = workers or design.first.study.workers
    with shown_progress() as progress, open_executor(workers, scheduler) as executor:
        done = run_experiment(design, folder, executor, progress)
    warn(done.warnings)
    for variant in done.variants:
        say(verdict(variant), bold=True)
    for table in summary_tables(done, _MOST_PLANS):
        say()
        say(table.title, bold=True)
        print_table(table.headings, table.rows, left=range(table.words))
    say()
    say(f"Runs: {folder / RUNS_TABLE}")
    say(f"Report: {folder / REPORT}")
    if failed := [run for run in done.runs if run.status == "failed"]:
        raise VarplanError(
            f"{len(failed)} of {len(done.runs)} runs failed. Seed {failed[0].seed}:"
            f" {failed[0].cause}"
        )
    if not any(run.found for run in done.runs):
        raise NoFeasiblePlanError(done.runs[0].cause)

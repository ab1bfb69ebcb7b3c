"""varplan experiment"""

from typing import TYPE_CHECKING, Annotated

import typer

from varplan.cli.options import CaseArgument, OutOption, OverwriteOption, Settings, study_options

if TYPE_CHECKING:
    from varplan.core.batch.experiment.statistics import Experiment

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
    varplan experiment demo --preset peak --runs 20 --compare genetic,memetic
    """
    from varplan.cli.console import shown_progress
    from varplan.core.batch.experiment.design import design_experiment
    from varplan.core.batch.experiment.run import run_experiment

    design = design_experiment(case, settings, runs, target_kw or (), compare or ())
    with shown_progress() as progress:
        done = run_experiment(design, out, overwrite, workers, scheduler, progress)
    print_experiment(done)


def print_experiment(done: "Experiment") -> None:
    """It then raises the error that gives the exit code, if a run failed or none found a plan."""
    from varplan.cli.console import say, warn
    from varplan.cli.summary import print_grid
    from varplan.core.batch.experiment.folder import RUNS_TABLE
    from varplan.core.batch.experiment.page import headline
    from varplan.core.batch.experiment.tables import summary_tables
    from varplan.core.runs.run_folder import REPORT
    from varplan.models.errors import NoFeasiblePlanError, VarplanError

    warn(done.warnings)
    for variant in done.variants:
        say(headline(variant), bold=True)
    say()
    for table in summary_tables(done, _MOST_PLANS):
        print_grid(table)
    say(f"Runs: {done.folder / RUNS_TABLE}")
    say(f"Report: {done.folder / REPORT}")
    if failed := [run for run in done.runs if run.status == "failed"]:
        raise VarplanError(
            f"{len(failed)} of {len(done.runs)} runs failed. Seed {failed[0].seed}:"
            f" {failed[0].cause}"
        )
    if not any(run.found for run in done.runs):
        raise NoFeasiblePlanError(done.runs[0].cause)

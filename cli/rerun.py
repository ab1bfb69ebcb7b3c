"""varplan rerun"""

from pathlib import Path
from typing import Annotated

import typer

from varplan.cli.experiment import print_experiment
from varplan.cli.fleet import print_fleet
from varplan.cli.options import OverwriteOption, folder_option
from varplan.core.files.paths import user_path


def rerun(
    run_dir: Annotated[Path, typer.Argument(metavar="RUN_DIR", help="A run, experiment or fleet.")],
    out: Annotated[
        Path | None,
        folder_option("Default: RUN_DIR for an interrupted run, else a new folder under ./runs."),
    ] = None,
    overwrite: OverwriteOption = False,
    workers: Annotated[
        int | None,
        typer.Option(min=1, max=256, metavar="N", help="Engine processes. The plan is the same."),
    ] = None,
) -> None:
    """Repeat a run, or finish an interrupted one.

    Examples:

    \b
    varplan rerun plan
    varplan rerun plan --out plan-again
    """
    from varplan.cli.console import shown_progress
    from varplan.cli.summary import print_run
    from varplan.core.batch.experiment.statistics import Experiment
    from varplan.core.batch.fleet.results import Fleet
    from varplan.core.batch.rerun import rerun_folder

    with shown_progress() as progress:
        done = rerun_folder(user_path(run_dir), out, overwrite, workers, progress)
    match done:
        case Experiment():
            print_experiment(done)
        case Fleet():
            print_fleet(done)
        case folder, outcome:
            print_run(outcome.study, outcome.result, folder)

"""varplan rerun"""

from pathlib import Path
from typing import Annotated

import typer

from varplan.cli.experiment import rerun_experiment
from varplan.cli.fleet import rerun_fleet
from varplan.cli.options import OverwriteOption


def rerun(
    run_dir: Annotated[Path, typer.Argument(metavar="RUN_DIR", help="A run, experiment or fleet.")],
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            metavar="DIR",
            help="Default: RUN_DIR for an interrupted run, else a new folder under ./runs.",
            readable=False,
        ),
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
    if any(other(run_dir, out, overwrite, workers) for other in (rerun_experiment, rerun_fleet)):
        return

    from varplan.cli.console import shown_progress
    from varplan.cli.summary import print_run
    from varplan.core.runs.rerun import rerun

    with shown_progress() as progress:
        folder, outcome = rerun(run_dir, out, overwrite, workers, progress)
    print_run(outcome.study, outcome.result, folder)

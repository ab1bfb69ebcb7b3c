"""varplan compare"""

from pathlib import Path
from typing import Annotated

import typer

from varplan.cli.options import OutOption, OverwriteOption
from varplan.core.files.paths import user_path


def compare(
    run_dirs: Annotated[
        list[Path], typer.Argument(metavar="RUN_DIR...", help="Two or more finished runs.")
    ],
    out: OutOption = None,
    overwrite: OverwriteOption = False,
) -> None:
    """Set runs side by side: their figures, actions and settings.

    Examples:

    \b
    varplan compare plan cheaper
    varplan compare plan cheaper next-year --out compared
    """
    from varplan.cli.console import say
    from varplan.cli.summary import print_grid
    from varplan.core.report.side_by_side import tables
    from varplan.core.runs.side_by_side import compare_runs

    runs, page = compare_runs([*map(user_path, run_dirs)], out, overwrite)
    for table in tables(runs):
        print_grid(table)
    say(f"Page: {page}")

"""varplan confirm"""

from pathlib import Path
from typing import Annotated

import typer

from varplan.core.files.paths import user_path
from varplan.models.confirmation import TOLERANCE_PCT, ComparedFigure, Confirmation


def confirm(
    run_dir: Annotated[Path, typer.Argument(metavar="RUN_DIR", help="A finished run's folder.")],
    tolerance: Annotated[
        float,
        typer.Option(
            metavar="PCT",
            help="How far powers, energies and voltages may differ. The saving, and a bank's time"
            " in service, get ten times that.",
        ),
    ] = TOLERANCE_PCT,
) -> None:
    """Solve a run's export in EPRI's own OpenDSS, and compare the figures.

    It exits with 1 if they differ. It needs varplan's extra 'epri'.

    Examples:

    \b
    varplan confirm plan
    varplan confirm plan --tolerance 0.01
    """
    from varplan.cli.console import shown_progress
    from varplan.core.runs.confirmation import confirm_run

    with shown_progress() as progress:
        found = confirm_run(user_path(run_dir), tolerance, progress)
    _print(found)
    if not found.agrees:
        raise typer.Exit(1)


def _print(found: Confirmation) -> None:
    from varplan.cli.console import print_table, say, warn

    warn(found.warnings)
    differing = sum(not figure.agrees for figure in found.figures)
    engine = f"EPRI's engine ({found.engine})"
    if found.agrees:
        count = len(found.figures)
        say(f"Confirmed: {engine} agrees on all {count} figures.", bold=True)
    elif found.problems:
        say(f"Not confirmed: {engine} did not solve the export.", bold=True)
    else:
        say(
            f"Not confirmed: {engine} differs on {differing} of {len(found.figures)} figures.",
            bold=True,
        )
    say(f"Over {found.horizon}, with a tolerance of {found.tolerance_pct:g}%.")
    for problem in found.problems:
        say(problem)
    if found.figures:
        say()
        headings = "Figure", "Unit", "varplan", "EPRI", "Difference", "Allowed", ""
        print_table(headings, map(_row, found.figures), left=(0, 1, 6))
    if differing:
        say()
        say(
            "Check that the run's .dss files are as varplan wrote them. If they are, the engines"
            " read the model differently: look for a control that sits on its threshold."
        )
        if "C++" in found.engine:
            say(
                "Midway between two points of a load shape, this engine reads the other point than"
                " varplan and EPRI's Windows engine do. Confirm such a run on Windows."
            )


def _row(figure: ComparedFigure) -> list[str]:
    places = {"pu": 6, "h": 2}.get(figure.unit, 3)
    numbers = figure.varplan, figure.epri, figure.epri - figure.varplan, figure.allowed
    shown = (f"{number:z,.{places}f}" for number in numbers)
    return [figure.name, figure.unit, *shown, "" if figure.agrees else "DIFFERS"]

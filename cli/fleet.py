"""varplan fleet"""

from typing import TYPE_CHECKING, Annotated

import typer

from varplan.cli.experiment import SchedulerOption, WorkersOption
from varplan.cli.options import OutOption, Settings, study_options

if TYPE_CHECKING:
    from varplan.core.batch.fleet.results import Fleet

_MOST_ROWS = 20


@study_options()
def fleet(
    cases: Annotated[
        list[str],
        typer.Argument(
            metavar="CASE",
            help="Cases, patterns, or a table with a `case` column and per-feeder settings.",
            show_default=False,
        ),
    ],
    budget: Annotated[
        str | None,
        typer.Option(metavar="MONEY", help="A cap on the installed cost of the whole fleet."),
    ] = None,
    study: Annotated[
        str | None,
        typer.Option(
            metavar="FILE", help="A .toml study to run on every case. It needs no `case`."
        ),
    ] = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    out: OutOption = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Plan even the feeders that are up to date.")
    ] = False,
    *,
    settings: Settings,
) -> None:
    """Plan many feeders, and share one budget among them.

    Run again with the same --out, it redoes only what is unfinished or changed.

    Examples:

    \b
    varplan fleet "feeders/*/Master.dss" --out plans
    varplan fleet feeders.csv --budget 250000 --out plans
    varplan fleet feeders.csv --scheduler tcp://HOST:8786
    """
    from varplan.cli.console import shown_progress
    from varplan.core.batch.fleet.run import fleet_request, run_fleet

    request = fleet_request(cases, settings, study, budget)
    with shown_progress() as progress:
        done = run_fleet(request, out, overwrite, workers, scheduler, progress)
    print_fleet(done)


def print_fleet(done: "Fleet") -> None:
    """It then raises the error that gives the exit code, if a feeder failed."""
    from varplan.cli.console import print_table, say, warn
    from varplan.core.batch.fleet import page
    from varplan.core.batch.fleet.folder import FLEET_TABLE
    from varplan.core.runs.run_folder import REPORT
    from varplan.models.errors import VarplanError

    ranked = done.ranked
    outside = [f"{f.case} is outside the limits." for f, plan in ranked if not plan.within_limits]
    warn(filter(None, [page.price_warning(done), *outside]))
    plain = str.maketrans("−\xa0", "- ")  # for a legacy console
    say(page.headline(done).translate(plain), bold=True)
    for note in filter(None, [page.repair_note(done), page.budget_note(done)]):
        say(note.translate(plain))
    if ranked:
        say()
        figures = "Banks", "kvar", "Changes", "Saving a year", "Installed cost", "Warnings"
        rows = [
            [feeder.name, plan.verdict]
            + [
                f"{value:,.0f}"
                for value in (
                    plan.bank_count,
                    plan.kvar,
                    plan.action_count,
                    plan.annual_saving,
                    plan.installed_cost,
                    plan.warnings,
                )
            ]
            for feeder, plan in ranked[:_MOST_ROWS]
        ]
        print_table(["Feeder", "Verdict", *figures], rows, left=(0, 1))
    if len(ranked) > _MOST_ROWS:
        say(f"... and {len(ranked) - _MOST_ROWS:,} more.")
    say()
    if kept := sum(feeder.kept for feeder in done.feeders):
        say(f"Already up to date: {kept:,} of {len(done.feeders):,}.")
    say(f"Table: {done.folder / FLEET_TABLE}")
    say(f"Report: {done.folder / REPORT}")
    if done.failed:
        raise VarplanError(
            f"{len(done.failed):,} of {len(done.feeders):,} feeders failed."
            f" {done.folder / FLEET_TABLE} gives each cause."
        )

"""varplan fleet"""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from varplan.cli.experiment import SchedulerOption, WorkersOption
from varplan.cli.options import OutOption, Settings, study_options

if TYPE_CHECKING:
    from varplan.core.batch.fleet.folder import Request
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
    from varplan.core.batch.fleet.folder import Request
    from varplan.core.inputs.study.reader import make_study

    cap = None if budget is None else make_study("demo", {"budget": budget}).budget
    request = Request(
        directory=str(Path.cwd()), cases=tuple(cases), settings=settings, study=study, budget=cap
    )
    _conduct(request, out, overwrite, workers, scheduler)


def rerun_fleet(
    folder: Path, out: Path | None, overwrite: bool, workers: int | None = None
) -> bool:
    """Repeat the folder's fleet command, on this machine. False if it holds no fleet."""
    from varplan.core.batch.fleet.folder import holds_fleet, stored_request
    from varplan.models.errors import InputError

    if not holds_fleet(folder):
        return False
    request, out = stored_request(folder), out or folder
    if not Path(request.directory).is_dir():
        raise InputError(
            f"This fleet was started in {request.directory}, which is gone. Give the"
            f" `varplan fleet` command again, with --out {folder}."
        )
    if not Path.cwd().samefile(request.directory):
        out = out.absolute()
    with contextlib.chdir(request.directory):
        _conduct(request, out, overwrite, workers, None)
    return True


def _conduct(
    request: "Request", out: Path | None, afresh: bool, workers: int | None, scheduler: str | None
) -> None:
    from varplan.cli.console import shown_progress
    from varplan.core.batch.executors.executor import open_executor
    from varplan.core.batch.fleet.folder import FLEET_TABLE
    from varplan.core.batch.fleet.members import list_members
    from varplan.core.batch.fleet.run import run_fleet
    from varplan.core.files.folders import choose_folder
    from varplan.models.errors import VarplanError

    with shown_progress() as progress:
        members = list_members(request.cases, request.settings, request.study)
        folder = choose_folder(out, "fleet", overwrite=True)
        with open_executor(workers, scheduler) as executor:
            done = run_fleet(members, request, folder, executor, progress, afresh=afresh)
    _print(done, folder)
    if done.failed:
        raise VarplanError(
            f"{len(done.failed):,} of {len(done.feeders):,} feeders failed."
            f" {folder / FLEET_TABLE} gives each cause."
        )


def _print(done: "Fleet", folder: Path) -> None:
    from varplan.cli.console import print_table, say, warn
    from varplan.core.batch.fleet.folder import FLEET_TABLE
    from varplan.core.batch.fleet.page import budget_note, price_warning, verdict
    from varplan.core.runs.run_folder import REPORT

    ranked = done.ranked
    outside = [f"{f.case} is outside the limits." for f, plan in ranked if not plan.within_limits]
    warn(filter(None, [price_warning(done), *outside]))
    plain = str.maketrans("−\xa0", "- ")  # for a legacy console
    say(verdict(done).translate(plain), bold=True)
    if note := budget_note(done):
        say(note.translate(plain))
    if ranked:
        say()
        headings = "Feeder", "Banks", "kvar", "Saving a year", "Installed cost", "Warnings"
        rows = [
            [feeder.name]
            + [
                f"{value:,.0f}"
                for value in (
                    plan.bank_count,
                    plan.kvar,
                    plan.annual_saving,
                    plan.installed_cost,
                    plan.warnings,
                )
            ]
            for feeder, plan in ranked[:_MOST_ROWS]
        ]
        print_table(headings, rows)
    if len(ranked) > _MOST_ROWS:
        say(f"... and {len(ranked) - _MOST_ROWS:,} more.")
    say()
    if kept := sum(feeder.kept for feeder in done.feeders):
        say(f"Already up to date: {kept:,} of {len(done.feeders):,}.")
    say(f"Table: {folder / FLEET_TABLE}")
    say(f"Report: {folder / REPORT}")

"""An experiment's tables: runs.csv, and those that the terminal and the page both show."""

from collections.abc import Callable
from typing import NamedTuple

from varplan.core.batch.experiment.statistics import Experiment, Variant, spread
from varplan.core.report.tables import CsvRow
from varplan.models.result import SeededRun

_RUN_FIGURES: dict[str, Callable[[SeededRun], object]] = {
    "loss_kw": lambda run: run.figures.loss_kw,
    "loss_kwh": lambda run: run.figures.loss_kwh,
    "annual_cost": lambda run: run.figures.annual_cost,
    "annual_saving": lambda run: run.economics.annual_saving,
    "installed_cost": lambda run: run.economics.installed_cost,
    "objective": lambda run: run.objective,
    "generation_found": lambda run: run.search.generation_found,
    "seconds_found": lambda run: run.search.seconds_found,
    "seconds": lambda run: run.search.seconds,
    "solves": lambda run: run.search.solves,
    "stopped_by": lambda run: run.search.stopped_by,
}


class TextTable(NamedTuple):
    title: str
    headings: list[str]
    rows: list[list[str]]
    words: int
    """So many columns hold words, and the rest figures."""


def run_rows(experiment: Experiment) -> list[CsvRow]:
    return [
        {"variant": run.variant, "seed": run.seed, "status": run.status}
        | {"banks": run.plan(variant.study)}
        | {name: run.found and read(run.found) for name, read in _RUN_FIGURES.items()}
        | {f"seconds_to_{t.figure}_kw": run.seconds_to(t.loss_kw) for t in experiment.targets}
        | {"cause": run.cause}
        for variant in experiment.variants
        for run in variant.runs
    ]


def summary_tables(experiment: Experiment, most_plans: int) -> list[TextTable]:
    tables = [_spreads(experiment), _wins(experiment, most_plans), _targets(experiment)]
    return [_trimmed(table, experiment) for table in tables if table.rows]


def runs_table(experiment: Experiment) -> TextTable:
    headings = ["Study", "Seed", "Plan", "Loss, kW", "Yearly cost", "Generation found", "Seconds"]
    rows = []
    for study, run in ((v.study, run) for v in experiment.variants for run in v.runs):
        figures = ["-"] * 4
        if found := run.found:
            figures = [
                _figure(found.figures.loss_kw, 3),
                _figure(found.figures.annual_cost, 2),
                _figure(found.search.generation_found, 0),
                _figure(found.search.seconds, 3),
            ]
        rows.append([run.variant, str(run.seed), run.plan(study) or run.cause, *figures])
    return _trimmed(TextTable("Every run", headings, rows, 3), experiment)


def _spreads(experiment: Experiment) -> TextTable:
    rows = []
    for index in range(len(_measures(experiment.variants[0]))):
        for variant in experiment.variants:
            label, column, decimals = _measures(variant)[index]
            values = [_RUN_FIGURES[column](run) for run in variant.found]
            if summary := spread([value for value in values if isinstance(value, int | float)]):
                rows.append([variant.name, label, *(_figure(v, decimals) for v in summary)])
    headings = ["Study", "", "Best", "Mean", "Standard deviation", "Worst"]
    return TextTable("Over the runs that found a plan", headings, rows, 2)


def _measures(variant: Variant) -> list[tuple[str, str, int]]:
    return [
        ("Loss, kW", "loss_kw", 3),
        ("Loss, kWh", "loss_kwh", 1),
        (f"Yearly cost, {variant.study.currency}", "annual_cost", 2),
        ("Generation found", "generation_found", 1),
        ("Solves", "solves", 0),
        ("Seconds", "seconds", 3),
    ]


def _wins(experiment: Experiment, most_plans: int) -> TextTable:
    rows = []
    for variant in experiment.variants:
        wins, total = variant.wins(), len(variant.runs)
        rows += [
            [
                variant.name,
                win.plan,
                f"{win.runs} of {total}",
                _figure(win.loss_kw, 3),
                _figure(win.annual_cost, 2),
                _figure(win.installed_cost, 2),
            ]
            for win in wins[:most_plans]
        ]
        others = {
            f"({len(wins) - most_plans} more)": sum(win.runs for win in wins[most_plans:]),
            "(no plan within the limits)": sum(run.status == "infeasible" for run in variant.runs),
            "(failed)": sum(run.status == "failed" for run in variant.runs),
        }
        rows += [[variant.name, k, f"{n} of {total}", "", "", ""] for k, n in others.items() if n]
    headings = ["Study", "Plan", "Runs", "Loss, kW", "Yearly cost", "Installed cost"]
    return TextTable("How often each plan won", headings, rows, 2)


def _targets(experiment: Experiment) -> TextTable:
    rows = []
    for target in experiment.targets:
        for variant in experiment.variants:
            times = variant.time_to(target)
            reached = f"{len(times.seconds)} of {len(variant.runs)}"
            median = _figure(times.median_s, 3)
            rows.append([variant.name, str(target), reached, str(times.misses), median])
    headings = ["Study", "Target", "Reached", "Missed", "Median seconds"]
    return TextTable("Time to target", headings, rows, 2)


def _trimmed(table: TextTable, experiment: Experiment) -> TextTable:
    """With one study, its name is not worth a column."""
    if len(experiment.variants) > 1:
        return table
    return TextTable(
        table.title, table.headings[1:], [row[1:] for row in table.rows], table.words - 1
    )


def _figure(value: float | None, decimals: int) -> str:
    return "-" if value is None else f"{value:,.{decimals}f}"

"""An experiment's tables: runs.csv, and those that the terminal and the page both show."""

from collections.abc import Callable

from varplan.core.batch.experiment.statistics import Experiment, spread
from varplan.core.report.grids import Grid
from varplan.core.report.notation import MISSING, number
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
# Those whose spread is shown, with their labels and decimals.
_MEASURES = {
    "loss_kw": ("Loss, kW", 3),
    "loss_kwh": ("Loss, kWh", 1),
    "annual_cost": ("Yearly cost, {currency}", 2),
    "generation_found": ("Generation found", 1),
    "solves": ("Solves", 0),
    "seconds": ("Seconds", 3),
}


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


def summary_tables(experiment: Experiment, most_plans: int) -> list[Grid]:
    tables = [_spreads(experiment), _wins(experiment, most_plans), _targets(experiment)]
    return [table for table in tables if table.rows]


def runs_table(experiment: Experiment) -> Grid:
    rows = []
    for study, run in ((v.study, run) for v in experiment.variants for run in v.runs):
        figures = [MISSING] * 4
        if found := run.found:
            figures = [
                number(found.figures.loss_kw, 3),
                number(found.figures.annual_cost, 2),
                number(found.search.generation_found, 0),
                number(found.search.seconds, 3),
            ]
        rows.append([run.variant, str(run.seed), run.plan(study) or run.cause, *figures])
    headings = ["Seed", "Plan", "Loss, kW", "Yearly cost", "Generation found", "Seconds"]
    return _by_study(experiment, "Every run", headings, rows, words=2)


def _spreads(experiment: Experiment) -> Grid:
    rows = []
    for column, (label, decimals) in _MEASURES.items():
        for variant in experiment.variants:
            values = map(_RUN_FIGURES[column], variant.found)
            if summary := spread([value for value in values if isinstance(value, int | float)]):
                figures = (number(value, decimals) for value in summary)
                rows.append([variant.name, label.format(currency=variant.study.currency), *figures])
    headings = ["", "Best", "Mean", "Standard deviation", "Worst"]
    return _by_study(experiment, "Over the runs that found a plan", headings, rows)


def _wins(experiment: Experiment, most_plans: int) -> Grid:
    rows = []
    for variant in experiment.variants:
        wins, total = variant.wins(), len(variant.runs)
        for plan, count, run in wins[:most_plans]:
            costs = number(run.figures.annual_cost, 2), number(run.economics.installed_cost, 2)
            loss = number(run.figures.loss_kw, 3)
            rows.append([variant.name, plan, f"{count} of {total}", loss, *costs])
        others = {
            f"({len(wins) - most_plans} more)": sum(win.runs for win in wins[most_plans:]),
            "(no plan within the limits)": sum(run.status == "infeasible" for run in variant.runs),
            "(failed)": sum(run.status == "failed" for run in variant.runs),
        }
        rows += [[variant.name, k, f"{n} of {total}", "", "", ""] for k, n in others.items() if n]
    headings = ["Plan", "Runs", "Loss, kW", "Yearly cost", "Installed cost"]
    return _by_study(experiment, "How often each plan won", headings, rows)


def _targets(experiment: Experiment) -> Grid:
    rows = []
    for target in experiment.targets:
        for variant in experiment.variants:
            times = variant.time_to(target)
            reached = f"{len(times.seconds)} of {len(variant.runs)}"
            median = number(times.median_s, 3)
            rows.append([variant.name, str(target), reached, str(times.misses), median])
    headings = ["Target", "Reached", "Missed", "Median seconds"]
    return _by_study(experiment, "Time to target", headings, rows)


def _by_study(
    experiment: Experiment, title: str, headings: list[str], rows: list[list[str]], words: int = 1
) -> Grid:
    """Each row starts with its study's name, which is left out if there is only one study."""
    if len(experiment.variants) > 1:
        return Grid(["Study", *headings], rows, title=title, words=range(words + 1))
    return Grid(headings, [row[1:] for row in rows], title=title, words=range(words))

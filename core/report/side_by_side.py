"""Several runs side by side: their figures, their actions, and the settings that differ."""

from collections.abc import Iterator, Sequence
from math import isclose
from typing import NamedTuple

from varplan.core.report.grids import Grid
from varplan.core.report.notation import MISSING, before_after, listed, money, years
from varplan.core.report.rendering import render
from varplan.core.report.settings import settings_in_words
from varplan.models.result import Result
from varplan.models.study import Study

_MONEY = {
    "Installed cost": "installed_cost",
    "Net yearly saving": "annual_saving",
    "Value of voltage repaired": "annual_repair_value",
    "Net present value": "net_present_value",
}
_FIGURES = {
    "Peak losses (kW)": ("loss_kw", 2),
    "Yearly losses (kWh)": ("annual_loss_kwh", 0),
    "Lowest voltage (pu)": ("vmin_pu", 4),
    "Highest voltage (pu)": ("vmax_pu", 4),
    "Service nodes outside limits": ("service_violations", 0),
    "Overloads": ("overloads", 0),
    "Unbalance (%)": ("max_unbalance_pct", 2),
    "Voltage THD (%)": ("max_thd_pct", 2),
}


class Compared(NamedTuple):
    name: str
    study: Study
    result: Result


def tables(runs: Sequence[Compared]) -> list[Grid]:
    names = [run.name for run in runs]
    notes = "An arrow leads from today’s figure to the plan’s.", *_unlike(runs)
    found = (
        Grid(["Figure", *names], [*_figures(runs)], notes),
        Grid(["Action", *names], [*_actions(runs)], ["A number is that of the run’s work order."]),
        Grid(["Setting that differs", *names], [*_settings(runs)]),
    )
    return [table for table in found if table.rows]


def render_page(runs: Sequence[Compared]) -> str:
    return render("compare.j2", names=listed([run.name for run in runs]), tables=tables(runs))


def _figures(runs: Sequence[Compared]) -> Iterator[list[str]]:
    results = [run.result for run in runs]
    economics = [result.economics for result in results]
    yield ["Case", *(result.case for result in results)]
    yield ["Verdict", *(result.verdict for result in results)]
    for label, name in _MONEY.items():
        yield [label, *(money(getattr(own, name), own.currency) for own in economics)]
    yield ["Payback", *(years(own.payback_years) for own in economics)]
    for label, (name, decimals) in _FIGURES.items():
        pairs = ((getattr(result.base, name), getattr(result.plan, name)) for result in results)
        yield [label, *(before_after(*pair, decimals) for pair in pairs)]


def _unlike(runs: Sequence[Compared]) -> Iterator[str]:
    first = runs[0].result
    for name, _, own in runs[1:]:
        if not isclose(own.base.annual_cost, first.base.annual_cost, rel_tol=1e-4):
            yield (
                f"{name} ({own.horizon}) starts from another load or other prices than"
                f" {runs[0].name} ({first.horizon}), so their savings are not like for like."
                " `varplan evaluate --plan` judges one run’s plan under other settings."
            )


def _actions(runs: Sequence[Compared]) -> Iterator[list[str]]:
    """Two are the same if all their settings are, and their year."""
    rows: dict[tuple[str, int], list[str]] = {}
    for column, run in enumerate(runs, 1):
        for order, action in enumerate(run.result.actions, 1):
            key = action.spec.model_dump_json(), action.year
            text = action.summary + f" In year {action.year}." * bool(action.year)
            if key not in rows:
                text += " With other settings." * any(row[0] == text for row in rows.values())
            rows.setdefault(key, [text, *[MISSING] * len(runs)])[column] = str(order)
    yield from rows.values()


def _settings(runs: Sequence[Compared]) -> Iterator[list[str]]:
    each = [dict(settings_in_words(run.study)) for run in runs]
    for run, own in zip(runs, each, strict=True):
        own |= {name: path.name for name, path in run.study.files.items()}
        own["scenario"] = ", ".join(spec.name for spec in run.study.scenario)
    for name in dict.fromkeys(name for own in each for name in own):
        values = [own.get(name) or MISSING for own in each]
        if len(set(values)) > 1 and name not in ("banks", "actions", "case"):
            yield [name, *values]

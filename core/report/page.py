"""report.html: one file that opens offline."""

from collections.abc import Iterator, Mapping

from pydantic import BaseModel

from varplan.core.report import recommendation
from varplan.core.report.charts import search as search_charts
from varplan.core.report.charts.over_time import time_charts
from varplan.core.report.charts.voltages import voltage_charts
from varplan.core.report.comparison import comparison
from varplan.core.report.controller_sheet import controller_sheets
from varplan.core.report.map.feeder_map import feeder_map
from varplan.core.report.rendering import render
from varplan.models.bank import BankSpec
from varplan.models.outcome import Outcome
from varplan.models.study import LoadLevel


def render_report(
    outcome: Outcome, command: str, fingerprints: Mapping[str, str] | None = None
) -> str:
    """`command` repeats the run. `fingerprints` are the SHA-256 of its input files, by name."""
    study, result = outcome.study, outcome.result
    payback = result.economics.payback_years
    return render(
        "report.j2",
        study=study,
        changes=bool(result.banks or result.removed_banks),
        result=result,
        economics=result.economics,
        currency=result.economics.currency,
        headline=recommendation.headline(outcome),
        doubtful=recommendation.is_doubtful(result),
        reasons=recommendation.reasons(outcome),
        payback=None if payback is None else recommendation.years(payback),
        loss_change=recommendation.percent_change(
            result.base.annual_loss_kwh, result.plan.annual_loss_kwh
        ),
        sheets=controller_sheets(result.banks),
        comparison=list(comparison(result)),
        feeder_map=feeder_map(outcome),
        voltage_charts=voltage_charts(outcome),
        time_charts=time_charts(outcome),
        curve=search_charts.curve_points(result),
        saving_charts=search_charts.saving_charts(result),
        convergence_chart=search_charts.convergence_chart(result.search),
        search_summary=search_charts.search_summary(result.search),
        settings=list(_settings(study)),
        command=command,
        fingerprints=fingerprints or {},
    )


def _settings(table: BaseModel, prefix: str = "") -> Iterator[tuple[str, str]]:
    """Those that are set, by their names in study.toml."""
    for name, value in table:
        if isinstance(value, BaseModel):
            yield from _settings(value, f"{name}.")
        elif value not in (None, ()) and name != "format_version":
            yield prefix + name, _words(value)


def _words(value: object) -> str:
    match value:
        case tuple():
            return ", ".join(map(_words, value))
        case LoadLevel():
            return f"{value.multiplier:g} for {value.hours} h"
        case BankSpec(steps=int(steps)):
            return f"{value} in {steps} steps"
        case bool():
            return str(value).lower()
        case float():
            return f"{value:.12g}"
    return str(value)

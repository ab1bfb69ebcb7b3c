"""report.html: one file that opens offline, and reads and prints with scripts off."""

from collections.abc import Iterator, Mapping

from pydantic import BaseModel

from varplan.core.report import comparison, grids, problems, recommendation
from varplan.core.report.charts import search as search_charts
from varplan.core.report.charts.flows import flow_charts
from varplan.core.report.charts.over_time import meter_charts, time_charts
from varplan.core.report.charts.voltages import voltage_charts
from varplan.core.report.equipment import equipment_tables
from varplan.core.report.map.drawing import draw
from varplan.core.report.map.feeder_map import feeder_map
from varplan.core.report.measurements import allocation_lines
from varplan.core.report.rendering import render, script
from varplan.core.report.title import case_title
from varplan.core.report.work_orders import work_orders
from varplan.core.review.prices import prices
from varplan.models.outcome import Outcome
from varplan.models.scenarios import ScenarioSpec
from varplan.models.study import LoadLevel


def render_report(
    outcome: Outcome, command: str, fingerprints: Mapping[str, str] | None = None
) -> str:
    """`command` repeats the run. `fingerprints` are the SHA-256 of its input files, by name."""
    study, result, drawing = outcome.study, outcome.result, draw(outcome.feeder)
    currency = result.economics.currency
    map_script, script_hash = script("map.js")
    return render(
        "report.j2",
        title=case_title(outcome),
        study=study,
        result=result,
        economics=result.economics,
        currency=currency,
        wording=recommendation,
        changes=recommendation.has_changes(result),
        bus_number=outcome.feeder.bus_number,
        alternatives=comparison.alternatives(result),
        alternative_headings=comparison.ALTERNATIVE_HEADINGS,
        orders=work_orders(outcome, drawing),
        statuses=problems.STATUSES,
        problem_counts=problems.problem_counts(outcome.violations),
        problems=problems.worst_problems(outcome),
        problem_total=len(outcome.violations),
        remedy_worst=problems.remedy_worst,
        checks=problems.check_rows(result.checks),
        comparison=list(comparison.comparison(result)),
        prices=prices(study, result.economics.illustrative_prices),
        bill=grids.bill(result),
        bill_by_month=grids.bill_by_month(result),
        scenario_table=grids.scenarios(result),
        year_table=grids.years(result),
        money_rows=list(comparison.money_rows(study, result)),
        equipment=equipment_tables(result.existing_banks, result.regulators, currency),
        feeder_map=feeder_map(outcome, drawing),
        map_script=map_script,
        script_hash=script_hash,
        flow_charts=flow_charts(outcome),
        voltage_charts=voltage_charts(outcome),
        time_charts=time_charts(outcome),
        allocation=allocation_lines(result.allocation),
        meter_charts=meter_charts(outcome.series),
        curve=search_charts.curve_points(result),
        saving_charts=search_charts.saving_charts(result),
        convergence_chart=search_charts.convergence_chart(result.search),
        search_summary=search_charts.search_summary(result.search, outcome.series is not None),
        settings=list(settings_in_words(study)),
        command=command,
        fingerprints=fingerprints or {},
    )


def settings_in_words(table: BaseModel, prefix: str = "") -> Iterator[tuple[str, str]]:
    """Those that are set, by their names in study.toml."""
    for name, value in table:
        if isinstance(value, BaseModel):
            yield from settings_in_words(value, f"{name}.")
        elif value not in (None, ()) and name != "format_version":
            yield prefix + name, _words(value)


def _words(value: object) -> str:
    match value:
        case tuple():
            return ", ".join(map(_words, value))
        case ScenarioSpec():
            return value.name
        case LoadLevel():
            return f"{value.multiplier:g} for {value.hours} h"
        case bool():
            return str(value).lower()
        case float():
            return f"{value:.12g}"
    return str(value)

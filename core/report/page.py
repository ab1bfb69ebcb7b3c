"""report.html: one file that opens offline, and reads and prints with scripts off."""

from collections.abc import Mapping

from varplan.core.report import comparison, grids, problems, recommendation, work_orders
from varplan.core.report.charts import search as search_charts
from varplan.core.report.charts.flows import flow_charts
from varplan.core.report.charts.over_time import meter_charts, time_charts
from varplan.core.report.charts.voltages import voltage_charts
from varplan.core.report.equipment import equipment_tables
from varplan.core.report.map.drawing import draw
from varplan.core.report.map.feeder_map import feeder_map
from varplan.core.report.map.site_map import pole_letter, site_map
from varplan.core.report.measurements import allocation_lines
from varplan.core.report.rendering import render, script
from varplan.core.report.settings import settings_in_words
from varplan.core.report.title import case_title
from varplan.core.review.prices import prices
from varplan.models.outcome import Outcome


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
        outcome=outcome,
        study=study,
        result=result,
        feeder=outcome.feeder,
        economics=result.economics,
        currency=currency,
        changes=recommendation.has_changes(result),
        wording=recommendation,
        grids=grids,
        problems=problems,
        orders=work_orders,
        site_maps=[site_map(outcome, drawing, n + 1) for n in range(len(result.actions))],
        pole_letter=pole_letter,
        alternatives=comparison.alternatives(result),
        before_and_after=comparison.before_and_after(result),
        prices=prices(study, result.economics.illustrative_prices),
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

"""An experiment's report.html."""

from collections.abc import Sequence

from markupsafe import Markup

from varplan.core.batch.experiment.plots import Plot
from varplan.core.batch.experiment.statistics import Experiment, Variant
from varplan.core.batch.experiment.tables import runs_table, summary_tables
from varplan.core.inputs.study.settings import SETTINGS
from varplan.core.report.charts.axes import Axis
from varplan.core.report.charts.chart import HALF_PX, chart
from varplan.core.report.grids import Grid
from varplan.core.report.rendering import render
from varplan.core.report.settings import setting_text
from varplan.models.study import Study

_MOST_PLANS = 20
_THIRD_PX = 310


def render_experiment(experiment: Experiment, plots: Sequence[Plot], command: str) -> str:
    width_px = _THIRD_PX if len(experiment.targets) > 2 else HALF_PX
    return render(
        "experiment.j2",
        experiment=experiment,
        headlines=[headline(variant) for variant in experiment.variants],
        tables=summary_tables(experiment, _MOST_PLANS),
        convergence=[_chart(plot, HALF_PX) for plot in plots if not plot.is_probability],
        times=[_chart(plot, width_px) for plot in plots if plot.is_probability],
        settings=_settings(experiment),
        runs=runs_table(experiment),
        command=command,
    )


def headline(variant: Variant) -> str:
    """How often the search ended at the best of its plans."""
    total, wins = len(variant.runs), variant.wins()
    if not wins:
        return f"{variant.name}: 0 of {total:,} runs found a plan within the limits."
    best = min(wins, key=lambda win: win.first.objective)
    plan = "no change" if best.plan == "none" else best.plan
    return f"{variant.name}: {best.runs:,} of {total:,} runs ended at its best plan, {plan}."


def _chart(plot: Plot, width_px: int) -> Markup:
    x = Axis(plot.x_label, include=(0,), whole=not plot.is_probability)
    y = Axis(plot.y_label, span=(0, 1) if plot.is_probability else None)
    return chart(plot.title, x, y, plot.marks, size_px=(width_px, 280))


def _settings(experiment: Experiment) -> Grid:
    """Those in which any study differs from the first one's preset, and that preset."""
    default, rows = Study(case="any", preset=experiment.variants[0].study.preset), []
    for name, setting in SETTINGS.items():
        usual, *values = (
            getattr(getattr(study, setting.table) if setting.table else study, name)
            for study in (default, *(variant.study for variant in experiment.variants))
        )
        differs = name == "preset" or any(value != usual for value in values)
        if differs and name not in ("case", "workers"):
            rows.append([name, *("not set" if v is None else setting_text(v) for v in values)])
    headings = ["", *(variant.name for variant in experiment.variants)]
    title = "Settings that are not the defaults"
    return Grid(headings, rows, title=title, words=range(len(headings)))

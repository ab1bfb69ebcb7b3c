"""What each further bank saves, and how the search closed in on its plan."""

from collections.abc import Callable

import numpy as np
from markupsafe import Markup

from varplan.core.report.charts.axes import Axis
from varplan.core.report.charts.chart import (
    BLUE,
    FULL_PX,
    GREY,
    HALF_PX,
    PALE_BLUE,
    GuideLine,
    Marks,
    bars,
    chart,
)
from varplan.core.report.notation import counted, money, number
from varplan.models.result import CurvePoint, Result, SearchRecord

_BAR_COLOURS = {"This plan": BLUE, "Solved in full": GREY, "Estimated": PALE_BLUE}
_STOPS = {
    "generations": "it had run the generations asked for",
    "stagnation": "it found nothing better for several generations",
    "diversity": "its plans had become alike",
    "target": "it reached the target",
    "time": "its time was up",
    "solves": "it had used the solutions allowed",
    "exhausted": "it had no plan left to try",
}


def curve_points(result: Result) -> list[CurvePoint]:
    points = sorted(result.saving_curve, key=lambda point: point.bank_count)
    return points if any(point.bank_count for point in points) else []


def saving_charts(result: Result) -> list[Markup]:
    points, currency = curve_points(result), result.economics.currency
    if not points:
        return []
    counts = [point.bank_count for point in points]
    ticks = [(count, str(count)) for count in counts[:: 1 + len(counts) // 14]]
    x = Axis("Number of new banks", span=(counts[0] - 0.6, counts[-1] + 0.6), ticks=ticks)

    def kind_of(point: CurvePoint) -> str:
        if point.estimated:
            return "Estimated"
        return "This plan" if point.bank_count == len(result.banks) else "Solved in full"

    def figure(title: str, unit: str, values: list[float], words: Callable[[float], str]) -> Markup:
        marks = []
        for kind, colour in _BAR_COLOURS.items():
            if own := [i for i, point in enumerate(points) if kind_of(point) == kind and values[i]]:
                tips = [f"{counted(counts[i], 'bank')}: {words(values[i])}" for i in own]
                heights = [values[i] for i in own]
                marks.append(bars([counts[i] for i in own], heights, colour, kind, tips, 0.6))
        return chart(title, x, Axis(unit, include=(0,)), marks, size_px=(HALF_PX, 240))

    savings = [point.annual_saving for point in points]
    cuts_kwh = [result.base.annual_loss_kwh - point.annual_loss_kwh for point in points]
    return [
        figure("Net yearly saving", f"{currency} a year", savings, lambda s: money(s, currency)),
        figure("Losses avoided", "kWh a year", cuts_kwh, lambda kwh: f"{number(kwh)} kWh"),
    ]


def convergence_chart(search: SearchRecord) -> Markup | None:
    history = search.history
    if len(history) > 1:
        x, label = [row.generation for row in history], "Generation"
        best, found = [row.best for row in history], search.generation_found
        mean = [row.mean for row in history]
        means = [Marks("line", x, mean, GREY, "Generation mean, within limits or not")]
    elif search.improvements:
        x = [*(step.solves for step in search.improvements), search.solves]
        label = "OpenDSS solutions"
        best = [step.objective for step in (*search.improvements, search.improvements[-1])]
        found, means = None, []
    else:
        return None
    stairs_x, stairs_y = np.repeat(x, 2)[1:], np.repeat(np.array(best, float), 2)[:-1]
    return chart(
        "Convergence: lower is better",
        Axis(label, span=(0, max(*x, 1)), whole=True),
        Axis(f"Objective ({search.objective_unit})" if search.objective_unit else "Objective"),
        [*means, Marks("line", stairs_x, stairs_y, BLUE, "Best within the limits", size_px=2.5)],
        [GuideLine("x", found, "Plan found", "#566372")] if found is not None else [],
        (FULL_PX, 230),
    )


def search_summary(search: SearchRecord, over_time: bool) -> str:
    text = (
        f"The {search.method} search judged {counted(search.plans, 'plan')} with"
        f" {counted(search.solves, 'OpenDSS solution')} in {number(search.seconds, 1)} s."
    )
    if search.stopped_by:
        text += f" It stopped when {_STOPS[search.stopped_by]}."
    if search.periods > 1:
        text += f" Each plan was tried at {search.periods} representative periods."
    if search.rounds > 1:
        text += f" It took {search.rounds} rounds, as the full run found what the periods missed."
    if search.stopped_by != "exhausted":
        text += " A search of this kind does not prove that no better plan exists."
    elif over_time:
        text += (
            " Plans were ranked at those periods, with estimated switching, so this does not prove"
            " that none does better over the whole horizon."
        )
    return text

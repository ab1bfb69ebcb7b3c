"""Time axes: hours of a day, days, or months."""

import math
from datetime import date, datetime, timedelta

from varplan.core.report.charts.axes import Axis, Tick, round_step
from varplan.core.report.notation import exact
from varplan.models.outcome import SeriesView
from varplan.models.prices import MONTHS

_STEPS_MIN = (1, 2, 5, 10, 15, 30, 60, 120, 180, 240, 360, 720)
_TICK_PX = 72


def day_name(start: datetime | None, day: int) -> str:
    """Days count from 0, the day on which the engine's clock starts."""
    if start is None:
        return f"Day {day + 1}"
    when = start.date() + timedelta(days=day)
    return f"{when.day} {MONTHS[when.month - 1][:3]}"


def moment(series: SeriesView | None, hour: float | None) -> str:
    """The step that ends at this hour on the engine's clock. Empty for a snapshot."""
    if series is None or hour is None:
        return ""
    if not series.chronological and series.weights_h.max() > 1:
        return f"load level {int(series.hours.searchsorted(hour)) + 1}"
    text = f"hour {exact(round(hour, 2))}"
    if series.chronological and series.hours[-1] > 24:
        day = day_name(series.start, math.ceil(hour / 24 - 1e-9) - 1)
        text += f" ({day.replace('Day', 'day')})"
    return text


def time_axis(start: datetime | None, first_h: float, last_h: float, width_px: int) -> Axis:
    """Hours are on the engine's clock, which starts at a midnight."""
    most, span_h = max((width_px - 80) // _TICK_PX, 2), last_h - first_h
    step_min = next((step for step in _STEPS_MIN if span_h * 60 / step <= most + 1), None)
    label = "Date" if start else "Day of the study"
    if step_min:
        label, ticks = "Time of day", []
        first_min = math.ceil(first_h * 60 / step_min) * step_min
        for minute in range(first_min, round(last_h * 60) + 1, step_min):
            is_new_day = span_h > 24 and minute % 1440 == 0
            words = day_name(start, minute // 1440) if is_new_day else _time_of_day(minute, first_h)
            if span_h <= 24 or minute / 60 < last_h:
                ticks.append((minute / 60, words))
    elif start and span_h > 24 * 120:
        ticks = _months(start.date(), last_h, math.ceil(span_h / 730.5 / (most * 1.6)))
    else:
        step = round(max(round_step(span_h / 24 / most), 1))
        days = range(0, math.ceil(last_h / 24), step)
        if start is None and step > 2:
            days = range(step - 1, days.stop, step)
        ticks = [(24.0 * day, day_name(start, day).removeprefix("Day ")) for day in days]
    return Axis(label, span=(first_h, last_h), ticks=ticks)


def _time_of_day(minute: int, first_h: float) -> str:
    if minute % 1440 == 0 and minute / 60 > first_h:
        return "24:00"
    return f"{minute // 60 % 24:02}:{minute % 60:02}"


def _months(start: date, last_h: float, stride: int) -> list[Tick]:
    ticks: list[Tick] = []
    for index in range(0, int(last_h / 672) + 13, stride):
        first = date(start.year + index // 12, index % 12 + 1, 1)
        dated = first.month == 1 or stride > 2
        words = MONTHS[first.month - 1][:3] + f" {first.year}" * dated
        ticks.append((24.0 * (first - start).days, words))
    return ticks

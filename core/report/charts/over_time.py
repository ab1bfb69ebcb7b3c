"""Losses, the source's power factor, bank states and taps, over the horizon."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from varplan.core.report.charts.axes import Axis
from varplan.core.report.charts.chart import (
    BLUE,
    FULL_PX,
    GREY,
    HALF_PX,
    RED,
    THIRD_PX,
    GuideLine,
    Marks,
    chart,
)
from varplan.core.report.charts.clock import day_name, time_axis
from varplan.core.report.notation import exact, shortened
from varplan.core.report.recommendation import has_changes
from varplan.models.bank import Bank
from varplan.models.circuit import Floats, Ints
from varplan.models.outcome import Outcome, SeriesView

_MOST_DAYS_IN_FULL = 15
_MOST_COLUMNS = 800
_MOST_CALENDARS = 8
_MOST_CALENDAR_DAYS = 750
_MOST_LANES = 48
_MOST_TAP_CHARTS, _MOST_WIDE_TAP_CHARTS = 24, 3
_MARGIN_PX = 104
"""Wide charts share it, so that one moment stands in line down the page."""


def _edges_h(series: SeriesView) -> Floats:
    """The start of each step, and the end of the last."""
    if series.chronological:
        return np.append(series.hours[0] - series.weights_h[0], series.hours).round(7)
    return np.append(0, np.cumsum(series.weights_h))


class _Stretch:
    """All the steps, or those of one `day`. With `by_day`, each column is a day."""

    def __init__(
        self, series: SeriesView, width_px: int, *, by_day: bool = False, day: int | None = None
    ) -> None:
        edges_h = _edges_h(series)
        days = edges_h[:-1] // 24
        first, stop = (0, len(days)) if day is None else np.searchsorted(days, (day, day + 1))
        self.series, self.width_px, self.steps = series, width_px, slice(first, stop)
        self._weights_h = series.weights_h[self.steps]
        count = len(self._weights_h)
        self._starts = np.arange(0, count, -(-count // _MOST_COLUMNS))
        if by_day:
            self._starts = np.flatnonzero(np.diff(days[self.steps], prepend=-1))
        self.gathered = len(self._starts) < count
        """Whether a column stands for more than one step."""
        self.edges_h = edges_h[first + np.append(self._starts, count)]
        """Of the columns, so one more than there are."""
        if series.chronological:
            self.axis = time_axis(series.start, edges_h[first], edges_h[stop], width_px)
        else:
            self.axis = Axis("Hours, with the load levels laid end to end", span=(0, edges_h[stop]))

    def means(self, values: Floats) -> Floats:
        """By column, of values by step."""
        totals = np.add.reduceat(values[self.steps] * self._weights_h, self._starts)
        return totals / np.add.reduceat(self._weights_h, self._starts)

    def stairs(self, columns: Floats, colour: str, label: str, size_px: float = 0) -> Marks:
        x, y = np.repeat(self.edges_h, 2)[1:-1], np.repeat(columns, 2)
        usual_px = 1.2 if len(columns) > 200 else 2
        return Marks("line", x, y, colour, label, size_px=size_px or usual_px)

    def ranges(self, values: Floats, colour: str, label: str, opacity: float = 0.3) -> Marks:
        low = np.minimum.reduceat(values[self.steps], self._starts)
        high = np.maximum.reduceat(values[self.steps], self._starts)
        left, right = self.edges_h[:-1], self.edges_h[1:]
        return Marks("boxes", left, low, colour, label, right, high, opacity=opacity)

    def chart(
        self,
        title: str,
        y: Axis,
        marks: Sequence[Marks],
        height_px: int = 240,
        guides: Sequence[GuideLine] = (),
    ) -> Markup:
        margin_px = _MARGIN_PX if self.width_px == FULL_PX else 0
        size_px = self.width_px, height_px
        return chart(title, self.axis, y, marks, guides, size_px, least_left_px=margin_px)


class _Lane(NamedTuple):
    """One bank's share in service, by step."""

    name: str
    share: Floats
    today: bool = False


def time_charts(outcome: Outcome) -> list[list[Markup]]:
    """Rows of one wide chart, or of several narrow ones."""
    series, banks = outcome.series, outcome.result.banks
    if series is None:
        return []
    edges_h, floor = _edges_h(series), outcome.study.min_pf
    lanes, changes = _lanes(outcome, series), has_changes(outcome.result)
    if not series.chronological or edges_h[-1] - edges_h[0] <= 24 * _MOST_DAYS_IN_FULL:
        narrow = len(series.hours) <= 100
        whole = _Stretch(series, HALF_PX if narrow else FULL_PX)
        losses = _losses(whole, "Losses", changes)
        factor = _power_factor(whole, "Power factor at the source", floor, changes)
        rows = [[losses, factor]] if narrow else [[losses], [factor]]
        rows += _states(_Stretch(series, FULL_PX), lanes, "Banks in service")
        return rows + _taps(series, changes, by_day=False)

    days, whole = edges_h[:-1] // 24, _Stretch(series, FULL_PX, by_day=True)
    factor = _power_factor(whole, "Power factor at the source, day by day", floor, changes)
    rows = [[_daily_losses(whole, changes)], [factor]]
    switched = [index for index, bank in enumerate(banks) if bank.mode != "fixed"]
    calendars = len(switched) <= _MOST_CALENDARS and days[-1] < _MOST_CALENDAR_DAYS
    if calendars:
        rows += [[_calendar(series, edges_h, banks[i], lanes[i])] for i in switched]
    rows += _states(whole, lanes[len(banks) * calendars :], "Banks in service, day by day")
    rows += _taps(series, changes, by_day=True)
    worst = int(days[series.base_loss_kw.argmax()])
    day, name = _Stretch(series, HALF_PX, day=worst), day_name(series.start, worst)
    losses = _losses(day, f"{name}, the day of peak losses", changes)
    factor = _power_factor(day, f"{name}: power factor at the source", floor, changes)
    rows.append([losses, factor])
    return rows + _states(_Stretch(series, FULL_PX, day=worst), lanes, f"{name}: banks in service")


def meter_charts(series: SeriesView | None) -> list[list[Markup]]:
    """For each quantity at the meter: both over time, and one against the other."""
    if series is None:
        return []
    whole, rows = _Stretch(series, HALF_PX), []
    for meter in series.meter:
        measured, modelled, marked = meter.measured, meter.modelled, list(meter.marked_steps)
        lines = [
            whole.stairs(whole.means(measured), GREY, "Measured", size_px=3.5),
            whole.stairs(whole.means(modelled), BLUE, "Modelled", size_px=1.2),
        ]
        if marked:
            at_h = series.hours[marked] - series.weights_h[marked]
            lines.append(Marks("dots", at_h, measured[marked], RED, "Unexplained step", size_px=5))
        # Steps that would fall on one pixel are drawn once, so no outlier is lost.
        pairs, ends = np.column_stack([measured, modelled]), [measured.min(), measured.max()]
        cells = (pairs / (np.ptp(pairs) or 1) * HALF_PX).round()
        x, y = pairs[np.unique(cells, axis=0, return_index=True)[1]].T
        dots = [
            Marks("line", ends, ends, GREY, "Equal", size_px=1),
            Marks("dots", x, y, BLUE, "A step", size_px=3.5),
        ]
        title = f"{meter.unit} at the meter" + ", as means" * whole.gathered
        axes = Axis(f"Measured ({meter.unit})"), Axis(f"Modelled ({meter.unit})")
        scatter = chart(f"Modelled against measured {meter.unit}", *axes, dots, (), (HALF_PX, 240))
        rows.append([whole.chart(title, Axis(meter.unit), lines), scatter])
    return rows


def _lanes(outcome: Outcome, series: SeriesView) -> list[_Lane]:
    """The new banks first. An existing one has two lanes only if the plan changes its hours."""
    orders = {a.bank.elements: n for n, a in enumerate(outcome.result.actions, 1) if a.bank}
    lanes = [
        _Lane(f"#{orders[bank.elements]}, {shortened(bank.bus, 16)}", kvar / bank.kvar)
        for bank, kvar in zip(outcome.result.banks, series.bank_kvar.T, strict=True)
    ]
    for track in series.existing_banks[:_MOST_LANES]:
        name = shortened(track.name, 16)
        if np.array_equal(track.before, track.after):
            lanes.append(_Lane(name, track.before, today=not has_changes(outcome.result)))
        else:
            lanes.append(_Lane(f"{name}, today", track.before, today=True))
            lanes.append(_Lane("with the plan", track.after))
    return lanes


def _sides(before: Floats, after: Floats, changes: bool) -> list[tuple[Floats, str, str]]:
    return [(before, GREY, "Today"), *[(after, BLUE, "With the plan")] * changes]


def _taps(series: SeriesView, changes: bool, by_day: bool) -> list[list[Markup]]:
    """A chart for each regulator, all on one scale."""
    tracks, figures = series.taps[:_MOST_TAP_CHARTS], []
    is_wide = len(tracks) <= _MOST_WIDE_TAP_CHARTS
    stretch = _Stretch(series, FULL_PX if is_wide else THIRD_PX, by_day=by_day)
    ends = [float(end(side)) for _, *sides in tracks for side in sides for end in (np.min, np.max)]
    y = Axis("Tap", span=(min(ends, default=0) - 1, max(ends, default=0) + 1), whole=True)
    for name, before, after in tracks:
        marks = []
        for taps, colour, side in _sides(before, after, changes):
            if stretch.gathered:
                marks.append(stretch.ranges(taps, colour, ""))
            marks.append(stretch.stairs(stretch.means(taps), colour, side))
        figures.append(stretch.chart(f"Taps of {shortened(name, 26)}", y, marks, 160))
    if is_wide:
        return [[figure] for figure in figures]
    figures += [Markup("<div></div>")] * (-len(figures) % 3)
    return [figures[first : first + 3] for first in range(0, len(figures), 3)]


def _losses(stretch: _Stretch, title: str, changes: bool) -> Markup:
    ranges, means, series = [], [], stretch.series
    for kw, colour, side in _sides(series.base_loss_kw, series.plan_loss_kw, changes):
        if stretch.gathered:
            ranges.append(stretch.ranges(kw, colour, f"{side}, lowest to highest"))
        means.append(stretch.stairs(stretch.means(kw), colour, side + ", mean" * stretch.gathered))
    return stretch.chart(title, Axis("Losses (kW)", include=(0,)), ranges + means)


def _daily_losses(days: _Stretch, changes: bool) -> Markup:
    left, right, series = days.edges_h[:-1], days.edges_h[1:], days.series
    marks = [
        Marks("boxes", left, np.zeros(len(left)), colour, side, right, days.means(kw), opacity=0.6)
        for kw, colour, side in _sides(series.base_loss_kw, series.plan_loss_kw, changes)
    ]
    return days.chart("Losses, day by day", Axis("Mean losses (kW)"), marks, 220)


def _off_unity(pf: Floats) -> Floats:
    """Lagging below zero and leading above, so that passing through 1 is no jump."""
    return np.where(pf < 0, 1 + pf, pf - 1)


def _pf_words(off_unity: float) -> str:
    if abs(off_unity) < 1e-9:
        return "1.00"
    digits = f"{1 - abs(off_unity):.5f}".rstrip("0").ljust(4, "0")
    return f"{digits} {'lead' if off_unity > 0 else 'lag'}"


def _power_factor(stretch: _Stretch, title: str, floor: float | None, changes: bool) -> Markup:
    marks, series = [], stretch.series
    for pf, colour, side in _sides(series.base_source_pf, series.plan_source_pf, changes):
        off = _off_unity(pf)
        if stretch.gathered:
            ranges = stretch.ranges(off, colour, f"{side}, from most lagging to most leading", 0.6)
            # A range of nothing would leave no mark.
            marks += [ranges, stretch.stairs(np.asarray(ranges.y), colour, "", size_px=0.6)]
        else:
            marks.append(stretch.stairs(off[stretch.steps], colour, side))
    guides = [GuideLine("y", floor - 1, f"Limit {floor:g}")] if floor else []
    return stretch.chart(title, Axis(include=(0, -0.01), wording=_pf_words), marks, guides=guides)


def _runs(values: Floats) -> tuple[Ints, Ints]:
    """Where each run of one value above zero starts and stops."""
    starts = np.flatnonzero(np.diff(values, prepend=-1))
    stops = np.append(starts[1:], len(values))
    return starts[values[starts] > 0], stops[values[starts] > 0]


def _states(stretch: _Stretch, lanes: Sequence[_Lane], title: str) -> list[list[Markup]]:
    first_h, last_h, marks, ticks = stretch.edges_h[0], stretch.edges_h[-1], [], []
    for index, lane in enumerate(lanes):
        floor, share = len(lanes) - 1 - index, stretch.means(lane.share).round(6)
        starts, stops = _runs(share)
        colour, label = (GREY, "On today") if lane.today else (BLUE, "On with the plan")
        left, right = stretch.edges_h[starts], stretch.edges_h[stops]
        bottom = np.full(len(starts), floor + 0.1)
        marks += [
            Marks("boxes", [first_h], [floor + 0.1], "#e6eaee", "Off", [last_h], [floor + 0.9]),
            Marks("boxes", left, bottom, colour, label, right, bottom + 0.8 * share[starts]),
        ]
        ticks.append((floor + 0.5, lane.name))
    if not lanes:
        return []
    height = 54 + len(lanes) * (32 if len(lanes) <= 6 else 18)
    title += ": the height is the share of the bank" + ", as a mean" * stretch.gathered
    return [[stretch.chart(title, Axis(span=(0, len(lanes)), ticks=ticks), marks, height)]]


def _calendar(series: SeriesView, edges_h: Floats, bank: Bank, lane: _Lane) -> Markup:
    """One bank by day and by hour, which shows shifts, weekends and seasons at a glance."""
    day_count = int(np.ceil(edges_h[-1] / 24))
    hour_edges = np.arange(24.0 * day_count + 1)
    kvarh = np.append(0, np.cumsum(lane.share * bank.kvar * series.weights_h))
    covered_h = np.diff(np.clip(hour_edges, edges_h[0], edges_h[-1]))
    kvar = np.diff(np.interp(hour_edges, edges_h, kvarh)) / np.maximum(covered_h, 1e-9)
    steps_on = np.rint(kvar / bank.kvar * bank.steps).reshape(day_count, 24)
    # A closing column of zeros ends every run at midnight.
    cells = np.column_stack([steps_on, np.zeros(day_count)]).ravel()
    starts, stops = _runs(cells)
    marks = [Marks("boxes", [edges_h[0]], [0], "#eef1f4", "Off", [edges_h[-1]], [24])]
    for count in range(1, bank.steps + 1):
        first, last = starts[cells[starts] == count], stops[cells[starts] == count]
        left, label = 24 * (first // 25), f"{exact(round(bank.kvar * count / bank.steps, 1))} kvar"
        strength = round(0.15 + 0.85 * count / bank.steps, 2)
        marks.append(
            Marks("boxes", left, first % 25, BLUE, label, left + 24, last % 25, opacity=strength)
        )
    x = time_axis(series.start, edges_h[0] // 24 * 24, 24 * day_count, FULL_PX)
    y = Axis("Time of day", span=(0, 24), ticks=[(h, f"{h:02}:00") for h in range(0, 25, 6)])
    title = f"Bank {lane.name} ({bank.mode}): in service, hour by hour"
    if series.weights_h[0] < 1:
        title += ", to the nearest step"
    return chart(title, x, y, marks, size_px=(FULL_PX, 170), least_left_px=_MARGIN_PX)

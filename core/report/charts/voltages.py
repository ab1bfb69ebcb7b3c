"""Voltage along the feeder, before and after."""

import numpy as np
from markupsafe import Markup

from varplan.core.report.charts.axes import Axis
from varplan.core.report.charts.chart import (
    BLUE,
    FULL_PX,
    GREEN,
    GREY,
    HALF_PX,
    LETTER_PX,
    ORANGE,
    GuideLine,
    Marks,
    chart,
)
from varplan.core.report.notation import counted, listed, shortened
from varplan.core.report.recommendation import has_changes
from varplan.models.circuit import Flags, Floats, Ints
from varplan.models.existing_bank import phase_letter
from varplan.models.outcome import FeederView, Outcome, VoltageRange

_LOWEST_PRIMARY_KV = 1.0
_PHASE_COLOURS = (BLUE, ORANGE, GREEN)
_BALANCED_PU = 2e-4
_MOST_DOTTED = 450
_BAND_POINTS = 160
_BAND_COLOUR = "#6fa5d2"
_MOST_LIMITS, _MOST_NAMED = 2, 4
_LEAST_SHARE_FOR_A_LINE = 0.2


def primary_buses(feeder: FeederView) -> Flags:
    """All of them, in a network that is low-voltage throughout."""
    primary: Flags = feeder.bus_kv >= _LOWEST_PRIMARY_KV
    linked = any(primary[a] and primary[b] for a, b in feeder.edges)
    return primary if linked and primary.sum() > 2 else np.ones_like(primary)


def distance_axis(feeder: FeederView) -> Axis | None:
    """None where distance from the source means little."""
    reached_km = feeder.distance_km[np.isfinite(feeder.distance_km)]
    if feeder.meshed or not (reached_km > 1e-3).any():
        return None
    guessed = ", partly estimated" if feeder.distances_guessed else ""
    return Axis(f"Distance from the source (km{guessed})", include=(0,))


def voltage_charts(outcome: Outcome) -> list[list[Markup]]:
    """Rows of charts: the band over the horizon, if there is one, and each phase at the peak."""
    feeder, over_time = outcome.feeder, outcome.series is not None
    limits, note = _limit_lines(feeder)
    every = np.concatenate([*feeder.before, *feeder.after, [line.value for line in limits]])
    y = Axis("Voltage (pu)", include=(every.min() - 0.001, every.max() + 0.001))
    sides = [("Today", feeder.before, feeder.before_pu)]
    sides += [("With the plan", feeder.after, feeder.after_pu)] * has_changes(outcome.result)
    if (x := distance_axis(feeder)) is None:
        return [[_by_bus(feeder, y, limits, note, over_time)]]
    size = (FULL_PX if len(sides) == 1 else HALF_PX, 300)
    bands, profiles = [], []
    for side, span, voltage_pu in sides:
        if over_time:
            title = f"{side}: voltage over the whole horizon"
            bands.append(chart(title, x, y, _band(feeder, span), limits, size, note))
        title = f"{side}: voltage" + " at peak losses" * over_time
        profiles.append(chart(title, x, y, _along(feeder, voltage_pu), limits, size, note))
    return [row for row in (bands, profiles) if row]


def usual_limits(feeder: FeederView) -> list[list[float]]:
    """The lower limits and the upper ones, each with those of the most service nodes first."""
    among = feeder.service if feeder.service.any() else ~feeder.service
    found = []
    for bounds in (feeder.limits.low[among], feeder.limits.high[among]):
        values, counts = np.unique(bounds[np.isfinite(bounds)].round(3), return_counts=True)
        found.append(values[np.argsort(-counts, kind="stable")].tolist())
    return found


def _limit_lines(feeder: FeederView) -> tuple[list[GuideLine], str]:
    """A limit that few nodes have gets no line, which others would seem to break, but a note."""
    lines, notes = [], []
    among = feeder.service if feeder.service.any() else ~feeder.service
    for usual, bounds in zip(usual_limits(feeder), feeder.limits, strict=True):
        for rank, pu in enumerate(usual[:_MOST_LIMITS]):
            own = among & (bounds.round(3) == pu)
            if not rank or own.sum() >= _LEAST_SHARE_FOR_A_LINE * among.sum():
                few = f", for {counted(int(own.sum()), 'node')}" if rank else ""
                lines.append(GuideLine("y", pu, f"Limit {pu:g}{few}"))
                continue
            buses = [feeder.bus_names[bus] for bus in np.unique(feeder.voltage_bus[own])]
            more = [f"{len(buses) - _MOST_NAMED:,} more"] * (len(buses) > _MOST_NAMED)
            notes.append(f"The limit is {pu:g} at bus {listed([*buses[:_MOST_NAMED], *more])}.")
    return lines, " ".join(notes)


def bus_ranges(feeder: FeederView, voltages: VoltageRange) -> VoltageRange:
    """By bus, the lowest and highest of its phases. NaN where it is not energised."""
    low, high = np.full((2, len(feeder.bus_names)), np.nan)
    np.fmin.at(low, feeder.voltage_bus, voltages.low)
    np.fmax.at(high, feeder.voltage_bus, voltages.high)
    return VoltageRange(low, high)


def _band(feeder: FeederView, voltages: VoltageRange) -> list[Marks]:
    """From the lowest to the highest voltage of any phase and step, at each distance."""
    (low, high), km = bus_ranges(feeder, voltages), feeder.distance_km
    shown, primary = np.isfinite(low + km), primary_buses(feeder)
    grid, step = np.linspace(0, max(km[shown].max(), 1e-3), _BAND_POINTS, retstep=True)

    def envelope(buses: Flags) -> tuple[Floats, Floats]:
        least, most = np.full((2, len(grid)), np.nan)
        cells = np.rint(km[buses] / step).astype(int)
        np.fmin.at(least, cells, low[buses])
        np.fmax.at(most, cells, high[buses])
        return least, most

    marks = []
    if (secondary := shown & ~primary).any():
        least, most = envelope(secondary)
        left, right = np.maximum(grid - step / 2, 0), np.minimum(grid + step / 2, grid[-1])
        marks.append(Marks("boxes", left, least, ORANGE, "Below 1 kV", right, most, opacity=0.6))
    least, most = envelope(shown & primary)
    edges = np.array(feeder.edges, int).reshape(-1, 2)
    edges = edges[(shown & primary)[edges].all(axis=1)]
    edges = np.take_along_axis(edges, km[edges].argsort(axis=1), axis=1)
    for ends in edges[np.diff(km[edges] // step)[:, 0] > 0]:
        least = np.fmin(least, np.interp(grid, km[ends], low[ends], np.nan, np.nan))
        most = np.fmax(most, np.interp(grid, km[ends], high[ends], np.nan, np.nan))
    label = "Primary, all phases" if secondary.any() else "All phases"
    return [*marks, Marks("band", grid, least, _BAND_COLOUR, label, to_y=most)]


def _phases(feeder: FeederView, among: Flags) -> list[tuple[str, str, Ints]]:
    """A label, a colour and the voltages of each phase; one group if the phases are alike."""
    groups: list[tuple[str, str, Ints]] = []
    pairs = np.column_stack([feeder.voltage_phase, feeder.voltage_other_phase])
    kinds = np.unique(pairs[among], axis=0).tolist()
    for phase, other in kinds:
        members = np.flatnonzero(among & (pairs == (phase, other)).all(axis=1))
        # A delta feeder under a grounded source has both 1 and 1–2, in one colour.
        label = "Phase " + ", ".join(
            "–".join(map(phase_letter, filter(None, pair))) for pair in kinds if pair[0] == phase
        )
        groups.append((label, _PHASE_COLOURS[(phase - 1) % 3], members))
    first = groups[0][2]
    balanced = len(groups) == 3 and all(
        np.array_equal(feeder.voltage_bus[members], feeder.voltage_bus[first])
        and np.allclose(pu[members], pu[first], rtol=0, atol=_BALANCED_PU)
        for *_, members in groups
        for pu in (feeder.before_pu, feeder.after_pu)
    )
    return [("All phases", BLUE, first)] if balanced else groups


def _along(feeder: FeederView, voltage_pu: Floats) -> list[Marks]:
    primary = primary_buses(feeder)[feeder.voltage_bus]
    distance_km = feeder.distance_km[feeder.voltage_bus]
    edges = np.array(feeder.edges, int).reshape(-1, 2)
    few = len(voltage_pu) <= _MOST_DOTTED
    marks = []
    if not primary.all():
        x, y = distance_km[~primary], voltage_pu[~primary]
        marks.append(Marks("dots", x, y, "#b4bcc6", "Below 1 kV", size_px=5 if few else 2.5))
    for label, colour, members in _phases(feeder, primary):
        buses, by_bus = feeder.voltage_bus[members], np.full(len(feeder.bus_names), np.nan)
        by_bus[buses] = voltage_pu[members]
        joined = edges[np.isfinite(by_bus[edges]).all(axis=1)]
        x, y = (
            np.column_stack([values[joined], np.full(len(joined), np.nan)]).ravel()
            for values in (feeder.distance_km, by_bus)
        )
        marks.append(Marks("line", x, y, colour, label, size_px=1.5 if few else 1.1))
        dotted = buses if few else np.setdiff1d(buses, joined)
        tips = [f"{feeder.bus_names[bus]}: {by_bus[bus]:.4f} pu" for bus in dotted] * few
        x, y = feeder.distance_km[dotted], by_bus[dotted]
        marks.append(Marks("dots", x, y, colour, tips=tips, size_px=4 if few else 2))
    return marks


def _by_bus(
    feeder: FeederView, y: Axis, limits: list[GuideLine], note: str, over_time: bool
) -> Markup:
    names = feeder.bus_names
    buses = np.unique(feeder.voltage_bus).tolist()
    if all(names[bus].isdecimal() for bus in buses):
        buses.sort(key=lambda bus: (len(names[bus]), names[bus]))
    places = np.zeros(len(names))
    places[buses] = np.arange(len(buses))
    words = [shortened(names[bus], 14) for bus in buses]
    stride = 1 + int(len(buses) * (LETTER_PX * max(map(len, words)) + 10) / (FULL_PX - 90))
    ticks = list(enumerate(words))[::stride]
    size_px = float(np.clip(60 / np.sqrt(len(buses)), 3, 11))
    groups = _phases(feeder, np.ones(len(feeder.voltage_bus), bool))
    ranges, today, planned = [], [], []
    for shift, colour, side, voltages in (
        (-0.4, GREY, "Today", feeder.before),
        (0.4, BLUE, "With the plan", feeder.after),
    ):
        if over_time:
            x, (low, high) = places[buses], (end[buses] for end in bus_ranges(feeder, voltages))
            label = f"{side}, over the horizon"
            ranges.append(Marks("boxes", x + shift, low, colour, label, x, high, opacity=0.35))
    for label, colour, members in groups:
        at = feeder.voltage_bus[members]
        x, before_pu, after_pu = places[at], feeder.before_pu[members], feeder.after_pu[members]
        today.append(Marks("dots", x, before_pu, GREY, "Today", size_px=size_px + 2, opacity=0.55))
        tips = [
            f"{names[bus]}: {before:.4f} pu before, {after:.4f} pu after"
            for bus, before, after in zip(at, before_pu, after_pu, strict=True)
            if len(buses) <= _MOST_DOTTED
        ]
        label = f"With the plan: {label[0].lower() + label[1:]}"
        planned.append(Marks("dots", x, after_pu, colour, label, tips=tips, size_px=size_px * 0.65))
    across = Axis("Bus", span=(-0.7, len(buses) - 0.3), ticks=ticks)
    title = "Voltage by bus" + ", with dots at peak losses" * over_time
    return chart(title, across, y, ranges + today + planned, limits, (FULL_PX, 300), note)

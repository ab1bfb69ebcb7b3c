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
from varplan.core.report.notation import shortened
from varplan.models.circuit import Flags, Floats, Ints
from varplan.models.outcome import FeederView, Outcome

_LOWEST_PRIMARY_KV = 1.0
_PHASE_COLOURS = (BLUE, ORANGE, GREEN)
_BALANCED_PU = 2e-4
_MOST_DOTTED = 450


def primary_buses(feeder: FeederView) -> Flags:
    """All of them, in a network that is low-voltage throughout."""
    primary: Flags = feeder.bus_kv >= _LOWEST_PRIMARY_KV
    linked = any(primary[a] and primary[b] for a, b in feeder.edges)
    return primary if linked and primary.sum() > 2 else np.ones_like(primary)


def voltage_charts(outcome: Outcome) -> list[Markup]:
    """Against distance; by bus where that means little."""
    feeder, study = outcome.feeder, outcome.study
    limits = [GuideLine("y", pu, f"Limit {pu:g}") for pu in (study.band[0], study.band[1])]
    every = np.concatenate([feeder.before_pu, feeder.after_pu, [study.band[0], study.band[1]]])
    y = Axis("Voltage (pu)", include=(every.min() - 0.001, every.max() + 0.001))
    distance_km = feeder.distance_km[feeder.voltage_bus]
    if feeder.meshed or not (distance_km[np.isfinite(distance_km)] > 1e-3).any():
        return [_by_bus(feeder, y, limits)]
    guessed = ", partly estimated" if feeder.distances_guessed else ""
    x = Axis(f"Distance from the source (km{guessed})", include=(0,))
    if not (outcome.result.banks or outcome.result.removed_banks):
        return [chart("Today", x, y, _along(feeder, feeder.before_pu), limits, (FULL_PX, 320))]
    return [
        chart(title, x, y, _along(feeder, voltage_pu), limits, (HALF_PX, 320))
        for title, voltage_pu in (("Before", feeder.before_pu), ("After", feeder.after_pu))
    ]


def _phases(feeder: FeederView, among: Flags) -> list[tuple[str, str, Ints]]:
    """A label, a colour and the voltages of each phase; one group if the phases are alike."""
    groups: list[tuple[str, str, Ints]] = []
    pairs = np.column_stack([feeder.voltage_phase, feeder.voltage_other_phase])
    kinds = np.unique(pairs[among], axis=0).tolist()
    for phase, other in kinds:
        members = np.flatnonzero(among & (pairs == (phase, other)).all(axis=1))
        # A delta feeder under a grounded source has both 1 and 1–2, in one colour.
        label = "Phase " + ", ".join(f"{a}–{b}" if b else str(a) for a, b in kinds if a == phase)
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


def _by_bus(feeder: FeederView, y: Axis, limits: list[GuideLine]) -> Markup:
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
    marks = [
        Marks(
            "dots",
            places[feeder.voltage_bus[members]],
            feeder.before_pu[members],
            GREY,
            "Before",
            size_px=size_px + 2,
            opacity=0.55,
        )
        for *_, members in groups
    ]
    for label, colour, members in groups:
        at, after_pu = feeder.voltage_bus[members], feeder.after_pu[members]
        tips = [
            f"{names[bus]}: {before:.4f} pu before, {after:.4f} pu after"
            for bus, before, after in zip(at, feeder.before_pu[members], after_pu, strict=True)
            if len(buses) <= _MOST_DOTTED
        ]
        label = f"After: {label.lower()}"
        marks.append(
            Marks("dots", places[at], after_pu, colour, label, tips=tips, size_px=size_px * 0.65)
        )
    x = Axis("Bus", span=(-0.7, len(buses) - 0.3), ticks=ticks)
    return chart("Before and after, by bus", x, y, marks, limits, (FULL_PX, 300))

"""Simulate a deck over a study's whole horizon.

A horizon that repeats is reported as it settles. A long one is shared among the workers.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from varplan.core.engine.client import EnginePool
from varplan.core.engine.requests import Simulate
from varplan.core.feeder.export import starting_from
from varplan.core.feeder.feeder import Feeder
from varplan.core.feeder.horizon import Horizon
from varplan.models.circuit import Floats
from varplan.models.solves import (
    Deck,
    DivergedError,
    RecordedChannels,
    StartState,
    TimeSeriesResult,
    Trip,
)

_log = logging.getLogger(__name__)

_MOST_RESTARTS = 3
_LEAD_IN_H = 24
_SHORTEST_SLICE_H = 20 * _LEAD_IN_H
_SLICES_PER_WORKER = 4
_BY_STEP = (
    *("loss_kw", "source_kva", "vmin_pu", "vmax_pu", "terminal_kva", "quantity_pu"),
    *("load_kvar", "bank_steps", "taps"),
)


def simulate_horizon(
    feeder: Feeder,
    horizon: Horizon,
    deck: Deck,
    channels: RecordedChannels,
    engines: EnginePool,
    tick: Callable[[int], None] | None = None,
    *,
    limits: tuple[Floats, Floats] | None = None,
    self_check: bool = False,
) -> tuple[Deck, TimeSeriesResult]:
    """The deck to export, and its run. Raises DivergedError.

    If the banks switch otherwise the second time round, the deck that comes back starts where a
    round ends. If that does not make it repeat, the first round is returned with its `next_start`.
    """
    hours = None if horizon.hours is None else horizon.hours.tolist()
    request = Simulate(
        deck,
        feeder.circuit,
        feeder.monitored,
        hours,
        channels,
        limits=limits,
        weights_h=horizon.weights_h.tolist() if limits else None,
        repeat_h=horizon.repeat_h,
        self_check=self_check,
    )
    if (slices := _slice_count(request, horizon, engines.workers)) > 1:
        return deck, _in_slices(request, slices, round(_LEAD_IN_H / horizon.step_h), engines, tick)
    first = series = engines.ask(request, tick)
    tried: list[StartState] = []
    while series.next_start and series.next_start not in tried and len(tried) < _MOST_RESTARTS:
        tried.append(series.next_start)
        _log.info("The banks switch otherwise the second time round: starting from there.")
        request = replace(request, deck=starting_from(deck, series.next_start))
        series = engines.ask(request, tick)
    return (deck, first) if series.next_start else (request.deck, series)


def _slice_count(request: Simulate, horizon: Horizon, workers: int) -> int:
    if workers < 2 or request.repeat_h or not request.circuit.restorable:
        return 1
    most = int(len(horizon.weights_h) * horizon.step_h / _SHORTEST_SLICE_H)
    # With nothing to disagree at a join, more slices than workers would only cost lead-ins.
    return min(most, workers * (_SLICES_PER_WORKER if request.circuit.controls else 1))


def _in_slices(
    whole: Simulate,
    count: int,
    lead_in: int,
    engines: EnginePool,
    tick: Callable[[int], None] | None,
) -> TimeSeriesResult:
    """Each slice starts a day early. If that leaves its controls where the slice before it ends,
    it is what one long run would give. If not, it is solved again from there.
    """
    hours = whole.hours or []
    bounds = list(pairwise(np.linspace(0, len(hours), count + 1).astype(int).tolist()))
    requests = [
        replace(
            whole,
            hours=hours[first:stop],
            lead_in=hours[max(first - lead_in, 0) : first],
            weights_h=whole.weights_h and whole.weights_h[first:stop],
        )
        for first, stop in bounds
    ]
    parts: list[TimeSeriesResult] = []
    for (first, stop), request, part in zip(
        bounds, requests, engines.simulate(requests), strict=True
    ):
        end = parts[-1].starts[-1] if parts else None
        if not isinstance(part, TimeSeriesResult) or (end and part.entered != end):
            _log.info("The slice from step %d is solved again, from the one before it.", first)
            try:
                part = engines.ask(replace(request, lead_in=(), start=end))
            except DivergedError as error:
                raise DivergedError(first + error.step, error.cause) from None
        parts.append(part)
        if tick:
            tick(stop)
    return _joined(parts, [first for first, _ in bounds])


def _joined(parts: Sequence[TimeSeriesResult], firsts: Sequence[int]) -> TimeSeriesResult:
    placed = list(zip(parts, firsts, strict=True))

    def stacked(name: str) -> Any:
        return np.array([getattr(part, name) for part in parts])

    def steps_of(name: str, chosen: Any) -> Any:
        return np.take_along_axis(stacked(name) + np.c_[firsts], chosen[None], axis=0)[0]

    settled = [(part, first) for part, first in placed if len(part.settled)] or placed[:1]
    heavy, heavy_first = max(settled, key=lambda p: p[0].source_kva[p[0].heaviest.step].real)
    light, light_first = min(settled, key=lambda p: p[0].source_kva[p[0].lightest.step].real)
    trips: dict[str, Trip] = {}
    for part, first in placed:  # a later slice finds the same devices open at its first step
        for trip in part.trips:
            if new := tuple(name for name in trip.devices if name not in trips):
                trips |= dict.fromkeys(new, trip._replace(step=first + trip.step, devices=new))
    by_step: Any = {name: np.concatenate([getattr(p, name) for p in parts]) for name in _BY_STEP}
    return replace(
        parts[0],
        **by_step,
        lowest=stacked("lowest").min(axis=0),
        highest=stacked("highest").max(axis=0),
        lowest_step=steps_of("lowest_step", stacked("lowest").argmin(axis=0)),
        highest_step=steps_of("highest_step", stacked("highest").argmax(axis=0)),
        at_peak=max(settled, key=lambda p: p[0].loss_kw[p[0].settled].max(initial=0))[0].at_peak,
        starts=tuple(start for part in parts for start in part.starts),
        control_iterations=int(stacked("control_iterations").max()),
        bank_voltage_pu=stacked("bank_voltage_pu").max(axis=0),
        hours_below=stacked("hours_below").sum(axis=0),
        hours_above=stacked("hours_above").sum(axis=0),
        heaviest=heavy.heaviest._replace(step=heavy_first + heavy.heaviest.step),
        lightest=light.lightest._replace(step=light_first + light.lightest.step),
        trips=tuple(dict.fromkeys(trips.values())),
        bank_output={name: out for part in parts[::-1] for name, out in part.bank_output.items()},
        unscaled_kw=heavy.unscaled_kw,
        hunting={first + s: names for part, first in placed for s, names in part.hunting.items()},
        rough=tuple(first + step for part, first in placed for step in part.rough),
    )

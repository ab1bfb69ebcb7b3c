"""Simulate a long horizon in slices, which workers can share.

The slices depend on the horizon alone, and each is solved from the taps and bank states at which
the one before it ends. So the figures are the same, to the last digit, on any number of workers.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from varplan.core.engine.client import EnginePool
from varplan.core.engine.requests import Precision, Simulate
from varplan.models.solves import (
    ControlState,
    DivergedError,
    RecordedChannels,
    TimeSeriesResult,
    Trip,
)

_log = logging.getLogger(__name__)

_LEAD_IN_H = 24
_LEAD_INS_PER_SLICE = 20
_MOST_SLICES = 12
_BY_STEP = (
    *("loss_kw", "source_kva", "vmin_pu", "vmax_pu", "terminal_kva", "quantity_pu"),
    *("load_kvar", "bank_steps", "taps"),
)


def can_slice(request: Simulate, step_h: float) -> bool:
    return request.circuit.restorable and not request.repeat_h and _count(request, step_h) > 1


def _lead_in(step_h: float) -> int:
    """The steps of a day, and at least as many as it has hours."""
    return round(_LEAD_IN_H / min(step_h, 1))


def _count(request: Simulate, step_h: float) -> int:
    return min(len(request.hours or ()) // (_LEAD_INS_PER_SLICE * _lead_in(step_h)), _MOST_SLICES)


def simulate_in_slices(
    whole: Simulate, step_h: float, engines: EnginePool, tick: Callable[[int], None]
) -> TimeSeriesResult:
    """Raises DivergedError."""
    hours = whole.hours or []
    edges = np.linspace(0, len(hours), _count(whole, step_h) + 1).astype(int).tolist()
    slices = [
        replace(
            whole,
            hours=hours[first:stop],
            weights_h=whole.weights_h and whole.weights_h[first:stop],
            precision=Precision.CONVERGED,
        )
        for first, stop in pairwise(edges)
    ]
    ahead = _solved_ahead(slices, _lead_in(step_h), engines)
    parts: list[TimeSeriesResult] = []
    start = None
    for (first, stop), request in zip(pairwise(edges), slices, strict=True):
        guess, part = next(ahead, (None, None))
        if not isinstance(part, TimeSeriesResult) or guess != start:
            if part is not None:
                _log.info("The slice from step %d is solved again, from the one before it.", first)
            try:
                part = engines.ask(replace(request, start=start), _counted_from(first, tick))
            except DivergedError as error:
                if first and not error.step:  # one long run comes to that step from a nearby one
                    return engines.ask(whole, tick)
                raise DivergedError(first + error.step, error.cause) from None
        parts.append(part)
        start = part.starts[-1]
        tick(stop)
    return _joined(parts, edges[:-1])


def _counted_from(first: int, tick: Callable[[int], None]) -> Callable[[int], None]:
    return lambda done: tick(first + done)


def _solved_ahead(
    slices: Sequence[Simulate], lead_in: int, engines: EnginePool
) -> Iterator[tuple[ControlState | None, object]]:
    """With several workers: a guess at each slice's start, and what came of solving from there.

    The guess is where the controls stand after the day before the slice.
    """
    if engines.workers < 2:
        return
    hours = [hour for before in slices[:-1] for hour in (before.hours or ())[-lead_in:]]
    one = slices[0]
    days = Simulate(
        one.deck, one.circuit, one.monitored, hours, RecordedChannels(), precision=one.precision
    )
    if isinstance(found := next(engines.simulate([days])), TimeSeriesResult):
        guesses = [None, *found.starts[lead_in - 1 :: lead_in]]
        requests = [replace(s, start=guess) for s, guess in zip(slices, guesses, strict=True)]
        yield from zip(guesses, engines.simulate(requests), strict=True)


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

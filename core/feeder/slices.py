"""Simulate a long horizon in slices, which workers can share.

The slices depend on the study alone, and each is solved from the taps and bank states at which
the one before it ends. So the figures are the same, to the last digit, on any number of workers.

A model can remember more than its taps and banks, such as that an inverter is off. So each slice
runs on into the next. If the two differ there, or if protection operates, which counts its shots,
the horizon is left to one long run. That rebuilds the admittance matrix as plain OpenDSS does,
since the matrix may be what remembers.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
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
)

_log = logging.getLogger(__name__)

_OVERLAP_H = 24
_OVERLAPS_PER_SLICE = 20
_SAME_POWER = 1e-4
_FEW_SLICES, _MOST_SLICES = 4, 12
_NODE_STEPS_WORTH_A_SLICE = 500_000
_BY_STEP = (
    *("loss_kw", "source_kva", "vmin_pu", "vmax_pu", "terminal_kva", "volts", "amps"),
    *("load_kvar", "generation_kva", "bank_steps", "taps"),
)


class _StepsDone:
    """Any thread may `count`. Only the caller's own may `tell`."""

    def __init__(self, tick: Callable[[int], None]) -> None:
        self._tick = tick
        self._by_first_hour: dict[float, int] = {}

    def count(self, part: Simulate, steps: int) -> None:
        assert part.hours
        self._by_first_hour[part.hours[0]] = steps

    def tell(self) -> None:
        self._tick(sum(self._by_first_hour.copy().values()))

    def tell_of(self, part: Simulate, steps: int) -> None:
        self.count(part, steps)
        self.tell()


def simulate_in_slices(
    whole: Simulate, step_h: float, engines: EnginePool, tick: Callable[[int], None]
) -> TimeSeriesResult | None:
    """None if the horizon is short, or slices would not give what one long run does.

    Raises DivergedError.
    """
    # The steps of a day, and at least as many as it has hours.
    hours, overlap = whole.hours or [], round(_OVERLAP_H / min(step_h, 1))
    # Each slice costs a load and an overlap, and a small circuit is not worth many workers.
    worth = max(len(hours) * len(whole.circuit.node_bus) // _NODE_STEPS_WORTH_A_SLICE, _FEW_SLICES)
    count = min(len(hours) // (_OVERLAPS_PER_SLICE * overlap), worth, _MOST_SLICES)
    if count < 2 or whole.repeat_h or not whole.circuit.restorable:
        return None
    edges = np.linspace(0, len(hours), count + 1).astype(int).tolist()
    slices = [
        replace(
            whole,
            hours=hours[first:stop],
            run_on=hours[stop : stop + overlap],
            weights_h=whole.weights_h and whole.weights_h[first:stop],
            precision=Precision.CONVERGED,
        )
        for first, stop in pairwise(edges)
    ]
    done = _StepsDone(tick)
    ahead = _solved_ahead(slices, overlap, engines, done)
    parts: list[TimeSeriesResult] = []
    for (first, stop), request in zip(pairwise(edges), slices, strict=True):
        start = parts[-1].starts[-1] if parts else None
        guess, part = next(ahead, (None, None))
        if not isinstance(part, TimeSeriesResult) or guess != start:
            if part is not None:
                _log.info("The slice from step %d is solved again, from the one before it.", first)
            try:
                part = engines.ask(replace(request, start=start), partial(done.tell_of, request))
            except DivergedError:
                if first:  # its start may be to blame
                    return None
                raise
        if part.trips or (parts and not _carries_on(parts[-1], part, whole.circuit.tolerance)):
            _log.info("At step %d the model remembers too much for slices: one run follows.", first)
            return None
        parts.append(part)
        done.tell_of(request, stop - first)
    return _joined(parts, edges[:-1])


def _carries_on(before: TimeSeriesResult, part: TimeSeriesResult, tolerance: float) -> bool:
    """Whether `part` is seen to begin as `before` ran on.

    A step that does not settle has no one answer, and may leave the controls anywhere.
    """
    most_kva = max(_SAME_POWER, 10 * tolerance) * np.abs(before.source_kva).max()
    agreed = disturbed = False
    for step, seen in enumerate(before.run_on):
        if seen is None or step in part.unsettled:
            disturbed = True
        elif seen[0] == part.starts[step] and abs(seen[1] - part.source_kva[step]) <= most_kva:
            agreed, disturbed = True, False
        elif seen[0] == part.starts[step] or not disturbed:
            return False
    return agreed


def _solved_ahead(
    slices: Sequence[Simulate], day: int, engines: EnginePool, done: _StepsDone
) -> Iterator[tuple[ControlState | None, object]]:
    """With several workers: a guess at each slice's start, and what came of solving from there.

    The guess is where the controls stand after the day before the slice.
    """
    if engines.workers < 2:
        return
    hours = [hour for before in slices[:-1] for hour in (before.hours or ())[-day:]]
    one = slices[0]
    days = Simulate(
        one.deck, one.circuit, one.monitored, hours, RecordedChannels(), precision=one.precision
    )
    if isinstance(found := next(engines.simulate([days])), TimeSeriesResult):
        guesses = [None, *found.starts[day - 1 :: day]]
        requests = [replace(s, start=guess) for s, guess in zip(slices, guesses, strict=True)]
        parts = engines.simulate(
            requests, lambda part: engines.ask(part, partial(done.count, part)), done.tell
        )
        yield from zip(guesses, parts, strict=True)


def _joined(parts: Sequence[TimeSeriesResult], firsts: Sequence[int]) -> TimeSeriesResult:
    placed = list(zip(parts, firsts, strict=True))

    def stacked(name: str) -> Any:
        return np.array([getattr(part, name) for part in parts])

    def steps_of(name: str, chosen: Any) -> Any:
        return np.take_along_axis(stacked(name) + np.c_[firsts], chosen[None], axis=0)[0]

    settled = [(part, first) for part, first in placed if len(part.settled)] or placed[:1]
    heavy, heavy_first = max(settled, key=lambda p: p[0].source_kva[p[0].heaviest.step].real)
    light, light_first = min(settled, key=lambda p: p[0].source_kva[p[0].lightest.step].real)
    by_step: Any = {name: np.concatenate([getattr(p, name) for p in parts]) for name in _BY_STEP}
    return replace(
        parts[0],
        **by_step,
        lowest=stacked("lowest").min(axis=0),
        highest=stacked("highest").max(axis=0),
        lowest_step=steps_of("lowest_step", stacked("lowest").argmin(axis=0)),
        highest_step=steps_of("highest_step", stacked("highest").argmax(axis=0)),
        at_peak=max(settled, key=lambda p: p[0].loss_kw[p[0].settled].max(initial=0))[0].at_peak,
        run_on=(),
        starts=tuple(start for part in parts for start in part.starts),
        control_iterations=int(stacked("control_iterations").max()),
        bank_voltage_pu=stacked("bank_voltage_pu").max(axis=0),
        hours_below=stacked("hours_below").sum(axis=0),
        hours_above=stacked("hours_above").sum(axis=0),
        heaviest=heavy.heaviest._replace(step=heavy_first + heavy.heaviest.step),
        lightest=light.lightest._replace(step=light_first + light.lightest.step),
        bank_output={name: out for part in parts[::-1] for name, out in part.bank_output.items()},
        unscaled_kw=heavy.unscaled_kw,
        hunting={first + s: names for part, first in placed for s, names in part.hunting.items()},
        rough=tuple(first + step for part, first in placed for step in part.rough),
    )

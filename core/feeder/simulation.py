"""Simulate a deck over a study's whole horizon.

A horizon that repeats is reported as it settles. A long one is cut into slices.
"""

import logging
from collections.abc import Callable
from dataclasses import replace

from varplan.core.engine.client import EnginePool
from varplan.core.engine.requests import Simulate
from varplan.core.feeder.export import starting_from
from varplan.core.feeder.feeder import Feeder
from varplan.core.feeder.horizon import Horizon
from varplan.core.feeder.slices import simulate_in_slices
from varplan.models.circuit import Floats
from varplan.models.solves import (
    Deck,
    RecordedChannels,
    StartState,
    TimeSeriesResult,
    worth_a_restart,
)

_log = logging.getLogger(__name__)


def simulate_horizon(
    feeder: Feeder,
    horizon: Horizon,
    deck: Deck,
    channels: RecordedChannels,
    engines: EnginePool,
    tick: Callable[[int], None] = lambda done: None,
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
    if joined := simulate_in_slices(request, horizon.step_h, engines, tick):
        return deck, joined
    series = simulate_settled(request, engines, tick)
    if series.settled_from:
        _log.info("The banks switch otherwise the second time round: starting from there.")
    return starting_from(deck, series.settled_from), series


def simulate_settled(
    request: Simulate, engines: EnginePool, tick: Callable[[int], None] | None = None
) -> TimeSeriesResult:
    """The round that repeats, or else the first with its `next_start`. Raises DivergedError."""
    first = series = engines.ask(request, tick)
    tried: list[StartState] = []
    while (
        (start := series.next_start) and not series.never_repeats and worth_a_restart(start, tried)
    ):
        tried.append(start)
        series = engines.ask(replace(request, deck=starting_from(request.deck, start)), tick)
        series = replace(series, settled_from=series.settled_from or start)
    return first if series.next_start else series

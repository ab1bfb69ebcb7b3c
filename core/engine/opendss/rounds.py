"""Go round a horizon that repeats, to see whether its banks switch the same way again.

A round that reaches the taps and bank states of the round before has rejoined it, and its later
steps need no solve.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from varplan.core.engine.opendss.stepper import SolvedStep, Stepper, StepReader
from varplan.core.engine.requests import Precision, Simulate
from varplan.models.solves import ControlState, StartState, TimeSeriesResult

_MOST_KEPT_CELLS = 8_000_000
"""Of a round's voltages and currents. They take 16 bytes each."""


class Round(NamedTuple):
    steps: list[SolvedStep]
    start: StartState | None = None
    """See `TimeSeriesResult.settled_from`."""
    next_start: StartState | None = None


def next_start(request: Simulate, stepper: Stepper, first: TimeSeriesResult) -> StartState | None:
    """Where the first round ended, if a bank switches otherwise in the second."""
    start, unsettled = stepper.devices.start_state(), first.unsettled
    states = [None if step in unsettled else state for step, state in enumerate(first.starts)]
    return start if any(_again(request, stepper, states)) else None


def settles_in_place(request: Simulate) -> bool:
    """Whether `settle` may stand in for a fresh run from where the first round ends."""
    circuit = request.circuit
    cells = len(request.hours or ()) * (len(circuit.node_bus) + len(circuit.row_node))
    steering = request.precision is Precision.STEERING and not request.channels.loads
    return steering and circuit.restorable and cells <= _MOST_KEPT_CELLS


def settle(
    request: Simulate, stepper: Stepper, reader: StepReader, first: list[SolvedStep]
) -> Round:
    """Go on from the first round. If a bank switches otherwise, give the second if it repeats."""
    start, trips, second, differs = stepper.devices.start_state(), reader.trips, [], False
    reader.trips = []
    for otherwise in _again(request, stepper, [s.state if s.settled else None for s in first]):
        second.append(reader.read())
        differs |= otherwise
    repeats = len(second) < len(first) and not (trips or reader.trips)
    reader.trips = trips
    if differs and repeats:
        return Round([*second, *first[len(second) :]], start)
    return Round(first, next_start=start if differs else None)


def _again(
    request: Simulate, stepper: Stepper, before: Sequence[ControlState | None]
) -> Iterator[bool]:
    """Solve the second round until it rejoins `before`, which has None where a step did not settle.

    After each step it gives whether a bank stands otherwise.
    """
    can_rejoin = request.circuit.restorable or not request.circuit.keeps_time
    for step, (hour, old) in enumerate(zip(request.hours or (), before, strict=True)):
        stepper.solve(hour + request.repeat_h, step)
        new = stepper.state if stepper.settled else None
        yield bool(new and old and new.bank_steps != old.bank_steps)
        if can_rejoin and new and new == old:
            return

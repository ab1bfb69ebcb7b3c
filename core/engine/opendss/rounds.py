"""Go round a horizon that repeats, to see whether its banks switch the same way again.

A round that reaches the taps and bank states of the round before has rejoined it, and its later
steps need no solve.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from varplan.core.engine.opendss.stepper import SolvedStep, Stepper, StepReader
from varplan.core.engine.requests import Precision, Simulate
from varplan.models.solves import ControlState, StartState, TimeSeriesResult, worth_a_restart

_MOST_KEPT_CELLS = 8_000_000
"""Of a round's voltages. They take 16 bytes each."""


class Round(NamedTuple):
    steps: list[SolvedStep]
    start: StartState | None = None
    """See `TimeSeriesResult.settled_from`."""
    next_start: StartState | None = None
    never_repeats: bool = False


def next_start(request: Simulate, stepper: Stepper, first: TimeSeriesResult) -> StartState | None:
    """Where the first round ended, if the second differs from it."""
    start, unsettled = stepper.devices.start_state(), first.unsettled
    states = [None if step in unsettled else state for step, state in enumerate(first.starts)]
    return start if any(_again(request, stepper, states, 1)) else None


def settles_in_place(request: Simulate) -> bool:
    """Whether `settle` may stand in for a fresh run from where the first round ends."""
    circuit = request.circuit
    cells = len(request.hours or ()) * len(circuit.node_bus)
    steering = request.precision is Precision.STEERING and not request.channels.loads
    return steering and circuit.restorable and cells <= _MOST_KEPT_CELLS


def settle(
    request: Simulate, stepper: Stepper, reader: StepReader, first: list[SolvedStep]
) -> Round:
    """Go on from the first round, to the earliest whose banks switch as the next one's do."""
    last = Round(first)
    tried: list[StartState] = []
    while True:
        ended, again, differs = stepper.devices.start_state(), [], False
        states = [step.state if step.settled else None for step in last.steps]
        for otherwise in _again(request, stepper, states, len(tried) + 1):
            again.append(reader.read())
            differs |= otherwise
        if not differs:
            return last
        # After a trip only a fresh run will do, since that closes the protection again.
        endless = not worth_a_restart(ended, tried)
        if endless or any(step.trip for step in (*first, *again)):
            return Round(first, next_start=[*tried, ended][0], never_repeats=endless)
        tried.append(ended)
        last = Round([*again, *last.steps[len(again) :]], ended)
        if len(again) < len(first):
            return last


def _again(
    request: Simulate, stepper: Stepper, before: Sequence[ControlState | None], number: int
) -> Iterator[bool]:
    """Solve a further round until it rejoins `before`, which has None where a step did not settle.

    After each step it gives whether that differs: by a bank, by hunting, or by protection that
    had not yet operated.
    """
    can_rejoin = request.circuit.restorable or not request.circuit.keeps_time
    tripped = set(stepper.state.tripped)
    for step, (hour, old) in enumerate(zip(request.hours or (), before, strict=True)):
        stepper.solve(hour + number * request.repeat_h, step)
        new, compared = stepper.state, old is not None and not stepper.rough
        switched = stepper.hunters is not None or (old and new.bank_steps != old.bank_steps)
        yield bool(compared and switched) or not tripped.issuperset(new.tripped)
        if can_rejoin and stepper.settled and new == old:
            return

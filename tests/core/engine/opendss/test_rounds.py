"""Going on in place gives the round that restarts give, on a bank whose moves are scripted."""

from dataclasses import dataclass
from types import SimpleNamespace

import pytest

from varplan.core.engine.opendss import rounds
from varplan.core.feeder import simulation
from varplan.models.solves import ControlState


@dataclass
class Request:
    deck: int
    """The bank's steps at the start."""
    hours = (1, 2, 3)
    repeat_h = 3
    circuit = SimpleNamespace(restorable=True, keeps_time=False)


@dataclass
class Series:
    steps_on: int
    settled_from: tuple | None = None
    next_start: tuple | None = None
    never_repeats: bool = False


class Stepper:
    """Its bank moves once a round."""

    hunters, rough, settled = None, False, True

    def __init__(self, steps_on, move):
        self.steps_on, self._move, self.devices = steps_on, move, self

    @property
    def state(self):
        return ControlState((), ((self.steps_on,),))

    def start_state(self):
        return (self.steps_on,)

    def solve(self, hour, step):
        self.steps_on = self.steps_on if step else self._move(self.steps_on)


def settled(move, in_place):
    def ask(request, tick):
        stepper = Stepper(request.deck, move)
        stepper.solve(1, 0)
        steps_on = stepper.steps_on
        if not in_place:
            first = SimpleNamespace(unsettled=(), starts=[stepper.state] * 3)
            return Series(steps_on, next_start=rounds.next_start(request, stepper, first))
        reader = SimpleNamespace(
            read=lambda: SimpleNamespace(state=stepper.state, settled=True, trip=None)
        )
        found = rounds.settle(request, stepper, reader, [reader.read()] * 3)
        return Series(found.steps[0].state.bank_steps[0][0], *found[1:])

    found = simulation.simulate_settled(Request(0), SimpleNamespace(ask=ask))
    return found.steps_on, found.settled_from, found.next_start


@pytest.mark.parametrize("in_place", [False, True])
def test_banks_get_three_further_rounds_to_settle(in_place, monkeypatch):
    monkeypatch.setattr(simulation, "starting_from", lambda deck, start: start[0])
    found = [settled(lambda on, last=last: min(on + 1, last), in_place) for last in range(1, 7)]
    unsettled = 1, None, (1,)
    assert found == [(1, None, None), *((n, (n - 1,), None) for n in (2, 3, 4)), *[unsettled] * 2]
    assert settled(lambda on: 1 - on, in_place) == unsettled

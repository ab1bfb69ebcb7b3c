"""Spare a search the first Solve in the user's own script.

Most scripts solve once. With regulators that can take longer than all the parsing, and it leaves
the taps and banks in the same place every time. So they are put there, and the power flow is solved
with no control acting. Voltages then differ within the script's tolerance, so only runs at a
search's precision are loaded this way. The base case and the chosen plan never are.
"""

import re
from dataclasses import replace
from typing import NamedTuple

from varplan.core.engine.opendss.deck_folder import HEAD_SCRIPT, MASTER_SCRIPT
from varplan.core.engine.opendss.devices import Devices
from varplan.core.engine.opendss.extraction import REMEMBERING
from varplan.core.engine.opendss.session import Session
from varplan.models.solves import MODEL_FOLDER, Deck

_SOLVE = re.compile(rb"(?im)^solve\b(.*)$")
_SNAPSHOT, _STATIC = 0, 0
_FEW_ITERATIONS = 4


class _Bank(NamedTuple):
    name: str
    states: list[int]
    opened: bool


class _Moves(NamedTuple):
    """Where the Solve leaves every tap, and the banks that it switches."""

    taps: tuple[float, ...]
    banks: list[_Bank]


class FirstSolve:
    """It learns what the Solve does once for each model. No result depends on when that was."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._model: dict[str, bytes] = {}
        self._parts: dict[str, bytes] = {}
        self._moves: _Moves | None = None

    def load(self, deck: Deck) -> None:
        """As `Session.load` does."""
        model = {n: text for n, text in deck.files.items() if n.startswith(f"{MODEL_FOLDER}/")}
        if model != self._model:
            self._model, self._parts, self._moves = {}, _split(model[MASTER_SCRIPT]), None
            self._session.load(self._in_parts(deck), self._learn)
            self._model = model
            if not self._moves:
                return
        if self._moves:
            self._session.load(self._in_parts(deck), self._repeat)
        else:
            self._session.load(deck)

    def _in_parts(self, deck: Deck) -> Deck:
        return replace(deck, files={**deck.files, **self._parts})

    def _learn(self) -> None:
        if not self._parts:
            return
        session, solution = self._session, self._session.dss.Solution
        session.dss.Text.Command(f"Redirect {HEAD_SCRIPT}")
        devices = Devices(session)
        banks, tripped = self._banks(), devices.tripped()
        session.dss.Text.Command("Solve")
        plain = (
            (solution.Mode(), solution.ControlMode()) == (_SNAPSHOT, _STATIC)
            and devices.restorable
            and not (devices.reversible or session.enabled((*REMEMBERING, "SwtControl", "Fault")))
            and devices.tripped() == tripped
        )
        if plain and session.converged() and solution.ControlIterations() > _FEW_ITERATIONS:
            switched = [bank for bank in self._banks() if bank not in banks]
            self._moves = _Moves(devices.state().taps, switched)

    def _repeat(self) -> None:
        assert self._moves
        dss = self._session.dss
        dss.Text.Command(f"Redirect {HEAD_SCRIPT}")
        devices = Devices(self._session)
        devices.set_taps(self._moves.taps)
        for bank in self._moves.banks:
            devices.set_bank(bank.name, bank.states, opened=bank.opened)
        dss.Solution.ControlMode(-1)
        dss.Text.Command("Solve")
        dss.Solution.ControlMode(_STATIC)

    def _banks(self) -> list[_Bank]:
        dss, found = self._session.dss, []
        for name in dss.Capacitors.AllNames() if dss.Capacitors.Count() else ():
            dss.Capacitors.Name(name)
            found.append(_Bank(name, [*dss.Capacitors.States()], dss.CktElement.IsOpen(1, 0)))
        return found


def _split(master: bytes) -> dict[str, bytes]:
    """The scripts before and after the first Solve. Empty if it has none, or that has options."""
    if not (found := _SOLVE.search(master)) or found[1].strip():
        return {}
    return {HEAD_SCRIPT: master[: found.start()], MASTER_SCRIPT: master[found.end() :]}

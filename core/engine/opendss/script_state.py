"""Find the switches and banks that a change of solution mode would move.

`Set mode` puts every control back to its normal state. That undoes a fuse that blew in the script's
own Solve, as it should, but it also closes a tie that the script opened.
"""

import re
from dataclasses import replace
from typing import Any

from varplan.core.engine.opendss.deck_folder import MASTER_SCRIPT
from varplan.core.engine.opendss.devices import Devices, open_conductors, switch_controls
from varplan.core.engine.opendss.session import Session
from varplan.models.circuit import Circuit, Conductor, HeldSwitch
from varplan.models.solves import Deck

_SOLVE = re.compile(rb"(?im)^solve\b($)?")


class ScriptState:
    """Make it when the deck has just been loaded, and call `applied_to` last of all."""

    def __init__(self, session: Session, deck: Deck) -> None:
        self._session, self._deck = session, deck
        dss = session.dss
        self._controls = switch_controls(
            dss, (dss.Fuses, dss.Reclosers, dss.Relays, dss.SwtControls)
        )
        self._banks = Devices(session).bank_states()
        self._any_open = self._is_any_open()

    def applied_to(self, circuit: Circuit) -> Circuit:
        """With what has to be held where the script leaves it. The session's circuit is used up."""
        session, dss = self._session, self._session.dss
        any_open = self._any_open or any(self._switches().values())
        dss.Text.Command("Set mode=snap")
        if not (any_open or self._is_any_open()):
            return circuit

        # With no Solve, whatever has moved was moved by the script and not by a control.
        unsolved = _SOLVE.sub(
            lambda found: b"Set" if found[1] is None else b"MakeBusList",
            self._deck.files[MASTER_SCRIPT],
        )
        session.load(replace(self._deck, files={**self._deck.files, MASTER_SCRIPT: unsolved}))
        devices, loaded = Devices(session), self._switches()
        if dss.SwtControls.Count():  # their actions wait for a solve
            with session.paused([c for c in session.controls() if not c.startswith("SwtControl.")]):
                session.solve()
        switches, banks = self._switches(), devices.bank_states()
        dss.Text.Command("Set mode=snap")
        reset = self._switches()
        held = {
            element: HeldSwitch(element, tuple(controls), *_size(dss, element), switches[element])
            for element, controls in self._controls.items()
            if not loaded[element] == switches[element] == reset[element]
        }
        idle = {name for switch in held.values() for name in switch.controls}
        tripped = tuple(pole for pole in circuit.tripped if pole.element not in held)
        operated = dict.fromkeys(p.element for p in tripped if p not in switches[p.element])
        bank_moves = zip(self._banks, banks, devices.bank_states(), strict=True)
        return replace(
            circuit,
            controls=tuple(name for name in circuit.controls if name not in idle),
            protection={name: on for name, on in circuit.protection.items() if name not in held},
            tripped=tripped,
            operated=tuple(name for element in operated for name in circuit.protection[element]),
            held_switches=tuple(held.values()),
            held_banks=tuple(left for left, before, after in bank_moves if before != after),
        )

    def _switches(self) -> dict[str, tuple[Conductor, ...]]:
        return {name: open_conductors(self._session.dss, name) for name in self._controls}

    def _is_any_open(self) -> bool:
        banks = (open_conductors(self._session.dss, bank.name) for bank in self._banks)
        return any(banks) or any(self._switches().values())


def _size(dss: Any, element: str) -> tuple[int, int]:
    dss.Circuit.SetActiveElement(element)
    return dss.CktElement.NumTerminals(), dss.CktElement.NumPhases()

"""The parts of a circuit that controls move: read where they stand, and put them back."""

from collections.abc import Sequence
from typing import Any

from opendssdirect import DSSException

from varplan.core.engine.opendss.inverters import LatchingInverters
from varplan.core.engine.opendss.session import Session, each
from varplan.models.circuit import BankState, Conductor
from varplan.models.solves import ControlState, StartState

_WATCHED_ITERATIONS = 24
_ROUNDS_OF_A_CYCLE = 3


def switch_controls(dss: Any, collections: Sequence[Any]) -> dict[str, list[str]]:
    """The enabled controls of those classes, by the element that they switch."""
    found: dict[str, list[str]] = {}
    for collection in collections:
        for _ in each(collection):
            found.setdefault(collection.SwitchedObj().lower(), []).append(dss.CktElement.Name())
    return found


def open_conductors(dss: Any, name: str) -> tuple[Conductor, ...]:
    element = dss.CktElement
    if dss.Circuit.SetActiveElement(name) < 0:
        return ()
    return tuple(
        Conductor(name, terminal, number)
        for terminal in range(1, element.NumTerminals() + 1)
        if element.IsOpen(terminal, 0)
        for number in range(1, element.NumPhases() + 1)
        if element.IsOpen(terminal, number)
    )


class Devices:
    """The regulators' taps, the switched banks and the protected switches of a loaded circuit."""

    def __init__(self, session: Session) -> None:
        self._session = session
        dss: Any = session.dss
        self._dss = dss
        regulator = dss.RegControls
        windings = [(regulator.Transformer(), regulator.TapWinding()) for _ in each(regulator)]
        transformers = set(dss.Transformers.AllNames())
        self._taps = [tap for tap in windings if tap[0] in transformers]
        self._tap_places = [(_number(dss.Transformers, name), at) for name, at in self._taps]
        self._banks: dict[str, list[str]] = {}
        for _ in each(dss.CapControls):
            self._banks.setdefault(dss.CapControls.Capacitor(), []).append(dss.CktElement.Name())
        self._reversible = [
            f"Transformer.{regulator.Transformer()}"
            for _ in each(regulator)
            if regulator.Transformer() in transformers
            if regulator.IsReversible() or dss.Properties.Value("cogen").lower() in ("yes", "true")
        ]
        self.protection = switch_controls(dss, (dss.Fuses, dss.Reclosers, dss.Relays))
        self.protective = [name for names in self.protection.values() for name in names]
        autotransformers = [f"AutoTrans.{name}" for name, _ in windings if name not in transformers]
        self.restorable = not autotransformers
        self.reversible = bool(self._reversible)
        self.tapped = [*(f"Transformer.{name}" for name, _ in self._taps), *autotransformers]
        self.inverters = LatchingInverters(session)
        generators = dss.Generators
        self._pv_buses = [generators.Name() for _ in each(generators) if generators.Model() == 3]

    def state(self) -> ControlState:
        taps, transformer = [], self._dss.Transformers
        for number, winding in self._tap_places:
            transformer.Idx(number)
            transformer.Wdg(winding)
            # A tap is a running sum, so its last digits tell only of the way that it came.
            taps.append(round(transformer.Tap(), 11))
        steps = tuple(map(self.steps, self._banks))
        return ControlState(tuple(taps), steps, self.tripped(), self.inverters.off())

    def tripped(self) -> tuple[Conductor, ...]:
        """The open poles of all that has protection."""
        return tuple(pole for name in self.protection for pole in open_conductors(self._dss, name))

    def bank_states(self) -> tuple[BankState, ...]:
        return tuple(
            BankState(f"Capacitor.{name}", self.steps(name), tuple(controls))
            for name, controls in self._banks.items()
        )

    def start_state(self) -> StartState:
        taps = zip(self._taps, self.state().taps, strict=True)
        named = tuple((f"Transformer.{name}", winding, tap) for (name, winding), tap in taps)
        return StartState(named, self.bank_states())

    def set_tripped(self, tripped: Sequence[Conductor]) -> None:
        for pole in set(self.tripped()).symmetric_difference(tripped):
            self._dss.Circuit.SetActiveElement(pole.element)
            element = self._dss.CktElement
            (element.Open if pole in tripped else element.Close)(pole.terminal, pole.number)

    def steps(self, bank: str) -> tuple[int, ...]:
        """Which steps are in service. A control opens the terminal, whatever `states` says."""
        self._dss.Capacitors.Name(bank)
        states = tuple(map(int, self._dss.Capacitors.States()))
        return (0,) * len(states) if self._dss.CktElement.IsOpen(1, 0) else states

    def restore(self, state: ControlState) -> None:
        dss = self._dss
        # A control that was cut off stays armed until its action is done. Reset does not disarm it.
        dss.CtrlQueue.DoAllQueue()
        dss.CtrlQueue.ClearQueue()
        for collection in (dss.RegControls, dss.CapControls):
            for _ in each(collection):
                collection.Reset()
        self.set_taps(state.taps)
        for name, steps in zip(self._banks, state.bank_steps, strict=True):
            self.set_bank(name, steps, opened=not any(steps))
        self.set_tripped(state.tripped)

    def set_bank(self, name: str, states: Sequence[int], *, opened: bool) -> None:
        dss = self._dss
        dss.Capacitors.Name(name)
        (dss.CktElement.Open if opened else dss.CktElement.Close)(1, 0)
        dss.Capacitors.States(list(states))

    def set_taps(self, taps: Sequence[float]) -> None:
        transformer = self._dss.Transformers
        for (name, winding), tap in zip(self._taps, taps, strict=True):
            transformer.Name(name)
            active = transformer.Wdg()  # a later Edit that names no winding goes by it
            transformer.Wdg(winding)
            transformer.Tap(tap)
            transformer.Wdg(active)

    def held_kvar(self) -> list[float]:
        """The kvar that each voltage-holding generator has arrived at."""
        found = []
        for name in self._pv_buses:
            self._dss.Generators.Name(name)
            found.append(-self._dss.CktElement.TotalPowers()[1])
        return found

    def restore_held_kvar(self, kvar: list[float]) -> None:
        for name, value in zip(self._pv_buses, kvar, strict=True):
            self._dss.Generators.Name(name)
            self._dss.Generators.kvar(value)

    def protection_waits(self) -> bool:
        """Whether a fuse, recloser or relay has an action in the engine's queue."""
        waiting = {line.split(",", 5)[-1].strip().lower() for line in self._dss.CtrlQueue.Queue()}
        return any(name.partition(".")[2].lower() in waiting for name in self.protective)

    def has_reversed(self) -> bool:
        """Whether power flows back through a reversible regulator. Only a reload undoes that."""
        for name in self._reversible:
            self._dss.Circuit.SetActiveElement(name)
            if self._dss.CktElement.TotalPowers()[0] < 0:
                return True
        return False

    def hunters(self, allowed: int) -> tuple[str, ...] | None:
        """After a solve ran out of control iterations: what still moves, or None if it settles.

        The solve goes on to `allowed` iterations in all. Once the controls go round a cycle, whole
        rounds of it are skipped, so they are left where that many would leave them.
        """
        solution = self._dss.Solution
        done, limit = solution.ControlIterations(), solution.MaxControlIterations()
        last = max(allowed, done + _WATCHED_ITERATIONS)
        states, period = [self.state()], 0
        solution.MaxControlIterations(last + 1)
        try:
            for iteration in range(done, last):
                if period and (allowed - iteration) % period == 0:
                    break
                solution.ControlIterations(iteration)
                solution.CheckControls()
                if solution.ControlActionsDone():
                    if iteration < allowed:
                        return None
                    break
                solution.SolveNoControl()
                states.append(self.state())
                period = period or _period(states)
        except DSSException:
            self._dss.Text.Command("Get mode")
        finally:
            solution.MaxControlIterations(limit)
        states = states[-(period or _WATCHED_ITERATIONS) :]
        names = [f"Transformer.{name}" for name, _ in self._taps]
        names += [f"Capacitor.{name}" for name in self._banks]
        places = zip(*([*state.taps, *state.bank_steps] for state in states), strict=True)
        return tuple(name for name, seen in zip(names, places, strict=True) if len(set(seen)) > 1)


def _number(collection: Any, name: str) -> int:
    """By which an element is found sooner than by its name."""
    collection.Name(name)
    return int(collection.Idx())


def _period(states: Sequence[ControlState]) -> int:
    """The length of the cycle that the last states go round, or 0 if they go round none."""
    for period in range(2, len(states) // _ROUNDS_OF_A_CYCLE + 1):
        last = states[-period * _ROUNDS_OF_A_CYCLE :]
        if last[period:] == last[:-period] and len(set(last)) > 1:
            return period
    return 0

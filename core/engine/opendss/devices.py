"""The parts of a circuit that controls move: read where they stand, and put them back."""

from typing import Any

from opendssdirect import DSSException

from varplan.core.engine.opendss.session import Session, each
from varplan.models.solves import ControlState

_WATCHED_ITERATIONS = 24


class Devices:
    def __init__(self, session: Session) -> None:
        self._session = session
        dss: Any = session.dss
        self._dss = dss
        regulator = dss.RegControls
        windings = [(regulator.Transformer(), regulator.TapWinding()) for _ in each(regulator)]
        transformers = set(dss.Transformers.AllNames())
        self._taps = [tap for tap in windings if tap[0] in transformers]
        self._banks = list(
            dict.fromkeys(dss.CapControls.Capacitor() for _ in each(dss.CapControls))
        )
        self._reversible = [
            f"Transformer.{regulator.Transformer()}"
            for _ in each(regulator)
            if regulator.IsReversible() and regulator.Transformer() in transformers
        ]
        self._switches = [
            collection.SwitchedObj()
            for collection in (dss.Fuses, dss.Reclosers, dss.Relays, dss.SwtControls)
            for _ in each(collection)
        ]
        autotransformers = [f"AutoTrans.{name}" for name, _ in windings if name not in transformers]
        self.restorable = not autotransformers
        self.branches = [
            *(f"Transformer.{name}" for name, _ in self._taps),
            *autotransformers,
            *self._switches,
        ]
        self._open_at_first = self._open_switches()
        generators = dss.Generators
        self._pv_buses = [generators.Name() for _ in each(generators) if generators.Model() == 3]

    def state(self) -> ControlState:
        taps = []
        for name, winding in self._taps:
            self._dss.Transformers.Name(name)
            self._dss.Transformers.Wdg(winding)
            taps.append(self._dss.Transformers.Tap())
        return ControlState(tuple(taps), tuple(self.steps(name) for name in self._banks))

    def steps(self, bank: str) -> tuple[int, ...]:
        """Which steps are in service. A control opens the terminal, whatever `states` says."""
        self._dss.Capacitors.Name(bank)
        states = self._dss.Capacitors.States().tolist()
        return (0,) * len(states) if self._dss.CktElement.IsOpen(1, 0) else tuple(states)

    def restore(self, state: ControlState) -> None:
        dss = self._dss
        dss.CtrlQueue.ClearQueue()
        for collection in (dss.RegControls, dss.CapControls):
            for _ in each(collection):
                collection.Reset()
        for (name, winding), tap in zip(self._taps, state.taps, strict=True):
            dss.Transformers.Name(name)
            dss.Transformers.Wdg(winding)
            dss.Transformers.Tap(tap)
        for name, steps in zip(self._banks, state.bank_steps, strict=True):
            dss.Capacitors.Name(name)
            (dss.CktElement.Close if any(steps) else dss.CktElement.Open)(1, 0)
            dss.Capacitors.States(list(steps))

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

    def went_beyond_restoring(self) -> bool:
        """Whether protection has operated or a regulator has reversed. Only a reload undoes it."""
        for name in self._reversible:
            self._dss.Circuit.SetActiveElement(name)
            if self._dss.CktElement.TotalPowers()[0] < 0:
                return True
        return self._open_switches() != self._open_at_first

    def _open_switches(self) -> list[str]:
        element = self._dss.CktElement
        return [
            name
            for name in self._switches
            if self._dss.Circuit.SetActiveElement(name) >= 0
            and any(element.IsOpen(end + 1, 0) for end in range(element.NumTerminals()))
        ]

    def hunters(self) -> tuple[str, ...] | None:
        """After a solve ran out of control iterations: what still moves, or None if it settles."""
        solution = self._dss.Solution
        states = []
        try:
            for _ in range(_WATCHED_ITERATIONS):
                states.append(self.state())
                solution.ControlIterations(2)
                solution.CheckControls()
                if solution.ControlActionsDone():
                    return None
                solution.SolveNoControl()
        except DSSException:
            self._dss.Text.Command("Get mode")
        names = [f"Transformer.{name}" for name, _ in self._taps]
        names += [f"Capacitor.{name}" for name in self._banks]
        places = zip(*([*state.taps, *state.bank_steps] for state in states), strict=True)
        return tuple(name for name, seen in zip(names, places, strict=True) if len(set(seen)) > 1)

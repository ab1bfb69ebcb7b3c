"""OpenDSS driven as a careful user would drive it, with no code of varplan's."""

import math
import time
from collections.abc import Sequence
from pathlib import Path
from random import Random

from opendssdirect import DSSException, dss

SIZES_KVAR = (150, 300, 450, 600, 900, 1200)
_STEP_KVAR = 150
_STEPS = max(SIZES_KVAR) // _STEP_KVAR
_UPDATE_Y_IN_PLACE = 2

Plan = frozenset[tuple[int, int]]
"""Banks, each as its place in `PlainCircuit.buses` and its kvar."""


def _load(master: Path) -> None:
    dss.Basic.AllowChangeDir(False)
    dss.Basic.AllowEditor(False)
    dss(f'Clear\nSet DefaultBaseFrequency=60\nRedirect "{master}"')
    dss("Set mode=snap maxiterations=1000 maxcontroliter=200 tolerance=1e-6")


class PlainCircuit:
    """A grounded feeder, loaded once, with an idle stepped bank at each three-phase primary bus.

    Switching steps, with the admittance matrix updated in place, is the quickest way known to
    change a plan. The engine holds one circuit, so only the newest instance may be used.
    """

    def __init__(self, master: Path, frozen: bool = False) -> None:
        _load(master)
        dss("Solve\nSet controlmode=off" if frozen else "Solve")
        self._taps = [(rc.Transformer(), rc.TapWinding()) for rc in dss.RegControls]
        self._first_taps = [self._winding(*tap).Tap() for tap in self._taps]
        self._first_states = {
            bank.Name(): [0 if dss.CktElement.IsOpen(1, 0) else state for state in bank.States()]
            for bank in dss.Capacitors
        }
        self.buses: list[str] = []
        for bus in dss.Circuit.AllBusNames():
            dss.Circuit.SetActiveBus(bus)
            kv = dss.Bus.kVBase() * math.sqrt(3)
            if {1, 2, 3} <= set(dss.Bus.Nodes()) and 1 <= kv <= 40:
                dss.Text.Command(
                    f"New Capacitor.plain_{len(self.buses)} bus1={bus} kv={kv}"
                    f" kvar={_STEPS * _STEP_KVAR} numsteps={_STEPS} states=[{'0 ' * _STEPS}]"
                )
                self.buses.append(bus)
        dss.YMatrix.SolverOptions(_UPDATE_Y_IN_PLACE)
        self._plan: Plan = frozenset()
        self._moved = False
        self.base_kw = self.loss_kw(self._plan)

    @staticmethod
    def _winding(transformer: str, winding: int):
        dss.Transformers.Name(transformer)
        dss.Transformers.Wdg(winding)
        return dss.Transformers

    def loss_kw(self, plan: Plan) -> float:
        """One solve. Infinite if it does not settle."""
        if self._moved:
            self._restore_controls()
        for place, kvar in [*((place, 0) for place, _ in self._plan - plan), *(plan - self._plan)]:
            closed = kvar // _STEP_KVAR
            dss.Capacitors.Name(f"plain_{place}")
            dss.Capacitors.States([1] * closed + [0] * (_STEPS - closed))
        self._plan = plan
        try:
            dss.Solution.Solve()
            settled = dss.Solution.Converged()
        except DSSException:
            settled = False
        self._moved = not settled or dss.Solution.ControlIterations() > 1
        return dss.Circuit.Losses()[0] / 1e3 if settled else math.inf

    def _restore_controls(self) -> None:
        """To where the base case left them, so that no plan's losses depend on the plan before."""
        for tap, position in zip(self._taps, self._first_taps, strict=True):
            self._winding(*tap).Tap(position)
        for control in dss.CapControls:
            control.Reset()
        for name, states in self._first_states.items():
            dss.Capacitors.Name(name)
            (dss.CktElement.Close if any(states) else dss.CktElement.Open)(1, 0)
            dss.Capacitors.States(states)
        dss.CtrlQueue.ClearQueue()
        dss.Text.Command("Set mode=snap")


def plain_solve_seconds(master: Path, solves: int) -> float:
    """The mean time to change three banks, put the controls back, solve and read the losses."""
    circuit, random = PlainCircuit(master), Random(1)
    start = time.perf_counter()
    for _ in range(solves):
        places = random.sample(range(len(circuit.buses)), 3)
        circuit.loss_kw(frozenset((place, random.choice(SIZES_KVAR)) for place in places))
    return (time.perf_counter() - start) / solves


def plain_steps(master: Path, steps: int, profile: Sequence[float] = ()) -> tuple[float, float]:
    """The seconds and the kWh of losses of so many hourly steps. Loading is not timed.

    Every load follows `profile`, or else its own yearly shape. As in a plain run, a step that does
    not converge keeps its last iteration: J1 has such hours, where a load's model jumps.
    """
    _load(master)
    if profile:
        dss(f"New Loadshape.plain npts={len(profile)} interval=1 mult={list(profile)}")
        dss("BatchEdit Load..* yearly=plain")
    dss("Set mode=yearly number=1 stepsize=1h")
    start, loss_kwh = time.perf_counter(), 0.0
    for _ in range(steps):
        try:
            dss.Solution.Solve()
        except DSSException:  # controls that hunt leave a solution, as they do in a plain run
            dss.Text.Command("Get mode")
        loss_kwh += dss.Circuit.Losses()[0] / 1e3
    return time.perf_counter() - start, loss_kwh

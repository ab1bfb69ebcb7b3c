"""Take a loaded circuit from one hour to the next, and read what each step leaves."""

import time
from typing import NamedTuple

from varplan.core.engine.opendss.devices import Devices
from varplan.core.engine.opendss.limit_cycle import solve_past_limit_cycle
from varplan.core.engine.opendss.measurements import Measurements, Network
from varplan.core.engine.opendss.session import Session
from varplan.core.engine.requests import Precision, Simulate
from varplan.models.circuit import Complexes
from varplan.models.solves import BankOutput, ControlState, DivergedError, Trip

# A step that hunts uses every control iteration allowed, unless it is watched for a cycle.
_UNWATCHED_ITERATIONS = 30


class SolvedStep(NamedTuple):
    state: ControlState
    in_service: list[int]
    """The steps that are on, by recorded bank."""
    volts: Complexes
    network: Network
    loss_kw: float | None
    """None if it is left to be summed from the flows."""
    source_kva: complex
    control_iterations: int
    seconds: float
    rough: bool
    hunters: tuple[str, ...] | None
    trip: Trip | None
    """Protection that operates for the first time."""
    generation_kva: list[complex]

    @property
    def settled(self) -> bool:
        return self.hunters is None and not self.rough


class Stepper:
    """It holds what is known of the last solve."""

    def __init__(self, session: Session, request: Simulate) -> None:
        self._session, self._circuit = session, request.circuit
        self.devices = Devices(session)
        if request.start:
            self.devices.restore(request.start)
        self.state = self.devices.state()
        self._step_h = session.dss.Solution.StepSize() / 3600
        session.dss.Solution.Number(1)
        self._allowed = session.dss.Solution.MaxControlIterations()
        if request.precision is not Precision.EXACT:
            self._watch_sooner()
        self._switches = any(c.lower().startswith("swtcontrol.") for c in self._circuit.controls)
        self.iterations, self.seconds = 0, 0.0
        self.rough = self.cut_off = self.moved = self.only_taps_moved = False
        self.hunters: tuple[str, ...] | None = None

    @property
    def settled(self) -> bool:
        return self.hunters is None and not self.rough

    def _watch_sooner(self) -> None:
        """Not where more than taps and banks is handed on, which is done as the engine stops."""
        if self._circuit.restorable:
            limit = min(_UNWATCHED_ITERATIONS, self._allowed)
            self._session.dss.Solution.MaxControlIterations(limit)

    def solve(self, hour: float | None, step: int) -> None:
        """Raises DivergedError, which names `step`."""
        session, solution = self._session, self._session.dss.Solution
        if hour is not None and abs(solution.DblHour() + self._step_h - hour) > 1e-6:
            session.set_clock(hour - self._step_h)
        began = time.perf_counter()
        outcome = session.solve(advance=True)
        self.seconds, self.cut_off = time.perf_counter() - began, outcome != "settled"
        self.hunters = None
        if outcome == "hunting":
            hunters = self.devices.hunters(self._allowed)
            if not session.converged():
                outcome = "diverged"
            elif hunters is not None:
                self.hunters = hunters
                self._watch_sooner()
        self.iterations = solution.ControlIterations()
        self.rough = outcome == "diverged" and hour is not None
        if self.rough:
            outcome = solve_past_limit_cycle(session, self._circuit)
        if outcome == "diverged":
            raise DivergedError(step, session.last_error)
        self.moved, self.only_taps_moved = self.iterations > 1, False
        if self.moved:
            before, self.state = self.state, self.devices.state()
            self.only_taps_moved = (
                (before.bank_steps, before.tripped) == (self.state.bank_steps, self.state.tripped)
                and self.devices.restorable
                and not (self.cut_off or self._switches)
            )
        elif self.devices.inverters:
            self.state = self.state._replace(inverters_off=self.devices.inverters.off())


class StepReader:
    """Call `read` after every solve of the stepper, since it follows what moves."""

    def __init__(self, session: Session, request: Simulate, stepper: Stepper) -> None:
        self._session, self._request, self._stepper = session, request, stepper
        self.measurements = Measurements(
            session, request.circuit, request.monitored, stepper.devices
        )
        self.bank_output: dict[str, BankOutput] = {}
        exact = request.precision is Precision.EXACT
        self._loss_kw = session.loss_kw if exact else self.measurements.engine_loss_kw
        self._tripped = set(request.circuit.tripped)
        self._in_service: list[int] = []
        self._count = 0

    def read(self) -> SolvedStep:
        session, stepper, measurements = self._session, self._stepper, self.measurements
        trip = None
        if self._count and stepper.only_taps_moved:
            measurements.follow_taps(stepper.state.taps)
        elif not self._count or stepper.moved:
            measurements.follow_controls(stepper.state.tripped)
            trip = self._new_trip()
            self._follow_banks()
        self._count += 1
        return SolvedStep(
            stepper.state,
            self._in_service,
            measurements.volts(),
            measurements.network,
            self._loss_kw(),
            session.source_kva(),
            stepper.iterations,
            stepper.seconds,
            stepper.rough,
            stepper.hunters,
            trip,
            [*map(self._output_kva, self._request.channels.generation)],
        )

    def _output_kva(self, element: str) -> complex:
        dss = self._session.dss
        is_there = dss.Circuit.SetActiveElement(element) >= 0 and dss.CktElement.Enabled()
        return -complex(*dss.CktElement.TotalPowers()[:2]) if is_there else 0j

    def _new_trip(self) -> Trip | None:
        tripped, protection = self._stepper.state.tripped, self._stepper.devices.protection
        if not (opened := {pole.element for pole in set(tripped) - self._tripped}):
            return None
        self._tripped.update(tripped)
        names = [name for element in sorted(opened) for name in protection[element]]
        return Trip(self._count, tuple(names), self.measurements.dead_kw())

    def _follow_banks(self) -> None:
        dss, banks = self._session.dss, self._request.channels.banks
        self._in_service = [self._steps_in_service(name) for name in banks]
        if not self._request.self_check or self._stepper.cut_off:
            return
        for name, count in zip(banks, self._in_service, strict=True):
            if count and name not in self.bank_output:
                dss.Capacitors.Name(name)
                kvar = -float(dss.CktElement.TotalPowers()[1::2].sum())
                self.bank_output[name] = BankOutput(kvar, self.measurements.volts(), count)

    def _steps_in_service(self, bank: str) -> int:
        steps, element = sum(self._stepper.devices.steps(bank)), self._session.dss.CktElement
        return steps and steps * (
            element.Enabled() and not element.IsOpen(element.NumTerminals(), 0)
        )

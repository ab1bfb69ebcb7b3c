"""Solve a loaded deck step by step, with its controls live."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from varplan.core.engine.opendss.devices import Devices
from varplan.core.engine.opendss.limit_cycle import solve_past_limit_cycle
from varplan.core.engine.opendss.load_scaler import LoadScaler
from varplan.core.engine.opendss.measurements import Measurements
from varplan.core.engine.opendss.recorder import Recorder
from varplan.core.engine.opendss.session import Session, each, quoted
from varplan.core.engine.requests import Precision, Simulate
from varplan.models.circuit import Floats
from varplan.models.solves import (
    BankOutput,
    ControlState,
    DivergedError,
    StartState,
    TimeSeriesResult,
    Trip,
)

# A step that hunts uses every control iteration allowed, unless it is watched for a cycle.
_UNWATCHED_ITERATIONS = 30
_TICK_SECONDS = 0.2
_TEST_SCALE = 0.8
# A load also follows its voltage, which rises: in a deep sag, by enough to keep its kW.
_LEAST_SHARE, _MOST_SHARE, _MOST_SHARE_OF_IMPEDANCE = 0.7, 0.97, 0.85


class _Stepper:
    """Takes the circuit from one hour to the next, and holds what is known of the last solve."""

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


def simulate(session: Session, request: Simulate, tick: Callable[[int], None]) -> TimeSeriesResult:
    """Solve at each of the request's hours on the engine's clock, or once as a snapshot."""
    scaler = LoadScaler(session)
    if (request.load_scale, request.generation_scale) != (1, 1):
        scaler.scale(request.load_scale, request.generation_scale)
    session.set_precision(request.precision)
    stepper = _Stepper(session, request)
    series = _record(session, request, stepper, tick)
    series = replace(series, run_on=tuple(_run_on(session, request, stepper)))
    if request.repeat_h and stepper.state.bank_steps:
        series = replace(series, next_start=_next_start(request, stepper, series))
    if request.self_check:
        peak = None if request.hours is None else request.hours[series.heaviest.step]
        series = replace(series, unscaled_kw=_unscaled_kw(session, request, scaler, peak))
    return series


def _record(
    session: Session, request: Simulate, stepper: _Stepper, tick: Callable[[int], None]
) -> TimeSeriesResult:
    circuit, monitored, channels = request.circuit, request.monitored, request.channels
    hours: Sequence[float | None] = [None] if request.hours is None else request.hours
    devices, steps = stepper.devices, len(hours)
    measurements = Measurements(session, circuit, monitored, devices)
    monitors = _monitor_loads(session, channels.loads)
    recorder = Recorder(request, measurements, steps)

    solve_seconds = np.zeros(steps)
    bank_steps = np.zeros((steps, len(channels.banks)), np.int8)
    taps = np.full((steps, len(circuit.regulators)), np.nan, np.float32)
    starts, hunting, rough, trips = [], {}, [], []
    bank_output: dict[str, BankOutput] = {}
    entered, tripped = stepper.state, set(circuit.tripped)
    most_iterations, ticked = 0, time.monotonic()
    exact = request.precision is Precision.EXACT

    for step, hour in enumerate(hours):
        stepper.solve(hour, step)
        state, solve_seconds[step] = stepper.state, stepper.seconds
        if stepper.rough:
            rough.append(step)
        if stepper.hunters is not None:
            hunting[step] = stepper.hunters
        else:
            most_iterations = max(most_iterations, stepper.iterations)
        if monitors and (hour is None or stepper.cut_off):
            _sample_if_missed(session, monitors[0], step + 1)
        if step and stepper.only_taps_moved:
            measurements.follow_taps(state.taps)
        elif step == 0 or stepper.moved:
            if state.tripped != measurements.tripped:
                recorder.flush()
            measurements.follow_controls(state.tripped)
            in_service = [sum(devices.steps(name)) for name in channels.banks]
            if opened := {pole.element for pole in set(state.tripped) - tripped}:
                names = [name for element in sorted(opened) for name in devices.protection[element]]
                trips.append(Trip(step, tuple(names), measurements.dead_kw()))
                tripped.update(state.tripped)
            for name, count in zip(channels.banks, in_service, strict=True):
                if request.self_check and count and name not in bank_output and not stepper.cut_off:
                    session.dss.Capacitors.Name(name)
                    kvar = -float(session.dss.CktElement.TotalPowers()[1::2].sum())
                    bank_output[name] = BankOutput(kvar, measurements.volts())
        # A snapshot must start where the model leaves it, as it would in the user's own OpenDSS.
        starts.append(entered._replace(tripped=state.tripped) if hour is None else state)

        taps[step, : len(state.taps)], bank_steps[step] = state.taps, in_service
        volts, amps = measurements.flows()
        loss_kw = session.loss_kw() if exact else measurements.loss_kw(volts, amps)
        recorder.add(volts, amps, loss_kw, session.source_kva(), stepper.settled)
        if time.monotonic() - ticked > _TICK_SECONDS:
            ticked = time.monotonic()
            tick(step + 1)

    if rough and len({*rough, *hunting}) == steps:
        raise DivergedError(rough[0], "")
    recorder.flush()
    extremes = recorder.extremes
    return TimeSeriesResult(
        loss_kw=recorder.loss_kw,
        source_kva=recorder.source_kva,
        vmin_pu=recorder.vmin_pu,
        vmax_pu=recorder.vmax_pu,
        lowest=extremes.lowest,
        highest=extremes.highest,
        lowest_step=extremes.lowest_step,
        highest_step=extremes.highest_step,
        at_peak=extremes.at_peak,
        terminal_kva=recorder.terminal_kva,
        quantity_pu=recorder.quantity_pu,
        load_kvar=_monitored_kvar(session, monitors, steps),
        bank_steps=bank_steps,
        taps=taps,
        starts=tuple(starts),
        control_iterations=most_iterations,
        seconds_per_solve=float(np.median(solve_seconds)),
        bank_voltage_pu=extremes.bank_voltage_pu,
        hours_below=extremes.hours_below,
        hours_above=extremes.hours_above,
        heaviest=extremes.flows(heaviest=True),
        lightest=extremes.flows(heaviest=False),
        trips=tuple(trips),
        bank_output=bank_output,
        hunting=hunting,
        rough=tuple(rough),
    )


def _run_on(
    session: Session, request: Simulate, stepper: _Stepper
) -> Iterator[tuple[ControlState, complex] | None]:
    with suppress(DivergedError):  # whoever records those hours finds that
        for hour in request.run_on:
            stepper.solve(hour, 0)
            yield (stepper.state, session.source_kva()) if stepper.settled else None


def _next_start(request: Simulate, stepper: _Stepper, first: TimeSeriesResult) -> StartState | None:
    """Go through the hours again, until a bank differs or the run rejoins its first pass."""
    start = stepper.devices.start_state()
    for step, hour in enumerate((request.hours or ())[: request.repeat_steps]):
        stepper.solve(hour + request.repeat_h, step)
        if not stepper.settled or step in first.unsettled:
            continue
        if stepper.state.bank_steps != first.starts[step].bank_steps:
            return start
        if stepper.state == first.starts[step] and not request.circuit.keeps_time:
            break
    return None


def _unscaled_kw(
    session: Session, request: Simulate, scaler: LoadScaler, hour: float | None
) -> dict[str, float] | None:
    """Scale the load at one hour, and list the loads that do not move in proportion."""
    dss = session.dss
    dss.Solution.ControlMode(-1)
    dss.Solution.Convergence(max(1e-4, dss.Solution.Convergence()))
    if hour is not None:
        session.set_clock(hour)
    drawn = []
    for scale in (1, _TEST_SCALE):
        scaler.scale(request.load_scale * scale, request.generation_scale * scale)
        if session.solve() == "diverged" and (
            solve_past_limit_cycle(session, request.circuit) == "diverged"
        ):
            return None
        element = dss.CktElement
        drawn.append(
            {
                element.Name(): (element.TotalPowers()[0], element.VoltagesMagAng()[0] or 1.0)
                for _ in each(dss.Loads)
            }
        )
    unscaled = {}
    for name, (kw, volts) in drawn[0].items():
        scaled_kw, risen = drawn[1][name]
        most = max(_MOST_SHARE, _MOST_SHARE_OF_IMPEDANCE * (risen / volts) ** 2)
        if abs(kw) > 1e-3 and not _LEAST_SHARE < scaled_kw / kw < most:
            unscaled[name] = float(kw)
    return unscaled


def _monitor_loads(session: Session, loads: Sequence[str]) -> list[str]:
    taken = set(session.dss.Monitors.AllNames())
    free = (name for n in range(len(loads) + len(taken)) if (name := f"probe_{n}") not in taken)
    names = []
    for load, name in zip(loads, free, strict=False):
        session.dss.Text.Command(f"New Monitor.{name} element={quoted(load)} mode=1 ppolar=no")
        names.append(name)
    return names


def _sample_if_missed(session: Session, monitor: str, samples: int) -> None:
    session.dss.Monitors.Name(monitor)
    if session.dss.Monitors.SampleCount() < samples:
        session.dss.Monitors.SampleAll()


def _monitored_kvar(session: Session, monitors: list[str], steps: int) -> Floats:
    kvar = np.zeros((steps, len(monitors)), np.float32)
    session.dss.Monitors.SaveAll()
    for column, name in enumerate(monitors):
        session.dss.Monitors.Name(name)
        # Two columns of time, then kW and kvar for each conductor.
        kvar[:, column] = session.dss.Monitors.AsMatrix()[:, 3::2].sum(axis=1)
    return kvar

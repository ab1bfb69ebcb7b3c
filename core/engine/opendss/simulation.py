"""Solve a loaded deck step by step, with its controls live."""

import time
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from varplan.core.engine.opendss.devices import Devices
from varplan.core.engine.opendss.limit_cycle import solve_past_limit_cycle
from varplan.core.engine.opendss.load_scaler import LoadScaler
from varplan.core.engine.opendss.measurements import Measurements
from varplan.core.engine.opendss.session import Session, quoted
from varplan.core.engine.requests import Simulate
from varplan.models.circuit import Floats, Sparse
from varplan.models.solves import DivergedError, TimeSeriesResult

# A step that hunts uses every control iteration allowed. Once one has, later steps get fewer
# before they are watched, which either finishes them or shows what keeps moving.
_ITERATIONS_AFTER_HUNTING = 30
_TICK_SECONDS = 0.2


def simulate(session: Session, request: Simulate, tick: Callable[[int], None]) -> TimeSeriesResult:
    """Solve at each of the request's hours on the engine's clock, or once as a snapshot."""
    circuit, monitored = request.circuit, request.monitored
    hours, channels = request.hours, request.channels
    dss = session.dss
    if (request.load_scale, request.generation_scale) != (1, 1):
        LoadScaler(session).scale(request.load_scale, request.generation_scale)
    solution = dss.Solution
    devices = Devices(session)
    measurements = Measurements(session, circuit, monitored, devices)
    monitors = _monitor_loads(session, channels.loads)
    steps = 1 if hours is None else len(hours)
    step_h = solution.StepSize() / 3600
    solution.Number(1)

    loss_kw, vmin_pu, vmax_pu = np.zeros(steps), np.zeros(steps), np.zeros(steps)
    source_kva = np.zeros(steps, complex)
    count = monitored.loadings.stop
    lowest, highest, at_peak = np.full(count, np.inf), np.full(count, -np.inf), np.zeros(count)
    lowest_step, highest_step = np.zeros(count, int), np.zeros(count, int)
    rows, totals = _terminal_sums(channels.terminals)
    row_nodes, watched = circuit.row_node[rows], list(channels.monitored)
    terminal_kva = np.zeros((steps, len(channels.terminals)), np.complex64)
    quantity_pu = np.zeros((steps, len(watched)), np.float32)
    bank_steps = np.zeros((steps, len(channels.banks)), np.int8)
    taps = np.full((steps, len(circuit.regulators)), np.nan, np.float32)
    starts, hunting, rough, solve_seconds = [], {}, [], np.zeros(steps)
    state, peak_kw, most_iterations, ticked = devices.state(), -np.inf, 0, time.monotonic()

    for step in range(steps):
        if hours is not None and abs(solution.DblHour() + step_h - hours[step]) > 1e-6:
            solution.DblHour(hours[step] - step_h)
        before, began = state, time.perf_counter()
        outcome = session.solve(advance=True)
        solve_seconds[step] = time.perf_counter() - began
        iterations = solution.ControlIterations()
        if outcome == "diverged" and hours is not None:
            rough.append(step)
            outcome = solve_past_limit_cycle(session, circuit)
        if outcome == "hunting" and (hunters := devices.hunters()) is not None:
            hunting[step] = hunters
            solution.MaxControlIterations(_ITERATIONS_AFTER_HUNTING)
        if outcome == "diverged" or (outcome == "hunting" and not session.converged()):
            raise DivergedError(step, session.last_error)
        if monitors and (hours is None or outcome == "hunting" or step in rough[-1:]):
            _sample_if_missed(session, monitors[0], step + 1)
        if step == 0 or iterations > 1:
            measurements.follow_controls()
            state = devices.state()
            in_service = [sum(devices.steps(name)) for name in channels.banks]
        if step not in hunting:
            most_iterations = max(most_iterations, iterations)
        # A snapshot must start where the model leaves it, as it would in the user's own OpenDSS.
        starts.append(before if hours is None else state)

        taps[step, : len(state.taps)] = state.taps
        volts, amps, readings = measurements.read()
        loss_kw[step], source_kva[step] = session.loss_kw(), session.source_kva()
        voltage_pu = readings[monitored.voltages]
        vmin_pu[step], vmax_pu[step] = voltage_pu.min(), voltage_pu.max()
        if step not in hunting and step not in rough[-1:]:
            lowest_step[readings < lowest] = step
            highest_step[readings > highest] = step
            np.minimum(lowest, readings, out=lowest)
            np.maximum(highest, readings, out=highest)
            if loss_kw[step] > peak_kw:
                peak_kw, at_peak = loss_kw[step], readings
        if len(rows):
            terminal_kva[step] = totals @ (volts[row_nodes] * amps[rows].conj()) / 1e3
        quantity_pu[step], bank_steps[step] = readings[watched], in_service
        if time.monotonic() - ticked > _TICK_SECONDS:
            ticked = time.monotonic()
            tick(step + 1)

    if rough and len({*rough, *hunting}) == steps:
        raise DivergedError(rough[0], "")
    return TimeSeriesResult(
        loss_kw=loss_kw,
        source_kva=source_kva,
        vmin_pu=vmin_pu,
        vmax_pu=vmax_pu,
        lowest=lowest,
        highest=highest,
        lowest_step=lowest_step,
        highest_step=highest_step,
        at_peak=at_peak,
        terminal_kva=terminal_kva,
        quantity_pu=quantity_pu,
        load_kvar=_monitored_kvar(session, monitors, steps),
        bank_steps=bank_steps,
        taps=taps,
        starts=tuple(starts),
        control_iterations=most_iterations,
        seconds_per_solve=float(np.median(solve_seconds)),
        hunting=hunting,
        rough=tuple(rough),
    )


def sweep(
    session: Session,
    hours: Sequence[float | None],
    scales: Sequence[float],
    scale_generation: bool,
) -> list[tuple[float, tuple[str, ...]]]:
    """Walk the load through `scales` at each hour. Returns where controls hunt, and which."""
    solution = session.dss.Solution
    devices = Devices(session)
    scaler = LoadScaler(session)
    solution.MaxControlIterations(_ITERATIONS_AFTER_HUNTING)
    found = []
    for hour in hours:
        for scale in scales:
            if hour is not None:
                solution.DblHour(hour)
            scaler.scale(scale, scale if scale_generation else 1)
            outcome = session.solve()
            if outcome == "hunting" and (hunters := devices.hunters()) is not None:
                found.append((scale, hunters))
            elif outcome == "diverged":  # the feeder cannot carry this load; start afresh
                session.dss.YMatrix.SolutionInitialized(False)
    return found


def _terminal_sums(terminals: Sequence[slice]) -> tuple[list[int], Sparse]:
    """The rows to read, and the matrix that adds them up by terminal."""
    rows = [row for terminal in terminals for row in range(terminal.start, terminal.stop)]
    ends = np.cumsum([0, *(terminal.stop - terminal.start for terminal in terminals)])
    shape = len(terminals), len(rows)
    return rows, sparse.csr_matrix((np.ones(len(rows)), np.arange(len(rows)), ends), shape=shape)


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

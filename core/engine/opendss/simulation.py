"""Solve a loaded deck step by step, with its controls live."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from varplan.core.engine.opendss.bank_controls import find_bank_controls
from varplan.core.engine.opendss.limit_cycle import solve_past_limit_cycle
from varplan.core.engine.opendss.load_scaler import LoadScaler
from varplan.core.engine.opendss.recorder import Recorder
from varplan.core.engine.opendss.regulators import find_regulators
from varplan.core.engine.opendss.rounds import next_start, settle, settles_in_place
from varplan.core.engine.opendss.session import Session, each, quoted
from varplan.core.engine.opendss.stepper import SolvedStep, Stepper, StepReader
from varplan.core.engine.requests import Simulate
from varplan.models.circuit import Circuit, Floats
from varplan.models.solves import ControlState, Deck, DivergedError, TimeSeriesResult

_TICK_SECONDS = 0.2
_TEST_SCALE = 0.8
# A load also follows its voltage, which rises: in a deep sag, by enough to keep its kW.
_LEAST_SHARE, _MOST_SHARE, _MOST_SHARE_OF_IMPEDANCE = 0.7, 0.97, 0.85


def simulate(session: Session, request: Simulate, tick: Callable[[int], None]) -> TimeSeriesResult:
    """Solve at each of the request's hours on the engine's clock, or once as a snapshot."""
    request = replace(request, circuit=_as_built(request.circuit, request.deck))
    scaler = LoadScaler(session)
    scaler.scale(request.load_scale, request.generation_scale, request.fixed_scale)
    session.set_precision(request.precision)
    stepper = Stepper(session, request)
    reader, entered = StepReader(session, request, stepper), stepper.state
    monitors = _monitor_loads(session, request.channels.loads)
    steps = _solved(session, request, stepper, reader, scaler, monitors, tick)
    repeats = bool(request.repeat_h and entered.bank_steps)
    if repeats and settles_in_place(request):
        settled = settle(request, stepper, reader, [*steps])
        series = _record(request, reader, settled.steps)
        series = replace(
            series,
            settled_from=settled.start,
            next_start=settled.next_start,
            never_repeats=settled.never_repeats,
        )
    else:
        series = _record(request, reader, steps)
        load_kvar = _monitored_kvar(session, monitors, len(series.loss_kw))
        run_on = tuple(_run_on(session, request, stepper))
        series = replace(series, load_kvar=load_kvar, run_on=run_on)
        if repeats:
            series = replace(series, next_start=next_start(request, stepper, series))
    if request.hours is None:
        # A snapshot must start where the model leaves it, as it would in the user's own OpenDSS.
        series = replace(series, starts=(entered._replace(tripped=series.starts[0].tripped),))
    if request.self_check:
        peak = None if request.hours is None else request.hours[series.heaviest.step]
        series = replace(
            series,
            bank_controls=find_bank_controls(session.dss),
            regulators={control.name: control for control in find_regulators(session.dss)},
            unscaled_kw=_unscaled_kw(session, request, scaler, peak),
        )
    return series


def _as_built(circuit: Circuit, deck: Deck) -> Circuit:
    """With the nodes that the deck adds. Its branches, and their rows, stay as they are."""
    if deck.remembers:
        circuit = replace(circuit, restorable=False)
    for line, terminal, bus in deck.splits:
        if not (branch := next((b for b in circuit.branches if b.name == line), None)):
            continue
        old, row_node = circuit.row_node[branch.rows(terminal)], circuit.row_node.copy()
        new = row_node[branch.rows(terminal)] = len(circuit.node_bus) + np.arange(len(old))
        matrix, columns = circuit.admittance, circuit.admittance.indices.copy()
        entries = slice(*matrix.indptr[[branch.first_row, branch.rows(2).stop]])
        columns[entries] = np.tile(row_node[branch.first_row : branch.rows(2).stop], 2 * len(old))
        names = (f"{bus}.{phase}".upper() for phase in circuit.node_phase[old])
        circuit = replace(
            circuit,
            node_names=(*circuit.node_names, *names),
            row_node=row_node,
            admittance=sparse.csr_matrix(
                (matrix.data, columns, matrix.indptr), shape=(len(row_node), new[-1] + 1)
            ),
            **{
                name: np.append(getattr(circuit, name), getattr(circuit, name)[old])  # type: ignore[arg-type]
                for name in ("node_bus", "node_phase", "volts", "light_volts")
            },
        )
    return circuit


def _hours(request: Simulate) -> Sequence[float | None]:
    if request.hours is None:
        return [None] * (len(request.variation.by_phase) if request.variation else 1)
    return request.hours


def _solved(
    session: Session,
    request: Simulate,
    stepper: Stepper,
    reader: StepReader,
    scaler: LoadScaler,
    monitors: list[str],
    tick: Callable[[int], None],
) -> Iterator[SolvedStep]:
    ticked, variation = time.monotonic(), request.variation
    vary = scaler.varier(request.circuit, variation) if variation else None
    for step, hour in enumerate(_hours(request)):
        if vary:
            vary(step)
        stepper.solve(hour, step)
        if monitors and (hour is None or stepper.cut_off):
            _sample_if_missed(session, monitors[0], step + 1)
        yield reader.read()
        if time.monotonic() - ticked > _TICK_SECONDS:
            ticked = time.monotonic()
            tick(step + 1)


def _record(request: Simulate, reader: StepReader, steps: Iterable[SolvedStep]) -> TimeSeriesResult:
    count = len(_hours(request))
    recorder = Recorder(request, reader.measurements, count)
    starts, in_service, seconds, trips, generation = [], [], [], [], []
    hunting, rough, most_iterations = {}, [], 0
    for number, step in enumerate(recorder.record(steps)):
        starts.append(step.state)
        in_service.append(step.in_service)
        seconds.append(step.seconds)
        generation.append(step.generation_kva)
        if step.trip:
            trips.append(step.trip)
        if step.rough:
            rough.append(number)
        if step.hunters is not None:
            hunting[number] = step.hunters
        else:
            most_iterations = max(most_iterations, step.control_iterations)
    if rough and len({*rough, *hunting}) == count:
        raise DivergedError(rough[0], "")
    units = max(len(request.circuit.regulators), len(starts[0].taps))
    taps = np.full((count, units), np.nan, np.float32)
    taps[:, : len(starts[0].taps)] = [state.taps for state in starts]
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
        volts=recorder.volts,
        amps=recorder.amps,
        load_kvar=np.zeros((count, 0), np.float32),
        generation_kva=np.array(generation, np.complex64),
        bank_steps=np.array(in_service, np.int8),
        taps=taps,
        starts=tuple(starts),
        control_iterations=most_iterations,
        seconds_per_solve=float(np.median(seconds)),
        bank_voltage_pu=extremes.bank_voltage_pu,
        hours_below=extremes.hours_below,
        hours_above=extremes.hours_above,
        heaviest=extremes.flows(heaviest=True),
        lightest=extremes.flows(heaviest=False),
        trips=tuple(trips),
        bank_output=reader.bank_output,
        hunting=hunting,
        rough=tuple(rough),
    )


def _run_on(
    session: Session, request: Simulate, stepper: Stepper
) -> Iterator[tuple[ControlState, complex] | None]:
    with suppress(DivergedError):  # whoever records those hours finds that
        for hour in request.run_on:
            stepper.solve(hour, 0)
            yield (stepper.state, session.source_kva()) if stepper.settled else None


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

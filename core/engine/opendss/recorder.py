"""Turn each step's voltages and currents into the readings that a simulation keeps."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, islice

import numpy as np
from scipy import sparse

from varplan.core.engine.opendss.measurements import Measurements
from varplan.core.engine.opendss.stepper import SolvedStep
from varplan.core.engine.requests import Simulate
from varplan.models.circuit import Complexes, Floats, Ints, Sparse
from varplan.models.solves import StepFlows

# On a small circuit, calling NumPy at every step would cost half as much as solving.
_CELLS_AT_ONCE = 30_000


class Recorder:
    """Its arrays run over the steps, which are worked out several at a time."""

    def __init__(self, request: Simulate, measurements: Measurements, steps: int) -> None:
        self._request, self._measurements = request, measurements
        circuit, channels = request.circuit, request.channels
        self.extremes = Extremes(request, steps)
        self.loss_kw, self.vmin_pu, self.vmax_pu = np.zeros((3, steps))
        self.source_kva = np.zeros(steps, complex)
        self.terminal_kva = np.zeros((steps, len(channels.terminals)), np.complex64)
        self.volts, self.amps = (
            np.zeros((steps, len(places) * channels.phasors), np.complex64)
            for places in (circuit.node_bus, circuit.row_node)
        )
        self._rows, self._totals = _terminal_sums(channels.terminals)
        self._totals *= circuit.phases_implied / 1e3
        self._count = 0

    def record(self, solved: Iterable[SolvedStep]) -> Iterator[SolvedStep]:
        """Give each step back once it is recorded."""
        size = _CELLS_AT_ONCE // len(self._request.circuit.node_bus) + 1
        for _, alike in groupby(solved, lambda step: step.network.tripped):
            while block := [*islice(alike, size)]:
                self._add(block)
                yield from block

    def _add(self, block: Sequence[SolvedStep]) -> None:
        steps = np.arange(self._count, self._count + len(block))
        self._count += len(block)
        measurements, volts = self._measurements, np.array([step.volts for step in block])
        amps = measurements.amps(volts, [step.network for step in block])
        if any(step.loss_kw is None for step in block):
            self.loss_kw[steps] = measurements.summed_loss_kw(volts, amps)
        for number, step in zip(steps.tolist(), block, strict=True):
            self.source_kva[number] = step.source_kva
            if step.loss_kw is not None:
                self.loss_kw[number] = step.loss_kw
        readings = measurements.readings(volts, amps, block[0].network.tripped)
        voltage_pu = readings[:, self._request.monitored.voltages]
        self.vmin_pu[steps], self.vmax_pu[steps] = voltage_pu.min(axis=1), voltage_pu.max(axis=1)
        if self._request.channels.phasors:
            self.volts[steps], self.amps[steps] = volts, amps
        if len(self._rows):
            nodes = self._request.circuit.row_node[self._rows]
            kva = volts.take(nodes, axis=1) * amps.take(self._rows, axis=1).conj()
            self.terminal_kva[steps] = (self._totals @ kva.T).T
        # A margin is not passed unseen at a step where the taps hunt about their place.
        varied = self._request.variation is not None
        if not (kept := np.array([s.settled or (varied and not s.rough) for s in block])).all():
            steps, volts, amps, readings = steps[kept], volts[kept], amps[kept], readings[kept]
        if len(steps):
            self.extremes.add_readings(steps, readings, self.loss_kw[steps])
            self.extremes.add_flows(steps, volts, amps, self.source_kva[steps].real)


class Extremes:
    """The highest and lowest readings of the settled steps, and when they came."""

    def __init__(self, request: Simulate, steps: int) -> None:
        self._request = request
        count = request.monitored.loadings.stop
        self.lowest, self.highest = np.full(count, np.inf), np.full(count, -np.inf)
        self.lowest_step, self.highest_step = np.zeros(count, int), np.zeros(count, int)
        self.hours_below, self.hours_above = np.zeros((2, count if request.limits else 0))
        self._hours = np.ones(steps) if request.weights_h is None else np.array(request.weights_h)
        self.bank_voltage_pu = np.zeros(len(request.circuit.banks))
        self.at_peak: Floats = np.zeros(count)
        self._peak_kw, self._most_kw, self._least_kw = -np.inf, -np.inf, np.inf
        no_amps = np.zeros(len(request.circuit.row_node), complex)
        self._heaviest: tuple[int, Complexes, Complexes] = 0, request.circuit.volts, no_amps
        self._lightest = self._heaviest

    def add_readings(self, steps: Ints, readings: Floats, loss_kw: Floats) -> None:
        """The first axis of each array runs over `steps`, here and below."""
        lowest, highest = readings.min(axis=0), readings.max(axis=0)
        lower, higher = np.flatnonzero(lowest < self.lowest), np.flatnonzero(highest > self.highest)
        self.lowest[lower], self.highest[higher] = lowest[lower], highest[higher]
        self.lowest_step[lower] = steps[readings[:, lower].argmin(axis=0)]
        self.highest_step[higher] = steps[readings[:, higher].argmax(axis=0)]
        if self._request.limits:
            (low, high), hours = self._request.limits, self._hours[steps]
            below, above = np.flatnonzero(lowest < low), np.flatnonzero(highest > high)
            self.hours_below[below] += hours @ (readings[:, below] < low[below])
            self.hours_above[above] += hours @ (readings[:, above] > high[above])
        if loss_kw[peak := loss_kw.argmax()] > self._peak_kw:
            self._peak_kw, self.at_peak = loss_kw[peak], readings[peak].copy()

    def add_flows(self, steps: Ints, volts: Complexes, amps: Complexes, source_kw: Floats) -> None:
        def at(row: np.intp) -> tuple[int, Complexes, Complexes]:
            return int(steps[row]), volts[row].copy(), amps[row].copy()

        bank_pu = self._request.circuit.bank_voltage_pu(volts).max(axis=0)
        np.maximum(self.bank_voltage_pu, bank_pu, out=self.bank_voltage_pu)
        if source_kw[most := source_kw.argmax()] > self._most_kw:
            self._most_kw, self._heaviest = source_kw[most], at(most)
        if source_kw[least := source_kw.argmin()] < self._least_kw:
            self._least_kw, self._lightest = source_kw[least], at(least)

    def flows(self, *, heaviest: bool) -> StepFlows:
        circuit = self._request.circuit
        step, volts, amps = self._heaviest if heaviest else self._lightest
        kva = volts[circuit.row_node] * amps.conj() * (circuit.phases_implied / 1e3)
        return StepFlows(step, kva.astype(np.complex64), volts)


def _terminal_sums(terminals: Sequence[slice | tuple[int, ...]]) -> tuple[Ints, Sparse]:
    """The rows to read, and the matrix that adds them up by terminal."""
    sets = [range(t.start, t.stop) if isinstance(t, slice) else t for t in terminals]
    rows, ends = [row for own in sets for row in own], np.cumsum([0, *map(len, sets)])
    shape = len(terminals), len(rows)
    sums = sparse.csr_matrix((np.ones(len(rows)), np.arange(len(rows)), ends), shape=shape)
    return np.array(rows, int), sums

"""Choose settings with which OpenDSS holds the voltage of every PV bus.

The engine has no Newton-Raphson. It repeats V = inverse(Y) I(V), and at each pass moves a PV
generator's kvar by a gain times its voltage error. Where many generators lie far from the slack
they all answer the same error, so that any useful gain overshoots, and a large flow of power
makes the angles swing as well.

A damper cures both. It is an inductive admittance that enters Y, and whose current the engine
then injects back: it shortens each step and leaves the solution where it is. A third of it is
real, with a constant source that cancels it at the set voltage. That adds a droop, which keeps
the kvar from oscillating. A generator at its reactive limit leaves the set voltage, where the
droop would give vars of its own, so one that may reach a limit gets none. Its damper is
turned by TURN instead, so that the angles, which do settle, take up the oscillation.

Which gain and damping suit a network is found by running a model of the engine's iteration.
"""

import cmath
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from varplan.models.network import NO_LIMITS, BusKind, Network

TOLERANCE = 1e-10
DROOP_SHARE = 1 / 3
TURN = cmath.rect(1, math.radians(20))
# Runs of load levels. The engine builds Y at the first level of a run, and keeps it.
_RUNS = ((1.0,), (1.2, 0.2), (0.2, 1.2))
_MAX_ITERATIONS = 4000
_NUDGE, _DRIFT_ITERATIONS = 1e-5, 300
_QUICK_ENOUGH = 80
"""Iterations. Dampers make scripts harder to read, so they are left out below this."""

# Gains, as shares of a bus's stiffness.
_PLAIN_GAINS = (0.55, 0.7, 0.4, 1.0, 0.2)
# Dampers: a share of the bus's stiffness, plus a multiple of its generation.
_DAMPINGS = (
    (0.1, 0.0), (0.2, 0.0), (0.4, 0.0), (0.05, 0.5), (0.2, 0.5), (0.03, 1.0), (0.1, 1.0),
    (0.03, 2.0), (0.1, 2.0), (0.8, 2.0), (0.1, 5.0), (0.5, 2.0), (1.0, 5.0),
)  # fmt: skip
# Above 2.67 the kvar swings wider at each pass.
_GAIN_PER_DAMPING = 1.8

Vector = NDArray[Any]


class Holding(NamedTuple):
    """The settings of one PV bus."""

    pvfactor: float
    damper_mvar: float
    """At the set voltage. Zero for none."""
    droops: bool = False


class Tuning(NamedTuple):
    """The settings of every PV bus, by its number."""

    buses: dict[int, Holding]
    iterations: int | None
    """The most that any modelled load level took. None if the case itself did not settle."""
    by_phase: bool = False
    """Whether each phase needs a generator of its own: see `_IterationModel.phases_drift`."""


class _Gains(NamedTuple):
    """For each PV bus, in per unit: the var step per volt of error, and the damper's admittance."""

    gain: Vector
    damping: Vector


class _Settled(NamedTuple):
    iterations: int
    voltage: Vector
    held_q: Vector
    step: Callable[[Vector], Vector]
    """One more pass, at that kvar."""


def tune(network: Network) -> Tuning:
    """Settings for a network that is all energised, with one generator at most on a bus."""
    numbers = [bus.number for bus in network.buses if bus.kind is BusKind.PV]
    if not numbers:
        return Tuning({}, 0)
    with np.errstate(all="ignore"):
        try:
            model = _IterationModel(network)
            gains, iterations = _best(model)
            by_phase = any(model.phases_drift(gains, levels) for levels in _RUNS[:2])
        except RuntimeError:  # a singular matrix, which the engine will meet too
            return Tuning(dict.fromkeys(numbers, Holding(0.1, 0.0)), None)
        # The engine's gain is pvfactor times twice the bus's own admittance and set voltage.
        own = abs(model.matrix(gains, 1.0)[0].diagonal()[: len(numbers)])
        pvfactors = np.nan_to_num(gains.gain / (2 * own * model.setpoint), posinf=0.1)
    dampers_mvar = gains.damping * model.setpoint**2 * network.base_mva
    settings = map(Holding, pvfactors.tolist(), dampers_mvar.tolist(), model.droops.tolist())
    return Tuning(dict(zip(numbers, settings, strict=True)), iterations, by_phase)


def with_first_guesses(network: Network) -> Network:
    """Each PV generator starts at the kvar that it would give with no limits, or at its limit."""
    free = [replace(unit, limits_mvar=NO_LIMITS) for unit in network.generators]
    numbers = [bus.number for bus in network.buses if bus.kind is BusKind.PV]
    mvar = {}
    with np.errstate(all="ignore"), suppress(RuntimeError):
        model = _IterationModel(replace(network, generators=tuple(free)))
        for state in model.settled(_best(model)[0], _RUNS[0], _MAX_ITERATIONS):
            mvar = dict(zip(numbers, network.base_mva * state.held_q, strict=True))
    units = (
        replace(unit, output_mvar=float(np.clip(mvar[unit.bus], *unit.limits_mvar).round(2)))
        if unit.bus in mvar
        else unit
        for unit in network.generators
    )
    return replace(network, generators=tuple(units))


def _best(model: "_IterationModel") -> tuple[_Gains, int | None]:
    """The gains that settle in the most runs, and then in the fewest iterations."""
    best, best_counts = None, list[int]()
    for gains in _candidate_gains(model):
        complete = len(best_counts) == len(_RUNS)
        if complete and max(best_counts) <= _QUICK_ENOUGH and gains.damping.any():
            break
        limit = max(best_counts) if complete else _MAX_ITERATIONS
        counts = []
        for levels in _RUNS:
            count = model.iterations(gains, levels, limit)
            if count:
                counts.append(count)
            elif complete or not counts:
                break
        if best is None or _rank(counts) < _rank(best_counts):
            best, best_counts = gains, counts
    assert best is not None
    return best, max(best_counts, default=None)


def _rank(counts: list[int]) -> tuple[int, int]:
    return -len(counts), max(counts, default=0)


def _candidate_gains(model: "_IterationModel") -> Iterator[_Gains]:
    stiffness = model.stiffness()
    generation = abs(model.generation[: len(stiffness)].real)
    for gain in _PLAIN_GAINS:
        yield _Gains(gain * stiffness, 0 * stiffness)
    for per_stiffness, per_generation in _DAMPINGS:
        damping = per_stiffness * stiffness + per_generation * generation
        yield _Gains(_GAIN_PER_DAMPING * damping, damping)
        if not model.droops.all():
            yield _Gains(np.where(model.droops, 1, 1.4) * _GAIN_PER_DAMPING * damping, damping)


class _IterationModel:
    """The engine's iteration on one phase, in per unit. Its vectors hold PV buses, then PQ."""

    def __init__(self, network: Network) -> None:
        order = (BusKind.PV, BusKind.PQ, BusKind.SLACK)
        buses = sorted(network.buses, key=lambda bus: order.index(bus.kind))
        pv_count = sum(bus.kind is BusKind.PV for bus in buses)
        free = sum(bus.kind is not BusKind.SLACK for bus in buses)
        index = {bus.number: at for at, bus in enumerate(buses)}

        generation, setpoint = np.zeros(len(buses), complex), np.ones(len(buses))
        limits = np.zeros((2, len(buses)))
        for unit in network.generators:
            limits[:, index[unit.bus]] = unit.limits_mvar
            generation[index[unit.bus]] = complex(unit.output_mw, unit.output_mvar)
            setpoint[index[unit.bus]] = unit.setpoint_pu
        load = np.array([complex(bus.load_mw, bus.load_mvar) for bus in buses])
        shunt = np.array([complex(bus.shunt_mw, bus.shunt_mvar) for bus in buses])
        shunt /= network.base_mva

        rows, columns, entries = [], [], []
        for branch in network.branches:
            start, end, ratio = index[branch.from_bus], index[branch.to_bus], branch.ratio
            admittance = 1 / complex(branch.r_pu, branch.x_pu)
            rows += [start, start, end, end]
            columns += [start, end, start, end]
            entries += [admittance / ratio**2, -admittance / ratio, -admittance / ratio, admittance]
            shunt[start] += 0.5j * branch.b_pu / ratio**2
            shunt[end] += 0.5j * branch.b_pu
        series = sparse.csc_array((entries, (rows, columns)), shape=(len(buses), len(buses)))
        slack_angles = np.radians([bus.angle_deg for bus in buses[free:]])

        self.setpoint: Vector = setpoint[:pv_count]
        self.generation: Vector = generation[:free] / network.base_mva
        self._least_q, self._most_q = limits[:, :pv_count] / network.base_mva
        beyond_reach = max(abs(load).sum(), abs(generation).sum()) / network.base_mva
        self.droops: Vector = np.minimum(-self._least_q, self._most_q) > beyond_reach
        self._load = load[:free] / network.base_mva
        self._shunt = shunt[:free]
        self._series = series[:free, :free]
        self._source = -series[:free, free:] @ (setpoint[free:] * np.exp(1j * slack_angles))
        # The engine starts from the voltages that the branches alone would give.
        self._start = splu(self._series).solve(self._source)

    def stiffness(self) -> Vector:
        """The kvar per volt of each PV bus, while the others hold their voltages."""
        count, series = len(self.setpoint), self._series
        own = series.diagonal()[:count]
        if count < series.shape[0]:
            factors = splu(series[count:, count:])
            for bus in range(count):
                coupling = series[count:, [bus]].toarray().ravel()
                own[bus] -= np.sum(coupling * factors.solve(coupling))
        return np.asarray(abs(own))

    def matrix(self, gains: _Gains, level: float) -> tuple[Any, Vector]:
        """The engine's Y, and the part of its diagonal whose current is injected back."""
        count = len(self.setpoint)
        generation = self.generation.copy()
        generation[:count] /= 100  # the engine's own share for a PV generator
        returned = level * np.conj(self._load - generation)
        returned[:count] -= 1j * gains.damping * np.where(self.droops, 1, TURN)
        return (self._series + sparse.diags_array(self._shunt + returned)).tocsc(), returned

    def iterations(self, gains: _Gains, levels: Sequence[float], limit: int) -> int | None:
        """The most passes that a level takes, from a cold start. None if one exceeds `limit`."""
        counts = [state.iterations for state in self.settled(gains, levels, limit)]
        return max(counts) if len(counts) == len(levels) else None

    def phases_drift(self, gains: _Gains, levels: Sequence[float]) -> bool:
        """Whether a difference between the phases grows, as it does on a stressed network.

        A three-phase generator answers only their mean, so to that difference its kvar is fixed.
        """
        for _, voltage, _, step in self.settled(gains, levels, _MAX_ITERATIONS):
            nudged = voltage * (1 + _NUDGE)
            for _ in range(_DRIFT_ITERATIONS):
                nudged = step(nudged)
            if not abs(nudged - voltage).max() < _NUDGE:
                return True
        return False

    def settled(self, gains: _Gains, levels: Sequence[float], limit: int) -> Iterator[_Settled]:
        """Each level in turn, until one fails."""
        count = len(self.setpoint)
        matrix, returned = self.matrix(gains, levels[0])
        factors = splu(matrix)
        scaled = self.generation - self._load
        held_q = self.generation[:count].imag.copy()
        scaled[:count] -= 1j * held_q
        droop = DROOP_SHARE * gains.damping * self.droops
        longest_step = 0.1 * (self._most_q - self._least_q)  # the engine's own rule

        def step(level: float, voltage: Vector) -> Any:
            power = level * scaled
            power[:count] += 1j * (held_q + droop * (self.setpoint**2 - abs(voltage[:count]) ** 2))
            return factors.solve(self._source + np.conj(power / voltage) + returned * voltage)

        voltage, magnitude = self._start, abs(self._start)
        for level in levels:
            for iteration in range(1, limit + 1):
                wanted = gains.gain * (self.setpoint - magnitude[:count])
                held_q += wanted.clip(-longest_step, longest_step)
                held_q.clip(self._least_q, self._most_q, out=held_q)
                voltage = step(level, voltage)
                before, magnitude = magnitude, abs(voltage)
                # An iteration that strays this far may come back, but not dependably.
                if not (magnitude.min() > 0.4 and magnitude.max() < 2):
                    return
                if iteration > 1 and abs(magnitude - before).max() < TOLERANCE:
                    yield _Settled(iteration, voltage, held_q, partial(step, level))
                    break
            else:
                return

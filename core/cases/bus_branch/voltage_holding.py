"""Choose settings with which OpenDSS holds the voltage of every PV bus.

The engine has no Newton-Raphson. It repeats V = inverse(Y) I(V), and at each pass moves a PV
generator's kvar by a gain times its voltage error. Where many generators lie far from the slack
they all answer the same error, so that any useful gain overshoots, and a large flow of power
makes the angles swing as well.

A damper cures both. It is an inductive admittance that enters Y, and whose current the engine
then injects back: it shortens each step and leaves the solution where it is. A third of it is
real, with a constant source that cancels it at the set voltage. That adds a droop, which keeps
the kvar from oscillating.

Which gain and damping suit a network is found by running a model of the engine's iteration.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from varplan.models.network import BusKind, Network

TOLERANCE = 1e-10
DROOP_SHARE = 1 / 3
# Runs of load levels. The engine builds Y at the first level of a run, and keeps it.
_RUNS = ((1.0,), (1.2, 0.2), (0.2, 1.2))
_MAX_ITERATIONS = 4000
_QUICK_ENOUGH = 80
"""Iterations. Dampers make scripts harder to read, so they are left out below this."""

# Gains, as shares of a bus's stiffness.
_PLAIN_GAINS = (0.55, 0.7, 0.4, 1.0, 0.2)
# Dampers: a share of the bus's stiffness, plus a multiple of its generation.
_DAMPINGS = (
    (0.1, 0.0), (0.2, 0.0), (0.4, 0.0), (0.05, 0.5), (0.2, 0.5), (0.03, 1.0), (0.1, 1.0),
    (0.03, 2.0), (0.1, 2.0), (0.8, 2.0), (0.1, 5.0),
)  # fmt: skip
# Above 2.67 the kvar swings wider at each pass.
_GAIN_PER_DAMPING = 1.8

Vector = NDArray[Any]


class Holding(NamedTuple):
    """The settings of one PV bus."""

    pvfactor: float
    damper_mvar: float
    """At the set voltage. Zero for none."""


class Tuning(NamedTuple):
    """The settings of every PV bus, by its number."""

    buses: dict[int, Holding]
    iterations: int | None
    """The most that any modelled load level took. None if the case itself did not settle."""


class _Gains(NamedTuple):
    """For each PV bus, in per unit: the var step per volt of error, and the damper's admittance."""

    gain: Vector
    damping: Vector


def tune(network: Network) -> Tuning:
    """Settings for a network that is all energised, with one generator at most on a bus."""
    numbers = [bus.number for bus in network.buses if bus.kind is BusKind.PV]
    if not numbers:
        return Tuning({}, 0)
    with np.errstate(all="ignore"):
        try:
            model = _IterationModel(network)
            gains, iterations = _best(model)
        except RuntimeError:  # a singular matrix, which the engine will meet too
            return Tuning(dict.fromkeys(numbers, Holding(0.1, 0.0)), None)
        # The engine's gain is pvfactor times twice the bus's own admittance and set voltage.
        own = abs(model.matrix(gains, 1.0)[0].diagonal()[: len(numbers)])
        pvfactors = np.nan_to_num(gains.gain / (2 * own * model.setpoint), posinf=0.1)
    dampers_mvar = gains.damping * model.setpoint**2 * network.base_mva
    settings = map(Holding, pvfactors.tolist(), dampers_mvar.tolist())
    return Tuning(dict(zip(numbers, settings, strict=True)), iterations)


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


class _IterationModel:
    """The engine's iteration on one phase, in per unit. Its vectors hold PV buses, then PQ."""

    def __init__(self, network: Network) -> None:
        order = (BusKind.PV, BusKind.PQ, BusKind.SLACK)
        buses = sorted(network.buses, key=lambda bus: order.index(bus.kind))
        pv_count = sum(bus.kind is BusKind.PV for bus in buses)
        free = sum(bus.kind is not BusKind.SLACK for bus in buses)
        index = {bus.number: at for at, bus in enumerate(buses)}

        generation, setpoint = np.zeros(len(buses), complex), np.ones(len(buses))
        for unit in network.generators:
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
        returned[:count] -= 1j * gains.damping
        return (self._series + sparse.diags_array(self._shunt + returned)).tocsc(), returned

    def iterations(self, gains: _Gains, levels: Sequence[float], limit: int) -> int | None:
        """The most passes that a level takes, from a cold start. None if one exceeds `limit`."""
        count = len(self.setpoint)
        matrix, returned = self.matrix(gains, levels[0])
        factors = splu(matrix)
        scaled = self.generation - self._load
        held_q = self.generation[:count].imag.copy()
        scaled[:count] -= 1j * held_q
        droop = DROOP_SHARE * gains.damping
        voltage, magnitude, most = self._start, abs(self._start), 0
        for level in levels:
            for iteration in range(1, limit + 1):
                held = magnitude[:count]
                held_q += gains.gain * (self.setpoint - held)
                power = level * scaled
                power[:count] += 1j * (held_q + droop * (self.setpoint**2 - held**2))
                current = self._source + np.conj(power / voltage) + returned * voltage
                voltage = factors.solve(current)
                before, magnitude = magnitude, abs(voltage)
                # An iteration that strays this far may come back, but not dependably.
                if not (magnitude.min() > 0.4 and magnitude.max() < 2):
                    return None
                if iteration > 1 and abs(magnitude - before).max() < TOLERANCE:
                    most = max(most, iteration)
                    break
            else:
                return None
        return most

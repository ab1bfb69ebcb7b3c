"""Play the controls that follow a voltage smoothly: new regulators, and inverters."""

import numpy as np

from varplan.core.feeder.topology import terminal_bus
from varplan.core.planning.actions.action import Curve, Lever
from varplan.core.planning.network import Network
from varplan.core.planning.sensitivity.linear_feeder import LinearFeeder
from varplan.core.planning.sensitivity.rows import Rows
from varplan.models.circuit import Floats, Ints

_POINTS = 4


class Levers:
    """A curve is known by its row number. Row 0 stands for none."""

    def __init__(self, feeder: LinearFeeder) -> None:
        self._levers, self._first = feeder.levers, len(feeder.banks) + len(feeder.units)
        self._curves = Rows[Curve | None](5 + 2 * _POINTS)
        self._curves.number(None, lambda: [0] * 5 + [*range(_POINTS)] + [0] * _POINTS)
        monitored, count = feeder.problem.monitored, len(feeder.levers)
        self._volts, self._kw, self._kvar = np.zeros((3, count, feeder.step_count), np.float32)
        self._effects = np.zeros((count, self._first + count), np.float32)
        self._ways = np.ones((count, feeder.step_count), np.float32)
        self._band_places = np.concatenate(
            [np.full(len(b.series.loss_kw), b.scenario.band_place or 0) for b in feeder.baselines]
        ).astype(np.float32)
        for number, lever in enumerate(feeder.levers):
            sensed = np.array(lever.sensed)
            ends = (
                feeder.by_step("volts", n[sensed]) for n in (monitored.node, monitored.other_node)
            )
            self._volts[number] = (np.abs(next(ends) - next(ends)) / monitored.base_v[sensed]).mean(
                1
            )
            self._effects[number] = feeder.circuits[0].quantity_effects(sensed).mean(axis=1)
            # A regulator senses beyond its own boost.
            self._effects[number, self._first + number] += bool(lever.line)
            for base, steps in zip(feeder.baselines, feeder.spans, strict=True):
                if base.scenario.emergency and _is_back_fed(lever, base.network):
                    self._ways[number, steps] = -1
            if lever.inverters:
                kva = feeder.by_step("generation_kva", lever.inverters).sum(axis=1)
                self._kw[number], self._kvar[number] = kva.real, kva.imag

    def number(self, curve: Curve) -> int:
        lever = self._levers.index(curve.lever)
        row = [lever, 1, curve.band_pu, curve.per_kw, curve.least_kw, *curve.volts, *curve.amounts]
        return self._curves.number(curve, lambda: row)

    def inputs(self, curves: Ints) -> Ints:
        return np.asarray(self._first + self._curves.array[curves, 0], int)

    def follow(self, curves: Ints, inputs: Ints, amounts: Floats) -> None:
        """Set the last of each plan's `amounts`, which are those of its `curves`, in turn."""
        for k in range(-curves.shape[1], 0):
            row = self._curves.array[curves[:, k]]
            lever, (used, band, per_kw, least_kw) = row[:, 0].astype(int), row.T[1:5, :, None]
            effects, own = self._effects[lever[:, None], inputs], self._effects[lever, inputs[:, k]]
            today = self._kvar[lever]
            # What it would sense if it gave nothing. Its own part is taken off the curve instead.
            volts = self._volts[lever] + (effects[:, None] @ amounts)[:, 0]
            volts -= own[:, None] * (amounts[:, k] + today) + self._band_places * band / 2
            points = row[:, 5 + _POINTS :]
            knees = row[:, 5 : 5 + _POINTS] - np.abs(own[:, None]) * points
            wanted = points[:, :1] + per_kw * self._kw[lever]
            for n in range(_POINTS - 1):
                width = np.maximum(knees[:, n + 1] - knees[:, n], 1e-6)[:, None]
                along = np.clip((volts - knees[:, n, None]) / width, 0, 1)
                wanted += along * (points[:, n + 1] - points[:, n])[:, None]
            wanted *= self._ways[lever] * (self._kw[lever] >= least_kw)
            amounts[:, k] = used * (wanted - today)


def _is_back_fed(lever: Lever, network: Network) -> bool:
    """A reversible regulator then lifts its other side, by turning its tap the other way."""
    circuit, depth = network.circuit, network.feeder.topology.depth
    if not (line := next((b for b in circuit.branches if b.name == lever.line), None)):
        return False
    near, far = (terminal_bus(circuit, line, end) for end in (lever.terminal, 3 - lever.terminal))
    return bool(depth[near] > depth[far])

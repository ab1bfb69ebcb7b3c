"""The few limits that bind, as linear constraints on a plan's kvar.

A feeder has thousands of limits at every period. One is added here only when a proposed plan is
predicted to break it, as in a cutting-plane method.
"""

import math

import numpy as np

from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.sensitivity.linearization import Linearization
from varplan.models.circuit import Floats

_MOST_WATCHED = 80
_SOURCE_PF = -1


class ActiveSet:
    """A plan comes as its sites and its kvar less the linearised plan's, by site and period."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._model, self._limits = evaluator.sensitivities(), evaluator.limits
        self._site_count, self._period_count = self._model.reference.gradient.shape
        study = evaluator.problem.study
        self._bounded = study.limits != "off" or study.overload_rule != "off"
        self._entries: list[tuple[int, int, int]] = []  # quantity, period, and 1 for a high limit
        self._source_kva = float(np.abs(self._model.reference.source_kva).max()) or 1.0

    def move_to(self, linearization: Linearization) -> None:
        self._linearization = linearization
        self._rebuild()

    def _rebuild(self) -> None:
        limits, linearization, count = self._limits, self._linearization, len(self._entries)
        self._entries.sort(key=lambda entry: entry[1])
        self._periods = np.array([period for _, period, _ in self._entries], int)
        self._period_starts = np.unique(self._periods, return_index=True)[1]
        self._at_linearization = np.zeros(count)
        self._rows = np.zeros((2, count, self._site_count))  # taps held, then taps acting
        for index, (quantity, period, sign) in enumerate(self._entries):
            if quantity == _SOURCE_PF:
                self._at_linearization[index] = self._pf_excess(
                    linearization.source_kva.imag, sign
                )[period]
                self._rows[:, index] = -sign / self._source_kva
                continue
            bound = limits.high[quantity] if sign > 0 else limits.low[quantity]
            scale = sign * limits.weight[quantity]
            self._at_linearization[index] = scale * (
                linearization.monitored[period, quantity] - bound
            )
            self._rows[:, index] = scale * self._model.quantity_row(quantity)
            if (regulator := int(self._model.regulator_quantity[quantity])) >= 0:
                self._rows[1, index] -= scale * self._model.quantity_row(regulator)

    def _pf_excess(self, source_kvar: Floats, sign: int) -> Floats:
        allowed = np.abs(self._linearization.source_kva.real) * math.tan(
            math.acos(self._limits.min_pf or 0)
        )
        excess: Floats = (sign * source_kvar - allowed) / self._source_kva
        return excess

    def excess(self, sites: list[int], change: Floats, rise: float, regulated: bool) -> Floats:
        if not self._entries or not sites:
            return self._at_linearization
        moved = (self._rows[int(regulated)][:, sites] * change[:, self._periods].T).sum(axis=1)
        excess: Floats = self._at_linearization + rise * moved
        return excess

    def with_each(
        self, sites: list[int], change: Floats, rise: float, regulated: bool, kvar: Floats
    ) -> Floats:
        """By site and option, the total violation once `kvar` of that bank is added."""
        if not self._entries:
            return np.zeros(kvar.shape[:2])
        rows, excess = (
            rise * self._rows[int(regulated)],
            self.excess(sites, change, rise, regulated),
        )
        near = np.flatnonzero(excess + kvar.max() * np.maximum(rows.max(axis=1), 0) > 0)
        each = kvar[:, :, self._periods[near]] * rows[near].T[:, None] + excess[near]
        total: Floats = np.maximum(each, 0, out=each).sum(axis=2)
        return total

    def kvar_range(
        self, sites: list[int], change: Floats, rise: float, regulated: bool, at: slice
    ) -> tuple[Floats, Floats]:
        """By site and period, the least and the most kvar that one more bank may have on."""
        rows = rise * self._rows[int(regulated)][:, at]
        floor = np.zeros((rows.shape[1], self._period_count))
        cap = np.full(floor.shape, 1e12)
        excess = self.excess(sites, change, rise, regulated)
        if self._entries:
            edges = -excess[:, None] / np.where(rows == 0, 1e-30, rows)
            starts, periods = self._period_starts, self._periods[self._period_starts]
            cap[:, periods] = np.minimum.reduceat(np.where(rows > 0, edges, 1e12), starts).T
            floor[:, periods] = np.maximum.reduceat(np.where(rows < 0, edges, 0), starts).T
        return floor, cap

    def learn(self, sites: list[int], change: Floats, rise: float, regulated: bool) -> bool:
        """Watch the limit that a plan breaks most, if that is new."""
        if len(self._entries) >= _MOST_WATCHED:
            return False
        limits, broken = self._limits, []
        if self._bounded:
            readings = self._linearization.monitored
            if sites:
                moved = change.T @ np.array([self._model.quantity_column(site) for site in sites])
                if regulated:
                    regulator = self._model.regulator_quantity
                    moved -= moved[:, regulator] * (regulator >= 0)
                readings = readings + rise * moved
            for sign, excess in ((1, readings - limits.high), (-1, limits.low - readings)):
                excess *= limits.weight
                period, quantity = divmod(int(excess.argmax()), excess.shape[1])
                broken.append((excess[period, quantity], (quantity, period, sign)))
        if limits.min_pf:
            source_kvar: Floats = self._linearization.source_kva.imag - rise * change.sum(axis=0)
            for sign in (1, -1):
                short = self._pf_excess(source_kvar, sign)
                broken.append((short.max(), (_SOURCE_PF, int(short.argmax()), sign)))
        new = [entry for excess, entry in broken if excess > 0 and entry not in self._entries]
        if new:
            self._entries += new
            self._rebuild()
        return bool(new)

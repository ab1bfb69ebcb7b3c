"""Where a plan's banks, and the existing ones, resonate with the network.

The engine scans once, with every bank in service. Each switching state follows from that scan
exactly, by taking the open banks' own admittances out of it again.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from varplan.core.engine.requests import Precision, ScanHarmonics
from varplan.core.review.check_context import CheckContext, UnsolvedError
from varplan.models.circuit import Complexes, Floats, Ints
from varplan.models.solves import Scan, SolveFailure

HARMONICS = 5, 7, 11, 13
ORDERS = np.arange(2, 25.01, 0.05)
_LEAST_AMPLIFICATION = 1.1
_MOST_STATES = 256
_MOST_CELLS = 2_000_000
"""Of the impedances held at once. With many banks, the orders are taken a stretch at a time."""


class Peak(NamedTuple):
    place: str
    """Of the bank that sees it."""
    element: str
    order: float

    @property
    def harmonic(self) -> int:
        return min(HARMONICS, key=lambda harmonic: abs(harmonic - self.order))

    @property
    def margin(self) -> float:
        return abs(self.harmonic - self.order)


def resonances(context: CheckContext) -> list[Peak]:
    if not (banks := context.banks):
        return []
    problem, states = context.problem, context.switching_states()[:_MOST_STATES]
    hour = problem.horizon.hour(int(problem.reference.loss_kw.argmin()))
    capacitors = [name for bank in banks for name in bank.capacitors]
    # With the banks taken out the impedance is smooth, so a large circuit can be scanned coarsely.
    stride, precision = (
        problem.effort.scan_stride,
        problem.effort.what_if_precision or Precision.EXACT,
    )
    stretch = stride * math.ceil(_MOST_CELLS / (3 * len(banks)) ** 2 / stride)
    parts = []
    for first, last in pairwise([*range(0, len(ORDERS) - 1, stretch), len(ORDERS) - 1]):
        orders = ORDERS[first : last + 1]
        scanned = orders[::stride].tolist()
        request = ScanHarmonics(context.built.deck, hour, capacitors, scanned, precision)
        scan = context.evaluator.engines.ask(request)
        if scan is None or not np.isfinite(scan.impedance).all():
            raise UnsolvedError(SolveFailure.DIVERGED)
        parts.append(_ohms(context, scan, states, orders[bool(first) :]))
    plain, *by_state = np.concatenate(parts, axis=2)
    return sorted(
        {
            Peak(banks[index].place, banks[index].element, order)
            for state, ohms in zip(states, by_state, strict=True)
            for index in np.flatnonzero(state)
            for order in _peak_orders(ohms[index], plain[index])
        }
    )


def _ohms(context: CheckContext, scan: Scan, states: Ints, orders: Floats) -> Floats:
    """What each bank sees, by state, bank and order. A state with every bank off comes first."""
    banks, size = context.banks, scan.impedance.shape[1]

    def admittance(shares: Floats) -> Complexes:
        total = np.zeros(scan.impedance.shape, complex)
        for bank, share in zip(banks, shares, strict=True):
            for unit in (scan.banks[name] for name in bank.capacitors):
                rows, columns = np.ix_(unit.ports, unit.ports)
                total[:, rows, columns] += share * unit.admittance
        return total

    identity = np.eye(size)
    without_banks = identity - scan.impedance @ admittance(np.ones(len(banks)))
    network = _refined(scan.orders, np.linalg.solve(without_banks, scan.impedance), orders)
    drives = np.column_stack([_drive(scan, bank.capacitors) for bank in banks])
    volts = network @ drives
    found = [(volts * drives.conj()).sum(axis=1)]
    for shares in states / np.array([bank.steps for bank in banks]):
        shunted = identity + network @ _refined(scan.orders, admittance(shares), orders)
        found.append((np.linalg.solve(shunted, volts) * drives.conj()).sum(axis=1))
    ohms: Floats = np.abs(found).transpose(0, 2, 1)
    return ohms


def _refined(scanned: Floats, values: Complexes, orders: Floats) -> Complexes:
    """Reactances and susceptances go with the order, so their ratio to it is smooth."""
    place = np.interp(orders, scanned, np.arange(len(scanned)))
    below = np.minimum(place.astype(int), len(scanned) - 2)
    share, ratio = (place - below)[:, None, None], values / scanned[:, None, None]
    between = ratio[below] * (1 - share) + ratio[below + 1] * share
    refined: Complexes = between * orders[:, None, None]
    return refined


def _drive(scan: Scan, capacitors: Sequence[str]) -> Complexes:
    """A balanced set of currents. Harmonics 5 to 13 are of positive or negative sequence."""
    ports = dict.fromkeys(port for name in capacitors for port in scan.banks[name].phase_ports)
    drive, phases = np.zeros(scan.impedance.shape[1], complex), list(ports)[:3]
    drive[phases] = np.exp(-2j * np.pi * np.arange(len(phases)) / len(phases))
    return drive


def _peak_orders(ohms: Floats, without_banks: Floats) -> list[float]:
    tops = 1 + np.flatnonzero((ohms[1:-1] > ohms[:-2]) & (ohms[1:-1] >= ohms[2:]))
    tops = tops[ohms[tops] > _LEAST_AMPLIFICATION * without_banks[tops]]
    # Near a parallel resonance the square of the admittance is a parabola.
    left, middle, right = (ohms[tops + offset] ** -2.0 for offset in (-1, 0, 1))
    shift = (left - right) / (2 * (left - 2 * middle + right))
    return [round(order, 2) for order in (ORDERS[tops] + shift * (ORDERS[1] - ORDERS[0])).tolist()]

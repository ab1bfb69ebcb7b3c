"""Where a plan's banks, and the existing ones, resonate with the network.

The engine scans once, with every bank in service. Each switching state follows from that scan
exactly, by taking the open banks' own admittances out of it again.
"""

from typing import NamedTuple

import numpy as np

from varplan.core.engine.requests import (
    ScanHarmonics,
)
from varplan.core.review.check_context import CheckContext, UnsolvedError
from varplan.models.circuit import Complexes, Floats
from varplan.models.solves import SolveFailure

HARMONICS = 5, 7, 11, 13
ORDERS = np.arange(2, 25.01, 0.05)
_LEAST_AMPLIFICATION = 1.1
_MOST_STATES = 256


class Peak(NamedTuple):
    bank: str
    order: float

    @property
    def harmonic(self) -> int:
        return min(HARMONICS, key=lambda harmonic: abs(harmonic - self.order))

    @property
    def margin(self) -> float:
        return abs(self.harmonic - self.order)


def resonances(context: CheckContext) -> list[Peak]:
    problem = context.problem
    banks = [
        (bank.name.removeprefix("the bank at "), bank.capacitors, bank.steps)
        for bank in context.banks
    ]
    if not banks:
        return []
    # With the banks taken out the impedance is smooth, so a large circuit can be scanned coarsely.
    stride = 20 if problem.is_large else 2
    request = ScanHarmonics(
        context.built.deck,
        problem.horizon.hour(int(problem.reference.loss_kw.argmin())),
        [element for _, elements, _ in banks for element in elements],
        ORDERS[::stride].tolist(),
    )
    scan = context.evaluator.engines.ask(request)
    if scan is None or not np.isfinite(scan.impedance).all():
        raise UnsolvedError(SolveFailure.DIVERGED)
    whole = [np.sum([scan.bank_admittance[name] for name in bank[1]], axis=0) for bank in banks]
    network = _refined(scan.orders, _with(scan.impedance, -np.sum(whole, axis=0)))
    per_step = [
        _refined(scan.orders, np.divide(y, bank[2])) for y, bank in zip(whole, banks, strict=True)
    ]
    drives = [
        _drive(
            tuple(dict.fromkeys(p for e in elements for p in scan.bank_ports[e])), network.shape[1]
        )
        for _, elements, _ in banks
    ]

    peaks = set()
    for state in context.switching_states()[:_MOST_STATES]:
        impedance = _with(network, np.tensordot(state, per_step, 1))
        for index in np.flatnonzero(state):
            ohms, plain = (
                np.abs(z @ drives[index] @ drives[index].conj()) for z in (impedance, network)
            )
            peaks |= {Peak(banks[index][0], order) for order in _peak_orders(ohms, plain)}
    return sorted(peaks)


def _with(impedance: Complexes, admittance: Complexes) -> Complexes:
    identity = np.eye(impedance.shape[1])
    shunted: Complexes = np.linalg.solve(identity + impedance @ admittance, impedance)
    return shunted


def _refined(orders: Floats, values: Complexes) -> Complexes:
    """At ORDERS. Reactances and susceptances go with the order, so their ratio to it is smooth."""
    place = np.interp(ORDERS, orders, np.arange(len(orders)))
    below = np.minimum(place.astype(int), len(orders) - 2)
    share, ratio = (place - below)[:, None, None], values / orders[:, None, None]
    refined: Complexes = (ratio[below] * (1 - share) + ratio[below + 1] * share) * ORDERS[
        :, None, None
    ]
    return refined


def _drive(ports: tuple[int, ...], size: int) -> Complexes:
    """A balanced set of currents. Harmonics 5 to 13 are of positive or negative sequence."""
    drive, phases = np.zeros(size, complex), ports[:3]
    drive[list(phases)] = np.exp(-2j * np.pi * np.arange(len(phases)) / len(phases))
    return drive


def _peak_orders(ohms: Floats, without_banks: Floats) -> list[float]:
    tops = 1 + np.flatnonzero((ohms[1:-1] > ohms[:-2]) & (ohms[1:-1] >= ohms[2:]))
    tops = tops[ohms[tops] > _LEAST_AMPLIFICATION * without_banks[tops]]
    # Near a parallel resonance the square of the admittance is a parabola.
    left, middle, right = (ohms[tops + offset] ** -2.0 for offset in (-1, 0, 1))
    shift = (left - right) / (2 * (left - 2 * middle + right))
    return [round(order, 2) for order in (ORDERS[tops] + shift * (ORDERS[1] - ORDERS[0])).tolist()]

"""Solve the base snapshot to the tightest tolerance that the model can hold."""

import logging
import math

import numpy as np

from varplan.core.engine.opendss.session import Session, quoted
from varplan.models.circuit import Floats

_log = logging.getLogger(__name__)

_LOOSEST_TOLERANCE = 1e-4  # the engine's own default
_LEAST_BASE_KV = 0.1
_FIRST_ITERATIONS = 50
_MOST_ITERATIONS = 20_000
_WATCHED_ITERATIONS = 6


def give_provisional_bases(session: Session, bus_kv: Floats) -> None:
    """Give a base to each bus that lacks one, from a rough solution.

    The engine judges such a bus by the relative change of its voltages. On a neutral or a spare
    conductor that is all rounding, so the solve would never end.
    """
    if bus_kv.all():
        return
    dss = session.dss
    session.iterate(3)
    for bus in np.flatnonzero(bus_kv == 0).tolist():
        dss.Circuit.SetActiveBusi(bus)
        kv = np.abs(np.asarray(dss.Bus.Voltages()).view(complex)).max(initial=0) / 1e3
        base = kv if _LEAST_BASE_KV < kv < 2000 else _LEAST_BASE_KV
        dss.Text.Command(f"SetkVBase bus={quoted(dss.Bus.Name())} kVLN={base:.6g}")


def solve_tightly(session: Session, tolerance: float, iterations: int) -> bool:
    """Whether the snapshot converges. The engine is left with the settings at which it does.

    They are the given ones, or the model's own where those are stricter. Iterations are added
    while the error still falls, and the tolerance is loosened to clear the rounding noise.
    """
    solution = session.dss.Solution
    tolerance = min(solution.Convergence(), tolerance)
    iterations = max(solution.MaxIterations(), iterations)
    solution.Convergence(tolerance)
    allowed, change = _FIRST_ITERATIONS, math.inf
    while True:
        solution.MaxIterations(allowed)
        outcome = session.solve()
        if session.last_error or not np.isfinite(session.volts().sum()):
            return False
        before, change = change, _change_pu(session)
        if outcome != "diverged" and change <= tolerance:
            break
        falling = change < before / 2 or (allowed < iterations and change > _LOOSEST_TOLERANCE)
        if falling and allowed < _MOST_ITERATIONS:
            allowed *= 3
            continue
        if not change < _LOOSEST_TOLERANCE:
            return False
        tolerance = max(tolerance, 10.0 ** math.ceil(math.log10(change)))
        _log.info("Voltages jitter by %.1e pu, so the tolerance is %g.", change, tolerance)
        solution.Convergence(tolerance)
        solution.MaxIterations(max(iterations, allowed))
        if session.solve() == "diverged":
            return False
        break
    solution.MaxIterations(max(iterations, 3 * allowed))
    return True


def _change_pu(session: Session) -> float:
    """The most that any voltage still moves from one iteration to the next."""
    seen = [session.dss.Circuit.AllBusMagPu()]
    for _ in range(_WATCHED_ITERATIONS):
        session.iterate(1)
        seen.append(session.dss.Circuit.AllBusMagPu())
    return float(np.abs(np.diff(seen, axis=0)).max())

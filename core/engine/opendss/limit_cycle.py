"""Get past a time step at which a load sits exactly on a jump in its own model.

Some load models change their power abruptly at vminpu or vmaxpu. For a narrow band of loading the
power flow then has no solution, and the iteration goes round a small cycle for ever. Over a year
some hours always fall in that band. Such a step is solved to a tolerance wider than its cycle,
and reported. A circuit that is collapsing drifts instead, and is not let through.
"""

import numpy as np

from varplan.core.engine.opendss.session import Session, SolveStatus
from varplan.models.circuit import Circuit
from varplan.models.solves import WIDEST_LIMIT_CYCLE_PU

_WATCHED_ITERATIONS = 24


def solve_past_limit_cycle(session: Session, circuit: Circuit) -> SolveStatus:
    """Call after a solve that diverged."""
    # Where generators hold voltages, a loose tolerance gives a wrong answer, not a rough one.
    if session.last_error or any(unit.holds_voltage for unit in circuit.generation):
        return "diverged"
    solution = session.dss.Solution
    tolerance, iterations = solution.Convergence(), solution.MaxIterations()
    solution.MaxIterations(1)
    first, away = np.array(session.dss.Circuit.AllBusMagPu()), []
    for _ in range(_WATCHED_ITERATIONS):
        solution.SolveNoControl()
        away.append(np.abs(session.dss.Circuit.AllBusMagPu() - first).max())
    solution.MaxIterations(iterations)
    if not (max(away) < WIDEST_LIMIT_CYCLE_PU and min(away[1:]) < max(away) / 20):
        return "diverged"
    solution.Convergence(WIDEST_LIMIT_CYCLE_PU)
    solution.SolveNoControl()  # controls stay where they stopped, as they do in plain OpenDSS
    solution.Convergence(tolerance)
    return "settled" if session.converged() else "diverged"

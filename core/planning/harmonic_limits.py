"""Where harmonics are judged, against which limits, and the request that solves them."""

from collections.abc import Sequence

import numpy as np

from varplan.core.engine.requests import HarmonicCase, Precision, SolveHarmonics
from varplan.core.planning.problem import Problem
from varplan.models.circuit import PRIMARY_KV, Floats, Ints
from varplan.models.solves import Deck

SLACK_PCT = 0.2
"""How far any figure may rise. A lower voltage alone raises distortion by about half of that."""
_IEEE_519 = np.array([(1.0, 8, 5), (69.0, 5, 3), (161.0, 2.5, 1.5), (np.inf, 1.5, 1)])
"""Up to so many kV between lines: the most in all, and of one harmonic, in percent."""


def judged_voltages(problem: Problem) -> Ints:
    """The monitored voltages of primary buses, or of all if the model has no primary."""
    own = np.array([*problem.feeder.node_quantities.values()], int)
    kv = problem.circuit.bus_kv[problem.circuit.node_bus[problem.monitored.node[own]]]
    primary = (kv > PRIMARY_KV[0]) & (kv < PRIMARY_KV[1])
    return own[primary] if primary.any() else own


def limits_pct(problem: Problem, voltages: Ints) -> Floats:
    """Two rows: the most distortion in all, and of one harmonic."""
    buses = problem.circuit.node_bus[problem.monitored.node[voltages]]
    line_kv = np.round(problem.circuit.bus_kv[buses] * np.sqrt(3), 3)
    return np.asarray(_IEEE_519[np.searchsorted(_IEEE_519[:, 0], line_kv)].T[1:])


def allowed_pct(today_pct: Floats, limit_pct: Floats) -> Floats:
    return np.asarray(np.maximum(today_pct + SLACK_PCT, limit_pct))


def harmonic_request(problem: Problem, deck: Deck, cases: Sequence[HarmonicCase]) -> SolveHarmonics:
    judged, monitored = judged_voltages(problem), problem.monitored
    return SolveHarmonics(
        deck,
        problem.circuit,
        cases,
        np.column_stack([monitored.node[judged], monitored.other_node[judged]]),
        problem.study.checks.load_thd_pct / 100,
        problem.effort.what_if_precision or Precision.CONVERGED,
    )

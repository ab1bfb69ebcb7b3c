"""How much more load the feeder can take at its peak, before a limit gives way."""

import numpy as np

from varplan.core.feeder.topology import terminal_bus
from varplan.core.planning.baseline import Run
from varplan.core.planning.built_plan import BuiltPlan
from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.problem import Problem
from varplan.core.planning.sampling import Sample
from varplan.core.planning.scenarios import Scenario
from varplan.models.circuit import PRIMARY_KV, Ints
from varplan.models.scenarios import Headroom

_LEAST, _MOST = 0.3, 3.0
_CLOSE = 0.01
_LOADING_AS_PU = 0.1


def _trunk(problem: Problem) -> Ints:
    """The loadings of all but service transformers and secondaries, which no bank relieves."""
    circuit, monitored = problem.circuit, problem.monitored
    kv = np.array([circuit.bus_kv[terminal_bus(circuit, b, b.terminals)] for b in circuit.branches])
    is_primary = kv[monitored.row_branch] > PRIMARY_KV[0]
    return np.asarray(monitored.loadings.start + np.flatnonzero(is_primary | ~is_primary.any()))


def headroom(evaluator: Evaluator, built: BuiltPlan) -> Headroom:
    """The load is scaled until a customer is low or the primary is overloaded."""
    problem, today = evaluator.problem, evaluator.problem.reference
    peak = max([1.0, *(season.load_scale for season in problem.horizon.seasons)])
    service, trunk = problem.service, _trunk(problem)
    served = service.quantities[service.load_kw > 0]

    def room(scale: float) -> tuple[float, str]:
        sample = Sample.of([today.heaviest.step])
        name = f"{scale:.3f} times the peak"
        run = evaluator.solver.run(built, Scenario(name, sample, load_scale=scale * peak))
        if not isinstance(run, Run):
            return -0.05, "the power flow, which no longer solves"
        low = (run.series.lowest - problem.nominal.low)[served]
        over = _LOADING_AS_PU * (problem.nominal.high - run.series.highest)[trunk]
        if over.min(initial=9) < low.min(initial=9):
            return (
                over.min(),
                f"the rating of {problem.feeder.quantity_branch(trunk[over.argmin()])}",
            )
        place = problem.feeder.quantity_bus(served[low.argmin()]) if len(low) else ""
        return low.min(initial=9), f"the voltage at bus {place}"

    tried = {1.0: room(1.0)}
    for _ in range(problem.effort.headroom_solves):
        fails = min((scale for scale, (left, _) in tried.items() if left < 0), default=None)
        holds = max((scale for scale in tried if not fails or scale < fails), default=None)
        if holds and fails:
            share = tried[holds][0] / (tried[holds][0] - tried[fails][0])
            if fails - holds < 2 * _CLOSE:
                break
            scale = holds + (fails - holds) * min(max(share, 0.15), 0.85)
        else:
            scale = min(max(holds * 1.5 if holds else (fails or 1) / 1.85, _LEAST), _MOST)
        if (scale := round(scale, 3)) in tried:
            break
        tried[scale] = room(scale)
    fails = min((scale for scale, (left, _) in tried.items() if left < 0), default=None)
    holds = max((scale for scale in tried if not fails or scale < fails), default=None)
    if not (holds and fails):
        return Headroom(
            load_pct=holds and 100 * (holds - 1), bound=tried[fails][1] if fails else ""
        )
    share = tried[holds][0] / (tried[holds][0] - tried[fails][0])
    return Headroom(
        load_pct=round(100 * (holds + (fails - holds) * share - 1)), bound=tried[fails][1]
    )

"""Settings that pass every step can still hunt at a load that lies between two steps."""

import logging

from varplan.core.engine.requests import SweepLoad
from varplan.core.planning.built_plan import BuiltPlan
from varplan.core.planning.evaluator import Evaluator
from varplan.models.solves import Deck

_log = logging.getLogger(__name__)
SWEEP_PCT = 5, 120


def hunts_in_sweep(evaluator: Evaluator, built: BuiltPlan) -> float | None:
    """The share of load at which the plan makes a control hunt, if it does.

    That is a bank that it switches. Where it coordinates the feeder's own equipment too, it is also
    any regulator or bank that does not hunt today.
    """
    problem = evaluator.problem
    coordinating = problem.space.coordinated and bool(built.plan and problem.circuit.controls)
    if not built.devices and not coordinating:
        return None
    found = [
        (scale, {d.lower() for d in devices}) for scale, devices in _sweep(evaluator, built.deck)
    ]
    if ours := [scale for scale, devices in found if devices & built.switched_capacitors]:
        return ours[0]
    if not found or not coordinating:
        return None
    today = {
        d.lower()
        for _, devices in _sweep(evaluator, evaluator.problem.reference_deck)
        for d in devices
    }
    return next((scale for scale, devices in found if devices - today), None)


def _sweep(evaluator: Evaluator, deck: Deck) -> list[tuple[float, tuple[str, ...]]]:
    problem, kva = evaluator.problem, evaluator.problem.reference.source_kva
    stride, (low, high) = 2 if problem.is_large else 1, SWEEP_PCT
    percents = [*range(100, low, -stride), *range(low, high, stride), *range(high, 100, -stride)]
    steps = [problem.reference.peak_step, int(kva.real.argmin()), int(kva.imag.argmax())]
    hours = list(dict.fromkeys(problem.horizon.hour(step) for step in steps[: 4 - stride]))
    _log.info("Sweeping the load at %d hours, to see whether controls hunt", len(hours))
    scales = [percent / 100 for percent in percents]
    request = SweepLoad(deck, hours, scales, problem.feeder.case.translated)
    if deck is evaluator.problem.reference_deck:
        return evaluator.once("sweep", lambda: evaluator.engines.ask(request))
    return evaluator.engines.ask(request)

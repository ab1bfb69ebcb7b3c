"""Settings that pass every step can still hunt at a load that lies between two steps."""

import logging
from collections.abc import Sequence

from varplan.core.engine.requests import SweepLoad
from varplan.core.planning.built_plan import BuiltPlan
from varplan.core.planning.evaluator import Evaluator
from varplan.models.solves import Deck

_log = logging.getLogger(__name__)
SWEEP_PCT = 5, 120


def hunts_in_sweep(evaluator: Evaluator, built: BuiltPlan) -> str:
    """In words, the control that the plan makes hunt and at what load. Empty if there is none.

    That is a bank that it switches. Where it coordinates the feeder's own equipment too, it is also
    any regulator or bank that does not hunt today.
    """
    problem = evaluator.problem
    coordinating = problem.space.coordinated and bool(built.plan and problem.circuit.controls)
    if not built.devices and not coordinating:
        return ""
    watched = [n for bank in built.banks.values() if bank.controller for n in bank.elements]
    found = _sweep(evaluator, built.deck, () if coordinating else watched)
    hunting = [(scale, name) for scale, devices in found for name in devices]
    blamed = [(scale, name) for scale, name in hunting if name.lower() in built.switched_capacitors]
    if hunting and coordinating and not blamed:
        today = {
            name for _, names in _sweep(evaluator, problem.reference_deck, ()) for name in names
        }
        blamed = [(scale, name) for scale, name in hunting if name not in today]
    return "".join(f"{name} hunts at {scale:.0%} of load" for scale, name in blamed[:1])


def _sweep(
    evaluator: Evaluator, deck: Deck, watched: Sequence[str]
) -> list[tuple[float, tuple[str, ...]]]:
    problem, kva = evaluator.problem, evaluator.problem.reference.source_kva
    stride, (low, high) = 2 if problem.is_large else 1, SWEEP_PCT
    percents = [*range(100, low, -stride), *range(low, high, stride), *range(high, 100, -stride)]
    steps = [problem.reference.peak_step, int(kva.real.argmin()), int(kva.imag.argmax())]
    hours = list(dict.fromkeys(problem.horizon.hour(step) for step in steps[: 4 - stride]))
    _log.info("Sweeping the load at %d hours, to see whether controls hunt", len(hours))
    scales = [percent / 100 for percent in percents]
    request = SweepLoad(deck, hours, scales, problem.feeder.case.translated, watched)
    if deck is evaluator.problem.reference_deck:
        return evaluator.once("sweep", lambda: evaluator.engines.ask(request))
    return evaluator.engines.ask(request)

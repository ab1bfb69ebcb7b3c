"""Settings that pass every step can still hunt at a load that lies between two steps."""

import logging
from collections.abc import Sequence

from varplan.core.engine.requests import Precision, SweepLoad
from varplan.core.planning.baseline import leading_hunters
from varplan.core.planning.built_plan import BuiltPlan
from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.problem import Problem
from varplan.models.solves import Deck

_log = logging.getLogger(__name__)
SWEEP_PCT = 5, 120
_NEAR_PCT = 15


def hunts_in_sweep(evaluator: Evaluator, built: BuiltPlan) -> tuple[float, str] | None:
    """At what share of the load the plan makes a control hunt, and the name of its device.

    That is a bank that it switches, or any regulator or bank that does not hunt today. New fixed
    banks that are studied at one load level are not swept.
    """
    problem = evaluator.problem
    is_plain = evaluator.solver.is_quick(built.plan, evaluator.scenarios[0])
    coordinating = bool(built.plan and problem.circuit.controls) and not is_plain
    if not built.devices and not coordinating:
        return None
    watched = [n for bank in built.banks.values() if bank.controller for n in bank.elements]
    hours, stride = _hours(problem, built), problem.effort.sweep_stride_pct
    found = _sweep(evaluator, built.deck, hours, _whole(stride), () if coordinating else watched)
    hunting = [(scale, name) for scale, devices in found for name in leading_hunters(devices)]
    blamed = [(scale, name) for scale, name in hunting if name.lower() in built.switched_capacitors]
    if coordinating and not blamed:
        blamed = _new_hunters(evaluator, hours, hunting)
    return next(iter(blamed), None)


def _new_hunters(
    evaluator: Evaluator, hours: list[float | None], hunting: list[tuple[float, str]]
) -> list[tuple[float, str]]:
    """Those that are not seen to hunt with no plan: in the base case, near that load, or at any.

    A control may hunt only within a few percent of load, so these sweeps always move by 1%.
    """
    problem = evaluator.problem
    today = {n for names in problem.reference.hunting.values() for n in leading_hunters(names)}
    for walk in (_near, lambda _: _whole(1)):
        if new := [(scale, name) for scale, name in hunting if name not in today]:
            percents, suspects = walk(new[0][0]), sorted({name for _, name in new})
            found = _sweep(evaluator, problem.reference_deck, hours, percents, (), suspects)
            today.update(name for _, names in found for name in leading_hunters(names))
    return [(scale, name) for scale, name in hunting if name not in today]


def _whole(stride: int) -> list[int]:
    low, high = SWEEP_PCT
    return [*range(100, low, -stride), *range(low, high, stride), *range(high, 100, -stride)]


def _near(scale: float) -> list[int]:
    low = max(round(100 * scale) - _NEAR_PCT, SWEEP_PCT[0])
    high = min(round(100 * scale) + _NEAR_PCT, SWEEP_PCT[1])
    return [*range(low, high), *range(high, low - 1, -1)]


def _hours(problem: Problem, built: BuiltPlan) -> list[float | None]:
    """The peak, the lightest load and the most kvar.

    Where the others are only the peak with less load, sweeping them just takes finer strides.
    """
    kva, profile = problem.reference.source_kva, problem.horizon.profile
    steps = [problem.reference.peak_step, int(kva.real.argmin()), int(kva.imag.argmax())]
    if not problem.effort.sweeps_every_extreme_hour:
        controls = [c for bank in problem.circuit.banks for c in bank.controls]
        kinds = {c.type for c in (*controls, *(b.controller for b in built.banks.values())) if c}
        uniform = profile and not (profile.allocated or profile.kvar_multipliers)
        supplied = problem.circuit.supply_shapes["yearly"] or problem.horizon.assumed_shapes.pv
        timed = "time" in kinds or supplied
        steps = steps[:1] if uniform and not timed else steps
    return list(dict.fromkeys(map(problem.horizon.hour, steps)))


def _sweep(
    evaluator: Evaluator,
    deck: Deck,
    hours: list[float | None],
    percents: Sequence[int],
    watched: Sequence[str],
    until: Sequence[str] = (),
) -> list[tuple[float, tuple[str, ...]]]:
    problem = evaluator.problem
    precision = problem.effort.what_if_precision or Precision.STEERING
    _log.info("Sweeping the load at %d hours, to see whether controls hunt", len(hours))
    scales, translated = [percent / 100 for percent in percents], problem.feeder.case.translated
    request = SweepLoad(deck, hours, scales, translated, watched, until, precision)
    return evaluator.solver.sweep(request)

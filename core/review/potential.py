"""How much there was to gain: the loss saving of free, adjustable vars at every candidate.

The sensitivity model chooses the vars at each representative period, and OpenDSS solves them with
the model's own controls live. Voltage limits are not applied. It is an estimate and not a bound.
"""

import logging
from collections.abc import Callable
from functools import cache

import numpy as np

from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.problem import Problem
from varplan.models.circuit import Floats, Ints
from varplan.models.errors import BaseCaseError
from varplan.models.potential import Potential
from varplan.models.result import Figures
from varplan.models.solves import SolveFailure

_MOST_TRANSFERS = 150
_LEAST_GAIN = 1e-5
_AS_PREDICTED = 0.9
_SPARE_KVAR = 0.1
_UNLIKE_ALONE = 0.1

_log = logging.getLogger(__name__)


def estimate_potential(evaluator: Evaluator, base: Figures, plan: Figures) -> Potential | None:
    """None for a plan that the user gave, where the feeder cannot be linearised, and where the
    periods, solved alone, are unlike their steps in the horizon, as with a battery that runs down.
    """
    problem = evaluator.problem
    if problem.study.banks is not None or not problem.space.sites:
        return None
    feeder = evaluator.linear_feeder
    hours = feeder.interpolation @ feeder.hours[0]
    in_order_kw = feeder.by_step("loss_kw")[feeder.periods]
    try:
        alone_kw = np.array([point.reading.loss_kw for point in feeder.points])
        if np.abs(alone_kw - in_order_kw).sum() > _UNLIKE_ALONE * in_order_kw.sum():
            _log.info("The periods depend on the hours before them, so free vars are not tried")
            return None
        saved_kw = (1 - _least_losses_kw(evaluator, alone_kw) / alone_kw.clip(1e-12)) * in_order_kw
    except BaseCaseError:
        return None
    # Rounded, since the last digits are the solver's noise and vary with the workers.
    saving_kwh = round(max(float(hours @ saved_kw), 0.0), 1)
    peak_saving_kw = round(max(float(in_order_kw.max() - (in_order_kw - saved_kw).max()), 0.0), 4)
    planned_kwh = base.annual_loss_kwh - plan.annual_loss_kwh
    _log.info("Free vars, solved at %d periods, save %.0f kWh a year", len(hours), saving_kwh)
    return Potential(
        annual_loss_saving_kwh=saving_kwh,
        annual_loss_saving=problem.energy_price * saving_kwh
        + problem.study.demand_price * peak_saving_kw,
        plan_share_pct=100 * planned_kwh / saving_kwh
        if saving_kwh > 1e-6 * base.annual_loss_kwh
        else None,
    )


def _least_losses_kw(evaluator: Evaluator, alone_kw: Floats) -> Floats:
    """By period. Where a solve falls short of the prediction, half of the vars are tried too."""
    problem, feeder = evaluator.problem, evaluator.linear_feeder
    sites, banks = len(problem.space.sites), len(feeder.banks)
    by_input = feeder.period_gradients[:, 0]
    gradient = (by_input[:banks] + feeder.regulation.answers @ by_input[banks:])[:sites]
    column = cache(lambda site: feeder.hessian.column(site)[:sites])
    diagonal = feeder.hessian.diagonal[:sites]
    bank_steps, source_kva = feeder.by_step("bank_steps"), feeder.by_step("source_kva")
    least_kw = alone_kw.copy()
    kvar, predicted_kw = [], []
    for period, step in enumerate(feeder.periods):
        bounds = _floor_kvar(problem, bank_steps[step]), _most_kvar(problem, source_kva[step])
        sizes, gain = best_vars(gradient[:, period], diagonal, column, *bounds)
        kvar.append(sizes)
        predicted_kw.append(least_kw[period] - _AS_PREDICTED * gain)
    for share in (1.0, 0.5):
        short = np.flatnonzero(least_kw > predicted_kw).tolist()
        jobs = [[feeder.cases[n]._replace(kvar=_by_site(share * kvar[n]))] for n in short]
        for period, solved in zip(short, evaluator.engines.solve(jobs), strict=True):
            if not isinstance(solved, SolveFailure):
                least_kw[period] = min(least_kw[period], solved[0].loss_kw)
    return least_kw


def _by_site(kvar: Floats) -> tuple[tuple[int, float], ...]:
    return tuple((int(site), float(kvar[site])) for site in np.flatnonzero(np.abs(kvar) > 1e-3))


def _most_kvar(problem: Problem, source_kva: complex) -> float:
    """A little more than the feeder draws. Far more would cut losses only by an overvoltage."""
    circuit = problem.feeder.circuit
    most = max(source_kva.imag, 0.0) + _SPARE_KVAR * abs(source_kva)
    if any(unit.holds_voltage for unit in circuit.generation):
        most += sum(abs(load.kvar) for load in circuit.loads)
    return float(most)


def _floor_kvar(problem: Problem, bank_steps: Ints) -> Floats:
    """By site. If existing banks may change, the site upstream of one that is on may cancel it."""
    sites, feeder = problem.space.sites, problem.feeder
    floor = np.zeros(len(sites))
    site_at = {site.bus: index for index, site in enumerate(sites)}
    banks = feeder.circuit.banks if problem.study.existing == "optimize" else ()
    for bank, steps_on in zip(banks, bank_steps.tolist(), strict=False):
        path = problem.feeder.topology.path(bank.bus)
        if above := [site_at[bus] for bus in path if bus in site_at]:
            floor[above[0]] -= bank.kvar * steps_on / bank.steps
    return floor


def best_vars(
    gradient: Floats, diagonal: Floats, column: Callable[[int], Floats], floor: Floats, most: float
) -> tuple[Floats, float]:
    """The kvar q, by site, that minimise gᵀq + qᵀHq with q ≥ floor and Σq ≤ most; and the gain.

    Each move takes kvar from one site to another (sequential minimal optimisation), so only a few
    columns of H are ever formed. A last, idle site holds the kvar that are not used.
    """
    idle = len(gradient)
    kvar, floor = np.append(np.zeros(idle), most), np.append(floor, 0.0)
    slope, diagonal, gained = np.append(gradient, 0.0), np.append(diagonal, 0.0), 0.0

    def padded(site: int) -> Floats:
        return np.zeros(idle + 1) if site == idle else np.append(column(site), 0.0)

    for _ in range(_MOST_TRANSFERS):
        best = (0.0, 0, 0, 0.0)
        steepest = int(np.where(kvar > floor, slope, -np.inf).argmax())
        for giver in dict.fromkeys((steepest, idle)):
            curve = np.maximum(diagonal + diagonal[giver] - 2 * padded(giver), 1e-18)
            fall = slope[giver] - slope
            moved = np.clip(fall / (2 * curve), 0, kvar[giver] - floor[giver])
            gains = moved * (fall - curve * moved)
            taker = int(gains.argmax())
            best = max(best, (float(gains[taker]), giver, taker, float(moved[taker])))
        gain, giver, taker, amount = best
        if gain <= _LEAST_GAIN * gained:
            break
        kvar[giver], kvar[taker] = max(kvar[giver] - amount, floor[giver]), kvar[taker] + amount
        slope += 2 * amount * (padded(taker) - padded(giver))
        gained += gain
    return kvar[:idle], gained

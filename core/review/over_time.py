"""Try a snapshot study's plan as the load varies: at a sample of the hours of `--horizon auto`."""

import logging
from dataclasses import replace

import numpy as np

from varplan.core.engine.client import EnginePool
from varplan.core.engine.requests import Simulate
from varplan.core.feeder.feeder import over_horizon
from varplan.core.feeder.horizon import Horizon, make_horizon
from varplan.core.planning.actions.action import annual_cost
from varplan.core.planning.limits import enforced_limits
from varplan.core.planning.objective import Totals
from varplan.core.planning.problem import Problem
from varplan.core.review.verification import Verified
from varplan.models.circuit import Floats, Ints
from varplan.models.money import in_money
from varplan.models.result import OverTime
from varplan.models.solves import RecordedChannels, TimeSeriesResult

_log = logging.getLogger(__name__)
_NODE_STEPS = 60_000
_LEAST_STEPS, _MOST_STEPS = 5, 400
_GOLDEN = 0.6180339887498949


def try_over_time(
    problem: Problem, engines: EnginePool, verified: Verified, snapshot_saving: float
) -> OverTime | None:
    """None if the feeder itself cannot be solved over time."""
    study, feeder = problem.study.model_copy(update={"horizon": "auto"}), problem.feeder
    horizon = make_horizon(study, feeder.circuit, feeder.case, None)
    if horizon.hours is None:
        return None
    feeder = over_horizon(feeder, horizon, study, engines) if feeder.circuit.protection else feeder
    count = min(max(_NODE_STEPS // problem.node_count, _LEAST_STEPS), _MOST_STEPS)
    steps, hours = _sample(horizon, count)
    _log.info("Trying the plan at %d steps of %s", len(steps), horizon.description)
    scripts, built = (
        replace(problem.scripts, circuit=feeder.circuit, horizon=horizon),
        verified.built,
    )
    decks = scripts.deck(), scripts.deck(built.lines, list(built.banks.values()))
    clock = horizon.hours[steps].tolist()
    base, plan = engines.simulate(
        [
            Simulate(deck, feeder.circuit, feeder.monitored, clock, RecordedChannels())
            for deck in decks
        ]
    )
    if not isinstance(base, TimeSeriesResult) or not len(base.settled):
        return None
    where = f"Over {horizon.description},"
    advice = "`varplan plan` plans for the load as it varies."
    known = {"horizon": horizon.description, "annual_saving": None, "new_voltage_violations": 0}
    if not isinstance(plan, TimeSeriesResult) or not len(plan.settled):
        message = f"{where} this plan does not solve. {advice}"
        return OverTime.model_validate(known | {"survives": False, "message": message})

    def cost(series: TimeSeriesResult, at_peak: TimeSeriesResult) -> float:
        """The snapshot is the year's peak, which a sample may miss."""
        totals = Totals.of(at_peak, problem.horizon)._replace(
            annual_loss_kwh=float(hours @ series.loss_kw),
            annual_source_kwh=float(hours @ series.source_kva.real),
        )
        return problem.money.value(totals)

    saving = cost(base, problem.existing) - cost(plan, verified.series) - annual_cost(verified.plan)
    rule = study.model_copy(update={"limits": "no-worse"} if study.limits == "strict" else {})
    excess = enforced_limits(rule, feeder, base).excess(plan.lowest, plan.highest)
    worse = int((excess[feeder.monitored.voltages] > 0).sum())
    loses = saving < 0 < snapshot_saving
    amount = in_money(abs(saving), study.currency)
    said = f"{'loses' if saving < 0 else 'saves'} an estimated {amount} a year"
    if worse:
        said += f", and takes {worse:,} of the nodes outside the voltage limits, or further outside"
    survives = not (loses or worse)
    message = f"{where} this plan {said}." + ("" if survives else f" {advice}")
    return OverTime.model_validate(
        known
        | {
            "annual_saving": saving,
            "new_voltage_violations": worse,
            "survives": survives,
            "message": message,
        }
    )


def _sample(horizon: Horizon, count: int) -> tuple[Ints, Floats]:
    """Some steps, and the hours of a year that each stands for."""
    total, year_h = len(horizon.weights_h), horizon.annual_kwh(np.ones(len(horizon.weights_h)))
    if total <= count:
        return np.arange(total), horizon.weights_h * horizon.year_scale
    if not horizon.profile:
        # A stride that no day or week divides.
        steps = np.unique((np.arange(count) * _GOLDEN % 1 * total).astype(int))
        return steps, np.full(len(steps), year_h / len(steps))
    load = np.array(horizon.profile.kw_multipliers[:total])
    levels = np.linspace(load.min(), load.max(), count)
    steps = np.unique(np.abs(load - levels[:, None]).argmin(axis=1))
    nearest = np.abs(load[:, None] - load[steps]).argmin(axis=1)
    return steps, np.bincount(nearest, minlength=len(steps)) * year_h / total

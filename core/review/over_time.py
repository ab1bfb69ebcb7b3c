"""Try a snapshot study's plan as the load varies: at a sample of the hours of `--horizon auto`."""

import logging

import numpy as np

from varplan.core.feeder.horizon import Horizon, make_horizon
from varplan.core.planning.actions.action import annual_cost
from varplan.core.planning.baseline import Baseline, Run
from varplan.core.planning.billing import Totals
from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.sampling import Sample
from varplan.core.planning.scenarios import Scenario
from varplan.core.review.verification import Verified
from varplan.models.money import in_money
from varplan.models.result import OverTime

_log = logging.getLogger(__name__)
_GOLDEN = 0.6180339887498949


def try_over_time(
    evaluator: Evaluator, verified: Verified, snapshot_saving: float
) -> OverTime | None:
    """None if the feeder itself cannot be solved over time."""
    problem = evaluator.problem
    study, feeder = problem.study.model_copy(update={"horizon": "auto"}), problem.feeder
    horizon = make_horizon(study, feeder.circuit, feeder.case, None)
    if horizon.hours is None:
        return None
    network, count = problem.over(horizon, evaluator.engines), problem.effort.steps_over_time
    scenario = Scenario(
        horizon.description, _sample(horizon, count), limits="no-worse", network=network
    )
    _log.info("Trying the plan at %d steps of %s", len(scenario.sample.steps), scenario.name)
    if not isinstance(evaluator.solver.baseline(scenario), Baseline):
        return None
    run = evaluator.solver.run(verified.built, scenario)
    where = f"Over {horizon.description},"
    advice = "`varplan plan` plans for the load as it varies."
    if not isinstance(run, Run):
        return OverTime(
            horizon=horizon.description,
            annual_saving=None,
            new_voltage_violations=0,
            survives=False,
            message=f"{where} this plan does not solve. {advice}",
        )

    def cost(totals: Totals, at_peak: Totals) -> float:
        """The snapshot is the year's peak, which a sample may miss."""
        peaks = "peak_source_kva", "billed_kw", "surcharged_kw"
        return problem.money.value(totals._replace(**{n: getattr(at_peak, n) for n in peaks}))

    saving = cost(run.baseline.totals, evaluator.today.totals) - annual_cost(verified.plan)
    saving -= cost(run.totals(), verified.judgement.totals)
    excess = run.baseline.limits.excess(*run.extremes())
    worse = int((excess[run.baseline.network.feeder.monitored.voltages] > 0).sum())
    loses = saving < 0 < snapshot_saving
    amount = in_money(abs(saving), study.currency)
    said = f"{'loses' if saving < 0 else 'saves'} an estimated {amount} a year"
    if worse:
        said += f", and takes {worse:,} of the nodes outside the voltage limits, or further outside"
    survives = not (loses or worse)
    return OverTime(
        horizon=horizon.description,
        annual_saving=saving,
        new_voltage_violations=worse,
        survives=survives,
        message=f"{where} this plan {said}." + ("" if survives else f" {advice}"),
    )


def _sample(horizon: Horizon, count: int) -> Sample:
    if (total := len(horizon.weights_h)) <= count:
        return Sample.of(range(total))
    if not horizon.profile:
        # A stride that no day or week divides.
        steps = np.unique((np.arange(count) * _GOLDEN % 1 * total).astype(int))
        return Sample(steps, np.full(len(steps), total / len(steps)))
    load = np.array(horizon.profile.kw_multipliers[:total])
    levels = np.linspace(load.min(), load.max(), count)
    steps = np.unique(np.abs(load - levels[:, None]).argmin(axis=1))
    nearest = np.abs(load[:, None] - load[steps]).argmin(axis=1)
    return Sample(steps, np.bincount(nearest, minlength=len(steps)).astype(float))

"""A fleet's work on one feeder, as it is done in a worker process."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from varplan.core.batch.fleet.results import Alternative
from varplan.core.engine.client import EnginePool
from varplan.core.report.page import render_report
from varplan.core.runs.planner import Planner
from varplan.models.bank import BankSpec
from varplan.models.errors import NoFeasiblePlanError
from varplan.models.inputs import Inputs
from varplan.models.outcome import Outcome

Plan = tuple[BankSpec, ...]


class Planned(NamedTuple):
    outcome: Outcome
    report: str


def plan(inputs: Inputs, command: str, assumptions: Sequence[str] = ()) -> Planned:
    outcome = _run(inputs)
    said = (*assumptions, *outcome.result.assumptions)
    outcome = replace(outcome, result=outcome.result.model_copy(update={"assumptions": said}))
    return Planned(outcome, render_report(outcome, command))


def shortlist(outcome: Outcome) -> tuple[Plan, ...] | None:
    """The best plan for each number of banks. None if some were only estimated."""
    study, curve = outcome.study, outcome.result.saving_curve
    if any(point.estimated for point in curve):
        return None
    if study.banks is not None:
        return ((*study.pin, *study.banks),)
    return tuple(dict.fromkeys([study.pin, *(point.banks for point in curve)]))


def with_banks(inputs: Inputs, banks: Plan) -> Inputs:
    """A shortlisted plan already holds the pinned banks."""
    return _with(inputs, banks=banks, pin=())


def alternatives(inputs: Inputs, plans: Sequence[Plan] | None) -> tuple[Alternative, ...]:
    """Each plan is solved as its run folder would be. With no `plans`, a search gives them."""
    plans = plans or shortlist(_run(_with(inputs, thorough=True))) or ()
    named = {str(number): banks for number, banks in enumerate(plans)}
    with Planner(
        _with(inputs, banks=(), pin=(), workers=1), plans=named, engines=_engines()
    ) as planner:
        base, judged = planner.inspect().base, planner.evaluate()
    found = tuple(
        Alternative(
            banks=named[each.name],
            installed_cost=each.economics.installed_cost,
            annual_saving=each.economics.annual_saving,
            loss_saved_kw=base.loss_kw - each.figures.loss_kw,
            annual_loss_saved_kwh=base.annual_loss_kwh - each.figures.annual_loss_kwh,
        )
        for each in judged
        if each.within_limits and each.figures and each.economics
    )
    if not found:
        raise NoFeasiblePlanError(
            "None of its plans is within the limits when solved at every step. Plan it alone with"
            " `varplan optimize` or `varplan evaluate` to see why."
        )
    return found


def _run(inputs: Inputs) -> Outcome:
    with Planner(_with(inputs, workers=1), engines=_engines()) as planner:
        outcome = planner.run()
    return replace(outcome, study=outcome.study.model_copy(update={"workers": None}))


def _with(inputs: Inputs, **settings: object) -> Inputs:
    return replace(inputs, study=inputs.study.model_copy(update=settings))


@functools.cache
def _engines() -> EnginePool:
    """Starting an engine takes as long as planning a small feeder. It ends with this process."""
    return EnginePool()

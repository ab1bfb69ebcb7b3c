"""A fleet's work on one feeder, as it is done in a worker process."""

import contextlib
import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from varplan.core.batch.fleet.results import Alternative, Plan, Search
from varplan.core.engine.client import EnginePool
from varplan.core.report.page import render_report
from varplan.core.runs.planner import Planner
from varplan.core.runs.plans import changes_of, plan_of
from varplan.models.actions import ActionSpec
from varplan.models.bank import BankSpec
from varplan.models.errors import InputError, NoFeasiblePlanError
from varplan.models.inputs import Inputs
from varplan.models.outcome import Outcome
from varplan.models.study import Study


def plan(
    inputs: Inputs, command: str, fingerprints: Mapping[str, str], assumptions: Sequence[str]
) -> tuple[Outcome, str]:
    """The run, and its page."""
    outcome = _run(inputs)
    said = (*assumptions, *outcome.result.assumptions)
    outcome = replace(outcome, result=outcome.result.model_copy(update={"assumptions": said}))
    return outcome, render_report(outcome, command, fingerprints)


def _shortlist(inputs: Inputs, lower_budgets: bool) -> tuple[Plan, ...]:
    """What is already decided, the best plans at each level of spending, and the best of all."""
    study = inputs.study
    if study.banks is not None:
        return ((*study.pin, *study.banks, *study.actions),)
    result = _run(inputs, lower_budgets).result
    plans: list[Plan] = [(*study.pin, *study.actions)]
    plans += [(*level.banks, *level.actions) for level in result.spending_levels]
    plans += [(*point.banks, *point.actions) for point in result.saving_curve]
    # The winner keeps its exact settings, and takes the place of its twin among the others.
    winner = (*(bank.spec() for bank in result.banks), *changes_of(result))
    distinct = {frozenset(map(str, plan)): plan for plan in plans}
    distinct[frozenset(map(str, winner))] = plan_of(result)
    return tuple(distinct.values())


def searched_alternatives(inputs: Inputs, search: Search, budget: float) -> Search:
    """`search`, with all that a fleet with this budget can choose from."""
    found, budgets = search.alternatives, search.budgets
    if not found:
        found = _solved(inputs, _shortlist(inputs, lower_budgets=True))
    if needs_own_search(inputs.study, found, budgets, budget):
        budgets += (budget,)
        # If nothing so cheap is within the limits, the fleet says what they do cost.
        with contextlib.suppress(NoFeasiblePlanError, InputError):
            known = {alternative.plan for alternative in found}
            plans = _shortlist(_with(inputs, budget=budget), lower_budgets=False)
            found += _solved(inputs, [plan for plan in plans if plan not in known])
    if not found:
        raise NoFeasiblePlanError(
            "None of its plans is within the limits when solved at every step. Plan it alone with"
            " `varplan optimize` or `varplan evaluate` to see why."
        )
    return search.model_copy(update={"alternatives": found, "budgets": budgets})


def needs_own_search(
    study: Study, found: Sequence[Alternative], searched: Collection[float], budget: float
) -> bool:
    """A search that is free to spend more has no reason to find the best plan for less."""
    dearest = max((alternative.installed_cost for alternative in found), default=0.0)
    return study.banks is None and dearest > budget and budget not in searched


def _solved(inputs: Inputs, plans: Sequence[Plan]) -> tuple[Alternative, ...]:
    """Those that are within the limits. Each is solved as its run folder would be."""
    if not plans:
        return ()
    named = {str(number): plan for number, plan in enumerate(plans)}
    nothing = _with(inputs, banks=(), pin=(), actions=(), workers=1)
    with Planner(nothing, plans=named, engines=_engines()) as planner:
        base, judged = planner.inspect().base, planner.evaluate()
    return tuple(
        Alternative(
            banks=tuple(spec for spec in named[each.name] if isinstance(spec, BankSpec)),
            actions=tuple(spec for spec in named[each.name] if isinstance(spec, ActionSpec)),
            installed_cost=each.economics.installed_cost,
            annual_saving=each.economics.annual_saving,
            annual_repair_value=each.economics.annual_repair_value,
            loss_saved_kw=base.loss_kw - each.figures.loss_kw,
            annual_loss_saved_kwh=base.annual_loss_kwh - each.figures.annual_loss_kwh,
        )
        for each in judged
        if each.within_limits and each.figures and each.economics
    )


def _run(inputs: Inputs, lower_budgets: bool = False) -> Outcome:
    with Planner(_with(inputs, workers=1), engines=_engines()) as planner:
        outcome = planner.run(lower_budgets=lower_budgets)
    return replace(outcome, study=outcome.study.model_copy(update={"workers": None}))


def _with(inputs: Inputs, **settings: object) -> Inputs:
    return replace(inputs, study=inputs.study.model_copy(update=settings))


@functools.cache
def _engines() -> EnginePool:
    """Starting an engine takes as long as planning a small feeder. It ends with this process."""
    return EnginePool()

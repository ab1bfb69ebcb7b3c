"""Run the search that a study asks for."""

import contextlib
from random import Random

from varplan.core.planning.offer import Layout
from varplan.core.search.exhaustive import enumerate_plans
from varplan.core.search.genetic import Evolution
from varplan.core.search.guide import Guide
from varplan.core.search.ledger import Ledger, StopSearch
from varplan.models.result import StopReason


def search(ledger: Ledger, seeds: list[Layout]) -> None:
    """Fill the ledger. `seeds` are good plans from an earlier round."""
    with ledger.meter:
        try:
            ledger.meter.stopped_by = _search(ledger, seeds)
        except StopSearch as stop:
            ledger.meter.stopped_by = stop.reason


def _search(ledger: Ledger, seeds: list[Layout]) -> StopReason:
    problem = ledger.scorer.problem
    study = problem.study
    ledger.judge([problem.offer.pinned])
    if study.search == "exhaustive" or problem.offer.room == 0:
        enumerate_plans(ledger)
        return "exhausted"
    random = Random(study.seed)
    guided = study.search == "memetic" or study.genetic.first_population == "greedy"
    guide = Guide(ledger, random) if guided else None
    reason = Evolution(ledger, random, guide).run(seeds)
    if guide and study.search == "memetic":
        with contextlib.suppress(StopSearch):
            guide.fill_curve()
    return reason

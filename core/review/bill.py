"""The yearly bill, line by line, today and with the plan."""

from collections.abc import Iterator

import numpy as np

from varplan.core.planning.billing import Flows, Totals
from varplan.core.planning.evaluator import Evaluator
from varplan.core.review.verification import Verified
from varplan.models.prices import BillLine
from varplan.models.result import Economics

_NAMES = {
    "energy_cost": ("Energy lost", "Energy bought"),
    "billed_kw": ("Demand, of the losses", "Demand"),
    "surcharged_kw": ("Demand added for a low power factor",) * 2,
    "billed_kvarh": ("Reactive energy",) * 2,
    "sold_kwh": ("Retail revenue",) * 2,
    "curtailed_kwh": ("Energy curtailed",) * 2,
    "peak_source_kva": ("Capacity at the source",) * 2,
}
_ALWAYS = "energy_cost", "billed_kw"


def bill_lines(
    evaluator: Evaluator, verified: Verified, economics: Economics
) -> Iterator[BillLine]:
    """Their sum today, less their sum with the plan, is the yearly saving."""
    problem, study = evaluator.problem, evaluator.problem.study
    sides = evaluator.today.totals, verified.judgement.totals
    months = [_by_month(evaluator, verified, planned) for planned in (False, True)]
    for field, names in _NAMES.items():
        price = getattr(problem.money.weights, field)
        base, plan = (price * getattr(totals, field) + 0.0 for totals in sides)
        if round(base) or round(plan) or field in _ALWAYS or (field == "billed_kvarh" and price):
            before, after = (tuple(price * getattr(t, field) + 0.0 for t in own) for own in months)
            if field == "peak_source_kva":
                before, after = ((cost / 12,) * len(before) for cost in (base, plan))
            name = names[study.bills_supply]
            yield BillLine(
                name=name, base=base, plan=plan, base_by_month=before, plan_by_month=after
            )
    upkeep, count = economics.annual_maintenance, len(months[0])
    for name, cost in (("Capital", economics.annual_bank_cost - upkeep), ("Upkeep", upkeep)):
        if cost:
            monthly = {"base_by_month": (0.0,) * count, "plan_by_month": (cost / 12,) * count}
            yield BillLine(name=f"{name} of the plan", base=0, plan=cost, **monthly)


def _by_month(evaluator: Evaluator, verified: Verified, planned: bool) -> list[Totals]:
    """Empty unless the year is all solved, with no season estimated and no emergency in it."""
    problem = evaluator.problem
    is_mixed = problem.horizon.seasons or any(scenario.hours for scenario in evaluator.scenarios)
    if not problem.horizon.is_a_year or is_mixed:
        return []
    series, months = verified.series if planned else problem.reference, problem.horizon.months()
    flows = Flows.of(series, problem.meter, problem.reference)
    bills = (problem.billing.within(months == month, 1 / 12) for month in range(1, 13))
    return [Totals(*np.array(bill.totals(flows, series.is_settled)).tolist()) for bill in bills]

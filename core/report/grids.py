"""The tables that the screen and the page show alike: the bill, the emergencies and the years."""

from collections.abc import Sequence
from typing import NamedTuple

from varplan.core.report.notation import money, number
from varplan.core.report.recommendation import break_even
from varplan.models.prices import MONTHS
from varplan.models.result import Result

_DEAD_NAMED = 12


class Grid(NamedTuple):
    """Each row starts with its label."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    has_total: bool = False


def bill(result: Result) -> Grid:
    lines = [(line.name, line.base, line.plan) for line in result.bill]
    lines.append(("Total", sum(line[1] for line in lines), sum(line[2] for line in lines)))
    rows = [
        [name, *(money(amount, result.economics.currency) for amount in (base, plan, base - plan))]
        for name, base, plan in lines
    ]
    headings = "The bill, a year", "Today", "With the plan", "Saving"
    return Grid(headings, rows, [*filter(None, [break_even(result)])], has_total=True)


def bill_by_month(result: Result, *, by_line: bool = True) -> Grid | None:
    """None unless a whole year was solved, and the plan changes it."""
    if not (result.actions_now and result.bill and result.bill[0].base_by_month):
        return None
    lines, rows = [line for line in result.bill if line.base and by_line], []
    for n, month in enumerate(MONTHS):
        pairs = [(line.base_by_month[n], line.plan_by_month[n]) for line in result.bill]
        base, plan = map(sum, zip(*pairs, strict=True))
        own = (_pair(line.base_by_month[n], line.plan_by_month[n], 0) for line in lines)
        sums = (money(amount, result.economics.currency) for amount in (base, plan, base - plan))
        rows.append([month, *own, *sums])
    return Grid(["Month", *(line.name for line in lines), "Today", "With the plan", "Saving"], rows)


def _pair(before: float | None, after: float | None, decimals: int) -> str:
    return f"{number(before, decimals)} → {number(after, decimals)}"


def scenarios(result: Result) -> Grid | None:
    if not result.scenarios:
        return None
    fields = ("service_vmin_pu", 3), ("service_vmax_pu", 3), ("violation_kw", 0), ("overloads", 0)
    rows, notes = [], ["An arrow leads from today’s figure to the plan’s."]
    for one in result.scenarios:
        cells = (_pair(getattr(one.base, f), getattr(one.plan, f), n) for f, n in fields)
        rows.append([one.name, *cells])
        if dead := one.dead_buses:
            more = f" and {len(dead) - _DEAD_NAMED:,} more" * (len(dead) > _DEAD_NAMED)
            notes.append(f"{one.name} de-energises bus {', '.join(dead[:_DEAD_NAMED])}{more}.")
    return Grid(("Scenario", "Lowest pu", "Highest pu", "kW outside", "Overloads"), rows, notes)


def years(result: Result) -> Grid | None:
    if not result.years:
        return None
    rows = [
        [
            *(str(one.year), f"{one.load_pct:.0f}%"),
            *(money(v, result.economics.currency) for v in (one.installed_cost, one.annual_saving)),
            *(
                _pair(*one.service_vmin_pu, 3),
                _pair(*one.violation_kw, 0),
                _pair(*one.overloads, 0),
            ),
        ]
        for one in result.years
    ]
    note = "An arrow leads from the figure with nothing done to the plan’s."
    note += " These are estimates, from representative days." * result.years[-1].estimated
    return Grid(
        ("Year", "Load", "Spent", "Saving", "Lowest pu", "kW outside", "Overloads"), rows, [note]
    )

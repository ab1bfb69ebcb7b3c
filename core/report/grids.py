"""Tables that the screen and the page show alike: the money, the emergencies and the years."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from varplan.core.report import notation
from varplan.core.report.notation import before_after, money, number
from varplan.core.report.recommendation import break_even
from varplan.models.prices import MONTHS
from varplan.models.result import Result
from varplan.models.study import Study

_DEAD_NAMED = 12


class Grid(NamedTuple):
    """A table of text. Each row starts with its label."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    bold_row: str | None = None
    """The label of the row that stands out."""
    title: str = ""
    words: Collection[int] = (0,)
    """The columns that hold words. The others hold figures."""


def bill(result: Result) -> Grid:
    lines = [(line.name, line.base, line.plan) for line in result.bill]
    lines.append(("Total", sum(line[1] for line in lines), sum(line[2] for line in lines)))
    rows = [[name, *_costs(result, base, plan)] for name, base, plan in lines]
    headings = "The bill, a year", "Today", "With the plan", "Saving"
    return Grid(headings, rows, [*filter(None, [break_even(result)])], bold_row="Total")


def bill_by_month(result: Result, *, by_line: bool = True) -> Grid | None:
    """None unless a whole year was solved, and the plan changes it."""
    if not (result.actions_now and result.bill and result.bill[0].base_by_month):
        return None
    lines, rows = [line for line in result.bill if line.base and by_line], []
    for n, month in enumerate(MONTHS):
        pairs = [(line.base_by_month[n], line.plan_by_month[n]) for line in result.bill]
        base, plan = map(sum, zip(*pairs, strict=True))
        own = (before_after(line.base_by_month[n], line.plan_by_month[n], 0) for line in lines)
        rows.append([month, *own, *_costs(result, base, plan)])
    return Grid(["Month", *(line.name for line in lines), "Today", "With the plan", "Saving"], rows)


def _costs(result: Result, base: float, plan: float) -> list[str]:
    """Today, with the plan, and the saving."""
    return [money(amount, result.economics.currency) for amount in (base, plan, base - plan)]


def returns(study: Study, result: Result) -> Grid:
    """What stands beside the bill."""
    e, rows = result.economics, {}
    if e.annual_customer_energy_cost is not None and study.retail_price is None:
        change = money(round(e.annual_customer_energy_cost), e.currency, signed=True)
        rows["Change in customers’ energy, a year"] = change
    if e.annual_repair_value:
        worth = money(e.annual_repair_value, e.currency)
        rows["Value of voltage repaired (not in the saving)"] = worth
    for plant, kwh in result.curtailed_kwh.items():
        rows[f"Curtailed at {plant}, a year"] = f"{number(kwh, 0)} kWh"
    rows["Installed cost"] = money(e.installed_cost, e.currency)
    never = e.installed_cost and e.payback_years is None
    rows["Payback"] = "never" if never else notation.years(e.payback_years)
    rows["Net present value"] = money(e.net_present_value, e.currency)
    rows["Capacity released"] = f"{number(e.released_kva, 0)} kVA"
    if e.cvr_factor is not None:
        rows["CVR factor of the model’s loads"] = number(e.cvr_factor, 2)
    return Grid(("", ""), list(rows.items()), bold_row="Net present value")


def scenarios(result: Result) -> Grid | None:
    if not result.scenarios:
        return None
    fields = ("service_vmin_pu", 3), ("service_vmax_pu", 3), ("violation_kw", 0), ("overloads", 0)
    rows, notes = [], ["An arrow leads from today’s figure to the plan’s."]
    for one in result.scenarios:
        cells = (before_after(getattr(one.base, f), getattr(one.plan, f), n) for f, n in fields)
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
            str(one.year),
            f"{one.load_pct:.0f}%",
            money(one.installed_cost, result.economics.currency),
            money(one.annual_saving, result.economics.currency),
            before_after(*one.service_vmin_pu, 3),
            before_after(*one.violation_kw, 0),
            before_after(*one.overloads, 0),
        ]
        for one in result.years
    ]
    note = "An arrow leads from the figure with nothing done to the plan’s."
    note += " These are estimates, from representative days." * result.years[-1].estimated
    headings = "Year", "Load", "Spent", "Saving", "Lowest pu", "kW outside", "Overloads"
    return Grid(headings, rows, [note])

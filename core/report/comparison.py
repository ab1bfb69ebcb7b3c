"""The table of figures before and after."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from varplan.core.report.notation import money, number
from varplan.core.report.recommendation import percent_change, shared_decimals
from varplan.models.result import Figures, Result


class ComparisonRow(NamedTuple):
    label: str
    cells: Sequence[str]
    """Today, with the existing banks removed if the study does that, and with the plan."""
    change: str
    percent: str = ""


def comparison(result: Result) -> Iterator[ComparisonRow]:
    sides: list[Figures] = [
        figures for figures in (result.base, result.without_existing, result.plan) if figures
    ]

    def row(label: str, field: str, decimals: int | None = None) -> Iterator[ComparisonRow]:
        values = [getattr(figures, field) for figures in sides]
        if None not in values:
            before, after = values[0], values[-1]
            percent = percent_change(before, after) if decimals is None else ""
            decimals = shared_decimals(before, after) if decimals is None else decimals
            cells = [number(value, decimals) for value in values]
            yield ComparisonRow(
                label, cells, number(after - before, decimals, signed=True), percent
            )

    yield from row("Peak losses (kW)", "loss_kw")
    if result.base.loss_kwh != result.base.annual_loss_kwh:
        yield from row("Losses over the simulated time (kWh)", "loss_kwh")
        yield from row("Losses, scaled to a year (kWh)", "annual_loss_kwh")
    else:
        yield from row("Losses in the year (kWh)", "annual_loss_kwh")
    costs, currency = [figures.annual_cost for figures in sides], result.economics.currency
    yield ComparisonRow(
        "Yearly cost of losses and new banks",
        [money(cost, currency) for cost in costs],
        money(costs[-1] - costs[0], currency, signed=True),
        percent_change(costs[0], costs[-1]),
    )
    yield from row("Energy from the source in a year (kWh)", "annual_source_kwh")
    yield from row("Peak power from the source (kW)", "source_kw")
    yield from row("Peak apparent power from the source (kVA)", "source_kva")
    yield from row("Lowest power factor at the source", "min_source_pf", 3)
    yield from row("Lowest voltage (pu)", "vmin_pu", 4)
    yield from row("Highest voltage (pu)", "vmax_pu", 4)
    yield from row("Nodes outside the voltage limits", "voltage_violations", 0)
    if any(figures.max_loading_pct for figures in sides):
        yield from row("Highest loading of a line or transformer (%)", "max_loading_pct", 1)
        yield from row("Overloaded lines and transformers", "overloads", 0)
    if any(hunting := [len(figures.hunting_hours) for figures in sides]):
        change = number(hunting[-1] - hunting[0], 0, signed=True)
        yield ComparisonRow(
            "Steps at which controls did not settle", [f"{n:,}" for n in hunting], change
        )

"""The tables of figures: the alternatives, before and after, and the money."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from varplan.core.report.notation import (
    MISSING,
    money,
    number,
    percent_change,
    shared_decimals,
    years,
)
from varplan.core.report.recommendation import has_changes
from varplan.models.result import Alternative, Figures, Result
from varplan.models.study import Study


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
        "Yearly cost" + ", with the plan’s own" * has_changes(result),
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
    yield from row("Lowest service voltage (pu)", "service_vmin_pu", 4)
    yield from row("Highest service voltage (pu)", "service_vmax_pu", 4)
    yield from row("Service nodes outside the limits", "service_violations", 0)
    if any(figures.violation_kw for figures in sides):
        yield from row("Load on those nodes (kW)", "violation_kw", 0)
    if any(figures.max_loading_pct for figures in sides):
        yield from row("Highest loading of a line or transformer (%)", "max_loading_pct", 1)
        yield from row("Overloaded lines and transformers", "overloads", 0)
    yield from row("Highest voltage unbalance (%)", "max_unbalance_pct", 2)
    yield from row("Highest voltage distortion, THD (%)", "max_thd_pct", 2)
    if any(hunting := [len(figures.hunting_hours) for figures in sides]):
        change = number(hunting[-1] - hunting[0], 0, signed=True)
        yield ComparisonRow(
            "Steps at which controls did not settle", [f"{n:,}" for n in hunting], change
        )


class AlternativeRow(NamedTuple):
    name: str
    chosen: bool
    cells: Sequence[str]
    """Under ALTERNATIVE_HEADINGS."""
    estimated: bool = False
    note: str = ""


ALTERNATIVE_HEADINGS = (
    *("Actions", "Cost", "Net yearly saving", "Peak losses (kW)", "Yearly losses (kWh)"),
    "Service nodes outside limits",
)


def alternatives(result: Result) -> list[AlternativeRow]:
    """Doing nothing, changing settings only, the plan, and the best plan that was turned down."""
    economics, changes = result.economics, has_changes(result)
    decimals = shared_decimals(result.base.loss_kw, result.plan.loss_kw)

    def cells(count: int, cost: float, saving: float, found: Figures | Alternative) -> list[str]:
        about = "≈ " * (isinstance(found, Alternative) and found.estimated)
        return [
            f"{count:,}",
            money(cost, economics.currency),
            about + money(saving, economics.currency),
            about + number(found.loss_kw, decimals),
            about + number(found.annual_loss_kwh),
            about + number(found.service_violations, 0),
        ]

    def row(name: str, other: Alternative, note: str) -> AlternativeRow:
        count = len(other.banks) + len(other.actions)
        figures = cells(count, other.installed_cost, other.annual_saving, other)
        return AlternativeRow(name, False, figures, other.estimated, note)

    rows = [AlternativeRow("Do nothing", not changes, cells(0, 0, 0, result.base))]
    if changes and (other := result.settings_only):
        note = "The best plan found that buys no bank."
        if not result.banks:
            note = "This is the plan itself, which buys no bank."
        elif not other.actions:
            note = "No change to existing equipment was found to pay without a new bank."
        rows.append(row("No new bank" if _buys(other) else "Settings only", other, note))
    if changes:
        count, cost = len(result.actions_now), economics.installed_cost
        rows.append(
            AlternativeRow(
                "The plan", True, cells(count, cost, economics.annual_saving, result.plan)
            )
        )
    if other := result.best_rejected:
        plan = " ".join(map(str, (*other.banks, *other.actions)))
        why = other.rejected_because.rstrip(".")
        rows.append(
            row("Best rejected plan", other, f"{plan}. Turned down: {why}." if why else plan)
        )
    return rows


def _buys(plan: Alternative) -> bool:
    """Whether it does more than enter new settings."""
    return any(spec.kind not in ("retune", "regulator", "inverter") for spec in plan.actions)


class MoneyRow(NamedTuple):
    label: str
    amount: str
    total: bool = False


def money_rows(study: Study, result: Result) -> Iterator[MoneyRow]:
    """What stands beside the bill."""
    e = result.economics

    def row(label: str, amount: float, total: bool = False, signed: bool = False) -> MoneyRow:
        return MoneyRow(label, money(amount, e.currency, signed), total)

    if e.annual_customer_energy_cost is not None and study.retail_price is None:
        yield row(
            "Change in customers’ energy, a year", round(e.annual_customer_energy_cost), signed=True
        )
    if e.annual_repair_value:
        yield row("Value of voltage repaired (not in the saving)", e.annual_repair_value)
    for plant, kwh in result.curtailed_kwh.items():
        yield MoneyRow(f"Curtailed at {plant}, a year", f"{number(kwh, 0)} kWh")
    yield row("Installed cost", e.installed_cost)
    never = "never" if e.installed_cost else MISSING
    yield MoneyRow("Payback", never if e.payback_years is None else years(e.payback_years))
    yield row("Net present value", e.net_present_value, total=True)
    yield MoneyRow("Capacity released", f"{number(e.released_kva, 0)} kVA")
    if e.cvr_factor is not None:
        yield MoneyRow("CVR factor of the model’s loads", number(e.cvr_factor, 2))

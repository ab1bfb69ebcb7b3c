"""The plan against today's feeder, and against the other plans that were found."""

from collections.abc import Iterator

from varplan.core.planning.devices import action_words
from varplan.core.report.grids import Grid
from varplan.core.report.notation import money, number, percent_change, shared_decimals
from varplan.core.report.recommendation import has_changes
from varplan.models.result import Alternative, Figures, Result


def before_and_after(result: Result) -> Iterator[list[str]]:
    """Each row has a label, a figure for each circuit, the change, and that in percent.

    The circuits are today's, that with no banks if the study removes them, and the plan's.
    """
    sides = [figures for figures in (result.base, result.without_existing, result.plan) if figures]

    def row(label: str, field: str, decimals: int | None = None) -> Iterator[list[str]]:
        values = [getattr(figures, field) for figures in sides]
        if None not in values:
            before, after = values[0], values[-1]
            percent = percent_change(before, after) if decimals is None else ""
            decimals = shared_decimals(before, after) if decimals is None else decimals
            cells = [number(value, decimals) for value in values]
            yield [label, *cells, number(after - before, decimals, signed=True), percent]

    yield from row("Peak losses (kW)", "loss_kw")
    if result.base.loss_kwh != result.base.annual_loss_kwh:
        yield from row("Losses over the simulated time (kWh)", "loss_kwh")
        yield from row("Losses, scaled to a year (kWh)", "annual_loss_kwh")
    else:
        yield from row("Losses in the year (kWh)", "annual_loss_kwh")
    costs, currency = [figures.annual_cost for figures in sides], result.economics.currency
    yield [
        "Yearly cost" + ", with the plan’s own" * has_changes(result),
        *(money(cost, currency) for cost in costs),
        money(costs[-1] - costs[0], currency, signed=True),
        percent_change(costs[0], costs[-1]),
    ]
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
        yield ["Steps at which controls did not settle", *(f"{n:,}" for n in hunting), change, ""]


def alternatives(result: Result) -> Grid:
    """Doing nothing, changing settings only, the plan, and the best plan that was turned down."""
    economics, changes = result.economics, has_changes(result)
    decimals = shared_decimals(result.base.loss_kw, result.plan.loss_kw)
    rows, notes = [], []

    def add(name: str, count: int, cost: float, saving: float, own: Figures | Alternative) -> None:
        about = "≈ " * (isinstance(own, Alternative) and own.estimated)
        figures = (
            money(saving, economics.currency),
            number(own.loss_kw, decimals),
            number(own.annual_loss_kwh),
            number(own.service_violations, 0),
        )
        spent = money(cost, economics.currency)
        rows.append([name, f"{count:,}", spent, *(about + figure for figure in figures)])

    def add_other(name: str, other: Alternative, note: str) -> None:
        count = len(other.banks) + len(other.actions)
        add(name, count, other.installed_cost, other.annual_saving, other)
        notes.append(f"{name}: {note}")

    add("Do nothing", 0, 0, 0, result.base)
    if changes and (other := result.settings_only):
        note = "The best plan found that buys no bank."
        if not result.banks:
            note = "This is the plan itself, which buys no bank."
        elif not other.actions:
            note = "No change to existing equipment was found to pay without a new bank."
        buys = any(action_words()[spec.kind].work != "settings" for spec in other.actions)
        add_other("No new bank" if buys else "Settings only", other, note)
    if changes:
        count = len(result.actions_now)
        add("The plan", count, economics.installed_cost, economics.annual_saving, result.plan)
    if other := result.best_rejected:
        plan = " ".join(map(str, (*other.banks, *other.actions)))
        why = other.rejected_because.rstrip(".")
        add_other("Best rejected plan", other, f"{plan}. Turned down: {why}." if why else plan)
    shown = result.settings_only if changes else None, result.best_rejected
    if any(other and other.estimated for other in shown):
        notes.append("≈ Estimated: solved for a sample of the horizon, not at every step.")
    headings = ["", "Actions", "Cost", "Net yearly saving", "Peak losses (kW)"]
    headings += ["Yearly losses (kWh)", "Service nodes outside limits"]
    return Grid(headings, rows, notes, bold_row="The plan" if changes else "Do nothing")

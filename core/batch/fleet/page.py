"""A fleet's fleet.csv and report.html."""

import math
from collections import Counter
from itertools import accumulate
from typing import get_args

from markupsafe import Markup

from varplan.core.batch.fleet.results import Fleet
from varplan.core.report.charts.axes import Axis
from varplan.core.report.charts.chart import HALF_PX, Marks, bars, chart
from varplan.core.report.notation import counted, money, number
from varplan.core.report.rendering import render
from varplan.core.report.tables import CsvRow
from varplan.core.review.prices import examples_warning
from varplan.models.result import Verdict

COLUMNS = (
    *("case", "status", "annual_saving", "installed_cost", "rank", "folder", "banks"),
    *("bank_count", "kvar", "payback_years", "base_loss_kw", "loss_kw", "annual_loss_saved_kwh"),
    *("vmin_pu", "vmax_pu", "within_limits", "failed_checks", "warnings", "cause"),
    *("verdict", "actions", "action_count", "base_service_violations", "service_violations"),
)


def fleet_rows(fleet: Fleet) -> list[CsvRow]:
    """In the order in which the feeders were given."""
    ranks = {feeder.name: rank for rank, (feeder, _) in enumerate(fleet.ranked, 1)}
    return [
        {"case": feeder.case, "status": "ok", "rank": ranks[feeder.name], "folder": feeder.name}
        | vars(feeder.summary)
        if feeder.summary
        else {"case": feeder.case, "status": "failed", "cause": feeder.cause}
        for feeder in fleet.feeders
    ]


def headline(fleet: Fleet) -> str:
    if not fleet.ranked:
        return "No feeder could be planned."
    planned = counted(len(fleet.ranked), "feeder")
    counts = {"bank": fleet.total("bank_count"), "change": fleet.total("action_count")}
    if not (work := " and ".join(counted(int(n), what) for what, n in counts.items() if n)):
        return f"No change on {planned} for now."
    work += " to existing equipment" * bool(counts["change"])
    served = sum(summary.bank_count + summary.action_count > 0 for _, summary in fleet.ranked)
    return (
        f"{work} on {served:,} of {planned}:"
        f" {money(fleet.total('installed_cost'), fleet.currency)} to install, for a net saving of"
        f" {money(fleet.total('annual_saving'), fleet.currency)} a year."
    )


def _verdict_note(fleet: Fleet) -> str:
    """How many feeders have each verdict."""
    counts = Counter(summary.verdict for _, summary in fleet.ranked)
    said = [f"{counts[verdict]:,} {verdict}" for verdict in get_args(Verdict) if counts[verdict]]
    return f"Verdicts: {', '.join(said)}." if said else ""


def repair_note(fleet: Fleet) -> str:
    before = sum(summary.base_service_violations or 0 for _, summary in fleet.ranked)
    after = sum(summary.service_violations or 0 for _, summary in fleet.ranked)
    if before == after:
        return ""
    return f"Service nodes outside the voltage limits go from {before:,} to {after:,}."


def budget_note(fleet: Fleet) -> str:
    if fleet.budget is None or not fleet.ranked:
        return ""
    unconstrained = [feeder.unconstrained for feeder, _ in fleet.ranked if feeder.unconstrained]
    cost = math.fsum(plan.installed_cost for plan in unconstrained)
    saving = math.fsum(plan.annual_saving for plan in unconstrained)
    note = f"The budget is {money(fleet.budget, fleet.currency)}."
    if cost <= fleet.budget:
        note += " It covers every feeder's best plan."
    else:
        note += (
            f" Every feeder's best plan would take {money(cost, fleet.currency)}, for a net saving"
            f" of {money(saving, fleet.currency)} a year."
        )
    return note + (" Nothing is set aside for the feeders that failed." if fleet.failed else "")


def price_warning(fleet: Fleet) -> str:
    names = dict.fromkeys(n for _, summary in fleet.ranked for n in summary.illustrative_prices)
    return examples_warning(names) if names else ""


def render_fleet(fleet: Fleet, command: str) -> str:
    return render(
        "fleet.j2",
        fleet=fleet,
        headline=headline(fleet),
        notes=[_verdict_note(fleet), repair_note(fleet), budget_note(fleet)],
        price_warning=price_warning(fleet),
        charts=_charts(fleet) if fleet.total("installed_cost") and len(fleet.ranked) > 1 else [],
        command=command,
    )


def _charts(fleet: Fleet) -> list[Markup]:
    names = [feeder.name for feeder, _ in fleet.ranked]
    costs = [summary.installed_cost for _, summary in fleet.ranked]
    gains = [
        s.annual_loss_saved_kwh if fleet.by_losses else s.annual_saving for _, s in fleet.ranked
    ]
    unit = "kWh a year" if fleet.by_losses else f"{fleet.currency} a year"
    saving = Axis(f"Saving, {unit}", include=(0,))
    tips = [f"{name}: {number(gain)} {unit}" for name, gain in zip(names, gains, strict=True)]
    ranks = Axis("Rank", whole=True, span=(0.4, len(names) + 0.6))
    by_rank = bars(range(1, len(names) + 1), gains, tips=tips)

    paid = [index for index, cost in enumerate(costs) if cost or gains[index]]
    paid.sort(key=lambda i: -gains[i] / costs[i] if costs[i] else -math.inf)
    spent = [0.0, *accumulate(costs[i] for i in paid)]
    saved = [0.0, *accumulate(gains[i] for i in paid)]
    dots = Marks("dots", spent[1:], saved[1:], tips=[tips[i] for i in paid], size_px=5)
    cost = Axis(f"Installed cost, {fleet.currency}", include=(0,))
    running, size_px = [Marks("line", spent, saved), dots], (HALF_PX, 260)
    return [
        chart("Saving by feeder", ranks, saving, [by_rank], size_px=size_px),
        chart("Running total, best return first", cost, saving, running, size_px=size_px),
    ]

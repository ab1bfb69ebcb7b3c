"""What a reader should do, in a few plain lines."""

from varplan.core.report.notation import counted, decimals_for, exact, money, number
from varplan.models.outcome import Outcome
from varplan.models.result import Result
from varplan.models.study import Study


def headline(outcome: Outcome) -> str:
    study, result = outcome.study, outcome.result
    banks, judged = result.banks, study.banks is not None
    removed = counted(len(result.removed_banks), "existing bank")
    if not banks:
        if judged:
            return (
                f"Your plan removes {removed}."
                if result.removed_banks
                else "Your plan adds no bank."
            )
        if result.removed_banks:
            return f"With {removed} removed, install no new one."
        return "Install no new bank."
    kvar = exact(round(sum(bank.kvar for bank in banks), 6))
    if len(banks) == 1:
        what = f"one {banks[0].mode} bank of {kvar} kvar at bus {banks[0].bus}"
    else:
        modes = {bank.mode for bank in banks}
        kind = f"{modes.pop()} banks" if len(modes) == 1 else "banks"
        what = f"{len(banks)} {kind}, {kvar} kvar in all"
    if result.removed_banks:
        what += f", in place of {removed}"
    return f"Your plan adds {what}." if judged else f"Install {what}."


def is_doubtful(result: Result) -> bool:
    """Whether the plan loses money or breaks limits, enforced or not."""
    base, plan = result.base, result.plan
    worse = plan.voltage_violations > base.voltage_violations or plan.overloads > base.overloads
    return worse or not result.within_limits or result.economics.annual_saving < 0


def reasons(outcome: Outcome) -> list[str]:
    study, result = outcome.study, outcome.result
    if not result.banks and not result.removed_banks:
        losses = (
            f"Losses stay at {number(result.base.loss_kw)} kW at their peak, and"
            f"{_estimated(result)} {number(result.base.annual_loss_kwh)} kWh a year."
        )
        return [*_why_none(study, result), losses, _limits(study, result)]
    none = [] if result.banks else _why_none(study, result)
    return [*none, _money(study, result), _losses(result), _limits(study, result)]


def _why_none(study: Study, result: Result) -> list[str]:
    if study.banks is not None:
        return []
    if study.max_banks == 0:
        return ["The study allows none."]
    bounds = ["the limits"] * (study.limits != "off") + ["the budget"] * (study.budget is not None)
    within = f" within {' and '.join(bounds)}" if bounds else ""
    aim = "pays for itself" if study.objective == "cost" else "lowers the losses"
    cut_short = result.search.stopped_by in ("time", "solves")
    caveat = " It was cut short, so a longer one may find some." * cut_short
    return [f"The search found no plan{within} that {aim}.{caveat}"]


def _money(study: Study, result: Result) -> str:
    economics = result.economics
    cost = money(economics.installed_cost, economics.currency)
    yearly = money(abs(economics.annual_saving), economics.currency)
    if not result.banks:
        change = "less" if economics.annual_saving >= 0 else "more"
        return f"That costs {yearly} a year {change} than today."
    if economics.annual_saving <= 0:
        aim = " It was chosen for the least losses, whatever the cost."
        if result.removed_banks and economics.annual_loss_saving <= 0:
            return f"The plan costs {cost} to install, and {yearly} a year more than today’s banks."
        chosen = study.objective == "losses" and study.banks is None
        return (
            f"The plan costs {cost} to install and does not pay for itself: it costs {yearly} a"
            f" year more than it saves.{aim * chosen}"
        )
    gross, payback = (
        money(economics.annual_loss_saving, economics.currency),
        economics.payback_years,
    )
    return (
        f"The plan costs {cost} to install and cuts the cost of losses by {gross} a year"
        + ("" if payback is None else f", so it pays back in {years(payback)}")
        + f". After the banks’ own yearly cost, it saves {yearly} a year."
    )


def years(span: float) -> str:
    return f"{number(span, 1)} years" if span >= 0.1 else "under 0.1 years"


def _losses(result: Result) -> str:
    base, plan = result.base, result.plan
    change_kwh = plan.annual_loss_kwh - base.annual_loss_kwh
    share = percent_change(base.annual_loss_kwh, plan.annual_loss_kwh, signed=False)
    decimals = shared_decimals(base.loss_kw, plan.loss_kw)
    return (
        f"Losses {'rise' if change_kwh > 0 else 'fall'} by{_estimated(result)}"
        f" {number(abs(change_kwh))} kWh a year{f' ({share})' if share else ''}, and their peak"
        f" goes from {number(base.loss_kw, decimals)} to {number(plan.loss_kw, decimals)} kW."
    )


def _estimated(result: Result) -> str:
    """Unless a whole year was solved, a year's energy is scaled from less."""
    return " an estimated" * (result.base.loss_kwh != result.base.annual_loss_kwh)


def percent_change(before: float, after: float, signed: bool = True) -> str:
    if before <= 0:
        return ""
    percent = 100 * (after / before - 1)
    decimals = min(max(decimals_for(percent, 2), 1), 3)
    return f"{number(percent if signed else abs(percent), decimals, signed)}%"


def shared_decimals(before: float, after: float) -> int:
    """Enough to show the change between two figures."""
    return min(max(decimals_for(before), decimals_for(round(after - before, 6), 2)), 3)


def _limits(study: Study, result: Result) -> str:
    base, plan = result.base, result.plan
    span = f"Voltages run from {plan.vmin_pu:.3f} to {plan.vmax_pu:.3f} pu"
    limits = f"{study.band[0]:g} to {study.band[1]:g}"

    def today(count: int) -> str:
        return f" (today: {count:,})" if result.banks or result.removed_banks else ""

    if plan.voltage_violations:
        nodes = counted(plan.voltage_violations, "node")
        text = f"{span}, with {nodes} outside {limits}{today(base.voltage_violations)}."
    else:
        text = f"{span}, within the limits of {limits}."
    if plan.overloads:
        text += f" Overloaded lines and transformers: {plan.overloads:,}{today(base.overloads)}."
    if study.limits == "off":
        text += " Voltage and loading limits were not enforced."
    if not result.within_limits:
        text += " The plan breaks the study’s limits: see the warnings."
    return text

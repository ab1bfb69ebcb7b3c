"""The verdict, and what the plan does, costs, saves and cures. The screen and the page share it."""

import re
from collections import Counter
from collections.abc import Iterator

from varplan.core.planning.devices import action_words
from varplan.core.report.notation import (
    counted,
    exact,
    listed,
    money,
    number,
    percent_change,
    shared_decimals,
    years,
)
from varplan.models.result import Figures, Result, Verdict
from varplan.models.scenarios import Headroom
from varplan.models.study import Study

_VERDICTS: dict[Verdict, str] = {
    "build": "Build this plan.",
    "review": "Build this plan once these points are checked.",
    "hold": "Do not build this plan as it stands.",
    "none": "Change nothing.",
}
_OPTION = re.compile(r"(?<![\w-])--[a-z][a-z-]+")
_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z`]|--)")


def has_changes(result: Result) -> bool:
    return bool(result.actions_now or result.removed_banks)


def verdict_sentence(result: Result) -> str:
    if result.verdict == "none" and result.actions:
        return "Change nothing yet."
    if result.verdict == "none" and result.search.stopped_by in ("time", "solves"):
        return "No advice: the search was cut short."
    return _VERDICTS[result.verdict]


def first_warnings(result: Result) -> list[str]:
    """What a reader must know before anything else."""
    trial = result.over_time
    failed = [trial.message] if trial and not trial.survives else []
    return [*map(str, result.model_faults), *failed]


def verdict_reasons(result: Result) -> list[str]:
    return [reason for reason in result.verdict_reasons if reason not in first_warnings(result)]


def without_options(reason: str) -> str:
    """For a reader who will not run varplan: less the sentences that say what to type."""
    first, *others = _SENTENCE_END.split(reason)
    first = _OPTION.sub(lambda found: f"the setting “{found[0][2:].replace('-', ' ')}”", first)
    return " ".join([first, *(s for s in others if not _OPTION.search(s) and "`" not in s)])


def other_warnings(result: Result) -> list[str]:
    """Those that the verdict has not already given."""
    said = {*result.verdict_reasons, *first_warnings(result)}
    return [warning for warning in result.warnings if warning not in said]


def headline(study: Study, result: Result) -> str:
    """The whole plan in one sentence. It is an order only if varplan advises the plan."""
    judged = study.banks is not None
    if not has_changes(result):
        return "Your plan changes nothing." if judged else "The plan changes nothing."
    counts = Counter(action.kind for action in result.actions_now)
    counts["remove"] = counts["remove"] or len(result.removed_banks)
    described = judged or result.verdict not in ("build", "review")
    parts = [
        f"{words.description if described else words.order}"
        f" {_new_banks(result) if kind == 'add' else counted(count, words.thing)}"
        for kind, words in action_words().items()
        if (count := counts[kind])
    ]
    text = listed(parts)
    if described:
        return f"{'Your' if judged else 'The'} plan {text}."
    return f"{text[0].upper()}{text[1:]}."


def _new_banks(result: Result) -> str:
    banks = result.banks
    kvar = exact(round(sum(bank.kvar for bank in banks), 6))
    if len(banks) == 1:
        return f"one {banks[0].mode} bank of {kvar} kvar at bus {banks[0].label}"
    modes = {bank.mode for bank in banks}
    return f"{len(banks)} {modes.pop() + ' ' if len(modes) == 1 else ''}banks ({kvar} kvar in all)"


def summary_lines(study: Study, result: Result) -> Iterator[tuple[str, str]]:
    """Each with its label."""
    if has_changes(result):
        yield "Work", headline(study, result)
        yield "Cost", _cost(result)
        yield "Saving", f"{_saving(result)} {_customers_energy(study, result)}".strip()
    yield "Losses", _losses(result)
    yield "Limits", _limits(study, result)
    if later := [action for action in result.actions if action.year]:
        cost = money(sum(action.cost for action in later), result.economics.currency)
        when = listed([str(year) for year in sorted({action.year for action in later})])
        yield "Later", f"{counted(len(later), 'more action')} for {cost}, in year {when}."
    if growth := _growth(result):
        yield "Growth", growth


def _growth(result: Result) -> str:
    texts = []
    if result.headroom:
        before, after = map(_headroom, result.headroom)
        texts.append(f"At its peak the feeder {before}.")
        texts += [f"With the plan it {after}."] * has_changes(result)
    if result.holds_until_year is not None:
        texts.append(f"The limits that are met now hold until year {result.holds_until_year}.")
        texts.append(result.holds_until_because)
    return " ".join(texts)


def _headroom(room: Headroom) -> str:
    if room.load_pct is None:
        return f"is limited by {room.bound} even at light load"
    if not room.bound:
        return f"can take over {room.load_pct:.0f}% more load"
    amount = f"about {abs(room.load_pct):.0f}%"
    if room.load_pct < 0:
        return f"has {amount} too much load for {room.bound}"
    return f"can take {amount} more load, limited by {room.bound}"


def break_even(result: Result) -> str:
    """How far the prices can move before the plan stops paying. Empty if it does not pay."""
    economics = result.economics
    if (cost := economics.break_even_installed_cost) is None:
        return ""
    text = f"It pays for as long as it costs under {money(cost, economics.currency)}"
    if (pct := economics.break_even_energy_price_pct) is None:
        return f"{text}, whatever the price of energy."
    way = "cheaper" if pct < 0 else "dearer"
    return f"{text}, or energy is no more than {abs(pct):.0f}% {way}."


def _cost(result: Result) -> str:
    economics = result.economics
    once = money(economics.installed_cost, economics.currency)
    yearly = money(economics.annual_bank_cost, economics.currency)
    upkeep = " with upkeep" * bool(economics.annual_maintenance)
    return f"{once}, which is {yearly} a year{upkeep}."


def _saving(result: Result) -> str:
    economics = result.economics
    yearly = money(abs(economics.annual_saving), economics.currency)
    if economics.annual_saving <= 0:
        text = f"None: with its own cost, the plan costs {yearly} a year more than today."
        if economics.annual_repair_value > 0:
            worth = money(economics.annual_repair_value, economics.currency)
            text += f" It buys better voltage, worth {worth} a year at the violation price."
        return text
    is_scaled = 0 < (result.base.loss_kwh or 0) < 0.9 * result.base.annual_loss_kwh
    text = f"{yearly} a year after that cost{', estimated from part of a year' * is_scaled}."
    if economics.payback_years is not None:
        text += f" It pays back in {years(economics.payback_years)}."
    if economics.annual_saving_range:
        least, most = (money(end, economics.currency) for end in economics.annual_saving_range)
        text += f" With the load a little lower or higher, it saves {least} to {most}."
    return text


def _customers_energy(study: Study, result: Result) -> str:
    """Loads follow their voltage, and the change can be worth more than the saving."""
    economics = result.economics
    kwh, cost = economics.annual_customer_kwh_change, economics.annual_customer_energy_cost
    if kwh is None or cost is None or abs(cost) < 0.5:
        return ""
    drawn = f"Customers draw {number(abs(kwh))} kWh a year {'more' if kwh > 0 else 'less'}"
    drawn += ", net of what they generate" * economics.customer_kwh_is_net
    if study.retail_price is not None:
        return f"{drawn}. The saving counts both its purchase and its sale."
    counts = "counts" if study.bills_supply else "does not count"
    return f"{drawn}, worth {money(abs(cost), economics.currency)}, which the saving {counts}."


def _losses(result: Result) -> str:
    base, plan = result.base, result.plan
    # Unless a whole year was solved, a year's energy is scaled from less.
    estimated = " an estimated" * (base.loss_kwh != base.annual_loss_kwh)
    if not has_changes(result):
        kw, kwh = number(base.loss_kw), number(base.annual_loss_kwh)
        return f"{kw} kW at their peak, and{estimated} {kwh} kWh a year."
    change_kwh = plan.annual_loss_kwh - base.annual_loss_kwh
    share = percent_change(base.annual_loss_kwh, plan.annual_loss_kwh, signed=False)
    decimals = shared_decimals(base.loss_kw, plan.loss_kw)
    return (
        f"They {'rise' if change_kwh > 0 else 'fall'} by{estimated}"
        f" {number(abs(change_kwh))} kWh a year{f' ({share})' if share else ''}, and their peak"
        f" goes from {number(base.loss_kw, decimals)} to {number(plan.loss_kw, decimals)} kW."
    )


def voltage_limits(study: Study, stated: str) -> str:
    return stated or "{:g} to {:g} pu".format(*study.band)


def nodes_outside(study: Study, figures: Figures) -> tuple[int, str]:
    """The count that the study goes by, and what it counts."""
    if study.voltage_at == "service" and figures.service_violations is not None:
        return figures.service_violations, "service node"
    return figures.voltage_violations, "node"


def _limits(study: Study, result: Result) -> str:
    base, plan = result.base, result.plan
    (before, noun), (after, _) = nodes_outside(study, base), nodes_outside(study, plan)
    low, high, what = plan.vmin_pu, plan.vmax_pu, "Voltages"
    if noun != "node" and plan.service_vmin_pu and plan.service_vmax_pu:
        low, high, what = plan.service_vmin_pu, plan.service_vmax_pu, "Service voltages"
    changed = has_changes(result)
    texts = [
        _count_change(before, after, noun, "outside the voltage limits", changed)
        or f"No {noun} is outside the voltage limits.",
        f"{what} run from {low:.3f} to {high:.3f} pu.",
        _count_change(base.overloads, plan.overloads, "line or transformer", "overloaded", changed),
    ]
    if count := result.cures_without_margin:
        texts.insert(1, f"The cure has no margin at {counted(count, 'node')}.")
    if failing := [c.name for c in result.checks if c.fails_today and not c.informs]:
        texts.append(
            f"Today the feeder fails the {listed(failing)} check{'s' * (len(failing) > 1)}."
        )
    if study.limits == "off":
        texts.append("Voltage limits were not enforced.")
    return " ".join(filter(None, texts))


def _count_change(before: int, after: int, noun: str, state: str, changed: bool) -> str:
    if not before and not after:
        return ""
    plural = noun.replace(" or ", "s and ") + "s"
    if not after:
        which = f"all {before:,} {plural} that are" if before > 1 else f"the one {noun} that is"
        return f"It cures {which} {state} today."
    text = f"{counted(after, noun, plural)} {'is' if after == 1 else 'are'} {state}"
    if before == after:
        return text + (", as many as today." if changed else ".")
    return f"{text}, {'down' if after < before else 'up'} from {before:,} today."


def potential_sentence(result: Result) -> str:
    """How much there was to gain. Empty if that was not estimated."""
    if not (potential := result.potential):
        return ""
    base_kwh, kwh = result.base.annual_loss_kwh, potential.annual_loss_saving_kwh
    share = percent_change(base_kwh, base_kwh - kwh, signed=False)
    text = (
        "Free, continuously adjustable vars at every candidate would save an estimated"
        f" {number(kwh)} kWh of losses a year{f' ({share})' if share else ''}, worth"
        f" {money(potential.annual_loss_saving, result.economics.currency)}."
    )
    if not has_changes(result) or (got := potential.plan_share_pct) is None:
        return text
    if got <= 0:
        return f"{text} The plan saves none of that energy."
    if got < 100.5:
        return f"{text} The plan saves {number(got, 0)}% of that energy."
    if len(result.actions_now) > len(result.banks):
        return f"{text} The plan saves more, as that estimate changes no setting."
    return f"{text} The plan saves more, so that estimate is on the low side."

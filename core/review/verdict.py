"""The verdict on a plan, and the reasons for it. The screen and the report both quote these."""

from collections.abc import Iterator, Sequence

import numpy as np

from varplan.core.planning.limits import TRIFLE_PU
from varplan.core.planning.problem import Problem
from varplan.core.review.verification import Verified
from varplan.core.review.violations import find_violations
from varplan.models.money import in_money
from varplan.models.result import Alternative, Check, Result, Verdict
from varplan.models.solves import power_factor

# A plan that fails one of these can damage equipment or be seen by customers.
_GRAVE_CHECKS = "voltage-step", "bank-voltage"
_LEAST_NAMED, _HOURS_NAMED = 1.0, 5
# Why a plan that gains, and breaks nothing, was not chosen.
TOO_LITTLE = "its gain is too small for so involved a change"
UNCONFIRMED = "the search did not confirm its gain over the whole horizon"
_PF_CURES = {
    "lags": "Allow more or larger banks, with --max-banks or --sizes",
    "leads": "Switch banks off then, or use smaller steps: more kvar is no cure",
}
_BOUNDS: dict[str | None, str] = {"time": "--time-limit", "solves": "--max-solves"}


def verdict_of(
    problem: Problem,
    verified: Verified,
    result: Result,
    faults: Sequence[str],
    doubts: Sequence[str],
) -> tuple[Verdict, tuple[str, ...]]:
    """`faults` are failed self-checks, and `doubts` what else the user has to confirm."""
    wrong = [str(fault) for fault in result.model_faults]
    if not verified.plan and not verified.breaches:
        return "none", (*wrong, *_why_nothing(problem, result), *faults, *doubts)
    blocking = [*faults, *_blocking(problem, verified, result)]
    to_check = [*_to_check(problem, verified, result), *doubts]
    reasons = tuple(dict.fromkeys([*wrong, *blocking, *to_check]))
    if blocking or not all(fault.mended for fault in result.model_faults):
        return "hold", reasons
    return ("review" if reasons else "build"), reasons


def _cures(result: Result) -> bool:
    base, plan = result.base, result.plan
    return (
        plan.voltage_violations < base.voltage_violations
        or (plan.violation_kw or 0) < (base.violation_kw or 0)
        or plan.overloads < base.overloads
        or result.economics.annual_repair_value > 0
    )


def _blocking(problem: Problem, verified: Verified, result: Result) -> Iterator[str]:
    if result.over_time and not result.over_time.survives:
        yield result.over_time.message
    if verified.breaches:
        yield f"It breaks the limits: {'; '.join(verified.breaches)}."
    yield from _power_factor_hours(problem, verified)
    for check in result.checks:
        if not check.passed and (check.enforced or check.name in _GRAVE_CHECKS):
            yield _with_cause(check)
    economics = result.economics
    if economics.annual_saving < 0 and not _cures(result) and not _breaks_limits_today(problem):
        loss = in_money(-economics.annual_saving, economics.currency)
        yield f"It costs {loss} a year more than it saves, and leaves no fewer violations."


def _power_factor_hours(problem: Problem, verified: Verified) -> Iterator[str]:
    """The steps that fall short of min_pf. Those that lead need less, and those that lag more."""
    series, horizon = verified.series, problem.horizon
    kva = problem.meter.kva(series)
    short = np.where(series.is_settled, problem.limits.pf_shortfall(kva), 0)
    for word, side in (("lags", kva.imag > 0), ("leads", kva.imag < 0)):
        if len(steps := np.flatnonzero((short > 0) & side)):
            worst = steps[np.argsort(-short[steps], kind="stable")][:_HOURS_NAMED].tolist()
            named = ", ".join(f"{horizon.when(s)} ({power_factor(kva)[s]:.3f})" for s in worst)
            hours = f"for {horizon.weights_h[steps].sum():,g} hours, at worst " * (len(steps) > 1)
            yield (
                f"The power factor {word} beyond {problem.study.min_pf:g} {hours}at {named}."
                f" {_PF_CURES[word]}. If it is only billed, --billed-pf prices it instead."
            )


def _breaks_limits_today(problem: Problem) -> bool:
    """If it breaks an enforced one, a plan is needed whatever it costs."""
    series = problem.reference
    kva = problem.meter.kva(series)[series.settled]
    return problem.limits.violation(series.lowest, series.highest, kva) > 0


def _to_check(problem: Problem, verified: Verified, result: Result) -> Iterator[str]:
    """The weightiest first: harm to customers, money, wear, and then what is only in doubt."""
    economics = result.economics
    yield from _harm(problem, verified)
    met = _breaks_limits_today(problem) and not verified.violations
    if economics.annual_saving < 0 and (_cures(result) or met):
        loss = in_money(-economics.annual_saving, economics.currency)
        yield (
            f"It costs {loss} a year more than it saves. It is bought for the limits that it meets."
        )
    yield from (action.doubt for action in verified.plan if action.doubt)
    yield from _busier_banks(problem, result)
    # What customers draw has a reason of its own, by its weight.
    for check in result.checks:
        if check.warns and not (check.enforced or check.name in (*_GRAVE_CHECKS, "source-energy")):
            yield _with_cause(check)
    drawn = economics.annual_customer_energy_cost or 0
    if abs(drawn) > max(economics.annual_loss_saving, 0) and abs(drawn) >= _LEAST_NAMED:
        worth = in_money(abs(drawn), economics.currency)
        if not problem.study.bills_supply:
            how = f" at the {'higher' if drawn > 0 else 'lower'} voltage"
            how = ", net of what they generate" if economics.customer_kwh_is_net else how
            yield (
                f"Customers draw {worth} a year {'more' if drawn > 0 else 'less'} energy{how},"
                " which is more than the losses saved. --objective energy or --retail-price"
                " counts it."
            )
    if problem.study.controls == "frozen" and problem.circuit.controls:
        yield "It was planned with the model's controls frozen. Confirm it with --controls live."
    if problem.horizon.assumed:
        yield "The load cycle is assumed. Confirm the plan on measured load, with --profile."
    elif problem.is_snapshot:
        yield "It was planned for one load level. Confirm it over time, with `varplan plan`."


def _with_cause(check: Check) -> str:
    """Its message, which says whether the plan is the cause."""
    if check.value is None or check.fails_today:
        return check.message
    return f"{check.message} The plan causes this."


def _harm(problem: Problem, verified: Verified) -> Iterator[str]:
    """What the plan causes or worsens. What it cures elsewhere does not cancel that."""
    found = find_violations(problem, verified.series, ())
    moved = {one: abs((one.after.value or 0) - (one.before.value or 0)) for one in found}
    harmed = [one for one in found if one.status == "caused"]
    harmed += [one for one in found if one.status == "worsened" and moved[one] > TRIFLE_PU]
    nodes = [one for one in harmed if one.kind != "overload"]
    if caused := {one.element for one in nodes if one.service and one.status == "caused"}:
        yield (
            f"It takes {len(caused):,} of the service nodes outside the voltage limits, which"
            " are within them today."
        )
    others = {one.element for one in nodes} - caused
    if others and problem.study.limits in ("off", "repair"):
        yield (
            f"At {len(others):,} of the {'other ' * bool(caused)}nodes, the voltage leaves its"
            " limits, or is outside them today and moves further outside."
        )
    if overloaded := len(harmed) - len(nodes):
        yield (
            f"It takes {overloaded:,} of the lines and transformers above their rating, or further"
            " above."
        )


def _busier_banks(problem: Problem, result: Result) -> Iterator[str]:
    """The limit on operations binds only the banks that the plan switches."""
    limit = problem.study.max_operations
    for bank in result.existing_banks:
        before = bank.before.max_operations_per_day or 0
        after = (bank.after.max_operations_per_day or 0) if bank.after else 0
        if limit and after > max(before, limit):
            yield (
                f"With it, {bank.name} operates up to {after} times in a day, against {before}"
                f" today and a limit of {limit}."
            )


def _why_nothing(problem: Problem, result: Result) -> Iterator[str]:
    """Each sentence claims only what the search has shown."""
    study, space = problem.study, problem.space
    if study.banks is not None:
        yield "The plan changes nothing."
        return
    what = "bank or change of settings" if space.free_devices else "bank"
    if not space.room and space.free_devices:
        what = "change of settings"
    if flag := _BOUNDS.get(result.search.stopped_by):
        yield (
            f"The search was stopped by {flag} before it found a plan. A longer one may find some."
        )
    elif space.room or space.free_devices:
        bounds = {
            "the limits": study.limits != "off",
            "the checks": study.checks.enforce,
            "the budget": study.budget is not None,
        }
        within = " and ".join(name for name, applies in bounds.items() if applies)
        rival = result.best_rejected
        gains = rival and rival.rejected_because in (TOO_LITTLE, UNCONFIRMED)
        gain = "brings a clear gain" if gains else problem.objective.gain
        yield f"No {what} was found that {gain}{f' within {within}' if within else ''}."
    elif study.max_banks:
        yield "The study leaves no place or budget for any bank."
    else:
        yield "No bank is added, as max_banks is 0."
    if result.best_rejected:
        yield _rejected(result.best_rejected, study.currency)
    worth = in_money(result.base.annual_cost, study.currency)
    text = f"Today the cost of {problem.money.priced} is {worth} a year"
    if result.potential:
        most = in_money(result.potential.annual_loss_saving, study.currency)
        text += f", and free vars at every candidate would cut the losses by an estimated {most}"
    yield f"{text}."


def _rejected(plan: Alternative, currency: str) -> str:
    cost, net = (in_money(abs(v), currency) for v in (plan.installed_cost, plan.annual_saving))
    text = f"The best plan rejected is this. {' '.join(plan.summaries)} It costs {cost} and would"
    verb, joint = ("save", "but") if plan.annual_saving > 0 else ("lose", "and")
    text += f" {verb} {'an estimated ' * plan.estimated}{net} a year"
    return f"{text}, {joint} {plan.rejected_because}." if plan.rejected_because else f"{text}."

"""Solve a plan from its exported files, in a fresh circuit, and hold it against the study."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from varplan.core.feeder.export import starting_from
from varplan.core.planning.actions.action import Action, Plan, installed_cost
from varplan.core.planning.actions.new_bank import BankAction, bank_actions, new_banks
from varplan.core.planning.built_plan import BuiltPlan, build_plan
from varplan.core.planning.controls.switching import operations_per_day
from varplan.core.planning.day_evaluator import DayEvaluator
from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.limits import Limits
from varplan.core.planning.problem import Problem
from varplan.core.planning.signals import feed_rows
from varplan.core.progress import Progress
from varplan.core.review.hunting import hunts_in_sweep
from varplan.core.review.self_checks import fails_to_repeat, new_trips
from varplan.models.bank import Bank
from varplan.models.circuit import Ints
from varplan.models.equipment import BankService
from varplan.models.result import Check
from varplan.models.solves import (
    Deck,
    DivergedError,
    RecordedChannels,
    StartState,
    TimeSeriesResult,
    power_factor,
)

_STEPS_LEARNT = 4


def fails(check: Check) -> str:
    return f"it fails the {check.name} check"


@dataclass(frozen=True)
class Verified:
    """A plan with its figures: the exported files, solved at every step."""

    built: BuiltPlan
    deck: Deck
    """The built plan's, made to start from a settled day if it has to."""
    series: TimeSeriesResult
    channels: RecordedChannels
    """What `series` recorded."""
    banks_by_action: Mapping[Action, Bank]
    """With what the simulation saw of their switching."""
    breaches: tuple[str, ...] = ()
    """The limits that it breaks, in words."""
    missed_steps: tuple[int, ...] = ()
    """Where the breaches are at their worst."""
    checks: tuple[Check, ...] = ()
    """The enforced ones, once they have been made."""

    @property
    def violations(self) -> tuple[str, ...]:
        """All that rules it out."""
        return *self.breaches, *(fails(check) for check in self.checks if not check.passed)

    @property
    def plan(self) -> Plan:
        return self.built.plan

    @property
    def banks(self) -> tuple[Bank, ...]:
        """The new ones."""
        return tuple(self.banks_by_action[action] for action in new_banks(self.plan))

    @property
    def steps_on(self) -> Ints:
        """By time step and new bank, as read back from the engine."""
        on = [self.built.steps_on(action, self.series) for action in new_banks(self.plan)]
        return np.array(on, int).reshape(len(on), len(self.series.loss_kw)).T


@dataclass(frozen=True)
class Failure:
    """A plan that could not be solved."""

    reason: str
    missed_steps: tuple[int, ...] = ()
    controllers_hunt: bool = False


def built_and_swept(evaluator: Evaluator, plan: Plan) -> BuiltPlan | Failure:
    """The quick part of verifying: its controls can be set, and do not hunt at any load."""
    settings = evaluator.design(plan)
    if settings.infeasible_reason:
        return Failure(settings.infeasible_reason)
    built = build_plan(evaluator.problem, plan, settings)
    hunting = hunts_in_sweep(evaluator, built)
    return Failure(hunting, controllers_hunt=True) if hunting else built


def verify(evaluator: Evaluator, plan: Plan, progress: Progress, stage: str) -> Verified | Failure:
    problem = evaluator.problem
    if plan:
        progress.stage(stage, problem.step_count)
    if isinstance(built := built_and_swept(evaluator, plan), Failure):
        return built

    deck, series, channels = problem.reference_deck, problem.reference, problem.channels
    horizon = problem.horizon
    if plan:
        channels, engines = built.channels, evaluator.engines
        try:
            for start in _starts(evaluator, built):
                first = starting_from(built.deck, start)
                deck, series = problem.simulate(first, channels, engines, progress, stage)
                if not series.next_start:
                    series = replace(series, settled_from=series.settled_from or start)
                    break
        except DivergedError as error:
            return Failure(f"it does not converge at {horizon.when(error.step)}", (error.step,))
    for trip in new_trips(problem.reference, series):
        return Failure(
            f"it makes {trip.devices[0]} operate at {horizon.when(trip.step)}", (trip.step,)
        )
    if failure := _hunting(problem, built, series):
        return failure

    banks: dict[Action, Bank] = {a: _as_run(problem, built, a, series) for a in bank_actions(plan)}
    texts, steps = limit_violations(problem, problem.limits, series)
    study = problem.study
    texts += [
        f"the bank at {bank.bus} operates {count} times in a day, above {study.max_operations}"
        for bank in banks.values()
        if (count := bank.max_operations_per_day or 0) > (study.max_operations or count)
    ]
    if study.max_operations and horizon.chronological and problem.space.coordinated:
        steps += _busiest_days(problem, built, series)
    searched = study.banks is None and plan != problem.space.pinned
    if searched and fails_to_repeat(problem.reference, series):
        texts.append("its banks do not settle into a cycle that repeats")
    if (cost := installed_cost(plan)) > problem.space.budget:
        texts.append(f"it costs {cost:,.0f}, above the budget of {study.budget:,.0f}")
    return Verified(built, deck, series, channels, banks, tuple(texts), tuple(steps))


def _starts(evaluator: Evaluator, built: BuiltPlan) -> list[StartState | None]:
    """If the search saw it settle in a later round, the first is solved only if none repeats."""
    run = evaluator.known_run(built.plan) if isinstance(evaluator, DayEvaluator) else None
    start = run.series.settled_from if run else None
    return [start, None] if start else [None]


def _hunting(problem: Problem, built: BuiltPlan, series: TimeSeriesResult) -> Failure | None:
    """The model's own controls may hunt as often as they do with no plan, and no more."""
    when, known = problem.horizon.when, problem.reference.hunting
    new = [step for step in series.hunting if step not in known]
    ours = built.switched_capacitors
    for step, devices in series.hunting.items():
        if (step in new and built.sets_any(devices)) or not ours.isdisjoint(
            map(str.lower, devices)
        ):
            return Failure(f"its controls hunt at {when(step)}", (step,), controllers_hunt=True)
    if not len(series.settled) or len(series.hunting) > len(known):
        new = new or [*series.hunting]
        names = ", ".join(series.hunting[new[0]]) or "a control of the model"
        return Failure(f"it makes {names} hunt at {when(new[0])}", tuple(new[:_STEPS_LEARNT]))
    return None


def _busiest_days(problem: Problem, built: BuiltPlan, series: TimeSeriesResult) -> list[int]:
    """A step of the day on which each bank that operates too often does so most."""
    days, steps = problem.horizon.days(), []
    for action in bank_actions(built.plan):
        operations = operations_per_day(built.steps_on(action, series), days)
        if operations.max() > (problem.study.max_operations or 0):
            steps.append(int(np.argmax(days - days[0] == operations.argmax())))
    return steps


def bank_service(problem: Problem, steps_on: Ints) -> BankService:
    horizon = problem.horizon
    hours = float(horizon.weights_h @ (steps_on > 0))
    seen: dict[str, float] = {"in_service_pct": 100 * hours / horizon.weights_h.sum()}
    if not problem.is_snapshot:
        seen["hours_on"] = hours
    if horizon.chronological:
        operations = operations_per_day(steps_on, horizon.days(), bool(horizon.repeat_h))
        seen["max_operations_per_day"] = int(operations.max())
        seen["mean_operations_per_day"] = operations.sum() / max(horizon.weights_h.sum() / 24, 1)
    return BankService.model_validate(seen)


def _as_run(
    problem: Problem, built: BuiltPlan, action: BankAction, series: TimeSeriesResult
) -> Bank:
    bank = built.banks[action]
    seen = bank_service(problem, built.steps_on(action, series)).model_dump()
    del seen["in_service_pct"]
    if (
        bank.controller
        and bank.controller.type == "pf"
        and action.site.feed
        and not problem.is_snapshot
    ):
        rows = feed_rows(problem.feeder, action.site)
        kva = series.terminal_kva[:, built.channels.terminals.index(rows)]
        short = (kva.imag > 0) & (power_factor(kva) < problem.study.pf_target)
        seen["hours_below_target_pf"] = float(problem.horizon.weights_h @ short)
    return bank.model_copy(update=seen)


def limit_violations(
    problem: Problem, limits: Limits, series: TimeSeriesResult
) -> tuple[list[str], list[int]]:
    """The worst of each kind in words, and the steps at which they happen."""
    when, texts, steps = problem.horizon.when, [], []
    for excess, readings, at, bounds in (
        (limits.low - series.lowest, series.lowest, series.lowest_step, limits.low),
        (series.highest - limits.high, series.highest, series.highest_step, limits.high),
    ):
        broken = np.flatnonzero(excess > 0)
        broken = broken[np.argsort(-(excess * limits.weight)[broken], kind="stable")]
        steps += list(dict.fromkeys(at[broken].tolist()))[:_STEPS_LEARNT]
        for quantity in broken[:1].tolist():
            reading = _reading(problem, quantity, readings[quantity], bounds[quantity])
            others = f" (and {len(broken) - 1:,} more like it)" if len(broken) > 1 else ""
            texts.append(f"at {when(at[quantity])}, {reading}{others}")
    kva = problem.meter_kva(series)
    if (shortfall := limits.pf_shortfall(kva[series.settled])).max() > 0:
        steps.append(step := int(series.settled[shortfall.argmax()]))
        texts.append(
            f"at {when(step)}, the power factor at {problem.meter.label} is"
            f" {power_factor(kva)[step]:.4f}, below min_pf {limits.min_pf:g}"
        )
    return texts, steps


def _reading(problem: Problem, quantity: int, value: float, bound: float) -> str:
    feeder = problem.feeder
    if quantity < feeder.monitored.voltages.stop:
        bus = feeder.quantity_bus(quantity)
        return f"bus {bus} is at {value:.4f} pu against a limit of {bound:.4f}"
    return (
        f"{feeder.quantity_branch(quantity)} carries {value:.1%} of its rating against {bound:.1%}"
    )

"""Solve a plan from its exported files, in a fresh circuit, and hold it against the study."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from varplan.core.feeder.export import starting_from
from varplan.core.feeder.feeder import Feeder
from varplan.core.planning.actions.action import Action, Plan, installed_cost
from varplan.core.planning.actions.new_bank import BankAction, bank_actions, new_banks
from varplan.core.planning.baseline import Run
from varplan.core.planning.built_plan import BuiltPlan
from varplan.core.planning.controls.design import NoControlError
from varplan.core.planning.controls.switching import operations_per_day
from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.judgement import Judgement, combine
from varplan.core.planning.problem import Problem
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
    SolveFailure,
    StartState,
    TimeSeriesResult,
    power_factor,
)

_STEPS_LEARNT = 4
_WIDENINGS = 1.0, 1.5, 2.5, 4.0
TROUBLES = {
    SolveFailure.DIVERGED: "does not converge",
    SolveFailure.HUNTING: "makes controls hunt",
    SolveFailure.CRASHED: "crashes the OpenDSS engine",
    SolveFailure.TRIPPED: "makes a fuse, recloser or relay operate",
}


def fails(check: Check) -> str:
    return f"it fails the {check.name} check"


@dataclass(frozen=True)
class Verified:
    """A plan with its figures: the exported files, solved at every step."""

    built: BuiltPlan
    deck: Deck
    """The built plan's, made to start from a settled day if it has to."""
    runs: tuple[Run, ...]
    """In each of the study's scenarios. The first is of the whole horizon."""
    judgement: Judgement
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
    def series(self) -> TimeSeriesResult:
        return self.runs[0].series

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
    at_fault: tuple[int, ...] = ()
    """The subject of the device that hunts in the sweep."""


def _steady_plans(evaluator: Evaluator, plan: Plan) -> Iterator[BuiltPlan | Failure]:
    """The plan with ever wider dead bands, or why its controls fail with each."""
    given = (action.type.switching for action in bank_actions(plan) if action.switched)
    has_bands = any(not switching.controller for switching in given)
    for widening in _WIDENINGS[: None if has_bands else 1]:
        try:
            built = evaluator.designer.build(plan, *[widening] * (widening > 1))
        except NoControlError as error:
            yield Failure(str(error))
            return
        if not (hunting := hunts_in_sweep(evaluator, built)):
            yield built
            continue
        scale, name = hunting
        reason, at_fault = f"{name} hunts at {scale:.0%} of load", evaluator.subjects(built, [name])
        yield Failure(reason, controllers_hunt=True, at_fault=at_fault)
        if name.lower() not in built.switched_capacitors:  # its band is not ours to widen
            return


def steady_plan(evaluator: Evaluator, plan: Plan) -> BuiltPlan | Failure:
    """The quick part of verifying: its controls can be set, and do not hunt at any load."""
    for found in _steady_plans(evaluator, plan):
        if isinstance(found, BuiltPlan):
            break
    return found


def verify(evaluator: Evaluator, plan: Plan, progress: Progress, stage: str) -> Verified | Failure:
    """Its dead bands are widened for as long as its controls hunt."""
    if plan:
        progress.stage(stage, evaluator.problem.step_count)
    for built in _steady_plans(evaluator, plan):
        found = built if isinstance(built, Failure) else _solved(evaluator, built, progress, stage)
        if not (isinstance(found, Failure) and found.controllers_hunt):
            break
    return found


def _solved(
    evaluator: Evaluator, built: BuiltPlan, progress: Progress, stage: str
) -> Verified | Failure:
    problem, plan = evaluator.problem, built.plan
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
    runs, others = [Run(evaluator.whole, series)], evaluator.scenarios[1:]
    study, texts = problem.study, list[str]()
    if failure := _hunting(built, runs[0], is_whole=True):
        return failure
    for scenario, run in zip(others, next(evaluator.solver.runs([built], others)), strict=True):
        if isinstance(run, SolveFailure):
            failure = Failure(f"in {scenario.name}, it {TROUBLES[run]}")
        else:
            failure = _hunting(built, run, is_whole=False)
            runs.append(run)
        # A given plan has its figures all the same, unless they hang on a run that failed.
        if failure and (study.banks is None or (scenario.share and isinstance(run, SolveFailure))):
            return failure
        texts += [failure.reason] if failure else []

    banks: dict[Action, Bank] = {a: _as_run(problem, built, a, series) for a in bank_actions(plan)}
    steps = limit_violations(runs[0])[1]
    for run in runs:
        found = limit_violations(run)[0] + [
            f"the bank at {action.site.name} operates {count} times in a day, above"
            f" {study.max_operations}"
            for action, count in run.most_operations(built).items()
            if count > (study.max_operations or count)
        ]
        texts += found if run is runs[0] else [f"in {run.scenario.name}, {t}" for t in found]
    if study.max_operations and horizon.chronological:
        steps += _busiest_days(problem, built, series)
    searched = study.banks is None and plan != problem.space.pinned
    if searched and fails_to_repeat(problem.reference, series):
        texts.append("its banks do not settle into a cycle that repeats")
    if (cost := installed_cost(plan)) > problem.space.budget:
        texts.append(f"it costs {cost:,.0f}, above the budget of {study.budget:,.0f}")
    judgement = combine(problem, runs)
    return Verified(
        built, deck, tuple(runs), judgement, channels, banks, tuple(texts), tuple(steps)
    )


def _starts(evaluator: Evaluator, built: BuiltPlan) -> list[StartState | None]:
    """If the search saw it settle in a later round, the first is solved only if none repeats."""
    is_found = evaluator.solves_horizon and evaluator.problem.study.banks is None
    own = evaluator.scenarios[0]
    run = (
        evaluator.solver.run(built, own) if is_found and evaluator.problem.settles_over_h else None
    )
    start = run.series.settled_from if isinstance(run, Run) else None
    return [start, None] if start else [None]


def _hunting(built: BuiltPlan, run: Run, is_whole: bool) -> Failure | None:
    hunting, steps = run.new_hunting(built), run.scenario.sample.steps
    if not len(run.series.settled):
        hunting = hunting or dict(run.series.hunting)
    if not hunting:
        return None
    ours = [step for step, names in hunting.items() if built.sets_any(names)]
    step = (ours or [*hunting])[0]
    when = run.baseline.problem.horizon.when(steps[step]) + f" in {run.scenario.name}" * (
        not is_whole
    )
    missed = tuple((ours or [*hunting])[:_STEPS_LEARNT]) * is_whole
    if ours:
        return Failure(f"its controls hunt at {when}", missed, controllers_hunt=True)
    names = ", ".join(hunting[step]) or "a control of the model"
    return Failure(f"it makes {names} hunt at {when}", missed)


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
        rows = action.site.feed_rows(problem.circuit)
        kva = series.terminal_kva[:, built.channels.terminals.index(rows)]
        short = (kva.imag > 0) & (power_factor(kva) < problem.study.pf_target)
        seen["hours_below_target_pf"] = float(problem.horizon.weights_h @ short)
    return bank.model_copy(update=seen)


def limit_violations(run: Run) -> tuple[list[str], list[int]]:
    """The worst of each kind in words, and the steps of the run at which they happen."""
    problem, limits, series = run.baseline.problem, run.baseline.limits, run.series
    feeder, texts, steps = run.baseline.network.feeder, [], []

    def when(step: int) -> str:
        return problem.horizon.when(run.scenario.sample.steps[step])

    for excess, readings, at, bounds in (
        (limits.low - series.lowest, series.lowest, series.lowest_step, limits.low),
        (series.highest - limits.high, series.highest, series.highest_step, limits.high),
    ):
        broken = np.flatnonzero(excess > 0)
        broken = broken[np.argsort(-(excess * limits.weight)[broken], kind="stable")]
        steps += list(dict.fromkeys(at[broken].tolist()))[:_STEPS_LEARNT]
        unbalances = feeder.monitored.unbalances  # their own check tells of those
        broken = broken[(broken < unbalances.start) | (broken >= unbalances.stop)]
        for quantity in broken[:1].tolist():
            reading = _reading(feeder, quantity, readings[quantity], bounds[quantity])
            others = f" (and {len(broken) - 1:,} more like it)" if len(broken) > 1 else ""
            texts.append(f"at {when(at[quantity])}, {reading}{others}")
    kva = run.baseline.network.meter.kva(series)
    if (shortfall := limits.pf_shortfall(kva[series.settled])).max() > 0:
        steps.append(step := int(series.settled[shortfall.argmax()]))
        texts.append(
            f"at {when(step)}, the power factor at {problem.meter.label} is"
            f" {power_factor(kva)[step]:.4f}, below min_pf {limits.min_pf:g}"
        )
    return texts, steps


def _reading(feeder: Feeder, quantity: int, value: float, bound: float) -> str:
    if quantity < feeder.monitored.voltages.stop:
        bus = feeder.quantity_bus(quantity)
        return f"bus {bus} is at {value:.4f} pu against a limit of {bound:.4f}"
    return (
        f"{feeder.quantity_branch(quantity)} carries {value:.1%} of its rating against {bound:.1%}"
    )

"""Solve a plan from its exported files, in a fresh circuit, and hold it against the study."""

from dataclasses import dataclass

import numpy as np

from varplan.core.engine.requests import (
    SweepLoad,
)
from varplan.core.planning.controls.switching import operations_per_day
from varplan.core.planning.decision_space import Plan
from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.problem import Problem, feed_rows, simulate
from varplan.core.progress import Progress
from varplan.models.bank import Bank
from varplan.models.circuit import Ints
from varplan.models.solves import (
    Deck,
    DivergedError,
    RecordedChannels,
    TimeSeriesResult,
    power_factor,
)

_STEPS_LEARNT = 4
_SWEEP_PCT = 5, 120
_FINE_SWEEP_NODES = 1500


@dataclass(frozen=True)
class Verified:
    plan: Plan
    banks: tuple[Bank, ...]
    deck: Deck
    series: TimeSeriesResult
    """Its `bank_steps` hold the existing banks first, then each new step."""
    steps_on: Ints
    """By time step and new bank, as read back from the engine."""
    violations: tuple[str, ...] = ()
    missed_steps: tuple[int, ...] = ()
    """Where the breaches are at their worst."""


@dataclass(frozen=True)
class Failure:
    """A plan that has no figures."""

    reason: str
    missed_steps: tuple[int, ...] = ()
    controllers_hunt: bool = False


def verify(evaluator: Evaluator, plan: Plan, progress: Progress, stage: str) -> Verified | Failure:
    problem = evaluator.problem
    if infeasible_reason := evaluator.tuner.design(plan).infeasible_reason:
        return Failure(infeasible_reason)
    banks = evaluator.banks(plan)
    deck = problem.deck(banks)
    if scale := _hunts_in_sweep(evaluator, banks, deck):
        return Failure(f"its controllers hunt at {scale:.0%} of load", controllers_hunt=True)
    series, channels = problem.reference, _channels(problem, plan, banks)
    if plan:
        feeder, horizon = problem.feeder, problem.horizon
        try:
            series = simulate(feeder, horizon, deck, channels, evaluator.engines, progress, stage)
        except DivergedError as error:
            return Failure(f"it does not converge at {horizon.when(error.step)}", (error.step,))
    if failure := _hunting(problem, banks, series):
        return failure

    ends = np.cumsum([len(problem.channels.banks), *(bank.steps for bank in banks)])
    steps_on = np.zeros((len(series.loss_kw), len(banks)), int)
    for index in range(len(banks)):
        steps_on[:, index] = series.bank_steps[:, ends[index] : ends[index + 1]].sum(axis=1)
    banks = tuple(
        _as_run(problem, bank, steps_on[:, index], series, channels, plan[index][0])
        for index, bank in enumerate(banks)
    )
    violations, steps = _limit_violations(problem, plan, banks, series)
    return Verified(plan, banks, deck, series, steps_on, tuple(violations), tuple(steps))


def _by_pf(bank: Bank) -> bool:
    return bank.controller is not None and bank.controller.type == "pf"


def _channels(problem: Problem, plan: Plan, banks: tuple[Bank, ...]) -> RecordedChannels:
    sites = [problem.space.sites[s] for (s, _), b in zip(plan, banks, strict=True) if _by_pf(b)]
    return RecordedChannels(
        terminals=tuple(feed_rows(problem.feeder, site) for site in sites),
        banks=(*problem.channels.banks, *(name for bank in banks for name in bank.elements)),
    )


def _ours(banks: tuple[Bank, ...], devices: tuple[str, ...]) -> bool:
    return any(f"Capacitor.{name}" in devices for bank in banks for name in bank.elements)


def _hunts_in_sweep(evaluator: Evaluator, banks: tuple[Bank, ...], deck: Deck) -> float | None:
    """Settings that pass every step can still hunt at a load that lies between two steps."""
    if not any(bank.controller for bank in banks):
        return None
    problem, kva = evaluator.problem, evaluator.problem.reference.source_kva
    stride = 1 if len(problem.feeder.circuit.node_bus) <= _FINE_SWEEP_NODES else 2
    low, high = _SWEEP_PCT
    percents = [*range(100, low, -stride), *range(low, high, stride), *range(high, 100, -stride)]
    steps = [problem.reference.peak_step, int(kva.real.argmin()), int(kva.imag.argmax())]
    hours = dict.fromkeys(problem.horizon.hour(step) for step in steps[: 4 - stride])
    scales = [percent / 100 for percent in percents]
    found = evaluator.engines.ask(SweepLoad(deck, [*hours], scales, problem.feeder.case.translated))
    return next((scale for scale, devices in found if _ours(banks, devices)), None)


def _hunting(problem: Problem, banks: tuple[Bank, ...], series: TimeSeriesResult) -> Failure | None:
    """The model's own controls may hunt as often as they do with no new bank, and no more."""
    when = problem.horizon.when
    if steps := [step for step, devices in series.hunting.items() if _ours(banks, devices)]:
        return Failure(f"its controllers hunt at {when(steps[0])}", controllers_hunt=True)
    if not len(series.settled) or len(series.hunting) > len(problem.reference.hunting):
        new = [step for step in series.hunting if step not in problem.reference.hunting] or [
            *series.hunting
        ]
        devices = ", ".join(series.hunting[new[0]]) or "a control of the model"
        return Failure(f"it makes {devices} hunt at {when(new[0])}", tuple(new[:_STEPS_LEARNT]))
    return None


def _as_run(
    problem: Problem,
    bank: Bank,
    steps_on: Ints,
    series: TimeSeriesResult,
    channels: RecordedChannels,
    site: int,
) -> Bank:
    """With what the simulation saw of its switching."""
    horizon = problem.horizon
    if horizon.hours is None:
        return bank
    seen: dict[str, float] = {"hours_on": float(horizon.weights_h @ (steps_on > 0))}
    if horizon.chronological:
        operations = operations_per_day(steps_on, horizon.days())
        seen["max_operations_per_day"] = int(operations.max())
        seen["mean_operations_per_day"] = float(
            operations.sum() / max(horizon.weights_h.sum() / 24, 1)
        )
    if _by_pf(bank):
        rows = feed_rows(problem.feeder, problem.space.sites[site])
        kva = series.terminal_kva[:, channels.terminals.index(rows)]
        short = (kva.imag > 0) & (power_factor(kva) < problem.study.pf_target)
        seen["hours_below_target_pf"] = float(horizon.weights_h @ short)
    return bank.model_copy(update=seen)


def _limit_violations(
    problem: Problem, plan: Plan, banks: tuple[Bank, ...], series: TimeSeriesResult
) -> tuple[list[str], list[int]]:
    study, limits, when = problem.study, problem.limits, problem.horizon.when
    texts, steps = [], []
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
    if (shortfall := limits.pf_shortfall(series.source_kva[series.settled])).max() > 0:
        steps.append(step := int(series.settled[shortfall.argmax()]))
        texts.append(
            f"at {when(step)}, the source's power factor is {series.source_pf[step]:.4f}, below"
            f" min_pf {study.min_pf:g}"
        )
    texts += [
        f"the bank at {bank.bus} operates {count} times in a day, above {study.max_operations}"
        for bank in banks
        if (count := bank.max_operations_per_day or 0) > (study.max_operations or count)
    ]
    if (cost := problem.space.installed_cost(plan)) > problem.space.budget:
        texts.append(f"it costs {cost:,.0f}, above the budget of {study.budget:,.0f}")
    return texts, steps


def _reading(problem: Problem, quantity: int, value: float, bound: float) -> str:
    feeder = problem.feeder
    if quantity < feeder.monitored.voltages.stop:
        bus = feeder.quantity_bus(quantity)
        return f"bus {bus} is at {value:.4f} pu against a limit of {bound:.4f}"
    return (
        f"{feeder.quantity_branch(quantity)} carries {value:.1%} of its rating against {bound:.1%}"
    )

"""Solve a plan from its exported files, in a fresh circuit, and hold it against the study."""

from dataclasses import dataclass

import numpy as np

from varplan.core.planning.offer import Layout
from varplan.core.planning.problem import Problem, feed_rows, simulate
from varplan.core.planning.scoring import Scorer
from varplan.core.planning.switching import operations_per_day
from varplan.core.progress import Progress
from varplan.models.bank import Bank
from varplan.models.circuit import Ints
from varplan.models.solves import Deck, DivergedError, Probes, Trace, power_factor

_STEPS_LEARNT = 4
_SWEEP_PCT = 5, 120
_FINE_SWEEP_NODES = 1500


@dataclass(frozen=True)
class Verified:
    layout: Layout
    banks: tuple[Bank, ...]
    deck: Deck
    trace: Trace
    """Its `bank_steps` hold the existing banks first, then each new step."""
    steps_on: Ints
    """By time step and new bank, as read back from the engine."""
    breaches: tuple[str, ...] = ()
    missed_steps: tuple[int, ...] = ()
    """Where the breaches are at their worst."""


@dataclass(frozen=True)
class Failure:
    """A plan that has no figures."""

    reason: str
    missed_steps: tuple[int, ...] = ()
    controllers_hunt: bool = False


def verify(scorer: Scorer, layout: Layout, progress: Progress, stage: str) -> Verified | Failure:
    problem = scorer.problem
    if flaw := scorer.designer.design(layout).flaw:
        return Failure(flaw)
    banks = scorer.banks(layout)
    deck = problem.scripts.deck(banks)
    if scale := _hunts_in_sweep(scorer, banks, deck):
        return Failure(f"its controllers hunt at {scale:.0%} of load", controllers_hunt=True)
    trace, probes = problem.bare, _probes(problem, layout, banks)
    if layout:
        feeder, timeline = problem.feeder, problem.timeline
        try:
            trace = simulate(feeder, timeline, deck, probes, scorer.engines, progress, stage)
        except DivergedError as error:
            return Failure(f"it does not converge at {timeline.when(error.step)}", (error.step,))
    if failure := _hunting(problem, banks, trace):
        return failure

    ends = np.cumsum([len(problem.probes.banks), *(bank.steps for bank in banks)])
    steps_on = np.zeros((len(trace.loss_kw), len(banks)), int)
    for index in range(len(banks)):
        steps_on[:, index] = trace.bank_steps[:, ends[index] : ends[index + 1]].sum(axis=1)
    banks = tuple(
        _as_run(problem, bank, steps_on[:, index], trace, probes, layout[index][0])
        for index, bank in enumerate(banks)
    )
    breaches, steps = _breaches(problem, layout, banks, trace)
    return Verified(layout, banks, deck, trace, steps_on, tuple(breaches), tuple(steps))


def _by_pf(bank: Bank) -> bool:
    return bank.controller is not None and bank.controller.type == "pf"


def _probes(problem: Problem, layout: Layout, banks: tuple[Bank, ...]) -> Probes:
    sites = [problem.offer.sites[s] for (s, _), b in zip(layout, banks, strict=True) if _by_pf(b)]
    return Probes(
        terminals=tuple(feed_rows(problem.feeder, site) for site in sites),
        banks=(*problem.probes.banks, *(name for bank in banks for name in bank.elements)),
    )


def _ours(banks: tuple[Bank, ...], devices: tuple[str, ...]) -> bool:
    return any(f"Capacitor.{name}" in devices for bank in banks for name in bank.elements)


def _hunts_in_sweep(scorer: Scorer, banks: tuple[Bank, ...], deck: Deck) -> float | None:
    """Settings that pass every step can still hunt at a load that lies between two steps."""
    if not any(bank.controller for bank in banks):
        return None
    problem, kva = scorer.problem, scorer.problem.bare.source_kva
    stride = 1 if len(problem.feeder.circuit.node_bus) <= _FINE_SWEEP_NODES else 2
    low, high = _SWEEP_PCT
    percents = [*range(100, low, -stride), *range(low, high, stride), *range(high, 100, -stride)]
    steps = [problem.bare.peak_step, int(kva.real.argmin()), int(kva.imag.argmax())]
    hours = dict.fromkeys(problem.timeline.hour(step) for step in steps[: 4 - stride])
    scales = [percent / 100 for percent in percents]
    found = scorer.engines.call("sweep", deck, [*hours], scales, problem.feeder.case.translated)
    return next((scale for scale, devices in found if _ours(banks, devices)), None)


def _hunting(problem: Problem, banks: tuple[Bank, ...], trace: Trace) -> Failure | None:
    """The model's own controls may hunt as often as they do with no new bank, and no more."""
    when = problem.timeline.when
    if steps := [step for step, devices in trace.hunting.items() if _ours(banks, devices)]:
        return Failure(f"its controllers hunt at {when(steps[0])}", controllers_hunt=True)
    if not len(trace.settled) or len(trace.hunting) > len(problem.bare.hunting):
        new = [step for step in trace.hunting if step not in problem.bare.hunting] or [
            *trace.hunting
        ]
        devices = ", ".join(trace.hunting[new[0]]) or "a control of the model"
        return Failure(f"it makes {devices} hunt at {when(new[0])}", tuple(new[:_STEPS_LEARNT]))
    return None


def _as_run(
    problem: Problem, bank: Bank, steps_on: Ints, trace: Trace, probes: Probes, site: int
) -> Bank:
    """With what the simulation saw of its switching."""
    timeline = problem.timeline
    if timeline.hours is None:
        return bank
    seen: dict[str, float] = {"hours_on": float(timeline.weights_h @ (steps_on > 0))}
    if timeline.chronological:
        operations = operations_per_day(steps_on, timeline.days())
        seen["max_operations_per_day"] = int(operations.max())
        seen["mean_operations_per_day"] = float(
            operations.sum() / max(timeline.weights_h.sum() / 24, 1)
        )
    if _by_pf(bank):
        rows = feed_rows(problem.feeder, problem.offer.sites[site])
        kva = trace.terminal_kva[:, probes.terminals.index(rows)]
        short = (kva.imag > 0) & (power_factor(kva) < problem.study.pf_target)
        seen["hours_below_target_pf"] = float(timeline.weights_h @ short)
    return bank.model_copy(update=seen)


def _breaches(
    problem: Problem, layout: Layout, banks: tuple[Bank, ...], trace: Trace
) -> tuple[list[str], list[int]]:
    study, limits, when = problem.study, problem.limits, problem.timeline.when
    texts, steps = [], []
    for excess, readings, at, bounds in (
        (limits.low - trace.lowest, trace.lowest, trace.lowest_step, limits.low),
        (trace.highest - limits.high, trace.highest, trace.highest_step, limits.high),
    ):
        broken = np.flatnonzero(excess > 0)
        broken = broken[np.argsort(-(excess * limits.weight)[broken], kind="stable")]
        steps += list(dict.fromkeys(at[broken].tolist()))[:_STEPS_LEARNT]
        for gauge in broken[:1].tolist():
            reading = _reading(problem, gauge, readings[gauge], bounds[gauge])
            others = f" (and {len(broken) - 1:,} more like it)" if len(broken) > 1 else ""
            texts.append(f"at {when(at[gauge])}, {reading}{others}")
    if (shortfall := limits.pf_shortfall(trace.source_kva[trace.settled])).max() > 0:
        steps.append(step := int(trace.settled[shortfall.argmax()]))
        texts.append(
            f"at {when(step)}, the source's power factor is {trace.source_pf[step]:.4f}, below"
            f" min_pf {study.min_pf:g}"
        )
    texts += [
        f"the bank at {bank.bus} operates {count} times in a day, above {study.max_operations}"
        for bank in banks
        if (count := bank.max_operations_per_day or 0) > (study.max_operations or count)
    ]
    if (cost := problem.offer.installed_cost(layout)) > problem.offer.budget:
        texts.append(f"it costs {cost:,.0f}, above the budget of {study.budget:,.0f}")
    return texts, steps


def _reading(problem: Problem, gauge: int, value: float, bound: float) -> str:
    feeder = problem.feeder
    if gauge < feeder.gauges.voltages.stop:
        return f"bus {feeder.gauge_bus(gauge)} is at {value:.4f} pu against a limit of {bound:.4f}"
    return f"{feeder.gauge_branch(gauge)} carries {value:.1%} of its rating against {bound:.1%}"

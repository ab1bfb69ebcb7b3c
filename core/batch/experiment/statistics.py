"""What an experiment's runs add up to."""

import math
import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from varplan.core.runs.plans import NOTHING, banks_text, changes_text
from varplan.models.bank import Record
from varplan.models.circuit import Floats
from varplan.models.result import SeededRun
from varplan.models.study import Study


class ExperimentRun(Record):
    """One search. If it has no plan, `cause` says why."""

    variant: str
    seed: int
    status: Literal["ok", "infeasible", "failed"]
    cause: str = ""
    found: SeededRun | None = None

    def plan(self, study: Study) -> str:
        """As `evaluate` reads it under the same study. Empty if the run found none."""
        if not self.found:
            return ""
        banks = banks_text(self.found.banks, study.mode)
        return f"{banks} {changes_text(self.found.actions)}".strip() or NOTHING

    def seconds_to(self, target_kw: float) -> float | None:
        """From when on its best plan was at or below the target. None if it ended above it.

        The search's own figures may be estimates, so the verified loss decides hit or miss.
        """
        if self.found is None or self.found.figures.loss_kw > target_kw:
            return None
        search = self.found.search
        reached = search.seconds if search.seconds_found is None else search.seconds_found
        for step in reversed(search.improvements):
            if step.seconds < reached and step.loss_kw > target_kw:
                break
            reached = min(reached, step.seconds)
        return reached


class Spread(NamedTuple):
    best: float
    mean: float
    std: float | None
    """The sample standard deviation. One run has none."""
    worst: float


class Win(NamedTuple):
    plan: str
    runs: int
    first: SeededRun
    """The first of those runs."""


class Target(NamedTuple):
    loss_kw: float
    label: str = ""
    """Easy, medium or hard, if it was derived."""

    @property
    def figure(self) -> str:
        return f"{self.loss_kw:.12g}"

    def __str__(self) -> str:
        return f"{self.loss_kw:,.12g} kW" + (f" ({self.label})" if self.label else "")


class TimeToTarget(NamedTuple):
    seconds: list[float]
    probabilities: list[float]
    misses: int
    median_s: float | None
    """Over all runs. None if half of them or more missed."""


class Convergence(NamedTuple):
    """The objective by generation. NaN where a run has no figure yet."""

    best: Floats
    """The best so far, averaged over the runs."""
    mean: Floats
    """The population's mean, averaged over the runs."""


@dataclass(frozen=True)
class Variant:
    """One study's runs, in the order of the seeds."""

    name: str
    study: Study
    base_loss_kw: float
    warnings: tuple[str, ...]
    runs: tuple[ExperimentRun, ...]

    @property
    def found(self) -> list[SeededRun]:
        return [run.found for run in self.runs if run.found]

    @property
    def objective_unit(self) -> str:
        return self.found[0].search.objective_unit if self.found else ""

    def wins(self) -> list[Win]:
        """How often each plan won, the most frequent first."""
        counts = Counter(run.plan(self.study) for run in self.runs)
        first = {run.plan(self.study): run.found for run in reversed(self.runs) if run.found}
        ranked = sorted(first.items(), key=lambda item: (-counts[item[0]], item[1].objective))
        return [Win(plan, counts[plan], run) for plan, run in ranked]

    def time_to(self, target: Target) -> TimeToTarget:
        times = sorted(t for run in self.runs if (t := run.seconds_to(target.loss_kw)) is not None)
        total, misses = len(self.runs), len(self.runs) - len(times)
        median_s = statistics.median([*times, *[math.inf] * misses])
        return TimeToTarget(
            times,
            [(rank - 0.5) / total for rank in range(1, len(times) + 1)],
            misses,
            median_s if math.isfinite(median_s) else None,
        )

    def convergence(self) -> Convergence | None:
        """A run that has stopped keeps its last figures, so that the mean is over the same runs."""
        histories = [run.search.history for run in self.found if run.search.history]
        if not histories:
            return None
        length = max(map(len, histories))
        padded = [[*history, *[history[-1]] * (length - len(history))] for history in histories]
        best = np.array([[step.best for step in row] for row in padded], dtype=float)
        mean = np.array([[step.mean for step in row] for row in padded], dtype=float)
        return Convergence(best.mean(axis=0), mean.mean(axis=0))


@dataclass(frozen=True)
class Experiment:
    """A finished experiment: the runs of each study, and the losses that they are timed to."""

    folder: Path
    case: str
    seed: int
    workers: int
    variants: tuple[Variant, ...]
    targets: tuple[Target, ...]

    @property
    def runs(self) -> list[ExperimentRun]:
        return [run for variant in self.variants for run in variant.runs]

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(text for variant in self.variants for text in variant.warnings))


def spread(values: Sequence[float]) -> Spread | None:
    if not values:
        return None
    std = statistics.stdev(values) if len(values) > 1 else None
    return Spread(min(values), statistics.fmean(values), std, max(values))


def derive_targets(variants: Sequence[Variant]) -> tuple[Target, ...]:
    """Hard is the best plan's loss. The others are losses that the searches passed on the way."""
    winners = [
        (min(variant.found, key=lambda run: run.objective).figures.loss_kw, variant.base_loss_kw)
        for variant in variants
        if variant.found
    ]
    if not winners:
        return ()
    best_kw, base_kw = min(winners)
    # Where no bank helps, the three still have to differ.
    way_kw = max(base_kw - best_kw, 1e-6 * best_kw, 1e-3)
    digits = 3 - math.floor(math.log10(way_kw))

    def rounded_up(loss_kw: float) -> float:
        nearest = round(loss_kw, digits)
        return nearest if nearest >= loss_kw else round(nearest + 10.0**-digits, digits)

    passed = sorted(
        rounded_up(step.loss_kw)
        for variant in variants
        for run in variant.found
        for step in run.search.improvements
        if 0.002 < (step.loss_kw - best_kw) / way_kw < 0.9
    )
    medium_kw = passed[len(passed) // 4] if passed else rounded_up(best_kw + 0.05 * way_kw)
    above = [loss_kw for loss_kw in passed if loss_kw > medium_kw]
    halfway_kw = rounded_up((medium_kw + best_kw + way_kw) / 2)
    return (
        Target(above[len(above) // 2] if above else halfway_kw, "easy"),
        Target(medium_kw, "medium"),
        Target(rounded_up(best_kw), "hard"),
    )

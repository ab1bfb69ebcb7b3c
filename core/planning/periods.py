"""Choose representative periods by k-means, plus the extremes."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from varplan.core.planning.problem import Problem
from varplan.models.circuit import Floats, Ints
from varplan.models.solves import Period, power_factor


@dataclass(frozen=True)
class Periods:
    """Representative steps. `steps` and `moments` run over periods, and `labels` over steps."""

    steps: Ints
    """The step that stands for each period."""
    labels: Ints
    """The period that each step belongs to."""
    moments: tuple[Period, ...]
    critical: tuple[int, ...] = ()
    """The steps at which something is at its worst."""

    def totals(self, by_step: Floats) -> Floats:
        return np.bincount(self.labels, by_step, len(self.steps)).astype(float)

    def with_steps(self, problem: Problem, steps: Iterable[int]) -> "Periods":
        """Each new step becomes a period that stands only for itself."""
        steps = list(dict.fromkeys(map(int, steps)))
        known = {*self.steps.tolist(), *problem.reference.unsettled}
        new = [step for step in steps if step not in known]
        labels = self.labels.copy()
        labels[new] = len(self.steps) + np.arange(len(new))
        more = _periods(problem, [*self.steps, *new], labels)
        return replace(more, critical=(*self.critical, *steps))


def choose_periods(problem: Problem) -> Periods:
    reference = problem.reference
    # A step at which the model's own controls hunt has no one answer to compare plans by.
    settled = reference.settled
    features = _features(problem)
    count = 12 if problem.is_large else 24
    steps = settled[typical(features[settled], count)]
    labels = nearest(features, features[steps])
    labels[steps] = np.arange(len(steps))
    kva = reference.source_kva
    highs = [
        reference.loss_kw,
        -reference.loss_kw,
        kva.real,
        -kva.real,
        -kva.imag,
        reference.vmax_pu,
        -reference.vmin_pu,
    ]
    if problem.study.min_pf:
        highs.append(-power_factor(problem.meter_kva(reference)))
    extremes = [settled[values[settled].argmax()] for values in highs]
    return _periods(problem, steps, labels).with_steps(problem, extremes)


def _periods(problem: Problem, steps: Iterable[int], labels: Ints) -> Periods:
    chosen = np.array(list(steps), int)
    moments = (
        Period(problem.horizon.hour(step), problem.reference.starts[step]) for step in chosen
    )
    return Periods(chosen, labels, tuple(moments))


def _features(problem: Problem) -> Floats:
    """The flows along the feeder. Vars count for more, since they are what a bank changes."""
    stride = max(1, problem.reference.terminal_kva.shape[1] // 24)
    kva = np.column_stack(
        [problem.reference.source_kva, problem.reference.terminal_kva[:, ::stride]]
    )
    return np.column_stack([kva.real, 3 * kva.imag])


def typical(features: Floats, count: int) -> Ints:
    """At most `count` rows that stand for all."""
    if len(features) <= count:
        return np.arange(len(features))
    return np.unique(nearest(_centres(features, count), features))


def _centres(features: Floats, count: int) -> Floats:
    from scipy.cluster.vq import kmeans2  # slow to import, and a snapshot never needs it

    distinct = np.unique(features, axis=0)
    if len(distinct) <= count:
        return distinct
    by_load = distinct[np.argsort(distinct.sum(axis=1), kind="stable")]
    first = by_load[((np.arange(count) + 0.5) * len(by_load) / count).astype(int)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an empty cluster only means one period fewer
        centres: Floats = kmeans2(features, first, iter=30, minit="matrix")[0]
    return centres


def nearest(points: Floats, among: Floats) -> Ints:
    distances = (among**2).sum(axis=1) - 2 * points @ among.T
    rows: Ints = distances.argmin(axis=1)
    return rows

"""Choose the steps of a horizon that stand for all of it.

Taps, controls with a dead band, and storage depend on the hours before, so steps are taken by
whole days: those that hold an extreme, and a few typical ones.
"""

import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from varplan.core.planning.effort import WHOLE_HORIZON_STEPS
from varplan.core.planning.problem import Problem
from varplan.models.circuit import Floats, Ints
from varplan.models.solves import power_factor


class Sample(NamedTuple):
    steps: Ints
    """Of the horizon, in the order in which they are solved."""
    weights: Floats
    """How many of the horizon's steps each stands for."""

    @classmethod
    def of(cls, steps: Iterable[int]) -> "Sample":
        """Steps that stand only for themselves."""
        chosen = np.array(list(steps), int)
        return cls(chosen, np.ones(len(chosen)))


def extreme_steps(problem: Problem) -> list[int]:
    """Those at which something is at its worst today."""
    today, settled = problem.reference, problem.reference.settled
    kva = today.source_kva
    highs = [today.loss_kw, kva.real, -kva.real, -kva.imag, today.vmax_pu, -today.vmin_pu]
    if problem.horizon.prices is not None:
        highs.append(problem.horizon.prices * today.loss_kw)
    if problem.study.min_pf:
        highs.append(-power_factor(problem.meter.kva(today)))
    return [int(settled[values[settled].argmax()]) for values in highs]


def sample_days(problem: Problem, typical_days: int, needed: Iterable[int]) -> Sample:
    """A short horizon whole. Of a long one, typical days and those that hold the `needed` steps."""
    count, horizon = problem.step_count, problem.horizon
    if count <= WHOLE_HORIZON_STEPS or horizon.part_of:
        return Sample.of(range(count))
    day = horizon.days() if horizon.chronological else np.arange(count) // 24
    day = day - day[0]
    steps, kva = np.bincount(day), problem.reference.source_kva
    # A day is known by its mean, least and most kW and kvar. Vars count for more.
    starts = np.flatnonzero(np.diff(day, prepend=-1))
    flows = np.column_stack([kva.real, 3 * kva.imag])
    if horizon.prices is not None:
        # What a bank saves goes with the price times the kvar.
        worth = horizon.prices / (np.abs(horizon.prices).mean() or 1)
        flows = np.column_stack([flows, worth * flows[:, 1], worth * np.abs(flows[:, 1]).mean()])
    means = np.add.reduceat(flows, starts) / steps[:, None]
    features = np.hstack(
        [2 * means, *(f.reduceat(flows, starts) for f in (np.minimum, np.maximum))]
    )
    chosen = np.unique([*_typical(features, typical_days), *day[list(needed)]])
    labels = _nearest(features, features[chosen])
    labels[chosen] = np.arange(len(chosen))
    weights: Floats = np.zeros(len(steps))
    weights[chosen] = _matching_means(means, steps, chosen, np.bincount(labels, steps) * 1.0)
    solved = np.flatnonzero(weights[day])
    return Sample(solved, (weights / steps)[day[solved]])


def _matching_means(means: Floats, steps: Ints, chosen: Ints, weights: Floats) -> Floats:
    """Adjust the chosen days' weights until they give the horizon's own mean kW and kvar.

    What a bank saves goes with the mean kvar, which the days nearest to each group only come near.
    """
    figures = np.column_stack([np.ones(len(means)), means / np.abs(means).max(initial=1e-9)])
    own = figures[chosen]
    short = steps @ figures - weights @ own
    shift = np.linalg.lstsq(own.T @ (weights[:, None] * own), short, rcond=1e-6)[0]
    matched: Floats = weights * np.clip(1 + own @ shift, 0.3, 3)
    return matched * float(weights.sum() / matched.sum())


def _typical(features: Floats, count: int) -> Ints:
    """At most `count` rows that stand for all."""
    from scipy.cluster.vq import kmeans2  # slow to import, and a short horizon never needs it

    centres = np.unique(features, axis=0)
    if len(centres) > count:
        by_load = centres[np.argsort(centres.sum(axis=1), kind="stable")]
        first = by_load[((np.arange(count) + 0.5) * len(by_load) / count).astype(int)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an empty cluster only means one day fewer
            centres = kmeans2(features, first, iter=30, minit="matrix")[0]
    return np.unique(_nearest(centres, features))


def _nearest(points: Floats, among: Floats) -> Ints:
    rows: Ints = ((among**2).sum(axis=1) - 2 * points @ among.T).argmin(axis=1)
    return rows

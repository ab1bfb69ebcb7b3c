"""How far the model was off at the plans that OpenDSS has solved, and so may be at others."""

from typing import NamedTuple

import numpy as np

from varplan.models.circuit import Flags, Floats

_NEAR_PU = 0.002
"""Plans whose voltages and taps differ by less than this have much the same errors."""
_FEWEST, _BEST = 3, 12
"""The solved plans that the doubt needs, and the most that it is taken from."""


class Prediction(NamedTuple):
    """Before it is corrected. The first axis runs over plans."""

    objective: Floats
    """Without the actions' own cost."""
    excesses: Floats
    """Those of `Watched`; then of `min_pf`, of the leading power factor, and of other checks."""
    features: Floats
    """What plans are compared by, in per unit."""
    faults: Floats
    """Operations too many, and harmonics over their limit, as a violation in per unit."""


class Doubt(NamedTuple):
    """How far a corrected prediction may be off, for a plan unlike any that is solved."""

    objective: float
    excesses: Floats


class ModelErrors:
    """A plan takes on the errors of the solved plans most like it, so it is exact at each."""

    def __init__(
        self, predicted: Prediction, objective: Floats, excesses: Floats, complete: Flags
    ) -> None:
        """The figures are those solved, with the best plans first.

        A plan that is not `complete` lacks some scenarios, so `excesses` holds two of each: the
        least that they can be, and the most.
        """
        self._predicted, self._features = predicted, predicted.features
        least, most = excesses - predicted.excesses
        like = _likeness(self._features, self._features[complete])[0] @ least[complete]
        self._objective, self._excesses = (
            objective - predicted.objective,
            np.clip(like, least, most),
        )

    def at(self, features: Floats) -> tuple[Floats, Floats, Floats]:
        """By plan: what to add to its objective and its excesses, and its share of the doubt."""
        weights, distance = _likeness(features, self._features)
        share = np.minimum(distance / _NEAR_PU, 1)
        return weights @ self._objective, weights @ self._excesses, share

    def doubt(self, room: Floats, caution: float) -> Doubt | None:
        """Each of the best plans is predicted from the others, to see how far off that is.

        `room` is how far changing nothing is from each limit. No plan needs to keep further.
        """
        if len(features := self._features) < _FEWEST:
            return None
        weights, distance = (a[:_BEST] for a in _likeness(features, features, others=True))
        nearness, expected = np.clip(distance / _NEAR_PU, 0.2, 1), weights @ self._excesses
        missed = np.abs(self._objective[:_BEST] - weights @ self._objective) / nearness
        beyond = np.abs(self._excesses[:_BEST] - expected) / nearness[:, None] ** 0.5
        usual = np.minimum(np.median(beyond, axis=0), np.where(room < _NEAR_PU, room / 2, np.inf))
        # A limit that has been broken unforeseen is kept clear of by as much as it was missed.
        predicted = self._predicted.excesses[:_BEST]
        unforeseen = (predicted + self._excesses[:_BEST] > 0) & (predicted + expected <= 0)
        worst = np.minimum((beyond * unforeseen).max(axis=0), room / (2 * caution))
        return Doubt(2 * float(np.median(missed)), np.maximum(usual, worst).astype(np.float32))


def _likeness(features: Floats, known: Floats, *, others: bool = False) -> tuple[Floats, Floats]:
    """For each plan, the weight of each known one, and the distance to the nearest.

    With `others`, the plans are the known ones, and none counts for itself.
    """
    one, other = features.astype(float), known.astype(float)
    squares = (one**2).sum(axis=1)[:, None] - 2 * one @ other.T + (other**2).sum(axis=1)
    squares = np.maximum(squares, 1e-14)
    if others:
        np.fill_diagonal(squares, np.inf)
    nearest = squares.min(axis=1, keepdims=True)
    weights = (nearest / squares) ** 2
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32), nearest[:, 0] ** 0.5

"""Greedy construction and local search, on the surrogate."""

import math
from random import Random

import numpy as np

from varplan.core.planning.offer import Choice, Layout
from varplan.core.search.surrogate import Lens, Surrogate
from varplan.models.circuit import Floats

_GREEDY_SPREAD = 0.5
_MOST_LESSONS = 12


def plus(layout: Layout, choice: Choice) -> Layout:
    return tuple(sorted((*layout, choice)))


def minus(layout: Layout, *choices: Choice) -> Layout:
    return tuple(choice for choice in layout if choice not in choices)


def _choice(table: Floats, flat: int) -> Choice:
    return divmod(int(flat), int(table.shape[1]))


class LocalSearch:
    def __init__(self, model: Surrogate, random: Random) -> None:
        self._model, self._offer, self._random = model, model.offer, random
        self._most = len(model.offer.pinned) + model.offer.room

    def greedy(self, lens: Lens, spread: float = _GREEDY_SPREAD) -> Layout:
        """Add banks one by one, each drawn from those that gain nearly the most, as in GRASP."""
        layout = self._offer.pinned
        self._model.learn(layout, lens)
        while len(layout) < self._most:
            table = self._model.additions(layout, lens)
            gain = self._model.predict(layout, lens) - table
            if not gain.max() > 0:
                break
            good = np.flatnonzero(gain >= (1 - spread) * gain.max())
            longer = plus(layout, _choice(table, self._random.choice(good.tolist())))
            if not self._model.learn(longer, lens):
                layout = longer
        return layout

    def improve(self, layout: Layout, lens: Lens, count: int | None = None) -> Layout:
        """A local optimum near the layout, with exactly `count` banks if that is given."""
        while self._offer.installed_cost(layout) > self._offer.budget or (
            count is not None and len(layout) > count
        ):
            layout = minus(layout, self._random.choice(self._offer.free(layout)))
        for _ in range(_MOST_LESSONS):
            layout = self._descend(layout, lens, count)
            if not self._model.learn(layout, lens):
                break
        return layout

    def _descend(self, layout: Layout, lens: Lens, count: int | None) -> Layout:
        while count is not None and len(layout) < count:
            longer = self._extended(layout, lens)
            if longer == layout:
                return layout
            layout = longer
        value = self._model.predict(layout, lens)
        while True:
            rests = [minus(layout, choice) for choice in self._offer.free(layout)]
            moves = [self._extended(rest, lens) for rest in rests]
            moves = [move for move in moves if len(move) == len(layout)]
            if count is None:
                moves += rests + [self._extended(layout, lens)] * (len(layout) < self._most)
            lower, best = min(
                ((self._model.predict(m, lens), m) for m in moves), default=(value, layout)
            )
            if not lower < value:
                return layout
            value, layout = lower, best

    def _extended(self, layout: Layout, lens: Lens) -> Layout:
        table = self._model.additions(layout, lens)
        flat = int(table.argmin())
        return plus(layout, _choice(table, flat)) if table.flat[flat] < math.inf else layout

    def neighbours(self, layout: Layout, lens: Lens, most: int, noise: float = 0.0) -> list[Layout]:
        """The most promising plans one change away. `noise` blurs the ranking."""
        rests = [minus(layout, choice) for choice in self._offer.free(layout)]
        found = list(rests)
        blur = np.random.default_rng(self._random.getrandbits(32))
        for rest in rests + [layout] * (len(layout) < self._most):
            table = self._model.additions(rest, lens)
            ranking = table.ravel() + noise * blur.standard_normal(table.size)
            best = np.argsort(ranking, kind="stable")[:most]
            found += [plus(rest, _choice(table, flat)) for flat in best if ranking[flat] < math.inf]
        return found

    def exchanges(self, layout: Layout, lens: Lens, most: int) -> list[Layout]:
        """Plans two changes away: one bank takes another size or place, and a second answers it.

        Banks share the same vars and the same voltage headroom, so single changes get stuck.
        """
        free = self._offer.free(layout)
        kicks = []
        for first in free:
            rest = minus(layout, first)
            table = self._model.additions(rest, lens)
            sizes = np.flatnonzero(self._model.allowed[first[0]]).tolist()
            places = [(int(site), option) for option, site in enumerate(table.argmin(axis=0))]
            for kicked in sorted({*((first[0], size) for size in sizes), *places} - {first}):
                if self._model.allowed[kicked]:
                    kicks += [(minus(rest, second), kicked) for second in free if second != first]
                    kicks += [(rest, kicked)] * (len(layout) < self._most)
        bus = self._offer.site_bus
        kicks = [(rest, new) for rest, new in kicks if all(bus[s] != bus[new[0]] for s, _ in rest)]
        drawn = self._random.sample(kicks, min(most, len(kicks)))
        return [self._extended(plus(rest, kicked), lens) for rest, kicked in drawn]

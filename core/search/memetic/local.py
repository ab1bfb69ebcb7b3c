"""Greedy construction and local search, on the surrogate."""

import math
from random import Random

import numpy as np

from varplan.core.planning.actions.action import Plan, installed_cost, minus, plus
from varplan.core.planning.actions.new_bank import AddBank, new_banks
from varplan.core.search.memetic.surrogate import ModelScaling, Surrogate
from varplan.models.circuit import Floats

FEW_BANKS = 8
"""Larger plans get a less thorough local search, whose time would grow with their size cubed."""
_GREEDY_SPREAD = 0.5
_MOST_LESSONS = 12


class LocalSearch:
    """Moves between plans of new banks. Tables run over sites and types."""

    def __init__(self, model: Surrogate, random: Random) -> None:
        self._model, self._space, self._random = model, model.space, random
        self._most = len(model.space.pinned) + model.space.room

    def _action(self, table: Floats, flat: int) -> AddBank:
        return self._space.add(*divmod(int(flat), int(table.shape[1])))

    def greedy(self, scaling: ModelScaling, spread: float = _GREEDY_SPREAD) -> Plan:
        """Add banks one by one, each drawn from those that gain nearly the most, as in GRASP."""
        plan = self._space.pinned
        self._model.learn(plan, scaling)
        while len(plan) < self._most:
            table = self._model.additions(plan, scaling)
            gain = self._model.predict(plan, scaling) - table
            if not gain.max() > 0:
                break
            good = np.flatnonzero(gain >= (1 - spread) * gain.max())
            longer = plus(plan, self._action(table, self._random.choice(good.tolist())))
            if not self._model.learn(longer, scaling):
                plan = longer
        return plan

    def improve(self, plan: Plan, scaling: ModelScaling, count: int | None = None) -> Plan:
        """A local optimum near the plan, with exactly `count` banks if that is given."""
        while installed_cost(plan) > self._model.budget or (
            count is not None and len(plan) > count
        ):
            plan = minus(plan, self._random.choice(self._space.free(plan)))
        for _ in range(_MOST_LESSONS):
            plan = self._descend(plan, scaling, count)
            if not self._model.learn(plan, scaling):
                break
        return plan

    def _descend(self, plan: Plan, scaling: ModelScaling, count: int | None) -> Plan:
        while count is not None and len(plan) < count:
            longer = self._extended(plan, scaling)
            if longer == plan:
                return plan
            plan = longer
        value = self._model.predict(plan, scaling)
        while True:
            if len(plan) > FEW_BANKS:
                value, plan = self._sweep(plan, scaling)
            rests = [minus(plan, action) for action in self._space.free(plan)]
            moves = [self._extended(rest, scaling) for rest in rests]
            moves = [move for move in moves if len(move) == len(plan)]
            if count is None:
                moves += rests + [self._extended(plan, scaling)] * (len(plan) < self._most)
            lower, best = min(
                ((self._model.predict(m, scaling), m) for m in moves), default=(value, plan)
            )
            if not lower < value:
                return plan
            value, plan = lower, best

    def _sweep(self, plan: Plan, scaling: ModelScaling) -> tuple[float, Plan]:
        """Put each bank in turn at its best place. With many, that beats one move for each look."""
        value = self._model.predict(plan, scaling)
        for action in self._space.free(plan):
            moved = self._extended(minus(plan, action), scaling)
            if len(moved) == len(plan) and (lower := self._model.predict(moved, scaling)) < value:
                value, plan = lower, moved
        return value, plan

    def nested(self, plan: Plan, scaling: ModelScaling) -> dict[int, Plan]:
        """By number of banks: the plan less its least useful ones, or with the next best."""
        found = {len(plan): plan}
        shorter = longer = plan
        while free := self._space.free(shorter):
            rests = [minus(shorter, action) for action in free]
            shorter = min(rests, key=lambda rest: self._model.predict(rest, scaling))
            shorter = found[len(shorter)] = self._sweep(shorter, scaling)[1]
        while len(longer) < self._most and (more := self._extended(longer, scaling)) != longer:
            longer = found[len(more)] = self._sweep(more, scaling)[1]
        return found

    def _extended(self, plan: Plan, scaling: ModelScaling) -> Plan:
        table = self._model.additions(plan, scaling)
        flat = int(table.argmin())
        return plus(plan, self._action(table, flat)) if table.flat[flat] < math.inf else plan

    def neighbours(
        self, plan: Plan, scaling: ModelScaling, most: int, noise: float = 0.0
    ) -> list[Plan]:
        """The most promising plans one change away. `noise` blurs the ranking."""
        rests = [minus(plan, action) for action in self._space.free(plan)]
        found = list(rests)
        blur = np.random.default_rng(self._random.getrandbits(32))
        for rest in rests + [plan] * (len(plan) < self._most):
            table = self._model.additions(rest, scaling)
            ranking = table.ravel() + noise * blur.standard_normal(table.size)
            best = np.argsort(ranking, kind="stable")[:most]
            found += [
                plus(rest, self._action(table, flat)) for flat in best if ranking[flat] < math.inf
            ]
        return found

    def exchanges(self, plan: Plan, scaling: ModelScaling, most: int) -> list[Plan]:
        """Plans two changes away: one bank takes another size or place, and a second answers it.

        Banks share the same vars and the same voltage headroom, so single changes get stuck.
        """
        space = self._space
        free, kicks = new_banks(space.free(plan)), []
        for first in free:
            rest, own_site = minus(plan, first), first.cell[0]
            table = self._model.additions(rest, scaling)
            sizes = np.flatnonzero(self._model.allowed[own_site]).tolist()
            places = [(int(site), option) for option, site in enumerate(table.argmin(axis=0))]
            for cell in sorted({*((own_site, size) for size in sizes), *places} - {first.cell}):
                if self._model.allowed[cell]:
                    kicked = space.add(*cell)
                    kicks += [(minus(rest, second), kicked) for second in free if second != first]
                    kicks += [(rest, kicked)] * (len(plan) < self._most)
        kicks = [(rest, new) for rest, new in kicks if all(a.bus != new.bus for a in rest)]
        drawn = self._random.sample(kicks, min(most, len(kicks)))
        return [self._extended(plus(rest, kicked), scaling) for rest, kicked in drawn]

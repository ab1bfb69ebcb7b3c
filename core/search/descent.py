"""Local search on the model. It solves nothing, and draws no random number."""

import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from itertools import combinations, product
from operator import itemgetter

import numpy as np

from varplan.core.planning.actions.action import Plan, as_plan, installed_cost, minus
from varplan.core.planning.actions.new_bank import new_banks
from varplan.core.planning.sensitivity.plan_model import PlanModel, View
from varplan.core.search.moves import Moves, Slot

Descent = Generator[Sequence[Plan], None, Plan]
"""It yields the plans whose scores it needs next, and returns the plan that it ends at."""
_MOST_SWEEPS = 6
_MOST_PAIRED, _MOST_PAIRS = 150, 800
_KICKS_AT_ONCE = 6
_BARRED = (math.inf,) * len(View)


class LocalSearch:
    """`scores` holds every prediction so far, by plan and `View`."""

    def __init__(
        self,
        model: PlanModel,
        moves: Moves,
        most_banks: int,
        budget: float,
        handicaps: Sequence[Callable[[Plan], float]],
        check_time: Callable[[], None],
    ) -> None:
        """`most_banks` new ones may join those that are pinned."""
        self._model, self._moves, self._space = model, moves, model.problem.space
        self._most_banks, self._budget, self._handicaps = most_banks, budget, handicaps
        self._check_time, self._least_gain = check_time, 1e-9 * model.problem.scale
        self.scores: dict[Plan, tuple[float, ...]] = {}
        self._ends: dict[tuple[Plan, View], Plan] = {}

    def predict(self, plans: Iterable[Plan]) -> None:
        self._check_time()
        new = list(dict.fromkeys(plan for plan in plans if plan not in self.scores))
        if self._budget < math.inf:
            self.scores |= {plan: _BARRED for plan in new if installed_cost(plan) > self._budget}
            new = [plan for plan in new if plan not in self.scores]
        if not new:
            return
        scores = self._model.predict(new)
        for handicap in self._handicaps:
            scores += np.array([*map(handicap, new)]).reshape(-1, 1)
        self.scores.update(zip(new, zip(*scores.T.tolist(), strict=True), strict=True))

    def ranked(self, plans: Iterable[Plan], view: View, below: float = math.inf) -> Iterator[Plan]:
        """From the best: those that can be built, and whose scores are below that."""
        known, column = self.scores, int(view)
        better = [(score, plan) for plan in plans if (score := known[plan][column]) < below]
        better.sort(key=itemgetter(0))
        return filter(self._moves.spacing.is_spaced, map(itemgetter(1), better))

    def _better(self, plan: Plan, others: Iterable[Plan], view: View) -> Plan:
        return next(self.ranked(others, view, self.scores[plan][view] - self._least_gain), plan)

    def fitted(self, plan: Plan) -> Plan:
        """Without the actions that are too many, too dear or too close together."""
        plan, space = self._moves.spacing.thinned(plan), self._space
        while free := space.free(plan):
            too_many = len(banks := new_banks(free)) > self._most_banks
            if not too_many and installed_cost(plan) <= self._budget:
                break
            fewer = [minus(plan, action) for action in (banks if too_many else free)]
            plan = fewer[int(self._model.predict(fewer)[:, View.FIRM].argmin())]
            plan = self._moves.spacing.thinned(plan)
        return plan

    def _descent(self, plan: Plan, views: Sequence[View], held: int | None = None) -> Descent:
        """Change one slot after another, for the best in each. `held` waits for the first sweep."""
        for view in views:
            path = []
            for _ in range(_MOST_SWEEPS):
                if held is None and (plan, view) in self._ends:
                    plan = self._ends[plan, view]
                    break
                path += [plan] * (held is None)
                start = plan
                for slot in (slots := self._moves.slots(plan, self._most_banks)):
                    if held is None or slot[1] != held:
                        others = [p for group in self._moves.groups(plan, slot) for p in group]
                        yield [plan, *others]
                        count, plan = len(plan), self._better(plan, others, view)
                        if slot[1] is None and len(plan) > count:  # there may be room for another
                            slots += [
                                s for s in self._moves.slots(plan, self._most_banks) if s == slot
                            ]
                if plan == start and held is None:
                    break
                held = None
            self._ends |= {(passed, view): plan for passed in path}
        yield [plan]
        return plan

    def _together(self, descents: Iterable[Descent]) -> list[Plan]:
        """Run them in step, since the model takes many plans little longer than a few."""
        running, ends = dict(enumerate(descents)), {}
        while running:
            asked: list[Plan] = []
            for number, descent in [*running.items()]:
                try:
                    asked += next(descent)
                except StopIteration as end:
                    ends[number] = end.value
                    del running[number]
            self.predict(asked)
        return [ends[number] for number in sorted(ends)]

    def descend(self, starts: Iterable[Plan], *views: View) -> Plan:
        """The best end of a descent from each start, through these views in turn."""
        ends = self._together(self._descent(self.fitted(start), views) for start in starts)
        return min(ends, key=lambda plan: self.scores[plan][views[-1]])

    def _steps(self, plan: Plan) -> list[tuple[Slot, Plan]]:
        """The best of each group of the plans around it, with the limits soft."""
        slots = self._moves.slots(plan, self._most_banks)
        groups = [(slot, group) for slot in slots for group in self._moves.groups(plan, slot)]
        self.predict([plan, *(other for _, group in groups for other in group)])
        steps = [(slot, min(group, key=self._soft)) for slot, group in groups]
        return sorted(steps, key=lambda step: self._soft(step[1]))

    def _soft(self, plan: Plan) -> float:
        return self.scores[plan][View.SOFT]

    def around(self, plan: Plan) -> None:
        """Predict every plan that differs from it in one action."""
        self._steps(plan)

    def polish(self, plan: Plan, view: View) -> Plan:
        """Change two actions at once, such as a bank and the setting that makes room for it."""
        while True:
            by_slot: dict[int | None, list[tuple[int, Plan]]] = {}
            for rank, (slot, other) in enumerate(self._steps(plan)[:_MOST_PAIRED]):
                by_slot.setdefault(slot[1], []).append((rank, other))
            both = (product(*slots) for slots in combinations(by_slot.values(), 2))
            ranked = sorted(
                (pair for pairs in both for pair in pairs), key=lambda p: p[0][0] + p[1][0]
            )
            pairs = [_both(plan, one[1], other[1]) for one, other in ranked[:_MOST_PAIRS]]
            self.predict(pairs := [p for p in pairs if len({a.subject for a in p}) == len(p)])
            if (better := self._better(plan, pairs, view)) == plan:
                return plan
            plan = self.descend([better], view)

    def explore(self, plan: Plan, view: View, predictions: int, most_idle: int) -> Plan:
        """Force one change after another on the best plan, and let the other actions answer it."""
        most, tried = len(self.scores) + predictions, set[Plan]()
        plan = self.polish(plan, view)
        idle = 0
        while len(self.scores) < most and idle < most_idle:
            kicks = [(slot, other) for slot, other in self._steps(plan) if other not in tried]
            # Leaving an action out comes first, and the rest alternate between mild and severe.
            drops = [kick for kick in kicks if len(kick[1]) < len(plan)]
            rest = [kick for kick in kicks if len(kick[1]) >= len(plan)]
            if not (kicks := [*drops, *rest[::3], *rest[1::3], *rest[2::3]][:_KICKS_AT_ONCE]):
                break
            tried.update(other for _, other in kicks)
            ends = self._together(
                self._descent(other, (View.FIRM, view), _changed(plan, other))
                for _, other in kicks
                if self._soft(other) < math.inf
            )
            idle += len(kicks)
            if (better := self._better(plan, ends, view)) != plan:
                plan, idle = self.polish(better, view), 0
        return plan


def _both(plan: Plan, one: Plan, other: Plan) -> Plan:
    """With the changes of both, each of which differs from `plan` in its own slot."""
    return as_plan({*one} & {*other} | {*one, *other} - {*plan})


def _changed(plan: Plan, other: Plan) -> int:
    return next(iter({*other} - {*plan} or {*plan} - {*other})).subject

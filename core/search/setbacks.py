"""What a search makes of the plans that have failed, where the model cannot follow the cause."""

import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence

from varplan.core.planning.actions.action import Action, Plan
from varplan.core.planning.actions.new_bank import BankAction
from varplan.core.search.state import SearchState
from varplan.models.result import Check

Handicap = Callable[[Plan], float]
"""What is added to a plan's predicted score."""
_BLAME_SHARE = 0.03
_SHARE_OF_THE_REST = 0.2
"""Of the blame for a fault, on each action but the one that shows it: it may be the cause."""
_MOST_DOUBLINGS = 8
_EASING, _MOST_EASINGS = 0.25, 2
_SHARE_FOR_A_MISS, _MOST_FOR_A_CHANGE = 0.03, 0.3
"""Of what the plans that failed would have gained."""


class Setbacks:
    def __init__(self, state: SearchState, learn: Callable[[Plan, Check], bool]) -> None:
        """`learn` tells the model of a failed check, and says whether it now predicts that."""
        self._state, self._problem, self._learn = state, state.evaluator.problem, learn
        self._explained: dict[Plan, bool] = {}
        self._eased = 0

    def lower_handicaps(self) -> bool:
        """Lower the handicaps, as the search runs out of plans. Returns whether it has."""
        can = self._eased < _MOST_EASINGS and bool(self.blame(0) or self.misses())
        self._eased += can
        return can

    def restore(self) -> None:
        """Put the handicaps back in full, for a search of other plans."""
        self._eased = 0

    def objected(self) -> list[Plan]:
        """The plans that failed a check, but for those whose fault is now understood."""
        for plan, why in self._state.objections.items():
            if plan not in self._explained:
                is_learnt = why.check and self._learn(plan, why.check)
                self._explained[plan] = bool(is_learnt or why.at_fault)
        return [plan for plan, is_seen in self._explained.items() if not is_seen]

    def misses(self) -> list[Plan]:
        """The solved plans that would beat the best, from the one least outside a limit."""
        evaluations = self._state.evaluations
        best = evaluations[self._state.best].score
        misses = [plan for plan, found in evaluations.items() if found.score < best]
        return sorted(misses, key=lambda plan: evaluations[plan].violation)

    def _promised(self) -> float:
        """What a typical miss would have gained over the best plan."""
        evaluations, best = self._state.evaluations, self._state.evaluations[self._state.best]
        gains = [best.score - evaluations[plan].score for plan in self.misses() if best.feasible]
        return statistics.median(gains or [0])

    def blame(self, gain: float) -> Sequence[Handicap]:
        """For what failed plans have in common, and the best has not. `gain` is the best's."""
        state, blame = self._state, defaultdict[Hashable, float](float)
        failed = [p for p, found in state.evaluations.items() if found.score == math.inf]
        trusted = {trait for action in state.best for trait in _traits(action)}
        unexplained, hunts = {*failed, *self.objected()}, Counter[int]()
        for plan, found in state.evaluations.items():
            hunts.update(left := {*found.at_fault} - {action.subject for action in plan})
            named = {t for a in plan if a.subject in found.at_fault for t in _traits(a)} - trusted
            if found.at_fault or plan in unexplained:
                share = _SHARE_OF_THE_REST if named or left else 1
                for trait in {trait for action in plan for trait in _traits(action)} - trusted:
                    blame[trait] += 1 if trait in named else share
        price = _BLAME_SHARE * max(gain, 0.02 * self._problem.most_to_gain, self._promised())
        price *= _EASING**self._eased
        # A plan that does not solve teaches the model nothing, so only the price can turn it away.
        doublings = min(max(2 * len(failed) - len(state.evaluations), 0), _MOST_DOUBLINGS)
        price *= 2.0**doublings
        if doublings > _MOST_DOUBLINGS / 2:  # and then from whole kinds of action
            blame |= Counter(action.kind for plan in failed for action in plan)

        def for_traits(plan: Plan) -> float:
            return price * sum(blame.get(t, 0) for a in plan for t in (a.kind, *_traits(a)))

        def for_hunting(plan: Plan) -> float:
            """For leaving a device as it is, where that has hunted under other plans."""
            left = hunts.keys() - {action.subject for action in plan} if plan else ()
            return price * sum(hunts[device] ** 3 for device in left)

        return [for_traits] * bool(blame) + [for_hunting] * bool(hunts)

    def distance(self, settled: Callable[[Plan], Plan]) -> Sequence[Handicap]:
        """The more bold plans have failed, the dearer each change from those that are solved.

        One change is free. It may be made to the best plan, or to one of the two nearest misses.
        """
        misses = self.misses()
        price = self._promised() * min(_SHARE_FOR_A_MISS * (len(misses) - 1), _MOST_FOR_A_CHANGE)
        price *= _EASING**self._eased
        known = [{*settled(plan)} for plan in (self._state.best, *misses[:2])]

        def for_changes(plan: Plan) -> float:
            return price * max(min(_changes(plan, other) for other in known) - 1, 0)

        return [for_changes] * (price > 0)


def _changes(plan: Plan, other: set[Action]) -> int:
    """How many actions have to be added, left out or replaced to make one of the other."""
    return max(len(plan), len(other)) - len(other.intersection(plan))


def _traits(action: Action) -> Iterable[Hashable]:
    """What another action may have in common with it, and so fail for as well."""
    if not isinstance(action, BankAction):
        return action, (action.subject, action.complications)
    control = action.type.switching.control
    return action, (action.bus, action.type.kvar, control), (action.type.kvar, control)

"""Which whole plans are worth a simulation, and when to stop."""

import heapq
import math
from collections.abc import Sequence
from random import Random
from typing import NamedTuple

from varplan.core.planning.actions.action import Plan, installed_cost, minus
from varplan.core.planning.actions.new_bank import new_banks
from varplan.core.planning.day_evaluator import DayEvaluator
from varplan.core.planning.sensitivity.plan_model import HARD_PENALTY
from varplan.core.search.coordinated.moves import Moves
from varplan.core.search.coordinated.surrogate import CoordinatedSurrogate
from varplan.core.search.state import SearchState

# Effort is counted in node-solves, not by the clock, so that a seed gives one plan everywhere.
_NODE_SOLVES = 8_000_000
_NODES_OF_OVERHEAD = 150
_SOLVE_WITH_TAPS = 2.5
_LEAST_PLANS, _MOST_PLANS, _MOST_SMOOTH_PLANS = 12, 400, 60
_SPRINT_STEPS = 5
_MOST_SWEEPS = 4
_TRIES_IN_A_SLOT = 4
_BAND_SHARES = None, 0.3, 0.7, 1.0
_WORTHWHILE_SHARE = 2e-3
# A bank and the setting that makes room for it must often change together. A descent that first
# treats the limits as soft gets past the point at which only one has.
_PENALTIES = 5.0, 100.0, HARD_PENALTY


class _Effort(NamedTuple):
    """Each is a number of plans to solve."""

    most: int
    batch: int
    """In a generation."""
    patience: int
    """The search ends after so many with no gain."""


def _effort(evaluator: DayEvaluator) -> _Effort:
    problem = evaluator.problem
    affordable = _NODE_SOLVES / ((problem.node_count + _NODES_OF_OVERHEAD) * len(evaluator.steps))
    if problem.taps_live:
        # The base case and the winner each take the whole horizon. The search may take half.
        half = problem.step_count / len(evaluator.steps) / 2
        affordable = max(affordable / _SOLVE_WITH_TAPS, half)
    most = _MOST_PLANS if problem.taps_live else _MOST_SMOOTH_PLANS
    plans = int(min(max(affordable, _LEAST_PLANS), most))
    # Each device that may change is one more thing to get right.
    devices = len(problem.space.free_devices) * evaluator.solves_horizon
    return _Effort(
        most=int(min(max(affordable / evaluator.rounds, _LEAST_PLANS + devices), most)),
        batch=min(max(plans // 12, 2), 16),
        patience=max(plans // 3, 6 + min(devices, 6)),
    )


class CoordinatedSearch:
    """Descends on the surrogate one action at a time, and corrects it at each solved plan.

    Where taps or the feeder's own controls act, the surrogate is only near the truth, and plans
    around the best are solved for as long as that keeps finding better ones.
    """

    def __init__(self, state: SearchState, random: Random) -> None:
        evaluator, problem = state.evaluator, state.evaluator.problem
        assert isinstance(evaluator, DayEvaluator)
        self._state, self._evaluator, self._random = state, evaluator, random
        self._problem, self._space = problem, problem.space
        state.spend(2 * len(evaluator.periods.steps))
        self._surrogate = CoordinatedSurrogate(evaluator)
        self._moves = Moves(self._surrogate, evaluator.periods)
        self._effort = _effort(evaluator)
        self._learnt: set[Plan] = {self._space.pinned}
        self._corrected_at: Plan | None = None
        self._mark = 0, (math.inf, math.inf)

    @property
    def _best(self) -> Plan:
        assert self._state.best is not None
        return self._state.best

    def _descend(
        self, plan: Plan, most_banks: int, penalties: Sequence[float] = _PENALTIES
    ) -> Plan:
        """A local optimum with at most so many new banks, each of whose controls can be set."""
        predict, space = self._surrogate.predict, self._space
        while len(banks := new_banks(space.free(plan))) > most_banks:
            plan = min((minus(plan, bank) for bank in banks), key=predict)
        while predict(plan) == math.inf and space.free(plan):
            plan = minus(plan, self._random.choice(space.free(plan)))
        while (culprit := self._evaluator.design(plan).culprit) and culprit not in space.pinned:
            plan = minus(plan, culprit)
        for penalty in penalties:
            if self._can_be_set(uncrossed := self._moves.uncrossed(plan)):
                plan = uncrossed
            plan = self._sweep(plan, most_banks, penalty)
        return plan

    def _sweep(self, plan: Plan, most_banks: int, penalty: float) -> Plan:
        predict = self._surrogate.predict
        value, least_gain = predict(plan, penalty), 1e-4 * self._surrogate.model.stake
        for _ in range(_MOST_SWEEPS if penalty == HARD_PENALTY else _MOST_SWEEPS // 2):
            start = value
            for slot in self._moves.slots(plan, most_banks):
                self._state.check_time()
                better, bound = list[tuple[float, Plan]](), value
                self._surrogate.prepare(others := list(self._moves.around(plan, slot)))
                for other in others:
                    if (lower := predict(other, penalty, bound)) < bound:
                        better = sorted([*better, (lower, other)])[:_TRIES_IN_A_SLOT]
                        bound = better[-1][0] if len(better) == _TRIES_IN_A_SLOT else value
                value, plan = next(
                    (b for b in better if self._can_be_set(b[1], plan)), (value, plan)
                )
            if not value < start - least_gain:
                break
        return plan

    def _can_be_set(self, plan: Plan, trusted: Plan | None = None) -> bool:
        """Whether every bank has a control. An action new to `trusted` that has none is banned."""
        culprit = self._evaluator.design(plan).culprit
        if culprit and trusted is not None and culprit not in trusted:
            self._surrogate.ban(culprit)
        return culprit is None

    def _neighbours(self, plan: Plan, most_banks: int) -> list[Plan]:
        slots = self._moves.slots(plan, most_banks)
        return [other for slot in slots for other in self._moves.around(plan, slot)]

    def _ranked(self, plans: Sequence[Plan], count: int, noise: float = 0.0) -> list[Plan]:
        """The most promising of those that are not yet solved."""
        predict, solved = self._surrogate.predict, self._state.evaluations
        new = [plan for plan in dict.fromkeys(plans) if plan not in solved]
        self._surrogate.prepare(self._state.in_time(new))
        luck = [self._random.gauss(0, noise) for _ in new]
        # Limits only add to a score, so a plan's are looked at once it has come to the front.
        queue = [(predict(p, bound=-math.inf) + luck[n], n, False) for n, p in enumerate(new)]
        heapq.heapify(queue)
        found: list[Plan] = []
        while len(found) < count and queue and queue[0][0] < math.inf:
            self._state.check_time()
            _, n, whole = heapq.heappop(queue)
            if not whole:
                heapq.heappush(queue, (predict(new[n]) + luck[n], n, True))
            elif self._can_be_set(new[n], self._best):
                found.append(new[n])
        return found

    def _correct_at(self, plan: Plan) -> None:
        evaluations = self._state.evaluations
        for other in [other for other in evaluations if other not in self._learnt]:
            self._learnt.add(other)
            if not evaluations[other].feasible:
                self._surrogate.learn_from(other, evaluations[other], self._best)
        if plan != self._corrected_at and evaluations[plan].score < math.inf:
            self._surrogate.correct_at(plan, evaluations[plan])
            self._corrected_at = plan

    def _sprint(self, most_banks: int, steps: int) -> list[Plan]:
        """Solve the surrogate's optimum, correct the surrogate there, and repeat."""
        state, plans, plan = self._state, [], self._space.pinned
        for step in range(steps):
            self._surrogate.look(1.0)
            plan = self._descend(plan, most_banks, _PENALTIES[min(step, 1) :])
            if plan in state.evaluations:
                break
            state.evaluate([plan])
            plans.append(plan)
            self._correct_at(plan)
            if step and state.evaluations[plan].feasible and plan != self._best:
                break
        return plans

    def first_plans(self, size: int) -> list[Plan]:
        """The best that buys no bank, and then the best of all."""
        self._state.expect(self._effort.most)
        self._correct_at(self._space.pinned)
        plans, room = [], self._space.room
        if self._space.free_devices and room:
            plans += self._sprint(0, min(_SPRINT_STEPS, self._effort.most // 6))
        plans += self._sprint(room, _SPRINT_STEPS)
        return [self._best, *plans][:size]

    def greedy_plans(self, size: int) -> list[Plan]:
        plans, plan = [], self._space.pinned
        for _ in range(size):
            self._state.check_time()
            nearby = self._neighbours(plan, self._space.room)
            drawn = self._random.sample(nearby, min(len(nearby), 20))
            plan = min(drawn, key=self._surrogate.predict, default=plan)
            plans.append(plan)
        return plans

    @property
    def _gain(self) -> float:
        evaluations, stake = self._state.evaluations, self._surrogate.model.stake
        gain = evaluations[self._space.pinned].score - evaluations[self._best].score
        return max(abs(gain) if math.isfinite(gain) else 0, 0.01 * stake)

    def screen(self, offspring: Sequence[Plan]) -> list[Plan]:
        best, room, random = self._best, self._space.room, self._random
        self._correct_at(best)
        self._surrogate.look(random.choice(_BAND_SHARES))
        plans = [self._descend(best, room, _PENALTIES[random.choice((0, 2)) :])]
        if not self._problem.is_large or self._space.free_devices or not self._ranked(plans, 1):
            plans.append(self._descend(random.choice(offspring), room, _PENALTIES[1:]))
        chosen = self._ranked(plans, 2)
        self._surrogate.look(None)
        noise = 0.02 * self._gain * self._problem.taps_live
        around = self._neighbours(best, room)
        if self._effort.batch > 4:
            around += self._neighbours(random.choice(self._state.ranked()[:8]), room)
        chosen += self._ranked([*around, *offspring], self._effort.batch, noise)
        return list(dict.fromkeys(chosen))[: self._effort.batch]

    def plans_left(self) -> int:
        solved = len(self._state.evaluations)
        violation, score = self._state.evaluations[self._best][:2]
        if (violation, score + _WORTHWHILE_SHARE * self._gain) < self._mark[1]:
            self._mark = solved, (violation, score)
        return min(self._effort.most, self._mark[0] + self._effort.patience) - solved

    def finish(self) -> None:
        """Drop each action that does not earn its price, and solve the plans beside it."""
        state, space = self._state, self._space
        self._correct_at(self._best)
        self._surrogate.look(None)
        if self._best == space.pinned:
            state.evaluate(self._least_bad())
        elif not self._problem.is_large:
            for count in range(space.room):
                start = state.best_by_count.get(count + len(new_banks(space.pinned)), self._best)
                starts = dict.fromkeys([start, self._best])
                state.evaluate(
                    self._ranked([self._descend(p, count, _PENALTIES[1:]) for p in starts], 2)
                )
        best = None
        while best != self._best:
            best = self._best
            # The likeliest gain comes first, since the rest are in vain once one action has gone.
            fewer = sorted((minus(best, a) for a in space.free(best)), key=self._surrogate.predict)
            while fewer and best == self._best:
                state.evaluate(fewer[: self._effort.batch])
                del fewer[: self._effort.batch]

    def _least_bad(self) -> list[Plan]:
        """The best plans that change anything, and the best if the limits were lifted."""
        plans = self._neighbours(self._space.pinned, self._space.room)
        unlimited = min(plans, key=lambda plan: self._surrogate.predict(plan, 0.0), default=None)
        banks = [
            plan for plan in plans if len(new_banks(plan)) > len(new_banks(self._space.pinned))
        ]
        return [
            *self._ranked(plans, 1),
            *self._ranked(banks, 1),
            *([unlimited] if unlimited else []),
        ]

    def plans_within(self, budget: float) -> list[Plan]:
        self._surrogate.budget = budget
        self._surrogate.look(1.0)
        starts = (self._space.pinned, self._best)
        plans = [self._descend(start, self._space.room, _PENALTIES[1:]) for start in starts]
        return [plan for plan in dict.fromkeys(plans) if installed_cost(plan) <= budget]

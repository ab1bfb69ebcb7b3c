"""The memetic part of the search: which plans are worth a real solve, and when to stop."""

import math
from collections import Counter
from collections.abc import Sequence
from random import Random

import numpy as np

from varplan.core.planning.actions.action import Plan, installed_cost
from varplan.core.planning.controls.step_costs import CURVATURE_SCALE
from varplan.core.search.memetic.local import FEW_BANKS, LocalSearch
from varplan.core.search.memetic.surrogate import ModelScaling, Surrogate
from varplan.core.search.state import SearchState

_BATCH = 6
_FRONTIER = 200
_MOST_DRAWN = 200
_MOST_SPRINT_STEPS = 6
_WORTHWHILE_SHARE = 5e-4
_TRUSTED_ERROR_SHARE = 0.01
# Patience is counted in plans and set by the circuit's size, not by the clock, so that a seed
# gives the same plan on any machine.
_PATIENCE_NODE_SOLVES = 400_000
_SMOOTH_PATIENCE = 120


class MemeticSearch:
    """Proposes plans of new banks from the surrogate, which it linearises at the best plans."""

    def __init__(self, state: SearchState, random: Random) -> None:
        evaluator = state.evaluator
        self._state, self._problem, self._random = state, evaluator.problem, random
        self._periods = len(evaluator.periods.steps)
        state.spend(2 * self._periods)
        self._model = Surrogate(evaluator)
        self._local = LocalSearch(self._model, random)
        self._scaling = ModelScaling(CURVATURE_SCALE)
        self._linearized: Plan = ()
        self._frontier: list[Plan] = []
        self._error = 0.0
        self._bias = 0.0
        self._misjudged = False
        self._hopeful = True
        self._mark = 0, (math.inf, math.inf)
        nodes = self._problem.node_count
        self._patience = max(24, min(_PATIENCE_NODE_SOLVES // nodes, 1500) // self._periods)
        self._most_plans = max(180, 4 * self._patience)
        if not self._problem.taps_live:  # a smooth problem has nothing for long sampling to find
            self._patience = min(self._patience, _SMOOTH_PATIENCE)
            self._most_plans = min(self._most_plans, 2 * _SMOOTH_PATIENCE)
        cells = self._model.allowed.size * self._periods
        self._exchanges = min(max(4_000_000 // cells, 20), 150)

    def _scalings(self) -> list[ModelScaling]:
        scalings = [self._scaling, *(ModelScaling(scale) for scale in (1, 1.5, 2.5, 5))]
        if (
            self._problem.study.limits != "off"
            or self._problem.study.overload_rule != "off"
            or self._problem.study.min_pf
        ):
            scalings += [self._scaling._replace(rise=rise) for rise in (0.9, 1.1)]
            if self._problem.taps_live:
                scalings += [ModelScaling(self._scaling.curvature, rise, True) for rise in (1, 0.3)]
        return list(dict.fromkeys(scalings))

    def first_plans(self, size: int) -> list[Plan]:
        """The optimum at each scaling, then the best of some randomised greedy plans."""
        local = self._local
        reached = self._sprint()
        plans = [
            local.improve(local.greedy(scaling, spread=0), scaling) for scaling in self._scalings()
        ]
        fewer = max(len(reached) / FEW_BANKS, 1)
        drawn = self.greedy_plans(math.ceil(min(size, _MOST_DRAWN) / fewer))
        improved = self._ranked([local.improve(plan, self._scaling) for plan in drawn])
        best = list(dict.fromkeys([improved[0], reached, *plans, *improved[:4], *drawn]))
        return best[: min(size, 2 * _BATCH)]

    def _sprint(self) -> Plan:
        """A quasi-Newton descent: solve the model's optimum, linearise there, and repeat.

        A plan that overshoots is linearised too, as it shows the curvature that the model lacks.
        """
        state, local, scaling = self._state, self._local, self._scaling
        for _ in range(_MOST_SPRINT_STEPS):
            # The first linearisation has no bank, not even the pinned ones.
            linearized = self._linearized or self._problem.space.pinned
            starts = [local.greedy(scaling, spread=0), state.ranked()[0], linearized]
            plan = self._ranked([local.improve(start, scaling) for start in starts])[0]
            exchanged = self._ranked(local.exchanges(plan, scaling, self._exchanges))
            plan = self._vetted([plan, *(local.improve(p, scaling) for p in exchanged[:3])])[0]
            if plan in state.evaluations:
                break
            state.evaluate([plan])
            if not self._linearize_at(plan):
                break
        self._linearize_at(state.ranked()[0])
        return state.ranked()[0]

    def _linearize_at(self, plan: Plan) -> bool:
        """Linearise at a solved plan. False if it has no solution to linearise at."""
        state = self._state
        if state.evaluations[plan].score == math.inf:
            return False
        if plan != self._linearized:
            self._linearized = plan
            state.spend(2 * self._periods)
            self._model.move_to(state.evaluator.linearization(plan) or self._model.linearization)
        return True

    def greedy_plans(self, size: int) -> list[Plan]:
        plans = []
        for _ in range(size):
            self._state.check_time()
            plans.append(self._local.greedy(self._scaling))
        return plans

    def _ranked(self, plans: Sequence[Plan], noise: float = 0.0) -> list[Plan]:
        scaling = self._scaling
        scores = {
            plan: self._model.predict(plan, scaling) + self._random.gauss(0, noise)
            for plan in self._state.in_time(dict.fromkeys(plans))
        }
        return sorted(scores, key=scores.__getitem__)

    @property
    def _saving(self) -> float:
        assert self._state.best is not None
        score = self._state.evaluations[self._state.best].score
        saving = abs(self._problem.scale - score) if score < math.inf else 0
        return max(saving, 1e-5 * self._problem.scale)

    @property
    def _trusted(self) -> bool:
        accurate = self._error < _TRUSTED_ERROR_SHARE * self._saving
        return accurate and not self._misjudged and not self._problem.taps_live

    def _catch_up(self, leaders: list[Plan]) -> None:
        """Linearise at the best plan, then measure the model against the real scores."""
        state = self._state
        self._linearize_at(leaders[0])
        recent = list(state.evaluations)[-2 * _BATCH :]
        solved = [
            p for p in dict.fromkeys(leaders + recent) if state.evaluations[p].score < math.inf
        ]
        for plan in solved:
            if not state.evaluations[plan].feasible:
                self._model.learn(plan, self._scaling)
        if not solved:
            return
        feasible = np.array([state.evaluations[plan].feasible for plan in solved])
        if self._problem.taps_live:
            # Whether taps absorb a bank's rise varies by feeder. Believe what the solves show.
            self._scaling = min(
                (self._scaling._replace(regulated=regulated) for regulated in (True, False)),
                key=lambda scaling: sum(
                    feasible != [self._model.parts(p, scaling)[2] == 0 for p in solved]
                ),
            )
        linear, curved, violation = np.array(
            [self._model.parts(p, self._scaling) for p in solved]
        ).T
        missed = np.array([state.evaluations[plan].score for plan in solved]) - linear
        missed -= missed[0] - self._scaling.curvature * curved[0]
        self._bias = (
            state.evaluations[solved[0]].score - linear[0] - self._scaling.curvature * curved[0]
        )
        if curved @ curved > 0:
            fitted = float(np.clip(missed @ curved / (curved @ curved), 0.8, 5))
            self._scaling = self._scaling._replace(curvature=round(fitted, 2))
        self._error = float(np.quantile(np.abs(missed - self._scaling.curvature * curved), 0.75))
        failed = sum(state.evaluations[plan].score == math.inf for plan in recent)
        self._misjudged = (feasible != (violation == 0)).sum() + failed > len(solved) / 4

    def screen(self, offspring: Sequence[Plan]) -> list[Plan]:
        """The unsolved plans to solve next, from the offspring and from around the best plans."""
        state, local = self._state, self._local
        leaders = state.ranked()[: 2 * _BATCH]
        best, moved = leaders[0], leaders[0] != self._linearized
        self._catch_up(leaders)
        # The model knows nothing of enforced checks, but most of them go by a plan's total kvar.
        tabu_counts = Counter(map(self._problem.space.total_kvar, state.tabu_plans))
        shunned = [
            kvar for kvar, n in tabu_counts.items() if self._random.random() > max(0.5**n, 0.15)
        ]
        self._model.shun(shunned)
        moved |= bool(shunned)
        scaling = self._scaling

        def unsolved(plans: Sequence[Plan]) -> list[Plan]:
            return [plan for plan in dict.fromkeys(plans) if plan not in state.evaluations]

        optima = [local.improve(best, other) for other in self._scalings()] if moved else []
        near = [local.improve(child, scaling) for child in offspring[:_BATCH]]
        near += local.neighbours(best, scaling, _BATCH + self._stalled // 4)
        exchanged = self._ranked(
            local.exchanges(best, scaling, self._exchanges // (1 if moved else 5))
        )
        near += exchanged + [local.improve(plan, scaling) for plan in exchanged[:3]]
        promising = self._vetted(unsolved([*optima, *near]))

        evaluation = state.evaluations[best]
        self._hopeful = bool(promising) and (
            not evaluation.feasible
            or self._model.predict(promising[0], scaling) + self._bias - 2 * self._error
            < evaluation.score - _WORTHWHILE_SHARE * self._saving
        )
        if self._trusted:
            return unsolved([*promising[:3], *optima, *promising, *offspring])[:_BATCH]

        # Taps, or whatever else the model misses, add noise. Real solves have to sample it.
        noise = max(self._error, 0.03 * self._saving)
        around = [
            plan
            for leader in (best, self._random.choice(leaders))
            for plan in local.neighbours(leader, scaling, _BATCH, noise)
        ]
        share = max(2, self._patience // 100)
        picks = [
            *unsolved(optima)[:_BATCH],
            *promising[:share],
            *self._next_in_rank(promising, share),
            *self._ranked(unsolved(around), noise)[:share],
            *self._ranked(unsolved(offspring), noise)[:share],
        ]
        return unsolved(picks)

    def _next_in_rank(self, found: list[Plan], count: int) -> list[Plan]:
        """Work down the model's own ranking, wherever it leads.

        The plan on which a tap lands well is good by the model too, but need not be near the best.
        """
        solved = self._state.evaluations
        ranked = self._ranked([plan for plan in self._frontier + found if plan not in solved])
        self._frontier = ranked[count:_FRONTIER]
        for plan in ranked[:count]:
            self._frontier += self._local.neighbours(plan, self._scaling, _BATCH)
        return ranked[:count]

    def _vetted(self, plans: list[Plan]) -> list[Plan]:
        """Ranked, once the leaders have been held against every limit."""
        for _ in range(_BATCH):
            plans = self._ranked(plans)
            if not any(self._model.learn(plan, self._scaling) for plan in plans[:_BATCH]):
                break
        return plans

    @property
    def _stalled(self) -> int:
        """Plans solved since the last improvement worth having."""
        state = self._state
        assert state.best is not None
        violation, score = state.evaluations[state.best][:2]
        if (violation, score + _WORTHWHILE_SHARE * self._saving) < self._mark[1]:
            self._mark = len(state.evaluations), (violation, score)
        return len(state.evaluations) - self._mark[0]

    def plans_left(self) -> int:
        patience = self._patience
        if self._trusted and not self._hopeful:
            patience = max(2 * _BATCH, patience // 40)
        return min(self._most_plans - len(self._state.evaluations), patience - self._stalled)

    def finish(self) -> None:
        """Solve the most promising plans of each size, to show where the next bank stops paying."""
        state, space = self._state, self._problem.space
        assert state.best is not None
        self._model.shun([])
        counts = range(len(space.pinned) + 1, len(space.pinned) + space.room + 1)
        if counts.stop > FEW_BANKS + 1:
            nested = self._local.nested(state.best, self._scaling)
            state.evaluate([plan for count, plan in nested.items() if count > FEW_BANKS])
            counts = range(counts.start, FEW_BANKS + 1)
        for linearization in (self._model.linearization, state.evaluator.sensitivities().reference):
            self._model.move_to(linearization)
            plans = []
            for count in (count for count in counts if count != len(state.best)):
                starts = [space.pinned, state.best, state.best_by_count.get(count, space.pinned)]
                found = [self._local.improve(start, self._scaling, count) for start in starts * 2]
                best = self._ranked(found)[0]
                found += self._local.neighbours(best, self._scaling, 3)
                found += self._local.exchanges(best, self._scaling, 10)
                plans += self._vetted([plan for plan in found if len(plan) == count])[:2]
            state.evaluate(plans)

    def plans_within(self, budget: float) -> list[Plan]:
        """The most promising plans that cost at most so much."""
        local, scaling = self._local, self._scaling
        self._model.move_to(self._state.evaluator.sensitivities().reference)
        self._model.spend_at_most(budget)
        starts = [local.greedy(scaling, spread) for spread in (0, 0.5, 0.8)]
        found = [local.improve(start, scaling) for start in starts]
        found += local.exchanges(self._ranked(found)[0], scaling, 20)
        return [plan for plan in self._vetted(found) if installed_cost(plan) <= budget][:2]

"""The guide of the memetic search: which plans are worth solving, and when none is left.

The model's best plans are solved, the model is corrected by them, and so on until it promises no
gain. None of that depends on the seed. The genetic algorithm's offspring are further starts for the
local search, and count only where they lead to a clearly better plan.
"""

import math
from collections.abc import Hashable, Iterable, Sequence
from itertools import islice, takewhile, zip_longest

from varplan.core.planning.actions.action import Plan, annual_cost, as_plan, installed_cost
from varplan.core.planning.actions.new_bank import BankAction, new_banks
from varplan.core.planning.sensitivity.harmonic_model import HarmonicModel
from varplan.core.planning.sensitivity.plan_model import PlanModel, Solved, View
from varplan.core.search.descent import LocalSearch
from varplan.core.search.moves import Moves
from varplan.core.search.setbacks import Setbacks
from varplan.core.search.state import SearchState
from varplan.models.solves import SolveFailure

_FIRST_SOLVES = 3
_BEST_CORRECTING, _LATEST_CORRECTING = 24, 16
_KEPT_PLANS = 20
"""Of the model's best, from one generation to the next, for each plan of a batch."""
_WORTHWHILE_SHARE = 1e-3
"""Of the gain so far: a plan that promises less is not solved."""
_TWIN_SHARE = 0.01
_MEAGRE_SHARE, _MOST_OF_THE_GAIN = 0.1, 0.8
_MOST_CAUTION = 4.0
"""While plan after plan just breaks a limit, the model keeps ever further from the limits."""
_OFFSPRING_TRIED = 2
_REFUND = 0.9
"""Of each action's price, in the search for a cure at any price."""
_MOST_BANKS_SEARCHED = 8
"""The saving curve's plans with more banks are the winner with some left out."""
_THROUGH_LIMITS = View.SOFT, View.FIRM


class Guide:
    def __init__(self, state: SearchState) -> None:
        evaluator = self._evaluator = state.evaluator
        self._state, self._problem = state, evaluator.problem
        self._space, self._effort = self._problem.space, self._problem.effort
        harmonics = HarmonicModel.of(evaluator.replay, evaluator.solver)
        self._model = PlanModel(evaluator.replay, harmonics)
        self._moves = Moves(self._model)
        self._last_resorts = {d.number for d in self._space.free_devices if d.is_last_resort}
        if self._problem.study.search == "memetic":
            self._moves.withheld = self._last_resorts
        evaluator.replay.stand_ins = evaluator.designer.tuned(self._space.pinned)
        self._solved: dict[tuple[Plan, bool], Solved] = {}
        """By plan, and whether it is in every scenario."""
        self._seen = self._linearised = self._generation = self._idle = 0
        self._setbacks = Setbacks(
            state, lambda plan, check: self._model.learn_failure(self._settled(plan), check)
        )
        self._kept: list[Plan] = []
        self._explored: Plan | None = None
        """A further start: where the last wide exploration ended. None if another is due."""
        self._explorations = self._solved_before = 0
        self._mark = 0, (math.inf, math.inf)

    def _best(self, most_banks: int) -> Plan:
        free, evaluations = self._space.free, self._state.evaluations
        plans = (plan for plan in evaluations if len(new_banks(free(plan))) <= most_banks)
        return next(self._state.from_best(plans), self._space.pinned)

    @property
    def _gain(self) -> float:
        """Of the best plan so far, and never quite nothing. Repair, once had, counts for little."""
        problem, today, best = self._problem, self._evaluator.today, self._state.best
        found = self._state.evaluations[best]
        gains = (
            today.objective(problem, ()) - found.objective,
            today.score(problem, ()) - found.score,
        )
        gain = max(abs(gains[0]), 0.03 * gains[1])
        return max(gain if math.isfinite(gain) else 0, 1e-4 * problem.most_to_gain)

    def _gains_less_than(self, share: float) -> bool:
        """Whether the best plan gains less than that share of what one that fails would."""
        evaluations = self._state.evaluations
        start, best = evaluations[self._space.pinned].score, evaluations[self._state.best]
        promised = start - min(found.score for found in evaluations.values())
        return best.feasible and start - best.score < share * promised

    def _learn(self, at: Plan | None = None) -> None:
        """Correct the model by the best and the latest plans, and linearise it again at `at`."""
        state, model, evaluations = self._state, self._model, self._state.evaluations
        allowed = self._effort.linearisations
        again = at and evaluations[at].score < math.inf and self._linearised < allowed
        if again := bool(at and again and not model.is_linearised_near(self._settled(at))):
            state.spend(2 * len(model.feeder.periods))
            model.linearise_at(self._settled(at or ()))
            self._moves.groups.cache_clear()
            self._linearised += 1
        if not again and self._seen == state.changes:
            return
        self._seen = state.changes
        misses = len([*takewhile(lambda found: not found.feasible, reversed(evaluations.values()))])
        model.caution = min(1 + max(misses - 2, 0) / 2, _MOST_CAUTION)
        by_score = sorted(evaluations, key=lambda plan: evaluations[plan].score)
        plans = [
            state.best,
            *by_score[:_BEST_CORRECTING],
            *[*evaluations][-_LATEST_CORRECTING:],
            (),
        ]
        plans = [p for p in dict.fromkeys(plans) if not p or evaluations[p].score < math.inf]
        keys = [(plan, not plan or evaluations[plan].complete) for plan in plans]
        for complete in (True, False):
            new = [p for p, whole in keys if whole == complete and (p, whole) not in self._solved]
            for plan, runs in zip(new, self._evaluator.runs(new, complete=complete), strict=True):
                if not isinstance(runs, SolveFailure):
                    self._solved[plan, complete] = Solved(self._settled(plan), runs, False)
        self._solved = {key: self._solved[key] for key in keys if key in self._solved}
        barred = self._setbacks.objected()
        model.correct([s._replace(fails_a_check=p in barred) for (p, _), s in self._solved.items()])

    def _settled(self, plan: Plan) -> Plan:
        """With a kind and a level for each control, pinned banks' aside."""
        tuned = self._evaluator.designer.tuned(plan)
        return as_plan(a if a in self._space.pinned else tuned[a] for a in plan)

    def _local(
        self, most_banks: int, budget: float | None = None, *, exactly: bool = False
    ) -> LocalSearch:
        """For plans with up to so many new banks, or `exactly` so many."""
        space, handicaps = self._space, [*self._setbacks.blame(self._gain)]
        if exactly:
            price = 10 * self._problem.most_to_gain
            handicaps.append(lambda plan: price * (most_banks - len(new_banks(space.free(plan)))))
        elif most_banks == space.room and budget is None:
            handicaps += self._setbacks.distance(self._settled)
        budget = space.budget if budget is None else budget
        return LocalSearch(
            self._model, self._moves, most_banks, budget, handicaps, self._state.check_time
        )

    def _optimum(self, local: LocalSearch, start: Plan, predictions: int = 0) -> Plan:
        """With `predictions`, it looks far from `start` too."""
        plan = local.descend([start], View.CAUTIOUS)
        if predictions or start == self._space.pinned:
            starts = dict.fromkeys([plan, self._space.pinned])
            through = local.descend(starts, *_THROUGH_LIMITS, View.CAUTIOUS)
            plan = min(plan, through, key=lambda end: local.scores[end][View.CAUTIOUS])
        if predictions:
            reach = self._reach()
            kicks = reach * self._effort.kicks
            return local.explore(plan, View.CAUTIOUS, reach * predictions, kicks)
        return local.polish(plan, View.CAUTIOUS)

    def _reach(self) -> int:
        """A cure may lie far from the best plan, so it looks further while one would pay well."""
        best = self._state.evaluations[self._state.best]
        is_worth_it = best.score - best.objective > self._gain and self._problem.violation_price
        return self._effort.reach_for_a_cure if is_worth_it else 1

    def _worth_solving(
        self, local: LocalSearch, best: Plan, count: int, *, any_: bool
    ) -> list[Plan]:
        """The unsolved plans that promise to beat `best`. With `any_`, the next best fill up."""
        evaluations, below = self._state.evaluations, math.inf
        if evaluations[best].feasible:
            local.predict([settled := self._settled(best)])
            below = local.scores[settled][View.UNLIMITED] - _WORTHWHILE_SHARE * self._gain
        unsolved = [plan for plan in local.scores if plan not in evaluations]
        # Levels that switch a bank at the same steps make one plan.
        known = {self._outcome(local, plan) for plan in evaluations if plan in local.scores}
        taken: list[float] = []

        def distinct(plans: Iterable[Plan]) -> Iterable[Plan]:
            """Plans that promise the same are near twins and fail together, so few are taken."""
            for plan in plans:
                promise = below - local.scores[plan][View.UNLIMITED]
                twins = sum(abs(promise - other) < _TWIN_SHARE * promise for other in taken)
                if twins <= count // 4 and (outcome := self._outcome(local, plan)) not in known:
                    known.add(outcome)
                    taken.append(promise)
                    yield plan

        views = View.CAUTIOUS, View.PLAIN, View.HOPEFUL, View.HOPEFUL
        rankings = {view: distinct(local.ranked(unsolved, view, below)) for view in views}
        turns = zip_longest(*(rankings[view] for view in views))
        chosen = [*islice((plan for turn in turns for plan in turn if plan is not None), count)]
        if any_:
            chosen += islice(distinct(local.ranked(unsolved, View.HOPEFUL)), count - len(chosen))
        return chosen

    def _outcome(self, local: LocalSearch, plan: Plan) -> Hashable:
        """What is built, and its predicted score without the preferences among controls."""
        score = local.scores[plan][View.UNLIMITED] - self._problem.tie_break(plan)
        return tuple(action.key[:2] for action in plan), round(score / self._problem.scale, 6)

    def _propose(
        self, most_banks: int, count: int, predictions: int = 0, offspring: Sequence[Plan] = ()
    ) -> list[Plan]:
        state = self._state
        state.leader()
        best = self._best(most_banks)
        is_main = most_banks == self._space.room
        self._learn(best if is_main else None)
        local = self._local(most_banks)
        within = (p for p in self._kept if len(new_banks(self._space.free(p))) <= most_banks)
        local.predict(starts := [self._settled(best), *within])
        start = next(local.ranked(starts, View.CAUTIOUS), starts[0])
        plan = self._optimum(local, start, predictions)
        if predictions and is_main:
            self._explored, self._explorations = plan, self._explorations + 1
        local.descend([plan], View.PLAIN)
        for other in dict.fromkeys([self._explored, *self._setbacks.misses()[:1]]):
            if is_main and other and other != best:
                self._optimum(local, self._settled(other))
        if count > 4:  # solves are cheap, so the plans around other good ones are sampled too
            leaders = [p for p in state.ranked()[:count] if state.evaluations[p].score < math.inf]
            for leader in leaders[self._generation % 4 :: 4][:4] * is_main:
                local.around(self._settled(leader))
        if predictions and is_main and self._reach() > 1:
            offspring = [*offspring, self._cure_at_any_price(starts[0])]
        if offspring:
            apart = self._local(most_banks)
            other = apart.descend(offspring, View.FIRM, View.CAUTIOUS)
            clear = local.scores[plan][View.CAUTIOUS] - 5 * _WORTHWHILE_SHARE * self._gain
            if apart.scores[other][View.CAUTIOUS] < clear:
                self._optimum(local, other)
        is_meagre = self._gains_less_than(_MEAGRE_SHARE)
        least = self._effort.most_plans if is_meagre else self._effort.least_plans
        few = is_main and len(state.evaluations) < least
        chosen = self._worth_solving(local, best, count, any_=few)
        if is_main:
            unsolved = [plan for plan in local.scores if plan not in state.evaluations]
            self._kept = [*islice(local.ranked(unsolved, View.HOPEFUL), _KEPT_PLANS * count)]
        return chosen

    def _cure_at_any_price(self, start: Plan) -> Plan:
        """A further start. Of the actions that make up a cure, none may pay before the last."""
        share = _REFUND * self._problem.objective.is_money
        refunds = [lambda plan: -share * annual_cost(plan)]
        bounds = self._space.room, self._space.budget, refunds, self._state.check_time
        return LocalSearch(self._model, self._moves, *bounds).descend([start], *_THROUGH_LIMITS)

    def first_plans(self, size: int) -> list[Plan]:
        """Solve the model's best plan and correct the model there, a few times over."""
        state, room = self._state, self._space.room
        state.expect(self._effort.least_plans)
        state.spend(2 * len(self._model.feeder.periods))
        # Settings alone come first: that is a smaller search, and its plans are the cheapest.
        if self._space.free_devices and room:
            state.evaluate(
                self._propose(0, 1 + self._effort.batch // 2, self._effort.predictions // 2)
            )
        for _ in range(_FIRST_SOLVES):
            state.evaluate(self._propose(room, 1))
        state.evaluate(self._propose(room, self._effort.batch, self._effort.predictions))
        return state.ranked()[:size]

    def greedy_plans(self, starts: Sequence[Plan]) -> list[Plan]:
        """Each of these plans, after local search on the model."""
        local = self._local(self._space.room)
        return [local.descend([self._playable(start)], View.FIRM) for start in starts]

    def _playable(self, plan: Plan) -> Plan:
        """With the usual control for each bank that has none settled, and without any that fail."""
        kinds, can_play, actions = self._space.control_kinds, self._model.replay.can_play, []
        for action in (a for a in self._space.free(plan) if a.subject not in self._moves.withheld):
            ways = action.settlings(kinds) if isinstance(action, BankAction) else [action]
            actions += sorted(filter(can_play, ways), key=lambda way: way.complications)[:1]
        return as_plan([*self._space.pinned, *actions])

    def screen(self, offspring: Sequence[Plan]) -> list[Plan]:
        """The plans to solve next, in place of these."""
        self._generation += 1
        effort, generation = self._effort, self._generation
        is_due = generation <= 2 or generation % 8 == 0
        starts = [*map(self._playable, offspring[: _OFFSPRING_TRIED * is_due])]
        # Before the search ends, the corrected model is explored widely once more.
        wide = effort.predictions * (self._idle == 1 or generation == 3) * self._has_moved()
        chosen = self._propose(self._space.room, effort.batch, wide, starts)
        if self._idle and not chosen and self._setbacks.lower_handicaps():
            self._idle, self._explored = 0, None
        self._idle = 0 if chosen else self._idle + 1
        return chosen

    def _has_moved(self) -> bool:
        """Whether the best plan is far from where the last wide exploration ended."""
        if self._explored is None:
            return True
        best = {action.key[:2] for action in self._state.best}
        return best != {action.key[:2] for action in self._explored} and self._explorations < 3

    def offer_last_resorts(self) -> int:
        """Go on with the devices held back, and half the patience. Returns the plans left."""
        if not self._moves.withheld:
            return 0
        state, model = self._state, self._evaluator.designer.model
        held = self._moves.withheld
        self._moves.withheld, self._idle, self._explorations = set(), 0, 2
        self._setbacks.restore()
        solved = len(state.evaluations)
        self._solved_before = max(solved - self._effort.most_plans // 2, 0)
        self._mark = solved, self._mark[1]
        # What the model has learnt from plans without them would mislead it, so it starts afresh.
        bounds = self._space.budget, (), state.check_time
        plans = [
            LocalSearch(model, self._moves, most_banks, *bounds).descend(
                [self._space.pinned], View.FIRM, View.PLAIN
            )
            for most_banks in dict.fromkeys([0, self._space.room])
        ]
        prices = {p: sum(a.annual_cost for a in p if a.subject in held) for p in plans}
        state.evaluate(plans := [plan for plan in plans if prices[plan]])
        # The search goes on from the better of them too, even if that breaks a limit.
        self._explored = min(plans, key=lambda plan: state.evaluations[plan].score, default=())
        violation, score = state.evaluations[state.best][:2]
        # Unless one of those comes within half of that device's price of the best, it stops.
        is_near = any(state.evaluations[p].score - prices[p] / 2 <= score for p in plans)
        return max(self.plans_left(), 1) if is_near or violation else 0

    def plans_left(self) -> int:
        """How many more are worth solving, unless one of them gains."""
        state, most = self._state, self._effort.most_plans
        solved, (violation, score) = len(state.evaluations), state.evaluations[state.best][:2]
        if (violation, score + _WORTHWHILE_SHARE * self._gain) < self._mark[1]:
            self._mark = solved, (violation, score)
        # A plan that fails a check says little about the next, so it uses up no patience.
        extra = min(len(state.objections) * self._effort.batch, self._effort.after_failures)
        if self._gains_less_than(_MOST_OF_THE_GAIN):  # a plan that passes is then worth waiting for
            extra = 2 * most
        in_all = self._effort.in_all + self._solved_before
        without_gain = self._mark[0] + max(most // 2, 10)
        left = min(in_all, without_gain) + extra - solved
        if (left <= 0 or self._idle > 1) and not (violation or state.passes_checks(state.best)):
            self._idle, self._mark = 0, (solved, (math.inf, math.inf))
            return max(left, 1) if len(state.objections) < most else 0
        return left * (self._idle < 2)

    def finish(self) -> None:
        """Solve the plans that the result is held against: the best with each number of banks."""
        state, space, effort = self._state, self._space, self._effort
        self._setbacks.restore()
        if state.best == space.pinned:
            state.evaluate(self._best_alternatives())
        if space.free_devices and space.room:
            for _ in range(effort.settings_rounds):
                state.evaluate(self._propose(0, 1 + effort.batch // 2))
                state.passes_checks(self._best(0))
        if not effort.has_saving_curve:
            return
        self._learn()
        best = self._settled(state.best)
        own = len(new_banks(space.free(best)))
        # A last resort that has lost would stand in for the banks at every count.
        self._moves.withheld = self._last_resorts - {action.subject for action in best}
        for counts in (range(own - 1, 0, -1), range(own + 1, space.room + 1)):
            plan = best
            for count in counts:
                local = self._local(count, exactly=True)
                if count <= _MOST_BANKS_SEARCHED:
                    plan = local.descend([plan, space.pinned], View.CAUTIOUS)
                    if not space.switches:
                        plan = local.polish(plan, View.CAUTIOUS)
                elif count < own:
                    local.predict([plan := local.fitted(plan)])
                else:
                    break
                exact = [p for p in local.scores if len(new_banks(space.free(p))) == count]
                state.evaluate(islice(local.ranked(exact, View.CAUTIOUS), 2 - space.switches))

    def _best_alternatives(self) -> list[Plan]:
        """The best plans that change anything, and the best if the limits were lifted.

        Where plans have failed, the cheapest that promises a gain may yet pass.
        """
        pinned, local = self._space.pinned, self._local(self._space.room)
        local.around(pinned)
        plans = [plan for plan in local.scores if plan != pinned]
        banks = [plan for plan in plans if len(new_banks(plan)) > len(new_banks(pinned))]
        firsts = (plans, View.PLAIN), (banks, View.PLAIN), (plans, View.UNLIMITED)
        best = [plan for among, view in firsts for plan in islice(local.ranked(among, view), 1)]
        solved = {*self._state.evaluations, *best}
        plans = [plan for plan in local.ranked(plans, View.PLAIN) if plan not in solved]
        nothing, *scores = self._model.scores([pinned, *plans])  # with no handicap
        paying = {p: score for p, score in zip(plans, scores, strict=True) if score < nothing}
        return best + sorted(paying, key=lambda plan: (installed_cost(plan), paying[plan]))[:1]

    def best_guess(self) -> list[Plan]:
        """For a search that was cut short: the plan that the model would have solved next."""
        return self._propose(self._space.room, 1)

    def plans_within(self, budget: float) -> list[Plan]:
        """The most promising plans that cost at most so much."""
        local = self._local(self._space.room, budget)
        starts = self._space.pinned, self._settled(self._state.best)
        ends = [local.descend([start], View.FIRM, View.CAUTIOUS) for start in starts]
        ends = [local.polish(plan, View.CAUTIOUS) for plan in dict.fromkeys(ends)]
        return [plan for plan in dict.fromkeys(ends) if installed_cost(plan) <= budget]

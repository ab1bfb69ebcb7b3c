"""The memetic part of the search: which plans are worth a real solve, and when to stop."""

import math
from collections import Counter
from collections.abc import Sequence
from random import Random

import numpy as np

from varplan.core.planning.offer import Layout
from varplan.core.planning.stakes import CURVATURE_SCALE
from varplan.core.search.ledger import Ledger
from varplan.core.search.local import LocalSearch
from varplan.core.search.surrogate import Lens, Surrogate

_BATCH = 6
_FRONTIER = 200
_MOST_SPRINT_STEPS = 6
_WORTHWHILE_SHARE = 5e-4
_TRUSTED_ERROR_SHARE = 0.01
# Patience is counted in plans and set by the circuit's size, not by the clock, so that a seed
# gives the same plan on any machine.
_PATIENCE_NODE_SOLVES = 400_000
_SMOOTH_PATIENCE = 120


class Guide:
    def __init__(self, ledger: Ledger, random: Random) -> None:
        scorer = ledger.scorer
        self._ledger, self._problem, self._random = ledger, scorer.problem, random
        self._periods = len(scorer.periods.steps)
        ledger.spend(2 * self._periods)
        self._model = Surrogate(scorer)
        self._local = LocalSearch(self._model, random)
        self._lens = Lens(CURVATURE_SCALE)
        self._anchored: Layout = ()
        self._frontier: list[Layout] = []
        self._error = 0.0
        self._bias = 0.0
        self._misjudged = False
        self._hopeful = True
        self._mark = 0, (math.inf, math.inf)
        nodes = len(self._problem.feeder.circuit.node_bus)
        self._patience = max(24, min(_PATIENCE_NODE_SOLVES // nodes, 1500) // self._periods)
        self._most_plans = max(180, 4 * self._patience)
        if not self._problem.taps_live:  # a smooth problem has nothing for long sampling to find
            self._patience = min(self._patience, _SMOOTH_PATIENCE)
            self._most_plans = min(self._most_plans, 2 * _SMOOTH_PATIENCE)
        cells = self._model.allowed.size * self._periods
        self._exchanges = min(max(4_000_000 // cells, 20), 150)

    def _lenses(self) -> list[Lens]:
        lenses = [self._lens, *(Lens(scale) for scale in (1, 1.5, 2.5, 5))]
        if self._problem.study.limits != "off" or self._problem.study.min_pf:
            lenses += [self._lens._replace(rise=rise) for rise in (0.9, 1.1)]
            if self._problem.taps_live:
                lenses += [Lens(self._lens.curvature, rise, True) for rise in (1, 0.3)]
        return list(dict.fromkeys(lenses))

    def first_plans(self, size: int) -> list[Layout]:
        """The optimum through each lens, then the best of some randomised greedy plans."""
        local = self._local
        reached = self._sprint()
        plans = [local.improve(local.greedy(lens, spread=0), lens) for lens in self._lenses()]
        drawn = [local.greedy(self._lens) for _ in range(size)]
        improved = self._ranked([local.improve(layout, self._lens) for layout in drawn])
        best = list(dict.fromkeys([improved[0], reached, *plans, *improved[:4], *drawn]))
        return best[: min(size, 2 * _BATCH)]

    def _sprint(self) -> Layout:
        """A quasi-Newton descent: solve the model's optimum, linearise there, and repeat.

        A plan that overshoots is linearised too, as it shows the curvature that the model lacks.
        """
        ledger, local, lens = self._ledger, self._local, self._lens
        for _ in range(_MOST_SPRINT_STEPS):
            # The first anchor has no bank at all, not even the pinned ones.
            anchored = self._anchored or self._problem.offer.pinned
            starts = [local.greedy(lens, spread=0), ledger.ranked()[0], anchored]
            plan = self._ranked([local.improve(start, lens) for start in starts])[0]
            exchanged = self._ranked(local.exchanges(plan, lens, self._exchanges))
            plan = self._vetted([plan, *(local.improve(p, lens) for p in exchanged[:3])])[0]
            if plan in ledger.verdicts:
                break
            ledger.judge([plan])
            if not self._anchor_at(plan):
                break
        self._anchor_at(ledger.ranked()[0])
        return ledger.ranked()[0]

    def _anchor_at(self, layout: Layout) -> bool:
        """Linearise at a solved plan. False if it has no solution to linearise at."""
        ledger = self._ledger
        if ledger.verdicts[layout].score == math.inf:
            return False
        if layout != self._anchored:
            self._anchored = layout
            ledger.spend(2 * self._periods)
            self._model.move_to(ledger.scorer.anchor(layout) or self._model.anchor)
        return True

    def greedy_plans(self, size: int) -> list[Layout]:
        return [self._local.greedy(self._lens) for _ in range(size)]

    def _ranked(self, layouts: Sequence[Layout], noise: float = 0.0) -> list[Layout]:
        lens = self._lens
        return sorted(
            dict.fromkeys(layouts),
            key=lambda layout: self._model.predict(layout, lens) + self._random.gauss(0, noise),
        )

    @property
    def _saving(self) -> float:
        assert self._ledger.best is not None
        score = self._ledger.verdicts[self._ledger.best].score
        saving = abs(self._problem.scale - score) if score < math.inf else 0
        return max(saving, 1e-5 * self._problem.scale)

    @property
    def _trusted(self) -> bool:
        accurate = self._error < _TRUSTED_ERROR_SHARE * self._saving
        return accurate and not self._misjudged and not self._problem.taps_live

    def _catch_up(self, leaders: list[Layout]) -> None:
        """Linearise at the best plan, then measure the model against the real verdicts."""
        ledger = self._ledger
        self._anchor_at(leaders[0])
        recent = list(ledger.verdicts)[-2 * _BATCH :]
        solved = [p for p in dict.fromkeys(leaders + recent) if ledger.verdicts[p].score < math.inf]
        for layout in solved:
            if not ledger.verdicts[layout].feasible:
                self._model.learn(layout, self._lens)
        if not solved:
            return
        feasible = np.array([ledger.verdicts[layout].feasible for layout in solved])
        if self._problem.taps_live:
            # Whether taps absorb a bank's rise varies by feeder. Believe what the verdicts show.
            self._lens = min(
                (self._lens._replace(regulated=regulated) for regulated in (True, False)),
                key=lambda lens: sum(
                    feasible != [self._model.parts(p, lens)[2] == 0 for p in solved]
                ),
            )
        linear, curved, violation = np.array([self._model.parts(p, self._lens) for p in solved]).T
        missed = np.array([ledger.verdicts[layout].score for layout in solved]) - linear
        missed -= missed[0] - self._lens.curvature * curved[0]
        self._bias = ledger.verdicts[solved[0]].score - linear[0] - self._lens.curvature * curved[0]
        if curved @ curved > 0:
            fitted = float(np.clip(missed @ curved / (curved @ curved), 0.8, 5))
            self._lens = self._lens._replace(curvature=round(fitted, 2))
        self._error = float(np.quantile(np.abs(missed - self._lens.curvature * curved), 0.75))
        failed = sum(ledger.verdicts[layout].score == math.inf for layout in recent)
        self._misjudged = (feasible != (violation == 0)).sum() + failed > len(solved) / 4

    def screen(self, offspring: Sequence[Layout]) -> list[Layout]:
        """The unsolved plans to solve next, from the offspring and from around the best plans."""
        ledger, local = self._ledger, self._local
        leaders = ledger.ranked()[: 2 * _BATCH]
        best, moved = leaders[0], leaders[0] != self._anchored
        self._catch_up(leaders)
        # The model knows nothing of enforced checks, but most of them go by a plan's total kvar.
        vetoes = Counter(map(self._problem.offer.total_kvar, ledger.vetoed))
        shunned = [kvar for kvar, n in vetoes.items() if self._random.random() > max(0.5**n, 0.15)]
        self._model.shun(shunned)
        moved |= bool(shunned)
        lens = self._lens

        def unsolved(layouts: Sequence[Layout]) -> list[Layout]:
            return [layout for layout in dict.fromkeys(layouts) if layout not in ledger.verdicts]

        optima = [local.improve(best, other) for other in self._lenses()] if moved else []
        near = [local.improve(child, lens) for child in offspring[:_BATCH]]
        near += local.neighbours(best, lens, _BATCH + self._stalled // 4)
        exchanged = self._ranked(
            local.exchanges(best, lens, self._exchanges // (1 if moved else 5))
        )
        near += exchanged + [local.improve(layout, lens) for layout in exchanged[:3]]
        promising = self._vetted(unsolved([*optima, *near]))

        verdict = ledger.verdicts[best]
        self._hopeful = bool(promising) and (
            not verdict.feasible
            or self._model.predict(promising[0], lens) + self._bias - 2 * self._error
            < verdict.score - _WORTHWHILE_SHARE * self._saving
        )
        if self._trusted:
            return unsolved([*promising[:3], *optima, *promising, *offspring])[:_BATCH]

        # Taps, or whatever else the model misses, add noise. Real solves have to sample it.
        noise = max(self._error, 0.03 * self._saving)
        around = [
            layout
            for leader in (best, self._random.choice(leaders))
            for layout in local.neighbours(leader, lens, _BATCH, noise)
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

    def _next_in_rank(self, found: list[Layout], count: int) -> list[Layout]:
        """Work down the model's own ranking, wherever it leads.

        The plan on which a tap lands well is good by the model too, but need not be near the best.
        """
        solved = self._ledger.verdicts
        ranked = self._ranked([layout for layout in self._frontier + found if layout not in solved])
        self._frontier = ranked[count:_FRONTIER]
        for layout in ranked[:count]:
            self._frontier += self._local.neighbours(layout, self._lens, _BATCH)
        return ranked[:count]

    def _vetted(self, layouts: list[Layout]) -> list[Layout]:
        """Ranked, once the leaders have been held against every limit."""
        for _ in range(_BATCH):
            layouts = self._ranked(layouts)
            if not any(self._model.learn(layout, self._lens) for layout in layouts[:_BATCH]):
                break
        return layouts

    @property
    def _stalled(self) -> int:
        """Plans solved since the last improvement worth having."""
        ledger = self._ledger
        assert ledger.best is not None
        violation, score = ledger.verdicts[ledger.best][:2]
        if (violation, score + _WORTHWHILE_SHARE * self._saving) < self._mark[1]:
            self._mark = len(ledger.verdicts), (violation, score)
        return len(ledger.verdicts) - self._mark[0]

    def finished(self) -> bool:
        if len(self._ledger.verdicts) >= self._most_plans:
            return True
        if self._trusted and not self._hopeful:
            return self._stalled >= max(2 * _BATCH, self._patience // 40)
        return self._stalled >= self._patience

    def fill_curve(self) -> None:
        """Solve the most promising plans of each size, to show where the next bank stops paying."""
        ledger, offer = self._ledger, self._problem.offer
        assert ledger.best is not None
        self._model.shun([])
        counts = range(len(offer.pinned) + 1, len(offer.pinned) + offer.room + 1)
        for anchor in (self._model.anchor, ledger.scorer.sensitivities().bare):
            self._model.move_to(anchor)
            plans = []
            for count in (count for count in counts if count != len(ledger.best)):
                starts = [offer.pinned, ledger.best, ledger.best_by_count.get(count, offer.pinned)]
                found = [self._local.improve(start, self._lens, count) for start in starts * 2]
                best = self._ranked(found)[0]
                found += self._local.neighbours(best, self._lens, 3)
                found += self._local.exchanges(best, self._lens, 10)
                plans += self._vetted([layout for layout in found if len(layout) == count])[:2]
            ledger.judge(plans)

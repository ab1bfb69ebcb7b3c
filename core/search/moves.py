"""The plans that differ from a plan in one action. Each kind of action says what lies near it."""

from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np

from varplan.core.feeder.regulators import RegulatorUnit
from varplan.core.planning.actions.action import Plan, minus, plus
from varplan.core.planning.actions.new_bank import new_banks
from varplan.core.planning.actions.offers import Offers
from varplan.core.planning.candidates import Site
from varplan.core.planning.new_banks import NewBanks
from varplan.core.planning.sensitivity.plan_model import PlanModel
from varplan.core.planning.spacing import Spacing

_SPREAD_SITES = 8
_FEW_SITES = 24
_NEAR_RANKS = 0, 1, 2, 3, 5, 8, 13, 21, 34, 55, 89, 144
_SITES_FOR_A_SIZE = 2
_KEPT_SLOTS = 1000

Slot = tuple[Offers, int | None]
"""What is on offer for a subject, and its number. That is None for a bank still to be added."""


class Moves:
    """A feeder has too many sites to try each. A bank goes to one of a few that are spread over
    the feeder or that cut losses most, and from there it steps along the line.
    """

    def __init__(self, model: PlanModel) -> None:
        problem = model.problem
        self._model, self._space, self.spacing = model, problem.space, Spacing(problem)
        self._new_banks, sites = NewBanks(problem.space), problem.space.candidates
        self.spread: Sequence[Site] = sites
        if len(sites) > _FEW_SITES:
            overhead = [site for site in sites if not site.pad_mounted]
            pool = overhead if len(overhead) >= _SPREAD_SITES else list(sites)
            outwards = sorted(pool, key=lambda site: problem.feeder.topology.distance_m[site.bus])
            picks = ((np.arange(_SPREAD_SITES) + 0.5) * len(pool) / _SPREAD_SITES).astype(int)
            self.spread = list(dict.fromkeys(order[n] for order in (pool, outwards) for n in picks))
        pads = problem.space.annual_costs[: len(sites), 0] * problem.objective.is_money
        self._site_prices = pads - pads.min(initial=np.inf)
        self._rest: Plan = ()
        self.withheld: set[int] = set()
        """The devices that are left as they are for now."""
        self.groups = lru_cache(_KEPT_SLOTS)(self._groups)
        self.near, self._can_play = cache(self._near), cache(model.replay.can_play)

    def _near(self, site: Site) -> list[Site]:
        nearest = (
            self.spacing.nearest(site.bus) if len(self.spread) < len(self._site_prices) else []
        )
        return [self._space.sites[nearest[rank]] for rank in _NEAR_RANKS if rank < len(nearest)]

    def promising(self, sizes: Sequence[float]) -> list[tuple[Site, float]]:
        count = len(self._site_prices)
        if len(self.spread) == count:
            return [(site, kvar) for kvar in sizes for site in self.spread]
        costs = self._model.gains_by_site(self._rest, sizes)[:, :count] + self._site_prices
        costs[:, self.spacing.crowded(self._rest)] = np.inf
        best = np.argpartition(costs, _SITES_FOR_A_SIZE, axis=1)[:, :_SITES_FOR_A_SIZE]
        pairs = zip(sizes, np.sort(best, axis=1).tolist(), strict=True)
        return [(self._space.sites[site], kvar) for kvar, sites in pairs for site in sites]

    def load_share(self, unit: RegulatorUnit) -> float:
        feeder = self._model.feeder
        return feeder.regulation.load_shares[feeder.units.index(unit)] if feeder.units else 0.0

    def slots(self, plan: Plan, most_banks: int) -> list[Slot]:
        banks = new_banks(self._space.free(plan))
        numbers = [bank.subject for bank in banks] + [None] * (len(banks) < most_banks)
        offered = self._space.offers.items()
        devices: list[Slot] = [(offers, n) for n, offers in offered if n not in self.withheld]
        return [*devices, *((self._new_banks, number) for number in numbers)]

    def _groups(self, plan: Plan, slot: Slot) -> list[list[Plan]]:
        """Those that differ in this slot. The plans of a group differ from it in a like way."""
        offers, subject = slot
        now = next((action for action in plan if action.subject == subject), None)
        rest = self._rest = minus(plan, now) if now else plan
        taken, groups = {a.pole for a in rest} - {None}, [[rest]] if now else []
        key = now and now.key
        for group in offers.neighbours(now, self):
            others = [a for a in dict.fromkeys(group) if a.key != key and self._can_play(a)]
            groups.append([plus(rest, a) for a in others if a.pole not in taken])
        return [group for group in groups if group]

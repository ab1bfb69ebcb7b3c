"""How far apart along the lines the sites are."""

from functools import lru_cache

import numpy as np
from scipy.sparse import csgraph

from varplan.core.planning.actions.action import Plan, minus, plus
from varplan.core.planning.actions.new_bank import bank_actions
from varplan.core.planning.problem import Problem
from varplan.models.circuit import Flags, Floats

_KEPT_BUSES = 500


class Spacing:
    """Distances in metres, and the rule that keeps banks apart where the study asks for it."""

    def __init__(self, problem: Problem) -> None:
        study, space = problem.study, problem.space
        self._lines = problem.feeder.topology.line_metres
        self._candidate_buses = np.array([site.bus for site in space.candidates], int)
        kept_apart = study.sites == "buildable" or "back-to-back" in study.checks.enforce
        self._least_m = study.checks.back_to_back_m if kept_apart else 0.0
        self._existing = {bank.name: bank.bus for bank in problem.circuit.banks}
        self._pinned = space.pinned
        self.metres_from = lru_cache(_KEPT_BUSES)(self._metres_from)
        self.nearest = lru_cache(_KEPT_BUSES)(self._nearest)

    def _metres_from(self, bus: int) -> Floats:
        """By bus. Infinite beyond a transformer."""
        metres: Floats = csgraph.dijkstra(self._lines, False, bus).astype(np.float32)
        return metres

    def _nearest(self, bus: int) -> list[int]:
        """The candidate sites at other buses, by their numbers, from the nearest."""
        order = np.argsort(self.metres_from(bus)[self._candidate_buses], kind="stable")
        sites: list[int] = order[self._candidate_buses[order] != bus].tolist()
        return sites

    def crowded(self, plan: Plan) -> Flags:
        """By candidate site: whether one of the plan's banks is too near for another."""
        crowded = np.zeros(len(self._candidate_buses), bool)
        for action in bank_actions(plan):
            crowded |= self.metres_from(action.bus)[self._candidate_buses] <= self._least_m
        return crowded

    def is_spaced(self, plan: Plan) -> bool:
        """Whether each bank that the plan places is clear of every other."""
        gone = {u.name for a in plan if a.takes_out for u in a.takes_out.installed.units}
        actions = bank_actions(plan)
        every = [action.bus for action in actions if action.placed]
        if len(set(every)) < len(every):
            return False
        placed = [a.bus for a in actions if a.placed and a not in self._pinned]
        others = [bus for name, bus in self._existing.items() if name not in gone]
        others += [action.bus for action in actions if not action.placed or action in self._pinned]
        return not self._least_m or all(
            self.metres_from(other)[bus] >= self._least_m
            for index, bus in enumerate(placed)
            for other in (*others, *placed[:index])
        )

    def thinned(self, plan: Plan) -> Plan:
        """Without the banks that it places too near another. The first of two such stays."""
        if self.is_spaced(plan):
            return plan
        placed = [a for a in bank_actions(plan) if a.placed and a not in self._pinned]
        # A bank that is not moved after all stays on its own pole, so each is tried in turn.
        kept = minus(plan, *placed)
        for action in placed:
            if self.is_spaced(longer := plus(kept, action)):
                kept = longer
        return kept

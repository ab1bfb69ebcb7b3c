"""Plans as DEAP sees them, and DEAP's operators on a random stream of our own."""

from random import Random
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from deap import base
from deap.tools import crossover, mutation, selection

from varplan.core.planning.decision_space import DecisionSpace, Plan


class _Fitness(base.Fitness):  # type: ignore[misc]
    weights = (1.0,)


class Individual(list[int]):
    """Two genes for each bank: its site, and its option counted from 1, or 0 for no bank.

    A class of our own, because DEAP's `creator` would make a global one.
    """

    def __init__(self, genes: list[int]) -> None:
        super().__init__(genes)
        self.fitness = _Fitness()


def deap_operators(random: Random) -> Any:
    """DEAP's own functions, drawing from `random` where they would use the global generator."""

    def rebound(module: ModuleType) -> dict[str, FunctionType]:
        space = {**vars(module), "random": random}
        functions = {
            name: FunctionType(function.__code__, space, name, function.__defaults__)
            for name, function in vars(module).items()
            if isinstance(function, FunctionType) and function.__module__ == module.__name__
        }
        space.update(functions)
        return functions

    return SimpleNamespace(**rebound(crossover), **rebound(mutation), **rebound(selection))


class Genome:
    def __init__(self, space: DecisionSpace, random: Random) -> None:
        self._space, self._random = space, random
        self._sites = np.flatnonzero(space.allowed.any(axis=1)).tolist()
        self._options = np.flatnonzero(space.allowed.any(axis=0)).tolist()
        self._site_gene = {site: gene for gene, site in enumerate(self._sites)}
        self.highest = [len(self._sites) - 1, len(self._options)] * space.room

    def plan(self, genes: list[int]) -> Plan:
        """A bank that cannot stand where its genes say, or that shares a bus, is left out."""
        space, by_bus = self._space, {}
        for site, option in zip(genes[::2], genes[1::2], strict=True):
            action = self._sites[site], self._options[option - 1]
            if option and space.allowed[action]:
                by_bus[space.sites[action[0]].bus] = action
        return tuple(sorted((*space.pinned, *by_bus.values())))

    def individual(self, plan: Plan) -> Individual:
        free = self._space.free(plan)
        genes = [g for s, o in free for g in (self._site_gene[s], self._options.index(o) + 1)]
        while len(genes) < len(self.highest):
            genes += [self._random.randint(0, self.highest[0]), 0]
        return Individual(genes)

    def random(self, count: int) -> list[Individual]:
        draw = self._random.randint
        return [Individual([draw(0, top) for top in self.highest]) for _ in range(count)]

    def stratified(self, count: int) -> list[Individual]:
        """A Latin hypercube: each gene's range is cut in `count` parts, and each is drawn once."""
        columns = []
        for top in self.highest:
            offset = self._random.random()
            column = [int((part + offset) * (top + 1) / count) for part in range(count)]
            self._random.shuffle(column)
            columns.append(column)
        return [Individual(list(genes)) for genes in zip(*columns, strict=True)]

    def resized(self, plan: Plan, larger: bool) -> Plan:
        """With the largest bank a size smaller or gone, or the smallest a size larger."""
        space = self._space
        free = sorted(space.free(plan), key=lambda action: space.options[action[1]].kvar)
        for site, option in free if larger else free[::-1]:
            now = space.options[option]
            others = [
                (abs(other.kvar - now.kvar), number)
                for number, other in enumerate(space.options)
                if space.allowed[site, number]
                and other.mode == now.mode
                and (other.kvar > now.kvar if larger else other.kvar < now.kvar)
            ]
            if others or not larger:
                rest = [action for action in plan if action[0] != site]
                return tuple(sorted(rest + [(site, number) for _, number in sorted(others)[:1]]))
        return plan


def distance(one: Plan, other: Plan) -> int:
    """Sites that only one of two plans uses count double a change of size."""
    return len({*one} ^ {*other}) + len({site for site, _ in one} ^ {site for site, _ in other})

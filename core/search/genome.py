"""Plans as DEAP sees them, and DEAP's operators on a random stream of our own."""

from random import Random
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from deap import base
from deap.tools import crossover, mutation, selection

from varplan.core.planning.offer import Layout, Offer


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
    def __init__(self, offer: Offer, random: Random) -> None:
        self._offer, self._random = offer, random
        self._sites = np.flatnonzero(offer.allowed.any(axis=1)).tolist()
        self._options = np.flatnonzero(offer.allowed.any(axis=0)).tolist()
        self._site_gene = {site: gene for gene, site in enumerate(self._sites)}
        self.highest = [len(self._sites) - 1, len(self._options)] * offer.room

    def layout(self, genes: list[int]) -> Layout:
        """A bank that cannot stand where its genes say, or that shares a bus, is left out."""
        offer, by_bus = self._offer, {}
        for site, option in zip(genes[::2], genes[1::2], strict=True):
            choice = self._sites[site], self._options[option - 1]
            if option and offer.allowed[choice]:
                by_bus[offer.sites[choice[0]].bus] = choice
        return tuple(sorted((*offer.pinned, *by_bus.values())))

    def individual(self, layout: Layout) -> Individual:
        free = self._offer.free(layout)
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

    def resized(self, layout: Layout, larger: bool) -> Layout:
        """With the largest bank a size smaller or gone, or the smallest a size larger."""
        offer = self._offer
        free = sorted(offer.free(layout), key=lambda choice: offer.options[choice[1]].kvar)
        for site, option in free if larger else free[::-1]:
            now = offer.options[option]
            others = [
                (abs(other.kvar - now.kvar), number)
                for number, other in enumerate(offer.options)
                if offer.allowed[site, number]
                and other.mode == now.mode
                and (other.kvar > now.kvar if larger else other.kvar < now.kvar)
            ]
            if others or not larger:
                rest = [choice for choice in layout if choice[0] != site]
                return tuple(sorted(rest + [(site, number) for _, number in sorted(others)[:1]]))
        return layout


def distance(one: Layout, other: Layout) -> int:
    """Sites that only one of two plans uses count double a change of size."""
    return len({*one} ^ {*other}) + len({site for site, _ in one} ^ {site for site, _ in other})

"""Plans as DEAP sees them, and DEAP's operators on a random stream of our own."""

from random import Random
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any, TypeVar

import numpy as np
from deap import base
from deap.tools import crossover, mutation, selection

from varplan.core.planning.actions.action import Plan, as_plan, minus, plus
from varplan.core.planning.actions.new_bank import (
    BankAction,
    bank_actions,
    new_banks,
)
from varplan.core.planning.spacing import Spacing
from varplan.core.search.state import SearchState
from varplan.models.bank import ControlType

Item = TypeVar("Item")


class _Fitness(base.Fitness):  # type: ignore[misc]
    weights = (1.0,)


class Individual(list[int]):
    """Two genes for each bank: its site, and its option counted from 1, or 0 for no bank.
    Then two for each existing device: which change it gets, and 1 if it is made.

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
    """Translates between genes and plans. `highest` is the most that each gene can be."""

    def __init__(self, state: SearchState, random: Random) -> None:
        space = state.evaluator.problem.space
        self._space, self._random, self._spacing = space, random, Spacing(state.evaluator.problem)
        self._in_time = state.in_time
        self._sites = np.flatnonzero(space.allowed.any(axis=1)).tolist()
        self._options: list[tuple[int, ControlType | None, float | None]] = [
            (option, None, None) for option in np.flatnonzero(space.allowed.any(axis=0)).tolist()
        ]
        """With a control and its level, where local search has settled those."""
        self._site_gene = {site: gene for gene, site in enumerate(self._sites)}
        self._changes = [list(changes) for changes in space.changes if changes]
        self._bank_genes = 2 * space.room
        self.highest = [len(self._sites) - 1, len(self._options)] * space.room
        self.highest += [top for changes in self._changes for top in (len(changes) - 1, 1)]

    def plan(self, genes: list[int]) -> Plan:
        """A bank that cannot stand where its genes say, or that shares a bus, is left out."""
        space, pairs = self._space, list(zip(genes[::2], genes[1::2], strict=True))
        actions = [
            changes[number]
            for changes, (number, used) in zip(self._changes, pairs[space.room :], strict=True)
            if used
        ]
        for site, gene in pairs[: space.room]:
            option, control, level = self._options[gene - 1]
            if gene and space.allowed[cell := (self._sites[site], option)]:
                actions.append(
                    space.add(*cell).under(control, level) if control else space.add(*cell)
                )
        placed = {a.bus: a for a in bank_actions(tuple(actions)) if a.placed}
        others = (a for a in actions if not (isinstance(a, BankAction) and a.placed))
        plan = as_plan([*space.pinned, *others, *placed.values()])
        return self._spacing.thinned(plan)

    def individual(self, plan: Plan) -> Individual:
        free = self._space.free(plan)
        genes = []
        # Local search finds finer settings than mutation draws from. They can be inherited.
        for bank in new_banks(free):
            option = bank.cell[1], bank.type.switching.control, bank.type.level
            genes += [self._site_gene[bank.cell[0]], _place(self._options, option) + 1]
        while len(genes) < self._bank_genes:
            genes += [self._random.randint(0, self.highest[0]), 0]
        by_device = {action.subject: action for action in free}
        for changes in self._changes:
            if (action := by_device.get(changes[0].subject)) is None:
                genes += [self._random.randrange(len(changes)), 0]
            else:
                genes += [_place(changes, action), 1]
        return Individual(genes)

    def random(self, count: int) -> list[Individual]:
        draw = self._random.randint
        genes = ([draw(0, top) for top in self.highest] for _ in range(count))
        return [*map(Individual, self._in_time(genes))]

    def stratified(self, count: int) -> list[Individual]:
        """A Latin hypercube: each gene's range is cut in `count` parts, and each is drawn once."""
        columns = []
        for top in self._in_time(self.highest):
            offset = self._random.random()
            column = [int((part + offset) * (top + 1) / count) for part in range(count)]
            self._random.shuffle(column)
            columns.append(column)
        return [Individual(list(genes)) for genes in self._in_time(zip(*columns, strict=True))]

    def resized(self, plan: Plan, larger: bool) -> Plan:
        """With the largest new bank a size smaller or gone, or the smallest a size larger."""
        space = self._space
        free = sorted(new_banks(space.free(plan)), key=lambda bank: bank.type.kvar)
        for bank in free if larger else free[::-1]:
            site, now = bank.cell[0], bank.type
            others = [
                (abs(other.kvar - now.kvar), number)
                for number, other in enumerate(space.options)
                if space.allowed[site, number]
                and other.mode == now.mode
                and (other.kvar > now.kvar if larger else other.kvar < now.kvar)
            ]
            if others or not larger:
                return plus(minus(plan, bank), *(space.add(site, n) for _, n in sorted(others)[:1]))
        return plan


def _place(known: list[Item], item: Item) -> int:
    if item not in known:
        known.append(item)
    return known.index(item)


def distance(one: Plan, other: Plan) -> int:
    """A site or device that only one of two plans uses counts double a change of size."""
    return len({*one} ^ {*other}) + len({a.subject for a in one} ^ {a.subject for a in other})

"""The searches that varplan is compared with. They share no code with it."""

import contextlib
import math
import random
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from deap import algorithms, base, tools

from benchmarks.plain_circuit import SIZES_KVAR, Plan

MAX_SOLVES = 20_000
_BARREN_GENERATIONS = 200


class Finished(Exception):
    """The goal is reached, or the search is cut off."""


@dataclass
class Tally:
    """One search's cache, clock and best plan. The clock starts when it is made."""

    solve: Callable[[Plan], float]
    goal_kw: float = -math.inf
    max_solves: float = MAX_SOLVES
    max_seconds: float = math.inf
    cache: dict[Plan, float] = field(default_factory=dict)
    best_kw: float = math.inf
    seconds: float = 0.0
    _start: float = field(default_factory=time.perf_counter)

    @property
    def solves(self) -> int:
        return len(self.cache)

    @property
    def reached(self) -> bool:
        return self.best_kw <= self.goal_kw

    def loss_kw(self, plan: Plan) -> float:
        if plan not in self.cache:
            self.cache[plan] = self.solve(plan)
            self.best_kw = min(self.best_kw, self.cache[plan])
            self.seconds = time.perf_counter() - self._start
            if self.reached or self.solves >= self.max_solves or self.seconds >= self.max_seconds:
                raise Finished
        return self.cache[plan]


class GaSettings(NamedTuple):
    population: int
    tournament: int
    mutation_rate: float
    mutation: Literal["uniform", "polynomial"]
    """Polynomial mutation favours buses that are near in the model's own order."""


TUNED = GaSettings(population=20, tournament=4, mutation_rate=0.5, mutation="polynomial")
"""The winner of `python scripts/benchmark.py tuning`."""


class _Fitness(base.Fitness):
    weights = (-1.0,)


class _Genome(list):
    """Bus, size, bus, size and so on, by their places. Size 0 is no bank."""

    def __init__(self, genes) -> None:
        super().__init__(genes)
        self.fitness = _Fitness()

    def plan(self) -> Plan:
        pairs = zip(self[::2], self[1::2], strict=True)
        return frozenset({bus: SIZES_KVAR[size - 1] for bus, size in pairs if size}.items())


def plain_ga(tally: Tally, buses: int, banks: int, seed: int, settings: GaSettings = TUNED) -> None:
    """A generational GA of DEAP's stock operators, with two elites, run until `tally` ends it."""
    highest = [buses - 1, len(SIZES_KVAR)] * banks
    bounds = {"low": 0, "up": highest, "indpb": 1.5 / len(highest)}

    def mutate(genome: _Genome) -> tuple[_Genome]:
        if settings.mutation == "uniform":
            return tools.mutUniformInt(genome, **bounds)
        tools.mutPolynomialBounded(genome, eta=2, **bounds)
        genome[:] = map(round, genome)
        return (genome,)

    toolbox = base.Toolbox()
    toolbox.register("clone", _Genome)
    toolbox.register("mate", tools.cxTwoPoint)
    toolbox.register("mutate", mutate)
    random.seed(seed)
    population = [
        _Genome(random.randint(0, top) for top in highest) for _ in range(settings.population)
    ]
    barren = 0
    with contextlib.suppress(Finished):
        # A small study runs out of new plans, and then no solve would ever end the search.
        while barren < _BARREN_GENERATIONS:
            before = tally.solves
            for genome in population:
                genome.fitness.values = (tally.loss_kw(genome.plan()),)
            barren = barren + 1 if tally.solves == before else 0
            parents = tools.selTournament(population, len(population) - 2, settings.tournament)
            children = algorithms.varAnd(parents, toolbox, 0.8, settings.mutation_rate)
            population = tools.selBest(population, 2) + children


def greedy(tally: Tally, buses: int, banks: int) -> Plan:
    """Add the bank that saves most, and never move it. At a bus, sizes rise while losses fall."""
    plan: Plan = frozenset()
    with contextlib.suppress(Finished):
        for _ in range(banks):
            best = plan
            for bus in sorted(set(range(buses)) - {bus for bus, _ in plan}):
                smaller = plan
                for kvar in SIZES_KVAR:
                    trial = plan | {(bus, kvar)}
                    if tally.loss_kw(trial) >= tally.loss_kw(smaller):
                        break
                    smaller = trial
                best = min(best, smaller, key=tally.loss_kw)
            if best == plan:
                break
            plan = best
    return plan

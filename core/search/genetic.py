"""The genetic algorithm. With a guide, it is the memetic search."""

import math
import statistics
from itertools import count
from random import Random

from varplan.core.planning.offer import Layout
from varplan.core.planning.scoring import Verdict
from varplan.core.search.genome import Genome, Individual, deap_operators, distance
from varplan.core.search.guide import Guide
from varplan.core.search.ledger import Ledger
from varplan.models.result import Generation, StopReason
from varplan.models.study import GeneticSettings

_REPAIR_STEPS = 8
_REDRAWS = 5
_IDLE_GENERATIONS = 25
_VIOLATION_UNIT_PU = 0.01
_PENALTY_SHARE = 0.1


def penalised(verdict: Verdict, settings: GeneticSettings, scale: float) -> float:
    """A violation of 0.01 pu costs a tenth of the objective, under each of the three shapes."""
    size = verdict.violation / _VIOLATION_UNIT_PU
    shapes = {"linear": size, "quadratic": size * size, "logarithmic": math.log2(1 + size)}
    return verdict.score + _PENALTY_SHARE * scale * shapes[settings.penalty]


def scaled_fitness(costs: list[float]) -> list[float]:
    """From 1 for the best down to almost 0. Raw losses differ too little to spin a wheel on."""
    finite = [cost for cost in costs if cost < math.inf] or [0.0]
    best, worst = min(finite), max(finite)
    spread = (worst - best) or 1.0
    return [
        0.02 + 0.98 * (1 - (cost - best) / spread) if cost < math.inf else 1e-9 for cost in costs
    ]


class Evolution:
    def __init__(self, ledger: Ledger, random: Random, guide: Guide | None) -> None:
        problem = ledger.scorer.problem
        self._ledger, self._random, self._guide = ledger, random, guide
        self._settings, self._scale = problem.study.genetic, problem.scale
        self._memetic = problem.study.search == "memetic"
        self.genome = Genome(problem.offer, random)
        self._deap = deap_operators(random)
        self.population: list[Individual] = []

    def run(self, seeds: list[Layout]) -> StopReason:
        """`seeds` join the first population."""
        ledger = self._ledger
        self.population = self._settle([*map(self.genome.individual, seeds), *self._first()])
        self._record()
        stagnant = idle = 0
        for generation in count():
            if reason := self._reason_to_stop(generation, stagnant, idle):
                return reason
            ledger.meter.generation += 1
            best, solved = ledger.best, len(ledger.verdicts)
            self.population = self.survivors(self._offspring())
            self._record()
            stagnant = stagnant + 1 if ledger.best == best else 0
            idle = idle + 1 if len(ledger.verdicts) == solved else 0
        raise AssertionError

    def _reason_to_stop(self, generation: int, stagnant: int, idle: int) -> StopReason | None:
        settings = self._settings
        if settings.generations is not None and generation >= settings.generations:
            return "generations"
        if settings.min_diversity is not None and self.diversity() < settings.min_diversity:
            return "diversity"
        if settings.stagnation:
            return "stagnation" if stagnant >= settings.stagnation else None
        if self._memetic and self._guide and (idle >= 3 or self._guide.finished()):
            return "stagnation"
        return "stagnation" if settings.generations is None and idle >= _IDLE_GENERATIONS else None

    def diversity(self) -> float:
        """The share of the population that are different plans."""
        return len(set(map(self.genome.layout, self.population))) / len(self.population)

    def _first(self) -> list[Individual]:
        size, guide = self._settings.population, self._guide
        if self._settings.first_population == "greedy" and guide:
            plans = guide.first_plans(size) if self._memetic else guide.greedy_plans(size)
            return list(map(self.genome.individual, plans))
        stratified = self._settings.first_population == "stratified"
        first = self.genome.stratified(size) if stratified else self.genome.random(size)
        for _ in range(_REDRAWS if self._settings.infeasible == "rejection" else 0):
            kept = [one for one, v in zip(first, self._judge(first), strict=True) if v.feasible]
            first = kept + self.genome.random(size - len(kept))
        return first

    def _judge(self, individuals: list[Individual]) -> list[Verdict]:
        return self._ledger.judge(map(self.genome.layout, individuals))

    def _cost(self, individual: Individual) -> float:
        verdict = self._ledger.verdicts[self.genome.layout(individual)]
        return penalised(verdict, self._settings, self._scale)

    def parents(self, number: int) -> list[Individual]:
        fitness = scaled_fitness([self._cost(individual) for individual in self.population])
        for individual, value in zip(self.population, fitness, strict=True):
            individual.fitness.values = (value,)
        if self._settings.selection == "roulette":
            chosen = self._deap.selRoulette(self.population, number)
        else:
            chosen = self._deap.selTournament(
                self.population, number, self._settings.tournament_size
            )
        return [Individual(list(individual)) for individual in chosen]

    def vary(self, children: list[Individual]) -> list[Individual]:
        settings, deap, highest = self._settings, self._deap, self.genome.highest
        for one, other in zip(children[::2], children[1::2], strict=False):
            if self._random.random() >= settings.crossover_rate:
                continue
            if settings.crossover == "uniform":
                deap.cxUniform(one, other, 0.5)
            else:
                (deap.cxOnePoint if settings.crossover == "one-point" else deap.cxTwoPoint)(
                    one, other
                )
        for child in children:
            if self._random.random() < settings.mutation_rate:
                deap.mutUniformInt(child, [0] * len(highest), highest, min(1, 2 / len(highest)))
        return children

    def _offspring(self) -> list[Individual]:
        children = self.vary(self.parents(self._settings.population))
        if self._memetic and self._guide:
            chosen = self._guide.screen([self.genome.layout(child) for child in children])
            children = list(map(self.genome.individual, chosen))
        return self._settle(children)

    def _settle(self, children: list[Individual]) -> list[Individual]:
        """Solve the children, and deal with those that break a limit."""
        verdicts = self._judge(children)
        if self._settings.infeasible == "repair":
            return self._repaired(children)
        if self._settings.infeasible == "rejection":
            kept = [child for child, v in zip(children, verdicts, strict=True) if v.feasible]
            return kept if kept or self.population else children
        return children

    def _repaired(self, children: list[Individual]) -> list[Individual]:
        """Shrink banks, or failing that enlarge them, for as long as the violation falls."""
        verdicts, genome = self._ledger.verdicts, self.genome
        plans = [genome.layout(child) for child in children]
        for larger in (False, True):
            for _ in range(_REPAIR_STEPS):
                tried = [p if verdicts[p].feasible else genome.resized(p, larger) for p in plans]
                self._ledger.judge(tried)
                plans = [
                    new if verdicts[new].violation <= verdicts[old].violation else old
                    for new, old in zip(tried, plans, strict=True)
                ]
        return [
            child if plan == genome.layout(child) else genome.individual(plan)
            for child, plan in zip(children, plans, strict=True)
        ]

    def survivors(self, children: list[Individual]) -> list[Individual]:
        settings, layout = self._settings, self.genome.layout
        old = sorted(self.population, key=self._cost)
        if settings.crowding:
            for child in children:
                plan = layout(child)
                twin = min(range(len(old)), key=lambda i: distance(plan, layout(old[i])))
                if len(old) < settings.population and layout(old[twin]) != plan:
                    old.append(child)
                elif self._cost(child) < self._cost(old[twin]):
                    old[twin] = child
            return old
        # The old fill what places the elite and the children leave.
        elite, rest = old[: settings.elitism], old[settings.elitism :]
        return [*elite, *sorted(children, key=self._cost), *rest][: settings.population]

    def _record(self) -> None:
        ledger, meter = self._ledger, self._ledger.meter
        assert ledger.best is not None
        values = [v.objective for v in self._judge(self.population) if v.objective < math.inf]
        best = ledger.verdicts[ledger.best]
        meter.history.append(
            Generation(
                generation=meter.generation,
                best=best.objective if best.feasible else None,
                mean=statistics.fmean(values) if values else None,
                std=statistics.pstdev(values) if values else None,
                solves=meter.solves,
                seconds=meter.seconds,
            )
        )

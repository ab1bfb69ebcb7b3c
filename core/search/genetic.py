"""The genetic algorithm. With a guide, it is the memetic search."""

import math
import statistics
from itertools import count
from random import Random

from varplan.core.planning.actions.action import Plan
from varplan.core.planning.evaluator import Evaluation
from varplan.core.search.genome import Genome, Individual, deap_operators, distance
from varplan.core.search.guide import Guide
from varplan.core.search.state import SearchState
from varplan.models.result import Generation, StopReason
from varplan.models.study import GeneticSettings

_REPAIR_STEPS = 8
_REDRAWS = 5
_DRAWS_PER_BATCH = 200_000
_IDLE_GENERATIONS = 25
_VIOLATION_UNIT_PU = 0.01
_PENALTY_SHARE = 0.1


def penalised(evaluation: Evaluation, settings: GeneticSettings, scale: float) -> float:
    """A violation of 0.01 pu costs a tenth of the objective, under each of the three shapes."""
    size = evaluation.violation / _VIOLATION_UNIT_PU
    shapes = {"linear": size, "quadratic": size * size, "logarithmic": math.log2(1 + size)}
    return evaluation.score + _PENALTY_SHARE * scale * shapes[settings.penalty]


def scaled_fitness(costs: list[float]) -> list[float]:
    """From 1 for the best down to almost 0. Raw losses differ too little to spin a wheel on."""
    finite = [cost for cost in costs if cost < math.inf] or [0.0]
    best, worst = min(finite), max(finite)
    spread = (worst - best) or 1.0
    return [
        0.02 + 0.98 * (1 - (cost - best) / spread) if cost < math.inf else 1e-9 for cost in costs
    ]


class Evolution:
    """A population of DEAP individuals, and the loop that breeds and replaces it."""

    def __init__(self, state: SearchState, random: Random, guide: Guide | None) -> None:
        problem = state.evaluator.problem
        self._state, self._random, self._guide = state, random, guide
        self._settings, self._scale = problem.study.genetic, problem.scale
        self._enforces = bool(problem.study.checks.enforce)
        self._memetic = problem.study.search == "memetic"
        self.genome = Genome(state, random)
        self._deap = deap_operators(random)
        self.population: list[Individual] = []

    def run(self, seeds: list[Plan]) -> StopReason:
        """`seeds` join the first population."""
        state = self._state
        self.population = self._settle([*map(self.genome.individual, seeds), *self._first()])
        self._record()
        stagnant = idle = 0
        for generation in count():
            if reason := self._reason_to_stop(generation, stagnant, idle):
                return reason
            state.stats.generation += 1
            best, solved = state.best, len(state.evaluations)
            self.population = self.survivors(self._offspring())
            self._record()
            stagnant = stagnant + 1 if state.best == best else 0
            idle = idle + 1 if len(state.evaluations) == solved else 0
        raise AssertionError

    def _reason_to_stop(self, generation: int, stagnant: int, idle: int) -> StopReason | None:
        settings = self._settings
        if settings.generations is not None and generation >= settings.generations:
            return "generations"
        if settings.min_diversity is not None and self.diversity() < settings.min_diversity:
            return "diversity"
        left = self._plans_left(generation, stagnant, idle)
        self._state.expect(left)
        return "stagnation" if left <= 0 else None

    def _plans_left(self, generation: int, stagnant: int, idle: int) -> float:
        """The number of plans left to solve before the search stops. Infinite if unknown."""
        settings, left = self._settings, math.inf
        in_a_generation = len(self._state.evaluations) / (generation + 1)
        if settings.stagnation:
            left = (settings.stagnation - stagnant) * in_a_generation
        elif self._memetic and self._guide:
            left = self._guide.plans_left()
        elif settings.generations is None and idle >= _IDLE_GENERATIONS:
            left = 0
        if left <= 0 and self._memetic and self._guide:
            left = self._guide.offer_last_resorts()
        return min(left, ((settings.generations or math.inf) - generation) * in_a_generation)

    def diversity(self) -> float:
        """The share of the population that are different plans."""
        return len(set(self._plans(self.population))) / len(self.population)

    def _first(self) -> list[Individual]:
        size, guide = self._settings.population, self._guide
        if self._settings.first_population == "greedy" and guide:
            if self._memetic:
                plans = guide.first_plans(size)
            else:
                plans = guide.greedy_plans(self._plans(self.genome.random(size)))
            return list(map(self.genome.individual, plans))
        stratified = self._settings.first_population == "stratified"
        first = self.genome.stratified(size) if stratified else self.genome.random(size)
        for _ in range(_REDRAWS if self._settings.infeasible == "rejection" else 0):
            kept = [one for one, v in zip(first, self._evaluate(first), strict=True) if v.feasible]
            first = kept + self.genome.random(size - len(kept))
        return first

    def _evaluate(self, individuals: list[Individual]) -> list[Evaluation]:
        return self._state.evaluate(self._plans(individuals))

    def _plans(self, individuals: list[Individual]) -> list[Plan]:
        return [*map(self.genome.plan, self._state.in_time(individuals))]

    def _cost(self, individual: Individual) -> float:
        self._state.check_time()
        evaluation = self._state.evaluations[self.genome.plan(individual)]
        return penalised(evaluation, self._settings, self._scale)

    def parents(self, number: int) -> list[Individual]:
        fitness = scaled_fitness([self._cost(individual) for individual in self.population])
        for individual, value in zip(self.population, fitness, strict=True):
            individual.fitness.values = (value,)
        # In batches, so that a time limit holds whatever the population.
        settings, chosen = self._settings, list[Individual]()
        roulette = settings.selection == "roulette"
        draws = len(self.population) if roulette else settings.tournament_size
        while len(chosen) < number:
            self._state.check_time()
            batch = min(max(_DRAWS_PER_BATCH // draws, 1), number - len(chosen))
            if roulette:
                chosen += self._deap.selRoulette(self.population, batch)
            else:
                chosen += self._deap.selTournament(self.population, batch, draws)
        return [Individual(list(individual)) for individual in self._state.in_time(chosen)]

    def vary(self, children: list[Individual]) -> list[Individual]:
        settings, deap, highest = self._settings, self._deap, self.genome.highest
        for one, other in self._state.in_time(zip(children[::2], children[1::2], strict=False)):
            if self._random.random() >= settings.crossover_rate:
                continue
            if settings.crossover == "uniform":
                deap.cxUniform(one, other, 0.5)
            else:
                (deap.cxOnePoint if settings.crossover == "one-point" else deap.cxTwoPoint)(
                    one, other
                )
        for child in self._state.in_time(children):
            if self._random.random() < settings.mutation_rate:
                deap.mutUniformInt(child, [0] * len(highest), highest, min(1, 2 / len(highest)))
        return children

    def _offspring(self) -> list[Individual]:
        children = self.vary(self.parents(self._settings.population))
        if self._memetic and self._guide:
            chosen = self._guide.screen(self._plans(children))
            children = list(map(self.genome.individual, chosen))
        return self._settle(children)

    def _settle(self, children: list[Individual]) -> list[Individual]:
        """Solve the children, and deal with those that break a limit."""
        evaluations = self._evaluate(children)
        if self._settings.infeasible == "repair":
            return self._repaired(children)
        if self._settings.infeasible == "rejection":
            kept = [child for child, v in zip(children, evaluations, strict=True) if v.feasible]
            return kept if kept or self.population else children
        return children

    def _repaired(self, children: list[Individual]) -> list[Individual]:
        """Shrink banks, or failing that enlarge them, for as long as the violation falls."""
        evaluations, genome = self._state.evaluations, self.genome
        plans = self._plans(children)
        for larger in (False, True):
            for _ in range(_REPAIR_STEPS):
                tried = [
                    p if evaluations[p].feasible else genome.resized(p, larger)
                    for p in self._state.in_time(plans)
                ]
                self._state.evaluate(tried)
                plans = [
                    new if evaluations[new].violation <= evaluations[old].violation else old
                    for new, old in zip(tried, plans, strict=True)
                ]
        return [
            child if plan == genome.plan(child) else genome.individual(plan)
            for child, plan in self._state.in_time(zip(children, plans, strict=True))
        ]

    def survivors(self, children: list[Individual]) -> list[Individual]:
        settings, plan = self._settings, self.genome.plan
        old = sorted(self.population, key=self._cost)
        if settings.crowding:
            for child in self._state.in_time(children):
                own = plan(child)
                twin = min(range(len(old)), key=lambda i: distance(own, plan(old[i])))
                if len(old) < settings.population and plan(old[twin]) != own:
                    old.append(child)
                elif self._cost(child) < self._cost(old[twin]):
                    old[twin] = child
            return old
        # The old fill what places the elite and the children leave.
        elite, rest = old[: settings.elitism], old[settings.elitism :]
        return [*elite, *sorted(children, key=self._cost), *rest][: settings.population]

    def _record(self) -> None:
        state, stats = self._state, self._state.stats
        if self._enforces:
            state.leader()
        values = [v.objective for v in self._evaluate(self.population) if v.objective < math.inf]
        stats.history.append(
            Generation(
                generation=stats.generation,
                best=None,  # it is filled in once the leaders have been checked
                mean=statistics.fmean(values) if values else None,
                std=statistics.pstdev(values) if values else None,
                solves=stats.solves,
                seconds=stats.seconds,
            )
        )

"""Each setting of the genetic algorithm changes the behaviour that it names."""

import math
import random
from collections import Counter
from itertools import pairwise
from statistics import fmean

import pytest

from feeders import chain, saved
from support import peak_study
from varplan.core.engine.client import EnginePool
from varplan.core.inputs.loading import load_inputs
from varplan.core.planning.actions.new_bank import new_banks
from varplan.core.planning.evaluator import Evaluation
from varplan.core.planning.problem import prepare
from varplan.core.progress import Progress
from varplan.core.runs.planner import Planner
from varplan.core.runs.search_and_verify import first_evaluator
from varplan.core.search.checkpoint import Checkpoint
from varplan.core.search.genetic import Evolution, penalised, scaled_fitness
from varplan.core.search.genome import Individual
from varplan.core.search.guide import Guide
from varplan.core.search.state import SearchState, SearchStats
from varplan.models.study import GeneticSettings


def cells(plan):
    return [bank.cell for bank in new_banks(plan)]


@pytest.fixture(scope="module")
def engines():
    with EnginePool() as pool:
        yield pool


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    master = saved(tmp_path_factory.mktemp("chain"), chain(buses=11, km=0.8, kw=250, kvar=180))

    def made(genetic, **study):
        settings = {"search": "genetic", "objective": "losses", "genetic": genetic} | study
        return load_inputs(peak_study(master, settings))

    return made


@pytest.fixture
def evolved(inputs, engines):
    def evolve(vmax=1.5, **genetic):
        problem = prepare(inputs({"generations": 0} | genetic, vmax=vmax), engines, Progress())
        state = SearchState(
            first_evaluator(problem, engines), SearchStats(), Checkpoint(), Progress()
        )
        draw = random.Random(5)
        state.evaluate([()])
        evolution = Evolution(state, draw, Guide(state))
        evolution.run([])
        state.close()
        evolution.plans = [evolution.genome.plan(one) for one in evolution.population]
        evolution.evaluations = [state.evaluations[plan] for plan in evolution.plans]
        evolution.state = state
        return evolution

    return evolve


@pytest.fixture
def searched(inputs, engines):
    def search(genetic, seed=1, **study):
        with Planner(inputs(genetic, **study), engines=engines) as planner:
            return planner.seeded_run(seed)

    return search


def test_population_and_generations(evolved):
    evolution = evolved(population=7, generations=5)
    history = evolution.state.stats.history
    assert len(evolution.population) == 7
    assert [row.generation for row in history] == [0, 1, 2, 3, 4, 5]
    values = [evaluation.objective for evaluation in evolution.evaluations]
    assert history[-1].mean == pytest.approx(fmean(values))
    assert history[-1].std == pytest.approx(
        math.sqrt(fmean((v - fmean(values)) ** 2 for v in values))
    )
    assert all(later.best <= earlier.best for earlier, later in pairwise(history))


def crossed(evolution, pairs=200):
    parents = [Individual([n % 2] * 8) for n in range(2 * pairs)]
    return evolution.vary(parents)[::2]


@pytest.mark.parametrize("rate", [0, 0.3, 1])
def test_the_crossover_rate(rate, evolved):
    children = crossed(evolved(crossover_rate=rate, mutation_rate=0))
    assert fmean(any(child) for child in children) == pytest.approx(rate, abs=0.08)


@pytest.mark.parametrize("rate", [0, 0.3, 1])
def test_the_mutation_rate(rate, evolved):
    children = crossed(evolved(crossover_rate=0, mutation_rate=rate))
    # Each of 8 genes is redrawn with chance 1/4, and may draw its old value.
    changed = 1 - ((1 - 11 / 48) * (1 - 6 / 28)) ** 4
    assert fmean(any(child) for child in children) == pytest.approx(rate * changed, abs=0.08)


@pytest.mark.parametrize(("kind", "cuts"), [("one-point", 1), ("two-point", 2), ("uniform", 6)])
def test_the_kind_of_crossover(kind, cuts, evolved):
    children = crossed(evolved(crossover=kind, crossover_rate=1, mutation_rate=0))
    most = max(sum(a != b for a, b in pairwise(child)) for child in children)
    assert most == cuts or (kind == "uniform" and most > cuts)


@pytest.mark.parametrize("elitism", [0, 3])
def test_elitism(elitism, evolved):
    evolution = evolved(elitism=elitism)
    ranked = sorted(zip(evolution.evaluations, evolution.plans, strict=True))
    worst = [evolution.genome.individual(ranked[-1][1]) for _ in evolution.plans]
    kept = [evolution.genome.plan(one) for one in evolution.survivors(worst)]
    assert [plan for plan in kept if plan != ranked[-1][1]] == [p for _, p in ranked[:elitism]]


def shares_chosen(evolution):
    counts = Counter(evolution.genome.plan(one) for one in evolution.parents(20_000))
    ranked = sorted(zip(evolution.evaluations, evolution.plans, strict=True))
    return [v.score for v, _ in ranked], [counts[plan] / 20_000 for _, plan in ranked]


def test_roulette_spins_on_scaled_fitness(evolved):
    scores, shares = shares_chosen(evolved(selection="roulette", population=6))
    margins = [max(scores) - score for score in scores]
    assert shares == pytest.approx([margin / sum(margins) for margin in margins], abs=0.02)
    assert scaled_fitness([13391.0, 13394.0, math.inf]) == pytest.approx([1, 0.02, 0], abs=1e-6)


@pytest.mark.parametrize("size", [2, 5])
def test_a_tournament_goes_by_rank(size, evolved):
    _, shares = shares_chosen(evolved(selection="tournament", tournament_size=size, population=6))
    expected = [((6 - rank) / 6) ** size - ((5 - rank) / 6) ** size for rank in range(6)]
    assert shares == pytest.approx(expected, abs=0.02)


def test_the_first_population(evolved):
    first = {
        k: evolved(first_population=k, population=12) for k in ("random", "stratified", "greedy")
    }
    sites = {kind: {one[0] for one in evolution.population} for kind, evolution in first.items()}
    assert len(sites["stratified"]) == 12 > len(sites["random"])
    losses = {kind: [v.loss_kw for v in evolution.evaluations] for kind, evolution in first.items()}
    assert max(losses["greedy"]) < fmean(losses["random"])
    assert len(set(first["greedy"].plans)) > 6


def test_plans_that_break_a_limit(evolved):
    runs = {
        kind: evolved(vmax=1.012, infeasible=kind) for kind in ("penalty", "repair", "rejection")
    }
    feasible = {kind: [v.feasible for v in run.evaluations] for kind, run in runs.items()}
    assert not all(feasible["penalty"]) and all(feasible["repair"]) and all(feasible["rejection"])
    # From the same first plans, repair keeps the places and gives up only kvar.
    for broken, mended in zip(runs["penalty"].plans, runs["repair"].plans, strict=True):
        assert all(option <= dict(cells(broken))[site] for site, option in cells(mended))
    assert any(runs["repair"].plans)


@pytest.mark.parametrize(("shape", "ratio"), [("linear", 3), ("quadratic", 9), ("logarithmic", 2)])
def test_the_shape_of_the_penalty(shape, ratio):
    settings = GeneticSettings(penalty=shape)
    none, small, large = (penalised(Evaluation(pu, 50.0), settings, 100) for pu in (0, 0.01, 0.03))
    assert none == 50 and (large - none) / (small - none) == pytest.approx(ratio)


def test_crowding_keeps_diversity(evolved):
    study = {"generations": 25, "mutation_rate": 0.05}
    assert evolved(crowding=True, **study).diversity() > 2 * evolved(**study).diversity()


def test_each_stop_rule_is_named(searched):
    record = searched({"generations": 3}).search
    assert (record.stopped_by, len(record.history)) == ("generations", 4)

    record = searched({"stagnation": 4}).search
    assert record.stopped_by == "stagnation"
    assert record.history[-1].generation == record.generation_found + 4
    assert 0 < record.seconds_found <= record.seconds

    record = searched({"min_diversity": 0.5, "mutation_rate": 0.05, "generations": 500}).search
    assert record.stopped_by == "diversity" and len(record.history) < 100

    best_kw = searched({}).figures.loss_kw
    run = searched({"stop_at_kw": best_kw * 1.01, "generations": 500})
    assert run.search.stopped_by == "target" and run.figures.loss_kw <= best_kw * 1.01

    for method in ("genetic", "memetic", "exhaustive"):
        run = searched({}, max_solves=12, search=method, max_banks=2)
        assert run.search.stopped_by == "solves" and run.search.solves <= 12 and run.banks

    assert searched({"generations": 10**9}, time_limit=0.2).search.stopped_by == "time"


def test_a_seed_decides_the_run_and_leaves_global_randomness_alone(searched):
    random.seed(9)
    state = random.getstate()
    runs = [searched({"generations": 2}, seed).search for seed in (1, 1, 2)]
    means = [[row.mean for row in run.history] for run in runs]
    assert means[0] == means[1] != means[2] and random.getstate() == state

from decimal import Decimal
from itertools import product
from random import Random

import pytest

from varplan.core.batch.fleet.knapsack import Item, choose


def totals(items):
    return sum(Decimal(str(item.cost)) for item in items), sum(item.value for item in items)


def picked(groups, budget):
    return totals([group[i] for group, i in zip(groups, choose(groups, budget), strict=True)])


@pytest.mark.parametrize("seed", range(60))
def test_agrees_with_enumeration(seed):
    random = Random(seed)
    scale = random.choice([1, 1e4, 1e7])

    def group():
        costs = [round(random.uniform(0, scale), 2) for _ in range(random.randint(1, 4))]
        items = [Item(cost, cost * random.uniform(-0.1, 0.4)) for cost in costs]
        return [Item(0.0, 0.0), *items] if random.random() < 0.8 else items

    groups = [group() for _ in range(random.randint(1, 5))]
    every = [totals(items) for items in product(*groups)]
    edge = random.choice(every)[0]
    for budget in (edge, max(edge - Decimal("0.01"), 0), Decimal(0), edge * 10):
        within = [value for cost, value in every if cost <= budget]
        if not within:
            assert choose(groups, float(budget)) is None
            continue
        cost, value = picked(groups, float(budget))
        assert cost <= budget
        assert value == pytest.approx(max(within), rel=1e-12, abs=2e-6)


def test_beats_the_greedy_choice():
    none = Item(0, 0)
    groups = [[none, Item(6, 9)], [none, Item(5, 7)], [none, Item(5, 7)]]
    assert choose(groups, 10) == [0, 1, 1]


def test_of_equal_savings_takes_the_cheaper():
    assert choose([[Item(9, 5), Item(4, 5), Item(0, 0)]], 100) == [1]


def test_decimal_costs_that_add_up_to_the_budget_fit():
    groups = [[Item(0, 0), Item(cost, 1)] for cost in (0.1, 0.2, 0.3)]
    assert choose(groups, 0.3) == [1, 1, 0]


@pytest.mark.parametrize("short", [1e-8, 1e-6, 1e-3])
def test_equal_feeders_do_not_overspend_by_the_solvers_tolerance(short):
    groups = [[Item(0, 0), Item(12345.678901, 100)]] * 30
    assert sum(choose(groups, 10 * 12345.678901 - short)) == 9


def test_hundreds_of_feeders_agree_with_dynamic_programming():
    random = Random(1)
    groups = [
        [Item(0, 0), *(Item(random.randint(20, 60) * n, random.uniform(1, 9) * n) for n in (1, 2))]
        for _ in range(200)
    ]
    best = [0.0] * 2001
    for group in groups:
        best = [max(best[b - i.cost] + i.value for i in group if i.cost <= b) for b in range(2001)]
    assert picked(groups, 2000)[1] == pytest.approx(best[-1], abs=1e-5)

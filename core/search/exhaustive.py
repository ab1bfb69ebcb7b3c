"""Try every plan."""

from collections.abc import Iterator
from itertools import combinations, islice, product

import numpy as np

from varplan.core.planning.offer import Choice, Layout, Offer
from varplan.core.search.ledger import Ledger
from varplan.models.bounds import MAX_EXHAUSTIVE_NODE_SOLVES, MAX_EXHAUSTIVE_PLANS
from varplan.models.errors import InputError


def _choices_by_bus(offer: Offer) -> list[list[Choice]]:
    by_bus: dict[int, list[Choice]] = {}
    for site, option in np.argwhere(offer.allowed).tolist():
        by_bus.setdefault(offer.sites[site].bus, []).append((site, option))
    return list(by_bus.values())


def count_plans(offer: Offer) -> int:
    ways = [1] + [0] * offer.room
    for choices in _choices_by_bus(offer):
        for banks in range(offer.room, 0, -1):
            ways[banks] += ways[banks - 1] * len(choices)
    return sum(ways)


def refuse_if_large(offer: Offer, nodes: int, periods: int) -> None:
    most = min(MAX_EXHAUSTIVE_PLANS, MAX_EXHAUSTIVE_NODE_SOLVES // (nodes * periods))
    if (count := count_plans(offer)) > most:
        raise InputError(
            f"--search exhaustive would have to solve {count:,} plans, and the limit for this"
            f" study is {most:,}. Use fewer --candidates, --sizes or --max-banks, or the default"
            " search."
        )


def _plans(offer: Offer) -> Iterator[Layout]:
    by_bus = _choices_by_bus(offer)
    for banks in range(offer.room + 1):
        for buses in combinations(by_bus, banks):
            for choices in product(*buses):
                yield tuple(sorted((*offer.pinned, *choices)))


def enumerate_plans(ledger: Ledger) -> None:
    plans = _plans(ledger.scorer.problem.offer)
    while batch := list(islice(plans, 256)):
        ledger.judge(batch)

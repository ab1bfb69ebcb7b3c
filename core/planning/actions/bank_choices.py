"""A bank is a choice of a site, a size and a way of switching. Which choices lie near which."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

from varplan.core.planning.actions.new_bank import LEVELS, BankAction
from varplan.core.planning.actions.offers import Hints
from varplan.core.planning.candidates import Site
from varplan.models.bank import BankMode, ControlType

_RANKS = 1, 2, 3, 5, 8, 13, 21, 34, 55, 89, 144, 233
_SOME_LEVELS = LEVELS[2], LEVELS[7], LEVELS[12]
_MIDDLE = LEVELS[6]
_FEW_SITES = 8


class Family(NamedTuple):
    """A way of switching, but for its level."""

    mode: BankMode
    steps: int = 1
    control: ControlType | None = None


class Choice(NamedTuple):
    site: Site | None
    """None for an existing bank's own pole."""
    kvar: float
    family: Family
    level: float | None = None

    @classmethod
    def of(cls, action: BankAction) -> "Choice":
        bank, site = action.type, action.units[0][0] if action.placed else None
        family = Family(bank.mode, bank.steps, bank.switching.control)
        return cls(site, bank.kvar, family, bank.level)


@cache
def _levels(family: Family, levels: tuple[float | None, ...]) -> tuple[float | None, ...]:
    if family.mode == "fixed":
        return (None,)
    return (_MIDDLE,) if family.control == "pf" else tuple(n or _MIDDLE for n in levels)


def first_choices(
    places: Iterable[tuple[Site | None, float]], families: Sequence[Family]
) -> Iterator[list[Choice]]:
    """A group for each size, fixed and then switched. Many places are tried in fewer ways."""
    places = list(places)
    is_few = len({site for site, _ in places}) <= _FEW_SITES
    ways = [
        (family, level)
        for number, family in enumerate(families)
        if is_few or number < 2 or family.mode == "semi-automatic"
        for level in _levels(family, _SOME_LEVELS if is_few and number < 2 else (_MIDDLE,))
    ]
    for size in dict.fromkeys(kvar for _, kvar in places):
        for fixed in (True, False):
            own = [way for way in ways if (way[1] is None) == fixed]
            yield [Choice(site, kvar, *way) for site, kvar in places if kvar == size for way in own]


def choices_near(
    now: Choice, sizes: Sequence[float], families: Sequence[Family], hints: Hints
) -> Iterator[list[Choice]]:
    """`sizes` rise. Each group changes one thing, in one direction."""
    site, kvar, family, level = now
    smaller, larger = ladder(sizes, kvar)
    for others in (smaller, larger):
        yield [Choice(site, other, family, level) for other in others]
    if level and family.control != "pf":
        for levels in ladder(LEVELS, level):
            yield [Choice(site, kvar, family, other) for other in levels]
    # A bank that switches can be larger than one that does not.
    near = [kvar, *smaller[:2], *larger[:2]]
    for fixed in (True, False):
        yield [
            Choice(site, size, other, new)
            for number, other in enumerate(families)
            if other != family and (other.mode == "fixed") == fixed
            for size in (near if number < 2 else near[:1])
            for new in _levels(other, (level, *_SOME_LEVELS) if size == kvar else (level,))
        ]
    if site:
        yield [Choice(other, kvar, family, level) for other in hints.near(site)]
        yield [Choice(*place, family, level) for place in hints.promising(near[:1])]
        resized = [*smaller[:1], *larger[:1]]
        yield [Choice(*place, family, level) for place in hints.promising(resized)]
        for part in range(2):
            yield [Choice(other, kvar, family, level) for other in hints.spread[part::2]]


def ladder(values: Sequence[float], start: float) -> tuple[list[float], list[float]]:
    """Of these rising values, some below `start` and some above: the nearest, then ever fewer."""
    below = bisect_left(values, start)
    above = below - (below == len(values) or values[below] != start)
    return (
        [values[below - rank] for rank in _RANKS if rank <= below],
        [values[above + rank] for rank in _RANKS if above + rank < len(values)],
    )

"""The new banks that are on offer."""

from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np

from varplan.core.planning.actions.action import Action
from varplan.core.planning.actions.bank_choices import Choice, Family, choices_near, first_choices
from varplan.core.planning.actions.new_bank import CONTROLS_OF_MODE, AddBank
from varplan.core.planning.actions.offers import Hints
from varplan.core.planning.decision_space import DecisionSpace

_MOST_SIZES = 16
_FIRST_SIZES = 4


class NewBanks:
    def __init__(self, space: DecisionSpace) -> None:
        self._space, self.make = space, cache(self._make)
        self._options: dict[tuple[float, str], list[int]] = {}
        families: list[Family] = []
        for number in np.flatnonzero(np.any(space.allowed, axis=0)).tolist():
            bank = space.options[number]
            self._options.setdefault((bank.kvar, bank.mode), []).append(number)
            kinds = CONTROLS_OF_MODE.get(bank.mode, space.control_kinds)
            own = [Family(bank.mode, bank.steps, kind) for kind in kinds]
            families += [Family("fixed")] if bank.mode == "fixed" else own
        order = "fixed", "automatic", "semi-automatic", "seasonal"
        self._families = sorted(dict.fromkeys(families), key=lambda f: order.index(f.mode))
        self._sizes = sorted({kvar for kvar, _ in self._options})
        self._bargains = self._cheapest_of_their_size()
        self._first_sizes = self._bargains[:: -len(self._bargains) // _FIRST_SIZES or 1]

    def _cheapest_of_their_size(self) -> list[float]:
        """A long catalogue has too many sizes to step through, so these are tried from any size."""
        if len(self._sizes) <= _MOST_SIZES:
            return self._sizes
        sizes, prices = np.array(self._sizes), dict[float, float]()
        for (kvar, _), numbers in self._options.items():
            price = self._space.options[numbers[0]].annual_cost
            prices[kvar] = min(prices.get(kvar, price), price)
        costs = np.array([prices[kvar] for kvar in self._sizes])
        above = costs - np.polyval(np.polyfit(sizes, costs, 1), sizes)
        bins = np.digitize(sizes, np.geomspace(sizes[0], sizes[-1], _MOST_SIZES)[1:-1])
        return [float(sizes[bins == n][above[bins == n].argmin()]) for n in np.unique(bins)]

    def _make(self, choice: Choice) -> AddBank | None:
        space, (site, kvar, family, level) = self._space, choice
        assert site
        options = self._options.get((kvar, family.mode), ())
        option = min(
            options, key=lambda n: abs(space.options[n].steps - family.steps), default=None
        )
        if option is None or not space.allowed[cell := (space.site_numbers[site], option)]:
            return None
        bank = space.add(*cell)
        return bank.under(family.control, level) if family.control else bank

    def neighbours(self, now: Action | None, hints: Hints) -> Iterator[Iterable[Action]]:
        if isinstance(now, AddBank):
            choice = Choice.of(now)
            groups = [*choices_near(choice, self._sizes, self._families, hints)]
            if self._bargains is not self._sizes:
                groups.append([choice._replace(kvar=kvar) for kvar in self._bargains])
        else:
            sizes = self._first_sizes
            places = [*hints.promising(sizes), *((s, k) for k in sizes[::2] for s in hints.spread)]
            groups = [*first_choices(dict.fromkeys(places), self._families)]
        return (filter(None, map(self.make, group)) for group in groups)

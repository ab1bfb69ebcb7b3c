"""Every kind of search says how far it has come, and is right about that by its end."""

import pytest

import varplan
from feeders import SHAPED, chain, saved
from support import peak_study


class Shares(varplan.Progress):
    """The share of the search that is done, each time it is told."""

    def __init__(self):
        self.shares, self._searching, self._total = [], False, None

    def stage(self, name, total=None):
        self._searching, self._total = name == "Searching", total

    def expect(self, total):
        self._total = total

    def update(self, done):
        if self._searching and self._total:
            self.shares.append(done / self._total)


@pytest.mark.parametrize(
    "study",
    [
        {},
        {"search": "exhaustive", "max_banks": 2, "sizes": "300,600"},
        {"search": "genetic", "genetic": {"generations": 6}},
        {"search": "genetic", "genetic": {"stagnation": 3}},
        {"search": "genetic", "genetic": {"min_diversity": 0.01}, "max_solves": 150},
        {"horizon": "daily", "objective": "energy"},
    ],
    ids=["memetic", "exhaustive", "generations", "stagnation", "max-solves", "coordinated"],
)
def test_a_search_tells_how_far_it_has_come(study, tmp_path):
    progress = Shares()
    master = saved(tmp_path, chain(more=SHAPED))
    varplan.optimize(peak_study(master, study), progress=progress)
    shares = progress.shares
    assert shares[len(shares) // 3] < 0.8 < shares[-1]

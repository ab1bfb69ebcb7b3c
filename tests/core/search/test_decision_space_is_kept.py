"""Whatever a search tries keeps the pins, the count of banks and the budget."""

from random import Random

import pytest

from feeders import SHAPED, chain, placed, plan, saved
from varplan.core.search.state import SearchState


@pytest.mark.parametrize("seed", range(12))
def test_every_plan_tried_is_one_that_the_study_allows(seed, tmp_path, monkeypatch):
    tried, enter = [], SearchState._enter

    def recording(state, actions, evaluation):
        banks = [(bank.site.name, bank.type.kvar) for bank in actions]
        tried.append((banks, evaluation.feasible))
        enter(state, actions, evaluation)

    monkeypatch.setattr(SearchState, "_enter", recording)
    random = Random(seed)
    *pinned, excluded = random.sample([f"b{n}" for n in range(1, 7)], 2 + seed % 2)
    pins = {bus: random.choice([150, 450, 1200]) for bus in pinned}
    most = len(pins) + random.randint(1, 2)
    budget = sum(1000 + kvar for kvar in pins.values()) + random.choice([1700, 2700, 9000])
    study = {
        "pin": [f"{bus}:{kvar}" for bus, kvar in pins.items()],
        "exclude": excluded,
        "max_banks": most,
        "budget": budget,
        "bank_cost": 1000,
        "kvar_cost": 1,
        "sizes": "300,600,1200",
        "objective": random.choice(["cost", "losses"]),
        "horizon": random.choice(["snapshot", "daily"]),
        "search": "genetic" if seed % 6 == 5 else "memetic",
        "seed": seed,
    }
    outcome = plan(saved(tmp_path, chain(pu=1.0, more=SHAPED)), **study)

    assert placed(outcome).items() >= pins.items()
    assert len(tried) > 3
    for banks, feasible in tried:
        by_bus = dict(banks)
        assert by_bus.items() >= pins.items() and excluded not in by_bus
        assert len(by_bus) == len(banks) <= most
        assert not feasible or sum(1000 + kvar for _, kvar in banks) <= budget

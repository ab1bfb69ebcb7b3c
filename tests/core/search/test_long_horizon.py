"""The search of a large regulated feeder over a long horizon."""

import numpy as np

from feeders import placed, plan, regulated, saved
from varplan.core.review import verification


def test_a_leader_that_hunts_costs_no_further_round(tmp_path, monkeypatch):
    monkeypatch.setattr("varplan.core.feeder.feeder._LARGE_CIRCUIT_NODES", 0)
    hours = np.arange(24 * 12)
    load = 0.6 + 0.25 * np.sin(hours * np.pi / 12) + 0.1 * np.sin(hours / 50)
    np.savetxt(tmp_path / "p.csv", load, "%.3f")
    master = saved(tmp_path, regulated(vreg=120))
    study = {"profile": str(tmp_path / "p.csv"), "objective": "losses", "max_banks": 1}
    (best_bus,) = placed(plan(master, **study))

    def hunts_at_that_bus(evaluator, built):
        return "it hunts" * any(bank.bus == best_bus for bank in built.banks.values())

    monkeypatch.setattr(verification, "hunts_in_sweep", hunts_at_that_bus)
    outcome = plan(master, **study)
    assert len(placed(outcome)) == 1 and best_bus not in placed(outcome)
    assert outcome.result.search.rounds == 1
    assert not any("limits hold the plan back" in text for text in outcome.result.warnings)

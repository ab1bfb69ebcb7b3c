"""The plan model, against plain OpenDSS with a regulator fine enough to have no steps."""

import pytest

from feeders import day_of, evaluator_of, regulated, saved
from varplan.core.planning.actions.regulator import SetRegulator

FINE = """\
Edit Transformer.reg wdg=2 numtaps=4000 maxtap={top}
Edit RegControl.reg band=0.02 maxtapchange=4000 r=2 x=1
"""
CHANGES = {
    "set point": ({"vreg": 119}, "Edit RegControl.reg vreg=119"),
    "compensation": ({"r": 5}, "Edit RegControl.reg r=5"),
    "bank": ({}, "New Capacitor.new bus1=b3 kv=12.47 kvar=600"),
}


@pytest.mark.parametrize("top", [1.1, 1.04], ids=["free", "at the end of its range"])
def test_energy_and_voltage_move_as_predicted(top, tmp_path):
    master = saved(tmp_path, regulated(vreg=122, more=FINE.format(top=top)))
    today = day_of(master)
    study = {"horizon": "daily", "objective": "energy", "regulators": "optimize", "sizes": "600"}
    with evaluator_of(master, **study) as evaluator:
        problem, model = evaluator.problem, evaluator.plan_model
    space, (device,) = problem.space, problem.space.devices.regulators
    start = model.totals(model.power(model.change(())))
    for name, (settings, command) in CHANGES.items():
        action = SetRegulator(problem.study, device, [device.existing[0]._replace(**settings)])
        if not settings:
            action = space.add([site.name for site in space.sites].index("b3"), 0)
        change, real = model.change((action,)), day_of(master, command)
        totals, (lowest, highest) = model.totals(model.power(change)), model.extremes(change)
        drawn_kwh = 365 * (real.source_kw.sum() - today.source_kw.sum())
        assert abs(drawn_kwh) > 5000, name
        # A bank saves losses and raises the load, and what is left is the difference of the two.
        lost_kwh = 365 * (real.loss_kw.sum() - today.loss_kw.sum())
        assert totals.annual_source_kwh - start.annual_source_kwh == pytest.approx(
            drawn_kwh, abs=0.12 * (abs(lost_kwh) + abs(drawn_kwh - lost_kwh))
        ), name
        served = len(model.served)
        assert lowest[:served] == pytest.approx(real.lowest, abs=0.0015), name
        assert highest[:served] == pytest.approx(real.highest, abs=0.0015), name


def test_plans_predicted_together_come_out_as_they_do_alone(tmp_path):
    master = saved(tmp_path, regulated(vreg=122, more=FINE.format(top=1.04)))
    study = {"horizon": "daily", "objective": "energy", "regulators": "optimize", "sizes": "600"}
    with evaluator_of(master, **study) as evaluator:
        problem, model = evaluator.problem, evaluator.plan_model
    space, (device,) = problem.space, problem.space.devices.regulators
    low, high = (
        SetRegulator(problem.study, device, [device.existing[0]._replace(vreg=vreg)])
        for vreg in (117, 126)
    )
    one, other = space.add(0, 0), space.add(len(space.sites) - 1, 0)
    plans = [(), (low,), (high,), (other,), (low, one), (high, one, other)]
    alone = [model.objective(plan, model.power(model.change(plan))) for plan in plans]
    together = [value + model.objective_error for value, _ in model.raw_scores(plans, None)]
    assert together == pytest.approx(alone, rel=1e-12) and len(set(alone)) == len(plans)

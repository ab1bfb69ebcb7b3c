"""The plan model, against plain OpenDSS with a regulator fine enough to have no steps."""

from random import Random

import numpy as np
import pytest

from feeders import SHAPED, chain, day_of, evaluator_of, regulated, saved
from varplan.core.planning.actions.action import as_plan
from varplan.core.planning.actions.new_bank import LEVELS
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
        problem, model = evaluator.problem, evaluator.designer.model
    space, (device,) = problem.space, problem.space.devices.regulators
    start = model.totals(())
    for name, (settings, command) in CHANGES.items():
        action = SetRegulator(problem.study, device, [device.existing[0]._replace(**settings)])
        if not settings:
            action = space.add([site.name for site in space.sites].index("b3"), 0)
        play, real = model.replay.play([(action,)]), day_of(master, command)
        totals, nodes = model.totals((action,)), problem.service.quantities
        effects = model.feeder.circuits[0].quantity_effects(nodes)[play.inputs[0]]
        series = evaluator.baselines[0].series
        voltages = (
            evaluator.problem.monitored.read(series.volts, series.amps)[:, nodes]
            + play.amounts[0].T @ effects
        )
        drawn_kwh = 365 * (real.source_kw.sum() - today.source_kw.sum())
        assert abs(drawn_kwh) > 5000, name
        # A bank saves losses and raises the load, and what is left is the difference of the two.
        lost_kwh = 365 * (real.loss_kw.sum() - today.loss_kw.sum())
        assert totals.annual_source_kwh - start.annual_source_kwh == pytest.approx(
            drawn_kwh, abs=0.12 * (abs(lost_kwh) + abs(drawn_kwh - lost_kwh))
        ), name
        assert voltages.min(axis=0) == pytest.approx(real.lowest, abs=0.0015), name
        assert voltages.max(axis=0) == pytest.approx(real.highest, abs=0.0015), name


AT_ITS_END = "Edit Transformer.reg wdg=2 maxtap=1.025\nEdit RegControl.reg band=4\n"
EXPORT = "New Generator.g bus1=b4 kv=12.47 kw=1300 pf=1\n"
COGEN = "Edit RegControl.reg cogen=yes revvreg=121 revband=3 revthreshold=1\n"
TAPS = {
    "free": "",
    "at the end of its range": AT_ITS_END,
    "at its voltage limit": "Edit RegControl.reg r=8 x=4 vlimit=125\n",
    "in reverse flow": EXPORT + COGEN,
}


@pytest.mark.parametrize("more", TAPS.values(), ids=TAPS)
def test_a_tap_that_the_margin_holds_in_its_band_moves_as_predicted(more, tmp_path):
    """One that cannot follow its set point today stays where it is under a lower one."""
    study = {"horizon": "daily", "regulators": "optimize", "preset": "utility"}
    with evaluator_of(saved(tmp_path, regulated(vreg=122, more=more)), **study) as evaluator:
        problem, model = evaluator.problem, evaluator.designer.model
        (device,) = problem.space.devices.regulators
        plan = (SetRegulator(problem.study, device, [device.existing[0]._replace(vreg=121)]),)
        runs = next(evaluator.runs([plan]))
    spans = zip(runs, model.feeder.spans, strict=True)
    held = [(run, span) for run, span in spans if run.scenario.band_place]
    assert {run.scenario.band_place for run, _ in held} == {-1, 1}
    taps = model.replay.play([plan]).amounts[0, -1]
    for run, span in held:
        moved = run.series.taps[:, 0] / run.baseline.series.taps[:, 0] - 1
        steady = run.series.is_settled & run.baseline.series.is_settled
        assert taps[span][steady] == pytest.approx(moved[steady], abs=0.004), run.scenario.name


def test_the_margin_holds_a_tap_at_the_edge_of_its_reverse_band(tmp_path):
    more = EXPORT.replace("1300", "6000") + COGEN
    study = {"horizon": "daily", "preset": "utility"}
    with evaluator_of(saved(tmp_path, regulated(vreg=124, more=more)), **study) as evaluator:
        (device,) = evaluator.problem.space.devices.regulators
    held = [base for base in evaluator.baselines if base.scenario.band_place]
    assert len(held) > 1
    for base in held:
        volts = np.abs(base.series.volts[:, device.site.units[0].nodes[0]]) / 60
        assert volts == pytest.approx(121 + 1.5 * base.scenario.band_place, abs=0.15)


@pytest.mark.parametrize(
    "stuck", ["Transformer.reg wdg=2 maxtap=1.01", "RegControl.reg maxtapchange=0"]
)
def test_a_stuck_tap_upstream_does_not_shift_the_settings_of_a_bank(stuck, tmp_path):
    more = f"""Edit {stuck}
Edit Line.l3 bus1=r2
New Transformer.two phases=3 buses=[b2 r2] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
New RegControl.two transformer=two winding=2 vreg=122 band=2 ptratio=60 delay=45
Calcvoltagebases
"""
    study = {"horizon": "daily", "mode": "automatic", "max_steps": 1, "sizes": "300"}
    with evaluator_of(saved(tmp_path, regulated(vreg=126, more=more)), **study) as evaluator:
        space, today = evaluator.problem.space, evaluator.baselines[0].series
        site = [site.name for site in space.sites].index("b4")
        bank = space.add(site, 0).under("voltage", LEVELS[-1])
        control = evaluator.designer.build((bank,)).banks[bank].controller
    least_v = np.abs(today.volts[:, bank.site.nodes[0]]).min() / control.pt_ratio
    assert least_v - 0.25 <= control.on_setting <= least_v + 0.75


def test_plans_predicted_together_come_out_as_they_do_alone(tmp_path):
    master = saved(tmp_path, regulated(vreg=122, more=FINE.format(top=1.04)))
    study = {"horizon": "daily", "objective": "energy", "regulators": "optimize", "sizes": "600"}
    with evaluator_of(master, **study) as evaluator:
        problem, model = evaluator.problem, evaluator.designer.model
    space, (device,) = problem.space, problem.space.devices.regulators
    low, high = (
        SetRegulator(problem.study, device, [device.existing[0]._replace(vreg=vreg)])
        for vreg in (117, 126)
    )
    one, other = space.add(0, 0), space.add(len(space.sites) - 1, 0)
    plans = [(), (low,), (high,), (other,), (low, one), (high, one, other)]
    alone = [model.scores([plan])[0] for plan in plans]
    assert model.scores(plans) == pytest.approx(alone, rel=1e-5) and len(set(alone)) == len(plans)


# The replay takes a control to stand at its bank, and to wait for the banks beyond it.
OLD_BANK = """\
New Capacitor.old bus1=b1 kv=12.47 kvar=450
New CapControl.old capacitor=old element=Line.l1 type=kvar onsetting=1200 offsetting=550
~ delay=200 delayoff=200
"""


@pytest.mark.parametrize("seed", range(4))
def test_controls_switch_as_they_are_replayed(seed, tmp_path):
    """The new banks' and the old one's, which answers them, at every hour of a day in OpenDSS."""
    master, draw = saved(tmp_path, chain(more=SHAPED + OLD_BANK)), Random(seed)
    study = {"horizon": "daily", "mode": "automatic", "max_steps": 1 + 2 * (seed % 2)}
    with evaluator_of(master, sizes="300,450", **study) as evaluator:
        space, model = evaluator.problem.space, evaluator.designer.model
        kinds = draw.sample(["kvar", "time", "kvar" if seed % 2 else "voltage"], 2)
        banks = zip(draw.sample(range(1, 5), 2), kinds, strict=True)
        plan = as_plan(space.add(site, 0).under(kind, draw.choice(LEVELS)) for site, kind in banks)
        built, play = evaluator.designer.build(plan), model.replay.play([plan])
        run = evaluator.solver.run(built, evaluator.scenarios[0])
    real = [run.series.bank_steps[:, 0], *(built.steps_on(action, run.series) for action in plan)]
    replayed = sorted(map(tuple, play.steps_on[0].astype(int).tolist()))
    wrong_hours = (np.array(replayed) != sorted(map(tuple, np.array(real).tolist()))).sum()
    assert wrong_hours <= 2
    assert len({*np.concatenate(real[1:])}) > 1
    saved_kwh = evaluator.today.totals.annual_loss_kwh - run.totals().annual_loss_kwh
    missed_kwh = model.totals(plan).annual_loss_kwh - run.totals().annual_loss_kwh
    assert abs(missed_kwh) < (0.06 + 0.1 * wrong_hours) * saved_kwh

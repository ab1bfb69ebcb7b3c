"""A feeder with an autotransformer is planned as one with a two-winding transformer is."""

import pytest
from pytest import approx

from feeders import exported, loaded, plan, saved, solved

FEEDER = """\
Clear
New Circuit.t basekv={near} pu=1.03 bus1=sub
New Line.a bus1=sub bus2=near r1=0.3 x1=0.6 length=2 units=km
New {kind}.t buses=[{buses}] kvs=[24.94 12.47] kvas=[1500 1500] %loadloss=0.4 {windings}
New RegControl.r transformer=t winding={winding} vreg=122 band=2 ptratio={ratio}
New Line.b bus1=far bus2=mill r1=0.3 x1=0.6 length=12 units=km
New Load.mill bus1=mill kv={far} kw=1700 kvar=1400
Set voltagebases=[24.94 12.47]
CalcVoltageBases
Set maxcontroliter=100
"""
DOWN = {"near": 24.94, "far": 12.47, "buses": "near far", "winding": 2, "ratio": 60}
UP = {"near": 12.47, "far": 24.94, "buses": "far near", "winding": 1, "ratio": 120}


@pytest.mark.parametrize("way", [DOWN, UP], ids=["steps-down", "steps-up"])
def test_an_autotransformer_has_a_transformer_s_loading_and_grounding(tmp_path, way):
    outcomes = []
    for kind, windings in (("Transformer", "xhl=2"), ("AutoTrans", "xhx=2 conns=[s w]")):
        master = saved(tmp_path, FEEDER.format(kind=kind, windings=windings, **way), f"{kind}.dss")
        outcomes.append(plan(master, sites="buildable"))
    wound, auto = (outcome.result for outcome in outcomes)
    assert [(bank.bus, bank.connection) for bank in auto.banks] == [("mill", "wye")]
    assert auto.base.overloads == 1
    assert auto.base.max_loading_pct == approx(wound.base.max_loading_pct, rel=0.05)
    banks = exported(outcomes[1], tmp_path / "run") / "banks.dss"
    plain = solved(loaded(master, f'Redirect "{banks}"'))
    assert auto.plan.loss_kw == approx(plain.loss_kw, rel=1e-6)

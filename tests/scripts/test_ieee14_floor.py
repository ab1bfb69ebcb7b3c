"""No capacitor plan brings the losses of IEEE 14 anywhere near the published 3.6 MW."""

import runpy

import pytest

from support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


def test_unlimited_banks_leave_13_24_mw():
    script = runpy.run_path(str(ROOT / "scripts" / "ieee14_floor.py"))
    floor = script["floor"]()
    assert floor.newton_kw == pytest.approx(13_240, abs=10)
    assert floor.opendss_kw == pytest.approx(floor.newton_kw, abs=1e-3)

    at_generators = dict.fromkeys((1, 2, 3, 6, 8), 50.0)
    loss_kw = script["opendss_loss_kw"](floor.banks_mvar | at_generators)
    assert loss_kw == pytest.approx(floor.newton_kw, abs=1e-3)

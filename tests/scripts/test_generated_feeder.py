"""Generated feeders, solved in plain OpenDSS."""

import numpy as np
import pytest

from generated_feeder import FEWEST_BUSES, write_feeder
from support import plain_opendss


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("buses", [FEWEST_BUSES, 61, 400, 2000])
def test_a_feeder_is_radial_unbalanced_and_sound(buses, seed, tmp_path):
    dss = plain_opendss(write_feeder(tmp_path, buses, seed))
    dss("Solve")
    assert dss.Solution.Converged()
    assert dss.Circuit.NumBuses() == buses
    assert dss.Lines.Count() + dss.Transformers.Count() == buses - 1
    assert {line.Phases() for line in dss.Lines} == {1, 3}
    voltage_pu = dss.Circuit.AllBusMagPu()
    assert 0.93 < min(voltage_pu) < 0.99 < max(voltage_pu) < 1.05
    assert max(dss.PDElements.AllPctNorm()) < 100
    assert 0.015 < dss.Circuit.Losses()[0] / 1e3 / -dss.Circuit.TotalPower()[0] < 0.06
    dss.Circuit.SetActiveElement("Vsource.source")
    phase_kw = np.abs(dss.CktElement.Powers()[0:6:2])
    assert np.ptp(phase_kw) > 0.005 * phase_kw.mean()


def test_a_seed_fixes_the_feeder(tmp_path):
    first, again, other = (
        write_feeder(tmp_path / name, 100, seed).read_text().splitlines()[4:]
        for name, seed in (("first", 5), ("again", 5), ("other", 6))
    )
    assert first == again != other


def test_too_few_buses_are_refused(tmp_path):
    with pytest.raises(ValueError, match="30 or more"):
        write_feeder(tmp_path, 29)

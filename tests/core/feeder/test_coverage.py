"""The seasons that are estimated for a long profile with days missing."""

from dataclasses import replace

import numpy as np
import pytest

from measured_years import DAY, KW, YEAR, export
from varplan.core.feeder.coverage import missing_seasons
from varplan.core.inputs.profile.reader import read_profile
from varplan.models.profile import Profile


def estimated(folder, days, reading=np.nan, model_kw=3600):
    """The load as a share of the model's, and its seasons, with those days lost."""
    kw = KW.copy()
    kw[days.start * 24 : days.stop * 24] = reading
    profile = read_profile(export(folder, kw))
    load = np.array(profile.measured.kw[0]) / model_kw
    return load, missing_seasons(replace(profile, kw_multipliers=tuple(load)), len(load))


@pytest.mark.parametrize(
    ("days", "reading"),
    [(range(155, 236), np.nan), (range(155, 236), 0), (range(130, 260), np.nan)],
)
def test_a_lost_summer_is_allowed_for(tmp_path, days, reading):
    load, (peak,) = estimated(tmp_path, days, reading)
    assert load.max() < 0.8 and load.max() * peak.load_scale == pytest.approx(1, abs=0.01)
    mean = load.mean() * (1 + peak.share * (peak.load_scale - 1))
    assert mean == pytest.approx(YEAR.mean(), rel=0.03)


def test_so_it_is_where_the_model_is_smaller_than_the_readings(tmp_path):
    _, (peak,) = estimated(tmp_path, range(155, 236), model_kw=2500)
    assert 1.15 < peak.load_scale < 1.3


@pytest.mark.parametrize("days", [range(0), range(193, 197), range(20, 80), range(345, 365)])
@pytest.mark.parametrize("model_kw", [3600, 4500])
def test_a_year_that_holds_both_extremes_needs_none(tmp_path, days, model_kw):
    assert estimated(tmp_path, days, model_kw=model_kw)[1] == ()


def test_nor_do_typical_days_that_hold_both_but_a_weekend_is_no_season():
    peak, light = DAY, [0.6 * value for value in DAY]
    assert missing_seasons(Profile((*peak, *light)), 48) == ()
    (season,) = missing_seasons(Profile((*peak * 5, *light * 2)), 168)
    assert season.name == "light season"

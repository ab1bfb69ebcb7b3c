"""What is left out of a year of readings, and what stays."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from measured_years import KVAR, KW, PEAK, YEAR, corrupted, export, weathered
from varplan.core.inputs.profile.reader import read_profile

KEEP_ALL = ["keep-spikes", "keep-outages", "keep-transfers", "keep-gaps"]


@pytest.fixture
def read(tmp_path):
    return lambda *columns, **settings: read_profile(export(tmp_path, *columns), **settings)


def altered(values, steps, times=1.0, plus=0.0):
    values = values.copy()
    values[steps] = values[steps] * times + plus
    return values


@pytest.mark.parametrize(
    ("steps", "times", "plus", "kind"),
    [
        (PEAK, 1.45, 0, "spikes"),
        (PEAK, 1.05, 0, "spikes"),
        (slice(PEAK, PEAK + 2), 1.2, 0, "spikes"),
        (27, 0.9, 0, "spikes"),
        (27, 0, 0, "outages"),
        (slice(1000, 1300), 0, 0, "outages"),
        (slice(PEAK - 32, PEAK + 46), 1, 800, "transfers"),
        (slice(PEAK - 27, PEAK + 46), 1, 450, "transfers"),
        (
            slice(4600, 4750),
            1,
            np.interp(range(150), [-1, 2, 147, 150], [0, 800, 800, 0]),
            "transfers",
        ),
        (slice(1000, 1400), 0.5, 0, "transfers"),
    ],
)
def test_each_kind_is_left_out_unless_it_is_kept(read, steps, times, plus, kind):
    kw, kvar = altered(KW, steps, times, plus), altered(KVAR, steps, times, plus / 2)
    found = read(kw, kvar)
    assert_allclose(found.measured.kw[0], KW, rtol=0.04)
    assert_allclose(found.measured.kvar[0], KVAR, rtol=0.04)
    assert len(found.warnings) == 1 and f"--leave-out keep-{kind}" in found.warnings[0]
    assert "(line " in found.bad_readings[0]
    kept = read(kw, kvar, leave_out=[f"keep-{kind}"])
    assert_allclose(kept.measured.kw[0], kw, atol=0.06)
    assert "--leave-out" not in " ".join([*kept.warnings, *kept.bad_readings])


def test_a_transfer_of_months_is_studied_and_doubted(read):
    found = read(kw := altered(KW, slice(4000, 5440), 1, 800))
    assert_allclose(found.measured.kw[0], kw, atol=0.06)
    assert "for 1,440 h from 2025-06-16 16:00" in found.doubts[0]
    assert not read(KW).doubts


def test_a_frozen_meter_and_lost_kvar_are_left_out(read):
    kw = altered(KW, slice(1001, 1100), 0, KW[1000])
    found = read(kw, altered(KVAR, slice(3000, 3050), 0)).measured
    assert_allclose(found.kw[0], KW, rtol=0.04)
    assert_allclose(found.kvar[0], KVAR, rtol=0.04)


def test_a_year_of_multipliers_is_cleaned_too(saved):
    values = altered(altered(YEAR, PEAK, 1.45), 27, 0)
    found = read_profile(saved("\n".join(f"{value:.4f}" for value in values)))
    assert_allclose(found.kw_multipliers, YEAR, rtol=0.04)


HOURS = np.arange(8760)
DAYS = HOURS // 24


@pytest.mark.parametrize(
    "times",
    [
        1 + 0.4 * np.exp(-(((HOURS - PEAK) / 40) ** 2)),
        1 + np.maximum(0.36 - 0.12 * abs(DAYS - 195), 0),
        np.where(DAYS % 7 > 4, 0.7, 1),
        np.random.default_rng(1).normal(1, 0.1, 365)[DAYS],
        np.where(HOURS % 168 == 40, 1.3, 1),
        np.where(HOURS > 7000, 1.3, 1),
    ],
    ids=["heat-wave", "day-by-day", "weekends", "typical-days", "weekly-run", "new-customer"],
)
def test_real_load_stays(read, times):
    found = read(KW * times, KVAR * times)
    assert_allclose(found.measured.kw[0], KW * times, atol=0.06)
    assert not found.warnings


def test_a_flow_that_passes_through_zero_is_no_outage(read):
    sun = np.maximum(np.sin((HOURS % 24 - 6) * np.pi / 12), 0)
    clouds = np.random.default_rng(1).uniform(0.3, 1, 8760)
    kw = KW - 2500 * sun * clouds + 0.05
    assert np.mean(np.abs(read(kw).measured.kw[0] - kw) > 1) < 0.001


@pytest.mark.parametrize("seed", range(4))
def test_a_corrupted_year_reads_as_the_clean_one(read, seed):
    random = np.random.default_rng(seed)
    kw, kvar = weathered(random)
    assert_allclose(read(kw, kvar).measured.kw[0], kw, rtol=0.04)
    found = read(*corrupted(kw, kvar, random)).measured
    for values, clean in ((found.kw[0], kw), (found.kvar[0], kvar)):
        assert (min(values), max(values)) == pytest.approx((clean.min(), clean.max()), rel=0.03)
        assert np.mean(values) == pytest.approx(clean.mean(), rel=0.005)


def test_a_profile_that_mostly_exports_scales_no_load_above_its_size(read):
    found = read(KW[:72] - 2100, leave_out=KEEP_ALL)
    assert max(np.abs(found.kw_multipliers)) == 1


@pytest.mark.parametrize(
    ("steps", "times", "plus", "doubted"),
    [
        (slice(PEAK - 1500, PEAK + 1500), 0, 0, True),
        (slice(PEAK - 1800, PEAK + 1800), 0, 700, True),
        (slice(27, 32), 0, -600, False),
        (slice(PEAK - 1, PEAK + 2), 1.25, 0, False),
    ],
)
def test_kvar_that_fails_alone_is_left_out(read, steps, times, plus, doubted):
    found = read(KW, altered(KVAR, steps, times, plus))
    assert_allclose(found.measured.kvar[0], KVAR, rtol=0.05)
    assert ("was not measured" in "".join(found.doubts)) == doubted


def test_cold_load_after_an_outage_is_not_the_peak(read):
    kw = altered(KW, slice(PEAK - 4, PEAK + 4), np.array([0, 0, 0, 0, 1.5, 1.35, 1.2, 1.1]))
    assert read(kw).peak_kw == pytest.approx(KW.max(), rel=0.01)

from datetime import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from varplan.core.report.charts.axes import Axis, fit
from varplan.core.report.charts.clock import time_axis
from varplan.core.report.notation import exact, money, number, shortened


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (number(176866.97), "176,867"),
        (number(2.2539), "2.25"),
        (number(-0.0001, 2, signed=True), "0.00"),
        (number(3, 0, signed=True), "+3"),
        (number(None), "–"),
        (number(float("nan")), "–"),
        (exact(-1234.5), "−1,234.5"),
        (money(-1200.4, "$"), "−$1,200"),
        (money(1200, "R$", signed=True), "+R$1,200"),
        (money(1200, "EUR"), "1,200\N{NO-BREAK SPACE}EUR"),
        (money(0.4, ""), "0.40"),
        (shortened("feeder_north_00123", 9), "feed…0123"),
    ],
)
def test_notation(text, expected):
    assert text == expected


@given(st.floats(-1e7, 1e7), st.floats(0, 1e7), st.integers(2, 15))
def test_an_axis_takes_in_its_values_and_its_ticks_tell_the_truth(low, width, most):
    scale = fit(Axis(), np.array([low, np.nan, low + width]), most)
    shares = scale.share(np.array([low, low + width]))
    assert -1e-6 <= shares[0] <= shares[1] <= 1 + 1e-6
    assert 2 <= len(scale.ticks) <= most + 3
    for value, text in scale.ticks:
        read = float(text.replace(",", "").replace("−", "-"))
        assert read == pytest.approx(value, abs=1e-3 * (scale.high - scale.low))


def test_months_start_where_the_calendar_says():
    scale = fit(time_axis(datetime(2024, 1, 1), 0, 8784, 960), np.array([]), 12)
    ticks = {text: hour for hour, text in scale.ticks}
    assert ticks["Jan 2024"] == 0
    assert ticks["Mar"] == (31 + 29) * 24


def test_a_profile_that_starts_in_the_afternoon_keeps_its_clock():
    ticks = dict(time_axis(datetime(2023, 6, 30, 14), 14, 62, 960).ticks)
    assert (ticks[20], ticks[24], ticks[28]) == ("20:00", "1 Jul", "04:00")


def test_days_with_no_date_count_from_one():
    ticks = dict(time_axis(None, 0, 8760, 960).ticks)
    assert ticks[49 * 24] == "50"

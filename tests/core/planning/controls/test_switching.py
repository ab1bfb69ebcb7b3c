"""The switching logic, against a control that is stepped by hand."""

import numpy as np
import pytest

from varplan.core.planning.controls import switching
from varplan.core.planning.controls.instruments import ct_ratio, pt_ratio
from varplan.models.bank import Switching


def stepped(signal, drop, steps, on, off):
    closed, found = steps, []
    for value in signal:
        while closed > 0 and value - drop * closed < off:
            closed -= 1
        while closed < steps and value - drop * closed > on:
            closed += 1
        found.append(closed)
    return found


@pytest.mark.parametrize("seed", range(8))
def test_thresholds_act_as_a_control_with_a_dead_band_does(seed):
    draw = np.random.default_rng(seed)
    signal, steps = np.cumsum(draw.normal(0, 120, 200)) % 900, 1 + seed % 4
    latch, less = switching.Latch([slice(0, 200)], [False]), 150 * np.arange(steps)[:, None]
    found = latch.closed(signal - less > 130, signal - less - 150 < -70).sum(axis=0)
    assert found.tolist() == stepped(signal, 150, steps, 130, -70)
    assert len(set(found)) > 1


def test_each_run_starts_closed_unless_it_repeats():
    opens = np.array([False, True, False] * 2)
    latch = switching.Latch([slice(0, 3), slice(3, 6)], [True, False])
    assert latch.closed(opens & False, opens).tolist() == [0, 0, 0, 1, 0, 0]


@pytest.mark.parametrize(("drop", "steps", "band"), [(0, 1, 100), (150, 1, 200), (150, 3, 200)])
@pytest.mark.parametrize("level", [0.03, 0.5, 0.97])
def test_at_every_level_a_bank_closes_fully_and_opens_again(drop, steps, band, level):
    signal = np.array([200.0, 900, 200])
    on = switching.closing_point(200, 900, level, band, drop, steps)
    _, at_most, at_least = stepped(signal, drop, steps, on, on - band)
    assert at_least < at_most == steps


@pytest.mark.parametrize(
    ("wanted", "window"), [(range(9, 18), (8.5, 17.5)), ([24, *range(1, 8)], (22.5, 7.5))]
)
def test_a_clock_covers_the_hours_that_gain_and_closes_before_midnight(wanted, window):
    hours = np.arange(1.0, 25)
    gain = np.where(np.isin(hours, list(wanted)), 2.0, -1.0)
    assert switching.best_window(hours % 24, 1, gain) == window


def test_a_day_that_repeats_operates_at_midnight_too():
    on, days = np.array([0, 0, 1, 1]), np.zeros(4, int)
    assert switching.operations_per_day(on, days).tolist() == [1]
    assert switching.operations_per_day(on, days, repeats=True).tolist() == [2]
    assert switching.operations_per_day(on, np.array([3, 3, 4, 4])).tolist() == [0, 1]


def test_instruments_have_standard_ratios():
    assert [pt_ratio(volts) for volts in (277, 2402, 7199.6, 7621, 14376, 19919)] == [
        2.4,
        20,
        60,
        63.5,
        120,
        166,
    ]
    assert [5 * ct_ratio(amps) for amps in (10, 160, 340)] == [25, 200, 600]


@pytest.mark.parametrize(("on", "off"), [(8, 25), (-1, 8), (800, 2000), (8, 8), (0, 24), (24, 0)])
def test_a_clock_needs_two_different_hours_of_the_day(on, off):
    with pytest.raises(ValueError, match="two different hours of the day"):
        Switching(control="time", on=on, off=off)


@pytest.mark.parametrize(("on", "off"), [(7.5, 21.5), (22, 6), (0, 8), (16, 24)])
def test_a_clock_may_close_before_or_after_it_opens(on, off):
    clock = Switching(control="time", on=on, off=off)
    assert clock.switching_text() == f":control=time:on={on}:off={off}"

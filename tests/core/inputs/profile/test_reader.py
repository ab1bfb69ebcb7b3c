from datetime import UTC, datetime, timedelta, timezone

import pytest

from varplan.core.inputs.profile.reader import read_profile

START = datetime(2024, 2, 1)
DAY = [0.54 + 0.02 * hour for hour in range(24)]
KW = [500 + 20 * hour for hour in range(24)] * 2
SHAPE = [kw / 960 for kw in KW]


def times(count=48, start=START, minutes=60):
    return [start + timedelta(minutes=minutes * step) for step in range(count)]


def export(stamps, values=KW, header="timestamp,kW"):
    return header + "\n" + "".join(f"{t},{v}\n" for t, v in zip(stamps, values, strict=True))


def said(profile):
    return " ".join([*profile.warnings, *profile.bad_readings])


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{value:.2f}"),
        ("", "{comma}"),
        ("Load shape\n\nMultiplier\n", "{comma}"),
        ("Load, %\n", "{percent},0"),
        ("", "{percent}%"),
        ("", "{hour},{value:.2f}"),
        ("", "{hour} {value:.2f}"),
        ("Hour;Load (p.u.)\n", "{hour};{comma}"),
        ("time,mult\n", "{hour:02}:00,{value:.2f}"),
    ],
)
def test_a_day_of_multipliers(saved, header, row):
    rows = [
        row.format(hour=h, value=v, comma=f"{v:.2f}".replace(".", ","), percent=round(v * 100))
        for h, v in enumerate(DAY)
    ]
    profile = read_profile(saved(header + "\n".join(rows)))
    assert profile.kw_multipliers == pytest.approx(DAY)
    assert (profile.step_minutes, profile.start, profile.peak_kw) == (60, None, None)
    assert not profile.warnings


@pytest.mark.parametrize(
    ("count", "minutes", "warns"),
    [(8784, 60, False), (35040, 15, True), (288, 5, True), (96, 60, True), (23, 60, True)],
)
def test_the_count_gives_the_step(saved, count, minutes, warns):
    profile = read_profile(saved("0.5\n" * count))
    assert (len(profile.kw_multipliers), profile.step_minutes) == (count, minutes)
    assert bool(profile.warnings) == warns


def test_hours_and_minutes_without_dates(saved):
    rows = "".join(f"{step // 4 % 24},{step % 4 * 15},1.050\n" for step in range(192))
    profile = read_profile(saved("hour;minute;multiplier\n" + rows.replace(",", ";")))
    assert (profile.kw_multipliers, profile.step_minutes) == ((1.05,) * 192, 15)


def test_a_bare_column_of_kw_is_not_taken_for_multipliers(saved):
    profile = read_profile(saved("\n".join(map(str, KW[:24]))))
    assert profile.peak_kw == 960
    assert "not multipliers" in said(profile)


def test_a_blank_line_that_completes_the_day_is_a_gap(saved):
    profile = read_profile(saved("\n".join("" if h == 5 else str(v) for h, v in enumerate(DAY))))
    assert profile.kw_multipliers == pytest.approx(DAY)
    assert "1 h from step 6 (line 6)" in said(profile)


@pytest.mark.parametrize(
    ("header", "stamp"),
    [
        ("timestamp", lambda t: f"{t:%Y-%m-%dT%H:%M:%S.000-05:00}"),
        ("timestamp", lambda t: f"{t:%d/%m/%Y %H:%M}"),
        ("timestamp", lambda t: f"{t:%d.%m.%y %H.%M}"),
        ("timestamp", lambda t: f"{t:%y-%m-%d %H:%M}"),
        ("timestamp", lambda t: f"{t.month}/{t.day}/{t.year} {t:%I:%M %p}"),
        ("timestamp", lambda t: f'"{t:%A, %B %d, %Y %I %p}"'),
        ("timestamp", lambda t: f"{t:%d-%b-%y %H:%M:%S} EST"),
        ("timestamp", lambda t: f"{t:%Y%m%d%H%M}"),
        ("timestamp", lambda t: f"{(t - datetime(1899, 12, 30)) / timedelta(days=1):.5f}"),
        ("timestamp", lambda t: str(t + timedelta(seconds=t.hour % 3))),
        ("Zeitpunkt", str),
        ("Date,Time", lambda t: f"{t:%d/%m/%Y,%H:%M}"),
        ("Date,Time", lambda t: f"{t:%Y-%m-%d,%H%M}"),
        ("Date,Time", lambda t: f"{t:%Y-%m-%d,%H:00}-{t.hour + 1:02}:00"),
        ("Date,Hour", lambda t: f"{t.date() if t.hour == 0 else ''},{t.hour}"),
        ("Date,HE", lambda t: f"{t:%m/%d/%Y},{t.hour + 1}"),
        ("Date,Hour ending", lambda t: f"{t:%m/%d/%Y},{t.hour + 1:02}:00"),
        ("Year,Month,Day,Hour", lambda t: f"{t.year},{t.month},{t.day},{t.hour}"),
    ],
)
@pytest.mark.parametrize("direction", [1, -1])
def test_timestamps(saved, header, stamp, direction):
    rows = [f"{stamp(t)},{kw},12.47" for t, kw in zip(times(), KW, strict=True)]
    if direction < 0 and header == "Date,Hour":
        rows = [f"{t.date()},{t.hour},{kw},12.47" for t, kw in zip(times(), KW, strict=True)]
    profile = read_profile(saved("\n".join([f"{header},kW,kV", *rows[::direction]])))
    assert profile.kw_multipliers == pytest.approx(SHAPE)
    assert (profile.start, profile.step_minutes, profile.peak_kw) == (START, 60, 960)
    assert not profile.warnings


@pytest.mark.parametrize(
    ("heading", "peak_kw"), [("SUB_12KV_MW", 960e3), ("P [W]", 0.96), ("K W", 960), ("kWh", 3840)]
)
def test_units(saved, heading, peak_kw):
    profile = read_profile(saved(export(times(minutes=15), header=f"time,{heading}")))
    assert (profile.peak_kw, profile.step_minutes) == (pytest.approx(peak_kw), 15)


def test_a_workbook_with_kvar(saved):
    rows = [[t.date(), t.time(), kw, kw - 560] for t, kw in zip(times(), KW, strict=True)]
    profile = read_profile(saved([["Feeder 7"], ["Date", "Time", "kW", "kvar"], *rows]))
    assert profile.kw_multipliers == pytest.approx(SHAPE)
    assert profile.kvar_multipliers == pytest.approx([(kw - 560) / 400 for kw in KW])


def test_gaps_are_filled_and_reported(saved):
    values = [f"{kw},Good" for kw in KW]
    values[3], values[10], values[15] = ",Good", "5,Bad", "I/O Timeout,Good"
    lines = export(times(), values, "time,kW,Quality").splitlines()
    profile = read_profile(saved("\n".join(lines[:30] + lines[33:])))
    assert profile.kw_multipliers == pytest.approx(SHAPE)
    assert "4 gaps" in said(profile)
    assert "1 h from 2024-02-01 03:00 (line 5)" in said(profile)
    assert "3 h from 2024-02-02 05:00" in said(profile)


@pytest.mark.parametrize("with_offsets", [False, True])
def test_a_leap_year_with_daylight_saving_keeps_every_hour(saved, with_offsets):
    summer = datetime(2024, 3, 10, 7, tzinfo=UTC), datetime(2024, 11, 3, 6, tzinfo=UTC)
    stamps = [
        t.astimezone(timezone(timedelta(hours=-4 if summer[0] <= t < summer[1] else -5)))
        for t in times(8784, datetime(2024, 1, 1, 5, tzinfo=UTC))
    ]
    kw = [500 + hour * 37 % 501 for hour in range(8784)]
    profile = read_profile(
        saved(export([str(t)[: 25 if with_offsets else 19] for t in stamps], kw))
    )
    assert [round(value * 1000) for value in profile.kw_multipliers] == kw
    assert said(profile).count("daylight saving") == 2
    for step in (100, 4000, 8700):
        assert profile.file_time(step) == stamps[step].replace(tzinfo=None)


def test_a_25_hour_market_day(saved):
    stamps = [f"2024-11-03,{hour}" for hour in range(1, 26)]
    profile = read_profile(saved(export(stamps, KW[:25], "date,hour ending,kW")))
    assert profile.kw_multipliers == pytest.approx(SHAPE[:25])


def test_other_repeats_are_averaged_and_reported(saved):
    profile = read_profile(saved(export([*times(), START], [*KW, 700])))
    assert profile.kw_multipliers[0] == pytest.approx(600 / 960)
    assert "averaged: 1 h from 2024-02-01 00:00" in said(profile)


def test_one_ambiguous_day_is_read_with_a_warning(saved):
    path = saved(export([f"{t:%d/%m/%Y %H:%M}" for t in times(24)], KW[:24]))
    assert "--date-order" in said(read_profile(path))
    assert read_profile(path, "day-first").start == START
    assert read_profile(path, "month-first").start == datetime(2024, 1, 2)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([-kw for kw in KW], "signs were reversed"),
        ([-50, *KW[1:]], "negative"),
        ([0, *KW[1:]], "outage"),
        ([99999, *KW[1:]], "times the usual high"),
        ([-9999, *KW[1:]], "1 gap"),
    ],
)
def test_odd_readings_are_reported(saved, values, expected):
    assert expected in said(read_profile(saved(export(times(), values))))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("0.5\nNaN\n0.7\n", "line 2: Column 1 is 'NaN'"),
        ("#DIV/0!\n0.5\n0.7\n", "line 1: Column 1 is '#DIV/0!'"),
        ("0.5\n-0.6\n0.7\n", "a multiplier lies between 0 and 3"),
        ("0.5\n85\n0.7\n", "line 2: Column 1 is '85'"),
        (export(times(minutes=1440)), "24 h apart"),
        (export(times(), [""] * 24 + KW[:24]), "no value for 24 of 48 steps"),
        (export(times(), [0] * 48), "0 throughout"),
        (export(times(), ["12x4", *KW[1:]]), "line 2: 'kW' is '12x4'"),
        (export(["2024-02-30 00:00", *times()[1:]], ["1x", *KW[1:]]), "2 problems"),
        (export([*times(47), "2204-02-02 23:00"]), "the limit is 600,000"),
        (export(times(24) * 2, range(1, 49)), "Keep one meter's rows"),
        (export(times(), header="time,kvar"), "no 'kW' or 'multiplier' column"),
        (export(times(), ["1,2"] * 48, "time,North kW,South kW"), "Keep one of them"),
        (
            export([f"{d}/2024 0{h}:00" for d in ("01/02", "02/01") for h in "01"], KW[:4]),
            "--date-",
        ),
    ],
    ids=lambda value: value[-24:],
)
def test_refusals_name_the_cause(refusal, content, expected):
    assert expected in refusal(read_profile, content)

"""Files in which another column, or another time, could pass for the right one."""

from datetime import datetime, timedelta

import pytest
from babel.dates import format_datetime

from varplan.core.inputs.profile.reader import read_profile
from varplan.models.errors import InputError

START = datetime(2023, 11, 14)
HOUR = timedelta(hours=1)
KW = [1500 + 40 * abs(hour % 24 - 10) + hour // 24 for hour in range(72)]


def text(header, row, kw=KW, start=START, step=HOUR):
    return "\n".join([header, *(row(start + n * step, p) for n, p in enumerate(kw))])


def unix(time):
    return int((time - datetime(1970, 1, 1)).total_seconds())


def ending(time):
    return f"{time:%F} {time.hour + 1:02}:00"


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("timestamp,power,limit_kW", "{},{},3600"),
        ("timestamp,XFMR MW,power", "{0},3.6,{1}"),
        ("timestamp,kW,Feeder kW", "{0},3600,{1}"),
        ("timestamp,Leistung,Rating (kW)", "{},{},3600"),
        ("timestamp,Leistung,Grenze", "{},{},3600"),
        ("timestamp,load,Multiplier", "{},{},40"),
        ("timestamp,kW,Bank kvar", "{},{},600"),
        ("timestamp,kW,kvar", "{},{},600"),
        ("timestamp,kW,kvar A,kvar B,kvar C", "{},{},200,200,200"),
        ("timestamp,power,Dynamic rating kW", "{0},{1},{1}0"),
        ("timestamp,demand,Daily peak kW", "{0},{1},29{0.day}"),
        ("timestamp,Tag,Value,limit_kW", "{0},F.KW,{1},3600\n{0},F.KV,12.{1},3600"),
        ("Tag,timestamp,Value", "F.KW,{0},{1}\nF.MAX_KW,{0},3600"),
    ],
)
@pytest.mark.parametrize("footer", ["", "\nTotal,99999,99999"])
def test_a_rating_is_not_the_load(saved, header, row, footer):
    measured = read_profile(
        saved(text(header, row.format) + footer * ("Tag" not in header))
    ).measured
    assert (measured.kw, measured.kvar) == ((tuple(KW),), ())


def test_a_rating_may_change_with_the_season(saved):
    path = saved(text("time,power,Max kW", lambda t, p: f"{t},{p},{3000 + t.month}", KW * 20))
    assert read_profile(path).peak_kw == max(KW)


def test_a_constant_may_be_spelled_in_two_ways(saved):
    path = saved(text("time,power,Max kW", lambda t, p: f"{t},{p},3600{'.0' * (t.hour % 2)}"))
    assert read_profile(path).peak_kw == max(KW)


def test_a_constant_load_beside_an_unknown_column_needs_a_name(saved):
    path = saved(text("time,kW,Leistung", "{},3600,{}".format))
    with pytest.raises(InputError, match="'kW' hardly changes from '3600', like a rating, while"):
        read_profile(path)
    assert read_profile(path, columns=["kw=kW"]).peak_kw == 3600
    assert read_profile(path, columns=["kw=Leistung"]).peak_kw == max(KW)


def test_an_idle_phase_is_kept(saved):
    path = saved(text("time,kW A,kW B,kW C", "{0},{1},{1},0".format))
    assert read_profile(path).measured.kw == (tuple(KW), tuple(KW), (0,) * 72)


@pytest.mark.parametrize("header", ["timestamp,kW", "ts,kW", "epoch_ms,kW", "Zeit,Leistung", ""])
@pytest.mark.parametrize("form", ["{}", "{}.0", "{}000", "{}000000000"])
def test_unix_times(saved, header, form):
    rows = text(header, lambda t, p: f"{form.format(unix(t))},{p}", step=HOUR / 4)
    profile = read_profile(saved(rows))
    assert (profile.start, profile.step_minutes, profile.peak_kw) == (START, 15, max(KW))
    assert "in UTC" in " ".join(profile.warnings)


def test_unix_times_beside_row_numbers_or_cut_short(saved, refusal):
    rows = text("id,t,kW", lambda t, p: f"{unix(t) // 3600 - 430_000},{unix(t)},{p}")
    assert read_profile(saved(rows)).start == START
    rows = text("ts,kW", lambda t, p: f"{unix(t) * 1000:.5E},{p}")
    assert "'ts' looks like a time" in refusal(read_profile, rows)


def test_a_register_as_large_as_a_unix_time_is_not_the_time(saved):
    path = saved(text("time,Reading", lambda t, _: f"{t},{unix(t)}"))
    assert read_profile(path).peak_kw == 3600


@pytest.mark.parametrize("language", ["en", "fi", "de", "fr", "es", "it", "sv", "ru", "el", "tr"])
@pytest.mark.parametrize("form", ["d. MMMM y HH:mm", "EEE d MMM y HH:mm"])
def test_names_of_months(saved, language, form):
    for month in (3, 6, 7, 11):
        start = START.replace(month=month)
        rows = text(
            "Time,kW", lambda t, p: f"{format_datetime(t, form, locale=language)},{p}", start=start
        )
        assert read_profile(saved(rows)).start == start


@pytest.mark.parametrize("month", ["listopada", "marzember"])
def test_a_month_in_doubt_is_refused(refusal, month):
    rows = text("Time,kW", lambda t, p: f"{t.day} {month} {t:%Y %R},{p}")
    assert f"'14 {month} 2023 00:00' is not a time" in refusal(read_profile, rows)


def test_a_year_of_two_digits(saved):
    def path(days):
        rows = text("Time,kW", "{:%y/%m/%d %R},{}".format, KW[: 24 * days], datetime(2023, 7, 15))
        return saved(rows)

    (warning,) = read_profile(path(1)).warnings
    assert "ambiguous: it could be 2015-07-23 (day-first) or 2023-07-15 (year-first)" in warning
    for profile in (read_profile(path(1), "year-first"), read_profile(path(2))):
        assert (profile.start, profile.warnings) == (datetime(2023, 7, 15), ())


@pytest.mark.parametrize(
    ("header", "stamp", "warns"),
    [
        ("Time", ending, False),
        ("Date,Time", lambda t: ending(t).replace(" ", ","), False),
        ("Interval end", lambda t: t + HOUR, False),
        ("Time", lambda t: t + HOUR, True),
        ("Date,Time", lambda t: f"{t:%F},{t + HOUR:%R}", True),
    ],
)
def test_times_that_end_their_hours(saved, header, stamp, warns):
    profile = read_profile(saved(text(f"{header},kW", lambda t, p: f"{stamp(t)},{p}")))
    assert (profile.start, profile.measured.kw[0]) == (START, tuple(KW))
    assert bool(profile.warnings) == warns


def test_times_that_are_not_moved(saved):
    starts = text("Start time,kW", "{},{}".format, start=START + HOUR)
    register = text("Time,kWh", lambda t, _: f"{ending(t)},{unix(t) - unix(START)}")
    for rows in (starts, register):
        assert read_profile(saved(rows)).start == START + HOUR


@pytest.mark.parametrize("zone", ["GMT+{}", "UTC+0{}:00", "+0{}00"])
def test_the_sign_of_an_offset(saved, zone):
    def row(time, kw):
        hours = 2 if time < datetime(2023, 10, 29, 1) else 1
        return f"{time + hours * HOUR} {zone.format(hours)},{kw}"

    profile = read_profile(saved(text("time,kW", row, start=datetime(2023, 10, 28))))
    assert profile.measured.kw[0] == tuple(KW)

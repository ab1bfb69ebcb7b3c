"""Historians' exports: the samples in tests/data/exports, and other forms of each."""

import io
import math
import zipfile
from datetime import datetime, timedelta

import numpy as np
import pytest
from openpyxl import Workbook
from openpyxl.styles import Font

from support import ROOT
from varplan.core.inputs.profile.reader import read_profile
from varplan.core.inputs.tables import workbook
from varplan.models.errors import InputError

START = datetime(2024, 7, 15)
HOURS = np.arange(24 * 7)
KW = np.round(3000 - 1200 * np.cos((HOURS - 3) * np.pi / 12) + 5 * (HOURS // 24))
KVAR = np.round(0.4 * KW)


def sample(name, **settings):
    return read_profile(ROOT / "tests" / "data" / "exports" / f"{name}.csv", **settings)


def table(header, row, kw=KW, kvar=KVAR, minutes=60):
    times = [START + timedelta(minutes=minutes * step) for step in range(len(kw))]
    return "\n".join([header, *(row(*values) for values in zip(times, kw, kvar, strict=True))])


def plain(kw=KW, kvar=KVAR):
    return table("time,kW,kvar", lambda t, p, q: f"{t},{p:.0f},{q:.0f}", kw, kvar)


def changed(values, steps, to):
    values = values.copy()
    values[steps] = to
    return values


def total(phases):
    return np.sum(phases, axis=0)


def said(profile):
    return " ".join([*profile.warnings, *profile.bad_readings])


@pytest.mark.parametrize(
    ("name", "steps", "minutes", "peak_kw", "peak_kvar", "words"),
    [
        ("unread-timestamp-column", 672, 15, 4600, 0, "'READ_DTTM' as the time"),
        ("pi-value-in-mw", 168, 60, 1150, 0, "as MW"),
        ("kw-with-power-factor", 168, 60, 4600, 2971, "'PF' as the power factor"),
        ("cumulative-kwh-register", 167, 60, 4600, 0, "register of kWh"),
        ("meter-multiplier-column", 168, 60, 4600, 0, "Columns not read: 'Multiplier'"),
        ("kvar-spike", 168, 60, 4600, 2958, "32,767 at 2024-07-16 16:00 (line 42)"),
        ("opc-quality-code", 168, 60, 4600, 2958, "1 h from 2024-07-16 16:00 (line 42)"),
        ("load-transfer", 720, 60, 4600, 2958, "6 h from 2024-07-17 12:00"),
        ("reversed-sign-one-positive", 168, 60, 4600, 2958, "signs were reversed"),
        ("per-phase-kw", 72, 60, 3400, 1400, "as kvar by phase"),
        ("per-phase-amps", 72, 60, 0, 0, "as amperes by phase"),
        ("pi-long-format", 72, 60, 3400, 1400, "'FDR12.KVAR' as kvar"),
        ("pi-compressed-times", 288, 15, 3400, 0, "resampled"),
        ("day-per-row", 72, 60, 3400, 0, "'HE1' to 'HE24'"),
        ("green-button-period", 72, 60, 3400, 0, "as kWh per step"),
    ],
)
def test_the_samples(name, steps, minutes, peak_kw, peak_kvar, words):
    profile = sample(name)
    assert (len(profile.kw_multipliers), profile.step_minutes) == (steps, minutes)
    assert (profile.peak_kw or 0, profile.peak_kvar or 0) == pytest.approx(
        (peak_kw, peak_kvar), abs=2
    )
    assert profile.start.time() == START.time()
    assert 0.25 < min(profile.kw_multipliers) < 0.4
    assert words in profile.reading + said(profile)


def _phases(heading, values):
    return ",".join(map(heading.format, values))


FORMS = {
    "oracle": ("READ_DT,KW,KVAR", lambda t, p, q: f"{t:%d-%b-%y %I.%M.%S.000000000 %p},{p},{q}"),
    "period": ("Interval,kW,kvar", lambda t, p, q: f"{t} - {t + timedelta(hours=1)},{p},{q}"),
    "iso period": (
        "x,kW,kvar",
        lambda t, p, q: f"{t:%FT%R}/{t + timedelta(hours=1):%FT%R},{p},{q}",
    ),
    "long": ("Point,Time,Value", lambda t, p, q: f"F1_MW,{t},{p / 1e3}\nF1_MVAR,{t},{q / 1e3}"),
    "long, by unit": (
        "Date,Time,Reading,Units",
        lambda t, p, q: f"{t:%F,%R},{p},kWh\n{t:%F,%R},{q},kVARh",
    ),
    "long, unknown headings": (
        "Was,Wann,Wert",
        lambda t, p, q: f"P kW,{t},{p}\nU kV,{t},12.5\nQ kvar,{t},{q}",
    ),
    "long, by phase": (
        "time,Measurement,Phase,Value",
        lambda t, p, q: "\n".join(f"{t},kW,{x},{p / 3}\n{t},kvar,{x},{q / 3}" for x in "ABC"),
    ),
    "own times": ("Time,kW,Time,kvar", lambda t, p, q: f"{t},{p},{t:%F %R},{q}"),
    "pf": ("time,kW,Power Factor (%)", lambda t, p, q: f"{t},{p},{100 * p / math.hypot(p, q)}"),
    "pf in words": ("time,kW,cos phi", lambda t, p, q: f"{t},{p},{p / math.hypot(p, q)} lag"),
    "kVA and pf": ("time,kVA,PF", lambda t, p, q: f"{t},{math.hypot(p, q)},{p / math.hypot(p, q)}"),
    "phases": (
        f"time,{_phases('MW_L{}', '123')},{_phases('MVAR_L{}', '123')}",
        lambda t, p, q: f"{t},{p / 2e3},{p / 4e3},{p / 4e3},{q / 2e3},{q / 4e3},{q / 4e3}",
    ),
    "phases and total": (
        f"time,{_phases('Phase {} kW', 'ABC')},Total kW,kvar",
        lambda t, p, q: f"{t},{p / 2},{p / 4},{p / 4},{p},{q}",
    ),
    "extremes": ("time,kW min,kW avg,kW max,kvar", lambda t, p, q: f"{t},{p - 9},{p},{p + 9},{q}"),
    "units beside": ("time,P,Unit,kvar,Unit", lambda t, p, q: f"{t},{p / 1e3},MW,{q / 1e3},Mvar"),
    "reversed": ("time,kW,kvar", lambda t, p, q: f"{t},{-p},{-q}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_other_forms_give_the_same_readings(saved, form):
    profile = read_profile(saved(table(*FORMS[form])))
    assert (profile.start, profile.step_minutes) == (START, 60)
    assert total(profile.measured.kw) == pytest.approx(KW)
    assert total(profile.measured.kvar) == pytest.approx(KVAR)
    assert len(profile.measured.kw) == (3 if "phase" in form else 1)


@pytest.mark.parametrize(
    ("labels", "minutes"),
    [
        ([str(hour) for hour in range(1, 25)], 60),
        ([f"H{hour:02}" for hour in range(24)], 60),
        ([f"{step // 4:02}:{step % 4 * 15:02}" for step in range(1, 97)], 15),
        ([f"{START + timedelta(minutes=30 * step):%I:%M %p}" for step in range(1, 49)], 30),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_row_for_each_day(saved, labels, minutes):
    kw = np.interp(np.arange(3 * len(labels)) * minutes / 60, HOURS, KW)
    rows = [
        f"M7,07/{15 + day}/2024,{unit},{','.join(map(str, values * share))},{values.sum()}"
        for day, values in enumerate(kw.reshape(3, -1))
        for unit, share in (("kWh", minutes / 60), ("kvarh", minutes / 120))
    ]
    header = f"Interval report\nMeter,Date,UOM,{','.join(labels)},Total"
    profile = read_profile(saved("\n".join([header, *rows])))
    assert (profile.start, profile.step_minutes) == (START, minutes)
    assert profile.measured.kw[0] == pytest.approx(kw)
    assert profile.measured.kvar[0] == pytest.approx(kw / 2)


@pytest.mark.parametrize("heading", ["kWh", "Reading"])
def test_a_register_that_rolls_over(saved, heading):
    register = (9_900_000 + np.cumsum(np.append(0, KW / 4))) % 10**7
    text = table(f"time,{heading}", lambda t, p, _: f"{t},{p}", register, register, minutes=15)
    assert read_profile(saved(text)).measured.kw[0] == pytest.approx(KW, rel=0.02)


def test_tags_with_their_own_uneven_times(saved):
    random, rows = np.random.default_rng(1), ["Tag,Timestamp,Value"]
    for tag, values in (("F.KW", KW), ("F.KVAR", KVAR)):
        hours = np.cumsum(random.uniform(0.02, 0.4, 700))
        rows += [
            f"{tag},{START + timedelta(hours=hour):%F %T},{np.interp(hour, HOURS, values)}"
            for hour in hours[hours < 120]
        ]
    measured = read_profile(saved("\n".join(rows))).measured
    hours = (np.arange(len(measured.kw[0])) + 0.5) / 4
    assert measured.kw[0] == pytest.approx(np.interp(hours, HOURS, KW), rel=0.03)
    assert measured.kvar[0] == pytest.approx(np.interp(hours, HOURS, KVAR), rel=0.03)


@pytest.mark.parametrize("headings", ["IA,IB,IC,IN", "I L1 (A),I L2 (A),I L3 (A),kV"])
def test_amperes(saved, headings):
    text = table(f"time,{headings}", lambda t, p, _: f"{t},{p / 20},{p / 25},{p / 30},7")
    profile = read_profile(saved(text))
    assert profile.kw_multipliers == pytest.approx(KW / KW.max())
    assert profile.measured.amps[1] == pytest.approx(KW / 25)


@pytest.mark.parametrize(("good", "bad"), [(192, 24), (0, 2), (1, 0), ("False", "True")])
def test_quality_codes(saved, good, bad):
    kw = changed(KW, 40, KW[40] + 700)
    text = table("time,kW,Status", lambda t, p, q: f"{t},{p},{bad if q else good}", kw, kw - KW)
    assert read_profile(saved(text)).measured.kw[0] == pytest.approx(KW, rel=0.01)


def test_a_bad_reading_in_a_long_table_is_named_with_its_own_line(saved):
    text = table(*FORMS["long"], kvar=changed(KVAR, 10, 50_000))
    assert "2024-07-15 10:00 (line 23)" in said(read_profile(saved(text)))


@pytest.mark.parametrize(
    ("kw", "kvar"),
    [
        (changed(KW, 40, 9000), KVAR),
        (changed(KW, slice(30, 36), 65535), KVAR),
        (changed(KW, 167, 1e9), KVAR),
        (KW, changed(KVAR, 40, -32767)),
        (KW, changed(KVAR, [40, 41, 90], 4000)),
    ],
)
def test_bad_readings_are_left_out(saved, kw, kvar):
    profile = read_profile(saved(plain(kw, kvar)))
    assert (profile.peak_kw, profile.peak_kvar) == (KW.max(), KVAR.max())
    assert max(profile.kw_multipliers) == max(profile.kvar_multipliers) == 1
    assert "bad reading" in said(profile)


def test_spikes_can_be_kept(saved):
    profile = read_profile(saved(plain(changed(KW, 40, 9000))), leave_out=["keep-spikes"])
    assert max(profile.measured.kw[0]) == 9000


@pytest.mark.parametrize(
    ("steps", "kw_times", "kvar_times"),
    [(slice(60, 66), 1.8, 1.8), (slice(50, 100), 1.4, 1.4), (slice(60, 70), 0.5, 0.5),
     (slice(60, 66), 1, 2.2), (slice(155, 168), 1.6, 1.6)],
)  # fmt: skip
def test_transfers_are_named_and_left_out(saved, steps, kw_times, kvar_times):
    path = saved(
        plain(
            changed(KW, steps, KW[steps] * kw_times), changed(KVAR, steps, KVAR[steps] * kvar_times)
        )
    )
    kept, found = read_profile(path, leave_out=["keep-transfers"]), read_profile(path)
    assert (kept.peak_kw, kept.peak_kvar) == pytest.approx((KW.max(), KVAR.max()), rel=0.01)
    assert kept.measured.kvar[0][steps] == pytest.approx(KVAR[steps] * kvar_times, abs=1)
    assert f"from {START + timedelta(hours=steps.start):%F %R}" in said(found)
    assert found.measured.kw[0] == pytest.approx(KW, rel=0.01)
    assert found.measured.kvar[0] == pytest.approx(KVAR, rel=0.01)


def test_a_long_gap_is_filled_from_the_nearest_days(saved):
    rows = plain().splitlines()
    path = saved("\n".join(rows[:53] + rows[77:]))
    assert np.ptp(read_profile(path, leave_out=["keep-gaps"]).measured.kw[0][52:76]) < 100
    for setting in ([], ["gaps"], ["2024-07-17T04:00/2024-07-18T03:00", "keep-gaps"]):
        filled = read_profile(path, leave_out=setting)
        assert filled.measured.kw[0] == pytest.approx(KW, rel=0.01)


def test_a_gap_in_kvar_costs_no_reading_of_kw(saved):
    kw, kvar = changed(KW, slice(60, 68), KW[60:68] + 300), changed(KVAR, slice(58, 70), np.nan)
    found = read_profile(saved(plain(kw, kvar).replace("nan", "")), leave_out=["gaps"]).measured
    assert found.kw[0] == tuple(kw) and found.kvar[0] == pytest.approx(KVAR, rel=0.01)


@pytest.mark.parametrize("other", ["outages", "2024-07-18"])
def test_nothing_is_filled_from_readings_that_are_left_out(saved, other):
    rows = plain(*(changed(values, slice(82, 90), 0) for values in (KW, KVAR))).splitlines()
    found = read_profile(saved("\n".join(rows[:49] + rows[73:])), leave_out=["gaps", other])
    assert found.measured.kw[0] == pytest.approx(KW, rel=0.01)
    assert found.measured.kvar[0] == pytest.approx(KVAR, rel=0.01)


@pytest.mark.parametrize(
    ("reading", "bad", "gap", "leave_out"),
    [
        (0, slice(56, 58), slice(58, 70), ["outages", "gaps"]),
        (0, slice(56, 60), slice(60, 61), ["outages"]),
        (3000, slice(72, 96), slice(96, 97), ["2024-07-18"]),
        (3000, slice(72, 96), slice(96, 106), ["2024-07-18"]),
        (140_000, slice(72, 96), slice(0, 0), ["2024-07-18", "outages", "keep-spikes"]),
    ],
    ids=["long-gap", "short-gap", "after-a-named-day", "long-after-a-named-day", "stuck-day"],
)
def test_what_is_left_out_spoils_no_other_step(saved, reading, bad, gap, leave_out):
    kw, kvar = (changed(changed(values, bad, reading), gap, np.nan) for values in (KW, KVAR))
    found = read_profile(saved(plain(kw, kvar).replace("nan", "")), leave_out=leave_out).measured
    assert found.kw[0] == pytest.approx(KW, rel=0.03)
    assert found.kvar[0] == pytest.approx(KVAR, rel=0.03)


@pytest.mark.parametrize("gap", [slice(50, 51), slice(48, 53)], ids=["short", "long"])
def test_one_column_at_zero_is_no_outage(saved, gap):
    hours = np.arange(len(KW)) % 24
    plant = np.where((hours >= 8) & (hours < 17), 600.0, 0)
    rows = plain(KW, changed(plant, gap, np.nan)).replace("nan", "").splitlines()
    path = saved("\n".join(["time,town,plant", *rows[1:]]))
    found = read_profile(path, columns=["kw=town", "kw=plant"], leave_out=["outages", "gaps"])
    assert found.measured.kw[0] == pytest.approx(KW + plant, abs=0.1)


def test_a_plants_shifts_and_a_banks_switching_are_not_bad_readings(saved):
    hours = np.arange(24 * 28)
    working = (hours % 24 >= 7) & (hours % 24 < 16) & (hours // 24 % 7 < 5)
    kw = (400 + 2600 * working) * np.random.default_rng(1).normal(1, 0.03, len(hours))
    assert not read_profile(saved(plain(kw, 0.6 * kw - 1200 * working))).warnings


def test_frequent_spikes_are_named_and_can_be_left_out(saved):
    path = saved(plain(changed(KW, slice(7, None, 30), 9000 + HOURS[7::30])))
    assert "6 spikes, up to 9,157 at 2024-07-21 13:00" in said(read_profile(path))
    assert read_profile(path, leave_out=["spikes"]).peak_kw == KW.max()
    assert not read_profile(path, leave_out=["keep-spikes"]).warnings


def test_a_bad_power_factor_is_left_out(saved):
    pf = changed(np.full(len(KW), np.cos(np.arctan(0.4))), 50, 0.01)
    profile = read_profile(saved(table("time,kW,PF", "{},{},{:.5f}".format, KW, pf)))
    assert "'PF' has 1 bad reading" in said(profile)
    assert profile.measured.kvar[0] == pytest.approx(KVAR, rel=0.01)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,MW,Q", lambda t, p, q: f"{t},{p / 1e3:.4f},{q / 1e3:.4f}"),
        ("time,MW,Q", lambda t, p, q: f"{t},{p / 1e3:.4f},{q}"),
        ("Zeit,kW,kvar", lambda t, p, q: f"{t:%Y%m%d%H%M},{p},{q}"),
        (
            "time,Phase,kW,kvar",
            lambda t, p, q: "\n".join(f"{t},{phase},{p / 3},{q / 3}" for phase in "ABC"),
        ),
    ],
)
def test_forms_that_would_pass_for_another_load(saved, header, row):
    profile = read_profile(saved(table(header, row)))
    assert profile.start == START
    assert total(profile.measured.kw) == pytest.approx(KW)
    assert total(profile.measured.kvar) == pytest.approx(KVAR)


def test_a_meters_constant_does_not_hide_the_unit(saved):
    path = saved(
        table("time,Usage,Multiplier,UOM", lambda t, p, q: f"{t},{p / 160},40,kWh", minutes=15)
    )
    assert read_profile(path).peak_kw == pytest.approx(KW.max() / 40)
    applied = read_profile(path, columns=["kw=Usage*40"])
    assert (applied.peak_kw, applied.warnings) == (pytest.approx(KW.max()), ())


def test_a_long_table_with_a_total_and_two_spellings_of_its_unit(saved):
    text = table("Tag,time,Value,UOM", lambda t, p, q: f"F1.P,{t},{p},kW").replace(",kW", ",KW", 1)
    profile = read_profile(saved(f"{text}\nTotal,,{KW.sum()},"))
    assert profile.measured.kw[0] == pytest.approx(KW)


def test_kiloamperes(saved):
    profile = read_profile(saved(table("time,Current (kA)", lambda t, p, q: f"{t},{p / 2e4}")))
    assert profile.measured.amps[0] == pytest.approx(KW / 20)


def test_opc_codes_under_q_are_not_kvar(saved):
    codes = changed(np.full(len(KW), 192), 40, 0)
    profile = read_profile(saved(table("time,kW,Q", "{},{},{}".format, KW, codes)))
    assert profile.peak_kvar is None
    assert "1 h from 2024-07-16 16:00" in said(profile)


def test_serial_dates_under_a_strange_heading_are_not_dropped(saved):
    path = saved("Zeit,kW\n" + "\n".join(f"{45488 + n / 96:.5f},{p}" for n, p in enumerate(KW)))
    assert read_profile(path).step_minutes == 15


def test_outages_are_left_out(saved):
    path = saved(plain(changed(KW, slice(60, 66), 0), changed(KVAR, slice(60, 66), 0)))
    assert min(read_profile(path, leave_out=["keep-outages"]).measured.kw[0]) == 0
    assert read_profile(path).measured.kw[0] == pytest.approx(KW, rel=0.01)


@pytest.mark.parametrize(
    ("heading", "cell", "looks"),
    [
        ("Logged", "{t:%F %T}", "a time"),
        ("UOM", "MW", "a unit"),
        ("Chk", "Good", "a quality flag"),
        ("PF", "0.9", "a power factor"),
        ("Blindleistung", "700", "reactive power"),
        ("FDR1.MX", "0.7", "reactive power"),
        ("IsGood", "True", "a quality flag"),
        ("Pwr Factor", "0.9", "a power factor"),
        ("FP", "0.9", "a power factor"),
        ("tan phi", "0.4", "an angle"),
        ("Sense", "Lead", "an angle or a direction"),
    ],
)
def test_a_column_that_may_matter_is_not_left_out_in_silence(saved, heading, cell, looks):
    text = table(f"time,kW,kvar,{heading}", lambda t, p, q: f"{t},{p},{q},{cell.format(t=t)}")
    profile = read_profile(saved(text))
    assert f"'{heading}' looks like {looks}" in said(profile)
    assert f"Columns not read: '{heading}'" in profile.reading
    assert not read_profile(saved(text), columns=[f"ignore={heading}"]).warnings


@pytest.mark.parametrize(
    "columns",
    [
        "time=Когда,mw=Нагрузка,kvar=-Блинд",
        "time=A,kw=C*1000,kvar=-D",
        "kw=North kW,kw=2,kvar=-4",
    ],
)
def test_the_user_names_the_columns(saved, columns):
    header = "Когда,South kW,Нагрузка,Блинд,North kW"
    path = saved(table(header, lambda t, p, q: f"{t},{p - 50},{p / 1e3},{-q},50"), "cp1251")
    measured = read_profile(path, columns=columns.split(","), encoding="cp1251").measured
    assert measured.kw[0] == pytest.approx(KW)
    assert measured.kvar[0] == pytest.approx(KVAR)


def test_the_user_names_one_feeders_tags(saved):
    path = saved(table("Tag,Time,Value", lambda t, p, q: f"F1.KW,{t},{q}\nF2.KW,{t},{p}"))
    with pytest.raises(InputError, match=r"'F1\.KW' and 'F2\.KW' could each be"):
        read_profile(path)
    assert read_profile(path, columns=["kw=F2.KW"]).peak_kw == KW.max()


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"columns": ["kw=kWW"]}, "no such column. Did you mean 'kW'"),
        ({"columns": ["power=kW"]}, "The keys are"),
        ({"columns": ["kw_a=kW"]}, "each of kw_a, kw_b and kw_c"),
        ({"columns": ["kw=B", "kvar=B"]}, "two meanings"),
        ({"leave_out": ["transfer"]}, "Did you mean 'transfers'"),
        ({"leave_out": ["gaps", "keep-gaps"]}, "both gaps and keep-gaps"),
        ({"leave_out": ["7/16/2024"]}, "not START/END"),
        ({"leave_out": ["2023-07-16"]}, "no step lies in it"),
        ({"leave_out": ["2024-07-15/2024-07-20"]}, "over half"),
    ],
)
def test_bad_settings_are_refused(saved, settings, expected):
    with pytest.raises(InputError, match=expected):
        read_profile(saved(plain()), **settings)


def test_tags_without_times_are_refused(refusal):
    text = table("Tag,Value", lambda _, p, q: f"F.KW,{p}\nF.KVAR,{q}")
    assert "holds several quantities" in refusal(read_profile, text)


def test_times_that_cannot_be_read_are_refused(refusal):
    text = table("Logged,kW", lambda t, p, _: f"day {t:%j} at {t:%R} local,{p}", minutes=15)
    assert "'Logged' looks like a time" in refusal(read_profile, text)


def test_formatted_empty_cells_of_a_workbook_are_not_visited(saved, monkeypatch):
    book, content = Workbook(), io.BytesIO()
    for line, row in enumerate(plain().splitlines(), start=1):
        book.active.append(row.split(","))
        book.active.cell(line, 16384).font = Font(bold=True)
    book.save(content)
    assert b"XFD169" in zipfile.ZipFile(content).read("xl/worksheets/sheet1.xml")
    visited, text_of = [], workbook._text
    monkeypatch.setattr(workbook, "_text", lambda cell: visited.append(0) or text_of(cell))
    assert read_profile(saved(content.getvalue())).measured.kvar[0] == pytest.approx(KVAR)
    assert len(visited) < 10 * len(KW)

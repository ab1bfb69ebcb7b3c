import contextlib
import csv
import io
import math
from datetime import datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from varplan.core.inputs.profile.reader import read_profile
from varplan.core.inputs.tables.buses import read_bus_list
from varplan.core.inputs.tables.catalog import read_catalog
from varplan.core.inputs.tables.feeders import read_feeder_table
from varplan.core.inputs.tables.plans import read_plans
from varplan.models.errors import InputError

SEPARATORS = st.sampled_from(",;\t")
ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
MARKS = st.sampled_from([(",", "."), ("", "."), ("'", "."), (".", ","), ("", ","), ("\xa0", ",")])
SAMPLES = (
    "time,kW,kvar\n" + "".join(f"01/02/2024 {h:02}:00,{900 + h},30.5\n" for h in range(8)),
    "date;hour;MW\n" + "".join(f"2024-11-03;{h};1,{h}\n" for h in range(1, 8)),
    "hour,mult\n1,0.5\n2,0.6\n3,0.7\n",
    "0,5\n0,6\n0,7\n",
    'plan,bus,kvar,mode,annual_cost\nA,671,"1,200",fixed,$75.50\nB,007,300,,9\n',
    "plan,banks\nA,671:600 675:300:automatic\n",
    "case;budget;sizes\ndemo;1.200,5;150,300\n",
)
DAMAGE = st.one_of(
    st.binary(max_size=3),
    st.sampled_from([*',;\t\n" :-/%#', "1e308", "1e-320", "9" * 30, "NaN", "²", "0"]).map(
        str.encode
    ),
)


def as_csv(rows, separator):
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows(rows)
    return text.getvalue()


def written(value, decimals, marks):
    return f"{value:,.{decimals}f}".translate({ord(","): marks[0], ord("."): marks[1]})


@given(
    st.dictionaries(st.integers(1, 50_000), st.integers(0, 10**9), min_size=1, max_size=8),
    MARKS,
    SEPARATORS,
    ENCODINGS,
    st.sampled_from(["{}", "${}", "{} €", "CHF {}"]),
)
def test_price_lists_round_trip(saved, cents, marks, separator, encoding, money):
    rows = [
        [written(k, 0, marks), money.format(written(c / 100, 2, marks))] for k, c in cents.items()
    ]
    read = read_catalog(saved(as_csv([["kvar", "annual_cost"], *rows], separator), encoding))
    assert {row.kvar: round(row.annual_cost * 100) for row in read} == cents


@given(
    st.lists(st.integers(1, 10**6), min_size=50, max_size=60),
    st.dates(datetime(1990, 1, 1).date(), datetime(2060, 1, 1).date()),
    st.sampled_from([1, 5, 15, 30, 60]),
    st.sampled_from(["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d %b %Y %H:%M"]),
    MARKS,
    SEPARATORS,
)
def test_exports_round_trip(saved, tenths, day, minutes, style, marks, separator):
    start = datetime(day.year, day.month, day.day, 23, 30)
    rows = [
        [f"{start + timedelta(minutes=minutes * step):{style}}", written(value / 10, 1, marks)]
        for step, value in enumerate(tenths)
    ]
    path = saved(as_csv([["time", "kW"], *rows], separator))
    profile = read_profile(path, leave_out=["keep-spikes", "keep-outages", "keep-transfers"])
    assert (profile.start, profile.step_minutes) == (start, minutes)
    assert [round(10 * profile.peak_kw * value) for value in profile.kw_multipliers] == tenths


@given(st.lists(st.text("ab0179_é", min_size=1, max_size=6), min_size=1, unique=True), st.data())
def test_bus_lists_round_trip(saved, names, data):
    text = data.draw(st.sampled_from(["\n", ",", ", ", ";"])).join(names)
    assert read_bus_list(saved(text, data.draw(ENCODINGS))) == tuple(names)


@pytest.mark.filterwarnings("error")
@given(
    st.sampled_from(SAMPLES),
    st.lists(st.tuples(st.integers(0, 250), st.integers(0, 6), DAMAGE), max_size=4),
)
def test_damage_gives_a_result_or_a_message(saved, sample, edits):
    data = sample.encode()
    for position, length, patch in edits:
        start = position % (len(data) + 1)
        data = data[:start] + patch + data[start + length :]
    path = saved(data)
    for reader in (read_catalog, read_bus_list, read_plans, read_feeder_table):
        with contextlib.suppress(InputError):
            reader(path)
    with contextlib.suppress(InputError):
        assert all(map(math.isfinite, read_profile(path).kw_multipliers))

"""The bill, against one worked out by hand from plain OpenDSS's hourly kW and kvar."""

from pathlib import Path

import numpy as np
import pandas
import pytest

from command_line import result_of, varplan
from feeders import DAY, SHAPED, chain, evaluator_of, loaded, placed, plan, saved, solved
from varplan.core import api
from varplan.core.inputs.profile.prices import read_prices
from varplan.core.review.prices import price_sentences
from varplan.models.errors import InputError
from varplan.models.study import Study

HOURS = pandas.date_range("2023-01-01", periods=8760, freq="h")
LOAD = np.round(np.tile(DAY, 365) * (0.8 + 0.2 * np.cos(np.arange(8760) / 1394)), 4)
DAY_PRICES = [-0.01, *[0.03] * 6, *[0.08] * 10, *[0.25] * 4, *[0.05] * 3]
MODEL = chain(buses=3, more="BatchEdit Load..* model=4 cvrwatts=0.8 cvrvars=2")
BANK = "New Capacitor.c bus1=b3 kv=12.47 kvar=900"
TARIFF = {"billed_pf": 0.95, "kvarh_price": 0.02}


def table(folder, name, heading, times, values):
    rows = (f"{time},{value}" for time, value in zip(times, values, strict=True))
    return str(saved(folder, "\n".join([f"time,{heading}", *rows]), name))


@pytest.fixture(scope="module")
def year(tmp_path_factory):
    """The study, and by hour today and with the bank: the losses, and the kVA bought."""
    folder = tmp_path_factory.mktemp("bill")
    master, sides = saved(folder, MODEL), []
    for commands in ((), (BANK,)):
        dss, by_load = loaded(master, *commands), {}
        for load in np.unique(LOAD):
            dss.Solution.LoadMult(load)
            step = solved(dss)
            by_load[load] = step.loss_kw, step.source_kva
        loss_kw, kva = np.array([by_load[load] for load in LOAD]).T
        sides.append((loss_kw.real, kva))
    study = {
        "profile": table(folder, "load.csv", "multiplier", HOURS, LOAD),
        "prices": table(folder, "prices.csv", "price per kWh", HOURS[:24], DAY_PRICES),
        "banks": ["b3:900"],
    }
    return master, study, sides


def lines_of(outcome):
    lines = outcome.result.bill
    saving = sum(line.base - line.plan for line in lines)
    assert saving == pytest.approx(outcome.result.economics.annual_saving)
    for line in lines:
        assert sum(line.plan_by_month) == pytest.approx(line.plan)
    return {line.name: [line.base, line.plan] for line in lines}


def test_an_energy_price_beside_a_table_of_prices_is_said_to_be_unused():
    study = Study(case="demo", prices="prices.csv")
    assert "not used" not in price_sentences(study)[0]
    assert "0.11 is not used" in price_sentences(study.model_copy(update={"energy_price": 0.11}))[0]


def monthly_peaks(kw):
    return pandas.Series(kw).groupby(HOURS.month).max().to_numpy()


def test_prices_by_the_hour_monthly_peaks_and_reactive_energy(year):
    master, study, sides = year
    outcome = plan(master, demand_billing="monthly", **TARIFF, **study)
    lines, prices = lines_of(outcome), np.tile(DAY_PRICES, 365)
    beyond = [np.abs(kva.imag) - kva.real * np.tan(np.arccos(0.95)) for _, kva in sides]
    expected = {
        "Energy lost": [loss @ prices for loss, _ in sides],
        "Demand, of the losses": [95 / 12 * monthly_peaks(loss).sum() for loss, _ in sides],
        "Reactive energy": [0.02 * kvar.clip(0).sum() for kvar in beyond],
    }
    for name, amounts in expected.items():
        assert lines[name] == pytest.approx(amounts, rel=1e-3), name
    assert outcome.result.economics.annual_reactive_saving == pytest.approx(
        -np.diff(expected["Reactive energy"])[0], rel=1e-3
    )
    march = sides[1][0][HOURS.month == 3] @ prices[HOURS.month == 3]
    assert outcome.result.bill[0].plan_by_month[2] == pytest.approx(march, rel=1e-3)


def test_sales_at_the_retail_price_and_brazil_s_reactive_charge(year):
    master, study, sides = year
    lines = lines_of(plan(master, retail_price=0.14, reactive_tariff="brazil", **TARIFF, **study))
    sign, free = np.where(HOURS.hour < 6, -1, 1), np.tan(np.arccos(0.95))
    expected = {
        "Energy bought": [kva.real @ np.tile(DAY_PRICES, 365) for _, kva in sides],
        "Demand": [95 * kva.real.max() for _, kva in sides],
        "Retail revenue": [-0.14 * (kva.real - loss).sum() for loss, kva in sides],
        "Reactive energy": [0.02 * (sign * s.imag - free * s.real).clip(0).sum() for _, s in sides],
    }
    for name, amounts in expected.items():
        assert lines[name] == pytest.approx(amounts, rel=1e-3), name
        assert np.diff(lines[name]) == pytest.approx(np.diff(amounts), rel=1e-3), name


def test_billed_demand_is_raised_for_a_low_power_factor_at_the_peak(year):
    master, study, sides = year
    lines = lines_of(plan(master, reactive_tariff="demand", billed_pf=0.9, **study))
    peaks = [kva[kva.real.argmax()] for _, kva in sides]
    expected = [95 * s.real * max(0.9 - s.real / abs(s), 0) for s in peaks]
    assert expected[0] > 0 == expected[1]
    assert lines["Demand added for a low power factor"] == pytest.approx(expected, rel=1e-3)


def test_a_plan_stops_paying_at_its_break_even_prices(tmp_path):
    master, study = saved(tmp_path, chain(more=SHAPED)), {"horizon": "daily", "banks": ["b5:600"]}
    study |= {"demand_price": 5}
    economics = plan(master, **study).result.economics
    price = 0.075 * (1 + economics.break_even_energy_price_pct / 100)
    cost = economics.break_even_installed_cost
    for changed in ({"energy_price": price}, {"bank_cost": cost, "kvar_cost": 0}):
        saving = plan(master, **study, **changed).result.economics.annual_saving
        assert saving == pytest.approx(0, abs=0.01)


@pytest.mark.slow
def test_a_reactive_charge_buys_banks_that_losses_do_not_and_a_fleet_goes_by_it(tmp_path):
    master = saved(tmp_path, chain(buses=3, km=0.05, more=SHAPED))
    study = {"horizon": "daily", "sizes": [150, 300, 600], "max_banks": 2}
    assert not placed(plan(master, **study))
    found, best = (plan(master, search=s, **TARIFF, **study) for s in ("memetic", "exhaustive"))
    assert placed(found) == placed(best) != {}
    lean = saved(tmp_path, chain(buses=3, km=0.05, kvar=120, more=SHAPED), "lean.dss")
    fleet = api.fleet(
        [lean, master], tmp_path / "fleet", budget=9000, workers=1, preset="peak", **TARIFF, **study
    )
    spent = {n: api.open_run(run).result.economics.installed_cost for n, run in fleet.runs.items()}
    assert spent.pop("lean") == 0 < sum(spent.values()) <= 9000


@pytest.mark.parametrize(
    ("heading", "times", "price", "said"),
    [
        ("price", HOURS[:24], 45, "in doubt whether that is per kWh or per MWh"),
        ("price per kWh", HOURS[:1000], 0.05, "does not cover the horizon"),
    ],
)
def test_prices_in_doubt_or_too_few_are_refused(year, tmp_path, heading, times, price, said):
    master, study, _ = year
    prices = table(tmp_path, "prices.csv", heading, times, [price] * len(times))
    with pytest.raises(InputError, match=said):
        plan(master, **study | {"prices": prices})


def test_an_unmet_power_factor_leaves_a_held_plan_with_the_right_remedy(tmp_path):
    master = saved(tmp_path, chain(more=SHAPED + "New Capacitor.c bus1=b1 kv=12.47 kvar=1500"))
    words = "--horizon", "daily", "--min-pf", 0.99, "--sizes", 150, "--max-banks", 1
    varplan("optimize", master, *words, "--out", tmp_path / "run")
    result = result_of(tmp_path / "run")
    leads, lags = (
        next(reason for reason in result["verdict_reasons"] if f"factor {word} beyond" in reason)
        for word in ("leads", "lags")
    )
    assert result["verdict"] == "hold"
    assert "more kvar is no cure" in leads and "larger banks" in lags


def prices_by_step(master, folder, load_times, price_times, heading="time"):
    """The price of each row is its number."""
    rows = (f"{time},{n + 100}" for n, time in enumerate(price_times))
    prices = saved(folder, "\n".join([f"{heading},price per MWh", *rows]), "prices.csv")
    profile = table(folder, "load.csv", "multiplier", load_times, DAY)
    with evaluator_of(master, profile=profile, prices=str(prices)) as evaluator:
        return np.rint(1000 * evaluator.problem.horizon.prices - 100).tolist()


def test_prices_are_lined_up_by_hour_ending_and_by_the_instant(year, tmp_path):
    by_number = prices_by_step(year[0], tmp_path, HOURS[:24], range(1, 25), "Hour Ending")
    assert by_number == [*range(24)]
    west, utc = ([f"{t:%Y-%m-%dT%H:%M}{zone}" for t in HOURS[:72]] for zone in ("-05:00", "Z"))
    assert prices_by_step(year[0], tmp_path, west[:24], utc) == [*range(5, 29)]


@pytest.mark.parametrize("hours", [24, 168])
def test_a_day_or_week_in_another_zone_repeats_on_the_loads_clock(year, tmp_path, hours):
    west, utc = ([f"{t:%Y-%m-%dT%H:%M}{zone}" for t in HOURS[:hours]] for zone in ("-05:00", "Z"))
    later = [n % hours for n in range(5, 29)]
    assert prices_by_step(year[0], tmp_path, west[:24], utc) == later
    assert prices_by_step(year[0], tmp_path, west[:24], west) == [*range(24)]


@pytest.mark.parametrize(
    ("load_from", "prices_from", "zone", "first"),
    [
        ("2025-07-01", "2025-01-15", "America/New_York", 0),
        ("2025-01-15", "2025-07-01", "America/New_York", 0),
        ("2025-07-01", "2024-07-01", "UTC", 4),
        ("2025-01-15", "2025-01-15", "UTC", 5),
    ],
)
def test_a_day_of_prices_from_another_date(year, tmp_path, load_from, prices_from, zone, first):
    load, prices = (
        [time.isoformat() for time in pandas.date_range(start, periods=24, freq="h", tz=tz)]
        for start, tz in ((load_from, "America/New_York"), (prices_from, zone))
    )
    assert prices_by_step(year[0], tmp_path, load, prices) == [(n + first) % 24 for n in range(24)]


def test_a_blank_price_is_filled_in_with_a_warning(tmp_path):
    prices = table(tmp_path, "p.csv", "price per kWh", HOURS[:24], [0.1] * 9 + [""] + [0.3] * 14)
    read = read_prices(Path(prices), None, None)
    assert read.per_kwh[9] == pytest.approx(0.2)
    assert "1 gap" in read.warnings[0] and "09:00" in read.warnings[0]


def test_a_flat_price_takes_the_place_of_a_run_s_prices_by_time(tmp_path):
    master = saved(tmp_path, chain(more=f"{SHAPED}BatchEdit Load..* model=2\n"))
    prices = table(tmp_path, "p.csv", "price per kWh", HOURS[:24], [0.2] * 24)
    study = {"horizon": "daily", "banks": "b3:300"}
    timed = api.evaluate(master, prices=prices, out=tmp_path / "run", **study)
    for price, is_same in ((0.2, True), (0.1, False)):
        flat = api.evaluate(plan=tmp_path / "run", energy_price=price).result.economics
        for name in ("annual_saving", "annual_customer_energy_cost"):
            expected = pytest.approx(getattr(timed.result.economics, name))
            assert (getattr(flat, name) == expected) == is_same
    assert any("One day stands for" in reason for reason in timed.result.verdict_reasons)

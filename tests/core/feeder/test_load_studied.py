"""Under the defaults, a study is of the load that is really there."""

import numpy as np
import pytest

import varplan
from feeders import saved
from measured_years import DAY, FEEDER, KVAR, KW, PEAK, PEAK_DAY, SUN, export, shape
from support import plain_opendss
from varplan.core.engine.client import EnginePool
from varplan.core.inputs.loading import load_inputs
from varplan.core.planning.problem import prepare
from varplan.core.progress import Progress
from varplan.core.review.warnings import base_warnings, load_doubts
from varplan.models.errors import InputError

PV = "New PVSystem.pv bus1=p4 kv=12.47 kva=2200 pmpp=2000 %cutin=0 %cutout=0"
SHAPED = shape("h", DAY) + "BatchEdit Load..* daily=h\n"
SHOP = shape("h", DAY) + "New Load.shop bus1=p1 kv=12.47 kw=10 pf=0.9 daily=h\n"
WEEK = slice(192 * 24, 199 * 24)


@pytest.fixture(scope="module")
def engines():
    with EnginePool() as pool:
        yield pool


@pytest.fixture
def study(tmp_path):
    def built(more="", *columns, steps=PEAK_DAY, **settings):
        if columns:
            settings["profile"] = export(tmp_path, *columns, steps=steps)
        return varplan.build_study(saved(tmp_path, FEEDER + more), workers=1, **settings)

    return built


@pytest.fixture
def prepared(engines, study):
    return lambda *given, **more: prepare(load_inputs(study(*given, **more)), engines, Progress())


def replayed(folder):
    """The source's kW at each step of run.dss, in plain OpenDSS."""
    run = (folder / "run.dss").read_text(encoding="utf-8").removesuffix("Solve\n")
    dss = plain_opendss(saved(folder, run, "stepped.dss"))
    steps, found = dss.Solution.Number(), []
    dss.Solution.Number(1)
    for _ in range(steps):
        dss.Solution.Solve()
        found.append(-dss.Circuit.TotalPower()[0])
    return np.array(found)


def test_the_meters_kw_and_kvar_are_studied(prepared):
    kw, kvar = 0.75 * KW, 0.69 * KVAR
    drawn = prepared("", kw, kvar).reference.source_kva
    assert drawn == pytest.approx((kw + 1j * kvar)[PEAK_DAY], abs=6)
    as_shape = prepared("", kw, kvar, allocate=False)
    assert as_shape.reference.source_kva.real.max() > 3500
    assert "peaks at 2,700 kW" in load_doubts(as_shape)[0]


def test_pv_behind_the_meter_is_subtracted_once(prepared):
    kw, more = KW - 2000 * np.tile(SUN, 365), f"{shape('sun', SUN)}{PV} daily=sun\n"
    assert prepared(more, kw, KVAR).reference.source_kva.real == pytest.approx(kw[PEAK_DAY], abs=5)
    assert "subtracted twice" in " ".join(load_doubts(prepared(more, kw, KVAR, allocate=False)))


@pytest.mark.parametrize(
    ("growth", "factor"),
    [
        ("Set %growth=3 year=10", 1.03**9),
        (
            "New GrowthShape.g npts=2 year=[1 3] mult=[1.1 1.02]\n"
            "BatchEdit Load..* growth=g\nSet year=5",
            1.1**2 * 1.02**2,
        ),
    ],
)
def test_growth_comes_on_top_of_the_measured_load(prepared, growth, factor):
    today, grown = (prepared(more, KW, KVAR) for more in ("", growth))
    before, after = (p.reference.source_kva.real - p.reference.loss_kw for p in (today, grown))
    assert after == pytest.approx(before * factor, rel=0.003)
    assert f"growth, {factor - 1:+.1%}, comes on top" in grown.allocation.report.method
    assert not grown.allocation.warnings and grown.horizon.seasons == today.horizon.seasons


@pytest.mark.parametrize(
    ("times", "words"), [(2.1, "over twice"), (1000, "over twice"), (0.23, "under a quarter")]
)
def test_another_feeders_meter_is_refused(prepared, times, words):
    with pytest.raises(InputError, match=f"{words}.*--meter.*--columns.*--no-allocate"):
        prepared("", times * KW)
    assert prepared("", times * KW, allocate=False).reference.source_kva.real.max() < 3700
    assert prepared("", times * KW, columns=f"kw=kW*{1 / times:.6f}").allocation


def test_an_export_needs_generation_in_the_model(prepared):
    with pytest.raises(InputError, match="cannot"):
        prepared("", KW - 3400)
    hydro = "New Generator.hydro bus1=p1 kv=12.47 kw=4000 pf=1\n"
    for less in (3400, 3900):
        problem = prepared(hydro, KW - less)
        assert problem.reference.source_kva.real == pytest.approx(KW[PEAK_DAY] - less, abs=5)


def test_loads_beside_the_meter_do_not_stay_at_their_peak(prepared):
    problem = prepared("", KW * 0.55, meter="Line.l3")
    beside = problem.reference.source_kva.real - problem.meter.kva(problem.reference).real
    assert beside == pytest.approx(1500 * np.array(DAY), rel=0.1)


def test_bad_readings_set_no_size_price_or_peak(prepared):
    kw, kvar = KW.copy(), KVAR.copy()
    for values in (kw, kvar):
        values[PEAK] *= 1.45
        values[PEAK - 60 : PEAK - 30] *= 1.4
        values[PEAK + 34] = 0
    clean, found = (prepared("", *columns, steps=WEEK) for columns in ((KW, KVAR), (kw, kvar)))
    assert found.space.sizes == clean.space.sizes
    assert found.reference.peak_kw == pytest.approx(clean.reference.peak_kw, rel=0.01)
    assert found.most_to_gain == pytest.approx(clean.most_to_gain, rel=0.01)


@pytest.mark.parametrize("leave_out", [(), "keep-outages"])
def test_a_reading_of_0_kw_does_not_waive_the_leading_check(study, leave_out):
    kw = KW.copy()
    kw[PEAK + 34] = 0
    given = study("", kw, steps=WEEK, leave_out=leave_out, seasons="ignore")
    result = varplan.evaluate(given, ["p3:1500"]).result
    check = next(check for check in result.checks if check.name == "leading-pf")
    assert not check.passed and not check.fails_today and 0.8 < check.value < 0.98
    assert result.verdict == "hold"


def test_loads_with_no_shape_follow_the_assumed_cycle(study, tmp_path):
    found = varplan.evaluate(study(SHOP), ["p4:600"], tmp_path / "out").result
    assumed = varplan.evaluate(study(), ["p4:600"]).result
    saving = assumed.economics.annual_saving
    assert found.economics.annual_saving == pytest.approx(saving, rel=0.01)
    assert found.verdict == "review" and "has no daily shape" in " ".join(found.verdict_reasons)
    kw = replayed(tmp_path / "out")
    assert len(kw) == 48 and kw.min() / kw.max() == pytest.approx(0.3, abs=0.02)


@pytest.mark.parametrize(
    "constant",
    ["BatchEdit Load.[tfq].* status=fixed", shape("f", [1, 1]) + "BatchEdit Load.[tfq].* daily=f"],
)
def test_a_load_that_the_model_holds_constant_stays_so(prepared, constant):
    problem = prepared(SHOP + constant)
    assert problem.reference.source_kva.real.min() > 3500 and not load_doubts(problem)


@pytest.mark.parametrize(("more", "columns"), [(SHAPED, ()), ("", ()), ("", (np.tile(DAY, 365),))])
def test_pv_with_no_shape_is_dark_at_night(prepared, tmp_path, more, columns):
    settings = {"profile": saved(tmp_path, "\n".join(map(str, DAY)), "day.csv")} if columns else {}
    bare, sunny = (
        prepared(f"{more}{shape('sun', SUN)}{PV}{sun}\n", **settings) for sun in ("", " daily=sun")
    )
    night = slice(20, 24)
    assert bare.reference.source_kva[night] == pytest.approx(sunny.reference.source_kva[night])
    assert bare.reference.source_kva == pytest.approx(sunny.reference.source_kva, abs=120)
    assert "sun is assumed" in load_doubts(bare)[0] and not load_doubts(sunny)
    assert "day and night" not in " ".join(base_warnings(bare))


@pytest.mark.parametrize(
    ("settings", "flag"),
    [
        ({"allocate": True}, "--allocate"),
        ({"columns": "kvar=-kvar"}, "--columns"),
        ({"leave_out": "outages"}, "--leave-out"),
        ({"meter": "Line.head"}, "--meter"),
    ],
)
def test_no_warning_advises_a_flag_that_was_given(prepared, settings, flag):
    kw = KW.copy()
    kw[PEAK + 20] = 0
    kvar = KVAR if "columns" in settings else -KVAR
    warnings = list(base_warnings(prepared("", kw, kvar / 4, steps=WEEK, **settings)))
    assert len(warnings) >= 2 and flag not in " ".join(warnings)


def seasons(problem):
    return {season.name: season for season in problem.horizon.seasons}


def yearly_mean_kw(problem):
    more = sum(season.share * (season.load_scale - 1) for season in problem.horizon.seasons)
    return problem.reference.source_kva.real.mean() * (1 + more)


def test_a_peak_day_gets_a_light_season(prepared):
    problem = prepared("", KW, KVAR)
    assert list(seasons(problem)) == ["light season"]
    lightest = KW[PEAK_DAY].min() * seasons(problem)["light season"].load_scale
    assert lightest == pytest.approx(KW.min(), rel=0.06)
    assert yearly_mean_kw(problem) == pytest.approx(KW.mean(), rel=0.12)
    assert not seasons(prepared("", KW, KVAR, seasons="ignore"))


def test_a_winter_gets_a_peak_season(prepared):
    problem = prepared("", KW, KVAR, steps=slice(0, 14 * 24))
    assert list(seasons(problem)) == ["peak season"]
    peak = KW[:336].max() * seasons(problem)["peak season"].load_scale
    assert peak == pytest.approx(KW.max(), rel=0.03)
    assert yearly_mean_kw(problem) == pytest.approx(KW.mean(), rel=0.12)


def test_a_models_own_day_gets_a_light_season_and_the_assumed_cycle_has_one(prepared):
    assert list(seasons(prepared(SHAPED))) == ["light season"]
    assert not seasons(prepared()) and not seasons(prepared(SHAPED, horizon="daily"))

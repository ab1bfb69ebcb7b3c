"""Allocation, held against plain OpenDSS runs of loads whose multipliers are known."""

from dataclasses import replace

import numpy as np
import pytest

import varplan
from allocation_check import FEEDERS, metered, shape_lines, true_multipliers, write_export
from feeders import IEEE, chain, saved
from support import DATA, needs_data
from varplan.core.engine.client import EnginePool
from varplan.core.feeder.meter_size import unlike_the_model
from varplan.core.inputs.loading import load_inputs
from varplan.core.planning.problem import prepare
from varplan.core.progress import Progress
from varplan.models.errors import InputError

HOURS = 72
KW, KVAR = true_multipliers(HOURS)
BANK = "New Capacitor.c bus1=b4 kv=12.47 kvar=600\n"
CONTROL = "New CapControl.c capacitor=c element=Line.l1"
SWITCHED = f"{BANK}{CONTROL} type=kvar ON=1050 OFF=350\n"
SUN = [max(0, 1 - abs(hour - 12) / 6) for hour in range(24)]
SOLAR = (
    f"New Loadshape.sun npts=24 interval=1 mult={SUN}\n"
    "New PVSystem.pv bus1=b5 kv=12.47 kva=1500 pmpp=1500 yearly=sun\n"
)
# Each service is on nodes 1 and 2 of its own bus, whichever phase feeds it.
SERVICES = "".join(
    f"New Transformer.t{n} phases=1 windings=3 buses=[b{n}.{n} s{n}.1.0 s{n}.0.2]"
    " kvs=[7.2 0.12 0.12] kvas=[800 800 800] xhl=2 xht=2 xlt=1.4\n"
    f"New Load.on{n} phases=1 bus1=s{n}.1.2 kv=0.24 kw=500 kvar=200 vminpu=0.7\n"
    for n in (1, 2, 3)
)


@pytest.fixture(scope="module")
def engines():
    with EnginePool() as pool:
        yield pool


@pytest.fixture
def allocated(engines, tmp_path):
    def prepared(model, columns, **settings):
        export = write_export(tmp_path / "scada.csv", columns)
        settings = {"allocate": True, "workers": 1, **settings}
        study = varplan.build_study(
            saved(tmp_path, model), profile=export, **{"preset": "peak", **settings}
        )
        return prepare(load_inputs(study), engines, Progress())

    return prepared


@pytest.fixture
def run(tmp_path):
    """What a meter reads on a model in plain OpenDSS."""
    return lambda model, element="Line.l1", **more: metered(
        saved(tmp_path, model, "truth.dss"), element, more.pop("hours", HOURS), **more
    )


def totals(read):
    return {"kW": read.kva.sum(axis=1).real, "kvar": read.kva.sum(axis=1).imag}


def amperes(read):
    amps = 1e3 * np.abs(read.kva) / read.volts
    return {f"Amps {phase}": amps[:, n] for n, phase in enumerate("ABC")}


def group(problem, phase=""):
    return next(found for found in problem.horizon.profile.allocated if found.phase == phase)


def said(problem):
    return " ".join(problem.allocation.warnings)


def test_true_loads_are_found_behind_losses_a_switched_bank_and_solar(allocated, run):
    model = chain(more=SWITCHED + SOLAR)
    read = run(model + shape_lines("truth", KW, KVAR))
    assert read.bank_operations >= 4
    problem = allocated(model, totals(read))
    assert group(problem).kw_multipliers == pytest.approx(KW, abs=0.003)
    assert group(problem).kvar_multipliers == pytest.approx(KVAR, abs=0.006)
    assert problem.allocation.report.solves_per_step < 3
    assert not problem.allocation.warnings


def test_each_phase_is_matched(allocated, run):
    model, shares = chain(buses=3, more=SERVICES), (1.25, 1.0, 0.75)
    truth = model + shape_lines("all", KW, KVAR)
    truth += "".join(
        shape_lines(f"p{n}", KW * s, KVAR / s, f"on{n}") for n, s in enumerate(shares, 1)
    )
    read = run(truth)
    phases = {f"kW {p}": read.kva[:, n].real for n, p in enumerate("ABC")}
    phases |= {f"kvar {p}": read.kva[:, n].imag for n, p in enumerate("ABC")}
    for columns in (phases, totals(read) | amperes(read)):
        problem = allocated(model, columns)
        assert [group(problem, phase).loads for phase in "abc"] == [(f"Load.on{n}",) for n in "123"]
        assert problem.allocation.report.worst_phase_pct < 1
        for phase, share in zip("abc", shares, strict=True):
            near = 0.01 if columns is phases else 0.1
            assert group(problem, phase).kw_multipliers == pytest.approx(KW * share, abs=near)


def test_amperes_keep_the_models_power_factor(allocated, run):
    model = chain(more=BANK)
    problem = allocated(model, amperes(run(model + shape_lines("truth", KW, KW))))
    assert group(problem).kw_multipliers == pytest.approx(KW, abs=0.003)
    assert group(problem).kvar_multipliers == group(problem).kw_multipliers
    assert "keep the model's power factor" in said(problem)
    assert "Only the total was matched" in said(problem)


@pytest.mark.parametrize(("meter", "terminal", "sign"), [("l3", 1, 1), ("Line.l3:2", 2, -1)])
def test_only_free_loads_behind_the_meter_are_scaled(allocated, run, meter, terminal, sign):
    model = chain(more="Edit Load.d4 status=fixed")
    read = run(model + shape_lines("truth", KW, KVAR, "d[36]"), "Line.l3", terminal=terminal)
    columns = {unit: sign * values for unit, values in totals(read).items()}
    problem = allocated(model, columns, meter=meter, fixed_loads="D5*")
    assert group(problem).loads == ("Load.d3", "Load.d6")
    assert group(problem).kw_multipliers == pytest.approx(KW, abs=0.005)
    assert problem.allocation.series[0].modelled == pytest.approx(columns["kW"], abs=5)


def test_loads_with_no_kvar_are_given_the_measured(allocated, run):
    columns = totals(run(chain() + shape_lines("truth", KW, KVAR)))
    problem = allocated(chain(kvar=0), columns)
    assert problem.reference.source_kva.imag == pytest.approx(columns["kvar"], abs=15)


def test_a_bank_that_the_model_lacks_is_pointed_out(allocated, run):
    clock = f"{CONTROL} type=time ONsetting=7.5 OFFsetting=19.5\n"
    read = run(chain(more=BANK + clock) + shape_lines("truth", KW, KVAR))
    problem = allocated(chain(), totals(read))
    assert problem.allocation.report.unexplained_steps == read.bank_operations > 4
    sizes = [abs(step.kvar) for step in problem.allocation.report.largest_steps]
    assert sizes == pytest.approx([600] * len(sizes), rel=0.15)
    assert "as if a bank had switched" in said(problem)


def test_one_hour_out_of_reach_takes_the_load_of_those_around(allocated):
    kw = np.resize(2000 * KW + 500, 504)
    around, kw[30] = (kw[29] + kw[31]) / 2, 200
    model = chain(more="Edit Load.d1 status=fixed")
    problem = allocated(model, {"kW": kw}, leave_out="keep-spikes")
    assert problem.reference.source_kva.real[30] == pytest.approx(around, rel=0.01)
    assert "No load gives the meter's reading in 1 of the steps" in said(problem)


def test_hours_out_of_reach_are_refused_until_they_are_left_out(allocated):
    model, kw = chain(more="Edit Load.d1 status=fixed"), 2000 * KW + 500
    kw[30:33] = 200
    assert allocated(model, {"kW": kw}).allocation.report.mismatch[0].worst_pct < 0.5
    span = "2025-01-02T06:00/2025-01-02T08:00"
    with pytest.raises(InputError, match=f"in 3 of 72 steps: {span}.*read 200 kW") as refused:
        allocated(model, {"kW": kw}, leave_out="keep-transfers")
    assert "'kW' as kW" in refused.value.__notes__[0]
    assert (
        allocated(model, {"kW": kw}, leave_out=[span, "keep-transfers"])
        .allocation.report.mismatch[0]
        .worst_pct
        < 0.5
    )


@pytest.mark.parametrize(
    ("columns", "settings", "expected"),
    [
        ({"kW": 1e6 * KW}, {}, "over twice the model"),
        ({"multiplier": KW}, {}, "the profile holds multipliers"),
        ({"kW": 2e3 * KW}, {"meter": "Line.l11"}, "Did you mean 'Line.l1'"),
        ({"kW": 2e3 * KW}, {"meter": "l1:3"}, "has 2 terminals"),
        ({"kW": 2e3 * KW}, {"meter": "spur"}, "no load is fed through it"),
        ({"kW": 2e3 * KW}, {"fixed_loads": "d77"}, "no such load"),
        ({"kW": 2e3 * KW}, {"fixed_loads": "*"}, "no load to scale"),
    ],
)
def test_refusals(allocated, columns, settings, expected):
    with pytest.raises(InputError, match=expected):
        allocated(chain(more="New Line.spur bus1=b1 bus2=x linecode=wire"), columns, **settings)


def test_a_profile_of_another_size_is_offered_allocation(allocated):
    problem = allocated(chain(), {"kW": 1500 * KW}, allocate=False)
    profile, feeder, meter = problem.horizon.profile, problem.feeder, problem.meter
    assert "Without --no-allocate" in unlike_the_model(profile, feeder, meter)[0]
    assert not unlike_the_model(replace(profile, peak_kw=2700), feeder, meter)


def test_a_load_transfer_does_not_make_the_model_look_larger(allocated):
    kw = 2700 * KW / KW.max()
    kw[38:44] *= 1.8
    problem = allocated(chain(), {"kW": kw}, allocate=False, leave_out="keep-transfers")
    assert max(problem.horizon.profile.kw_multipliers) > 1.4
    assert not unlike_the_model(problem.horizon.profile, problem.feeder, problem.meter)


@pytest.mark.parametrize(("heading", "like_the_model"), [("Amps", 140), ("kVA", 3000)])
def test_so_is_one_of_amperes_or_kva(allocated, heading, like_the_model):
    def offers(peak):
        problem = allocated(chain(), {heading: peak * KW / KW.max()}, allocate=False)
        return unlike_the_model(problem.horizon.profile, problem.feeder, problem.meter)

    assert "Without --no-allocate" in offers(like_the_model / 2)[0]
    assert not offers(like_the_model)


def test_the_run_folder_reproduces_the_meter(run, tmp_path):
    model = chain(more=SWITCHED)
    read = run(model + shape_lines("truth", KW, KVAR))
    export = write_export(tmp_path / "scada.csv", totals(read))
    study = varplan.build_study(
        saved(tmp_path, model), profile=export, allocate=True, workers=1, preset="peak"
    )
    first = varplan.evaluate(study, ["b6:300"], tmp_path / "out").result
    again = run(model + "Redirect out/allocated_loads.dss\n")
    assert again.kva == pytest.approx(read.kva, abs=3)
    export.unlink()
    assert (
        varplan.rerun(tmp_path / "out", tmp_path / "second").result.allocation == first.allocation
    )


@needs_data
@pytest.mark.parametrize(
    ("name", "master"),
    [
        ("ieee123", IEEE / "123Bus" / "IEEE123Master.dss"),
        ("ckt5", DATA / "opendss" / "EPRITestCircuits" / "ckt5" / "Master_ckt5.dss"),
    ],
)
def test_public_feeders_are_allocated_back(allocated, run, name, master):
    meter, controls = FEEDERS[name]
    model = f'Redirect "{master}"\n{controls}\n'
    read = run(model + shape_lines("truth", KW, KVAR), meter)
    assert read.bank_operations >= 2
    problem = allocated(model, totals(read), meter=meter)
    kw, kvar = problem.allocation.report.mismatch
    assert kw.worst_pct < 0.5 and kvar.worst_pct < 2
    assert group(problem).kvar_multipliers == pytest.approx(KVAR, abs=0.01)

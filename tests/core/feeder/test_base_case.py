"""The base case is the circuit that the user's script leaves, as plain OpenDSS solves it."""

import sys

import numpy as np
import pytest
from pytest import approx

from circuits import (
    BASES,
    CIRCUITS,
    TOWN,
    bank,
    engines,  # noqa: F401
    on_own_master,
    run_script_loss,
    simulated,
    stepped,
    town,
)
from feeders import plan
from support import DATA, needs_data, plain_opendss, reference
from varplan.core.engine.requests import OpenSolver, ScanHarmonics, SolveCases
from varplan.core.review.self_checks import base_case_doubts
from varplan.models.errors import BaseCaseError
from varplan.models.solves import Period, PowerFlowCase, SolveFailure

# ruff: noqa: F811

TIE = "New Line.tie bus1=sub bus2=mill r1=0.3 x1=0.6 length=1 units=km\n"
OLD_BANK = """\
New Capacitor.c bus1=mill kv=12.47 kvar=1200
New CapControl.c capacitor=c element=Line.b type=kvar on=5000 off=-5000
"""
FUSE = "New Fuse.f monitoredobj=Line.b ratedcurrent={}"
OPEN_POINTS = {
    "recloser": (TIE + "New Recloser.r monitoredobj=Line.tie phasetrip=800", "Open Line.tie 1"),
    "relay": (TIE + "New Relay.r monitoredobj=Line.tie phasetrip=800", "Open Line.tie 1\nSolve"),
    "fuse": (TIE + "New Fuse.r monitoredobj=Line.tie ratedcurrent=400", "Open Line.tie 1"),
    "switch": (TIE + "New SwtControl.r switchedobj=Line.tie normal=close state=open", ""),
    "action": (TIE + "New SwtControl.r switchedobj=Line.tie normal=close action=open", ""),
    "bank": (OLD_BANK, "Open Capacitor.c 1\nSolve"),
}


def solver(engines, run, bus="mill", **given):
    idle = bank(bus, **given)
    deck = run.scripts.deck(run.scripts.capacitor_lines(idle, idle=True))
    engines.set_solver(OpenSolver(deck, run.circuit, run.feeder.monitored, idle.elements, 40))

    def solve(step, kvar=0, load_scale=1.0):
        period = Period(run.horizon.hour(step), run.series.starts[step])
        case = PowerFlowCase(period, ((0, kvar),) * bool(kvar), load_scale)
        found = engines.ask(SolveCases([case]))
        return found if isinstance(found, SolveFailure) else found[0]

    return solve


@pytest.mark.parametrize(
    ("name", "loss_kw"),
    [
        ("open-tie/Master.dss", 70.146),
        ("open-tie/swtcontrol_state.dss", 70.146),
        ("open-tie/existing_cap_opened.dss", 70.168),
        ("no-bases/Master.dss", 47.5836),
        ("floating-conductor/Master.dss", 43.2346),
    ],
)
def test_the_snapshot_is_that_of_plain_opendss(name, loss_kw, engines, tmp_path):
    run = simulated(engines, CIRCUITS / name)
    assert run.loss == approx(loss_kw, abs=1e-3) and not run.feeder.topology.meshed
    assert run_script_loss(run.deck, tmp_path) == approx(run.loss, rel=1e-6)


@pytest.mark.parametrize("controls", ["live", "frozen"])
@pytest.mark.parametrize("kind", OPEN_POINTS)
def test_what_the_script_opens_stays_open_over_time(kind, controls, engines, tmp_path):
    dss = plain_opendss(town(tmp_path))
    dss("New Capacitor.new bus1=town kv=12.47 kvar=300\nSet mode=daily number=1 tolerance=1e-7")
    radial = stepped(dss, 24)[0]
    master = town(tmp_path, *OPEN_POINTS[kind])
    run = simulated(engines, master, [bank("town", 300)], horizon="daily", controls=controls)
    assert run.series.loss_kw == approx(radial, rel=2e-3) and "that state is kept" in run.warnings
    assert run_script_loss(run.deck, tmp_path / "run") == approx(run.loss, rel=1e-4)
    assert solver(engines, run, "town")(17, 300).loss_kw == approx(run.series.loss_kw[17], rel=1e-4)
    if controls == "live":
        assert on_own_master(master, run.deck, tmp_path / "run", 24)[0] == approx(radial, rel=5e-3)


def test_a_switch_that_the_script_closes_stays_closed(engines, tmp_path):
    control = "New SwtControl.s switchedobj=Line.b normal=open state=open"
    run = simulated(engines, town(tmp_path, control, "Close Line.b 1"), horizon="daily")
    assert run.series.source_kva.real.max() > 2700


def test_an_open_tie_does_not_cost_a_model_the_lines_that_need_its_solve(engines, tmp_path):
    master = tmp_path / "master.dss"
    lines = [TOWN, *OPEN_POINTS["relay"], "SetBusXY mill 1 2"]
    master.write_text("\n".join(lines), encoding="utf-8")
    assert "left out" not in simulated(engines, master).warnings


def test_a_normally_open_recloser_is_no_news(engines, tmp_path):
    control = TIE + "New Recloser.r monitoredobj=Line.tie phasetrip=800 normal=open state=open"
    run = simulated(engines, town(tmp_path, control), horizon="daily")
    assert run.series.peak_kw == approx(70.146, abs=1e-2)
    assert not run.warnings and not run.series.trips


def test_a_snapshot_keeps_the_scripts_clock(engines, tmp_path):
    clocked = OLD_BANK.replace("type=kvar on=5000 off=-5000", "type=time on=8 off=20")
    master = town(tmp_path, clocked, "Set hour=12")
    assert simulated(engines, master).loss == approx(stepped(plain_opendss(master), 1)[0], rel=1e-3)
    assert simulated(engines, master).loss < 50


def test_a_script_that_ends_in_direct_mode_is_solved_as_a_power_flow(engines, tmp_path):
    master = town(tmp_path, OPEN_POINTS["fuse"][0], "Set mode=direct\nOpen Line.tie 1")
    run = simulated(engines, master)
    assert (run.loss, run_script_loss(run.deck, tmp_path / "run")) == approx([70.146] * 2, abs=1e-3)


def scan_ohms(engines, run, names):
    scan = engines.ask(ScanHarmonics(run.deck, run.horizon.hour(0), names, [3.0, 5.0, 7.0]))
    return np.abs(scan.impedance[:, 0, 0])


@pytest.mark.parametrize(
    "more",
    [
        OPEN_POINTS["recloser"],
        ("New Load.vacant bus1=town kv=12.47 kw=0 kvar=0", ""),
        (
            "New Loadshape.off npts=2 interval=12 mult=(0 0)\n"
            "New Load.pump bus1=town kv=12.47 kw=90 daily=off",
            "",
        ),
    ],
    ids=["open-tie", "zero-load", "zero-shape"],
)
def test_the_harmonic_scan_sees_the_same_circuit(more, engines, tmp_path):
    plain, other = (
        scan_ohms(
            engines,
            simulated(engines, town(tmp_path, *text), [bank()], horizon="daily"),
            bank().elements,
        )
        for text in ((), more)
    )
    assert other == approx(plain, rel=1e-2)


def test_a_fuse_that_blows_is_named_with_its_load(engines):
    run = simulated(engines, CIRCUITS / "fuse-blows/snapshot.dss")
    assert "Fuse.f" in run.warnings and "1,500 kW of the model's 2,700 kW" in run.warnings
    assert solver(engines, run, "town")(0).loss_kw == approx(run.loss)


@pytest.mark.parametrize("controls", ["live", "frozen"])
@pytest.mark.parametrize("last", ["", "Solve"])
def test_a_bus_is_energised_if_the_horizon_never_blows_its_fuse(last, controls, engines, tmp_path):
    master = tmp_path / "master.dss"
    master.write_text((CIRCUITS / "fuse-blows/Master.dss").read_text("utf-8") + last, "utf-8")
    run = simulated(engines, master, horizon="daily", controls=controls)
    assert run.feeder.topology.bus_nodes[run.feeder.bus_numbers["mill"]] and not run.warnings
    assert run.series.vmin_pu.min() == approx(0.9819, abs=1e-4)


def test_a_fuse_that_blows_during_the_day_is_named_and_stays_blown(engines, tmp_path):
    run = simulated(engines, town(tmp_path, FUSE.format(40)), horizon="daily")
    (warning,) = base_case_doubts(run.horizon, run.series)
    assert "Fuse.f operates at hour" in warning and "1,500 kW" in warning
    assert run.series.vmin_pu.min() > 0.97
    solve = solver(engines, run, "town")
    for step in (23, 2, 17):
        assert solve(step).loss_kw == approx(run.series.loss_kw[step], rel=1e-4)


def test_a_bank_that_blows_a_fuse_is_no_saving_to_the_search(engines, tmp_path):
    solve = solver(engines, run := simulated(engines, town(tmp_path, FUSE.format(60))))
    assert solve(0, 6000) is SolveFailure.TRIPPED
    assert solve(0).loss_kw == approx(run.loss) and solve(0, load_scale=1.5).loss_kw > 2 * run.loss


def test_a_current_source_is_not_the_source(engines):
    run = simulated(engines, CIRCUITS / "current-source/Master.dss")
    assert run.series.source_kva.real == approx(1231.5, abs=0.1)


def test_a_service_that_sags_deeply_keeps_its_base(engines):
    series = simulated(engines, CIRCUITS / "deep-sag/Master.dss").series
    assert (series.vmin_pu[0], series.vmax_pu[0]) == approx((0.639, 0.9991), abs=2e-4)


@pytest.mark.parametrize(
    ("parts", "bank_pu"),
    [
        ((CIRCUITS / "own-neutral/Master.dss").read_text("utf-8").splitlines()[6:7], 1.001),
        ((CIRCUITS / "own-neutral/filter.dss").read_text("utf-8").splitlines()[6:8], 1.05),
        (
            [
                "New Reactor.f bus1=mill bus2=f r=0.2 x=5.9",
                "New Capacitor.c bus1=f kv=12.47 kvar=1200",
            ],
            1.05,
        ),
        (
            [
                "New Capacitor.c bus1=mill bus2=n.1.1.1 kv=12.47 kvar=1200",
                "New Reactor.n phases=1 bus1=n.1 r=0 x=20",
            ],
            1.001,
        ),
    ],
    ids=["own-neutral", "filter", "reactor-first", "neutral-reactor"],
)
def test_a_bank_with_buses_of_its_own_is_a_shunt_bank(parts, bank_pu, engines, tmp_path):
    master = town(tmp_path, "\n".join(parts))
    run = simulated(engines, master)
    (found,) = run.circuit.banks
    assert run.feeder.bus_name(found.bus) == "mill" and run.feeder.topology.live.sum() == 9
    assert run.series.bank_voltage_pu == approx([bank_pu], abs=1e-3)
    replaced = plan(master, banks=["mill:900"], existing="remove").result
    assert replaced.plan.loss_kw == approx(47.41, abs=0.01) and not replaced.model_faults


def test_a_series_capacitor_is_a_branch(engines, tmp_path):
    series = "Edit Line.b bus1=gap\nNew Capacitor.s bus1=town bus2=gap kv=1 kvar=900"
    run = simulated(engines, town(tmp_path, series))
    assert not run.circuit.banks and run.feeder.topology.live.sum() == 12


def test_a_bank_between_two_phases_is_judged_across_them(engines):
    run = simulated(engines, CIRCUITS / "phase-to-phase-bank/Master.dss", [bank()])
    assert run.series.bank_voltage_pu == approx([1.196], abs=0.01)


@pytest.mark.parametrize(
    ("line", "amps"),
    [
        ("switch=yes", 0),
        ("linecode=bare", 0),
        ("linecode=rated", 400),
        ("linecode=bare normamps=400", 400),
        ("switch=yes normamps=400", 400),
        ("emergamps=800", 0),
        ("linecode=bare length=2 emergamps=800", 0),
    ],
)
def test_the_engines_400_amperes_are_no_rating(line, amps, engines, tmp_path):
    more = "New Linecode.bare r1=0.3\nNew Linecode.rated r1=0.3 normamps=400\n"
    run = simulated(engines, town(tmp_path, f"{more}New Line.x bus1=mill bus2=x {line}"))
    assert run.circuit.branches[-1].rating_a == amps


@pytest.mark.parametrize("more", ["switch=yes", "r1=0.1"])
@pytest.mark.parametrize(("rating", "amps"), [("", 0), ("normamps=400", 400)])
def test_a_line_that_overrides_its_code_has_its_rating(more, rating, amps, engines, tmp_path):
    text = f"New Linecode.k r1=0.3 {rating}\nNew Line.x bus1=mill bus2=x linecode=k {more}"
    assert simulated(engines, town(tmp_path, text)).circuit.branches[-1].rating_a == amps


@pytest.mark.parametrize(
    "size", ["cuf=20.47", "conn=delta cuf=6.823", "cmatrix=[20.47|0 20.47|0 0 20.47]"]
)
def test_a_bank_given_in_microfarads_has_its_kvar(size, engines, tmp_path):
    master = town(tmp_path, f"New Capacitor.c bus1=mill kv=12.47 {size}")
    assert simulated(engines, master).circuit.banks[0].kvar == 1200


def test_a_load_that_the_script_opens_is_named_and_stays_off(engines, tmp_path):
    run = simulated(engines, town(tmp_path, "", "Open Load.mill 1"), horizon="daily")
    assert "1,500 kW of the model's 2,700 kW" in run.warnings and "Load.mill" in run.warnings
    assert (run.loss, run_script_loss(run.deck, tmp_path / "run")) == approx([86.94] * 2, abs=0.01)


def test_dead_load_is_named_with_its_peak_and_not_its_nameplate(engines, tmp_path):
    more = "New Loadshape.kw npts=2 interval=12 mult=(300 1500)\n"
    master = town(tmp_path, more + "BatchEdit Load..* kw=1 kvar=0.5 daily=kw", "Open Line.b 1")
    warnings = simulated(engines, master, horizon="daily").warnings
    assert "1,500 kW of the model's 3,000 kW" in warnings and warnings.count("cut off") == 1


def test_a_bank_in_a_positive_sequence_model_delivers_its_rating(engines, tmp_path):
    master, new = CIRCUITS / "positive-sequence/Master.dss", {"kv": 7.199558, "nodes": (1,)}
    run = simulated(engines, master, [bank(**new)], loads=("Load.mill",))
    assert run.loss == approx(47.41, abs=0.01) and run.series.load_kvar[0] == approx(1400, rel=1e-4)
    assert on_own_master(master, run.deck, tmp_path)[1] == approx(900, rel=0.02)
    assert solver(engines, run, **new)(0, 900).loss_kw == approx(run.loss)
    assert sum(load.kw for load in run.circuit.loads) == approx(2700)


def test_a_bank_is_rated_at_the_models_frequency(engines, tmp_path):
    master = CIRCUITS / "fifty-hertz/Master.dss"
    run = simulated(engines, master, [bank(kv=11)])
    assert on_own_master(master, run.deck, tmp_path)[1][0] == approx(
        900 * run.series.vmin_pu**2, rel=1e-3
    )
    assert np.isfinite(scan_ohms(engines, run, bank().elements)).all()


def test_many_steps_settle_on_the_models_own_settings(engines, tmp_path):
    master = CIRCUITS / "many-steps/Master.dss"
    control = {"steps": 4, "type": "kvar", "on_setting": 250, "off_setting": -150}
    feeds = {"mill": "Line.b", "farm": "Line.c", "pit": "Line.d"}
    banks = [bank(bus, 1200, element=line, **control) for bus, line in feeds.items()]
    run = simulated(engines, master, banks, horizon="daily")
    assert run.series.control_iterations > 10
    assert on_own_master(master, run.deck, tmp_path, 24)[0].sum() == approx(run.loss, rel=1e-3)


def test_a_control_senses_the_phase_that_it_names(engines, tmp_path):
    uneven = "New Load.c phases=1 bus1=mill.3 kv=7.2 kw=900 kvar=600"
    control = {"type": "current", "element": "Line.b", "on_setting": 130, "off_setting": 60}
    steps_on = [
        simulated(
            engines, town(tmp_path, uneven), [bank(phase=phase, **control)], horizon="daily"
        ).series.bank_steps.sum()
        for phase in (1, 3)
    ]
    assert steps_on[0] == 0 < steps_on[1]


@pytest.mark.skipif(sys.platform != "linux", reason="it rests on the rounding of that build")
def test_the_precision_that_remains_is_stated(engines):
    run = simulated(engines, CIRCUITS / "floating-conductor/Master.dss")
    assert 1e-8 < run.circuit.tolerance <= 1e-5 and "Losses are good to about" in run.warnings
    assert simulated(engines, CIRCUITS / "no-bases/Master.dss").circuit.tolerance == 1e-8


def test_banks_dss_gives_bases_to_a_model_with_none(engines, tmp_path):
    master = CIRCUITS / "no-bases/Master.dss"
    run = simulated(engines, master, [bank("b5", kv=13.8)])
    on_own_master(master, run.deck, tmp_path)
    dss = plain_opendss(master, tmp_path / "banks.dss")
    dss("Set tolerance=1e-8")
    assert stepped(dss, 1)[0] == approx(run.loss, rel=1e-6)


def test_nameplates_that_cannot_be_carried_do_not_stop_a_light_day(engines, tmp_path):
    text = TOWN + "BatchEdit Load..* kw=40000 vminpu=0.01 vlowpu=0.001\n" + BASES
    master = tmp_path / "master.dss"
    master.write_text(text + "Edit Loadshape.day npts=2 interval=12 mult=(.02 .04)", "utf-8")
    with pytest.raises(BaseCaseError):
        simulated(engines, master)
    assert simulated(engines, master, horizon="daily").series.vmin_pu.min() > 0.9


@needs_data
@pytest.mark.parametrize(
    "name",
    [
        "utility/bdgd-ULAS628/Master_ULAS628_DU.dss",
        "utility/smart-ds-rural/Master.dss",
        "utility/cre21/Master.txt",
        "utility/iowa-240/Master.dss",
    ],
)
def test_utility_feeders_solve_as_they_are(name, engines):
    expected = reference()["utility_base_loss_kw"]["cases"][name]
    assert simulated(engines, DATA / name).loss == approx(expected, abs=2e-4)

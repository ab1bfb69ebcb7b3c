"""Translated cases, solved in plain OpenDSS, against Newton-Raphson."""

import math
from dataclasses import replace

import pytest
from hypothesis import given, settings

from bus_branch import adding, at_level, networks, newton, published, with_branch, with_bus
from support import DATA, ROOT, needs_data, plain_opendss, reference, write_files
from varplan.core.cases.bus_branch.translate import translate
from varplan.core.cases.cdf.reader import parse_cdf
from varplan.core.cases.matpower.reader import parse_matpower
from varplan.core.files.text import read_text
from varplan.models.cases.ieee14 import IEEE14
from varplan.models.errors import InputError
from varplan.models.network import Bus, BusKind, Generator, Network, NetworkBranch

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")

REFERENCE_KW = reference().get("base_loss_kw", {}).get("cases", {})
TWO_LEVELS = replace(
    IEEE14, buses=tuple(replace(b, base_kv=138.0 if b.number < 6 else 132.0) for b in IEEE14.buses)
)


def solved(network, folder):
    return plain_opendss(write_files(translate(network).files, folder))


def loss_kw(dss):
    assert dss.Solution.Converged()
    return dss.Circuit.Losses()[0] / 1e3


def assert_matches(dss, network):
    expected_kw, expected_pu = newton(network)
    assert loss_kw(dss) == pytest.approx(expected_kw, rel=1e-5, abs=1e-3)
    nodes = zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True)
    voltage_pu = {node.split(".")[0]: pu for node, pu in nodes}
    assert voltage_pu == pytest.approx(expected_pu, abs=1e-6)


def test_ieee14_gives_the_published_losses(tmp_path):
    dss = solved(IEEE14, tmp_path)
    assert loss_kw(dss) == pytest.approx(13393.2724, abs=1e-3)
    dss("New Capacitor.new bus1=14 kv=138 kvar=150\nSolve")
    assert loss_kw(dss) == pytest.approx(13391.0184, abs=1e-3)
    assert dss.Solution.Iterations() < 60


def test_the_scripts_are_the_six_named_and_say_what_was_assumed():
    case = translate(IEEE14)
    parts = ("master", "lines", "transformers", "loads", "generators", "shunts")
    assert list(case.files) == [f"{part}.dss" for part in parts]
    assert case.translated
    assert not case.warnings
    assert b"138 kV is assumed" in case.files["master.dss"]
    assert b"damper" not in case.files["generators.dss"]


@needs_data
@pytest.mark.parametrize("name", [name for name in REFERENCE_KW if not name.startswith("opendss")])
def test_reference_cases(name, tmp_path):
    parse = parse_cdf if name.startswith("cdf") else parse_matpower
    case = translate(parse(read_text(DATA / name), DATA / name), hold_limits=False)
    dss = plain_opendss(write_files(case.files, tmp_path))
    assert loss_kw(dss) == pytest.approx(REFERENCE_KW[name], rel=1e-6)
    # Setting the mode makes the engine start again from cold.
    dss("Set mode=snap maxiterations=1000 tolerance=1e-8\nSolve")
    assert loss_kw(dss) == pytest.approx(REFERENCE_KW[name], rel=1e-5)


@pytest.mark.parametrize(
    ("name", "iterations"),
    [
        ("case9", 80),
        ("case24_ieee_rts", 150),
        ("case30", 80),
        ("case39", 150),
        ("case57", 100),
        ("case118", 220),
        ("case300", 1000),
    ],
)
def test_published_cases_before_and_after_a_bank(name, iterations, tmp_path):
    network = published(name)
    dss = solved(network, tmp_path)
    assert_matches(dss, network)
    assert dss.Solution.Iterations() <= iterations

    bus = max((b for b in network.buses if b.kind is BusKind.PQ), key=lambda b: b.load_mvar)
    dss(f"New Capacitor.new bus1={bus.number} kv={bus.base_kv or 138} kvar=40000\nSolve")
    assert_matches(dss, with_bus(network, bus.number, shunt_mvar=bus.shunt_mvar + 40))


@pytest.mark.parametrize("name", ["case24_ieee_rts", "case39", "case118", "case300"])
def test_published_cases_hold_their_reactive_limits_before_and_after_a_bank(name, tmp_path):
    network = published(name, limits=True)
    assert_matches(dss := solved(network, tmp_path), network)
    bus = max((b for b in network.buses if b.kind is BusKind.PQ), key=lambda b: b.load_mvar)
    dss(f"New Capacitor.new bus1={bus.number} kv={bus.base_kv} kvar=40000\nSolve")
    assert_matches(dss, with_bus(network, bus.number, shunt_mvar=bus.shunt_mvar + 40))


def example(name):
    path = ROOT / "tests" / "data" / "networks" / name / "case.m"
    return parse_matpower(read_text(path), path)


@pytest.mark.parametrize(("hold", "lowest_pu"), [(True, 0.899), (False, 0.977)])
def test_a_small_generator_holds_no_voltage_unless_its_limits_are_ignored(
    hold, lowest_pu, tmp_path
):
    case = translate(example("q-limits"), hold_limits=hold)
    dss = plain_opendss(write_files(case.files, tmp_path))
    assert min(dss.Circuit.AllBusMagPu()) == pytest.approx(lowest_pu, abs=5e-4)


@pytest.mark.parametrize(("name", "kw"), [("vector-group", 130.5722), ("long-corridor", 141153.34)])
def test_a_vector_group_and_a_stressed_corridor_give_newtons_losses(name, kw, tmp_path):
    assert loss_kw(solved(example(name), tmp_path)) == pytest.approx(kw, rel=1e-6)


@pytest.mark.parametrize(
    ("network", "iterations"),
    [
        (adding(IEEE14, Generator(12, 5.0, 3.0), Generator(10, 0.0, 4.0)), 220),
        (published("case118"), 220),
        (published("case118", limits=True), 1000),
    ],
    ids=["condensers and constant kvar", "dampers", "dampers and limits"],
)
def test_generation_follows_a_load_shape_and_voltages_are_held(network, iterations, tmp_path):
    levels = [0.2, 1.2, 0.6, 1.0]
    dss = solved(network, tmp_path)
    dss(f"New Loadshape.shape npts=4 interval=1 mult={levels}")
    dss("BatchEdit Load..* yearly=shape\nBatchEdit Generator..* yearly=shape")
    dss("Set mode=yearly number=1 stepsize=1h\n_SolveNoControl\nBuildY")
    for level in levels:
        dss.Solution.Solve()
        assert_matches(dss, at_level(network, level))
        assert dss.Solution.Iterations() < iterations


def test_dampers_deliver_nothing(tmp_path):
    dss = solved(published("case118"), tmp_path)
    net_kvar = 0.0
    for name in ("damper_49", "offset_49"):
        assert dss.Circuit.SetActiveElement(f"Generator.{name}") >= 0
        net_kvar += sum(dss.CktElement.Powers()[1::2])
    assert net_kvar == pytest.approx(0, abs=0.01)


def test_the_engine_narrows_the_reactive_limits_whenever_kvar_is_set(tmp_path):
    dss = solved(IEEE14, tmp_path)
    dss.Generators.Name("2")
    dss.Generators.kvar(100)
    assert float(dss.Properties.Value("maxkvar")) == 200
    # Until an Edit it goes by the old ones, so a search may restore a generator's kvar.
    dss("Edit Load.2 kvar=90000\nNew Capacitor.new bus1=14 kv=138 kvar=150\nSolve")
    assert_matches(dss, with_bus(with_bus(IEEE14, 2, load_mvar=90.0), 14, shunt_mvar=0.15))


FEATURES = {
    "charging on a transformer": with_branch(IEEE14, 7, b_pu=0.08, r_pu=0.01),
    "magnetising on a transformer": with_branch(IEEE14, 7, b_pu=-0.08),
    "lines between two levels": with_bus(TWO_LEVELS, 2, base_kv=230.0),
    "levels closer than a tap": TWO_LEVELS,
    "some kV missing": with_bus(with_bus(IEEE14, 3, base_kv=69.0), 12, base_kv=13.8),
    "conductance and reactor": with_bus(IEEE14, 5, shunt_mw=8.0, shunt_mvar=-12.0),
    "negative conductance": with_bus(IEEE14, 5, shunt_mw=-8.0),
    "shunt and load on the slack": with_bus(IEEE14, 1, shunt_mw=3.0, shunt_mvar=9.0, load_mw=20.0),
    "negative load": with_bus(IEEE14, 14, load_mw=-20.0, load_mvar=5.0),
    "reactive load alone": with_bus(IEEE14, 14, load_mw=0.0, load_mvar=-9.0),
    "generator on a PQ bus": adding(IEEE14, Generator(14, 12.0, -4.0)),
    "pump on a PQ bus": adding(IEEE14, Generator(14, -12.0, 4.0)),
    "two generators on a bus": adding(IEEE14, Generator(2, 25.0, 0.0, 1.045)),
    "two setpoints on a bus": adding(IEEE14, Generator(2, 25.0, 0.0, 1.03)),
    "generator out of service": adding(IEEE14, Generator(2, 25.0, 0.0, 0.0, in_service=False)),
    "PV bus with no generator": with_bus(IEEE14, 12, kind=BusKind.PV),
    "shifter out of service": with_branch(IEEE14, 3, shift_deg=10.0, in_service=False),
    "isolated bus": adding(IEEE14, Bus(15, BusKind.ISOLATED, 9.0), NetworkBranch(14, 15, 0.1, 0.1)),
    "parallel branches": adding(IEEE14, *IEEE14.branches[6:8], *IEEE14.branches[6:8]),
    "vector group": with_branch(IEEE14, 13, shift_deg=30.0),
    "one vector group on every way down": replace(
        IEEE14,
        branches=tuple(replace(b, shift_deg=30.0 * bool(b.tap_pu)) for b in IEEE14.branches),
    ),
    "vector group between two slack buses": adding(
        IEEE14,
        Bus(15, BusKind.SLACK, angle_deg=10.0),
        Generator(15),
        NetworkBranch(15, 14, 0.01, 0.2, tap_pu=1.0, shift_deg=30.0),
    ),
    "limits of two generators on a bus": adding(
        with_bus(IEEE14, 3, load_mvar=70.0), Generator(3, 5.0, 0.0, 1.01, limits_mvar=(-5.0, 5.0))
    ),
    "a lower limit": with_bus(IEEE14, 3, load_mvar=-40.0),
    "no reactance": with_branch(with_branch(IEEE14, 7, r_pu=0.2, x_pu=0.0), 17, x_pu=0.0),
    "negative resistance": with_branch(with_branch(IEEE14, 7, r_pu=-0.01), 17, r_pu=-0.01),
    "series capacitors": adding(
        IEEE14,
        Bus(15),
        NetworkBranch(1, 15, 0.05, 0.4),
        NetworkBranch(15, 4, 0.0, -0.1),
        Bus(16),
        NetworkBranch(2, 16, 0.05, 0.6),
        NetworkBranch(16, 9, 0.001, -0.05, tap_pu=0.98),
    ),
    "bus tie": adding(IEEE14, Bus(15, load_mw=5.0), NetworkBranch(14, 15, 0.0, 1e-6)),
    "two slack buses": with_bus(IEEE14, 2, kind=BusKind.SLACK, angle_deg=-3.0),
    "two islands": adding(
        IEEE14,
        Bus(20, BusKind.SLACK, base_kv=33.0),
        Bus(21, load_mw=30.0),
        Generator(20, setpoint_pu=1.02),
        NetworkBranch(20, 21, 0.05, 0.1),
    ),
}


@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature_of_the_formats(feature, tmp_path):
    assert_matches(solved(FEATURES[feature], tmp_path), FEATURES[feature])


@settings(max_examples=40)
@given(networks())
def test_random_networks(tmp_path_factory, network):
    assert_matches(solved(network, tmp_path_factory.getbasetemp() / "random"), network)


@pytest.mark.parametrize(
    ("network", "warning"),
    [
        (adding(IEEE14, Bus(15)), "bus 15: isolated"),
        (FEATURES["PV bus with no generator"], "bus 12: PV with no generator"),
        (FEATURES["two setpoints on a bus"], "bus 2: the generators ask for different"),
        (adding(IEEE14, Generator(2, 0, 0, 1.045, limits_mvar=(9, -9))), "limits are not a range"),
        (at_level(IEEE14, 6.0), "may have no solution"),
    ],
)
def test_warnings(network, warning):
    (given_warning,) = translate(network).warnings
    assert warning in given_warning


def test_a_load_that_cannot_be_carried_does_not_converge(tmp_path):
    buses = (Bus(1, BusKind.SLACK), Bus(2, load_mw=300.0, load_mvar=100.0))
    network = Network("weak", 100.0, buses, (Generator(1),), (NetworkBranch(1, 2, 0.1, 0.3),))
    assert not solved(network, tmp_path).Solution.Converged()


def test_ratings_are_the_cases_own_or_none(tmp_path):
    dss = solved(
        with_branch(with_branch(IEEE14, 0, rating_mva=200.0), 7, rating_mva=50.0), tmp_path
    )
    rated = {}
    for name in dss.PDElements.AllNames():
        dss.Circuit.SetActiveElement(name)
        if amps := dss.CktElement.NormalAmps():
            rated[name] = amps * math.sqrt(3) * 138 / 1e3
    assert rated == pytest.approx({"Line.1_2": 200, "Transformer.4_7": 50})


def test_a_users_words_never_become_commands(tmp_path):
    words = 'é\nNew Load.extra bus1=14 kw=9000\r/* "x" \u2028Clear'
    network = replace(with_bus(IEEE14, 14, name=words), name=words, title=words)
    assert_matches(solved(network, tmp_path), IEEE14)


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (with_branch(IEEE14, 7, shift_deg=-3.0), r"branch 4-7 is a phase shifter \(-3 degrees\)"),
        (with_branch(IEEE14, 7, x_pu=0.0), "branch 4-7 has no impedance"),
        (with_branch(IEEE14, 7, to_bus=4), "branch 4-4 joins a bus to itself"),
        (with_branch(IEEE14, 7, to_bus=70), "names bus 70"),
        (with_branch(IEEE14, 7, tap_pu=-1.0), "has a tap of -1"),
        (with_bus(IEEE14, 4, load_mw=math.nan), "bus 4 has load_mw = nan"),
        (with_bus(IEEE14, 1, kind=BusKind.PV), "no slack bus"),
        (with_bus(IEEE14, 4, kind=BusKind.SLACK), "slack bus 4 has no generator"),
        (adding(IEEE14, Bus(4)), "bus 4 is listed twice"),
        (adding(IEEE14, Bus(15, load_mw=1.0)), "bus 15 has no path to a slack"),
        (adding(IEEE14, Generator(2, setpoint_pu=0.0)), "holds 0 pu"),
        (replace(IEEE14, base_mva=0.0), "the MVA base is 0"),
    ],
)
def test_what_cannot_be_represented_is_refused_by_name(network, message):
    with pytest.raises(InputError, match=message):
        translate(network)

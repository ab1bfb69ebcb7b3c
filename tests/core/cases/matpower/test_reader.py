"""The MATPOWER reader, and the MATLAB that it understands."""

import contextlib
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pypower import idx_brch, idx_bus, idx_gen

from bus_branch import damaged, electrical, matpower_text, networks, with_branch
from varplan.core.cases.bus_branch.translate import translate
from varplan.core.cases.matpower.interpreter import INDEX_FUNCTIONS, run
from varplan.core.cases.matpower.reader import parse_matpower
from varplan.core.files.text import decode
from varplan.models.cases.ieee14 import IEEE14
from varplan.models.errors import InputError

PATH = Path("case.m")
TEXT = matpower_text(IEEE14)
NEXT_LINE = TEXT.count("\n") + 1

FEEDER = """function s = feeder  % ohms and kVA
s.baseMVA = 10;
s.bus = [1 3 0 0 0 0 1 1 0 20 1 1.1 0.9
         2 1 500 0 0 0 1 1 0 20 1 1.1 0.9];
s.gen = [1, 0, 0, Inf, -Inf, 1, 100, 1];
s.branch = [1 2 4 8 0 0 0 0 0 0 1];
s.bus_name = {'Source; 100%'; 'St John''s'};
[~, ~, ~, ~, BUS_I, BUS_TYPE, P, Q, GS, BS, BUS_AREA, VM, ... renamed on purpose
    VA, KV] = idx_bus;
ohms = (s.bus(end, KV) * 1e3)^2 / (s.baseMVA * 10^6);
s.branch(:, 3:4) = s.branch(:, 3:4) ./ ohms;
s.bus(:, [P Q]) = 1e-3 * s.bus(:, P) * [0.8, sin(acos(0.8))];
end
"""


def test_conversions_are_interpreted_whatever_their_form():
    network = parse_matpower(FEEDER, PATH)
    (branch,), (source, bus) = network.branches, network.buses
    assert (branch.r_pu, branch.x_pu) == pytest.approx((0.1, 0.2))
    assert (bus.load_mw, bus.load_mvar) == pytest.approx((0.4, 0.3))
    assert (source.name, bus.name) == ("Source; 100%", "St John's")


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("x = [1 -2, 3 - 1, 4-1 +5]", [[1, -2, 2, 3, 5]]),
        ("x = [-2^2 2^-1 2^3^2 1-2-3 8/4/2 2*-3 -1+2]", [[-4, 0.5, 64, -4, 1, -6, 1]]),
        ("x = [1. .5 1d2 2.^2 4./2]", [[1, 0.5, 100, 4, 2]]),
        ("a = 2; x = [a (3) a(1) (1 -2)]", [[2, 3, 2, -1]]),
        ("a = [1 2]; x = [a' a']", [[1, 1], [2, 2]]),
        ("x = [1 2 ... note\n 3 % note ]\n\n 4 5 6;;]", [[1, 2, 3], [4, 5, 6]]),
        ("x = 1\n%{\nx = 2\n%}\nreturn\nx = 3", [[1]]),
        ("x = 1:2+1", [[1, 2, 3]]),
        ("x = 5:-2:0", [[5, 3, 1]]),
        ("a = [1 2; 3 4]; x = a * a", [[7, 10], [15, 22]]),
        ("a = [1 2 3; 4 5 6]; x = [a(end) a(end, 1) a(1, end-1) a(2)]", [[6, 4, 2, 4]]),
        ("a = [1 2; 3 4]; x = a(:)", [[1], [3], [2], [4]]),
        ("a = [5; 6; 7]; x = a([1 3])", [[5], [7]]),
        ("x = [1 2; 3 4]; x(x(:, 1) > 1 & 1, 2) = 0", [[1, 2], [3, 0]]),
        ("x = [1 2; 3 4]; y = x; y(:, 1) = [7 8]; x = [x; y]", [[1, 2], [3, 4], [7, 2], [8, 4]]),
        ("x = [1 2; 3 4]; x(find(x(:, 2) == 2), :) = []", [[3, 4]]),
        ("x = ones(size([1; 2], 1), 1) * pi", [[math.pi], [math.pi]]),
        ("define_constants; x = [PD BR_X PG]", [[3, 4, 2]]),
    ],
)
def test_matlab_semantics(source, expected):
    workspace = run(source, PATH)
    assert not workspace.problems
    np.testing.assert_allclose(workspace.variables["x"], expected)
    assert workspace.variables["x"].shape == np.shape(expected)


@pytest.mark.parametrize("module", [idx_bus, idx_brch, idx_gen])
def test_column_numbers_are_pypowers_plus_one(module):
    for name, column in INDEX_FUNCTIONS[module.__name__.removeprefix("pypower.")].items():
        assert column == getattr(module, name) + (name not in ("PQ", "PV", "REF", "NONE"))


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("mpc = scale_load(2, mpc);", "'mpc = scale_load(2, mpc)'"),
        ("mpc.bus = loadcase('other');", "'loadcase' is not known"),
        ("disp('hello')", "'disp' is not one"),
        ("for k = 1:3\n if k\n mpc.bus(k, 3) = 0;\n end\nend", "'for' is not one"),
        ("Vbase = 1; mpc.bus(:, 3) = Vbse; y = 2;", "did you mean 'Vbase'?"),
        ("a = fetch(1); b = a * 2; mpc.bus(:, 3) = b;", "'fetch' is not known"),
        ("[a, b] = deal(1, 2); c = a;", "'deal' is not known"),
        ("mpc.bus(15, 3) = 1;", "subscript 15 is not a whole number from 1 to 14"),
        ("mpc.bus(:, 3) = [1 2];", "puts a 1 by 2 matrix in a 14 by 1 place"),
        ("mpc.bus(:, 3) = 1 / mpc.bus(:, 3);", "'/' is applied to sizes"),
        ("mpc.bus(:, 3) *= 2;", "'*' is not understood"),
        ("x = 2i;", "'i' is not understood"),
        ("x = 1:1e12;", "more than 20,000,000 numbers"),
        ("x = [1 2", "ends too soon"),
        ("x = " + "(" * 500 + "1" + ")" * 500, "nested too deeply"),
        ("x = " + "[" * 500 + "1" + "]" * 500, "nested too deeply"),
        ("mpc.dcline = [1 2 1 10 9];", "mpc.dcline holds DC lines"),
        ("mpc.brnch = [1 2];", "Did you mean 'branch'?"),
        ("mpc.gen = [1 2 3];", "at least 8 columns"),
    ],
)
def test_a_statement_that_is_not_understood_is_refused_once_by_name_and_line(statement, message):
    with pytest.raises(InputError) as caught:
        parse_matpower(TEXT + statement, PATH)
    (problem,) = caught.value.problems
    assert problem.startswith(f"case.m, line {NEXT_LINE}: ")
    assert message in problem


def test_fields_that_do_not_enter_a_power_flow_are_accepted():
    extras = "mpc.gencost = [2 0 0 3 0 20 0];\nmpc.genfuel = {'coal'};\nmpc.dcline = [];\n"
    extras += "mpc.reserves.req = 25;\n"
    assert electrical(parse_matpower(TEXT + extras, PATH)) == electrical(IEEE14)


def test_version_1():
    text = TEXT.replace("function mpc", "function [baseMVA, bus, gen, branch]").replace("mpc.", "")
    assert electrical(parse_matpower(text, PATH)) == electrical(IEEE14)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings_and_line_ends(encoding):
    text = decode(f"% Réseau\n{TEXT}".replace("\n", "\r\n").encode(encoding))
    assert electrical(parse_matpower(text, PATH)) == electrical(IEEE14)


def test_all_problems_are_reported_together():
    text = matpower_text(with_branch(IEEE14, 7, shift_deg=5.0)) + "runpf(mpc)"
    with pytest.raises(InputError) as caught:
        parse_matpower(text.replace("47.8", "NaN").replace("\t5\t1\t", "\t5\t7\t"), PATH)
    statement, kind, load, shifter = caught.value.problems
    assert "'runpf(mpc)'" in statement
    assert "line 9: a row of mpc.bus has BUS_TYPE = 7" in kind
    assert "line 8: bus 4 has load_mw = nan" in load
    assert "line 35: branch 4-7 is a phase shifter" in shifter


def test_a_row_of_the_wrong_length_is_named():
    with pytest.raises(InputError, match=r"line 8: .* this row has 14 values"):
        parse_matpower(TEXT.replace("47.8", "47,8"), PATH)


def test_another_kind_of_m_file():
    with pytest.raises(InputError, match=r"does not set mpc\.baseMVA, mpc\.bus"):
        parse_matpower("x = 1;", PATH)


@settings(max_examples=40)
@given(networks())
def test_round_trip(network):
    assert electrical(parse_matpower(matpower_text(network), PATH)) == electrical(network)


@given(damaged(TEXT) | damaged(FEEDER))
def test_damage_gives_a_case_or_a_message(text):
    with contextlib.suppress(InputError):
        assert b"New Circuit." in translate(parse_matpower(text, PATH)).files["master.dss"]


WORDS = "a a a( a( ) ) [ ] [] { } , ; : end 0 1 2 - * / ^ .* ' 't' == ~ NaN find( zeros( size("


@given(st.lists(st.sampled_from(WORDS.split()), max_size=8).map(" ".join), st.booleans())
def test_any_expression_gives_a_value_or_a_message(words, as_target):
    done = run("a = [1 2; 3 4];" + (f"a({words}) = 1" if as_target else f"b = {words}"), PATH)
    assert done.problems or ("a" if as_target else "b") in done.variables


@pytest.mark.parametrize(
    ("columns", "limits", "warned"),
    [
        ("1 1.05 0.93", (0.93, 1.05), False),
        ("1 1 1", (1, 1), False),
        ("1 Inf 0.9", (0.9, 2), False),
        ("1 0 0", None, False),
        ("1 0.9 1.1", None, True),
        ("1 NaN 0.9", None, True),
    ],
)
def test_a_bus_keeps_its_own_voltage_limits(columns, limits, warned):
    case = translate(parse_matpower(FEEDER.replace("1 1.1 0.9]", f"{columns}]"), PATH))
    assert case.voltage_limits == {"1": (0.9, 1.1)} | ({"2": limits} if limits else {})
    assert any("bus 2: VMIN and VMAX" in text for text in case.warnings) == warned


def test_a_case_may_state_no_voltage_limits():
    assert translate(parse_matpower(FEEDER.replace(" 1 1.1 0.9", ""), PATH)).voltage_limits == {}
    assert translate(IEEE14).voltage_limits == {}

"""The reader of the IEEE Common Data Format."""

import contextlib
import re
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given, settings

from bus_branch import cdf_text, damaged, electrical, networks, with_branch, with_bus
from support import DATA, needs_data
from varplan.core.cases.bus_branch.translate import translate
from varplan.core.cases.cdf.cards import CardError, branch_card, bus_card
from varplan.core.cases.cdf.reader import parse_cdf
from varplan.core.files.text import decode, read_text
from varplan.models.cases.ieee14 import IEEE14
from varplan.models.errors import InputError

PATH = Path("case.txt")
NAMED = with_bus(with_bus(IEEE14, 2, name="Glen Lyn 132"), 3, name="Évry 1 2 1.0")
TEXT = cdf_text(NAMED)


def each_line(change):
    return lambda text: "\n".join(change(line) for line in text.split("\n"))


def with_serial(line):
    return f"{line} {len(line):4}" if len(line) > 100 else line


LAYOUTS = {
    "as written": lambda text: text,
    "trimmed": each_line(str.strip),
    "single spaces": each_line(lambda line: " ".join(line.split())),
    "tabs": each_line(lambda line: "\t".join(line.split())),
    "serial numbers": each_line(with_serial),
    "serial numbers, trimmed": each_line(lambda line: with_serial(line).strip()),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n\n"),
    "wrong counts": lambda text: re.sub(r"\d+ ITEMS", "3 ITEMS", text),
    "no first terminator": lambda text: text.replace("-999\n", "", 1),
    "blanks for zeros": lambda text: re.sub(r" 0\.0+(?= )", lambda m: " " * len(m[0]), text),
    **{f"indented by {n}": each_line(lambda line, n=n: " " * n + line) for n in range(1, 9)},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_give_the_same_network(layout):
    text = LAYOUTS[layout](TEXT)
    assert electrical(parse_cdf(text, PATH)) == electrical(NAMED)


@needs_data
@pytest.mark.parametrize("layout", [name for name in LAYOUTS if name != "blanks for zeros"])
@pytest.mark.parametrize("size", [30, 118])
def test_layouts_of_the_published_files(size, layout):
    text = read_text(DATA / f"cdf/ieee{size}cdf.txt")
    network = parse_cdf(text, PATH)
    assert len(network.buses) == size
    assert electrical(parse_cdf(LAYOUTS[layout](text), PATH)) == electrical(network)


@needs_data
def test_the_built_in_case_is_the_published_one():
    network = parse_cdf(read_text(DATA / "cdf/ieee14cdf.txt"), PATH)
    buses = tuple(replace(bus, name="", angle_deg=0.0) for bus in network.buses)
    assert electrical(replace(network, buses=buses)) == electrical(IEEE14)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings_and_line_ends(encoding):
    text = decode(TEXT.replace("\n", "\r\n").encode(encoding))
    assert electrical(parse_cdf(text, PATH)) == electrical(NAMED)


def test_numbers_that_fill_their_columns_may_touch():
    network = with_bus(IEEE14, 4, angle_deg=-100.25, load_mw=123456.78, load_mvar=-123456.78)
    assert "-100.25123456.78-123456.78" in cdf_text(network)
    assert electrical(parse_cdf(cdf_text(network), PATH)) == electrical(network)


def test_a_card_with_neither_its_columns_nor_all_its_fields_is_refused():
    lines = TEXT.split("\n")
    for index in (5, 20):
        for serial in ("", " 7"):
            words = lines[index].split()
            card = " ".join(words[:7] + words[8:]) + serial
            with pytest.raises(InputError, match=f"line {index + 1}: this b"):
                parse_cdf("\n".join([*lines[:index], card, *lines[index + 1 :]]), PATH)


@pytest.mark.parametrize("layout", ["as written", "serial numbers", "blanks for zeros"])
def test_a_stray_or_lost_space_is_never_misread(layout):
    lines, accepted = LAYOUTS[layout](TEXT).split("\n"), 0
    for index, read in ((3, bus_card), (10, bus_card), (18, branch_card), (25, branch_card)):
        line = lines[index]
        for gap in re.finditer(" +", line):
            for width in range(1, len(gap[0]) + 3):
                moved = line[: gap.start()] + " " * width + line[gap.end() :]
                # With blank fields, a move of several columns makes another valid card.
                if layout != "blanks for zeros" or abs(len(moved) - len(line)) == 1:
                    with contextlib.suppress(CardError):
                        assert read(moved).numbers == read(line).numbers
                        accepted += moved != line
    assert accepted > 10


def test_remote_regulation_is_replaced_and_said_to_be():
    lines = TEXT.split("\n")
    lines[3] = lines[3][:84] + "1.0100" + lines[3][90:-1] + "4"
    network = parse_cdf("\n".join(lines), PATH)
    assert network.generators[1].setpoint_pu == 1.045
    assert "line 4: bus 2 regulates bus 4" in translate(network).warnings[0]


def test_all_problems_are_reported_together():
    text = cdf_text(with_branch(IEEE14, 10, shift_deg=5.0))
    text = (
        text.replace("47.80", "  NaN").replace("0.019380", "0.O19380").replace("100.0", "     ", 1)
    )
    with pytest.raises(InputError) as caught:
        parse_cdf(text, PATH)
    title, load, resistance, shifter = caught.value.problems
    assert "no MVA base" in title
    assert "case.txt, line 6" in load
    assert "load MW is 'NaN'" in load
    assert "R is '0.O19380'" in resistance
    assert "line 29: branch 6-11 is a phase shifter" in shifter


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "0 lines that begin 'BUS DATA FOLLOWS'"),
        (TEXT + TEXT, "2 lines that begin 'BUS DATA FOLLOWS'"),
        (TEXT[: TEXT.index("  13   14")], "may be cut short"),
        (TEXT.replace("  13   14", "-999\n  13   14"), "comes after the -999"),
    ],
)
def test_files_that_are_not_one_whole_case(text, message):
    with pytest.raises(InputError, match=message):
        parse_cdf(text, PATH)


@settings(max_examples=40)
@given(networks())
def test_round_trip(network):
    assert electrical(parse_cdf(cdf_text(network), PATH)) == electrical(network)


@given(damaged(TEXT))
def test_damage_gives_a_case_or_a_message(text):
    with contextlib.suppress(InputError):
        assert b"New Circuit." in translate(parse_cdf(text, PATH)).files["master.dss"]

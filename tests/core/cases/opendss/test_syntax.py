"""Our reading of the language against the engine's, and on damaged input."""

import contextlib

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from support import plain_opendss, write_files
from varplan.core.cases.opendss.reader import read_dss_case
from varplan.core.cases.opendss.syntax import parameters
from varplan.core.cases.opendss.words import (
    BUS_PROPERTIES,
    COMMANDS,
    DEFINITION_PROPERTIES,
    GUARDED_PROPERTIES,
    OPTIONS,
    PROTECTIVE_PROPERTIES,
    solution_mode,
)
from varplan.models.case import MASTER
from varplan.models.errors import InputError

SCRIPT = """\
Clear
var @kw=10 @shape=(file=shape.csv)
New Circuit.demo bus1=Source
/* a block
*/
Redirect "more.dss"
New Loadshape.S npts=2 mult=@shape qmult=[file=shape.csv col=1] action=sngsave
New Generator.G 3 Far debugtrace=yes ! a comment
Generator.G.kw=@kw
? Generator.G.kw
~ pf=0.9
cd C:\\Old
Set voltagebases=[115] datapath=.
CalcV
Buscoords xy.csv
Solve mode=daily number=2
Plot circuit
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    files = {"more.dss": b"New Line.L Source Far", "shape.csv": b"1\n2\n", "xy.csv": b"Far,1,2"}
    write_files(files, folder)
    return folder


def test_commands_and_options_are_the_engines():
    engine = plain_opendss().Executive
    commands = [engine.Command(i + 1).lower() for i in range(engine.NumCommands())]
    options = [engine.Option(i + 1).lower() for i in range(engine.NumOptions())]
    assert (list(COMMANDS.names), list(OPTIONS.names)) == (commands, options)


def test_properties_are_the_engines_and_no_file_is_missed():
    dss = plain_opendss()
    dss("New Circuit.demo")
    for element_class in dss.Basic.Classes():
        # Some elements are incomplete without properties, but they are created all the same.
        with contextlib.suppress(dss.DSSException):
            dss(f"New {element_class}.probe")
        names = [name.lower() for name in dss.Element.AllPropertyNames()]
        key = element_class.lower()
        if words := (
            GUARDED_PROPERTIES | BUS_PROPERTIES | PROTECTIVE_PROPERTIES | DEFINITION_PROPERTIES
        ).get(key):
            assert list(words.names) == names[: len(words.names)]
        risky = {name for name in names if name.endswith(("file", "trace", "dll", "usermodel"))}
        # A relay's trace goes to the event log, in memory.
        if risky and key != "relay":
            assert risky <= set(GUARDED_PROPERTIES[key].names)


def test_abbreviated_modes_are_the_engines():
    dss = plain_opendss()
    modes = "snapshot daily yearly m1 ld1 peakday dutycycle direct mf faultstudy autoadd time junk"
    for word in {mode[:length] for mode in modes.split() for length in (1, 2, 3, 20)}:
        dss(f"Clear\nNew Circuit.demo\nSolve\nSet mode={word}")
        assert solution_mode(word) == dss.Solution.ModeID().lower(), word


@given(st.text("ab1.=, \t()[]\"'/!", max_size=25))
@example("a=(1) ,b=2")
def test_parameters_are_split_as_by_the_engine(text):
    parser = plain_opendss().Parser
    parser.AutoIncrement(False)
    parser.CmdString(text)
    expected = []
    while (pair := (parser.NextParam(), parser.StrValue()))[1]:
        expected.append(pair)
    assert [(name, value) for name, value, _ in parameters(text, {})] == expected


@given(
    buses=st.lists(
        st.text("abXY_9éÉÖß€", min_size=1, max_size=6), min_size=1, max_size=5, unique_by=str.lower
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    form=st.sampled_from(["bus1=s bus2={}.1.2.3", "s {}", 'Bus1 = s, BUS2 = "{}"']),
)
def test_names_survive_any_encoding_and_a_second_reading(folder, buses, encoding, line_end, form):
    lines = [f"New Line.L{i} {form.format(bus)}" for i, bus in enumerate(buses)]
    path = folder / "names.dss"
    path.write_bytes(line_end.join(["New Circuit.c bus1=s ! 20 °C", *lines]).encode(encoding))
    case = read_dss_case(path)
    assert [case.bus_names.get(bus.lower(), bus.lower()) for bus in buses] == buses
    again = read_dss_case(write_files(case.files, folder / "flat"))
    assert (again.bus_names, again.encoding) == (case.bus_names, case.encoding)
    assert again.files[MASTER].endswith(case.files[MASTER].removeprefix(b"Clear\n"))


def reads_or_refuses(folder, data):
    path = folder / "damaged.dss"
    path.write_bytes(data)
    with contextlib.suppress(InputError):
        case = read_dss_case(path)
        assert len(case.origins) == case.files[MASTER].count(b"\n")


@given(
    st.lists(
        st.tuples(st.integers(0, len(SCRIPT)), st.integers(0, 12), st.binary(max_size=4)),
        max_size=6,
    )
)
def test_damaged_bytes_give_no_traceback(folder, cuts):
    data = SCRIPT.encode()
    for start, length, patch in cuts:
        data = data[:start] + patch + data[start + length :]
    reads_or_refuses(folder, data)


@given(st.lists(st.sampled_from([*SCRIPT.split(), *"\n\n\n\n=(\"'@.", "x" * 300]), max_size=40))
def test_shuffled_words_give_no_traceback(folder, words):
    reads_or_refuses(folder, f"New Circuit.c\n{' '.join(words)}".encode())

"""Broken parts that the power flow does not need, faulty shapes, and models past a limit."""

import struct

import pytest
from opendssdirect import dss

from support import plain_opendss, write_files
from varplan.core.cases.opendss import model_files
from varplan.core.cases.opendss.dispensable import without_refused_part
from varplan.core.cases.opendss.flattener import Flattener
from varplan.core.cases.opendss.reader import read_dss_case
from varplan.models.case import MASTER, RefusedLineError
from varplan.models.errors import InputError

FEEDER = """\
New Circuit.t basekv=12.47 bus1=sub
New Line.a bus1=sub bus2=mill
New Load.mill bus1=mill kv=12.47 kw=1500
"""


@pytest.fixture
def read(tmp_path):
    def read(lines, **files):
        write_files({"m.dss": (FEEDER + lines).encode(), **files}, tmp_path)
        return read_dss_case(tmp_path / "m.dss")

    return read


def loaded(case):
    """The case once the real engine takes every line of it."""
    plain_opendss()
    for number, line in enumerate(case.files[MASTER].decode().splitlines(), 1):
        try:
            dss.Text.Command(line)
        except dss.DSSException as error:
            return loaded(
                without_refused_part(case, RefusedLineError("refused", number, str(error)))
            )
    return case


@pytest.mark.parametrize(
    "lines",
    [
        "New Monitor.m _current element=Line.a\n~ mode=1\nMonitor.m.ppolar=no",
        "New EnergyMeter.m Line.gone 1",
        "New LineCode.spare r1=1 colour=red",
        "New LineGeometry.spare nconds=1 nphases=1 cond=1 wire=gone",
        "New Loadshape.spare npts=2\n~ mult=(file=gone.csv)",
        "New LineSpacing.spare detailed=no",
        'Load.mill.spectrum="Gone"\nNew Load.b bus1=mill Spectrum=gone kw=1',
    ],
)
def test_a_broken_part_without_effect_is_left_out(read, lines):
    (warning,) = loaded(read(lines + "\nLoad.mill.kw=7")).warnings
    assert "m.dss, line " in warning
    assert "cannot affect the power flow" in warning
    dss.Loads.Name("mill")
    assert dss.Loads.kW() == 7


@pytest.mark.parametrize(
    "lines",
    [
        "New LineCode.used colour=red\nLine.a.linecode=used",
        "New EnergyMeter.m Line.gone 1\nAllocateLoads",
        "New Load.other bus1=mill colour=red",
        "Edit Loadshape.default colour=red",
    ],
)
def test_a_broken_part_that_may_matter_is_refused(read, lines):
    with pytest.raises(RefusedLineError):
        loaded(read(lines))


def test_many_broken_monitors_take_few_loads(read):
    case = loaded(read("".join(f"New Monitor.m{n} Line.gone\n" for n in range(50))))
    assert len(case.warnings) == 4
    assert "all of the model's other monitors" in case.warnings[-1]


@pytest.mark.parametrize(
    ("shape", "content", "words"),
    [
        ("npts=5 mult=(file=s)", b"1\n2\n3\n\n", "holds only 3 values"),
        ("npts=3 csvfile=s", b"1\r\n\r\n3\r\n", "s, line 2 (1 in all)"),
        ("npts=3 mult=(file=s col=2 header=yes)", b"h,p\n1,1\n2,2\n3,\n", "s, line 4"),
        ("npts=2 mult=(file=s)", b"1\n2\n3\n", "only the first 2 are used"),
        ("npts=3 mult=(file=s)", b"1,2,3\n", "holds only 1 value"),
        ("npts=3 sngfile=s", struct.pack("<2f", 1, 2), "holds only 2 values"),
        ("npts=3\n~ mult=[1 2]", b"", "takes the rest as 0"),
        ("mult=[1 2]", b"", "Put npts=2 first"),
        ("npts=3 mult=(file=s header=yes)", b"p\n1\n2\n3\n\n\n", None),
        ("npts=2 interval=0 dblfile=s", struct.pack("<4d", 0, 1, 5, 2), None),
    ],
)
def test_a_shape_is_used_whole_or_named(read, shape, content, words):
    case = read(f"New Loadshape.day {shape}\nLoad.mill.daily=day", s=content)
    assert [words in warning and "loadshape.day" in warning for warning in case.warnings] == [
        True
    ] * bool(words)


@pytest.mark.parametrize(
    ("content", "words"),
    [(b"kW\n1\n2\n", "s, line 1, has 'kW'"), (b'"1"\n#N/A\n', "s, line 2"), (b"", "no values")],
)
def test_a_shape_that_cannot_be_read_is_refused_at_its_line(read, content, words):
    with pytest.raises(InputError, match=words):
        read("New Loadshape.day npts=2 csvfile=s\nLoad.mill.daily=day", s=content)


def test_a_mapped_shape_is_read_into_memory(read, tmp_path):
    shape = "New Loadshape.day npts=3 MemoryMapping=yes mult=(sngfile=s)"
    case = read(shape, s=struct.pack("<3f", 1, 2, 3))
    plain_opendss(write_files(case.files, tmp_path / "flat"))
    dss.LoadShape.Name("day")
    assert list(dss.LoadShape.PMult()) == [1, 2, 3]


@pytest.mark.parametrize(
    "lines",
    [
        "New Loadshape.s npts=2000000000 mult=[1]",
        "New Loadshape.s (2e3 1e6 *)",
        "New Loadshape.s npts=40000000 mult=[1]",
        "var @n=2e9\nNew XYCurve.s np=@n",
        "New TCC_Curve.s npts=2000000000",
        "New Line.b bus1=mill bus2=far phases=200000",
        "New Transformer.t\n~ windings=1e6",
        "New Capacitor.c bus1=mill numsteps=2000000000",
        "New LineSpacing.s nconds=50000",
    ],
)
def test_an_absurd_count_is_refused(read, lines):
    with pytest.raises(
        InputError, match=r"m.dss, line [45]: .*(npts|phases|windings|numsteps|nconds)="
    ):
        read(lines)


@pytest.fixture
def unparsed(monkeypatch):
    monkeypatch.setattr(Flattener, "_run", lambda *_: pytest.fail("It was parsed."))


def test_doubling_includes_are_refused_unparsed(read, unparsed):
    files = {f"f{n}": f"Redirect f{n + 1}\n".encode() * 2 for n in range(12)}
    with pytest.raises(InputError, match="included again and again"):
        read("Redirect f0", f12=b"Load.mill.kw=1\n" * 4000, **files)


@pytest.mark.parametrize("line", ["Redirect {}\n", "New Loadshape.{0} npts=1 mult=(File={0})\n"])
def test_a_model_past_the_size_limit_is_refused_unparsed(read, unparsed, monkeypatch, line):
    monkeypatch.setattr(model_files, "MAX_MODEL_BYTES", 1500)
    with pytest.raises(InputError, match="passes the limit"):
        read(line.format("a") + line.format("b"), a=b"1\n" * 500, b=b"1\n" * 500)


def test_repeats_through_a_variable_meet_the_same_limit(read, monkeypatch):
    monkeypatch.setattr("varplan.models.bounds.MAX_REPEATED_LINES", 100)
    with pytest.raises(InputError, match="included again and again"):
        read("var @f=leaf\n" + "Redirect @f\n" * 3, leaf=b"Load.mill.kw=1\n" * 60)


@pytest.mark.parametrize(
    "line",
    [
        "New Line.l{0} bus1=mill bus2=b{0}",
        "New Line.l{0} mill b{0}\n~ linecode=three",
        "New Line.l{0} bus1=mill.1 bus2=b{0}.1 linecode=one",
        "New Line.l{0} bus1=mill bus2=b{0}\n~ phases=2",
    ],
)
def test_nodes_are_counted_as_the_engine_counts_them(read, tmp_path, monkeypatch, line):
    codes = "New LineCode.three r1=1\nNew LineCode.one nphases=1\n"
    lines = codes + "".join(line.format(n) + "\n" for n in range(40)) + "MakeBusList"
    read(lines)
    nodes = plain_opendss(tmp_path / "m.dss").Circuit.NumNodes()
    monkeypatch.setattr("varplan.core.cases.opendss.flattener._STATEMENTS_PER_COUNT", 7)
    monkeypatch.setattr("varplan.models.bounds.MAX_NODES", nodes)
    read(lines)
    monkeypatch.setattr("varplan.models.bounds.MAX_NODES", nodes - 1)
    with pytest.raises(InputError, match="more nodes than the limit"):
        read(lines)

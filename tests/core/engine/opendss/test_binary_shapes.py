"""A long shape is parsed once, and gives the numbers that its text gives plain OpenDSS."""

from random import Random

import pytest

from support import plain_opendss
from varplan.core.engine.opendss.session import Session
from varplan.models.solves import RUN_SCRIPT, Deck

ROWS = [f"{Random(n).random():.7f},{Random(-n - 1).random():.17g}" for n in range(1000)]
TEXT = "\n".join(ROWS) + "\n"


def deck(shape, text):
    master = f"New Circuit.c\nNew Loadshape.s {shape}\nNew Loadshape.t npts=2 mult=(1 2)\n"
    files = {RUN_SCRIPT: "Redirect model/master.dss\nSolve\n", "model/master.dss": master}
    files["model/data1_s.csv"] = text
    return Deck({name: content.encode() for name, content in files.items()}, "utf-8", ())


def values(dss):
    dss.LoadShape.Name("s")
    return dss.LoadShape.Npts(), [*dss.LoadShape.PMult()], [*dss.LoadShape.QMult()]


@pytest.mark.parametrize(
    ("shape", "text", "copies"),
    [
        ("npts=1000 mult=(file=data1_s.csv)", TEXT, 1),
        ("npts=1000 mult=(file=data1_s.csv)", TEXT.rstrip(), 1),
        ("npts=700 Pmult=(file=data1_s.csv) qmult=(file=data1_s.csv col=2)", TEXT, 2),
        ("npts=1500 mult=(file=data1_s.csv)", TEXT, 1),
        ("npts=1500 mult=(file=data1_s.csv)", TEXT + "\n\n", 1),
        ("npts=1000 mult=(file=data1_s.csv col=2 header=yes) action=normalize", "p,q\n" + TEXT, 1),
        ("npts=1000 mult=(file=data1_s.csv)", TEXT + "the end\n", 0),
        ("npts=3 mult=(file=data1_s.csv)", "1\n2\n3\n", 0),
    ],
    ids=["whole", "unended", "long", "short", "blank", "heading", "footer", "small"],
)
def test_a_shape_holds_what_plain_opendss_reads(shape, text, copies, tmp_path):
    session = Session(tmp_path / "ours")
    for content in (text, text, text.replace("0.5", "0.25")):
        files = deck(shape, content)
        session.load(files)
        for name, data in files.files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_bytes(data)
        assert values(session.dss) == values(plain_opendss(tmp_path / "model" / "master.dss"))
        assert session.dss.Circuit.Name() == "c"
        assert (tmp_path / "ours/model/master.dss").read_text().count("dblfile") == copies

import hashlib

import pytest

from command_line import FEEDER, write_master
from varplan.core.cases.load import load_case
from varplan.models.errors import InputError

MATPOWER = """\
function mpc = two
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 12.47 1 1.1 0.9; 2 1 1 0.5 0 0 1 1 0 12.47 1 1.1 0.9];
mpc.gen = [1 0 0 10 -10 1 100 1 10 0];
mpc.branch = [1 2 0.5 1 0 0 0 0 0 0 1];
"""


@pytest.mark.parametrize("name", ["Master.DSS", "feeder.txt", "feeder"])
def test_an_opendss_script_may_have_any_extension(tmp_path, name):
    case = load_case(str(write_master(tmp_path, name=name)))
    assert not case.translated
    assert b"New Load.mill" in case.files["master.dss"]


@pytest.mark.parametrize("name", ["two.m", "TWO.M", "two.m.txt"])
def test_a_matpower_case_is_translated_and_its_file_is_digested(tmp_path, name):
    path = write_master(tmp_path, MATPOWER, name, "utf-16")
    case = load_case(str(path))
    assert case.translated
    assert case.digests == {name: hashlib.sha256(path.read_bytes()).hexdigest()}


def test_half_a_cdf_file_is_reported_as_cdf(tmp_path):
    path = write_master(tmp_path, "title\nBRANCH DATA FOLLOWS\n-999\n", "case.txt")
    with pytest.raises(InputError, match="Common Data Format"):
        load_case(str(path))


def test_a_study_that_notepad_renamed_is_recognised(tmp_path):
    with pytest.raises(InputError, match="looks like a study"):
        load_case(str(write_master(tmp_path, 'case = "demo"', "study.toml.txt")))


def test_a_built_in_name_wins_over_a_file_unless_that_has_a_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_master(tmp_path, FEEDER, "ieee14")
    assert load_case("IEEE14").translated
    assert not load_case("./ieee14").translated


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("ieee41", "Did you mean 'ieee14'"),
        ("Mastr.dss", "Did you mean 'Master.dss'"),
        ("north/mastr.dss", "Did you mean 'Master.dss'"),
        ("north", "is a folder.*Master.dss"),
        ("", "No case is named"),
        ("x" * 5000, "does not exist"),
    ],
    ids=lambda text: text[:20],
)
def test_a_wrong_name_gets_the_nearest_right_one(tmp_path, monkeypatch, case, message):
    monkeypatch.chdir(tmp_path)
    write_master(tmp_path)
    write_master(tmp_path / "north")
    with pytest.raises(InputError, match=message):
        load_case(case)

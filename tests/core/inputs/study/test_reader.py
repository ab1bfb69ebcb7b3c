import contextlib
import tempfile
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from varplan.core.inputs.study.reader import make_study
from varplan.core.inputs.study.settings import SETTINGS, TABLES
from varplan.core.inputs.study.writer import study_toml
from varplan.models.bank import BankSpec
from varplan.models.errors import InputError
from varplan.models.study import Study

STUDY = """\
case = "ieee14"  # café
sizes = [150, 300]
max_banks = 2
currency = "€"
pin = ["14:150"]

[genetic]
population = 10

[checks]
enforce = ["resonance"]
"""


def read(folder, text, encoding="utf-8", **overrides):
    (folder / "study.toml").write_bytes(text.encode(encoding))
    return make_study(str(folder / "study.toml"), overrides)


def problems(folder, text, **overrides):
    with pytest.raises(InputError) as refusal:
        read(folder, text, **overrides)
    return refusal.value.problems


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_any_usual_encoding_reads_alike(tmp_path, encoding, line_end):
    assert read(tmp_path, STUDY.replace("\n", line_end), encoding) == Study(
        case="ieee14",
        sizes=(150, 300),
        max_banks=2,
        currency="€",
        pin=(BankSpec(bus="14", kvar=150),),
        genetic={"population": 10},
        checks={"enforce": ("resonance",)},
    )


def test_a_word_processors_quotes_and_spaces_are_read(tmp_path):
    study = read(tmp_path, "case\xa0= \u201cieee14\u201d\nmode = 'Mixed'")
    assert (study.case, study.mode) == ("ieee14", "mixed")


def test_a_flag_overrides_the_file_and_leaves_the_rest_of_its_table(tmp_path):
    study = read(tmp_path, STUDY, max_banks="3", genetic={"elitism": "1"}, sizes="600, 900")
    assert (study.max_banks, study.sizes) == (3, (600, 900))
    assert (study.genetic.population, study.genetic.elitism) == (10, 1)


def test_a_flag_replaces_a_bad_value_and_the_files_load_levels(tmp_path):
    text = 'case = "demo"\nvmin = -1\nload_levels = [{multiplier = 1, hours = 10}]'
    study = read(tmp_path, text, vmin="0.9", horizon="daily")
    assert (study.vmin, study.load_levels) == (0.9, ())


def test_all_problems_come_together_with_their_lines(tmp_path):
    text = """\
case = "ieee14"
max_bank = 3
sizes = [150, -300]
energy_price = nan
mode = "automatc"
vmin = 1.06
budget = 12,000
objective = losses
seed = true
[genetic]
population = "many"
"""
    expected = [
        "line 2: max_bank is not a setting. Did you mean 'max_banks'?",
        "line 3: sizes holds -300. Give a number above 0.",
        "line 4: energy_price is nan. Give a finite number.",
        "line 5: mode is 'automatc'. Did you mean 'automatic'?",
        "line 6: vmin is 1.06 and vmax is 1.05.",
        "line 7: 'budget = 12,000' is not valid TOML. Write a number like 1200",
        "line 8: 'objective = losses' is not valid TOML. Put text in quotes",
        "line 9: seed is true",
        "line 11: genetic.population is 'many'. Give a whole number.",
    ]
    for problem, words in zip(problems(tmp_path, text), expected, strict=True):
        assert problem.startswith(f"{tmp_path / 'study.toml'}, {words}")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("max-banks = 3", "Did you mean 'max_banks'?"),
        ("Max_Banks = 3", "Did you mean 'max_banks'?"),
        ("population = 3", "It belongs in the [genetic] table."),
        ("[checks]\nvmin = 0.9", "line 3: checks.vmin is not a setting. It belongs at the top"),
        ("[genetic]\nenforse = []", "Did you mean 'enforce'? It belongs in the [checks] table."),
        ("[genetik]\npopulation = 3", "Did you mean 'genetic'?"),
        ("[checks]\nenforce = ['resonanse']", "Did you mean 'resonance'?"),
        ("[[load_levels]]\nmultiplier = 1\nhours = 0", "line 4: load_levels.hours is 0"),
        ("[[load_levels]]\nmultiplier = 1\nhuors = 9", "Did you mean 'hours'?"),
        ("[[load_levels]]\nmultiplier = 1\nhours = 9\nseed = 2", "It belongs at the top"),
        ("pin = ['671']", "is not BUS:KVAR[:MODE[:STEPS]]"),
        ("pin = [{bus = 671, kvar = 300, mode = 'fixd'}]", "Did you mean 'fixed'?"),
        ("sizes = []", "Give at least one"),
        ("sizes = '600,1,200'", "one size or two"),
        ("sizes = [150", "left open"),
        ("seed = 1\nseed = 2", "line 3: 'seed = 2' is not valid TOML. It is given twice"),
        ("thorough = True", "small letters"),
        ("format_version = 3\nnew_key = 1", "from a newer varplan"),
        ("candidates = 'buses.txt'", "buses.txt does not exist"),
    ],
)
def test_a_fault_is_named_with_its_remedy(tmp_path, line, message):
    assert message in "\n".join(problems(tmp_path, f'case = "ieee14"\n{line}'))


def test_a_name_that_the_system_could_not_decode_is_refused_with_its_cause():
    with pytest.raises(InputError, match="PYTHONUTF8"):
        make_study("M\udcfchle.dss", {})


def test_a_study_needs_a_case(tmp_path):
    assert "case is missing" in problems(tmp_path, "max_banks = 1")[0]


def test_an_invalid_limit_raises_no_false_conflict(tmp_path):
    (problem,) = problems(tmp_path, 'case = "demo"\nvmin = 1.06\nvmax = "high"')
    assert "vmax is 'high'" in problem


def test_a_flags_problem_names_the_flag_and_not_the_file(tmp_path):
    found = problems(tmp_path, STUDY, max_banks="-1", genetic={"mutation_rate": "2"}, vmin="1.1")
    assert found == (
        "--max-banks is '-1'. Give 0 or more.",
        "--mutation-rate is '2'. Give 1 or less.",
        "--vmin: vmin is 1.1 and vmax is 1.05. Put vmin below vmax.",
    )


@pytest.mark.parametrize(
    "written", [r'"..\feeders\new.dss"', r"'..\FEEDERS\NEW.DSS'", r'"..\\feeders\\New.dss"']
)
def test_paths_start_at_the_study_and_may_be_written_as_on_windows(tmp_path, written):
    for folder in ("Feeders", "studies"):
        (tmp_path / folder).mkdir()
    for file in ("Feeders/New.dss", "studies/Load.csv"):
        (tmp_path / file).touch()
    study = read(tmp_path / "studies", f'case = {written}\nprofile = "load.CSV"')
    assert Path(study.case).samefile(tmp_path / "Feeders/New.dss")
    assert study.profile.samefile(tmp_path / "studies/Load.csv")


def test_a_flags_path_starts_at_the_working_directory(tmp_path):
    assert read(tmp_path, STUDY, catalog="prices.csv").catalog == Path("prices.csv")


@pytest.mark.parametrize("written", ['["007", 671]', '"007, 671"', '"Buses.txt"'])
def test_buses_come_as_a_list_as_text_or_from_a_file(tmp_path, written):
    (tmp_path / "buses.txt").write_text("007\n671\n", encoding="utf-8")
    study = read(tmp_path, f'case = "demo"\ncandidates = {written}\nexclude = {written}')
    assert study.candidates == study.exclude == ("007", "671")


def test_a_setting_has_one_name_across_the_tables():
    fields = sum(len(model.model_fields) for model in (Study, *TABLES.values()))
    assert len(SETTINGS) == fields - len(TABLES)


names = st.text(st.characters(codec="utf-8"), min_size=1, max_size=8)
kvar = st.floats(1e-3, 1e7)
banks = st.lists(
    st.builds(BankSpec, bus=names, kvar=kvar, mode=st.sampled_from([None, "automatic"])), max_size=4
)
studies = st.builds(
    Study,
    case=st.sampled_from(["ieee14", "demo"]),
    preset=st.sampled_from(["utility", "peak", "classic"]),
    currency=names,
    energy_price=st.floats(0, 1e9),
    budget=st.none() | st.floats(0, 1e9),
    sizes=st.lists(kvar, min_size=1, max_size=5),
    max_banks=st.integers(4, 200),
    candidates=st.none() | st.lists(names, min_size=1, max_size=4),
    exclude=st.lists(names, max_size=3),
    pin=banks,
    banks=st.none() | banks,
    load_levels=st.lists(
        st.fixed_dictionaries({"multiplier": st.floats(0, 2), "hours": st.integers(1, 900)}),
        max_size=4,
    ),
    seed=st.integers(0, 2**63 - 1),
    genetic=st.fixed_dictionaries({"crowding": st.booleans(), "stagnation": st.integers(1, 9)}),
)


@given(studies)
def test_a_written_study_reads_back_the_same(study):
    with tempfile.TemporaryDirectory() as folder:
        assert read(Path(folder), study_toml(study, Path(folder)).decode()) == study


@given(st.lists(st.tuples(st.integers(0, len(STUDY)), st.binary(max_size=4)), max_size=5))
def test_damage_gives_a_study_or_a_message(edits):
    data = bytearray(STUDY.encode())
    for place, junk in edits:
        data[place : place + 2] = junk
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "study.toml").write_bytes(data)
        try:
            assert make_study(str(Path(folder, "study.toml")), {}).vmin is None
        except InputError as error:
            assert all("study.toml" in problem for problem in error.problems)


@pytest.mark.parametrize("name", [*SETTINGS, *TABLES])
def test_any_setting_takes_any_kind_of_value_without_a_traceback(tmp_path, name):
    key = ".".join(SETTINGS[name].key) if name in SETTINGS else name
    case = "" if name == "case" else 'case = "demo"\n'
    odd = ['""', r'"\u0000"', f'"{"x" * 5000}"', "-1", "inf", "9" * 400, "true", "1979-05-27"]
    refused = 0
    for value in [*odd, "[]", "[[1]]", "[true]", "{}", "{a = 1}", "[{a = 1}]", '["a", 1.5]']:
        refused += 1
        with contextlib.suppress(InputError):
            read(tmp_path, f"{case}{key} = {value}")
            refused -= 1
    assert refused >= 8

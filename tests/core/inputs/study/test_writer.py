"""Whatever varplan writes as a study reads back as that study."""

from pathlib import Path

from hypothesis import example, given, settings
from hypothesis import strategies as st

from varplan.core.inputs.study.reader import make_study, read_study
from varplan.core.inputs.study.writer import study_toml
from varplan.models.study import Study

AWKWARD = st.text(" \"'#=[]{}\n\r\t\x08\x0c\x1b\x7f\x85\u2028“”\xa0énu0", max_size=8)


def stored(study, folder):
    (folder / "study.toml").write_bytes(study_toml(study, folder))
    return folder / "study.toml"


@settings(max_examples=80, deadline=None, derandomize=True)
@given(AWKWARD)
@example('"#')
@example('"\n')
def test_any_name(tmp_path_factory, text):
    folder = tmp_path_factory.getbasetemp().resolve()
    name = f"a{text}b"
    study = Study(
        case=str(folder / f"{name}.dss"),
        profile=folder / f"{name}.csv",
        currency=text,
        candidates=(name, f"{name}\\n"),
        pin=({"bus": name, "kvar": 300},),
        actions=({"kind": "remove", "element": name},),
    )
    assert read_study(stored(study, folder), folder) == study


def test_a_setting_that_is_taken_away_from_a_preset(tmp_path):
    study = make_study("demo", {"preset": "utility", "max_operations": "unset"})
    study = study.model_copy(update={"voltage_standard": None})
    assert study.max_operations is None
    assert read_study(stored(study, tmp_path), tmp_path) == study


def test_the_defaults_in_a_runs_study_do_not_override_a_new_preset_or_standard(tmp_path):
    chosen = {
        "preset": "peak",
        "energy_price": 0.2,
        "mode": "automatic",
        "genetic": {"population": 8},
    }
    path = stored(make_study("demo", chosen), tmp_path)
    for flags in ({"preset": "utility"}, {"voltage_standard": "prodist"}):
        assert make_study(str(path), flags) == make_study("demo", chosen | flags)
    mine = Path(tmp_path, "mine.toml")
    mine.write_text('case = "demo"\nhorizon = "snapshot"', encoding="utf-8")
    assert make_study(str(mine), {"preset": "utility"}).horizon == "snapshot"

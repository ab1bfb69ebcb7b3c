"""`enforce` adds to the preset's checks, and `waive` takes from them."""

import pytest

from varplan.core.inputs.study.reader import make_study, restudy
from varplan.core.inputs.study.writer import study_toml
from varplan.models.errors import InputError
from varplan.models.study import Study

USUAL = set(Study(case="demo").checks.enforce)
IN_0_2 = {"voltage-step", "bank-voltage", "leading-pf", "back-to-back", "load-sensitivity"}
IN_0_2 |= {"regulator-band", "tap-changes"}
OLD = "format_version = 1\npreset = 'utility'\n"


@pytest.mark.parametrize(
    ("text", "flags", "expected"),
    [
        ("", {"enforce": "Resonance"}, USUAL | {"resonance"}),
        ("[checks]\nenforce = []", {}, USUAL),
        ("", {"waive": "leading-pf,resonance"}, USUAL - {"leading-pf"}),
        ("preset = 'peak'", {"enforce": "leading-pf", "waive": "tap-changes"}, {"leading-pf"}),
        ("[checks]\nwaive = ['leading-pf']", {"enforce": "leading-pf"}, USUAL),
        ("[checks]\nenforce = ['resonance']", {"waive": "resonance"}, USUAL),
        (
            "[checks]\nenforce = ['resonance']\nwaive = ['leading-pf']",
            {"enforce": "source-energy", "waive": "tap-changes"},
            USUAL - {"leading-pf", "tap-changes"} | {"resonance", "source-energy"},
        ),
        (OLD, {}, IN_0_2),
        (f"{OLD}[checks]\nenforce = []", {}, set()),
        (f"{OLD}[checks]\nenforce = ['resonance']", {}, {"resonance"}),
        (f"{OLD}[checks]\nenforce = []", {"enforce": "leading-pf"}, {"leading-pf"}),
        ("format_version = 1\n[checks]\nenforce = ['resonance']", {}, {"resonance"}),
    ],
)
def test_the_enforced_checks_are_those_asked_for_and_read_back(text, flags, expected, tmp_path):
    path = tmp_path / "study.toml"
    path.write_text(f"case = 'demo'\n{text}", encoding="utf-8")
    study = make_study(str(path), {"checks": flags} if flags else {})
    assert set(study.checks.enforce) == expected
    assert restudy(study, {}) == study
    path.write_bytes(study_toml(study, tmp_path))
    assert make_study(str(path), {}) == study


def test_another_preset_keeps_only_the_checks_that_the_user_added():
    study = make_study("demo", {"checks": {"enforce": "resonance"}})
    assert restudy(study, {"preset": "peak"}).checks.enforce == ("resonance",)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"enforce": "resonance", "waive": "resonance"}, "both name resonance"),
        ({"waive": "leading_pf"}, "Did you mean 'leading-pf'"),
    ],
)
def test_a_check_that_is_misnamed_or_named_twice_is_refused(flags, words):
    with pytest.raises(InputError, match=words):
        make_study("demo", {"checks": flags})

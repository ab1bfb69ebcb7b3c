"""The pages that list settings, fields and limits keep in step with the code."""

import re

import pytest

from support import ROOT
from varplan.core import api
from varplan.core.inputs.study.settings import SETTINGS
from varplan.core.report.tables import PLAN_COLUMNS
from varplan.models import bounds
from varplan.models.result import Figures, Result


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def test_the_study_page_has_every_setting_with_its_default_choices_and_flag():
    tables = page("study-file.md").partition("## Case")[2]
    rows = re.findall(r"^\| `(\w+)`( †)? \| (.+?) \| (.+) \|$", tables, re.M)
    assert sorted(name for name, *_ in rows) == sorted(SETTINGS)
    for name, no_flag, default, meaning in rows:
        setting = SETTINGS[name]
        assert bool(no_flag) != bool(setting.field.description), name
        choices = () if "those of `enforce`" in meaning else setting.choices
        assert all(f"`{choice}`" in meaning for choice in choices), name
        if isinstance(setting.field.default, str | int | float):
            assert default == f"`{str(setting.field.default).lower().removesuffix('.0')}`", name
        elif not (setting.is_list and setting.field.default):
            assert not default.startswith("`"), name


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("outputs.md", [*Result.model_fields, *Figures.model_fields, *PLAN_COLUMNS]),
        ("api.md", api.__all__),
    ],
)
def test_a_page_names_all_that_is_public(name, words):
    assert [word for word in words if not re.search(rf"`{word}[`(]", page(name))] == []


def test_the_feeder_page_states_every_size_limit():
    limits = {name: value for name, value in vars(bounds).items() if name.startswith("MAX_")}
    stated = [f"{v // 2**20:,} MB" if "BYTES" in name else f"{v:,}" for name, v in limits.items()]
    assert [limit for limit in stated if f"| {limit} |" not in page("feeders.md")] == []

"""pyproject.toml names all that the wheel must hold. scripts/check_package.py builds it."""

import tomllib
from fnmatch import fnmatch

from support import ROOT

SETUPTOOLS = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"][
    "setuptools"
]
SOURCE = [
    path.relative_to(ROOT)
    for layer in ("cli", "core", "models")
    for path in (ROOT / layer).rglob("*")
    if path.is_file() and "__pycache__" not in path.parts and not path.name.startswith(".")
]


def test_every_folder_of_the_source_is_a_listed_package():
    folders = {".".join(("varplan", *path.parent.parts)) for path in SOURCE}
    assert sorted(SETUPTOOLS["packages"]) == sorted({"varplan", *folders})


def test_every_other_file_is_package_data():
    patterns = ["*.py", *SETUPTOOLS["package-data"]["*"]]
    assert [p for p in SOURCE if not any(fnmatch(p.name, each) for each in patterns)] == []

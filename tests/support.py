"""What the tests share: the public data, and a plain OpenDSS that owes nothing to varplan."""

import json
import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
DATA = SHARED / "data"

# In CI a missing folder fails these tests, so that they cannot go unrun.
needs_data = pytest.mark.skipif(
    not DATA.is_dir() and not os.environ.get("VARPLAN_REQUIRE_DATA"),
    reason="needs the public feeders in ../shared/data",
)


def reference():
    path = SHARED / "reference.json"
    return json.loads(path.read_text(encoding="utf-8")) if path.is_file() else {}


def plain_opendss(*scripts):
    """A cleared engine that has run the given script files."""
    from opendssdirect import dss

    dss.Basic.AllowChangeDir(False)
    dss.Basic.AllowEditor(False)
    dss("Clear\nSet DefaultBaseFrequency=60")
    for script in scripts:
        dss(f'Redirect "{script}"')
    return dss


def write_files(files, folder):
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return folder / "master.dss"

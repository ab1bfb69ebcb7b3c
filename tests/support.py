"""What the tests share: the public data, and a plain OpenDSS that owes nothing to varplan."""

import ctypes
import os
import platform
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from public_data import DATA, reference
from varplan.core.inputs.study.reader import make_study

__all__ = [
    "DATA",
    "REFEREE",
    "ROOT",
    "UNDER_WINE",
    "needs_data",
    "needs_epri",
    "peak_study",
    "plain_opendss",
    "reference",
    "write_files",
]

ROOT = Path(__file__).resolve().parents[1]
REFEREE = ROOT / "scripts" / "referee.py"
UNDER_WINE = sys.platform == "win32" and hasattr(ctypes.CDLL("ntdll"), "wine_get_version")

# In CI a missing folder fails these tests, so that they cannot go unrun.
needs_data = pytest.mark.skipif(
    not DATA.is_dir() and not os.environ.get("VARPLAN_REQUIRE_DATA"),
    reason="needs the public feeders. Get them with: python scripts/public_data.py",
)


needs_epri = pytest.mark.skipif(
    not find_spec("py_dss_interface")
    and sys.platform != "win32"
    and (sys.platform, platform.machine()) != ("linux", "x86_64"),
    reason="EPRI builds its engine only for Windows, and for Linux on x86-64",
)


def peak_study(case, settings):
    """Under the `peak` preset, which is the quickest to solve, unless `settings` name another."""
    return make_study(str(case), {"preset": "peak", **settings})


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

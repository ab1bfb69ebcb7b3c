"""Drive varplan as a user does, on a feeder that solves in no time."""

import contextlib
import json
import os
import signal
import subprocess
import sys
from itertools import pairwise

from typer.testing import CliRunner

from varplan.cli.main import app

COMMAND = (sys.executable, "-P", "-m", "varplan")

FEEDER = """\
Clear
New Circuit.tiny basekv=12.47 pu=1.03 bus1=sub mvasc3=200 mvasc1=210
New Linecode.overhead nphases=3 r1=0.3 x1=0.6 r0=0.7 x0=1.8 c1=0 c0=0 units=km normamps=400
New Line.a bus1=sub bus2=town linecode=overhead length=2 units=km
New Line.b bus1=town bus2=mill linecode=overhead length=3 units=km
New Loadshape.day npts=4 interval=6 mult=(0.3 1 0.9 0.4)
New Load.town bus1=town kv=12.47 kw=1200 kvar=600 daily=day
New Load.mill bus1=mill kv=12.47 kw=1500 kvar=1400 daily=day
Set voltagebases=[12.47]
CalcVoltageBases
"""


def write_master(folder, text=FEEDER, name="Master.dss", encoding="utf-8"):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


def under_peak(words):
    """The command under `--preset peak`, which is the quickest to solve.

    `plan`, and a command that names a preset, a run or a study file, stay as they are.
    """
    words = list(map(str, words))
    studies = {"optimize", "evaluate", "inspect", "fleet", "experiment"} & set(
        words[1:2] if words[:1] in (["-v"], ["--verbose"]) else words[:1]
    )
    files = [w for before, w in pairwise(words) if w.endswith(".toml") and before != "--compare"]
    if not studies or files or {"--preset", "--plan"} & set(words):
        return words
    at = words.index(studies.pop()) + 1
    return [*words[:at], "--preset", "peak", *words[at:]]


def varplan(*words, exit_code=0):
    """In this process, which saves the imports. The engine is still a process of its own."""
    done = CliRunner().invoke(app, under_peak(words), env={"COLUMNS": "80"})
    assert done.exit_code == exit_code, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def varplan_process(*words, cwd=None, exit_code=0, env=None, **options):
    done = subprocess.run(
        [*COMMAND, *under_peak(words)],
        cwd=cwd,
        env=os.environ | (env or {}),
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        timeout=900,
        **options,
    )
    assert done.returncode == exit_code, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


@contextlib.contextmanager
def hearing_ctrl_c():
    """For starting a process. A background job ignores Ctrl-C, and its children would too."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def result_of(folder):
    return json.loads((folder / "result.json").read_text(encoding="utf-8"))


def plan_of(folder):
    result = result_of(folder)
    return result["banks"], result["base"], result["plan"]


def snapshot(folder):
    """Every file's content, to prove that nothing changed."""
    return {
        path.relative_to(folder).as_posix(): path.is_file() and path.read_bytes()
        for path in folder.rglob("*")
    }

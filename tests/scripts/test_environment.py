"""When the one-line commands install, and what they say on an old Python."""

import runpy
import sys

import pytest

import environment
from support import ROOT


@pytest.mark.parametrize("script", ["run.py", "check.py"])
def test_an_old_python_is_told_what_is_needed(script, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match=r"Python 3\.11 or later"):
        patch.setattr(sys, "version_info", (3, 10, 13))
        runpy.run_path(str(ROOT / "scripts" / script))


def test_pip_runs_only_when_something_has_changed(tmp_path, monkeypatch):
    installs, settings = [], tmp_path / "pyproject.toml"

    def succeeds(*command, quiet=False):
        if "install" in command:
            installs.append(command[-1])
        return "install" not in command or settings.read_text() != "broken"

    monkeypatch.setattr(environment, "ROOT", tmp_path)
    monkeypatch.setattr(environment, "VENV", tmp_path)
    monkeypatch.setattr(environment, "program", lambda _: settings)
    monkeypatch.setattr(environment, "_succeeds", succeeds)
    settings.write_text("first")
    for extras in ((), (), ("test",), ("lint",), ("test",), ()):
        environment.prepare(*extras)
    assert installs == [".", ".[test]", ".[lint]"]

    settings.write_text("second")
    environment.prepare()
    environment.prepare("test")
    assert installs[3:] == [".", ".[test]"]

    settings.write_text("broken")
    for _ in range(2):
        with pytest.raises(SystemExit, match="pip could not install"):
            environment.prepare()

"""Run ruff, strict mypy and the check of the import layers, installing them if need be.

python scripts/lint.py
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from environment import ROOT, prepare, program

LAYERS = ("cli", "core", "models")


def passes(title: str, *arguments: str | Path, folder: Path = ROOT) -> bool:
    print(f"== {title}", flush=True)
    return subprocess.call([program("python"), *arguments], cwd=folder) == 0


def main() -> int:
    prepare("lint", "cluster")
    settings = ROOT / "pyproject.toml"
    with tempfile.TemporaryDirectory() as scratch:
        # mypy cannot see that core/ installs as varplan.core, so it is given that layout.
        mapped = Path(scratch)
        for layer in LAYERS:
            shutil.copytree(ROOT / layer, mapped / "varplan" / layer)
        for module in ROOT.glob("__*__.py"):
            shutil.copy(module, mapped / "varplan")
        mypy = ["-m", "mypy", "--config-file", settings, "--cache-dir", ROOT / ".mypy_cache"]
        linter = "from importlinter.cli import lint_imports_command; lint_imports_command()"
        results = [
            passes("ruff check", "-m", "ruff", "check"),
            passes("ruff format", "-m", "ruff", "format", "--check"),
            passes("mypy", *mypy, "--package=varplan", folder=mapped),
            passes("import layers", "-c", linter, settings, "--no-logo", folder=mapped),
        ]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())

"""Check varplan as users get it, each time in an empty environment outside the checkout.

    python scripts/check_package.py [wheel] [git] [lowest]

wheel   Build the wheel from the source archive, compare it with the source, install it, run it.
git     Install the last commit from a git URL with pip, and run it.
lowest  Install the oldest declared version of every dependency, and run the tests.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import tomllib
import zipfile
from pathlib import Path

from environment import PYTEST, ROOT, prepare, program

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
LAYERS = ("cli", "core", "models")
PACKAGED = (*LAYERS, ":(glob)__*__.py", "py.typed")
RUN_FILES = ("result.json", "banks.dss", "run.dss", "banks.csv", "study.toml", "report.html")
UV = (program("python"), "-m", "uv", "--quiet")


def run(*command: str | Path, folder: Path, capture: bool = False) -> str:
    """A PYTHONPATH could lend the install what it lacks, so it is left out."""
    clean = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    stdout = subprocess.PIPE if capture else None
    done = subprocess.run(command, cwd=folder, env=clean, stdout=stdout, encoding="utf-8")
    require(done.returncode == 0, f"exit {done.returncode} from {' '.join(map(str, command))}")
    return done.stdout or ""


def require(holds: object, failure: str) -> None:
    if not holds:
        sys.exit(f"Package check failed: {failure}")


def empty_environment(folder: Path, *options: str) -> Path:
    run(sys.executable, "-m", "venv", *options, "venv", folder=folder)
    return program("python", folder / "venv")


def use_as_installed(folder: Path) -> None:
    varplan, python = (program(name, folder / "venv") for name in ("varplan", "python"))
    version = run(varplan, "--version", folder=folder, capture=True)
    require(PROJECT["version"] in version, f"--version printed {version!r}")
    for case, *options in (("ieee14", "--preset", "classic"), ("demo",)):
        run(varplan, "optimize", case, *options, "--out", case, folder=folder)
        missing = [name for name in RUN_FILES if not (folder / case / name).is_file()]
        require(not missing, f"the run of {case} lacks {missing}")
        result = json.loads((folder / case / "result.json").read_bytes())
        require(result["plan"]["loss_kw"] < result["base"]["loss_kw"], f"no saving on {case}")
    probe = f"from importlib.util import find_spec; print(*filter(find_spec, {LAYERS}))"
    strays = run(python, "-c", probe, folder=folder, capture=True).strip()
    require(not strays, f"top-level packages were installed: {strays}")


def check_wheel(folder: Path) -> None:
    run(*UV, "build", "--python", sys.executable, "--out-dir", folder, ROOT, folder=folder)
    (wheel,) = folder.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    listing = ("git", "ls-files", "--cached", "--others", "--exclude-standard", *PACKAGED)
    source = {f"varplan/{name}" for name in run(*listing, folder=ROOT, capture=True).splitlines()}
    require(source <= packed, f"the wheel lacks {sorted(source - packed)}: see pyproject.toml")
    require(packed <= source, f"the wheel also holds {sorted(packed - source)}")
    python = empty_environment(folder, "--without-pip")
    run(*UV, "pip", "install", "--python", python, wheel, folder=folder)
    use_as_installed(folder)


def check_git(folder: Path) -> None:
    python = empty_environment(folder)
    run(python, "-m", "pip", "install", "--quiet", f"git+{ROOT.as_uri()}", folder=folder)
    use_as_installed(folder)


def check_lowest(folder: Path) -> None:
    python = empty_environment(folder, "--without-pip")
    # Unlike pip, uv compiles nothing unless asked. Under PYTHONDONTWRITEBYTECODE every process
    # that a test starts would then compile its imports again.
    install = (*UV, "pip", "install", "--compile-bytecode", "--python", python)
    declared = ("--requirements", ROOT / "pyproject.toml", "--extra", "test", "--extra", "cluster")
    run(*install, "--resolution", "lowest-direct", *declared, folder=folder)
    run(*install, "--no-deps", "--editable", ROOT, folder=folder)

    # The resolver moves up without a word when a bound cannot be had, which leaves it untested.
    probe = "import sys, importlib.metadata as m; print(m.version(sys.argv[1]))"
    for requirement in (*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["cluster"]):
        bounded = re.match(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)", requirement)
        if not bounded:
            sys.exit(f"Package check failed: {requirement} has no lower bound")
        found = run(python, "-c", probe, bounded[1], folder=folder, capture=True).strip()
        same = re.fullmatch(re.escape(bounded[2]) + r"(\.0)*", found)
        require(same, f"{requirement} is declared, but the oldest that installs is {found}")
    run(python, *PYTEST, "-q", folder=ROOT)


CHECKS = {"wheel": check_wheel, "git": check_git, "lowest": check_lowest}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="default: all three")
    names = parser.parse_args().names or list(CHECKS)
    if unknown := [name for name in names if name not in CHECKS]:
        parser.error(f"there is no check '{unknown[0]}'. Choose from {', '.join(CHECKS)}.")
    prepare("lint")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for name in names:
        print(f"== package: {name}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            CHECKS[name](Path(folder))
    print(f"Package checks passed: {', '.join(names)}")


if __name__ == "__main__":
    main()

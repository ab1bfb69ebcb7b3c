"""Keep varplan installed in the checkout's own .venv, and run programs from there.

Only the standard library is used, since nothing else is installed yet.
"""

import hashlib
import os
import signal
import subprocess
import sys
from pathlib import Path
from typing import NoReturn

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
# -P keeps the checkout off the path, where `core` and `models` would import by those names.
# The timeout ends a test that hangs, and shows where.
PYTEST = ("-P", "-m", "pytest", "-nauto", "--maxprocesses=8", "--dist=worksteal", "--timeout=600")
if os.name == "nt":  # the handler would print every exception that the engine itself catches
    PYTEST += ("-p", "no:faulthandler")


def program(name: str, venv: Path = VENV) -> Path:
    return venv / "Scripts" / f"{name}.exe" if os.name == "nt" else venv / "bin" / name


def prepare(*extras: str) -> None:
    """Install varplan with these extras, unless that is done.

    The install is editable, so it follows the source. It is made again when pyproject.toml
    changes or the checkout moves.
    """
    state = os.fsencode(ROOT) + (ROOT / "pyproject.toml").read_bytes()
    wanted = {hashlib.sha256(state).hexdigest(), *extras}
    stamp = VENV / "varplan-installed.txt"
    installed = set(stamp.read_text(encoding="ascii").split()) if stamp.is_file() else set()
    if wanted <= installed and program("python").exists() and program("varplan").exists():
        return

    print(f"Installing varplan in {VENV}. The first time takes a minute.", file=sys.stderr)
    try:
        _make_venv()
        target = f".[{','.join(extras)}]" if extras else "."
        pip = [program("python"), "-m", "pip", "--disable-pip-version-check", "--quiet"]
        if not _succeeds(*pip, "install", "--editable", target):
            sys.exit("pip could not install varplan. Mend what it reports above, and try again.")
    except KeyboardInterrupt:
        sys.exit(130)
    kept = installed if wanted - set(extras) <= installed else set()
    stamp.write_text("\n".join(sorted(wanted | kept)), encoding="ascii")


def _make_venv() -> None:
    python = program("python")
    if _succeeds(python, "-c", "import sys; sys.exit(sys.version_info < (3, 11))", quiet=True):
        has_pip = _succeeds(python, "-m", "pip", "--version", quiet=True)
        if has_pip or _succeeds(python, "-m", "ensurepip", quiet=True):
            return
    # Only a folder that is a virtual environment may be emptied.
    clear = ["--clear"] if (VENV / "pyvenv.cfg").is_file() else []
    if not _succeeds(sys.executable, "-m", "venv", *clear, VENV):
        sys.exit(
            f"Python could not make {VENV}. Check that you may write there. On Debian and Ubuntu,"
            " install the package python3-venv."
        )


def _succeeds(*command: str | Path, quiet: bool = False) -> bool:
    # Standard output is kept for varplan's results, which a user may be piping.
    output = subprocess.DEVNULL if quiet else sys.stderr
    try:
        return subprocess.call(command, cwd=ROOT, stdout=output, stderr=output) == 0
    except OSError:
        return False


def hand_over(name: str, *arguments: str) -> NoReturn:
    """Become a program of the .venv: it gets the terminal and Ctrl-C, and gives the exit code."""
    command = [str(program(name)), *arguments]
    if os.name != "nt":
        os.execv(command[0], command)
    # Windows has no exec. Ctrl-C reaches the child too, and it needs time to save its work.
    signal.signal(signal.SIGINT, lambda *_: None)
    sys.exit(subprocess.call(command))

"""Where a whole command's processor time goes, by py-spy's samples of all its processes."""

import re
import shutil
import subprocess
import sysconfig
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from benchmarks.commands import PEAK, VARPLAN, public_feeder, tenfold_feeder
from benchmarks.setting import CKT5, IEEE8500, BenchmarkOptions, BenchmarkRow

_SAMPLES_PER_S = 50
_REST = "the rest"
# A frame that is read while its process runs can hold any bytes, line breaks among them.
_RECORD = re.compile(r"(.*?) (\d+)$", re.DOTALL | re.MULTILINE)
# The first pattern that a stack matches names it. A method may come with its class or without.
_KINDS = {
    "imports": r"<frozen importlib",
    "OpenDSS loading": r"[;.]load \([^;]*session\.py",
    "OpenDSS solving": r"[;.](Solve\w*|BuildYMatrix) \([^;]*Solution\.py",
    "reading and setting the circuit": r"\([^;]*service\.py",
}
_ORDER = "OpenDSS solving", "OpenDSS loading", "reading and setting the circuit", "imports", _REST


def shares(folded_stacks: str) -> dict[str, float]:
    """Each record is a stack, outermost frame first, and then its number of samples."""
    samples: Counter[str] = Counter()
    for stack, count in _RECORD.findall(folded_stacks):
        kinds = (kind for kind, pattern in _KINDS.items() if re.search(pattern, stack))
        samples[next(kinds, _REST)] += int(count)
    if not samples["OpenDSS solving"]:
        raise RuntimeError("No sample shows a solve. Compare _KINDS with py-spy's frames.")
    return {kind: samples[kind] / samples.total() for kind in _ORDER}


def _sampled(setting: BenchmarkOptions, master: Path, *options: str) -> str:
    spy = shutil.which("py-spy", path=sysconfig.get_path("scripts"))
    if spy is None:
        raise RuntimeError("py-spy is missing. Install it with: pip install py-spy")
    folder = Path(tempfile.mkdtemp(dir=setting.scratch))
    stacks, out = folder / "stacks.txt", folder / "run"
    record = f"record --subprocesses --nonblocking --format raw --rate {_SAMPLES_PER_S}".split()
    command = *VARPLAN, "optimize", master, *PEAK, *options, "--out", out
    done = subprocess.run([spy, *record, "-o", stacks, "--", *command], capture_output=True)
    # py-spy's exit code says nothing of the command's.
    if not (stacks.is_file() and (out / "result.json").is_file()):
        raise RuntimeError(done.stderr.decode(errors="replace")[-500:])
    return stacks.read_text(encoding="utf-8", errors="replace")


def profile(setting: BenchmarkOptions) -> Iterator[BenchmarkRow]:
    """Where the time of whole commands goes. On macOS, py-spy needs root."""
    ckt5 = public_feeder(setting, CKT5)
    for name, master, options in (
        ("the default command on 8500-Node", public_feeder(setting, IEEE8500), ""),
        ("a year of ckt5", ckt5, "--horizon yearly --mode mixed --workers 1"),
        ("the default command on ckt5", ckt5, ""),
        ("the default command on ten times ckt5", tenfold_feeder(setting), ""),
    ):
        found = shares(_sampled(setting, master, *PEAK, *options.split()))
        measured = ", ".join(f"{kind} {share:.0%}" for kind, share in found.items())
        yield BenchmarkRow(f"Processor time of {name}", "", measured, None)

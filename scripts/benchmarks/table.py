"""Run the benchmarks that are asked for, and print each row as it comes."""

import argparse
import compileall
import platform
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from importlib.metadata import version
from pathlib import Path

import psutil

from benchmarks import commands, over_time, searches, worth
from benchmarks.profiling import profile
from benchmarks.setting import DATA, BenchmarkOptions, BenchmarkRow
from benchmarks.tuning import tuning
from environment import ROOT

Benchmark = Callable[[BenchmarkOptions], Iterator[BenchmarkRow]]
BENCHMARKS: dict[str, Benchmark] = {
    "start-up": commands.start_up,
    "optimum": searches.optimum,
    "quality": searches.quality,
    "speed": searches.speed,
    "large": commands.large,
    "scale": commands.scale,
    "workers": commands.workers,
    "year": commands.year,
    "fleet": commands.fleet,
    "plan-8500": over_time.plan_8500,
    "plan-j1": over_time.plan_j1,
    "plan-year": over_time.plan_year,
    "regulated-year": over_time.regulated_year,
    "plan-scale": over_time.plan_scale,
    "repair": over_time.repair,
    "scenarios": over_time.scenarios,
    "many-banks": commands.many_banks,
    "many-banks-meshed": commands.many_banks_meshed,
    "day-quality": searches.day_quality,
    "worth": worth.small,
    "freedom": worth.freedom,
    "cut-short": worth.cut_short,
    "worth-kept-aside": worth.kept_aside,
    "worth-public": worth.public,
    "regulated-year-j1": over_time.regulated_year_j1,
    "profile": profile,
    "tuning": tuning,
}
_ONLY_IF_NAMED = ("worth-kept-aside", "worth-public", "regulated-year-j1", "profile", "tuning")
_WITHOUT_DATA = ("cut-short", "start-up", "fleet", "many-banks", "many-banks-meshed")
_WITHOUT_DATA += ("worth", "freedom", "worth-kept-aside")


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text(encoding="utf-8").splitlines() if cpuinfo.is_file() else []
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return (
        f"{next(models, platform.processor())} ({platform.machine()}), {psutil.cpu_count()} cores,"
        f" {psutil.virtual_memory().total / 2**30:.0f} GiB, {platform.system()};"
        f" Python {platform.python_version()}, OpenDSSDirect.py {version('opendssdirect.py')},"
        f" varplan {version('varplan')}."
    )


def print_line(*cells: str) -> None:
    words = (" ".join(cell.replace("|", "/").split()) for cell in cells)
    print(f"| {' | '.join(words)} |", flush=True)


def _run(name: str, setting: BenchmarkOptions) -> bool:
    """Whether all its targets are met. One that breaks does not cost the results of the rest."""
    passed = True
    try:
        for row in BENCHMARKS[name](setting):
            met = None if setting.quick else row.met
            print_line(*row[:3], {True: "yes", False: "**no**", None: ""}[met])
            passed &= met is not False
    except Exception as error:
        traceback.print_exc()
        print_line(name, "", f"failed: {error}", "**no**")
        return False
    return passed


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description="Measure varplan against its targets. Use a quiet machine.",
        epilog="\n".join(f"{name:18} {run.__doc__}" for name, run in BENCHMARKS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    default = f"default: all but {', '.join(_ONLY_IF_NAMED)}"
    parser.add_argument("names", nargs="*", metavar="NAME", help=default)
    parser.add_argument("--quick", action="store_true", help="small stand-ins; nothing is judged")
    parser.add_argument("--patient", action="store_true", help="no time limit on the plain GA")
    parser.add_argument("--seeds", type=int, default=10, help="for the benchmarks of worth")
    given = parser.parse_args(arguments)
    names = given.names or [name for name in BENCHMARKS if name not in _ONLY_IF_NAMED]
    if unknown := [name for name in names if name not in BENCHMARKS]:
        parser.error(f"there is no benchmark '{unknown[0]}'. Choose from {', '.join(BENCHMARKS)}.")
    if not DATA.is_dir() and set(names) - set(_WITHOUT_DATA):
        parser.error(
            f"{DATA} is missing, and only {', '.join(_WITHOUT_DATA)} run without it. Get it with:"
            " python scripts/public_data.py"
        )

    # As installing it does. Python may have been told to keep no compiled modules of its own.
    for package in ("cli", "core", "models"):
        compileall.compile_dir(ROOT / package, quiet=1)
    if given.quick:
        print("A quick run, on small stand-ins: its figures say nothing about the targets.\n")
    print(f"{hardware()}\n")
    print_line("Measure", "Target", "Measured", "Met")
    print_line(*["---"] * 4)
    passed = True
    for name in names:
        start = time.perf_counter()
        with tempfile.TemporaryDirectory() as scratch:
            passed &= _run(
                name, BenchmarkOptions(Path(scratch), given.quick, given.patient, given.seeds)
            )
        print(f"({name} took {time.perf_counter() - start:.0f} s)", file=sys.stderr)
    return 0 if passed else 1

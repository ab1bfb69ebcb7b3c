"""The time and memory of whole commands, from the start of the process to its end."""

import contextlib
import csv
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from benchmarks.plain_circuit import plain_solve_seconds, plain_steps
from benchmarks.setting import CKT5, DATA, IEEE8500, BenchmarkOptions, BenchmarkRow
from generated_feeder import write_feeder

VARPLAN = (sys.executable, "-P", "-m", "varplan")
_TENFOLD_BUSES = 10 * 2998
PEAK = ("--preset", "peak")
"""The benchmarks of `optimize` and `fleet` solve the literature's problem."""
_SAMPLE_S = 0.1


class Cost(NamedTuple):
    seconds: float
    peak_gb: float
    """The highest sum of the resident memory of the process and all its descendants."""
    cpu_seconds: float
    """Of all those processes, as last sampled."""
    lines: tuple[tuple[float, str], ...]
    """What the command printed, each line with the second at which it came."""


def cost_of(*command: str | Path) -> Cost:
    start, peak, cpu_seconds = time.perf_counter(), 0, dict[int, float]()
    process = psutil.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)

    def listen() -> tuple[tuple[float, str], ...]:
        with process.stdout as said:
            return tuple(
                (time.perf_counter() - start, line.decode(errors="replace").rstrip())
                for line in said
            )

    with ThreadPoolExecutor(1) as listener:
        heard = listener.submit(listen)
        while process.poll() is None:
            peak = max(peak, _sample(process, cpu_seconds))
            with contextlib.suppress(psutil.TimeoutExpired):
                process.wait(_SAMPLE_S)
        seconds = time.perf_counter() - start
    if process.returncode:
        last_words = " ".join(line for _, line in heard.result())[-500:]
        raise RuntimeError(f"exit {process.returncode}: {last_words}")
    return Cost(seconds, peak / 1e9, sum(cpu_seconds.values()), heard.result())


def _sample(root: psutil.Process, cpu_seconds: dict[int, float]) -> int:
    """The bytes that the processes hold. Their processor time goes in `cpu_seconds`, by pid."""
    total = 0
    with contextlib.suppress(psutil.Error):
        for process in (root, *root.children(recursive=True)):
            with contextlib.suppress(psutil.Error):
                total += process.memory_info().rss
                cpu_seconds[process.pid] = sum(process.cpu_times()[:2])
    return total


def run_study(
    setting: BenchmarkOptions, command: str, case: Path | str, *options: str | Path
) -> tuple[Cost, Any]:
    """What the whole command cost, and its result.json."""
    out = Path(tempfile.mkdtemp(dir=setting.scratch), "run")
    preset = PEAK if command == "optimize" else ()
    cost = cost_of(*VARPLAN, command, case, *preset, *options, "--out", out)
    return cost, json.loads((out / "result.json").read_bytes())


def public_feeder(setting: BenchmarkOptions, case: str) -> Path:
    return write_feeder(setting.scratch / "stand-in", 40) if setting.quick else DATA / case


def tenfold_feeder(setting: BenchmarkOptions) -> Path:
    return write_feeder(setting.scratch / "tenfold", 400 if setting.quick else _TENFOLD_BUSES)


def memory_row(measure: str, cost: Cost, limit_gb: float) -> BenchmarkRow:
    return BenchmarkRow(
        measure, f"under {limit_gb} GB", f"{cost.peak_gb:.2f} GB", cost.peak_gb < limit_gb
    )


def large(setting: BenchmarkOptions) -> Iterator[BenchmarkRow]:
    """The default command on the 8500-node feeder, with live controls."""
    master = public_feeder(setting, IEEE8500)
    solve_s = plain_solve_seconds(master, 40)
    cost, _ = run_study(setting, "optimize", master)
    yield BenchmarkRow(
        "Default command on 8500-Node, in plain solves",
        "at most 300",
        f"{cost.seconds / solve_s:.0f}: {cost.seconds:.1f} s against {1e3 * solve_s:.0f} ms",
        cost.seconds <= 300 * solve_s,
    )
    yield memory_row("Default command on 8500-Node, memory", cost, 1)


def scale(setting: BenchmarkOptions) -> Iterator[BenchmarkRow]:
    """The default command on a generated feeder with ten times the buses of ckt5."""
    small, _ = run_study(setting, "optimize", public_feeder(setting, CKT5))
    big, result = run_study(setting, "optimize", tenfold_feeder(setting))
    yield BenchmarkRow(
        f"Default command on {_TENFOLD_BUSES:,} buses, over that on ckt5",
        "at most 20",
        f"{big.seconds / small.seconds:.1f}: {big.seconds:.1f} s against {small.seconds:.1f} s;"
        f" {len(result['banks'])} banks",
        big.seconds <= 20 * small.seconds,
    )
    yield memory_row(f"Default command on {_TENFOLD_BUSES:,} buses, memory", big, 2)


def _speed_up_row(measure: str, least: float, one: Cost, two: Cost, same: bool) -> BenchmarkRow:
    return BenchmarkRow(
        measure,
        f"at least {least}, with the same result",
        f"{one.seconds / two.seconds:.2f}: {one.seconds:.1f} s against {two.seconds:.1f} s;"
        f" {'the same' if same else 'DIFFERENT'} result",
        same and one.seconds >= least * two.seconds,
    )


def workers(setting: BenchmarkOptions) -> Iterator[BenchmarkRow]:
    """Two workers against one, on searches that solves dominate."""
    for name, case, options, solves in (
        ("exhaustive on ckt5", CKT5, "--search exhaustive --max-banks 2 --sizes 600", "5000"),
        ("genetic on 8500-Node", IEEE8500, "--search genetic", "500"),
    ):
        master = public_feeder(setting, case)
        words = *options.split(), "--max-solves", "50" if setting.quick else solves
        one, first = run_study(setting, "optimize", master, *words, "--workers", "1")
        two, second = run_study(setting, "optimize", master, *words, "--workers", "2")
        same = all(first[key] == second[key] for key in ("banks", "plan"))
        searching = first["search"]["seconds"] / one.seconds
        measure = f"One worker's time over two's, {name}, {searching:.0%} search"
        yield _speed_up_row(measure, 1.6, one, two, same)
    yield _ceiling_row(master)


def _ceiling_row(master: Path) -> BenchmarkRow:
    """Two cores that share a cache, or a host, are not twice as fast as one."""
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        before, together, after = (
            max(pool.map(plain_solve_seconds, [master] * count, [30] * count))
            for count in (1, 2, 1)
        )
    measure = "What the machine allows: plain solves in two unrelated processes, over one"
    return BenchmarkRow(measure, "", f"{(before + after) / together:.2f}", None)


def year(setting: BenchmarkOptions) -> Iterator[BenchmarkRow]:
    """A year of ckt5 in mixed mode, on one worker."""
    master = public_feeder(setting, CKT5)
    plain_s, plain_kwh = plain_steps(master, 8760)
    options = ("--horizon", "yearly", "--mode", "mixed", "--workers", "1")
    cost, result = run_study(setting, "optimize", master, *options)
    if not abs(result["base"]["loss_kwh"] / plain_kwh - 1) < 1e-3:
        raise RuntimeError(f"The years differ: {result['base']['loss_kwh']} and {plain_kwh} kWh")
    yield BenchmarkRow(
        "Yearly mixed study of ckt5, in plain 8,760-step runs",
        "at most 4",
        f"{cost.seconds / plain_s:.2f}: {cost.seconds:.1f} s against {plain_s:.1f} s",
        cost.seconds <= 4 * plain_s,
    )
    yield memory_row("Yearly mixed study of ckt5, memory", cost, 1)


def _many_banks(
    setting: BenchmarkOptions, name: str, case: Path, *options: str
) -> Iterator[BenchmarkRow]:
    few, many = (1, 3) if setting.quick else (8, 50)
    options = "--objective", "losses", "--limits", "off", "--workers", "1", *options
    short, first = run_study(setting, "optimize", case, *options, "--max-banks", str(few))
    long, second = run_study(setting, "optimize", case, *options, "--max-banks", str(many))
    yield BenchmarkRow(
        f"Up to {many} banks on {name}, over the time of {few}",
        "at most 10",
        f"{long.seconds / short.seconds:.1f}: {long.seconds:.1f} s against {short.seconds:.1f} s;"
        f" it places {len(second['banks'])} and {len(first['banks'])}",
        long.seconds <= 10 * short.seconds,
    )
    yield memory_row(f"Up to {many} banks on {name}, memory", long, 1)


def many_banks(setting: BenchmarkOptions) -> Iterator[BenchmarkRow]:
    """50 small banks against 8, on a generated feeder of 300 buses."""
    master = write_feeder(setting.scratch / "feeder", 40 if setting.quick else 300)
    return _many_banks(setting, "a feeder of 300 buses", master, "--sizes", "25,50,100,150")


def many_banks_meshed(setting: BenchmarkOptions) -> Iterator[BenchmarkRow]:
    """50 banks against 8, on PYPOWER's copy of IEEE 300."""
    from pypower.api import case14, case300

    case = case14() if setting.quick else case300()
    lines = ["function mpc = ieee300", f"mpc.baseMVA = {case['baseMVA']};"]
    for table in ("bus", "gen", "branch"):
        rows = (" ".join(map(str, row)) + ";" for row in case[table].tolist())
        lines += [f"mpc.{table} = [", *rows, "];"]
    path = setting.scratch / "ieee300.m"
    path.write_text("\n".join(lines) + "\n", encoding="ascii")
    return _many_banks(setting, "IEEE 300", path)


def _plan_fleet(
    setting: BenchmarkOptions, masters: list[Path], count: int
) -> tuple[Cost, list[Any]]:
    out = setting.scratch / f"fleet-{len(masters)}-{count}"
    cost = cost_of(*VARPLAN, "fleet", *masters, *PEAK, "--workers", str(count), "--out", out)
    with (out / "fleet.csv").open(encoding="utf-8-sig", newline="") as table:
        rows = [(r["case"], r["annual_saving"], r["installed_cost"]) for r in csv.DictReader(table)]
    if len(rows) != len(masters):
        raise RuntimeError(f"fleet.csv has {len(rows)} rows for {len(masters)} feeders")
    return cost, sorted(rows)


def fleet(setting: BenchmarkOptions) -> Iterator[BenchmarkRow]:
    """200 generated feeders: two workers against one, and memory against 25 feeders."""
    many, few = (3, 2) if setting.quick else (200, 25)
    masters = [
        write_feeder(setting.scratch / f"f{seed}", 60 + 20 * (seed % 5), seed)
        for seed in range(1, many + 1)
    ]
    one, first = _plan_fleet(setting, masters, 1)
    two, second = _plan_fleet(setting, masters, 2)
    measure = f"Fleet of {many}, one worker's time over two's"
    yield _speed_up_row(measure, 1.7, one, two, first == second)
    fewer, _ = _plan_fleet(setting, masters[:few], 2)
    yield BenchmarkRow(
        f"Fleet memory, {many} feeders over {few}",
        "at most 1.1",
        f"{two.peak_gb / fewer.peak_gb:.2f}: {two.peak_gb:.2f} GB against {fewer.peak_gb:.2f} GB",
        two.peak_gb <= 1.1 * fewer.peak_gb,
    )


def start_up(_: BenchmarkOptions) -> Iterator[BenchmarkRow]:
    """What `varplan --help` imports."""
    traced = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    done = subprocess.run([*VARPLAN, "--help"], env=traced, capture_output=True, check=True)
    lines = done.stderr.decode(errors="replace").splitlines()
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in lines}
    if "varplan" not in imported:
        raise RuntimeError("Python gave no trace of the imports")
    heavy = sorted(imported & {"opendssdirect", "dss", "pandas"})
    seconds = cost_of(*VARPLAN, "--help").seconds
    yield BenchmarkRow(
        "Imports of `varplan --help`",
        "neither the engine nor pandas",
        f"{', '.join(heavy) or 'neither'}; it takes {seconds:.2f} s",
        not heavy,
    )

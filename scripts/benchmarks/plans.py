"""The table of `varplan plan` on each feeder, checked by referee.py."""

import argparse
import json
import re
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benchmarks.commands import VARPLAN, cost_of
from benchmarks.setting import DATA, FEEDERS
from benchmarks.table import hardware, print_line
from environment import ROOT

HEADINGS = (
    "Feeder",
    "Steps",
    "Verdict",
    "Actions",
    "Cost",
    "Saving a year",
    "Service violations",
    "CPU s",
    "Plain OpenDSS",
    "Over an unseen day",
)
_FOOTNOTES = """
"Plain OpenDSS" is the larger difference in the energy lost and the energy drawn, when the master
and banks.dss are solved by scripts/referee.py. A * marks a run's own copy of the model, used where
the feeder has no master that OpenDSS solves as it is. Where the load cycle was assumed, the last
column gives the change in losses over day.csv, and the service nodes outside 0.95 to 1.05 pu."""
_AGREEMENT = 1e-3
_CLOCK = re.compile(r"^Set mode=(daily|yearly) number=(\d+) stepsize=([\d.]+)s", re.M)


def _referee(master: Path, *words: str | Path) -> Any:
    command = sys.executable, ROOT / "scripts" / "referee.py", master, *words
    done = subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace")
    if done.returncode:
        raise RuntimeError(f"referee.py fails: {done.stderr.strip()[-200:]}")
    return json.loads(done.stdout)


def _horizon(run: Path, scratch: Path) -> list[str | Path]:
    """The referee's options for the steps of this run."""
    if not (run / "profile_kw.csv").is_file():
        if not (clock := _CLOCK.search((run / "run.dss").read_text(encoding="latin-1"))):
            return []
        return ["--horizon", clock[1], "--steps", clock[2], "--step-seconds", clock[3]]
    profile = scratch / f"{run.name}.csv"
    profile.write_bytes(b"multiplier\n" + (run / "profile_kw.csv").read_bytes())
    return ["--profile", profile]


def _with_sun(master: Path, run: Path, scratch: Path) -> Path:
    """The master, and then the lines of run.dss that give a sun to PV with no shape."""
    lines = (run / "run.dss").read_text(encoding="latin-1").splitlines()
    if not (sun := [line for line in lines if "assumed_sun" in line]):
        return master
    (script := scratch / f"{run.name}.dss").write_text(
        "\n".join([f'Redirect "{master}"', *sun, ""]), encoding="utf-8"
    )
    return script


def _checked(
    own: Path | None, copy: Path, run: Path, plan: Any, words: list[str | Path]
) -> tuple[Path, float]:
    """The master that solves, and how far its figures lie from the run's."""
    try:
        master, solved = own or copy, _referee(own or copy, run / "banks.dss", *words)
    except RuntimeError as error:
        if not own:
            raise
        print(f"({own.name}: {error})", file=sys.stderr)
        master, solved = copy, _referee(copy, run / "banks.dss", *words)
    keys = ("loss_kwh", "source_kwh") if plan["loss_kwh"] is not None else ("loss_kw", "source_kw")
    return master, max(abs(solved[key] / plan[key] - 1) for key in keys)


def _unseen_day(master: Path, run: Path, *words: str) -> str:
    day = "--profile", DATA / "day.csv", *words
    before = _referee(master, *day)
    try:
        after = _referee(master, run / "banks.dss", *day)
    except RuntimeError as error:
        return f"**{error}**"
    return (
        f"{after['loss_kwh'] / before['loss_kwh'] - 1:+.1%} losses,"
        f" {before['service_violations']:,} to {after['service_violations']:,} nodes"
    )


def _row(name: str, run: Path, scratch: Path, options: Sequence[str]) -> tuple[list[str], bool]:
    own = FEEDERS[name] and DATA / FEEDERS[name]
    cost = cost_of(*VARPLAN, "plan", own or name, *options, "--out", run, "--overwrite")
    result = json.loads((run / "result.json").read_bytes())
    series = run / "series.csv"
    steps = len(series.read_bytes().splitlines()) - 1 if series.is_file() else 0
    translated = json.loads((run / "manifest.json").read_bytes())["case"]["translated"]
    follows = ["--generation-follows"] if translated else []
    copy = run / "model" / "master.dss"
    own = own and _with_sun(own, run, scratch)
    master, gap = _checked(own, copy, run, result["plan"], [*_horizon(run, scratch), *follows])
    assumed = (run / "profile_kw.csv").is_file()
    kinds, money = Counter(action["kind"] for action in result["actions"]), result["economics"]
    cells = [
        name,
        f"{steps or 1:,}{', assumed' * assumed}",
        f"`{result['verdict']}`",
        ", ".join(f"{count} {kind}" for kind, count in kinds.items()) or "none",
        f"{money['installed_cost']:,.0f}",
        f"{money['annual_saving']:,.0f}",
        f"{result['base']['service_violations']} to {result['plan']['service_violations']}",
        f"{cost.cpu_seconds:.0f}",
        f"{gap:.3%}{' **differs**' * (gap > _AGREEMENT)}{' *' * (master != own)}",
        _unseen_day(master, run, *follows) if assumed and kinds and DATA.is_dir() else "",
    ]
    return cells, result["verdict"] != "hold" and gap <= _AGREEMENT


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description="Print the table of `varplan plan` in Markdown.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(FEEDERS)}")
    parser.add_argument("--out", type=Path, metavar="FOLDER", help="keep the run folders here")
    parser.add_argument("--workers", metavar="N", help="for varplan; the plans are the same")
    given = parser.parse_args(arguments)
    names = given.names or list(FEEDERS)
    if unknown := [name for name in names if name not in FEEDERS]:
        parser.error(f"there is no feeder '{unknown[0]}'. Choose from {', '.join(FEEDERS)}.")
    if not DATA.is_dir() and any(FEEDERS[name] for name in names):
        parser.error(f"{DATA} is missing. Get it with: python scripts/public_data.py")

    print(f"{hardware()}\n")
    print_line(*HEADINGS)
    print_line(*["---"] * len(HEADINGS))
    passed, options = True, ["--workers", given.workers] if given.workers else []
    with tempfile.TemporaryDirectory() as scratch:
        for name in names:
            run = (given.out or Path(scratch)).resolve() / name
            try:
                cells, sound = _row(name, run, Path(scratch), options)
            except RuntimeError as error:
                cells, sound = [name, "", "**failed**", str(error)], False
            print_line(*cells)
            passed &= sound
    print(_FOOTNOTES)
    return 0 if passed else 1

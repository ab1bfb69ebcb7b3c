"""Studies over a day or a year, timed against the same steps in plain OpenDSS."""

import math
from collections.abc import Iterator
from itertools import dropwhile, pairwise
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.commands import Cost, memory_row, public_feeder, run_study, tenfold_feeder
from benchmarks.plain_circuit import plain_steps
from benchmarks.setting import (
    CKT5,
    DATA,
    IEEE123,
    IEEE8500,
    J1,
    BenchmarkOptions,
    BenchmarkRow,
    label,
    reference,
)
from varplan.core.feeder.assumed_shapes import SUN

_DAY = "--profile", DATA / "day.csv"
_ONE_WORKER = "--workers", "1"
_HOURS = 8760


def after_search_seconds(cost: Cost) -> float:
    """From the first search to the end, less every stage whose name begins with Searching."""
    stages = [(second, line) for second, line in cost.lines if line.endswith("...")]
    stages = list(dropwhile(lambda stage: not stage[1].startswith("Searching"), stages))
    if not stages:
        raise RuntimeError("The command told of no stage called Searching")
    return sum(
        end - start
        for (start, name), (end, _) in pairwise([*stages, (cost.seconds, "")])
        if not name.startswith("Searching")
    )


def _brief(setting: BenchmarkOptions) -> tuple[str, ...]:
    return ("--max-banks", "1") if setting.quick else ()


def _time_row(measure: str, most: float, cost: Cost, plain_s: float, note: str) -> BenchmarkRow:
    measured = f"{cost.seconds / plain_s:.2f}: {cost.seconds:.1f} s against {plain_s:.2f} s; {note}"
    return BenchmarkRow(measure, f"at most {most}", measured, cost.seconds <= most * plain_s)


def _after_search_row(name: str, cost: Cost) -> BenchmarkRow:
    share = after_search_seconds(cost) / cost.seconds
    measure = f"{name}, all that follows the search"
    return BenchmarkRow(measure, "at most a third", f"{share:.0%}", share <= 1 / 3)


def _gist(result: Any) -> str:
    count, saving = len(result["actions"] or result["banks"]), result["economics"]["annual_saving"]
    return f"{count} action{'s' * (count != 1)}, saving {saving:,.0f} a year"


def _require_same_steps(result: Any, plain_kwh: float) -> None:
    """A ratio to other work than the study's would mean nothing."""
    if not abs(result["base"]["loss_kwh"] / plain_kwh - 1) < 5e-3:
        raise RuntimeError(f"The base cases differ: {result['base']['loss_kwh']}, {plain_kwh} kWh")


def _with_sun(master: Path, folder: Path) -> Path:
    """varplan gives PV with no shape a sun, so the plain run needs one too."""
    lines = f'Redirect "{master}"', f"New Loadshape.sun npts=24 interval=1 mult={[*SUN]}"
    script = "\n".join([*lines, "BatchEdit PVSystem..* yearly=sun", ""])
    (folder / "sunny.dss").write_text(script, encoding="utf-8")
    return folder / "sunny.dss"


def _over_the_day(setting: BenchmarkOptions, case: str) -> tuple[Cost, Any, float]:
    """The command's cost and result, and the median of plain days before and after it."""
    master, day = (
        _with_sun(public_feeder(setting, case), setting.scratch),
        reference("day")["multipliers"],
    )
    days = [plain_steps(master, 24, day) for _ in range(2)]
    cost, result = run_study(setting, "plan", master, *_DAY, *_ONE_WORKER, *_brief(setting))
    days += [plain_steps(master, 24, day) for _ in range(2)]
    _require_same_steps(result, days[0][1])
    return cost, result, median(seconds for seconds, _ in days)


def _planned_day(setting: BenchmarkOptions, case: str) -> Iterator[BenchmarkRow]:
    cost, result, day_s = _over_the_day(setting, case)
    name = f"`plan` over a day on {label(case)}"
    yield _time_row(f"{name}, in plain days", 30, cost, day_s, _gist(result))
    yield memory_row(f"{name}, memory", cost, 1)
    yield _after_search_row(name, cost)


def plan_8500(setting: BenchmarkOptions) -> Iterator[BenchmarkRow]:
    """`plan` over a day on the 8500-node feeder."""
    return _planned_day(setting, IEEE8500)


def plan_j1(setting: BenchmarkOptions) -> Iterator[BenchmarkRow]:
    """`plan` over a day on J1."""
    return _planned_day(setting, J1)


def repair(setting: BenchmarkOptions) -> Iterator[BenchmarkRow]:
    """`plan` at a high price on violations, over a day on the 8500-node feeder."""
    options = "--vmin 0.95 --vmax 1.05 --overloads off --violation-price 1000"
    master = public_feeder(setting, IEEE8500)
    cost, result = run_study(setting, "plan", master, *_DAY, *options.split(), *_brief(setting))
    before, after = (result[side]["service_violations"] for side in ("base", "plan"))
    yield BenchmarkRow(
        "Service nodes left outside 0.95 to 1.05 pu over a day on 8500-Node",
        "at most 30",
        f"{after} of {before}, in {cost.seconds:.0f} s; {_gist(result)}",
        after <= 30,
    )


def plan_year(setting: BenchmarkOptions) -> Iterator[BenchmarkRow]:
    """`plan` over ckt5's year on two workers, and again on one."""
    master = public_feeder(setting, CKT5)
    year_s, plain_kwh = plain_steps(master, _HOURS)
    options = "--horizon", "yearly", *_brief(setting)
    two, result = run_study(setting, "plan", master, *options, "--workers", "2")
    _require_same_steps(result, plain_kwh)
    measure = "`plan` over ckt5's year on two workers"
    yield _time_row(f"{measure}, in plain years", 1.2, two, year_s, _gist(result))
    one, alone = run_study(setting, "plan", master, *options, *_ONE_WORKER)
    unlike = [key for key in result if key != "search" and result[key] != alone[key]]
    yield BenchmarkRow(
        f"{measure}, against one worker",
        "the same plan and figures",
        f"{'DIFFERENT ' + ', '.join(unlike) if unlike else 'the same'}; one worker takes"
        f" {one.seconds / year_s:.2f} plain years",
        not unlike,
    )


def _with_a_year(master: Path, folder: Path) -> Path:
    """The feeder with a yearly shape: the day, scaled by season, weekday and a slow swing."""
    day, values = reference("day")["multipliers"], []
    for number in range(_HOURS // 24):
        season = 0.82 + 0.12 * math.cos(4 * math.pi * (number - 200) / 365)
        level = (season + 0.06 * math.sin(number * 0.9)) * (0.9 if number % 7 > 4 else 1)
        values += [f"{level * multiplier:.4f}" for multiplier in day]
    (folder / "year.csv").write_text("\n".join(values) + "\n", encoding="ascii")
    script = [
        f'Redirect "{master}"',
        f'New Loadshape.benchmark npts={_HOURS} interval=1 mult=(file="{folder / "year.csv"}")',
        "BatchEdit Load..* yearly=benchmark",
    ]
    (folder / "year.dss").write_text("\n".join(script) + "\n", encoding="utf-8")
    return folder / "year.dss"


def _regulated_year(setting: BenchmarkOptions, case: str) -> Iterator[BenchmarkRow]:
    master = _with_a_year(_with_sun(public_feeder(setting, case), setting.scratch), setting.scratch)
    year_s, plain_kwh = plain_steps(master, _HOURS)
    cost, result = run_study(setting, "plan", master, *_ONE_WORKER, *_brief(setting))
    _require_same_steps(result, plain_kwh)
    measure = f"`plan` over a year of {label(case)} on one worker, in plain years"
    yield _time_row(measure, 2 if case == J1 else 4, cost, year_s, _gist(result))


def regulated_year(setting: BenchmarkOptions) -> Iterator[BenchmarkRow]:
    """`plan` on IEEE 123, given a yearly shape, on one worker."""
    return _regulated_year(setting, IEEE123)


def regulated_year_j1(setting: BenchmarkOptions) -> Iterator[BenchmarkRow]:
    """The same on J1, where a plain year takes many minutes."""
    return _regulated_year(setting, J1)


def plan_scale(setting: BenchmarkOptions) -> Iterator[BenchmarkRow]:
    """`plan` over a day, on a generated feeder with ten times the buses of ckt5."""
    options = *_DAY, *_brief(setting)
    small, _ = run_study(setting, "plan", public_feeder(setting, CKT5), *options)
    big, result = run_study(setting, "plan", tenfold_feeder(setting), *options)
    measure = "`plan` over a day on ten times ckt5, over that on ckt5"
    yield _time_row(measure, 15, big, small.seconds, f"{big.peak_gb:.2f} GB; {_gist(result)}")


def scenarios(setting: BenchmarkOptions) -> Iterator[BenchmarkRow]:
    """`plan` over a day on IEEE 123 with five back-feeds and ten years of growth, and with none."""
    master, more = public_feeder(setting, IEEE123), list[str]()
    for bus in ("300", "151", "450", "250", "83")[: 1 if setting.quick else None]:
        load = f"New Load.neighbour bus1={bus} kv=4.16 kw=500 pf=0.9 vminpu=0.8\n"
        (script := setting.scratch / f"at-{bus}.dss").write_text(load, encoding="ascii")
        more += ["--scenario", str(script)]
    options = *_DAY, *_ONE_WORKER, *_brief(setting)
    plain, _ = run_study(setting, "plan", master, *options)
    alone, _ = run_study(setting, "plan", master, *options, *more)
    yield BenchmarkRow(
        "Five scenarios on 123Bus, over none", "", f"{alone.seconds / plain.seconds:.2f}", None
    )
    growth = "--growth", "0.02", "--years", "1" if setting.quick else "10"
    cost, result = run_study(setting, "plan", master, *options, *more, *growth)
    measure = "Five scenarios and ten years on 123Bus, over none"
    yield _time_row(measure, 3, cost, plain.seconds, _gist(result))

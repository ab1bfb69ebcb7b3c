"""How much of the best known worth `plan` finds. Worth is the yearly saving plus the repair."""

import math
import pickle
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from hashlib import sha256
from io import BytesIO
from pathlib import Path
from random import Random
from typing import Any
from unittest.mock import patch

from benchmarks.setting import DATA, FEEDERS, BenchmarkOptions, BenchmarkRow
from benchmarks.small_feeders import small_feeder
from varplan.core.engine.client import EnginePool
from varplan.core.engine.requests import Simulate, SolveHarmonics, SweepLoad
from varplan.core.inputs.loading import load_inputs
from varplan.core.inputs.study.reader import make_study
from varplan.core.planning.effort import Effort
from varplan.core.planning.problem import prepare
from varplan.core.progress import Progress
from varplan.core.report.recommendation import verdict_sentence
from varplan.core.runs.planner import Planner
from varplan.core.runs.search_and_verify import first_evaluator, passes, verify_plan
from varplan.models.result import Economics, Result

_ENOUGH = 0.98
_LONGER = 4
_EFFORTS = ["predictions", "kicks", "settings_rounds"]
_EFFORTS += ["least_plans", "most_plans", "in_all", "after_failures"]
_SMALL, _KEPT_ASIDE = range(1, 31), range(31, 41)
_FIVE_BUSES = """\
New Circuit.five basekv=12.47 pu=1.03 bus1=p0 mvasc3=200 mvasc1=180
New Linecode.a nphases=3 r1=0.37 x1=0.42 r0=0.62 x0=1.3 c1=9 c0=4 units=km normamps=340
{lines}
New Load.town bus1=p2 kv=12.47 kw=1500 pf=0.88 vminpu=0.85
New Load.farms bus1=p3 kv=12.47 kw=800 pf=0.88 vminpu=0.85
New Load.quarry bus1=p4 kv=12.47 kw=1200 pf=0.85 vminpu=0.85
Set voltagebases=[12.47]
Calcvoltagebases
"""


def _planner(case: str | Path, settings: Mapping[str, Any]) -> Planner:
    return Planner(load_inputs(make_study(str(case), {**settings, "workers": 1})))


def _worth(economics: Economics) -> float:
    return economics.annual_saving + economics.annual_repair_value


def _worths(case: str | Path, seeds: int, **settings: Any) -> list[float]:
    with _planner(case, settings) as planner:
        return [_worth(planner.seeded_run(seed).economics) for seed in range(1, seeds + 1)]


def _long_run(case: str | Path, **settings: Any) -> float:
    """With several times the effort, and many more offspring to start from."""
    usual = Effort.of

    def longer(*size: Any) -> Effort:
        effort = usual(*size)
        return replace(effort, **{name: _LONGER * getattr(effort, name) for name in _EFFORTS})

    with patch.object(Effort, "of", longer):
        return _worths(case, 1, genetic={"stagnation": 8}, **settings)[0]


@contextmanager
def _shared_solves() -> Iterator[None]:
    """For one study. A run in a fresh circuit gives the same answer to every search that asks."""
    ask, answers = EnginePool.ask, dict[bytes, Any]()

    def remembering(engines: EnginePool, request: Any, *more: Any) -> Any:
        if not isinstance(request, Simulate | SweepLoad | SolveHarmonics):
            return ask(engines, request, *more)
        asked = [v for name, v in vars(request).items() if name not in ("circuit", "monitored")]
        pickler = pickle.Pickler(text := BytesIO())
        pickler.fast = True  # equal requests then give equal bytes
        pickler.dump(asked)
        if (key := sha256(text.getvalue()).digest()) not in answers:
            answers[key] = ask(engines, request, *more)
        return answers[key]

    with patch.object(EnginePool, "ask", remembering):
        yield


def _row(name: str, case: str | Path, setting: BenchmarkOptions, **settings: Any) -> BenchmarkRow:
    seeds = 1 if setting.quick else setting.seeds
    with _shared_solves():
        own = _worths(case, seeds, **settings)
        rivals = [] if setting.quick else [_long_run(case, **settings)]
    if setting.patient:
        rivals += _worths(case, 1, search="genetic", **settings)
    best = max(*own, *rivals, 0)
    shares = [worth / best if best >= 1 else 1.0 for worth in own]
    hits = sum(share >= _ENOUGH for share in shares)
    return BenchmarkRow(
        f"Worth, {name}",
        "98% of the best known, in the default seed and 9 of 10",
        f"{hits} of {seeds}; default {shares[0]:.1%}, worst {min(shares):.1%} of {best:,.0f}",
        hits >= 0.9 * seeds and shares[0] >= _ENOUGH,
    )


def _small(seed: int, setting: BenchmarkOptions) -> Path:
    (case := setting.scratch / f"small{seed}.dss").write_text(small_feeder(seed), "ascii")
    return case


def _five_buses(setting: BenchmarkOptions) -> dict[str, Any]:
    """A feeder, and a year with a summer peak, weekends and noise."""
    spans = (f"New Line.l{n} bus1=p{n - 1} bus2=p{n} linecode=a length=1.5" for n in range(1, 5))
    (case := setting.scratch / "five.dss").write_text(
        _FIVE_BUSES.format(lines="\n".join(spans)), "ascii"
    )
    draw, load = Random(1), list[float]()
    for day in range(365):
        level = (0.8 + 0.2 * math.cos((day - 200) / 58.1)) * (0.88 if day % 7 > 4 else 1)
        level *= draw.gauss(1, 0.03)
        load += [level * (0.7 - 0.3 * math.cos((hour - 4) * math.pi / 12)) for hour in range(24)]
    rows = ["multiplier", *(f"{value / max(load):.4f}" for value in load)]
    (profile := setting.scratch / "year.csv").write_text("\n".join(rows), "ascii")
    return {"case": case, "profile": str(profile)}


def small(setting: BenchmarkOptions) -> Iterator[BenchmarkRow]:
    """The worth of `plan` on five buses over a year, and on thirty seeded small feeders."""
    if not setting.quick:
        yield _row("five buses over a year", setting=setting, **_five_buses(setting))
    for seed in _SMALL[: 1 if setting.quick else None]:
        yield _row(f"small feeder {seed}", _small(seed, setting), setting)


def kept_aside(setting: BenchmarkOptions) -> Iterator[BenchmarkRow]:
    """The same on ten more, which nothing may be tuned on."""
    for seed in _KEPT_ASIDE[: 1 if setting.quick else None]:
        yield _row(f"small feeder {seed}", _small(seed, setting), setting)


def public(setting: BenchmarkOptions) -> Iterator[BenchmarkRow]:
    """The same on the thirteen public and built-in feeders. It takes hours."""
    for name, path in [*FEEDERS.items()][: 1 if setting.quick else None]:
        yield _row(name, DATA / path if path else name, setting)


def freedom(setting: BenchmarkOptions) -> Iterator[BenchmarkRow]:
    """More to choose from must not give a worse plan, and "Settings only" must be the best such."""
    for seed in _SMALL[: 1 if setting.quick else 4]:
        case, sizes = _small(seed, setting), [*range(120, 1201, 120)]
        pairs: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
            "1,000 sizes over 10": ({"sizes": sizes}, {"sizes": [1.2 * n for n in range(1, 1001)]}),
            "8 banks over 2": ({"max_banks": 2}, {"max_banks": 8}),
            "all actions over new banks": ({"existing": "keep", "regulators": "keep"}, {}),
        }
        for name, studies in pairs.items():
            less, more = (_worths(case, 1, **study)[0] for study in studies)
            measured = f"{more:,.0f} against {less:,.0f}"
            yield BenchmarkRow(
                f"{name}, small feeder {seed}", "98%", measured, more >= _ENOUGH * less
            )
        yield from _settings_only(f"small feeder {seed}", case)
    if DATA.is_dir() and not setting.quick:
        yield from _settings_only("IEEE 34", DATA / str(FEEDERS["ieee34"]))


def _settings_only(name: str, case: Path) -> Iterator[BenchmarkRow]:
    with _planner(case, {}) as whole, _planner(case, {"max_banks": 0}) as alone:
        shown, found = whole.run().result.settings_only, alone.run().result
    if shown:
        saving = found.economics.annual_saving
        yield BenchmarkRow(
            f"Settings only, {name}",
            "what --max-banks 0 finds",
            f"saves {shown.annual_saving:,.0f} against {saving:,.0f}",
            abs(shown.annual_saving - saving) <= (1 - _ENOUGH) * abs(saving) + 1,
        )


def cut_short(setting: BenchmarkOptions) -> Iterator[BenchmarkRow]:
    """A search that runs out of solves or time orders nothing idle, and never 'Change nothing'."""
    bounds = [{"max_solves": 1}, {"max_solves": 1000}, {"time_limit": 0.1}, {"time_limit": 2}]
    for seed in _SMALL[: 1 if setting.quick else 8]:
        case, results = _small(seed, setting), []
        for bound in bounds[: 1 if setting.quick else None]:
            with _planner(case, bound) as planner:
                results.append(planner.run().result)
        idle = sum(_idle_actions(case, result) for result in results)
        wrong = sum(verdict_sentence(result) == "Change nothing." for result in results)
        wrong = wrong if wrong and _worths(case, 1)[0] > 0 else 0
        ran_out = sum(result.search.stopped_by in ("time", "solves") for result in results)
        yield BenchmarkRow(
            f"A search cut short, small feeder {seed}",
            "no idle action, and no 'Change nothing' where a plan pays",
            f"{ran_out} of {len(results)} ran out, {sum(not r.actions for r in results)} with no"
            f" plan; {idle} idle actions; 'Change nothing' {wrong} times",
            not (idle or wrong),
        )


def _idle_actions(case: Path, result: Result) -> int:
    """Those without which the plan passes, and scores better. Room in the margin has a price."""
    specs = [action.spec for action in result.actions]
    plans = [specs, *([spec for spec in specs if spec is not left] for left in specs)]
    with EnginePool() as engines:
        problem = prepare(load_inputs(make_study(str(case), {})), engines, Progress(), plans)
        evaluator = first_evaluator(problem, engines)
        whole, *fewer = (verify_plan(evaluator, p, Progress(), "") for p in problem.space.given)
    assert passes(whole)
    score = whole.judgement.score(problem, whole.plan)
    return sum(passes(one) and one.judgement.score(problem, one.plan) < score for one in fewer)

"""How good the default search's plans are, and how soon it finds them."""

import math
import time
from collections.abc import Iterator, Sequence
from statistics import median
from typing import Any

from benchmarks.baselines import MAX_SOLVES, Tally, greedy, plain_ga
from benchmarks.plain_circuit import PlainCircuit
from benchmarks.setting import (
    CKT5,
    DATA,
    IEEE123,
    IEEE8500,
    BenchmarkOptions,
    BenchmarkRow,
    best_known,
    label,
    loss_at_share_kw,
    reference,
)
from varplan.core.inputs.loading import load_inputs
from varplan.core.inputs.study.reader import make_study
from varplan.core.runs.planner import Planner
from varplan.models.result import SeededRun

_SPEED_UP = 20
_PATIENCE = 25
"""The plain GA is cut off at this many times varplan's time, when the verdict is already known."""
_BANKS = 4
_made: dict[tuple[str, str], list[SeededRun]] = {}


def _runs(case: str, options: str, seeds: int) -> list[SeededRun]:
    """Searches from seeds 1, 2 and so on, on one worker. Benchmarks that need the same share."""
    if len(_made.get((case, options), ())) < seeds:
        words = options.split()
        given: dict[str, Any] = {
            flag.removeprefix("--").replace("-", "_"): value
            for flag, value in zip(words[::2], words[1::2], strict=True)
        }
        given |= {name: str(DATA / given[name]) for name in {"catalog", "profile"} & set(given)}
        study = make_study(str(DATA / case), {"preset": "peak", **given, "workers": 1})
        with Planner(load_inputs(study)) as planner:
            _made[case, options] = [planner.seeded_run(seed) for seed in range(1, seeds + 1)]
    return _made[case, options][:seeds]


def _best_known_runs(known: Any, seeds: int) -> list[SeededRun]:
    options = f"{reference('best_known')['options']} --controls {known['controls']}"
    return _runs(known["case"], options, seeds)


def _share(known: Any, loss_kw: float) -> float:
    return (known["base_loss_kw"] - loss_kw) / (known["base_loss_kw"] - known["loss_kw"])


def optimum(setting: BenchmarkOptions) -> Iterator[BenchmarkRow]:
    """Studies whose optimum is known by enumeration."""
    seeds = 1 if setting.quick else 20
    for known in reference("optimum")["cases"]:
        runs = _runs(known["case"], known["options"], seeds)
        hits = sum({bank.bus: bank.kvar for bank in run.banks} == known["banks"] for run in runs)
        solves = median(run.search.solves for run in runs)
        count = len(known["banks"])
        yield BenchmarkRow(
            f"Exact optimum, {label(known['case'])}, {count} bank{'s' * (count > 1)}",
            "19 of 20 seeds",
            f"{hits} of {seeds}; median {solves:.0f} solves",
            hits >= 0.95 * seeds,
        )


def quality(setting: BenchmarkOptions) -> Iterator[BenchmarkRow]:
    """The share of the best known saving on the public feeders."""
    seeds, cases = (1, 2) if setting.quick else (10, None)
    for known in reference("best_known")["cases"][:cases]:
        smooth = known["controls"] == "frozen" or known["case"] == CKT5
        least, max_solves = (0.995, 300) if smooth else (0.99, math.inf)
        runs = _best_known_runs(known, seeds)
        shares = [_share(known, run.figures.loss_kw) for run in runs]
        solves = [run.search.solves for run in runs]
        hits = sum(s >= least and n <= max_solves for s, n in zip(shares, solves, strict=True))
        yield BenchmarkRow(
            f"Best known saving, {label(known['case'])}, {known['controls']}",
            f"{least:.1%} in 9 of 10 seeds" + (", in 300 solves" if smooth else ""),
            f"{hits} of {seeds}; median {median(shares):.1%}, worst {min(shares):.1%};"
            f" at most {max(solves):,} solves",
            hits >= 0.9 * seeds,
        )


def day_quality(setting: BenchmarkOptions) -> Iterator[BenchmarkRow]:
    """The share of the best known saving over a day on IEEE 123, with regulators live."""
    known, seeds = reference("best_known_day"), 1 if setting.quick else 10
    options = known["options"] + (" --max-solves 200" if setting.quick else "")
    base_kwh, best_kwh = known["base_loss_kwh"], known["loss_kwh"]
    runs = _runs(known["case"], options, seeds)
    shares = [(base_kwh - run.figures.loss_kwh) / (base_kwh - best_kwh) for run in runs]
    hits = sum(share >= 0.98 for share in shares)
    yield BenchmarkRow(
        f"Best known saving over a day, {label(known['case'])}, live",
        "98% in 9 of 10 seeds",
        f"{hits} of {seeds}; median {median(shares):.1%}, worst {min(shares):.1%};"
        f" at most {max(run.search.solves for run in runs):,} solves",
        hits >= 0.9 * seeds,
    )


def _arrival(run: SeededRun, goal_kw: float) -> tuple[float, float]:
    """The seconds and the solves that a search took to reach the goal."""
    reached = (step for step in run.search.improvements if step.loss_kw <= goal_kw)
    return next(((step.seconds, step.solves) for step in reached), (math.inf, math.inf))


def _ga_tallies(circuit: PlainCircuit, goal_kw: float, seeds: int, limit_s: float) -> list[Tally]:
    """Once most seeds are cut off, so is the median, and the rest need not run."""
    tallies: list[Tally] = []
    while len(tallies) < seeds and sum(not tally.reached for tally in tallies) <= seeds // 2:
        tallies.append(Tally(circuit.loss_kw, goal_kw, MAX_SOLVES, limit_s))
        plain_ga(tallies[-1], len(circuit.buses), _BANKS, seed=len(tallies))
    return tallies


def median_tally(tallies: Sequence[Tally], seeds: int) -> Tally:
    """The middle of an odd number of seeds. One that was cut off ranks after all that arrived."""
    return sorted(tallies, key=lambda tally: (not tally.reached, tally.seconds))[seeds // 2]


def _agreeing_circuit(known: Any) -> PlainCircuit:
    """A baseline that cannot see the best known plan would lose for the wrong reason."""
    circuit = PlainCircuit(DATA / known["case"], frozen=known["controls"] == "frozen")
    plan = frozenset((circuit.buses.index(bus), kvar) for bus, kvar in known["banks"].items())
    if abs((share := _share(known, circuit.loss_kw(plan))) - 1) > 5e-4:
        raise RuntimeError(f"The plain circuit gives {share:.2%} for the best known plan")
    return circuit


def speed(setting: BenchmarkOptions) -> Iterator[BenchmarkRow]:
    """The time to 99.5% of the best known saving, against a plain GA and a greedy search."""
    cases = [(IEEE123, "frozen")] if setting.quick else [(CKT5, "live"), (IEEE8500, "frozen")]
    seeds = 1 if setting.quick else 5
    for case, controls in cases:
        known, name = best_known(case, controls), f"{label(case)}, {controls}"
        goal_kw = loss_at_share_kw(known, 0.995)
        arrivals = sorted(_arrival(run, goal_kw) for run in _best_known_runs(known, seeds))
        seconds, solves = arrivals[seeds // 2]
        measure, target = f"Time to 99.5%, plain GA over varplan, {name}", f"at least {_SPEED_UP}"
        if seconds == math.inf:
            yield BenchmarkRow(measure, target, "varplan does not reach it in most seeds", False)
            continue
        circuit = _agreeing_circuit(known)
        limit_s = math.inf if setting.patient else _PATIENCE * seconds
        ga = median_tally(_ga_tallies(circuit, goal_kw, seeds, limit_s), seeds)
        cut_off = "" if ga.reached else f", cut off at {_share(known, ga.best_kw):.1%}"
        yield BenchmarkRow(
            measure,
            target,
            f"{'' if ga.reached else 'over '}{ga.seconds / seconds:.1f}: {ga.seconds:.1f} s and"
            f" {ga.solves:,} solves{cut_off}, against {seconds:.2f} s and {solves:,} solves",
            ga.seconds >= _SPEED_UP * seconds,
        )

        start, tally = time.perf_counter(), Tally(circuit.loss_kw)
        greedy(tally, len(circuit.buses), _BANKS)
        took = time.perf_counter() - start
        yield BenchmarkRow(
            f"Greedy search, {name}",
            "",
            f"ends at {_share(known, tally.best_kw):.1%} after {took:.1f} s and {tally.solves:,}"
            f" solves, {took / seconds:.0f} times varplan's time to 99.5%",
            None,
        )

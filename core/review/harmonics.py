"""The voltage distortion at the primary buses, over the bank states that occur."""

from collections.abc import Iterator
from contextlib import suppress
from operator import itemgetter
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from varplan.core.engine.requests import HarmonicCase
from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.harmonic_limits import (
    allowed_pct,
    harmonic_request,
    judged_voltages,
    limits_pct,
)
from varplan.core.review.check_context import CheckContext, UnsolvedError
from varplan.models.circuit import Floats
from varplan.models.errors import EngineCrashError
from varplan.models.result import Figures
from varplan.models.solves import Distortion, Period, SolveFailure

_BANK_CURRENT_PCT = 135.0
_MOST_STATES = 48
_SOLVED = WeakKeyDictionary[Evaluator, dict[object, Distortion | None]]()


class Reading(NamedTuple):
    what: str
    text: str
    pct: float
    remedy: str
    element: str
    today_pct: float
    limit_pct: float


def _cases(context: CheckContext) -> list[HarmonicCase]:
    """Each state of the banks, at the heaviest load at which it occurs."""
    heaviest: dict[bytes, tuple[float, HarmonicCase]] = {}
    horizon, solver = context.problem.horizon, context.evaluator.solver
    for run in (run for run in context.runs if run.scenario.share):
        series, scenario = run.series, run.scenario
        kva = np.abs(series.source_kva)
        steps = series.settled[np.argsort(-kva[series.settled], kind="stable")]
        for step in steps[np.unique(series.bank_steps[steps], True, axis=0)[1]].tolist():
            period = Period(horizon.hour(int(scenario.sample.steps[step])), series.starts[step])
            case = HarmonicCase(period, *solver.scales(scenario), scenario.fixed_scale)
            state = series.bank_steps[step].tobytes()
            if state not in heaviest or kva[step] > heaviest[state][0]:
                heaviest[state] = kva[step], case
    by_load = sorted(heaviest.values(), key=itemgetter(0))
    return [case for _, case in by_load[::-1][:_MOST_STATES]]


def _distortion(context: CheckContext) -> Distortion:
    """Raises UnsolvedError."""
    problem, cases = context.problem, _cases(context)
    known, key = _SOLVED.setdefault(context.evaluator, {}), (context.built.lines, *cases)
    if key not in known:
        request = harmonic_request(problem, context.built.deck, cases)
        known[key] = context.evaluator.engines.ask(request)
    if (found := known[key]) is None:
        raise UnsolvedError(SolveFailure.DIVERGED)
    return found


def with_distortion(figures: Figures, context: CheckContext) -> Figures:
    with suppress(UnsolvedError, EngineCrashError):  # the check says so
        pct = 100 * float(_distortion(context).total.max(initial=0))
        return figures.model_copy(update={"max_thd_pct": pct})
    return figures


def nearest_limits(context: CheckContext) -> Iterator[Reading]:
    """Of the distortion in all, of one harmonic, and of a bank's current. Raises UnsolvedError."""
    problem, judged = context.problem, judged_voltages(context.problem)
    planned, today = map(_distortion, (context, CheckContext.without_plan(context.evaluator)))
    buses = problem.circuit.node_bus[problem.monitored.node[judged]]
    remedy = "IEEE 519 allows {:g}%. Move, resize or detune a bank, or measure the harmonics."
    limits = limits_pct(problem, judged) if len(judged) else ()
    for what, limit in zip(("total", "largest"), limits, strict=False):
        after, before = (100 * getattr(side, what) for side in (planned, today))
        n = _nearest(after, before, limit)
        name = "The voltage distortion (THD)"
        name = name if what == "total" else f"The voltage of harmonic {planned.order[n]:g}"
        bus = problem.feeder.bus_name(buses[n])
        text = f"{name} reaches {after[n]:.2f}%, at bus {bus}."
        most = limit[n] if before[n] > limit[n] else allowed_pct(before, limit)[n]
        yield Reading(what, text, after[n], remedy.format(limit[n]), bus, before[n], most)
    if names := [*planned.bank_current]:
        after, before = (
            100 * np.array([side.bank_current.get(name, 0) for name in names])
            for side in (planned, today)
        )
        n = _nearest(after, before, np.full(len(names), _BANK_CURRENT_PCT))
        text = f"With harmonics, {names[n]} carries {after[n]:.0f}% of its rated current."
        remedy = f"IEEE 18 allows {_BANK_CURRENT_PCT:g}%. Move, resize or detune it."
        yield Reading("bank", text, after[n], remedy, names[n], before[n], _BANK_CURRENT_PCT)


def _nearest(after: Floats, before: Floats, limit: Floats) -> int:
    """The place that the plan takes furthest beyond what it may, or else the worst."""
    beyond = after - allowed_pct(before, limit)
    return int((beyond if beyond.max() > 0 else after / limit).argmax())

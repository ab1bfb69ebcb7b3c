"""Solve a run's export in EPRI's own OpenDSS, and hold the run's figures against it."""

import logging
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from varplan.core.engine.client import EnginePool
from varplan.core.engine.epri.client import replay, require_epri
from varplan.core.engine.epri.messages import Refusal, Replay, Replayed
from varplan.core.feeder.feeder import solve_feeder, with_protection
from varplan.core.files.text import read_bytes
from varplan.core.planning.limits import nominal_limits, service_nodes
from varplan.core.progress import Progress
from varplan.core.report.tables import SERIES_TABLE
from varplan.core.runs.manifest import MANIFEST, Manifest, read_manifest
from varplan.core.runs.run_folder import REPORT
from varplan.core.runs.stored import stored_result, stored_study
from varplan.models.bank import Bank
from varplan.models.circuit import DEAD_PU, Floats, Ints
from varplan.models.confirmation import TOLERANCE_PCT, ComparedFigure, Confirmation
from varplan.models.errors import InputError
from varplan.models.result import Figures, Result
from varplan.models.solves import BANKS_SCRIPT, MODEL_FOLDER, RUN_SCRIPT, STEPS_SCRIPT

_log = logging.getLogger(__name__)

# A saving is a small difference of large figures, and a control may sit on its threshold.
_LOOSER = 10
# In kW, kVA or kWh: below this, a difference is rounding.
_LEAST_ALLOWED = 1e-3
_NOT_EXPORT = "inputs/", REPORT, SERIES_TABLE
_LONGEST_CYCLE_H = 31 * 24
_LEAD_IN_ROUNDS = (1, 2, 3)
_OPENING = re.compile(rb"\A.*^(?:Set controlmode=\w+|CalcVoltageBases)", re.I | re.M | re.S)
_Answer = Replayed | Refusal


class _Meters(NamedTuple):
    """What EPRI's engine is to read of one circuit."""

    request: Replay
    base_v: Floats
    """Of each voltage that it reads."""
    service: Ints
    """Those of them that a load is connected to."""
    has_switched_banks: bool


def confirm_run(
    folder: Path, tolerance_pct: float = TOLERANCE_PCT, progress: Progress | None = None
) -> Confirmation:
    """Solve the feeder as it is today, and with the plan. Nothing in `folder` is written."""
    if not 0 < tolerance_pct <= 100:
        raise InputError(
            f"The tolerance is {tolerance_pct:g}%. Give a percentage above 0 and up to 100, such"
            f" as {TOLERANCE_PCT}."
        )
    result = stored_result(folder)
    require_epri()
    manifest = read_manifest(folder / MANIFEST)
    files = _export(folder, manifest)
    progress = progress or Progress()
    progress.stage("Reading the export")
    meters, share = _meters(folder, manifest, files, result.base), tolerance_pct / 100
    base = _solve_base(files, meters, result.base, share, progress)
    capacitors = tuple(element for bank in _switched_banks(result) for element in bank.elements)
    request = replace(meters.request, capacitors=capacitors)
    plan = _replay(files, request, result.plan, "plan", progress)
    answers = {"base case": base, "plan": plan}
    figures = list(_compare(result, meters, base, plan, share))

    for scenario in result.scenarios:
        name, home = f"scenario '{scenario.name}'", scenario.run_scripts[0].rpartition("/")[0]
        if lost := [n for n in manifest.files if n.startswith(f"{home}/") and n not in files]:
            raise InputError(f"{folder} lacks {lost[0]}. Make the run again with `varplan rerun`.")
        own = _within(home, files)
        meters, days = _meters(folder, manifest, own, scenario.plan), []
        for script in (script.removeprefix(f"{home}/") for script in scenario.run_scripts):
            run = {RUN_SCRIPT: own[script].rstrip().removesuffix(b"Solve")}
            days.append(_replay(own | run, meters.request, scenario.plan, name, progress))
            answers[f"{name} ({script})"] = days[-1]
        if len(solved := [day for day in days if isinstance(day, Replayed)]) == len(days):
            ends = np.min([d.lowest_v for d in solved], 0), np.max([d.highest_v for d in solved], 0)
            whole = replace(solved[0], lowest_v=ends[0], highest_v=ends[1])
            figures += _circuit_figures(scenario.name, scenario.plan, whole, meters, share)
    remarks = (answer.remark for answer in answers.values() if isinstance(answer, Replayed))
    return Confirmation(
        engine=plan.engine,
        horizon=result.horizon,
        tolerance_pct=tolerance_pct,
        figures=tuple(figures),
        problems=tuple(
            f"For the {name}, EPRI's engine {answer.reason.rstrip('.')}."
            for name, answer in answers.items()
            if isinstance(answer, Refusal)
        ),
        warnings=tuple(
            f"EPRI's engine passed over a fault in the export: {remark}"
            for remark in dict.fromkeys(filter(None, remarks))
        ),
    )


def _within(home: str, files: dict[str, bytes]) -> dict[str, bytes]:
    """Those in that folder, by their names from there."""
    return {n.removeprefix(f"{home}/"): t for n, t in files.items() if n.startswith(f"{home}/")}


def _meters(folder: Path, manifest: Manifest, files: dict[str, bytes], stated: Figures) -> _Meters:
    """varplan's engine says only where voltages are read, and their bases."""
    case = manifest.case.restored(_within(MODEL_FOLDER, files), folder / MANIFEST)
    over_time = stated.loss_kwh is not None
    with EnginePool() as engines:
        feeder = solve_feeder(case, engines, over_time=over_time)
        if over_time and (operated := feeder.circuit.operated):
            # What is cut off at the nameplate load may be live over the horizon.
            protection, tripped = feeder.circuit.protection, feeder.circuit.tripped
            by_script = [p for p in tripped if protection[p.element][0] not in operated]
            feeder = with_protection(feeder, by_script, engines)
    circuit, monitored = feeder.circuit, feeder.monitored
    dead_below_v = monitored.base_v * (DEAD_PU if circuit.protection else 0)
    return _Meters(
        Replay(RUN_SCRIPT, circuit.node_names, monitored.node, monitored.other_node, dead_below_v),
        monitored.base_v,
        service_nodes(feeder, nominal_limits(stored_study(folder), feeder)).quantities,
        any(bank.controls for bank in circuit.banks),
    )


def _solve_base(
    files: dict[str, bytes], meters: _Meters, stated: Figures, share: float, progress: Progress
) -> _Answer:
    """Where the feeder's own banks switch otherwise as a short horizon comes round again, a run
    reports the round in which they have settled. The export holds that start only for the plan.
    """

    def agrees(answer: _Answer) -> bool:
        return isinstance(answer, Replayed) and all(
            figure.agrees for figure in _circuit_figures("", stated, answer, meters, share)
        )

    files = files | {BANKS_SCRIPT: _without_plan(files[BANKS_SCRIPT])}
    first = _replay(files, meters.request, stated, "base case", progress)
    if isinstance(first, Refusal) or agrees(first):
        return first
    span_h = len(first.loss_kw) * (first.step_h or 0)
    if meters.has_switched_banks and 0 < span_h <= _LONGEST_CYCLE_H:
        for rounds in _LEAD_IN_ROUNDS:
            request = replace(meters.request, lead_in_rounds=rounds)
            if agrees(later := _replay(files, request, stated, "base case", progress)):
                return later
    return first


def _export(folder: Path, manifest: Manifest) -> dict[str, bytes]:
    """What run.dss may read, as it is now. run.dss loses its closing Solve, to go step by step."""
    needed = [RUN_SCRIPT, BANKS_SCRIPT, *(f"{MODEL_FOLDER}/{n}" for n in manifest.case.model_files)]
    if missing := [name for name in needed if not (folder / name).is_file()]:
        raise InputError(
            f"{folder} lacks {', '.join(missing[:5])}, so its export cannot be solved. Put that"
            " back, or make the run again with `varplan rerun`."
        )
    beside = [name for name in manifest.files if not name.startswith(_NOT_EXPORT)]
    files = {n: read_bytes(folder / n) for n in (*needed, *beside) if (folder / n).is_file()}
    opening, _, last = files[RUN_SCRIPT].rstrip().rpartition(b"\n")
    if last.strip().lower() not in (b"solve", f"redirect {STEPS_SCRIPT}".encode()):
        raise InputError(
            f"{folder / RUN_SCRIPT} does not end in Solve, as varplan wrote it. Take out what"
            " follows that line, or make the run again with `varplan rerun`."
        )
    return files | {RUN_SCRIPT: opening + b"\n"}


def _without_plan(banks_script: bytes) -> bytes:
    """banks.dss may open by setting voltage bases and the control mode, which the base shares."""
    found = _OPENING.match(banks_script)
    return (found[0] if found else b"") + b"\n"


def _switched_banks(result: Result) -> list[Bank]:
    """New and existing. py-dss-interface takes only ASCII names."""
    changed = [action.bank for action in result.actions_now if action.bank and action.kind != "add"]
    return [
        bank
        for bank in (*result.banks, *changed)
        if bank.controller and bank.hours_on is not None and "".join(bank.elements).isascii()
    ]


def _replay(
    files: dict[str, bytes], request: Replay, stated: Figures, name: str, progress: Progress
) -> _Answer:
    stage, started = f"Solving the {name} in EPRI's OpenDSS", False
    progress.stage(stage)
    _log.info("Solving the %s from the export, to confirm the run's figures.", name)

    def tick(done: int, steps: int) -> None:
        nonlocal started
        if not started:
            progress.stage(stage, steps)
            started = True
        progress.update(done)

    unsettled = (*stated.hunting_hours, *stated.rough_hours)
    return replay(files, replace(request, unsettled_hours=unsettled), tick)


def _compare(
    result: Result,
    meters: _Meters,
    base: _Answer,
    plan: _Answer,
    share: float,
) -> Iterator[ComparedFigure]:
    if isinstance(base, Replayed):
        yield from _circuit_figures("Base", result.base, base, meters, share)
    if isinstance(plan, Replayed):
        yield from _circuit_figures("Plan", result.plan, plan, meters, share)
    if isinstance(base, Replayed) and isinstance(plan, Replayed):
        before, after = (
            figures.loss_kw if figures.loss_kwh is None else figures.loss_kwh
            for figures in (result.base, result.plan)
        )
        yield ComparedFigure(
            name="Losses saved",
            unit="kW" if result.base.loss_kwh is None else "kWh",
            varplan=before - after,
            epri=_total(base, base.loss_kw) - _total(plan, plan.loss_kw),
            allowed=max(
                _LOOSER * share * abs(before - after), share / _LOOSER**2 * before, _LEAST_ALLOWED
            ),
        )
    if isinstance(plan, Replayed) and plan.step_h:
        first = 0
        for bank in _switched_banks(result):
            closed = plan.closed[:, first : first + len(bank.elements)].any(axis=1)
            first += len(bank.elements)
            yield ComparedFigure(
                name=f"Bank at {bank.label}: time in service",
                unit="h",
                varplan=bank.hours_on or 0.0,
                epri=plan.step_h * closed.sum(),
                allowed=_LOOSER * share * plan.step_h * len(plan.closed),
            )


def _total(solved: Replayed, kw: Floats) -> float:
    """In kWh. A snapshot counts as one hour."""
    return float(kw.sum()) * (solved.step_h or 1.0)


def _circuit_figures(
    name: str, ours: Figures, theirs: Replayed, meters: _Meters, share: float
) -> Iterator[ComparedFigure]:
    over_time = ours.loss_kwh is not None
    peak = "peak " if over_time else ""
    loss_kw, source_kva = theirs.loss_kw[theirs.counted], theirs.source_kva[theirs.counted]
    source_kwh = ours.source_kwh if over_time else None
    # Where generation cancels the load, the source's kW is no measure of the feeder's size.
    size_kva, size_kvah = ours.source_kva, _total(theirs, abs(theirs.source_kva))
    for what, unit, stated, found, size in (
        (f"{peak}losses", "kW", ours.loss_kw, loss_kw.max(), ours.loss_kw),
        ("energy lost", "kWh", ours.loss_kwh, _total(theirs, theirs.loss_kw), ours.loss_kwh or 0),
        (f"{peak}power at the source", "kW", ours.source_kw, source_kva.real.max(), size_kva),
        (f"{peak}apparent power", "kVA", ours.source_kva, abs(source_kva).max(), size_kva),
        ("energy drawn", "kWh", source_kwh, _total(theirs, theirs.source_kva.real), size_kvah),
    ):
        if stated is not None:
            allowed = max(share * abs(size), _LEAST_ALLOWED)
            yield ComparedFigure(
                name=f"{name}: {what}", unit=unit, varplan=stated, epri=found, allowed=allowed
            )

    low, high = theirs.lowest_v / meters.base_v, theirs.highest_v / meters.base_v
    served = meters.service
    for what, stated, found in (
        ("lowest voltage", ours.vmin_pu, low.min()),
        ("highest voltage", ours.vmax_pu, high.max()),
        ("lowest service voltage", ours.service_vmin_pu, low[served].min(initial=math.inf)),
        ("highest service voltage", ours.service_vmax_pu, high[served].max(initial=0)),
    ):
        if stated is not None:
            yield ComparedFigure(
                name=f"{name}: {what}", unit="pu", varplan=stated, epri=found, allowed=share
            )

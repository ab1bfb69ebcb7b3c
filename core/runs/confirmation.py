"""Solve a run's export in EPRI's own OpenDSS, and hold the run's figures against it."""

import logging
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydantic import ValidationError

from varplan.core.engine.client import EnginePool
from varplan.core.engine.epri.client import replay, require_epri
from varplan.core.engine.epri.messages import Refusal, Replay, Replayed
from varplan.core.feeder.feeder import Feeder, solve_feeder, with_protection
from varplan.core.files.text import read_bytes
from varplan.core.planning.limits import nominal_limits, service_nodes
from varplan.core.progress import Progress
from varplan.core.report.tables import SERIES_TABLE
from varplan.core.runs.manifest import MANIFEST, Manifest, damaged, first_fault, read_manifest
from varplan.core.runs.run_folder import REPORT
from varplan.core.runs.stored import stored_result, stored_study
from varplan.models.bank import Bank
from varplan.models.circuit import DEAD_PU, Floats, Ints
from varplan.models.confirmation import TOLERANCE_PCT, ComparedFigure, Confirmation
from varplan.models.errors import InputError
from varplan.models.result import Figures, Result, ScenarioReport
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


class _Nodes(NamedTuple):
    """The voltages that a run reports on."""

    base_v: Floats
    service: Ints
    """Which of them a load is connected to."""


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
    feeder = _feeder(folder, manifest, files, over_time=result.base.loss_kwh is not None)
    request, nodes = _reading(folder, feeder)
    share, switched = tolerance_pct / 100, any(bank.controls for bank in feeder.circuit.banks)
    base = _solve_base(files, request, result.base, nodes, share, switched, progress)
    capacitors = tuple(element for bank in _switched_banks(result) for element in bank.elements)
    request = replace(request, capacitors=capacitors, unsettled_hours=_unsettled(result.plan))
    plan = _replay(files, request, "plan", progress)

    answers, figures = (
        {"base case": base, "plan": plan},
        [*_compare(result, nodes, base, plan, share)],
    )
    for scenario in result.scenarios:
        days, own_nodes = _solve_scenario(folder, manifest, files, scenario, progress)
        answers |= {f"scenario '{scenario.name}' ({name})": day for name, day in days.items()}
        if len(solved := [day for day in days.values() if isinstance(day, Replayed)]) == len(days):
            ends = np.min([d.lowest_v for d in solved], 0), np.max([d.highest_v for d in solved], 0)
            whole = replace(solved[0], lowest_v=ends[0], highest_v=ends[1])
            figures += _circuit_figures(scenario.name, scenario.plan, whole, own_nodes, share)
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


def _reading(folder: Path, feeder: Feeder) -> tuple[Replay, _Nodes]:
    circuit, monitored = feeder.circuit, feeder.monitored
    dead_below_v = monitored.base_v * (DEAD_PU if circuit.protection else 0)
    request = Replay(
        RUN_SCRIPT, circuit.node_names, monitored.node, monitored.other_node, dead_below_v
    )
    service = service_nodes(feeder, nominal_limits(stored_study(folder), feeder)).quantities
    return request, _Nodes(monitored.base_v, service)


def _solve_scenario(
    folder: Path,
    manifest: Manifest,
    files: dict[str, bytes],
    scenario: ScenarioReport,
    progress: Progress,
) -> tuple[dict[str, Replayed | Refusal], _Nodes]:
    """Each of its days, with the plan."""
    home = scenario.run_scripts[0].rpartition("/")[0] + "/"
    own = {name.removeprefix(home): text for name, text in files.items() if name.startswith(home)}
    if missing := [n for n in manifest.files if n.startswith(home) and n not in files]:
        raise InputError(f"{folder} lacks {missing[0]}. Make the run again with `varplan rerun`.")
    feeder = _feeder(folder, manifest, own, over_time=scenario.plan.loss_kwh is not None)
    (request, nodes), days = _reading(folder, feeder), {}
    for name in (script.removeprefix(home) for script in scenario.run_scripts):
        run = {RUN_SCRIPT: own[name].rstrip().removesuffix(b"Solve")}
        asked = replace(request, unsettled_hours=_unsettled(scenario.plan))
        days[name] = _replay(own | run, asked, f"scenario '{scenario.name}'", progress)
    return days, nodes


def _solve_base(
    files: dict[str, bytes],
    request: Replay,
    stated: Figures,
    nodes: _Nodes,
    share: float,
    switched: bool,
    progress: Progress,
) -> Replayed | Refusal:
    """Where the feeder's own banks switch otherwise as a short horizon comes round again, a run
    reports the round in which they have settled. The export holds that start only for the plan.
    """

    def agrees(answer: Replayed | Refusal) -> bool:
        return isinstance(answer, Replayed) and all(
            figure.agrees for figure in _circuit_figures("", stated, answer, nodes, share)
        )

    files = files | {BANKS_SCRIPT: _without_plan(files[BANKS_SCRIPT])}
    request = replace(request, unsettled_hours=_unsettled(stated))
    first = _replay(files, request, "base case", progress)
    if isinstance(first, Refusal) or agrees(first):
        return first
    span_h = len(first.loss_kw) * (first.step_h or 0)
    for rounds in _LEAD_IN_ROUNDS if switched and 0 < span_h <= _LONGEST_CYCLE_H else ():
        later = _replay(files, replace(request, lead_in_rounds=rounds), "base case", progress)
        if agrees(later):
            return later
    return first


def _unsettled(figures: Figures) -> tuple[float, ...]:
    return *figures.hunting_hours, *figures.rough_hours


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


def _feeder(folder: Path, manifest: Manifest, files: dict[str, bytes], over_time: bool) -> Feeder:
    """varplan's engine says only where voltages are read, and their bases."""
    stored, home = manifest.case, f"{MODEL_FOLDER}/"
    model = {name.removeprefix(home): text for name, text in files.items() if name.startswith(home)}
    try:
        case = stored.restored(model)
    except ValidationError as error:
        raise damaged(folder / MANIFEST, first_fault(error)) from None
    with EnginePool() as engines:
        feeder = solve_feeder(case, engines, over_time=over_time)
        circuit = feeder.circuit
        if not (over_time and circuit.operated):
            return feeder
        # What is cut off at the nameplate load may be live over the horizon.
        by_script = [
            p for p in circuit.tripped if circuit.protection[p.element][0] not in circuit.operated
        ]
        return with_protection(feeder, by_script, engines)


def _switched_banks(result: Result) -> list[Bank]:
    """New and existing. py-dss-interface takes only ASCII names."""
    changed = [action.bank for action in result.actions_now if action.bank and action.kind != "add"]
    return [
        bank
        for bank in (*result.banks, *changed)
        if bank.controller and bank.hours_on is not None and "".join(bank.elements).isascii()
    ]


def _replay(
    files: dict[str, bytes], request: Replay, name: str, progress: Progress
) -> Replayed | Refusal:
    stage, started = f"Solving the {name} in EPRI's OpenDSS", False
    progress.stage(stage)
    _log.info("Solving the %s from the export, to confirm the run's figures.", name)

    def tick(done: int, steps: int) -> None:
        nonlocal started
        if not started:
            progress.stage(stage, steps)
            started = True
        progress.update(done)

    return replay(files, request, tick)


def _compare(
    result: Result, nodes: _Nodes, base: Replayed | Refusal, plan: Replayed | Refusal, share: float
) -> Iterator[ComparedFigure]:
    if isinstance(base, Replayed):
        yield from _circuit_figures("Base", result.base, base, nodes, share)
    if isinstance(plan, Replayed):
        yield from _circuit_figures("Plan", result.plan, plan, nodes, share)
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
    name: str, ours: Figures, theirs: Replayed, nodes: _Nodes, share: float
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

    low, high = theirs.lowest_v / nodes.base_v, theirs.highest_v / nodes.base_v
    for what, stated, found in (
        ("lowest voltage", ours.vmin_pu, low.min()),
        ("highest voltage", ours.vmax_pu, high.max()),
        ("lowest service voltage", ours.service_vmin_pu, low[nodes.service].min(initial=math.inf)),
        ("highest service voltage", ours.service_vmax_pu, high[nodes.service].max(initial=0)),
    ):
        if stated is not None:
            yield ComparedFigure(
                name=f"{name}: {what}", unit="pu", varplan=stated, epri=found, allowed=share
            )

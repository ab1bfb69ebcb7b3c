"""What each emergency is like, today and with the plan, and the files that reproduce it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from varplan.core.feeder.regulators import regulator_sites
from varplan.core.planning.actions.action import Action, minus
from varplan.core.planning.baseline import Run
from varplan.core.planning.built_plan import BuiltPlan, deck_of
from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.limits import TRIFLE_PU
from varplan.core.planning.network import Network
from varplan.core.planning.problem import Problem
from varplan.core.review.control_settings import planned_control
from varplan.core.review.metrics import circuit_figures
from varplan.core.review.order_of_work import as_printed
from varplan.models.result import Figures, ScenarioReport
from varplan.models.solves import RUN_SCRIPT, SCENARIO_FOLDER, TimeSeriesResult


def scenario_reports(
    evaluator: Evaluator, built: BuiltPlan
) -> tuple[list[ScenarioReport], dict[str, bytes]]:
    """With the files for the run folder. One that the plan does not solve in has no report."""
    problem, reports, files = evaluator.problem, [], dict[str, bytes]()
    for number, (spec, network) in enumerate(problem.emergencies, 1):
        days = [
            replace(scenario, name=f"{scenario.name}, in full", exact=True)
            for scenario in evaluator.scenarios
            if scenario.network is network
        ]
        found = next(evaluator.solver.runs([built], days))
        if len(runs := [run for run in found if isinstance(run, Run)]) < len(days):
            continue
        folder, scripts = f"{SCENARIO_FOLDER}/{number}", network.scripts
        deck = deck_of(scripts, built.plan, built.lines_in(network), [*built.banks.values()])
        parts = {
            f"{folder}/{name}.dss": scripts.part_run(
                deck, day.sample.steps.tolist(), day.load_scale
            )
            for name, day in zip(("peak", "light"), days, strict=False)
        }
        files |= {
            f"{folder}/{n}": text for n, text in deck.files.items() if n != RUN_SCRIPT
        } | parts
        reports.append(
            ScenarioReport(
                name=spec.name,
                base=_figures([Run(run.baseline, run.baseline.series) for run in runs]),
                plan=_figures(runs),
                dead_buses=tuple(_dead_buses(problem, network)),
                notes=tuple(dict.fromkeys(n for run in runs for n in _wrong_ways(built, run))),
                run_scripts=tuple(parts),
            )
        )
    return reports, files


def _figures(runs: Sequence[Run]) -> Figures:
    """Energy is that of the first, which is the peak day, and extremes are those of all."""
    first, totals = runs[0], runs[0].totals()
    ends = {
        "lowest": np.min([run.series.lowest for run in runs], axis=0),
        "highest": np.max([run.series.highest for run in runs], axis=0),
    }
    cost = first.baseline.problem.money.value(totals._replace(peak_source_kva=0))
    steps, series = first.scenario.sample.steps, replace(first.series, **ends)
    return circuit_figures(first.baseline.network, series, steps, totals, cost)


def _dead_buses(problem: Problem, network: Network) -> Iterator[str]:
    nodes = dict(zip(network.circuit.bus_names, network.feeder.topology.bus_nodes, strict=True))
    for bus, name in enumerate(problem.circuit.bus_names):
        if problem.feeder.topology.bus_nodes[bus] and not nodes.get(name):
            yield problem.feeder.bus_name(bus)


def _kw_into(network: Network, series: TimeSeriesResult, name: str, terminal: int) -> float:
    branch = next((b for b in network.circuit.branches if b.name.lower() == name.lower()), None)
    return float(series.heaviest.row_kva[branch.rows(terminal)].real.sum()) if branch else 0.0


def _wrong_ways(built: BuiltPlan, run: Run) -> Iterator[str]:
    """Of the controls through which the scenario reverses the flow."""
    problem, network, series = run.baseline.problem, run.baseline.network, run.series

    def is_reversed(name: str, terminal: int) -> bool:
        usual = _kw_into(problem, problem.reference, name, terminal)
        return usual * _kw_into(network, series, name, terminal) < -1

    for site in regulator_sites(network.feeder):
        for unit in site.units:
            control, taps = unit.control, series.taps[:, unit.number]
            edge = control.tap_step / 2
            at_end = taps.min() < control.min_tap + edge or taps.max() > control.max_tap - edge
            if at_end and control.moves and is_reversed(control.transformer, control.winding):
                yield (
                    f"Power flows back through {site.name}, and its tap runs to the end of its"
                    " range. Give it reverse=reversible, or put it on neutral for the switching."
                )
    changed = {u.name for a in built.plan if a.takes_out for u in a.takes_out.installed.units}
    controls = [(bank.bus, planned_control(bank)) for bank in built.banks.values()]
    controls += [
        (problem.feeder.bus_name(bank.bus), own)
        for bank in problem.circuit.banks
        if bank.name not in changed
        for own in bank.controls
    ]
    for bus, one in controls:
        if one and one.type in ("kvar", "pf") and is_reversed(one.element, one.terminal):
            yield (
                f"Power flows back past the {one.type} control at bus {bus}, which then opens its"
                " bank when vars are needed. A voltage control would not."
            )


def needed_for(evaluator: Evaluator, built: BuiltPlan, action: Action) -> tuple[str, ...]:
    """The emergencies in which more load is outside the limits without it, or a limit breaks."""
    days = [scenario for scenario in evaluator.scenarios if scenario.emergency]
    if not days:
        return ()
    rest = as_printed(evaluator.problem, built, minus(built.plan, action))
    pairs = zip(days, *evaluator.solver.runs([built, rest], days), strict=True)
    worse = (day.emergency for day, whole, part in pairs if _harm(part) > _harm(whole))
    return tuple(dict.fromkeys(worse))


def _harm(run: object) -> tuple[bool, float]:
    if not isinstance(run, Run):
        return True, np.inf
    return run.violation() > 0, run.baseline.network.service.violation_kw(run.series)


def scenario_doubts(reports: Sequence[ScenarioReport]) -> Iterator[str]:
    for report in reports:
        before, after, where = report.base, report.plan, f"In the scenario '{report.name}'"
        if after.service_violations:
            is_worse = after.service_violations > (before.service_violations or 0) or (
                (after.service_vmin_pu or 0) < (before.service_vmin_pu or 0) - TRIFLE_PU
            )
            blame = "makes this worse" if is_worse else "does not cure this"
            yield (
                f"{where}, service nodes outside its limits go from {before.service_violations:,}"
                f" to {after.service_violations:,}. The lowest is at {after.service_vmin_pu:.4f} pu"
                f" ({before.service_vmin_pu:.4f} today), and the highest at"
                f" {after.service_vmax_pu:.4f}. The plan {blame}."
            )
        if after.overloads:
            yield (
                f"{where}, {after.overloads:,} of the lines and transformers are above their"
                f" rating for it, against {before.overloads:,} today."
            )
        yield from (f"{where}: {note}" for note in report.notes)

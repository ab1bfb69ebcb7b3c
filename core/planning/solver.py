"""Solve plans in OpenDSS, scenario by scenario, beside each scenario's own base case."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from varplan.core.engine.client import EnginePool
from varplan.core.engine.requests import Precision, Simulate, SweepLoad
from varplan.core.feeder.simulation import simulate_settled
from varplan.core.planning.actions.action import Plan
from varplan.core.planning.actions.new_bank import AddBank, new_banks
from varplan.core.planning.baseline import Baseline, Run
from varplan.core.planning.built_plan import BuiltPlan, deck_of
from varplan.core.planning.network import Network
from varplan.core.planning.problem import Problem
from varplan.core.planning.scenarios import Scenario
from varplan.models.solves import (
    BANKS_SCRIPT,
    ControlState,
    DivergedError,
    Period,
    PowerFlowCase,
    RecordedChannels,
    SolveFailure,
    TimeSeriesResult,
)

_KEPT_NODES = 2_000_000
"""Runs are kept until they hold about so many nodes in all."""
_NODES_OF_A_SMALL_RUN = 2000


class Solver:
    """It solves nothing twice for as long as it can keep the answer."""

    def __init__(self, problem: Problem, engines: EnginePool) -> None:
        self.problem, self.engines = problem, engines
        self._baselines: dict[str, Baseline | SolveFailure] = {}
        self._runs: dict[tuple[tuple[str, ...], str], Run | SolveFailure] = {}
        self._quick: dict[Plan, TimeSeriesResult | SolveFailure] = {}
        self._sweeps: dict[Hashable, list[tuple[float, tuple[str, ...]]]] = {}
        self._kept = _KEPT_NODES // max(problem.node_count, _NODES_OF_A_SMALL_RUN)

    def baseline(self, scenario: Scenario, *, phasors: bool = False) -> Baseline | SolveFailure:
        """With `phasors`, it records all that the model needs."""
        if scenario.name not in self._baselines:
            self._baselines[scenario.name] = self._solve_baseline(scenario, phasors)
        return self._baselines[scenario.name]

    def _solve_baseline(self, scenario: Scenario, phasors: bool) -> Baseline | SolveFailure:
        problem, network = self.problem, scenario.network or self.problem
        changed = scenario.variation or scenario.band_place or scenario.held
        as_studied = network is problem and scenario.load_scale == 1 and not changed
        whole = problem.reference if as_studied else None
        is_all = len(scenario.sample.steps) == problem.step_count
        if whole and is_all and (problem.channels == problem.model_channels or not phasors):
            return Baseline(problem, scenario, network, whole, whole)
        if scenario.held:
            found = self._held(scenario, None)
        elif self.is_quick((), scenario):
            found = next(self._snapshots([()], scenario))
        else:
            channels = RecordedChannels(generation=problem.channels.generation)
            channels = problem.model_channels if phasors else channels
            found = next(self._simulated([self._request(scenario, network, None, channels)]))
        if isinstance(found, SolveFailure):
            return found
        return Baseline(problem, scenario, network, found, whole)

    def _request(
        self,
        scenario: Scenario,
        network: Network,
        built: BuiltPlan | None,
        channels: RecordedChannels,
    ) -> Simulate:
        problem, feeder, horizon = self.problem, network.feeder, network.horizon
        plan, lines, banks = (
            (built.plan, built.lines_in(network), [*built.banks.values()])
            if built
            else ((), (), [])
        )
        if (place := scenario.band_place) is not None:
            lines = (*lines, *_resting_lines(problem, plan, place, scenario.taps_under))
        if not (built and network is problem):
            channels = replace(channels, terminals=network.meter.terminals)
        steps = scenario.sample.steps
        is_whole = np.array_equal(steps, np.arange(len(horizon.weights_h)))
        precision = problem.effort.precision
        # On balanced phases, the last digit decides which fuse blows first.
        if problem.reference.trips or scenario.exact:
            precision = Precision.EXACT
        elif scenario.limits == "off" and problem.effort.what_if_precision:
            precision = problem.effort.what_if_precision
        elif not scenario.share and problem.taps_live:
            precision = Precision.STEERING
        return Simulate(
            built.deck
            if built and lines == built.lines and network is problem
            else deck_of(network.scripts, plan, lines, banks),
            feeder.circuit,
            feeder.monitored,
            None if horizon.hours is None else horizon.hours[steps].tolist(),
            channels,
            *self.scales(scenario),
            fixed_scale=scenario.fixed_scale,
            variation=scenario.variation,
            repeat_h=problem.settles_over_h
            if is_whole and not (scenario.variation or scenario.emergency)
            else 0.0,
            precision=precision,
        )

    def _simulated(self, requests: Sequence[Simulate]) -> Iterator[TimeSeriesResult | SolveFailure]:
        settled = partial(simulate_settled, engines=self.engines)
        for found in self.engines.simulate(requests, settled):
            if isinstance(found, DivergedError):
                yield SolveFailure.DIVERGED
            elif isinstance(found, TimeSeriesResult) and not len(found.settled):
                yield SolveFailure.HUNTING
            else:
                yield found

    def known(self, built: BuiltPlan, scenario: Scenario) -> Run | SolveFailure | None:
        return self._runs.get((built.lines, scenario.name))

    def run(self, built: BuiltPlan, scenario: Scenario) -> Run | SolveFailure:
        return next(self.runs([built], [scenario]))[0]

    def runs(
        self, plans: Sequence[BuiltPlan], scenarios: Sequence[Scenario]
    ) -> Iterator[list[Run | SolveFailure]]:
        """By plan, and then by scenario. All go to the workers as one batch."""
        baselines = [self.baseline(scenario) for scenario in scenarios]
        answers = [[self._at_hand(built, base) for base in baselines] for built in plans]
        solved = self._simulated(
            [
                self._request(base.scenario, base.network, built, built.channels)
                for built, found in zip(plans, answers, strict=True)
                for base, run in zip(baselines, found, strict=True)
                if run is None and isinstance(base, Baseline)
            ]
        )
        for built, found in zip(plans, answers, strict=True):
            yield [
                run or self._keep(built, base, next(solved))
                for base, run in zip(baselines, found, strict=True)
            ]

    def _at_hand(
        self, built: BuiltPlan, base: Baseline | SolveFailure
    ) -> Run | SolveFailure | None:
        if isinstance(base, SolveFailure):
            return base
        if not built.plan:
            return Run(base, base.series)
        if (known := self.known(built, scenario := base.scenario)) is None and scenario.held:
            return self._keep(built, base, self._held(scenario, built))
        if known is None and not scenario.share and self.is_quick(built.plan, scenario):
            return self._keep(built, base, next(self._snapshots([built.plan], scenario)))
        return known

    def _keep(
        self,
        built: BuiltPlan,
        base: Baseline | SolveFailure,
        found: TimeSeriesResult | SolveFailure,
    ) -> Run | SolveFailure:
        assert isinstance(base, Baseline)
        run = found if isinstance(found, SolveFailure) else Run(base, found)
        if isinstance(found, TimeSeriesResult):
            today = {name for trip in base.series.trips for name in trip.devices}
            if not today.issuperset(name for trip in found.trips for name in trip.devices):
                run = SolveFailure.TRIPPED
        if len(self._runs) >= self._kept:
            del self._runs[next(iter(self._runs))]
        self._runs[built.lines, base.scenario.name] = run
        return run

    def is_quick(self, plan: Plan, scenario: Scenario) -> bool:
        """New fixed banks at a snapshot need no fresh circuit, and are solved many times sooner."""
        changed = scenario.variation or scenario.band_place or scenario.network
        plain = self.problem.is_snapshot and not (changed or self.problem.meter.rows)
        return plain and all(isinstance(a, AddBank) and not a.switched for a in plan)

    def quick_runs(self, plans: Sequence[Plan], base: Baseline) -> Iterator[Run | SolveFailure]:
        """Of the study's own load. These hold only losses, power and extremes."""
        known = {plan: self._quick[plan] for plan in plans if plan in self._quick}
        solved = self._snapshots([plan for plan in plans if plan not in known], base.scenario)
        for plan in plans:
            found = self._quick[plan] = known.get(plan) or next(solved)
            if len(self._quick) > self._kept:
                del self._quick[next(iter(self._quick))]
            yield found if isinstance(found, SolveFailure) else Run(base, found)

    def _snapshots(
        self, plans: Sequence[Plan], scenario: Scenario
    ) -> Iterator[TimeSeriesResult | SolveFailure]:
        period, scales = Period(None, self.problem.reference.starts[0]), self.scales(scenario)
        kvar = (tuple((b.cell[0], b.type.kvar) for b in new_banks(plan)) for plan in plans)
        return self._in_loaded_circuit([[PowerFlowCase(period, on, *scales)] for on in kvar])

    def scales(self, scenario: Scenario) -> tuple[float, float]:
        """Of the load and of the generation, which follows it in a translated case."""
        return (
            scenario.load_scale,
            scenario.load_scale if self.problem.feeder.case.translated else 1,
        )

    def sweep(self, request: SweepLoad) -> list[tuple[float, tuple[str, ...]]]:
        asked = request.hours, request.scales, request.watched, request.until
        if (key := (request.deck.files[BANKS_SCRIPT], *map(tuple, asked))) not in self._sweeps:
            self._sweeps[key] = self.engines.ask(request)
        return self._sweeps[key]

    def period(self, step: int) -> Period:
        """A step, with taps and banks where today's controls leave them."""
        if self.problem.is_snapshot:
            return Period(None, self._snapshot_end)
        return Period(self.problem.horizon.hour(step), self.problem.reference.starts[step])

    @cached_property
    def _snapshot_end(self) -> ControlState:
        start = self.problem.reference.starts[0]
        found = next(self.engines.solve([[PowerFlowCase(Period(None, start), ())]]))
        return start if isinstance(found, SolveFailure) else found[0].end

    def _held(self, scenario: Scenario, built: BuiltPlan | None) -> TimeSeriesResult | SolveFailure:
        """The plan's new banks switch as they do with every control live."""
        steps, by_step = scenario.sample.steps.tolist(), []
        if built and scenario.held:
            if isinstance(live := self.run(built, scenario.held), SolveFailure):
                return live
            places = np.searchsorted(scenario.held.sample.steps, steps)
            by_step = [
                (bank.cell[0], bank.type.step_kvar * built.steps_on(bank, live.series)[places])
                for bank in new_banks(built.plan)
            ]
        cases = [
            PowerFlowCase(
                self.period(step),
                tuple((site, float(kvar[n])) for site, kvar in by_step if kvar[n]),
                hold_controls=True,
            )
            for n, step in enumerate(steps)
        ]
        return next(self._in_loaded_circuit([cases]))

    def _in_loaded_circuit(
        self, jobs: Sequence[Sequence[PowerFlowCase]]
    ) -> Iterator[TimeSeriesResult | SolveFailure]:
        for readings in self.engines.solve(jobs):
            if isinstance(readings, SolveFailure):
                yield readings
                continue
            monitored = np.array([reading.monitored for reading in readings])
            yield replace(
                self.problem.reference,
                loss_kw=np.array([reading.loss_kw for reading in readings]),
                source_kva=np.array([reading.source_kva for reading in readings]),
                lowest=monitored.min(axis=0),
                highest=monitored.max(axis=0),
                bank_voltage_pu=np.max([reading.bank_voltage_pu for reading in readings], axis=0),
                generation_kva=np.zeros((len(readings), 0), complex),
                hunting={},
                rough=(),
            )


def _resting_lines(problem: Problem, plan: Plan, place: float, taps_under: int) -> Iterator[str]:
    """Those that hold every tap at that place in its band."""
    if problem.taps_live:
        # A timed control moves one tap at a time, and would not get there in such fine steps.
        yield from ["Set controlmode=static"] * (problem.circuit.control_mode == "timed")
        for device in problem.space.devices.regulators:
            yield from device.resting_lines(plan, place, taps_under)
    for action in plan:
        yield from action.resting_lines(place)

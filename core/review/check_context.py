"""What the engineering checks look at: a plan's own run, and further solves around it."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from varplan.core.planning.actions.action import Plan
from varplan.core.planning.actions.new_bank import BankAction, bank_actions, new_banks
from varplan.core.planning.day_evaluator import DayEvaluator
from varplan.core.planning.evaluator import Evaluator, Sample
from varplan.core.review.verification import Verified
from varplan.models.circuit import Complexes, Floats, Ints
from varplan.models.solves import (
    Period,
    PowerFlowCase,
    PowerFlowResult,
    SolveFailure,
    TimeSeriesResult,
)


class UnsolvedError(Exception):
    """A solve that a check needs does not converge or settle."""


class StandingBank(NamedTuple):
    """A Capacitor of the model, or a bank of the plan, that is in service once it is built."""

    name: str
    """For a sentence."""
    element: str
    """With its class, or its bus if it is new there."""
    bus: int
    nodes: tuple[int, ...]
    delta: bool
    kv: float
    capacitors: tuple[str, ...]
    steps: int
    switched: bool
    steps_on: Ints
    """By time step."""
    action: BankAction | None
    number: int | None = None
    """In `Circuit.banks`, if the plan leaves it alone."""


class _Peaks(NamedTuple):
    monitored: Floats
    bank_voltage_pu: Floats


class CheckContext:
    """Before a plan is verified, the search's own solves stand in for its run.

    `series` is its simulation, if it has one: `steps` are then the horizon's steps that it holds,
    and `reference` is the same with no plan.
    """

    def __init__(self, evaluator: Evaluator, plan: Plan, verified: Verified | None = None) -> None:
        self.evaluator, self.problem, self.plan = evaluator, evaluator.problem, plan
        self.series: TimeSeriesResult | None = None
        self.steps: Ints = np.arange(self.problem.step_count)
        self.reference = self.problem.reference
        if verified:
            self.built, self.series = verified.built, verified.series
        elif plan and isinstance(evaluator, DayEvaluator) and (run := evaluator.run(plan)):
            (self.built, self.series), self.steps = run, evaluator.steps
            self.reference = evaluator.reference
        else:
            self.built, self.series = evaluator.build(plan), None if plan else self.reference
        self._verified = verified
        self._solved: dict[tuple[PowerFlowCase, ...], list[PowerFlowResult]] = {}

    @cached_property
    def _steps_on(self) -> Ints:
        """By step of the horizon, and by the plan's bank actions."""
        actions = bank_actions(self.plan)
        if not self._verified:
            return self.evaluator.design(self.plan).steps_on
        on = [self.built.steps_on(action, self._verified.series) for action in actions]
        return np.array(on, int).reshape(len(on), self.problem.step_count).T

    @cached_property
    def _sample(self) -> Sample:
        """The new banks alone, with the rest of the feeder as it is today."""
        new = new_banks(self.plan)
        return self.evaluator.sample(new, self._steps_on[:, self._steps_on.shape[1] - len(new) :])

    @cached_property
    def banks(self) -> list[StandingBank]:
        """Those that the plan leaves alone, and then its own."""
        problem, found = self.problem, []
        changed = {u.name for a in self.plan if a.takes_out for u in a.takes_out.installed.units}
        recorded = (self._verified.series if self._verified else problem.reference).bank_steps
        for number, unit in enumerate(problem.circuit.banks):
            if unit.name not in changed and problem.feeder.topology.live[list(unit.nodes)].any():
                place = unit.name, unit.name, unit.bus, unit.nodes, unit.delta, unit.kv
                use = (unit.element,), unit.steps, bool(unit.controls), recorded[:, number]
                found.append(StandingBank(*place, *use, None, number))
        for action, on in zip(bank_actions(self.plan), self._steps_on.T, strict=True):
            bank, site = self.built.banks[action], action.site
            names = f"the bank at bus {site.name}", site.name
            if not action.placed:
                names = (action.elements(bank)[0],) * 2
            place = *names, site.bus, site.nodes, site.delta, bank.kv
            found.append(
                StandingBank(*place, bank.elements, bank.steps, action.switched, on, action)
            )
        return found

    def _run(self, *jobs: Sequence[PowerFlowCase]) -> list[list[PowerFlowResult]]:
        new = [job for job in dict.fromkeys(map(tuple, jobs)) if job not in self._solved]
        for job, readings in zip(new, list(self.evaluator.engines.solve(new)), strict=True):
            if isinstance(readings, SolveFailure):
                raise UnsolvedError(readings)
            self._solved[job] = readings
        return [self._solved[tuple(job)] for job in jobs]

    def _reference_at(self, scale: float) -> list[PowerFlowResult]:
        if scale == 1 and self.evaluator.operating_points.cache_info().currsize:
            return [point.reading for point in self.evaluator.operating_points()]
        cases = self._scaled(self.evaluator.reference_cases, scale)
        return self.evaluator.once(f"periods at {scale}", lambda: self._run(cases)[0])

    def _scaled(self, cases: Sequence[PowerFlowCase], scale: float) -> list[PowerFlowCase]:
        generation = scale if self.problem.feeder.case.translated else 1.0
        return [case._replace(load_scale=scale, generation_scale=generation) for case in cases]

    def _held(self, case: PowerFlowCase, period: int) -> PowerFlowCase:
        """With taps and existing banks where they stand at that period with no new bank."""
        start = case.period.start  # over time, a period starts from where its own step ended
        end = self._reference_at(1.0)[period].end if self.problem.is_snapshot else start
        return case._replace(period=Period(case.period.hour, end), hold_controls=True)

    def loss_saving_kwh(self, load_scale: float = 1.0, *, held: bool = False) -> float:
        """Of the new banks alone, at the periods."""
        sample = self._sample
        cases = sample.flow_cases
        if held:
            cases = [self._held(*pair) for pair in zip(cases, sample.periods, strict=True)]
        known = self._run_savings_kw() if load_scale == 1 and not held else []
        others = self._scaled(cases[len(known) :], load_scale)
        before, after = (
            np.array([r.loss_kw for r in readings])
            for readings in (self._reference_at(load_scale), *self._run(others))
        )
        saved = before[sample.periods[len(known) :]] - after
        return float(sample.annual_hours @ [*known, *saved])

    def _run_savings_kw(self) -> list[float]:
        """By period, from the plan's own run, if it was judged on whole days and can stand in."""
        by_days = isinstance(self.evaluator, DayEvaluator) and self.problem.circuit.restorable
        if not (by_days and self._verified and self.plan == new_banks(self.plan)):
            return []
        loss_kw = self._verified.series.loss_kw[self.evaluator.periods.steps]
        return [*(self.evaluator.reference_loss_kw - loss_kw)]

    def gains(self, *load_scales: float) -> list[float]:
        """What the plan brings at so much load, in any unit that is the same at every load.

        The violations that it cures count as they do at the study's own load.
        """
        evaluator, problem = self.evaluator, self.problem
        if not isinstance(evaluator, DayEvaluator) or not self.series:
            return [self.loss_saving_kwh(scale) for scale in load_scales]
        before_kw, after_kw = map(problem.service.violation_kw, (self.reference, self.series))
        found = []
        for gain in evaluator.gains(self.built, self.series, load_scales):
            if isinstance(gain, SolveFailure):
                raise UnsolvedError(gain)
            found.append(gain + problem.violation_price * max(before_kw - after_kw, 0))
        return found

    def voltage_step_pct(self, action: BankAction) -> float:
        """The most that any voltage moves, before a tap can, with a bank's first or last step."""
        loss_kw = self.evaluator.reference_loss_kw
        pairs = [
            [self._with_steps_on(action, steps, period) for steps in (top - 1, top)]
            for period in {int(loss_kw.argmax()), int(loss_kw.argmin())}
            for top in {1, action.type.steps}
        ]
        voltages = self.problem.monitored.voltages
        moves = (
            np.abs(on.monitored - off.monitored)[voltages].max() for off, on in self._run(*pairs)
        )
        return 100 * float(max(moves))

    def _with_steps_on(self, action: BankAction, steps: int, period: int) -> PowerFlowCase:
        """That period with today's taps, and without the bank that the action takes out.

        Other new banks are left out where taps would have made room for them. They would lift
        loads past vmaxpu, where their models jump.
        """
        problem, numbers = self.problem, self.problem.space.site_numbers
        case = self._held(self._sample.flow_cases[period], period)
        kvar = {} if problem.taps_live else dict(case.kvar)
        kvar |= {numbers[s]: steps * share * action.type.step_kvar for s, share in action.units}
        if action.takes_out:
            step = self.evaluator.periods.steps[period]
            for site, today in action.takes_out.kvar_in_service(problem.reference):
                kvar[numbers[site]] = kvar.get(numbers[site], 0.0) - float(today[step])
        return case._replace(kvar=tuple(entry for entry in kvar.items() if abs(entry[1]) > 1e-6))

    @cached_property
    def _light(self) -> tuple[list[_Peaks], list[complex], list[complex]]:
        """A snapshot has no light load, so one is made for it: the voltages with the
        plan, and the kVA at the meter without and with it.
        """
        problem, evaluator = self.problem, self.evaluator
        if not problem.is_snapshot:
            return [], [], []
        scale = problem.study.checks.light_load_pct / 100
        if isinstance(evaluator, DayEvaluator):
            decks = (
                (evaluator.problem.reference_deck, problem.channels),
                (self.built.deck, self.built.channels),
            )
            runs = list(evaluator.engines.simulate([evaluator.request(*d, scale) for d in decks]))
            solved = [run for run in runs if isinstance(run, TimeSeriesResult)]
            if len(solved) < len(runs):
                raise UnsolvedError(SolveFailure.DIVERGED)
            without, with_plan = (complex(problem.meter_kva(run)[0]) for run in solved)
            return [_Peaks(solved[1].highest, solved[1].bank_voltage_pu)], [without], [with_plan]
        fixed = tuple((b.cell[0], b.type.kvar) for b in new_banks(self.plan) if not b.switched)
        case = self._scaled(evaluator.reference_cases, scale)[0]._replace(kvar=fixed)
        (before,), (after,) = self._reference_at(scale), self._run([case])[0]
        return (
            [_Peaks(after.monitored, after.bank_voltage_pu)],
            [before.source_kva],
            [after.source_kva],
        )

    @property
    def _own(self) -> list[PowerFlowResult]:
        return self._run(self._sample.flow_cases)[0]

    @cached_property
    def _peaks(self) -> list[_Peaks]:
        if self.series:
            return [_Peaks(self.series.highest, self.series.bank_voltage_pu), *self._light[0]]
        return [*(_Peaks(r.monitored, r.bank_voltage_pu) for r in self._own), *self._light[0]]

    def highest(self) -> Floats:
        """By monitored quantity, light load included."""
        highest: Floats = np.max([seen.monitored for seen in self._peaks], axis=0)
        return highest

    def existing_bank_pu(self) -> Floats:
        """By `Circuit.banks`, the highest voltage across a unit over its rating, likewise."""
        highest: Floats = np.max([seen.bank_voltage_pu for seen in self._peaks], axis=0)
        return highest

    def meter_kva(self) -> tuple[Complexes, Complexes]:
        """With no plan and with the plan, light load included."""
        read = self.problem.meter_kva
        own = read(self.series) if self.series else [r.source_kva for r in self._own]
        return np.append(read(self.problem.reference), self._light[1]), np.append(
            own, self._light[2]
        )

    def changes_kw(self) -> tuple[float, float]:
        """In the mean power drawn from the source, and in the mean loss, against today."""
        problem, evaluator = self.problem, self.evaluator

        def flows(series: TimeSeriesResult) -> Floats:
            return np.column_stack([series.source_kva.real, series.loss_kw])

        weights = problem.horizon.weights_h
        if self.series:
            weights = weights[self.steps]
            if isinstance(evaluator, DayEvaluator) and self.reference is not problem.reference:
                weights = weights * evaluator.weights
            change = np.average(flows(self.series) - flows(self.reference), 0, weights)
        else:
            before = flows(problem.reference)[evaluator.periods.steps[self._sample.periods]]
            after = np.array([(r.source_kva.real, r.loss_kw) for r in self._own])
            change = np.average(after - before, 0, self._sample.annual_hours + 1e-9)
        return float(change[0]), float(change[1])

    def switching_states(self) -> Ints:
        """The steps in service of each of `banks`, commonest state first."""
        states = np.column_stack([bank.steps_on for bank in self.banks])
        if self.problem.is_snapshot:
            # A snapshot shows one state of each new switched bank, and any of them can occur.
            for column, bank in enumerate(self.banks):
                if bank.action and bank.switched and len(states) < 1000:
                    states = np.repeat(states, bank.steps + 1, axis=0)
                    states[:, column] = (states[:, column] + np.arange(len(states))) % (
                        bank.steps + 1
                    )
        distinct, counts = np.unique(states, axis=0, return_counts=True)
        return distinct[np.argsort(-counts, kind="stable")]

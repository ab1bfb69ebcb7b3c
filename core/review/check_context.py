"""What the engineering checks look at: a plan's own run, and further solves around it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from varplan.core.planning.decision_space import Plan
from varplan.core.planning.evaluator import Evaluator
from varplan.core.review.verification import Verified
from varplan.models.circuit import Complexes, Floats, Ints
from varplan.models.solves import Period, PowerFlowCase, PowerFlowResult, SolveFailure


class UnsolvedError(Exception):
    """A solve that a check needs does not converge or settle."""


class CheckContext:
    """Before a plan is verified, solves at the representative periods stand in for its run."""

    def __init__(self, evaluator: Evaluator, plan: Plan, verified: Verified | None = None) -> None:
        self.evaluator, self.problem, self.plan = evaluator, evaluator.problem, plan
        self._series = verified.series if verified else None
        self.banks = verified.banks if verified else evaluator.banks(plan)
        self.steps_on = verified.steps_on if verified else evaluator.tuner.design(plan).steps_on
        self._sample = evaluator.sample(plan, self.steps_on)
        self._reference = [PowerFlowCase(moment, ()) for moment in evaluator.periods.moments]
        self._solved: dict[tuple[PowerFlowCase, ...], list[PowerFlowResult]] = {}

    def _run(self, *jobs: Sequence[PowerFlowCase]) -> list[list[PowerFlowResult]]:
        new = [job for job in dict.fromkeys(map(tuple, jobs)) if job not in self._solved]
        for job, readings in zip(new, list(self.evaluator.engines.solve(new)), strict=True):
            if isinstance(readings, SolveFailure):
                raise UnsolvedError(readings)
            self._solved[job] = readings
        return [self._solved[tuple(job)] for job in jobs]

    def _scaled(self, flow_cases: Sequence[PowerFlowCase], scale: float) -> list[PowerFlowCase]:
        generation = scale if self.problem.feeder.case.translated else 1.0
        return [
            flow_case._replace(load_scale=scale, generation_scale=generation)
            for flow_case in flow_cases
        ]

    def _held(self, flow_case: PowerFlowCase, period: int) -> PowerFlowCase:
        """With taps and existing banks where they stand at that period with no new bank."""
        end = self._run(self._reference)[0][period].end
        return flow_case._replace(period=Period(flow_case.period.hour, end), hold_controls=True)

    def loss_saving_kwh(self, load_scale: float = 1.0, *, held: bool = False) -> float:
        sample = self._sample
        flow_cases = sample.flow_cases
        if held:
            flow_cases = [
                self._held(*pair) for pair in zip(flow_cases, sample.periods, strict=True)
            ]
        jobs = self._scaled(self._reference, load_scale), self._scaled(flow_cases, load_scale)
        before, after = (np.array([r.loss_kw for r in readings]) for readings in self._run(*jobs))
        return float(sample.annual_hours @ (before[sample.periods] - after))

    def voltage_step_pct(self, index: int) -> float:
        """The most that any voltage moves, before a tap can, with a bank's first or last step."""
        site, option = self.plan[index][0], self.problem.space.options[self.plan[index][1]]
        loss_kw, pairs = self.evaluator.reference_loss_kw, []
        for period in {int(loss_kw.argmax()), int(loss_kw.argmin())}:
            flow_case = self._held(self._sample.flow_cases[period], period)
            others = tuple(entry for entry in flow_case.kvar if entry[0] != site)
            for top in {1, option.steps}:
                levels = (((site, n * option.step_kvar),) * (n > 0) for n in (top - 1, top))
                pairs.append([flow_case._replace(kvar=others + level) for level in levels])
        voltages = self.problem.feeder.monitored.voltages
        moves = (
            np.abs(on.monitored - off.monitored)[voltages].max() for off, on in self._run(*pairs)
        )
        return 100 * float(max(moves))

    @cached_property
    def _light(self) -> tuple[list[PowerFlowResult], list[PowerFlowResult]]:
        """Without and with the plan. A snapshot has no light load, so one is made for it."""
        if self.problem.horizon.hours is not None:
            return [], []
        options = self.problem.space.options
        fixed = tuple((s, options[o].kvar) for s, o in self.plan if options[o].mode == "fixed")
        reference = self._scaled(self._reference, self.problem.study.checks.light_load_pct / 100)
        before, after = self._run(reference, [reference[0]._replace(kvar=fixed)])
        return before, after

    @property
    def _own(self) -> list[PowerFlowResult]:
        return self._run(self._sample.flow_cases)[0]

    def highest(self) -> Floats:
        """By gauge, light load included."""
        seen = [self._series.highest] if self._series else [r.monitored for r in self._own]
        highest: Floats = np.max(seen + [reading.monitored for reading in self._light[1]], axis=0)
        return highest

    def source_kva(self) -> tuple[Complexes, Complexes]:
        """With no new bank and with the plan, light load included."""
        own = self._series.source_kva if self._series else [r.source_kva for r in self._own]
        before, after = ([reading.source_kva for reading in light] for light in self._light)
        return np.append(self.problem.reference.source_kva, before), np.append(own, after)

    def changes_kw(self) -> tuple[float, float]:
        """In the mean power drawn from the source, and in the mean loss, against today."""
        problem, weights = self.problem, self.problem.horizon.weights_h
        series = self._series or problem.reference
        source = np.average((series.source_kva - problem.existing.source_kva).real, weights=weights)
        loss = np.average(series.loss_kw - problem.existing.loss_kw, weights=weights)
        if not self._series:
            steps = self.evaluator.periods.steps[self._sample.periods]
            weights = self._sample.annual_hours + 1e-9
            drawn = (
                np.array([reading.source_kva for reading in self._own]) - series.source_kva[steps]
            )
            source += np.average(drawn.real, weights=weights)
            loss += np.average(
                [r.loss_kw for r in self._own] - series.loss_kw[steps], weights=weights
            )
        return float(source), float(loss)

    def switching_states(self) -> Ints:
        """The steps in service of the existing banks and then the new, commonest state first."""
        existing = (self._series or self.problem.reference).bank_steps[
            :, : len(self.problem.channels.banks)
        ]
        states = np.hstack([existing, self.steps_on])
        if self.problem.horizon.hours is None:
            # A snapshot shows one state of each new switched bank, and any of them can occur.
            for column, bank in enumerate(self.banks, start=existing.shape[1]):
                if bank.controller and len(states) < 1000:
                    states = np.repeat(states, bank.steps + 1, axis=0)
                    states[:, column] = (states[:, column] + np.arange(len(states))) % (
                        bank.steps + 1
                    )
        distinct, counts = np.unique(states, axis=0, return_counts=True)
        return distinct[np.argsort(-counts, kind="stable")]

"""What the engineering checks look at: a plan's own run, and further solves around it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from varplan.core.planning.offer import Layout
from varplan.core.planning.scoring import Scorer
from varplan.core.review.verification import Verified
from varplan.models.circuit import Complexes, Floats, Ints
from varplan.models.solves import Period, Reading, Trial


class UnsolvedError(Exception):
    """A solve that a check needs does not converge or settle."""


class Evidence:
    """Before a plan is verified, solves at the representative periods stand in for its run."""

    def __init__(self, scorer: Scorer, layout: Layout, verified: Verified | None = None) -> None:
        self.scorer, self.problem, self.layout = scorer, scorer.problem, layout
        self._trace = verified.trace if verified else None
        self.banks = verified.banks if verified else scorer.banks(layout)
        self.steps_on = verified.steps_on if verified else scorer.designer.design(layout).steps_on
        self._sample = scorer.sample(layout, self.steps_on)
        self._bare = [Trial(moment, ()) for moment in scorer.periods.moments]
        self._solved: dict[tuple[Trial, ...], list[Reading]] = {}

    def _run(self, *jobs: Sequence[Trial]) -> list[list[Reading]]:
        new = [job for job in dict.fromkeys(map(tuple, jobs)) if job not in self._solved]
        for job, readings in zip(new, list(self.scorer.engines.run(new)), strict=True):
            if isinstance(readings, str):
                raise UnsolvedError(readings)
            self._solved[job] = readings
        return [self._solved[tuple(job)] for job in jobs]

    def _scaled(self, trials: Sequence[Trial], scale: float) -> list[Trial]:
        generation = scale if self.problem.feeder.case.translated else 1.0
        return [trial._replace(load_scale=scale, generation_scale=generation) for trial in trials]

    def _held(self, trial: Trial, period: int) -> Trial:
        """With taps and existing banks where they stand at that period with no new bank."""
        end = self._run(self._bare)[0][period].end
        return trial._replace(period=Period(trial.period.hour, end), hold_controls=True)

    def loss_saving_kwh(self, load_scale: float = 1.0, *, held: bool = False) -> float:
        sample = self._sample
        trials = sample.trials
        if held:
            trials = [self._held(*pair) for pair in zip(trials, sample.periods, strict=True)]
        jobs = self._scaled(self._bare, load_scale), self._scaled(trials, load_scale)
        before, after = (np.array([r.loss_kw for r in readings]) for readings in self._run(*jobs))
        return float(sample.annual_hours @ (before[sample.periods] - after))

    def voltage_step_pct(self, index: int) -> float:
        """The most that any voltage moves, before a tap can, with a bank's first or last step."""
        site, option = self.layout[index][0], self.problem.offer.options[self.layout[index][1]]
        loss_kw, pairs = self.scorer.bare_loss_kw, []
        for period in {int(loss_kw.argmax()), int(loss_kw.argmin())}:
            trial = self._held(self._sample.trials[period], period)
            others = tuple(entry for entry in trial.kvar if entry[0] != site)
            for top in {1, option.steps}:
                levels = (((site, n * option.step_kvar),) * (n > 0) for n in (top - 1, top))
                pairs.append([trial._replace(kvar=others + level) for level in levels])
        voltages = self.problem.feeder.gauges.voltages
        moves = (np.abs(on.gauges - off.gauges)[voltages].max() for off, on in self._run(*pairs))
        return 100 * float(max(moves))

    @cached_property
    def _light(self) -> tuple[list[Reading], list[Reading]]:
        """Without and with the plan. A snapshot has no light load, so one is made for it."""
        if self.problem.timeline.hours is not None:
            return [], []
        options = self.problem.offer.options
        fixed = tuple((s, options[o].kvar) for s, o in self.layout if options[o].mode == "fixed")
        bare = self._scaled(self._bare, self.problem.study.checks.light_load_pct / 100)
        before, after = self._run(bare, [bare[0]._replace(kvar=fixed)])
        return before, after

    @property
    def _own(self) -> list[Reading]:
        return self._run(self._sample.trials)[0]

    def highest(self) -> Floats:
        """By gauge, light load included."""
        seen = [self._trace.highest] if self._trace else [r.gauges for r in self._own]
        highest: Floats = np.max(seen + [reading.gauges for reading in self._light[1]], axis=0)
        return highest

    def source_kva(self) -> tuple[Complexes, Complexes]:
        """With no new bank and with the plan, light load included."""
        own = self._trace.source_kva if self._trace else [r.source_kva for r in self._own]
        before, after = ([reading.source_kva for reading in light] for light in self._light)
        return np.append(self.problem.bare.source_kva, before), np.append(own, after)

    def changes_kw(self) -> tuple[float, float]:
        """In the mean power drawn from the source, and in the mean loss, against today."""
        problem, weights = self.problem, self.problem.timeline.weights_h
        trace = self._trace or problem.bare
        source = np.average((trace.source_kva - problem.today.source_kva).real, weights=weights)
        loss = np.average(trace.loss_kw - problem.today.loss_kw, weights=weights)
        if not self._trace:
            steps = self.scorer.periods.steps[self._sample.periods]
            weights = self._sample.annual_hours + 1e-9
            drawn = (
                np.array([reading.source_kva for reading in self._own]) - trace.source_kva[steps]
            )
            source += np.average(drawn.real, weights=weights)
            loss += np.average(
                [r.loss_kw for r in self._own] - trace.loss_kw[steps], weights=weights
            )
        return float(source), float(loss)

    def switching_states(self) -> Ints:
        """The steps in service of the existing banks and then the new, commonest state first."""
        existing = (self._trace or self.problem.bare).bank_steps[
            :, : len(self.problem.probes.banks)
        ]
        states = np.hstack([existing, self.steps_on])
        if self.problem.timeline.hours is None:
            # A snapshot shows one state of each new switched bank, and any of them can occur.
            for column, bank in enumerate(self.banks, start=existing.shape[1]):
                if bank.controller and len(states) < 1000:
                    states = np.repeat(states, bank.steps + 1, axis=0)
                    states[:, column] = (states[:, column] + np.arange(len(states))) % (
                        bank.steps + 1
                    )
        distinct, counts = np.unique(states, axis=0, return_counts=True)
        return distinct[np.argsort(-counts, kind="stable")]

"""What the engineering checks look at: a plan's runs, and further scenarios around them."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from varplan.core.planning.actions.new_bank import BankAction, bank_actions, new_banks
from varplan.core.planning.baseline import Run
from varplan.core.planning.built_plan import BuiltPlan
from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.sampling import Sample
from varplan.core.planning.scenarios import Scenario
from varplan.models.circuit import Complexes, Floats, Ints
from varplan.models.solves import PowerFlowCase, SolveFailure

_MOST_HELD_STEPS = 48


class UnsolvedError(Exception):
    """A solve that a check needs does not converge or settle."""


class StandingBank(NamedTuple):
    """A Capacitor of the model, or a bank of the plan, that is in service once it is built."""

    element: str
    """With its class, or the name of its bus if it is new there."""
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

    @property
    def place(self) -> str:
        return f"bus {self.element}" if self.action and self.action.placed else self.element

    @property
    def name(self) -> str:
        """For a sentence."""
        return self.element if self.place == self.element else f"the bank at {self.place}"


class CheckContext:
    """`runs` are the plan's in the study's scenarios. The first is on the study's own load: over
    the whole horizon once the plan is verified, and before that over the search's sample of it.
    """

    def __init__(self, evaluator: Evaluator, built: BuiltPlan, runs: Sequence[Run]) -> None:
        self.evaluator, self.problem = evaluator, evaluator.problem
        self.built, self.plan, self.runs = built, built.plan, runs
        self.series, self.steps = runs[0].series, runs[0].scenario.sample.steps

    def run(self, scenario: Scenario) -> Run:
        """Raises UnsolvedError."""
        if isinstance(found := self.evaluator.solver.run(self.built, scenario), SolveFailure):
            raise UnsolvedError(found)
        return found

    @cached_property
    def banks(self) -> list[StandingBank]:
        """Those that the plan leaves alone, and then its own."""
        problem, found = self.problem, []
        changed = {u.name for a in self.plan if a.takes_out for u in a.takes_out.installed.units}
        for number, unit in enumerate(problem.circuit.banks):
            if unit.name not in changed and problem.feeder.topology.live[list(unit.nodes)].any():
                place = unit.name, unit.bus, unit.nodes, unit.delta, unit.kv
                use = unit.steps, bool(unit.controls), self.series.bank_steps[:, number]
                found.append(StandingBank(*place, (unit.element,), *use, None, number))
        for action in bank_actions(self.plan):
            bank, site = self.built.banks[action], action.site
            element = site.name if action.placed else action.elements(bank)[0]
            place = element, site.bus, site.nodes, site.delta, bank.kv
            use = bank.steps, action.switched, self.built.steps_on(action, self.series)
            found.append(StandingBank(*place, bank.elements, *use, action))
        return found

    @cached_property
    def year(self) -> list[Run]:
        """The runs of each season. A snapshot has no light load, so one is made for it."""
        runs = [run for run in self.runs if run.scenario.share]
        if self.problem.is_snapshot:
            scale = self.problem.study.checks.light_load_pct / 100
            runs.append(self.run(Scenario("light load", Sample.of([0]), load_scale=scale)))
        return runs

    @classmethod
    def in_search(cls, evaluator: Evaluator, built: BuiltPlan) -> Self | None:
        """With its runs in the priced scenarios. None if it does not solve in one of them."""
        found = next(evaluator.solver.runs([built], evaluator.priced))
        runs = [run for run in found if isinstance(run, Run)]
        return cls(evaluator, built, runs) if len(runs) == len(found) else None

    @classmethod
    def without_plan(cls, evaluator: Evaluator) -> Self:
        runs = [Run(base, base.series) for base in (evaluator.whole, *evaluator.baselines[1:])]
        return cls(evaluator, evaluator.designer.build(()), runs)

    def highest(self) -> Floats:
        """By monitored quantity."""
        highest: Floats = np.max([run.series.highest for run in self.year], axis=0)
        return highest

    def existing_bank_pu(self) -> Floats:
        """By `Circuit.banks`, the highest voltage across a unit over its rating."""
        highest: Floats = np.max([run.series.bank_voltage_pu for run in self.year], axis=0)
        return highest

    def meter_kva(self) -> tuple[Complexes, Complexes]:
        """With no plan and with the plan."""
        today = [Run(run.baseline, run.baseline.series).meter_kva() for run in self.year]
        return np.concatenate(today), np.concatenate([run.meter_kva() for run in self.year])

    def loss_saving_kwh(self) -> tuple[float, float]:
        """With every control live, and then with taps and existing banks held as they are today."""
        own = self.evaluator.scenarios[0]
        stride = math.ceil(len(own.sample.steps) / _MOST_HELD_STEPS)
        stride += stride > 1 and math.gcd(stride, 24) > 1  # or it would keep to a few hours
        some = Sample(own.sample.steps[::stride], stride * own.sample.weights[::stride])
        live, held = self.run(own), self.run(Scenario("the case of controls held", some, held=own))
        saved_kw = (live.baseline.series.loss_kw - live.series.loss_kw)[::stride]
        hours = held.baseline.hours[0]
        return float(hours @ saved_kw), float(
            hours @ (held.baseline.series.loss_kw - held.series.loss_kw)
        )

    def gain(self, load_scale: float) -> float:
        """What the plan takes off the objective with every load so scaled, before its own cost.

        The violations that it cures count as they do at the study's own load.
        """
        problem, own = self.problem, self.evaluator.scenarios[0]
        other = Scenario(f"{load_scale:.0%} of the load", own.sample, load_scale=load_scale)
        run = self.run(own if load_scale == 1 else other)
        gain = problem.objective.value(run.baseline.totals) - problem.objective.value(run.totals())
        first = self.runs[0]
        before_kw, after_kw = map(
            problem.service.violation_kw, (first.baseline.series, first.series)
        )
        return gain + problem.violation_price * max(before_kw - after_kw, 0)

    def voltage_step_pct(self, action: BankAction) -> float:
        """The most that any voltage moves, before a tap can, with a bank's first or last step."""
        today, voltages = self.runs[0].baseline.series, self.problem.monitored.voltages
        loss_kw = today.loss_kw[today.settled]
        pairs = [
            [self._with_steps_on(action, steps, int(place)) for steps in (top - 1, top)]
            for place in {today.settled[loss_kw.argmax()], today.settled[loss_kw.argmin()]}
            for top in {1, action.type.steps}
        ]
        moves = []
        for found in self.evaluator.engines.solve(pairs):
            if isinstance(found, SolveFailure):
                raise UnsolvedError(found)
            moves.append(np.abs(found[1].monitored - found[0].monitored)[voltages].max())
        return 100 * float(max(moves))

    def _with_steps_on(self, action: BankAction, steps: int, place: int) -> PowerFlowCase:
        """That step of the run with today's taps, and without the bank that the action takes out.

        Other new banks are left out where taps would have made room for them. They would lift
        loads past vmaxpu, where their models jump.
        """
        problem, numbers, step = self.problem, self.problem.space.site_numbers, self.steps[place]
        kvar = {
            bank.cell[0]: bank.type.step_kvar * float(self.built.steps_on(bank, self.series)[place])
            for bank in (() if problem.taps_live else new_banks(self.plan))
        }
        kvar |= {numbers[s]: steps * share * action.type.step_kvar for s, share in action.units}
        if action.takes_out:
            for site, today in action.takes_out.kvar_in_service(problem.reference):
                kvar[numbers[site]] = kvar.get(numbers[site], 0.0) - float(today[step])
        on = tuple(entry for entry in kvar.items() if abs(entry[1]) > 1e-6)
        return PowerFlowCase(self.evaluator.solver.period(int(step)), on, hold_controls=True)

    def changes_kw(self) -> tuple[float, float]:
        """In the mean power drawn from the source, and in the mean loss, against today."""
        changes, hours = np.zeros(2), 0.0
        for run in (run for run in self.runs if run.scenario.share):
            today, weights = run.baseline.series, run.scenario.share * run.baseline.hours[0]
            drawn_kw = (run.series.source_kva - today.source_kva).real
            changes += np.array([drawn_kw, run.series.loss_kw - today.loss_kw]) @ (weights + 1e-9)
            hours += float((weights + 1e-9).sum())
        return float(changes[0] / hours), float(changes[1] / hours)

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

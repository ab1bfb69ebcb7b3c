"""A scenario as it is today, and a plan's run beside that."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from varplan.core.planning.actions.new_bank import BankAction
from varplan.core.planning.billing import Billing, Flows, Totals
from varplan.core.planning.built_plan import BuiltPlan
from varplan.core.planning.limits import Limits, enforced_limits, limits_beside_today
from varplan.core.planning.network import Network
from varplan.core.planning.problem import Problem
from varplan.core.planning.scenarios import Scenario
from varplan.models.circuit import Complexes, Floats
from varplan.models.solves import (
    TimeSeriesResult,
)


@dataclass(frozen=True)
class Baseline:
    """A scenario, solved with no plan."""

    problem: Problem
    scenario: Scenario
    network: Network
    series: TimeSeriesResult
    whole: TimeSeriesResult | None = None
    """The run of the whole horizon, if `series` is a sample of that."""

    @cached_property
    def limits(self) -> Limits:
        if self.whole:
            return self.scenario.tighter or self.problem.limits
        study, feeder, today = self.network.study, self.network.feeder, self.series
        if today.hunting and today.volts.size:  # a plan that settles there is compared with these
            steps = [*today.hunting]
            left = feeder.monitored.read(today.volts[steps], today.amps[steps])
            lowest, highest = (
                np.fmin(today.lowest, left.min(0)),
                np.fmax(today.highest, left.max(0)),
            )
            today = replace(today, lowest=lowest, highest=highest)
        if self.scenario.limits == "study":
            limits, buses = enforced_limits(study, feeder, today), feeder.monitored.unbalances
            if self.network is self.problem:  # it is the year's worst unbalance that counts
                limits.high[buses] = np.maximum(limits.high, self.problem.limits.high)[buses]
            return limits
        limits = limits_beside_today(study, feeder, today, self.scenario.limits == "off")
        if taps := self.scenario.taps_under:
            tap_pu = max(control.tap_step for control in self.problem.circuit.regulators)
            limits.low[self.problem.reference.lowest >= self.problem.nominal.low] -= taps * tap_pu
            limits.high[:] = np.inf
        return limits

    @property
    def is_priced(self) -> bool:
        """Whether a plan can gain in it. In any other, a plan can only do harm."""
        scenario, today = self.scenario, self.series
        has_repair = scenario.emergency and self.network.service.violation_kw(today)
        return bool(scenario.share or scenario.hours or has_repair)

    @cached_property
    def billing(self) -> Billing:
        """Of a year that is all like this scenario."""
        kva = self.problem.reference.source_kva
        return self.network.billing.sampled(*self.scenario.sample, kva)

    @property
    def hours(self) -> Floats:
        return self.billing.hours

    @cached_property
    def totals(self) -> Totals:
        return self.problem.totals if self.whole else self.sampled(self.series)

    def sampled(self, series: TimeSeriesResult) -> Totals:
        flows = Flows.of(series, self.network.meter, self.series)
        return self.billing.totals(flows, series.is_settled)


def leading_hunters(devices: Sequence[str]) -> Sequence[str]:
    """Where a bank hunts, taps only follow it."""
    return [name for name in devices if name.startswith("Capacitor.")] or devices


class Run(NamedTuple):
    """A plan, solved in one scenario."""

    baseline: Baseline
    series: TimeSeriesResult

    @property
    def scenario(self) -> Scenario:
        return self.baseline.scenario

    def totals(self) -> Totals:
        """Of a sample, only the change from today is an estimate."""
        baseline = self.baseline
        if baseline.whole is baseline.series:
            return baseline.sampled(self.series)
        change = np.subtract(baseline.sampled(self.series), baseline.sampled(baseline.series))
        return Totals(*np.add(baseline.totals, change).tolist())

    def extremes(self) -> tuple[Floats, Floats]:
        """By quantity. Those of a sample are moved by what it misses of today's."""
        series, today = self.series, self.baseline.series
        if (whole := self.baseline.whole or today) is today:
            return series.lowest, series.highest
        return (
            series.lowest + (whole.lowest - today.lowest),
            series.highest + (whole.highest - today.highest),
        )

    def meter_kva(self) -> Complexes:
        """At the steps that settle."""
        return self.baseline.network.meter.kva(self.series)[self.series.settled]

    def violation(self) -> float:
        return self.baseline.limits.violation(*self.extremes(), self.meter_kva())

    def new_hunting(self, built: BuiltPlan) -> dict[int, tuple[str, ...]]:
        """The steps at which the plan is to blame for controls that hunt, and their devices.

        The model's own controls may hunt as often as they do with no plan, and no more. Taps that
        a scenario holds at one place in their bands may hunt for that reason alone.
        """
        known, hunting = self.baseline.series.hunting, dict(self.series.hunting)
        if self.scenario.band_place is not None:
            banks = {s: [n for n in ns if n.startswith("Capacitor.")] for s, ns in hunting.items()}
            hunting = {step: tuple(names) for step, names in banks.items() if names}
        new = {step: names for step, names in hunting.items() if step not in known}
        if len(hunting) > len(known):
            return new
        ours = built.switched_capacitors
        return {
            step: names
            for step, names in hunting.items()
            if (step in new and built.sets_any(names)) or not ours.isdisjoint(map(str.lower, names))
        }

    def most_operations(self, built: BuiltPlan) -> dict[BankAction, int]:
        """In a day, for each bank that the plan switches. None are counted outside the year."""
        horizon, steps = self.baseline.problem.horizon, self.scenario.sample.steps
        if not (self.scenario.share and horizon.chronological):
            return {}
        repeats = bool(horizon.repeat_h) and len(steps) == len(horizon.weights_h)
        return built.most_operations(self.series, horizon.days()[steps], repeats)

"""When each bank is meant to be on, and what that changes against today."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from varplan.core.planning.actions.action import Action, Plan
from varplan.core.planning.actions.new_bank import BankAction
from varplan.core.planning.candidates import Site
from varplan.core.planning.costs import LEVELS
from varplan.core.planning.problem import Problem
from varplan.core.planning.sensitivity.linear_feeder import LinearFeeder
from varplan.core.planning.signals import sensor_rows
from varplan.models.circuit import Floats, Ints

_FLAT_SHARE = 0.1


class Schedules:
    """A switched bank is meant to be on while the demand for vars at its place is above a level.

    Arrays run over the steps of the horizon.
    """

    def __init__(self, problem: Problem, feeder: LinearFeeder) -> None:
        self._problem, self._feeder = problem, feeder
        self._demand: dict[tuple[Site, bool], Floats] = {}

    @cached_property
    def _all_existing(self) -> list[tuple[Site, Floats]]:
        devices = self._problem.space.devices.banks if self._problem.scripts.kept else ()
        return [
            unit for device in devices for unit in device.kvar_in_service(self._problem.reference)
        ]

    def demand(self, action: BankAction) -> Floats:
        """From 0 at the least to 1 at the most, with no bank in service."""
        key = action.site, action.type.mode == "semi-automatic"
        if key not in self._demand:
            signals = [*self._local_kvar(*key), self._problem.reference.source_kva.real]
            varying = (s for s in signals if np.ptp(s) > _FLAT_SHARE * np.abs(s).max())
            signal = next(varying, signals[-1])
            span = np.ptp(signal)
            self._demand[key] = (signal - signal.min()) / span if span else np.ones(len(signal))
        return self._demand[key]

    def _local_kvar(self, site: Site, of_load: bool) -> list[Floats]:
        problem, feeder = self._problem, self._feeder
        if of_load:
            return [problem.signals.load_kvar(site)]
        banks = self._all_existing
        found = [problem.reference.source_kva.imag + sum(kvar for _, kvar in banks)]
        if site.sensor and problem.signals.has(rows := sensor_rows(problem.feeder, site)):
            kvar = problem.signals.kva(rows).imag
            for unit, on in banks:
                kvar = (
                    kvar
                    - on * feeder.flow_change_kva(feeder.column[unit], rows.start, rows.stop).imag
                )
            found.insert(0, kvar)
        return found

    def wanted(self, action: BankAction, level: float | None = None) -> Ints:
        """The steps in service. Further steps close as demand rises from the level to its peak."""
        steps = action.type.steps
        if not action.switched:
            return np.full(self._problem.step_count, steps)
        level = level or action.type.level or LEVELS[len(LEVELS) // 2]
        above = (self.demand(action) - level) / (1 - level)
        on: Ints = np.clip(np.ceil(above * steps), 0, steps).astype(int)
        return on

    def kvar_changes(
        self, plan: Plan, steps_on: Mapping[Action, Ints]
    ) -> list[tuple[Site, Floats]]:
        """In rated kvar. A bank that `steps_on` lacks is taken to be off."""
        changes = []
        for action in plan:
            if action.takes_out:
                today = action.takes_out.kvar_in_service(self._problem.reference)
                changes += [(site, -kvar) for site, kvar in today]
            if isinstance(action, BankAction) and action in steps_on:
                kvar = steps_on[action] * action.type.step_kvar
                changes += [(site, share * kvar) for site, share in action.units]
        return changes

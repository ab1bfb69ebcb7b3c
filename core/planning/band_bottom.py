"""Service voltages with a regulator at the bottom of its band.

A tap may rest anywhere in its band, and one simulation shows only where it happened to. Here the
tap is made continuous, and set to hold the lowest voltage that its settings allow.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from varplan.core.engine.client import EnginePool
from varplan.core.engine.requests import Precision, Simulate
from varplan.core.feeder.equipment import downstream
from varplan.core.feeder.export import word
from varplan.core.planning.actions.action import Plan, RegulatorSetting
from varplan.core.planning.actions.regulator import RegulatorDevice, SetRegulator
from varplan.core.planning.built_plan import BuiltPlan
from varplan.core.planning.periods import Periods
from varplan.core.planning.problem import Problem
from varplan.models.bank import Bank
from varplan.models.circuit import Flags, Floats
from varplan.models.solves import RecordedChannels, TimeSeriesResult

_TAPS = 1600
_BAND_PU = 5e-4
SLACK_PU = 1e-3
"""How much lower than today a node may be, if it is outside the limits today."""


def lowered(plan: Plan) -> list[SetRegulator]:
    return [action for action in plan if isinstance(action, SetRegulator) and action.lowers()]


class BandBottom:
    """Arrays run over `Problem.service`."""

    def __init__(self, problem: Problem, engines: EnginePool, periods: Periods) -> None:
        self._problem, self._engines, self._periods = problem, engines, periods
        self._lowest: dict[Plan, Floats | None] = {}

    @cached_property
    def _areas(self) -> dict[int, Flags]:
        """By the number of a regulator device: the nodes beyond it, past other regulators too."""
        problem = self._problem
        buses = problem.circuit.node_bus[problem.monitored.node[problem.service.quantities]]
        return {
            device.number: downstream(problem.feeder, [u.bus for u in device.site.units])[buses]
            for device in problem.space.devices.regulators
        }

    def judged(self, actions: Sequence[SetRegulator]) -> Flags:
        """The nodes that these regulators feed. A later one may have no tap left to help them."""
        judged = np.zeros(len(self._problem.service.quantities), bool)
        for action in actions:
            judged |= self._areas[action.device.number]
        return judged

    @cached_property
    def today(self) -> Floats | None:
        """The lowest voltages with every regulator so, and no plan. None if that does not solve."""
        devices = self._problem.space.devices.regulators
        return self._solve([], [], [(d, d.existing) for d in devices])

    @cached_property
    def floor(self) -> Floats:
        """What a lower set point has to keep."""
        low = self._problem.service.low
        if self.today is None or self._problem.study.limits == "strict":
            return low
        return np.where(self.today < low, self.today - SLACK_PU, low)

    def lowest(self, built: BuiltPlan) -> Floats | None:
        """With the regulators that the plan lowers so, and all that are in line with them.

        None if that does not solve.
        """
        if built.plan not in self._lowest:
            judged = self.judged(lowered(built.plan))
            new = {a.device.number: a.new for a in built.plan if isinstance(a, SetRegulator)}
            settings = [
                (device, new.get(device.number, device.existing))
                for device in self._problem.space.devices.regulators
                if (self._areas[device.number] & judged).any()
            ]
            self._lowest[built.plan] = self._solve(
                [*built.lines], [*built.banks.values()], settings
            )
        return self._lowest[built.plan]

    def known(self, plan: Plan) -> bool:
        return plan in self._lowest

    def _solve(
        self,
        lines: list[str],
        banks: list[Bank],
        settings: Sequence[tuple[RegulatorDevice, Sequence[RegulatorSetting]]],
    ) -> Floats | None:
        problem = self._problem
        if problem.circuit.control_mode == "timed":
            # A timed control moves one tap at a time, and would not get there in such fine steps.
            lines.append("Set controlmode=static")
        for device, values in settings:
            for unit, setting in zip(device.site.units, values, strict=True):
                if not unit.control.moves:
                    continue
                control, bottom = unit.control, setting.vreg - setting.band / 2
                lines += [
                    f"Edit {word(control.transformer)} wdg={control.tap_winding} numtaps={_TAPS}",
                    f"Edit {word(control.name)} vreg={bottom:.10g} delay=1 maxtapchange={_TAPS}"
                    f" band={_BAND_PU * unit.base_v:.6g}",
                ]
        deck = problem.scripts.deck(lines, banks)
        request = Simulate(
            deck,
            problem.circuit,
            problem.monitored,
            self._hours,
            RecordedChannels(),
            precision=Precision.STEERING if problem.is_large else Precision.CONVERGED,
        )
        found = next(self._engines.simulate([request]))
        if not isinstance(found, TimeSeriesResult) or not len(found.settled):
            return None
        # The extremes leave out a step that hunts, which may be the very peak.
        if (
            any(
                not any(name.startswith("Capacitor.") for name in moving)
                for moving in found.hunting.values()
            )
            and not problem.existing.hunting
        ):
            return None
        return found.lowest[problem.service.quantities]

    @cached_property
    def _hours(self) -> list[float] | None:
        problem, steps = self._problem, self._periods.steps
        if problem.horizon.hours is None:
            return None
        if problem.is_large:
            kw, voltage = problem.reference.source_kva.real[steps], problem.reference.vmin_pu[steps]
            steps = steps[[kw.argmax(), kw.argmin(), voltage.argmin()]]
        hours: list[float] = problem.horizon.hours[np.unique(steps)].tolist()
        return hours

"""Choose the settings of a plan's controllers.

They depend on the plan and the base case alone, so a plan's score never depends on the search.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from varplan.core.feeder.topology import terminal_bus
from varplan.core.planning.actions.action import Plan
from varplan.core.planning.actions.new_bank import cells, new_banks
from varplan.core.planning.controls import switching
from varplan.core.planning.controls.instruments import SECONDARY_V
from varplan.core.planning.controls.step_costs import StepCostModel
from varplan.core.planning.controls.switching import ControlSettings, Thresholds
from varplan.core.planning.limits import Limits
from varplan.core.planning.periods import Periods
from varplan.core.planning.problem import Problem
from varplan.core.planning.sensitivity.linearization import Sensitivities
from varplan.core.planning.signals import feed_rows
from varplan.models.bank import Controller
from varplan.models.circuit import Complexes, Floats, Ints

_BAND_OVER_STEP = 1.2
_LEAST_VOLTAGE_BAND_V = 1.5
_LEAST_MEASURED_SHARE = 0.05
_WIDENINGS = (1, 1.6, 2.5, 4, 8)


class CapControlTuner:
    """For new banks with ideal controls, which measure the line that feeds them."""

    def __init__(
        self,
        problem: Problem,
        periods: Periods,
        limits: Limits,
        sensitivities: Callable[[], Sensitivities],
        band_scale: float,
    ) -> None:
        self._problem, self._periods, self._limits = problem, periods, limits
        self._sensitivities, self._band_scale = sensitivities, band_scale
        self._days = problem.horizon.days()
        self._load_settings: dict[int, Thresholds] = {}

    @cached_property
    def _step_cost_model(self) -> StepCostModel:
        return StepCostModel(self._problem, self._periods, self._limits, self._sensitivities())

    def design(self, plan: Plan) -> ControlSettings:
        problem = self._problem
        banks = [(bank.site, bank.type) for bank in new_banks(plan)]
        steps_on = np.ones((len(self._days), len(plan)), int)
        settings: dict[int, Thresholds] = {}
        automatic = []
        for index, (_, option) in enumerate(banks):
            if option.mode == "semi-automatic":
                settings[index] = self.load_setting(cells(plan)[index][0])
                steps_on[:, index] = settings[index].steps_on
            elif option.mode == "automatic":
                automatic.append(index)
                steps_on[:, index] = option.steps // 2
        # From the far end inwards: a controller measures the banks downstream of it.
        order = sorted(
            range(len(banks)), key=lambda i: -problem.feeder.topology.depth[banks[i][0].bus]
        )
        automatic.sort(key=order.index)
        for index in automatic * (len(automatic) > 1):
            step_costs = self._step_cost_model.step_costs(plan, index, steps_on)
            steps_on[:, index] = (step_costs.loss + step_costs.penalty < 0).sum(axis=0)
        for index in automatic:
            setting = self._best_setting(plan, index, steps_on)
            if setting is None:
                infeasible_reason = (
                    f"the line feeding bus {banks[index][0].name} carries too little of its kvar"
                )
                return ControlSettings((None,) * len(plan), steps_on, infeasible_reason)
            settings[index], steps_on[:, index] = setting, setting.steps_on

        controllers: list[Controller | None] = [None] * len(plan)
        delay_s = 30.0
        for index in (i for i in order if i in settings):
            delays = tuple(delay_s + 10 * step for step in range(banks[index][1].steps))
            controllers[index] = self._controller(plan, index, settings[index], delays)
            delay_s = delays[-1] + 10
        return ControlSettings(tuple(controllers), steps_on)

    def load_setting(self, site: int) -> Thresholds:
        if site not in self._load_settings:
            kvar = self._problem.signals.load_kvar(self._problem.space.sites[site])
            on, off = switching.load_thresholds(kvar)
            steps_on = switching.follow_threshold(kvar, 0, 1, on, off)
            self._load_settings[site] = Thresholds("kvar", on, off, steps_on)
        return self._load_settings[site]

    def operations(self, steps_on: Ints) -> int:
        repeats = bool(self._problem.horizon.repeat_h)
        return int(switching.operations_per_day(steps_on, self._days, repeats).max())

    def _best_setting(self, plan: Plan, index: int, steps_on: Ints) -> Thresholds | None:
        problem = self._problem
        step_costs = self._step_cost_model.step_costs(plan, index, steps_on)
        most = problem.study.max_operations or math.inf
        # A later kind of control has to do clearly better than kvar, the usual one.
        handicap = 0.01 * float(np.abs(step_costs.loss).sum())
        ranked: list[tuple[float, float, int, Thresholds]] = []
        for widening in _WIDENINGS:
            for setting in self._settings(plan, index, steps_on, step_costs, widening):
                excess = max(self.operations(setting.steps_on) - most, 0) if most < math.inf else 0
                cost = step_costs.total(setting.steps_on) + handicap * (setting.type != "kvar")
                ranked.append((excess, cost, len(ranked), setting))
            if not ranked or all(excess == 0 for excess, *_ in ranked[-3:]):
                break
        return min(ranked)[-1] if ranked else None

    def _settings(
        self,
        plan: Plan,
        index: int,
        steps_on: Ints,
        step_costs: switching.StepCosts,
        widening: float,
    ) -> Iterator[Thresholds]:
        problem, model = self._problem, self._sensitivities()
        study, horizon, wanted = problem.study, problem.horizon, problem.study.control_type
        site, option = (bank := new_banks(plan)[index]).site, bank.type
        kvar = steps_on * [problem.space.options[o].step_kvar for _, o in cells(plan)]
        kvar[:, index] = 0
        quantity = problem.feeder.node_quantities[site.nodes[0]]
        # A bank's output goes with the square of its voltage, and it is measured at the peak.
        swell = (
            max(problem.reference.highest[quantity], 1.05)
            / model.reference.monitored[model.peak, quantity]
        ) ** 2
        room = _BAND_OVER_STEP * swell * self._band_scale * widening
        measured = False

        if site.feed and wanted in (None, "kvar", "pf"):
            rows = feed_rows(problem.feeder, site)
            effect = np.array(
                [model.flow_change_kva(s, rows.start, rows.stop) for s, _ in cells(plan)]
            )
            drop = -effect[index].imag * option.step_kvar
            kva: Complexes = problem.signals.feed_kva(site) + kvar @ effect
            measured = drop > _LEAST_MEASURED_SHARE * option.step_kvar
        if measured and wanted != "pf":
            band = switching.significant(room * drop, drop)
            on = switching.best_threshold(kva.imag, drop, band, step_costs, band / 2)
            on = switching.significant(on, drop)
            off = switching.significant(on - band, drop)
            following = switching.follow_threshold(kva.imag, drop, option.steps, on, off)
            yield Thresholds("kvar", on, off, following)
        if measured and wanted != "kvar":
            # A step closes only if that leaves the line lagging, so it cannot open again at once.
            least_pct = math.ceil(100 * room / _BAND_OVER_STEP * drop / option.step_kvar)
            least_kvar = least_pct / 100 * option.step_kvar
            triggers = switching.pf_triggers(kva, drop, option.steps, study.pf_target, least_kvar)
            following = switching.latch(*triggers)
            yield Thresholds("pf", study.pf_target, switching.PF_OFF, following, least_pct)
        # Behind a live regulator, voltage says little about load.
        regulated = model.regulator_quantity[quantity] >= 0
        sensible = not (measured and regulated) and not site.reads_no_voltage
        if wanted == "voltage" or (wanted is None and sensible):
            rise = SECONDARY_V * np.array(
                [model.quantity_column(s)[quantity] for s, _ in cells(plan)], float
            )
            sag: Floats = -(SECONDARY_V * problem.signals.voltage_pu(site.nodes[0]) + kvar @ rise)
            drop = max(rise[index] * option.step_kvar, 0.05)
            least = _LEAST_VOLTAGE_BAND_V * self._band_scale * widening
            band = math.ceil(10 * max(room * drop, least)) / 10
            on = round(switching.best_threshold(sag, drop, band, step_costs, -SECONDARY_V), 1)
            following = switching.follow_threshold(sag, drop, option.steps, on, on - band)
            yield Thresholds("voltage", -on, round(band - on, 1), following)
        if wanted in (None, "time") and horizon.chronological and horizon.hours is not None:
            clock_h = horizon.hours % 24
            on, off = switching.best_window(clock_h, horizon.step_h, step_costs)
            yield Thresholds(
                "time", on, off, switching.follow_clock(clock_h, option.steps, on, off)
            )

    def _controller(
        self, plan: Plan, index: int, setting: Thresholds, delays_s: tuple[float, ...]
    ) -> Controller:
        circuit = self._problem.circuit
        site, option = (bank := new_banks(plan)[index]).site, bank.type
        element, terminal, bus = "", 1, site.bus
        override: dict[str, Any] = {}
        if option.mode == "semi-automatic" and site.load:
            element, bus = site.load.name, site.load.bus
        elif site.feed and setting.type in ("kvar", "pf"):
            branch = circuit.branches[site.feed.branch]
            element, terminal = branch.name, site.feed.terminal
            bus = terminal_bus(circuit, branch, terminal)
            override = {} if site.reads_no_voltage else self._override(plan)
        elif site.feed and site.feed.site_terminal:
            element, terminal = circuit.branches[site.feed.branch].name, site.feed.site_terminal
        line_to_line = site.delta and option.mode == "automatic"
        primary_v = 1e3 * circuit.bus_kv[bus] * (math.sqrt(3) if line_to_line else 1)
        band = abs(setting.on - setting.off)
        if setting.type == "pf":
            band = 2 - setting.on + setting.off
        return Controller(
            type=setting.type,
            element=element,
            terminal=terminal,
            on_setting=setting.on,
            off_setting=setting.off,
            dead_band=0 if setting.type == "time" else round(band, 9),
            pt_ratio=float(f"{primary_v / SECONDARY_V:.4g}"),
            delays_s=delays_s,
            min_kvar_pct=setting.min_kvar_pct,
            **override,
        )

    def _override(self, plan: Plan) -> dict[str, float]:
        """Outside all that normal running reaches: in OpenDSS an override that acts can hunt."""
        problem, model = self._problem, self._sensitivities()
        voltages = problem.feeder.monitored.voltages
        rise = sum(
            model.quantity_column(s)[voltages] * problem.space.options[o].kvar
            for s, o in cells(plan)
        )
        high = max(problem.study.band[1], float((problem.reference.highest[voltages] + rise).max()))
        low = min(problem.study.band[0], float(problem.reference.lowest[voltages].min()))
        margin = 0.015 * self._band_scale
        return {
            "override_vmin_v": math.floor(SECONDARY_V * (low - margin)),
            "override_vmax_v": math.ceil(SECONDARY_V * (high + margin)),
        }

"""Set the controls of pole-top banks, so that each is on when its schedule means it to be.

A control measures at its bank's own pole. Its settings depend on the plan and the base case alone.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from varplan.core.feeder.topology import terminal_bus
from varplan.core.planning.actions.action import Action, Plan
from varplan.core.planning.actions.new_bank import BankAction, bank_actions
from varplan.core.planning.controls import switching
from varplan.core.planning.controls.instruments import ct_ratio, pt_ratio
from varplan.core.planning.controls.switching import ControlSettings, StepCosts, Thresholds
from varplan.core.planning.costs import LEVELS
from varplan.core.planning.periods import Periods
from varplan.core.planning.problem import Problem
from varplan.core.planning.sensitivity.plan_model import PlanModel
from varplan.core.planning.signals import feed_rows, first_phase, sensor_rows
from varplan.models.bank import Controller, ControlType
from varplan.models.circuit import Complexes, Floats, Ints

RECLOSE_BLOCK_S = 300.0
_FIRST_DELAY_S, _DELAY_STEP_S = 60.0, 15.0
_WIDENINGS = (1, 1.6, 2.5, 4)
_LEAST_VOLTAGE_BAND_V = 3.0
_BAND_OVER_OWN_STEP = 1.5
_KVAR_BAND_OVER_BANK = 0.25
_LEAST_FLOW_OVER_BANK = 0.4
_CURRENT_BAND_OVER_PEAK = 0.15
_LEAST_CURRENT_BAND_A = 5.0
_MOST_MISSED = 0.25
_OVERRIDE_MARGIN_PU = 0.002
_RANGE_B_PU = 0.917, 1.0584
_USUAL_KINDS: tuple[ControlType, ...] = "kvar", "current", "voltage", "time"
# A share of the schedule that a kind of control must follow better than var control, to be chosen.
_HANDICAPS = {"kvar": 0.0, "current": 0.04, "voltage": 0.08, "time": 0.12, "pf": 0.0}


class _Place(NamedTuple):
    """Where a control measures."""

    element: str
    terminal: int
    node: int
    """Its PT is on this."""
    rows: slice | None
    primary_v: float


class _Task(NamedTuple):
    """What one bank's control is chosen from. Arrays run over the steps of the horizon."""

    action: BankAction
    others: list[tuple[int, Floats]]
    """By column of the linear feeder, the change in kvar that the rest of the plan makes."""
    voltage_change: Callable[[int], Floats]
    """At a monitored quantity, from the rest of the plan."""
    costs: StepCosts
    wanted: Ints


class LineControlTuner:
    def __init__(self, problem: Problem, periods: Periods, model: PlanModel, band_scale: float):
        self._problem, self._periods, self._model = problem, periods, model
        self._band_scale, self._days = band_scale, problem.horizon.days()
        self._repeats = bool(problem.horizon.repeat_h)
        self._feeder, self._schedules = model.feeder, model.schedules

    def design(self, plan: Plan) -> ControlSettings:
        actions, depth = bank_actions(plan), self._problem.feeder.topology.depth
        steps_on: dict[Action, Ints] = {
            action: self._schedules.wanted(action) for action in actions
        }
        # From the far end inwards: a control measures the banks beyond it, and so waits for them.
        switched = sorted((a for a in actions if a.switched), key=lambda a: -depth[a.bus])
        for action in (a for a in switched if a.type.level is None):
            choices = [self._schedules.wanted(action, level) for level in LEVELS]
            steps_on[action] = min(
                choices, key=lambda on: self._model.score(plan, steps_on | {action: on})
            )
        controllers: dict[Action, Controller] = {}
        delay_s = _FIRST_DELAY_S
        for action in switched:
            delays = tuple(delay_s + _DELAY_STEP_S * step for step in range(action.type.steps))
            delay_s = delays[-1] + _DELAY_STEP_S
            if controller := action.type.switching.controller:
                controllers[action] = controller
            elif found := self._tuned(self._task(plan, action, steps_on), delays):
                controllers[action], steps_on[action] = found
            else:
                why = (
                    f"no control at bus {action.site.name} can switch its bank: var and current"
                    " control need a line that carries load beyond the bus, and a clock needs a day"
                )
                return ControlSettings((), np.zeros((0, 0), int), why, action)
        on = np.array([steps_on[action] for action in actions], int).reshape(-1, len(self._days))
        return ControlSettings(tuple(map(controllers.get, actions)), on.T)

    def _task(self, plan: Plan, action: BankAction, steps_on: dict[Action, Ints]) -> _Task:
        feeder, wanted = self._feeder, steps_on[action]
        rest = steps_on | {action: 0 * wanted}
        others = [(feeder.column[s], kvar) for s, kvar in self._schedules.kvar_changes(plan, rest)]
        taps = self._model.change(plan, steps_on).taps

        def voltage_change(quantity: int) -> Floats:
            change: Floats = (feeder.tap_columns[:, quantity] @ taps)[self._periods.labels]
            return change + sum(feeder.quantity_column(c)[quantity] * kvar for c, kvar in others)

        # To be wrong matters more, the further the demand is from where the bank should switch.
        demand, levels = self._schedules.demand(action), np.arange(action.type.steps)[:, None]
        edges = [demand[wanted > level].min(initial=1) for level in levels[:, 0]]
        weights = self._problem.horizon.weights_h * (
            0.15 + np.abs(demand - np.array(edges)[:, None])
        )
        loss = np.where(wanted > levels, -weights, weights) / weights.sum()
        return _Task(action, others, voltage_change, StepCosts(loss, np.zeros_like(loss)), wanted)

    def _tuned(self, task: _Task, delays: tuple[float, ...]) -> tuple[Controller, Ints] | None:
        study, action = self._problem.study, task.action
        given = action.type.switching
        asked = (
            "kvar" if action.type.mode == "semi-automatic" else given.control or study.control_type
        )
        # The kind that a bank already has is another action, which does not pay for a new control.
        owned = {c.type for c in action.takes_out.installed.controls} if action.takes_out else ()
        kinds: list[ControlType] = [asked] if asked else [k for k in _USUAL_KINDS if k not in owned]
        if not asked and action.type.steps > 1 and self._problem.taps_live:
            # One tap moves the voltage as far as a step does, so it is no guide to the need.
            kinds = [kind for kind in kinds if kind != "voltage"]
        ideal, most = task.costs.total(task.wanted), study.max_operations or math.inf
        ranked: list[tuple[float, float, int, Controller, Ints]] = []
        for kind in kinds:
            if ranked and min(ranked)[:2] <= (0, _HANDICAPS[kind]):
                break
            if (place := self._place(action, kind)) is None:
                continue
            for found in self._thresholds(task, kind, place):
                controller = self._controller(task, place, found, delays)
                if controller and (action.type.level is None or self._serves(task, found)):
                    operations = switching.operations_per_day(
                        found.steps_on, self._days, self._repeats
                    ).max()
                    excess = max(operations - most, 0) if most < math.inf else 0
                    missed = task.costs.total(found.steps_on) - ideal + _HANDICAPS[kind]
                    ranked.append((excess, missed, len(ranked), controller, found.steps_on))
                    if not excess:
                        break
        return min(ranked)[3:] if ranked else None

    def _serves(self, task: _Task, found: Thresholds) -> bool:
        """Whether the bank would switch, and much as it is meant to."""
        missed = task.costs.total(found.steps_on) - task.costs.total(task.wanted)
        return bool(np.ptp(found.steps_on)) and missed <= _MOST_MISSED

    def _place(self, action: BankAction, kind: ControlType) -> _Place | None:
        feeder, circuit, site = self._problem.feeder, self._problem.circuit, action.site

        def at(element: str, terminal: int, node: int, rows: slice | None) -> _Place:
            across = math.sqrt(3) if site.delta else 1
            volts = 1e3 * circuit.bus_kv[circuit.node_bus[node]] * across
            return _Place(element, terminal, node, rows, volts)

        if action.type.mode == "semi-automatic" and site.load:
            return at(site.load.name, 1, site.load.nodes[0], None)
        if kind in ("voltage", "time"):
            if kind == "voltage" and action.reads_no_voltage:
                return None
            # The units of an existing bank must all read one phase, to switch together.
            if len(action.units) > 1:
                return at(action.elements(None)[0], 1, action.units[0][0].nodes[0], None)
            return at("", 1, site.nodes[0], None)
        # Steps, and a power factor, need a control that sees the bank's own current.
        if kind == "pf" or action.type.steps > 1:
            if not site.feed or kind == "current":
                return None
            branch, rows = circuit.branches[site.feed.branch], feed_rows(feeder, site)
            near = terminal_bus(circuit, branch, site.feed.terminal)
            volts = 1e3 * circuit.bus_kv[near] * (math.sqrt(3) if site.delta else 1)
            return _Place(branch.name, site.feed.terminal, site.nodes[0], rows, volts)
        if not site.sensor:
            return None
        branch, rows = circuit.branches[site.sensor.branch], sensor_rows(feeder, site)
        # OpenDSS takes a control's current from the element's first terminal, whichever is named.
        if kind == "current" and branch.is_transformer and site.sensor.terminal != 1:
            return None
        return at(branch.name, site.sensor.terminal, int(circuit.row_node[rows.start]), rows)

    def _flow(self, task: _Task, rows: slice) -> tuple[Complexes, float]:
        """The kVA into these conductors with the bank off, and the kvar that a step takes off."""
        feeder, action = self._feeder, task.action

        def effect(column: int) -> complex:
            return feeder.flow_change_kva(column, rows.start, rows.stop)

        kva = self._problem.signals.kva(rows) + sum(effect(c) * kvar for c, kvar in task.others)
        own = sum(effect(feeder.column[site]).imag * share for site, share in action.units)
        return kva, -own * action.type.step_kvar

    def _voltage_pu(self, task: _Task, node: int) -> tuple[Floats, float]:
        """With the bank off and the taps where the plan has them, and the rise from one step."""
        feeder, action = self._feeder, task.action
        quantity = self._problem.feeder.node_quantities[node]
        rise = sum(feeder.quantity_column(feeder.column[s])[quantity] * n for s, n in action.units)
        voltage = self._problem.signals.voltage_pu(node) + task.voltage_change(quantity)
        return voltage, float(rise) * action.type.step_kvar

    def _peak_a(self, place: _Place, task: _Task) -> float:
        node = (
            place.node if place.rows is None else self._problem.circuit.row_node[place.rows.start]
        )
        phase_kv = self._problem.circuit.bus_kv[self._problem.circuit.node_bus[node]]
        if place.rows is None:
            load = task.action.site.load
            assert load
            return float(abs(complex(load.kw, load.kvar)) / phase_kv / min(len(load.nodes), 3))
        peak_kva = float(np.abs(self._problem.signals.kva(place.rows)).max())
        return float(
            peak_kva / phase_kv / len(task.action.site.nodes) / self._problem.circuit.phases_implied
        )

    def _thresholds(self, task: _Task, kind: ControlType, place: _Place) -> Iterator[Thresholds]:
        """Settings with ever wider bands. There are none if the control has nothing to go by."""
        problem, bank = self._problem, task.action.type
        horizon, given = problem.horizon, bank.switching
        if kind == "time":
            if horizon.hours is not None and (horizon.chronological or given.on is not None):
                clock_h = horizon.hours % 24
                on, off = switching.best_window(clock_h, horizon.step_h, task.costs)
                if given.on is not None and given.off is not None:
                    on, off = given.on, given.off
                yield Thresholds(
                    kind, on, off, switching.follow_clock(clock_h, bank.steps, on, off)
                )
            return
        if kind == "pf":
            assert place.rows
            kva, drop = self._flow(task, place.rows)
            least_pct = math.ceil(115 * self._band_scale * drop / bank.step_kvar)
            target, least = problem.study.pf_target, least_pct / 100 * bank.step_kvar
            following = switching.latch(
                *switching.pf_triggers(kva, drop, bank.steps, target, least)
            )
            yield Thresholds(kind, target, switching.PF_OFF, following, least_pct)
            return
        if (measured := self._measured(task, kind, place)) is None:
            return
        signal, drop, least_band, unit = measured
        sign = -1 if kind == "voltage" else 1
        if given.on is not None and given.off is not None:
            ratio = ct_ratio(self._peak_a(place, task)) if kind == "current" else 1
            on, off = round(given.on / ratio, 6), round(given.off / ratio, 6)
            following = switching.follow_threshold(signal, drop, bank.steps, sign * on, sign * off)
            yield Thresholds(kind, on, off, following)
            return
        for widening in _WIDENINGS:
            least = max(least_band, _BAND_OVER_OWN_STEP * drop) * self._band_scale * widening
            band = unit * math.ceil(least / unit)
            if task.wanted.all():
                on = float(signal.min()) - band / 2
            else:
                edge = float(np.quantile(signal, np.mean(task.wanted == 0)))
                on = switching.best_threshold(signal, drop, band, task.costs, edge + band / 2)
            on = unit * round(on / unit)
            if kind == "current" and on <= band:
                return
            following = switching.follow_threshold(signal, drop, bank.steps, on, on - band)
            yield Thresholds(kind, round(sign * on, 6), round(sign * (on - band), 6), following)

    def _measured(
        self, task: _Task, kind: ControlType, place: _Place
    ) -> tuple[Floats, float, float, float] | None:
        """A signal that rises with the need for the bank, what a step takes off it, the narrowest
        band that a control can hold, and the unit that a setting is rounded to.
        """
        problem, bank = self._problem, task.action.type
        if kind == "voltage":
            voltage, rise = self._voltage_pu(task, place.node)
            base_v = place.primary_v / pt_ratio(place.primary_v)
            return -base_v * voltage, base_v * rise, _LEAST_VOLTAGE_BAND_V, 0.5
        if place.rows is None:
            kvar, drop = problem.signals.load_kvar(task.action.site), 0.0
        else:
            kva, drop = self._flow(task, place.rows)
            kvar = kva.imag
        chosen = (
            bank.switching.control and not task.action.takes_out
        ) or bank.switching.on is not None
        if kind == "kvar":
            flow = max(float(kvar.max()), float(np.ptp(kvar)))
            if flow < _LEAST_FLOW_OVER_BANK * bank.step_kvar and bank.level and not chosen:
                return None
            unit = 10 ** math.floor(math.log10(bank.step_kvar / 15))
            return kvar, drop, _KVAR_BAND_OVER_BANK * bank.step_kvar, unit
        assert place.rows
        if not problem.signals.has(rows := first_phase(place.rows)):
            return None
        if np.abs(kva).max() < bank.kvar and not chosen:
            return None
        phase_kv = problem.circuit.bus_kv[task.action.bus] * self._voltage_pu(task, place.node)[0]
        ratio = ct_ratio(self._peak_a(place, task))
        amps = np.abs(self._flow(task, rows)[0]) / phase_kv / problem.circuit.phases_implied
        band = max(_CURRENT_BAND_OVER_PEAK * float(amps.max()), _LEAST_CURRENT_BAND_A)
        return amps / ratio, 0.0, band / ratio, 0.05

    def _controller(
        self, task: _Task, place: _Place, found: Thresholds, delays: tuple[float, ...]
    ) -> Controller | None:
        ratio = pt_ratio(place.primary_v)
        override = self._override(task, place, found, place.primary_v / ratio)
        if override is None:
            return None
        band = 2 - found.on + found.off if found.type == "pf" else abs(found.on - found.off)
        senses_current = found.type not in ("voltage", "time")
        return Controller(
            type=found.type,
            element=place.element,
            terminal=place.terminal,
            on_setting=found.on,
            off_setting=found.off,
            dead_band=0 if found.type == "time" else round(band, 9),
            pt_ratio=ratio,
            ct_ratio=ct_ratio(self._peak_a(place, task)) if senses_current else 1.0,
            phase=int(self._problem.circuit.node_phase[place.node]),
            delays_s=delays,
            min_kvar_pct=found.min_kvar_pct,
            nominal_v=round(place.primary_v / ratio, 1),
            reclose_block_s=RECLOSE_BLOCK_S,
            override_vmin_v=override[0] if override else None,
            override_vmax_v=override[1] if override else None,
        )

    def _override(
        self, task: _Task, place: _Place, found: Thresholds, base_v: float
    ) -> tuple[float, ...] | None:
        """The volts below which the bank closes and above which it opens, whatever else it reads.

        In OpenDSS an override that acts fights its own control, so normal running must stay clear
        of it. It stands at the study's limits, or else within a standard's Range B. None if that
        leaves no room, and empty where OpenDSS cannot sense the voltage.
        """
        problem, study, action = self._problem, self._problem.study, task.action
        # A user's own settings have no band of ours to widen, so it is the override that goes.
        given = action.type.switching.on is not None
        if action.reads_no_voltage or (given and self._band_scale > 1):
            return ()
        if place.node not in problem.feeder.node_quantities or not problem.signals.has_voltage(
            place.node
        ):
            return ()
        (low, high), margin = study.band, _OVERRIDE_MARGIN_PU * self._band_scale
        voltage, rise = self._voltage_pu(task, place.node)
        if found.type == "voltage":
            least, most = found.on / base_v, found.off / base_v
        elif found.type == "time":
            # A clock knows nothing of the load, so its bank may be on or off at any, down to none.
            load = np.abs(problem.reference.source_kva)
            span = float(np.ptp(voltage)) / max(float(np.ptp(load) / load.max()), 0.3)
            least = float(voltage.min()) - 0.2 * span - margin
            most = float(voltage.min() + span) + rise * action.type.steps + margin
        else:
            voltage = voltage + rise * found.steps_on
            least = float(voltage[found.steps_on < action.type.steps].min(initial=2)) - margin
            most = float(voltage[found.steps_on > 0].max(initial=0)) + margin
        widest = min(low, _RANGE_B_PU[0]), max(high, _RANGE_B_PU[1])
        if problem.feeder.case.translated:
            widest = 0.85, 1.15
        volts = (
            min(math.ceil(2 * base_v * low - 1e-6), math.floor(2 * base_v * least)) / 2,
            max(math.floor(2 * base_v * high + 1e-6), math.ceil(2 * base_v * most)) / 2,
        )
        fits = widest[0] * base_v - 0.1 <= volts[0] and volts[1] <= widest[1] * base_v
        return volts if fits or action.type.level is None else None

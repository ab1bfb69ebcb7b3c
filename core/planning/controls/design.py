"""Give each switched bank of a plan its control, with every setting.

The settings depend on the plan and the base case alone, never on the search that found the plan.
"""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np

from varplan.core.planning.actions.action import Action, Plan, minus, plus
from varplan.core.planning.actions.new_bank import BankAction, bank_actions
from varplan.core.planning.built_plan import BuiltPlan, build_plan
from varplan.core.planning.controls.replay import PF_OFF, Play, Replay
from varplan.core.planning.controls.sensors import Place
from varplan.core.planning.problem import Problem
from varplan.core.planning.sensitivity.plan_model import PlanModel
from varplan.models.bank import Controller
from varplan.models.circuit import Floats

RECLOSE_BLOCK_S = 300.0
_FIRST_DELAY_S, _DELAY_STEP_S = 60.0, 15.0
_CLEARANCE_PU, _CLEARANCE_BEHIND_TAPS_PU = 0.003, 0.012
"""Of an override, from the voltage that the model expects."""
_KEPT_PLANS = 300


class NoControlError(Exception):
    """No control can switch one of a plan's banks. The message says why."""


class Designer:
    def __init__(self, problem: Problem, replay: Callable[[], Replay]) -> None:
        """The replay is asked for only once a plan has a switched bank."""
        self._problem, self._replay = problem, replay
        self.build = lru_cache(_KEPT_PLANS)(self._build)
        self.tuned = lru_cache(_KEPT_PLANS)(self._tuned)

    @cached_property
    def model(self) -> PlanModel:
        """It is never corrected, so that what rests on it does not depend on the search."""
        return PlanModel(self._replay())

    def _tuned(self, plan: Plan) -> dict[Action, Action]:
        """Each of its actions, with the kind of control and the level that the model finds best.

        Those that are settled already stay as they are. Raises NoControlError.
        """
        chosen: dict[Action, Action] = {action: action for action in plan}
        choices = {}
        for action in bank_actions(plan):
            if action.switched and not action.type.switching.controller:
                ways = action.settlings(self._problem.space.control_kinds)
                choices[action] = [way for way in ways if self._replay().can_play(way)]
                if not choices[action]:
                    raise NoControlError(
                        f"no control at bus {action.site.name} can switch its bank: var control"
                        " needs a line to measure, current control one that carries on half the"
                        " bank's kVA, and a clock needs a day"
                    )
                chosen[action] = min(choices[action], key=lambda way: way.complications)
        unsettled = [action for action, ways in choices.items() if len(ways) > 1]
        for action in unsettled * min(len(unsettled), 2):
            rest = minus(plus((), *chosen.values()), chosen[action])
            scores = self.model.scores([plus(rest, way) for way in choices[action]])
            chosen[action] = choices[action][int(scores.argmin())]
        return chosen

    def _build(self, plan: Plan, widening: float = 1.0) -> BuiltPlan:
        """`widening` multiplies each dead band that is ours to choose. Raises NoControlError."""
        problem, depth = self._problem, self._problem.feeder.topology.depth
        switched = [action for action in bank_actions(plan) if action.switched]
        controllers = {action: action.type.switching.controller for action in switched}
        if not all(controllers.values()):
            tuned = self.tuned(plan)
            play = self._replay().play([plus((), *tuned.values())], widening)
            delay_s = _FIRST_DELAY_S
            # A control measures the banks beyond it, and so waits for them.
            for action in sorted(switched, key=lambda a: -depth[a.bus]):
                delays = tuple(delay_s + _DELAY_STEP_S * step for step in range(action.type.steps))
                delay_s, settled = delays[-1] + _DELAY_STEP_S, tuned[action]
                if not controllers[action] and isinstance(settled, BankAction):
                    controllers[action] = self._controller(settled, play, widening, delays)
        return build_plan(problem, plan, controllers)

    def _controller(
        self, action: BankAction, play: Play, widening: float, delays: tuple[float, ...]
    ) -> Controller:
        replay, circuit = self._replay(), self._problem.circuit
        place, part = replay.place(action), replay.part(action, widening)
        assert place and part
        slot, given = play.slots[0].tolist().index(part.slots[0]), action.type.switching
        sign, least_pct = -1 if place.kind == "voltage" else 1, None
        on, band = (float(f"{values[0, slot]:.6g}") for values in (play.on, play.band))
        on, off = sign * on, round(sign * (on - band), 6)
        if place.kind == "pf":
            least_pct = round(100 * on / action.type.step_kvar)
            on, off = self._problem.study.pf_target, PF_OFF
        elif place.kind == "time":
            on, off = replay.window(action) or (on, off)
        elif given.on is not None and given.off is not None:
            ratio = place.ct_ratio if place.kind == "current" else 1
            on, off = round(given.on / ratio, 6), round(given.off / ratio, 6)
        phase_kv = circuit.bus_kv[circuit.node_bus[place.nodes[0]]]
        base_v = float(1e3 * phase_kv * (math.sqrt(3) if action.site.delta else 1) / place.pt_ratio)
        low = high = None
        if action.type.mode == "seasonal":
            by_hand = {"type": "season", "element": "", "terminal": 1, "pt_ratio": 1, "phase": 1}
            dates = {"on_setting": on, "off_setting": off, "dead_band": 0, "delays_s": (0,)}
            return Controller.model_validate(by_hand | dates)
        # A user's own settings have no band of ours to widen, so it is the override that goes.
        if not action.reads_no_voltage and (given.on is None or widening == 1):
            clearance_pu = _CLEARANCE_BEHIND_TAPS_PU if self._problem.taps_live else _CLEARANCE_PU
            least, most = self._running_volts(action, place, play, slot)
            clear = (
                least - widening * clearance_pu * base_v,
                most + widening * clearance_pu * base_v,
            )
            low, high = self._override((on, off) if place.kind == "voltage" else clear, base_v)
        return Controller.model_validate(
            {
                "type": place.kind,
                "element": place.element,
                "terminal": place.terminal,
                "on_setting": on + 0.0,
                "off_setting": off + 0.0,
                "dead_band": {"time": 0, "pf": round(2 - on + off, 9)}.get(place.kind, band),
                "pt_ratio": place.pt_ratio,
                "ct_ratio": place.ct_ratio,
                "phase": int(circuit.node_phase[place.nodes[0]]),
                "delays_s": delays,
                "min_kvar_pct": least_pct,
                "nominal_v": round(base_v, 1),
                "reclose_block_s": RECLOSE_BLOCK_S,
                "override_vmin_v": low,
                "override_vmax_v": high,
            }
        )

    def _running_volts(
        self, action: BankAction, place: Place, play: Play, slot: int
    ) -> tuple[float, float]:
        """The lowest that the PT gives with a step open, and the highest with one closed."""
        sensors, steps_on = self._replay().sensors, play.steps_on[0, slot]
        number = sensors.number(place._replace(kind="voltage", rows=(), ct_ratio=1.0))
        effects = sensors.effects(number, play.inputs[0])
        volts: Floats = -sensors.readings(number) - effects @ play.amounts[0]
        if place.kind != "time":
            least = volts.min(where=steps_on < action.type.steps, initial=np.inf)
            return float(least), float(volts.max(where=steps_on > 0, initial=0))
        # A clock knows nothing of the load, so its bank may be on or off at any, down to none.
        rise = -float(effects[slot]) * action.type.step_kvar
        volts = volts - rise * steps_on
        load = np.abs(self._problem.reference.source_kva)
        span = float(np.ptp(volts)) / max(float(np.ptp(load) / load.max()), 0.3)
        return float(volts.min()) - 0.2 * span, float(volts.min()) + span + rise * action.type.steps

    def _override(self, clear: tuple[float, float], base_v: float) -> tuple[float, float]:
        """The volts below which a bank closes and above which it opens, whatever else it reads.

        They stand at the study's limits, or further out where normal running comes that far: in
        OpenDSS, an override that acts fights its own control.
        """
        (low, high), least, most = self._problem.study.band, min(clear[0], 2 * base_v), clear[1]
        return (
            min(math.ceil(2 * base_v * low - 1e-6), math.floor(2 * least)) / 2,
            max(math.floor(2 * base_v * high + 1e-6), math.ceil(2 * most)) / 2,
        )

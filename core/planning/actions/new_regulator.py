"""Put a step-voltage regulator into a line."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from varplan.core.feeder.export import ScriptWriter, word
from varplan.core.feeder.feeder import Feeder
from varplan.core.feeder.regulators import PLAUSIBLE_PU, regulator_sites
from varplan.core.feeder.topology import terminal_bus
from varplan.core.planning.actions.action import Action, Curve, Device, Lever, Plan, Words
from varplan.core.planning.actions.offers import Scope
from varplan.core.planning.actions.regulator_lines import resting_lines, reverse_settings
from varplan.core.planning.buildable import is_overhead_span, unbuildable
from varplan.core.planning.costs import upkeep_and_recovery
from varplan.models.actions import ActionSpec, SettingChange
from varplan.models.bank import Bank
from varplan.models.circuit import PRIMARY_KV, Branch
from varplan.models.errors import suggestion
from varplan.models.regulator import REVERSE_WORDS
from varplan.models.solves import Split, TimeSeriesResult

STANDARD_AMPS = 50, 75, 100, 150, 219, 328, 438, 548, 668
_SET_POINTS_V = 120, 121, 122, 123, 124, 125
_BAND_V, _FIRST_HOUSE_V, _RANGE = 2.0, 127.0, 0.1
_FIRST_DELAY_S, _DELAY_STEP_S = 30.0, 15.0
_REVERSE_SHARE = 0.01
_ANY_LINE = "any line"
_SPARE = 1.1
"""A regulator is rated for so much more than its peak, which covers the margin."""
_MOST_IN_SERIES, _MOST_SITES = 3, 10
_IMPEDANCE = "xhl=0.1 %loadloss=0.1 %noloadloss=0.03"
"""On the power that passes through, which is ten times what the windings are rated for."""


@dataclass(frozen=True, eq=False)
class Span:
    """A line that a regulator can go into, at the end nearer the source."""

    scope: Scope
    line: Branch
    terminal: int
    bus: int
    far_bus: int
    stage: int = 0
    """How many other new regulators may stand before it."""

    @cached_property
    def nodes(self) -> list[int]:
        nodes: list[int] = self.scope.feeder.circuit.row_node[
            self.line.rows(self.terminal)
        ].tolist()
        return nodes

    @cached_property
    def phases(self) -> list[int]:
        return [int(self.scope.feeder.circuit.node_phase[node]) for node in self.nodes]

    @property
    def is_delta(self) -> bool:
        return not self.scope.feeder.topology.grounded[self.bus]

    @property
    def kv(self) -> float:
        """Across one unit."""
        kv = self.scope.feeder.circuit.bus_kv[self.bus] * (math.sqrt(3) if self.is_delta else 1)
        return float(f"{kv:.7g}")

    @cached_property
    def levers(self) -> tuple[Lever, ...]:
        """The model moves the two units of an open delta as one."""
        sensed = [self.scope.feeder.node_quantities[node] for node in self.nodes]
        groups = [range(3)] if self.is_delta else [[n] for n in range(len(sensed))]
        return tuple(
            Lever(tuple(sensed[n] for n in own), self.line.name, self.terminal, tuple(own))
            for own in groups
        )

    @cached_property
    def path(self) -> set[int]:
        return _path(self.scope.feeder, self.far_bus)

    @cached_property
    def in_series(self) -> tuple[list[float], int]:
        """The delay of each regulator before it, and the most line regulators on a path with it."""
        feeder, delays, lines = self.scope.feeder, [], []
        for site in regulator_sites(feeder):
            delays += [u.control.delay_s for u in site.units if u.bus in self.path]
            kv = site.units[0].branch.winding_kv
            lines += [site.bus] * (max(kv) < 1.2 * min(kv))
        paths = [path for bus in lines if self.far_bus in (path := _path(feeder, bus))]
        return delays, max(sum(bus in path for bus in lines) for path in (self.path, *paths))

    @property
    def peak_amps(self) -> float:
        return float(self.scope.duty.amps[self.line.rows(self.terminal)].max())

    @property
    def standard_amps(self) -> float | None:
        return next((float(a) for a in STANDARD_AMPS if a >= _SPARE * self.peak_amps), None)

    @property
    def reverse(self) -> str:
        feeder = self.scope.feeder
        if self.line.name in self.scope.duty.back_fed:
            return "reversible"
        buses = (feeder.circuit.node_bus[max(unit.nodes)] for unit in feeder.circuit.generation)
        return "cogen" if any(self.far_bus in _path(feeder, int(b)) for b in set(buses)) else "none"


class AddRegulator(Action):
    kind = "new-regulator"
    words = Words("Install a regulator", "Regulator in", "install", "adds", "line regulator")
    price_names = ("new_regulator_cost",)
    is_new = True

    def __init__(self, subject: int, span: Span, given: ActionSpec) -> None:
        """What `given` leaves out is chosen to suit the place."""
        self.span, study, delays = span, span.scope.study, span.in_series[0]
        delay = max([_FIRST_DELAY_S, *(delay + _DELAY_STEP_S for delay in delays)])
        delay += _DELAY_STEP_S * span.stage
        usual = {"vreg": (122.0,), "band": (_BAND_V,), "r": (0.0,), "x": (0.0,), "delay": delay}
        chosen = usual | {"amps": span.standard_amps, "reverse": span.reverse}
        chosen |= given.model_dump(exclude_none=True) | {"element": span.line.name}
        self._is_searched = given.element == _ANY_LINE
        spec = self._spec = ActionSpec.model_validate(chosen)
        self.vreg, self.band, self.r, self.x = (
            getattr(spec, n)[0] for n in ("vreg", "band", "r", "x")
        )
        work = span.line.first_row, self.vreg, self.band, self.r, self.x, spec.amps or 0
        super().__init__(subject, *work, spec.delay or 0, control=spec.reverse or "")
        self.installed_cost = study.new_regulator_cost * len(span.nodes) / 3
        self.annual_cost = upkeep_and_recovery(study, self.installed_cost)
        exact = 1e3 * span.kv / 120
        self.pt_ratio = round(exact, 0 if abs(round(exact) / exact - 1) < 0.0025 else 1)
        self.base_v = 1e3 * span.kv / self.pt_ratio
        held, boosts = self.vreg / self.base_v, (_RANGE, _RANGE, -_RANGE, -_RANGE)
        self.curves = tuple(
            Curve(lever, (0, held, held, 2), boosts, self.band / self.base_v)
            for lever in span.levers
        )
        self._name = "varplan_reg_" + re.sub(r"[^a-z0-9]", "_", span.line.name.lower()[5:])
        self.splits = (Split(span.line.name, span.terminal, self._name),)
        self.remembers = spec.reverse != "none"
        self.transformers = tuple(f"Transformer.{name}" for name in self._units)

    @property
    def _units(self) -> dict[str, tuple[int, ...]]:
        """The phases of each, by its name. An open delta has its common phase in the middle."""
        phases = self.span.phases
        if self.span.is_delta:
            return {f"{self._name}_{n}": (n, phases[1]) for n in phases[::2]}
        return {f"{self._name}_{n}": (n,) for n in phases}

    @property
    def bus(self) -> int:
        return self.span.bus

    @property
    def pole(self) -> int:
        return self.span.bus

    def conflict(self, plan: Plan) -> str:
        if self.span.scope.study.banks is not None:
            return ""
        new = (action for action in plan if isinstance(action, AddRegulator))
        chain = [action for action in new if action.span.far_bus in self.span.path]
        delays = [action._spec.delay for action in chain if action._is_searched]
        if len(set(delays)) < len(delays):
            return "two new regulators in series have the same delay"
        too_many = self.span.in_series[1] + len(chain) > _MOST_IN_SERIES
        return f"more than {_MOST_IN_SERIES} regulators are in series" * too_many

    @property
    def doubt(self) -> str:
        peak, amps = self.span.peak_amps, self._spec.amps or 0
        return (
            f"The {amps:g} A regulator in {self.span.line.name} is overloaded: the line carries up"
            f" to {peak:,.1f} A, with any growth and scenarios. Order a larger one."
        ) * (peak > amps)

    def elements(self, bank: Bank | None) -> tuple[str, ...]:
        return self.span.line.name, *self.transformers, *(f"RegControl.{n}" for n in self._units)

    def dss_lines(self, scripts: ScriptWriter, bank: Bank | None) -> list[str]:
        span, spec, near = self.span, self._spec, scripts.case.bus_names
        bus = near.get(name := span.scope.feeder.circuit.bus_names[span.bus], name)
        rating = f"conn={'delta' if span.is_delta else 'wye'} kv={span.kv:.10g}"
        rating += f" kva={span.kv * (spec.amps or 0):.7g}"
        reverse = reverse_settings(spec.reverse or "", self.vreg, self.band)
        hz = f" basefreq={scripts.circuit.frequency_hz:g}"
        lines = [
            "! A new regulator",
            f"Edit {word(span.line.name)} bus{span.terminal}={_at(self._name, span.phases)}",
        ]
        for unit, phases in self._units.items():
            lines += [
                f"New Transformer.{unit} phases=1 windings=2 wdg=1 bus={_at(bus, phases)} {rating}"
                f" wdg=2 bus={_at(self._name, phases)} {rating} {_IMPEDANCE}{hz}",
                f"New RegControl.{unit} transformer={unit} winding=2 vreg={self.vreg:g}"
                f" band={self.band:g} ptratio={self.pt_ratio:g} ctprim={spec.amps:g} r={self.r:g}"
                f" x={self.x:g} vlimit={self._limit_v:g} delay={spec.delay:g}"
                + (reverse + f" revthreshold={self._reverse_kw:g}")
                * self.remembers,
            ]
        if span.is_delta:
            common = span.phases[1:2]
            lines.append(
                f"New Reactor.{self._name}_jumper phases=1 bus1={_at(bus, common)}"
                f" bus2={_at(self._name, common)} r=0.001 x=0"
            )
        kv = span.scope.feeder.circuit.bus_kv[span.bus]
        return [*lines, "MakeBusList", f"SetkVBase bus={self._name} kVLN={kv:.10g}"]

    @property
    def _limit_v(self) -> float:
        return float(max(_FIRST_HOUSE_V, self.vreg + self.band / 2 + 1))

    @property
    def _reverse_kw(self) -> float:
        """For each unit. At the engine's 100 kW, a light back-feed would run its tap away."""
        return max(round(_REVERSE_SHARE * self.span.kv * (self._spec.amps or 0)), 1)

    def resting_lines(self, place: float) -> list[str]:
        held = self.vreg + place * self.band / 2
        depth = self.span.scope.feeder.topology.depth[self.span.far_bus]
        return [
            line
            for name in self._units
            for line in resting_lines(
                f"Transformer.{name}", 2, f"RegControl.{name}", held, 120, depth
            )
        ]

    def spec(self, bank: Bank | None, *, exact: bool = False) -> ActionSpec:
        return self._spec

    @property
    def _connection(self) -> str:
        letters = ", ".join("ABC"[phase - 1] for phase in self.span.phases)
        if len(self.span.nodes) == 1:
            return f"one unit, on phase {letters}"
        return "two units in open delta" if self.span.is_delta else "three units in grounded wye"

    def summary(self, bank: Bank | None, place: str) -> str:
        return (
            f"Install a {self._spec.amps:g} A regulator at bus {place}, where"
            f" {self.span.line.name} leaves it: {self._connection}, set to {self.vreg:g} V."
        )

    def settings(self, bank: Bank | None) -> list[SettingChange]:
        spec = self._spec
        rows = (
            ("Connection", self._connection, ""),
            ("Rating", f"{spec.amps:g} A at {self.span.kv:.4g} kV, ±10% in 32 steps", ""),
            ("Set point", f"{self.vreg:g}", "V"),
            ("Band", f"{self.band:g}", "V"),
            ("Line-drop compensation R", f"{self.r:g}", "V"),
            ("Line-drop compensation X", f"{self.x:g}", "V"),
            ("First-house limit", f"{self._limit_v:g}", "V"),
            ("Time delay", f"{spec.delay:g}", "s"),
            ("In reverse flow", REVERSE_WORDS[spec.reverse or "none"], ""),
            *[("Reverse set point", f"{self.vreg:g}", "V"), ("Reverse band", f"{self.band:g}", "V")]
            * (spec.reverse in ("reversible", "cogen")),
            *[("Reverse threshold", f"{self._reverse_kw:g}", "kW a unit")] * self.remembers,
            ("PT ratio", f"{self.pt_ratio:g}", ": 1"),
            ("CT rating", f"{spec.amps:g}", "A"),
        )
        return [SettingChange(element="", name=n, old="", new=v, unit=u) for n, v, u in rows]

    def failures(self, series: TimeSeriesResult) -> Iterator[str]:
        for name in (f"RegControl.{unit}" for unit in self._units):
            found = series.regulators.get(name)
            if not found or not math.isclose(found.vreg, self.vreg) or found.locks:
                yield f"{name} does not regulate to {self.vreg:g} V"


class RegulatorPlaces(Device):
    """The lines among which one new regulator is chosen. A line that a user names has its own."""

    noun = "line"
    action_types = (AddRegulator,)
    is_last_resort = True

    def __init__(self, scope: Scope, spans: Sequence[Span], name: str = "") -> None:
        self._scope, self._spans, self.is_offered = scope, spans, not name
        self.names = (spans[0].line.name if spans else name,) if name else ()
        self.levers = tuple(lever for span in spans for lever in span.levers)

    @classmethod
    def find(cls, scope: Scope) -> list[Self]:
        study, named = scope.study, dict[str, tuple[str, Span | None]]()
        lines = {b.name.lower(): b for b in scope.feeder.circuit.branches}
        for spec in (spec for spec in scope.stated if spec.kind == AddRegulator.kind):
            key = "line." + (name := spec.element.strip()).lower().removeprefix("line.")
            named[key] = name, _span(scope, lines[key]) if key in lines else None
        pinned = sum(spec.kind == AddRegulator.kind for spec in study.actions)
        room = max(study.max_regulators - pinned, 0) if study.banks is None else 0
        taken = {spec.element.lower().removeprefix("line.") for spec in study.actions}
        spans = [s for s in _worth_trying(scope, room) if s.line.name.lower()[5:] not in taken]
        stated = [span for _, span in named.values() if span]

        def staged(span: Span, more: int) -> Span:
            before = (s for s in stated if s.far_bus in span.path and s is not span)
            return replace(
                span, stage=more + max((of_stated(s).stage + 1 for s in before), default=0)
            )

        def of_stated(span: Span) -> Span:
            return staged(span, room * any(other.far_bus in span.path for other in spans))

        # They come in order of distance, so each further share of them waits a stage longer.
        offered = [staged(span, n * room // len(spans)) for n, span in enumerate(spans)]
        return [
            *(cls(scope, [of_stated(span)] if span else [], name) for name, span in named.values()),
            *(cls(scope, offered[n::room]) for n in range(min(room, len(spans)))),
        ]

    @cached_property
    def _by_span(self) -> list[list[AddRegulator]]:
        specs = [
            ActionSpec(kind=AddRegulator.kind, element=_ANY_LINE, vreg=(v,)) for v in _SET_POINTS_V
        ]
        return [[AddRegulator(self.number, span, spec) for spec in specs] for span in self._spans]

    def actions(self) -> list[AddRegulator]:
        return [action for group in self._by_span for action in group]

    def neighbours(self, now: Action | None, hints: object) -> list[list[AddRegulator]]:
        return self._by_span

    def stated(self, spec: ActionSpec) -> AddRegulator | str:
        circuit = self._scope.feeder.circuit
        if not self._spans:
            lines = [b.name[5:] for b in circuit.branches if b.name.startswith("Line.")]
            name = spec.element.lower().removeprefix("line.")
            hint = "" if name in map(str.lower, lines) else suggestion(name, lines)
            return (
                f"'{spec.element}' is no line that can take a regulator.{hint} Name an energised"
                " line of three phases, or of one on a grounded system, with no neutral conductor."
            )
        if not _controls_act(self._scope):
            return "its control would not act. Use --controls live, and controlmode=static."
        if any(len(getattr(spec, name) or [0]) > 1 for name in ("vreg", "band", "r", "x")):
            return "give one value of each setting. All its units take it."
        if not (spec.amps or self._spans[0].standard_amps):
            return f"the line carries more than {STANDARD_AMPS[-1]} A. Give its size, as amps=875."
        action = AddRegulator(self.number, self._spans[0], spec)
        if not PLAUSIBLE_PU[0] < action.vreg / action.base_v < PLAUSIBLE_PU[1]:
            return "give vreg in volts on a base of 120."
        return action


def _at(bus: str, phases: Sequence[int]) -> str:
    return word(".".join([bus, *map(str, phases)]))


def _path(feeder: Feeder, bus: int) -> set[int]:
    """The buses from the source to this one."""
    path = set()
    while bus >= 0:
        path.add(bus)
        bus = int(feeder.topology.parent[bus])
    return path


def _controls_act(scope: Scope) -> bool:
    return scope.study.controls == "live" and scope.feeder.circuit.control_mode == "static"


def _span(scope: Scope, line: Branch) -> Span | None:
    circuit, topology = scope.feeder.circuit, scope.feeder.topology
    ends = {terminal_bus(circuit, line, end): end for end in (1, 2)}
    if not line.name.startswith("Line.") or len(ends) < 2 or circuit.phases_implied > 1:
        return None
    near, far = sorted(ends, key=lambda bus: topology.depth[bus])
    span = Span(scope, line, ends[near], near, far)
    fits = len(span.nodes) == 3 or (len(span.nodes) == 1 and not span.is_delta)
    known = all(node in scope.feeder.node_quantities for node in span.nodes)
    return span if fits and known and max(span.phases) <= 3 else None


def _worth_trying(scope: Scope, room: int) -> list[Span]:
    """Overhead lines with enough load outside the limits beyond them to pay, from the source."""
    study, feeder, topology = scope.study, scope.feeder, scope.feeder.topology
    beyond = scope.duty.outside_kw.copy()
    if not (room and beyond.any() and _controls_act(scope)) or topology.meshed:
        return []
    for bus in np.argsort(-topology.depth, kind="stable").tolist():
        if topology.parent[bus] >= 0:
            beyond[topology.parent[bus]] += beyond[bus]
    price = {"repair": study.violation_price, "strict": math.inf}.get(study.limits, 0.0)
    cost, spans = upkeep_and_recovery(study, study.new_regulator_cost), []
    barred = unbuildable(feeder, study) | feeder.neighbours
    for pair, members in topology.joins.items():
        kw = float(beyond[max(pair, key=lambda bus: topology.depth[bus])])
        line = feeder.circuit.branches[members[0]]
        if not kw or price * kw <= cost * line.phases / 3 or len(members) > 1:
            continue
        span, kv = _span(scope, line), feeder.circuit.bus_kv[pair[0]]
        if span and span.bus not in barred and PRIMARY_KV[0] < kv < PRIMARY_KV[1]:
            fits = span.standard_amps and is_overhead_span(feeder.circuit, line)
            spans += [(kw, span)] if fits else []
    # Spread by distance, with more of them where more load is to be cured.
    spans.sort(key=lambda entry: topology.distance_m[entry[1].bus])
    if len(spans) > (most := _MOST_SITES * room):
        metres = topology.distance_m
        weights = np.cumsum([kw * (metres[s.far_bus] - metres[s.bus]) for kw, s in spans])
        picks = np.searchsorted(weights, (np.arange(most) + 0.5) * weights[-1] / most)
        spans = [spans[n] for n in np.unique(picks)]
    return [span for _, span in spans if span.in_series[1] < _MOST_IN_SERIES]

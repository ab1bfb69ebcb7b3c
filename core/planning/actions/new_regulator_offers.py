"""The lines that are open to a new regulator, and how a user's is read back."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from varplan.core.feeder.regulators import PLAUSIBLE_PU
from varplan.core.feeder.topology import end_buses
from varplan.core.planning.actions.action import Action, Device
from varplan.core.planning.actions.new_regulator import (
    MOST_IN_SERIES,
    STANDARD_AMPS,
    AddRegulator,
    Span,
)
from varplan.core.planning.actions.offers import Scope
from varplan.core.planning.buildable import is_overhead_span, unbuildable
from varplan.core.planning.costs import upkeep_and_recovery
from varplan.models.actions import ActionSpec
from varplan.models.circuit import PRIMARY_KV, Branch
from varplan.models.errors import suggestion

_SET_POINTS_V = 120, 121, 122, 123, 124, 125
_MOST_SITES = 10
"""For each regulator that the search may add."""


class RegulatorPlaces(Device):
    """The lines among which one new regulator is chosen. A line that a user names has its own."""

    noun = "line"
    action_types = (AddRegulator,)
    is_last_resort = True

    def __init__(
        self, scope: Scope, spans: Sequence[Span], pinned: Sequence[Span] = (), name: str = ""
    ) -> None:
        """`pinned` are the lines that have a new regulator in every plan."""
        self._scope, self._spans, self._pinned, self.is_offered = scope, spans, pinned, not name
        self.names = (spans[0].line.name if spans else name,) if name else ()
        self.levers = tuple(lever for span in spans for lever in span.levers)

    @classmethod
    def find(cls, scope: Scope) -> list[Self]:
        study, decided = scope.study, _lines_named(scope.study.actions)
        room = max(study.max_regulators - len(decided), 0) if study.banks is None else 0
        spans = [s for s in _worth_trying(scope, room) if s.line.name.lower() not in decided]
        lines = {branch.name.lower(): branch for branch in scope.feeder.circuit.branches}
        named, pinned = [], []
        for key, name in _lines_named(scope.stated).items():
            span = _span(scope, lines[key]) if key in lines else None
            if span and any(span.is_beyond(other) for other in spans):
                span = replace(span, stage=room)  # the search may put all of its own before this
            named.append(cls(scope, [span] if span else [], name=name))
            if span and key in decided:
                pinned.append(span)
        # They come in order of distance, so each further share of them waits a stage longer.
        offered = [replace(span, stage=n * room // len(spans)) for n, span in enumerate(spans)]
        return named + [cls(scope, offered[n::room], pinned) for n in range(min(room, len(spans)))]

    @cached_property
    def _by_span(self) -> list[list[AddRegulator]]:
        return [[self._set_to(span, volts) for volts in _SET_POINTS_V] for span in self._spans]

    def _set_to(self, span: Span, vreg: float) -> AddRegulator:
        spec = ActionSpec(kind=AddRegulator.kind, element=span.line.name, vreg=(vreg,))
        return AddRegulator(self.number, span, spec, self._pinned, is_searched=True)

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
        if not self._scope.controls_act:
            return "its control would not act. Use --controls live, and controlmode=static."
        if any(len(getattr(spec, name) or [0]) > 1 for name in ("vreg", "band", "r", "x")):
            return "give one value of each setting. All its units take it."
        if not (spec.amps or self._spans[0].standard_amps):
            return f"the line carries more than {STANDARD_AMPS[-1]} A. Give its size, as amps=875."
        action = AddRegulator(self.number, self._spans[0], spec)
        if not PLAUSIBLE_PU[0] < action.vreg / action.base_v < PLAUSIBLE_PU[1]:
            return "give vreg in volts on a base of 120."
        return action


def _lines_named(specs: Sequence[ActionSpec]) -> dict[str, str]:
    """The user's name for each line that gets a new regulator, by its full name in lower case."""
    names = (spec.element.strip() for spec in specs if spec.kind == AddRegulator.kind)
    return {"line." + name.lower().removeprefix("line."): name for name in names}


def _span(scope: Scope, line: Branch) -> Span | None:
    circuit, topology = scope.feeder.circuit, scope.feeder.topology
    ends = {bus: end for end, bus in enumerate(end_buses(circuit, line), 1)}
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
    if not (room and scope.duty.outside_kw.any() and scope.controls_act) or topology.meshed:
        return []
    beyond = topology.sum_beyond(scope.duty.outside_kw)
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
    return [span for _, span in spans if span.existing_in_series < MOST_IN_SERIES]

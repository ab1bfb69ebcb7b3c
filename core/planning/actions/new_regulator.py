"""Put a step-voltage regulator into a line."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from varplan.core.feeder.export import ScriptWriter, word
from varplan.core.feeder.regulators import RegulatorSite, regulator_sites
from varplan.core.feeder.topology import keeps_voltage_level
from varplan.core.planning.actions.action import (
    Action,
    Curve,
    Lever,
    Plan,
    Words,
    new_settings,
)
from varplan.core.planning.actions.offers import Scope
from varplan.core.planning.actions.regulator_lines import resting_lines, reverse_settings
from varplan.core.planning.costs import upkeep_and_recovery
from varplan.models.actions import ActionSpec, SettingChange
from varplan.models.bank import Bank
from varplan.models.circuit import Branch
from varplan.models.regulator import REVERSE_WORDS
from varplan.models.solves import Split, TimeSeriesResult

STANDARD_AMPS = 50, 75, 100, 150, 219, 328, 438, 548, 668
_BAND_V, _FIRST_HOUSE_V, _RANGE = 2.0, 127.0, 0.1
_FIRST_DELAY_S, _DELAY_STEP_S = 30.0, 15.0
_REVERSE_SHARE = 0.01
_SPARE = 1.1
"""A regulator is rated for so much more than its peak, which covers the margin."""
MOST_IN_SERIES = 3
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
    """How many steps of delay it leaves to new regulators that the search may put before it."""

    @cached_property
    def nodes(self) -> list[int]:
        return [int(n) for n in self.scope.feeder.circuit.row_node[self.line.rows(self.terminal)]]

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
        """The buses from its far end back to the source."""
        return set(self.scope.feeder.topology.path(self.far_bus))

    def is_beyond(self, other: "Span") -> bool:
        return other.far_bus != self.far_bus and other.far_bus in self.path

    @cached_property
    def _existing(self) -> tuple[RegulatorSite, ...]:
        return regulator_sites(self.scope.feeder)

    def delay_s(self, stated: Sequence["Span"]) -> float:
        """Longer than that of each regulator before it, so that they act from the source out.

        `stated` are the lines in which the user puts new ones, in the same plan.
        """
        before = (u for site in self._existing for u in site.units if u.bus in self.path)
        first = max([_FIRST_DELAY_S, *(unit.control.delay_s + _DELAY_STEP_S for unit in before)])
        steps = self.stage + sum(other.stage + 1 for other in stated if self.is_beyond(other))
        return first + _DELAY_STEP_S * steps

    @cached_property
    def existing_in_series(self) -> int:
        """The most line regulators that any path through it has today."""
        buses = [site.bus for site in self._existing if keeps_voltage_level(site.units[0].branch)]
        paths = [self.path, *(set(self.scope.feeder.topology.path(bus)) for bus in buses)]
        return max(sum(bus in path for bus in buses) for path in paths if self.far_bus in path)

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
        is_fed = (self.far_bus in feeder.topology.path(int(bus)) for bus in set(buses))
        return "cogen" if any(is_fed) else "none"


class AddRegulator(Action):
    kind = "new-regulator"
    words = Words(
        "Install a regulator",
        "Regulator in",
        "install",
        "adds",
        "line regulator",
        goes_into=True,
        gives_vars=False,
    )
    price_names = ("new_regulator_cost",)
    is_new = True

    def __init__(
        self,
        subject: int,
        span: Span,
        given: ActionSpec,
        stated: Sequence[Span] = (),
        *,
        is_searched: bool = False,
    ) -> None:
        """What `given` leaves out is chosen to suit the place. For `stated`, see `Span.delay_s`."""
        self.span, self._given, self._is_searched, study = (
            span,
            given,
            is_searched,
            span.scope.study,
        )
        usual = {"vreg": (122.0,), "band": (_BAND_V,), "r": (0.0,), "x": (0.0,)}
        chosen = usual | {
            "amps": span.standard_amps,
            "reverse": span.reverse,
            "delay": span.delay_s(stated),
        }
        chosen |= given.model_dump(exclude_none=True) | {"element": span.line.name}
        spec = self._spec = ActionSpec.model_validate(chosen)
        self._amps = spec.amps or 0
        self.bus = self.pole = span.bus
        self.vreg, self.band, self.r, self.x = (
            getattr(spec, n)[0] for n in ("vreg", "band", "r", "x")
        )
        work = span.line.first_row, self.vreg, self.band, self.r, self.x, self._amps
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

    def among(self, plan: Plan) -> "AddRegulator":
        stated = [action.span for action in plan if isinstance(action, AddRegulator)]
        return AddRegulator(self.subject, self.span, self._given, stated)

    def conflict(self, plan: Plan) -> str:
        if self.span.scope.study.banks is not None:
            return ""
        new = (action for action in plan if isinstance(action, AddRegulator))
        chain = [action for action in new if action.span.far_bus in self.span.path]
        delays = [action._spec.delay for action in chain if action._is_searched]
        if len(set(delays)) < len(delays):
            return "two new regulators in series have the same delay"
        too_many = self.span.existing_in_series + len(chain) > MOST_IN_SERIES
        return f"more than {MOST_IN_SERIES} regulators are in series" * too_many

    @property
    def doubt(self) -> str:
        peak, amps = self.span.peak_amps, self._amps
        return (
            f"The {amps:g} A regulator in {self.span.line.name} is overloaded: the line carries up"
            f" to {peak:,.1f} A, with any growth and scenarios. Order a larger one."
        ) * (peak > amps)

    def elements(self, bank: Bank | None) -> tuple[str, ...]:
        return self.span.line.name, *self.transformers, *(f"RegControl.{n}" for n in self._units)

    def dss_lines(self, scripts: ScriptWriter, bank: Bank | None) -> list[str]:
        span, spec = self.span, self._spec
        bus = span.scope.feeder.bus_name(span.bus)
        rating = f"conn={'delta' if span.is_delta else 'wye'} kv={span.kv:.10g}"
        rating += f" kva={span.kv * self._amps:.7g}"
        reverse = ""
        if self.remembers:
            reverse = reverse_settings(spec.reverse or "", self.vreg, self.band)
            reverse += f" revthreshold={self._reverse_kw:g}"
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
                f" x={self.x:g} vlimit={self._limit_v:g} delay={spec.delay:g}{reverse}",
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
        return max(round(_REVERSE_SHARE * self.span.kv * self._amps), 1)

    def resting_lines(self, place: float) -> list[str]:
        held = self.vreg + place * self.band / 2
        back = held if self._spec.reverse == "cogen" else None
        depth = self.span.scope.feeder.topology.depth[self.span.far_bus]
        return [
            line
            for name in self._units
            for line in resting_lines(
                f"Transformer.{name}", 2, f"RegControl.{name}", held, back, 120, depth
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
        return new_settings(rows)

    def failures(self, series: TimeSeriesResult) -> Iterator[str]:
        for name in (f"RegControl.{unit}" for unit in self._units):
            found = series.regulators.get(name)
            if not found or not math.isclose(found.vreg, self.vreg) or found.locks:
                yield f"{name} does not regulate to {self.vreg:g} V"


def _at(bus: str, phases: Sequence[int]) -> str:
    return word(".".join([bus, *map(str, phases)]))

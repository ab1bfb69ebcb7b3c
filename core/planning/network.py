"""A circuit that plans are solved on: the study's own, or that of an emergency."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

from varplan.core.engine.client import EnginePool
from varplan.core.feeder.assumed_shapes import shapeless_loads
from varplan.core.feeder.export import ScriptWriter, word
from varplan.core.feeder.feeder import Feeder, over_horizon, solve_feeder
from varplan.core.feeder.horizon import Horizon
from varplan.core.feeder.meter import Meter, find_meter, reached_buses, unmetered
from varplan.core.feeder.topology import terminal_bus
from varplan.core.planning.billing import Billing
from varplan.core.planning.limits import Limits, ServiceNodes, nominal_limits, service_nodes
from varplan.models.case import MASTER, Case
from varplan.models.circuit import Circuit, MonitoredQuantities
from varplan.models.errors import BaseCaseError, InputError, suggestion
from varplan.models.scenarios import ScenarioSpec
from varplan.models.study import Study

_EDIT = re.compile(
    r"""(?i)\s*(?:edit|disable|enable|open|close)\s+(?:object=)?["']?"""
    r"((?:line|transformer|load|capacitor|reactor|generator|pvsystem|storage|vsource|fuse|relay"
    r"""|recloser|(?:reg|cap|swt|inv)control)\.([^\s"']+))"""
)


@dataclass(frozen=True, eq=False)
class Network:
    study: Study
    feeder: Feeder
    horizon: Horizon
    scripts: ScriptWriter
    meter: Meter
    """Where the power factor is judged."""

    @property
    def circuit(self) -> Circuit:
        return self.feeder.circuit

    @property
    def monitored(self) -> MonitoredQuantities:
        return self.feeder.monitored

    @cached_property
    def nominal(self) -> Limits:
        """What violations are counted against."""
        return nominal_limits(self.study, self.feeder)

    @cached_property
    def service(self) -> ServiceNodes:
        return service_nodes(self.feeder, self.nominal)

    @cached_property
    def billing(self) -> Billing:
        return Billing.of(self.study, self.horizon)

    def over(self, horizon: Horizon, engines: EnginePool) -> "Network":
        feeder = over_horizon(self.feeder, horizon, self.study, engines)
        scripts = replace(self.scripts, case=feeder.case, circuit=feeder.circuit, horizon=horizon)
        return Network(self.study, feeder, horizon, scripts, self.meter)

    def after(self, spec: ScenarioSpec, script: Case, engines: EnginePool) -> "Network":
        """Once a scenario's script has run. Raises InputError or BaseCaseError, which name it."""
        study, horizon = self.study, self.horizon
        try:
            case = self.feeder.given.followed_by(script)
            feeder = solve_feeder(case, engines, over_time=horizon.hours is not None)
            _refuse_unknown_elements(script, feeder.circuit)
            _refuse_unfed_loads(self.circuit, feeder)
            horizon = _with_new_loads(horizon, self.circuit, feeder.circuit)
            feeder = over_horizon(feeder, horizon, study, engines)
        except (InputError, BaseCaseError) as error:
            texts = error.problems if isinstance(error, InputError) else [str(error)]
            raise type(error)(f"In the scenario '{spec.name}': {' '.join(texts)}") from None
        try:
            meter = find_meter(feeder, study.meter)
        except InputError:  # the feeder is fed another way
            meter = unmetered(feeder)
        others = {self.circuit.bus_names[bus] for bus in self.feeder.neighbours}
        buses = frozenset(n for n, name in enumerate(feeder.circuit.bus_names) if name in others)
        is_emergency = spec.from_year is None
        if is_emergency:
            checks = study.checks.model_copy(update={"enforce": ()})
            study = study.model_copy(update={"min_pf": None, "checks": checks})
        eased = is_emergency and spec.limits == "emergency"
        feeder = feeder.grown(self.scripts.load_scale)
        feeder = replace(feeder, neighbours=buses, has_emergency_limits=eased)
        own = self.scripts.switches, self.scripts.load_scale
        scripts = ScriptWriter(feeder.case, feeder.circuit, feeder.topology, study, horizon, *own)
        return Network(study, feeder, horizon, scripts, meter)


def _refuse_unknown_elements(script: Case, circuit: Circuit) -> None:
    """The engine passes over an edit of what is not there, and the scenario would be no test."""
    lines = script.files[MASTER].decode(script.encoding, errors="replace").split("\n")
    for line, origin in zip(lines, script.origins, strict=False):
        name = found[2].lower() if (found := _EDIT.match(line)) else "*"
        if found and name != "*" and name.rpartition(".")[2] not in circuit.element_names:
            raise InputError(
                f"{origin.file}, line {origin.line}: the model has no {found[1]}."
                f"{suggestion(name, circuit.element_names) or ' Correct the name.'}"
            )


def _refuse_unfed_loads(before: Circuit, after: Feeder) -> None:
    """A mistyped bus is a new bus to the engine."""
    known, circuit = {load.name for load in before.loads}, after.circuit
    ends = [
        (terminal_bus(circuit, branch, 1), terminal_bus(circuit, branch, end))
        for branch in circuit.branches
        for end in range(2, branch.terminals + 1)
        if not branch.shunt
    ]
    joined = reached_buses(circuit, ends)  # an open switch is the script's own choice
    for load in circuit.loads:
        if load.name not in known and not joined[load.bus]:
            bus = after.bus_name(load.bus)
            hint = "" if bus.lower() in before.bus_names else suggestion(bus, before.bus_names)
            raise InputError(
                f"nothing feeds its new load {load.name}, at bus {bus}."
                f"{hint or ' Correct the bus, or enable the line to it.'}"
            )


def _with_new_loads(horizon: Horizon, before: Circuit, after: Circuit) -> Horizon:
    """They come on top of the measured load, and follow its curve unless they have a shape."""
    if not (horizon.profile and horizon.profile.allocated):
        return horizon
    known = {load.name for load in before.loads}
    new = [word(load.name) for load in shapeless_loads(after, "yearly") if load.name not in known]
    profile = replace(horizon.profile, unmetered=(*horizon.profile.unmetered, *new))
    return replace(horizon, profile=profile)

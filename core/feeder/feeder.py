"""A solved case: its circuit, its topology, its voltage bases, and what limits apply to."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from varplan.core.cases.opendss.dispensable import without_refused_part
from varplan.core.engine.client import EnginePool
from varplan.core.engine.requests import ExtractCircuit, FindIslandedNodes, Simulate
from varplan.core.feeder.clock_overrides import with_safe_clocks
from varplan.core.feeder.crashes import located_crash
from varplan.core.feeder.export import (
    MAX_ITERATIONS,
    TOLERANCE,
    ScriptWriter,
    base_deck,
    with_master,
    word,
)
from varplan.core.feeder.horizon import Horizon, first_few
from varplan.core.feeder.monitored import bus_pairs, monitored_quantities
from varplan.core.feeder.topology import Topology, trace_topology
from varplan.core.feeder.voltage_bases import worked_out_bases
from varplan.models.case import MASTER, Case, RefusedLineError
from varplan.models.circuit import DEAD_PU, Circuit, Conductor, Flags, Load, MonitoredQuantities
from varplan.models.errors import BaseCaseError, EngineCrashError, InputError
from varplan.models.profile import LoadGroup
from varplan.models.solves import DivergedError, RecordedChannels
from varplan.models.study import Study

_log = logging.getLogger(__name__)

_LIGHTER_LOADS = 0.3, 0.03
_SPARE_BASE_KV = 0.1
_CUT_OFF = "is cut off from the source, and is in no figure"


@dataclass(frozen=True)
class Feeder:
    """`case` is the user's, with what varplan had to add to it and the warnings that say so."""

    case: Case
    circuit: Circuit
    topology: Topology
    monitored: MonitoredQuantities
    load_quantities: tuple[tuple[int, ...], ...]
    """By load: the monitored voltages across its terminals."""
    given: Case
    """The case as it came."""
    neighbours: frozenset[int] = frozenset()
    """The buses of other feeders, and those of the substation that this one shares with them."""
    has_emergency_limits: bool = False

    def bus_name(self, bus: int) -> str:
        """As the user's own file spells it."""
        name = self.circuit.bus_names[bus]
        return self.case.bus_names.get(name, name)

    @cached_property
    def bus_numbers(self) -> dict[str, int]:
        return {self.bus_name(bus).lower(): bus for bus in range(len(self.circuit.bus_names))}

    def line_kv(self, bus: int) -> float:
        return float(f"{self.circuit.bus_kv[bus] * math.sqrt(3):.7g}")

    def quantity_bus(self, quantity: int) -> str:
        """Of a voltage or an unbalance."""
        monitored = self.monitored
        nodes = np.append(monitored.node, monitored.phases[:, 0])
        return self.bus_name(self.circuit.node_bus[nodes[quantity]])

    def grown(self, scale: float) -> "Feeder":
        """With the kW and kvar by which each load is priced so scaled."""
        loads = (
            one._replace(kw=one.kw * scale, kvar=one.kvar * scale) for one in self.circuit.loads
        )
        return replace(self, circuit=replace(self.circuit, loads=tuple(loads)))

    @cached_property
    def is_own(self) -> Flags:
        """By bus: whether it belongs to the feeder under study."""
        return ~np.isin(np.arange(len(self.circuit.bus_names)), [*self.neighbours])

    def quantity_branch(self, quantity: int) -> str:
        row = quantity - self.monitored.loadings.start
        return self.circuit.branches[int(self.monitored.row_branch[row])].name

    @cached_property
    def node_quantities(self) -> dict[int, int]:
        """By node: its bus's own voltage, which a bank or a control there sees."""
        buses = range(len(self.circuit.bus_names))
        pairs = (pair for bus in buses for pair in bus_pairs(self.topology, bus))
        return {node: quantity for quantity, (node, _) in enumerate(pairs)}


def solve_feeder(
    case: Case,
    engines: EnginePool,
    *,
    over_time: bool = False,
    tripped: tuple[Conductor, ...] | None = None,
) -> Feeder:
    """Solve the base snapshot, and work out what the model leaves unsaid.

    `over_time` lets a lighter load stand in where the nameplates cannot be carried, since shapes
    may never ask for them. `tripped` holds protection with just those poles open.
    """
    given = case
    case, circuit = _extracted(case, engines, over_time, tripped)
    topology = trace_topology(circuit)
    if not topology.live.any():
        raise InputError(f"No bus of {case.name} is energised. Check its source and switches.")
    bases = worked_out_bases(circuit, topology)
    if len(changed := np.flatnonzero(bases != circuit.bus_kv)):
        levels = {float(f"{kv * math.sqrt(3):.7g}") for kv in bases[changed]}
        unset = () if circuit.bus_kv.any() else tuple(sorted(levels, reverse=True))
        circuit = replace(circuit, bus_kv=bases, voltage_levels_kv=unset)
    if len(changed) or not bases.all():
        case = _with_bases(case, circuit, changed.tolist())
    dead = _dead_load(circuit, topology, [load.peaks.snapshot.real for load in circuit.loads])
    case = replace(case, warnings=(*case.warnings, *dead, *_state_warnings(circuit)))
    nodes = len(circuit.node_bus) - 1
    _log.info("Solved %s: %d nodes, to a tolerance of %g.", case.name, nodes, circuit.tolerance)
    return Feeder(case, circuit, topology, *monitored_quantities(circuit, topology), given)


def with_protection(feeder: Feeder, tripped: Sequence[Conductor], engines: EnginePool) -> Feeder:
    """The feeder of a time series, in which protection has opened just those poles."""
    held = (pole for switch in feeder.circuit.held_switches for pole in switch.opened)
    return solve_feeder(feeder.given, engines, over_time=True, tripped=(*tripped, *held))


def over_horizon(feeder: Feeder, horizon: Horizon, study: Study, engines: EnginePool) -> Feeder:
    """The feeder as the horizon finds it: what is energised at any step, and each load's peak."""
    circuit = feeder.circuit
    if horizon.hours is not None and circuit.protection:
        # Protection only ever opens, so whatever is live at all is live at the first step.
        live = study.model_copy(update={"controls": "live", "existing": "keep"})
        deck = ScriptWriter(feeder.case, circuit, feeder.topology, live, horizon, False).deck()
        first = Simulate(deck, circuit, feeder.monitored, [horizon.hours[0]], RecordedChannels())
        try:
            tripped = engines.ask(first).starts[0].tripped
        except DivergedError as error:
            raise unsolved_base(feeder.case, f" at {horizon.when(0)}", error) from None
        if tripped != circuit.tripped:
            _log.info("Protection acts otherwise over the horizon than in the snapshot.")
            feeder = replace(
                with_protection(feeder, tripped, engines), neighbours=feeder.neighbours
            )
    peaks = _peak_kva(feeder.circuit.loads, horizon)
    loads = tuple(
        load._replace(kw=kva.real, kvar=kva.imag)
        for load, kva in zip(feeder.circuit.loads, peaks, strict=True)
    )
    dead = _dead_load(feeder.circuit, feeder.topology, [load.kw for load in loads])
    others = (warning for warning in feeder.case.warnings if _CUT_OFF not in warning)
    return replace(
        feeder,
        case=replace(feeder.case, warnings=(*dead, *others)),
        circuit=replace(feeder.circuit, loads=loads),
    )


def _peak_kva(loads: tuple[Load, ...], horizon: Horizon) -> Iterator[complex]:
    if not (profile := horizon.profile):
        field = "snapshot" if horizon.mode == "snap" else horizon.mode
        yield from (getattr(load.peaks, field) for load in loads)
        return
    steps, kw = horizon.engine_steps, profile.kw_multipliers
    whole = LoadGroup("", (), kw[:steps], (profile.kvar_multipliers or kw)[:steps])
    groups = profile.allocated or (whole,)
    most = [(max(g.kw_multipliers), max(g.kvar_multipliers), g.given_pf) for g in groups]
    allocated = {name: at for group, at in zip(groups, most, strict=True) for name in group.loads}
    for load in loads:
        peak = allocated.get(word(load.name)) if profile.allocated else most[0]
        if peak and load.follows_shapes:
            kva, (kw_share, kvar_share, pf) = load.peaks.unshaped, peak
            kvar = kva.real * math.tan(math.acos(pf)) if pf else kva.imag
            yield complex(kva.real * kw_share, kvar * kvar_share)
        else:
            yield load.peaks.yearly


def _dead_load(circuit: Circuit, topology: Topology, peaks_kw: list[float]) -> Iterator[str]:
    live, phase = topology.live.tolist(), circuit.node_phase.tolist()
    dead = {name: kw for name, kw in circuit.switched_off.items() if kw}
    total = sum(peaks_kw) + sum(dead.values())
    for load, kw in zip(circuit.loads, peaks_kw, strict=True):
        fed = [live[node] for node in load.nodes if phase[node] <= 3 or live[node]]
        if kw and not (fed and all(fed)):
            dead[load.name] = kw * (fed.count(False) / len(fed) if fed else 1)
    if dead:
        names = sorted(dead, key=lambda name: -dead[name])
        yield (
            f"{round(sum(dead.values()), 1):,g} kW of the model's {total:,.0f} kW of load"
            f" {_CUT_OFF}: {first_few(names)}."
        )


def _state_warnings(circuit: Circuit) -> Iterator[str]:
    if circuit.operated:
        yield (
            f"Protection operates in the base case: {first_few(circuit.operated)}. If it should"
            " not, raise its rating or disable it. A fuse or recloser with a rating but no curve"
            " is given an older default curve: in EPRI's OpenDSS 11 it does not trip."
        )
    held = [*(s.element for s in circuit.held_switches), *(b.name for b in circuit.held_banks)]
    if held:
        yield (
            f"The script leaves {first_few(held)} in a state that 'Set mode' would reset, as it"
            " does in a time series in plain OpenDSS. Here, and in banks.dss, that state is kept."
        )
    if circuit.tolerance > TOLERANCE:
        kw = circuit.tolerance * sum(abs(load.peaks.snapshot) for load in circuit.loads)
        yield (
            f"The model converges to {circuit.tolerance:g} pu and no further, as happens with a"
            f" floating conductor or a near-zero impedance. Losses are good to about {kw:.1g} kW."
        )


def _solved_circuit(
    case: Case, engines: EnginePool, load_scale: float, tripped: tuple[Conductor, ...] | None
) -> tuple[Case, Circuit | DivergedError]:
    """The case comes back with safe clocks, and without what the engine refuses and can spare."""
    while True:
        try:
            case = with_safe_clocks(case, engines)
            deck = base_deck(case)
            circuit = engines.ask(
                ExtractCircuit(deck, TOLERANCE, MAX_ITERATIONS, load_scale, tripped)
            )
        except RefusedLineError as refusal:
            case = without_refused_part(case, refusal)
            continue
        except EngineCrashError as crash:
            raise located_crash(case, engines) or crash from None
        except DivergedError as error:
            return case, error
        # That low, the engine makes impedances of a translated case's constant loads.
        low_v = 1e3 * DEAD_PU * circuit.bus_kv[circuit.node_bus]
        if case.translated and (np.abs(circuit.volts) < low_v)[1:].any():
            return case, DivergedError(0, "its voltages collapse")
        return case, circuit


def _extracted(
    case: Case, engines: EnginePool, over_time: bool, tripped: tuple[Conductor, ...] | None
) -> tuple[Case, Circuit]:
    """If it does not solve, any isolated nodes are earthed, and then lighter loads are tried."""
    is_earthed, scales = False, [1.0, *_LIGHTER_LOADS] if over_time else [1.0]
    while True:
        case, found = _solved_circuit(case, engines, scales[0], tripped)
        if isinstance(found, Circuit):
            return case, found
        if not is_earthed and (nodes := engines.ask(FindIslandedNodes(base_deck(case)))):
            case, is_earthed = _earthed(case, nodes), True
        elif not (scales := scales[1:]):
            raise unsolved_base(case, "", found)


def _earthed(case: Case, nodes: list[str]) -> Case:
    """An island with no shunt of its own makes the whole admittance matrix singular."""
    lines = ["! Isolated nodes, earthed by varplan so that the circuit solves"]
    lines += [
        f"New Reactor.isolated_node_earth_{number} phases=1 bus1={word(node)} r=1e6 x=0"
        for number, node in enumerate(nodes, start=1)
    ]
    bus = nodes[0].rpartition(".")[0].lower()
    warning = (
        f"OpenDSS finds no voltage for {len(nodes):,} nodes, such as those of bus"
        f" {case.bus_names.get(bus, bus)}: they are isolated and have no path to ground. In run.dss"
        " they are earthed, which changes no figure. Remove them if your own master does not solve."
    )
    return _amended(case, lines, warning)


def _amended(case: Case, lines: list[str], *warnings: str) -> Case:
    master = case.files[MASTER] + "\n".join(["", *lines, ""]).encode(case.encoding)
    return replace(with_master(case, master), warnings=(*case.warnings, *warnings))


def unsolved_base(case: Case, when: str, error: DivergedError) -> BaseCaseError:
    cause = error.cause or "the power flow does not converge"
    if case.translated:
        return BaseCaseError(
            f"The base case {case.name} does not solve{when}: {cause}. If a Newton-Raphson power"
            " flow solves it, the cause is varplan's translation: OpenDSS iterates in a simpler"
            " way, which fails on some stressed networks. It may also have no solution within its"
            " generators' reactive limits: try --generator-limits ignore."
        )
    return BaseCaseError(
        f"The base case {case.name} does not solve{when}: {cause}. Make it converge in OpenDSS"
        " first. Look for load beyond what the network can carry, and at model=3 generators."
    )


def _with_bases(case: Case, circuit: Circuit, buses: list[int]) -> Case:
    lines = ["! Voltage bases worked out by varplan", "MakeBusList"]
    # A dead bus needs one too, or the engine waits for its rounding noise to converge.
    for bus in [*buses, *np.flatnonzero(circuit.bus_kv == 0).tolist()]:
        kv = circuit.bus_kv[bus] or _SPARE_BASE_KV
        lines.append(f"SetkVBase bus={word(circuit.bus_names[bus])} kVLN={kv:.10g}")
    if not buses:
        return _amended(case, lines)
    levels = sorted({float(f"{circuit.bus_kv[bus] * math.sqrt(3):.4g}") for bus in buses})
    warning = (
        f"{len(buses):,} of the buses had no voltage base, or one that does not fit their voltage."
        f" They were given {', '.join(f'{kv:g}' for kv in levels)} kV, from the ratings of the"
        " source and the transformers."
    )
    return _amended(case, lines, warning)

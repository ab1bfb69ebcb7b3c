"""Describe a loaded, solved circuit as plain data."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from varplan.core.engine.opendss.banks import each_power_converter, find_banks
from varplan.core.engine.opendss.branches import find_branches, open_ties
from varplan.core.engine.opendss.convergence import give_provisional_bases, solve_tightly
from varplan.core.engine.opendss.devices import Devices
from varplan.core.engine.opendss.inverters import find_inverters
from varplan.core.engine.opendss.load_scaler import LoadScaler
from varplan.core.engine.opendss.regulators import find_regulators
from varplan.core.engine.opendss.script_state import ScriptState
from varplan.core.engine.opendss.session import MODEL_PV_BUS, Session, each, given_properties
from varplan.core.engine.opendss.shapes import (
    STATUS_FIXED,
    load_peaks,
    read_curve,
    read_shapes,
    shapeless,
)
from varplan.core.engine.requests import ExtractCircuit
from varplan.models.bounds import MAX_NODES
from varplan.models.circuit import (
    OPEN_SIEMENS,
    Circuit,
    Complexes,
    Floats,
    GenerationUnit,
    Ints,
    Load,
    Shape,
    Sparse,
)
from varplan.models.errors import InputError
from varplan.models.solves import DivergedError

_GENERATION = "Generator", "PVSystem", "Storage", "Isource"
_CONTROL_MODES: dict[int, Literal["off", "static", "timed"]] = {-1: "off", 0: "static"}
_RATED_KW = {"Generator": "kw", "PVSystem": "pmpp", "Storage": "kwrated"}
# These hand a state of their own from one solve to the next, and only a reload puts it back.
_DISPATCHERS = "Storage", "StorageController", "GenDispatcher", "ExpControl", "ESPVLControl"
REMEMBERING = (*_DISPATCHERS, "InvControl", "UPFCControl")
_LONGEST_DAILY_SHAPE_H = 31 * 24
_NEXT_TO_NO_LOAD = 0.01


def extract_circuit(session: Session, request: ExtractCircuit) -> Circuit:
    """Solve the deck that the session has just loaded, and describe it. That uses it up."""
    dss = session.dss
    dss.Text.Command("MakeBusList")
    if (nodes := dss.Circuit.NumNodes()) > MAX_NODES:
        raise InputError(
            f"The model has {nodes:,} nodes, and the limit is {MAX_NODES:,}."
            " Plan one feeder at a time, with `varplan fleet`."
        )
    script, devices = ScriptState(session, request.deck), Devices(session)
    switched_off = _switched_off(dss, devices)
    session.enable([*switched_off], False)
    if direct_mode := dss.Solution.Mode() != 0:
        session.set_mode("snap")
    bus_kv, scaler = _bus_kv(dss), LoadScaler(session)
    if request.load_scale != 1:
        scaler.scale(request.load_scale, 1)
    if request.tripped is not None:
        devices.set_tripped(request.tripped)
    with session.paused(() if request.tripped is None else devices.protective):
        give_provisional_bases(session, bus_kv)
        if not solve_tightly(session, request.tolerance, request.max_iterations):
            raise DivergedError(0, session.last_error)
    scaler.scale(1, 1)
    circuit = _described(session, devices, bus_kv, direct_mode)
    light_volts = _light_volts(session, scaler, circuit)
    return script.applied_to(replace(circuit, light_volts=light_volts, switched_off=switched_off))


def _switched_off(dss: Any, devices: Devices) -> dict[str, float]:
    """The loads and generators whose own terminal the script opens, each load with its kW.

    They are disabled instead: with an open one, the engine's meters corrupt the solution.
    """
    element = dss.CktElement
    names = [
        element.Name()
        for _ in each_power_converter(dss)
        if all(element.IsOpen(1, phase + 1) for phase in range(element.NumPhases()))
    ]
    found = {name: 0.0 for name in names if name.lower() not in devices.protection}
    for name in found:
        if name.startswith("Load."):
            dss.Loads.Name(name.partition(".")[2])
            found[name] = dss.Loads.kW() * dss.Solution.LoadMult()
    return found


def _described(session: Session, devices: Devices, bus_kv: Floats, direct_mode: bool) -> Circuit:
    dss = session.dss
    bus_names = tuple(dss.Circuit.AllBusNames())
    node_bus, node_phase, bus_xy = _buses(dss, bus_names)
    phases_implied = 3 if dss.Settings.CktModel() else 1
    banks, bank_parts = find_banks(dss, node_bus, phases_implied)
    branches, admittance, row_node = find_branches(session, len(node_bus), bank_parts)
    source_nodes, source_kv, source_admittance = _sources(session, len(node_bus))
    shapes = read_shapes(dss)
    varying = {name for name, shape in shapes.items() if shape.varies}
    supply = {name: _shape_names(dss, name) for name in session.enabled([*_GENERATION, "Vsource"])}
    demand = [
        (dss.Loads.Daily(), dss.Loads.Yearly() or dss.Loads.Daily())
        for _ in each(dss.Loads)
        if dss.Loads.Status() != STATUS_FIXED
    ]
    names = [*dss.Circuit.AllElementNames(), *shapes]
    curves = _curve_names(session)
    shapes |= {name: read_curve(dss, name) for pair in curves for name in pair if name}
    control_mode = _CONTROL_MODES.get(int(dss.Solution.ControlMode()), "timed")
    is_delayed = control_mode == "timed" and bool(session.controls())
    runs_on_time = is_delayed or _is_dispatched(session)
    remembers = devices.reversible or session.enabled(REMEMBERING)
    clocked = any(c.type in ("time", "follow") for bank in banks for c in bank.controls)
    return Circuit(
        bus_names=bus_names,
        bus_kv=bus_kv,
        bus_xy=bus_xy,
        node_names=("", *dss.Circuit.YNodeOrder()),
        node_bus=node_bus,
        node_phase=node_phase,
        volts=session.volts().copy(),
        light_volts=session.volts().copy(),
        branches=branches,
        admittance=admittance,
        row_node=row_node,
        source_admittance=source_admittance,
        source_nodes=source_nodes,
        source_kv=source_kv,
        loads=_loads(dss, node_bus, shapes, phases_implied),
        banks=banks,
        generation=_generation(dss, supply, varying, phases_implied),
        controls=tuple(session.controls()),
        protection={name: tuple(controls) for name, controls in devices.protection.items()},
        tripped=devices.tripped(),
        regulators=find_regulators(dss),
        auto_regulators=find_regulators(dss, "AutoTrans"),
        regulated=frozenset(name.lower() for name in devices.tapped),
        control_mode=control_mode,
        keeps_time=clocked or runs_on_time,
        restorable=devices.restorable and not (runs_on_time or remembers),
        shapes=_followed([*demand, *supply.values(), *curves], shapes),
        supply_shapes=_followed([*supply.values(), *curves], shapes),
        frequency_hz=dss.Solution.Frequency(),
        default_frequency_hz=float(session.option("basefrequency")),
        phases_implied=phases_implied,
        direct_mode=direct_mode,
        element_names=frozenset(name.lower().rpartition(".")[2] for name in names),
        other_kvar=phases_implied * _other_kvar(session),
        tolerance=dss.Solution.Convergence(),
        max_iterations=dss.Solution.MaxIterations(),
        max_control_iterations=dss.Solution.MaxControlIterations(),
        energy_meters=session.energy_meters,
        inverters=find_inverters(session, node_bus),
        open_ties=tuple(open_ties(dss)),
    )


def _other_kvar(session: Session) -> float:
    dss, by_bus = session.dss, defaultdict[str, float](float)
    for name in session.enabled([*_GENERATION, "IndMach012", "Reactor"]):
        dss.Circuit.SetActiveElement(name)
        buses = {bus.partition(".")[0].lower() for bus in dss.CktElement.BusNames()}
        if len(buses) == 1:
            by_bus[buses.pop()] += float(dss.CktElement.Powers()[1::2].sum())
    return sum(kvar for kvar in by_bus.values() if kvar > 0)


def _light_volts(session: Session, scaler: LoadScaler, circuit: Circuit) -> Complexes:
    """They tell a service that sags deeply from one with the wrong voltage base."""
    if any(unit.holds_voltage for unit in circuit.generation):
        return circuit.volts
    scaler.scale(_NEXT_TO_NO_LOAD, 1)
    session.dss.Solution.Convergence(1e-3)
    session.iterate(50)
    return session.volts().copy() if session.converged() else circuit.volts


def _is_dispatched(session: Session) -> bool:
    """Whether anything runs on stored energy, a price, a load level or an average over time."""
    dss = session.dss
    for _ in each(dss.Generators):
        if float(dss.Properties.Value("dispvalue")) > 0 or dss.Properties.Value("usefuel") == "Yes":
            return True
    for name in session.enabled(["InvControl"]):
        dss.Circuit.SetActiveElement(name)
        timed = {"avgwindowlen", "dynreacavgwindowlen", "rateofchangemode", "hysteresis_offset"}
        if timed.intersection(given_properties(dss)):
            return True
    return bool(session.enabled(_DISPATCHERS))


def islanded_nodes(session: Session) -> list[str]:
    """The nodes with no path to a source. It needs no solution."""
    dss = session.dss
    session.solve()
    size = dss.Circuit.NumNodes()
    if not (entries := dss.YMatrix.getYsparse(False)):
        return []
    joined = abs(sparse.csc_matrix(entries, shape=(size, size))) > OPEN_SIEMENS
    part = csgraph.connected_components(joined, directed=False)[1]
    fed = {part[ref - 1] for _ in each(dss.Vsources) for ref in dss.CktElement.NodeRef() if ref}
    return [name for name, at in zip(dss.Circuit.YNodeOrder(), part, strict=True) if at not in fed]


def _bus_kv(dss: Any) -> Floats:
    kv = np.zeros(dss.Circuit.NumBuses())
    for bus in range(len(kv)):
        dss.Circuit.SetActiveBusi(bus)
        kv[bus] = dss.Bus.kVBase()
    return kv


def _buses(dss: Any, names: tuple[str, ...]) -> tuple[Ints, Ints, Floats]:
    """Each node's bus and phase, and each bus's coordinates."""
    xy = np.full((len(names), 2), np.nan)
    for bus in range(len(names)):
        dss.Circuit.SetActiveBusi(bus)
        if dss.Bus.Coorddefined():
            xy[bus] = dss.Bus.X(), dss.Bus.Y()
    # The engine changes the case of node names, by rules of its own outside ASCII.
    index = {name.upper(): bus for bus, name in enumerate(names)}
    nodes = [name.upper().rpartition(".") for name in dss.Circuit.YNodeOrder()]
    node_bus = np.array([-1, *(index[bus] for bus, _, _ in nodes)])
    return node_bus, np.array([0, *(int(phase) for _, _, phase in nodes)]), xy


def _sources(session: Session, nodes: int) -> tuple[tuple[int, ...], tuple[float, ...], Sparse]:
    dss = session.dss
    found, kv, admittance = [], [], sparse.csr_matrix((nodes, nodes), dtype=complex)
    for _ in each(dss.Vsources):
        refs = dss.CktElement.NodeRef()
        found += [int(ref) for ref in refs if ref]
        kv.append(dss.Vsources.BasekV() / (math.sqrt(3) if dss.Vsources.Phases() > 1 else 1))
        places = np.repeat(refs, len(refs)), np.tile(refs, len(refs))
        admittance += sparse.csr_matrix((session.primitive(), places), shape=(nodes, nodes))
    return tuple(found), tuple(kv), admittance


def _shape_names(dss: Any, element: str) -> tuple[str, str]:
    """What a source or generator follows in daily and in yearly mode."""
    dss.Circuit.SetActiveElement(element)
    daily, yearly = dss.Properties.Value("daily"), dss.Properties.Value("yearly")
    return daily, yearly if element.startswith("Generator.") else yearly or daily


def _curve_names(session: Session) -> set[tuple[str, str]]:
    """The temperatures of PV systems and the price, in daily and in yearly mode."""
    dss, found = session.dss, set()
    for _ in each(dss.PVsystems):
        daily, yearly = (dss.Properties.Value(key) for key in ("tdaily", "tyearly"))
        found.add((daily and f"TShape.{daily}", yearly and f"TShape.{yearly}"))
    if price := session.option("pricecurve"):
        found.add((f"PriceShape.{price}",) * 2)
    return found


def _followed(
    names: Iterable[tuple[str, str]], shapes: dict[str, Shape]
) -> dict[str, tuple[Shape, ...]]:
    pairs = set(names)
    return {
        mode: tuple(
            s for s in map(shapes.get, sorted({p[column] for p in pairs})) if s and s.varies
        )
        for column, mode in enumerate(("daily", "yearly"))
    }


def _loads(
    dss: Any, node_bus: Ints, shapes: dict[str, Shape], phases_implied: int
) -> tuple[Load, ...]:
    load, found = dss.Loads, []
    for _ in each(load):
        names = load.Daily(), load.Yearly() or load.Daily()
        daily, yearly = map(shapes.get, names)
        refs, phases = dss.CktElement.NodeRef(), dss.CktElement.NumPhases()
        others = np.roll(refs, -1) if load.IsDelta() else np.full(phases, refs[-1])
        found.append(
            Load(
                name=dss.CktElement.Name(),
                bus=int(node_bus[refs].max()),
                nodes=tuple(ref for ref in refs.tolist() if ref),
                kw=load.kW(),
                kvar=load.kvar(),
                follows_shapes=load.Status() != STATUS_FIXED,
                daily=bool(daily and daily.varies),
                yearly=bool(yearly and yearly.varies),
                own_yearly=bool(
                    yearly
                    and yearly.varies
                    and (yearly != daily or yearly.span_h > _LONGEST_DAILY_SHAPE_H)
                ),
                units=tuple(zip(refs[:phases].tolist(), others.tolist(), strict=False)),
                peaks=load_peaks(dss, shapes, phases_implied),
                shapeless=shapeless(*names),
            )
        )
    return tuple(found)


def _generation(
    dss: Any, supply: dict[str, tuple[str, str]], varying: set[str], phases_implied: int
) -> tuple[GenerationUnit, ...]:
    found = []
    for name, (daily, yearly) in supply.items():
        if name.startswith("Vsource."):
            continue
        dss.Circuit.SetActiveElement(name)
        generator, rating = name.startswith("Generator."), _RATED_KW.get(name.partition(".")[0])
        holds = generator and dss.Properties.Value("model") == str(MODEL_PV_BUS)
        limits = [float(dss.Properties.Value(key)) for key in ("minkvar", "maxkvar") if holds]
        found.append(
            GenerationUnit(
                name=name,
                nodes=tuple(dss.CktElement.NodeRef()[: dss.CktElement.NumPhases()].tolist()),
                daily=daily in varying,
                yearly=yearly in varying,
                holds_voltage=holds,
                at_limit=any(abs(kvar + dss.CktElement.TotalPowers()[1]) < 1 for kvar in limits),
                kw=float(dss.Properties.Value(rating)) * phases_implied if rating else 0.0,
                shapeless=shapeless(daily, yearly),
            )
        )
    return tuple(found)

"""Describe a loaded, solved circuit as plain data."""

import json
import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from varplan.core.engine.opendss.session import Session, each
from varplan.models.circuit import (
    OPEN_SIEMENS,
    BankControl,
    Branch,
    Circuit,
    ExistingBank,
    GenerationUnit,
    Ints,
    Load,
    Regulator,
    Sparse,
)

_METRES = {1: 1609.344, 2: 304.8, 3: 1000.0, 4: 1.0, 5: 0.3048, 6: 0.0254, 7: 0.01, 8: 0.001}
_CONTROL_CLASSES = frozenset(
    [
        *("regcontrol", "capcontrol", "invcontrol", "expcontrol", "storagecontroller"),
        *("gendispatcher", "swtcontrol", "upfccontrol", "espvlcontrol", "fuse", "relay"),
        "recloser",
    ]
)
_STATUS_FIXED = 1
_MODEL_PV_BUS = 3
_TYPE_TIME = 3
_CONTROL_TYPES = "current", "voltage", "kvar", "time", "pf", "follow"


def extract_circuit(session: Session) -> Circuit:
    dss = session.dss
    bus_names = tuple(dss.Circuit.AllBusNames())
    node_bus, node_phase, bus_kv, bus_xy = _buses(dss, bus_names)
    branches, admittance, row_node = _branches(session, len(node_bus))
    source_nodes, source_kv, source_admittance = _sources(session, len(node_bus))
    varying, short, fine = _shapes(dss)
    names = list(dss.Circuit.AllElementNames())
    generation = _generation(dss, names, varying)
    clocked = [dss.CapControls.Mode() == _TYPE_TIME for _ in each(dss.CapControls)]
    return Circuit(
        bus_names=bus_names,
        bus_kv=bus_kv,
        bus_xy=bus_xy,
        node_names=("", *dss.Circuit.YNodeOrder()),
        node_bus=node_bus,
        node_phase=node_phase,
        volts=session.volts().copy(),
        branches=branches,
        admittance=admittance,
        row_node=row_node,
        source_admittance=source_admittance,
        source_nodes=source_nodes,
        source_kv=source_kv,
        loads=_loads(dss, node_bus, varying),
        banks=_banks(dss, node_bus),
        generation=generation,
        controls=tuple(_enabled(dss, names, _CONTROL_CLASSES)),
        regulators=_regulators(dss),
        regulated=frozenset(
            f"transformer.{dss.RegControls.Transformer()}".lower() for _ in each(dss.RegControls)
        ),
        control_mode=_control_mode(dss.Solution.ControlMode()),
        keeps_time=any(clocked) or any(g.name.startswith("Storage.") for g in generation),
        short_yearly_shapes=tuple(
            sorted(
                {dss.Loads.Yearly() or dss.Loads.Daily() for _ in each(dss.Loads)} & short & varying
            )
        ),
        fine_shapes=tuple(sorted(fine & varying)),
        element_names=frozenset(
            name.lower().rpartition(".")[2] for name in [*names, *dss.LoadShape.AllNames()]
        ),
        tolerance=dss.Solution.Convergence(),
        max_iterations=dss.Solution.MaxIterations(),
    )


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


def _control_mode(number: int) -> Any:
    return {-1: "off", 0: "static"}.get(int(number), "timed")


def _enabled(dss: Any, names: list[str], classes: frozenset[str]) -> list[str]:
    found = []
    for name in names:
        if name.partition(".")[0].lower() in classes:
            dss.Circuit.SetActiveElement(name)
            if dss.CktElement.Enabled():
                found.append(name)
    return found


def _buses(dss: Any, names: tuple[str, ...]) -> tuple[Any, Any, Any, Any]:
    kv, xy = np.zeros(len(names)), np.full((len(names), 2), np.nan)
    for bus in range(len(names)):
        dss.Circuit.SetActiveBusi(bus)
        kv[bus] = dss.Bus.kVBase()
        if dss.Bus.Coorddefined():
            xy[bus] = dss.Bus.X(), dss.Bus.Y()
    # The engine changes the case of node names, by rules of its own outside ASCII.
    index = {name.upper(): bus for bus, name in enumerate(names)}
    nodes = [name.upper().rpartition(".") for name in dss.Circuit.YNodeOrder()]
    node_bus = np.array([-1, *(index[bus] for bus, _, _ in nodes)])
    return node_bus, np.array([0, *(int(phase) for _, _, phase in nodes)]), kv, xy


def _branches(session: Session, nodes: int) -> tuple[tuple[Branch, ...], Sparse, Ints]:
    dss = session.dss
    element = dss.CktElement
    lengths = {
        element.Name(): dss.Lines.Length() * _METRES.get(dss.Lines.Units(), math.nan)
        for _ in each(dss.Lines)
    }
    switches = {element.Name().lower() for _ in each(dss.Lines) if dss.Lines.IsSwitch()}
    switches |= {dss.SwtControls.SwitchedObj().lower() for _ in each(dss.SwtControls)}
    branches, values, columns, widths = [], [], [], []
    row_node: list[int] = []
    for _ in each(dss.PDElements):
        name, shunt = element.Name(), bool(dss.PDElements.IsShunt())
        if shunt and name.startswith("Capacitor."):
            continue
        refs = element.NodeRef().tolist()
        terminals = element.NumTerminals()
        wound = name.startswith(("Transformer.", "AutoTrans."))
        kv = dss.Properties.Value("kvs").strip("[] ").replace(",", " ").split() if wound else ()
        branches.append(
            Branch(
                name=name,
                first_row=len(row_node),
                terminals=terminals,
                conductors=len(refs) // terminals,
                phases=element.NumPhases(),
                shunt=shunt,
                rating_a=element.NormalAmps() if _is_rated(dss, name) else 0,
                length_m=lengths.get(name, math.nan),
                winding_kv=tuple(map(float, kv)),
                switch=name.lower() in switches,
            )
        )
        values.append(session.primitive())
        columns += refs * len(refs)
        widths += [len(refs)] * len(refs)
        row_node += refs
    # Built from its three arrays so that each branch's entries stay together and in order:
    # `Measurements` writes new ones in place when a tap moves.
    admittance = sparse.csr_matrix(
        (np.concatenate([np.zeros(0, complex), *values]), columns, np.cumsum([0, *widths])),
        shape=(len(row_node), nodes),
    )
    return tuple(branches), admittance, np.array(row_node, int)


def _is_rated(dss: Any, name: str) -> bool:
    """A reactor or capacitor given in ohms or farads gets a rating from a placeholder kvar."""
    if not name.startswith(("Reactor.", "Capacitor.")):
        return True
    return bool(_given(dss) & {"normamps", "kvar"})


def _given(dss: Any) -> set[str]:
    """The properties that the model sets on the active element."""
    return {key.lower() for key in json.loads(dss.Element.ToJSON())}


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


def _shapes(dss: Any) -> tuple[set[str], set[str], set[str]]:
    """The shapes that vary, those that end before a year does, and those finer than hours."""
    varying, short, fine = set(), set(), set()
    shape = dss.LoadShape
    for _ in each(shape):
        if shape.Npts() > 1 and (np.ptp(shape.PMult()) > 0 or np.ptp(shape.QMult()) > 0):
            varying.add(shape.Name())
        if 0 < shape.Npts() * shape.HrInterval() < 8759:
            short.add(shape.Name())
        if 0 < (shape.HrInterval() or np.diff(shape.TimeArray()).min(initial=1)) < 0.999:
            fine.add(shape.Name())
    return varying, short, fine


def _loads(dss: Any, node_bus: Ints, varying: set[str]) -> tuple[Load, ...]:
    load = dss.Loads
    return tuple(
        Load(
            name=dss.CktElement.Name(),
            bus=int(node_bus[dss.CktElement.NodeRef()].max()),
            nodes=tuple(int(ref) for ref in dss.CktElement.NodeRef() if ref),
            kw=load.kW(),
            kvar=load.kvar(),
            follows_shapes=load.Status() != _STATUS_FIXED,
            daily=load.Daily() in varying,
            yearly=(load.Yearly() or load.Daily()) in varying,
            own_yearly=load.Yearly() in varying and load.Yearly() != load.Daily(),
        )
        for _ in each(load)
    )


def _regulators(dss: Any) -> tuple[Regulator, ...]:
    control, transformer = dss.RegControls, dss.Transformers
    transformers, found = set(transformer.AllNames()), []
    for _ in each(control):
        if control.Transformer() not in transformers:
            continue
        name, phase, given = dss.CktElement.Name(), dss.Properties.Value("ptphase"), _given(dss)
        transformer.Name(control.Transformer())
        transformer.Wdg(control.TapWinding())
        found.append(
            Regulator(
                name=name,
                transformer=f"Transformer.{control.Transformer()}",
                winding=control.Winding(),
                tap_winding=control.TapWinding(),
                vreg=control.ForwardVreg(),
                band=control.ForwardBand(),
                pt_ratio=control.PTRatio(),
                ct_primary_a=control.CTPrimary(),
                r=control.ForwardR(),
                x=control.ForwardX(),
                remote_bus=control.MonitoredBus(),
                pt_phase=int(phase) if phase.isdigit() else 0,
                min_tap=transformer.MinTap(),
                max_tap=transformer.MaxTap(),
                tap_count=transformer.NumTaps(),
                on_defaults=not given & {"vreg", "like"},
            )
        )
    return tuple(found)


def _bank_control(dss: Any) -> BankControl:
    control = dss.CapControls
    return BankControl(
        name=dss.CktElement.Name(),
        type=_CONTROL_TYPES[int(control.Mode())],
        element=control.MonitoredObj(),
        terminal=control.MonitoredTerm(),
        on_setting=control.ONSetting(),
        off_setting=control.OFFSetting(),
        pt_ratio=control.PTRatio(),
        ct_ratio=control.CTRatio(),
        delay_s=control.Delay(),
        override_v=(control.Vmin(), control.Vmax()) if control.UseVoltOverride() else None,
        on_defaults=not _given(dss) & {"onsetting", "offsetting", "like"},
    )


def _banks(dss: Any, node_bus: Ints) -> tuple[ExistingBank, ...]:
    controls: dict[str, list[BankControl]] = {}
    for _ in each(dss.CapControls):
        controls.setdefault(dss.CapControls.Capacitor(), []).append(_bank_control(dss))
    bank = dss.Capacitors
    banks = []
    for _ in each(bank):
        refs = dss.CktElement.NodeRef()[: dss.CktElement.NumConductors()]
        buses = {name.partition(".")[0].lower() for name in dss.CktElement.BusNames()}
        if len(buses) == 1:  # a series capacitor is a branch
            banks.append(
                ExistingBank(
                    name=dss.CktElement.Name(),
                    bus=int(node_bus[refs].max()),
                    nodes=tuple(int(ref) for ref in refs if ref),
                    kvar=bank.kvar(),
                    kv=bank.kV(),
                    steps=bank.NumSteps(),
                    delta=bool(bank.IsDelta()),
                    controls=tuple(controls.get(bank.Name(), ())),
                )
            )
    return tuple(banks)


def _generation(dss: Any, names: list[str], varying: set[str]) -> tuple[GenerationUnit, ...]:
    found = []
    for name in _enabled(dss, names, frozenset(["generator", "pvsystem", "storage"])):
        dss.Circuit.SetActiveElement(name)
        generator = name.startswith("Generator.")
        daily, yearly = dss.Properties.Value("daily"), dss.Properties.Value("yearly")
        found.append(
            GenerationUnit(
                name=name,
                nodes=tuple(dss.CktElement.NodeRef()[: dss.CktElement.NumPhases()].tolist()),
                daily=daily in varying,
                yearly=(yearly if generator else yearly or daily) in varying,
                holds_voltage=generator and dss.Properties.Value("model") == str(_MODEL_PV_BUS),
            )
        )
    return tuple(found)

"""Find a circuit's shunt banks, those with a neutral bus or a tuning reactor included."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from varplan.core.engine.opendss.session import each, given_properties
from varplan.models.circuit import BankControl, ExistingBank, Ints

_CONTROL_TYPES = "current", "voltage", "kvar", "time", "pf", "follow"


class _Assembly(NamedTuple):
    """Capacitors and reactors that hang from one bus, through buses that nothing else is on."""

    nodes: tuple[int, ...]
    parts: tuple[str, ...]


def find_banks(
    dss: Any, node_bus: Ints, phases_implied: int
) -> tuple[tuple[ExistingBank, ...], set[str]]:
    """The banks, and every element that is part of one. A series capacitor is not."""
    controls: dict[str, list[BankControl]] = defaultdict(list)
    for _ in each(dss.CapControls):
        controls[dss.CapControls.Capacitor()].append(_bank_control(dss))
    assemblies = _assemblies(dss, node_bus)
    capacitor, element, banks = dss.Capacitors, dss.CktElement, []
    for _ in each(capacitor):
        refs, width, phases = (
            element.NodeRef().tolist(),
            element.NumConductors(),
            element.NumPhases(),
        )
        near, far, name = refs[:width], refs[width:], element.Name()
        assembly = assemblies.get(name)
        star_point = phases > 1 and len(set(far)) == 1
        if not (assembly or star_point or len({node_bus[ref] for ref in refs if ref}) == 1):
            continue
        nodes = assembly.nodes if assembly else tuple(ref for ref in near if ref)
        nodes = nodes or tuple(ref for ref in far if ref)
        delta = bool(capacitor.IsDelta())
        unit_kv = capacitor.kV() / (1 if delta or phases == 1 else math.sqrt(3))
        others = [part for part in (assembly.parts if assembly else ()) if part != name]
        banks.append(
            ExistingBank(
                name=name,
                bus=int(node_bus[list(nodes)].max()),
                nodes=nodes,
                kvar=_rated_kvar(dss, unit_kv) * phases_implied,
                kv=capacitor.kV(),
                steps=capacitor.NumSteps(),
                delta=delta,
                controls=tuple(controls[capacitor.Name()]),
                units=tuple(zip(near, far or [*near[1:], near[0]], strict=True))[:phases],
                unit_kv=unit_kv,
                reactors=tuple(others) if all(o.startswith("Reactor.") for o in others) else (),
            )
        )
    return tuple(banks), {*assemblies, *(bank.name for bank in banks)}


def _rated_kvar(dss: Any, unit_kv: float) -> float:
    """Of the active capacitor. The engine gives 0 for a cmatrix, and next to nothing for cuf."""
    stated, phases = float(dss.Capacitors.kvar()), dss.CktElement.NumPhases()
    if stated:
        microfarads = sum(map(float, dss.Properties.Value("cuf").strip("[]").split()))
        siemens = phases * math.tau * float(dss.Properties.Value("basefreq")) * microfarads / 1e6
    else:
        own = np.asarray(dss.CktElement.YPrim())[1::2]
        siemens = own[:: math.isqrt(len(own)) + 1][:phases].sum()
    found = float(f"{1e3 * siemens * unit_kv**2:.4g}")
    return stated if stated > found / 1e3 else found


def _assemblies(dss: Any, node_bus: Ints) -> dict[str, _Assembly]:
    """By the name of each part."""
    element = dss.CktElement
    refs = {
        element.Name(): [ref for ref in element.NodeRef().tolist() if ref]
        for collection in (dss.Capacitors, dss.Reactors)
        for _ in each(collection)
    }
    buses = {name: set(node_bus[found].tolist()) for name, found in refs.items()}
    if all(len(ends) < 2 for ends in buses.values()):
        return {}
    inner = set().union(*buses.values()) - _buses_in_use(dss, node_bus)
    on_bus = defaultdict(list)
    for name, ends in buses.items():
        for bus in ends & inner:
            on_bus[bus].append(name)
    found: dict[str, _Assembly] = {}
    while inner:
        group, parts = [inner.pop()], []
        for bus in group:
            parts += [name for name in on_bus[bus] if name not in parts]
            reached = {end for name in on_bus[bus] for end in buses[name]} & inner
            group += reached
            inner -= reached
        nodes = dict.fromkeys(r for name in parts for r in refs[name] if node_bus[r] not in group)
        if len(set(node_bus[list(nodes)].tolist())) == 1 and any(
            name.startswith("Capacitor.") for name in parts
        ):
            found |= dict.fromkeys(parts, _Assembly(tuple(nodes), tuple(parts)))
    return found


def _buses_in_use(dss: Any, node_bus: Ints) -> set[int]:
    """Those with anything but capacitors and reactors on them."""
    element, refs = dss.CktElement, []
    for collection in (dss.PDElements, dss.Vsources, dss.Isource):
        for _ in each(collection):
            if not element.Name().startswith(("Capacitor.", "Reactor.")):
                refs += element.NodeRef().tolist()
    more = dss.Circuit.FirstPCElement()
    while more:
        refs += element.NodeRef().tolist()
        more = dss.Circuit.NextPCElement()
    return set(node_bus[refs].tolist())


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
        on_defaults=not {"onsetting", "offsetting", "like"}.intersection(given_properties(dss)),
    )

"""Find a circuit's shunt banks, those with a neutral bus or a tuning reactor included."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from varplan.core.engine.opendss.bank_controls import CAP_CONTROL, find_bank_controls
from varplan.core.engine.opendss.devices import open_conductors, switch_controls
from varplan.core.engine.opendss.properties import PropertyAccount, numbers
from varplan.core.engine.opendss.session import each
from varplan.models.circuit import Ints
from varplan.models.existing_bank import Connection, ExistingBank

CAPACITOR = PropertyAccount(
    modelled="bus1 bus2 phases kvar kv conn cmatrix cuf r xl harm numsteps states basefreq enabled"
    " like",
    harmless="normamps emergamps faultrate pctperm repair",
    locking={},
)


class _Assembly(NamedTuple):
    """Capacitors and reactors that hang from one bus, through buses that nothing else is on."""

    nodes: tuple[int, ...]
    parts: tuple[str, ...]


def find_banks(
    dss: Any, node_bus: Ints, phases_implied: int
) -> tuple[tuple[ExistingBank, ...], set[str]]:
    """The banks, and every element that is part of one. A series capacitor is not."""
    controls, switches = find_bank_controls(dss), switch_controls(dss, [dss.SwtControls])
    assemblies = _assemblies(dss, node_bus)
    capacitor, element, banks = dss.Capacitors, dss.CktElement, []
    for _ in each(capacitor):
        refs = element.NodeRef().tolist()
        width, phases = element.NumConductors(), element.NumPhases()
        near, far, name = refs[:width], refs[width:], element.Name()
        assembly = assemblies.get(name)
        star_point = phases > 1 and len(set(far)) == 1
        if not (assembly or star_point or len({node_bus[ref] for ref in refs if ref}) == 1):
            continue
        nodes = assembly.nodes if assembly else tuple(ref for ref in near if ref)
        nodes = nodes or tuple(ref for ref in far if ref)
        connection: Connection = "delta" if capacitor.IsDelta() else "wye"
        if not assembly and len(refs) == 2 and all(1 <= n <= 3 for n in element.NodeOrder()):
            nodes, connection = tuple(refs), "delta"
        unit_kv = capacitor.kV() / (1 if connection == "delta" or phases == 1 else math.sqrt(3))
        others = [part for part in (assembly.parts if assembly else ()) if part != name]
        kvar, stated, by_matrix = _size(dss, unit_kv)
        bank = ExistingBank(
            name=name,
            bus=int(node_bus[list(nodes)].max()),
            nodes=nodes,
            kvar=phases_implied * kvar,
            kv=capacitor.kV(),
            steps=capacitor.NumSteps(),
            connection=connection,
            controls=controls.get(capacitor.Name(), ()),
            units=tuple(zip(near, far or [*near[1:], near[0]], strict=True))[:phases],
            unit_kv=unit_kv,
            stated_kvar=stated and phases_implied * stated,
            series_ohms=complex(*(max(numbers(dss.Properties.Value(key))) for key in ("r", "xl"))),
            by_matrix=by_matrix,
            reactors=tuple(others) if all(o.startswith("Reactor.") for o in others) else (),
            switches=tuple(switches.get(name.lower(), ())),
            far_end_open=bool(far) and (element.IsOpen(2, 0) or name.lower() in switches),
            locks=CAPACITOR.locks(dss),
        )
        banks.append(bank)
    banks = [
        bank._replace(
            connection="ungrounded-wye" if _floats(dss, bank, assemblies) else bank.connection,
            locks=(*bank.locks, *_locks_of_parts(dss, (*bank.operators, *bank.reactors))),
        )
        for bank in banks
    ]
    return tuple(banks), {*assemblies, *(bank.name for bank in banks)}


def _size(dss: Any, unit_kv: float) -> tuple[float, float | None, bool]:
    """The active capacitor's kvar by its capacitance, its stated kvar, and whether it has a matrix.

    The engine states 0 for a matrix, and next to nothing for microfarads. A matrix reads back as
    rubbish, so the admittance of the steps that are on stands in for it.
    """
    capacitor, phases = dss.Capacitors, dss.CktElement.NumPhases()
    by_step = np.array(numbers(dss.Properties.Value("cuf")))
    stated = float(capacitor.kvar())
    if by_matrix := bool(not stated and by_step.any()):
        own = np.asarray(dss.CktElement.YPrim())[1::2]
        siemens = own[:: math.isqrt(len(own)) + 1][:phases].sum()
        siemens *= len(by_step) / max(sum(capacitor.States()), 1)
    else:
        # The engine adds each step of a delta to all those that follow it.
        microfarads = (by_step.cumsum() if capacitor.IsDelta() else by_step).sum()
        siemens = phases * math.tau * dss.Solution.Frequency() * microfarads / 1e6
    kvar = float(1e3 * siemens * unit_kv**2)
    if by_matrix or stated < kvar / 1e3:
        return float(f"{kvar:.4g}"), None, by_matrix
    return stated if math.isclose(stated, kvar) else float(f"{kvar:.6g}"), stated, False


def _floats(dss: Any, bank: ExistingBank, assemblies: dict[str, _Assembly]) -> bool:
    """Whether it is a wye whose star point meets neither the ground nor a neutral wire."""
    ends = {node for unit in bank.units for node in unit}
    if bank.delta or 0 in ends:
        return False
    parts = assemblies[bank.name].parts if bank.name in assemblies else ()
    inner, element = ends - {*bank.nodes}, dss.CktElement
    for _ in each(dss.PDElements):
        name, refs = element.Name(), element.NodeRef().tolist()
        is_earthed_part = name in parts and 0 in refs
        is_neutral_wire = name not in parts and "Capacitor." not in name and inner & {*refs}
        if is_earthed_part or is_neutral_wire:
            return False
    return True


def _locks_of_parts(dss: Any, names: Sequence[str]) -> list[str]:
    locks: list[str] = []
    for name in names:
        dss.Circuit.SetActiveElement(name)
        if name.startswith("CapControl."):
            locks += CAP_CONTROL.locks(dss)
        elif name.startswith("Reactor."):
            locks += [f"{name} is open in the model."] * bool(open_conductors(dss, name))
        elif dss.Properties.Value("lock") == "Yes":
            locks.append(f"Its switch, {name}, is locked in the model.")
    return locks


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
    for _ in each_power_converter(dss):
        refs += element.NodeRef().tolist()
    return set(node_bus[refs].tolist())


def each_power_converter(dss: Any) -> Iterator[None]:
    """Make each enabled load, generator and the like the active element in turn."""
    more = dss.Circuit.FirstPCElement()
    while more:
        yield
        more = dss.Circuit.NextPCElement()

"""Read the lines, transformers and reactors of a loaded circuit: their ratings and admittances."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from varplan.core.engine.opendss.properties import numbers
from varplan.core.engine.opendss.session import Session, each, given_properties
from varplan.models.circuit import Branch, Complexes, Ints, Sparse

_METRES = {1: 1609.344, 2: 304.8, 3: 1000.0, 4: 1.0, 5: 0.3048, 6: 0.0254, 7: 0.01, 8: 0.001}
_ONLY_WATCHES = re.compile(r"(?i)\w*(control|controller|relay|recloser|fuse|monitor|meter)\.")
_PLACEHOLDER_AMPS = 400


def branch_matrix(session: Session) -> tuple[list[int], Complexes]:
    """Of the active element: the node of each conductor, and the matrix, flat and row by row.

    The engine lists the far ends of an autotransformer's series winding in its first terminal,
    though they are on the second one's bus. Their currents are moved to the second.
    """
    element = session.dss.CktElement
    nodes, flat = element.NodeRef().tolist(), session.primitive()
    if element.Name().startswith("AutoTrans."):
        phases, matrix = element.NumPhases(), flat.reshape(len(nodes), -1).copy()
        far_ends, second = slice(phases, 2 * phases), slice(2 * phases, 3 * phases)
        if nodes[far_ends] == nodes[second]:  # or else its first winding is not in series
            matrix[second] += matrix[far_ends]
            matrix[:, second] += matrix[:, far_ends]
            matrix[far_ends] = matrix[:, far_ends] = 0
            nodes[far_ends], flat = [0] * phases, matrix.ravel()
    return nodes, flat


def find_branches(
    session: Session, nodes: int, bank_parts: set[str]
) -> tuple[tuple[Branch, ...], Sparse, Ints]:
    """The `branches`, `admittance` and `row_node` of a Circuit. The parts of banks are left out."""
    dss = session.dss
    element = dss.CktElement
    lengths = {
        element.Name(): dss.Lines.Length() * _METRES.get(dss.Lines.Units(), math.nan)
        for _ in each(dss.Lines)
    }
    switches = {element.Name().lower() for _ in each(dss.Lines) if dss.Lines.IsSwitch()}
    switches |= {dss.SwtControls.SwitchedObj().lower() for _ in each(dss.SwtControls)}
    unrated = _unrated_lines(dss)
    branches, values, columns, widths = [], [], [], []
    row_node: list[int] = []
    for _ in each(dss.PDElements):
        name, shunt = element.Name(), bool(dss.PDElements.IsShunt())
        if name in bank_parts:
            continue
        refs, matrix = branch_matrix(session)
        terminals = element.NumTerminals()
        wound = name.startswith(("Transformer.", "AutoTrans."))
        kv = numbers(dss.Properties.Value("kvs")) if wound else []
        rated = name not in unrated and _is_rated(dss, name)
        rating_a = max(element.NormalAmps(), 0) if rated else 0
        if name.startswith("AutoTrans.") and kv[0] > kv[1]:
            # Its kVA is what passes through it. The engine divides that by the series winding's kV.
            rating_a *= 1 - kv[1] / kv[0]
        branches.append(
            Branch(
                name=name,
                first_row=len(row_node),
                terminals=terminals,
                conductors=len(refs) // terminals,
                phases=element.NumPhases(),
                shunt=shunt,
                rating_a=rating_a,
                length_m=lengths.get(name, math.nan),
                winding_kv=tuple(kv),
                switch=name.lower() in switches,
                emergency_pu=_emergency_pu(element.NormalAmps(), element.EmergAmps()),
            )
        )
        values.append(matrix)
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


def _emergency_pu(normal_a: float, emergency_a: float) -> float:
    """A line that states only its normal rating keeps the engine's placeholder for the other."""
    ratio = emergency_a / normal_a if normal_a > 0 else 1.0
    return max(min(ratio, 1.5) if emergency_a == 1.5 * _PLACEHOLDER_AMPS else ratio, 1.0)


def open_ties(dss: Any) -> Iterator[str]:
    """Some models draw an open point as a switch to a bus that has nothing else."""
    element, uses = dss.CktElement, Counter[str]()

    def buses() -> list[str]:
        return [bus.partition(".")[0].lower() for bus in element.BusNames()]

    for name in dss.Circuit.AllElementNames():
        dss.Circuit.SetActiveElement(name)
        uses.update(buses() if element.Enabled() and not _ONLY_WATCHES.match(name) else ())
    for name in dss.Lines.AllNames() if dss.Lines.Count() else ():
        dss.Lines.Name(name)
        ends = " and ".join(buses())
        if not element.Enabled() or element.IsOpen(1, 0) or element.IsOpen(2, 0):
            yield f"Line.{name}, {'open' if element.Enabled() else 'disabled'} between {ends}"
        elif dss.Lines.IsSwitch() and (stubs := [bus for bus in buses() if uses[bus] == 1]):
            yield f"Line.{name}, a switch between {ends}, with nothing else at {stubs[0]}"


def _is_rated(dss: Any, name: str) -> bool:
    """A reactor or capacitor given in ohms or farads gets a rating from a placeholder kvar."""
    if not name.startswith(("Reactor.", "Capacitor.")):
        return True
    return bool({"normamps", "kvar"}.intersection(given_properties(dss)))


def _unrated_lines(dss: Any) -> set[str]:
    """The lines whose 400 A is the engine's placeholder, for neither they nor their code set it."""
    rated_codes = {
        dss.LineCodes.Name()
        for _ in each(dss.LineCodes)
        if dss.LineCodes.NormAmps() == _PLACEHOLDER_AMPS and "normamps" in given_properties(dss)
    }
    line, unrated = dss.Lines, set()
    for _ in each(line):
        if line.NormAmps() != _PLACEHOLDER_AMPS or line.Geometry():
            continue
        given = " ".join(given_properties(dss))
        # A line code marks its ratings as set on the line, straight after itself.
        if line.LineCode():
            rated = line.LineCode() in rated_codes
            rated |= "normamps" in given.replace("linecode ratings normamps", "")
        elif "ratings normamps emergamps" in given and not re.search("seasons|spacing", given):
            rated = bool(rated_codes)  # switch=yes or an impedance has wiped out the code's name
        else:
            rated = "normamps" in given
        if not rated:
            unrated.add(dss.CktElement.Name())
    return unrated

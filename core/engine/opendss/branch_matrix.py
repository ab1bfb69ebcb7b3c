"""A branch's admittance matrix, with each terminal's conductors at that terminal's own bus."""

from varplan.core.engine.opendss.session import Session
from varplan.models.circuit import Complexes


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

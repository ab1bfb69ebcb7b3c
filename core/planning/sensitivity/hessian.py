"""H = DᵀGD where JD = B, exactly, without a solve of the whole circuit for each site.

The circuit is cut into parts. Inside a part, voltages follow from its own few sites and from the
voltages at its cuts, so one small dense solve covers it. A last solve joins the cuts.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from varplan.core.feeder.topology import Topology
from varplan.models.circuit import Floats, Ints, Sparse

_LEAST_PART = 64
_PART_OVER_ROOT = 3
AT_A_CUT = -1


def factorise(matrix: Sparse) -> Any:
    """A network's pattern is symmetric and nearly a tree, which SciPy's defaults do not expect."""
    return splu(
        matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, relax=1, panel_size=1
    )


def bus_parts(topology: Topology, site_buses: Sequence[int]) -> Ints:
    """By bus: a number shared by a connected part, and higher than that of the part upstream.

    Sites make up half of a part's weight and buses the other half, as either can be the cost.
    """
    buses, sites = len(topology.parent), len(site_buses)
    weight = (np.bincount(site_buses, minlength=buses) + sites / buses).tolist()
    full = max(_LEAST_PART, _PART_OVER_ROOT * math.sqrt(sites))
    parent, order = topology.parent.tolist(), np.argsort(topology.depth, kind="stable").tolist()
    fed = [bus for bus in order if parent[bus] >= 0]
    tops = set()
    for bus in reversed(fed):
        if weight[bus] >= (full if weight[parent[bus]] < full else 1):
            tops.add(bus)
        else:
            weight[parent[bus]] += weight[bus]
    part = [0] * buses
    for number, bus in enumerate(fed, 1):
        part[bus] = number if bus in tops else part[parent[bus]]
    return np.array(part)


class LossHessian:
    """H is kept as M + VX + (VX)ᵀ: M is sparse, and X holds each site's effect at the cuts."""

    def __init__(
        self, jacobian: Sparse, conductance: Sparse, injections: Sparse, parts: Ints
    ) -> None:
        """`parts` is by unknown. Any division gives the same H; a good one gives it sooner."""
        parts = _with_cuts(abs(jacobian) + abs(conductance), parts)
        order = np.argsort(parts, kind="stable")
        jacobian, conductance = (m.tocsr()[order][:, order] for m in (jacobian, conductance))
        sites, cuts = injections.shape[1], int((parts == AT_A_CUT).sum())
        # Everything below is a function of the inputs: the sites' kvar, then the cuts' voltages.
        drive = sparse.hstack([injections.tocsr()[order], -jacobian[:, :cuts]], format="csr")
        at_cuts = sparse.eye(cuts, sites + cuts, sites, format="csr")
        losses = [at_cuts.T @ conductance[:cuts, :cuts] @ at_cuts]
        mismatch = [drive[:cuts]]
        starts = np.flatnonzero(np.diff(parts[order], prepend=AT_A_CUT)).tolist()
        for inside in map(slice, starts, [*starts[1:], len(parts)]):
            inputs = np.unique(drive[inside].indices)
            if not len(inputs):
                continue
            volts = factorise(jacobian[inside, inside]).solve(drive[inside][:, inputs].toarray())
            volts = np.ascontiguousarray(volts)
            own = volts.T @ (conductance[inside, inside] @ volts)
            across = conductance[:cuts, inside] @ volts
            edge = sites + np.arange(cuts)
            losses += [
                _placed(own, inputs, inputs, losses[0].shape),
                across := _placed(across, edge, inputs, losses[0].shape),
                across.T,
            ]
            amps = jacobian[:cuts, inside] @ volts
            mismatch.append(_placed(-amps, edge - sites, inputs, mismatch[0].shape))
        loss, balance = _total(losses), _total(mismatch)
        self._x = -balance[:, :sites].toarray()
        if cuts:
            self._x = factorise(balance[:, sites:]).solve(self._x)
        self._m = loss[:sites, :sites]
        self._v = loss[:sites, sites:].toarray() + (loss[sites:, sites:] @ self._x).T / 2
        diagonal = self._m.diagonal() + 2 * np.einsum("sc,cs->s", self._v, self._x)
        self.diagonal: Floats = np.maximum(diagonal, 1e-18)

    def column(self, site: int) -> Floats:
        column: Floats = self._v @ self._x[:, site] + self._v[site] @ self._x
        stored = slice(*self._m.indptr[site : site + 2])
        column[self._m.indices[stored]] += self._m.data[stored]
        return column


def _with_cuts(pattern: Sparse, parts: Ints) -> Ints:
    """Of two coupled unknowns in different parts, the upstream one leaves its part."""
    entries = pattern.tocoo()
    one, other = entries.row, entries.col
    apart = parts[one] != parts[other]
    one, other = one[apart], other[apart]
    parts = parts.copy()
    parts[np.where(parts[one] < parts[other], one, other)] = AT_A_CUT
    return parts


def _placed(block: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]) -> Sparse:
    row, column = block.nonzero()
    return sparse.coo_matrix((block[row, column], (rows[row], columns[column])), shape)


def _total(terms: Sequence[Sparse]) -> Sparse:
    """One assembly. Adding them in turn would copy the sum each time."""
    entries = [term.tocoo() for term in terms]
    data, rows, columns = map(
        np.concatenate, zip(*((e.data, e.row, e.col) for e in entries), strict=True)
    )
    return sparse.csr_matrix((data, (rows, columns)), terms[0].shape)

"""How a solved circuit answers one more kvar at a site, to first order, with controls held.

With Y the network's admittance and G the Hermitian part of its lossy branches, the loss is VᴴGV.
If D holds the voltage response to each site's kvar, a plan q changes it by gᵀq + qᵀHq, where
g = 2 Re(VᴴGD) and H = Re(DᴴGD). D is never kept whole: a column or a row is one sparse solve.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from varplan.core.planning.feeder import Feeder
from varplan.core.planning.sites import Site
from varplan.models.circuit import Complexes, Floats, Sparse
from varplan.models.solves import OperatingPoint

_HELD_VOLTAGE = 2e-5
_SITES_AT_ONCE = 32


class Response:
    """Vectors of unknowns hold real parts, then imaginary parts, then generators' kvar."""

    def __init__(self, feeder: Feeder, sites: Sequence[Site], point: OperatingPoint) -> None:
        circuit = feeder.circuit
        self._feeder, self._sites, self.point = feeder, sites, point
        self._nodes = nodes = len(point.volts)
        self._amps = point.admittance @ point.volts
        rows = np.arange(len(circuit.row_node))
        lossy = np.repeat(
            [not branch.shunt for branch in circuit.branches],
            [branch.terminals * branch.conductors for branch in circuit.branches],
        )

        def admittance(weights: Floats) -> Sparse:
            gather = sparse.csr_matrix((weights, (circuit.row_node, rows)), (nodes, len(rows)))
            return gather @ point.admittance

        losing = admittance(lossy * 1e-3)
        self._conductance = _real_form((losing + losing.conj().T) / 2).tocsr()
        self._factors = splu(self._jacobian(admittance(np.ones(len(rows)))).tocsc())
        self._injections = self._unit_injections()

    def _jacobian(self, network: Sparse) -> Sparse:
        circuit, volts, raised = self._feeder.circuit, self.point.volts, self.point.raised_volts
        loaded = self._feeder.topology.live.copy()
        loaded[list(circuit.source_nodes)] = False
        safe = np.where(loaded, volts, 1)
        drawn, drawn_raised = (-v * (network @ v).conj() * loaded for v in (volts, raised))
        rise = (np.abs(raised / safe) - 1) * loaded
        # How each node's load follows its voltage is measured: taking it as constant power is
        # out by several times on feeders with voltage-dependent loads.
        slope = (drawn_raised - drawn) * rise / (rise**2 + _HELD_VOLTAGE**2)
        holders = [
            list(unit.nodes)
            for unit in circuit.generation
            if unit.holds_voltage and abs(rise[list(unit.nodes)].mean()) < _HELD_VOLTAGE
        ]
        holders = list({tuple(nodes): nodes for nodes in holders if loaded[nodes].all()}.values())
        for nodes in holders:
            slope[nodes] = 0
        plain = slope.conj() / (2 * np.abs(safe) ** 2)
        mirrored = (slope / 2 - drawn).conj() / safe.conj() ** 2
        # The ground is no unknown, and a node with nothing on it must not make Y singular.
        above_ground = sparse.diags((np.arange(self._nodes) > 0) * 1.0)
        matrix = above_ground @ (network + circuit.source_admittance) @ above_ground
        floor = np.where(matrix.diagonal() == 0, 1, 1e-12)
        real, imaginary = sparse.diags(mirrored.real), sparse.diags(mirrored.imag)
        core = _real_form(matrix + sparse.diags(plain + floor))
        core += sparse.bmat([[real, imaginary], [imaginary, -real]])
        if not holders:
            return core
        feeds, holds = np.zeros((2, len(holders), self._nodes), complex)
        for index, nodes in enumerate(holders):
            direction = volts[nodes] / np.abs(volts[nodes])
            feeds[index, nodes], holds[index, nodes] = 1j * direction, direction
        border = (sparse.csr_matrix(np.hstack([m.real, m.imag])) for m in (feeds, holds))
        return sparse.bmat([[core, next(border).T], [next(border), None]])

    def _unit_injections(self) -> Sparse:
        """By site, the amperes that one rated kvar injects. A bank is a constant impedance."""
        volts = self.point.volts
        rows: list[int] = []
        columns, amps = [], []
        for column, site in enumerate(self._sites):
            siemens = 1j * 1e-3 / site.kv**2
            at = volts[list(site.nodes)]
            if site.delta:
                at = (at - at.mean()) * (1 if len(at) == 3 else 2)
            rows += site.nodes
            columns += [column] * len(at)
            amps += list(-siemens * at)
        matrix = sparse.csc_matrix(
            (amps, (rows, columns)), (self._nodes, len(self._sites)), complex
        )
        spare = sparse.csc_matrix((self._factors.shape[0] - 2 * self._nodes, len(self._sites)))
        return sparse.vstack([matrix.real, matrix.imag, spare], format="csc")

    def _forward(self, sites: slice) -> Floats:
        change: Floats = self._factors.solve(self._injections[:, sites].toarray())
        return change[: 2 * self._nodes]

    def _adjoint(self, weights: Floats) -> Floats:
        """By site, the change in weightsᵀ·(real parts, imaginary parts)."""
        padded = np.zeros(self._factors.shape[0])
        padded[: len(weights)] = weights
        row: Floats = self._injections.T @ self._factors.solve(padded, trans="T")
        return row

    def loss_gradient(self) -> Floats:
        volts = self.point.volts
        return self._adjoint(2 * self._conductance @ np.concatenate([volts.real, volts.imag]))

    def curvature_column(self, site: int) -> Floats:
        return self._adjoint(self._conductance @ self._forward(slice(site, site + 1))[:, 0])

    def curvature_diagonal(self) -> Floats:
        parts = []
        for first in range(0, len(self._sites), _SITES_AT_ONCE):
            change = self._forward(slice(first, first + _SITES_AT_ONCE))
            parts.append(np.einsum("ij,ij->j", change, self._conductance @ change))
        diagonal: Floats = np.maximum(np.concatenate(parts), 1e-18)
        return diagonal

    def volts_column(self, site: int) -> Complexes:
        change = self._forward(slice(site, site + 1))[:, 0]
        return change[: self._nodes] + 1j * change[self._nodes :]

    def flow_change_kva(self, site: int, rows: slice) -> complex:
        """The change in the power into a terminal."""
        change, nodes = self.volts_column(site), self._feeder.circuit.row_node[rows]
        amps = self.point.admittance[rows] @ change
        power = change[nodes] @ self._amps[rows].conj() + self.point.volts[nodes] @ amps.conj()
        return complex(power) / 1e3

    def gauge_column(self, site: int) -> Floats:
        column: Floats = (self._gauge_slopes @ self.volts_column(site)).real
        return column

    def gauge_row(self, gauge: int) -> Floats:
        slope = self._gauge_slopes[gauge].toarray()[0]
        return self._adjoint(np.concatenate([slope.real, -slope.imag]))

    @cached_property
    def _gauge_slopes(self) -> Sparse:
        """Each gauge moves by the real part of this times the change in voltages."""
        gauges = self._feeder.gauges
        identity = sparse.identity(self._nodes, format="csr")
        phasors = sparse.vstack(
            [
                identity[gauges.node] - identity[gauges.other_node],
                self.point.admittance[gauges.row],
            ]
        )
        direction = np.exp(-1j * np.angle(phasors @ self.point.volts))
        scale = np.concatenate([gauges.base_v, gauges.rating_a])
        return (sparse.diags(direction / scale) @ phasors).tocsr()


def _real_form(matrix: Sparse) -> Sparse:
    return sparse.bmat([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])

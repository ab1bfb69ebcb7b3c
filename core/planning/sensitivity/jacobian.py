"""How a solved circuit answers one more kvar at a site, to first order, with controls held.

With Y the network's admittance and G the Hermitian part of its lossy branches, the loss is VᴴGV.
If D holds the voltage response to each site's kvar, a plan q changes it by gᵀq + qᵀHq, where
g = 2 Re(VᴴGD) and H = Re(DᴴGD). D is never kept whole: g, or a row of D, is one sparse solve, and
`LossHessian` gives H.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from varplan.core.feeder.feeder import Feeder
from varplan.core.planning.actions.action import Units
from varplan.core.planning.sensitivity.hessian import AT_A_CUT, LossHessian, bus_parts, factorise
from varplan.models.circuit import POSITIVE_SEQUENCE, Branch, Complexes, Floats, Ints, Sparse
from varplan.models.solves import OperatingPoint

_HELD_VOLTAGE = 2e-5
_ROWS_AT_ONCE = 32


class PowerFlowJacobian:
    """The factorised power flow at one operating point. Changes are per rated kvar of a bank.

    Vectors of unknowns hold the nodes' real parts, then their imaginary parts, then the kvar of
    generators that hold a voltage.
    """

    def __init__(self, feeder: Feeder, banks: Sequence[Units], point: OperatingPoint) -> None:
        circuit = feeder.circuit
        self._feeder, self._banks, self.point = feeder, banks, point
        self._to_kva = circuit.phases_implied / 1e3
        self._nodes = len(point.volts)
        self.amps = point.admittance @ point.volts
        self.lossy = np.repeat(
            [not branch.shunt for branch in circuit.branches],
            [branch.terminals * branch.conductors for branch in circuit.branches],
        )
        # The ground is no unknown, so its rows and columns are left out.
        counted = (circuit.row_node > 0) * 1.0
        self._above_ground = sparse.diags((np.arange(self._nodes) > 0) * 1.0)
        self._losing = self._admittance(1e-3 * circuit.phases_implied * self.lossy * counted)
        self._jacobian = self._linearised(self._admittance(counted))
        self._factors = factorise(self._jacobian)
        self._injections = self._unit_injections()
        self._by_bank = self._injections.T.tocsr()

    def _admittance(self, weights: Floats) -> Sparse:
        """Between nodes, with a weight for each conductor of each branch."""
        rows = self._feeder.circuit.row_node
        gather = sparse.csr_matrix(
            (weights, (rows, np.arange(len(rows)))), (self._nodes, len(rows))
        )
        return gather @ self.point.admittance @ self._above_ground

    def _linearised(self, network: Sparse) -> Sparse:
        circuit, volts, raised = self._feeder.circuit, self.point.volts, self.point.raised_volts
        loaded = self._feeder.topology.live & (np.abs(volts) > 1)  # a fuse may have blown since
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
        matrix = network + self._above_ground @ circuit.source_admittance @ self._above_ground
        # A node with nothing on it must not make Y singular.
        floor = np.where(matrix.diagonal() == 0, 1, 1e-12)
        matrix += sparse.diags(plain + floor)
        core = _real_form(matrix, sparse.diags(mirrored))
        if not holders:
            return core
        feeds, holds = np.zeros((2, len(holders), self._nodes), complex)
        for index, nodes in enumerate(holders):
            direction = volts[nodes] / np.abs(volts[nodes])
            feeds[index, nodes], holds[index, nodes] = 1j * direction, direction
        border = (sparse.csr_matrix(np.hstack([m.real, m.imag])) for m in (feeds, holds))
        return sparse.bmat([[core, next(border).T], [next(border), None]])

    def _unit_injections(self) -> Sparse:
        """By bank, the amperes that one rated kvar injects. A bank is a constant impedance."""
        units = [
            (bank, len(site.nodes), site.delta, share / site.kv**2)
            for bank, own in enumerate(self._banks)
            for site, share in own
        ]
        rows = np.array(
            [node for own in self._banks for site, _ in own for node in site.nodes], int
        )
        table = np.array(units, float).reshape(-1, 4)
        counts = table[:, 1].astype(int)
        bank, phases, delta, siemens = np.repeat(table, counts, axis=0).T
        at = self.point.volts[rows]
        centre = np.repeat(np.add.reduceat(at, np.cumsum(counts) - counts) / counts, counts)
        at = np.where(delta, (at - centre) * np.where(phases == 3, 1, 2), at)
        amps = -1e-3j * at * siemens / self._feeder.circuit.phases_implied
        places = np.concatenate([rows, rows + self._nodes]), np.tile(bank.astype(int), 2)
        shape = self._factors.shape[0], len(self._banks)
        return sparse.csc_matrix((np.concatenate([amps.real, amps.imag]), places), shape)

    def real_rows(self, weights: Complexes) -> Floats:
        """By bank, the change in the real part of weightsᵀ·V. `weights` may have columns."""
        padded = np.zeros((self._factors.shape[0], *weights.shape[1:]))
        padded[: self._nodes], padded[self._nodes : 2 * self._nodes] = weights.real, -weights.imag
        rows: Floats = self._by_bank @ self._factors.solve(padded, trans="T")
        return rows

    def loss_gradient(self) -> Floats:
        volts = self.point.volts
        pull = self._losing @ volts + (volts.conj() @ self._losing).conj()
        return self.real_rows(pull.conj())

    def flow_gradient(self, rows: Ints) -> Complexes:
        """By bank, the change in the kVA into these conductors."""
        volts, nodes = self.point.volts, self._feeder.circuit.row_node[rows]
        plain = np.zeros(self._nodes, complex)
        np.add.at(plain, nodes, self.amps[rows].conj())
        mirrored = volts[nodes].conj() @ self.point.admittance[rows]
        va = self.real_rows(plain + mirrored) + 1j * self.real_rows(-1j * (plain - mirrored))
        return np.asarray(va * self._to_kva, complex)

    def tap_response(
        self, branch: Branch, winding: int, conductors: Sequence[int] = ()
    ) -> tuple[Complexes, Complexes]:
        """The change in node voltages and in conductor currents, per unit of a winding's ratio.

        That is of all its conductors, unless some are named.
        """
        circuit, admittance = self._feeder.circuit, self.point.admittance
        rows = slice(branch.first_row, branch.rows(branch.terminals).stop)
        own = branch.rows(winding).start + np.array(conductors or range(branch.conductors))
        tapped, nodes = np.zeros(self._nodes, complex), circuit.row_node[own]
        tapped[nodes] = self.point.volts[nodes]
        # A ratio divides the winding's rows and columns of the transformer's admittance.
        amps = np.zeros(len(self.amps), complex)
        amps[rows] = -(admittance[rows] @ tapped)
        amps[own] -= self.amps[own]
        injected = np.zeros(self._nodes, complex)
        np.add.at(injected, circuit.row_node[rows], -amps[rows])
        volts = self._answer(injected)
        return volts, amps + admittance @ volts

    def kvar_response(self, units: Sequence[tuple[int, int, float]]) -> tuple[Complexes, Complexes]:
        """The same, for a kvar that is shared out among these pairs of nodes."""
        injected = np.zeros(self._nodes, complex)
        for node, other, share in units:
            if abs(across := self.point.volts[node] - self.point.volts[other]) > 1:
                injected[[node, other]] += np.array([-1e3j, 1e3j]) * share / across.conjugate()
        volts = self._answer(injected)
        return volts, self.point.admittance @ volts

    def _answer(self, injected: Complexes) -> Complexes:
        injected[0] = 0
        padded = np.zeros(self._factors.shape[0])
        padded[: 2 * self._nodes] = np.concatenate([injected.real, injected.imag])
        return self._phasors(self._factors.solve(padded))

    def row_kva_change(self, volts: Complexes, amps: Complexes) -> Complexes:
        """By conductor, for these changes in node voltages and conductor currents."""
        nodes = self._feeder.circuit.row_node
        va: Complexes = volts[nodes] * self.amps.conj() + self.point.volts[nodes] * amps.conj()
        return va * self._to_kva

    def quantity_change(self, volts: Complexes, amps: Complexes) -> Floats:
        """By monitored quantity, for the same."""
        monitored, step = self._feeder.monitored, 1e-5
        now, moved = (
            np.concatenate([phasor / base for phasor, base in monitored.phasors(*state)])
            for state in (
                (self.point.volts, self.amps),
                (self.point.volts + step * volts, self.amps + step * amps),
            )
        )
        change: Floats = ((moved - now) * np.exp(-1j * np.angle(now))).real / step
        return change

    def _phasors(self, unknowns: Floats) -> Complexes:
        phasors: Complexes = unknowns[: self._nodes] + 1j * unknowns[self._nodes : 2 * self._nodes]
        return phasors

    def curvature(self) -> LossHessian:
        conductance = _real_form((self._losing + self._losing.conj().T) / 2)
        conductance.resize(self._jacobian.shape)
        parts = bus_parts(self._feeder.topology, [own[0][0].bus for own in self._banks])
        by_node = parts[self._feeder.circuit.node_bus]
        by_unknown = np.full(self._jacobian.shape[0], AT_A_CUT)
        by_unknown[: 2 * self._nodes] = np.tile(by_node, 2)
        return LossHessian(self._jacobian, conductance, self._injections, by_unknown)

    def quantity_rows(self, quantities: Ints) -> Floats:
        """By bank and by each of these monitored quantities."""
        parts = np.array_split(quantities, len(quantities) // _ROWS_AT_ONCE + 1)
        return np.hstack([self.real_rows(self._quantity_slopes[q].toarray().T) for q in parts])

    @cached_property
    def _quantity_slopes(self) -> Sparse:
        """Each monitored quantity moves by the real part of this times the change in voltages."""
        monitored = self._feeder.monitored
        identity = sparse.identity(self._nodes, format="csr")
        phasors = sparse.vstack(
            [
                identity[monitored.node] - identity[monitored.other_node],
                sum(identity[monitored.phases[:, n]] / POSITIVE_SEQUENCE[n] for n in range(3)),
                self.point.admittance[monitored.row],
            ]
        )
        direction = np.exp(-1j * np.angle(phasors @ self.point.volts))
        scale = np.concatenate([base for _, base in monitored.phasors(self.point.volts, self.amps)])
        return (sparse.diags(direction / scale) @ phasors).tocsr()


def _real_form(matrix: Sparse, mirrored: Sparse = 0) -> Sparse:
    """What takes v to `matrix` v + `mirrored` conj(v), on real parts and then imaginary parts."""
    on_real, on_imaginary = (matrix + mirrored).tocsc(), (matrix - mirrored).tocsc()
    blocks = [[on_real.real, -on_imaginary.imag], [on_real.imag, on_imaginary.real]]
    return sparse.bmat(blocks, format="csc")

"""The feeder as a linear system, with its regulators acting.

Its inputs are the kvar at each site and the regulators' settings. Each tap moves, within its range,
to hold what its regulator measures. Losses, source power and voltages follow from the kvar and the
taps. Real taps move in steps and rest anywhere in their band, which only a solve shows.
"""

from collections.abc import Mapping, Sequence
from functools import cache, cached_property

import numpy as np

from varplan.core.feeder.equipment import RegulatorUnit
from varplan.core.planning.actions.action import RegulatorSetting
from varplan.core.planning.actions.regulator import setting_of
from varplan.core.planning.candidates import Site
from varplan.core.planning.problem import Problem
from varplan.core.planning.sensitivity.hessian import LossHessian
from varplan.core.planning.sensitivity.jacobian import PowerFlowJacobian
from varplan.models.circuit import Complexes, Floats, Ints
from varplan.models.solves import OperatingPoint


class LinearFeeder:
    """Linearised at the reference, with P periods, S sites and R regulator units.

    A tap's change is a share of its ratio. Gradients of power differ from period to period. The
    rest hardly does, and is taken at the peak.
    """

    def __init__(self, problem: Problem, sites: Sequence[Site], points: Sequence[OperatingPoint]):
        self._problem, self.sites = problem, sites
        circuit, solved = problem.circuit, [point.reading for point in points]
        devices = problem.space.devices.regulators if problem.taps_live else ()
        self.units = [unit for device in devices for unit in device.site.units]
        self.column = {site: number for number, site in enumerate(sites)}
        self.monitored = np.array([one.monitored for one in solved], np.float32)
        """By period and quantity."""
        self._peak = int(np.argmax([one.loss_kw for one in solved]))
        source = np.flatnonzero(np.isin(circuit.row_node, circuit.source_nodes))
        meter = np.arange(len(circuit.row_node))[problem.meter.rows or source]
        lossy = np.repeat(
            [not branch.shunt for branch in circuit.branches],
            [branch.terminals * branch.conductors for branch in circuit.branches],
        )
        at_source = np.array([site.nodes[0] in circuit.source_nodes for site in sites], bool)
        shape = len(self.units), len(points)
        self.gradient = np.zeros((3, len(sites), len(points)), complex)
        """By site and period: kW of loss, then kVA at the source and at the meter, per kvar."""
        self._tap_gradient = np.zeros((3, *shape), complex)
        self._volts, self._amps = np.zeros((2, *shape), complex)
        for period, point in enumerate(points):
            jacobian = PowerFlowJacobian(problem.feeder, sites, point)
            drawn = jacobian.flow_gradient(source) - 1j * at_source
            metered = (
                problem.meter.sign * jacobian.flow_gradient(meter) if problem.meter.rows else drawn
            )
            self.gradient[:, :, period] = jacobian.loss_gradient(), drawn, metered
            responses = [jacobian.tap_response(u.branch, u.control.tap_winding) for u in self.units]
            for index, (unit, response) in enumerate(zip(self.units, responses, strict=True)):
                kva = jacobian.row_kva_change(*response)
                self._tap_gradient[:, index, period] = (
                    kva[lossy].sum(),
                    kva[source].sum(),
                    problem.meter.sign * kva[meter].sum(),
                )
                self._volts[index, period], self._amps[index, period] = _secondary(
                    unit, point.volts, jacobian.amps
                )
            if period == self._peak:
                self._jacobian, self._responses = jacobian, responses
        self._existing = np.array([setting_of(unit) for unit in self.units]).reshape(-1, 4)
        self._regulate([one.end.taps for one in solved])
        self.quantity_column = cache(lambda s: self._jacobian.quantity_column(s).astype(np.float32))
        """By quantity, per kvar at a site, with taps held."""
        self.flow_change_kva = self._jacobian.flow_change_kva
        self.curvature_column = cache(lambda site: self.hessian.column(site))

    @cached_property
    def hessian(self) -> LossHessian:
        return self._jacobian.curvature()

    def _regulate(self, taps: Sequence[tuple[float, ...]]) -> None:
        """Work out what each regulator measures of the sites' kvar and of the taps."""
        jacobian, count = self._jacobian, len(self.units)
        quantities = [jacobian.quantity_change(*response) for response in self._responses]
        self.tap_columns = np.array(quantities, np.float32).reshape(count, self.monitored.shape[1])
        """By unit and quantity."""
        sensed = self._sensed(self._existing)
        self._by_site, self._by_tap = np.zeros((count, len(self.sites))), np.zeros((count, count))
        for index, unit in enumerate(self.units):
            control, turn = unit.control, np.exp(-1j * np.angle(sensed[index, self._peak]))
            ohms = complex(control.r, control.x) * (not control.remote_bus)
            weights = ohms / control.ct_primary_a * jacobian.point.admittance[unit.row].toarray()[0]
            weights[list(unit.nodes)] += np.array([1, -1]) / control.pt_ratio
            self._by_site[index] = jacobian.real_row(turn * weights)
            for other, response in enumerate(self._responses):
                volts, amps = _secondary(unit, *response)
                self._by_tap[index, other] = (turn * (volts + ohms * amps)).real
        # Transformers in parallel measure one voltage, and then share the change.
        self._inverse = np.linalg.pinv(self._by_tap, 1e-3) if count else self._by_tap
        now = np.array([[ends[unit.number] for ends in taps] for unit in self.units], float)
        now = now.reshape(count, len(taps))
        self._ratios = now
        ends = np.array([(u.control.min_tap, u.control.max_tap) for u in self.units]).reshape(-1, 2)
        self._least, self._most = ends[:, :1] / now - 1, ends[:, 1:] / now - 1
        error, half = np.abs(sensed) - self._existing[:, :1], self._existing[:, 1:2] / 2
        self._place = np.clip(error / half, -1, 1)
        """Where each voltage rests in its band."""
        at_end = np.minimum(-self._least, self._most) < 1e-4
        self._unmet = np.where(at_end, 0, error - self._place * half)
        self._wanted = cache(self._wanted_change)

    def _sensed(self, settings: Floats) -> Complexes:
        """By unit and period. The current flows into the winding, so this takes off the drop."""
        local = np.array([not unit.control.remote_bus for unit in self.units], bool)
        ohms = (settings[:, 2] + 1j * settings[:, 3]) * local
        sensed: Complexes = self._volts + ohms[:, None] * self._amps
        return sensed

    def peak_load_share(self, unit: RegulatorUnit) -> float:
        """The volts that one more volt of R compensates for at the peak."""
        volts, amps = (a[self.units.index(unit), self._peak] for a in (self._volts, self._amps))
        return float(-(amps * np.exp(-1j * np.angle(volts))).real)

    def _wanted_change(
        self, new: tuple[tuple[int, RegulatorSetting], ...], place: float | None
    ) -> Floats:
        settings, given = self._existing.copy(), dict(new)
        for index, unit in enumerate(self.units):
            settings[index] = given.get(unit.number, settings[index])
        target = settings[:, :1] + (self._place if place is None else place) * settings[:, 1:2] / 2
        wanted: Floats = target + self._unmet - np.abs(self._sensed(settings))
        return wanted

    def taps(
        self,
        columns: list[int],
        kvar: Floats,
        settings: Mapping[int, RegulatorSetting],
        place: float | None = None,
    ) -> Floats:
        """By unit and period, for this change in kvar by column and period.

        `place` is where in its band every regulator rests, from -1 to 1. By default, as today.
        """
        return self.taps_to_meet(self.wanted(settings, place), columns, kvar)

    def wanted(self, settings: Mapping[int, RegulatorSetting], place: float | None) -> Floats:
        """By unit and period, the change in the volts that each regulator measures."""
        return self._wanted(tuple(settings.items()), place)

    def taps_to_meet(self, wanted: Floats, columns: list[int] | Ints, kvar: Floats) -> Floats:
        """Each array may have a first axis more, for several plans at once."""
        wanted = wanted - self._by_site.T[columns].swapaxes(-1, -2) @ kvar
        taps: Floats = self._inverse @ wanted
        for _ in range(4):
            within = np.minimum(np.maximum(taps, self._least), self._most)
            if (free := within == taps).all():
                return taps
            # The others make up for a tap at the end of its range.
            free &= ~free.all(axis=(-1, -2), keepdims=True)
            taps = within + (self._inverse @ ((wanted - self._by_tap @ within) * free)) * free
        return np.clip(taps, self._least, self._most, out=taps)

    def tap_change(self, ratios: Floats, period: int) -> Floats:
        """By unit, for taps at these ratios, which run over `Circuit.regulators`."""
        change: Floats = ratios[[unit.number for unit in self.units]] / self._ratios[:, period] - 1
        return change

    @cached_property
    def band_columns(self) -> Floats:
        """By unit and quantity, per volt that the unit alone rests higher in its band."""
        columns: Floats = np.abs(self._inverse.T @ self.tap_columns).astype(np.float32)
        return columns

    def half_bands(self, settings: Mapping[int, RegulatorSetting]) -> Floats:
        return np.array(
            [settings.get(u.number, u.control).band / 2 for u in self.units], np.float32
        )

    def power_change(self, columns: list[int] | Ints, kvar: Floats, taps: Floats) -> Complexes:
        """As `gradient`, by period, to first order. A first axis of plans becomes the second."""
        change: Complexes = (self.gradient[:, columns] * kvar).sum(axis=-2)
        change += np.einsum("krp,...rp->k...p", self._tap_gradient, taps)
        return change

    @cached_property
    def regulated_gradient(self) -> Complexes:
        """As `gradient`, with the taps answering."""
        answer = -self._inverse @ self._by_site
        total: Complexes = self.gradient + np.einsum("krp,rs->ksp", self._tap_gradient, answer)
        return total


def _secondary(unit: RegulatorUnit, volts: Complexes, amps: Complexes) -> tuple[complex, complex]:
    """The PT's volts, and the current as a share of the CT's rating."""
    control, (node, other) = unit.control, unit.nodes
    return (volts[node] - volts[other]) / control.pt_ratio, amps[unit.row] / control.ct_primary_a

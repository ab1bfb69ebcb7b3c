"""The feeder as a linear system, at every step of every scenario.

Its inputs are the kvar of each bank that there could be, each regulator's tap, and the levers. A
tap moves, within its range, to hold what its regulator measures. It moves smoothly, so a prediction
is what a plan does on average, wherever the real taps land.
"""

import logging
from collections.abc import Sequence
from functools import cached_property, partial
from itertools import accumulate, pairwise

import numpy as np

from varplan.core.feeder.regulators import RegulatorUnit
from varplan.core.planning.actions.action import Units
from varplan.core.planning.actions.regulator import is_lower, setting_of
from varplan.core.planning.baseline import Baseline
from varplan.core.planning.billing import Billing
from varplan.core.planning.sensitivity.hessian import LossHessian
from varplan.core.planning.sensitivity.jacobian import PowerFlowJacobian
from varplan.core.planning.sensitivity.linear_circuit import (
    Counterparts,
    LinearCircuit,
    Response,
    responses,
    snapshot_point,
)
from varplan.core.planning.sensitivity.rows import Rows
from varplan.core.planning.solver import Solver
from varplan.models.circuit import Complexes, Flags, Floats, Ints
from varplan.models.errors import BaseCaseError
from varplan.models.solves import OperatingPoint, Period, PowerFlowCase, SolveFailure

_log = logging.getLogger(__name__)
_FLOWS_COMPARED = 300
_ALIKE = 1e-3
"""A step needs no linearising if so little of its flows is left unexplained by the periods."""


class LinearFeeder:
    """Arrays run over the steps of the `baselines`, end to end. Those of the year come first.

    The gradients of power are found at a few periods, and interpolated by the flows at each step.
    All else changes little with the load, and is taken at the peak.
    """

    def __init__(self, solver: Solver, baselines: Sequence[Baseline]) -> None:
        problem = self.problem = solver.problem
        self._solver, self.baselines = solver, baselines
        ends = [0, *accumulate(len(base.series.loss_kw) for base in baselines)]
        self.spans = [slice(*pair) for pair in pairwise(ends)]
        self.step_count = ends[-1]
        self.year = slice(0, ends[sum(base.scenario.share > 0 for base in baselines)])
        year = [base for base in baselines if base.scenario.share]
        self.billing = Billing.joined([b.billing for b in year], [b.scenario.share for b in year])
        self.hours = self.billing.hours
        self.settled: Flags = np.concatenate([base.series.is_settled for base in baselines])
        self._places = {
            base.network: Counterparts(problem.circuit, base.network.circuit) for base in baselines
        }
        self._series = [
            base.series
            if base.network is problem
            else self._places[base.network].series(base.series)
            for base in baselines
        ]
        self.levers = problem.space.levers
        self.banks = problem.space.bank_units
        self._columns = {_sites(units): n for n, units in enumerate(self.banks)}
        devices = problem.space.devices.regulators if problem.taps_live else ()
        self.units = [unit for device in devices for unit in device.site.units]
        self.periods, self.interpolation = self._choose_periods()
        """The steps that are linearised; and by each of those, its weight at each step."""
        self._hessian_rows = Rows[int](len(self.banks))

    def by_step(self, name: str, columns: Sequence[int] | Ints | None = None) -> np.ndarray:
        """An array of the baselines' series, or some of its columns."""
        arrays = (getattr(series, name) for series in self._series)
        return np.concatenate([a if columns is None else a[:, list(columns)] for a in arrays])

    def column(self, units: Units) -> int:
        return self._columns[_sites(units)]

    def _choose_periods(self) -> tuple[Ints, Floats]:
        """From the peak on, each is the step that those before it explain least well."""
        circuit, year = self.problem.circuit, self.year
        rows = np.arange(len(circuit.row_node))[:: len(circuit.row_node) // _FLOWS_COMPARED + 1]
        kva = self.by_step("volts", circuit.row_node[rows]) * self.by_step("amps", rows).conj()
        flows = np.hstack([kva[year].real, 2 * kva[year].imag]).astype(float)
        flows /= np.sqrt((flows**2).sum(axis=1).max()) or 1
        alike = 1 + 4 * flows @ flows.T
        alike += 0.02 * alike**2
        left, eligible = alike.copy(), self.settled[year]
        periods = [int(np.where(eligible, self.by_step("loss_kw")[year], -np.inf).argmax())]
        while len(periods) < self.problem.effort.periods:
            left -= np.outer(left[periods[-1]], left[periods[-1]]) / left[periods[-1], periods[-1]]
            if (unexplained := left.diagonal() * eligible).max() < _ALIKE:
                break
            periods.append(int(unexplained.argmax()))
        return np.array(periods), np.linalg.solve(alike[np.ix_(periods, periods)], alike[periods])

    def case(self, place: int) -> PowerFlowCase:
        """Today, at that one of the steps."""
        number = next(n for n, span in enumerate(self.spans) if place < span.stop)
        base, step = self.baselines[number], place - self.spans[number].start
        scenario, scales = base.scenario, self._solver.scales(base.scenario)
        hour = self.problem.horizon.hour(int(scenario.sample.steps[step]))
        moment = Period(hour, base.series.starts[step])
        return PowerFlowCase(moment, (), *scales, fixed_scale=scenario.fixed_scale)

    @cached_property
    def cases(self) -> list[PowerFlowCase]:
        return [*map(self.case, self.periods.tolist())]

    @cached_property
    def points(self) -> list[OperatingPoint]:
        _log.info("Linearising the base case at %d periods", len(self.periods))
        points = self._solver.engines.linearize(self.cases)
        if isinstance(points, SolveFailure):
            raise BaseCaseError(
                f"The base case {self.problem.feeder.case.name} is on the edge of not solving: it"
                f" fails ({points.value}) when solved again with the source 0.2% higher. Check the"
                " model, or use --search genetic with fixed banks."
            )
        return points

    @cached_property
    def _peak(self) -> PowerFlowJacobian:
        return PowerFlowJacobian(self.problem.feeder, self.banks, self.points[0])

    @cached_property
    def _peak_taps(self) -> list[Response]:
        return self._tap_responses(self._peak)

    def _tap_responses(self, jacobian: PowerFlowJacobian) -> list[Response]:
        return responses(jacobian, self._places[self.problem], self.units, self.levers)

    @cached_property
    def circuits(self) -> list[LinearCircuit]:
        """The study's own, and then that of each emergency."""
        found = []
        for network, places in self._places.items():
            numbers = [n for n, base in enumerate(self.baselines) if base.network is network]
            jacobian, own = self._peak, self._peak_taps
            if network is not self.problem:
                point = snapshot_point(network.circuit, self.points[0])
                jacobian = PowerFlowJacobian(network.feeder, [*map(places.bank, self.banks)], point)
                own = responses(jacobian, places, self.units, self.levers)
            found.append(LinearCircuit(network, numbers, jacobian, own))
        return found

    @cached_property
    def period_gradients(self) -> Floats:
        """By input, figure and period: the loss, the supply's kW and kvar, and the meter's kvar."""
        feeder = self.problem.feeder
        later = (PowerFlowJacobian(feeder, self.banks, point) for point in self.points[1:])
        return np.stack([self._gradients(self._peak), *map(self._gradients, later)], axis=-1)

    @cached_property
    def gradients(self) -> Floats:
        """The same, by step of the year."""
        return (self.period_gradients @ self.interpolation).astype(np.float32)

    def _gradients(self, jacobian: PowerFlowJacobian) -> Floats:
        circuit, meter = self.problem.circuit, self.problem.meter
        source = np.flatnonzero(np.isin(circuit.row_node, circuit.source_nodes))
        rows = np.arange(len(circuit.row_node))[meter.rows or source]
        at_source = np.array([own[0][0].nodes[0] in circuit.source_nodes for own in self.banks])
        drawn = jacobian.flow_gradient(source) - 1j * at_source
        metered = meter.sign * jacobian.flow_gradient(rows) if meter.rows else drawn
        drawn = metered if meter.neighbours else drawn
        found = [np.column_stack([jacobian.loss_gradient(), drawn.real, drawn.imag, metered.imag])]
        for response in self._tap_responses(jacobian):
            kva = jacobian.row_kva_change(*response)
            read = meter.sign * kva[rows].sum()
            total = read if meter.neighbours else kva[source].sum()
            found.append(
                np.array([kva[jacobian.lossy].sum().real, total.real, total.imag, read.imag])
            )
        return np.vstack(found)

    def gradients_with(self, inputs: Ints, amounts: Floats) -> Floats | None:
        """`period_gradients` with these inputs changed, by step. It takes two solves a period."""
        cases, numbers = [], self.problem.space.site_numbers
        for case, point, step in zip(self.cases, self.points, self.periods, strict=True):
            kvar, taps = dict[int, float](), list(point.reading.end.taps)
            for column, amount in zip(inputs.tolist(), amounts[:, step].tolist(), strict=True):
                if 0 <= column - len(self.banks) < len(self.units):
                    taps[self.units[column - len(self.banks)].number] *= 1 + amount
                for site, share in self.banks[column] if column < len(self.banks) else ():
                    kvar[numbers[site]] = kvar.get(numbers[site], 0.0) + share * amount
            period = Period(case.period.hour, point.reading.end._replace(taps=tuple(taps)))
            on = tuple(entry for entry in kvar.items() if abs(entry[1]) > 1e-3)
            cases.append(case._replace(period=period, kvar=on, hold_controls=True))
        if isinstance(points := self._solver.engines.linearize(cases), SolveFailure):
            return None
        jacobians = (PowerFlowJacobian(self.problem.feeder, self.banks, point) for point in points)
        return np.stack([*map(self._gradients, jacobians)], axis=-1)

    @cached_property
    def hessian(self) -> LossHessian:
        return self._peak.curvature()

    def curvature(self, columns: Ints, others: Ints | None = None) -> Floats:
        """H between these banks and every bank, or else `others`, which broadcast with them."""
        used, places = np.unique(columns, return_inverse=True)
        table, make = self._hessian_rows, self.hessian.column
        numbers = np.array([table.number(n, partial(make, n)) for n in used.tolist()], int)
        rows = numbers[places].reshape(columns.shape)
        found: Floats = table.array[rows] if others is None else table.array[rows, others]
        return found

    def effects(
        self, nodes: Sequence[int], by_node: Complexes, rows: Sequence[int], by_row: Complexes
    ) -> Floats:
        """By input, the change in the real part of a weighted sum of voltages and currents."""
        admittance, weights = self.points[0].admittance, np.zeros(len(self.peak_volts), complex)
        np.add.at(weights, list(nodes), by_node)
        for row, weight in zip(rows, by_row, strict=True):
            stored = slice(*admittance.indptr[row : row + 2])
            np.add.at(weights, admittance.indices[stored], weight * admittance.data[stored])
        by_tap = [
            (by_node @ volts[list(nodes)] + by_row @ amps[list(rows)]).real
            for volts, amps in self._peak_taps
        ]
        return np.concatenate([self._peak.real_rows(weights), by_tap])

    @property
    def peak_volts(self) -> Complexes:
        return self.points[0].volts

    @property
    def peak_amps(self) -> Complexes:
        return np.asarray(self._peak.amps)

    @cached_property
    def regulation(self) -> "Regulation":
        return Regulation(self)


class Regulation:
    """How the taps answer banks and new settings. A tap's change is a share of its ratio."""

    def __init__(self, feeder: LinearFeeder) -> None:
        units, banks, steps = feeder.units, len(feeder.banks), feeder.step_count
        self.settings = np.array([setting_of(unit) for unit in units], float).reshape(-1, 4)
        """Today's, by unit."""
        self._by_setting = np.zeros((len(units), 4, steps), np.float32)
        self._unmet, self._least, self._most = np.zeros((3, len(units), steps), np.float32)
        scenarios = [base.scenario for base in feeder.baselines for _ in base.series.loss_kw]
        tap_v = [unit.control.tap_step * unit.base_v for unit in units]
        self._under_v = np.outer(tap_v, [s.taps_under for s in scenarios]).astype(np.float32)
        self._places = np.array([s.band_place for s in scenarios], float)
        """By step, where the scenario holds the taps in their bands. NaN where it does not."""
        effects = np.zeros((len(units), banks + len(units) + len(feeder.levers)))
        for number, unit in enumerate(units):
            effects[number] = self._follow(feeder, number, unit)
        self._by_input = effects.T.astype(np.float32)
        self._by_tap = effects[:, banks : banks + len(units)].astype(np.float32)
        # Transformers in parallel measure one voltage, and then share the change.
        self._inverse = np.linalg.pinv(self._by_tap, 1e-3) if units else self._by_tap
        moves = (self._most > self._least).any(axis=1)
        answers = -(self._by_input[:banks] @ self._inverse.T) * moves
        self.answers: Floats = np.hstack([answers, np.zeros((banks, len(feeder.levers)))])
        """By bank and each later input: a tap's change for each kvar, while none is at its end."""
        self.load_shares = [float(self._by_setting[n, 2].max()) for n in range(len(units))]
        """By unit, the volts that one more volt of R adds at the heaviest load."""

    def _follow(self, feeder: LinearFeeder, number: int, unit: RegulatorUnit) -> Floats:
        """Note what a unit measures at each step, and return the effect of each input on that."""
        control, across = unit.control, np.array([1, -1]) / unit.control.pt_ratio
        amps = feeder.by_step("amps", [unit.row])[:, 0] / control.ct_primary_a
        # The current flows into the winding, so adding its drop takes the line's drop off.
        own = feeder.by_step("volts", unit.nodes) @ across
        sensed = own + complex(control.r, control.x) * amps
        turn = np.exp(-1j * np.angle(sensed))
        error = np.abs(sensed) - control.z * np.abs(amps) - control.vreg
        # A tap at the end of its range may rest short of the place where a scenario holds it.
        rests = np.clip(2 * error / control.band, -1, 1)
        place = np.where(np.isnan(self._places), rests, self._places)
        slopes = np.ones(len(place)), place / 2, -(turn * amps).real, (turn * amps).imag
        # In reverse flow, a control that has a mode for that holds other settings.
        obeys = control.moves & ~(bool(control.reverse) & ((own * amps.conj()).real > 0))
        self._by_setting[number] = np.array(slopes) * obeys
        self._under_v[number] *= obeys
        if control.moves:
            ratios = feeder.by_step("taps", [unit.number])[:, 0]
            self._least[number] = np.minimum(control.min_tap / ratios - 1, 0)
            most = control.max_tap / ratios - 1
            if control.limit_v and not control.remote_bus:
                room = control.limit_v / np.abs(own).clip(1) - 1
                most = np.minimum(most, room // control.tap_step * control.tap_step)
            self._most[number] = np.maximum(most, 0)
        at_end = np.minimum(-self._least[number], self._most[number]) < 1e-4
        self._unmet[number] = obeys * at_end * (place * control.band / 2 - error)
        peak = turn[feeder.periods[0]]
        ohms = np.array([complex(control.r, control.x) / control.ct_primary_a])
        return feeder.effects(unit.nodes, peak * across, [unit.row], peak * ohms)

    def taps(self, settings: Floats, columns: Ints, kvar: Floats) -> Floats:
        """By plan, unit and step. Each array has plans as its first axis."""
        change = (settings - self.settings).astype(np.float32)
        wanted = (change.swapaxes(0, 1) @ self._by_setting).swapaxes(0, 1) + self._unmet
        wanted -= self._by_input[columns].swapaxes(1, 2) @ kvar
        if self._under_v.any():
            wanted -= is_lower(change)[..., None] * self._under_v
        taps: Floats = self._inverse @ wanted
        for _ in range(3):  # the other taps make up for those at the end of their range
            within = np.minimum(np.maximum(taps, self._least), self._most)
            if (free := within == taps).all():
                return taps
            taps = within + (self._inverse @ ((wanted - self._by_tap @ within) * free)) * free
        return np.minimum(np.maximum(taps, self._least), self._most, out=taps)


def _sites(units: Units) -> tuple[tuple[tuple[int, ...], bool, float], ...]:
    return tuple((site.nodes, site.delta, site.kv) for site, _ in units)

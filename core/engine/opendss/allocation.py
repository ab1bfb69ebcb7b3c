"""Find the load multipliers at which the circuit draws what its meter measured.

Each step is a few Newton iterations. Every one starts from the taps and bank states that the step
before left and solves with controls live, so the last is what a plain run of the shapes does.

A bank makes the answer ambiguous: the same kvar at the meter fits a light load with the bank open
and a heavy one with it closed. Load changes smoothly, so where the reading jumps by about a bank's
size, the load without that jump is tried too, and the model's controls decide.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from varplan.core.engine.allocation import (
    AllocatedLoads,
    AllocateLoads,
    phase_readings,
    reading_scale,
    total_reading,
)
from varplan.core.engine.opendss.devices import Devices
from varplan.core.engine.opendss.limit_cycle import solve_past_limit_cycle
from varplan.core.engine.opendss.session import Session, each
from varplan.models.circuit import Complexes, Floats
from varplan.models.solves import ControlState, DivergedError

_TOLERANCE = 0.001
"""Of the peak of the whole feeder's reading. That of the total kvar is three times as wide."""
_MAX_SOLVES = 10
_PATIENT_SOLVES = 3
"""A tap can put the reading between two solutions, so after these a wider tolerance will do."""
_WIDER = 3
_FAR = 200
_MOST_LOST_STEPS = 8
"""In a row that miss by `_FAR` tolerances. With a wrong unit, a year of them would take hours."""
_MOST_UNBALANCE = 0.9
"""The most that a phase's multiplier may fall below the mean, as a share of it."""
_SMOOTHING = (1.0, 1.3)
"""The shares of a jump that are taken out, in turn, to see whether a control then switches."""
_DOUBTING_SOLVES = 2.6
"""Per step so far. Beyond this cost, jumps are taken as they come."""
_PROBE = 0.02
_TICK_SECONDS = 0.2


class _Solved(NamedTuple):
    """One power flow: the unknowns, and by phase what the meter reads."""

    x: Floats
    kva: Complexes
    volts: Floats
    state: ControlState


def allocate(
    session: Session, request: AllocateLoads, tick: Callable[[int], None]
) -> AllocatedLoads:
    allocator = _Allocator(session, request)
    first, lost = allocator.last.state, 0
    found, unsolved, ticked = [], [], time.monotonic()
    for step in range(len(request.hours)):
        solves = allocator.solves
        allocator.match(step)
        if allocator.diverged:
            unsolved.append(step)
        found.append(allocator.last[:3])
        is_lost = allocator.solves - solves >= _MAX_SOLVES and allocator.miss > _FAR
        lost = lost + 1 if is_lost else 0
        if lost == _MOST_LOST_STEPS:
            break
        if time.monotonic() - ticked > _TICK_SECONDS:
            ticked = time.monotonic()
            tick(step + 1)
    x, kva, volts = map(np.array, zip(*found, strict=True))
    is_round = allocator.last.state.bank_steps == first.bank_steps
    return AllocatedLoads(
        x @ allocator.basis.T, kva, volts, tuple(unsolved), allocator.solves, is_round
    )


class _Allocator:
    """The unknowns `x` are the mean kW multiplier, then the kvar multiplier less that if kvar is
    measured, then two for each reading whose phases are matched. `basis` turns them into the
    shapes' multipliers."""

    def __init__(self, session: Session, request: AllocateLoads) -> None:
        self._session, self._request = session, request
        self._devices = Devices(session)
        self._step_h = session.dss.Solution.StepSize() / 3600
        session.dss.Solution.Number(1)
        self._common = len(request.totals)
        self.basis = _basis(request)
        self._terminals = self._meter_terminals()
        self._tolerances = np.array(
            [_TOLERANCE * reading_scale(u, request.totals) for u in request.totals]
            + [_TOLERANCE] * 3 * len(request.spreads)
        )
        self._tolerances[1 : self._common] *= 3
        self._bank_kvar = self._step_sizes()
        self._rated_kvar = float(request.rated_kva.imag.sum())
        self._trend = np.array([1e-4, 1e-4])
        """Sums of the kW multiplier's changes times the kvar multiplier's, and times its own."""
        self._moved = self.diverged = False
        self.solves = 0
        self.miss = 0.0
        """Of the last step, in tolerances."""
        self._start = self._devices.state()
        self.last, self._kva_slopes = self._first_slopes()

    def match(self, step: int) -> None:
        """Leave the circuit solved at this step, as near to the meter's reading as it comes."""
        before, self._moved, self.diverged = self.last, False, False
        if step:
            self._start = before.state
        best, latest = self._search(before, step)
        if best is None or best is not latest:
            latest = self._solve((best or before).x, step)
        self.last = latest or before
        if self._request.circuit.keeps_time:
            # Only a solve that advances the clock dispatches and charges storage.
            self._session.set_clock(self._request.hours[step] - self._step_h)
            self._session.solve(advance=True)
        self._learn_trend(before)

    def _search(self, before: _Solved, step: int) -> tuple[_Solved | None, _Solved | None]:
        """The solution that comes nearest to the meter, and the one that was solved last."""
        best, best_miss, latest = None, np.inf, None
        x = self._corrected(before, step)[0]
        # The first step has no trend to keep, and is held against the model's power factor.
        may_doubt = self.solves < _DOUBTING_SOLVES * step + _MAX_SOLVES
        doubts: list[tuple[float, Floats]] = []
        for count in range(1, _MAX_SOLVES + 1):
            latest = self._solve(x, step)
            if latest is None:
                x = (x + (best or before).x) / 2
                continue
            x, change, miss = self._corrected(latest, step)
            if may_doubt and (jump := self._bank_sized_jump(before, latest, x)):
                doubts.append((abs(jump), x.copy()))
                if best and len(doubts) <= len(_SMOOTHING) + 1:
                    # The load is right at a control's setting, and this fell on its other side.
                    x = latest.x + (best.x - latest.x) * min(0.5, 2 / best_miss)
                elif len(doubts) <= len(_SMOOTHING):
                    x[1] -= jump * _SMOOTHING[len(doubts) - 1]
                else:  # no bank of the model explains it
                    x, may_doubt = min(doubts, key=lambda doubt: doubt[0])[1], False
                continue
            if miss < best_miss:
                best, best_miss = latest, max(miss, 1e-9)
            if change <= (1 if count < _PATIENT_SOLVES else _WIDER):
                break
        self.miss = best_miss
        return best, latest

    def _solve(self, x: Floats, step: int) -> _Solved | None:
        session, dss = self._session, self._session.dss
        if self._moved:
            self._devices.restore(self._start)
        self._set_loads(x, step)
        status = session.solve()
        if status == "diverged":
            status = solve_past_limit_cycle(session, self._request.circuit)
        acted = status != "settled" or dss.Solution.ControlIterations() > 1
        state = self._devices.state() if acted else self._start
        self._moved = state != self._start
        if status == "diverged":
            dss.YMatrix.SolutionInitialized(False)
            self.diverged = True
            return None
        return _Solved(x.copy(), *self._read(), state)

    def _set_loads(self, x: Floats, step: int) -> None:
        dss = self._session.dss
        for name, multiplier in zip(self._request.shapes, self.basis @ x, strict=True):
            dss.LoadShape.Name(name)
            dss.LoadShape.PMult([multiplier.real])
            dss.LoadShape.QMult([multiplier.imag])
        self._session.set_clock(self._request.hours[step])
        self.solves += 1

    def _first_slopes(self) -> tuple[_Solved, Complexes]:
        """By phase and unknown, how the meter's kVA follows it. Controls are held."""
        request, solution = self._request, self._session.dss.Solution

        def held(x: Floats) -> _Solved:
            self._set_loads(x, 0)
            solution.InitSnap()
            solution.SolveNoControl()
            return _Solved(x, *self._read(), self._start)

        x = np.zeros(self.basis.shape[1])
        x[0] = 0.5
        if "kW" in request.totals:
            x[0] = np.clip(request.totals["kW"].mean() / request.rated_kva.real.sum(), 0.05, 0.7)
        centre = held(x)
        slopes = [(held(x + _PROBE * unit).kva - centre.kva) / _PROBE for unit in np.eye(len(x))]
        if not np.isfinite(slopes).all():
            raise DivergedError(0, "")
        return centre, np.array(slopes).T

    def _misses(self, kva: Complexes, volts: Floats, step: int) -> Floats:
        """Modelled less measured, in tolerances. Phases are the last axis of `kva`."""
        request = self._request
        parts = [
            total_reading(unit, kva, volts)[..., None] - measured[step]
            for unit, measured in request.totals.items()
        ]
        for unit, measured in request.spreads.items():
            modelled = phase_readings(unit, kva, volts)
            if unit in request.totals:
                apart = modelled - measured[step]
                apart /= reading_scale(unit, request.totals) * (3 if unit == "A" else 1)
            else:  # amperes beside a total kW only say how it is shared
                apart = _shares(modelled) - _shares(measured[step])
            parts.append(apart - apart.mean(axis=-1, keepdims=True))
        misses: Floats = np.concatenate(parts, axis=-1) / self._tolerances
        return misses

    def _corrected(self, at: _Solved, step: int) -> tuple[Floats, float, float]:
        """A Newton step from a solution: the new unknowns, the most that they change a reading,
        and how far that solution misses. The totals are met first, and the phases if they can."""
        common = self._common
        probes = np.vstack([at.kva, at.kva + 1e-4 * self._kva_slopes.T])
        misses = self._misses(probes, at.volts, step)
        miss, slopes = misses[0], (misses[1:] - misses[0]).T / 1e-4
        x = at.x.copy()
        if common == 1 and slopes[0, 0] <= 0:
            # Where a bank's own current is most of the amperes, they fall as load rises.
            x[0] = 2 * x[0] + 0.1
            return x, np.inf, float(np.abs(miss).max())
        if len(x) > common:
            # Behind a delta winding, some differences between phases do not reach the meter.
            x += np.linalg.lstsq(slopes, -miss, rcond=0.01)[0]
            lowest = float((self.basis[:, common:] @ x[common:]).real.min())
            if -lowest > _MOST_UNBALANCE * max(x[0], 0):
                x[common:] *= _MOST_UNBALANCE * max(x[0], 0) / -lowest
        left = miss[:common] + slopes[:common] @ (x - at.x)
        x[:common] -= np.linalg.lstsq(slopes[:common, :common], left, rcond=None)[0]
        if x[0] < 0:  # loads do not generate
            x[1:common] += x[0]
            x[0], x[common:] = 0, 0
        change = float(np.abs(slopes @ (x - at.x)).max())
        return x, change, float(np.abs(miss[:common]).max() + np.abs(miss).max() / 10)

    def _bank_sized_jump(self, before: _Solved, latest: _Solved, x: Floats) -> float:
        """How far the kvar multiplier leaves its trend, if a bank could be the cause. Else 0."""
        if self._common == 1:
            return 0.0
        rise = x[:2] - before.x[:2]
        jump = float(rise.sum() - rise[0] * self._trend[0] / self._trend[1])
        # A bank that closes unseen takes kvar off the meter, as if the load had fallen.
        sizes = [
            kvar
            for kvar, steps in zip(self._bank_kvar, latest.state.bank_steps, strict=True)
            if (any(steps) if jump > 0 else not all(steps))
        ]
        return jump if abs(jump) * self._rated_kvar > min(sizes, default=np.inf) / 2 else 0.0

    def _learn_trend(self, before: _Solved) -> None:
        if self._common > 1 and self.last.state.bank_steps == before.state.bank_steps:
            rise = self.last.x[:2] - before.x[:2]
            self._trend = 0.99 * self._trend + rise[0] * np.array([rise.sum(), rise[0]]) + 1e-9

    def _step_sizes(self) -> list[float]:
        """By bank of `ControlState.bank_steps`, the rated kvar of one step."""
        dss, sizes = self._session.dss, []
        for name in dict.fromkeys(dss.CapControls.Capacitor() for _ in each(dss.CapControls)):
            dss.Capacitors.Name(name)
            sizes.append(dss.Capacitors.kvar() / dss.Capacitors.NumSteps())
        return sizes

    def _meter_terminals(self) -> list[tuple[str, slice, Floats]]:
        """Each element that the meter reads, its conductors, and the matrix from them to phases."""
        dss, request = self._session.dss, self._request
        sources = [dss.CktElement.Name() for _ in each(dss.Vsources)]
        found = []
        for name in [request.element] if request.element else sources:
            dss.Circuit.SetActiveElement(name)
            width = dss.CktElement.NumConductors()
            conductors = slice((request.terminal - 1) * width, request.terminal * width)
            nodes = np.array(dss.CktElement.NodeOrder()[conductors])
            found.append((name, conductors, (nodes == np.arange(1, 4)[:, None]).astype(float)))
        return found

    def _read(self) -> tuple[Complexes, Floats]:
        dss, request = self._session.dss, self._request
        kva, volts, total = np.zeros(3, complex), np.zeros(3), 0j
        for name, conductors, to_phases in self._terminals:
            dss.Circuit.SetActiveElement(name)
            powers = np.asarray(dss.CktElement.Powers()).view(complex)[conductors]
            across = np.asarray(dss.CktElement.Voltages()).view(complex)[conductors]
            kva, total = kva + to_phases @ powers, total + powers.sum()
            volts = np.maximum(volts, to_phases @ np.abs(across))
        # What a neutral carries is shared out. A source's power flows out of its terminal.
        kva += (total - kva.sum()) * _shares((volts > 0) + 1e-12)
        return kva * (request.sign if request.element else -1), volts


def _basis(request: AllocateLoads) -> Complexes:
    columns = [np.full(len(request.shapes), 1 + 1j), np.full(len(request.shapes), 1j)]
    columns = columns[: len(request.totals)]
    for unit in request.spreads:
        for between in ((1, -1, 0, 0), (3**-0.5, 3**-0.5, -2 * 3**-0.5, 0)):
            columns.append(np.array(between) * (1j if unit == "kvar" else 1 + 1j))
    return np.array(columns).T


def _shares(readings: Floats) -> Floats:
    shares: Floats = readings / np.maximum(readings.sum(axis=-1, keepdims=True), 1e-9)
    return shares

"""Hold an allocated base case against the meter's readings, and say where they part."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from varplan.core.engine.allocation import (
    AllocatedLoads,
    AllocateLoads,
    Unit,
    phase_readings,
    reading_scale,
    total_reading,
)
from varplan.core.feeder.horizon import Horizon, with_reading
from varplan.models.allocation import AllocationReport, KvarStep, MeterSeries, Mismatch
from varplan.models.circuit import Complexes, Flags, Floats, Ints
from varplan.models.errors import InputError
from varplan.models.study import Study

_GOOD_PCT = 0.5
_GOOD_KVAR_PCT = 2.0
_UNREACHED = 4
"""A step that misses by this many times the good mismatch is out of the model's reach."""
_FEW = 0.002
"""Of the steps. So few that are out of reach are taken for bad readings."""
_GOOD_PHASE_PCT = 2.0
_LEAST_BANK_SHARE = 0.03
"""Of the peak kW: a smaller step in kvar is not taken for a bank."""
_LISTED = 5
_STEPS_KEPT = 10


class Fit(NamedTuple):
    report: AllocationReport
    series: tuple[MeterSeries, ...]
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Allocation:
    """Loads that were scaled to a meter's readings."""

    horizon: Horizon
    """The one to go on with: its profile holds the allocated shapes."""
    meter: str
    request: AllocateLoads
    found: AllocatedLoads
    method: str
    warnings: tuple[str, ...]
    study: Study
    is_as_solved: bool
    """Whether the base case has the very loads that were matched: no growth comes on top."""

    def fit(self, modelled_kva: Complexes) -> Fit:
        """The report, plot and warnings, from what the meter reads in the solved base case."""
        request, found, horizon = self.request, self.found, self.horizon
        if not self.is_as_solved:
            modelled_kva = found.kva.sum(axis=1)
        # That simulation records no phases, so they are shared as in the allocation's own solves.
        shares = found.volts / found.volts.sum(axis=1, keepdims=True)
        kva = found.kva + (modelled_kva - found.kva.sum(axis=1))[:, None] * shares
        rated, multipliers = request.rated_kva, found.multipliers
        load_kw, load_kvar = multipliers.real @ rated.real, multipliers.imag @ rated.imag
        steps, sizes = _unexplained_steps(request, load_kw, load_kvar)
        series = tuple(
            MeterSeries(
                unit,
                measured,
                total_reading(unit, kva, found.volts),
                tuple(steps.tolist()) if unit == "kvar" else (),
            )
            for unit, measured in request.totals.items()
        )
        largest = np.sort(np.argsort(-np.abs(sizes), kind="stable")[:_STEPS_KEPT])
        assert horizon.profile
        scaled = sum(len(group.loads) for group in horizon.profile.allocated)
        report = AllocationReport(
            meter=self.meter,
            method=self.method,
            by_phase=bool(request.spreads),
            scaled_loads=scaled,
            kept_loads=len(request.circuit.loads) - scaled,
            peak_multiplier=float(load_kw.max() / rated.real.sum()),
            mismatch=tuple(
                _mismatch(one, reading_scale(unit, request.totals), horizon)
                for unit, one in zip(request.totals, series, strict=True)
            ),
            worst_phase_pct=_worst_phase_pct(request, kva, found.volts),
            unexplained_steps=len(steps),
            largest_steps=tuple(
                KvarStep(when=horizon.when(int(steps[n])), kvar=float(sizes[n])) for n in largest
            ),
            solves_per_step=found.solves / len(load_kw),
        )
        return Fit(
            report, series, (*self.warnings, *_warnings(report, load_kvar, horizon, self.study))
        )


def unreached_steps(
    request: AllocateLoads, found: AllocatedLoads, horizon: Horizon, meter: str
) -> Flags:
    """The few steps at which no load gives the meter's reading. Raises InputError if many."""
    tried = len(found.kva)
    few = np.zeros(tried, bool)
    for unit, readings in request.totals.items():
        measured, modelled = readings[:tried], total_reading(unit, found.kva, found.volts)
        apart = np.abs(modelled - measured) / reading_scale(unit, request.totals)
        steps = np.flatnonzero(100 * apart > _UNREACHED * _good_pct(unit))
        if tried == len(readings) and len(steps) <= _FEW * tried:
            few[steps] = True
            continue
        if not len(steps):
            continue
        worst = int(apart.argmax())
        if worst in found.unsolved:
            cause = "The power flow does not converge at that load. Check the profile's units."
        elif modelled[worst] > measured[worst] and unit != "kvar":
            cause = (
                "That is with the scaled loads at their least. Look for an outage, for fixed loads"
                " or banks that were off, and for generation that the model lacks."
            )
        else:
            cause = "Check the profile's units, and that --meter is where it was measured."
        runs = np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1)
        spans = [f"{_stamp(horizon, run[0])}/{_stamp(horizon, run[-1])}" for run in runs]
        more = f", and {len(runs) - _LISTED:,} more spans" * (len(runs) > _LISTED)
        error = InputError(
            f"The model cannot reach the measured {unit} at {meter} in {len(steps):,} of"
            f" {'the first ' * (tried < len(readings))}{tried:,} steps:"
            f" {', '.join(spans[:_LISTED])}{more}. At"
            f" {horizon.when(worst)} the meter read {measured[worst]:,.0f} {unit}, and the model"
            f" draws {modelled[worst]:,.0f}. {cause} Correct the model; leave readings out, as"
            f" in --leave-out {spans[0]}; or give --no-allocate, to use only the profile's shape."
        )
        raise with_reading(error, horizon)
    return few


def _good_pct(unit: str) -> float:
    return _GOOD_KVAR_PCT if unit == "kvar" else _GOOD_PCT


def _stamp(horizon: Horizon, step: int) -> str:
    """A step as --leave-out takes it."""
    assert horizon.profile
    time = horizon.profile.file_time(int(step))
    return f"{time:%Y-%m-%dT%H:%M}" if time else str(step + 1)


def _mismatch(series: MeterSeries, scale: float, horizon: Horizon) -> Mismatch:
    apart_pct = 100 * np.abs(series.modelled - series.measured) / scale
    return Mismatch(
        unit=series.unit,
        measured_peak=float(np.abs(series.measured).max()),
        modelled_peak=float(np.abs(series.modelled).max()),
        p99_pct=float(np.quantile(apart_pct, 0.99)),
        worst_pct=float(apart_pct.max()),
        worst_at=horizon.when(int(apart_pct.argmax())),
    )


def _worst_phase_pct(request: AllocateLoads, kva: Complexes, volts: Floats) -> float | None:
    unit: Unit | None = next(iter(request.spreads), None)
    if unit is None:
        return None
    measured, modelled = request.spreads[unit], phase_readings(unit, kva, volts)
    if unit not in request.totals:  # only their shares were matched
        modelled = modelled * (measured.sum(axis=1) / modelled.sum(axis=1))[:, None]
    peaks = np.maximum(np.abs(measured).max(axis=0), 0.1 * np.abs(measured).max())
    return float(100 * (np.abs(modelled - measured) / peaks).max())


def _unexplained_steps(request: AllocateLoads, kw: Floats, kvar: Floats) -> tuple[Ints, Floats]:
    """Where the loads' own kvar had to jump, and by how much.

    The loads take up whatever the model's banks do not, so a bank that switches in the field and
    not in the model leaves a jump in their kvar that their kW does not share.
    """
    if "kvar" not in request.totals or len(kw) < 3:
        return np.zeros(0, int), np.zeros(0)
    kw_rise, kvar_rise = np.diff(kw), np.diff(kvar)
    moving = np.abs(kw_rise) >= np.median(np.abs(kw_rise))
    moving &= kw_rise != 0
    slope = np.median(kvar_rise[moving] / kw_rise[moving]) if moving.any() else 0.0
    jumps = kvar_rise - slope * kw_rise
    least = max(_LEAST_BANK_SHARE * kw.max(), 6 * np.quantile(np.abs(jumps), 0.75))
    measured_rise = np.diff(request.totals["kvar"]) - slope * kw_rise
    found = (np.abs(jumps) > least) & (np.abs(jumps) > 0.5 * np.abs(kw_rise))
    found &= measured_rise * np.sign(jumps) > least / 2
    return np.flatnonzero(found) + 1, jumps[found]


def _warnings(
    report: AllocationReport, load_kvar: Floats, horizon: Horizon, study: Study
) -> list[str]:
    warnings = [
        f"The allocated base case misses the measured {one.unit} by more than {one.p99_pct:.1f}% of"
        f" its peak in 1% of the steps, and by {one.worst_pct:.1f}% at {one.worst_at}. Look for"
        " controls that hunt or run on timers."
        for one in report.mismatch
        if one.p99_pct > _good_pct(one.unit)
    ]
    if len(report.mismatch) == 1:
        size = "amperes" if report.mismatch[0].unit == "A" else report.mismatch[0].unit
        warnings.append(
            f"The profile has {size} and no kvar, so the loads keep the"
            " model's power factor. The banks are sized for kvar that was not measured."
        )
    if (report.worst_phase_pct or 0) > _GOOD_PHASE_PCT:
        warnings.append(
            f"A phase is up to {report.worst_phase_pct:.0f}% from its measurement, though the total"
            " is matched: the model's one-phase loads cannot make up the measured unbalance. Check"
            " the phasing of the model and of the profile."
        )
    if report.largest_steps:
        listed = sorted(report.largest_steps, key=lambda step: -abs(step.kvar))[:3]
        warnings.append(
            f"In {report.unexplained_steps:,} of the steps the measured kvar jumps as if a bank had"
            " switched, and no bank of the model does: "
            + "; ".join(f"{step.kvar:+,.0f} kvar at {step.when}" for step in listed)
            + ". The jumps were given to the loads. Add that bank to the model, or correct its"
            " control, before trusting the plan."
        )
    if (leading := load_kvar < -0.05 * np.abs(load_kvar).max()).any():
        is_reversed = any("=-" in item.replace(" ", "") for item in study.columns)
        remedy = "" if is_reversed else ", which --columns kvar=-NAME reverses"
        warnings.append(
            f"To match the meter, the loads had to supply kvar in {int(leading.sum()):,} steps, the"
            f" first at {horizon.when(int(leading.argmax()))}. Look for a bank that the model"
            f" lacks, or check the column's sign{remedy}."
        )
    return warnings

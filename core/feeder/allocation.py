"""Scale a feeder's loads so that its base case draws what the meter measured, at every step."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np

from varplan.core.engine.allocation import AllocateLoads, Unit
from varplan.core.engine.client import EnginePool
from varplan.core.feeder.allocation_fit import Allocation, unreached_steps
from varplan.core.feeder.assumed_shapes import shapeless_loads
from varplan.core.feeder.export import ScriptWriter, word
from varplan.core.feeder.feeder import Feeder, unsolved_base
from varplan.core.feeder.horizon import Horizon
from varplan.core.feeder.meter import Meter, meter_phases
from varplan.core.feeder.meter_size import ModelLoad, refuse_other_feeder
from varplan.core.feeder.shapes import allocated_shape
from varplan.core.progress import Progress
from varplan.models.circuit import Complexes, Floats, Load
from varplan.models.errors import InputError, suggestion
from varplan.models.profile import LoadGroup, Measured
from varplan.models.solves import DivergedError

_log = logging.getLogger(__name__)

_GIVEN_PF = 0.9
_LEAST_KVAR_SHARE = 0.02
_LEAST_PHASE_SHARE = 0.02
"""Of the scaled kW: what must be connected to each phase apart, for the phases to be matched."""


def allocate(
    feeder: Feeder, scripts: ScriptWriter, meter: Meter, engines: EnginePool, progress: Progress
) -> Allocation:
    """`scripts` is for the horizon of the profile as it was read. Raises InputError, with the
    hours, if the model cannot draw what was measured."""
    horizon, study = scripts.horizon, scripts.study
    profile = horizon.profile
    if profile is None or profile.measured is None or horizon.hours is None:
        raise InputError(
            "--allocate needs measured kW, kVA or amperes, and the profile holds multipliers."
            " Name its columns, as in --columns kw=NAME,kvar=NAME, or leave --allocate out."
        )
    named = _named(feeder, study.fixed_loads)
    loads = [
        load
        for load in feeder.circuit.loads
        if load.follows_shapes
        and load.name not in named
        and meter.behind[load.bus]
        and feeder.topology.live[list(load.nodes)].any()
    ]
    if not _rated_kva(loads).real > 0:
        raise InputError(
            f"There is no load to scale behind {meter.label}: all are fixed, or of 0 kW."
            " Name fewer --fixed-loads, or give loads status=variable."
        )
    warnings: list[str] = []
    model = ModelLoad.behind(meter, feeder)
    measured = _as_recorded(profile.measured, model.generation_kw, warnings)
    totals, spreads = _targets(measured, len(horizon.hours))
    refuse_other_feeder(model.share_read(totals), model, horizon, study)
    by_phase = _by_phase(feeder, meter, loads, warnings) if spreads else None
    members, spreads = (by_phase, spreads) if by_phase else ({"": loads}, {})
    given_pf = _given_pf(loads, warnings) if "kvar" in totals else None
    rated = np.array([_rated_kva(m) for m in members.values()])
    growth = sum(load.peaks.unshaped.real for load in loads) / rated.real.sum()
    is_grown = any(load.peaks.growth != 1 for load in feeder.circuit.loads)
    unmetered = [
        word(load.name)
        for load in shapeless_loads(feeder.circuit, "yearly")
        if not meter.behind[load.bus] and load.name not in named
    ]
    kvar_per_kw = float(np.tan(np.arccos(given_pf or 1)))
    if given_pf:
        rated = rated.real * (1 + 1j * kvar_per_kw)

    def with_multipliers(multipliers: Complexes, followers: Sequence[str] = ()) -> Horizon:
        groups = tuple(
            LoadGroup(
                phase,
                tuple(word(load.name) for load in group),
                tuple(column.real.tolist()),
                tuple(column.imag.tolist()),
                given_pf,
                tuple(kvar_per_kw * _rated_kva([load]).real for load in group if given_pf),
            )
            for (phase, group), column in zip(members.items(), multipliers.T, strict=True)
        )
        return replace(horizon, profile=replace(profile, allocated=groups, unmetered=(*followers,)))

    trial = replace(scripts, horizon=with_multipliers(np.full((1, len(members)), 1 + 1j)))
    request = AllocateLoads(
        # The meter read today's load, and the script's growth comes on top of that.
        deck=trial.deck(["Set year=0"] * is_grown),
        circuit=feeder.circuit,
        hours=horizon.hours.tolist(),
        element=meter.branch.name if meter.branch else None,
        terminal=meter.terminal,
        sign=meter.sign,
        shapes=[allocated_shape(scripts.prefix, phase) for phase in members],
        rated_kva=rated,
        totals=totals,
        spreads=spreads,
    )
    progress.stage("Allocating the load to the meter", len(horizon.hours))
    try:
        found = engines.ask(request, progress.update)
    except DivergedError as error:
        raise unsolved_base(feeder.case, f" at {horizon.when(error.step)}", error) from None
    _log.info(
        "Allocated %d loads to %s at %s: %d power flows for %d steps",
        *(len(loads), " and ".join(totals), meter.label, found.solves, len(horizon.hours)),
    )
    if (unreached := unreached_steps(request, found, horizon, meter.label)).any():
        steps, good = np.arange(len(unreached)), np.flatnonzero(~unreached)
        columns = [np.interp(steps, good, column[good]) for column in found.multipliers.T]
        found = replace(found, multipliers=np.array(columns).T)
        warnings.append(
            f"No load gives the meter's reading in {unreached.sum():,} of the steps, the first at"
            f" {horizon.when(int(unreached.argmax()))}. They take the load of the steps around."
        )
    kept_kw = model.kva.real - rated.real.sum()
    peak_kw = float((found.multipliers.real @ rated.real).max()) + kept_kw
    refuse_other_feeder((peak_kw / model.kva.real,) * 2, model, horizon, study)
    allocated = with_multipliers(found.multipliers, unmetered)
    if not found.ends_as_it_starts:
        # Started from where it ends, the base case would no longer be what was measured.
        allocated = replace(allocated, repeat_h=0.0)
    method = _method(request, meter, len(loads))
    if is_grown:
        method += f" The script's growth, {growth - 1:+.1%}, comes on top of the measured load."
    if (load_mult := loads[0].peaks.load_mult) != 1:
        method += f" The readings take the place of the script's loadmult of {load_mult:g}."
    is_as_solved = not (is_grown or unmetered)
    return Allocation(
        allocated, meter.label, request, found, method, tuple(warnings), study, is_as_solved
    )


def _named(feeder: Feeder, fixed: tuple[str, ...]) -> set[str]:
    """The loads that --fixed-loads names."""
    loads = {load.name.partition(".")[2].lower(): load.name for load in feeder.circuit.loads}
    found: set[str] = set()
    for given in fixed:
        pattern = given.lower().removeprefix("load.")
        named = {loads[name] for name in loads if name == pattern or fnmatchcase(name, pattern)}
        if not named:
            raise InputError(
                f"--fixed-loads names '{given}', and {feeder.case.name} has no such load."
                f"{suggestion(pattern, loads) or ' Give loads, or patterns such as mill*.'}"
            )
        found |= named
    return found


def _as_recorded(measured: Measured, generation_kw: float, warnings: list[str]) -> Measured:
    """Readings that are nearly all negative are an export, if the generation can give that much."""
    if not (measured.is_reversed and measured.kw) or np.sum(measured.kw, 0).max() > generation_kw:
        return measured
    warnings.append(
        f"The model has {generation_kw:,.0f} kW of generation behind the meter, so the negative"
        " readings were after all taken for an export. If the meter is reversed, give --columns"
        " kw=-NAME."
    )
    kw, kvar = (
        tuple(tuple(-value for value in series) for series in phases)
        for phases in (measured.kw, measured.kvar)
    )
    return replace(measured, kw=kw, kvar=kvar)


def _rated_kva(loads: list[Load]) -> complex:
    """At multipliers of 1, before any growth."""
    return sum((load.peaks.unshaped / load.peaks.growth for load in loads), 0j)


def _targets(measured: Measured, steps: int) -> tuple[dict[Unit, Floats], dict[Unit, Floats]]:
    """The totals by step, and the readings by step and phase. A horizon may cut or repeat them."""
    given: dict[Unit, Floats] = {}
    units: tuple[Unit, ...] = ("kW", "kVA", "A", "kvar")
    series = (measured.kw, measured.kva, measured.amps, measured.kvar)
    for unit, phases in zip(units, series, strict=True):
        if phases:
            given[unit] = np.array([np.resize(values, steps) for values in phases]).T
    size = next(iter(given))
    totals = {
        unit: readings.mean(axis=1) if unit == "A" else readings.sum(axis=1)
        for unit, readings in given.items()
        if unit in (size, "kvar")
    }
    phased = [unit for unit, readings in given.items() if readings.shape[1] == 3]
    # Amperes stand in for phases of kW. Phases of kvar alone do not say where the load is.
    sharing = [] if phased == ["kvar"] else [u for u in phased if u in (phased[0], "kvar")]
    return totals, {unit: given[unit] for unit in sharing}


def _by_phase(
    feeder: Feeder, meter: Meter, loads: list[Load], warnings: list[str]
) -> dict[str, list[Load]] | None:
    """A load between two phases goes with the first of them, in the order A, B, C, A."""
    phase_of = meter_phases(feeder, meter)
    members: dict[str, list[Load]] = {"a": [], "b": [], "c": [], "": []}
    for load in loads:
        on = {int(phase_of[node]) for node in load.nodes} - {-1}
        first = [phase for phase in on if (phase - 1) % 3 not in on]
        members["abc"[first[0]] if first else ""].append(load)
    least_kw = _LEAST_PHASE_SHARE * _rated_kva(loads).real
    if bare := [p.upper() for p in "abc" if _rated_kva(members[p]).real < least_kw]:
        warnings.append(
            f"The profile has phases, but the model has next to no load on phase"
            f" {' or '.join(bare)} apart from its three-phase loads. Only the total was matched."
        )
        return None
    return members


def _given_pf(loads: list[Load], warnings: list[str]) -> float | None:
    rated = _rated_kva(loads)
    if rated.imag > _LEAST_KVAR_SHARE * rated.real:
        return None
    warnings.append(
        "The model's loads draw next to no kvar, so the measured kvar was shared among them in"
        " proportion to their kW."
    )
    return _GIVEN_PF


def _method(request: AllocateLoads, meter: Meter, scaled: int) -> str:
    names = {
        unit: "amperes" if unit == "A" else unit for unit in (*request.totals, *request.spreads)
    }
    text = f"{scaled:,} load{'s were' if scaled > 1 else ' was'} scaled to the measured"
    text += f" {' and '.join(names.values())} at {meter.label}"
    text += ", phase by phase." if request.spreads else "."
    if kept := len(request.circuit.loads) - scaled:
        text += (
            f" {kept:,} that {'are' if kept > 1 else 'is'} fixed, or not behind the meter, kept the"
            " model's own values."
        )
    return text

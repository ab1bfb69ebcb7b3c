"""The steps of a study's horizon, and where the load at each one comes from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeVar

import numpy as np

from varplan.core.feeder.assumed_shapes import (
    LIGHT_DAY,
    PEAK_DAY,
    AssumedShapes,
    assume_shapes,
    assume_sun,
)
from varplan.core.feeder.coverage import Season, missing_seasons, seasons_beside_peak_day
from varplan.models.case import Case
from varplan.models.circuit import Circuit, Floats, Ints, Shape
from varplan.models.errors import InputError
from varplan.models.prices import UNDATED
from varplan.models.profile import Profile
from varplan.models.study import Study

Shaped = Literal["daily", "yearly"]
Error = TypeVar("Error", bound=Exception)
HOURS_PER_YEAR = 8760
_HOURS_PER_LEAP_YEAR = 8784
_MOST_SHAPE_STEPS = 31 * 24
_FINEST_STEP_MINUTES = 5
_HOURLY_ERROR_ALLOWED = 0.05


@dataclass(frozen=True)
class Horizon:
    """A step at hour h on the engine's clock stands for the time that ends at h."""

    mode: Literal["snap", "daily", "yearly"]
    description: str
    hours: Floats | None
    """The clock at each step that is solved. None for a snapshot."""
    weights_h: Floats
    """The hours that each of those steps stands for."""
    year_scale: float
    """From energy over the horizon to energy in a year."""
    step_h: float = 1.0
    profile: Profile | None = None
    chronological: bool = True
    warnings: tuple[str, ...] = ()
    repeat_h: float = 0.0
    """The length of a horizon of whole days that comes round again and again. Otherwise zero."""
    assumed: bool = False
    """The load follows the built-in typical cycle, and nothing of the user's."""
    assumed_shapes: AssumedShapes = AssumedShapes()  # noqa: RUF009  # it is immutable
    allocates: bool = False
    """Whether the loads are to be scaled to the profile's readings."""
    has_one_day: bool = False
    """Whether the model's shapes make every day the same."""
    estimates_seasons: bool = False
    """Whether the seasons that it lacks are to be allowed for."""
    prices: Floats | None = None
    """Of energy, by step, if they go by time."""
    part_of: "tuple[Horizon, Ints] | None" = None
    """If it is only some days of a horizon, which stand for all: that, and their steps in it."""

    @property
    def whole(self) -> "Horizon":
        """Itself, or the horizon of which it is some days."""
        return self.part_of[0] if self.part_of else self

    def condensed(self, steps: Ints, weights: Floats) -> "Horizon":
        """Each of these steps stands for so many."""
        if self.hours is None or len(steps) == len(self.hours):
            return self
        return replace(
            self,
            hours=self.hours[steps],
            weights_h=self.weights_h[steps] * weights,
            prices=None if self.prices is None else self.prices[steps],
            repeat_h=0.0,
            part_of=(self, steps),
        )

    def starts_s(self) -> Floats:
        """By step, its start on the local clock, in seconds from UNDATED."""
        if self.part_of:
            return self.part_of[0].starts_s()[self.part_of[1]]
        if self.hours is None or not (self.profile and self.profile.start):
            return np.zeros(1) if self.hours is None else (self.hours - self.step_h) * 3600
        steps = np.arange(len(self.hours))
        moved = sum(seconds * (steps >= first) for first, seconds in self.profile.clock_changes)
        return (self.profile.start - UNDATED).total_seconds() + steps * self.step_h * 3600 + moved

    def clock_h(self) -> Floats:
        """By step, the time of day at its middle."""
        return (self.starts_s() / 3600 + self.step_h / 2) % 24

    def months(self) -> Ints:
        """By step, from 1 for January."""
        starts = np.datetime64(UNDATED, "s") + np.rint(self.starts_s()).astype(np.int64)
        months: Ints = starts.astype("datetime64[M]").astype(np.int64) % 12 + 1
        return months if self.chronological else np.ones(len(months), int)

    @property
    def is_a_year(self) -> bool:
        return self.chronological and self.whole.weights_h.sum() >= HOURS_PER_YEAR - 24

    @cached_property
    def seasons(self) -> tuple[Season, ...]:
        """The estimated peak and light seasons, if the horizon does not hold them."""
        if not self.estimates_seasons:
            return ()
        if self.profile:
            return missing_seasons(self.profile, self.engine_steps)
        return seasons_beside_peak_day()

    @property
    def start_h(self) -> float:
        hours = self.whole.hours
        return 0.0 if hours is None else round(float(hours[0]) - self.step_h, 9)

    @property
    def engine_steps(self) -> int:
        return round(float(self.whole.weights_h.sum()) / self.step_h)

    def hour(self, step: int) -> float | None:
        return None if self.hours is None else float(self.hours[step])

    def annual_kwh(self, kw: Floats) -> float:
        return float(self.weights_h @ kw) * self.year_scale

    def days(self) -> Ints:
        """The day of each step, from 0."""
        if self.hours is None or not self.chronological:
            return np.zeros(len(self.weights_h), int)
        return ((self.hours - self.step_h / 2) // 24 - self.start_h // 24).astype(int)

    def when(self, step: int) -> str:
        if self.part_of:
            return self.part_of[0].when(int(self.part_of[1][step]))
        if self.hours is None:
            return "the snapshot"
        text = f"hour {self.hours[step]:g}"
        if self.profile and (moment := self.profile.file_time(step)):
            text += f" ({moment:%Y-%m-%d %H:%M})"
        return text


def with_reading(error: Error, horizon: Horizon) -> Error:
    """Add how the profile was read. That is a likely cause, and nothing else would show it."""
    if horizon.profile and horizon.profile.reading:
        error.add_note(f"Profile: {horizon.profile.reading}")
        for warning in horizon.profile.warnings:
            error.add_note(f"Warning: {warning}")
    return error


def first_few(names: Sequence[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5:,} more" if len(names) > 5 else "")


def make_horizon(study: Study, circuit: Circuit, case: Case, profile: Profile | None) -> Horizon:
    name, estimates = case.name, study.seasons == "estimate"
    if (profile or study.load_levels) and not any(load.follows_shapes for load in circuit.loads):
        raise InputError(
            f"No load of {name} can follow a profile: it has none, or all have status=fixed."
            " Give them status=variable."
        )
    if profile:
        horizon = _from_profile(study, circuit, profile, case.translated)
        return replace(horizon, estimates_seasons=estimates)
    if study.load_levels:
        return _from_levels(study, circuit)
    if study.horizon == "snapshot":
        return _snapshot(study)
    if study.horizon != "auto":
        return _from_shapes(study.horizon, circuit, name, one_day=True)
    loads = [load for load in circuit.loads if load.follows_shapes]
    if any(load.own_yearly for load in loads):
        return _from_shapes("yearly", circuit, name)
    if any(load.daily for load in loads):
        horizon = _from_shapes("daily", circuit, name)
        # Shapes of several days are taken to hold the seasons that their author wants studied.
        return replace(horizon, estimates_seasons=estimates and horizon.days()[-1] == 0)
    if loads:
        return _typical_days(study, circuit, case)
    if shaped := shaped_horizons(circuit):
        return _from_shapes(shaped[0], circuit, name)
    warning = (
        "No load can vary: the model has none, or all have status=fixed. So the study is of one"
        " load level. Give the loads status=variable to study them over time."
    )
    return replace(_snapshot(study), warnings=(warning,))


def _typical_days(study: Study, circuit: Circuit, case: Case) -> Horizon:
    """A peak day and a light day, hour by hour, each standing for half of the year."""
    values = PEAK_DAY + LIGHT_DAY
    warning = (
        "The model has no load shapes, so a typical load cycle is assumed: a peak day that reaches"
        f" the model's load, and a light day that falls to {min(values):.0%} of it (loss factor"
        f" {np.mean(np.square(values)):.2f}). Bring the feeder's own load with --profile FILE."
    )
    own_span = study.model_copy(update={"horizon": "auto"})
    return replace(
        _from_profile(own_span, circuit, Profile(values, warnings=(warning,)), case.translated),
        description="an assumed load cycle of a peak day and a light day, in 48 one-hour steps",
        assumed=True,
    )


def _snapshot(study: Study) -> Horizon:
    hours = HOURS_PER_YEAR * study.loss_factor
    return Horizon("snap", "one load level", None, np.ones(1), hours, chronological=False)


def shaped_horizons(circuit: Circuit) -> tuple[Shaped, ...]:
    horizons: tuple[Shaped, ...] = "daily", "yearly"
    return tuple(horizon for horizon in horizons if circuit.shapes[horizon])


def _from_shapes(horizon: Shaped, circuit: Circuit, name: str, *, one_day: bool = False) -> Horizon:
    if horizon not in (shaped := shaped_horizons(circuit)):
        other = f", use --horizon {shaped[0]}" if shaped else ""
        raise InputError(
            f"{name} has no {horizon} load shapes that vary, so --horizon {horizon} would repeat"
            f" one load level. Give its loads {horizon}= shapes{other}, or bring a --profile FILE."
        )
    assumed = assume_shapes(circuit, horizon, one_day=one_day)
    cycled = set(assumed.loads)
    flat = [
        load.kw
        for load in circuit.loads
        if not (load.follows_shapes and getattr(load, horizon)) and load.name not in cycled
    ]
    warnings = _constant_loads(flat, circuit, f"have no {horizon} shape, or status=fixed")
    warnings += _constant_generation(circuit, horizon, assumed)
    shapes = circuit.shapes[horizon]
    span_h, step_h = _daily_grid(shapes) if horizon == "daily" else (HOURS_PER_YEAR, 1.0)
    if horizon == "daily":
        span_h = max(span_h, len(assumed.cycle))
    warnings += _partly_used(shapes, horizon, span_h, step_h)
    steps = round(span_h / step_h)
    span = {24: "a day", HOURS_PER_YEAR: "a year"}.get(span_h, f"{span_h // 24} days")
    length = "one-hour" if step_h == 1 else f"{step_h * 60:g}-minute"
    return Horizon(
        horizon,
        f"{span} of {steps:,} {length} steps, on the model's shapes",
        np.arange(1.0, steps + 1) * step_h,
        np.full(steps, step_h),
        HOURS_PER_YEAR / span_h,
        step_h,
        warnings=tuple(warnings),
        repeat_h=_repeat_h(span_h, [len(assumed.cycle) or 24, *(s.span_h for s in shapes)]),
        assumed_shapes=assumed,
        has_one_day=span_h == 24 or max([len(assumed.cycle), *(s.span_h for s in shapes)]) <= 24,
    )


def _daily_grid(shapes: Sequence[Shape]) -> tuple[int, float]:
    """The hours to cover and the step: whole shapes, if that is needed and not too long."""
    spans = [round(shape.span_h) for shape in shapes if _divides(24, shape.span_h)]
    spans = [24, *(span for span in spans if span <= _MOST_SHAPE_STEPS)]
    span_h = math.lcm(*spans) if math.lcm(*spans) <= _MOST_SHAPE_STEPS else max(spans)
    if np.mean([s.hourly_error * (s.span_h >= 24) for s in shapes]) <= _HOURLY_ERROR_ALLOWED:
        return span_h, 1.0
    minutes = round(60 * min(shape.interval_h for shape in shapes), 3)
    fits = minutes >= _FINEST_STEP_MINUTES and span_h * 60 / minutes <= _MOST_SHAPE_STEPS
    return span_h, minutes / 60 if fits and _divides(minutes, 60) else 1.0


def _partly_used(shapes: Sequence[Shape], horizon: Shaped, span_h: int, step_h: float) -> list[str]:
    warnings = []
    if horizon == "yearly" and (short := [s.name for s in shapes if s.span_h < HOURS_PER_YEAR - 1]):
        warnings.append(f"Load shapes shorter than a year are repeated: {first_few(short)}.")
    if long := [shape for shape in shapes if shape.span_h > span_h + 1e-3]:
        remedy = " --horizon yearly covers more." if horizon == "daily" else ""
        warnings.append(
            f"Only the first {span_h:,} hours are used of shapes that cover up to"
            f" {max(shape.span_h for shape in long):,.0f}:"
            f" {first_few([shape.name for shape in long])}.{remedy}"
        )
    if fine := [shape.name for shape in shapes if 0 < shape.interval_h < 0.999 * step_h]:
        warnings.append(
            f"Shapes finer than an hour are read once an hour: {first_few(fine)}. What happens"
            " between is missed. A --profile is solved at its own steps."
        )
    return warnings


def _divides(part: float, whole: float) -> bool:
    return 0 < part <= whole + 1e-3 and abs(whole - part * round(whole / part)) < 1e-3


def _repeat_h(span_h: float, shape_spans_h: Sequence[float]) -> float:
    whole_days = _divides(24, span_h) and span_h <= _MOST_SHAPE_STEPS
    return span_h if whole_days and all(_divides(part, span_h) for part in shape_spans_h) else 0.0


def _is_one_year(span_h: float) -> bool:
    return HOURS_PER_YEAR <= span_h <= _HOURS_PER_LEAP_YEAR


def _from_profile(study: Study, circuit: Circuit, profile: Profile, translated: bool) -> Horizon:
    step_h, points = profile.step_minutes / 60, len(profile.kw_multipliers)
    steps, warnings = points, list(profile.warnings)
    if study.horizon == "daily":
        steps = round(24 / step_h)
    elif study.horizon == "yearly" and not _is_one_year(points * step_h):
        steps = round(HOURS_PER_YEAR / step_h)
    if steps != points:
        warnings.append(
            f"The profile covers {points * step_h:,g} hours, and was"
            f" {'cut' if steps < points else 'repeated'} to fit --horizon {study.horizon}."
        )
    if min(profile.kw_multipliers) == max(profile.kw_multipliers):
        warnings.append("The profile is flat: every step has the same load.")
    warnings += _fixed_loads(circuit)
    assumed = assume_sun(circuit, "yearly")
    if not translated:
        warnings += _constant_generation(circuit, "yearly", assumed)
    allocates = profile.measured is not None if study.allocate is None else study.allocate
    start, span_h = profile.start, steps * step_h
    offset = round((start.hour + start.minute / 60) / step_h) if start else 0
    days_before = start.timetuple().tm_yday - 1 if start else 0
    if allocates and any(s.span_h > 7 * 24 for s in circuit.supply_shapes["yearly"]):
        # Or the readings of July would be matched against the sun of January.
        offset += round(days_before * 24 / step_h)
    elif days_before and any(unit.yearly for unit in circuit.generation):
        warnings.append("Generation shapes start at their own first day, not the profile's date.")
    return Horizon(
        "yearly",
        f"a profile of {steps:,} steps of {profile.step_minutes:g} minutes",
        (offset + np.arange(1.0, steps + 1)) * step_h,
        np.full(steps, step_h),
        1.0 if _is_one_year(span_h) else HOURS_PER_YEAR / span_h,
        step_h,
        profile,
        warnings=tuple(warnings),
        repeat_h=_repeat_h(
            span_h, [points * step_h, *(shape.span_h for shape in circuit.supply_shapes["yearly"])]
        ),
        assumed_shapes=assumed,
        allocates=allocates,
    )


def _from_levels(study: Study, circuit: Circuit) -> Horizon:
    """The levels follow one another, hour by hour. Solving each once gives the same."""
    spans = np.array([level.hours for level in study.load_levels], float)
    multipliers = np.repeat([level.multiplier for level in study.load_levels], spans.astype(int))
    total = len(multipliers)
    hours, warnings = np.cumsum(spans) - spans + 1, _fixed_loads(circuit)
    timed = circuit.keeps_time or circuit.control_mode == "timed"
    if timed or circuit.supply_shapes["yearly"]:
        hours, spans = np.arange(1.0, total + 1), np.ones(total)
        warnings.append(
            "The source, generation, storage or controls of the model vary with time, so the load"
            " levels were laid end to end from the start of the year. A profile would pair them"
            " better."
        )
    if total < HOURS_PER_YEAR:
        warnings.append(f"The load levels cover {total:,} hours, and are scaled up to a year.")
    return Horizon(
        "yearly",
        f"{len(study.load_levels)} load levels over {total:,} hours",
        hours,
        spans,
        max(1.0, HOURS_PER_YEAR / total),
        profile=Profile(tuple(multipliers.tolist())),
        chronological=False,
        warnings=tuple(warnings),
    )


def _fixed_loads(circuit: Circuit) -> list[str]:
    fixed = [load.kw for load in circuit.loads if not load.follows_shapes]
    return _constant_loads(fixed, circuit, "have status=fixed")


def _constant_loads(kw: Sequence[float], circuit: Circuit, reason: str) -> list[str]:
    text = f"{len(kw):,} of {len(circuit.loads):,} loads ({sum(kw):,.0f} kW) {reason}"
    return [f"{text}, and stay constant."] if kw else []


def _constant_generation(circuit: Circuit, horizon: str, assumed: AssumedShapes) -> list[str]:
    sunned = set(assumed.pv)
    flat = [
        unit.name
        for unit in circuit.generation
        if not (getattr(unit, horizon) or unit.name.startswith("Storage.") or unit.name in sunned)
    ]
    text = f"{len(flat)} generators or PV systems, such as {''.join(flat[:1])}, have no shape"
    return [f"{text} for this horizon. They give the same output day and night."] if flat else []

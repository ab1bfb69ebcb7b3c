"""A load profile brought to a study."""

from dataclasses import dataclass
from datetime import datetime, timedelta

Phases = tuple[tuple[float, ...], ...]
"""No series, one for the whole feeder, or one each for phases A, B and C. Each runs over steps."""


@dataclass(frozen=True)
class Measured:
    """What a meter read, with its gaps filled. Power that flows to the loads is positive."""

    kw: Phases = ()
    kvar: Phases = ()
    amps: Phases = ()
    """A single series is the mean of the phases."""
    kva: Phases = ()
    is_reversed: bool = False
    """The file's kW were nearly all negative, so its kW and kvar have changed sign."""


@dataclass(frozen=True)
class LoadGroup:
    """Loads that allocation gave one shape. The multipliers run over the horizon's steps."""

    phase: str
    """a, b or c. Empty for loads that follow the whole feeder."""
    loads: tuple[str, ...]
    """With their class, and quoted where an OpenDSS command needs it."""
    kw_multipliers: tuple[float, ...]
    kvar_multipliers: tuple[float, ...]
    given_pf: float | None = None
    """For a model whose loads have no kvar to scale: the power factor at multipliers of 1."""
    given_kvar: tuple[float, ...] = ()
    """By load, the kvar that goes with `given_pf`."""


@dataclass(frozen=True)
class Profile:
    """Evenly spaced multipliers on every load, with no gaps."""

    kw_multipliers: tuple[float, ...]
    kvar_multipliers: tuple[float, ...] | None = None
    """None if kvar follows kW."""
    step_minutes: float = 60.0
    start: datetime | None = None
    """The first row's local time, if the file has timestamps."""
    peak_kw: float | None = None
    """The measured kW that became a multiplier of 1. None if the file held multipliers."""
    peak_kvar: float | None = None
    """Likewise."""
    warnings: tuple[str, ...] = ()
    reading: str = ""
    """One line: which columns were used as what, with the unit, step and span, and which not."""
    bad_readings: tuple[str, ...] = ()
    """A sentence for each kind that was found: where, and what was done."""
    doubts: tuple[str, ...] = ()
    """Readings that were kept, and may not be the feeder's own. They count in the verdict."""
    measured: Measured | None = None
    """None if the file held multipliers."""
    allocated: tuple[LoadGroup, ...] = ()
    """Once loads are allocated, these take the place of the multipliers on every load."""
    unmetered: tuple[str, ...] = ()
    """Loads with no shape that are not behind the meter. They follow the allocated loads' curve."""
    clock_changes: tuple[tuple[int, int], ...] = ()
    """Each step at which daylight saving moves the file's clock, and by how many seconds."""
    utc_offset_s: int | None = None
    """Of `start`, if the file states one."""
    filled: tuple[tuple[int, int], ...] = ()
    """The first step of each run that was filled in and not read, and the step after its last."""

    def file_time(self, step: int) -> datetime | None:
        """When a step starts, as the file writes it. A repeated profile starts again."""
        step %= len(self.kw_multipliers)
        moved_s = sum(seconds for first, seconds in self.clock_changes if first <= step)
        return self.start and self.start + timedelta(
            minutes=step * self.step_minutes, seconds=moved_s
        )

"""A load profile brought to a study."""

from dataclasses import dataclass
from datetime import datetime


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

"""The price of energy by time, and the bill that a plan changes."""

from dataclasses import dataclass
from datetime import datetime

from varplan.models.bank import Record

UNDATED = datetime(2001, 1, 1)
"""Where times with no date are counted from: a Monday, in a year of 365 days."""
MONTHS = (
    *("January", "February", "March", "April", "May", "June", "July", "August", "September"),
    *("October", "November", "December"),
)


@dataclass(frozen=True)
class Prices:
    per_kwh: tuple[float, ...]
    """NaN in a long gap."""
    starts_s: tuple[int, ...]
    """Of each, on the local clock, from UNDATED."""
    step_s: int
    has_dates: bool
    warnings: tuple[str, ...] = ()
    utc_offset_s: int | None = None
    """Of the first time, if the file states one."""


class BillLine(Record):
    """In a year. What the utility receives is negative."""

    name: str
    base: float
    plan: float
    base_by_month: tuple[float, ...] = ()
    plan_by_month: tuple[float, ...] = ()
    """From January, where a whole year was solved."""

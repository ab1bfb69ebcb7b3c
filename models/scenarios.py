"""Emergencies and later years: as a user states them, and as reported."""

from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from varplan.models.bank import NonNegative, Record


class ScenarioSpec(Record):
    """A [[scenario]] table: an emergency, or with `from_year` a lasting change."""

    name: str = Field(min_length=1, max_length=80)
    script: Path
    """OpenDSS commands that run after the model."""
    limits: Literal["emergency", "normal"] = "emergency"
    load: float = Field(1.0, gt=0, le=3)
    """Of the year's peak."""
    hours: NonNegative = Field(0.0, le=4380)
    """In a year, for its share of the losses."""
    from_year: int | None = Field(None, ge=1, le=50)

    @model_validator(mode="before")
    @classmethod
    def _named(cls, given: Any) -> Any:
        given = {"script": given} if isinstance(given, str | Path) else given
        if isinstance(given, dict) and isinstance(given.get("script"), str | Path):
            return {"name": Path(given["script"]).stem[:80], **given}
        return given

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        if self.from_year and (self.load != 1 or self.hours):
            raise ValueError("a lasting change takes no load and no hours. Leave those out.")
        return self

    def __str__(self) -> str:
        return self.name + f" (from year {self.from_year})" * bool(self.from_year)


class YearReport(Record):
    """One year of a study of growth. Each pair is with nothing done, and with the plan."""

    year: int
    load_pct: float
    """Of today's, by growth alone."""
    installed_cost: float
    """Of what is built in that year."""
    annual_saving: float
    """Net of the yearly cost of all that is built by then."""
    service_vmin_pu: tuple[float, float]
    violation_kw: tuple[float, float]
    overloads: tuple[int, int]
    estimated: bool
    """Solved on representative days, not at every step."""


class Headroom(Record):
    """How much more load the feeder can take at its peak. It is an estimate, to about a point."""

    load_pct: float | None
    """Negative if it has too much already. None if it breaks a limit even at light load."""
    bound: str
    """What gives way. Empty if nothing does, as far as was tried."""

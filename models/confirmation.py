"""A run's figures, beside those that EPRI's own OpenDSS gives for its export."""

from pydantic import computed_field

from varplan.models.bank import Record

TOLERANCE_PCT = 0.1


class ComparedFigure(Record):
    """One figure from both engines. All three numbers are in `unit`."""

    name: str
    unit: str
    varplan: float
    """As result.json holds it."""
    epri: float
    allowed: float
    """The largest difference that counts as agreement."""

    @computed_field  # type: ignore[prop-decorator]
    @property
    def agrees(self) -> bool:
        return abs(self.epri - self.varplan) <= self.allowed


class Confirmation(Record):
    """What `varplan confirm` found."""

    engine: str
    """EPRI's name for its engine and version."""
    horizon: str
    tolerance_pct: float
    figures: tuple[ComparedFigure, ...]
    problems: tuple[str, ...] = ()
    """What EPRI's engine refused, or could not solve."""
    warnings: tuple[str, ...] = ()
    """What it objected to in the export, and passed over."""

    @computed_field  # type: ignore[prop-decorator]
    @property
    def agrees(self) -> bool:
        return not self.problems and all(figure.agrees for figure in self.figures)

"""What a fleet found: little enough about each feeder that thousands fit in memory."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from varplan.models.bank import BankSpec, Record, plan_text
from varplan.models.result import Result


class Alternative(Record):
    """A plan that a budget may choose. It was solved at every step, and is within the limits."""

    banks: tuple[BankSpec, ...]
    installed_cost: float
    annual_saving: float
    loss_saved_kw: float
    annual_loss_saved_kwh: float


class Summary(NamedTuple):
    """From a feeder's result.json."""

    banks: str
    bank_count: int
    kvar: float
    annual_saving: float
    installed_cost: float
    payback_years: float | None
    base_loss_kw: float
    loss_kw: float
    annual_loss_saved_kwh: float
    vmin_pu: float
    vmax_pu: float
    within_limits: bool
    failed_checks: tuple[str, ...]
    warnings: int
    illustrative_prices: tuple[str, ...]

    @classmethod
    def of(cls, result: Result) -> "Summary":
        return cls(
            banks=plan_text(result.banks),
            bank_count=len(result.banks),
            kvar=sum(bank.kvar for bank in result.banks),
            annual_saving=result.economics.annual_saving,
            installed_cost=result.economics.installed_cost,
            payback_years=result.economics.payback_years,
            base_loss_kw=result.base.loss_kw,
            loss_kw=result.plan.loss_kw,
            annual_loss_saved_kwh=result.base.annual_loss_kwh - result.plan.annual_loss_kwh,
            vmin_pu=result.plan.vmin_pu,
            vmax_pu=result.plan.vmax_pu,
            within_limits=result.within_limits,
            failed_checks=tuple(check.name for check in result.checks if not check.passed),
            warnings=len(result.warnings),
            illustrative_prices=result.economics.illustrative_prices,
        )


@dataclass
class FeederResult:
    case: str
    name: str
    """Of its run folder."""
    summary: Summary | None = None
    cause: str = ""
    """Why it has no summary."""
    kept: bool = False
    """Its folder was already up to date."""
    unconstrained: Alternative | None = None
    """Under a budget, what it would be given if there were none."""


@dataclass(frozen=True)
class Fleet:
    feeders: tuple[FeederResult, ...]
    budget: float | None
    currency: str
    by_losses: bool
    """Whether the studies minimise losses, not cost."""

    @property
    def failed(self) -> list[FeederResult]:
        return [feeder for feeder in self.feeders if feeder.summary is None]

    @property
    def ranked(self) -> list[tuple[FeederResult, Summary]]:
        """The feeders that have a plan, from the one that saves the most."""
        planned = [(feeder, feeder.summary) for feeder in self.feeders if feeder.summary]
        measure = "annual_loss_saved_kwh" if self.by_losses else "annual_saving"
        return sorted(planned, key=lambda pair: -getattr(pair[1], measure))

    def total(self, figure: str) -> float:
        return math.fsum(getattr(f.summary, figure) for f in self.feeders if f.summary)

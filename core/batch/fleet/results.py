"""What a fleet found: little enough about each feeder that thousands fit in memory."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from pydantic import BaseModel

from varplan.core.planning.decision_space import Spec
from varplan.core.runs.plans import NOTHING, banks_text, changes_of, changes_text
from varplan.models.actions import ActionSpec
from varplan.models.bank import BankSpec, Record
from varplan.models.result import Result, Verdict
from varplan.models.study import Study

Plan = tuple[Spec, ...]


class Alternative(Record):
    """A plan that a budget may choose. It was solved at every step, and is within the limits."""

    banks: tuple[BankSpec, ...]
    installed_cost: float
    annual_saving: float
    loss_saved_kw: float
    annual_loss_saved_kwh: float
    actions: tuple[ActionSpec, ...] = ()
    annual_repair_value: float = 0.0
    """The violation price on the load that it brings within the limits. It is no saving."""

    @property
    def plan(self) -> Plan:
        return (*self.banks, *self.actions)


class Search(BaseModel):
    """What the searches of a feeder's own study gave. Any budget can choose from it."""

    made_from: str = ""
    alternatives: tuple[Alternative, ...] | None = None
    budgets: tuple[float, ...] = ()
    """Those that were too small for its best plan, and that it has been searched under."""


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
    verdict: Verdict
    actions: str
    """The changes to its own banks and regulators."""
    action_count: int
    base_service_violations: int | None
    service_violations: int | None
    jobs: tuple[str, ...]
    """Each new bank and each change, in a sentence."""

    @classmethod
    def of(cls, result: Result, study: Study) -> "Summary":
        changes = changes_of(result)
        return cls(
            verdict=result.verdict,
            actions=changes_text(changes) or NOTHING,
            action_count=len(changes),
            base_service_violations=result.base.service_violations,
            service_violations=result.plan.service_violations,
            jobs=tuple(action.summary for action in result.actions_now),
            banks=banks_text(result.banks, study.mode) or NOTHING,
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
    """One feeder of a fleet."""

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
    """A finished fleet, with its feeders in the order in which they were given."""

    folder: Path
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

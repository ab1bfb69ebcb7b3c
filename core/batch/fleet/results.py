"""What a fleet found: little enough about each feeder that thousands fit in memory."""

import math
from dataclasses import dataclass
from pathlib import Path

from pydantic import BaseModel

from varplan.core.planning.decision_space import Spec
from varplan.core.runs.plans import NOTHING, banks_text, changes_of, changes_text
from varplan.models.actions import ActionSpec
from varplan.models.bank import BankSpec, Record
from varplan.models.result import Result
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


class Summary:
    """From a feeder's result.json. Most of its attributes are columns of fleet.csv."""

    def __init__(self, result: Result, study: Study) -> None:
        base, plan, economics = result.base, result.plan, result.economics
        changes = changes_of(result)
        self.verdict = result.verdict
        self.jobs = tuple(action.summary for action in result.actions_now)
        self.banks = banks_text(result.banks, study.mode) or NOTHING
        self.bank_count = len(result.banks)
        self.kvar = sum(bank.kvar for bank in result.banks)
        self.actions = changes_text(changes) or NOTHING
        """The changes to its own banks and regulators."""
        self.action_count = len(changes)
        self.annual_saving = economics.annual_saving
        self.installed_cost = economics.installed_cost
        self.payback_years = economics.payback_years
        self.illustrative_prices = economics.illustrative_prices
        self.base_loss_kw, self.loss_kw = base.loss_kw, plan.loss_kw
        self.annual_loss_saved_kwh = base.annual_loss_kwh - plan.annual_loss_kwh
        self.vmin_pu, self.vmax_pu = plan.vmin_pu, plan.vmax_pu
        self.base_service_violations = base.service_violations
        self.service_violations = plan.service_violations
        self.within_limits = result.within_limits
        self.failed_checks = tuple(check.name for check in result.checks if not check.passed)
        self.warnings = len(result.warnings)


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

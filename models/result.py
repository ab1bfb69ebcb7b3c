"""What a run found. `Result` is result.json."""

from typing import Literal

from pydantic import Field

from varplan.models.actions import ActionSpec, PlannedAction
from varplan.models.allocation import AllocationReport
from varplan.models.bank import Bank, BankSpec, Record
from varplan.models.equipment import ExistingBankReport, RegulatorReport
from varplan.models.faults import ModelFault
from varplan.models.outages import BankOutage
from varplan.models.potential import Potential
from varplan.models.prices import BillLine
from varplan.models.scenarios import Headroom, YearReport
from varplan.models.study import FORMAT_VERSION, CheckName, SearchName

StopReason = Literal[
    "generations", "stagnation", "diversity", "target", "time", "solves", "exhausted"
]
Verdict = Literal["build", "review", "hold", "none"]


class Figures(Record):
    """One circuit over the study's whole horizon."""

    loss_kw: float
    """The highest total circuit loss of any step."""
    loss_kwh: float | None
    """Over the simulated horizon. None for a snapshot."""
    vmin_pu: float
    vmax_pu: float
    annual_cost: float
    """Of the losses and the new banks."""
    annual_loss_kwh: float
    annual_source_kwh: float | None
    source_kw: float
    """The highest of any step, as is `source_kva`."""
    source_kva: float
    min_source_pf: float
    vmin_bus: str
    vmax_bus: str
    max_loading_pct: float
    voltage_violations: int
    """Nodes outside vmin and vmax at any step."""
    overloads: int
    """Lines and transformers above their normal rating at any step."""
    hunting_hours: tuple[float, ...] = ()
    """Steps at which controls did not settle, in hours on the engine's clock."""
    rough_hours: tuple[float, ...] = ()
    """Steps that converge only to a loose tolerance, because a load's model jumps there."""
    service_violations: int | None = None
    """Nodes that a load is connected to, outside their limits at any step.

    This and the next four are None where a stored run did not record them.
    """
    violation_kw: float | None = None
    """The load on those nodes."""
    service_vmin_pu: float | None = None
    service_vmax_pu: float | None = None
    source_kwh: float | None = None
    """Over the simulated horizon. A snapshot counts as one hour."""
    max_unbalance_pct: float | None = None
    """Negative- over positive-sequence voltage. None if there is no three-phase primary bus."""
    max_thd_pct: float | None = None
    """Of the voltage at a primary bus. None if harmonics were not solved."""


class Economics(Record):
    currency: str
    installed_cost: float
    annual_loss_saving: float
    """The fall in the yearly cost of losses."""
    annual_bank_cost: float
    annual_saving: float
    """The first, less the second."""
    payback_years: float | None
    """None if the plan has no cost, or never pays back."""
    net_present_value: float
    released_kva: float
    """The fall in the peak apparent power at the source."""
    source_kw_change: float
    annual_source_kwh_change: float | None
    annual_loss_kwh_change: float
    illustrative_prices: tuple[str, ...]
    """The settings that were left at varplan's example prices."""
    annual_maintenance: float = 0.0
    """It is part of `annual_bank_cost`."""
    annual_capacity_value: float = 0.0
    """Of the released kVA. It is part of `annual_saving`."""
    annual_customer_kwh_change: float | None = None
    """In the energy that loads draw, which follows their voltage. None for a snapshot."""
    customer_kwh_is_net: bool = False
    """Whether it also holds any change in what their generators give, with the other sign."""
    annual_customer_energy_cost: float | None = None
    """That change at the energy price. Only the energy objective counts it in the saving."""
    annual_repair_value: float = 0.0
    """The violation price on the load brought within limits. It is never part of the saving."""
    cvr_factor: float | None = None
    """Percent of energy that the model's loads shed for each percent of voltage."""
    annual_saving_range: tuple[float, float] | None = None
    """The least and the most, with the load anywhere in its margin."""
    annual_reactive_saving: float = 0.0
    """The fall in the charge for a low power factor. It is part of `annual_saving`."""
    annual_revenue_change: float = 0.0
    """In sales at the retail price, if the study has one. It is part of `annual_saving`."""
    annual_curtailment_cost: float = 0.0
    """Of the energy that inverters give up for their vars. It is taken off `annual_saving`."""
    break_even_energy_price_pct: float | None = None
    """The change in the price of energy at which the plan just pays. None if there is none."""
    break_even_installed_cost: float | None = None
    """What the plan could cost, and just pay."""


class CurvePoint(Record):
    """The best plan found with exactly this many banks."""

    bank_count: int
    banks: tuple[BankSpec, ...]
    loss_kw: float
    annual_loss_kwh: float
    annual_saving: float
    installed_cost: float
    estimated: bool
    """Solved at the representative periods or days, not at every step."""
    actions: tuple[ActionSpec, ...] = ()
    """What else that plan does."""


class Alternative(Record):
    """Another whole plan, to hold the chosen one against."""

    banks: tuple[BankSpec, ...]
    actions: tuple[ActionSpec, ...]
    installed_cost: float
    annual_saving: float
    loss_kw: float
    annual_loss_kwh: float
    violation_kw: float
    service_violations: int
    estimated: bool
    """Solved at the representative periods or days, not at every step."""
    rejected_because: str = ""
    summaries: tuple[str, ...] = ()
    """What to do, in a sentence for each action."""


class OverTime(Record):
    """How the plan of a snapshot study fares as the load varies. It is an estimate."""

    horizon: str
    annual_saving: float | None
    """None if it does not solve."""
    new_voltage_violations: int
    survives: bool
    message: str


class Check(Record):
    name: CheckName
    passed: bool
    enforced: bool
    value: float | None
    """The worst found. None if the check does not apply to this plan."""
    limit: float
    unit: str
    message: str
    details: dict[str, float | list[float]] = Field(default_factory=dict)
    fails_today: bool = False
    """The feeder fails it with no plan. A plan then passes, unless it makes it worse."""
    value_today: float | None = None
    element: str = ""
    """Where the worst value is: an element with its class, or a bus."""
    margin: float | None = None
    """How far the plan is from failing, in `unit`: below zero it fails. None with no `value`."""

    @property
    def warns(self) -> bool:
        """Resonant orders are only information, unless the user enforces them."""
        return not self.passed and not self.informs

    @property
    def informs(self) -> bool:
        return self.name == "resonance" and not self.enforced


class Remedy(Record):
    """A place whose voltage or loading stays outside the limits, and what would cure it."""

    problem: Literal["low voltage", "high voltage", "overload"]
    cause: Literal["substation", "primary", "service transformer", "secondary"]
    """Where most of the voltage is lost, or the kind of element that is overloaded."""
    element: str
    loads: tuple[str, ...]
    load_kw: float
    worst: float
    """In per unit, or in percent of the rating."""
    cure: str


class ScenarioReport(Record):
    """An emergency, over the days of the peak and of the lightest load, against its own limits."""

    name: str
    base: Figures
    plan: Figures
    dead_buses: tuple[str, ...] = ()
    """Those that it de-energises."""
    notes: tuple[str, ...] = ()
    """Controls that work the wrong way in it, with the plan."""
    run_scripts: tuple[str, ...] = ()
    """In the run folder. Each reproduces one of its days with the plan."""


class Generation(Record):
    """The objective over one generation's plans, and the best plan so far."""

    generation: int
    best: float | None
    """The best so far within the limits."""
    mean: float | None
    std: float | None
    solves: int
    seconds: float


class Improvement(Record):
    """A moment at which a plan within the limits beat all before it."""

    generation: int
    solves: int
    seconds: float
    objective: float
    loss_kw: float


class SearchRecord(Record):
    method: SearchName | Literal["none"]
    solves: int = 0
    seconds: float = 0.0
    plans: int = 0
    workers: int = 1
    periods: int = 1
    rounds: int = 1
    """Searches made. There is another whenever the full run finds what the periods missed."""
    stopped_by: StopReason | None = None
    generation_found: int | None = None
    seconds_found: float | None = None
    objective_unit: str = ""
    history: tuple[Generation, ...] = ()
    improvements: tuple[Improvement, ...] = ()


class Result(Record):
    format_version: int = FORMAT_VERSION
    varplan_version: str
    case: str
    horizon: str
    """In words, such as 'a year of 8,760 steps'."""
    base: Figures
    plan: Figures
    without_existing: Figures | None = None
    """With the existing banks removed and no new ones, if the study removes them."""
    banks: tuple[Bank, ...]
    removed_banks: tuple[str, ...] = ()
    within_limits: bool
    economics: Economics
    saving_curve: tuple[CurvePoint, ...] = ()
    estimated_side_figures: bool = False
    """Whether the banks' contributions were solved at the representative periods alone."""
    checks: tuple[Check, ...]
    search: SearchRecord
    assumptions: tuple[str, ...]
    warnings: tuple[str, ...]
    """The weightiest first."""
    verdict: Verdict = "hold"
    """A plan is held until it has been judged."""
    verdict_reasons: tuple[str, ...] = ()
    """The points to check, what blocks the plan, or why nothing is worth changing."""
    model_faults: tuple[ModelFault, ...] = ()
    """What is plainly wrong with the model. With any, the verdict is never `build`."""
    actions: tuple[PlannedAction, ...] = ()
    """The whole plan, the new banks included."""
    voltage_limits: str = ""
    """In words, such as '0.95 to 1.05 pu at service nodes'."""
    existing_banks: tuple[ExistingBankReport, ...] = ()
    regulators: tuple[RegulatorReport, ...] = ()
    settings_only: Alternative | None = None
    """The best plan found that buys no bank, if the study may change existing equipment."""
    best_rejected: Alternative | None = None
    """If the plan is to change nothing: the best plan that does change something."""
    spending_levels: tuple[Alternative, ...] = ()
    """By rising cost, the plans found that do better than every cheaper one."""
    over_time: OverTime | None = None
    potential: Potential | None = None
    allocation: AllocationReport | None = None
    profile: str = ""
    """How the profile was read."""
    cures_without_margin: int = 0
    """Service nodes that the plan cures on the load studied, but not on a day a little worse."""
    bank_outages: tuple[BankOutage, ...] = ()
    remedies: tuple[Remedy, ...] = ()
    """For what is still outside the limits with the plan, the most load first."""
    bill: tuple[BillLine, ...] = ()
    scenarios: tuple[ScenarioReport, ...] = ()
    years: tuple[YearReport, ...] = ()
    holds_until_year: int | None = None
    """The last in which no limit that holds today with the plan has given way."""
    holds_until_because: str = ""
    headroom: tuple[Headroom, Headroom] | None = None
    """Today, and with the plan."""
    curtailed_kwh: dict[str, float] = Field(default_factory=dict)
    """In a year, by each plant whose inverters the plan sets."""

    @property
    def actions_now(self) -> tuple[PlannedAction, ...]:
        """Those of banks.dss, which the figures are for."""
        return tuple(action for action in self.actions if not action.year)


class JudgedPlan(Record):
    """One of many plans that a user asked about."""

    name: str
    banks: tuple[BankSpec, ...]
    failure: str = ""
    """Why it has no figures: it does not converge, or its controls hunt."""
    figures: Figures | None = None
    economics: Economics | None = None
    within_limits: bool = False
    actions: tuple[ActionSpec, ...] = ()
    objective: float | None = None
    """With the price of its violations, under --limits repair."""


class SeededRun(Record):
    """One search of an experiment, with its winner solved again from the exported files."""

    seed: int
    banks: tuple[Bank, ...]
    figures: Figures
    economics: Economics
    objective: float
    search: SearchRecord
    actions: tuple[ActionSpec, ...] = ()


class Inspection(Record):
    """The base case, before any plan."""

    format_version: int = FORMAT_VERSION
    case: str
    horizon: str
    base: Figures
    buses: int
    nodes: int
    loads: int
    load_kw: float
    load_kvar: float
    regulators: int
    meshed: bool
    shapes: tuple[str, ...]
    """The horizons for which the model has shapes."""
    existing_banks: tuple[dict[str, str | float | bool], ...]
    candidates: tuple[dict[str, str | float | int], ...]
    sizes_kvar: tuple[float, ...]
    warnings: tuple[str, ...]
    voltage_limits: str = ""
    model_faults: tuple[ModelFault, ...] = ()
    bank_reports: tuple[ExistingBankReport, ...] = ()
    regulator_reports: tuple[RegulatorReport, ...] = ()
    profile: str = ""
    """How the profile was read."""
    bad_readings: tuple[str, ...] = ()
    allocation: AllocationReport | None = None
    open_ties: tuple[str, ...] = ()

"""Set a study up: solve its base case, and list what may be built where."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from varplan.core.engine.client import EnginePool
from varplan.core.engine.requests import (
    OpenSolver,
    Simulate,
)
from varplan.core.feeder.export import ScriptWriter
from varplan.core.feeder.feeder import Feeder, solve_feeder, unsolved_base
from varplan.core.feeder.horizon import Horizon, make_horizon
from varplan.core.planning.candidates import Site
from varplan.core.planning.costs import loss_cost
from varplan.core.planning.decision_space import Action, DecisionSpace, Plan, make_decision_space
from varplan.core.planning.limits import Limits, enforced_limits
from varplan.core.progress import Progress
from varplan.models.bank import Bank, BankSpec, Controller
from varplan.models.bounds import MAX_SITE_STEPS
from varplan.models.circuit import Complexes, ExistingBank, Floats
from varplan.models.errors import BaseCaseError, InputError
from varplan.models.inputs import Inputs
from varplan.models.solves import (
    Deck,
    DivergedError,
    RecordedChannels,
    TimeSeriesResult,
)
from varplan.models.study import Study

_FLOWS_FOR_CLUSTERING = 24


@dataclass(frozen=True)
class Problem:
    study: Study
    feeder: Feeder
    horizon: Horizon
    scripts: ScriptWriter
    space: DecisionSpace
    channels: RecordedChannels
    existing: TimeSeriesResult
    reference: TimeSeriesResult
    """What new banks are added to: today's circuit, less any banks that the study removes."""
    limits: Limits

    def objective(self, annual_loss_kwh: float, peak_loss_kw: float, plan: Plan) -> float:
        if self.study.objective == "cost":
            banks = self.space.annual_cost(plan)
            return loss_cost(self.study, annual_loss_kwh, peak_loss_kw) + banks
        return peak_loss_kw if self.horizon.hours is None else annual_loss_kwh

    def objective_of(self, series: TimeSeriesResult, plan: Plan) -> float:
        return self.objective(self.horizon.annual_kwh(series.loss_kw), series.peak_kw, plan)

    def tie_break(self, plan: Plan) -> float:
        return float(sum(self.tie_breaks[option] for _, option in plan))

    @property
    def objective_unit(self) -> str:
        if self.study.objective == "cost":
            return f"{self.study.currency} a year"
        return "kW" if self.horizon.hours is None else "kWh a year"

    @cached_property
    def scale(self) -> float:
        """The size of the objective, for tolerances and penalties."""
        return max(self.objective_of(self.reference, ()), 1e-6)

    @cached_property
    def step_value(self) -> Floats:
        """What a kW of loss at each step adds to the objective."""
        per_kwh, per_peak_kw = self.objective(1, 0, ()), self.objective(0, 1, ())
        value: Floats = self.horizon.weights_h * self.horizon.year_scale * per_kwh
        value[self.reference.peak_step] += per_peak_kw
        return value

    @cached_property
    def tie_breaks(self) -> Floats:
        """By option. Of plans that solve alike, the one with fewer and cheaper banks wins."""
        cost = np.array([option.annual_cost for option in self.space.options])
        breaks: Floats = 1e-7 * self.scale * (1 + cost / max(cost.max(), 1e-9))
        return breaks

    @property
    def taps_live(self) -> bool:
        return bool(self.feeder.circuit.regulated) and not self.scripts.frozen

    def feed_kva(self, site: Site) -> Complexes:
        """At every step, the flow that a controller at the site would measure with no new bank."""
        column = self.channels.terminals.index(feed_rows(self.feeder, site))
        return self.reference.terminal_kva[:, column].astype(complex)

    def voltage_pu(self, site: Site) -> Floats:
        column = self.channels.monitored.index(self.feeder.node_quantities[site.nodes[0]])
        return self.reference.quantity_pu[:, column].astype(float)

    def load_kvar(self, site: Site) -> Floats:
        assert site.load
        return self.reference.load_kvar[:, self.channels.loads.index(site.load.name)].astype(float)

    def bank(self, action: Action, number: int, controller: Controller | None) -> Bank:
        site, option = self.space.sites[action[0]], self.space.options[action[1]]
        stem = f"{self.scripts.prefix}{number}"
        steps = range(1, option.steps + 1)
        return Bank(
            bus=site.name,
            kvar=option.kvar,
            mode=option.mode,
            kv=site.kv,
            connection="delta" if site.delta else "wye",
            nodes=site.phases,
            steps=option.steps,
            installed_cost=option.installed_cost,
            annual_cost=option.annual_cost,
            pinned=self.study.banks is None and action in self.space.pinned,
            controller=controller,
            elements=tuple(f"{stem}_step{step}" if option.steps > 1 else stem for step in steps),
        )

    def specs(self, plan: Plan) -> tuple[BankSpec, ...]:
        """The layout as a user would name it."""
        return tuple(
            BankSpec(bus=site.label, kvar=option.kvar, mode=option.mode, steps=option.steps)
            for site, option in map(self.space.resolve, plan)
        )

    def deck(self, banks: Sequence[Bank]) -> Deck:
        lines = []
        for bank in banks:
            lines += ["", f"! {bank.kvar:g} kvar, {bank.mode}"]
            lines += [*self.scripts.capacitor_lines(bank), *self.scripts.control_lines(bank)]
        return self.scripts.deck(lines, banks)

    def solver_request(self) -> OpenSolver:
        """What the engines need to load the search's circuit."""
        idle = []
        for site in range(len(self.space.sites)):
            bank = self.bank((site, 0), site, None)
            idle.append(bank.model_copy(update={"elements": bank.elements[:1]}))
        # A plan that needs far more control iterations than the base case is taken to hunt.
        iterations = max(40, 3 * self.reference.control_iterations)
        names = [bank.elements[0] for bank in idle]
        lines = [line for bank in idle for line in self.scripts.capacitor_lines(bank, idle=True)]
        deck = self.scripts.deck(lines)
        return OpenSolver(deck, self.feeder.circuit, self.feeder.monitored, names, iterations)


def feed_rows(feeder: Feeder, site: Site) -> slice:
    assert site.feed
    return feeder.circuit.branches[site.feed.branch].rows(site.feed.terminal)


def prepare(
    inputs: Inputs,
    engines: EnginePool,
    progress: Progress,
    plans: Sequence[Sequence[BankSpec]] = (),
) -> Problem:
    """`plans` are further plans that the problem must be able to express."""
    study = inputs.study
    progress.stage("Loading the case")
    feeder = solve_feeder(inputs.case, engines)
    horizon = make_horizon(study, feeder.circuit, feeder.case, inputs.profile)
    space = make_decision_space(study, feeder, inputs.catalog, plans)
    study = study.settled(space.sizes)
    scripts = ScriptWriter(
        feeder.case, feeder.circuit, feeder.topology, study, horizon, space.switches
    )
    channels = _channels(feeder, space, scripts.kept, len(horizon.weights_h))

    def solve(stage: str, deck: Deck) -> TimeSeriesResult:
        try:
            series = simulate(feeder, horizon, deck, channels, engines, progress, stage)
        except DivergedError as error:
            raise unsolved_base(feeder.case, f" at {horizon.when(error.step)}", error) from None
        if len(series.hunting) == len(series.loss_kw):
            devices = ", ".join(series.hunting[0]) or "one of them"
            raise BaseCaseError(
                f"The base case {feeder.case.name} does not solve: its controls hunt ({devices})."
                " Widen that control's band, or disable it."
            )
        return series

    existing = solve("Solving the base case", scripts.deck((), existing=True))
    _refuse_flat(horizon, existing, feeder.case.name)
    reference = (
        solve("Solving without existing banks", scripts.deck(())) if scripts.removed else existing
    )
    limits = enforced_limits(study, feeder.monitored, existing)
    return Problem(study, feeder, horizon, scripts, space, channels, existing, reference, limits)


def _refuse_flat(horizon: Horizon, existing: TimeSeriesResult, name: str) -> None:
    profile = horizon.profile
    varies = horizon.hours is not None and (
        not profile or np.ptp(profile.kw_multipliers[: horizon.engine_steps]) > 0
    )
    kva = np.abs(existing.source_kva)
    if varies and np.ptp(kva) <= 1e-5 * kva.max():
        raise InputError(
            f"{name} draws the same power at every step, so its load does not follow the shapes."
            " Remove any 'Set loadmodel=admittance', and check that they vary within the horizon."
        )


def simulate(
    feeder: Feeder,
    horizon: Horizon,
    deck: Deck,
    channels: RecordedChannels,
    engines: EnginePool,
    progress: Progress,
    stage: str,
) -> TimeSeriesResult:
    """Load the deck into a fresh circuit, and solve it at every step."""
    progress.stage(stage, len(horizon.weights_h))
    hours = None if horizon.hours is None else horizon.hours.tolist()
    request = Simulate(deck, feeder.circuit, feeder.monitored, hours, channels)
    return engines.ask(request, progress.update)


def _channels(
    feeder: Feeder, space: DecisionSpace, kept: Sequence[ExistingBank], steps: int
) -> RecordedChannels:
    def offering(mode: str) -> list[Site]:
        columns = [option.mode == mode for option in space.options]
        return [space.sites[row] for row in np.flatnonzero(space.usable[:, columns].any(axis=1))]

    automatic, semi_automatic = offering("automatic"), offering("semi-automatic")
    if steps * max(len(automatic), len(semi_automatic)) > MAX_SITE_STEPS:
        raise InputError(
            f"Switched banks at {len(space.sites):,} candidates over {steps:,} steps would not fit"
            " in memory. Name fewer --candidates, or bring a coarser profile."
        )
    spread = space.sites[:: max(1, len(space.sites) // _FLOWS_FOR_CLUSTERING)]
    feeds = [feed_rows(feeder, site) for site in (*automatic, *spread) if site.feed]
    return RecordedChannels(
        terminals=tuple({(rows.start, rows.stop): rows for rows in feeds}.values()),
        monitored=tuple(dict.fromkeys(feeder.node_quantities[site.nodes[0]] for site in automatic)),
        loads=tuple(dict.fromkeys(site.load.name for site in semi_automatic if site.load)),
        banks=tuple(bank.element for bank in kept),
    )

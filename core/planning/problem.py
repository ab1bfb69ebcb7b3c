"""Set a study up: solve its base case, and list what may be built where."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from varplan.core.engine.client import EnginePool, usable_cores
from varplan.core.engine.requests import OpenSolver
from varplan.core.feeder.allocation import allocate
from varplan.core.feeder.allocation_fit import Fit
from varplan.core.feeder.export import ScriptWriter
from varplan.core.feeder.feeder import Feeder, over_horizon, solve_feeder, unsolved_base
from varplan.core.feeder.horizon import Horizon, make_horizon, with_reading
from varplan.core.feeder.meter import find_meter
from varplan.core.feeder.prices import with_prices
from varplan.core.feeder.simulation import simulate_horizon
from varplan.core.planning.actions.action import Plan
from varplan.core.planning.actions.offers import Duty
from varplan.core.planning.billing import Flows, Totals
from varplan.core.planning.costs import capital_recovery
from varplan.core.planning.decision_space import DecisionSpace, Spec, make_decision_space
from varplan.core.planning.duty import duty_of
from varplan.core.planning.effort import WHOLE_HORIZON_STEPS, Effort
from varplan.core.planning.limits import (
    Limits,
    enforced_limits,
)
from varplan.core.planning.network import Network
from varplan.core.planning.objective import Objective
from varplan.core.progress import Progress
from varplan.models.errors import BaseCaseError, InputError
from varplan.models.inputs import Inputs
from varplan.models.scenarios import ScenarioSpec
from varplan.models.solves import Deck, DivergedError, RecordedChannels, TimeSeriesResult
from varplan.models.study import Study

_log = logging.getLogger(__name__)
_CLEAR_GAIN_SHARE = 0.003
_CVR_SHARE = 0.03
# In nodes times steps: a horizon that is worth a second worker, and one too large for a third.
_WORTH_SHARING = 3_000_000
_LARGE_WORK = 200_000_000


@dataclass(frozen=True, eq=False)
class Problem(Network):
    """A study with its base case solved: all that a search needs, and nothing that it finds."""

    inputs: Inputs
    space: DecisionSpace
    channels: RecordedChannels
    """What `reference` recorded."""
    reference: TimeSeriesResult
    """The feeder as it is today, which plans are applied to and compared with."""
    reference_deck: Deck
    """The files that gave `reference`."""
    limits: Limits
    """What a plan must keep."""
    allocation: Fit | None
    """How well the allocated loads match the measurements, if the study allocates."""
    emergencies: tuple[tuple[ScenarioSpec, Network], ...]
    duty: Duty

    @property
    def node_count(self) -> int:
        return len(self.circuit.node_bus)

    @property
    def step_count(self) -> int:
        return len(self.horizon.weights_h)

    @property
    def is_snapshot(self) -> bool:
        return self.horizon.hours is None

    @property
    def taps_live(self) -> bool:
        return bool(self.circuit.regulated) and not self.scripts.frozen

    @cached_property
    def effort(self) -> Effort:
        return Effort.of(
            self.node_count, self.step_count, len(self.horizon.seasons), self.taps_live
        )

    @property
    def settles_over_h(self) -> float:
        """The round over which a plan's banks settle, or 0 if a plan is given by its first.

        A base case that never repeats is reported by its first round, and so are the plans.
        """
        return 0.0 if self.reference.next_start else self.horizon.repeat_h

    @cached_property
    def energy_price(self) -> float:
        """For energy that is not known by the hour: with prices by time, their mean."""
        if (prices := self.horizon.prices) is None:
            return self.study.energy_price
        return float(np.average(prices, weights=self.horizon.weights_h))

    @cached_property
    def objective(self) -> Objective:
        return Objective.of(self.study, self.energy_price)

    @cached_property
    def money(self) -> Objective:
        return Objective.money(self.study, self.energy_price)

    @cached_property
    def totals(self) -> Totals:
        """Of today, in a year that is all like the horizon."""
        flows = Flows.of(self.reference, self.meter, self.reference)
        return self.billing.totals(flows, self.reference.is_settled)

    @cached_property
    def model_channels(self) -> RecordedChannels:
        return _model_channels(self.feeder, self.space, self.channels)

    @cached_property
    def violation_price(self) -> float:
        """In the objective's unit, for each kW that is served outside the limits."""
        repairing = self.study.limits == "repair"
        return self.study.violation_price * self.objective.per_money * repairing

    def tie_break(self, plan: Plan) -> float:
        """Of plans that solve alike, the one with fewer, cheaper and plainer actions wins."""
        return float(
            sum(self.tie_breaks(a.annual_cost) + self._clear_gain * a.complications for a in plan)
        )

    def tie_breaks(self, annual_cost: float) -> float:
        return 1e-7 * self.scale * (1 + annual_cost / self.dearest)

    @cached_property
    def dearest(self) -> float:
        """The yearly cost of the dearest bank on offer."""
        return max(*(option.annual_cost for option in self.space.options), 1.0)

    @cached_property
    def _clear_gain(self) -> float:
        visit = self.study.regulator_cost * capital_recovery(self.study) * self.objective.per_money
        return max(visit, _CLEAR_GAIN_SHARE * self._to_save)

    @cached_property
    def _to_save(self) -> float:
        """The losses and the charges for vars, and a little of the load if that is priced."""
        today = self.totals
        if not (self.objective.is_money and self.study.bills_supply):
            losses = self.objective.value(today._replace(peak_source_kva=0))
        else:
            cost = self.billing.prices * self.billing.hours[0] @ self.reference.loss_kw
            of_losses = {"energy_cost": cost, "billed_kw": today.peak_loss_kw}
            losses = self.objective.value(
                today._replace(peak_source_kva=0, sold_kwh=0, **of_losses)
            )
        return abs(losses) + _CVR_SHARE * max(self.scale - abs(losses), 0)

    @cached_property
    def most_to_gain(self) -> float:
        """An estimate, with the price of today's violations."""
        repair = self.violation_price * self.service.violation_kw(self.reference)
        return max(self._to_save + repair, 1e-6)

    @cached_property
    def scale(self) -> float:
        """The size of the objective, for tolerances and penalties."""
        return max(abs(self.objective.value(self.totals._replace(sold_kwh=0))), 1e-6)

    def simulate(
        self,
        deck: Deck,
        channels: RecordedChannels,
        engines: EnginePool,
        progress: Progress,
        stage: str,
    ) -> tuple[Deck, TimeSeriesResult]:
        """Solve a deck at every step. The deck that comes back is the one to export."""
        horizon = replace(self.horizon, repeat_h=self.settles_over_h)
        return _simulate(self, horizon, deck, channels, engines, progress, stage)

    def restated(self, study: Study, plans: Sequence[Sequence[Spec]] = ()) -> "Problem":
        """The same base case, with other actions decided, or other plans to judge."""
        known = self.feeder, self.horizon, self.inputs.catalog
        return replace(
            self, study=study, space=make_decision_space(study, *known, plans, self.duty)
        )

    def solver_request(self) -> OpenSolver:
        """The search's circuit: the reference, with an idle capacitor at every site."""
        space, scripts = self.space, self.scripts
        names = [f"{scripts.prefix}{site}" for site in range(len(space.sites))]
        lines = []
        for site, name in enumerate(names):
            bank = space.add(site, 0).bank(name, None).model_copy(update={"elements": (name,)})
            lines += scripts.capacitor_lines(bank, idle=True)
        # A plan that needs far more control iterations than the base case is taken to hunt.
        iterations = max(40, 3 * self.reference.control_iterations)
        return OpenSolver(scripts.deck(lines), self.circuit, self.monitored, names, iterations)


def prepare(
    inputs: Inputs, engines: EnginePool, progress: Progress, plans: Sequence[Sequence[Spec]] = ()
) -> Problem:
    """`plans` are further plans that the problem must be able to express."""
    study = inputs.study
    progress.stage("Loading the case")
    feeder = solve_feeder(inputs.case, engines, over_time=study.over_time)
    horizon = make_horizon(study, feeder.circuit, feeder.case, inputs.profile)
    if inputs.prices and study.prices:
        horizon = with_prices(horizon, inputs.prices, study.prices.name)
    feeder = over_horizon(feeder, horizon, study, engines)
    meter, allocation = find_meter(feeder, study.meter), None
    feeder = replace(feeder, neighbours=meter.neighbours)
    if (work := len(horizon.weights_h) * len(feeder.circuit.node_bus)) > _WORTH_SHARING:
        engines.grow(study.workers or min(usable_cores(), 2 + (work < _LARGE_WORK)))
    space = make_decision_space(study, feeder, horizon, inputs.catalog, plans)
    scripts = ScriptWriter(
        feeder.case, feeder.circuit, feeder.topology, study, horizon, space.switches
    )
    if horizon.allocates:
        allocation = allocate(feeder, scripts, meter, engines, progress)
        horizon = allocation.horizon
        # Sizes, and the load on each node, go by the allocated load.
        feeder = over_horizon(feeder, horizon, study, engines)
        space = make_decision_space(study, feeder, horizon, inputs.catalog, plans)
    study = study.settled(space.sizes)
    network = Network(study, feeder, horizon, replace(scripts, study=study, horizon=horizon), meter)
    problem = pose(network, inputs, space, engines, progress, plans)
    fit = allocation.fit(meter.kva(problem.reference)) if allocation else None
    return replace(problem, allocation=fit)


def pose(
    network: Network,
    inputs: Inputs,
    space: DecisionSpace,
    engines: EnginePool,
    progress: Progress,
    plans: Sequence[Sequence[Spec]] = (),
    year: int = 0,
) -> Problem:
    """Solve a network's base case, and those of its emergencies."""
    study, feeder, horizon = network.study, network.feeder, network.horizon
    emergencies = tuple(
        (spec, network.after(spec, script, engines))
        for spec, script in zip(inputs.study.scenario, inputs.scripts, strict=True)
        if not spec.from_year
    )
    has_inverters = any(lever.inverters for lever in space.levers)
    channels = RecordedChannels(
        network.meter.terminals,
        banks=tuple(bank.element for bank in feeder.circuit.banks),
        generation=tuple(unit.name for unit in feeder.circuit.inverters) * has_inverters,
    )
    if len(horizon.weights_h) <= WHOLE_HORIZON_STEPS:
        channels = _model_channels(feeder, space, channels)
    _log.info(
        "%s has %d sites, %d types of bank, and %d devices that may change",
        *(feeder.case.name, len(space.sites), len(space.options), len(space.free_devices)),
    )
    try:
        deck, today = _simulate(
            *(network, horizon, network.scripts.deck(), channels),
            *(engines, progress, "Solving the base case"),
        )
    except DivergedError as error:
        unsolved = unsolved_base(feeder.case, f" at {horizon.when(error.step)}", error)
        raise with_reading(unsolved, horizon) from None
    if len(today.hunting) == len(today.loss_kw):
        devices = ", ".join(today.hunting[0]) or "one of them"
        raise BaseCaseError(
            f"The base case {feeder.case.name} does not solve: its controls hunt ({devices})."
            " Widen that control's band, or disable it."
        )
    _refuse_flat(horizon, today, feeder.case.name)
    later, scripts = [network], zip(inputs.study.scenario, inputs.scripts, strict=True)
    for spec, script in sorted(scripts, key=lambda pair: pair[0].from_year or 0):
        if year < (spec.from_year or 0) <= study.last_year:
            later.append(later[-1].after(spec, script, engines))
    duty = duty_of(network, today, [other for _, other in emergencies], later[1:])
    is_stated = any(action.splits for plan in (space.pinned, *space.given) for action in plan)
    if is_stated or (study.max_regulators and study.banks is None and duty.outside_kw.any()):
        space = make_decision_space(study, feeder, horizon, inputs.catalog, plans, duty)
    return Problem(
        *(study, feeder, horizon, network.scripts, network.meter, inputs, space, channels),
        reference=today,
        reference_deck=deck,
        limits=enforced_limits(study, feeder, today),
        allocation=None,
        emergencies=emergencies,
        duty=duty,
    )


def _model_channels(
    feeder: Feeder, space: DecisionSpace, own: RecordedChannels
) -> RecordedChannels:
    """With every phasor, and the kvar of each load that a bank may be switched with."""
    by_load = space.usable[:, [option.mode == "semi-automatic" for option in space.options]]
    sites = (space.sites[row] for row in np.flatnonzero(by_load.any(axis=1)))
    watched = {c.element.lower() for bank in feeder.circuit.banks for c in bank.controls}
    watched |= {site.load.name.lower() for site in sites if site.load}
    loads = tuple(load.name for load in feeder.circuit.loads if load.name.lower() in watched)
    return replace(own, phasors=True, loads=loads)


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


def _simulate(
    network: Network,
    horizon: Horizon,
    deck: Deck,
    channels: RecordedChannels,
    engines: EnginePool,
    progress: Progress,
    stage: str,
) -> tuple[Deck, TimeSeriesResult]:
    progress.stage(stage, len(horizon.weights_h))
    _log.info("%s: %s", stage, horizon.description)
    feeder, limits = network.feeder, (network.nominal.low, network.nominal.high)
    return simulate_horizon(
        feeder, horizon, deck, channels, engines, progress.update, limits=limits, self_check=True
    )

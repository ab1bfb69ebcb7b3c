"""The choices open to a plan: which banks may stand at which sites."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from varplan.core.feeder.feeder import Feeder
from varplan.core.planning.candidates import Site, SiteFinder
from varplan.core.planning.costs import BankType, PriceList, default_sizes
from varplan.models.bank import BankSpec, CatalogRow
from varplan.models.circuit import Flags, Ints
from varplan.models.errors import InputError
from varplan.models.study import Study

Action = tuple[int, int]
"""A site and an option, by their places in an `DecisionSpace`."""
Plan = tuple[Action, ...]
"""A plan's banks, sorted."""


@dataclass(frozen=True)
class DecisionSpace:
    sites: tuple[Site, ...]
    options: tuple[BankType, ...]
    allowed: Flags
    """By site and option: what the search may choose."""
    pinned: Plan
    """In every plan. When a plan is only judged, it is all of it."""
    given: tuple[Plan, ...]
    """Further plans to judge."""
    room: int
    """How many banks the search may add."""
    budget: float
    sizes: tuple[float, ...]
    illustrative_prices: tuple[str, ...]
    warnings: tuple[str, ...]

    def resolve(self, action: Action) -> tuple[Site, BankType]:
        return self.sites[action[0]], self.options[action[1]]

    def installed_cost(self, plan: Plan) -> float:
        return sum(self.options[option].installed_cost for _, option in plan)

    def annual_cost(self, plan: Plan) -> float:
        return sum(self.options[option].annual_cost for _, option in plan)

    def total_kvar(self, plan: Plan) -> float:
        return round(sum(self.options[option].kvar for _, option in plan), 6)

    def free(self, plan: Plan) -> Plan:
        return tuple(action for action in plan if action not in self.pinned)

    @cached_property
    def site_bus(self) -> Ints:
        return np.array([site.bus for site in self.sites], int)

    @cached_property
    def usable(self) -> Flags:
        """What is allowed, pinned or given."""
        usable = self.allowed.copy()
        for plan in (self.pinned, *self.given):
            for action in plan:
                usable[action] = True
        return usable

    @property
    def switches(self) -> bool:
        return bool(self.usable[:, [option.mode != "fixed" for option in self.options]].any())


def make_decision_space(
    study: Study, feeder: Feeder, catalog: Sequence[CatalogRow], plans: Sequence[Sequence[BankSpec]]
) -> DecisionSpace:
    finder, prices = SiteFinder(feeder, study), PriceList(study, catalog)
    searching = study.banks is None
    candidates = finder.candidates()
    if searching and not candidates and not finder.problems:
        raise InputError(
            f"{feeder.case.name} has no candidate bus. Exclude fewer, name --candidates, or add"
            " --single-phase if it has no three-phase bus."
        )
    sizes = study.sizes or prices.catalog_sizes or _suitable_sizes(study, feeder, candidates)
    offered = prices.options(sizes) if searching else []

    decided = [
        _decide(study.pin, "pin", study, finder, prices)
        + _decide(plan, "bank", study, finder, prices)
        for plan in (study.banks or (), *plans)
    ]
    for banks in decided:
        buses = [site.name for site, _ in banks]
        finder.problems += [
            f"Bus '{bus}' is given {buses.count(bus)} banks. Give it one, of their total size."
            for bus in dict.fromkeys(buses)
            if buses.count(bus) > 1
        ]
    finder.raise_problems()

    sites = list(dict.fromkeys([*candidates * searching, *(s for b in decided for s, _ in b)]))
    options = list(dict.fromkeys([*offered, *(option for b in decided for _, option in b)]))
    options = options or [prices.option(sizes[0], "fixed", 1)]
    site_number = {site: number for number, site in enumerate(sites)}
    pinned, *given = (
        tuple(sorted((site_number[site], options.index(option)) for site, option in banks))
        for banks in decided
    )
    budget = np.inf if study.budget is None else study.budget * (1 + 1e-12)
    spent = sum(option.installed_cost for _, option in decided[0])
    if searching and spent > budget:
        raise InputError(
            f"The pinned banks cost {spent:,.0f}, above the budget of {budget:,.0f}. Raise it."
        )

    allowed = np.zeros((len(sites), len(options)), bool)
    taken = {site.bus for site, _ in decided[0]}
    for row, site in enumerate(candidates * searching):
        allowed[row, : len(offered)] = [
            site.bus not in taken and not _unfit(site, option, study) for option in offered
        ]
    if searching and not allowed.any() and not pinned:
        reason = _unfit(candidates[0], offered[0], study)
        raise InputError(f"No candidate can take a {study.mode} bank: each {reason}")
    allowed &= [spent + option.installed_cost <= budget for option in options]
    open_buses = {sites[row].bus for row in np.flatnonzero(allowed.any(axis=1))}
    warnings = [
        f"The catalogue has no bank of {kvar:g} kvar, so its price is taken from the nearest sizes."
        for kvar in sorted(prices.interpolated)
    ]
    if searching and not allowed.any() and spent < budget < np.inf:
        warnings.append(f"The budget of {budget:,.0f} leaves no room for any bank on offer.")
    return DecisionSpace(
        sites=tuple(sites),
        options=tuple(options),
        allowed=allowed,
        pinned=pinned,
        given=tuple(given),
        room=min(study.max_banks - len(pinned), len(open_buses)) if searching else 0,
        budget=budget,
        sizes=tuple(sizes),
        illustrative_prices=prices.illustrative(),
        warnings=tuple(warnings),
    )


def _suitable_sizes(study: Study, feeder: Feeder, sites: Sequence[Site]) -> tuple[float, ...]:
    kv = float(np.median([feeder.line_kv(site.bus) for site in sites] or [12.47]))
    load_kva = sum(complex(load.kw, max(load.kvar, 0)) for load in feeder.circuit.loads)
    return default_sizes(kv, load_kva, study.single_phase)


def _decide(
    specs: Sequence[BankSpec], setting: str, study: Study, finder: SiteFinder, prices: PriceList
) -> list[tuple[Site, BankType]]:
    banks = []
    for spec in specs:
        sites = finder.named(spec.bus, f"{setting} {spec}")
        mode = spec.mode or ("fixed" if study.mode == "mixed" else study.mode)
        counts = prices.step_counts(spec.kvar, mode)
        steps = spec.steps if spec.steps and mode == "automatic" else counts[:2][-1]
        option = prices.option(spec.kvar, mode, steps)
        if len(sites) > 1:
            labels = " or ".join(site.label for site in sites)
            finder.problems.append(f"{setting} {spec}: name the phase, as {labels}.")
        elif sites and (reason := _unfit(sites[0], option, study)):
            finder.problems.append(f"{setting} {spec}: bus '{sites[0].name}' {reason}")
        elif sites:
            banks.append((sites[0], option))
    return banks


def _unfit(site: Site, option: BankType, study: Study) -> str:
    if option.mode == "semi-automatic" and not site.load:
        return "feeds no reactive load to switch the bank with. Choose another bus or mode."
    if option.mode == "automatic" and study.control_type in ("pf", "kvar") and not site.feed:
        return "has no line feeding it for the controller to measure. Use --control voltage."
    return ""

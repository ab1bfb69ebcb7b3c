"""The choices open to a plan: which banks may stand at which sites, and what may change."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from varplan.core.feeder.feeder import Feeder
from varplan.core.feeder.horizon import Horizon
from varplan.core.planning.actions.action import (
    Action,
    Device,
    Lever,
    Plan,
    Units,
    as_plan,
    installed_cost,
)
from varplan.core.planning.actions.new_bank import AddBank, bank_actions, new_banks
from varplan.core.planning.actions.offers import Duty, Scope
from varplan.core.planning.candidates import Site, SiteFinder
from varplan.core.planning.costs import BankType, PriceList, default_sizes, upkeep_and_recovery
from varplan.core.planning.devices import Devices
from varplan.models.actions import ActionSpec
from varplan.models.bank import BankSpec, CatalogRow, ControlType
from varplan.models.circuit import Flags, Floats
from varplan.models.errors import InputError
from varplan.models.study import Study

Spec = BankSpec | ActionSpec
# Where other modes are on offer, a bank switches with a load of between these shares of its size.
_LOAD_OVER_BANK = 0.6, 2.0


@dataclass(frozen=True)
class DecisionSpace:
    """New banks form a table of sites by types. Each free device has a list of changes."""

    study: Study
    sites: tuple[Site, ...]
    options: tuple[BankType, ...]
    allowed: Flags
    """By site and type: what the search may add."""
    candidates: tuple[Site, ...]
    """The first of `sites`: where the search may put a bank."""
    devices: Devices
    free_devices: tuple[Device, ...]
    pinned: Plan
    """In every plan. When a plan is only judged, it is all of it."""
    given: tuple[Plan, ...]
    """Further plans to judge."""
    room: int
    """How many banks the search may add."""
    budget: float
    sizes: tuple[float, ...]
    control_kinds: tuple[ControlType, ...]
    """Those that an automatic bank may get, from the most usual."""
    illustrative_prices: tuple[str, ...]
    warnings: tuple[str, ...]
    _added: dict[tuple[int, int], AddBank] = field(default_factory=dict, repr=False)

    def add(self, site: int, option: int) -> AddBank:
        cell = site, option
        if cell not in self._added:
            self._added[cell] = AddBank(cell, self.sites[site], self.options[option], self.study)
        return self._added[cell]

    def free(self, plan: Plan) -> Plan:
        return tuple(a for a in plan if a not in self.pinned) if self.pinned else plan

    @cached_property
    def offers(self) -> dict[int, Device]:
        """The free devices, by number."""
        return {device.number: device for device in self.free_devices}

    @cached_property
    def changes(self) -> tuple[list[Action], ...]:
        """For each free device."""
        return tuple([*device.actions()] for device in self.free_devices)

    @cached_property
    def bank_units(self) -> list[Units]:
        """Each bank that there could be: one at each site, then existing ones of several units."""
        several = [device.units for device in self.devices.banks if len(device.units) > 1]
        return [*(((site, 1.0),) for site in self.sites), *several]

    @property
    def _stated(self) -> Plan:
        """The actions of the pinned plan, and of every given one."""
        return tuple(action for plan in (self.pinned, *self.given) for action in plan)

    @cached_property
    def levers(self) -> list[Lever]:
        """All that a plan may work."""
        stated = (curve.lever for action in self._stated for curve in action.curves)
        return list(dict.fromkeys([*(own for d in self.free_devices for own in d.levers), *stated]))

    @cached_property
    def site_numbers(self) -> dict[Site, int]:
        return {site: number for number, site in enumerate(self.sites)}

    @cached_property
    def installed_costs(self) -> Floats:
        """By site and type."""
        costs: Floats = self._pad_costs[:, None] + [o.installed_cost for o in self.options]
        return costs

    @cached_property
    def annual_costs(self) -> Floats:
        """By site and type."""
        pads = self._pad_costs * upkeep_and_recovery(self.study, 1.0)
        costs: Floats = pads[:, None] + [option.annual_cost for option in self.options]
        return costs

    @property
    def _pad_costs(self) -> Floats:
        return np.array([self.study.pad_mount_cost * site.pad_mounted for site in self.sites])

    @cached_property
    def usable(self) -> Flags:
        """What is allowed, pinned or given."""
        usable = self.allowed.copy()
        for bank in new_banks(self._stated):
            usable[bank.cell] = True
        return usable

    @cached_property
    def switches(self) -> bool:
        """Whether any plan can bring a new control."""
        retuning = self.study.over_time and any(d in self.devices.banks for d in self.free_devices)
        new = self.usable[:, [option.mode != "fixed" for option in self.options]].any()
        return (
            bool(new) or retuning or any(action.switched for action in bank_actions(self._stated))
        )


def make_decision_space(
    study: Study,
    feeder: Feeder,
    horizon: Horizon,
    catalog: Sequence[CatalogRow],
    plans: Sequence[Sequence[Spec]],
    duty: Duty | None = None,
) -> DecisionSpace:
    """With no `duty`, no new regulator is on offer."""
    finder, prices = SiteFinder(feeder, study), PriceList(study, catalog)
    searching, candidates = study.banks is None, finder.candidates()
    sizes = study.sizes or prices.catalog_sizes or _suitable_sizes(study, feeder, candidates)
    control_kinds = _control_kinds(study, horizon)
    every = [*study.pin, *(study.banks or ()), *study.actions, *(s for p in plans for s in p)]
    _refuse_seasons_without_a_year(study, horizon, every)
    changes = [spec for spec in every if isinstance(spec, ActionSpec)]
    duty = duty or Duty(np.zeros(len(feeder.is_own)), np.zeros(len(feeder.circuit.row_node)))
    devices = Devices(Scope(study, feeder, finder, candidates, sizes, control_kinds, changes, duty))
    free = devices.free() if searching else []
    buying = searching and (study.max_banks > 0 or not free)
    if buying and not (candidates or free or finder.problems or study.sites == "buildable"):
        raise InputError(
            f"{feeder.case.name} has no candidate bus. Exclude fewer, name --candidates, or add"
            " --single-phase if it has no three-phase bus."
        )
    removed = devices.all_banks if study.existing == "remove" else ()
    removals = [ActionSpec(kind="remove", element=device.installed.name) for device in removed]
    stated = [(*removals, *study.actions, *plan) for plan in (study.banks or (), *plans)]
    offered = prices.options(sizes, horizon.is_a_year) if buying else []

    pins = [bank for spec in study.pin for bank in _bank(spec, "pin", study, finder, prices)]
    decided, changed = [], list[Plan]()
    for specs in stated:
        banks = (_bank(s, "bank", study, finder, prices) for s in specs if isinstance(s, BankSpec))
        decided.append([*pins, *(bank for found in banks for bank in found)])
        actions = (devices.stated(spec) for spec in specs if isinstance(spec, ActionSpec))
        own = tuple(dict.fromkeys(filter(None, actions)))
        # What is pinned in a search has left room for all that may join it, and stays as it is.
        company = changed[0] if searching and changed else own
        changed.append(tuple(action.among(company) for action in own))
        finder.problems += _repeats([site for site, _ in decided[-1]], changed[-1])
    finder.raise_problems()

    free = [d for d in free if all(action.subject != d.number for action in changed[0])]
    sites = [*candidates * searching, *(site for banks in decided for site, _ in banks)]
    sites += [s for actions in changed for a in bank_actions(actions) for s, _ in a.units]
    sites += [site for device in devices.all for site in device.unit_sites]
    sites = list(dict.fromkeys(sites))
    options = list(dict.fromkeys([*offered, *(option for b in decided for _, option in b)]))
    options = options or [prices.option(sizes[0], "fixed", 1)]
    site_number = {site: number for number, site in enumerate(sites)}
    pinned, *given = (
        as_plan(
            [
                *actions,
                *(AddBank((site_number[s], options.index(o)), s, o, study) for s, o in banks),
            ]
        )
        for banks, actions in zip(decided, changed, strict=True)
    )
    budget = np.inf if study.budget is None else study.budget * (1 + 1e-12)
    if searching and (spent := installed_cost(pinned)) > budget:
        raise InputError(
            f"The pinned banks and actions cost {spent:,.0f}, above the budget of {budget:,.0f}."
            " Raise it."
        )

    allowed = np.zeros((len(sites), len(options)), bool)
    taken = {action.bus for action in bank_actions(pinned)} | {action.pole for action in pinned}
    for row, site in enumerate(candidates * buying):
        allowed[row, : len(offered)] = [
            site.bus not in taken
            and not _unfit(site, option, study)
            and (study.mode != "mixed" or _suits_load(site, option))
            for option in offered
        ]
    warnings = [
        f"The catalogue has no bank of {kvar:g} kvar, so its price is taken from the nearest sizes."
        for kvar in sorted(prices.interpolated)
    ]
    if buying and not allowed.any() and not pinned:
        if candidates and not free:
            reason = _unfit(candidates[0], offered[0], study)
            raise InputError(f"No candidate can take a {study.mode} bank: each {reason}")
        warnings.append("No bus can take a new bank. Try --sites all, or --single-phase.")
    space = DecisionSpace(
        study=study,
        sites=tuple(sites),
        options=tuple(options),
        allowed=allowed,
        candidates=tuple(candidates * searching),
        devices=devices,
        free_devices=tuple(free),
        pinned=pinned,
        given=tuple(given),
        room=0,
        budget=budget,
        sizes=tuple(sizes),
        control_kinds=control_kinds,
        illustrative_prices=prices.illustrative(),
        warnings=(),
    )
    affordable = allowed & (installed_cost(pinned) + space.installed_costs <= budget)
    if allowed.any() and not affordable.any() and installed_cost(pinned) < budget:
        warnings.append(f"The budget of {budget:,.0f} leaves no room for any bank on offer.")
    open_buses = {sites[row].bus for row in np.flatnonzero(affordable.any(axis=1))}
    room = max(min(study.max_banks - len(pins), len(open_buses)), 0)
    return replace(space, allowed=affordable, room=room, warnings=tuple(warnings))


def _refuse_seasons_without_a_year(study: Study, horizon: Horizon, specs: Sequence[Spec]) -> None:
    banks = [spec for spec in specs if isinstance(spec, BankSpec)]
    wanted = study.mode == "seasonal" or any(spec.mode == "seasonal" for spec in banks)
    if (wanted or any(spec.control == "season" for spec in specs)) and not horizon.is_a_year:
        raise InputError(
            f"A seasonal bank is switched on two dates, and the study is of {horizon.description}."
            " Give a --profile of a whole year, or --horizon yearly."
        )
    if any(spec.control == "season" for spec in specs if spec not in banks):
        raise InputError("Only a new bank can be seasonal. Give an existing one another control.")


def _control_kinds(study: Study, horizon: Horizon) -> tuple[ControlType, ...]:
    """A clock is offered only where the hours of the load are known, in every season."""
    if study.control_type:
        return (study.control_type,)
    has_hours = horizon.hours is not None and horizon.chronological
    has_hours = has_hours and not (horizon.assumed or horizon.seasons)
    return ("kvar", "current", "voltage", "time") if has_hours else ("kvar", "current", "voltage")


def _repeats(sites: Sequence[Site], actions: Plan) -> list[str]:
    """The problems of a plan that gives a bus two banks, or a device two actions."""
    buses = [site.name for site in (*sites, *(a.site for a in bank_actions(actions) if a.placed))]
    devices = [action.subject for action in actions]
    return [
        f"Bus '{bus}' is given {buses.count(bus)} banks. Give it one, of their total size."
        for bus in dict.fromkeys(buses)
        if buses.count(bus) > 1
    ] + [
        f"{action.elements(None)[0]} is given more than one action. Give it one."
        for index, action in enumerate(actions)
        if devices[:index].count(action.subject) == 1
    ]


def _suitable_sizes(study: Study, feeder: Feeder, sites: Sequence[Site]) -> tuple[float, ...]:
    kv = float(np.median([feeder.line_kv(site.bus) for site in sites] or [12.47]))
    loads = (load for load in feeder.circuit.loads if load.bus not in feeder.neighbours)
    load_kva = sum(complex(load.kw, max(load.kvar, 0)) for load in loads)
    return default_sizes(kv, load_kva + 1j * feeder.circuit.other_kvar, study.single_phase)


def _bank(
    spec: BankSpec, setting: str, study: Study, finder: SiteFinder, prices: PriceList
) -> list[tuple[Site, BankType]]:
    """The bank that a user states, or nothing once the finder has the problem with it."""
    sites = finder.named(spec.bus, f"{setting} {spec}")
    usual = "automatic" if spec.is_switched else "fixed" if study.mode == "mixed" else study.mode
    mode = spec.mode or ("seasonal" if spec.control == "season" else usual)
    steps = spec.steps or (
        1 if spec.on is not None else prices.step_counts(spec.kvar, mode)[:2][-1]
    )
    option = prices.option(spec.kvar, mode, steps if mode == "automatic" else 1)
    option = replace(option, switching=spec.switching())
    if len(sites) > 1:
        problem = f"name the phase, as {' or '.join(site.label for site in sites)}."
    elif mode == "fixed" and spec.is_switched:
        problem = "a fixed bank has no control. Make it automatic."
    elif spec.control and (spec.control == "season") != (mode == "seasonal"):
        problem = "mode seasonal and control=season go together."
    elif spec.controller and len(spec.controller.delays_s) != option.steps:
        problem = "give its controller one delay for each step."
    elif sites and (reason := _unfit(sites[0], option, study)):
        problem = f"bus '{sites[0].name}' {reason}"
    else:
        return [(site, option) for site in sites]
    finder.problems.append(f"{setting} {spec}: {problem}")
    return []


def _suits_load(site: Site, option: BankType) -> bool:
    least, most = _LOAD_OVER_BANK
    kvar = site.load.kvar if site.load else 0
    return option.mode != "semi-automatic" or least <= kvar / option.kvar <= most


def _unfit(site: Site, option: BankType, study: Study) -> str:
    control = option.switching.control or study.control_type
    if option.mode == "semi-automatic" and not site.load:
        return "feeds no reactive load to switch the bank with. Choose another bus or mode."
    if option.mode != "automatic" or option.switching.controller:
        return ""
    if control in ("pf", "kvar") and not site.feed and not (site.sensor and control == "kvar"):
        return "has no line feeding it for the controller to measure. Use --control voltage."
    if control == "voltage" and site.reads_no_voltage:
        return (
            "needs a one-phase delta bank, whose voltage OpenDSS cannot sense. Use --control time."
        )
    return ""

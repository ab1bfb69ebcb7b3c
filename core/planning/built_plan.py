"""A plan with every setting chosen, as the files that OpenDSS solves."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from varplan.core.feeder.export import ScriptWriter, disable_lines
from varplan.core.planning.actions.action import Action, Plan
from varplan.core.planning.actions.new_bank import BankAction, bank_actions, new_banks
from varplan.core.planning.controls.switching import operations_per_day
from varplan.core.planning.network import Network
from varplan.core.planning.problem import Problem
from varplan.models.bank import Bank, Controller
from varplan.models.circuit import Ints
from varplan.models.solves import Deck, RecordedChannels, TimeSeriesResult


@dataclass(frozen=True)
class BuiltPlan:
    plan: Plan
    banks: Mapping[Action, Bank]
    """Of each action that leaves one in service."""
    lines: tuple[str, ...]
    """Its part of banks.dss."""
    deck: Deck
    channels: RecordedChannels
    """What its simulations record. The banks are the existing ones, and then each new element."""
    devices: frozenset[str]
    """The capacitors and transformers whose controls it sets, in lower case."""

    def steps_on(self, action: BankAction, series: TimeSeriesResult) -> Ints:
        """By time step, as read back from the engine."""
        bank = self.banks[action]
        columns = [self.channels.banks.index(name) for name in bank.elements]
        # The elements of a new bank are its steps, and those of an existing one its phases.
        combined = np.sum if action.placed else np.max
        on: Ints = np.minimum(combined(series.bank_steps[:, columns], axis=1), bank.steps)
        return on

    def most_operations(
        self, series: TimeSeriesResult, days: Ints, repeats: bool
    ) -> dict[BankAction, int]:
        """In a day, for each bank that it switches."""
        return {
            action: int(operations_per_day(self.steps_on(action, series), days, repeats).max())
            for action in bank_actions(self.plan)
            if action.switched
        }

    def lines_in(self, network: Network) -> tuple[str, ...]:
        """A bank that a scenario has disabled stays out, wherever the plan has put it."""
        there, lines = {bank.name for bank in network.circuit.banks}, list(self.lines)
        for action, bank in self.banks.items():
            if (old := action.takes_out) and there.isdisjoint(u.name for u in old.installed.units):
                own = action.dss_lines(network.scripts, bank)
                lines += disable_lines([line.split()[1] for line in own if line.startswith("New ")])
        return tuple(lines)

    @property
    def switched_capacitors(self) -> frozenset[str]:
        return frozenset(name for name in self.devices if name.startswith("capacitor."))

    def banks_named(self, names: Iterable[str]) -> list[Action]:
        """The actions whose banks have any of these Capacitors."""
        lowered = {*map(str.lower, names)}
        return [action for action, bank in self.banks.items() if _capacitors(bank) & lowered]

    def sets_any(self, devices: tuple[str, ...]) -> bool:
        return not self.devices.isdisjoint(name.lower() for name in devices)


def build_plan(
    problem: Problem, plan: Plan, controllers: Mapping[BankAction, Controller | None]
) -> BuiltPlan:
    scripts, actions = problem.scripts, bank_actions(plan)
    pinned = problem.space.pinned if problem.study.banks is None else ()
    numbered = [*new_banks(plan), *(a for a in actions if a.takes_out)]
    banks: dict[Action, Bank] = {}
    for action in actions:
        controller = controllers.get(action)
        bank = action.bank(f"{scripts.prefix}{numbered.index(action) + 1}", controller)
        banks[action] = bank.model_copy(update={"pinned": True}) if action in pinned else bank
    lines = tuple(line for a in plan for line in ("", *a.dss_lines(scripts, banks.get(a))))
    by_pf = [a for a in actions if (c := banks[a].controller) and c.type == "pf" and a.site.feed]
    feeds = (action.site.feed_rows(problem.circuit) for action in by_pf)
    elements = (name for bank in banks.values() for name in bank.elements)
    channels = RecordedChannels(
        terminals=(*problem.meter.terminals, *feeds),
        banks=tuple(dict.fromkeys([*problem.channels.banks, *elements])),
        generation=problem.channels.generation,
    )
    devices = [name for bank in banks.values() if bank.controller for name in _capacitors(bank)]
    regulators = problem.circuit.regulators
    devices += [regulators[n].transformer for action in plan for n in action.regulator_settings]
    devices += [name for action in plan for name in action.transformers]
    deck = deck_of(scripts, plan, lines, list(banks.values()))
    return BuiltPlan(plan, banks, lines, deck, channels, frozenset(map(str.lower, devices)))


def _capacitors(bank: Bank) -> set[str]:
    return {f"capacitor.{element}".lower() for element in bank.elements}


def deck_of(scripts: ScriptWriter, plan: Plan, lines: Sequence[str], banks: Sequence[Bank]) -> Deck:
    splits = tuple(split for action in plan for split in action.splits)
    remembers = any(action.remembers for action in plan)
    return replace(scripts.deck(lines, banks), splits=splits, remembers=remembers)

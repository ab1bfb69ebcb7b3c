"""A finished run, as the terminal shows it: the verdict, the actions, and then the figures."""

from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from varplan.cli.console import print_table, say, warn
from varplan.cli.controllers import plain, print_controllers, print_settings
from varplan.core.report import notation, recommendation
from varplan.core.report.comparison import money_rows
from varplan.core.report.measurements import allocation_lines
from varplan.models.allocation import AllocationReport
from varplan.models.bank import Bank
from varplan.models.result import Figures, Result
from varplan.models.study import Study

# They are listed only where a plan rests on varplan's example.
_OTHER_PRICES = {
    "pad_mount_cost": "per pad-mount",
    "retune_cost": "per retuning",
    "new_control_cost": "per new control",
    "move_cost": "per move",
    "resize_cost": "per resizing",
    "remove_cost": "per removal",
    "regulator_cost": "per regulator site",
    "violation_price": "per kW-year outside the limits",
}


def print_run(study: Study, result: Result, folder: Path) -> None:
    warn(result.warnings)
    _print_verdict(study, result)
    _print_actions(result)
    if result.banks:
        _print_banks(study, result.banks)
        print_controllers(result.actions)
    say()
    say(f"{result.case}, {result.horizon}", bold=True)
    changes = recommendation.has_changes(result)
    circuits = {"Before": result.base, "Banks removed": result.without_existing}
    shown = {name: figures for name, figures in circuits.items() if figures}
    print_table(["", *shown, "After"], figure_rows(study, [*shown.values(), result.plan]))
    say(f"Voltage limits: {recommendation.voltage_limits(study, result.voltage_limits)}.")
    say()
    if changes:
        print_table(
            ["", ""], [[plain(row.label), plain(row.amount)] for row in money_rows(study, result)]
        )
        say()
    if result.profile:
        say(f"Profile: {result.profile}")
    print_allocation(result.allocation)
    if gain := recommendation.potential_sentence(result):
        say(plain(gain))
    if failed := [check.name for check in result.checks if not check.passed]:
        say(f"Checks not passed: {', '.join(failed)}. See the warnings.", bold=True)
    print_prices(study, result.economics.illustrative_prices, {b.mode for b in result.banks})
    if (search := result.search).method != "none":
        say(
            f"Search: {search.method}, seed {study.seed}, {search.solves:,} solves in"
            f" {search.seconds:,.1f} s, ended by: {search.stopped_by}."
        )
    say(f"Report: {folder / 'report.html'}")
    say(f"Run folder: {folder}")


def _print_verdict(study: Study, result: Result) -> None:
    for first in recommendation.first_warnings(result):
        say(plain(first), bold=True)
        say()
    if result.verdict:
        say(f"Verdict: {result.verdict}. {recommendation.verdict_sentence(result)}", bold=True)
    elif not recommendation.has_changes(result):
        say(recommendation.headline(study, result), bold=True)
    for reason in recommendation.verdict_reasons(result):
        say(f"- {plain(reason)}")
    for label, text in recommendation.summary_lines(study, result):
        say(f"{label}: {plain(text)}")


def _print_actions(result: Result) -> None:
    if result.removed_banks and all(action.kind != "remove" for action in result.actions):
        say(f"Existing banks removed: {', '.join(result.removed_banks)}")
    for number, action in enumerate(recommendation.actions_of(result), start=1):
        cost = notation.money(action.cost, result.economics.currency)
        if number == 1:
            say()
        say(plain(f"{number}. {action.summary} ({cost})"), bold=True)
        if action.kind != "add":
            print_settings(action)


def _print_banks(study: Study, banks: Sequence[Bank]) -> None:
    rows = [
        [
            bank.label,
            f"{bank.kvar:.10g}",
            bank.mode + (", pinned" if bank.pinned else ""),
            f"{bank.kv:.4g}",
            bank.connection,
            _money(bank.installed_cost, study),
        ]
        for bank in banks
    ]
    say()
    print_table(["Bus", "kvar", "Mode", "kV", "Conn.", "Installed"], rows, left=(0, 2, 4))


def print_allocation(report: AllocationReport | None) -> None:
    if lines := allocation_lines(report):
        say("Allocation", bold=True)
        for line in lines:
            say(plain(line))
        say()


def _money(amount: float, study: Study) -> str:
    return plain(notation.money(amount, study.currency))


def figure_rows(study: Study, circuits: Sequence[Figures]) -> list[list[str]]:
    """A row per figure, and a column per circuit."""
    series = circuits[0].loss_kwh is not None
    noun = recommendation.nodes_outside(study, circuits[0])[1].capitalize()
    one_band = study.voltage_at == "all" and not study.voltage_standard
    band = "{:g}-{:g} pu".format(*study.band) if one_band else "limits"
    # Two decimals would show no saving at all on a low-voltage network.
    decimals = 2 if circuits[0].loss_kw >= 1 else 4
    cells: dict[str, Callable[[Figures], str] | None] = {
        "Peak losses" if series else "Losses": lambda f: f"{f.loss_kw:,.{decimals}f} kW",
        "Energy lost": (lambda f: f"{f.loss_kwh:,.{_kwh_decimals(f)}f} kWh") if series else None,
        "Lowest voltage": lambda f: f"{f.vmin_pu:.4f} pu",
        "Highest voltage": lambda f: f"{f.vmax_pu:.4f} pu",
        f"{noun}s outside {band}": lambda f: f"{recommendation.nodes_outside(study, f)[0]:,}",
        "Overloads": lambda f: f"{f.overloads:,}",
        "Lowest source pf" if series else "Source pf": lambda f: f"{f.min_source_pf:.3f}",
        "Cost a year": lambda f: _money(f.annual_cost, study),
    }
    return [[name, *map(cell, circuits)] for name, cell in cells.items() if cell]


def _kwh_decimals(figures: Figures) -> int:
    return 0 if (figures.loss_kwh or 0) >= 10_000 else 1


def print_prices(study: Study, illustrative: Collection[str], modes: Collection[str]) -> None:
    """`illustrative` names the settings that still hold varplan's examples."""
    modes = {*modes, study.mode}
    prices = {"energy_price": "per kWh", "demand_price": "per kW-year"}
    if not study.catalog:
        prices |= {"bank_cost": "per bank", "kvar_cost": "per kvar"}
    # A catalogue may price the switchgear itself.
    gear = {
        "switch_cost": ("per switched step", modes != {"fixed"}),
        "controller_cost": ("per controller", bool(modes & {"automatic", "mixed"})),
    }
    for name, (unit, needed) in gear.items():
        if needed and (not study.catalog or name in illustrative):
            prices[name] = unit
    prices |= {name: unit for name, unit in _OTHER_PRICES.items() if name in illustrative}
    listed = [
        f"{getattr(study, name):,.10g} {unit}{'*' * (name in illustrative)}"
        for name, unit in prices.items()
    ]
    if study.catalog:
        listed.append(f"banks from {study.catalog.name}")
    snapshot = not study.over_time
    say(
        f"Prices ({study.currency}): {', '.join(listed)}. Discounted at"
        f" {100 * study.discount_rate:.4g}% over {study.life_years} years."
        + (f" Loss factor {study.loss_factor:g}." if snapshot else "")
    )
    if flags := [f"--{name.replace('_', '-')}" for name in prices if name in illustrative]:
        say(f"* These prices are illustrative. Set your own: {', '.join(flags)}.")

"""A finished run, as the terminal shows it: the verdict, the actions, and then the figures."""

from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from varplan.cli.console import print_table, say, warn
from varplan.cli.controllers import plain, print_controllers, print_settings
from varplan.core.report import grids, notation, recommendation
from varplan.core.report.measurements import allocation_lines
from varplan.core.report.problems import remedy_sentence
from varplan.core.report.work_orders import purpose, same_visit
from varplan.core.review.prices import price_sentences
from varplan.models.allocation import AllocationReport
from varplan.models.bank import Bank
from varplan.models.result import Figures, Result
from varplan.models.study import Study

_REMEDIES_SHOWN = 3


def print_run(study: Study, result: Result, folder: Path) -> None:
    warn(result.warnings)
    _print_verdict(study, result)
    _print_actions(result)
    if result.banks:
        _print_banks(study, result.banks)
        print_controllers(result.actions_now)
    say()
    say(f"{result.case}, {result.horizon}", bold=True)
    changes = recommendation.has_changes(result)
    circuits = {"Before": result.base, "Banks removed": result.without_existing}
    shown = {name: figures for name, figures in circuits.items() if figures}
    print_table(["", *shown, "After"], figure_rows(study, [*shown.values(), result.plan]))
    say(f"Voltage limits: {recommendation.voltage_limits(study, result.voltage_limits)}.")
    for remedy in result.remedies[:_REMEDIES_SHOWN]:
        say(plain(f"- {remedy_sentence(remedy)}"))
    say()
    tables = grids.scenarios(result), grids.years(result), grids.bill(result) if changes else None
    for table in filter(None, (*tables, grids.bill_by_month(result, by_line=False))):
        print_grid(table)
    if changes:
        print_grid(grids.returns(study, result))
    if result.profile:
        say(f"Profile: {result.profile}")
    print_allocation(result.allocation)
    if gain := recommendation.potential_sentence(result):
        say(plain(gain))
    if failed := [check.name for check in result.checks if check.warns]:
        say(f"Checks not passed: {', '.join(failed)}. See the warnings.", bold=True)
    print_prices(study, result.economics.illustrative_prices)
    if (search := result.search).method != "none":
        say(
            f"Search: {search.method}, seed {study.seed}, {search.solves:,} solves in"
            f" {search.seconds:,.1f} s, ended by: {search.stopped_by}."
        )
    say(f"Report: {folder / 'report.html'}")
    say(f"Run folder: {folder}")


def print_grid(table: grids.Grid) -> None:
    if table.title:
        say(table.title, bold=True)
    print_table(table.headings, [[*map(plain, row)] for row in table.rows], left=table.words)
    for note in table.notes:
        say(plain(note))
    say()


def _print_verdict(study: Study, result: Result) -> None:
    for first in recommendation.first_warnings(result):
        say(plain(first), bold=True)
        say()
    say(f"Verdict: {result.verdict}. {recommendation.verdict_sentence(result)}", bold=True)
    for reason in recommendation.verdict_reasons(result):
        say(f"- {plain(reason)}")
    for label, text in recommendation.summary_lines(study, result):
        say(f"{label}: {plain(text)}")


def _print_actions(result: Result) -> None:
    for number, action in enumerate(result.actions, start=1):
        cost = notation.money(action.cost, result.economics.currency)
        if number == 1:
            say()
        say(plain(f"{number}. {action.summary} ({cost})"), bold=True)
        if why := purpose(action):
            say(f"   {why}")
        if others := same_visit(result.actions, number):
            say(f"   Do it together with {notation.listed(others)}.")
        if action.kind != "add" or action.year:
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
        "Unbalance": _percent("max_unbalance_pct", circuits),
        "Voltage THD": _percent("max_thd_pct", circuits),
        "Lowest source pf" if series else "Source pf": lambda f: f"{f.min_source_pf:.3f}",
        "Cost a year": lambda f: _money(f.annual_cost, study),
    }
    return [[name, *map(cell, circuits)] for name, cell in cells.items() if cell]


def _percent(name: str, circuits: Sequence[Figures]) -> Callable[[Figures], str] | None:
    known = all(getattr(figures, name) is not None for figures in circuits)
    return (lambda figures: f"{getattr(figures, name):.2f}%") if known else None


def _kwh_decimals(figures: Figures) -> int:
    return 0 if (figures.loss_kwh or 0) >= 10_000 else 1


def print_prices(study: Study, examples: Collection[str] | None = None) -> None:
    for sentence in price_sentences(study, examples):
        say(sentence)

"""A finished run, as the terminal shows it."""

from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from varplan.cli.console import print_table, say, warn
from varplan.cli.controllers import print_controllers
from varplan.core.report import notation
from varplan.models.result import Figures, Result
from varplan.models.study import Study

# A page's minus sign and no-break space would trouble a legacy console, and a script.
_PLAIN = str.maketrans("−\xa0", "- ")


def print_run(study: Study, result: Result, folder: Path) -> None:
    warn(result.warnings)
    say(f"{result.case}, {result.horizon}", bold=True)
    say()
    _print_banks(study, result)
    print_controllers(result.banks)
    say()
    circuits = {"Before": result.base, "Banks removed": result.without_existing}
    shown = {name: figures for name, figures in circuits.items() if figures}
    print_table(["", *shown, "After"], figure_rows(study, [*shown.values(), result.plan]))
    say()
    if result.banks or result.removed_banks:
        _print_economics(study, result)
        say()
    if not result.within_limits and study.limits != "off":
        say("This plan does not meet the limits: see the warnings.", bold=True)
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


def _money(amount: float, study: Study) -> str:
    return notation.money(amount, study.currency).translate(_PLAIN)


def _print_banks(study: Study, result: Result) -> None:
    if result.removed_banks:
        say(f"Existing banks removed: {', '.join(result.removed_banks)}")
    if not result.banks:
        say(_why_no_bank(study), bold=True)
        return
    rows = [
        [
            bank.label,
            f"{bank.kvar:.10g}",
            bank.mode + (", pinned" if bank.pinned else ""),
            f"{bank.kv:.4g}",
            bank.connection,
            _money(bank.installed_cost, study),
        ]
        for bank in result.banks
    ]
    print_table(["Bus", "kvar", "Mode", "kV", "Conn.", "Installed"], rows, left=(0, 2, 4))


def _why_no_bank(study: Study) -> str:
    if study.banks is not None:
        return "The plan has no bank."
    if study.max_banks == 0:
        return "No bank is added, as max_banks is 0."
    bounds = ["the limits"] * (study.limits != "off") + ["the budget"] * (study.budget is not None)
    within = f" within {' and '.join(bounds)}" if bounds else ""
    gain = "pays for itself" if study.objective == "cost" else "lowers the losses"
    return f"No bank {gain}{within}. The best plan found is to add none."


def figure_rows(study: Study, circuits: Sequence[Figures]) -> list[list[str]]:
    """A row per figure, and a column per circuit."""
    series = circuits[0].loss_kwh is not None
    band = f"{study.band[0]:g}-{study.band[1]:g} pu"
    # Two decimals would show no saving at all on a low-voltage network.
    decimals = 2 if circuits[0].loss_kw >= 1 else 4
    cells: dict[str, Callable[[Figures], str] | None] = {
        "Peak losses" if series else "Losses": lambda f: f"{f.loss_kw:,.{decimals}f} kW",
        "Energy lost": (lambda f: f"{f.loss_kwh:,.{_kwh_decimals(f)}f} kWh") if series else None,
        "Lowest voltage": lambda f: f"{f.vmin_pu:.4f} pu",
        "Highest voltage": lambda f: f"{f.vmax_pu:.4f} pu",
        f"Nodes outside {band}": lambda f: f"{f.voltage_violations:,}",
        "Overloads": lambda f: f"{f.overloads:,}",
        "Lowest source pf" if series else "Source pf": lambda f: f"{f.min_source_pf:.3f}",
        "Cost a year": lambda f: _money(f.annual_cost, study),
    }
    return [[name, *map(cell, circuits)] for name, cell in cells.items() if cell]


def _kwh_decimals(figures: Figures) -> int:
    return 0 if (figures.loss_kwh or 0) >= 10_000 else 1


def _print_economics(study: Study, result: Result) -> None:
    economics = result.economics
    years = economics.payback_years
    payback = "never" if years is None else f"{years:,.1f} years"
    rows = [
        ["Installed cost", _money(economics.installed_cost, study)],
        ["Saving in losses, a year", _money(economics.annual_loss_saving, study)],
        ["Saving net of the banks, a year", _money(economics.annual_saving, study)],
        ["Payback", payback if economics.installed_cost else "nothing to pay"],
        ["Net present value", _money(economics.net_present_value, study)],
        ["Capacity released", f"{economics.released_kva:z,.0f} kVA"],
    ]
    print_table(["", ""], rows)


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
    listed = [
        f"{getattr(study, name):,.10g} {unit}{'*' * (name in illustrative)}"
        for name, unit in prices.items()
    ]
    if study.catalog:
        listed.append(f"banks from {study.catalog.name}")
    snapshot = study.horizon == "snapshot" and not (study.profile or study.load_levels)
    say(
        f"Prices ({study.currency}): {', '.join(listed)}. Discounted at"
        f" {100 * study.discount_rate:.4g}% over {study.life_years} years."
        + (f" Loss factor {study.loss_factor:g}." if snapshot else "")
    )
    if flags := [f"--{name.replace('_', '-')}" for name in prices if name in illustrative]:
        say(f"* These prices are illustrative. Set your own: {', '.join(flags)}.")

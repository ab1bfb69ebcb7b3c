"""varplan inspect"""

import json
from typing import TYPE_CHECKING, Annotated

import typer

from varplan.cli.options import CaseArgument, Settings, study_options

if TYPE_CHECKING:
    from varplan.models.result import Inspection
    from varplan.models.study import Study

_MOST_LISTED = 150


@study_options()
def inspect(
    case: CaseArgument,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    *,
    settings: Settings,
) -> None:
    """Show the base case, before any plan: losses, voltages, banks, regulators and candidates.

    Examples:

    \b
    varplan inspect Master.dss
    varplan inspect demo --horizon daily --json
    """
    from varplan.cli.console import shown_progress, warn
    from varplan.core.engine.client import EnginePool
    from varplan.core.inputs.study.reader import make_study

    study = make_study(case, {**settings, "banks": None})
    with shown_progress() as progress, EnginePool() as engines:
        from varplan.core.inputs.loading import load_inputs
        from varplan.core.runs.planner import Planner

        found = Planner(load_inputs(study), progress, engines=engines).inspect()
    warn(found.warnings)
    if as_json:
        print(json.dumps(found.model_dump(mode="json"), indent=2))
    else:
        _print(study, found)


def _print(study: "Study", found: "Inspection") -> None:
    from varplan.cli.console import print_table, say
    from varplan.cli.controllers import print_equipment
    from varplan.cli.summary import figure_rows, print_allocation, print_prices
    from varplan.core.report.recommendation import voltage_limits

    for fault in found.model_faults:
        say(str(fault), bold=True)
        say()
    say(f"{found.case}, {found.horizon}", bold=True)
    say()
    rows = [
        ["Network", "meshed" if found.meshed else "radial"],
        ["Buses", f"{found.buses:,}"],
        ["Nodes", f"{found.nodes:,}"],
        ["Loads", f"{found.loads:,}"],
        ["Rated load", f"{found.load_kw:,.0f} kW, {found.load_kvar:,.0f} kvar"],
        ["Regulators", f"{found.regulators:,}"],
        ["Load shapes", ", ".join(found.shapes) or "none"],
        *figure_rows(study, [found.base]),
    ]
    print_table(["", ""], rows, left=(0, 1))
    say(f"Voltage limits: {voltage_limits(study, found.voltage_limits)}.")
    if found.profile:
        say()
        say(f"Profile: {found.profile}")
        for line in found.bad_readings:
            say(line)
    print_equipment(found.bank_reports, found.regulator_reports, study.currency)
    say()
    print_allocation(found.allocation)
    if found.open_ties:
        say("Open ties, which a --scenario script may close", bold=True)
        for tie in found.open_ties[:_MOST_LISTED]:
            say(tie)
        say()
    buses = list(dict.fromkeys(str(site["bus"]) for site in found.candidates))
    more = ", ... (--json lists them all)" if len(buses) > _MOST_LISTED else ""
    say(f"Candidate buses ({len(buses):,}): {', '.join(buses[:_MOST_LISTED]) or 'none'}{more}")
    say(f"Bank sizes: {', '.join(f'{kvar:g}' for kvar in found.sizes_kvar)} kvar")
    print_prices(study)

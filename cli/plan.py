"""varplan plan"""

from varplan.cli.optimize import search
from varplan.cli.options import CaseArgument, OutOption, OverwriteOption, Settings, study_options

_MOST_NEEDED = (
    "energy_price",
    "demand_price",
    "catalog",
    "budget",
    "max_banks",
    "exclude",
    "lock",
    "profile",
    "allocate",
    "voltage_standard",
)
MORE_OPTIONS = "Every option of `varplan optimize --help` works here too."


@study_options(shown=_MOST_NEEDED)
def plan(
    case: CaseArgument,
    out: OutOption = None,
    overwrite: OverwriteOption = False,
    *,
    settings: Settings,
) -> None:
    """Plan a feeder: new banks, and new settings for its own banks and regulators.

    It is `optimize --preset utility`, and needs no option. Examples:

    \b
    varplan plan demo
    varplan plan Master.dss --out plan
    varplan plan Master.dss --profile scada.csv --allocate --budget 40000
    """
    search(case, {"preset": "utility", **settings}, out, overwrite)

"""varplan plan, and varplan optimize: one command, whose help is short or whole."""

from pathlib import Path
from typing import TYPE_CHECKING

from varplan.cli.options import CaseArgument, OutOption, OverwriteOption, Settings, study_options
from varplan.models.study import Study

if TYPE_CHECKING:
    from varplan.models.inputs import Inputs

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

    It needs no option. Examples:

    \b
    varplan plan demo
    varplan plan Master.dss --out plan
    varplan plan Master.dss --profile scada.csv --budget 40000
    """
    _search(case, settings, out, overwrite)


@study_options()
def optimize(
    case: CaseArgument,
    out: OutOption = None,
    overwrite: OverwriteOption = False,
    *,
    settings: Settings,
) -> None:
    """The same as `plan`, with every option listed.

    A flag overrides the study file. Examples:

    \b
    varplan optimize ieee14 --preset classic
    varplan optimize Master.dss --preset peak --sizes 300,600,1200 --max-banks 3
    varplan optimize demo --horizon daily --mode automatic --out plan
    """
    _search(case, settings, out, overwrite)


def _search(case: str, settings: Settings, out: Path | None, overwrite: bool) -> None:
    from varplan.cli.console import tell
    from varplan.core.inputs.study.reader import make_study

    study = make_study(case, settings)
    if study.banks:
        tell(f"The `banks` of {case} are for `evaluate`. To keep one in a search, use --pin.")
    carry_out(study.model_copy(update={"banks": None}), out, overwrite)


def carry_out(study: "Study | Inputs", out: Path | None, overwrite: bool) -> None:
    from varplan.cli.console import shown_progress
    from varplan.cli.summary import print_run
    from varplan.core.engine.client import EnginePool

    # The engine's process loads its libraries while this one loads its own and reads the case.
    with shown_progress() as progress, EnginePool() as engines:
        from varplan.core.files.folders import choose_folder
        from varplan.core.inputs.loading import load_inputs

        inputs = load_inputs(study) if isinstance(study, Study) else study
        folder = choose_folder(out, inputs.case.name, overwrite)

        from varplan.core.runs.execution import execute_study

        outcome = execute_study(inputs, folder, progress, overwrite=overwrite, engines=engines)
    print_run(outcome.study, outcome.result, folder)

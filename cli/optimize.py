"""varplan optimize"""

from pathlib import Path

from varplan.cli.options import CaseArgument, OutOption, OverwriteOption, Settings, study_options
from varplan.models.study import Study


@study_options()
def optimize(
    case: CaseArgument,
    out: OutOption = None,
    overwrite: OverwriteOption = False,
    *,
    settings: Settings,
) -> None:
    """Find the best plan: how many banks, where, how large and how switched.

    A flag overrides the study file. Examples:

    \b
    varplan optimize ieee14 --preset classic
    varplan optimize Master.dss --sizes 300,600,1200 --max-banks 3
    varplan optimize demo --horizon daily --mode mixed --out plan
    """
    search(case, settings, out, overwrite)


def search(case: str, settings: Settings, out: Path | None, overwrite: bool) -> None:
    from varplan.cli.console import tell
    from varplan.core.inputs.study.reader import make_study

    study = make_study(case, settings)
    if study.banks:
        tell(f"The `banks` of {case} are for `evaluate`. To keep one in a search, use --pin.")
    carry_out(study.model_copy(update={"banks": None}), out, overwrite)


def carry_out(study: Study, out: Path | None, overwrite: bool) -> None:
    from varplan.cli.console import shown_progress
    from varplan.cli.summary import print_run
    from varplan.core.engine.client import EnginePool

    # The engine's process loads its libraries while this one loads its own and reads the case.
    with shown_progress() as progress, EnginePool() as engines:
        from varplan.core.files.folders import choose_folder
        from varplan.core.inputs.loading import load_inputs

        inputs = load_inputs(study)
        folder = choose_folder(out, inputs.case.name, overwrite)

        from varplan.core.runs.execution import execute_study

        outcome = execute_study(inputs, folder, progress, overwrite=overwrite, engines=engines)
    print_run(outcome.study, outcome.result, folder)

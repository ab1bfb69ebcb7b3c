"""Take a study from its inputs to a finished run folder."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from varplan.core.engine.client import EnginePool
from varplan.core.files.folders import RESULT, write_atomically
from varplan.core.files.locks import locked
from varplan.core.progress import Progress
from varplan.core.runs.fingerprints import fingerprint
from varplan.core.runs.planner import Planner
from varplan.core.runs.plans import banks_text, changes_of, changes_text
from varplan.core.runs.run_folder import (
    CHECKPOINT,
    STUDY,
    abandon_run,
    finish_run,
    refuse_model_folder,
    rerun_command,
    start_run,
    study_home,
)
from varplan.core.search.checkpoint import Checkpoint
from varplan.models.errors import BaseCaseError, EngineCrashError, InputError, NoFeasiblePlanError
from varplan.models.inputs import Inputs
from varplan.models.money import in_money
from varplan.models.outcome import Outcome
from varplan.models.result import Result

# Raise it when a checkpoint's lines change their meaning. The search then starts again.
_CHECKPOINT_FORMAT = 4
_log = logging.getLogger(__name__)


class Repeat(NamedTuple):
    """What a rerun brings from the run that it repeats or finishes."""

    warnings: Sequence[str] = ()
    earlier: Result | None = None
    """The result of a finished run."""
    resuming: bool = False
    """The run was begun in the folder that is to be written."""
    checkpoint: Path | None = None
    """That of a run begun elsewhere."""


def execute_study(
    inputs: Inputs,
    folder: Path,
    progress: Progress | None = None,
    *,
    overwrite: bool,
    engines: EnginePool | None = None,
    repeat: Repeat | None = None,
) -> Outcome:
    """Plan, and write `folder`. A study that cannot succeed leaves the folder as it was."""
    refuse_model_folder(folder, inputs)
    with locked(folder, None if overwrite else RESULT):
        return _execute(inputs, folder, progress, engines, repeat or Repeat())


def _execute(
    inputs: Inputs,
    folder: Path,
    progress: Progress | None,
    engines: EnginePool | None,
    repeat: Repeat,
) -> Outcome:
    searching = False
    _log.info("Planning %s into %s.", inputs.case.name, folder)
    start_run(folder, inputs)
    try:
        if repeat.checkpoint and repeat.checkpoint.is_file():
            write_atomically(folder / CHECKPOINT, repeat.checkpoint.read_bytes())
        with Planner(inputs, progress, engines=engines) as planner:
            key = f"{_CHECKPOINT_FORMAT}-{fingerprint(replace(inputs, study=planner.study))}"
            searching = True
            outcome = planner.run(Checkpoint(folder / CHECKPOINT, key))
        result = outcome.result
        said = (*repeat.warnings, *_differences(repeat.earlier, result), *result.warnings)
        outcome = replace(outcome, result=result.model_copy(update={"warnings": said}))
        if progress:
            progress.stage("Writing the run folder")
        finish_run(folder, inputs, outcome)
    except BaseException as error:
        would_recur = isinstance(error, InputError | BaseCaseError | NoFeasiblePlanError) or (
            isinstance(error, EngineCrashError) and not searching
        )
        if would_recur and not repeat.resuming:
            abandon_run(folder)
        elif not would_recur and (study_home(folder) / STUDY).is_file():
            error.add_note(f"To finish the run: {rerun_command(folder)}")
        raise
    return outcome


def _differences(earlier: Result | None, result: Result) -> list[str]:
    if earlier is None:
        return []
    plans = [
        {(bank.label, bank.kvar, bank.mode, bank.steps) for bank in run.banks}
        | {str(change) for change in changes_of(run) if change.element not in run.removed_banks}
        | set(run.removed_banks)
        for run in (earlier, result)
    ]
    before, after = earlier.plan.loss_kw, result.plan.loss_kw
    saved = earlier.economics.annual_saving
    same_money = abs(saved - result.economics.annual_saving) <= 1e-4 * earlier.base.annual_cost
    if plans[0] == plans[1] and abs(before - after) <= 1e-6 * abs(before) and same_money:
        return []
    banks = f"{banks_text(earlier.banks, '')} {changes_text(changes_of(earlier))}".strip()
    if earlier.search.stopped_by == "time":
        cause = "That run stopped on its time limit."
    else:
        what = "solves or prices it" if plans[0] == plans[1] else "searches"
        made_by = earlier.varplan_version
        cause = f"Its files have changed, or this varplan {what} otherwise than {made_by} did."
    return [
        f"The result differs from that of the run repeated, which had {banks or 'no bank'}, lost"
        f" {before:,.2f} kW and saved {in_money(saved, earlier.economics.currency)} a year. {cause}"
        " `varplan evaluate --plan` judges that run's own plan."
    ]

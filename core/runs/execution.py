"""Take a study from its inputs to a finished run folder."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from varplan.core.engine.client import EnginePool
from varplan.core.files.folders import write_atomically
from varplan.core.progress import Progress
from varplan.core.runs.manifest import fingerprint
from varplan.core.runs.planner import Planner
from varplan.core.runs.run_folder import (
    CHECKPOINT,
    STUDY,
    abandon_run,
    finish_run,
    rerun_command,
    start_run,
    study_home,
)
from varplan.core.search.checkpoint import Checkpoint
from varplan.models.errors import BaseCaseError, EngineCrashError, InputError, NoFeasiblePlanError
from varplan.models.inputs import Inputs
from varplan.models.outcome import Outcome
from varplan.models.result import Result


def execute_study(
    inputs: Inputs,
    folder: Path,
    progress: Progress | None = None,
    *,
    engines: EnginePool | None = None,
    warnings: Sequence[str] = (),
    earlier: Result | None = None,
    resuming: bool = False,
    checkpoint: Path | None = None,
) -> Outcome:
    """Plan, and write `folder`. A study that cannot succeed leaves the folder as it was.

    For a rerun: `earlier` is the result that it repeats, `resuming` says that it was begun in
    `folder`, and `checkpoint` is that of a run begun elsewhere.
    """
    new_folders = [place for place in (folder, *folder.parents) if not place.exists()]
    searching = False
    start_run(folder, inputs)
    try:
        if checkpoint and checkpoint.is_file():
            write_atomically(folder / CHECKPOINT, checkpoint.read_bytes())
        with Planner(inputs, progress, engines=engines) as planner:
            settled = replace(inputs, study=planner.study)
            searching = True
            outcome = planner.run(Checkpoint(folder / CHECKPOINT, fingerprint(settled)))
        said = (*warnings, *_differences(earlier, outcome.result), *outcome.result.warnings)
        outcome = replace(outcome, result=outcome.result.model_copy(update={"warnings": said}))
        if progress:
            progress.stage("Writing the run folder")
        finish_run(folder, inputs, outcome)
    except BaseException as error:
        would_recur = isinstance(error, InputError | BaseCaseError | NoFeasiblePlanError) or (
            isinstance(error, EngineCrashError) and not searching
        )
        if would_recur and not resuming:
            abandon_run(folder)
            for place in new_folders:
                with contextlib.suppress(OSError):
                    place.rmdir()
        elif not would_recur and (study_home(folder) / STUDY).is_file():
            error.add_note(f"To finish the run: {rerun_command(folder)}")
        raise
    return outcome


def _differences(earlier: Result | None, result: Result) -> list[str]:
    if earlier is None:
        return []
    plans = [[(bank.bus, bank.kvar, bank.mode) for bank in run.banks] for run in (earlier, result)]
    before, after = earlier.plan.loss_kw, result.plan.loss_kw
    if plans[0] == plans[1] and abs(before - after) <= 1e-6 * abs(before):
        return []
    banks = " ".join(f"{bus}:{kvar:g}:{mode}" for bus, kvar, mode in plans[0]) or "no bank"
    timed = " That run stopped on its time limit." if earlier.search.stopped_by == "time" else ""
    return [
        f"The result differs from that of the run repeated, which had {banks} and lost"
        f" {before:,.2f} kW.{timed}"
    ]

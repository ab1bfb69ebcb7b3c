"""Repeat a finished run, or finish an interrupted one."""

from dataclasses import replace
from pathlib import Path

from varplan.core.files.folders import choose_folder
from varplan.core.progress import Progress
from varplan.core.runs.execution import Repeat, execute_study
from varplan.core.runs.run_folder import CHECKPOINT, is_finished
from varplan.core.runs.stored import stored_inputs, stored_result
from varplan.models.errors import InputError
from varplan.models.outcome import Outcome


def rerun(
    source: Path,
    out: Path | None,
    overwrite: bool,
    workers: int | None = None,
    progress: Progress | None = None,
) -> tuple[Path, Outcome]:
    """The folder written, and its run. With no `out`, an interrupted run is finished in place."""
    stored = stored_inputs(source)
    inputs, changes, finished = stored.inputs, list(stored.changes), is_finished(source)
    if workers:
        inputs = replace(inputs, study=inputs.study.model_copy(update={"workers": workers}))
    earlier = None
    if finished:
        try:
            earlier = stored_result(source)
        except InputError as error:
            changes.append(f"The new result is not compared with the old: {error}")
    resuming = not finished and (out is None or out.resolve() == source.resolve())
    overwrite = overwrite or resuming
    folder = choose_folder(source if resuming else out, inputs.case.name, overwrite)
    checkpoint = None if finished or resuming else source / CHECKPOINT
    repeat = Repeat(changes, earlier, resuming, checkpoint)
    return folder, execute_study(inputs, folder, progress, overwrite=overwrite, repeat=repeat)

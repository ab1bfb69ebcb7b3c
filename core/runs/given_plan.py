"""The study that `evaluate` judges, from a run folder's plan and from banks and actions."""

from collections.abc import Sequence
from pathlib import Path

from varplan.core.files.folders import RESULT
from varplan.core.files.paths import locate
from varplan.core.files.text import read_bytes
from varplan.core.planning.decision_space import Spec
from varplan.core.runs.manifest import MANIFEST, read_manifest, sha256
from varplan.core.runs.plans import plan_of, with_plan
from varplan.core.runs.stored import stored_result, stored_study
from varplan.models.errors import InputError
from varplan.models.result import Result
from varplan.models.solves import BANKS_SCRIPT
from varplan.models.study import Study


def with_stored_plan(study: Study, reference: str, more: Sequence[Spec] = ()) -> Study:
    """`reference` is a run folder, or its banks.dss or result.json.

    Its plan, with `more`, takes the place of the study's own banks, pins and actions.
    """
    folder = _run_folder(locate(reference))
    result = stored_result(folder)
    return with_plan_of(study, stored_study(folder), result, more)


def with_plan_of(study: Study, origin: Study, result: Result, more: Sequence[Spec] = ()) -> Study:
    """`origin` is the study that gave `result`. If it removed the existing banks, so does this."""
    study = with_plan(study, ())
    if result.removed_banks and origin.existing == "remove":
        study = study.model_copy(update={"existing": "remove"})
    return with_plan(study, (*plan_of(result), *more))


def _run_folder(path: Path) -> Path:
    is_file = path.is_file()
    folder = path.parent if is_file else path
    if is_file and not (path.name.lower() in (BANKS_SCRIPT, RESULT) and (folder / RESULT).exists()):
        raise InputError(
            f"--plan is {path}, which is not a run folder or the {BANKS_SCRIPT} in one. Name the"
            " folder that holds the run's result.json. A table of plans goes with --plans."
        )
    script = folder / BANKS_SCRIPT
    if script.is_file() and (folder / MANIFEST).is_file():
        written = read_manifest(folder / MANIFEST).plan_sha256
        if written and written != sha256(read_bytes(script)):
            raise InputError(
                f"{script} has been edited since the run wrote it, and --plan reads the plan from"
                f" {RESULT}, which lacks those edits. Give the plan with --bank and --action, or"
                f" move {BANKS_SCRIPT} away to judge the plan as it was."
            )
    return folder

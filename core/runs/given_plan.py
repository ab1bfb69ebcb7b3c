"""What `evaluate --plan` judges: a run's plan under its own study, less and plus some actions."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from varplan.core.files.folders import RESULT
from varplan.core.files.paths import locate
from varplan.core.files.text import read_bytes
from varplan.core.inputs.loading import load_inputs
from varplan.core.inputs.study.reader import make_study, restudy
from varplan.core.planning.decision_space import Spec
from varplan.core.runs.manifest import MANIFEST, read_manifest, sha256
from varplan.core.runs.plans import with_plan
from varplan.core.runs.stored import stored_case, stored_result, stored_study
from varplan.models.actions import ActionSpec, PlannedAction
from varplan.models.bank import BankSpec, Switching
from varplan.models.errors import InputError
from varplan.models.inputs import Inputs
from varplan.models.result import Result
from varplan.models.solves import BANKS_SCRIPT
from varplan.models.study import Study

_NO_PLAN: dict[str, Any] = {"banks": (), "actions": (), "pin": ()}


class Origin(NamedTuple):
    """The run whose plan is judged."""

    study: Study
    result: Result
    folder: Path | None


def stored_origin(reference: str) -> Origin:
    """`reference` is a run folder, or its banks.dss or result.json."""
    folder = _run_folder(locate(reference))
    result = stored_result(folder)
    return Origin(stored_study(folder), result, folder)


def what_if(
    origin: Origin,
    case: str | Study | None,
    settings: Mapping[str, Any],
    more: Sequence[Spec] = (),
    without: Iterable[int] = (),
    *,
    flags: bool = True,
) -> Inputs:
    """A `case` that is a study brings its own settings. Otherwise the run's hold.

    `more`, and any banks, pins or actions among `settings`, alter the plan or join it.
    """
    overrides = _NO_PLAN | dict(settings)
    if isinstance(case, Study):
        study = restudy(case, overrides, flags=flags)
    elif case and case.lower().endswith(".toml"):
        study = make_study(case, overrides, flags=flags)
    else:
        # The run's sizes were its search's, and another catalogue need not have them.
        own: dict[str, Any] = {"sizes": None} if settings.get("catalog") else {}
        study = restudy(
            origin.study, own | overrides | ({"case": case} if case else {}), flags=flags
        )
    kept = _kept(origin.result.actions, set(without))
    plan = _altered(kept, [*study.pin, *(study.banks or ()), *study.actions, *more])
    existing = study.existing
    if origin.study.existing == "remove" and origin.result.removed_banks:
        if str(settings.get("existing", "remove")).lower() != "remove":
            raise InputError("That run's plan removes the existing banks. Leave out --existing.")
        removals = [action.spec for action in origin.result.actions if action.kind == "remove"]
        changes = [s for s in plan if isinstance(s, ActionSpec) and s.device == "bank"]
        # Left whole, the removals are the study's to make, as they were the run's.
        existing = "remove" if changes == removals or not removals else "keep"
        plan = [spec for spec in plan if existing == "keep" or spec not in removals]
    study = with_plan(with_plan(study, ()).model_copy(update={"existing": existing}), plan)
    if case or not origin.folder:
        return load_inputs(study)
    study, model, changed = stored_case(origin.folder, origin.folder, study)
    return load_inputs(study, replace(model, warnings=(*changed, *model.warnings)))


def _kept(actions: Sequence[PlannedAction], without: Collection[int]) -> list[PlannedAction]:
    if unknown := sorted(set(without) - set(range(1, len(actions) + 1))):
        listed = [f"{number}. {action.summary}" for number, action in enumerate(actions, 1)]
        raise InputError(
            f"--without is {unknown[0]}, and the plan has no action of that number. Its actions"
            f" are: {' '.join(listed) or 'none.'}"
        )
    # The figures of a run are those of what it builds now.
    return [a for number, a in enumerate(actions, 1) if number not in without and not a.year]


def _altered(actions: Sequence[PlannedAction], given: Sequence[Spec]) -> list[Spec]:
    """A spec takes the place of the action on the same equipment, or of the new bank at its bus."""
    plan: list[Spec] = []
    rest = list(given)
    for action in actions:
        own = action.bank.spec(exact=True) if action.kind == "add" and action.bank else action.spec
        if other := next((spec for spec in rest if _is_about(spec, action)), None):
            rest.remove(other)
        plan.append(_laid_over(own, other) if other else own)
    return plan + rest


def _is_about(spec: Spec, action: PlannedAction) -> bool:
    if isinstance(spec, BankSpec):
        return isinstance(action.spec, BankSpec) and spec.bus.lower() == action.spec.bus.lower()
    if isinstance(action.spec, BankSpec) or spec.device != action.spec.device:
        return False
    names = {name.lower() for name in (action.element, *action.elements)}
    return spec.element.lower() in names | {name.partition(".")[2] for name in names}


def _laid_over(own: Spec, given: Spec) -> Spec:
    """An action of the same kind keeps what it does not state.

    Of a bank's control, that is the type alone: its set points suited the old size and place.
    """
    if (
        not (isinstance(own, ActionSpec) and isinstance(given, ActionSpec))
        or own.kind != given.kind
    ):
        return given
    kept = own.model_dump(exclude={*Switching.model_fields, "state"}, exclude_none=True)
    if not (given.is_switched or given.state):
        kept["control"] = own.controller.type if own.controller else own.control
    return ActionSpec.model_validate(kept | given.model_dump(exclude_none=True))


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

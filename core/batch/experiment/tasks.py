"""An experiment's work, as it is done in a worker process."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

from varplan.core.runs.planner import Planner
from varplan.models.inputs import Inputs
from varplan.models.result import SeededRun
from varplan.models.study import Study

# A worker keeps its latest study, so that it solves the base case once and not once a run.
_planners: dict[str, Planner] = {}
_open = contextlib.ExitStack()


class CaseSummary(NamedTuple):
    study: Study
    """With every default settled."""
    base_loss_kw: float
    warnings: tuple[str, ...]


def summarize(key: str, inputs: Inputs) -> CaseSummary:
    planner = _planner(key, inputs)
    inspection = planner.inspect()
    study = planner.study.model_copy(update={"workers": inputs.study.workers})
    return CaseSummary(study, inspection.base.loss_kw, inspection.warnings)


def search(key: str, inputs: Inputs, seed: int) -> SeededRun:
    """Tasks with the same `key` have the same `inputs`."""
    return _planner(key, inputs).seeded_run(seed)


def _planner(key: str, inputs: Inputs) -> Planner:
    if key not in _planners:
        _planners.clear()
        _open.close()
        alone = replace(inputs, study=inputs.study.model_copy(update={"workers": 1}))
        _planners[key] = _open.enter_context(Planner(alone))
    return _planners[key]

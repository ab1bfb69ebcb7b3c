"""An experiment's work, as it is done in a worker process."""

import contextlib
from dataclasses import replace

from varplan.core.batch.experiment.statistics import Variant
from varplan.core.runs.planner import Planner
from varplan.models.inputs import Inputs
from varplan.models.result import SeededRun

# A worker keeps its latest study, so that it solves the base case once and not once a run.
_planners: dict[str, Planner] = {}
_open = contextlib.ExitStack()


def base_case(name: str, key: str, inputs: Inputs) -> Variant:
    """With every default of its study settled, and no runs yet."""
    planner = _planner(key, inputs)
    inspection = planner.inspect()
    study = planner.study.model_copy(update={"workers": inputs.study.workers})
    return Variant(name, study, inspection.base.loss_kw, inspection.warnings, runs=())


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

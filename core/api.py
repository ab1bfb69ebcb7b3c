"""varplan from Python. What `__all__` names is public; the rest of the package is not."""

import io
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Any

from varplan.core.files.folders import choose_folder
from varplan.core.files.text import read_bytes
from varplan.core.inputs.loading import load_inputs
from varplan.core.inputs.study.reader import make_study, restudy
from varplan.core.progress import Progress
from varplan.core.report import tables
from varplan.core.runs import rerun as reruns
from varplan.core.runs.execution import execute_study
from varplan.core.runs.planner import Planner
from varplan.core.runs.run_folder import SERIES_TABLE
from varplan.core.runs.stored import stored_result, stored_study
from varplan.models.bank import BankSpec
from varplan.models.errors import (
    BaseCaseError,
    EngineCrashError,
    InputError,
    NoFeasiblePlanError,
    OutputError,
    VarplanError,
)
from varplan.models.outcome import Outcome
from varplan.models.result import CurvePoint, Generation, Inspection, Result
from varplan.models.study import Study

if TYPE_CHECKING:
    from pandas import DataFrame

__all__ = [
    "BankSpec",
    "BaseCaseError",
    "EngineCrashError",
    "InputError",
    "Inspection",
    "NoFeasiblePlanError",
    "OutputError",
    "Progress",
    "Result",
    "Run",
    "Study",
    "VarplanError",
    "build_study",
    "evaluate",
    "inspect",
    "open_run",
    "optimize",
    "plan",
    "rerun",
]

_Path = str | PathLike[str]


@dataclass(frozen=True)
class Run:
    """A finished study."""

    study: Study
    """With every default filled in."""
    result: Result
    """What result.json holds."""
    folder: Path | None
    _series_csv: bytes | None = field(default=None, repr=False)

    def banks(self) -> "DataFrame":
        """A row per bank, with the columns of banks.csv."""
        return _frame(tables.bank_rows(self.result.banks), tables.BANK_COLUMNS)

    def figures(self) -> "DataFrame":
        """The rows `base` and `plan`."""
        base, plan = self.result.base.model_dump(), self.result.plan.model_dump()
        return _frame([base, plan], list(base)).set_axis(["base", "plan"])

    def history(self) -> "DataFrame":
        """A row per generation of the search."""
        rows = [generation.model_dump() for generation in self.result.search.history]
        return _frame(rows, list(Generation.model_fields))

    def curve(self) -> "DataFrame":
        """The best plan found for each number of banks."""
        rows = [
            point.model_dump() | {"banks": " ".join(map(str, point.banks))}
            for point in self.result.saving_curve
        ]
        return _frame(rows, list(CurvePoint.model_fields))

    def series(self) -> "DataFrame":
        """A row per step, with the columns of series.csv. Empty for a snapshot."""
        import pandas

        if self._series_csv is None:
            return pandas.DataFrame()
        return pandas.read_csv(io.BytesIO(self._series_csv), dtype=float)


def build_study(case: _Path, **settings: Any) -> Study:
    """A study of a case, or of a .toml study with `settings` laid over it.

    Unlike `Study(...)`, it reads candidate lists and raises InputError with every problem.
    """
    return make_study(fspath(case), settings, flags=False)


def inspect(study: Study, *, progress: Progress | None = None) -> Inspection:
    """The base case, before any plan."""
    with Planner(load_inputs(study), progress) as planner:
        return planner.inspect()


def plan(
    case: _Path | Study,
    out: _Path | None = None,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
    **settings: Any,
) -> Run:
    """`optimize` under the utility preset. `case` and `settings` are as `build_study` takes them.

    Of a `Study`, the settings that it was given override the preset's.
    """
    settings = {"preset": "utility", **settings}
    study = restudy(case, settings) if isinstance(case, Study) else build_study(case, **settings)
    return optimize(study, out, overwrite=overwrite, progress=progress)


def optimize(
    study: Study,
    out: _Path | None = None,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Find the best plan. A run folder is written only if `out` names one."""
    return _run(study.model_copy(update={"banks": None}), out, overwrite, progress)


def evaluate(
    study: Study,
    banks: Iterable[BankSpec | str],
    out: _Path | None = None,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Judge a plan. A bank is a `BankSpec`, or text like '671:600' or '671:600:automatic'."""
    listed = [banks] if isinstance(banks, str) else banks
    plan = tuple(BankSpec.parse(bank) if isinstance(bank, str) else bank for bank in listed)
    return _run(study.model_copy(update={"banks": plan}), out, overwrite, progress)


def rerun(
    folder: _Path,
    out: _Path | None = None,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Finish an interrupted run in place, or repeat a finished one into `out` or under ./runs."""
    target = None if out is None else Path(out)
    written, _ = reruns.rerun(Path(folder), target, overwrite, progress=progress)
    return open_run(written)


def open_run(folder: _Path) -> Run:
    """A stored run. Nothing is solved, and its case need not be at hand."""
    path = Path(folder)
    result, series = stored_result(path), path / SERIES_TABLE
    return Run(stored_study(path), result, path, read_bytes(series) if series.is_file() else None)


def _run(study: Study, out: _Path | None, overwrite: bool, progress: Progress | None) -> Run:
    inputs = load_inputs(study)
    if out is None:
        with Planner(inputs, progress) as planner:
            return _finished(None, planner.run())
    folder = choose_folder(Path(out), inputs.case.name, overwrite)
    return _finished(folder, execute_study(inputs, folder, progress))


def _finished(folder: Path | None, outcome: Outcome) -> Run:
    series = tables.series_csv(outcome.series, outcome.result.banks) if outcome.series else None
    return Run(outcome.study, outcome.result, folder, series)


def _frame(rows: Sequence[Mapping[str, object]], columns: Sequence[str]) -> "DataFrame":
    import pandas

    return pandas.DataFrame(list(rows), columns=list(columns))

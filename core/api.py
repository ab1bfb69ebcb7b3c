"""varplan from Python. What `__all__` names is public; the rest of the package is not."""

import html
import io
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Any

from varplan.core.batch.experiment.design import design_experiment
from varplan.core.batch.experiment.run import run_experiment
from varplan.core.batch.experiment.tables import run_rows
from varplan.core.batch.fleet import page as fleet_page
from varplan.core.batch.fleet.run import fleet_request, run_fleet
from varplan.core.files.folders import choose_folder
from varplan.core.files.paths import user_path
from varplan.core.files.text import read_bytes
from varplan.core.inputs.loading import load_inputs
from varplan.core.inputs.study.reader import make_study, restudy
from varplan.core.progress import Progress
from varplan.core.report import recommendation, tables
from varplan.core.runs import rerun as reruns
from varplan.core.runs.confirmation import confirm_run
from varplan.core.runs.execution import execute_study
from varplan.core.runs.given_plan import Origin, stored_origin, what_if
from varplan.core.runs.planner import Planner
from varplan.core.runs.plans import Stated, parse_plan, with_plan
from varplan.core.runs.stored import stored_result, stored_study
from varplan.models.actions import ActionSpec
from varplan.models.bank import BankSpec
from varplan.models.confirmation import TOLERANCE_PCT, Confirmation
from varplan.models.errors import (
    BaseCaseError,
    EngineCrashError,
    InputError,
    NoFeasiblePlanError,
    OutputError,
    VarplanError,
)
from varplan.models.inputs import Inputs
from varplan.models.outcome import Outcome
from varplan.models.result import CurvePoint, Generation, Inspection, Result
from varplan.models.study import Study

if TYPE_CHECKING:
    from pandas import DataFrame

__all__ = [
    "ActionSpec",
    "BankSpec",
    "BaseCaseError",
    "Confirmation",
    "EngineCrashError",
    "ExperimentResult",
    "FleetResult",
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
    "confirm",
    "evaluate",
    "experiment",
    "fleet",
    "inspect",
    "open_run",
    "optimize",
    "plan",
    "rerun",
]

_Path = str | PathLike[str]
_NAMES = dict.fromkeys(("bus", "from_bus", "element", "nodes", "other_poles"), str)


@dataclass(frozen=True)
class Run:
    """A finished study."""

    study: Study
    """With every default filled in."""
    result: Result
    """What result.json holds."""
    folder: Path | None
    _tables: Mapping[str, bytes] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        """The verdict, the summary and the numbered actions."""
        result = self.result
        lines = [
            *recommendation.first_warnings(result),
            f"Verdict: {result.verdict}. {recommendation.verdict_sentence(result)}",
            *(f"- {reason}" for reason in recommendation.verdict_reasons(result)),
            *map(": ".join, recommendation.summary_lines(self.study, result)),
            *(f"{number}. {action.summary}" for number, action in enumerate(result.actions, 1)),
        ]
        return "\n".join([f"{result.case}, {result.horizon}", *lines])

    def _repr_html_(self) -> str:
        """What a notebook shows."""
        title, *lines = map(html.escape, str(self).split("\n"))
        return f"<div><strong>{title}</strong><br>{'<br>'.join(lines)}</div>"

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
        return _read_table(self._tables.get(tables.SERIES_TABLE), float)

    def actions(self) -> "DataFrame":
        """A row per work order, with the columns of actions.csv."""
        return _read_table(self._tables.get(tables.ACTIONS_TABLE), _NAMES)

    def violations(self) -> "DataFrame":
        """A row per voltage violation, overload and failed check, as in violations.csv."""
        return _read_table(self._tables.get(tables.VIOLATIONS_TABLE), _NAMES)


@dataclass(frozen=True)
class FleetResult:
    """A finished fleet."""

    folder: Path
    runs: Mapping[str, Path]
    """The run folder of each feeder that has a plan, by that folder's name."""
    failures: Mapping[str, str]
    """Why each of the others has none, by the name that its folder would have."""
    annual_saving: float
    installed_cost: float
    _rows: Sequence[Mapping[str, object]] = field(repr=False)

    def table(self) -> "DataFrame":
        """A row per feeder, with the columns of fleet.csv."""
        return _frame(self._rows, fleet_page.COLUMNS)


@dataclass(frozen=True)
class ExperimentResult:
    """A finished experiment."""

    folder: Path
    targets_kw: tuple[float, ...]
    warnings: tuple[str, ...]
    _rows: Sequence[Mapping[str, object]] = field(repr=False)

    def table(self) -> "DataFrame":
        """A row per search, with the columns of runs.csv."""
        return _frame(self._rows, list(self._rows[0]))


def build_study(case: _Path | Study, **settings: Any) -> Study:
    """A study of a case, or a .toml study or a `Study` with `settings` laid over it.

    Unlike `Study(...)`, it reads candidate lists and raises InputError with every problem.
    """
    if isinstance(case, Study):
        return restudy(case, settings) if settings else case
    return make_study(fspath(case), settings, flags=False)


def inspect(study: _Path | Study, *, progress: Progress | None = None) -> Inspection:
    """The base case, before any plan."""
    with Planner(load_inputs(build_study(study)), progress) as planner:
        return planner.inspect()


def plan(
    case: _Path | Study,
    out: _Path | None = None,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
    **settings: Any,
) -> Run:
    """`optimize`, of the study that `build_study` makes of `case` and `settings`."""
    return optimize(build_study(case, **settings), out, overwrite=overwrite, progress=progress)


def optimize(
    study: _Path | Study,
    out: _Path | None = None,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Find the best plan. A run folder is written only if `out` names one."""
    searched = build_study(study).model_copy(update={"banks": None})
    return _run(load_inputs(searched), out, overwrite, progress)


def evaluate(
    study: _Path | Study | None = None,
    banks: Iterable[Stated] | Stated = (),
    out: _Path | None = None,
    *,
    actions: Iterable[Stated] | Stated = (),
    plan: "Run | _Path | None" = None,
    without: Iterable[int] | int = (),
    overwrite: bool = False,
    progress: Progress | None = None,
    **settings: Any,
) -> Run:
    """Judge a plan. `study` and `settings` are as `build_study` takes them.

    A bank or an action is a spec, or text like '671:600:automatic' or 'regulator:reg1:vreg=121'.
    They join the study's own pins and actions. `plan` is a `Run` or a run folder, whose plan takes
    the place of those, less the actions that `without` numbers from 1. The run's case and settings
    hold too, unless others are given.
    """
    given = [*parse_plan(banks), *parse_plan(actions, ActionSpec.parse)]
    dropped = [without] if isinstance(without, int) else list(without)
    if plan is not None:
        origin = (
            Origin(plan.study, plan.result, plan.folder)
            if isinstance(plan, Run)
            else stored_origin(fspath(plan))
        )
        case = fspath(study) if isinstance(study, PathLike) else study
        inputs = what_if(origin, case, settings, given, dropped, flags=False)
        return _run(inputs, out, overwrite, progress)
    if study is None or dropped:
        needs = "`without` needs" if dropped else "Give a case or a study, or else"
        raise InputError(f"{needs} `plan`, the run whose plan is to be judged.")
    own = build_study(study, **settings)
    judged = with_plan(own, [*own.actions, *given]).model_copy(update={"pin": own.pin})
    return _run(load_inputs(judged), out, overwrite, progress)


def fleet(
    cases: Iterable[_Path] | _Path,
    out: _Path | None = None,
    *,
    budget: float | None = None,
    study: _Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    **settings: Any,
) -> FleetResult:
    """Plan many feeders into `out`, or a new folder under ./runs, as `varplan fleet` does.

    A feeder that fails raises nothing: see `failures`. With the same `out`, only what is
    unfinished or changed is planned again.
    """
    shared = None if study is None else fspath(study)
    request = fleet_request(_texts(cases), settings, shared, budget, flags=False)
    told = progress or Progress()
    done = run_fleet(request, _out(out), overwrite, workers, scheduler, told, flags=False)
    return FleetResult(
        folder=done.folder,
        runs={feeder.name: done.folder / feeder.name for feeder in done.feeders if feeder.summary},
        failures={feeder.name: feeder.cause for feeder in done.failed},
        annual_saving=done.total("annual_saving"),
        installed_cost=done.total("installed_cost"),
        _rows=fleet_page.fleet_rows(done),
    )


def experiment(
    case: _Path,
    out: _Path | None = None,
    *,
    runs: int = 30,
    target_kw: Iterable[float] = (),
    compare: Iterable[_Path] | _Path = (),
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    **settings: Any,
) -> ExperimentResult:
    """Repeat a search from many seeds, as `varplan experiment` does. A run that fails is a row."""
    others = _texts(compare)
    design = design_experiment(fspath(case), settings, runs, [*target_kw], others, flags=False)
    done = run_experiment(design, _out(out), overwrite, workers, scheduler, progress or Progress())
    targets_kw = tuple(target.loss_kw for target in done.targets)
    return ExperimentResult(done.folder, targets_kw, tuple(done.warnings), run_rows(done))


def rerun(
    folder: _Path,
    out: _Path | None = None,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Finish an interrupted run in place, or repeat a finished one into `out` or under ./runs."""
    written, _ = reruns.rerun(user_path(folder), _out(out), overwrite, progress=progress)
    return open_run(written)


def confirm(
    folder: _Path, *, tolerance_pct: float = TOLERANCE_PCT, progress: Progress | None = None
) -> Confirmation:
    """Solve a run's export in EPRI's own OpenDSS. `agrees` says whether the figures match."""
    return confirm_run(user_path(folder), tolerance_pct, progress)


def open_run(folder: _Path) -> Run:
    """A stored run. Nothing is solved, and its case need not be at hand."""
    path = user_path(folder)
    result = stored_result(path)
    names = tables.SERIES_TABLE, tables.ACTIONS_TABLE, tables.VIOLATIONS_TABLE
    stored = {name: read_bytes(path / name) for name in names if (path / name).is_file()}
    return Run(stored_study(path), result, path, stored)


def _texts(paths: Iterable[_Path] | _Path) -> list[str]:
    return [fspath(paths)] if isinstance(paths, str | PathLike) else [fspath(p) for p in paths]


def _out(out: _Path | None) -> Path | None:
    return None if out is None else user_path(out)


def _run(inputs: Inputs, out: _Path | None, overwrite: bool, progress: Progress | None) -> Run:
    if out is None:
        with Planner(inputs, progress) as planner:
            return _finished(None, planner.run())
    folder = choose_folder(user_path(out), inputs.case.name, overwrite)
    return _finished(folder, execute_study(inputs, folder, progress, overwrite=overwrite))


def _finished(folder: Path | None, outcome: Outcome) -> Run:
    return Run(outcome.study, outcome.result, folder, tables.run_tables(outcome))


def _read_table(content: bytes | None, kinds: Any) -> "DataFrame":
    import pandas

    if content is None:
        return pandas.DataFrame()
    # A bus may be called NA, and an apostrophe keeps a spreadsheet from computing a name.
    frame: DataFrame = pandas.read_csv(
        io.BytesIO(content), dtype=kinds, keep_default_na=False, na_values=[""]
    )
    return frame.replace(r"^'(?=\s*[-=+@]|[\t\r])", "", regex=True)


def _frame(rows: Sequence[Mapping[str, object]], columns: Sequence[str]) -> "DataFrame":
    import pandas

    return pandas.DataFrame(list(rows), columns=list(columns))

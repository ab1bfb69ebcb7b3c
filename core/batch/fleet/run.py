"""Plan many feeders, each into a run folder, and redo only what is unfinished or changed."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from pydantic_core import to_jsonable_python

from varplan.core.batch.executors.executor import Executor, cause_of, open_executor
from varplan.core.batch.fleet import tasks as fleet_tasks
from varplan.core.batch.fleet.budget import Choices, refuse_mixed_units, share_budget
from varplan.core.batch.fleet.feeder_folder import FeederFolder, made_from
from varplan.core.batch.fleet.folder import (
    FLEET_TABLE,
    FleetFolder,
    Request,
    refuse_others,
    stored_request,
)
from varplan.core.batch.fleet.members import Member, list_members
from varplan.core.batch.fleet.page import COLUMNS, fleet_rows, render_fleet
from varplan.core.batch.fleet.results import Alternative, FeederResult, Fleet, Search
from varplan.core.files.folders import choose_folder, write_atomically
from varplan.core.files.locks import locked
from varplan.core.inputs.loading import load_inputs
from varplan.core.inputs.study.reader import make_study
from varplan.core.progress import Progress
from varplan.core.report.tables import csv_bytes
from varplan.core.runs.plans import with_plan
from varplan.core.runs.run_folder import REPORT, describe_inputs, refuse_model_folder, rerun_command
from varplan.models.errors import InputError, NoFeasiblePlanError, OutputError
from varplan.models.inputs import Inputs
from varplan.models.outcome import Outcome
from varplan.models.study import Study

_CHOSEN = "This plan was chosen under a fleet's budget. Alone, the feeder may justify another."
_log = logging.getLogger(__name__)


@dataclass
class _Feeder:
    member: Member
    folder: FeederFolder
    result: FeederResult
    searched_from: str = ""
    alternatives: tuple[Alternative, ...] = ()
    chosen: Alternative | None = None

    @property
    def study(self) -> Study:
        if isinstance(self.member.study, InputError):
            raise self.member.study
        return self.member.study

    def load(self) -> Inputs:
        inputs = load_inputs(self.study)
        refuse_model_folder(self.folder.path, inputs)
        return inputs


class _Work(NamedTuple):
    task: Callable[[], Any]
    """For a worker."""
    keep: Callable[[Any], None]
    """Takes its answer, here."""


def run_fleet(
    request: Request,
    out: Path | None,
    afresh: bool,
    workers: int | None,
    scheduler: str | None,
    progress: Progress,
    *,
    flags: bool = True,
) -> Fleet:
    """A feeder that fails is recorded with its cause, and the rest go on.

    `afresh` plans even the feeders that are up to date. `flags` is as for `make_study`.
    """
    members = list_members(request.cases, request.settings, request.study, flags=flags)
    folder = choose_folder(out, "fleet", overwrite=True)
    refuse_others(folder, members)
    with locked(folder), open_executor(workers, scheduler) as executor:
        return _plan_members(members, request, folder, executor, progress, afresh)


def fleet_request(
    cases: Sequence[str],
    settings: Mapping[str, Any],
    study: str | None,
    budget: str | float | None,
    *,
    flags: bool = True,
) -> Request:
    """Of a fleet that starts in the working directory."""
    cap = None if budget is None else make_study("demo", {"budget": budget}, flags=flags).budget
    plain = to_jsonable_python(settings, fallback=str)
    return Request(
        directory=str(Path.cwd()), cases=tuple(cases), settings=plain, study=study, budget=cap
    )


def rerun_fleet(
    folder: Path, out: Path | None, afresh: bool, workers: int | None, progress: Progress
) -> Fleet:
    """Repeat the folder's fleet command, from the directory in which it was given."""
    request, out = stored_request(folder), out or folder
    if not Path(request.directory).is_dir():
        raise InputError(
            f"This fleet was started in {request.directory}, which is gone. Give the"
            f" `varplan fleet` command again, with --out {folder}."
        )
    if not Path.cwd().samefile(request.directory):
        out = out.absolute()
    with contextlib.chdir(request.directory):
        return run_fleet(request, out, afresh, workers, None, progress)


def _plan_members(
    members: Sequence[Member],
    request: Request,
    out: Path,
    executor: Executor,
    progress: Progress,
    afresh: bool,
) -> Fleet:
    studies = [member.study for member in members if isinstance(member.study, Study)]
    currencies = sorted({study.currency for study in studies}) or [""]
    if len(currencies) > 1:
        raise InputError(
            f"The feeders' money cannot be added up: it is in {' and '.join(currencies)}."
            " Give them all the same --currency."
        )
    budget = request.budget
    if budget is not None:
        refuse_mixed_units(studies)
    folder = FleetFolder(out, members)
    feeders = [
        _Feeder(member, FeederFolder(out / name), FeederResult(member.case, name))
        for member, name in zip(members, folder.names, strict=True)
    ]
    steps = _Steps(folder, executor, progress, afresh)
    folder.start(request)
    try:
        if budget is None:
            steps.for_each(feeders, "Planning the feeders", steps.plan)
        else:
            steps.plan_within(budget, feeders, any(study.over_time for study in studies))
        by_losses = bool(studies) and all(study.objective == "losses" for study in studies)
        fleet = Fleet(out, tuple(f.result for f in feeders), budget, currencies[0], by_losses)
        write_atomically(out / REPORT, render_fleet(fleet, rerun_command(out)).encode())
        write_atomically(out / FLEET_TABLE, csv_bytes(fleet_rows(fleet), COLUMNS))
    except NoFeasiblePlanError:
        raise
    except BaseException as error:
        error.add_note(f"To finish the fleet: {rerun_command(out)}")
        raise
    return fleet


class _Steps:
    """A feeder's model is read just before its task is sent, and let go when it is answered."""

    def __init__(
        self, folder: FleetFolder, executor: Executor, progress: Progress, afresh: bool
    ) -> None:
        self._folder, self._executor, self._progress = folder, executor, progress
        self._afresh = afresh

    def for_each(
        self, feeders: Sequence[_Feeder], stage: str, step: Callable[[_Feeder], _Work | None]
    ) -> None:
        """`step` gives None for a feeder that needs no work."""
        self._progress.stage(stage, len(feeders))
        done = iter(range(1, len(feeders) + 1))

        def tasks() -> Iterator[tuple[tuple[_Feeder, _Work], Callable[[], Any]]]:
            for feeder in feeders:
                work = None
                with self._failing_alone(feeder):
                    work = step(feeder)
                if work:
                    yield (feeder, work), work.task
                else:
                    self._progress.update(next(done))

        for (feeder, work), answer in self._executor.run(tasks()):
            self._folder.withdraw_summary()
            with self._failing_alone(feeder):
                if isinstance(answer, Exception):
                    raise answer
                work.keep(answer)
            self._progress.update(next(done))

    def plan_within(self, budget: float, feeders: Sequence[_Feeder], over_time: bool) -> None:
        self.for_each(feeders, "Finding each feeder's plans", partial(self._alternatives, budget))
        able = [feeder for feeder in feeders if not feeder.result.cause]
        choices = [Choices(feeder.study, feeder.alternatives, over_time) for feeder in able]
        shares = share_budget(choices, budget, self._executor)
        for feeder, each, chosen in zip(able, choices, shares, strict=True):
            feeder.chosen, feeder.result.unconstrained = chosen, each.best
        self.for_each(able, "Writing the chosen plans", self.plan)

    def _alternatives(self, budget: float, feeder: _Feeder) -> _Work | None:
        inputs = feeder.load()
        feeder.searched_from = made_from(inputs)
        search = feeder.folder.search(inputs)
        if self._afresh:
            search = Search(made_from=search.made_from)
        found = feeder.alternatives = search.alternatives or ()
        if found and not fleet_tasks.needs_own_search(inputs.study, found, search.budgets, budget):
            _log.info("%s keeps the %d plans found before.", feeder.member.case, len(found))
            return None

        def keep(done: Search) -> None:
            feeder.folder.keep_search(done)
            feeder.alternatives = done.alternatives or ()

        return _Work(partial(fleet_tasks.searched_alternatives, inputs, search, budget), keep)

    def plan(self, feeder: _Feeder) -> _Work | None:
        inputs, chosen = feeder.load(), feeder.chosen
        if chosen:
            if made_from(inputs) != feeder.searched_from:
                raise InputError("Its files changed while the fleet ran. Run the fleet again.")
            inputs = replace(inputs, study=with_plan(inputs.study, chosen.plan))
        if not self._afresh and (summary := feeder.folder.finished(inputs)):
            feeder.result.summary, feeder.result.kept = summary, True
            _log.info("%s is up to date in %s.", feeder.member.case, feeder.folder.path)
            return None

        def keep(planned: tuple[Outcome, str]) -> None:
            feeder.result.summary = feeder.folder.keep_run(inputs, *planned)

        command = rerun_command(feeder.folder.path)
        fingerprints, said = describe_inputs(inputs)[0].fingerprints, [_CHOSEN] if chosen else []
        return _Work(partial(fleet_tasks.plan, inputs, command, fingerprints, said), keep)

    @contextlib.contextmanager
    def _failing_alone(self, feeder: _Feeder) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._folder.withdraw_summary()
            feeder.result.summary, feeder.result.cause = None, cause_of(error)
            self._progress.note(f"{feeder.member.case} failed: {feeder.result.cause}")
            try:
                feeder.folder.mark_outdated()
            except OSError as stuck:
                raise OutputError(f"An outdated run cannot be set aside: {stuck}.") from None

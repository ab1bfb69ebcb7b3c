"""One feeder's run folder in a fleet, with feeder.json: what is already done there."""

import contextlib
from pathlib import Path

from pydantic import BaseModel, ValidationError

from varplan.core.batch.fleet.results import Search, Summary
from varplan.core.files.folders import RESULT, write_atomically
from varplan.core.files.locks import locked
from varplan.core.runs.fingerprints import fingerprint
from varplan.core.runs.manifest import MANIFEST, json_bytes, read_manifest, sha256
from varplan.core.runs.run_folder import finish_run, start_run, study_home
from varplan.models.inputs import Inputs
from varplan.models.outcome import Outcome
from varplan.models.result import Result
from varplan.models.study import FORMAT_VERSION

RECORD = "feeder.json"
OUTDATED = "result.outdated.json"


class _Record(BaseModel):
    format_version: int = FORMAT_VERSION
    search: Search = Search()
    run_made_from: str = ""
    result_sha256: str = ""
    files: tuple[str, ...] = ()


def made_from(inputs: Inputs) -> str:
    return sha256(ascii((fingerprint(inputs), sorted(inputs.case.digests.items()))).encode())


class FeederFolder:
    """A record that cannot be read counts as no work done."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def search(self, inputs: Inputs) -> Search:
        search, key = self._read().search, made_from(inputs)
        return search if search.made_from == key else Search(made_from=key)

    def keep_search(self, search: Search) -> None:
        self._update(search=search)

    def finished(self, inputs: Inputs) -> Summary | None:
        """The run here, if it was made from these inputs and is still whole."""
        record = self._read()
        if record.run_made_from != made_from(inputs) or study_home(self.path) != self.path:
            return None
        with contextlib.suppress(OSError, ValidationError):
            if not (self.path / RESULT).exists():  # a mistyped flag must not cost a fleet's work
                (self.path / OUTDATED).replace(self.path / RESULT)
            content = (self.path / RESULT).read_bytes()
            whole = all((self.path / name).is_file() for name in record.files)
            if whole and sha256(content) == record.result_sha256:
                return Summary(Result.model_validate_json(content), inputs.study)
        return None

    def keep_run(self, inputs: Inputs, outcome: Outcome, report: str) -> Summary:
        with locked(self.path):
            start_run(self.path, inputs)
            finish_run(self.path, inputs, outcome, report)
        listed = read_manifest(self.path / MANIFEST).files
        self._update(
            run_made_from=made_from(inputs),
            result_sha256=sha256((self.path / RESULT).read_bytes()),
            files=tuple(name for name in listed if (self.path / name).is_file()),
        )
        (self.path / OUTDATED).unlink(missing_ok=True)
        return Summary(outcome.result, inputs.study)

    def mark_outdated(self) -> None:
        """The feeder has failed, so an earlier plan of it must not pass for part of the fleet."""
        if (self.path / RESULT).is_file():
            (self.path / RESULT).replace(self.path / OUTDATED)

    def _read(self) -> _Record:
        try:
            return _Record.model_validate_json((self.path / RECORD).read_bytes())
        except (OSError, ValidationError):
            return _Record()

    def _update(self, **fields: object) -> None:
        write_atomically(self.path / RECORD, json_bytes(self._read().model_copy(update=fields)))

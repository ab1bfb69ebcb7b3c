"""The checkpoint: a line of JSON for each plan solved.

A search is decided by its seed and its evaluations. Run again with those at hand, it retraces
its steps without solving, and goes on as if it had never stopped.
"""

import contextlib
import json
from pathlib import Path

from varplan.core.planning.actions.action import Key, Plan
from varplan.core.planning.evaluator import Evaluation
from varplan.models.errors import OutputError


def _keys(plan: Plan) -> list[Key]:
    return [action.key for action in plan]


class Checkpoint:
    """With no path it keeps nothing. `fingerprint` identifies what the scores were made from."""

    def __init__(self, path: Path | None = None, fingerprint: str = "") -> None:
        self._path = path
        self._known: dict[tuple[int, str, bool], Evaluation] = {}
        self._pending: list[str] = []
        self.round = 0
        header = json.dumps({"fingerprint": fingerprint})
        if path and path.is_file():
            first, *lines = path.read_text(encoding="utf-8", errors="replace").split("\n")
            if first == header:
                self._read(lines)
            else:
                path.unlink()
        # After a kill the last line may be cut short, so new ones start on a line of their own.
        self._pending.append("" if path and path.is_file() else header)

    def _read(self, lines: list[str]) -> None:
        for line in lines:
            with contextlib.suppress(ValueError, TypeError, KeyError):
                entry = json.loads(line)
                key = entry["round"], json.dumps(entry["plan"]), entry["again"]
                found = Evaluation(*entry["evaluation"])
                self._known[key] = found._replace(at_fault=tuple(found.at_fault))

    def __len__(self) -> int:
        return len(self._known)

    def recall(self, plan: Plan, again: bool) -> Evaluation | None:
        """A plan is solved `again` to complete its evaluation."""
        return self._known.get((self.round, json.dumps(_keys(plan)), again)) if self else None

    def record(self, plan: Plan, again: bool, evaluation: Evaluation) -> None:
        if self._path:
            entry = {"round": self.round, "plan": _keys(plan), "again": again}
            self._pending.append(json.dumps(entry | {"evaluation": evaluation}))

    def flush(self) -> None:
        if self._path and self._pending:
            try:
                with self._path.open("a", encoding="utf-8", newline="\n") as file:
                    file.write("\n".join([*self._pending, ""]))
            except OSError as error:
                raise OutputError(
                    f"The checkpoint {self._path} cannot be written: {error.strerror}."
                    " Make room, then finish the run with `varplan rerun`."
                ) from None
        self._pending.clear()

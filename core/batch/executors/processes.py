"""The processes in which tasks run, one task at a time. Run as a module, this file is one."""

import pickle

from varplan.core.engine.process import ProcessPool, WorkerEndedError, serve
from varplan.models.errors import VarplanError

_ATTEMPTS = 3
_GRACE_S = 3.0


class WorkerLostError(VarplanError):
    """A task cannot be finished, because the workers that take it end."""


class TaskPool(ProcessPool):
    """Tasks and answers stay pickled, since a Dask worker only passes them on."""

    def __init__(self) -> None:
        super().__init__(__name__, attempts=_ATTEMPTS, grace_s=_GRACE_S)

    def perform(self, task: bytes) -> bytes:
        """The pickled answer to a pickled call, or its pickled error."""
        try:
            return bytes(self.run(lambda worker: worker.ask(task)))
        except WorkerEndedError as ended:
            return pickle.dumps(
                WorkerLostError(
                    f"Its worker process ended {_ATTEMPTS} times ({ended})."
                    " If memory ran out, use fewer --workers."
                )
            )
        except Exception as error:
            return pickle.dumps(error)


def _perform(task: bytes) -> bytes:
    return pickle.dumps(pickle.loads(task)())


if __name__ == "__main__":
    serve(lambda scratch, tick: _perform)

"""Find the line of a model at which the engine crashes."""

from bisect import bisect_left

from varplan.core.engine.client import EnginePool
from varplan.core.engine.requests import FindIslandedNodes
from varplan.core.feeder.export import base_deck, with_master
from varplan.models.case import MASTER, Case
from varplan.models.errors import EngineCrashError, InputError, VarplanError

_DEFINITIONS = b"new", b"edit", b"batchedit", b"more", b"~"


def located_crash(case: Case, engines: EnginePool) -> InputError | None:
    """None unless the engine crashes as it reads the definition of an element."""
    lines = case.files[MASTER].split(b"\n")[: len(case.origins)]

    def crashes(last: int) -> bool:
        # After Clear there is nothing to solve, so the engine only reads.
        part = with_master(case, b"\n".join([*lines[: last + 1], b"Clear"]))
        try:
            engines.ask(FindIslandedNodes(base_deck(part)))
        except VarplanError as error:
            return isinstance(error, EngineCrashError)
        return False

    first = bisect_left(range(len(lines)), True, key=crashes)
    if first == len(lines) or not lines[first].lower().startswith(_DEFINITIONS):
        return None
    file, line = case.origins[first]
    return InputError(
        f"{file}, line {line}: OpenDSS crashes as it reads this:"
        f" {lines[first].decode(case.encoding, errors='replace')[:200]}. Check that each list has"
        " one entry for each conductor, and that the count, such as nconds, comes before the lists."
    )

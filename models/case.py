"""A case, ready for the engine."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from varplan.models.errors import InputError

MASTER = "master.dss"


class Origin(NamedTuple):
    """A place in one of the user's own files."""

    file: str
    line: int


@dataclass(frozen=True)
class Case:
    """OpenDSS scripts that load the circuit and do nothing else.

    A case refers to nothing on disk, so it can travel to another process or machine.
    """

    name: str
    files: Mapping[str, bytes]
    """MASTER and all that it reads, under plain ASCII names in one folder."""
    encoding: str = "utf-8"
    """Of the scripts in `files`, and of any script that has to name the same buses."""
    origins: tuple[Origin, ...] = ()
    """Where each line of MASTER came from. Empty if varplan wrote the scripts itself."""
    digests: Mapping[str, str] = field(default_factory=dict)
    """SHA-256 of each of the user's files, by its path from the case's folder."""
    bus_names: Mapping[str, str] = field(default_factory=dict)
    """The user's spelling of each bus, by the engine's name for it, where the two differ."""
    translated: bool = False
    """Made from a bus-branch case, in which generation follows load over time."""
    warnings: tuple[str, ...] = ()
    voltage_limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """Per unit, by the engine's bus name, where a bus-branch case states its own."""

    def followed_by(self, script: "Case") -> "Case":
        """`script` holds commands, in this case's encoding, and no circuit of its own."""
        master = self.files[MASTER]
        unplaced = [Origin(self.name, 1)] * (master.count(b"\n") + 1 - len(self.origins))
        return replace(
            self,
            files={**self.files, **script.files, MASTER: master + b"\n" + script.files[MASTER]},
            origins=(*self.origins, *unplaced, *script.origins),
            bus_names={**script.bus_names, **self.bus_names},
        )


class RefusedLineError(InputError):
    """The engine refuses a line of MASTER. `line` counts from 1; `cause` is in its own words."""

    def __init__(self, problem: str, line: int = 0, cause: str = "") -> None:
        super().__init__(problem)
        self.line = line
        self.cause = cause

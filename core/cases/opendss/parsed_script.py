"""One circuit's statements, as they are collected from the user's scripts."""

from dataclasses import dataclass, field

from varplan.core.cases.opendss.data import DataFile
from varplan.models.case import Origin


@dataclass(slots=True)
class Statement:
    """A line of the flattened script, with all that matters only if the line stays in it."""

    text: str
    origin: Origin
    in_code_page: bool = False
    command: str = ""
    buses: tuple[str, ...] = ()
    data: tuple[DataFile, ...] = ()
    problems: tuple[str, ...] = ()
    warning: str = ""


# These say how to draw and measure the circuit, wherever in a script they stand.
_DESCRIPTIVE = frozenset(
    {"buscoords", "latlongcoords", "makebuslist", "calcvoltagebases", "voltagebases"}
)


@dataclass
class ParsedScript:
    """What a script says between one Clear and the next."""

    statements: list[Statement] = field(default_factory=list)
    has_circuit: bool = False
    mode: str = "snap"
    variables: dict[str, str] = field(default_factory=dict)
    simulation_start: tuple[int, Origin] | None = None
    """The first step in time since the script last went back to snapshots."""

    def note_time_step(self, origin: Origin) -> None:
        self.simulation_start = self.simulation_start or (len(self.statements), origin)

    def split(self) -> tuple[list[Statement], list[Statement]]:
        """The model, and the edits that are events in a simulation which the script never ends."""
        if not self.simulation_start:
            return self.statements, []
        start = self.simulation_start[0]
        later = [line for line in self.statements[start:] if line.command]
        return (
            self.statements[:start] + [line for line in later if line.command in _DESCRIPTIVE],
            [line for line in later if line.command not in _DESCRIPTIVE],
        )

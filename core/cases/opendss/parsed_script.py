"""One circuit's statements, as they are collected from the user's scripts."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from varplan.core.cases.opendss.data import DataFile
from varplan.core.cases.opendss.syntax import Parameter, spelled_out
from varplan.models.case import Origin


@dataclass(slots=True)
class Edit:
    """The parts of a statement that defines or edits an element."""

    head: str
    """The command and the element, as written."""
    element_class: str
    name: str
    """In lower case. For BatchEdit, the pattern."""
    pairs: list[tuple[str, Parameter]]
    """Each parameter, after the full name of its property where that is known, else as written."""

    @property
    def element(self) -> str:
        return f"{self.element_class}.{self.name}"


@dataclass(slots=True)
class Statement:
    """A line of the flattened script, with all that matters only if the line stays in it."""

    text: str
    origin: Origin
    encoding: str = "utf-8"
    command: str = ""
    buses: tuple[str, ...] = ()
    data: tuple[DataFile, ...] = ()
    problems: tuple[str, ...] = ()
    warning: str = ""
    edit: Edit | None = None
    """None for other commands, and for the plain edits that need no second look."""

    def rewrite(self, pairs: list[tuple[str, Parameter]]) -> None:
        assert self.edit
        if pairs != self.edit.pairs:
            self.edit.pairs = pairs
            self.text = spelled_out(self.edit.head, pairs)


def settings_by_element(statements: Iterable[Statement]) -> dict[str, dict[str, str]]:
    """The last value that each property is given, by `class.name`."""
    settings: dict[str, dict[str, str]] = {}
    for statement in statements:
        if not (edit := statement.edit):
            continue
        if statement.command == "new":
            settings.setdefault(edit.element, {})
        elements = _matching(edit, settings) if statement.command == "batchedit" else [edit.element]
        for own in (settings[element] for element in elements if element in settings):
            for name, parameter in edit.pairs:
                if name == "like":
                    own.update(settings.get(f"{edit.element_class}.{parameter.value.lower()}", {}))
                own[name] = parameter.value
    return settings


def _matching(edit: Edit, elements: Iterable[str]) -> list[str]:
    try:
        pattern = re.compile(edit.name, re.IGNORECASE)
    except re.error:
        return []
    parts = (element.partition(".") for element in elements)
    return [
        f"{k}.{name}" for k, _, name in parts if k == edit.element_class and pattern.search(name)
    ]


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
    active_element: str = ""
    """The name of the element that a continuation edits, where that is needed."""
    steps_per_solve: float = 100
    simulated_steps: float = 0
    deferred: list[tuple[Statement, str]] = field(default_factory=list)
    """The skipped lines of a simulation over time, and the text that would run each."""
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

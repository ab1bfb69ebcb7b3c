"""Follow a user's scripts as the engine would, keeping only what builds the circuit."""

import gc
import math
from dataclasses import replace
from functools import partial
from pathlib import Path

from varplan.core.cases.opendss import rules, versions
from varplan.core.cases.opendss.data import DataFile, DataFiles, Kind
from varplan.core.cases.opendss.model_files import ModelFiles, ModelTooLargeError, place
from varplan.core.cases.opendss.parsed_script import ParsedScript, Statement
from varplan.core.cases.opendss.properties import PropertyFilter, plain_edit
from varplan.core.cases.opendss.sizes import IncludeSizes, NodeCount, check_repeats
from varplan.core.cases.opendss.syntax import (
    Parameter,
    named,
    number,
    parameters,
    spelled_out,
    statements,
)
from varplan.core.cases.opendss.words import COMMANDS, OPTIONS, solution_mode
from varplan.models.bounds import MAX_INCLUDE_DEPTH
from varplan.models.case import Origin
from varplan.models.errors import InputError, suggestion

# Small files that each include the next one twice would take years to reach the size limit.
MAX_REPEATED_INCLUDES = 10_000
# A script's own simulation is run again at each load of the model, so only a short one is.
MAX_SIMULATED_STEPS = 200
_STATEMENTS_PER_COUNT = 50_000
_REMEMBERING_CLASSES = ("regcontrol", "capcontrol", "storage")


class Flattener:
    """Keeps what the engine keeps between statements: a folder, an active class and a mode."""

    def __init__(self, files: ModelFiles) -> None:
        self.files = files
        self.problems: list[str] = []
        """Of includes. They count wherever they stand, since the file could hold anything."""
        self.skipped: dict[str, Origin] = {}
        self.notes: dict[str, Origin] = {}
        """Other warnings, each with the first place that it applies to."""
        self.circuit_count, self.has_cleared = 0, False
        self._data = DataFiles(files)
        self._folder = files.entry.parent
        self._open_scripts: list[tuple[Path, Path]] = []
        self._seen_scripts: set[Path] = set()
        self._repeats = self._repeated_lines = 0
        self._active_class = ""
        self._last_skipped: Statement | None = None
        top = Origin(files.label(files.entry), 1)
        self._frequency = Statement("Set DefaultBaseFrequency=60", top)
        self._script = self._cleared = ParsedScript()
        self._clear(top)

    def flatten(self, *, follows_a_model: bool = False) -> ParsedScript:
        """The last circuit that the model defines, or all of a script that only changes one."""
        if follows_a_model:
            self._script = self._cleared = ParsedScript(has_circuit=True)
        # Looking for garbage among so many new objects takes a third of the time, and finds none.
        collecting = gc.isenabled()
        gc.disable()
        try:
            IncludeSizes(self.files).check()
            self._run(self.files.entry)
            if self._next_count > _STATEMENTS_PER_COUNT:
                self._count_nodes()
        except ModelTooLargeError as error:
            raise InputError(*self.problems, str(error)) from None
        finally:
            if collecting:
                gc.enable()
        return self._script if self._script.has_circuit else self._cleared

    def _count_nodes(self) -> None:
        self._nodes.check(self._script.statements)
        self._next_count = len(self._script.statements) + _STATEMENTS_PER_COUNT

    def _run(self, path: Path, *, again: bool = False) -> None:
        label = self.files.label(path)
        script, encoding = self.files.read_text(path)
        if again:
            self._repeated_lines += script.count("\n")
            check_repeats(label, self._repeated_lines)
        self._open_scripts.append((path, path.resolve()))
        self._folder = path.parent
        for line, text in statements(script):
            statement = Statement(text, Origin(label, line), encoding)
            if len(self._script.statements) >= self._next_count:
                self._count_nodes()
            if not self._last_skipped and (plain := plain_edit(text, self._active_class)):
                statement.command, self._active_class, statement.buses = plain
                self._script.statements.append(statement)
                continue
            try:
                self._interpret(statement)
            except InputError as error:
                self.problems += [f"{place(statement.origin)}: {why}" for why in error.problems]
        self._open_scripts.pop()

    def _interpret(self, statement: Statement) -> None:
        statement.text = versions.mended_name(statement.text)
        found = parameters(statement.text, self._script.variables)
        if not found:
            return
        first, *rest = found
        command = statement.command = "=" if first.name else COMMANDS.meaning(first.value)
        if not command:
            command = statement.command = versions.NEWER_COMMANDS.meaning(first.value)
        if self._continues_skipped(statement, found if first.name else rest):
            return
        if command in ("redirect", "compile"):
            self._include(statement, rest)
        elif command in rules.CLEARS:
            self._clear(statement.origin)
            self.has_cleared = True
        elif command in ("set", "solve", "solveall"):
            self._set_or_solve(statement, rest)
        elif command in ("buscoords", "latlongcoords"):
            self._coordinates(statement, rest)
        elif command in rules.EDITS:
            self._edit(statement, first, rest)
        elif command == "var" and any(variable.name for variable in rest):
            for variable in rest:
                value = parameters(variable.written, self._script.variables)[0].value
                self._script.variables[variable.name.lower()] = value
            self._script.statements.append(statement)
        elif command == "next" and rest and self._moves_clock(rest[0].value):
            self._script.statements.append(statement)
        elif command == "updatestorage" and rest:
            statement.text = "! skipped: UpdateStorage"
            self._script.statements.append(statement)
            self.notes.setdefault(
                f"OpenDSS reads '{first.value}' as UpdateStorage, which changes no element. To"
                " change one, write Edit instead.",
                statement.origin,
            )
        elif command in rules.SOLVE_STEPS and self._script.mode not in rules.SNAPSHOT_MODES:
            self._script.simulated_steps = math.inf  # stepped by hand, so not run again
            self._skip_solve(statement)
        elif command in rules.KEPT:
            if command in rules.SELECTS and rest:
                self._select(rest[0].value)
            elif command == "capacity":
                note = "Capacity leaves the load multiplier where it stops, and so it is planned."
                self.notes.setdefault(f"{note} Remove it to plan at your own.", statement.origin)
            self._script.statements.append(statement)
        elif command:
            if command == "cd" and rest:
                self._change_folder(rest[0].value)
            elif command == "estimate":  # allocates the loads, and then exports a report
                self._script.statements.append(replace(statement, text="AllocateLoads"))
            self._skip(statement, rules.title(command))
            self._last_skipped = statement
        else:
            hint = suggestion(first.value, COMMANDS.names) or " Correct it, or start it with '!'."
            statement.problems = (f"'{first.value[:40]}' is not an OpenDSS command.{hint}",)
            self._script.statements.append(statement)

    def _moves_clock(self, unit: str) -> bool:
        """`Next year` grows the load. An hour or a step is part of a simulation, if one is on."""
        letter = unit[0].lower()
        return letter == "y" or (letter in "ht" and self._script.mode in rules.SNAPSHOT_MODES)

    def _continues_skipped(self, statement: Statement, found: list[Parameter]) -> bool:
        """Whether the statement goes with a skipped Plot. Brings back a query that it needs."""
        skipped, self._last_skipped = self._last_skipped, None
        if not skipped:
            return False
        continues = statement.command in rules.CONTINUATIONS
        if skipped.command == "plot" and continues and found and rules.is_plot_option(found[0]):
            self._last_skipped = skipped
            return True
        if skipped.command == "?" and continues:  # a query selects its element
            self._script.statements.append(skipped)
            self._select(parameters(skipped.text, self._script.variables)[-1].value)
        return False

    def _skip(self, statement: Statement, what: str) -> None:
        self.skipped.setdefault(what, statement.origin)
        self._script.statements.append(Statement(f"! skipped: {what}", statement.origin))

    def _skip_solve(self, statement: Statement) -> None:
        if self._script.mode in rules.TIME_MODES:
            self._script.note_time_step(statement.origin)
        self._skip(statement, f"Solve in {self._script.mode} mode")

    def _clear(self, origin: Origin) -> None:
        if self._script.has_circuit or not self._cleared.has_circuit:
            self._cleared = self._script
        # The default frequency outlives Clear, so it is stated even where the model is silent.
        self._script = ParsedScript([Statement("Clear", origin), self._frequency])
        self._nodes, self._next_count = NodeCount(), _STATEMENTS_PER_COUNT
        self._active_class = ""

    def _select(self, element: str) -> None:
        if "." in element:
            self._active_class, _, element = element.lower().partition(".")
        self._script.active_element = element.lower() or self._script.active_element

    def _change_folder(self, reference: str) -> None:
        self._folder = self.files.find_folder(reference, self._folder, self._open_scripts[-1][0])

    def _find(self, references: list[str], origin: Origin) -> Path:
        return self.files.find(references, self._folder, self._open_scripts[-1][0], origin)

    def _fetch(self, origin: Origin, reference: str, kind: Kind) -> DataFile:
        return self._data.take(self._find([reference], origin), kind)

    def _filter(self, statement: Statement) -> PropertyFilter:
        fetch = partial(self._fetch, statement.origin)
        return PropertyFilter(
            statement, self._script.variables, fetch, partial(self._skip, statement)
        )

    def _include(self, statement: Statement, rest: list[Parameter]) -> None:
        if not rest:
            raise InputError(f"{statement.command.title()} names no file. Add one.")
        names = _file_names(rest)
        path = self._find([*names, *(f"{name}.dss" for name in names)], statement.origin)
        identity, here = path.resolve(), place(statement.origin)
        identities = [real for _, real in self._open_scripts]
        if identity in identities:
            circle = [script.name for script, _ in self._open_scripts[identities.index(identity) :]]
            raise InputError(
                f"'{rest[0].value}' includes itself ({' -> '.join([*circle, path.name])})."
                " Remove one of these includes."
            )
        if len(identities) > MAX_INCLUDE_DEPTH:
            raise ModelTooLargeError(
                f"{here}: '{rest[0].value}' is included more than {MAX_INCLUDE_DEPTH} files deep."
                " Include it from nearer the master."
            )
        again = identity in self._seen_scripts
        self._repeats += again
        self._seen_scripts.add(identity)
        if self._repeats > MAX_REPEATED_INCLUDES:
            raise ModelTooLargeError(
                f"{here}: with '{rest[0].value}', files are included again more than"
                f" {MAX_REPEATED_INCLUDES:,} times. Name the feeder's master file instead."
            )
        self._script.statements.append(Statement(f"! from {path.name!a}", statement.origin))
        folder = self._folder
        self._run(path, again=again)
        self._folder = path.parent if statement.command == "compile" else folder

    def _coordinates(self, statement: Statement, rest: list[Parameter]) -> None:
        try:
            path = self._find(_file_names(rest) if rest else [""], statement.origin)
            statement.data = (self._data.take(path, "coordinates"),)
            statement.text = f"{rules.title(statement.command)} {statement.data[0].name}"
        except InputError as error:
            statement.text = "! skipped: coordinates"
            statement.warning = (
                f"{place(statement.origin)}: going on without these bus coordinates, as {error}"
            )
        self._script.statements.append(statement)

    def _edit(self, statement: Statement, first: Parameter, rest: list[Parameter]) -> None:
        head = first.written
        if first.name:  # Class.name.property=value, where the class and the name are optional
            element, _, name = first.name.rpartition(".")
            self._select(element)
            target = element if "." in element else f"{self._active_class}.{element}"
            head, rest = f'Edit "{target}"' if element else "~", [first._replace(name=name), *rest]
        elif statement.command not in rules.CONTINUATIONS and rest:
            self._select(rest[0].value)
            head, rest = f"{head} {rest[0].written}", rest[1:]
        if self._active_class == "circuit":
            self._active_class = "vsource"
            if statement.command == "new":
                self._script.has_circuit = True
                self.circuit_count += 1
        self._filter(statement).edit(head, self._active_class, self._script.active_element, rest)
        self._script.statements.append(statement)

    def _set_or_solve(self, statement: Statement, rest: list[Parameter]) -> None:
        script, solves = self._script, statement.command != "set"
        if solves and rest and not rest[0].name and rest[0].value.lower() == "all":
            rest = rest[1:]
        pairs = named(rest, OPTIONS)
        for meaning, option in pairs:
            self._follow_option(statement, meaning, option)
        snapshot = script.mode in rules.SNAPSHOT_MODES
        if snapshot:
            self._end_simulation()
        usable = [
            (meaning, self._filter(statement).array(option))
            for meaning, option in pairs
            if self._is_usable(statement, meaning, option)
        ]
        kept = [pair for pair in usable if not self._belongs_to_simulation(statement, *pair)]
        if kept != pairs or solves:
            statement.text = spelled_out("Solve" if solves and snapshot else "Set", kept)
        if [meaning for meaning, _ in kept] == ["voltagebases"]:
            statement.command = "voltagebases"
        if kept or statement.problems or (solves and snapshot):
            script.statements.append(statement)
        if solves and not snapshot:
            self._skip_solve(statement)
        if script.mode in rules.DEFAULT_STEPS and (solves or kept != usable):
            script.simulated_steps += script.steps_per_solve if solves else 0
            script.statements.append(Statement("! skipped: simulation", statement.origin))
            text = spelled_out("Solve" if solves else "Set", usable)
            script.deferred.append((script.statements[-1], text))

    def _follow_option(self, statement: Statement, meaning: str, option: Parameter) -> None:
        """Note what an option changes in the reading of the rest of the script."""
        script = self._script
        if meaning == "mode":
            script.mode = solution_mode(option.value)
            script.steps_per_solve = rules.DEFAULT_STEPS.get(script.mode, math.inf)
        elif meaning == "number":
            script.steps_per_solve = max(number(option.value) or math.inf, 1)
        elif meaning == "datapath":
            self._change_folder(option.value)
        elif meaning == "defaultbasefrequency":
            text = f"Set DefaultBaseFrequency=({option.value})"
            self._frequency = Statement(text, statement.origin)
        elif meaning in ("class", "type"):
            self._active_class = option.value.lower()
        elif meaning in ("object", "element"):
            self._select(option.value)

    def _is_usable(self, statement: Statement, meaning: str, option: Parameter) -> bool:
        """Whether our engine has the option, and the circuit needs it."""
        word = option.name or option.value
        newer = "" if meaning else versions.NEWER_OPTIONS.meaning(option.name)
        if newer or meaning in rules.SKIPPED_OPTIONS:
            self._skip(statement, f"Set {newer or meaning}")
        elif meaning == "algorithm" and option.value.lower().startswith("nc"):
            self.notes.setdefault(versions.NCIM_WARNING, statement.origin)
        elif meaning:
            return not rules.is_display_option(meaning)
        elif word.lower() in versions.UNSUPPORTED_OPTIONS:
            remedy = "Remove it, and give the element its state by its own properties."
            statement.problems += (versions.older_engine(f"Set {word}", remedy),)
        elif option.name or not statement.problems:
            hint = suggestion(word, OPTIONS.names) or " Remove it."
            statement.problems += (f"'{word}' is not an option of this OpenDSS.{hint}",)
        return False

    def _belongs_to_simulation(self, statement: Statement, meaning: str, option: Parameter) -> bool:
        mode = self._script.mode
        if meaning == "mode" and solution_mode(option.value) not in rules.SNAPSHOT_MODES:
            self._skip(statement, f"Set mode={solution_mode(option.value)}")
            return True
        if meaning == "frequency":
            return mode in rules.HARMONIC_MODES
        return meaning in rules.SIMULATION_OPTIONS and mode not in rules.SNAPSHOT_MODES

    def _end_simulation(self) -> None:
        """Back in snapshots, taps and charge are where the simulation left them. So it is run."""
        script = self._script
        if script.simulation_start and any(
            line.edit and line.edit.element_class in _REMEMBERING_CLASSES
            for line in script.statements
        ):
            if script.simulated_steps <= MAX_SIMULATED_STEPS:
                for statement, text in script.deferred:
                    statement.text = text
                for mode in rules.DEFAULT_STEPS:
                    self.skipped.pop(f"Solve in {mode} mode", None)
                    self.skipped.pop(f"Set mode={mode}", None)
            else:
                self.notes.setdefault(
                    "This simulation is not run again, so taps, banks and stored energy start"
                    " where they were before it. To start from its end, set them in the model.",
                    script.simulation_start[1],
                )
        script.simulation_start, script.deferred = None, []


def _file_names(rest: list[Parameter]) -> list[str]:
    """The file as the engine reads it, then as a name with spaces that lacks its quotes."""
    return list(dict.fromkeys([rest[0].value, " ".join(word.value for word in rest)]))

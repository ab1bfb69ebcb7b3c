"""Read a user's OpenDSS master or run script into a case that only loads the circuit."""

from pathlib import Path

from varplan.core.cases.opendss.flattener import Flattener
from varplan.core.cases.opendss.model_files import ModelFiles, place
from varplan.core.cases.opendss.names import Names
from varplan.core.cases.opendss.parsed_script import ParsedScript, Statement
from varplan.models.case import MASTER, Case
from varplan.models.errors import InputError

_MOST_PROBLEMS = 30
_MOST_RELOCATIONS = 3


def read_dss_case(path: Path, code_page: str | None = None) -> Case:
    """One script with every include in line, and the data files that it reads.

    Raises InputError with all of the model's problems that show without running the engine.
    """
    files = ModelFiles(path, code_page)
    flattener = Flattener(files)
    script = flattener.flatten()
    model, events = script.split()
    names = Names(model, code_page)
    _refuse_problems(path, flattener, script, model, names)

    data = dict.fromkeys(file for statement in model for file in statement.data)
    contents = {MASTER: names.encode("".join(f"{statement.text}\n" for statement in model))}
    for file in data:
        content = file.content
        contents[file.name] = content if isinstance(content, bytes) else names.encode(content)
    warnings = [
        *_script_warnings(flattener, script, events),
        *_relocation_warnings(files),
        *names.warnings,
        *(statement.warning for statement in model),
        *(file.warning for file in data),
    ]
    return Case(
        name=path.stem,
        files=contents,
        encoding=names.encoding,
        origins=tuple(statement.origin for statement in model),
        digests=files.digests,
        bus_names=names.buses(model),
        warnings=tuple(dict.fromkeys(filter(None, warnings))),
    )


def _refuse_problems(
    path: Path, flattener: Flattener, script: ParsedScript, model: list[Statement], names: Names
) -> None:
    problems = list(flattener.problems)
    # A missing include may be the very file that defines the circuit.
    if not script.has_circuit and not problems:
        raise InputError(
            f"{path} defines no circuit: neither it nor a file that it includes has a"
            " 'New Circuit' line. Name the model's master file, or a script that compiles it."
        )
    problems += [f"{place(line.origin)}: {text}" for line in model for text in line.problems]
    problems = list(dict.fromkeys(problems + names.problems))
    if len(problems) > _MOST_PROBLEMS:
        problems[_MOST_PROBLEMS:] = [f"... and {len(problems) - _MOST_PROBLEMS:,} more."]
    if problems:
        raise InputError(*problems)


def _script_warnings(
    flattener: Flattener, script: ParsedScript, events: list[Statement]
) -> list[str]:
    warnings = []
    if flattener.skipped:
        first = next(iter(flattener.skipped.values()))
        warnings.append(
            f"Skipped, as they are not part of the circuit: {', '.join(flattener.skipped)}."
            f" The first is at {place(first)}."
        )
    if flattener.circuit_count > 1:
        warnings.append(
            f"The script builds a circuit {flattener.circuit_count} times. Only the last one is"
            " used, with the edits that follow it."
        )
    if events and script.simulation_start:
        warnings.append(
            f"{place(script.simulation_start[1])} starts a simulation over time, and the circuit"
            f" is taken as it stands there. Later changes are left out ({len(events)} in all, the"
            f" first at {place(events[0].origin)}). To plan with them, move them above that line."
        )
    return warnings


def _relocation_warnings(files: ModelFiles) -> list[str]:
    notes = list(files.relocated.values())
    if len(notes) > _MOST_RELOCATIONS:
        notes[_MOST_RELOCATIONS:] = [f"and {len(notes) - _MOST_RELOCATIONS} more"]
    if not notes:
        return []
    return [f"Files that are not where the model says were found beside it: {'; '.join(notes)}."]

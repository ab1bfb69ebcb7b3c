"""Read a user's OpenDSS master or run script into a case that only loads the circuit."""

import logging
from pathlib import Path

from varplan.core.cases.opendss.dispensable import LEFT_OUT, Dispensable, left_out_warning
from varplan.core.cases.opendss.flattener import Flattener
from varplan.core.cases.opendss.model_files import ModelFiles, place
from varplan.core.cases.opendss.names import Names
from varplan.core.cases.opendss.parsed_script import ParsedScript, Statement
from varplan.core.cases.opendss.protection import Protection
from varplan.core.cases.opendss.shapes import shape_faults
from varplan.core.cases.opendss.versions import Translation
from varplan.core.files.diagnostics import listing, refusal
from varplan.models.case import MASTER, Case
from varplan.models.errors import InputError

_MOST_EXAMPLES = 3


def read_dss_case(
    path: Path, code_page: str | None = None, *, after: Case | None = None, prefix: str = ""
) -> Case:
    """One script with every include in line, and the data files that it reads.

    With `after`, it is a script that changes that case, and `prefix` starts its data files' names.
    Raises InputError with all of the model's problems that show without running the engine.
    """
    files = ModelFiles(path, code_page, prefix)
    flattener = Flattener(files)
    script = flattener.flatten(follows_a_model=after is not None)
    model, events = script.split()
    translation = Translation(model)
    protection = Protection(model)
    model = protection.statements
    part_warnings = _check_parts(model)
    names = Names(model, code_page)
    _refuse_problems(path, flattener, script, model)
    if after:
        names.encoding = after.encoding
        _refuse_as_change(path, flattener, model)

    data = dict.fromkeys(file for statement in model for file in statement.data)
    contents = {MASTER: names.encode("".join(f"{statement.text}\n" for statement in model))}
    for file in data:
        content = file.content
        contents[file.name] = content if isinstance(content, bytes) else names.encode(content)
    warnings = [
        *_script_warnings(flattener, script, events),
        *names.warnings,
        *translation.warnings,
        *protection.warnings,
        *part_warnings,
        *(statement.warning for statement in model),
        *(file.warning for file in data),
    ]
    logging.getLogger(__name__).info(
        "Read %s: %d statements from %d files.", path, len(model), len(files.digests)
    )
    return Case(
        name=path.stem,
        files=contents,
        encoding=names.encoding,
        origins=tuple(statement.origin for statement in model),
        digests=files.digests,
        bus_names=names.buses(model),
        warnings=tuple(dict.fromkeys(filter(None, warnings))),
    )


def _refuse_as_change(path: Path, flattener: Flattener, model: list[Statement]) -> None:
    if flattener.circuit_count or flattener.has_cleared:
        raise InputError(
            f"{path} clears the circuit or builds one, and a scenario's script runs after the"
            " model. Keep only the commands that change it, such as Close or New Line."
        )
    if not any(statement.command for statement in model):
        raise InputError(f"{path} has no command. Write what the scenario changes in the model.")


def _check_parts(model: list[Statement]) -> list[str]:
    """Leave out broken parts that the power flow does not need, and check the shapes it uses."""
    faults = dict(shape_faults(model))
    broken = [index for index, statement in enumerate(model) if statement.problems]
    if not broken and not faults:
        return []
    parts = Dispensable([statement.text for statement in model])
    left_out = []
    for index in broken:
        statement = model[index]
        if statement.problems and parts.is_dispensable(index):
            left_out.append(left_out_warning(place(statement.origin), statement.problems[0]))
            for line in parts.element(index):
                model[line] = Statement(LEFT_OUT + ascii(parts.title(index)), model[line].origin)
    shapes = [fault for index, fault in faults.items() if not parts.is_dispensable(index)]
    return [*_examples(left_out, "parts are left out"), *_examples(shapes, "shapes have faults")]


def _examples(warnings: list[str], what: str) -> list[str]:
    shown, more = warnings[:_MOST_EXAMPLES], len(warnings) - _MOST_EXAMPLES
    if more > 0:
        shown[-1] += f" Another {more:,} {what} like this."
    return shown


def _refuse_problems(
    path: Path, flattener: Flattener, script: ParsedScript, model: list[Statement]
) -> None:
    problems = list(flattener.problems)
    # A missing include may be the very file that defines the circuit.
    if not script.has_circuit and not problems:
        raise InputError(
            f"{path} defines no circuit: neither it nor a file that it includes has a"
            " 'New Circuit' line. Name the model's master file, or a script that compiles it."
        )
    problems += [f"{place(line.origin)}: {text}" for line in model for text in line.problems]
    if problems:
        raise refusal(list(dict.fromkeys(problems)))


def _script_warnings(
    flattener: Flattener, script: ParsedScript, events: list[Statement]
) -> list[str]:
    warnings = [f"{place(origin)}: {note}" for note, origin in flattener.notes.items()]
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
    if moved := listing(list(flattener.files.relocated.values()), _MOST_EXAMPLES, "; "):
        warnings.append(f"Files that are not where the model says were found beside it: {moved}.")
    return warnings

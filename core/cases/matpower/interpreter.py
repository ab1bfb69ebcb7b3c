"""Carry out the assignments that make up a MATPOWER case file, and refuse any other statement."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from varplan.core.cases.matpower import values
from varplan.core.cases.matpower.expressions import Expressions, UnknownNameError
from varplan.core.cases.matpower.tokens import MatlabError, Token, statements
from varplan.core.cases.matpower.values import Value, numeric, scalar


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# What MATPOWER's index functions return, in order. That is not always the order of the columns.
INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
_BLOCKS = ("if", "for", "parfor", "while", "switch", "try")
_ENDS = ("end", "endif", "endfor", "endwhile", "endswitch", "endfunction")


@dataclass
class Workspace:
    """What a script leaves behind. A struct's fields are variables with dotted names."""

    variables: dict[str, Value] = field(default_factory=dict)
    outputs: list[str] = field(default_factory=list)
    """The names that the file's function returns."""
    lines: dict[str, int] = field(default_factory=dict)
    """Where each variable was last given a whole new value."""
    row_lines: dict[str, list[int]] = field(default_factory=dict)
    """Where each row of a matrix was written, if that is known."""
    failed: set[str] = field(default_factory=set)
    """Variables whose assignment could not be carried out."""
    problems: list[str] = field(default_factory=list)


def run(source: str, path: Path) -> Workspace:
    workspace, depth = Workspace(), 0
    for index, tokens in enumerate(statements(source)):
        word, alone = tokens[0].text, len(tokens) == 1
        # A block is refused once, at its head, so its body is passed over.
        inside_block = depth > 0
        depth = max(depth + (word in _BLOCKS) - (word in _ENDS), 0)
        if inside_block or (alone and word in _ENDS):
            continue
        if alone and word == "return":
            break
        if word == "function" and index == 0:
            texts = [token.text for token in tokens]
            head = tokens[1 : texts.index("=")] if "=" in texts else []
            workspace.outputs = [token.text for token in head if token.kind == "name"]
            continue
        try:
            with np.errstate(all="ignore"):
                _execute(tokens, workspace)
        except MatlabError as error:
            if not (isinstance(error, UnknownNameError) and error.name in workspace.failed):
                workspace.problems.append(
                    f"{path}, line {error.line or tokens[0].line}: cannot carry out"
                    f" {_quoted(tokens)}: {error}. Correct it, or run the file in MATPOWER and"
                    " write plain tables with savecase."
                )
            workspace.failed.add(word)
    return workspace


def _quoted(tokens: list[Token]) -> str:
    text = "".join(" " * token.spaced + token.text for token in tokens[:60]).strip()
    shown = text.split("\n")[0][:60]
    return repr(shown if shown == text else f"{shown} ...")


def _execute(tokens: list[Token], workspace: Workspace) -> None:
    first = tokens[0]
    if [token.text for token in tokens] == ["define_constants"]:
        for constants in INDEX_FUNCTIONS.values():
            workspace.variables.update({name: scalar(at) for name, at in constants.items()})
    elif first.text in (*_BLOCKS, "function") or all(token.text != "=" for token in tokens):
        raise MatlabError(f"only assignments are understood, and {first.text[:30]!r} is not one")
    elif first.text == "[":
        _name_columns(Expressions(tokens, workspace.variables), workspace)
    else:
        _assign(Expressions(tokens, workspace.variables), workspace)


def _name_columns(cursor: Expressions, workspace: Workspace) -> None:
    cursor.expect("[")
    names = []
    while cursor.next.kind == "name" or cursor.next.text == "~":
        names.append(cursor.take().text)
        cursor.accept(",")
    cursor.expect("]")
    cursor.expect("=")
    function = cursor.take().text
    numbers = INDEX_FUNCTIONS.get(function, {}).values()
    if len(names) > len(numbers):
        workspace.failed.update(names)
        raise MatlabError(f"{function[:30]!r} is not known to return {len(names)} values")
    if cursor.accept("("):
        cursor.expect(")")
    cursor.expect("")
    workspace.variables.update(zip(names, map(scalar, numbers), strict=False))


def _assign(cursor: Expressions, workspace: Workspace) -> None:
    if cursor.next.kind != "name":
        raise cursor.unexpected()
    target, variables = cursor.take(), workspace.variables
    name = target.text
    if cursor.accept("("):
        if name not in variables:
            raise UnknownNameError(name, list(variables), target.line)
        matrix = numeric(variables[name])
        subscripts = cursor.subscripts(matrix)
        value = numeric(_right_side(cursor))
        if value.shape == (0, 0):
            variables[name] = values.delete_rows(matrix, subscripts)
            workspace.row_lines.pop(name, None)
        else:
            variables[name] = values.assign(matrix, subscripts, value)
        return
    if any(other.startswith(f"{name}.") for other in variables):
        raise MatlabError(f"it replaces the whole of '{name}'")
    variables[name] = _right_side(cursor)
    workspace.lines[name] = target.line
    workspace.row_lines[name] = cursor.row_lines


def _right_side(cursor: Expressions) -> Value:
    cursor.expect("=")
    value = cursor.expression()
    cursor.expect("")
    return value

"""Split OpenDSS scripts into statements and parameters, as the engine's parser does."""

import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from typing import NamedTuple

from varplan.core.cases.opendss.words import Words

# Quotes do not nest, may be left open, and count only at the start of a token.
_QUOTED = r"""\([^)]*+\)?+|\[[^\]]*+\]?+|\{[^}]*+\}?+|"[^"]*+"?+|'[^']*+'?+"""
_BARE = r"(?:[^ \t,=!/]++|/(?!/))*+"
TOKEN = f"(?:{_QUOTED}|{_BARE})"
# After name=(value), the engine takes a space and a comma for an empty value.
_PARAMETER = re.compile(
    rf"[ \t]*+({TOKEN})[ \t]*+(?:(=)[ \t]*+(?:({_QUOTED})|({_BARE})[ \t]*+))?+[,=]?+"
)
_CLOSERS = {"(": ")", "[": "]", "{": "}", '"': '"', "'": "'"}
_ARITHMETIC: dict[str, Callable[[float, float], float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
}


class Parameter(NamedTuple):
    name: str
    """Empty if the value stands alone."""
    value: str
    """Without its quotes, and with any variable replaced."""
    written: str
    """The value as it stands in the script."""


def unquoted(token: str) -> str:
    closer = _CLOSERS.get(token[:1])
    return token[1:].removesuffix(closer) if closer else token


def statements(script: str) -> Iterator[tuple[int, str]]:
    """Each line that is more than a comment, with its number."""
    in_block = False
    for number, line in enumerate(script.split("\n"), 1):
        line = line.strip()
        # A block comment opens only at the start of a line, and takes the whole of its last line.
        if in_block or line.startswith("/*"):
            in_block = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            yield number, line


def _matches(text: str) -> Iterator[re.Match[str]]:
    position = 0
    while (match := _PARAMETER.match(text, position)) and match.end() > position:
        yield match
        position = match.end()


def without_comment(text: str) -> str:
    return text[: max((match.end() for match in _matches(text)), default=0)].rstrip()


def parameters(text: str, variables: Mapping[str, str], most: int | None = None) -> list[Parameter]:
    """The parameters that the engine acts on. It stops reading at the first empty value."""
    found = []
    for match in islice(_matches(text), most):
        name, written = (unquoted(match[1]), match[3] or match[4]) if match[2] else ("", match[1])
        value = unquoted(written)
        if not value:
            break
        if value.startswith("@"):
            variable = value.partition("^" if "^" in value else ".")[0]
            value = variables.get(variable.lower(), variable) + value[len(variable) :]
        found.append(Parameter(name, value, written))
    return found


def items(value: str) -> list[str]:
    """The entries of an array."""
    return value.replace(",", " ").replace("|", " ").split()


def is_yes(value: str) -> bool:
    return value[:1].lower() in ("y", "t")


def number(value: str) -> float | None:
    """A number, or simple arithmetic in the engine's reverse Polish. None for anything else."""
    stack: list[float] = []
    try:
        for item in items(value):
            if item in _ARITHMETIC:
                stack[-2:] = [_ARITHMETIC[item](stack[-2], stack[-1])]
            else:
                stack.append(float(item))
        return stack[-1]
    except (ValueError, IndexError, ArithmeticError):
        return None


def named(found: list[Parameter], words: Words) -> list[tuple[str, Parameter]]:
    """Each parameter with the full name of what it sets, which is empty if `words` lacks it."""
    pairs = []
    meaning = None
    for parameter in found:
        meaning = words.meaning(parameter.name) if parameter.name else words.after(meaning)
        pairs.append((meaning, parameter))
    return pairs


def spelled_out(head: str, pairs: list[tuple[str, Parameter]]) -> str:
    """A statement in which bare values get their names, as a neighbour may have been removed."""
    parts = [head]
    for meaning, parameter in pairs:
        name = parameter.name or meaning
        parts.append(f"{name}={parameter.written}" if name else parameter.written)
    return " ".join(parts)

"""Split MATLAB source into statements, each a list of tokens."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_TOKEN = re.compile(
    r"""
      (?P<space>[^\S\n]+ | \.\.\..*\n? | [%\#].*)
    | (?P<number>(?:[0-9]+(?:\.(?![*/^']|\.\.)[0-9]*)? | \.[0-9]+)(?:[eEdD][-+]?[0-9]+)?)
    | (?P<name>[A-Za-z][A-Za-z0-9_]*(?:\.[A-Za-z][A-Za-z0-9_]*)*)
    | (?P<symbol>\.[*/^'] | [=~<>]= | \n | .)
    """,
    re.VERBOSE,
)
_STRING = re.compile(r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\"""")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


class MatlabError(Exception):
    """Why a statement cannot be carried out."""

    def __init__(self, reason: str, line: int = 0) -> None:
        super().__init__(reason)
        self.line = line


class Token(NamedTuple):
    kind: str
    text: str
    line: int
    spaced: bool
    """Follows white space, which inside brackets tells `[1 -2]` from `[1 - 2]`."""


def statements(source: str) -> Iterator[list[Token]]:
    statement: list[Token] = []
    depth = 0
    for token in _tokens(_without_block_comments(source)):
        if token.text in _CLOSERS:
            depth += 1
        elif token.text in _CLOSERS.values():
            depth = max(depth - 1, 0)
        if depth or token.text not in (";", ",", "\n"):
            statement.append(token)
        elif statement:
            yield statement
            statement = []
    if statement:
        yield statement


def _without_block_comments(source: str) -> str:
    lines, depth = [], 0
    for line in source.split("\n"):
        depth += line.strip() == "%{"
        lines.append("" if depth else line)
        depth -= bool(depth) and line.strip() == "%}"
    return "\n".join(lines)


def _tokens(source: str) -> Iterator[Token]:
    position, line, spaced, after_value = 0, 1, False, False
    while match := _TOKEN.match(source, position):
        kind = match.lastgroup or ""
        # A quote straight after a value transposes it.
        opens_string = match[0] in ("'", '"') and (spaced or not after_value)
        if opens_string and (string := _STRING.match(source, position)):
            match, kind = string, "string"
        text, position = match[0], match.end()
        if kind != "space":
            yield Token(kind, text, line, spaced)
            after_value = kind != "symbol" or text in (")", "]", "}", "'", ".'")
        spaced = kind == "space"
        line += text.endswith("\n")

"""Evaluate MATLAB expressions by recursive descent."""

from collections.abc import Mapping, Sequence

import numpy as np

from varplan.core.cases.matpower import values
from varplan.core.cases.matpower.tokens import MatlabError, Token
from varplan.core.cases.matpower.values import Matrix, Subscript, Value, numeric, scalar
from varplan.models.errors import suggestion

_RANGE = 4
_SIGN = 7
_PRECEDENCE = {
    "|": 1, "&": 2, "==": 3, "~=": 3, "<": 3, "<=": 3, ">": 3, ">=": 3, ":": _RANGE,
    "+": 5, "-": 5, "*": 6, "/": 6, ".*": 6, "./": 6,
}  # fmt: skip
_MAX_DEPTH = 60


class UnknownNameError(MatlabError):
    def __init__(self, name: str, known: Sequence[str], line: int) -> None:
        hint = suggestion(name, known).removesuffix("?").replace(" Did", " (did")
        super().__init__(f"'{name}' is not known{hint and hint + '?)'}", line)
        self.name = name


class Expressions:
    """A cursor over one statement's tokens, which evaluates what it passes."""

    def __init__(self, tokens: Sequence[Token], variables: Mapping[str, Value]) -> None:
        self._tokens = [*tokens, *[Token("end", "", tokens[-1].line, spaced=True)] * 2]
        self._variables = variables
        self._position = 0
        self._depth = 0
        self._in_brackets = False
        self._end: int | None = None
        self.row_lines: list[int] = []
        """The line of each row of the last matrix written out in brackets."""

    @property
    def next(self) -> Token:
        return self._tokens[self._position]

    def take(self) -> Token:
        token = self.next
        self._position += token.kind != "end"
        return token

    def accept(self, *texts: str) -> bool:
        return self.next.text in texts and bool(self.take())

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise self.unexpected()

    def unexpected(self) -> MatlabError:
        if self.next.kind == "end":
            return MatlabError("it ends too soon, as when a bracket is left open")
        return MatlabError(f"{self.next.text[:20]!r} is not understood there", self.next.line)

    def expression(self, floor: int = 1) -> Value:
        self._depth += 1
        if self._depth > _MAX_DEPTH:
            raise MatlabError("it is nested too deeply")
        value = self._signed()
        while _PRECEDENCE.get(self.next.text, 0) >= floor and not self._starts_element():
            symbol = self.take().text
            right = numeric(self.expression(_PRECEDENCE[symbol] + 1))
            if symbol != ":":
                value = values.operate(symbol, numeric(value), right)
            elif self.accept(":"):
                value = values.span(numeric(value), right, numeric(self.expression(_RANGE + 1)))
            else:
                value = values.span(numeric(value), scalar(1), right)
        self._depth -= 1
        return value

    def subscripts(self, matrix: Matrix | None) -> list[Subscript]:
        """What follows an opening parenthesis: subscripts of `matrix`, or a call's arguments."""
        outer = self._in_brackets, self._end
        self._in_brackets = False
        found: list[Subscript] = []
        while not found or self.accept(","):
            if matrix is not None:
                alone = not found and not self._comma_follows()
                self._end = matrix.size if alone else matrix.shape[min(len(found), 1)]
            found.append(None if self.accept(":") else numeric(self.expression()))
        self.expect(")")
        self._in_brackets, self._end = outer
        return found

    def _comma_follows(self) -> bool:
        depth = 0
        for index in range(self._position, len(self._tokens)):
            text = self._tokens[index].text
            depth += (text in ("(", "[", "{")) - (text in (")", "]", "}"))
            if depth < 0 or (depth == 0 and text == ","):
                return depth == 0
        return False

    def _starts_element(self) -> bool:
        sign = self._in_brackets and self.next.spaced and self.next.text in ("+", "-")
        return sign and not self._tokens[self._position + 1].spaced

    def _signed(self) -> Value:
        if self.accept("~"):
            return np.asarray(numeric(self.expression(_SIGN)) == 0)
        if self.next.text in ("+", "-"):
            return self._sign() * numeric(self.expression(_SIGN))
        value = self._primary()
        while self.next.text in ("^", ".^", "'", ".'"):
            symbol = self.take().text
            if symbol.endswith("'"):
                value = value if isinstance(value, tuple) else numeric(value).T
            else:
                exponent = self._sign() * numeric(self._primary())
                value = values.operate(symbol, numeric(value), exponent)
        return value

    def _sign(self) -> float:
        negative = self.next.text == "-"
        self.accept("+", "-")
        return -1.0 if negative else 1.0

    def _primary(self) -> Value:
        token = self.next
        if token.kind in ("symbol", "end") and token.text not in ("(", "[", "{"):
            raise self.unexpected()
        self.take()
        if token.kind == "number":
            return scalar(float(token.text.lower().replace("d", "e")))
        if token.kind == "string":
            return token.text[1:-1].replace(token.text[0] * 2, token.text[0])
        if token.kind == "name":
            return self._named(token)
        outer, self._in_brackets = self._in_brackets, token.text != "("
        if token.text == "(":
            value = self.expression()
            self.expect(")")
        else:
            value = self._bracketed("]" if token.text == "[" else "}")
        self._in_brackets = outer
        return value

    def _named(self, token: Token) -> Value:
        name = token.text
        applied = not (self._in_brackets and self.next.spaced) and self.accept("(")
        if name in self._variables:
            value = self._variables[name]
            if not applied:
                return value
            return values.select(numeric(value), self.subscripts(numeric(value)))
        if applied and name in values.FUNCTIONS:
            return values.call(name, self.subscripts(None))
        if not applied and name in values.CONSTANTS:
            return scalar(values.CONSTANTS[name])
        if not applied and name == "end" and self._end is not None:
            return scalar(self._end)
        raise UnknownNameError(name, [] if applied else list(self._variables), token.line)

    def _bracketed(self, closer: str) -> Value:
        rows: list[list[Value]] = []
        lines: list[int] = []
        while not self.accept(closer):
            if self.accept(";", "\n"):
                continue
            lines.append(self.next.line)
            rows.append([])
            while self.next.text not in (";", "\n", closer):
                rows[-1].append(self.expression())
                separated = self.accept(",") or self.next.spaced
                if not separated and self.next.text not in (";", "\n", closer):
                    raise self.unexpected()
        items = tuple(item for row in rows for item in row)
        if closer == "}" or (items and all(isinstance(item, str) for item in items)):
            return items
        self.row_lines = lines
        return values.stack(rows, lines)

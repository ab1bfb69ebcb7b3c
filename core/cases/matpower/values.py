"""MATLAB's arithmetic and indexing, on real matrices. A scalar is a 1 by 1 matrix."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from varplan.core.cases.matpower.tokens import MatlabError

Matrix = NDArray[Any]
Value = Matrix | str | tuple["Value", ...]
"""A matrix, a text or a cell array."""
Subscript = Matrix | None
"""None is a bare colon."""

_MAX_ELEMENTS = 20_000_000

CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}
_ELEMENTWISE: dict[str, Callable[[Matrix], Matrix]] = {
    "abs": np.abs, "sqrt": np.sqrt, "exp": np.exp, "log": np.log, "log10": np.log10,
    "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
}  # fmt: skip
FUNCTIONS = {*_ELEMENTWISE, "zeros", "ones", "size", "find"}
_ARITHMETIC = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power,
    "==": np.equal, "~=": np.not_equal, "<": np.less, "<=": np.less_equal, ">": np.greater,
    ">=": np.greater_equal, "&": np.logical_and, "|": np.logical_or,
}  # fmt: skip


def scalar(number: float) -> Matrix:
    return np.array([[number]], dtype=float)


def numeric(value: Value) -> Matrix:
    if not isinstance(value, np.ndarray):
        raise MatlabError("it uses text where a number is needed")
    return value


def _single(matrix: Matrix) -> float:
    if matrix.size != 1 or not np.isfinite(matrix).all():
        raise MatlabError("it needs a single finite number for a size or a range")
    return float(matrix.item())


def _limit(*shape: float) -> None:
    if max(shape) > _MAX_ELEMENTS or math.prod(shape) > _MAX_ELEMENTS:
        raise MatlabError(f"it makes a matrix of more than {_MAX_ELEMENTS:,} numbers")


def _size(matrix: Matrix) -> str:
    return " by ".join(map(str, matrix.shape))


def operate(symbol: str, left: Matrix, right: Matrix) -> Matrix:
    left, right = left.astype(float), right.astype(float)
    misfit = MatlabError(f"'{symbol}' is applied to sizes {_size(left)} and {_size(right)}")
    if symbol == "*" and left.size != 1 and right.size != 1:
        if left.shape[1] != right.shape[0]:
            raise misfit
        _limit(left.shape[0], right.shape[1])
        return np.asarray(left @ right)
    # Without a dot these two are matrix algebra, not the element-wise operations they resemble.
    if (symbol in "/^" and right.size != 1) or (symbol == "^" and left.size != 1):
        raise misfit
    try:
        _limit(*np.broadcast_shapes(left.shape, right.shape))
    except ValueError:
        raise misfit from None
    return np.asarray(_ARITHMETIC[symbol.lstrip(".")](left, right))


def span(start: Matrix, step: Matrix, stop: Matrix) -> Matrix:
    first, stride, last = _single(start), _single(step), _single(stop)
    count = max((last - first) / stride + 1 + 1e-10, 0) if stride else 0
    _limit(count)
    return (first + stride * np.arange(int(count), dtype=float)).reshape(1, -1)


def call(name: str, arguments: Sequence[Subscript]) -> Matrix:
    given = [argument for argument in arguments if argument is not None]
    match name, given if len(given) == len(arguments) else []:
        case _, [matrix] if name in _ELEMENTWISE:
            return _ELEMENTWISE[name](matrix.astype(float))
        case "zeros" | "ones", [rows, columns]:
            shape = max(int(_single(rows)), 0), max(int(_single(columns)), 0)
            _limit(*shape)
            return np.full(shape, float(name == "ones"))
        case "size", [matrix, axis] if _single(axis) in (1, 2):
            return scalar(matrix.shape[int(_single(axis)) - 1])
        case "find", [matrix]:
            found = np.flatnonzero(matrix.ravel(order="F")) + 1.0
            return found.reshape((1, -1) if len(matrix) == 1 else (-1, 1))
    raise MatlabError(f"'{name}' is not known with these arguments")


def stack(rows: Sequence[Sequence[Value]], lines: Sequence[int]) -> Matrix:
    """The matrix that brackets make of these rows."""
    blocks: list[Matrix] = []
    _limit(sum(numeric(item).size for row in rows for item in row))
    for row, line in zip(rows, lines, strict=True):
        items = [numeric(item) for item in row if numeric(item).size]
        if len({len(item) for item in items}) > 1:
            raise MatlabError("the parts of a row differ in height", line)
        if items:
            blocks.append(np.concatenate(items, axis=1))
            width, first = blocks[-1].shape[1], blocks[0].shape[1]
            if width != first:
                raise MatlabError(f"this row has {width} values, and the first has {first}", line)
    return np.concatenate(blocks) if blocks else np.empty((0, 0))


def _positions(subscript: Subscript, length: int) -> Matrix:
    if subscript is None:
        return np.arange(length)
    flat = subscript.ravel(order="F")
    if flat.dtype == bool:
        flat = np.flatnonzero(flat) + 1
    outside = flat[~((flat >= 1) & (flat <= length) & (flat == np.floor(flat)))]
    if outside.size:
        raise MatlabError(f"subscript {outside[0]:g} is not a whole number from 1 to {length}")
    return np.asarray(flat - 1, dtype=int)


def _cells(matrix: Matrix, subscripts: Sequence[Subscript]) -> tuple[Matrix, ...]:
    """The NumPy index of what the subscripts select, in the shape that MATLAB gives it."""
    if len(subscripts) == 2:
        rows, columns = map(_positions, subscripts, matrix.shape)
        _limit(rows.size, columns.size)
        return np.ix_(rows, columns)
    if len(subscripts) != 1:
        raise MatlabError(f"a matrix is given {len(subscripts)} subscripts")
    subscript = subscripts[0]
    flat, shape = _positions(subscript, matrix.size), (-1, 1)
    if subscript is not None:
        if matrix.size > 1 and 1 in matrix.shape and 1 in subscript.shape:
            shape = (1, -1) if len(matrix) == 1 else (-1, 1)
        elif subscript.dtype != bool:
            shape = (subscript.shape[0], subscript.shape[1])
    columns, rows = np.divmod(flat.reshape(shape, order="F"), max(len(matrix), 1))
    return rows, columns


def select(matrix: Matrix, subscripts: Sequence[Subscript]) -> Matrix:
    return np.asarray(matrix[_cells(matrix, subscripts)])


def assign(matrix: Matrix, subscripts: Sequence[Subscript], value: Matrix) -> Matrix:
    """A copy of the matrix with the selected part replaced."""
    cells, result = _cells(matrix, subscripts), matrix.astype(float)
    part = result[cells]
    both_vectors = 1 in part.shape and 1 in value.shape and part.size == value.size
    if value.size != 1 and value.shape != part.shape and not both_vectors:
        raise MatlabError(f"it puts a {_size(value)} matrix in a {_size(part)} place")
    result[cells] = value.item() if value.size == 1 else value.reshape(part.shape)
    return result


def delete_rows(matrix: Matrix, subscripts: Sequence[Subscript]) -> Matrix:
    if len(subscripts) != 2 or subscripts[1] is not None:
        raise MatlabError("only whole rows can be deleted")
    return np.delete(matrix, _positions(subscripts[0], len(matrix)), axis=0)

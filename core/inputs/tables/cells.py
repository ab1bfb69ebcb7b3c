"""The cells and rows that text files and workbooks are both reduced to."""

import re
from typing import NamedTuple

_COMMENT = re.compile(r"(?:#(?!\d|N/?[AV]|[A-Z/0]+[!?]$|#+$)|//|! |```|[-=_]{4,}[-=_+ ]*$)")


class StoredNumber(str):
    """A cell that a workbook holds as a number. Its point is a decimal point in any locale."""


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


def is_prose(text: str) -> bool:
    """True of two or more words, as in a title or a note."""
    return sum(word.strip(".,:;()").isalpha() for word in text.split()) > 1


def is_comment(text: str) -> bool:
    """True of '# a note' and of a ruled line, but not of the name '#2' or of '#N/A'."""
    return _COMMENT.match(text) is not None

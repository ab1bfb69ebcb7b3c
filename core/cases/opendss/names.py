"""Choose an encoding in which the engine sees the names that it sees in the user's own files.

The engine compares bytes. It converts a script with a byte-order mark to UTF-8 and leaves any
other as it is, so a bus in a Windows-1252 model answers only to its Windows-1252 spelling.
"""

import re
from collections.abc import Iterable

from varplan.core.cases.opendss.model_files import place
from varplan.core.cases.opendss.parsed_script import Statement
from varplan.core.cases.opendss.syntax import without_comment
from varplan.core.files.paths import folded

_WORD = re.compile(r"""[^\s,=.|!()\[\]{}"']+""")


class Names:
    """The model's names that are not plain ASCII."""

    def __init__(self, statements: Iterable[Statement], code_page: str | None) -> None:
        self.warnings: list[str] = []
        self._spellings: dict[str, str] = {}
        firsts: dict[str, str] = {}
        for statement in statements:
            words = (
                () if statement.text.isascii() else _WORD.findall(without_comment(statement.text))
            )
            for word in (word for word in words if not word.isascii()):
                self._spellings.setdefault(folded(word), word)
                firsts.setdefault(statement.encoding, f"'{word}' ({place(statement.origin)})")
        self.encoding = next(iter(firsts)) if len(firsts) == 1 else "utf-8"
        found = " and ".join(f"{name} in {encoding}" for encoding, name in firsts.items())
        if len(firsts) > 1:
            self.warnings.append(
                f"The model has names in several encodings: {found}. varplan reads them alike, but"
                " plain OpenDSS does not: save all the files as UTF-8 before loading banks.dss"
                " after your own master."
            )
        elif self.encoding not in ("utf-8", code_page):
            self.warnings.append(
                f"The model is not in Unicode, and its names were read like {found}. Name its code"
                " page to mend them or to end this warning: --encoding cp1252 is Western, cp1250"
                " Central European and cp1251 Cyrillic."
            )

    def _unified(self, word: str) -> str:
        return word if word.isascii() else self._spellings.get(folded(word), word)

    def encode(self, text: str) -> bytes:
        """The text with one spelling of each name.

        On Windows, É and é name the same bus. Elsewhere that depends on encoding and locale.
        """
        if self._spellings and not text.isascii():
            text = "\n".join(
                line if line.isascii() else _WORD.sub(lambda word: self._unified(word[0]), line)
                for line in text.split("\n")
            )
        return text.encode(self.encoding, errors="replace")

    def buses(self, statements: Iterable[Statement]) -> dict[str, str]:
        """The first spelling of each bus, under each name that the engine may report for it."""
        spellings: dict[str, str] = {}
        for statement in statements:
            for bus in statement.buses:
                name = bus.partition(".")[0].strip()
                if name.isascii():
                    spellings.setdefault(name.lower(), name)
                else:
                    name = _WORD.sub(lambda word: self._unified(word[0]), name)
                    for reported in self._lower_cases(name):
                        spellings.setdefault(reported, name)
        return {reported: name for reported, name in spellings.items() if reported != name}

    def _lower_cases(self, name: str) -> list[str]:
        """As lowered in the C locale, in a UTF-8 one (whatever the bytes are), and on Windows."""
        data = name.encode(self.encoding, errors="replace")
        as_utf8 = _lowered(data.decode("utf-8", "surrogateescape"))
        forms = (data.lower(), as_utf8.encode("utf-8", "surrogateescape"))
        return [*(form.decode(self.encoding, errors="replace") for form in forms), _lowered(name)]


def _lowered(text: str) -> str:
    # Letter by letter, as the engine does: str.lower gives a final sigma, and two letters for İ.
    return "".join(letter.lower()[0] for letter in text)
